"""A table of rates while it is being read: its cells, its numbers, and messages that name them."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats
from bayespen.data.rates.headers import kind_of, parse_bands, words
from bayespen.data.table.origin import RowNames
from bayespen.data.table.problems import counted
from bayespen.data.table.values import key_of, parse_numbers, text_of
from bayespen.errors import DataError

LAYOUT = (
    "It needs a column 'age', where each band starts (or bands such as 40-44 and 85+), and one of "
    "'rate' (per person-year), 'rate_per_100000', 'probability' (within one year), or 'cases' "
    "with 'person_years'. Any other column, such as sex, splits the table into one set of rates "
    "per level."
)
MEASURES = ("rate", "adjusted", "probability", "survivors", "count", "person_years", "value")


@dataclass(frozen=True, eq=False)
class Sheet:
    """A user's table on its way to that form. The index of `cells` counts the table's own rows."""

    name: str
    cells: pd.DataFrame
    row_names: RowNames
    headers: str
    # The title and footnotes, and cells that apply to the whole table, such as its unit.
    caption: str
    # The columns of `cells` that were gathered from several, with those several's headers.
    gathered: dict[Any, list[Any]] = field(default_factory=dict)
    age: Any = None

    @property
    def start(self) -> Floats:
        """The age at which each row's band starts."""
        return parse_bands(self.cells[self.age])[0]

    def of_kind(self, *kinds: str) -> list[Any]:
        """The headers of the columns that hold one of `kinds`."""
        return [header for header, kind in self._kinds.items() if kind in kinds]

    @cached_property
    def _kinds(self) -> dict[Any, str]:
        return {header: _kind(header, cells) for header, cells in self.cells.items()}

    def called(self, header: Any) -> str:
        """`column 'Rate'`, or `columns 'Female' and 'Male'` for one that was gathered."""
        first, *others = map(str, self.gathered.get(header, [header]))
        if not others:
            return f"column {first!r}"
        return f"columns {first!r} {'and' if len(others) == 1 else 'to'} {others[-1]!r}"

    def rows(self, mask: Bools, header: Any) -> str:
        """`row 14: 51, row 15: 2`, with the rows numbered as in the user's file."""
        cells = self.cells[header][mask]
        shown = [
            f"{self.row_names[at]}: {text_of(cell)[:40].replace('nan', '') or 'blank'}"
            for at, cell in zip(cells.index, cells.iloc[:3], strict=False)
        ]
        return ", ".join(shown) + f" and {len(cells) - 3:,} more" * (len(cells) > 3)

    def refuse(self, bad: Bools, header: Any, rule: str, fix: str = "") -> None:
        """Raise if any row of a column breaks a rule."""
        if np.any(bad):
            count = counted(len(set(self.cells.index[bad])), "does", "do")
            raise DataError(
                f"{self.called(header)} of {self.name} must {rule}, but {count} not "
                f"({self.rows(bad, header)}). {fix} {self.row_names.note}".replace(
                    "  ", " "
                ).strip()
            )

    def refuse_columns(self, why: str = "") -> NoReturn:
        """Raise because the columns cannot give rates by age."""
        raise DataError(f"{self.name} has the columns {self.headers}. {why}{LAYOUT}")


def numbers(column: pd.Series, whole: bool = False) -> Floats:
    """A column's numbers, without their thousands separators and footnote marks."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    index, cells = pd.factorize(column, use_na_sentinel=False)
    keys = [re.sub(r"(?<=\d) ?([*†‡#]+|\(.*\)|\[.*\]|%)$", "", key_of(cell)) for cell in cells]
    keys = [re.sub(r"(?<=\d)[ '’](?=\d{3})", "", key) for key in keys]
    # A mark separates thousands if it comes twice, comes before the other, or stands among counts.
    whole = whole or any(re.fullmatch(r"\d{3}", key) for key in keys)
    for mark, other in (",", "."), (".", ","):
        grouped = re.compile(rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d+)?")
        marked = [key for key in keys if mark in key and re.search(r"\d", key)]
        evident = any(key.count(mark) > 1 or re.search(rf"\{other}\d", key) for key in keys)
        if (evident or (whole and mark == ",")) and all(map(grouped.fullmatch, marked)):
            keys = [key.replace(mark, "") for key in keys]
            keys = [key.replace(",", ".") for key in keys] if marked else keys
    return parse_numbers(keys)[index]


def _kind(header: Any, column: pd.Series) -> str:
    kind = kind_of(header)
    if kind == "age" and np.isnan(parse_bands(column.unique())[0]).all():
        return "level" if words(header) != "age" else kind
    # A column 'population' may as well name countries, and 'type of rate' holds words.
    if kind in MEASURES and column.notna().any() and np.isnan(numbers(column, True)).all():
        return "level"
    return kind
