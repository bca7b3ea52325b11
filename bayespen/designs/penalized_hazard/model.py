"""The public class of the penalized hazard."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.data.table.columns import Codes, Columns, NaValues, refuse_weights, role
from bayespen.data.table.follow_up import FollowUp
from bayespen.data.table.roles import describe_roles
from bayespen.designs.penalized_hazard import replicates
from bayespen.designs.penalized_hazard.cohort import describe_methods, read_cohort
from bayespen.designs.penalized_hazard.curves import HazardCurves
from bayespen.designs.penalized_hazard.fit import PenalizedHazardFit
from bayespen.designs.penalized_hazard.intervals import Bands
from bayespen.designs.penalized_hazard.kernel import (
    KernelHazard,
    midpoint_risk_sets,
    smooth_nelson_aalen,
)
from bayespen.designs.penalized_hazard.knots import (
    MOST_KNOTS,
    penalty_root,
    place_knots,
    with_outer_knots,
)
from bayespen.designs.penalized_hazard.likelihood import Likelihood
from bayespen.designs.penalized_hazard.priors import baseline_priors, effect_priors
from bayespen.designs.penalized_hazard.records import Regression
from bayespen.designs.penalized_hazard.reference import (
    PenalizedSolver,
    Smoothing,
    warn_if_knots_are_too_few,
)
from bayespen.errors import check_choice, listing, warn
from bayespen.inference.bootstrap import Bootstrapping
from bayespen.inference.graph import Graph, Units
from bayespen.inference.model import Model
from bayespen.inference.priors import Prior, Priors
from bayespen.inference.replicates import Outcomes
from bayespen.nonparametric import RiskSets
from bayespen.results.maximum import Maximum
from bayespen.results.support import Support
from bayespen.splines import SplineBasis

# With fewer onsets than this, more knots would only follow single cases.
_ONSETS_TO_CHECK = 75


class PenalizedHazard(Model[PenalizedHazardFit]):
    """A smooth hazard, or incidence by age, under any censoring and truncation (Joly 1998).

    The hazard is a cubic M-spline, which maximises the log-likelihood less κ·∫λ''².

    Parameters
    ----------
    data
        One row per person, or per period of a person whose covariates change.
    age
        The column of ages at onset, or last ages known to be unaffected.
    affected
        The column that says who has had an onset.
    lower
        In place of `age`, the column of last ages known to be unaffected. Blank or 0 is left
        censoring.
    upper
        With `lower`, the column of first ages known to be affected. Blank is right censoring, and
        equal ends are an exact onset.
    entry
        The column of ages at which people had to be unaffected to be in the study.
    right_truncation
        The column of ages by which people had to be affected to be in the study. It is blank for
        those who would be in it anyway.
    family
        The column of families. With it, bands allow for resemblance between relatives.
    id
        The column whose equal values, within a family, mark periods of one person.
    weights
        The column of sampling weights. Cross-validation and the bands allow for them.
    formula
        Covariates, such as "education + sex".
    knots
        How many equally spaced knots, or a list of their ages. Both ends are included.
    kappa
        The weight κ of the roughness penalty, in units of time⁵. By default `fit_reference` and
        `fit_map` choose it by cross-validation, and `sample` gives it a prior.
    regression
        Whether covariates multiply the hazard, add to it, or speed up the clock from age 0.
    age_rounding
        "down" if ages are those at the last birthday, or "up" if at the next.
    missing
        "drop" leaves out rows that lack a required value, with a warning.
    na_values
        Codes that mean missing, such as [999], or a dict of them by column.
    codes
        What a column's values mean, such as {"status": {1: 0, 2: 1}}.

    Examples
    --------
    >>> import bayespen as bp
    >>> cohort = bp.simulate("dementia_cohort", random_seed=1).data
    >>> fit = bp.PenalizedHazard(cohort, formula="exposed").fit_reference()
    >>> fit.risk(90, by="exposed")["estimate"].round(2).tolist()
    [0.52, 0.69]
    """

    _fit_class = PenalizedHazardFit

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        age: str | None = role("age"),
        affected: str | None = role("affected"),
        lower: str | None = role("lower"),
        upper: str | None = role("upper"),
        entry: str | None = role("entry"),
        right_truncation: str | None = role("right_truncation"),
        family: str | None = role("family"),
        id: str | None = role("id"),
        weights: str | None = None,
        formula: str | None = None,
        knots: int | Sequence[float] = 12,
        kappa: float | None = None,
        regression: Regression = "proportional",
        age_rounding: Literal["down", "up"] | None = None,
        missing: Literal["raise", "drop"] = "raise",
        na_values: NaValues = (),
        codes: Codes = None,
    ) -> None:
        check_choice("regression", regression, get_args(Regression))
        is_number = isinstance(kappa, int | float | np.number) and not isinstance(kappa, bool)
        if kappa is not None and not (is_number and 0 <= kappa < np.inf):
            raise ValueError(f"kappa must be a number of at least 0, or None, not {kappa!r}.")
        roles = {"age": age, "affected": affected, "lower": lower, "upper": upper, "entry": entry}
        roles |= {
            "right_truncation": right_truncation,
            "family": family,
            "id": id,
            "weights": weights,
        }
        columns = Columns(data, roles, missing=missing, na_values=na_values, codes=codes)
        self._cohort = read_cohort(columns, formula, age_rounding)
        self._columns, self._age_rounding = dict(columns.used), age_rounding
        self._overview = columns.overview()
        self._records = self._cohort.records
        self._terms = self._cohort.covariates.terms if self._cohort.covariates else ()
        if regression != "proportional" and not self._terms:
            warn(f"regression={regression!r} is ignored without covariates in `formula`.")
        self._regression: Regression = regression if self._terms else "proportional"
        if self._records.birth_share and self._regression != "proportional":
            warn(
                f"Under regression={regression!r} covariates act only after birth, so all get "
                'the same risk at age 0. Use "proportional", or fit each group by itself.'
            )
        self._kappa = None if kappa is None else float(kappa)
        self._knots = place_knots(knots, self._records)
        accelerated = self._regression == "accelerated"
        self._baseline = self._records.baseline_covariates(self._regression)
        self._basis = SplineBasis(with_outer_knots(self._knots) if accelerated else self._knots)

    def fit_reference(
        self,
        bootstrap: int = 0,
        *,
        random_seed: Any = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> PenalizedHazardFit:
        """The paper's estimator, by Newton's method, with its approximate Bayesian bands.

        κ and its degrees of freedom come from the fit without covariates.

        Parameters
        ----------
        bootstrap
            Take the bands from this many resamples of families, or of people, at the same κ.
        random_seed
            A whole number that makes the resamples repeatable.
        n_jobs
            Processes for the bootstrap; -1 is every core.
        progressbar
            Show the bootstrap's progress.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.PenalizedHazard(bp.simulate("mixture_hazard", random_seed=1).data)
        >>> model.fit_reference().risk(20)[["lower", "upper"]].round(2).values.tolist()
        [[0.41, 0.49]]
        """
        bootstrapping = Bootstrapping(bootstrap, random_seed, n_jobs, progressbar)
        solver, smoothing = self._solver, self._smoothing[0]
        kappa, solution = smoothing.kappa, solver.regress(smoothing)
        diagnostics: dict[str, Any] = {
            "converged": solution.converged and smoothing.solution.converged,
            "iterations": solution.iterations,
            "log_likelihood": float(solution.likelihood.value),
        }
        bands = Bands(self._cohort, solver, kappa, solution)
        uncertainty, added = (
            (bands.bootstrap(bootstrapping), {}) if bootstrap else bands.normal(self._kappa is None)
        )
        if unbounded := tuple(compress(self._terms, bands.unbounded())):
            warn(
                f"The data do not bound {listing(unbounded)}, as when nobody or everybody at a "
                "level is affected, so summary() leaves it blank. Merge levels, or use sample()."
            )
        parameters = solver.likelihood.parameters(solution.x.copy())
        fit = self._fit("reference", parameters, uncertainty, diagnostics | added)
        return replace(fit, unbounded=unbounded)

    def smoothed_nelson_aalen(self, bandwidth: float | None = None) -> KernelHazard:
        """The kernel estimator with which the paper compares its own. It ignores covariates.

        Parameters
        ----------
        bandwidth
            The half-width of the Epanechnikov kernel. By default cross-validation chooses it.

        Returns
        -------
        KernelHazard
            It has `bandwidth`, `support`, `hazard(ages)` and `plot(ax)`.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.PenalizedHazard(bp.simulate("mixture_hazard", random_seed=1).data)
        >>> model.smoothed_nelson_aalen().hazard([8, 24])["estimate"].round(2).tolist()
        [0.08, 0.2]
        """
        hint = "Its errors would be wrong. fit.plot('hazard', overlay='kernel') draws its estimate."
        refuse_weights(self._records.squares, "smoothed_nelson_aalen", hint)
        return smooth_nelson_aalen(self._risk_sets, self._records.interval_onsets, bandwidth)

    @cached_property
    def _solver(self) -> PenalizedSolver:
        return PenalizedSolver(Likelihood(self._records, self._basis, self._regression))

    @cached_property
    def _smoothing(self) -> tuple[Smoothing, list[Smoothing]]:
        """The fit without covariates at the given or the best κ, and any others that were tried."""
        if self._kappa is None:
            return self._solver.cross_validate()
        return self._solver.smooth(self._kappa), []

    @cached_property
    def _risk_sets(self) -> RiskSets | None:
        return midpoint_risk_sets(self._records)

    @cached_property
    def _curves(self) -> HazardCurves:
        records = self._records
        conditions = [f"unaffected at {records.first_age:g}"] if records.first_age else []
        conditions += [f"onset by {records.last_age:g}"] if records.only_cases else []
        return HazardCurves(
            first_age=records.first_age,
            last_age=records.last_age,
            covariates=self._cohort.covariates,
            conditional_on=" and ".join(conditions),
            basis=self._basis,
            regression=self._regression,
            baseline=self._baseline,
            only_cases=records.only_cases,
        )

    @cached_property
    def _support(self) -> Support:
        records = self._records
        if records.only_cases:  # Their curve reaches 1 by definition, and has no groups.
            return Support()
        rows = self._cohort.record
        follow_up = FollowUp(records.entry[rows], records.lower[rows], records.upper[rows])
        return Support.build(follow_up, None, self._cohort.covariates, records.profile[rows])

    def _describe(self) -> dict[str, str]:
        knots, kappa = self._knots, self._kappa
        lines = {
            "data": self._cohort.describe(),
            "columns": describe_roles(self._columns),
            "knots": f"{len(knots)}, from {knots[0]:g} to {knots[-1]:g}",
            "smoothing": "kappa from the data" if kappa is None else f"kappa = {kappa:g}",
        }
        if self._cohort.covariates is not None:
            lines["formula"] = f"{self._cohort.covariates.formula} ({self._regression})"
            moved = zip(self._terms, self._baseline, strict=True)
            if baseline := ", ".join(f"{term} = {value:.4g}" for term, value in moved if value):
                lines["baseline at"] = baseline
        if self._age_rounding:
            lines["ages"] = f"rounded {self._age_rounding}, and moved to the middle of their year"
        if self._records.only_cases:
            lines["right truncation"] = (
                "everyone is a case, so the risk is known only up to a constant, and is reported "
                f"given onset by {self._records.last_age:g}"
            )
        return lines

    def _default_priors(self) -> dict[str, Prior]:
        smoothing = baseline_priors(self._records, kappa_is_free=self._kappa is None)
        if clash := smoothing.keys() & set(self._terms):
            raise ValueError(f"Rename the covariate {listing(clash)}: a parameter has that name.")
        return smoothing | effect_priors(self._records, self._regression, self._terms)

    def _graph(self, priors: Priors) -> Graph:
        from bayespen.designs.penalized_hazard.graph import build_graph

        kappa = self._kappa
        if kappa is None and priors.is_flat("kappa"):
            if unused := priors.overrides.keys() - {*self._terms, "birth_level"}:
                raise ValueError(f"A prior for {listing(unused)} needs one for 'kappa' as well.")
            kappa = self._smoothing[0].kappa
        return build_graph(self._records, self._basis, self._regression, self._terms, kappa, priors)

    @property
    def _units(self) -> Units:
        return self._cohort.units

    @cached_property
    def _outcomes(self) -> Outcomes:
        return replicates.outcomes(self._cohort)

    def _replicate(self, draws: Parameters, rng: np.random.Generator) -> tuple[Floats, Bools]:
        return replicates.replicate(self._cohort, self._curves, draws, rng)

    def _methods(self, method: str, kappa_has_prior: bool = False) -> str:
        weight = "given a prior" if kappa_has_prior else "chosen by approximate cross-validation"
        weight = weight if self._kappa is None else f"fixed at {self._kappa:g}"
        options = len(self._knots), weight, self._regression, self._age_rounding
        return describe_methods(self._cohort, *options, method)

    @property
    def _maximum(self) -> Maximum:
        parameters = self._basis.size + bool(self._records.birth_share) + len(self._terms)
        settings = {"knots": self._knots.tolist(), "regression": self._regression}
        refusal = ""
        if self._kappa != 0 or self._records.only_cases:
            refusal = "its hazard is a penalised spline"
        elif self._records.squares is not None:
            refusal = "its sampling weights make it a pseudo-likelihood"
        return Maximum(parameters, self._cohort.people.n_people, settings, refusal)

    @property
    def _likelihood_kind(self) -> str:
        return "a smooth hazard"

    @cached_property
    def _data_digest(self) -> str:
        return self._cohort.digest()

    def _finish(self, fit: PenalizedHazardFit) -> PenalizedHazardFit:
        fit = replace(fit, risk_sets=self._risk_sets, interval_onsets=self._records.interval_onsets)
        if "kappa" in fit.parameters:
            fit = replace(fit, methods=self._methods(fit.method, kappa_has_prior=True))
        if fit.method == "prior":
            return fit
        tried: list[Smoothing] = []
        if "kappa" in fit.parameters or fit.method == "nuts":
            kappa = self._kappa
            if "kappa" in fit.parameters:
                # The mean of so skewed a parameter would describe hardly any of the draws.
                kappa = float(np.median(getattr(fit.uncertainty, "draws", fit.parameters)["kappa"]))
            elif kappa is None:
                kappa, tried = self._smoothing[0].kappa, self._smoothing[1]
            freedom = self._solver.degrees_of_freedom(kappa, self._average_hazard(fit.parameters))
            added = {"kappa": kappa, "degrees_of_freedom": freedom}
        else:
            smoothing, tried = self._smoothing
            added = {"kappa": smoothing.kappa, "degrees_of_freedom": smoothing.degrees_of_freedom}
            curvature = penalty_root(self._basis, self._records) @ fit.parameters["theta"]
            penalty = smoothing.kappa * float(curvature @ curvature)
            added["penalized_log_likelihood"] = fit.diagnostics["log_likelihood"] - penalty
        if self._regression == "accelerated":
            self._check_clock(fit)
        rows = [(each.kappa, each.degrees_of_freedom, each.score) for each in tried]
        table = pd.DataFrame(rows, columns=["kappa", "degrees_of_freedom", "score"])
        return replace(
            fit, diagnostics=fit.diagnostics | added, cross_validation=table if rows else None
        )

    def _average_hazard(self, parameters: Parameters) -> Floats:
        """θ for the average person, whom κ describes, followed by any hazard at birth."""
        theta, birth = parameters["theta"], np.ravel(parameters.get("birth_hazard", []))
        shift = (self._records.mean_covariates - self._baseline) @ parameters.get("beta", [])
        if self._regression == "additive":
            return np.append(theta + shift * self._basis.widths, birth)
        return np.append(theta, birth) * np.exp(shift)

    def _check_assumptions(self, parameters: Collection[str]) -> None:
        """No prior for κ makes the intervals honest about a peak that the knots cannot draw."""
        count, records = 2 * len(self._knots) - 1, self._records
        if "kappa" not in parameters or count > MOST_KNOTS or records.onsets < _ONSETS_TO_CHECK:
            return
        if self._units.widened_for:
            smoothing = self._smoothing[0]
            solution = self._solver.regress(smoothing)
            bands = Bands(self._cohort, self._solver, smoothing.kappa, solution)
            design_effect = max(bands.normal(with_bias=False)[1]["design_effect"], 1)
            records = replace(records, count=records.count / design_effect, squares=None)
        if records.onsets < _ONSETS_TO_CHECK:
            return
        warn_if_knots_are_too_few(records, self._knots)

    def _check_clock(self, fit: PenalizedHazardFit) -> None:
        records, reach = self._records, self._basis.knots[-1]
        speed = np.exp((records.design - self._baseline) @ fit.parameters["beta"])
        latest = (records.end_age * speed[records.profile]).max()
        if latest > reach:
            warn(
                f"Accelerated ages reach {latest:g}, and the baseline hazard is taken as constant "
                f"past {reach:g}. To let it vary there, give knots as a list that ends later."
            )
