"""Mendel's laws for one gene with two alleles. A genotype is its number of copies: 0, 1 or 2."""

from typing import Literal

import numpy as np

from bayespen.arrays import Floats

Autosomal = Literal["dominant", "recessive", "additive"]
Inheritance = Autosomal

# The value that the gene takes in a formula for 0, 1 and 2 copies.
GENE_VALUES: dict[str, tuple[int, int, int]] = {
    "dominant": (0, 1, 1),
    "recessive": (0, 0, 1),
    "additive": (0, 1, 2),
}


def hardy_weinberg(allele_frequency: float) -> Floats:
    """P(copies) for someone drawn from the population."""
    q = allele_frequency
    return np.array([(1 - q) ** 2, 2 * q * (1 - q), q**2])


def _child_of(first: Floats, second: Floats) -> Floats:
    """P(copies), along a last axis, given each parent's chance of passing the allele on."""
    none, both = (1 - first) * (1 - second), first * second
    return np.stack([none, first * (1 - second) + (1 - first) * second, both], axis=-1)


_PASSES_ON = np.array([0.0, 0.5, 1.0])

# P(child's copies | father's copies, mother's copies), indexed [father, mother, child].
TRANSMISSION = _child_of(_PASSES_ON[:, None], _PASSES_ON[None, :])


def relative_genotypes(sharing: Floats, allele_frequency: float) -> Floats:
    """P(relative's copies | proband's copies), indexed [proband, relative].

    `sharing` gives the chances that the two share 0, 1 and 2 alleles identical by descent.
    """
    unrelated = np.tile(hardy_weinberg(allele_frequency), (3, 1))
    one_shared = _child_of(_PASSES_ON, np.asarray(allele_frequency))
    return sharing[0] * unrelated + sharing[1] * one_shared + sharing[2] * np.eye(3)


def merge_copies(by_copies: Floats, inheritance: str) -> Floats:
    """Sum probabilities over copies (the last axis) into those of the gene's values, from 0 up."""
    values = GENE_VALUES[inheritance]
    return by_copies @ np.eye(max(values) + 1)[list(values)]
