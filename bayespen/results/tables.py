"""The layout that all of a fit's tables share."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Bools, Floats
from bayespen.errors import listing, suggestion, warn
from bayespen.results.spread import Spread
from bayespen.results.support import Followed

# How every warning about an age without data begins.
UNSUPPORTED = "The data support"

STATISTICS = ["estimate", "se", "lower", "upper"]


def check_ages(ages: ArrayLike, argument: str = "ages") -> Floats:
    """One age or several, as a vector."""
    try:
        checked = np.atleast_1d(np.asarray(ages, dtype=float))
    except (TypeError, ValueError):
        checked = np.array([np.nan])
    if checked.ndim != 1 or not len(checked) or not (checked >= 0).all():
        raise ValueError(
            f"{argument} must be one or more numbers that are not negative, such as [60, 70, 80], "
            f"not {ages!r}."
        )
    return checked


def supported_ages(
    ages: Floats, first: float, last: float, behind: Sequence[Followed] = ()
) -> Bools:
    """Mark the ages that the sample and the people `behind` a curve inform; warn of the others."""
    where, inside = "", (ages >= first) & (ages <= last)
    if behind:
        latest, shortest = max(behind, key=lambda p: p.first), min(behind, key=lambda p: p.last)
        informed = (ages >= latest.first) & (ages <= shortest.last)
        if (inside & ~informed).any():
            where = f" for {(shortest if (ages > shortest.last).any() else latest).name}"
        first, last, inside = max(first, latest.first), min(last, shortest.last), inside & informed
    if not inside.all():
        span = f"ages {first:g} to {last:g} only" if first <= last else "no ages"
        warn(f"{UNSUPPORTED} {span}{where}, so the result is NaN at {listing(ages[~inside])}.")
    return inside


def statistics(spread: Spread, ci_prob: float, simultaneous: bool = False) -> Floats:
    """The columns `STATISTICS`, with one row per entry."""
    rows = np.column_stack([spread.estimate, spread.se, *spread.limits(ci_prob, simultaneous)])
    rows[np.isnan(spread.estimate)] = np.nan
    return rows


def with_ratios(table: pd.DataFrame, is_log_ratio: Sequence[bool]) -> pd.DataFrame:
    """Add the exponentiated estimate and limits, where they have a meaning."""
    logs = table[["estimate", "lower", "upper"]].to_numpy(dtype=float, copy=True)
    logs[~np.asarray(is_log_ratio, dtype=bool)] = np.nan
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp(logs).T
    return table.assign(ratio=ratio, ratio_lower=lower, ratio_upper=upper)


def contrast_weights(contrast: str | Mapping[str, float], terms: Sequence[str]) -> Floats:
    """The weight of each term in a contrast written as `"a + b - c"` or as `{"a": 1, ...}`."""
    if not isinstance(contrast, str):
        pairs = list(contrast.items())
    elif contrast in terms:
        pairs = [(contrast, 1.0)]
    else:
        # Signs inside a term's brackets, as in site[T.A - B], belong to its name.
        parts = re.split(r"([+-])(?![^\[(]*[\])])", contrast)
        parts = ["+", *parts] if parts[0].strip() else parts[1:]
        pairs = [
            (name.strip(), 1.0 if sign == "+" else -1.0)
            for sign, name in zip(parts[::2], parts[1::2], strict=True)
        ]
    weights = np.zeros(len(terms))
    for name, weight in pairs:
        if name not in terms:
            raise ValueError(
                f"A contrast names {name!r}, but the terms are {listing(terms, most=20)}."
                + suggestion(name, terms)
            )
        weights[terms.index(name)] += weight
    if not weights.any():
        raise ValueError(f"The contrast {contrast!r} gives no weight to any term.")
    return weights
