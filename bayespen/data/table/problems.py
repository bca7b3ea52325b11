"""Collect what is wrong with a table, and say it all in one message."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from bayespen.arrays import Bools
from bayespen.data.table.origin import RowNames
from bayespen.data.table.values import text_of
from bayespen.errors import DataError, warn

_ROWS_SHOWN = 5


def counted(count: int, singular: str, plural: str) -> str:
    """`1 row does` or `3 rows do`."""
    return f"1 row {singular}" if count == 1 else f"{count:,} rows {plural}"


def _shown(value: object) -> str:
    text = text_of(value)
    if text.casefold() in ("", "nan"):
        return "blank"
    text = text if len(text) <= 40 else text[:40] + "..."
    return repr(text) if isinstance(value, str) else text


class Problems:
    """The broken rules and the blanks of one table.

    Messages are written only at the end, so that rows left out in the meantime are not in them.
    """

    def __init__(self, data: pd.DataFrame, drop_missing: bool) -> None:
        self._data = data
        self._drop_missing = drop_missing
        # For some columns and a requirement, the rows that break it and the fix.
        self._rules: dict[tuple[tuple[int, ...], str], tuple[Bools, str]] = {}
        self._blanks: dict[tuple[int, ...], Bools] = {}
        self._messages: list[str] = []
        self.left_out = np.zeros(len(data), dtype=bool)
        self.faulty = np.zeros(len(data), dtype=bool)

    @cached_property
    def _names(self) -> RowNames:
        return RowNames(self._data)

    @cached_property
    def _private_names(self) -> RowNames:
        return RowNames(self._data, private=True)

    def add(self, message: str) -> None:
        """Record a problem that belongs to no single row."""
        if message not in self._messages:
            self._messages.append(message)

    def add_rule(
        self, broken: Bools, positions: tuple[int, ...], requirement: str, fix: str = ""
    ) -> None:
        """Record that the columns at `positions` must meet a requirement, and these rows do not."""
        if broken.any():
            self.faulty |= broken
            earlier, _ = self._rules.get((positions, requirement), (broken, ""))
            self._rules[positions, requirement] = earlier | broken, fix

    def add_blanks(self, blank: Bools, positions: tuple[int, ...]) -> None:
        """Record that these rows lack a value that they need."""
        if blank.any():
            self._blanks[positions] = blank | self._blanks.get(positions, False)
            self.faulty |= blank

    def rows(self, mask: Bools, positions: tuple[int, ...] = (), private: bool = True) -> str:
        """`row 14, row 15 and 3 more`, with the values of the columns at `positions`.

        Only an error, which is never stored, may name them by an index that is not `private`.
        """
        names = self._private_names if private else self._names
        found = np.flatnonzero(mask)
        parts = []
        for row in found[:_ROWS_SHOWN]:
            values = " and ".join(_shown(self._data.iat[row, at]) for at in positions)
            parts.append(names[row] + (f": {values}" if values else ""))
        more = len(found) - len(parts)
        return ", ".join(parts) + (f" and {more:,} more" if more else "")

    def settle(self, who_is_lost: Callable[[Bools], str]) -> Bools:
        """Raise every problem at once, or return the rows to keep."""
        lines = []
        for (positions, requirement), (rows, fix) in self._rules.items():
            if (broken := rows & ~self.left_out).any():
                lines.append(
                    f"{self._subject(positions)} must {requirement}, but "
                    f"{counted(broken.sum(), 'does', 'do')} not "
                    f"({self.rows(broken, positions, private=False)})." + (fix and f"\n{fix}")
                )
        blanks = {at: mask & ~self.left_out for at, mask in self._blanks.items()}
        blanks = {at: mask for at, mask in blanks.items() if mask.any()}
        gaps = [
            f"{self._subject(at)} {'is' if len(at) == 1 else 'are'} missing in "
            f"{counted(mask.sum(), '', '').strip()} ({self.rows(mask, (), self._drop_missing)})"
            for at, mask in blanks.items()
        ]
        dropped = np.logical_or.reduce([np.zeros_like(self.left_out), *blanks.values()])
        if gaps and not self._drop_missing:
            lines += [f"{gap}." for gap in gaps]
            lines[-1] += '\nFill in the values, or pass missing="drop" to leave such rows out.'
            lines[-1] += f" {who_is_lost(dropped)}".rstrip()
        if lines or self._messages:
            note = [self._names.note] if lines and self._names.note else []
            raise DataError("\n".join([*lines, *self._messages, *note]))

        self.left_out = self.left_out | dropped
        if self.left_out.all():
            raise DataError("no rows are left" + (f": {'; '.join(gaps)}." if gaps else " to use."))
        if gaps:
            warn(
                f"{counted(dropped.sum(), 'was', 'were')} left out for missing values: "
                f"{'; '.join(gaps)}. {who_is_lost(dropped)}".rstrip()
            )
        return ~self.left_out

    def _subject(self, positions: tuple[int, ...]) -> str:
        names = [repr(str(self._data.columns[at])) for at in positions]
        if len(names) == 1:
            return f"column {names[0]}"
        return f"columns {', '.join(names[:-1])} and {names[-1]}"
