"""`bp.CaseControlOnset`."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.data.table.columns import Codes, Columns, NaValues, role
from bayespen.data.table.roles import describe_roles
from bayespen.designs.case_control_onset import cautions, estimates, reference
from bayespen.designs.case_control_onset.counts import Steps
from bayespen.designs.case_control_onset.curves import OnsetCurves, SplineCurves, StepCurves
from bayespen.designs.case_control_onset.estimates import SOLVERS, onset_methods
from bayespen.designs.case_control_onset.fit import OnsetFit
from bayespen.designs.case_control_onset.likelihood import Point
from bayespen.designs.case_control_onset.predictive import (
    IntegratedScores,
    outcomes_of,
    replicate_people,
)
from bayespen.designs.case_control_onset.reading import read_rows
from bayespen.designs.case_control_onset.spline import onset_basis
from bayespen.designs.case_control_onset.uncertainty import Efficient
from bayespen.errors import DataError, check_choice
from bayespen.inference import log_spline
from bayespen.inference.bootstrap import Bootstrapping
from bayespen.inference.graph import Graph, Units, digest, tally
from bayespen.inference.model import Model
from bayespen.inference.priors import Beta, Normal, Prior, Priors
from bayespen.inference.replicates import Outcomes
from bayespen.results.maximum import Maximum
from bayespen.results.uncertainty import Posterior, Uncertainty

DEFAULT_RESAMPLES = 200
# A step model has a parameter for every onset age, and a fit keeps each one in every draw.
MAX_SAMPLED_STEPS = 20_000
MAX_RESAMPLED_VALUES = 100_000_000
_FLAT = "Uniform(0, 1)"


class CaseControlOnset(Model[OnsetFit]):
    """The risk of onset by age, from separate samples of cases and controls.

    The design of Bagiella and Rabinowitz (2000). Cases had onset before they enrolled, and
    controls had not. The cases' onset ages give the shape of the risk curve, and the way in which
    the share of cases rises with age gives its height, `pi`. Both groups must come from one
    population **without matching on age**, and risk must not differ between birth cohorts.

    Parameters
    ----------
    data
        One row per person.
    affected
        The column that is 1 for a case and 0 for a control.
    age_enrolled
        The column of ages at enrolment.
    age_onset
        The column of the cases' ages at onset, blank for controls.
    pi
        The risk by the oldest age at enrolment, if it is known. It is not the lifetime risk. By
        default it is estimated, which takes thousands of people unless the disease is common.
    baseline
        "step" for the paper's curve, which jumps at each onset age, or "spline" for a smooth one.
    baseline_knots
        The interior knots of a spline, as a count or a list of ages. The default is 6, evenly
        spaced.
    age_rounding
        "down" if ages are at the last birthday, or "up" if at the next: risks are then at exact
        ages. By default, ages that are all whole numbers are taken as years of age, and the risk at
        60 includes the onsets recorded at 60. In all three cases someone enrolled in a year has
        lived through half of it. "exact" takes even whole numbers as exact ages. Onsets in wider
        groups of one width, such as five years, are treated in the same way.
    weights
        The column of sampling weights, for unequal sampling among the cases or among the controls.
        Intervals allow for them. Cases and controls may be sampled at any rates without weights.
    missing
        "raise", or "drop" to leave out rows that lack a required value, with a warning.
    na_values
        Codes that mean missing, such as ``[999, -9]``, or a dict of them by column.
    codes
        What a column's values mean, such as ``{"status": {1: 0, 2: 1}}``.

    Examples
    --------
    >>> import bayespen as bp
    >>> study = bp.simulate("case_control_onset", random_seed=1)
    >>> fit = bp.CaseControlOnset(study.data).fit_reference()
    >>> round(fit.risk(70)["estimate"].item(), 2), round(study.risk(70)["truth"].item(), 2)
    (0.26, 0.23)
    """

    _fit_class = OnsetFit

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        affected: str = role("affected"),
        age_enrolled: str = role("age_enrolled"),
        age_onset: str = role("age_onset"),
        pi: float | None = None,
        baseline: Literal["step", "spline"] = "step",
        baseline_knots: int | Sequence[float] | None = None,
        age_rounding: Literal["down", "up", "exact"] | None = None,
        weights: str | None = None,
        missing: Literal["raise", "drop"] = "raise",
        na_values: NaValues = (),
        codes: Codes = None,
    ) -> None:
        check_choice("baseline", baseline, ("step", "spline"))
        check_choice("age_rounding", age_rounding, (None, "down", "up", "exact"))
        if baseline_knots is not None and baseline != "spline":
            raise ValueError('baseline_knots must be left out unless baseline="spline".')
        if pi is not None and (isinstance(pi, bool) or not isinstance(pi, Real) or not 0 < pi <= 1):
            raise ValueError(
                f"pi must be a risk above 0 and at most 1, or None to estimate it, not {pi!r}. "
                'To give it a prior, use sample(priors={"pi": pm.Beta.dist(...)}).'
            )
        self._pi = None if pi is None else float(pi)
        self._age_rounding = age_rounding
        roles = {"affected": affected, "age_enrolled": age_enrolled, "age_onset": age_onset}
        columns = Columns(
            data, roles | {"weights": weights}, missing=missing, na_values=na_values, codes=codes
        )
        smooth = baseline == "spline"
        self._rows, self._positions, self._row_of = read_rows(
            columns, age_rounding, self._pi, smooth
        )
        self._oldest = self._rows.oldest
        self._informed_until = cautions.informed_until(self._rows)
        self._columns = columns.used
        self._overview = columns.overview(exact_ages=age_rounding is None)
        self._basis = onset_basis(self._rows, baseline_knots) if smooth else None

    def fit_reference(
        self,
        bootstrap: int | None = None,
        *,
        estimator: Literal["npmle", "one_step", "lynden_bell"] = "npmle",
        random_seed: Any = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> OnsetFit:
        """Fit without PyMC, in time linear in the number of onsets.

        Parameters
        ----------
        bootstrap
            Resamples of the cases and of the controls, for percentile limits. With None or 0 a
            step curve has the paper's standard errors. Those do not hold for a spline or with
            weights, which have 200 resamples by default.
        estimator
            "npmle" maximises the likelihood, and equals `fit_map`. "one_step" is the paper's
            efficient estimator. "lynden_bell" uses the cases alone, so unless `pi` is given its
            risk is conditional on onset by the oldest age. A spline has only the first.
        random_seed
            A whole number that makes the resamples repeatable.
        n_jobs
            Processes that share the resamples; -1 is every core.
        progressbar
            Show the progress of resampling.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.CaseControlOnset(bp.simulate("bagiella2000", random_seed=1).data)
        >>> model.fit_reference(estimator="lynden_bell").risk(0.5)["estimate"].round(2).item()
        0.52
        """
        check_choice("estimator", estimator, ("npmle", "one_step", "lynden_bell"))
        if bootstrap is None:
            bootstrap = DEFAULT_RESAMPLES if self._basis or self._rows.is_weighted else 0
        bootstrapping = Bootstrapping(bootstrap, random_seed, n_jobs, progressbar)
        if estimator != "lynden_bell":
            self._require_several_ages()
            self._check_assumptions(())

        uncertainty = Uncertainty()
        if self._basis is None:
            if bootstrap * len(self._steps.ages) > MAX_RESAMPLED_VALUES:
                raise ValueError(
                    f"{bootstrap:,} resamples of {len(self._steps.ages):,} onset ages are too many "
                    "to keep. Ask for fewer, or round the ages to whole years."
                )
            parameters, diagnostics = estimates.step_estimate(self._steps, estimator, self._pi)
            if not self._rows.is_weighted:
                uncertainty = Efficient(self._steps, estimator, self._pi)
            refit = partial(
                estimates.refit_steps, self._rows, self._steps.ages, estimator, self._pi
            )
        elif estimator == "npmle":
            parameters, diagnostics = estimates.spline_estimate(self._rows, self._basis, self._pi)
            refit = partial(estimates.refit_spline, self._rows, self._basis, self._pi)
        else:
            raise ValueError(f'estimator={estimator!r} is a step curve, and needs baseline="step".')

        if bootstrap:
            sizes = self._rows.weight[self._row_of] if self._rows.is_weighted else None
            uncertainty = bootstrapping.run(refit, "resamples of cases and of controls", sizes)
        return self._fit(
            "reference", parameters, uncertainty, {"estimator": estimator, **diagnostics}
        )

    def _require_several_ages(self) -> None:
        if self._pi is None and len(self._steps.step) < 2:
            raise DataError(
                f"column {self._columns['age_enrolled']!r} does not vary between the first and the "
                'last onset, so pi cannot be estimated. Give pi, or use estimator="lynden_bell".'
            )

    @cached_property
    def _steps(self) -> Steps:
        return self._rows.steps(self._pi)

    @cached_property
    def _curves(self) -> OnsetCurves:
        end = self._informed_until
        ages: dict[str, Any] = {"first_age": 0.0, "last_age": self._oldest, "informed_until": end}
        if self._basis is None:
            return StepCurves(**ages, onset_ages=self._steps.ages)
        return SplineCurves(**ages, basis=self._basis.splines)

    def _describe(self) -> dict[str, str]:
        rows = self._rows
        cases, controls = (int(rows.people[arm].sum()) for arm in (rows.affected, ~rows.affected))
        ages, unit = "exact", "whole years" if rows.width == 1 else f"groups of {rows.width:g}"
        if self._age_rounding in ("down", "up"):
            ages = f"rounded {self._age_rounding} to {unit}; risks are at exact ages"
        elif rows.is_rounded:
            ages = f"{unit}; a risk includes the onsets recorded at its age"
        pi = "estimated" if self._pi is None else f"known to be {self._pi:g}"
        baseline = "step"
        if self._basis is not None:
            baseline = f"spline with {len(self._basis.splines.knots) - 2} interior knots"
        return {
            "data": f"{cases + controls:,} people: {cases:,} cases and {controls:,} controls",
            "columns": describe_roles(self._columns),
            "ages": ages,
            "baseline": baseline,
            "pi": f"the risk by age {self._oldest:g}, {pi}",
        }

    def _default_priors(self) -> dict[str, Prior]:
        priors: dict[str, Prior] = {}
        if self._pi is None:
            # Like Jeffreys's prior: the information about π is finite at 0, and infinite at 1.
            priors["pi"] = Beta(1, 0.5, about="risk by the oldest age", has_mode=False)
        if self._basis is not None:
            for name, prior in log_spline.default_priors("onset").items():
                if name != "onset_level":
                    priors[name] = replace(prior, about=prior.about.replace("hazard", "density"))
            about = "log c, which absorbs the sampling fractions, less log(cases/controls)"
            priors["log_odds"] = Normal(0, 5, about=about)
            if self._basis.at_birth:
                about = "log odds that an onset is at birth, over the crude odds"
                priors["birth_level"] = Normal(0, 2.5, about=about)
        return priors

    def _graph(self, priors: Priors) -> Graph:
        from bayespen.designs.case_control_onset.graph import spline_graph, step_graph

        if self._basis is not None:
            return spline_graph(self._rows, self._basis, self._pi, priors)
        if len(self._steps.ages) > MAX_SAMPLED_STEPS:
            raise ValueError(
                f"A step curve needs a parameter for each of the {len(self._steps.ages):,} onset "
                f"ages, and the PyMC model takes at most {MAX_SAMPLED_STEPS:,}. Use "
                'age_rounding="down" for whole years, baseline="spline", or fit_reference().'
            )
        return step_graph(self._rows, self._pi, priors)

    @property
    def _units(self) -> Units:
        shape = len(self._row_of), len(self._rows.count)
        person, weight = np.arange(shape[0]), self._rows.weight[self._row_of]
        counts, people = (tally(person, self._row_of, shape, w) for w in (weight, np.sqrt(weight)))
        return Units("person", self._positions, counts, people if self._rows.is_weighted else None)

    @cached_property
    def _outcomes(self) -> Outcomes:
        return outcomes_of(self._rows.where(self._row_of))

    def _replicate(self, draws: Parameters, rng: np.random.Generator) -> tuple[Floats, Bools]:
        return replicate_people(self._rows.where(self._row_of), self._curves, draws, rng)

    @cached_property
    def _loo_scores(self) -> IntegratedScores | None:
        # With whole years a step curve can be compared with a spline, which needs plain scores.
        if self._basis is not None or self._rows.is_rounded:
            return None
        return IntegratedScores(self._rows, self._row_of, self._steps, self._pi)

    def _methods(self, method: str) -> str:
        return onset_methods(self._rows, self._basis, self._pi)

    @property
    def _likelihood_kind(self) -> str:
        if self._rows.is_rounded:
            return "case-control onset, with a probability for each year"
        if self._basis is None:
            return "case-control onset, with a probability for each onset age"
        return "case-control onset, with a density of onset ages"

    @property
    def _data_digest(self) -> str:
        return digest(self._rows.age_enrolled, self._rows.age_onset, self._rows.count)

    @property
    def _maximum(self) -> Maximum:
        refusal = "its curve is a penalised spline" if self._basis else ""
        if self._rows.is_weighted:
            refusal = "its sampling weights make it a pseudo-likelihood"
        settings = {"pi": self._pi or "free", "age_rounding": self._age_rounding}
        return Maximum(1 + (self._pi is None), len(self._row_of), settings, refusal)

    @cached_property
    def _effective_steps(self) -> Steps:
        return self._rows.effective().steps(self._pi) if self._rows.is_weighted else self._steps

    @cached_property
    def _plug_in(self) -> Point:
        return reference.plug_in(self._effective_steps, self._pi).point

    def _check_assumptions(self, parameters: Collection[str]) -> None:
        cautions.warn_if_design_fails(self._plug_in)

    def _finish(self, fit: OnsetFit) -> OnsetFit:
        if fit.method == "prior":
            return fit
        estimator = fit.diagnostics.get("estimator", "npmle")
        if fit.method == "reference":
            fit = replace(fit, methods=f"{fit.methods} {SOLVERS[estimator]}")
        if estimator != "npmle" and fit.maximum is not None:
            refusal = f"the estimator {estimator!r} does not maximise the likelihood"
            fit = replace(fit, maximum=replace(fit.maximum, refusal=refusal))
        if self._basis is None:
            cautions.warn_if_risk_set_empties(self._steps, estimator)
            if fit.method == "reference":
                at_risk = self._effective_steps.at_risk
                fit = replace(fit, cases_at_risk=at_risk, pi_is_known=self._pi is not None)
        if estimator == "lynden_bell":
            return fit.conditional() if self._pi is None else fit
        if estimator == "one_step":
            values = fit.parameters
            cautions.warn_if_not_a_distribution(
                values["pi"] * values["distribution"] + values["excess"]
            )
        if self._pi is None and isinstance(fit.uncertainty, Posterior):
            lower, upper = np.quantile(fit.uncertainty.draws["pi"], [0.025, 0.975])
            cautions.warn_if_pi_is_weak(lower, upper, self._oldest)
        elif self._pi is None and fit.description.get("prior for pi", _FLAT).startswith(_FLAT):
            cautions.warn_if_pi_is_weak(*cautions.pi_limits(self._plug_in), self._oldest)
        return fit
