"""Refuse covariates whose effects no data could separate."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.linalg import solve_triangular

from bayespen.arrays import Floats
from bayespen.data.limits import MAX_LEVELS
from bayespen.data.table.roles import named_like_an_id, names_people
from bayespen.errors import DataError, listing

_FEW = 20  # so few distinct values are levels, whatever the column is called


def refuse_many_levels(name: str, n_levels: int, n_rows: float) -> None:
    """Refuse a categorical covariate that is an id, or has more levels than the limit."""
    if n_levels > _FEW and (n_levels > n_rows / 2 or names_people(name)):
        raise DataError(
            f"covariate {name!r} has {n_levels:,} levels in {n_rows:,.0f} rows, so it looks like "
            "an id or a measurement, not a grouping. Take it out of the formula, or group it."
        )
    if n_levels > MAX_LEVELS:
        raise DataError(
            f"covariate {name!r} has {n_levels:,} levels, and the limit is {MAX_LEVELS}. If it is "
            "an id, take it out of the formula; otherwise merge levels."
        )


def refuse_numeric_id(name: str, values: Floats, n_rows: int) -> None:
    """Refuse whole numbers that are named like an id, or that simply count the rows."""
    if len(values) <= _FEW or np.any(values != np.floor(values)):
        return
    n_distinct = len(np.unique(values))
    counts_rows = n_distinct == n_rows > 5 * _FEW and np.ptp(values) < 2 * n_rows
    if n_distinct > _FEW and (named_like_an_id(name) or counts_rows):
        raise DataError(
            f"covariate {name!r} looks like an id: it has {n_distinct:,} different whole numbers. "
            f"Take it out of the formula. If it is a measurement, write I({name})."
        )


def collinear_terms(terms: Sequence[str], matrices: Iterable[Floats]) -> str:
    """A message on any terms that are constant or follow from earlier ones in `matrices`."""
    cross = np.zeros((len(terms), len(terms)))
    total, count = np.zeros(len(terms)), 0
    origin = None
    for matrix in matrices:
        # Measured from one of the rows, so that a large offset costs no digits.
        origin = matrix[0] if origin is None else origin
        shifted = matrix - origin
        cross += shifted.T @ shifted
        total += shifted.sum(axis=0)
        count += len(matrix)
    cross -= np.outer(total, total) / count
    spread = np.sqrt(np.maximum(np.diag(cross), 0))

    problems = []
    kept: list[int] = []
    cholesky = np.zeros_like(cross)
    for at, term in enumerate(terms):
        if spread[at] == 0:
            problems.append(f"term {term!r} is constant: it has the same value for everyone.")
            continue
        factor = cholesky[: len(kept), : len(kept)]
        row = cross[kept, at] / (spread[kept] * spread[at])
        row = solve_triangular(factor, row, lower=True) if kept else row
        unexplained = 1 - row @ row
        if unexplained < 1e-10:
            slopes = solve_triangular(factor.T, row)
            others = [terms[kept[other]] for other in np.flatnonzero(np.abs(slopes) > 1e-5)]
            problems.append(f"term {term!r} is collinear with {listing(others)}.")
        else:
            cholesky[len(kept), : len(kept) + 1] = [*row, np.sqrt(unexplained)]
            kept.append(at)
    more = [f"So are {len(problems) - 8} more."] if len(problems) > 8 else []
    fix = "Such effects cannot be estimated. Take them out of the formula, or merge levels."
    return "\n".join([*problems[:8], *more, fix]) if problems else ""
