"""What a design needs to draw replicates of its own study."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayespen.arrays import Bools, Floats, Ints
from bayespen.nonparametric import kaplan_meier


@dataclass(frozen=True)
class Outcomes:
    """One entry for each person, or period, whose outcome the likelihood models."""

    # The age at onset or censoring. An onset known to an interval stands at its middle.
    age: Floats
    affected: Bools
    # The position of each entry's family or person in `Units.labels`.
    unit: Ints
    # The label of the curve in which a predictive check shows each entry.
    group: ArrayLike
    entry: Floats | None = None
    group_name: str = "group"
    weights: Floats | None = None

    def onsets_by_unit(self, units: int, affected: Bools) -> NDArray[Any]:
        """Each unit's onsets, with any weights, in one study or in each of several."""
        weights = np.ones(len(self.age)) if self.weights is None else self.weights
        sums = [np.bincount(self.unit[on], weights[on], units) for on in np.atleast_2d(affected)]
        dtype = np.int64 if self.weights is None else np.float64
        return np.array(sums, dtype=dtype).reshape(*affected.shape[:-1], units)


def censoring_ages(
    age: Floats,
    affected: Bools,
    entry: Floats | None,
    draws: int,
    rng: np.random.Generator,
    weights: Floats | None = None,
) -> Floats:
    """Draws by people: the age to which each would have been followed without an onset.

    The unaffected keep their own. An onset hides it, so it is drawn from the Kaplan–Meier curve of
    censoring, from the onset on. Whoever outlasts that curve is followed to the oldest age.
    """
    followed = kaplan_meier(age, ~affected, entry=entry, weights=weights)
    onsets = age[affected]
    levels = followed(onsets, before=True) * rng.random((draws, len(onsets)))
    step = np.searchsorted(-followed.values, -levels)
    ages = np.tile(np.asarray(age, dtype=float), (draws, 1))
    ages[:, affected] = np.maximum(np.append(followed.ages, age.max())[step], onsets)
    return ages


def ages_reaching(
    cumulative: Floats, grid: Floats, curve: Ints, level: Floats, steps: bool = False
) -> Floats:
    """The first age at which each person's `curve` reaches their `level`, or infinity if never.

    `cumulative` is draws by curves by `grid`, and does not fall with age. `level` is draws by
    people. Between the ages of the grid a curve is straight, or with `steps` level.

    >>> hazard, grid = np.array([[[0.0, 1.0, 3.0]]]), np.array([0.0, 10.0, 20.0])
    >>> ages_reaching(hazard, grid, np.zeros(3, int), np.array([[0.5, 2.0, 4.0]])).tolist()
    [[5.0, 15.0, inf]]
    """
    values, last = cumulative.ravel(), len(grid) - 1
    first = (np.arange(len(cumulative))[:, None] * cumulative.shape[1] + curve) * len(grid)
    # A binary search in all the curves at once, for the number of values below the level.
    below = np.zeros(level.shape, dtype=np.intp)
    for stride in 2 ** np.arange(len(grid).bit_length())[::-1]:
        below += stride * (values[first + np.minimum(below + stride - 1, last)] < level)
    after = np.minimum(below, last)
    ages = grid[after]
    if not steps:
        before = np.maximum(after - 1, 0)
        high, low = values[first + after], values[first + before]
        with np.errstate(divide="ignore", invalid="ignore"):
            short = np.where(high > low, (high - level) / (high - low), 0)
            ages = ages - short * (ages - grid[before])
    return np.where(below > last, np.inf, ages)
