"""The fit of a case-control family study, with the curves that belong beside the estimate."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.case_control_family import plots
from bayespen.case_control_family.curves import FamilyCurves, KernelCurves
from bayespen.case_control_family.families import Families
from bayespen.errors import check_fraction
from bayespen.nonparametric import StepCurve, kaplan_meier
from bayespen.results import tables
from bayespen.results.fit import Fit
from bayespen.results.uncertainty import Uncertainty
from bayespen.storable import storable

ALL, OF_CASES, OF_CONTROLS = "all relatives", "relatives of cases", "relatives of controls"


def naive_survival(families: Families, start: float = 0.0) -> dict[str, StepCurve]:
    """The relatives' Kaplan-Meier curves, given no onset before `start`, ending with follow-up."""
    of_case = families.is_case[families.family]
    curves = {}
    for group, chosen in ((ALL, True), (OF_CASES, of_case), (OF_CONTROLS, ~of_case)):
        rows = chosen & (families.age >= start)
        curve = kaplan_meier(families.age[rows], families.affected[rows])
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
    >>> list(fit.bandwidth_search.columns)
    ['bandwidth', 'mean_squared_error']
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
        >>> list(bp.CaseControlFrailty(study.data).fit_reference().naive_risk(80)["group"])
        ['all relatives', 'relatives of cases', 'relatives of controls']
        """
        asked = tables.check_ages(ages)
        inside = tables.supported_ages(asked, *self.curves.ages_of("risk"))
        parts = [
            pd.DataFrame(
                {
                    "group": group,
                    "age": asked,
                    "estimate": np.where(inside, 1 - curve(asked), np.nan),
                }
            )
            for group, curve in self.naive_curves.items()
        ]
        return pd.concat(parts, ignore_index=True).assign(conditional_on=self.curves.conditional_on)

    def relatives_risk(
        self, ages: ArrayLike, proband_age: float, ci_prob: float = 0.95
    ) -> pd.DataFrame:
        """A relative's risk from birth, knowing only the proband's status at `proband_age`.

        These are the conditional curves 1 − S1 and 1 − S0 of Zucker and Gorfine 2019, laid out as
        `risk`. The kernel estimator's are raw local linear fits, without intervals, which can
        leave the range 0 to 1.

        Examples
        --------
        >>> import bayespen as bp
        >>> study = bp.simulate("case_control_family", random_seed=1)
        >>> fit = bp.CaseControlFrailty(study.data).fit_reference()
        >>> list(fit.relatives_risk(80, proband_age=60)["conditional_on"])
        ['proband with onset at 60', 'proband unaffected at 60']
        """
        check_fraction("ci_prob", ci_prob)
        asked, given = tables.check_ages(ages), tables.check_ages(proband_age, "proband_age")
        first, last = self.curves.ages_of("risk")
        if len(given) > 1 or not (first <= given[0] <= last and given[0] > 0):
            raise ValueError(
                f"proband_age must be one positive age from {first:g} to {last:g}, the ages that "
                f"the data support, not {proband_age!r}."
            )
        inside = tables.supported_ages(asked, *self.curves.ages_of("relatives_risk"))
        uncertainty = Uncertainty() if isinstance(self.curves, KernelCurves) else self.uncertainty
        parts = []
        for group, status in ((OF_CASES, "with onset"), (OF_CONTROLS, "unaffected")):
            rows = np.full((len(asked), len(tables.STATISTICS)), np.nan)
            curve = partial(
                self.curves.relatives_risk,
                ages=asked[inside],
                proband_age=given[0],
                is_case=group == OF_CASES,
            )
            if inside.any():
                spread = uncertainty.spread(curve, self.parameters, "probability", asked[inside])
                rows[inside] = tables.statistics(spread, ci_prob)
            columns = dict(zip(tables.STATISTICS, rows.T, strict=True))
            part = pd.DataFrame({"group": group, "age": asked, **columns})
            parts.append(part.assign(conditional_on=f"proband {status} at {given[0]:g}"))
        table = pd.concat(parts, ignore_index=True)
        table.attrs["intervals"] = uncertainty.label
        return table

    def _plot_kinds(self) -> dict[str, Callable[..., object]]:
        searched = self.bandwidth_search is not None
        search = {"bandwidth": partial(plots.plot_search, self)} if searched else {}
        return {"relatives": partial(plots.plot_relatives, self), **search}

    def _overlays(self, kind: str) -> dict[str, Callable[..., object]]:
        if kind != "risk":
            return {}
        return {
            "naive": partial(plots.draw_naive, self, {ALL: "--"}),
            "bounds": partial(plots.draw_naive, self, {OF_CASES: ":", OF_CONTROLS: "-."}),
            "conditional": partial(plots.draw_conditional, self),
        }
