"""Find the sheet of a workbook that holds the data."""

import io
import re
import warnings
import zipfile
from typing import Any

from bayespen.data import limits
from bayespen.data.files.grid import Grid, Header, count_numbers, locate_table
from bayespen.data.table.roles import is_usual_header
from bayespen.errors import DataError, listing, suggestion, warn


def pick(sheet: str | int, names: list[str]) -> str:
    """The sheet that the user asked for, by name in any case or by position from 0."""
    for name in names:
        if name.strip().casefold() == str(sheet).strip().casefold():
            return name
    if str(sheet).isdecimal() and int(sheet) < len(names):
        return names[int(sheet)]
    raise DataError(
        f"it has no sheet {sheet!r}.{suggestion(sheet, names)} It holds {listing(names, 20)}."
    )


def read_sheet(data: bytes, sheet: str | int | None, header: Header) -> tuple[Grid, str]:
    """The cells and name of `sheet`, or of the only sheet that holds data."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    if data.startswith(b"PK"):
        _check_extent(zipfile.ZipFile(io.BytesIO(data)))
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def cells(name: str) -> Grid:
        content = workbook.get_sheet_by_name(name)
        last_row, last_column = content.end or (0, 0)
        limits.check_table(last_row + 1, last_column + 1)
        rows = content.to_python(skip_empty_area=False)
        return Grid.of_rows([*map(_text, row)] for row in rows)

    if sheet is not None:
        name = pick(sheet, workbook.sheet_names)
        return cells(name), name
    shown = [s.name for s in workbook.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
    grids = {name: grid for name in shown if (grid := cells(name)).filled.any()}
    if not grids:
        raise DataError("it is empty.")
    names = list(grids)
    if len(names) > 1:
        likeness = {name: _likeness(grid, header) for name, grid in grids.items()}
        tables = [name for name in names if likeness[name] > 0]
        names = [name for name in tables if likeness[name] > 1] or tables
        if len(names) != 1:
            raise DataError(f"it has the sheets {listing(grids, 20)}. Pick one with sheet=...")
        if len(tables) > 1:
            warn(
                f"of the sheets {listing(tables)}, only {names[0]!r} has the usual column names, "
                "and it was read. Pass sheet=... to say which is meant."
            )
    return grids[names[0]], names[0]


def _likeness(grid: Grid, header: Header) -> int:
    """0 for notes or a codebook, 1 for a table with numbers, 2 if it has a study's columns too."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            names, rows = locate_table(grid, header)
        except ValueError:
            return 0
    usual = any(map(is_usual_header, names or ()))
    head = rows[:20]
    with_numbers = sum(count_numbers(grid.row(row)) > 0 for row in head if grid.filled[row] > 1)
    return 0 if 2 * with_numbers <= len(head) else 1 + usual


def _text(cell: Any) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _check_extent(archive: zipfile.ZipFile) -> None:
    """Refuse a sheet with a cell so far out that the rectangle up to it would fill the memory."""
    for name in archive.namelist():
        if name.endswith("workbook.bin"):
            raise DataError("it is a binary workbook (.xlsb). Save it as .xlsx or CSV.")
        if not name.endswith(".xml") or name == "content.xml":
            continue
        n_rows, n_columns, tail = 0, 0, b""
        with archive.open(name) as stream:
            while chunk := stream.read(2**22):
                # Cells that are only formatted close at once, and take no memory.
                found = re.findall(
                    rb"""\sr=["']([A-Za-z]{1,7})(\d{1,12})["'][^<>/]*>""", tail + chunk
                )
                tail = chunk[-200:]
                for letters in {letters for letters, _ in found}:
                    position = sum((c - 64) * 26**at for at, c in enumerate(letters.upper()[::-1]))
                    n_columns = max(n_columns, position)
                n_rows = max(n_rows, max((int(row) for _, row in found), default=0))
                limits.check_table(n_rows, n_columns, "Look for a stray cell far from the data.")
