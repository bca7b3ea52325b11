"""Compare and translate a column's values, whatever their case, spacing and type."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayespen.arrays import Bools, Ints
from bayespen.data.table.cells import Cells
from bayespen.data.table.values import MISSING_AMONG_NUMBERS


def _distinct_keys(column: pd.Series) -> tuple[Ints, list[str]]:
    index, texts, _ = Cells(column, (), {}).distinct()
    keys = [text.casefold() for text in texts]
    return index, ["" if key in MISSING_AMONG_NUMBERS else key for key in keys]


def spelt(column: pd.Series) -> NDArray[np.object_]:
    """Each cell's key, with "" for missing."""
    index, keys = _distinct_keys(column)
    return np.array(keys, dtype=object)[index]


def among(column: pd.Series, keys: Collection[str]) -> Bools:
    """Which cells are spelt like one of `keys`."""
    index, held = _distinct_keys(column)
    return np.array([key in keys for key in held], dtype=bool)[index]


def replaced(column: pd.Series, where: Bools, others: Any) -> pd.Series:
    """`column` with `others` in some rows, as numbers if it is then all numbers."""
    if not where.any():
        return column
    values = np.where(where, np.asarray(others, dtype=object), column.to_numpy(dtype=object))
    blank = np.flatnonzero(pd.isna(values))
    values[[at for at in blank if values[at] is None or values[at] is pd.NA]] = np.nan
    return pd.Series(values, index=column.index, dtype=object).infer_objects()


def translated(column: pd.Series, meanings: Mapping[str, object]) -> pd.Series:
    """`column` with the meanings of its codes. Other cells stay, for a model's `codes` to read."""
    index, keys = _distinct_keys(column)
    known = np.array([key in meanings for key in keys], dtype=bool)
    return replaced(column, known[index], np.array([*map(meanings.get, keys)], dtype=object)[index])


def without(column: pd.Series, keys: Collection[str], rows: Bools | bool = True) -> pd.Series:
    """`column` with blanks in place of `keys`, in all rows or some."""
    blank = among(column, keys) & rows
    return replaced(column, blank, np.nan) if column.dtype == object else column.mask(blank)
