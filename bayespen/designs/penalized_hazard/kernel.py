"""The paper's comparator: the Nelson-Aalen estimator, smoothed by an Epanechnikov kernel."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Floats
from bayespen.designs.penalized_hazard.records import Records
from bayespen.errors import DataError, warn
from bayespen.nonparametric import RiskSets, risk_sets
from bayespen.results.axes import GREY, draw_curve, finish, new_axes
from bayespen.results.tables import check_ages, supported_ages

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The search puts the onsets on a grid, so that its cost does not grow with the number of pairs.
_GRID_POINTS = 4096
# The bandwidths that it tries, as shares of the range of the onset ages.
_BANDWIDTHS = np.geomspace(1 / 200, 0.4, 60)
# It scores the ages at which at least this share of the largest risk set is at risk.
_AMPLE_SHARE = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class KernelHazard:
    """Σ K((t − tᵢ)/b)·ΔΛᵢ/b over the jumps of the Nelson-Aalen estimator (Ramlau-Hansen 1983).

    Attributes
    ----------
    bandwidth : float
        b, the kernel's half-width.

    Examples
    --------
    >>> import bayespen as bp
    >>> data = bp.simulate("weibull_hazard", random_seed=1).data
    >>> bp.PenalizedHazard(data).smoothed_nelson_aalen(bandwidth=3)
    Nelson-Aalen hazard, smoothed with bandwidth 3
    """

    bandwidth: float
    _onset_ages: Floats
    _jumps: Floats
    _variances: Floats

    @property
    def support(self) -> tuple[float, float]:
        """The paper's interval J: the ages at least one bandwidth inside the range of onsets.

        Examples
        --------
        >>> import bayespen as bp, pandas as pd
        >>> data = pd.DataFrame({"age": [10, 20, 30, 40], "affected": 1})
        >>> bp.PenalizedHazard(data).smoothed_nelson_aalen(bandwidth=5).support
        (15.0, 35.0)
        """
        first, last = self._onset_ages[[0, -1]]
        return float(first + self.bandwidth), float(last - self.bandwidth)

    def hazard(self, ages: ArrayLike) -> pd.DataFrame:
        """`age`, `estimate` and `se`, which are NaN outside `support`.

        Examples
        --------
        >>> import bayespen as bp, pandas as pd
        >>> data = pd.DataFrame({"age": [10, 20, 30, 40], "affected": 1})
        >>> kernel = bp.PenalizedHazard(data).smoothed_nelson_aalen(bandwidth=5)
        >>> round(kernel.hazard(30)["estimate"].item(), 3)
        0.075
        """
        asked = check_ages(ages)
        values = np.full((len(asked), 2), np.nan)
        for row in np.flatnonzero(supported_ages(asked, *self.support)):
            ends = asked[row] + np.array([-1, 1]) * self.bandwidth
            near = slice(*np.searchsorted(self._onset_ages, ends))
            weights = _kernel(asked[row] - self._onset_ages[near], self.bandwidth)
            values[row] = weights @ self._jumps[near], np.sqrt(weights**2 @ self._variances[near])
        return pd.DataFrame({"age": asked, "estimate": values[:, 0], "se": values[:, 1]})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the estimate, on the axes of a fit's hazard plot if they are given.

        Examples
        --------
        >>> import bayespen as bp
        >>> model = bp.PenalizedHazard(bp.simulate("mixture_hazard", random_seed=1).data)
        >>> ax = model.smoothed_nelson_aalen(3).plot(ax=model.fit_reference().plot("hazard"))
        >>> round(float(ax.lines[-1].get_ydata()[0]), 2)
        0.06
        """
        ax = new_axes(ax)
        ages = np.linspace(*self.support, 400)
        label = f"Smoothed Nelson-Aalen, bandwidth {self.bandwidth:.2g}"
        estimate = self.hazard(ages)["estimate"]
        draw_curve(ax, ages, estimate, label=label, color=GREY, linewidth=1, linestyle="--")
        legend = ax.get_legend()
        title = legend.get_title().get_text() if legend else ""
        return finish(ax, "Age", "Hazard", legend_title=title)

    def __repr__(self) -> str:
        return f"Nelson-Aalen hazard, smoothed with bandwidth {self.bandwidth:.3g}"


def midpoint_risk_sets(records: Records) -> RiskSets | None:
    """The risk sets with each onset at the middle of its interval; None under right truncation."""
    if records.has_truncation:
        return None
    after_birth = records.affected & (records.upper > 0)
    return risk_sets(records.midpoint, after_birth, entry=records.entry, weights=records.count)


def smooth_nelson_aalen(
    sets: RiskSets | None, intervals: float, bandwidth: float | None = None
) -> KernelHazard:
    """The estimator at `bandwidth`, or at the one that cross-validation chooses."""
    if sets is None:
        raise DataError("The Nelson-Aalen estimator cannot allow for right truncation.")
    if len(sets.ages) < 3:
        raise DataError("Kernel smoothing needs at least 3 distinct onset ages.")
    half_range = (sets.ages[-1] - sets.ages[0]) / 2
    if bandwidth is None:
        bandwidth = _cross_validated_bandwidth(sets)
    elif not hasattr(bandwidth, "__float__") or not 0 < bandwidth < half_range:
        raise ValueError(
            f"bandwidth must lie between 0 and {half_range:g}, half the range of the onset ages, "
            f"not {bandwidth!r}."
        )
    if intervals:
        warn(
            f"The Nelson-Aalen estimator needs exact onset ages, so the {intervals:,.0f} that are "
            "known only to an interval were put at its middle."
        )
    return KernelHazard(float(bandwidth), sets.ages, sets.hazard, sets.hazard / sets.at_risk)


def _cross_validated_bandwidth(sets: RiskSets) -> float:
    """The b that minimises ∫λ̂² − 2·Σᵢ≠ⱼ K((tᵢ − tⱼ)/b)·ΔΛᵢ·ΔΛⱼ/b, the error less a constant.

    The integral and the sum over i cover the ages with enough people at risk; otherwise the last
    few jumps would decide. Tied onsets make one jump and are left out together, so that rounded
    ages cannot pull b to zero.
    """
    span = sets.ages[-1] - sets.ages[0]
    step = span / (_GRID_POINTS - 1)
    cells = np.rint((sets.ages - sets.ages[0]) / step).astype(int)
    jumps, squares = np.bincount(cells, sets.hazard), np.bincount(cells, sets.hazard**2)
    ample = cells[sets.at_risk >= _AMPLE_SHARE * sets.at_risk.max()]
    scored = slice(ample[0], ample[-1] + 1)
    spectrum = np.fft.rfft(jumps, 2 * _GRID_POINTS)
    distances = step * np.fft.fftfreq(2 * _GRID_POINTS, 0.5 / _GRID_POINTS)

    def error(bandwidth: float) -> float:
        weights = _kernel(distances, bandwidth)
        hazard = np.fft.irfft(spectrum * np.fft.rfft(weights))[scored]
        left_out = hazard @ jumps[scored] - weights[0] * squares[scored].sum()
        return step * (hazard @ hazard) - 2 * left_out

    return float(min(span * _BANDWIDTHS, key=error))


def _kernel(distances: Floats, bandwidth: float) -> Floats:
    return 0.75 * np.maximum(1 - (distances / bandwidth) ** 2, 0) / bandwidth
