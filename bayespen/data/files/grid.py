"""A sheet of text cells, and the table within it: its header, its rows and its columns."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayespen.arrays import Bools, Ints
from bayespen.data import limits
from bayespen.data.table.roles import is_usual_header
from bayespen.data.table.values import text_of, unquoted
from bayespen.errors import DataError, warn

Header = int | Literal["auto"] | None

HEAD_ROWS = 200  # the header is looked for among this many rows
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)? ?%?")


def count_numbers(cells: Iterable[str]) -> int:
    """How many cells look like numbers, with either decimal mark."""
    return sum(_NUMBER.fullmatch(cell.strip()) is not None for cell in cells)


def name_rows(rows: Ints) -> str:
    """`row 3, row 9 and 2 more`, from positions in a grid."""
    more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
    return ", ".join(f"row {row + 1}" for row in rows[:5]) + more


class Grid:
    """Rows of text cells, of any lengths, without stray spaces.

    Attributes
    ----------
    lengths
        The cells in each row.
    filled
        Of those, the ones that are not empty.
    stored_numbers
        The texts of a workbook's number cells, in which a point can only be the decimal mark.
    """

    def __init__(self, cells: pa.Array, lengths: Ints) -> None:
        limits.check_table(1, lengths.max(initial=0))
        self.cells, self.lengths = pc.utf8_trim_whitespace(cells), lengths
        self.stored_numbers: set[str] = set()
        self._starts = np.cumsum(lengths) - lengths
        self.filled = np.zeros(len(lengths), dtype=np.int64)
        some = lengths > 0
        self.filled[some] = np.add.reduceat(
            has_text(self.cells), self._starts[some], dtype=np.uint16
        )

    @classmethod
    def of_rows(cls, rows: Iterable[Sequence[str]]) -> "Grid":
        """Pack rows a block at a time, so that their cells are never all Python strings at once."""
        rows, chunks, lengths = iter(rows), [], [np.zeros(0, dtype=np.int64)]
        while block := list(islice(rows, 500)):
            lengths.append(np.fromiter(map(len, block), dtype=np.int64))
            chunks.append(pa.array(list(chain.from_iterable(block)), pa.large_string()))
        cells = pa.chunked_array(chunks, pa.large_string()).combine_chunks()
        return cls(cells, np.concatenate(lengths))

    def row(self, row: int) -> list[str]:
        """The cells of one row."""
        return self.cells.slice(self._starts[row], self.lengths[row]).to_pylist()

    def column(self, rows: Ints, position: int) -> pa.Array:
        """The cells at one position of some rows, empty where a row is too short."""
        beyond = self.lengths[rows] <= position
        return self.cells.take(pa.array(self._starts[rows] + position, mask=beyond)).fill_null("")


def has_text(column: pa.Array) -> Bools:
    """Which cells are not empty."""
    return np.asarray(pc.not_equal(column, ""))


def locate_table(grid: Grid, header: Header) -> tuple[list[str] | None, Ints]:
    """The header's cells, and the rows of data: no titles, empty rows or closing notes."""
    rows = np.flatnonzero(grid.filled)
    if not len(rows):
        raise DataError("it is empty.")
    if header is None:
        comments = np.asarray(pc.starts_with(grid.column(rows, 0), "#"))
        return None, rows[~comments]
    if header == "auto":
        top = _find_header(grid, rows[:HEAD_ROWS])
    elif header - 1 in rows:
        top = header - 1
    else:
        raise DataError(f"row {header} is empty, so it cannot be the header.")
    names, rows = [unquoted(text_of(cell)) for cell in grid.row(top)], rows[rows > top]
    if not len(rows):
        raise DataError(f"it has a header (row {top + 1}) and no rows below it.")
    return _with_upper_header(grid, top, names), _without_notes(grid, rows, grid.filled[top])


def caption(grid: Grid, rows: Ints, names: list[str] | None) -> str:
    """The text above a table's header and below its `rows`."""
    if names is None or not len(rows):
        return ""
    above = np.flatnonzero(grid.filled[: rows[0]])[:-1]
    below = rows[-1] + 1 + np.flatnonzero(grid.filled[rows[-1] + 1 :])
    # A title is split into cells like any other line, so 100,000 may come back as 100 000.
    lines = [" ".join(filter(None, grid.row(row))) for row in [*above, *below][:HEAD_ROWS]]
    return "\n".join(line[:1000] for line in lines)


def _with_upper_header(grid: Grid, top: int, names: list[str]) -> list[str]:
    """Tell repeated names apart by the cells that span them above, as in `Males` over `mx`."""
    repeated = {name for name, count in Counter(names).items() if name and count > 1}
    for row in range(top - 1, max(top - 4, -1), -1) if repeated else ():
        upper, span, joined = [*map(text_of, grid.row(row)), *[""] * len(names)], "", []
        for above, name in zip(upper, names, strict=False):
            span = above or span
            joined.append(f"{span} {name}".strip() if name in repeated else name or above)
        filled = [name for name in joined if name]
        if grid.filled[row] > 1 and len(set(filled)) == len(filled):
            return joined
    return names


def _is_comment(grid: Grid, row: int) -> bool:
    return grid.row(row)[0].startswith("#")


def _find_header(grid: Grid, head: Ints) -> int:
    """The row above the data that is most like a header."""
    width = int(np.median(grid.filled[head[len(head) // 2 :]]))
    ranks, with_numbers = {}, []
    for row in head:
        cells, filled = grid.row(row), grid.filled[row]
        numbers = count_numbers(cells)
        above_row_names = not cells[0] and filled == width - 1
        if 2 * filled <= width and not above_row_names:
            continue
        usual = sum(map(is_usual_header, cells[:100]))
        if numbers and filled >= width and not _is_comment(grid, row):
            with_numbers.append(row)
        # Two cells with one number may be a line of a title, such as "Exported, 2024".
        if 2 * numbers >= filled and not usual and not _is_comment(grid, row):
            if filled > 2 or numbers == filled:
                break
            continue
        directly_above = row + 1 < len(grid.filled) and grid.filled[row + 1] > 0
        ranks[row] = (
            not numbers or usual > 1,
            min(usual, 2),
            filled >= width - 1,
            directly_above,
            not _is_comment(grid, row),
            filled >= width,
        )
    if not ranks:
        raise DataError(
            "no row of column names was found above the data. Pass header=N if row N holds them, "
            "or header=None if there are none."
        )
    top = max(ranks, key=ranks.__getitem__)  # the first of equals
    skipped = np.array([row for row in with_numbers if row < top])
    if len(skipped):
        warn(
            f"row {top + 1} was taken as the header, so {name_rows(skipped)} above it counted as "
            "a title. If that is wrong, pass header=N."
        )
    return int(top)


def _without_notes(grid: Grid, rows: Ints, width: int) -> Ints:
    """Leave out comments and closing remarks: rows with one cell, which holds prose."""
    if width < 3:
        return rows
    last_full = rows[grid.filled[rows] > 1].max(initial=-1)
    notes = []
    for row in chain(rows[grid.filled[rows] == 1][-HEAD_ROWS:], rows[-5:]):
        text = " ".join(grid.row(row)).strip()
        alone = grid.filled[row] == 1
        if re.match(r"#+ ", text) or (alone and row > last_full >= 0 and not count_numbers([text])):
            notes.append(row)
    if notes:
        found = np.unique(notes)
        warn(
            f"{name_rows(found)} of the file held only a note, such as "
            f"{' '.join(grid.row(found[0])).strip()[:60]!r}, and did not count as data."
        )
    return rows[~np.isin(rows, notes)]


def named_columns(
    grid: Grid, names: list[str] | None, rows: Ints
) -> list[tuple[str | int, pa.Array]]:
    """The table's columns, without empty unnamed ones and without R's and pandas's row numbers."""
    width = max(grid.lengths[rows].max(initial=0), len(names or ()))
    limits.check_table(len(rows), width)
    columns: list[tuple[str | int, pa.Array]] = []
    leading = True
    for position in range(width):
        cells = grid.column(rows, position)
        if names is None:
            columns.append((position, cells))
            continue
        name = names[position] if position < len(names) else ""
        if not name and not has_text(cells).any():
            continue
        first, leading = leading, False
        if not name and first and is_row_names(cells):
            if pc.all(pc.utf8_is_digit(cells)).as_py():
                continue
            name = "row_name"
        columns.append((name or f"column_{position + 1}", cells))
    return columns


def is_row_names(cells: pa.Array) -> bool:
    """Whether every cell is filled and differs from the others."""
    return bool(has_text(cells).all()) and len(pc.unique(cells)) == len(cells)


def as_frame(columns: Sequence[tuple[str | int, object]]) -> pd.DataFrame:
    """A DataFrame in which repeated names stay, for `Columns` to refuse if one is needed."""
    # pandas 3 would make text columns of its own type, which forgets what the cells remember.
    with pd.option_context("future.infer_string", False):
        frame = pd.DataFrame({at: values for at, (_, values) in enumerate(columns)}, copy=False)
    frame.columns = [name for name, _ in columns]
    return frame
