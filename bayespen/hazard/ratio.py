"""The hazard ratio by which genotypes, covariates and age multiply the baseline: exp(Σ terms)."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from bayespen.arrays import Bools, Floats, Ints, Parameters, distinct_rows
from bayespen.data.formulas.covariates import Covariates
from bayespen.hazard.genotypes import Genotypes
from bayespen.hazard.terms.coefficients import AgeCoefficients, Coefficients
from bayespen.hazard.terms.polygene import NO_POLYGENE, Polygene
from bayespen.hazard.terms.spline import Spline
from bayespen.hazard.terms.term import BOUND, RUNAWAY, AgeTerm, PersonTerm, Term
from bayespen.results.curves import SummaryRow

__all__ = ["BOUND", "RUNAWAY", "HazardRatio"]

Kind = TypeVar("Kind")
# People of one genotype in one phase: the genotype, their profiles or None for the study's, and
# the phase.
Case = tuple[int, pd.DataFrame | None, int]


@dataclass(frozen=True, eq=False)
class HazardRatio:
    """A list of terms: those in age, then the person's, then any polygene.

    Many people's terms in age follow the same course, which is called a shape. Whatever must be
    summed over ages is summed once for each shape, and the person's terms stay outside that sum.
    """

    covariates: Covariates
    genotypes: Genotypes
    # The genotype whose hazard is the baseline.
    reference: int
    terms: tuple[Term, ...]

    @classmethod
    def of(
        cls,
        coefficients: Coefficients,
        reference: int,
        spline: Spline | None,
        age_columns: Ints,
        oldest: float,
        others: Iterable[Term | None],
    ) -> "HazardRatio":
        """Put the terms in order. `age_columns` are those of the formula that depend on age."""
        covariates, genotypes, by_age = coefficients.covariates, coefficients.genotypes, None
        if len(age_columns):
            of_reference, of_noncarriers = (
                covariates.matrix(**genotypes.latent(g))[:, age_columns] for g in (reference, 0)
            )
            centre = np.average(of_reference - of_noncarriers, 0, covariates.weights)
            by_age = AgeCoefficients(covariates, genotypes, age_columns, centre, oldest)
        terms = spline, by_age, coefficients, *others
        return cls(covariates, genotypes, reference, tuple(filter(None, terms)))

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        """The terms of one class."""
        return [term for term in self.terms if isinstance(term, kind)]

    @cached_property
    def by_age(self) -> list[AgeTerm]:
        """The terms that depend on age."""
        return [term for term in self.terms if isinstance(term, AgeTerm)]

    @cached_property
    def by_person(self) -> list[PersonTerm]:
        """The terms that depend on the person alone."""
        return [term for term in self.terms if isinstance(term, PersonTerm)]

    @property
    def coefficients(self) -> Coefficients:
        """The formula's constant columns, of which there may be none."""
        return self.of_kind(Coefficients)[0]

    @property
    def fixed_effects(self) -> list[AgeTerm | Coefficients]:
        """The terms whose values are free, and not drawn from a common distribution."""
        return [*self.by_age, self.coefficients]

    @property
    def spline(self) -> Spline | None:
        """The genes' splines, if they have any."""
        return next(iter(self.of_kind(Spline)), None)

    @property
    def polygene(self) -> Polygene:
        """The polygene, or one with a single level and no effect."""
        return next(iter(self.of_kind(Polygene)), NO_POLYGENE)

    @property
    def breaks(self) -> Floats:
        """The ages at which everyone's ratio may jump."""
        return np.concatenate([[], *(term.breaks for term in self.by_age)])

    def basis(self, ages: Floats) -> Floats:
        """Ages by the values of all the terms in age."""
        return np.hstack([np.empty((len(ages), 0)), *(term.basis(ages) for term in self.by_age)])

    def shapes(self, cases: Sequence[Case]) -> tuple[Floats, Ints]:
        """The distinct designs of the terms in age, and which one each row of the cases has."""
        by_case = []
        for case in cases:
            # A design that is the same for all profiles has one row.
            designs = [term.design(*case) for term in self.by_age]
            rows = max(map(len, designs), default=1)
            spread = (np.broadcast_to(design, (rows, design.shape[1])) for design in designs)
            by_case.append(np.hstack([np.empty((rows, 0)), *spread]))
        loadings = np.vstack(by_case)
        example, shape = distinct_rows(np.zeros(len(loadings), dtype=int), *loadings.T)
        parts = np.split(shape, np.cumsum([len(rows) for rows in by_case])[:-1])
        counts = [len(self.covariates.profiles if rows is None else rows) for _, rows, _ in cases]
        return loadings[example], np.concatenate(list(map(np.broadcast_to, parts, counts)))

    def log_by_shape(self, parameters: Parameters, loadings: Floats, ages: Floats) -> Floats:
        """The sum of the terms in age: (draws, shapes, ages)."""
        if not loadings.any():
            return np.zeros((1, len(loadings), len(ages)))
        values = np.hstack([term.values(parameters) for term in self.by_age])
        by_shape = (values[:, None] * loadings).reshape(-1, values.shape[1]) @ self.basis(ages).T
        return by_shape.reshape(len(values), len(loadings), len(ages))

    def log_by_person(
        self, parameters: Parameters, genotype: int, profiles: pd.DataFrame | None, phase: int = 0
    ) -> Floats:
        """The sum of the person's terms: (draws, profiles)."""
        parts = (term.log_ratio(parameters, genotype, profiles, phase) for term in self.by_person)
        return np.asarray(sum(parts))

    def log_ratio(
        self, parameters: Parameters, ages: Floats, genotype: int, profiles: pd.DataFrame
    ) -> Floats:
        """All terms but the polygene: (draws, profiles, ages). `ages` may vary by profile."""
        ages, total = np.atleast_2d(ages), np.zeros(())
        distinct, place = np.unique(ages, return_inverse=True)
        for phase, start, stop in self.periods(profiles):
            loadings, shape = self.shapes([(genotype, profiles, phase)])
            by_shape = self.log_by_shape(parameters, loadings, distinct)
            value = by_shape[:, compact(shape), place.reshape(ages.shape)]
            value = value + self.log_by_person(parameters, genotype, profiles, phase)[:, :, None]
            total = np.where((start < ages) & (ages <= stop), value, total)
        return total

    def periods(self, profiles: pd.DataFrame) -> Iterator[tuple[int, Floats, Floats]]:
        """Each phase that occurs, and columns of the ages between which each profile is in it.

        An onset at the very age of an exposure comes before it, as when it led to the surgery.
        """
        start_ages = [
            profiles[name].to_numpy(float)[:, None] for name in self.covariates.start_ages
        ]
        for phase in self.covariates.phases:
            start, stop = np.full((1, 1), -np.inf), np.full((1, 1), np.inf)
            for exposure, age in enumerate(start_ages):
                if phase >> exposure & 1:
                    start = np.maximum(start, age)
                else:
                    stop = np.minimum(stop, age)
            if phase == 0 or (start < stop).any():
                yield phase, start, stop

    def columns(self, ages: Floats, genotype: int, profiles: pd.DataFrame) -> dict[str, Floats]:
        """By parameter, what each fixed effect is multiplied by: (profiles, ages, values)."""
        columns: dict[str, Floats] = {}
        for term in self.fixed_effects:
            basis = term.basis(ages) if isinstance(term, AgeTerm) else 1.0
            columns[term.parameter] = np.zeros((len(profiles), len(ages), term.size))
            for phase, start, stop in self.periods(profiles):
                inside: Bools = ((start < ages) & (ages <= stop))[:, :, None]
                design = term.design(genotype, profiles, phase)[:, None]
                columns[term.parameter] += inside * design * basis
        return columns

    def summary_rows(self, parameters: Parameters) -> list[SummaryRow]:
        """The formula's rows in its order, and then the others."""
        order = {name: at for at, name in enumerate(self.covariates.terms)}
        rows = [row for term in self.terms for row in term.summary_rows(parameters)]
        return sorted(rows, key=lambda row: order.get(row.name, len(order)))


def design_of(term: PersonTerm, cases: Sequence[Case]) -> Any:
    """The term's dense or sparse designs for these cases, one below the other."""
    designs = [term.design(*case) for case in cases]
    if len(designs) == 1:
        return designs[0]
    return sparse.vstack(designs, "csr") if sparse.issparse(designs[0]) else np.vstack(designs)


def compact(index: Ints) -> Ints:
    """An index as a column, or as one entry that broadcasts if all are equal."""
    return (index if len(index) and np.ptp(index) else index[:1])[:, None]
