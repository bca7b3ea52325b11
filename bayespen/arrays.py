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
    group = np.zeros(len(columns[0]), dtype=np.int64)
    size = 1
    for column in columns:
        codes, levels = pd.factorize(column, sort=True, use_na_sentinel=False)
        if size * len(levels) >= 2**62:
            group, seen = pd.factorize(group, sort=True)
            size = len(seen)
        group, size = group * len(levels) + codes, size * len(levels)
    group, seen = pd.factorize(group, sort=True)
    example = np.empty(len(seen), dtype=np.int64)
    example[group[::-1]] = np.arange(len(group))[::-1]
    return example, group
