"""Read each relative's probability of each genotype, for one gene or two."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.table.columns import Columns, Default
from bayespen.errors import DataError, check_choice, listing, warn
from bayespen.genetics.columns import RELATIVES_MODES, read_classes, read_test_classes
from bayespen.genetics.inheritance import KINDS
from bayespen.hazard.genotypes import Genotypes

# One column, or one for each gene by name.
ByGene = str | Mapping[str, str] | None

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Genes:
    """The genetic arguments of `KinCohort`. A mapping in any of them names the genes."""

    columns: dict[str, ByGene]
    allele_frequency: float | Mapping[str, float] | None
    inheritance: str | Mapping[str, str]

    @cached_property
    def genotypes(self) -> Genotypes:
        """The genes, checked."""
        mappings = [value for value in self.columns.values() if isinstance(value, Mapping)]
        keys = dict.fromkeys(key for mapping in mappings for key in mapping)
        genes = tuple(key for key in keys if ":" not in str(key)) or ("carrier",)
        if len(genes) > 2 or not all(str(gene).isidentifier() for gene in genes):
            raise ValueError(
                "There can be one or two genes, with names such as 'lrrk2' that can stand in a "
                f"formula, not {listing(genes)}."
            )
        for name, value in self.columns.items():
            joint = {":".join(genes)} if name == "carrier_prob" else set()
            if isinstance(value, Mapping) and set(value) - set(genes) - joint:
                raise ValueError(f"The keys of {name} can be {listing([*genes, *joint])}.")
            if mappings and isinstance(value, str) and not isinstance(value, Default):
                raise ValueError(f"Name {name}'s gene, as in {name}={{{genes[0]!r}: {value!r}}}.")
        modes = tuple(for_gene("inheritance", self.inheritance, gene) for gene in genes)
        for mode in modes:
            check_mode(mode)
        return Genotypes(genes, modes)

    @property
    def roles(self) -> dict[str, str | None]:
        """The roles to look for. With named genes they read `carrier_prob[gba]`."""
        if not any(isinstance(value, Mapping) for value in self.columns.values()):
            return dict(self.columns)  # type: ignore[arg-type]
        roles: dict[str, str | None] = {}
        for name, value in self.columns.items():
            given = value if isinstance(value, Mapping) else {}
            for key in [*self.genotypes.genes, *given]:
                roles[f"{name}[{key}]"] = given.get(key)
        return roles

    def _role(self, name: str, gene: str) -> str:
        return name if name in self.roles else f"{name}[{gene}]"

    def read(self, columns: Columns) -> Floats:
        """Rows by genotypes. A relative's own test overrides what their family implies."""
        genotypes = self.genotypes
        pairs = list(zip(genotypes.genes, genotypes.inheritance, strict=True))
        tests = [self._read_tests(columns, gene, mode) for gene, mode in pairs]
        priors = [
            self._read_prior(columns, gene, mode, np.isnan(tested))
            for (gene, mode), tested in zip(pairs, tests, strict=True)
        ]
        margins = [
            self._override(columns, gene, prior, tested)
            for gene, prior, tested in zip(genotypes.genes, priors, tests, strict=True)
        ]
        if len(margins) == 1:
            return margins[0]
        product = (margins[0][:, :, None] * margins[1][:, None, :]).reshape(len(columns), -1)
        both = f"carrier_prob[{':'.join(genotypes.genes)}]"
        if both not in self.roles:
            return product
        if len(genotypes) > 4:
            raise ValueError("A joint carrier probability needs dominant or recessive genes.")
        return _joint(columns, both, priors, tests, product)

    def _read_tests(self, columns: Columns, gene: str, mode: str) -> Floats:
        """The gene's value for those who were tested, and NaN for the others."""
        frequency = self.allele_frequency
        frequency = frequency.get(gene) if isinstance(frequency, Mapping) else frequency
        known = frequency if isinstance(frequency, float) else None
        return read_test_classes(columns, self._role("carrier", gene), mode, known)

    def _read_prior(self, columns: Columns, gene: str, mode: str, untested: Bools) -> Floats:
        direct, proband = self._role("carrier_prob", gene), self._role("proband_genotype", gene)
        if columns.choose((direct,), ("relation", proband)) != (direct,):
            if self.allele_frequency is None:
                raise ValueError(
                    "Carrier probabilities from relation and proband_genotype need the variant's "
                    "frequency, as in allele_frequency=0.01."
                )
            frequency = for_gene("allele_frequency", self.allele_frequency, gene)
            return read_classes(columns, proband, frequency, mode, untested)
        if self.allele_frequency is not None and not isinstance(self.allele_frequency, Mapping):
            warn(f"allele_frequency is not used: {columns.column(direct)!r} gives probabilities.")
        carrier = columns.probabilities(direct, untested)
        if mode != "additive":
            return np.column_stack([1 - carrier, carrier])
        two = self._role("homozygote_prob", gene)
        homozygote = columns.probabilities(two, untested)
        columns.check(homozygote > carrier, (two, direct), f"have {two} no higher than {direct}")
        return np.column_stack([1 - carrier, carrier - homozygote, homozygote])

    def _override(self, columns: Columns, gene: str, prior: Floats, tested: Floats) -> Floats:
        rows = np.flatnonzero(~np.isnan(tested))
        if not len(rows):
            return prior
        impossible = np.zeros(len(prior), dtype=bool)
        impossible[rows] = prior[rows, tested[rows].astype(int)] == 0
        if (impossible := impossible & columns.sound).any():
            warn(
                f"column {columns.column(self._role('carrier', gene))!r} contradicts the carrier "
                f"probability, which rules that result out ({columns.rows(impossible)}). "
                "The test results are used."
            )
        known = prior.copy()
        known[rows] = np.eye(prior.shape[1])[tested[rows].astype(int)]
        return known


def check_mode(mode: str) -> None:
    """Refuse a kind of inheritance that needs whole pedigrees."""
    if mode == "parent_of_origin":
        raise ValueError(
            'inheritance="parent_of_origin" needs whole pedigrees, since a test does not show '
            "which parent a variant came from. Use PedigreePenetrance."
        )
    check_choice("inheritance", mode, RELATIVES_MODES)


def roles_of_sex(inheritance: str | Mapping[str, str], **columns: str | None) -> dict[str, Any]:
    """The columns of sexes, which are opened only for an X-linked gene."""
    modes = inheritance.values() if isinstance(inheritance, Mapping) else [inheritance]
    if any(mode in KINDS and KINDS[mode].x_linked for mode in modes):
        return columns
    for name, column in columns.items():
        if column is not None and not isinstance(column, Default):
            warn(
                f"{name}={column!r} is not used, because the gene is not X-linked. For a hazard "
                f"that depends on it, put {column!r} in the formula."
            )
    return {}


def for_gene(argument: str, value: Any, gene: str) -> Any:
    """An argument's value for one gene."""
    if not isinstance(value, Mapping):
        return value
    if gene not in value:
        raise ValueError(f"{argument} has no entry for the gene {gene!r}.")
    return value[gene]


def _joint(
    columns: Columns, role: str, priors: list[Floats], tests: list[Floats], product: Floats
) -> Floats:
    """The four probabilities from both margins and that of carrying both, given any tests."""
    both = columns.probabilities(role, np.isnan(tests[0]) & np.isnan(tests[1]))
    first, second = priors[0][:, 1], priors[1][:, 1]
    joint = np.column_stack([1 - first - second + both, second - both, first - both, both])
    columns.check(
        joint.min(axis=1) < -_ROUNDING,
        role,
        "be a probability of carrying both genes that the two single probabilities allow",
    )
    joint = np.maximum(joint, 0)
    for tested, values in zip(tests, ([0, 0, 1, 1], [0, 1, 0, 1]), strict=True):
        joint *= np.isnan(tested)[:, None] | (tested[:, None] == values)
    total = joint.sum(axis=1, keepdims=True)
    return np.where(total > 0, joint / np.where(total > 0, total, 1), product)


def check_identified(genotypes: Genotypes, prior: Floats) -> None:
    """Refuse probabilities that are the same for everyone (Wang 2015, condition 1)."""
    for gene, values in zip(genotypes.genes, genotypes.values.T, strict=True):
        expected = prior @ values
        if np.ptp(expected) < _ROUNDING:
            name = (
                "carrier probability" if gene == "carrier" else f"carrier probability of {gene!r}"
            )
            raise DataError(
                f"everyone has the same {name} ({expected[0]:.4g}), so carriers cannot be told "
                "from non-carriers. At least two distinct values of carrier_prob are needed, as "
                "from relatives of both carrier and non-carrier probands."
            )
    absent = [
        label
        for label, total in zip(genotypes.labels, map(np.sum, prior.T), strict=True)
        if total < 1
    ]
    if absent:
        warn(
            f"Less than one person is expected to be {listing(absent)}, so that group's risk "
            "comes from the formula, not from its own data."
        )


def given_covariates(prior: Floats, level: Ints, weights: Floats | float = 1.0) -> Floats:
    """Update the probabilities by covariates that depend on genotype (Lee 2017, section 2.2).

    EM estimates the distribution of `level` in each genotype, which then enters by Bayes' rule.
    """
    shares = np.ones((level.max() + 1, prior.shape[1]))
    for _ in range(10_000):
        updated = prior * shares[level]
        updated /= updated.sum(axis=1, keepdims=True)
        counts = np.column_stack([np.bincount(level, weights * column) for column in updated.T])
        previous, shares = shares, counts / np.maximum(counts.sum(axis=0), 1e-300)
        if np.abs(shares - previous).max() < 1e-9:
            return updated
    warn("The distribution of the genotype_linked covariates did not converge; merge rare levels.")
    return updated
