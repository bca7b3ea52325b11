"""Place the knots of the hazard ratio and of the baseline where the onsets can support them."""

from collections.abc import Sequence

import numpy as np

from bayespen.arrays import Floats
from bayespen.data.limits import MAX_KNOTS
from bayespen.errors import check_count, warn
from bayespen.splines import SplineBasis, merge_knots, quantile_knots

Knots = int | Sequence[float] | None

_BASELINE_KNOTS = 5


def ratio_basis(
    onsets: Floats, first: float, last: float, knots: Knots, degree: int
) -> SplineBasis:
    """The B-splines of β(t). By default there are ⌊onsets^(1/3)⌋ − 1 interior knots."""
    default = min(int(np.cbrt(len(onsets)) + 1e-9) - 1, MAX_KNOTS)
    wanted = SplineBasis(_place("interior_knots", knots, default, onsets, first, last), degree)
    ages = np.unique(onsets)
    basis = wanted
    while not _is_determined(basis, ages):
        if len(basis.knots) > 2:
            # Merge the two neighbouring spans that hold the fewest onset ages.
            held = np.histogram(ages, basis.knots)[0]
            basis = SplineBasis(np.delete(basis.knots, 1 + np.argmin(held[1:] + held[:-1])), degree)
        else:
            basis = SplineBasis(basis.knots, basis.degree - 1)
    if basis.degree < degree or (basis.size < wanted.size and knots is not None):
        warn(
            f"The {len(ages)} distinct onset ages cannot support {len(wanted.knots) - 2} interior "
            f"knots of degree {degree}, so knots were merged: the hazard ratio has "
            f"{len(basis.knots) - 2} of degree {basis.degree}."
        )
    return basis


def baseline_basis(onsets: Floats, last: float, knots: Knots) -> SplineBasis:
    """The cubic M-splines of the baseline, from birth."""
    return SplineBasis(_place("baseline_knots", knots, _BASELINE_KNOTS, onsets, 0.0, last))


def _place(
    argument: str, knots: Knots, default: int, onsets: Floats, first: float, last: float
) -> Floats:
    if knots is None:
        return quantile_knots(onsets, default, first, last, quiet=True)
    if np.ndim(knots) == 0:
        check_count(argument, knots, most=MAX_KNOTS)
        return quantile_knots(onsets, int(knots), first, last)  # type: ignore[arg-type]
    ages = np.asarray(knots)
    if ages.ndim > 1 or len(ages) > MAX_KNOTS or ages.dtype.kind not in "iuf":
        raise ValueError(f"{argument} must be a count or a list of at most {MAX_KNOTS} ages.")
    return merge_knots(ages, first, last)


def _is_determined(basis: SplineBasis, ages: Floats) -> bool:
    """Schoenberg–Whitney: each B-spline needs an onset age of its own inside its support."""
    knots, used = basis.padded_knots, -1
    for index in range(basis.size):
        side = "left" if index == 0 or basis.degree == 0 else "right"
        used = max(used + 1, int(np.searchsorted(ages, knots[index], side=side)))  # type: ignore[call-overload]
        end = knots[index + basis.degree + 1]
        if used >= len(ages) or (ages[used] >= end and index < basis.size - 1):
            return False
    return True
