"""Names for the array types, and the grouping of equal rows that every design relies on."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

# Named parameter arrays. Where curves are computed, each has a leading axis of draws.
Parameters = dict[str, Floats]

# Up to this many possible codes a row, marking those that occur is quicker than sorting.
_SPARSEST = 4


def blocks(count: int, size: int = 8192) -> list[slice]:
    """Rows a few at a time, so that the work on a large study stays in the processor's cache."""
    return [slice(start, start + size) for start in range(0, count, size)]


def distinct_rows(*columns: NDArray[Any]) -> tuple[Ints, Ints]:
    """Group equal rows: one example row of each group, and each row's group.

    Groups are numbered in sorted order, so the order of the rows has no effect on later sums.
    """
    group, size = _codes(np.asarray(columns[0]))
    for column in columns[1:]:
        if size >= len(group):
            group, size = _ranks(group, size)
            if size == len(group):  # Every row is already told apart.
                break
        codes, levels = _codes(np.asarray(column))
        if levels > 1:
            group *= levels
            group += codes
            size *= levels
    group, size = _ranks(group, size)
    example = np.empty(size, dtype=np.int64)
    example[group[::-1]] = np.arange(len(group))[::-1]
    return example, group


def _ranks(codes: Ints, size: int) -> tuple[Ints, int]:
    """Codes below `size`, renumbered without holes, and how many are left."""
    if size > _SPARSEST * len(codes):
        return _sorted_codes(codes)
    present = np.zeros(size, dtype=bool)
    present[codes] = True
    used = np.flatnonzero(present)
    rank = np.empty(size, dtype=np.int64)
    rank[used] = np.arange(len(used))
    return rank[codes], len(used)


def _codes(values: NDArray[Any]) -> tuple[Ints, int]:
    """A new array of whole numbers from 0, in the order of the values, and a bound above them."""
    if values.dtype.kind in "ib" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low < _SPARSEST * len(values):
            return np.subtract(values, low, dtype=np.int64), high - low + 1
    return _sorted_codes(values)


def _sorted_codes(values: NDArray[Any]) -> tuple[Ints, int]:
    """Each value's rank among the distinct values, and their number. NaN comes last."""
    if values.dtype.kind == "O" or len(pd.unique(values[:1000])) < 500:
        codes, levels = pd.factorize(values, sort=True, use_na_sentinel=False)
    else:  # Sorting beats hashing when few values repeat.
        levels, codes = np.unique(values, return_inverse=True)
    return codes, len(levels)
