"""A paper's confidence limits as draws of its figures."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.counselling.figures import Figures
from bayespen.results.curves import Kind
from bayespen.results.spread import DrawnSpread, Spread
from bayespen.results.uncertainty import Quantity, Uncertainty, one_draw
from bayespen.storable import storable

# Every figure takes the same evenly spread normal deviates. With this many, the 2.5th percentile
# is one of them, so that the tables give back the limits that were typed.
_DRAWS = 300
_DEVIATES = ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
# A smooth quantity is computed at these deviates, and at the others by a polynomial on each side.
_NODES = np.array([0, 0.45, 1.2, 2.0, 2.7])
_MOST_INTERPOLATED = 2


@storable("typed_limits")
@dataclass(frozen=True, eq=False)
class TypedLimits(Uncertainty):
    """Each disease's `figures`, under the name of its parameter.

    Two figures of one disease and group have normal deviates with this `correlation`. Those of
    different diseases or groups are independent.
    """

    figures: Mapping[str, Figures]
    correlation: float = 1.0

    @property
    def label(self) -> str:
        moved = "together" if self.correlation == 1 else f"with correlation {self.correlation:g}"
        return f"the published limits, moved {moved}"

    def spread(self, quantity: Quantity, estimate: Parameters, kind: Kind, ages: Floats) -> Spread:
        values: Floats
        # A sum over many families is too slow to repeat for every draw, and its log is smooth.
        if kind == "real" and self.correlation == 1 and self._series[1] <= _MOST_INTERPOLATED:
            nodes, weights = self._interpolation
            values = weights @ quantity(nodes)
        else:
            values = quantity(self.draws)
        rule: Any = "hazen"
        return DrawnSpread(quantity(one_draw(estimate))[0], values, kind, rule)

    @cached_property
    def draws(self) -> Parameters:
        """The figures, drawn."""
        draws, rng = {}, np.random.default_rng(1)
        for name, series in self._series[0].items():
            deviates = self._shared[:, series]
            if self.correlation < 1:
                apart = np.sqrt(1 - self.correlation) * rng.standard_normal(deviates.shape)
                deviates = _evenly_spread(np.sqrt(self.correlation) * deviates + apart)
            draws[name] = self.figures[name].moved(deviates)
        return draws

    @cached_property
    def _series(self) -> tuple[dict[str, Ints], int]:
        """Which shared deviate moves each figure, and how many there are."""
        series, count = {}, 0
        for name, figures in self.figures.items():
            groups = np.unique(figures.genotype[figures.uncertain])
            series[name] = np.where(
                figures.uncertain, count + np.searchsorted(groups, figures.genotype), 0
            )
            count += len(groups)
        return series, count

    @cached_property
    def _shared(self) -> Floats:
        """Draws by series. The steps of a lattice pair the series' deviates evenly."""
        count, root = self._series[1], 2.0
        for _ in range(60):  # The golden ratio's counterpart for so many dimensions.
            root = (1 + root) ** (1 / max(count, 2))
        steps = np.append(1 / _DRAWS, root ** -np.arange(1.0, count))
        return _evenly_spread((np.arange(_DRAWS)[:, None] + 0.5) * steps % 1)

    @cached_property
    def _interpolation(self) -> tuple[Parameters, Floats]:
        """The figures at a grid of deviates, and the weights that carry values to the draws."""
        nodes, centre = np.append(-_NODES[:0:-1], _NODES), len(_NODES) - 1
        weights = []
        for deviates in self._shared.T:
            on_side = np.vander(np.abs(deviates), len(_NODES)) @ np.linalg.inv(np.vander(_NODES))
            columns = centre + np.sign(deviates)[:, None].astype(int) * np.arange(len(_NODES))
            weights.append(np.zeros((_DRAWS, len(nodes))))
            np.put_along_axis(weights[-1], columns, on_side, axis=1)
        grid = np.array(list(itertools.product(nodes, repeat=len(weights))))
        moved = {k: self.figures[k].moved(grid[:, series]) for k, series in self._series[0].items()}
        return moved, reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(_DRAWS, -1), weights)


def _evenly_spread(values: Floats) -> Floats:
    """The evenly spread deviates, in the order of each column's values."""
    return _DEVIATES[values.argsort(axis=0).argsort(axis=0)]
