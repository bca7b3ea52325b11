"""The fit of a case-control family study, with the curves that belong beside the estimate."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from bayespen.arrays import Floats
from bayespen.data.table.follow_up import FollowUp
from bayespen.designs.case_control_family.curves import FamilyCurves, KernelCurves
from bayespen.designs.case_control_family.families import ALL, OF_CASES, OF_CONTROLS, Families
from bayespen.errors import FitWarning, check_fraction, listing, warn
from bayespen.nonparametric import StepCurve, kaplan_meier
from bayespen.results import tables
from bayespen.results.axes import GREY, draw_curve, finish
from bayespen.results.census import Census
from bayespen.results.curves import Kind
from bayespen.results.fit import Fit
from bayespen.results.support import Followed, Support
from bayespen.results.uncertainty import Uncertainty
from bayespen.storable import storable

# With this many affected and as many not, a resampled proportion is near enough to normal.
_MANY = 10
_POINTS = 400


def followed_relatives(families: Families) -> Support:
    """How far all the relatives were followed, and the cases' and the controls' apart."""
    age, of_case = families.age, families.is_case[families.family]
    follow_up = FollowUp(np.zeros(len(age)), age, np.where(families.affected, age, np.inf))
    shares = {OF_CASES: 1.0 * of_case, OF_CONTROLS: 1.0 - of_case}
    support = Support.build(follow_up, {"all": np.ones(len(age)), **shares})
    return replace(support, census=Census.build(follow_up, shares))


def naive_survival(families: Families, start: float = 0.0) -> dict[str, StepCurve]:
    """The relatives' Kaplan-Meier curves, given no onset before `start`, ending with follow-up."""
    of_case = families.is_case[families.family]
    curves = {}
    for group, chosen in ((ALL, True), (OF_CASES, of_case), (OF_CONTROLS, ~of_case)):
        rows = chosen & (families.age >= start)
        curve = kaplan_meier(
            families.age[rows], families.affected[rows], weights=families.weight[rows]
        )
        end = np.nextafter(families.age[rows].max(initial=-1), np.inf)
        curves[group] = StepCurve(np.append(curve.ages, end), np.append(curve.values, np.nan), 1.0)
    return curves


@storable("case_control_family_fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FamilyFit(Fit):
    """A `Fit` that also has the naive Kaplan-Meier curves and the risk given a proband.

    `plot` takes the overlays "naive" (Kaplan-Meier of all relatives), "bounds" (that of the cases'
    and of the controls') and "conditional" (`relatives_risk` at the median proband age). Its own
    kinds are "relatives", which takes `proband_age`, and after a search "bandwidth".

    Attributes
    ----------
    bandwidth_search : DataFrame or None
        The estimated `mean_squared_error` of each `bandwidth` that the kernel estimator tried.

    Examples
    --------
    >>> import bayespen as bp
    >>> study = bp.simulate("case_control_family", random_seed=1)
    >>> fit = bp.CaseControlFamily(study.data).fit_reference(bootstrap=0)
    >>> float(fit.bandwidth_search.set_index("bandwidth")["mean_squared_error"].idxmin())
    0.45
    """

    curves: FamilyCurves
    naive_curves: dict[str, StepCurve] = field(default_factory=dict)
    median_proband_age: float = np.nan
    bandwidth_search: pd.DataFrame | None = None

    def naive_risk(self, ages: ArrayLike) -> pd.DataFrame:
        """Kaplan-Meier risks of all relatives, of the cases' and of the controls'.

        They ignore how the families were chosen, so none estimates the population's risk. The
        last two bound it. Each is NaN past its own group's follow-up.

        Examples
        --------
        >>> import bayespen as bp
        >>> study = bp.simulate("case_control_family", random_seed=1)
        >>> fit = bp.CaseControlFrailty(study.data).fit_reference()
        >>> fit.naive_risk(80).set_index("group")["estimate"].round(2).to_dict()
        {'all relatives': 0.38, 'relatives of cases': 0.52, 'relatives of controls': 0.23}
        """
        asked = tables.check_ages(ages)
        (first, last), parts = self.curves.ages_of("risk"), []
        for group, curve in self.naive_curves.items():
            inside = tables.supported_ages(asked, first, min(last, np.nextafter(curve.ages[-1], 0)))
            risk = np.where(inside, 1 - curve(asked), np.nan)
            parts.append(pd.DataFrame({"group": group, "age": asked, "estimate": risk}))
        return pd.concat(parts, ignore_index=True).assign(conditional_on=self.curves.conditional_on)

    def relatives_risk(
        self, ages: ArrayLike, proband_age: float, ci_prob: float = 0.95
    ) -> pd.DataFrame:
        """A relative's risk from birth, knowing only the proband's status at `proband_age`.

        These are the conditional curves 1 − S1 and 1 − S0 of Zucker and Gorfine 2019, laid out as
        `risk`. The kernel estimator's are raw local linear fits, without intervals, which can
        leave the range 0 to 1. Each is NaN past the follow-up of the relatives behind it.

        Examples
        --------
        >>> import bayespen as bp
        >>> study = bp.simulate("case_control_family", random_seed=1)
        >>> fit = bp.CaseControlFrailty(study.data).fit_reference()
        >>> table = fit.relatives_risk(80, proband_age=60)
        >>> table.set_index("conditional_on")["estimate"].round(2).to_dict()
        {'proband with onset at 60': 0.63, 'proband unaffected at 60': 0.27}
        """
        check_fraction("ci_prob", ci_prob)
        asked, given = tables.check_ages(ages), tables.check_ages(proband_age, "proband_age")
        first, last = self.curves.ages_of("risk")
        born = given[0] > 0 or (first == 0 and self.risk(0)["estimate"].item() > 0)
        if len(given) > 1 or not (first <= given[0] <= last and born):
            raise ValueError(
                f"proband_age must be one positive age from {first:g} to {last:g}, the ages that "
                f"the data support, not {proband_age!r}."
            )
        uncertainty = Uncertainty() if isinstance(self.curves, KernelCurves) else self.uncertainty
        parts = []
        for group, status in ((OF_CASES, "with onset"), (OF_CONTROLS, "unaffected")):
            behind = self.support.behind([group], pd.DataFrame())
            inside = tables.supported_ages(asked, *self.curves.ages_of("relatives_risk"), behind)
            rows = np.full((len(asked), len(tables.STATISTICS)), np.nan)
            curve = partial(
                self.curves.relatives_risk,
                ages=asked[inside],
                proband_age=given[0],
                is_case=group == OF_CASES,
            )
            if inside.any():
                spread = uncertainty.spread(curve, self.parameters, "probability", asked[inside])
                rows[inside] = super()._counted(
                    tables.statistics(spread, ci_prob),
                    "probability",
                    asked[inside],
                    behind,
                    ci_prob,
                )
            if (unreached := inside & np.isnan(rows[:, 0])).any():
                warn(
                    f"{tables.UNSUPPORTED} no risk at {listing(asked[unreached])} for the {group} "
                    f"aged about {given[0]:g}, as none is followed that long. The result is NaN."
                )
            columns = dict(zip(tables.STATISTICS, rows.T, strict=True))
            part = pd.DataFrame({"group": group, "age": asked, **columns})
            parts.append(part.assign(conditional_on=f"proband {status} at {given[0]:g}"))
        table = pd.concat(parts, ignore_index=True)
        table.attrs["intervals"] = uncertainty.label
        return table

    def _counted(
        self, rows: Floats, kind: Kind, ages: Floats, behind: list[Followed], ci_prob: float
    ) -> Floats:
        """Where the kernel estimate's bounds rest on few onsets, use the limits for a count.

        No resample has an onset that the study lacks, so the bounds pinch the band there. It can
        be no narrower than if the risk had been counted among the controls' relatives.
        """
        controls = self.support.behind([OF_CONTROLS], pd.DataFrame())
        if not (isinstance(self.curves, KernelCurves) and controls):
            return super()._counted(rows, kind, ages, behind, ci_prob)
        risk = np.clip(rows[:, 0] if kind == "probability" else -np.expm1(-rows[:, 0]), 0, 1)
        # Peto's effective number: those still followed, over the share still unaffected.
        unaffected = self.naive_curves[OF_CONTROLS](ages, before=True)
        people = controls[0].followed_to(ages) / unaffected
        ill, well, tail = people * risk, people * (1 - risk), (1 - ci_prob) / 2
        lower = np.nan_to_num(betaincinv(ill, well + 1, tail), nan=0)
        # Where the bounds cross, the estimate lies below what those relatives show.
        most = np.fmax(ill, people * (1 - self.naive_curves[OF_CONTROLS](ages)))
        upper = np.nan_to_num(betaincinv(most + 1, people - most, 1 - tail), nan=1)
        if kind != "probability":
            with np.errstate(divide="ignore"):
                lower, upper = -np.log1p(-lower), -np.log1p(-upper)
        few = (np.minimum(ill, well) < _MANY) & (ages <= controls[0].last)
        rows[few, 2] = np.minimum(rows[:, 2], lower)[few]
        rows[few, 3] = np.maximum(rows[:, 3], upper)[few]
        return rows

    def _plot_kinds(self) -> dict[str, Callable[..., object]]:
        search = {} if self.bandwidth_search is None else {"bandwidth": self._plot_search}
        return {"relatives": self._plot_relatives, **search}

    def _overlays(self, kind: str) -> dict[str, Callable[..., object]]:
        if kind != "risk":
            return {}
        return {
            "naive": partial(self._draw_naive, {ALL: "--"}),
            "bounds": partial(self._draw_naive, {OF_CASES: ":", OF_CONTROLS: "-."}),
            "conditional": self._draw_conditional,
        }

    def _draw_naive(self, dashes: dict[str, str], ax: Any) -> None:
        ages = np.linspace(*self.curves.ages_of("risk"), _POINTS)
        for group, dash in dashes.items():
            style: dict[str, Any] = {"color": GREY, "linestyle": dash, "linewidth": 1.0}
            risk = 1 - self.naive_curves[group](ages)
            draw_curve(ax, ages, risk, label=f"Kaplan-Meier, {group}", steps=True, **style)

    def _draw_conditional(
        self, ax: Any, proband_age: float | None = None, ci_prob: float | None = None
    ) -> None:
        last = self.curves.last_age
        given = min(self.median_proband_age, last) if proband_age is None else proband_age
        ages = np.linspace(*self.curves.ages_of("relatives_risk"), _POINTS)
        with warnings.catch_warnings():  # Each curve ends with its own group's follow-up.
            warnings.filterwarnings("ignore", tables.UNSUPPORTED, FitWarning)
            table = self.relatives_risk(ages, given, 0.95 if ci_prob is None else ci_prob)
        for condition, rows in table.groupby("conditional_on", sort=False):
            band = () if ci_prob is None else (rows["lower"], rows["upper"])
            draw_curve(ax, ages, rows["estimate"], *band, label=f"From birth, given a {condition}")

    def _plot_relatives(
        self, ax: Any, proband_age: float | None = None, ci_prob: float | None = 0.95
    ) -> None:
        self._draw_conditional(ax, proband_age, ci_prob)
        ax.margins(x=0)
        title = f"{100 * ci_prob:g}% pointwise bands" if ci_prob and ax.collections else ""
        finish(ax, "Relative's age", "Relative's cumulative risk", percent=True, legend_title=title)

    def _plot_search(self, ax: Any) -> None:
        search, chosen = self.bandwidth_search, self.diagnostics["bandwidth"]
        assert search is not None
        draw_curve(ax, search["bandwidth"], search["mean_squared_error"], marker="o")
        ax.axvline(chosen, color=GREY, linestyle=":", label=f"Chosen: {chosen:g}")
        ax.set_ylim(bottom=0)
        finish(ax, "Bandwidth (share of probands)", "Estimated mean squared error of the risk")
