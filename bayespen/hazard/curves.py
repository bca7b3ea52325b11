"""From the parameters of the hazard by genotype to risks, hazards and hazard ratios."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, Parameters, blocks, distinct_rows
from bayespen.data.formulas.covariates import Covariates
from bayespen.hazard.baselines import Baseline, TableBaseline
from bayespen.hazard.genotypes import Genotypes
from bayespen.hazard.ratio import HazardRatio, compact
from bayespen.hazard.terms.coefficients import AgeCoefficients, Coefficients
from bayespen.hazard.terms.polygene import Polygene
from bayespen.hazard.terms.pooled import Pooled
from bayespen.hazard.terms.spline import Spline, VaryingRatio
from bayespen.results.curves import Curves, SummaryRow
from bayespen.storable import storable

# Cells of the midpoint rule for ∫exp(terms in age)dΛ0 under a smooth baseline.
_CELLS = 200
# Most numbers held at once in an array of draws by shapes by cells.
_CHUNK = 4_000_000


def prefixed(disease: str, entries: Mapping[str, Any]) -> dict[str, Any]:
    """Parameters, priors or bounds under the names that they have among several diseases'."""
    prefix = disease and f"{disease}::"
    return {prefix + name: value for name, value in entries.items()}


def without_prefix(disease: str, parameters: Parameters) -> Parameters:
    """The inverse of `prefixed`. Other diseases' parameters keep their names."""
    return {name.removeprefix(f"{disease}::"): value for name, value in parameters.items()}


@dataclass(frozen=True, eq=False, kw_only=True)
class CurvesByGenotype(Curves):
    """Risks and hazards, from each genotype's hazard at a polygene of 0.

    They are averages over the polygene, and over a gamma frailty if the parameters have a
    `frailty_variance`. Hazard ratios are conditional on both. In the abstract methods, `ages` is a
    vector or has a row for each profile.
    """

    covariates: Covariates
    genotypes: Genotypes
    polygene: Polygene | None = None
    # Whether each genotype starts with a cumulative hazard, for those affected at birth.
    has_birth_hazard: bool = False

    @abstractmethod
    def hazard_given(
        self, parameters: Parameters, ages: Floats, genotype: int, profiles: pd.DataFrame
    ) -> Floats:
        """The hazard at a frailty of 1 and a polygene of 0."""

    @abstractmethod
    def cumulative_given(
        self, parameters: Parameters, ages: Floats, genotype: int, profiles: pd.DataFrame
    ) -> Floats:
        """The integral of `hazard_given` from `first_age`."""

    @property
    def compared_groups(self) -> tuple[str, ...]:
        return self.groups[:-1]

    def condition_of(self, quantity: str) -> str:
        conditional = quantity == "hazard_ratio" and self.polygene
        return "the same polygene" if conditional else self.conditional_on

    def without_prefix(self, parameters: Parameters) -> Parameters:
        """This disease's parameters under their plain names, from those of all the diseases."""
        return without_prefix(self.disease, parameters)

    def named(self, entries: Mapping[str, Any]) -> dict[str, Any]:
        """The inverse of `without_prefix`."""
        return prefixed(self.disease, entries)

    def risk(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        genotype = self.genotypes.labels.index(group)
        cumulative = self.cumulative_given(parameters, ages, genotype, profiles)
        if self.polygene:
            return self.polygene.mean_risk(self.without_prefix(parameters), cumulative)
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
            return hazard * self.polygene.mean_factor(self.without_prefix(parameters), cumulative)
        if "frailty_variance" in parameters:
            variance = parameters["frailty_variance"][:, None, None]
            hazard /= 1 + variance * self.cumulative_given(*arguments)
        return hazard

    def cumulative_by_state(
        self, parameters: Parameters, ages: Floats, profiles: pd.DataFrame
    ) -> Floats:
        """The cumulative hazard from `first_age`: (draws, states, profiles, ages)."""
        genotypes = range(len(self.genotypes))
        by_genotype = [self.cumulative_given(parameters, ages, g, profiles) for g in genotypes]
        totals = np.stack(np.broadcast_arrays(*by_genotype), axis=1)
        if self.polygene is None:
            return totals
        factors = self.polygene.factors(self.without_prefix(parameters))
        totals = totals[:, :, None] * factors[:, None, :, None, None]
        return totals.reshape(len(totals), -1, *totals.shape[3:])


@storable("genotype_curves")
@dataclass(frozen=True, eq=False, kw_only=True)
class GenotypeCurves(CurvesByGenotype):
    """A fitted baseline times a hazard ratio. The parameters are the baseline's and the terms'."""

    baseline: Baseline
    # What a saved fit holds of the terms, from which `hazard_ratio` makes them again.
    ratio: VaryingRatio | None
    columns: Ints
    reference: int
    centre: Floats
    age_columns: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    pooled_levels: tuple[pd.DataFrame, ...] = ()
    # Nobody has an onset after this age.
    cure_age: float | None = None

    @classmethod
    def of(cls, baseline: Baseline, ratio: HazardRatio, **fields: Any) -> "GenotypeCurves":
        """The curves of this baseline and these terms."""
        by_age = [term.columns for term in ratio.of_kind(AgeCoefficients)]
        return cls(
            groups=ratio.genotypes.groups,
            covariates=ratio.covariates,
            genotypes=ratio.genotypes,
            baseline=baseline,
            ratio=ratio.spline.varying if ratio.spline else None,
            columns=ratio.coefficients.columns,
            reference=ratio.reference,
            centre=ratio.coefficients.centre,
            age_columns=by_age[0] if by_age else np.empty(0, dtype=np.int64),
            pooled_levels=tuple(term.levels for term in ratio.of_kind(Pooled)),
            polygene=next(iter(ratio.of_kind(Polygene)), None),
            **fields,
        )

    @cached_property
    def hazard_ratio(self) -> HazardRatio:
        """The terms."""
        levels = enumerate(self.pooled_levels)
        pooled = [Pooled(self.covariates, self.genotypes, at, table) for at, table in levels]
        return HazardRatio.of(
            Coefficients(self.covariates, self.genotypes, self.columns, self.centre),
            self.reference,
            Spline(self.ratio, self.genotypes, self.reference) if self.ratio else None,
            self.age_columns,
            self.last_age,
            [*pooled, self.polygene],
        )

    @property
    def pooled(self) -> Mapping[str, pd.DataFrame]:
        terms = self.hazard_ratio.of_kind(Pooled)
        return {t.group.by[-1]: t.counts for t in terms if t.group.by[-1] in self.covariates.pooled}

    @property
    def steps(self) -> Floats | None:
        return self.baseline.steps

    @property
    def zero_until(self) -> float:
        return self.first_age if self.steps is None else float(self.steps[0])

    def ages_of(self, quantity: str) -> tuple[float, float]:
        if quantity != "hazard_ratio" or self.ratio is None:
            return self.first_age, self.last_age
        knots = self.ratio.basis.knots
        return max(self.first_age, knots[0]), min(self.last_age, knots[-1])

    def ages_for(self, group: str, quantity: str) -> tuple[float, float]:
        first, last = self.ages_of(quantity)
        if group != self.groups[-1] or not isinstance(self.baseline, TableBaseline):
            return first, last
        # Non-carriers' curve is the table's own, unless an estimated effect acts on them too.
        ratio = self.hazard_ratio
        columns = ratio.columns(np.array([first, last]), 0, self.covariates.profiles).values()
        varies = any(np.ptp(column, axis=(0, 1)).any() for column in columns)
        pooled = any(term.design(0).nnz for term in ratio.of_kind(Pooled))
        if varies or pooled or self.polygene or self.covariates.start_ages:
            return first, last
        return first, max(last, min(float(self.baseline.table.edges[-1]), 120.0))

    def log_hazard_ratio(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        of_group, of_noncarriers = (
            self.hazard_ratio.log_ratio(self.without_prefix(parameters), ages, genotype, profiles)
            for genotype in (self.genotypes.labels.index(group), 0)
        )
        return of_group - of_noncarriers

    def fixed_effects(self, ages: Floats, group: str, profiles: pd.DataFrame) -> Floats:
        columns = self.hazard_ratio.columns(ages, self.genotypes.labels.index(group), profiles)
        return np.concatenate(list(columns.values()), axis=2)

    def runaways(self, parameters: Parameters) -> dict[str, Bools]:
        parameters, ratio = self.without_prefix(parameters), self.hazard_ratio
        fixed = [term for term in ratio.fixed_effects if term.size]
        return self.named({term.parameter: term.has_run_away(parameters) for term in fixed})

    def terms(self, parameters: Parameters) -> list[SummaryRow]:
        parameters, ratio = self.without_prefix(parameters), self.hazard_ratio
        rows = ratio.summary_rows(parameters)
        log_scale = -ratio.coefficients.values(parameters) @ self.centre
        spread = [row for row in rows if row.kind == "nonnegative"]
        rows = [row for row in rows if row.kind != "nonnegative"]
        rows += self.baseline.summary_rows(parameters, log_scale)
        if "frailty_variance" in parameters:
            variance = parameters["frailty_variance"]
            tau = variance / (variance + 2)
            rows.append(SummaryRow("frailty_variance", variance, "variance", kind="rate"))
            rows.append(SummaryRow("kendall_tau", tau, "tau", kind="probability"))
        return rows + spread

    def hazard_given(
        self, parameters: Parameters, ages: Floats, genotype: int, profiles: pd.DataFrame
    ) -> Floats:
        parameters, ages = self.without_prefix(parameters), np.atleast_2d(ages)
        strata, stratum = np.unique(self.baseline.strata_of(profiles), return_inverse=True)
        distinct, place = np.unique(self._before_cure(ages), return_inverse=True)
        baseline = self.baseline.within(strata).hazard(parameters, distinct)
        baseline = baseline[:, compact(stratum), place.reshape(ages.shape)]
        ratio = np.exp(self.hazard_ratio.log_ratio(parameters, ages, genotype, profiles))
        uncured = ages == self._before_cure(ages)
        return baseline * ratio * uncured / self._mean_noncarrier(parameters, profiles)

    def cumulative_given(
        self, parameters: Parameters, ages: Floats, genotype: int, profiles: pd.DataFrame
    ) -> Floats:
        parameters, ratio = self.without_prefix(parameters), self.hazard_ratio
        ages, stratum = np.atleast_2d(ages), self.baseline.strata_of(profiles)
        scale, parts = 1 / self._mean_noncarrier(parameters, profiles), []
        for phase, start, stop in ratio.periods(profiles):
            # A phase that someone does not reach by the oldest age gets no length.
            start = np.clip(start, self.first_age, max(ages.max(initial=0), self.first_age))
            ends = np.clip(ages, start, np.maximum(start, stop))
            loadings, shape = ratio.shapes([(genotype, profiles, phase)])
            totals = self._integral(parameters, loadings, shape, stratum, ends, start)
            if phase:
                totals = totals * (ends > start)
            elif self.has_birth_hazard and self.first_age == 0:
                # A maximum at 0 is only ever approached, and its relative error means nothing.
                at_birth = parameters["birth_hazard"][:, genotype, None, None]
                totals = totals + at_birth * (at_birth > 1e-9)
            relative = np.exp(ratio.log_by_person(parameters, genotype, profiles, phase))
            parts.append(totals * (relative[:, :, None] * scale))
        return sum(parts[1:], parts[0])

    def _before_cure(self, ages: Floats) -> Floats:
        return ages if self.cure_age is None else np.minimum(ages, self.cure_age)

    def _mean_noncarrier(self, parameters: Parameters, profiles: pd.DataFrame) -> Floats:
        """What the baseline must be divided by, if it is non-carriers' average in each stratum."""
        if not self.baseline.is_average:
            return np.ones((1, 1, 1))
        ratio, weights = self.hazard_ratio, self.covariates.weights[:, None]
        if ratio.shapes([(0, None, 0)])[0].any():
            raise ValueError(
                "A table cannot replace the baseline when bands() or slope() act on non-carriers "
                "too. Keep them only in interactions with the gene."
            )
        asked, stratum = np.unique(self.baseline.strata_of(profiles), return_inverse=True)
        shares = (self._sample_strata[:, None] == asked) * weights
        # A stratum without anyone from the study takes the whole study's covariates.
        shares[:, ~shares.any(axis=0)] = weights
        relative = np.exp(ratio.coefficients.log_ratio(parameters, 0, None, 0))
        return (relative @ (shares / shares.sum(axis=0)))[:, compact(stratum)]

    @cached_property
    def _sample_strata(self) -> Ints:
        return self.baseline.strata_of(self.covariates.profiles)

    def _integral(
        self,
        parameters: Parameters,
        loadings: Floats,
        shape: Ints,
        stratum: Ints,
        ends: Floats,
        start: Floats,
    ) -> Floats:
        """∫exp(terms in age)dΛ0 from each profile's `start` to its `ends`."""
        ages = self._before_cure(np.hstack([ends, np.broadcast_to(start, (len(ends), 1))]))
        distinct, place = np.unique(ages, return_inverse=True)
        # Profiles of one stratum and shape share a curve.
        example, curve = distinct_rows(stratum, shape)
        strata, stratum = np.unique(stratum[example], return_inverse=True)
        baseline = self.baseline.within(strata)
        if loadings.any():
            by_curve = self._by_cells(
                parameters, baseline, stratum, loadings[shape[example]], distinct
            )
        else:
            by_curve = baseline.cumulative(parameters, distinct)
        totals = by_curve[:, compact(curve), place.reshape(ages.shape)]
        # Follow-up from age 0 includes birth.
        return np.maximum(totals[:, :, :-1] - (start > 0) * totals[:, :, -1:], 0)

    def _by_cells(
        self,
        parameters: Parameters,
        baseline: Baseline,
        stratum: Ints,
        loadings: Floats,
        ages: Floats,
    ) -> Floats:
        """The integral up to each age, for each row of `loadings`: whole cells, then the rest."""
        ratio = self.hazard_ratio
        if self.steps is not None:
            edges, inside = np.append(-np.inf, self.steps), self.steps
        else:
            last = float(self._before_cure(np.array(self.last_age)))
            count = _CELLS if any(term.is_smooth for term in ratio.by_age) else 1
            breaks = ratio.breaks[(self.first_age < ratio.breaks) & (ratio.breaks < last)]
            edges = np.union1d(np.linspace(self.first_age, last, count + 1), breaks)
            inside = (edges[1:] + edges[:-1]) / 2
        at_edges = baseline.cumulative(parameters, edges)
        increments, cell = np.diff(at_edges), np.searchsorted(edges, ages, side="right") - 1
        if self.steps is None:
            rest = baseline.cumulative(parameters, ages) - at_edges[:, :, cell]
        draws = max(map(len, parameters.values()))
        totals = np.empty((draws, len(loadings), len(ages)))
        for part in blocks(len(loadings), _CHUNK // (draws * len(edges)) + 1):
            ratios = np.exp(ratio.log_by_shape(parameters, loadings[part], inside))
            whole = np.cumsum(increments[:, stratum[part]] * ratios, axis=2)
            totals[:, part] = np.where(cell > 0, whole[:, :, cell - 1], 0)
            if self.steps is None:
                logs = ratio.log_by_shape(parameters, loadings[part], (edges[cell] + ages) / 2)
                totals[:, part] += rest[:, stratum[part]] * np.exp(logs)
        return totals
