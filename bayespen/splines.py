"""B-, M- and I-splines on one set of knots, and their roughness matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bayespen.arrays import Floats
from bayespen.errors import warn
from bayespen.storable import storable

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

# Knots closer than this share of the whole range count as one.
_KNOT_RESOLUTION = 1e-6


@storable("spline_basis")
@dataclass(frozen=True, eq=False)
class SplineBasis:
    """Splines of one degree on increasing `knots`, both ends included.

    Each method returns one column per basis function, and NaN outside the knots.
    """

    knots: Floats
    degree: int = 3

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return len(self.knots) - 1 + self.degree

    @cached_property
    def padded_knots(self) -> Floats:
        """The knots with both ends repeated, as SciPy wants them."""
        return np.pad(np.asarray(self.knots, dtype=float), self.degree, mode="edge")

    @cached_property
    def widths(self) -> Floats:
        """The area under each B-spline. M-spline weights `rate * widths` give a flat hazard."""
        order = self.degree + 1
        return (self.padded_knots[order:] - self.padded_knots[:-order]) / order

    @cached_property
    def centres(self) -> Floats:
        """The Greville ages: B-spline coefficients equal to these give the line y = age."""
        if self.degree == 0:
            return (self.knots[1:] + self.knots[:-1]) / 2
        windows = np.lib.stride_tricks.sliding_window_view(self.padded_knots[1:-1], self.degree)
        return windows.mean(axis=1)

    @cached_property
    def _functions(self) -> "BSpline":
        from scipy.interpolate import BSpline

        return BSpline(self.padded_knots, np.eye(self.size), self.degree, extrapolate=False)

    def b_splines(self, ages: ArrayLike, derivative: int = 0) -> Floats:
        """The basis that sums to one at every age."""
        return self._functions(np.asarray(ages, dtype=float), nu=derivative)

    def m_splines(self, ages: ArrayLike, derivative: int = 0) -> Floats:
        """The basis whose functions each integrate to one."""
        return self.b_splines(ages, derivative) / self.widths

    def i_splines(self, ages: ArrayLike) -> Floats:
        """The integrals of the M-splines from the first knot."""
        return self._integrals(np.asarray(ages, dtype=float))

    @cached_property
    def _integrals(self) -> "BSpline":
        from scipy.interpolate import BSpline

        # An I-spline is a tail sum of the B-splines of the next degree (Ramsay 1988).
        tail_sums = np.tri(self.size + 1, self.size, k=-1)
        knots = np.pad(self.padded_knots, 1, mode="edge")
        return BSpline(knots, tail_sums, self.degree + 1, extrapolate=False)

    def roughness(self) -> Floats:
        """Ω = ∫M''M''ᵀ, exact by Gauss–Legendre quadrature on each span."""
        nodes, weights = np.polynomial.legendre.leggauss(max(self.degree - 1, 1))
        half_spans = np.diff(self.knots)[:, None] / 2
        ages = (self.knots[:-1, None] + half_spans * (1 + nodes)).ravel()
        curvature = self.m_splines(ages, derivative=2)
        return curvature.T @ (curvature * (half_spans * weights).reshape(-1, 1))


def merge_knots(interior: ArrayLike, first: float, last: float, quiet: bool = False) -> Floats:
    """All knots from `first` to `last`. Those that coincide or lie outside merge with a warning."""
    wanted = np.sort(np.asarray(interior, dtype=float))
    resolution = _KNOT_RESOLUTION * (last - first)
    kept = wanted[(wanted > first + resolution) & (wanted < last - resolution)]
    kept = kept[np.diff(kept, prepend=-np.inf) > resolution]
    if len(kept) < len(wanted) and not quiet:
        warn(
            f"Only {len(kept)} of {len(wanted)} interior knots are distinct and lie between ages "
            f"{first:g} and {last:g}; the others were merged. Ask for fewer knots to avoid this."
        )
    return np.concatenate([[first], kept, [last]])
