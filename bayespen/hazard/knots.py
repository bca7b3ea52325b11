"""Place the knots of the hazard ratio and of the baseline where the onsets can support them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayespen.arrays import Floats
from bayespen.data.limits import MAX_KNOTS
from bayespen.errors import check_count, warn
from bayespen.hazard.onsets import Onsets
from bayespen.splines import SplineBasis, merge_knots

Knots = int | Sequence[float] | None

_BASELINE_KNOTS, _WIDEST = 6, 1.5


def ratio_basis(
    onsets: Onsets, first: float, last: float, knots: Knots, degree: int
) -> SplineBasis:
    """The B-splines of β(t). By default there are ⌊onsets^(1/3)⌋ − 1 interior knots."""
    default = min(int(np.cbrt(len(onsets)) + 1e-9) - 1, MAX_KNOTS)

    def place(count: int) -> Floats:
        return onsets.quantiles(np.arange(1, count + 1) / (count + 1))

    interior = _interior("interior_knots", default if knots is None else knots, place)
    wanted = SplineBasis(merge_knots(interior, first, last, quiet=knots is None), degree)
    ages = np.unique(onsets.ages)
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


def simpler_basis(basis: SplineBasis) -> SplineBasis | None:
    """Half of the interior knots, or one degree less if there are none. None for a constant."""
    interior = len(basis.knots) - 2
    if not interior:
        return SplineBasis(basis.knots, basis.degree - 1) if basis.degree else None
    kept = np.linspace(0, interior + 1, interior // 2 + 2).round().astype(int)
    return SplineBasis(basis.knots[kept], basis.degree)


def refinement(simple: SplineBasis, full: SplineBasis) -> Floats:
    """The matrix that turns coefficients of `simple` into those of the same curve in `full`."""
    if simple is full:
        return np.eye(full.size)
    ages = full.centres.clip(full.knots[0], full.knots[-1])
    return np.linalg.solve(full.b_splines(ages), simple.b_splines(ages)).T


def baseline_basis(onsets: Onsets, last: float, knots: Knots) -> SplineBasis:
    """The cubic M-splines of the baseline, from birth.

    With positive weights they can rise across a span no faster than a cube, and many hazards do.
    The knots so crowd towards the youngest onsets: by default at 2%, 11%, 25%, 42%, 63% and 87% of
    them, with one more in each span that ends at over 1.5 times the age at which it starts.
    """

    def place(count: int) -> Floats:
        return onsets.quantiles(((np.arange(count) + 0.5) / max(count, 1)) ** 1.6)

    interior = _interior("baseline_knots", _BASELINE_KNOTS if knots is None else knots, place)
    if knots is None:
        starts = np.append(0, interior[:-1])
        extra = np.maximum(np.sqrt(starts * interior), (starts == 0) * interior / _WIDEST)
        interior = np.append(interior, extra[interior > _WIDEST * starts])
    return SplineBasis(merge_knots(interior, 0.0, last, quiet=knots is None))


def describe_knots(basis: SplineBasis) -> str:
    """The knots, or their number if they are many."""
    ages = ", ".join(f"{knot:.3g}" for knot in basis.knots)
    return f"knots at {ages if len(basis.knots) < 12 else f'{len(basis.knots)} ages'}"


def _interior(argument: str, knots: Any, place: Callable[[int], Floats]) -> Floats:
    """The user's ages, or as many as they asked for."""
    if np.ndim(knots) == 0:
        check_count(argument, knots, most=MAX_KNOTS)
        return place(int(knots))
    ages = np.asarray(knots)
    if ages.ndim > 1 or len(ages) > MAX_KNOTS or ages.dtype.kind not in "iuf":
        raise ValueError(f"{argument} must be a count or a list of at most {MAX_KNOTS} ages.")
    return ages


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
