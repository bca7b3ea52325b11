"""Name the rows of a DataFrame as they are numbered in the file that it was read from."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Ints, distinct_rows

_KEY = "read_from"


class _Origin(str):
    """A file's name, which carries the table as it was read, its rows' numbers, and the warnings.

    pandas copies, compares and serialises `attrs`. As a string, this survives all three cheaply.
    """

    table: pd.DataFrame
    numbers: Ints | None
    notes: tuple[str, ...]
    # The lines above and below the table, and the columns whose cells were written as 5%.
    caption: str = ""
    percentages: tuple[Any, ...] = ()

    def __deepcopy__(self, memo: object) -> "_Origin":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def remember_origin(
    table: pd.DataFrame, name: str, numbers: Ints | None, notes: Iterable[str] = ()
) -> None:
    """Note that the rows of `table` are rows `numbers` of the file `name`, read with `notes`."""
    origin = _Origin(name)
    origin.table, origin.numbers, origin.notes = table.copy(deep=False), numbers, tuple(notes)
    origin.table.attrs = {}
    table.attrs[_KEY] = origin


def remember_caption(table: pd.DataFrame, caption: str, percentages: Iterable[Any]) -> None:
    """Note what the file said of a table's unit, which its numbers no longer show."""
    origin = table.attrs[_KEY]
    origin.caption, origin.percentages = caption, tuple(percentages)


def as_published(data: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The table with its percentages as they were written, and its file's title and footnotes.

    They say nothing about numbers that were computed since, such as a rate divided by 100,000.
    """
    origin = data.attrs.get(_KEY)
    data = data.copy()
    data.attrs = {}
    if not isinstance(origin, _Origin) or not (origin.caption or origin.percentages):
        return data, ""
    caption, read = origin.caption, origin.table.to_numpy(dtype=object).ravel()
    for at, (_, column) in enumerate(data.items()):
        if column.dtype.kind == "f" and len(values := column.dropna()):
            if not values.isin(read).all():
                caption = ""
            elif any(values.isin(origin.table[name]).all() for name in origin.percentages):
                data.isetitem(at, column.map(lambda x: f"{100 * x:.12g}%", na_action="ignore"))
    return data, caption


def inherit_origin(table: pd.DataFrame, source: pd.DataFrame, notes: Iterable[str] = ()) -> None:
    """Give `table`, a row-for-row recoding of `source`, its row numbers and its notes."""
    names = RowNames(source)
    known = names.file is not None and table.index.equals(pd.RangeIndex(len(table)))
    notes = dict.fromkeys([*reading_notes(source), *notes])
    table.attrs = {}
    if known or notes:
        remember_origin(table, names.file or "", names.labels if known else None, notes)


def reading_notes(data: pd.DataFrame) -> tuple[str, ...]:
    """The warnings that were given when `data` was read."""
    return getattr(data.attrs.get(_KEY), "notes", ())


class RowNames:
    """What to call each row: its number in the file if that is certain, or else its index label.

    An index may hold people's ids or names. So `private` names, for the warnings that fits and
    reports keep, give a row's position unless the index is itself no more than row numbers.
    """

    def __init__(self, data: pd.DataFrame, private: bool = False) -> None:
        origin = data.attrs.get(_KEY)
        self.file: str | None = None
        self.labels: Any = data.index
        self.note, self._prefix = "", "row"
        numbers = getattr(origin, "numbers", None)
        if numbers is not None and _index_points_into(data, origin.table):
            self.file, self.labels = str(origin), numbers[data.index.to_numpy()]
            self.note = f"Rows are numbered as in {origin}."
        elif not origin and not data.index.is_unique:
            self.labels = np.arange(len(data))
            self.note = "Rows are counted from 0, as the DataFrame's index repeats."
        elif private and not _numbers_rows(data.index):
            self.labels, self._prefix = np.arange(len(data)), "row at position"
        elif origin:
            self.note = "Rows are named by the DataFrame's index, as it changed after reading."

    def __getitem__(self, position: int) -> str:
        return f"{self._prefix} {self.labels[position]}"


def _numbers_rows(index: pd.Index) -> bool:
    """Whether an index looks like pandas's own, perhaps after filtering and sorting."""
    if index.name is not None or index.dtype.kind != "i" or not len(index):
        return False
    return bool(index.min() >= 0 and index.max() < 10 * len(index) + 100)


def _index_points_into(data: pd.DataFrame, table: pd.DataFrame) -> bool:
    """Whether each index label is still the row's position in `table`.

    Filtering and sorting keep that true, and `reset_index` after them does not. The evidence is
    that no column has changed, or that the unchanged ones tell the rows apart as well as all do.
    """
    index = data.index.to_numpy()
    if index.dtype.kind != "i" or not len(index) or index.min() < 0 or index.max() >= len(table):
        return False
    once = set(data.columns[~data.columns.duplicated(keep=False)])
    shared = [name for name in table.columns[~table.columns.duplicated(keep=False)] if name in once]
    same = [name for name in shared if _equal(data[name], table[name].iloc[index])]
    if not same or len(same) == len(shared):
        return bool(same)

    def distinct(names: list[str]) -> int:
        return len(distinct_rows(*(pd.factorize(table[name])[0] for name in names))[0])

    return distinct(same) == distinct(shared)


def _equal(left: pd.Series, right: pd.Series) -> bool:
    first, second = (side.to_numpy(dtype=object, na_value=None) for side in (left, right))
    return all(a is b or (a == b) is True for a, b in zip(first, second, strict=True))
