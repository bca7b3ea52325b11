"""Split text into cells, with the separator that it shows, and check that its rows line up."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayespen.arrays import Ints
from bayespen.data import limits
from bayespen.data.files.grid import (
    HEAD_ROWS,
    Grid,
    Header,
    count_numbers,
    has_text,
    is_row_names,
    locate_table,
    name_rows,
)
from bayespen.errors import DataError, warn

_SEPARATORS = "\t;|, "  # in order of preference; a space stands for any run of spaces and tabs
_SPELT_OUT = {"\\t": "\t", "tab": "\t", "\\s+": " ", "space": " "}
_DECLARED = re.compile(r'"?sep=([^\r\n"])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)


def split_text(text: str, sep: str | None, header: Header) -> tuple[Grid, list[str] | None, Ints]:
    """The cells of delimited text, its header, and its rows of data."""
    sep = _SPELT_OUT.get(sep, sep) if isinstance(sep, str) else sep
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise ValueError(f"sep must be one character, such as ';', not {sep!r}.")
    if re.match(r"\s*(<\?xml|<!doctype|<html|<table|%PDF|\{\\rtf|\[?\s*\{\s*\")", text, re.I):
        raise DataError("it is a document (HTML, XML, JSON or the like). Save the table as CSV.")
    if declared := _DECLARED.match(text):
        sep, text = sep or declared[1], text[declared.end() :]
    n_lines = max(text.count("\n"), text.count("\r")) + (not text.endswith(("\n", "\r")))
    limits.check_table(n_lines - HEAD_ROWS, 1)
    sep = sep or _find_separator(text[: 2**20])
    limits.check_cells(text.count(sep) + n_lines if sep != " " else _count_words(text))

    grid = _split_plainly(text, sep) or _parse(text, sep)
    names, rows = locate_table(grid, header)
    if len(grid.lengths) < n_lines:
        _warn_about_swallowed_rows(grid, sep, rows)
    return grid, _line_up(grid, names, rows, sep, text), rows


def _count_words(text: str) -> int:
    spaces = text.count(" ") + text.count("\t")
    if spaces < limits.MAX_CELLS:
        return spaces
    return sum(len(text[at : at + 2**20].split()) for at in range(0, len(text), 2**20))


def _records(text: str, sep: str, strict: bool) -> Iterator[list[str]]:
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8")
    if sep == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)


def _find_separator(head: str) -> str:
    """The separator that splits a header and most rows, and uncovers the most numbers."""
    ranks, regular = {}, {}
    for sep in _SEPARATORS:
        rows: list[list[str]] = []
        with suppress(csv.Error):
            rows.extend(islice(filter(any, _records(head, sep, strict=False)), HEAD_ROWS))
        lengths = Counter(map(len, rows[len(rows) // 3 :]))
        if rows and 2 * lengths[1] <= lengths.total():
            regular[sep] = max(lengths.values()) >= 0.9 * lengths.total()
            numbers = sum(count_numbers(row[:100]) for row in rows)
            width = lengths.most_common(1)[0][0]
            headed = any(len(r) >= max(width - 1, 2) and not count_numbers(r[:100]) for r in rows)
            ranks[sep] = headed and numbers > 0, numbers, sum(len(row) > 1 for row in rows)
    # Text has spaces in it, so they separate only if nothing else does the job as well.
    if " " in ranks and len(ranks) > 1:
        between_words = re.findall(r"(?<=[^\W\d])[,;|](?=[^\W\d])", head[:2000])
        if not regular[" "] or any(regular.get(sep) for sep in {"\t", *between_words}):
            del ranks[" "]
        elif "\t" in ranks and "\t\t" in head:  # tabs that only align the columns
            del ranks["\t"]
    return max(ranks, key=ranks.__getitem__, default=",")


def _split_plainly(text: str, sep: str) -> Grid | None:
    """The quick way, which is right unless quotes protect a separator, a line end or a quote."""
    if sep == " ":
        return None
    text = text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n")
    whole = pa.array([text.encode(errors="replace")], pa.large_string())
    rows = pc.split_pattern(pc.split_pattern(whole, "\n").flatten(), sep)
    cells = rows.flatten()
    if '"' in text:
        if not pc.all(pc.match_substring_regex(cells, '^([^"]*|"[^"]*")$')).as_py():
            return None
        cells = pc.ascii_trim(cells, '"')
    return Grid(cells, np.diff(rows.offsets))


def _parse(text: str, sep: str) -> Grid:
    with suppress(csv.Error):
        return Grid.of_rows(_records(text, sep, strict=True))
    # R writes a quote within a cell as \", and people type spaces after a closing quote.
    text = text.replace('\\"', '""')
    if sep != " ":
        text = re.sub(rf'" +(?={re.escape(sep)}|[\r\n]|$)', '"', text)
    done = 0

    def counted() -> Iterator[list[str]]:
        nonlocal done
        for record in _records(text, sep, strict=True):
            yield record
            done += 1

    try:
        return Grid.of_rows(counted())
    except csv.Error:
        raise DataError(
            f'row {done + 1} has a quotation mark (") that is not closed at the end of its cell, '
            f"or a cell of more than {csv.field_size_limit():,} characters."
        ) from None


def _warn_about_swallowed_rows(grid: Grid, sep: str, rows: Ints) -> None:
    """Two stray quotation marks make one cell of all the rows between them."""
    width = np.median(grid.lengths[rows]) if len(rows) else 0
    for at in np.flatnonzero(pc.match_substring(grid.cells, "\n"))[:1000]:
        cell = grid.cells[at].as_py()
        if sep != " " and cell.count(sep) >= cell.count("\n") * (width - 1) > 1:
            row = np.searchsorted(np.cumsum(grid.lengths), at, side="right")
            warn(
                f"a quoted cell in row {row + 1} runs over several lines that look like rows of "
                'data. If they are, remove the stray quotation marks (").'
            )
            return


def _line_up(
    grid: Grid, names: list[str] | None, rows: Ints, sep: str, text: str
) -> list[str] | None:
    """The header with a place for R's row names. Refuses rows whose cells may have slipped."""
    if not len(rows):
        raise DataError("it has no rows of data.")
    lengths = grid.lengths[rows]
    limits.check_table(len(rows), lengths.max())
    if names is None:
        width = needed = int(np.bincount(lengths).argmax())
    else:
        if np.all(lengths == len(names) + 1) and _starts_with_row_names(grid, rows, sep, text):
            names = ["", *names]
        width = len(names)
        needed = max((at + 1 for at, name in enumerate(names) if name), default=0)

    too_long = np.zeros(len(rows), dtype=bool)
    for position in range(width, lengths.max()):
        too_long |= has_text(grid.column(rows, position))
    if np.median(lengths) <= width:  # where most rows fit, an empty extra cell is an error too
        too_long |= (lengths > width) & _last_cell_matters(grid, rows, width)
    too_short = lengths < needed
    problems = []
    if too_long.any():
        problems.append(
            f"rows should have {width} cells, but there are more in {name_rows(rows[too_long])}. "
            f"Put quotes around any value that contains {sep!r}, or pass the right sep=..."
        )
    if too_short.any():
        short = (
            f"rows should have {needed} cells, but there are fewer in {name_rows(rows[too_short])}."
        )
        if sep == " " or problems:
            problems.append(f"{short} Write NA for a missing value.")
        else:
            warn(f"{short} Their last cells were taken to be blank.")
    if problems:
        raise DataError("\n".join(problems))
    return names


def _last_cell_matters(grid: Grid, rows: Ints, width: int) -> bool:
    """Whether the last column is ever blank, so that an extra empty cell may belong to it."""
    return not has_text(grid.column(rows, width - 1)).all()


def _starts_with_row_names(grid: Grid, rows: Ints, sep: str, text: str) -> bool:
    """Whether rows one cell longer than the header are as R's write.table leaves them."""
    first = grid.column(rows, 0)
    if not is_row_names(first) or not has_text(grid.column(rows, grid.lengths[rows[0]] - 1)).any():
        return False
    # An unquoted decimal comma in each row would add a cell too.
    head = text[: 2**16]
    return sep != "," or f'"{first[0].as_py()}",' in head or bool(re.search(r"\d\.\d", head))
