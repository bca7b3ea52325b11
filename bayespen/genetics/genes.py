"""The user's options about genes, and the test results that a table holds for them."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.table.columns import Columns, Default
from bayespen.errors import check_choice, check_fraction, listing
from bayespen.genetics.columns import read_results
from bayespen.genetics.inheritance import FEMALE, KINDS, MALE, Inheritance, sex_index
from bayespen.storable import storable

Mode = Literal["dominant", "recessive", "additive", "x_dominant", "x_recessive", "parent_of_origin"]

# The work of peeling grows about tenfold with each gene.
MOST_GENES = 3
# Rates per gamete are at most about 0.001. One above this is a share of carriers.
_HIGHEST_MUTATION_RATE = 0.05
_UNNAMED = ("carrier",)


@dataclass(frozen=True)
class Tests:
    """What a table says about genes. The arrays are rows by genes."""

    __test__ = False

    # 0, 1 or 2, and NaN for the untested.
    results: Floats
    sensitivity: Floats
    # The allele frequency in the row's family.
    frequency: Floats
    # By gene: whether its results count copies. Otherwise 1 means the genotype at risk.
    counts_copies: tuple[bool, ...]

    @property
    def tested(self) -> Bools:
        """The rows with a result for some gene."""
        return np.asarray(~np.isnan(self.results).all(axis=1))

    def take(self, rows: Bools | Ints) -> "Tests":
        """The same for some rows."""
        arrays = self.results[rows], self.sensitivity[rows], self.frequency[rows]
        return Tests(*arrays, self.counts_copies)


@storable("genes")
@dataclass(frozen=True)
class Genes:
    """Each field has an entry for each gene. Text in place of a number names a column."""

    names: tuple[str, ...] = _UNNAMED
    inheritance: tuple[str, ...] = ("dominant",)
    allele_frequency: tuple[float | str | None, ...] = (None,)
    mutation_rate: tuple[float, ...] = (0.0,)
    sensitivity: tuple[float | str, ...] = (1.0,)

    @classmethod
    def of(
        cls,
        carrier: Any = None,
        inheritance: Any = "dominant",
        allele_frequency: Any = None,
        mutation_rate: Any = 0.0,
        sensitivity: Any = 1.0,
    ) -> "Genes":
        """Check the options. Each is one value for all genes, or a mapping by gene."""
        names = _names(carrier, allele_frequency)
        modes = _by_gene("inheritance", inheritance, names)
        for mode in modes:
            check_choice("inheritance", mode, KINDS)
        if sum(KINDS[mode].x_linked for mode in modes) > 1:
            raise ValueError(
                "Only one gene can be X-linked: genes are taken to be inherited independently, "
                "and two on one chromosome are not."
            )
        return cls(
            names,
            modes,
            tuple(map(_frequency, _by_gene("allele_frequency", allele_frequency, names))),
            tuple(map(_mutation_rate, _by_gene("mutation_rate", mutation_rate, names, 0.0))),
            tuple(map(_sensitivity, _by_gene("sensitivity", sensitivity, names, 1.0))),
        )

    @property
    def x_linked(self) -> bool:
        """Whether some gene is."""
        return any(KINDS[mode].x_linked for mode in self.inheritance)

    def with_frequency(self, frequency: float) -> "Genes":
        """The same genes, with this frequency for those that have none."""
        filled = tuple(frequency if given is None else given for given in self.allele_frequency)
        return replace(self, allele_frequency=filled)

    def role(self, name: str, gene: str) -> str:
        """A role of one gene: `carrier`, or `carrier[brca1]` where genes have names."""
        return name if self.names == _UNNAMED else f"{name}[{gene}]"

    def roles(self, carrier: Any) -> dict[str, str | None]:
        """The columns to open, given the `carrier` argument."""
        roles: dict[str, str | None] = {}
        for at, gene in enumerate(self.names):
            column = carrier.get(gene) if isinstance(carrier, Mapping) else carrier
            unnamed = isinstance(column, Default) and len(self.names) > 1
            roles[self.role("carrier", gene)] = Default(gene) if unnamed else column
            for name in ("sensitivity", "allele_frequency"):
                if isinstance(value := getattr(self, name)[at], str):
                    roles[self.role(name, gene)] = value
        return roles

    def read(
        self, columns: Columns, required: bool = True, counts_copies: Sequence[bool] | None = None
    ) -> Tests:
        """Read the tests. `required` says whether their columns must exist.

        `counts_copies` is that of an earlier table, whose 1s meant what this one's do.
        """
        if required:
            columns.require(*(self.role("carrier", gene) for gene in self.names))
        read = []
        for at, (gene, mode) in enumerate(zip(self.names, self.inheritance, strict=True)):
            frequency = self._read_frequency(columns, gene, self.allele_frequency[at])
            known = None if counts_copies is None else counts_copies[at]
            result, copies = read_results(
                columns, self.role("carrier", gene), mode, frequency, known
            )
            sensitivity = self._read_sensitivity(columns, gene, self.sensitivity[at], result)
            read.append((result, sensitivity, frequency, copies))
        *arrays, flags = zip(*read, strict=True)
        results, sensitivity, frequency = map(np.column_stack, arrays)
        return Tests(results, sensitivity, frequency, flags)

    def model(self, frequency: ArrayLike | None = None) -> Inheritance:
        """The genes' joint inheritance. `frequency` is by gene, or families by genes."""
        if frequency is None:
            self.require_frequencies()
            if any(isinstance(value, str) for value in self.allele_frequency):
                raise ValueError("This needs one allele_frequency for all families, not a column.")
        given = self.allele_frequency if frequency is None else frequency
        by_gene = np.asarray(given, dtype=float).reshape(-1, len(self.names)).T
        parts = map(Inheritance.of, self.inheritance, by_gene, self.mutation_rate)
        return reduce(operator.mul, parts)

    def require_frequencies(self) -> None:
        """A frequency has no default: it decides how likely an untested founder is to carry."""
        if None in self.allele_frequency:
            example = 0.001 if len(self.names) == 1 else dict.fromkeys(self.names, 0.001)
            raise ValueError(
                f"Give the variant's frequency in the population, as in allele_frequency={example}"
                ". For a rare variant that is half the share of people who carry it."
            )

    def likelihood(self, tests: Tests, sex: Ints) -> Floats:
        """P(each row's results | state), and 0 for a state that the row's sex cannot be in."""
        model = self._states
        likelihood = 1.0 * (model.of_founders(sex) > 0)
        for gene, mode in enumerate(self.inheritance):
            shown = model.copies[sex, :, gene]
            if not tests.counts_copies[gene]:
                shown = np.array(KINDS[mode].flags)[shown]
            result, found = tests.results[:, [gene]], tests.sensitivity[:, [gene]]
            chance = np.where(shown > 0, found * (shown == result) + (1 - found) * (result == 0), 0)
            likelihood *= np.where(np.isnan(result), 1, chance + ((shown == 0) & (result == 0)))
        return likelihood

    def possible(self, tests: Tests, sex: ArrayLike) -> Bools:
        """Rows by classes: which each row's own results allow. `sex` is "F", "M" or blank."""
        index = sex_index(sex)
        as_woman, as_man = (self.likelihood(tests, 0 * index + each) for each in (FEMALE, MALE))
        either = as_woman * (index != MALE)[:, None] + as_man * (index != FEMALE)[:, None]
        return self._states.by_class(either) > 0

    def describe(self) -> str:
        """The genes in a phrase, for a printed model and for a report's methods."""
        phrases = []
        for at, gene in enumerate(self.names):
            parts = [_WORDS.get(self.inheritance[at], self.inheritance[at])]
            for name, usual in [
                ("allele_frequency", None),
                ("mutation_rate", 0),
                ("sensitivity", 1),
            ]:
                value, words = getattr(self, name)[at], _WORDS[name]
                if isinstance(value, str):
                    parts.append(words.format(f"from column {value!r}"))
                elif value != usual:
                    parts.append(words.format(f"{value:g}"))
            phrases.append(f"{gene}: " * (self.names != _UNNAMED) + ", ".join(parts))
        return "; ".join(phrases)

    @cached_property
    def _states(self) -> Inheritance:
        """The model, for uses in which the frequencies have no part."""
        return self.model(np.full(len(self.names), 0.5))

    def _read_frequency(self, columns: Columns, gene: str, given: float | str | None) -> Floats:
        """Each row's. From a column, one row of a family is enough to give it."""
        if not isinstance(given, str):
            return np.full(len(columns), np.nan if given is None else given)
        role = self.role("allele_frequency", gene)
        values = columns.probabilities(role, required=False)
        columns.check((values == 0) | (values == 1), role, "be above 0 and below 1")
        family = columns.groups("family", required=False)[0]
        by_family = pd.Series(values).groupby(family)
        lowest, highest = (by_family.transform(which).to_numpy() for which in ("min", "max"))
        columns.check(
            (highest > lowest * (1 + 1e-9)) & (family >= 0),
            ("family", role),
            "give each family one allele frequency",
            "For several genes in one family, name each, as in carrier={'a': ..., 'b': ...}.",
        )
        columns.lacks(np.isnan(highest) & (family >= 0), role)
        return highest

    def _read_sensitivity(
        self, columns: Columns, gene: str, given: float | str, result: Floats
    ) -> Floats:
        """Each row's. Only a negative result needs one: a positive one is true whatever it is."""
        if not isinstance(given, str):
            return np.full(len(columns), given)
        role = self.role("sensitivity", gene)
        values = columns.probabilities(role, required=result == 0)
        columns.check((values == 0) & (result > 0), role, "be above 0 where the test is positive")
        return np.nan_to_num(values, nan=1.0)


_WORDS = {
    "x_dominant": "X-linked dominant",
    "x_recessive": "X-linked recessive",
    "parent_of_origin": "effect by parent of origin",
    "allele_frequency": "allele frequency {}",
    "mutation_rate": "mutation rate {} per gamete",
    "sensitivity": "test sensitivity {}",
}


def _names(carrier: Any, allele_frequency: Any) -> tuple[str, ...]:
    named = next(
        (value for value in (carrier, allele_frequency) if isinstance(value, Mapping)), None
    )
    if named is None:
        return _UNNAMED
    names = tuple(named)
    if not 0 < len(names) <= MOST_GENES:
        raise ValueError(
            f"There can be one, two or three genes, not {len(names)} ({listing(names)}): more "
            "would take too long. If each family has only one of them, put all tests in one "
            'column, and write formula="carrier:gene" with allele_frequency naming a column.'
        )
    if wrong := [name for name in names if not (isinstance(name, str) and name.isidentifier())]:
        raise ValueError(
            "Genes need names such as 'brca1' that can stand in a formula, not "
            f"{listing(wrong)}. For a frequency in each family, let allele_frequency name a column."
        )
    if len(names) > 1 and isinstance(carrier, str) and not isinstance(carrier, Default):
        raise ValueError(
            f"Name each gene's tests, as in carrier={{{names[0]!r}: {carrier!r}, ...}}."
        )
    return names


def _by_gene(argument: str, value: Any, names: tuple[str, ...], usual: Any = None) -> tuple:
    if not isinstance(value, Mapping):
        return (usual if value is None else value,) * len(names)
    if unknown := [gene for gene in value if gene not in names]:
        raise ValueError(
            f"{argument} names {listing(unknown)}, but the genes are {listing(names)}. Genes get "
            f"their names from carrier, as in carrier={{{unknown[0]!r}: 'test'}}."
        )
    if usual is None and (absent := [gene for gene in names if gene not in value]):
        raise ValueError(f"{argument} has no entry for the gene {listing(absent)}.")
    return tuple(value.get(gene, usual) for gene in names)


def _is_number(value: Any) -> bool:
    return np.ndim(value) == 0 and hasattr(value, "__float__") and not isinstance(value, bool | str)


def _names_a_column(value: Any) -> bool:
    """Text does, unless it is a number or a percentage in quotes."""
    return isinstance(value, str) and pd.isna(pd.to_numeric(value.rstrip("% "), errors="coerce"))


def _frequency(value: Any) -> float | str | None:
    if value is None or _names_a_column(value):
        return value
    if np.ndim(value):
        raise ValueError(
            "allele_frequency must be a number. For one in each family, put them in a column of "
            "the table and give its name, as in allele_frequency='frequency'."
        )
    check_fraction("allele_frequency", value if _is_number(value) else str(value))
    return float(value)


def _mutation_rate(value: Any) -> float:
    if not (_is_number(value) and 0 <= value <= _HIGHEST_MUTATION_RATE):
        raise ValueError(
            f"mutation_rate must be a chance per gamete from 0 to {_HIGHEST_MUTATION_RATE:g}, such "
            f"as 1e-5, not {value!r}. If a share s of carriers have a new mutation, it is "
            "allele_frequency * s / (1 - s)."
        )
    return float(value)


def _sensitivity(value: Any) -> float | str:
    if _names_a_column(value):
        return value
    if not (_is_number(value) and 0 < value <= 1):
        percentage = _is_number(value) and 1 < value <= 100
        raise ValueError(
            "sensitivity is the chance that a carrier tests positive, so it must be above 0 and at "
            f"most 1, or name a column, not {value!r}."
            + (f" For a percentage of {value:g}, write {value / 100:g}." if percentage else "")
        )
    return float(value)
