"""Find the sheet of a workbook that holds the data."""

import io
import re
import struct
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from bayespen.data import limits
from bayespen.data.files.grid import Grid, Header, count_numbers, locate_table
from bayespen.data.table.roles import is_usual_header
from bayespen.errors import DataError, listing, suggestion, warn

# What to look for in a sheet's XML, and how to rewrite the cell.
_ERROR_CELLS = [
    (b'"e"', rb'(<(?:\w+:)?c\s[^<>]*\bt=)"e"', rb'\1"str"'),
    # A program other than a spreadsheet saves formulas without their results.
    (
        b"<f>",
        rb'(<c r="\w+"(?: s="\d+")?)(?: t="n")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>',
        rb'\1 t="str"><v>#FORMULA!</v></c>',
    ),
    # OpenDocument
    (b'"error"', rb'(?:office:string-value="" )?calcext:value-type="error"', b""),
]
# The records BOF, which starts a sheet, and BOOLERR or FORMULA with an error for a value.
_XLS_SHEET = re.compile(rb"\x09\x08\x10\0\0\x06[\x10\x20\x40]\0")
_XLS_ERROR = re.compile(
    rb"(?:\x05\x02[\x08\x09]\0|\x06\0.\0)(...\0)..(?:(.)\x01(?<=\x05\x02.{10})|\x02\0(.)\0\0\0\xff\xff)",
    re.DOTALL,
)
_XLS_ERRORS = {7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}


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
        archive = zipfile.ZipFile(io.BytesIO(data))
        _check_extent(archive)
        data = _errors_as_text(archive) or data
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def cells(name: str) -> Grid:
        content = workbook.get_sheet_by_name(name)
        last_row, last_column = content.end or (0, 0)
        limits.check_table(last_row + 1, last_column + 1)
        rows = content.to_python(skip_empty_area=False)
        for row, column, error in _xls_errors(data, workbook.sheet_names.index(name)):
            if row < len(rows) and column < len(rows[row]) and rows[row][column] == "":
                rows[row][column] = error
        grid = Grid.of_rows([*map(_text, row)] for row in rows)
        # Only one such as 24.125 could be taken for thousands.
        numbers = (repr(cell) for row in rows for cell in row if isinstance(cell, float))
        grid.stored_numbers = {text for text in numbers if text[-4:-3] == "."}
        return grid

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


def _errors_as_text(archive: zipfile.ZipFile) -> bytes | None:
    """The workbook with its error cells as text, if it has any. calamine reads them as empty."""
    sheets = [name for name in archive.namelist() if re.search(r"sheets/.*xml$|^content.xml", name)]
    changed = {}
    for name in sheets:
        rewritten = content = archive.read(name)
        for sign, pattern, replacement in _ERROR_CELLS:
            if sign in content:
                rewritten = re.sub(pattern, replacement, rewritten)
        if rewritten != content:
            changed[name] = rewritten
    if not changed:
        return None
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, changed.get(name) or archive.read(name))
    return buffer.getvalue()


def _xls_errors(data: bytes, sheet: int) -> Iterator[tuple[int, int, str]]:
    """The row, column and text of each error cell in one sheet of an .xls file."""
    sheets = [] if data.startswith(b"PK") else _XLS_SHEET.split(data)[1:]
    for place, constant, result in _XLS_ERROR.findall(b"".join(sheets[sheet : sheet + 1])):
        if error := _XLS_ERRORS.get((constant or result)[0]):
            row, column = struct.unpack("<HH", place)
            yield row, column, error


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
