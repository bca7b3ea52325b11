"""Likelihood-ratio tests, AIC and BIC of maximum-likelihood fits."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import permutations
from math import comb
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayespen.arrays import Floats
from bayespen.errors import warn
from bayespen.results.curves import Curves
from bayespen.storable import storable

# In `Maximum.settings`: a variance or SD that the fit estimates, rather than fixes.
ESTIMATED = "estimated"

# Log-likelihoods that differ by less than the first are equal. An optimiser may miss the second.
_EQUAL, _MISSED = 1e-6, 0.01


@storable("maximum")
@dataclass(frozen=True, eq=False)
class Maximum:
    """What `compare` needs besides the log-likelihood, which is among a fit's diagnostics."""

    # Freely estimated numbers, apart from a step baseline's jumps and a pooled term's levels.
    parameters: int
    # The sample size in BIC.
    people: int
    # All that shapes the likelihood, other than the formula's fixed effects, as plain values. A
    # variance that is `ESTIMATED` contains any fixed one, and one that is absent is 0.
    settings: dict[str, Any] = field(default_factory=dict)
    # Why this fit has no AIC and no tests, as in "its spline baseline is penalised".
    refusal: str = ""


@dataclass(frozen=True)
class Candidate:
    """One of the models that are compared."""

    log_likelihood: float
    maximum: Maximum
    curves: Curves


def information_criteria(models: Mapping[str, Candidate]) -> pd.DataFrame:
    """The models by AIC, each tested against the largest of the others that lies inside it."""
    table = pd.DataFrame(
        [(m.log_likelihood, m.maximum.parameters) for m in models.values()],
        pd.Index(list(models), name="model"),
        ["log_likelihood", "parameters"],
    )
    people = max(model.maximum.people for model in models.values())
    for name, price in (("aic", 2), ("bic", np.log(people))):
        table[name] = price * table["parameters"] - 2 * table["log_likelihood"]
    tests = [
        {"model": large, "against": small, **test}
        for large, small in permutations(models, 2)
        if (test := _ratio_test(models, large, small))
    ]
    nearest = pd.DataFrame(tests, columns=["model", "against", "statistic", "df", "p_value"])
    nearest = nearest.sort_values(["df", "statistic"]).drop_duplicates("model").set_index("model")
    numbers = dict.fromkeys(["statistic", "df", "p_value"], float)
    table = table.join(nearest.astype(numbers)).sort_values("aic", kind="stable")
    table["against"] = table["against"].astype(object).where(table["against"].notna(), "")
    table.attrs["tests"] = tests
    return table


def _ratio_test(models: Mapping[str, Candidate], name: str, inner: str) -> dict[str, float] | None:
    """The likelihood-ratio test, or None if the inner model does not lie inside the other."""
    large, small = models[name], models[inner]
    df = large.maximum.parameters - small.maximum.parameters
    at_zero = _variances_at_zero(large.maximum.settings, small.maximum.settings)
    if df <= 0 or at_zero is None:
        return None
    added = _added_effects(large.curves, small.curves)
    if added is None or added > df - at_zero:
        return None
    gain = large.log_likelihood - small.log_likelihood
    if gain < -_MISSED:
        warn(
            f"{inner!r} lies inside {name!r} but fits better, by {-gain:.2g} in log-likelihood, so "
            f"{name!r} is not at its maximum and has no test. Fit it with starts=5."
        )
        return {"statistic": np.nan, "df": df, "p_value": np.nan}
    if gain < _EQUAL:
        return {"statistic": 0.0, "df": df, "p_value": 1.0}
    # A variance whose true value is 0 is estimated at 0 half of the time, and then adds no degree
    # of freedom. Several variances are taken as independent.
    tails = [
        comb(at_zero, lost) * chdtrc(df - lost, 2 * gain)
        for lost in range(at_zero + 1)
        if lost < df
    ]
    return {"statistic": 2 * gain, "df": df, "p_value": float(sum(tails) / 2**at_zero)}


def _variances_at_zero(large: Mapping[str, Any], small: Mapping[str, Any]) -> int | None:
    """How many of the large model's variances the small one sets to 0; None if not nested."""
    count = 0
    for name in large.keys() | small.keys():
        free, fixed = large.get(name) or 0, small.get(name) or 0
        if free != fixed and free != ESTIMATED:
            return None
        count += free == ESTIMATED and fixed == 0
    return count


def _added_effects(large: Curves, small: Curves) -> int | None:
    """None unless the small model's effects are combinations of the large one's, in every disease.

    A default spline may use fewer knots than its curves show. So if the small model's ratio varies
    with age, this counts the effects that the large one adds, for which it must have parameters.
    """
    added = 0
    if large.parts().keys() != small.parts().keys():
        return None
    for disease, outer in large.parts().items():
        inner = small.parts()[disease]
        # The risk of any of several diseases has no coefficients of its own.
        if disease and not outer.compared_groups:
            continue
        variables = [set(c.covariates.variables if c.covariates else ()) for c in (outer, inner)]
        if not variables[0] >= variables[1] or outer.groups != inner.groups:
            return None
        wide, narrow = _effects(outer, outer), _effects(inner, outer)
        left = narrow - wide @ np.linalg.lstsq(wide, narrow, rcond=None)[0]
        if np.abs(left).max(initial=0) > 1e-6:
            return None
        if _ratio_varies_with_age(inner):
            added += int(np.linalg.matrix_rank(wide) - np.linalg.matrix_rank(narrow))
    return added


def _ratio_varies_with_age(curves: Curves) -> bool:
    if curves.covariates is None:
        return False
    person = curves.covariates.strata()[0].profiles.iloc[:1]
    ages = np.linspace(curves.first_age, curves.last_age, 10)
    columns = np.array([curves.fixed_effects(ages, group, person) for group in curves.groups])
    return bool(np.ptp(columns - columns[-1], axis=2).max(initial=0) > 1e-9)


def _effects(curves: Curves, study: Curves) -> Floats:
    """The columns of `curves`, centred and scaled, over the study's genotypes, people and ages."""
    people = study.covariates.profiles if study.covariates else pd.DataFrame(index=[0])
    if len(people) > 500:
        # Some people from all over the sample, and someone from each level, however rare.
        kept = np.arange(len(people)) % (len(people) // 500) == 0
        for _, column in people.items():
            if column.dtype.kind != "f" or column.nunique() <= 500:
                kept |= ~column.duplicated().to_numpy()
        people = people[kept]
    ages = np.linspace(study.first_age, study.last_age, 302)[1:-1]
    turns = min(15, len(people) // 20 + 1)
    blocks = [
        curves.fixed_effects(ages[turn::turns], group, people.iloc[turn::turns])
        for group in study.groups
        for turn in range(turns)
    ]
    columns = np.vstack([np.concatenate(list(block)) for block in blocks])
    # The baseline takes up any constant.
    columns = columns - columns.mean(axis=0)
    return columns / np.maximum(np.abs(columns).max(axis=0), 1e-9)
