"""From the parameters of the hazard by genotype to risks, hazards and hazard ratios."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.data.formulas.covariates import Covariates
from bayespen.genotype_hazard.baselines import (
    Baseline,
    StepBaseline,
    TableBaseline,
    WeibullBaseline,
)
from bayespen.genotype_hazard.genotypes import Genotypes
from bayespen.results.curves import Curves, Term
from bayespen.splines import SplineBasis
from bayespen.storable import storable

# Cells of the midpoint rule for ∫exp(β(s))dΛ0(s) under a smooth baseline.
_CELLS = 200


@storable("varying_ratio")
@dataclass(frozen=True, eq=False)
class VaryingRatio:
    """β(t) as B-splines, for the genes at positions `genes`."""

    basis: SplineBasis
    genes: tuple[int, ...]
    # The basis averaged over the onset ages.
    at_onsets: Floats

    def splines(self, ages: Floats) -> Floats:
        """The basis. A smooth baseline starts before the youngest age, where β stays level."""
        return self.basis.b_splines(np.clip(ages, self.basis.knots[0], self.basis.knots[-1]))


@storable("genotype_curves")
@dataclass(frozen=True, eq=False, kw_only=True)
class GenotypeCurves(Curves):
    """The parameters are the baseline's, `coefficient` (γ), and for a spline `log_ratio`.

    `log_ratio` is genes by B-splines. Where `frailty_variance` is present, relatives share a gamma
    frailty, and risks and hazards are averages over it.
    """

    covariates: Covariates
    genotypes: Genotypes
    baseline: Baseline
    ratio: VaryingRatio | None
    # The formula's terms that have an entry in `coefficient`.
    columns: Ints
    # The baseline is the hazard of this genotype, with its terms at `centre`.
    reference: int
    centre: Floats
    # Nobody has an onset after this age.
    cure_age: float | None = None
    # Whether each genotype starts with the cumulative hazard `birth_hazard`, which covariates
    # multiply. A smooth baseline could follow onsets at birth only by distorting all later ages.
    has_birth_hazard: bool = False

    def design(self, genotype: int, profiles: pd.DataFrame | None = None) -> Floats:
        """Profiles by coefficients, centred."""
        matrix = self.covariates.matrix(profiles, **self.genotypes.latent(genotype))
        return matrix[:, self.columns] - self.centre

    @property
    def contrasts(self) -> Floats:
        """Genotypes by the genes with a spline: how many times each β(t) enters the hazard."""
        values = self.genotypes.values[:, list(self.ratio.genes if self.ratio else ())]
        return values - values[self.reference]

    @property
    def steps(self) -> Floats | None:
        return self.baseline.ages if isinstance(self.baseline, StepBaseline) else None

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

    def risk(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        cumulative = self._cumulative(parameters, ages, group, profiles)
        if "frailty_variance" in parameters:
            variance = np.maximum(parameters["frailty_variance"], 1e-12)[:, None, None]
            cumulative = np.log1p(variance * cumulative) / variance
        return -np.expm1(-cumulative)

    def hazard(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        genotype = self.genotypes.labels.index(group)
        baseline = self.baseline.hazard(parameters, self._before_cure(ages))
        by_age = baseline * np.exp(self._log_ratio(parameters, ages, genotype))[:, None]
        by_age = by_age[:, self.baseline.strata_of(profiles)] * (ages == self._before_cure(ages))
        hazard = by_age * self._relative(parameters, genotype, profiles)[:, :, None]
        if "frailty_variance" in parameters:
            cumulative = self._cumulative(parameters, ages, group, profiles)
            hazard /= 1 + parameters["frailty_variance"][:, None, None] * cumulative
        return hazard

    def log_hazard_ratio(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        genotype = self.genotypes.labels.index(group)
        by_age = self._log_ratio(parameters, ages, genotype) - self._log_ratio(parameters, ages, 0)
        difference = self.design(genotype, profiles) - self.design(0, profiles)
        return by_age[:, None, :] + (parameters["coefficient"] @ difference.T)[:, :, None]

    def terms(self, parameters: Parameters) -> list[Term]:
        names = self.covariates.terms
        values = dict(
            zip((names[c] for c in self.columns), parameters["coefficient"].T, strict=True)
        )
        if self.ratio is not None:
            means = (parameters["log_ratio"] @ self.ratio.at_onsets).T
            values |= dict(
                zip((self.genotypes.genes[g] for g in self.ratio.genes), means, strict=True)
            )
        terms = [Term(n, values[n], "log hazard ratio", True) for n in names if n in values]
        if isinstance(self.baseline, WeibullBaseline):
            shape = parameters["baseline_shape"]
            log_height = (
                np.log(parameters["baseline_height"]) - parameters["coefficient"] @ self.centre
            )
            with np.errstate(over="ignore"):
                scale = self.baseline.pivot * np.exp(-log_height / shape)
            terms.append(Term("weibull_shape", shape, "shape", kind="ratio"))
            terms.append(Term("weibull_scale", scale, "age", kind="ratio"))
        if "frailty_variance" in parameters:
            variance = parameters["frailty_variance"]
            terms.append(Term("frailty_variance", variance, "variance", kind="rate"))
            terms.append(Term("kendall_tau", variance / (variance + 2), "tau", kind="probability"))
        return terms

    def _before_cure(self, ages: Floats) -> Floats:
        return ages if self.cure_age is None else np.minimum(ages, self.cure_age)

    def _log_ratio(self, parameters: Parameters, ages: Floats, genotype: int) -> Floats:
        """Σ x·β(t): (draws, ages)."""
        if self.ratio is None:
            return np.zeros((1, len(ages)))
        return self.contrasts[genotype] @ parameters["log_ratio"] @ self.ratio.splines(ages).T

    def _relative(self, parameters: Parameters, genotype: int, profiles: pd.DataFrame) -> Floats:
        """exp(z'γ): (draws, profiles)."""
        coefficient = parameters["coefficient"]
        relative = np.exp(coefficient @ self.design(genotype, profiles).T)
        if not isinstance(self.baseline, TableBaseline):
            return relative
        # A table's rate is an average over its stratum's non-carriers, not one profile's rate.
        levels = np.arange(len(self.baseline.table.levels))
        members = self.baseline.strata_of(self.covariates.profiles)[:, None] == levels
        shares = members * self.covariates.weights[:, None]
        shares /= np.maximum(shares.sum(axis=0), 1e-300)
        mean = np.exp(coefficient @ self.design(0).T) @ shares
        return relative / mean[:, self.baseline.strata_of(profiles)]

    def _cumulative(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        """The cumulative hazard from `first_age`, at a frailty of 1."""
        genotype = self.genotypes.labels.index(group)
        ends = self._before_cure(np.append(ages, self.first_age))
        if self.contrasts[genotype].any():
            totals = self._integrate_ratio(parameters, ends, genotype)
        else:
            totals = self.baseline.cumulative(parameters, ends)
        # Follow-up from age 0 includes birth.
        totals = np.maximum(totals[:, :, :-1] - (self.first_age > 0) * totals[:, :, -1:], 0)
        if self.has_birth_hazard and self.first_age == 0:
            totals = totals + parameters["birth_hazard"][:, genotype, None, None]
        if totals.shape[1] > 1:
            totals = totals[:, self.baseline.strata_of(profiles)]
        return totals * self._relative(parameters, genotype, profiles)[:, :, None]

    def _integrate_ratio(self, parameters: Parameters, ages: Floats, genotype: int) -> Floats:
        """∫exp(x·β(s))dΛ0(s) up to each age: whole cells, then the part of the last one."""
        if self.steps is not None:
            edges, inside = np.append(-np.inf, self.steps), self.steps
        else:
            last = self._before_cure(np.array(self.last_age))
            edges = np.linspace(self.first_age, last, _CELLS + 1)
            inside = (edges[1:] + edges[:-1]) / 2
        at_edges = self.baseline.cumulative(parameters, edges)
        cells = np.diff(at_edges) * np.exp(self._log_ratio(parameters, inside, genotype))[:, None]
        whole = np.pad(np.cumsum(cells, axis=2), ((0, 0), (0, 0), (1, 0)))
        cell = np.searchsorted(edges, ages, side="right") - 1
        if self.steps is not None:
            return whole[:, :, cell]
        rest = self.baseline.cumulative(parameters, ages) - at_edges[:, :, cell]
        ratio = np.exp(self._log_ratio(parameters, (edges[cell] + ages) / 2, genotype))
        return whole[:, :, cell] + rest * ratio[:, None]
