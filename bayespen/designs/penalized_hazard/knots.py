"""Where the knots go, and the scale of the roughness penalty on them."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import factorial

from bayespen.arrays import Floats
from bayespen.designs.penalized_hazard.records import Records
from bayespen.errors import check_count
from bayespen.splines import SplineBasis, merge_knots

MOST_KNOTS = 100
# An accelerated baseline reaches this multiple of the last age, on spans that grow by _GROWTH.
_REACH, _GROWTH = 2.0, 3.0
# ∫g''² / ∫g² on [0, 1] for the smoothest function g that is orthogonal to straight lines.
_LEAST_ROUGHNESS = 500.0


def place_knots(knots: int | Sequence[float], records: Records) -> Floats:
    """Equally spaced knots over the data's ages, or the user's own once they are checked."""
    first, last = records.first_age, records.last_age
    if np.ndim(knots) == 0:
        check_count("knots", knots, least=2, most=MOST_KNOTS)
        return np.linspace(first, last, int(np.asarray(knots)))
    try:
        ages = np.sort(np.asarray(knots, dtype=float))
    except (TypeError, ValueError):
        ages = np.empty(0)
    if ages.ndim != 1 or not 2 <= len(ages) <= MOST_KNOTS or not np.isfinite(ages).all():
        raise ValueError(
            f"knots must be a count or a list of 2 to {MOST_KNOTS} ages, not {knots!r}."
        )
    if ages[0] > first or ages[-1] < last:
        raise ValueError(
            f"The knots run from {ages[0]:g} to {ages[-1]:g}, but the data run from {first:.10g} "
            f"to {last:.10g}. The list includes both ends: widen it, or give a count."
        )
    return merge_knots(ages[1:-1], ages[0], ages[-1])


def with_midpoints(knots: Floats) -> Floats:
    """Add a knot between each two."""
    return np.union1d(knots, (knots[1:] + knots[:-1]) / 2)


def with_outer_knots(knots: Floats) -> Floats:
    """Add knots down to age 0 and far past the last, for clocks that run slow or fast.

    Where no clock reaches, the penalty continues the hazard as a straight line.
    """
    ages = list(knots)
    while ages[-1] < _REACH * knots[-1]:
        ages.append(ages[-1] + _GROWTH * (ages[-1] - ages[-2]))
    while ages[0] > 0:
        span = _GROWTH * (ages[1] - ages[0])
        ages.insert(0, ages[0] - span if ages[0] > 1.5 * span else 0.0)
    return np.array(ages)


@lru_cache(maxsize=4)
def roughness_root(basis: SplineBasis) -> Floats:
    """R with R'R = Ω, one row for each way in which a hazard can depart from a straight line."""
    roughness = basis.roughness()
    scale = np.sqrt(np.diag(roughness))
    sizes, axes = np.linalg.eigh(roughness / np.outer(scale, scale))
    return (axes[:, 2:] * np.sqrt(np.maximum(sizes[2:], 0))).T * scale


def penalty_root(basis: SplineBasis, records: Records) -> Floats:
    """The same in the units of the records' counts, so that κ stands against weights as given."""
    return roughness_root(basis) / np.sqrt(records.mean_weight)


def kappa_for(departure: float, records: Records) -> float:
    """The κ under which the hazard departs from a straight line by about `departure`.

    κ has the units of time⁵, so every search and every prior is stated through this.
    """
    span = records.last_age - records.first_age
    return records.mean_weight * span**3 / (2 * _LEAST_ROUGHNESS * departure**2)


def polynomial_pieces(basis: SplineBasis) -> Floats:
    """The I-splines as polynomials in the distance from each knot: (power, knot, basis function).

    Past the last knot the hazard stays as it is there.
    """
    derivatives = [basis.m_splines(basis.knots, order) for order in range(basis.degree + 1)]
    pieces = np.stack([basis.i_splines(basis.knots), *derivatives])
    pieces[2:, -1] = 0
    return pieces / factorial(np.arange(len(pieces)))[:, None, None]
