"""The ages at which a whole curve is read, and the table that results."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats
from bayespen.errors import FitWarning
from bayespen.results import tables
from bayespen.results.estimates import At, Estimates
from bayespen.results.runaways import blanked

_SMOOTH_POINTS = 200
_MANY_PROFILES, _FEW_POINTS = 200, 41


def whole_grid(fit: Estimates, kind: str, at: At, most_steps: int = 600) -> tuple[Floats, bool]:
    """Ages that span the follow-up, and whether the curve is level from each to the next."""
    is_risk = kind in ("risk", "cumulative_hazard")
    first, last = fit.curves.ages_of("risk" if is_risk else kind)
    costly, jumps = _averages_many_profiles(fit, at), fit.curves.steps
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


def _averages_many_profiles(fit: Estimates, at: At) -> bool:
    """With a continuous covariate left free, each age costs draws times people."""
    covariates = fit.curves.covariates
    if covariates is None or len(covariates.profiles) <= _MANY_PROFILES:
        return False
    free = [name for name in covariates.variables if name not in (at or {})]
    return bool(free) and len(covariates.profiles[free].drop_duplicates()) > _MANY_PROFILES
