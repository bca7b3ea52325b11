"""Write tables in which a user's text stays text."""

import os
import re
from typing import IO, Any

import pandas as pd

_FORMULA = re.compile(r"\s*[=+@-]|[\t\r]")
_NUMBER = re.compile(r"[+-]?[0-9]+\.?[0-9]*")


def write_csv(
    table: pd.DataFrame, path: str | os.PathLike[str] | IO[str], *, index: bool = False
) -> None:
    """Write UTF-8 CSV, with an apostrophe before any text that a spreadsheet would evaluate.

    `read_table` takes the apostrophe off again. With `index`, the index is the first column.
    """
    safe = table.reset_index(allow_duplicates=True) if index else table.copy()
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind == "O":
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(_as_text))
    safe.columns = [_as_text(name) for name in safe.columns]
    # With both characters in the line ending, a cell that holds either one is quoted.
    safe.to_csv(path, index=False, encoding="utf-8", lineterminator="\r\n")


def _as_text(cell: Any) -> Any:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return "'" + cell
    return cell
