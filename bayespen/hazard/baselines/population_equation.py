"""Solve for the baseline under which a mixed population has given rates, in NumPy.

Let w be the population's shares of the states (genotype, covariates, polygene) at birth, and r
their relative hazards. λ0 is constant within each year of age, and solves at each year's end

    Σ w · exp(−∫ λ0 · r) = the given survival.

A state's r is the product of `by_year`, which is its class's, and `relative`, which is constant.
The derivatives follow from the implicit function theorem.
"""

import numpy as np
from scipy import linalg

from bayespen.arrays import Floats

# Newton's method doubles the digits, so a step this small leaves an error of about 1e-14.
_LAST_STEP, _MOST_STEPS = 1e-7, 500
# From this many systems on, a loop over the years is quicker than a loop over the systems.
_MANY = 30


@np.errstate(all="ignore")
def solve_increments(shares: Floats, relative: Floats, by_year: Floats, registry: Floats) -> Floats:
    """Λ0's increments (draws, strata, years), by Newton's method on all the years at once.

    `shares` and `relative` are ([draws,] strata, classes, the rest), `by_year` is (draws, classes,
    years), and `registry` holds the population's own increments: ([draws,] strata, years).
    """
    by_year, weighted, targets = by_year[:, None], shares * relative, np.cumsum(registry, axis=-1)
    # The survivors' mean hazard lies between the states' lowest and highest, which bounds the root
    # and keeps a step from overshooting where the hazard ratio changes wildly with age.
    highest = np.where(shares > 0, relative, 0).max(axis=-1)[..., None] * by_year
    lowest = np.where(shares > 0, relative, np.inf).min(axis=-1)[..., None] * by_year
    bounds = registry / highest.max(axis=-2), registry / lowest.min(axis=-2)
    yearly = registry / (weighted.sum(axis=-1)[..., None] * by_year).sum(axis=-2)
    for _ in range(_MOST_STEPS):
        change = np.expm1(-relative[..., None] * _cumulative(yearly, by_year)[..., None, :])
        lost = (shares[..., None, :] @ change).sum(axis=(-3, -2))
        slopes = (weighted[..., None, :] @ (1 + change))[..., 0, :]
        gaps = (targets + np.log1p(lost)) * (1 + lost)
        step = np.nan_to_num(_solve_triangular(slopes, by_year, gaps))
        before, yearly = yearly, np.clip(yearly + step, *bounds)
        settled = np.abs(yearly - before) <= _LAST_STEP * yearly
        if (settled | ~(np.abs(gaps) > 1e-15 * targets)).all():
            break
    return np.asarray(yearly)


def pull_back(
    d_yearly: Floats, yearly: Floats, shares: Floats, relative: Floats, by_year: Floats
) -> tuple[Floats, Floats]:
    """From the derivatives by one draw's solution, those by log `by_year` and by `relative`."""
    cumulative = _cumulative(yearly, by_year)
    # Strata by classes by the rest by years.
    survivors = shares[..., None] * np.exp(-relative[..., None] * cumulative[:, :, None])
    slopes = (relative[:, :, None] @ survivors)[:, :, 0]
    # The transposed system is triangular too, with the years in reverse.
    backwards = (values[..., ::-1] for values in (by_year, slopes, d_yearly))
    adjoint = _solve_triangular(*backwards)[:, None, ::-1]
    later = np.cumsum((adjoint * slopes)[..., ::-1], axis=-1)[..., ::-1]
    d_logs = -(later * yearly[:, None] * by_year).sum(axis=0)
    return d_logs, -(survivors @ (adjoint * cumulative)[..., None])[..., 0]


def _cumulative(yearly: Floats, by_year: Floats) -> Floats:
    """Each class's cumulative hazard at each year's end, before `relative`."""
    return np.cumsum(yearly[..., None, :] * by_year, axis=-1)


def _solve_triangular(left: Floats, right: Floats, values: Floats) -> Floats:
    """The x with Σ left[class, y] · right[class, s] · x[s] = values[y], over classes and s ≤ y."""
    shape = (*values.shape[:-1], left.shape[-2], values.shape[-1])
    left, right = (np.broadcast_to(side, shape).reshape(-1, *shape[-2:]) for side in (left, right))
    rows = values.reshape(len(left), -1)
    if len(rows) < _MANY:
        systems = zip(left, right, rows, strict=True)
        solved = [linalg.blas.dtrsv(a.T @ b, row, lower=1) for a, b, row in systems]
        return np.reshape(solved, values.shape)
    left, right, rows = (np.ascontiguousarray(array.T) for array in (left, right, rows))
    diagonal, earlier, solution = (left * right).sum(axis=1), np.zeros_like(left[0]), rows.copy()
    for year, row in enumerate(rows):
        solution[year] = (row - (left[year] * earlier).sum(axis=0)) / diagonal[year]
        earlier += right[year] * solution[year]
    return solution.T.reshape(values.shape)
