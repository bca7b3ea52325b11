"""Recognise ages that were recorded in groups, such as five-year ones."""

import numpy as np

from bayespen.arrays import Bools, Floats

# Fewer ages than this can tie by chance, or in a worked example.
_FEWEST_AGES = 20
# A group is wide from this share of the oldest age: two years in a lifetime.
_WIDE = 0.02


def group_width(ages: Floats) -> float:
    """The usual gap between `ages` if most are tied and the gap is wide, and otherwise 0.

    Examples
    --------
    >>> group_width(np.repeat([40.0, 50, 55, 60], 6)), group_width(np.arange(100.0).repeat(6))
    (5.0, 0.0)
    """
    distinct, counts = np.unique(ages[ages > 0], return_counts=True)
    if counts.sum() < _FEWEST_AGES or len(distinct) < 2 or np.median(counts) < 2:
        return 0.0
    width = float(np.quantile(np.diff(distinct), 0.5, method="lower"))
    return width if width >= _WIDE * distinct[-1] else 0.0


def on_grid(ages: Floats, width: float, origin: float = 0.0) -> Bools:
    """Mark the ages that lie a whole number of `width`s from `origin`, and the blanks."""
    steps = (ages - origin) / width
    return ~(np.abs(steps - np.round(steps)) > 1e-9)
