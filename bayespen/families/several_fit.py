"""A fit of several diseases, whose tables and plots are those of each disease in turn."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayespen.data.formulas.covariates import Covariates
from bayespen.data.formulas.strata import Stratum
from bayespen.data.table.roles import header_key
from bayespen.errors import about, check_choice
from bayespen.hazard.disease import ANY
from bayespen.hazard.several import SeveralCurves
from bayespen.results.curves import Curves
from bayespen.results.estimates import At, By, Estimates, Over
from bayespen.results.fit import Fit
from bayespen.results.support import Support
from bayespen.storable import storable

# What "any" lacks: each disease has its own terms, and its own end of follow-up.
_EACH_ALONE = ("hazard_ratio", "summary", "at_risk")


@storable("disease_fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DiseaseFit(Fit):
    """One disease of several. `by` and `at` may also name covariates that only the others have."""

    # Every disease's covariates, among those who can have this one.
    everyone: Covariates

    def _strata(self, group: str, by: By, at: At, over: Over) -> list[Stratum]:
        if at is not None and not isinstance(at, Mapping):
            return super()._strata(group, by, at, over)
        used = self.curves.covariates.variables if self.curves.covariates else ()
        others = set(map(header_key, self.everyone.variables)) - set(map(header_key, used))
        asked = [by] if isinstance(by, str) else list(by or [])
        split = [name for name in asked if header_key(name) in others]
        fixed = {name: value for name, value in (at or {}).items() if header_key(name) in others}
        used_at = {name: value for name, value in (at or {}).items() if name not in fixed}
        used_by = [name for name in asked if name not in split]
        strata = super()._strata(group, used_by, used_at, over)
        # Life tables and numbers at risk look these covariates up in the profiles, so add those
        # that were named, and any that has only one value, such as the sex of a disease of women.
        named = set(map(header_key, [*split, *fixed]))
        known = [
            name
            for name, values in self.everyone.profiles.items()
            if name not in used and (header_key(name) in named or values.nunique() == 1)
        ]
        order = list(map(header_key, asked))
        joined = []
        for stratum, other in product(strata, self.everyone.strata(split, fixed)):
            labels = stratum.labels | other.labels
            labels = {
                k: labels[k] for k in sorted(labels, key=lambda k: order.index(header_key(k)))
            }
            profiles = stratum.profiles.assign(**other.profiles[known].iloc[0].to_dict())
            joined.append(replace(stratum, labels=labels, profiles=profiles))
        return joined


def _for_each_disease(kind: str) -> Callable[..., pd.DataFrame]:
    """The method of `Fit` by this name, as one table with the column `disease`."""
    method = getattr(Fit, kind)

    @functools.wraps(method)
    def table(fit: "SeveralFit", *arguments: Any, **keywords: Any) -> pd.DataFrame:
        at = inspect.signature(method).bind(fit, *arguments, **keywords).arguments.get("at")
        parts = {}
        for name in fit._diseases_shown(kind, at):
            view = fit._coming_first(name) if kind == "absolute_risk" else fit.disease(name)
            with about(f"Disease {name!r}"):
                parts[name] = method(view, *arguments, **keywords)
        joined = pd.concat({k: v for k, v in parts.items() if len(v)} or parts, names=["disease"])
        joined = joined.reset_index("disease")
        return fit._labelled(joined if kind == "summary" else joined.reset_index(drop=True))

    return table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeveralFit(Fit):
    """A `Fit` whose tables start with the column `disease`.

    In `risk`, a disease's rows are its risk whatever other diseases come, and "any" is the risk
    of at least one. A disease of one sex is shown for that sex. In `absolute_risk` the person is
    free of every disease, and a disease's rows are the risk that it comes first, before the others
    and any death: they add up to "any". `contrast` names a term as "breast::carrier".
    """

    curves: SeveralCurves
    supports: dict[str, Support] = field(default_factory=dict)

    risk = _for_each_disease("risk")
    cumulative_hazard = _for_each_disease("cumulative_hazard")
    hazard = _for_each_disease("hazard")
    hazard_ratio = _for_each_disease("hazard_ratio")
    summary = _for_each_disease("summary")
    absolute_risk = _for_each_disease("absolute_risk")
    onset_age = _for_each_disease("onset_age")
    at_risk = _for_each_disease("at_risk")

    def disease(self, name: str) -> Fit:
        """One disease, or "any", as an ordinary fit. In its `absolute_risk` no other competes."""
        check_choice("disease", name, list(self.curves.parts()))
        return self._view(self.curves.parts()[name], self.supports.get(name, self.support))

    def _parts(self) -> Mapping[str, Estimates]:
        return {name: self.disease(name) for name in self.curves.parts()}

    def _diseases_shown(self, kind: str, at: At) -> list[str]:
        """The diseases that people with the covariates `at` can have."""
        sex = (
            {k: v for k, v in at.items() if header_key(k) == header_key(self.curves.sex)}
            if isinstance(at, Mapping)
            else {}
        )
        people = self.curves.covariates.strata(None, sex)[0].profiles
        names = [name for name in self.curves.diseases if self.curves.can_have(name, people).any()]
        return names if kind in _EACH_ALONE else [*names, ANY]

    def _coming_first(self, name: str) -> Fit:
        return self._view(self.curves.coming_first(name), self.support)

    def _view(self, curves: Curves, support: Support) -> Fit:
        shared = {item.name: getattr(self, item.name) for item in fields(Fit)}
        everyone = self.curves.people_of(curves.disease)
        if support.census is not None and curves.disease in self.curves.limited:
            sex = {self.curves.sex: self.curves.limited[curves.disease][0]}
            census = replace(support.census, levels=support.census.levels.assign(**sex))
            support = replace(support, census=census)
        changed: dict[str, Any] = {"curves": curves, "support": support, "everyone": everyone}
        return DiseaseFit(**shared | changed)


def support_of_any(supports: Mapping[str, Support]) -> Support:
    """The risk of any disease is known to the youngest age at which one disease's data end."""
    parts = (part for support in supports.values() for part in support.parts)
    return Support(tuple(replace(p, stands_alone=False, last_unaffected=np.inf) for p in parts))
