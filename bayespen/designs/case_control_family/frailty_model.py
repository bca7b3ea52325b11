"""`CaseControlFrailty`: a shared frailty model for the relatives of cases and controls."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.data.limits import MAX_KNOTS
from bayespen.data.table.age_groups import on_grid
from bayespen.data.table.columns import Codes, Columns, NaValues, role
from bayespen.data.table.roles import describe_roles
from bayespen.designs.case_control_family.curves import FrailtyCurves
from bayespen.designs.case_control_family.families import ROLES, read_families
from bayespen.designs.case_control_family.fit import (
    FamilyFit,
    followed_relatives,
    naive_survival,
)
from bayespen.designs.case_control_family.frailty_reference import Objective, refit, solve
from bayespen.designs.case_control_family.members import MAX_AFFECTED, TAU_BOUNDS, Members
from bayespen.designs.case_control_family.methods import frailty_methods
from bayespen.designs.case_control_family.replicates import replicate_relatives
from bayespen.errors import DataError, check_choice, check_count, listing, warn
from bayespen.inference import log_spline
from bayespen.inference.bootstrap import Bootstrapping
from bayespen.inference.graph import Graph, Units, digest
from bayespen.inference.model import Model
from bayespen.inference.optimize import Optimum
from bayespen.inference.priors import Beta, Normal, Prior, Priors
from bayespen.inference.replicates import Outcomes
from bayespen.results.maximum import Maximum
from bayespen.results.support import Support
from bayespen.results.tables import check_ages
from bayespen.results.uncertainty import Uncertainty
from bayespen.splines import SplineBasis, merge_knots

_OTHER_LAW = {"gamma": "stable", "stable": "gamma"}
# The laws have equally many parameters, so this lead is a likelihood ratio of 20.
_CLEAR_LEAD = 3.0
# Whole years count as wide groups if every onset is before this age. A group is very wide if it
# spans more than this share of the oldest age at onset.
_CHILDHOOD, _WIDEST_GROUP = 25, 0.08


class CaseControlFrailty(Model[FamilyFit]):
    """The population's risk from the relatives of cases and controls, under a shared frailty.

    A family's members share one factor on their hazards. The likelihood is that of the relatives
    given their proband, with a cubic M-spline for the population's hazard. The risk is from birth.
    Under the wrong law it can be far off with narrow bands, so sample both laws and use
    `bp.compare`. Every fit warns if the other law fits clearly better.

    Parameters
    ----------
    data
        One row for each relative. Probands have no row of their own.
    family
        The column that identifies the proband's family.
    proband_age
        The column with a case's age at onset, or a control's age when sampled.
    proband_affected
        The column that is 1 for a case and 0 for a control.
    age
        The column with the relative's age at onset, or last age known to be unaffected.
    affected
        The column that is 1 for a relative with an onset, and otherwise 0.
    law
        The frailty's distribution. Under "gamma" an affected proband multiplies a relative's
        hazard by one factor at all ages; under "stable" the factor is largest for early onsets.
    baseline_knots
        The spline's interior knots: a count, spaced equally from the youngest onset, or their ages.
    age_rounding
        "down" for ages at the last birthday, or "up"; they are moved to the middle of their year,
        or of their group if they are multiples of, say, 5. By default ages are exact.
    weights
        The column of sampling weights, one for all the rows of a family. Intervals allow for them.
    missing
        "raise", or "drop" to leave out rows that lack a value, with a warning.
    na_values
        Codes that mean missing, such as ``[999, -9]``, or a dict of them by column.
    codes
        What a column's values mean, such as ``{"affected": {1: 0, 2: 1}}``.

    Examples
    --------
    >>> import bayespen as bp
    >>> study = bp.simulate("case_control_family", law="stable", random_seed=1)
    >>> fit = bp.CaseControlFrailty(study.data, law="stable", age_rounding="up").fit_reference()
    >>> round(float(fit.summary().loc["kendall_tau", "estimate"]), 1)
    0.5
    """

    _fit_class = FamilyFit

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        family: str = role("family"),
        proband_age: str = role("proband_age"),
        proband_affected: str = role("proband_affected"),
        age: str = role("age"),
        affected: str = role("affected"),
        law: Literal["gamma", "stable"] = "gamma",
        baseline_knots: int | Sequence[float] = 5,
        age_rounding: Literal["down", "up"] | None = None,
        weights: str | None = None,
        missing: Literal["raise", "drop"] = "raise",
        na_values: NaValues = (),
        codes: Codes = None,
    ) -> None:
        check_choice("law", law, _OTHER_LAW)
        check_choice("age_rounding", age_rounding, (None, "down", "up"))
        named = (family, proband_age, proband_affected, age, affected, weights)
        roles = dict(zip(ROLES, named, strict=True))
        columns = Columns(data, roles, missing=missing, na_values=na_values, codes=codes)
        self._recorded = read_families(columns, age_rounding, weights_within="family")
        self._columns, self._law, self._age_rounding = columns.used, law, age_rounding
        self._families = families = self._recorded.unrounded(age_rounding)
        self._members = members = Members.of(families)
        crowded = members.affected_count > MAX_AFFECTED
        if crowded.any():
            raise DataError(
                f"a family may have up to {MAX_AFFECTED} affected members, but "
                f"{listing(families.labels[crowded])} has more. Is {columns.column('family')!r} "
                "the right column?"
            )
        self._check_birth(columns)
        self._warn_about_age_groups()
        self._basis = SplineBasis(self._knots(baseline_knots))
        self._overview = columns.overview(exact_ages=age_rounding is None)

    def _check_birth(self, columns: Columns) -> None:
        """The jump at birth, and the hazard after it, each need onsets among the relatives."""
        families = self._families
        onsets = families.age[families.affected]
        if not onsets.any():
            raise DataError(
                f"every onset in column {columns.column('age')!r} is at birth, which leaves no "
                "hazard to estimate. If 0 stands for an unknown age, declare it with na_values."
            )
        if not onsets.all() and self._law == "stable":
            warn(
                "Onsets at birth are placed halfway up the hazard's jump there. Under the stable "
                "law, which ties the earliest onsets most closely, that can overstate every risk "
                'by several points. Check it against law="gamma" and CaseControlFamily.'
            )
        if onsets.all() and not families.proband_age.all():
            raise DataError(
                f"column {columns.column('proband_age')!r} is 0 in family "
                f"{listing(families.labels[families.proband_age == 0])}, but no relative is "
                'affected at birth. For ages at the last birthday, pass age_rounding="down".'
            )

    def _warn_about_age_groups(self) -> None:
        """A group's label is a fair age only if it is the middle of a group that is not huge."""
        width, families = self._recorded.onset_group_width, self._families
        onsets = families.age[families.affected & (families.age > 0)]
        if not width or (width == 1 and onsets.max() > _CHILDHOOD):
            return
        if not on_grid(onsets, width, width / 2).all():
            warn(
                f"The onset ages are heavily tied, in groups of {width:g}, and are taken as exact. "
                f"If they mark the ends of the groups, the curve is {width / 2:g} off in age. Give "
                "each age as the middle of its group; or as its start, with "
                'age_rounding="down"; or as its end, with age_rounding="up".'
            )
        elif width > _WIDEST_GROUP * onsets.max():
            warn(
                f"The onset ages are heavily tied, in groups of {width:g}. Even at the middles of "
                "such wide groups the risks can be a point or more too high. Use finer ages."
            )

    @cached_property
    def _crude(self) -> Floats:
        """The spline's weights at the relatives' crude rate, and any share affected at birth."""
        families = self._families
        onsets, at_birth = families.weight * families.affected, families.age == 0
        rate = onsets[~at_birth].sum() / (families.weight @ families.age)
        jump = [onsets[at_birth].sum() / families.weight.sum()] * self._members.has_birth_onsets
        return np.append(rate * self._basis.widths, jump)

    def _knots(self, interior: Any) -> Floats:
        """All knots, from birth to the oldest age."""
        families, recorded = self._families, self._recorded
        last = max(self._members.ages.max(), recorded.age.max(), recorded.proband_age.max())
        if np.ndim(interior):
            check_count("the number of baseline_knots", len(interior), most=MAX_KNOTS)
            return merge_knots(check_ages(interior, "baseline_knots"), 0.0, last)
        check_count("baseline_knots", interior, most=MAX_KNOTS)
        onsets = np.append(families.age[families.affected], families.proband_age[families.is_case])
        first = np.clip(onsets[onsets > 0].min(), last / (interior + 1), 0.8 * last)
        return np.append(0.0, np.linspace(last, first, interior + 1)[::-1])

    def fit_reference(
        self,
        bootstrap: int = 0,
        *,
        random_seed: Any = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> FamilyFit:
        """Maximum likelihood, with a mild roughness penalty, by quasi-Newton and Newton steps.

        Parameters
        ----------
        bootstrap
            The number of resamples of families, within cases and within controls. With 0 the
            intervals come from the observed information, or with weights from a sandwich.
        random_seed
            Makes the resamples repeatable.
        n_jobs
            The number of processes, or -1 for one a core.
        progressbar
            Show progress.

        Examples
        --------
        >>> import bayespen as bp
        >>> study = bp.simulate("case_control_family", random_seed=1)
        >>> fit = bp.CaseControlFrailty(study.data, age_rounding="up").fit_reference()
        >>> round(fit.risk(80)["estimate"].item(), 2), round(study.risk(80)["truth"].item(), 2)
        (0.33, 0.33)
        """
        bootstrapping = Bootstrapping(bootstrap, random_seed, n_jobs, progressbar)
        self._check_assumptions(())
        objective, optimum = self._objective, self._optimum
        diagnostics = {
            "converged": bool(optimum.converged),
            "iterations": int(optimum.iterations),
            "log_likelihood": objective.log_likelihood(optimum.point),
            "penalized_log_likelihood": float(optimum.value),
        }
        uncertainty: Uncertainty
        if bootstrap:
            resampler = partial(refit, objective, optimum.point)
            uncertainty = bootstrapping.run(
                resampler, "resamples of families", self._members.weight
            )
        else:
            uncertainty = objective.normal_approximation(optimum.point)
        return self._fit("reference", objective.parameters(optimum.point), uncertainty, diagnostics)

    @cached_property
    def _objective(self) -> Objective:
        return Objective(self._members, self._basis, self._crude, self._law)

    @cached_property
    def _optimum(self) -> Optimum:
        return solve(self._objective, self._families)

    @cached_property
    def _other_law_lead(self) -> float:
        other = solve(replace(self._objective, law=_OTHER_LAW[self._law]), self._families)
        # Unequal weights inflate a likelihood ratio by about their mean square.
        return float((other.value - self._optimum.value) / np.mean(self._members.weight**2))

    @cached_property
    def _curves(self) -> FrailtyCurves:
        last = float(self._basis.knots[-1])
        return FrailtyCurves(first_age=0.0, last_age=last, basis=self._basis, law=self._law)

    def _describe(self) -> dict[str, str]:
        lines = self._recorded.describe() | {
            "columns": describe_roles(self._columns),
            "risk": "from birth, in the probands' population; conditional on nothing",
            "law": f'{self._law}; check it against law="{_OTHER_LAW[self._law]}" with bp.compare',
            "knots": ", ".join(f"{knot:.4g}" for knot in self._basis.knots),
        }
        if self._age_rounding:
            unit = "group" if self._recorded.onset_group_width > 1 else "year"
            lines["ages"] = f"rounded {self._age_rounding}, and moved to the middle of their {unit}"
        return lines

    def _default_priors(self) -> dict[str, Prior]:
        about = "dependence between two family members' onset ages"
        tau = Beta(1, 2, about=about)
        priors = {"kendall_tau": tau} | log_spline.default_priors("hazard")
        if self._members.has_birth_onsets:
            about = "log hazard of being affected at birth, over the crude share"
            priors["birth_level"] = Normal(0, 2.5, about=about)
        return priors | {"hazard_scale": log_spline.SCALE_FROM_BIRTH}

    def _graph(self, priors: Priors) -> Graph:
        from bayespen.designs.case_control_family.graph import frailty_graph

        return frailty_graph(self._members, self._basis, self._crude, self._law, priors)

    @property
    def _units(self) -> Units:
        weight = self._members.weight
        counts, people = (sparse.diags_array(w, format="csr") for w in (weight, np.sqrt(weight)))
        return Units("family", self._families.labels, counts, people if np.ptp(weight) else None)

    @cached_property
    def _outcomes(self) -> Outcomes:
        return self._families.outcomes()

    def _replicate(self, draws: Parameters, rng: np.random.Generator) -> tuple[Floats, Bools]:
        age, affected = replicate_relatives(self._families, self._curves, draws, rng)
        if self._age_rounding:
            width = max(self._recorded.onset_group_width, 1)
            age = np.where(affected & (age > 0), (np.ceil(age / width) - 0.5) * width, age)
        return age, affected

    def _methods(self, method: str) -> str:
        knots = len(self._basis.knots) - 2
        return frailty_methods(self._recorded, self._law, knots, self._age_rounding, method)

    @cached_property
    def _support(self) -> Support:
        # An age that was rounded down shows follow-up through the first half of that year too.
        return followed_relatives(
            replace(self._families, age=np.maximum(self._families.age, self._recorded.age))
        )

    @property
    def _likelihood_kind(self) -> str:
        return "the density of relatives' onset ages, given their proband"

    @property
    def _data_digest(self) -> str:
        families = self._families
        probands = (families.labels, families.proband_age, families.is_case)
        relatives = [families.age, families.affected] + [families.weight] * families.is_weighted
        return digest(*(values[families.family] for values in probands), *relatives)

    @property
    def _maximum(self) -> Maximum:
        parameters, people = len(self._crude) + 1, len(self._families.age)
        return Maximum(parameters, people, {"law": self._law}, "its hazard is a penalised spline")

    def _check_assumptions(self, parameters: Collection[str]) -> None:
        if self._other_law_lead > _CLEAR_LEAD:
            warn(
                f'law="{_OTHER_LAW[self._law]}" fits these data better than "{self._law}", by '
                f"{self._other_law_lead:.1f} in log-likelihood. Under the wrong law the risk is "
                "biased and its intervals do not show it. Fit both, and use bp.compare."
            )

    def _finish(self, fit: FamilyFit) -> FamilyFit:
        naive, median = naive_survival(self._recorded), self._recorded.median_proband_age
        fit = replace(fit, naive_curves=naive, median_proband_age=median)
        if fit.method == "prior":
            return fit
        if fit.parameters["kendall_tau"] > TAU_BOUNDS[1] - 1e-9:
            warn(
                f"Kendall's tau reached its limit of {TAU_BOUNDS[1]}, so the estimates and their "
                "intervals are unreliable. Check for probands or relatives entered twice."
            )
        return replace(fit, diagnostics=fit.diagnostics | {"other_law_lead": self._other_law_lead})
