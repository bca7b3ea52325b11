"""From the parameters of the hazard by genotype to risks, hazards and hazard ratios."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.data.formulas.covariates import Covariates
from bayespen.hazard.baselines import Baseline
from bayespen.hazard.genotypes import Genotypes
from bayespen.hazard.polygene import Polygene
from bayespen.hazard.ratio import HazardRatio
from bayespen.hazard.varying_ratio import VaryingRatio
from bayespen.results.curves import Curves, Term
from bayespen.storable import storable

# Cells of the midpoint rule for ∫exp(β(s))dΛ0(s) under a smooth baseline.
_CELLS = 200


@storable("genotype_curves")
@dataclass(frozen=True, eq=False, kw_only=True)
class GenotypeCurves(Curves):
    """The parameters are the baseline's and the hazard ratio's.

    Where `frailty_variance` is present too, relatives share a gamma frailty, and risks and hazards
    are averages over it. So they are over a polygene, on which hazard ratios are conditional.
    """

    baseline: Baseline
    # The fields of `hazard_ratio`.
    covariates: Covariates
    genotypes: Genotypes
    ratio: VaryingRatio | None
    columns: Ints
    reference: int
    centre: Floats
    # Nobody has an onset after this age.
    cure_age: float | None = None
    # Whether each genotype starts with the cumulative hazard `birth_hazard`, times exp(z'γ).
    has_birth_hazard: bool = False
    polygene: Polygene | None = None

    @cached_property
    def hazard_ratio(self) -> HazardRatio:
        return HazardRatio(
            self.covariates, self.genotypes, self.ratio, self.columns, self.reference, self.centre
        )

    @property
    def steps(self) -> Floats | None:
        return self.baseline.steps

    @property
    def zero_until(self) -> float:
        return self.first_age if self.steps is None else float(self.steps[0])

    @property
    def compared_groups(self) -> tuple[str, ...]:
        return self.groups[:-1]

    def ages_of(self, quantity: str) -> tuple[float, float]:
        if quantity != "hazard_ratio" or self.ratio is None:
            return self.first_age, self.last_age
        knots = self.ratio.basis.knots
        return max(self.first_age, knots[0]), min(self.last_age, knots[-1])

    def condition_of(self, quantity: str) -> str:
        conditional = quantity == "hazard_ratio" and self.polygene
        return "the same polygene" if conditional else self.conditional_on

    def own(self, parameters: Parameters) -> Parameters:
        """This disease's parameters under their plain names, from those of all the diseases."""
        return {name.removeprefix(f"{self.disease}::"): value for name, value in parameters.items()}

    def named(self, own: Mapping[str, Any]) -> dict[str, Any]:
        """The inverse of `own`, for parameters, priors or bounds."""
        prefix = self.disease and f"{self.disease}::"
        return {prefix + name: value for name, value in own.items()}

    def risk(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        genotype = self.genotypes.labels.index(group)
        cumulative = self.cumulative_given(parameters, ages, genotype, profiles)
        if self.polygene:
            return self.polygene.mean_risk(self.own(parameters), cumulative)
        if "frailty_variance" in parameters:
            variance = np.maximum(parameters["frailty_variance"], 1e-12)[:, None, None]
            cumulative = np.log1p(variance * cumulative) / variance
        return -np.expm1(-cumulative)

    def hazard(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        arguments = parameters, ages, self.genotypes.labels.index(group), profiles
        hazard = self.hazard_given(*arguments)
        if self.polygene:
            cumulative = self.cumulative_given(*arguments)
            return hazard * self.polygene.mean_factor(self.own(parameters), cumulative)
        if "frailty_variance" in parameters:
            variance = parameters["frailty_variance"][:, None, None]
            hazard /= 1 + variance * self.cumulative_given(*arguments)
        return hazard

    def log_hazard_ratio(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        parameters = self.own(parameters)
        of_group, of_noncarriers = (
            self.hazard_ratio.log_by_age(parameters, ages, genotype)[:, None, :]
            + self.hazard_ratio.log_by_profile(parameters, genotype, profiles)[:, :, None]
            for genotype in (self.genotypes.labels.index(group), 0)
        )
        return of_group - of_noncarriers

    def terms(self, parameters: Parameters) -> list[Term]:
        parameters = self.own(parameters)
        terms = self.hazard_ratio.terms(parameters)
        terms += self.baseline.terms(
            parameters, -self.hazard_ratio.coefficient(parameters) @ self.centre
        )
        if "frailty_variance" in parameters:
            variance = parameters["frailty_variance"]
            terms.append(Term("frailty_variance", variance, "variance", kind="rate"))
            terms.append(Term("kendall_tau", variance / (variance + 2), "tau", kind="probability"))
        return terms + (self.polygene.terms(parameters) if self.polygene else [])

    def hazard_given(
        self, parameters: Parameters, ages: Floats, genotype: int, profiles: pd.DataFrame
    ) -> Floats:
        """The hazard at a frailty of 1 and a polygene of 0."""
        parameters = self.own(parameters)
        baseline = self.baseline.hazard(parameters, self._before_cure(ages))
        by_age = baseline * self._ratio_at(parameters, ages, genotype)
        by_age = by_age[:, self.baseline.strata_of(profiles)] * (ages == self._before_cure(ages))
        return by_age * self._relative(parameters, genotype, profiles)

    def cumulative_given(
        self, parameters: Parameters, ages: Floats, genotype: int, profiles: pd.DataFrame
    ) -> Floats:
        """The integral of `hazard_given` from `first_age`."""
        parameters = self.own(parameters)
        ends = self._before_cure(np.append(ages, self.first_age))
        if self.hazard_ratio.contrasts[genotype].any():
            totals = self._integrate_ratio(parameters, ends, genotype)
        else:
            totals = self.baseline.cumulative(parameters, ends)
        # Follow-up from age 0 includes birth.
        totals = np.maximum(totals[:, :, :-1] - (self.first_age > 0) * totals[:, :, -1:], 0)
        if self.has_birth_hazard and self.first_age == 0:
            # A maximum at 0 is only ever approached, and its relative error means nothing.
            at_birth = parameters["birth_hazard"][:, genotype, None, None]
            totals = totals + at_birth * (at_birth > 1e-9)
        if totals.shape[1] > 1:
            totals = totals[:, self.baseline.strata_of(profiles)]
        return totals * self._relative(parameters, genotype, profiles)

    def cumulative_by_state(
        self, parameters: Parameters, ages: Floats, profiles: pd.DataFrame
    ) -> Floats:
        """The cumulative hazard from `first_age`: (draws, states, profiles, ages)."""
        genotypes = range(len(self.genotypes))
        totals = np.stack(
            [self.cumulative_given(parameters, ages, g, profiles) for g in genotypes], 1
        )
        if self.polygene is None:
            return totals
        totals = (
            totals[:, :, None] * self.polygene.factors(self.own(parameters))[:, None, :, None, None]
        )
        return totals.reshape(len(totals), -1, *totals.shape[3:])

    def _before_cure(self, ages: Floats) -> Floats:
        return ages if self.cure_age is None else np.minimum(ages, self.cure_age)

    def _ratio_at(self, parameters: Parameters, ages: Floats, genotype: int) -> Floats:
        """exp(x·β(t)): (draws, 1, ages)."""
        return np.exp(self.hazard_ratio.log_by_age(parameters, ages, genotype))[:, None]

    def _relative(self, parameters: Parameters, genotype: int, profiles: pd.DataFrame) -> Floats:
        """exp(z'γ): (draws, profiles, 1)."""
        relative = np.exp(self.hazard_ratio.log_by_profile(parameters, genotype, profiles))
        if self.baseline.is_average:
            strata = self.baseline.strata_of(self.covariates.profiles)
            shares = np.eye(self.baseline.n_strata)[strata] * self.covariates.weights[:, None]
            # A stratum without anyone from the study takes the whole study's covariates.
            shares[:, ~shares.any(axis=0)] = self.covariates.weights[:, None]
            shares /= shares.sum(axis=0)
            mean = np.exp(self.hazard_ratio.log_by_profile(parameters, 0)) @ shares
            relative /= mean[:, self.baseline.strata_of(profiles)]
        return relative[:, :, None]

    def _integrate_ratio(self, parameters: Parameters, ages: Floats, genotype: int) -> Floats:
        """∫exp(x·β(s))dΛ0(s) up to each age: whole cells, then the part of the last one."""
        if self.steps is not None:
            edges, inside = np.append(-np.inf, self.steps), self.steps
        else:
            last = self._before_cure(np.array(self.last_age))
            edges = np.linspace(self.first_age, last, _CELLS + 1)
            inside = (edges[1:] + edges[:-1]) / 2
        at_edges = self.baseline.cumulative(parameters, edges)
        cells = np.diff(at_edges) * self._ratio_at(parameters, inside, genotype)
        whole = np.pad(np.cumsum(cells, axis=2), ((0, 0), (0, 0), (1, 0)))
        cell = np.searchsorted(edges, ages, side="right") - 1
        if self.steps is not None:
            return whole[:, :, cell]
        rest = self.baseline.cumulative(parameters, ages) - at_edges[:, :, cell]
        middle = (edges[cell] + ages) / 2
        return whole[:, :, cell] + rest * self._ratio_at(parameters, middle, genotype)
