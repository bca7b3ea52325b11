"""Names for the array types, and the grouping of equal rows that every design relies on."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]

# Named parameter arrays. Where curves are computed, each has a leading axis of draws.
Parameters = dict[str, Floats]


def distinct_rows(*columns: NDArray[Any]) -> tuple[Ints, Ints]:
    """Group equal rows: one example row of each group, and each row's group.

    Groups are numbered in sorted order, so the order of the rows has no effect on later sums.
    """
    group, size = _ranks(np.asarray(columns[0]))
    for column in columns[1:]:
        if size == len(group):  # Every row is already told apart.
            break
        codes, levels = _ranks(np.asarray(column))
        group, size = _ranks(group * levels + codes)
    example = np.empty(size, dtype=np.int64)
    example[group[::-1]] = np.arange(len(group))[::-1]
    return example, group


def _ranks(values: NDArray[Any]) -> tuple[Ints, int]:
    """Each value's rank among the distinct values, and their number. NaN comes last."""
    if values.dtype.kind in "ib" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low < 4 * len(values):  # Small codes are counted, not sorted.
            offsets = values.astype(np.int64) - low
            rank = np.cumsum(np.bincount(offsets) > 0)
            return rank[offsets] - 1, int(rank[-1])
    if values.dtype.kind == "O" or len(pd.unique(values[:1000])) < 500:
        codes, levels = pd.factorize(values, sort=True, use_na_sentinel=False)
    else:  # Sorting beats hashing when few values repeat.
        levels, codes = np.unique(values, return_inverse=True)
    return codes, len(levels)
