"""Read a table from a file of any accepted kind."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
import pandas as pd

from bayespen.data.files import convert, delimited, grid, statistical, unpack, workbooks
from bayespen.data.files.variables import as_table
from bayespen.data.table.origin import remember_caption, remember_origin
from bayespen.errors import DataError, check_choice, noting_warnings

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_table(
    path: str | os.PathLike[str] | IO[Any],
    *,
    sheet: str | int | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header: int | Literal["auto"] | None = "auto",
    text: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Read a table as people save it, from text, a workbook or a statistical package.

    The kind of file is recognised from its content: CSV and other delimited text, Excel,
    OpenDocument, Parquet, Stata, SPSS, SAS or R, compressed or not. Titles, empty rows and R's row
    numbers are left out, and the rows keep their order. A model's messages about the table give
    the rows' numbers in the file. The options are needed only when a message asks for one.

    Parameters
    ----------
    path
        The file, or an open file object.
    sheet
        The sheet of a workbook, or the data frame of an R file: a name, or a position from 0.
    sep
        The character between the cells of a text file. A space stands for any run of spaces.
    decimal
        The decimal mark. When it is given, the other mark may separate thousands.
    encoding
        The encoding of the text, such as "cp1250".
    header
        The row that holds the column names, counting from 1, or None if there is none. The
        columns are then named 0, 1, 2 and so on.
    text
        Columns of a text file or workbook to keep as typed, such as a region called NA.

    Returns
    -------
    pandas.DataFrame
        Numbers where a whole column is numbers, and text elsewhere. Blanks are NaN. So are
        marks such as NA and `-`, but a model's `codes` can still give those a meaning.

    Raises
    ------
    DataError
        If the file is damaged, ambiguous or beyond the size limits.

    Examples
    --------
    >>> import io, bayespen as bp
    >>> saved = "Relatives, 2024\\n\\nfamily;age;carrier_prob\\n007;63,5;51%\\n008;NA;2%\\n"
    >>> bp.read_table(io.StringIO(saved))
      family   age  carrier_prob
    0    007  63.5          0.51
    1    008   NaN          0.02
    """
    if not isinstance(path, str | os.PathLike) and not hasattr(path, "read"):
        raise ValueError(f"path must name a file, and cannot be a {type(path).__name__}.")
    check_choice("decimal", decimal, (None, ".", ","))
    header = None if header is False else header
    if header is not None and header != "auto" and not (type(header) is int and header > 0):
        raise ValueError(
            f"header must be a row's number counting from 1, 'auto' or None, not {header!r}."
        )
    name = file_name(path)
    with reading(name), noting_warnings() as notes:
        data, place = unpack.read_bytes(path), Path(name).name
        with _maybe_damaged():
            variables = statistical.read_variables(data, Path(name).expanduser(), sheet, encoding)
        if variables is not None:
            table = as_table(variables)
            remember_origin(table, place, np.arange(len(table)) + 1, notes)
            return table
        if data.startswith(_WORKBOOKS):
            with _maybe_damaged():
                cells, sheet_name = workbooks.read_sheet(data, sheet, header)
            names, rows = grid.locate_table(cells, header)
            place += f", sheet {sheet_name!r}"
        elif sheet is not None:
            raise DataError(f"it is not a workbook, so it has no sheet {sheet!r}.")
        else:
            cells, names, rows = delimited.split_text(unpack.decode(data, encoding), sep, header)
        columns = grid.named_columns(cells, names, rows)
        as_text = [text] if isinstance(text, str) else text
        table = convert.typed_frame(columns, rows, decimal, as_text, cells.stored_numbers)
    remember_origin(table, place, rows + 1, notes)
    remember_caption(table, grid.caption(cells, rows, names), convert.percentages(columns, table))
    return table


def file_name(path: Any) -> str:
    """What messages call a path or an open file."""
    given = getattr(path, "name", None) if hasattr(path, "read") else os.fspath(path)
    return given if isinstance(given, str) else "the file"


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Put the file's name before any refusal."""
    try:
        yield
    except DataError as error:
        raise DataError(f"cannot read {name}: {error}") from None


@contextmanager
def _maybe_damaged() -> Iterator[None]:
    """Call another library's reader, which on a damaged file may raise anything."""
    try:
        yield
    except (DataError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is not an Exception
        raise DataError(
            f"it is damaged, incomplete or protected by a password ({str(error)[:200]})."
        ) from error
