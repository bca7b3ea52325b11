"""The codes that a user declares with `na_values` and `codes`, and advice on declaring them."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats
from bayespen.data.table.cells import Cells
from bayespen.data.table.roles import ID_ROLES
from bayespen.data.table.values import (
    DASHES,
    SPREADSHEET_ERRORS,
    key_of,
    natural_order,
    parse_numbers,
    text_of,
)

NaValues = Sequence[float | str] | Mapping[str, Any]
Codes = Mapping[str, Mapping[Any, Any]] | None


class Declarations:
    """`na_values` and `codes` by column position. `find(argument, name)` locates a column."""

    def __init__(
        self, na_values: NaValues | None, codes: Codes, find: Callable[[str, str], list[int]]
    ) -> None:
        codes = {} if codes is None else codes
        if not isinstance(codes, Mapping) or not all(
            isinstance(coding, Mapping) for coding in codes.values()
        ):
            raise ValueError("codes must be a dict by column, such as {'status': {1: 0, 2: 1}}.")
        if any(new is ... for coding in codes.values() for new in coding.values()):
            raise ValueError("in codes, replace each ... by what the value means.")
        self._codes = {at: codes[name] for name in codes for at in find("codes", name)}
        by_column = na_values if isinstance(na_values, Mapping) else {}
        self._everywhere = [] if isinstance(na_values, Mapping) else _as_list(na_values)
        self._na_values = {
            at: _as_list(by_column[name]) for name in by_column for at in find("na_values", name)
        }

    def cells(
        self, data: pd.DataFrame, at: int, role: str = "", ids: pd.Series | None = None
    ) -> Cells:
        """The column at position `at`. For a column of parents, `ids` holds everyone's ids."""
        everywhere = self._everywhere
        if everywhere and role in ID_ROLES:
            # na_values=[999] is meant for ages: family 999 and person 999 exist.
            people = None if ids is None else set(map(key_of, ids))
            everywhere = [
                code
                for code in everywhere
                if not key_of(code).isdigit() or (people is not None and key_of(code) not in people)
            ]
        na_values = everywhere + self._na_values.get(at, [])
        return Cells(data.iloc[:, at], na_values, self._codes.get(at, {}))


def declare_missing(cells: Cells, held: Iterable[Any]) -> str:
    """How to declare that the values `held` mean missing, unless they plainly do not."""
    held = list(dict.fromkeys(held))
    texts = [key_of(value) for value in held if isinstance(value, str)]
    if SPREADSHEET_ERRORS.intersection(texts):
        return "Repair the spreadsheet's formulas, calculate them, and save it again."
    name, literals = str(cells.series.name), _literals(held)
    if any(re.search(r"\d", text) for text in texts) and np.isnan(parse_numbers(texts)).any():
        # Treating '>89' or '60s' as missing would drop the old, and bias the risks.
        return (
            "Write each as one number, or give the number, as in "
            f"codes={{{name!r}: {{{_blanks_to_fill(literals)}}}}}."
        )
    return (
        f"If such a value means missing, pass na_values={{{name!r}: [{', '.join(literals[:3])}]}}."
    )


def declare_coding(cells: Cells, values: Floats, bad: Bools) -> str:
    """What a column of statuses or genotypes holds, and how to declare what that means.

    A meaning is proposed only under a stated condition, since the advice will be pasted as it is.
    """
    index, written, _ = cells.written
    held = _literals(value for value in written if text_of(value))
    saw = f"Its values are {', '.join(held[:8])}{', ...' if len(held) > 8 else ''}."
    name = str(cells.series.name)
    if np.all(values[bad] == 2) and not cells.declared().any():
        if not np.any(values == 0):
            return (
                f"{saw} If 1 means no and 2 means yes, pass codes={{{name!r}: {{1: 0, 2: 1}}}}; "
                f"if 2 means no, pass codes={{{name!r}: {{2: 0}}}}."
            )
        return (
            f"{saw} If 0 means unknown, 1 no and 2 yes, pass "
            f"codes={{{name!r}: {{0: None, 1: 0, 2: 1}}}}. Otherwise say what each means in the "
            "same way, with 1 for yes, 0 for no and None for unknown."
        )
    unread = [written[at] for at in np.unique(index[bad])]
    if SPREADSHEET_ERRORS.intersection(map(key_of, unread)):
        return declare_missing(cells, unread)
    # A dash counts as blank unless it is declared too, and it often means no.
    dashes = [value for value in written if key_of(value) in DASHES]
    fix = (
        f"{saw} Say what they mean in codes={{{name!r}: "
        f"{{{_blanks_to_fill(_literals(unread + dashes))}}}}}, with 1 for yes, 0 for no and None "
        "for unknown."
    )
    like_codes = (np.abs(values[bad]) >= 7).all()  # such as 9 or -99
    return f"{fix} {declare_missing(cells, unread)}" if like_codes else fix


def _blanks_to_fill(literals: list[str]) -> str:
    return ", ".join(f"{literal}: ..." for literal in literals[:8])


def _as_list(codes: Any) -> list[Any]:
    if codes is None:
        return []
    return list(codes) if pd.api.types.is_list_like(codes) else [codes]


def _literals(held: Iterable[Any]) -> list[str]:
    """Distinct values as one would type them in Python."""
    texts = list(dict.fromkeys(text_of(value)[:80] for value in dict.fromkeys(held)))
    texts = [texts[at] for at in natural_order(texts)]
    is_number = np.isfinite(parse_numbers([text.replace(",", ";") for text in texts]))
    return [text if plain else repr(text) for text, plain in zip(texts, is_number, strict=True)]
