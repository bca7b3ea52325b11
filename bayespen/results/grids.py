"""The ages at which a whole curve is read, and the table that results."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats
from bayespen.errors import FitWarning
from bayespen.results import tables
from bayespen.results.display import round_ages
from bayespen.results.estimates import At, Estimates
from bayespen.results.runaways import blanked
from bayespen.results.uncertainty import one_draw

_SMOOTH_POINTS = 200
_MANY_LEVELS, _FEW_POINTS = 100, 41
# A plot starts where the risk reaches the first share of its last value, and ends where fewer
# than the second share of the people are still followed.
_THIN_HEAD, _THIN_TAIL = 0.01, 0.05


def informed_range(fit: Estimates) -> tuple[float, float]:
    """Round ages between which the data lie, without the thin tails at either end."""
    first, last = fit.curves.ages_of("risk")
    wholes = [part for part in fit.support.parts if not part.levels and len(part.ages)]
    if not first < last:
        return first, last
    ends = [part.ages[part.people >= _THIN_TAIL * part.people.max()][-1] for part in wholes]
    # A table of rates may run far beyond anyone's age in years.
    end = max(ends, default=100 if first < 100 < last <= 130 else last)
    ages, highest = np.linspace(first, min(max(end, first), last), 50), np.zeros(50)
    for group in fit.curves.groups:
        people = fit._strata(group, None, None, None)[0]
        some = slice(None, None, len(people.weights) // 500 + 1)
        arguments = people.profiles.iloc[some], people.weights[some]
        risk = fit.curves.mean_risk(one_draw(fit.parameters), ages, group, *arguments)[0]
        highest = np.fmax(highest, risk)
    start = ages[max(int(np.argmax(highest > _THIN_HEAD * highest[-1])) - 1, 0)]
    marks = round_ages(first, last)
    step = marks[1] - marks[0] if len(marks) > 1 else last - first
    start = step * np.floor(start / step)
    end = step / 2 * np.round(2 * end / step) if ends else end
    return (max(first, start), min(last, end)) if start < end else (first, last)


def whole_grid(
    fit: Estimates,
    kind: str,
    at: At,
    within: tuple[float, float] = (0, np.inf),
    most_steps: int = 600,
) -> tuple[Floats, bool]:
    """Ages that span the follow-up, and whether the curve is level from each to the next."""
    is_risk = kind in ("risk", "cumulative_hazard")
    first, last = fit.curves.ages_of("risk" if is_risk else kind)
    if max(first, within[0]) < min(last, within[1]):
        first, last = max(first, within[0]), min(last, within[1])
    costly, jumps = _averages_many_levels(fit, at), fit.curves.steps
    if is_risk and jumps is not None and not costly:
        if len(jumps) > most_steps:
            return np.linspace(first, last, most_steps), False
        ages = np.unique([first, last, *jumps, *(part.last for part in fit.support.parts)])
        return ages[(ages >= first) & (ages <= last)], True
    grid = np.unique(np.linspace(first, last, _FEW_POINTS if costly else _SMOOTH_POINTS))
    # A Weibull hazard is 0 or infinite at birth.
    return grid[1:] if first == 0 and not is_risk else grid, False


def whole_table(fit: Estimates, kind: str, grid: Floats, **options: Any) -> pd.DataFrame:
    """The table on a whole grid, where each curve is meant to end with its own group."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{tables.UNSUPPORTED} ages", FitWarning)
        return blanked(getattr(fit, kind)(grid, **options))


def curves_of(table: pd.DataFrame, ages: int) -> list[pd.DataFrame]:
    """Each curve's rows of a table that has this many ages."""
    return [table.iloc[start : start + ages] for start in range(0, len(table), ages)]


def levels_of(curve: pd.DataFrame) -> dict[str, Any]:
    """The `by` columns of one curve's rows."""
    return {name: curve[name].iloc[0] for name in curve.columns[1 : curve.columns.get_loc("age")]}


def _averages_many_levels(fit: Estimates, at: At) -> bool:
    """A few people can stand for a continuous covariate, but not for hundreds of levels."""
    levels = fit.curves.covariates.levels if fit.curves.covariates else {}
    return any(len(levels[name]) > _MANY_LEVELS for name in levels if name not in (at or {}))
