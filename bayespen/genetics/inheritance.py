"""Inheritance as data: the states that a person can be in, and how they arise.

The peeling reads these tables and nothing else, so a new kind of inheritance is a row of `KINDS`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayespen.arrays import Floats, Ints
from bayespen.genetics import polygene

# The axis of sex. Someone of unknown sex is female or male with equal chances.
FEMALE, MALE, UNKNOWN = range(3)


class Kind(NamedTuple):
    """One gene's way of being inherited and of acting."""

    # A woman's and a man's state, given the alleles from the father and the mother: neither is the
    # variant, only the mother's, only the father's, both.
    states: tuple[tuple[int, ...], tuple[int, ...]]
    # A woman's and a man's copies of the variant in each state.
    copies: tuple[tuple[int, ...], tuple[int, ...]]
    # Each state's class. States of one class have the same hazard.
    classes: tuple[int, ...]
    # What 0, 1 and 2 copies are called in a column of tests that holds only 0 and 1.
    flags: tuple[int, int, int]
    # What a formula sees in place of the gene's name, each 0 or 1 and the last changing fastest.
    variables: tuple[str, ...] = ()

    @property
    def x_linked(self) -> bool:
        """Whether sons and daughters inherit differently."""
        return self.states[FEMALE] != self.states[MALE]


_AUTOSOME = ((0, 1, 1, 2),) * 2, ((0, 1, 2),) * 2
# A man's one X is all that he has to pass on, so with the variant he is in a homozygote's state.
_X = ((0, 1, 1, 2), (0, 2, 0, 2)), ((0, 1, 2), (0, 1, 1))
_ORDERED = ((0, 1, 2, 3),) * 2, ((0, 1, 1, 2),) * 2

KINDS = {
    "dominant": Kind(*_AUTOSOME, classes=(0, 1, 1), flags=(0, 1, 1)),
    "recessive": Kind(*_AUTOSOME, classes=(0, 0, 1), flags=(0, 0, 1)),
    "additive": Kind(*_AUTOSOME, classes=(0, 1, 2), flags=(0, 1, 2)),
    "x_dominant": Kind(*_X, classes=(0, 1, 1), flags=(0, 1, 1)),
    "x_recessive": Kind(*_X, classes=(0, 0, 1), flags=(0, 1, 2)),
    "parent_of_origin": Kind(*_ORDERED, (0, 1, 2, 3), (0, 1, 1), ("paternal", "maternal")),
}


def sex_index(labels: Any) -> Ints:
    """FEMALE, MALE or UNKNOWN for "F", "M" and anything else."""
    labels = np.asarray(labels, dtype=object)
    return np.select([labels == "F", labels == "M"], [FEMALE, MALE], UNKNOWN)


@dataclass(frozen=True, eq=False)
class Inheritance:
    """Any number of states of the genes, and optionally a polygene that is inherited apart."""

    # P(state) for someone drawn from the population, indexed [family, sex, state]. If all families
    # share their frequencies, the first axis has one entry.
    founders: Floats
    # P(child's state), indexed [child's sex, father's state, mother's state, child's state].
    transmission: Floats
    # What a perfect test counts, indexed [sex, state, gene].
    copies: Ints
    # Each gene's class, indexed [state, gene]. Class 0 is not at risk.
    gene_class: Ints
    has_polygene: bool = False

    @classmethod
    def of(cls, kind: str, frequency: ArrayLike, mutation_rate: float = 0.0) -> "Inheritance":
        """One gene in a population that mates at random. `frequency` may be one for each family."""
        states, copies, classes = map(np.array, KINDS[kind][:3])
        outcome = np.eye(len(classes))[states]
        outcome = np.stack([*outcome, outcome.mean(axis=0)])

        def child(paternal: Floats, maternal: Floats) -> Floats:
            """P(state), indexed [sex, ..., state], from each allele's chance to be the variant."""
            pairs = [p * m for p in (1 - paternal, paternal) for m in (1 - maternal, maternal)]
            return np.einsum("a...,xas->x...s", np.array(pairs), outcome)

        share = copies[FEMALE] / 2
        passed = share + (1 - share) * mutation_rate
        q = np.atleast_1d(np.asarray(frequency, dtype=float))
        return cls(
            child(q, q).swapaxes(0, 1),
            child(passed[:, None], passed),
            copies[[FEMALE, MALE, FEMALE], :, None],
            classes[:, None],
        )

    def __mul__(self, other: "Inheritance") -> "Inheritance":
        """These genes and some unlinked ones, whose states change fastest."""
        a, b = np.indices((self.states, other.states)).reshape(2, -1)
        founders = self.founders[..., a] * other.founders[..., b]
        transmission: Floats = np.array(list(map(np.kron, self.transmission, other.transmission)))
        # Someone of unknown sex has the same sex for every gene.
        founders[:, UNKNOWN] = founders[:, :UNKNOWN].mean(axis=1)
        transmission[UNKNOWN] = transmission[:UNKNOWN].mean(axis=0)
        copies = np.concatenate([self.copies[:, a], other.copies[:, b]], axis=-1)
        gene_class = np.hstack([self.gene_class[a], other.gene_class[b]])
        return Inheritance(founders, transmission, copies, gene_class)

    def with_polygene(self) -> "Inheritance":
        """The same genes, on a polygenic background."""
        return replace(self, has_polygene=True)

    @property
    def states(self) -> int:
        """How many states the genes have."""
        return len(self.gene_class)

    @property
    def levels(self) -> Floats:
        """P(level of the polygene) in the population. Without a polygene there is one level."""
        return polygene.WEIGHTS if self.has_polygene else np.ones(1)

    @cached_property
    def genotype_class(self) -> Ints:
        """Each state's class over all genes, as a position among the labels of `Genotypes`."""
        return np.ravel_multi_index(tuple(self.gene_class.T), self.gene_class.max(axis=0) + 1)

    @property
    def classes(self) -> int:
        """How many classes there are."""
        return int(self.genotype_class.max()) + 1

    @property
    def shares(self) -> Floats:
        """P(class) in the population, indexed [family, sex, class]."""
        return self.by_class(self.founders)

    @property
    def depends_on_sex(self) -> bool:
        """Whether sons and daughters inherit differently."""
        return not np.array_equal(self.transmission[FEMALE], self.transmission[MALE])

    @property
    def is_stationary(self) -> bool:
        """Whether founders' children are distributed as founders are. New mutations spoil that."""
        parents = self.founders[:, MALE], self.founders[:, FEMALE]
        children = np.einsum("pf,pm,xfmc->pxc", *parents, self.transmission, optimize=True)
        return np.allclose(children, self.founders, rtol=1e-12, atol=0)

    def by_class(self, by_state: ArrayLike) -> Floats:
        """Probabilities of states, along the last axis, summed into those of classes."""
        return np.asarray(by_state) @ np.eye(self.classes)[self.genotype_class]

    def of_founders(self, sex: ArrayLike, family: ArrayLike = 0) -> Floats:
        """P(state), along a last axis, for founders of these sexes and families."""
        return self.founders[np.asarray(family) if len(self.founders) > 1 else 0, np.asarray(sex)]

    def split(self, drawn: Ints) -> tuple[Ints, Ints]:
        """The class and the polygene's level of what the peeling draws."""
        state, level = np.divmod(drawn, len(self.levels))
        return self.genotype_class[state], level
