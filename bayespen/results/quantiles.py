"""The median and other quantiles of the age at onset."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Floats
from bayespen.errors import check_fraction
from bayespen.results.estimates import At, By, Estimates, Over
from bayespen.results.grids import curves_of, whole_grid, whole_table
from bayespen.results.runaways import CAUTION

_MOST_STEPS = 3000


def onset_age(
    fit: Estimates,
    quantiles: ArrayLike = 0.5,
    by: By = None,
    at: At = None,
    ci_prob: float = 0.95,
    *,
    over: Over = None,
    new_levels: bool = False,
) -> pd.DataFrame:
    """The age by which a share of each group has had its onset: by default the median.

    It is where the curve of `risk` first reaches the share, and its limits are where the curve's
    limits do (Brookmeyer and Crowley's method). The share is of everyone in the group, also of
    those who never fall ill, so it may never be reached.

    Parameters
    ----------
    quantiles
        One share or several, such as ``[0.25, 0.5, 0.75]``.
    by, at, ci_prob, over, new_levels
        As for `risk`.

    Returns
    -------
    DataFrame
        `group`, any `by` columns, `quantile`, `estimate`, `lower`, `upper`, `text` and
        `conditional_on`. An age that is not reached within the group's follow-up is infinite, and
        `text` has the row as a paper prints it.

    Examples
    --------
    >>> import bayespen as bp
    >>> fit = bp.KinCohort(bp.simulate(random_seed=1).data).fit_reference(bootstrap=0)
    >>> fit.onset_age([0.1, 0.5])[["group", "quantile", "text"]]
            group  quantile                  text
    0     carrier       0.1                  64.2
    1     carrier       0.5                 102.7
    2  noncarrier       0.1                  76.6
    3  noncarrier       0.5  not reached by 104.0
    """
    shares = np.ravel(np.asarray(quantiles, dtype=object))
    for share in shares if len(shares) else [None]:
        check_fraction("each of quantiles", share)
    grid, steps = whole_grid(fit, "risk", at, most_steps=_MOST_STEPS)
    if steps:  # The upper limit is already above 0 before the first step.
        grid = np.union1d(grid, np.nextafter(grid[0], np.inf))
    options: dict[str, Any] = {"by": by, "at": at, "ci_prob": ci_prob, "over": over}
    table = whole_table(
        fit, "risk", grid, **options | {"new_levels": True} if new_levels else options
    )
    rows = []
    for curve in curves_of(table, len(grid)):
        labels = curve.iloc[0][: curve.columns.get_loc("age")].to_dict()
        end = curve["age"][curve["estimate"].notna()].max()
        for share in map(float, shares):
            ages = {
                name: _first_reaching(grid, curve[edge].to_numpy(), share, steps)
                for name, edge in (("estimate", "estimate"), ("lower", "upper"), ("upper", "lower"))
            }
            text = _text(end, **ages)
            if CAUTION in curve and _passes_a_blank(curve, ages["estimate"]):
                ages, text = dict.fromkeys(ages, np.nan), "not estimable"
            row = {"quantile": share, **ages, "text": text}
            rows.append(labels | row | {"conditional_on": curve["conditional_on"].iloc[0]})
    return fit._labelled(pd.DataFrame(rows))


def _passes_a_blank(curve: pd.DataFrame, age: float) -> bool:
    return bool(((curve[CAUTION] != "") & (curve["age"] <= age)).any())


def _first_reaching(ages: Floats, risks: Floats, share: float, steps: bool) -> float:
    known = ~np.isnan(risks)
    if not known.any():
        return np.nan
    ages, risks = ages[known], risks[known]
    reached = risks >= share - 1e-12
    if not reached.any():
        return np.inf
    at = int(reached.argmax())
    if steps or at == 0:
        return float(ages[at])
    return float(np.interp(share, risks[at - 1 : at + 1], ages[at - 1 : at + 1]))


def _text(end: float, estimate: float, lower: float, upper: float) -> str:
    def shown(age: float) -> str:
        decimals = max(0, 2 - int(np.log10(max(end / 2, 1e-9))))
        return "not reached" if np.isinf(age) else f"{age:.{decimals}f}"

    if np.isnan(estimate):
        return "no data"
    text = f"not reached by {shown(end)}" if np.isinf(estimate) else shown(estimate)
    return text + (f" ({shown(lower)} to {shown(upper)})" if np.isfinite(lower) else "")
