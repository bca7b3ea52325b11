"""Give columns of text their types, without changing what any cell means."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayespen.arrays import Bools, Ints
from bayespen.data.files.grid import as_frame, name_rows
from bayespen.data.table.roles import header_key, named_like_an_id
from bayespen.data.table.tags import blanks_for_marks
from bayespen.data.table.values import BLANK_MARKS, DASHES, MISSING_AMONG_NUMBERS, parse_numbers
from bayespen.errors import DataError, suggestion


def _number(mark: str, grouping: str = "") -> str:
    digits = rf"[1-9]\d{{0,2}}([{grouping}]\d{{3}})+" if grouping else r"\d+"
    return rf"[+-]?({digits}([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d{{1,4}})?"


class _Text:
    """A column's distinct cells, so that each is examined once."""

    def __init__(self, cells: pa.Array, stored_numbers: Collection[str]) -> None:
        encoded = cells.dictionary_encode()
        self.index, self.cells = np.asarray(encoded.indices), encoded.dictionary
        self.keys = pc.utf8_lower(self.cells)
        self.blank = self.among(MISSING_AMONG_NUMBERS)
        self.stored = self.among(stored_numbers)
        self.point = self.match(_number(".") + "|[+-]?inf(inity)?")
        self.comma = self.point if self.all(self.point) else self.match(_number(","))

    def among(self, words: Collection[str]) -> Bools:
        return np.asarray(pc.is_in(self.keys, pa.array(sorted(words), self.keys.type)))

    def match(self, pattern: str) -> Bools:
        return np.asarray(pc.match_substring_regex(self.keys, f"^({pattern})$"))

    def all(self, mask: Bools) -> bool:
        return bool(np.all(mask | self.blank))

    def shows(self, mark: str) -> bool:
        """Whether this is a column of numbers in which `mark` can only be the decimal mark."""
        if not self.all(self.point | self.comma):
            return False
        marked = np.asarray(pc.match_substring(self.keys, mark)) & ~self.blank & ~self.stored
        return marked.any() and bool(np.any(marked & ~self.may_group(mark)))

    def may_group(self, mark: str) -> Bools:
        return self.match(rf"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}") & ~self.stored

    def with_blanks(self, values: Any, blank: Bools) -> Any:
        """`values`, with NaNs that remember what stood in the `blank` cells."""
        if blank.any():
            values[blank] = blanks_for_marks(self.keys.filter(blank).to_pylist())
        return values


def typed_frame(
    columns: Sequence[tuple[str | int, pa.Array]],
    rows: Ints,
    decimal: str | None,
    as_text: Collection[str],
    stored_numbers: Collection[str] = (),
) -> pd.DataFrame:
    """Numbers where a whole column is numbers, and otherwise text, with NaN for blanks."""
    headers = {header_key(name): name for name, _ in columns}
    for wanted in as_text:
        if header_key(wanted) not in headers:
            hint = suggestion(wanted, headers.values())
            raise DataError(f"text names {wanted!r}, which is not a column.{hint}")
    verbatim = set(map(header_key, as_text))
    texts = [_Text(cells, stored_numbers) for _, cells in columns]
    commas = decimal is None and any(text.shows(",") for text in texts)
    commas_only = commas and not any(text.shows(".") for text in texts)

    typed = []
    for (name, _), text in zip(columns, texts, strict=True):
        values = None
        if header_key(name) in verbatim:
            values = _strings(text, text.among([""]))
        elif not _is_label(name, text) and not text.blank.all():
            mark = decimal or ("," if commas_only or text.shows(",") else ".")
            if decimal is None and mark == ",":
                _refuse_grouping_points(name, text, rows)
            values = _numbers(text, mark, grouped=decimal is not None)
        if values is None and np.all(text.among(["true", "false"])):
            values = text.among(["true"])
        if values is None:
            blank = text.among(BLANK_MARKS - DASHES if text.among(["+"]).any() else BLANK_MARKS)
            values = _strings(text, blank)
            values = values.astype(float) if blank.all() else values
        typed.append((name, values[text.index]))
    return as_frame(typed)


def percentages(columns: Sequence[tuple[str | int, pa.Array]], table: pd.DataFrame) -> list[Any]:
    """The headers of the columns in which `typed_frame` read 5% as 0.05."""
    return [
        name
        for (name, cells), dtype in zip(columns, table.dtypes, strict=True)
        if dtype.kind == "f" and pc.any(pc.ends_with(cells[:1000], "%")).as_py()
    ]


def _is_label(name: str | int, text: _Text) -> bool:
    """Whether numbers would lose something: 007, a 17-digit id, or the ids 1.10 and 2E3."""
    pattern = r"0\d+|\d{16,}"
    if isinstance(name, int) or named_like_an_id(name):
        pattern += r"|\d+[.,]\d*[1-9]0+|\d+e\d+"
    return bool(text.match(pattern).any())


def _refuse_grouping_points(name: str | int, text: _Text, rows: Ints) -> None:
    doubtful = text.may_group(".")
    if doubtful.any() and text.all(text.point | text.comma) and not text.shows("."):
        raise DataError(
            f"it has decimal commas, but column {name!r} has values such as "
            f"{text.cells[doubtful.argmax()].as_py()} ({name_rows(rows[doubtful[text.index]])}). "
            'If those points separate thousands, pass decimal=",". If they are decimal marks too, '
            "save the file with one mark throughout."
        )


def _numbers(text: _Text, mark: str, grouped: bool) -> Any:
    keys, readable = text.keys, text.point | text.comma if mark == "," else text.point
    other = "," if mark == "." else "."
    if grouped and not text.shows(other):
        groups = text.match(_number(mark, grouping=other + " '\u00a0\u202f"))
        plain = pc.replace_substring_regex(keys, f"[{other} '\u00a0\u202f]", "")
        with_groups = groups & text.match(r"[+-]?\d.*") & ~text.stored
        keys, readable = pc.if_else(with_groups, plain, keys), readable | with_groups
    if not text.all(readable):
        return _percentages(text)
    keys = pc.if_else(text.blank, "nan", pc.replace_substring(keys, ",", "."))
    values = text.with_blanks(np.array(pc.cast(keys, pa.float64())), text.blank)
    whole = not text.blank.any() and text.match(r"[+-]?\d+").all()
    return values.astype(np.int64) if whole and np.all(np.abs(values) < 2**53) else values


def _percentages(text: _Text) -> Any:
    if not text.all(text.match(".*%")):
        return None
    values = parse_numbers(text.keys.to_pylist(), percent=True)
    return text.with_blanks(values, text.blank) if text.all(~np.isnan(values)) else None


def _strings(text: _Text, blank: Bools) -> Any:
    # Undo the two ways of telling a spreadsheet that a cell is text: '=1+1 and ="007".
    cells = pc.replace_substring_regex(text.cells, r"""^'([=+@-])|^="([^"]*)"$""", r"\1\2")
    return text.with_blanks(cells.to_numpy(zero_copy_only=False), blank)
