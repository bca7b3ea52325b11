"""Compare and translate a column's values, whatever their case, spacing and type."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayespen.arrays import Bools
from bayespen.data.table.cells import Cells
from bayespen.data.table.values import MISSING_AMONG_NUMBERS


def spelt(column: pd.Series) -> NDArray[np.object_]:
    """Each cell's key, with "" for missing."""
    index, texts, _ = Cells(column, (), {}).distinct()
    keys = [text.casefold() for text in texts]
    return np.array(["" if key in MISSING_AMONG_NUMBERS else key for key in keys], object)[index]


def among(column: pd.Series, keys: Collection[str]) -> Bools:
    """Which cells are spelt like one of `keys`."""
    return pd.Series(spelt(column), dtype=object).isin(keys).to_numpy()


def replaced(column: pd.Series, where: Bools, others: Any) -> pd.Series:
    """`column` with `others` in some rows, as numbers if it is then all numbers."""
    if not where.any():
        return column
    values = np.where(where, np.asarray(others, dtype=object), column.to_numpy(dtype=object))
    values[[cell is None or cell is pd.NA for cell in values]] = np.nan
    return pd.Series(values, index=column.index, dtype=object).infer_objects()


def translated(column: pd.Series, meanings: Mapping[str, object]) -> pd.Series:
    """`column` with the meanings of its codes. Other cells stay, for a model's `codes` to read."""
    keys = spelt(column)
    return replaced(column, among(column, meanings), [meanings.get(key) for key in keys])


def without(column: pd.Series, keys: Collection[str], rows: Bools | bool = True) -> pd.Series:
    """`column` with blanks in place of `keys`, in all rows or some."""
    blank = among(column, keys) & rows
    return replaced(column, blank, np.nan) if column.dtype == object else column.mask(blank)
