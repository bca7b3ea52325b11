"""Turn the columns that fill a model's roles into checked arrays.

A model reads each column, adds its own rules, and calls `finish`::

    columns = Columns(data, {"age": age, "affected": affected}, missing=missing)
    ages, onset = columns.ages("age"), columns.flags("affected")
    columns.check((onset == 1) & (ages == 0), "age", "be above 0 at an onset")
    keep = columns.finish()
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.doubts import doubts_about
from bayespen.data.doubts.losses import who_is_lost
from bayespen.data.doubts.overview import Overview
from bayespen.data.doubts.table import Labels, Refusal, Table
from bayespen.data.limits import MAX_FAMILY_SIZE
from bayespen.data.table import values as spelling
from bayespen.data.table.cells import Cells
from bayespen.data.table.declarations import (
    Codes,
    Declarations,
    NaValues,
    declare_coding,
    declare_missing,
)
from bayespen.data.table.levels import merge_levels
from bayespen.data.table.origin import reading_notes
from bayespen.data.table.problems import Problems, counted
from bayespen.data.table.roles import ID_ROLES, Default, Roles, role
from bayespen.errors import DataError, check_choice, listing, suggestion, warn

__all__ = ["Codes", "Columns", "Default", "NaValues", "refuse_weights", "role", "watching_columns"]

Merged = Iterable[Sequence[str]]
_WATCHED: ContextVar[list["Columns"] | None] = ContextVar("watched", default=None)


@contextmanager
def watching_columns() -> Iterator[list["Columns"]]:
    """Collect the `Columns` that are opened, to report on a table that its model refuses."""
    watched: list[Columns] = []
    token = _WATCHED.set(watched)
    try:
        yield watched
    finally:
        _WATCHED.reset(token)


def refuse_weights(weights: object, who: str, instead: str = "") -> None:
    """Refuse sampling weights, as a column's name or as values, on behalf of `who`."""
    if weights is not None:
        raise ValueError(f"{who} cannot use sampling weights (weights=). {instead}".strip())


class Columns(Roles):
    """Readers for the columns of `data` that fill `roles`.

    Each reader returns one value per row and records problems without raising; `finish` raises
    them together. Blank and faulty cells come back as NaN, None or -1. `required` says which rows
    need a value: all, none or a mask. With `required=False` the column itself may be absent.

    Parameters
    ----------
    data
        The user's table, which is never modified.
    roles
        Each role's column: a name, a `role(...)` default, or None to turn the role off.
    missing
        "raise", or "drop" to leave out rows that lack a required value, with a warning.
    na_values
        Codes that mean missing, such as `[999, -9]`, or a dict of them by column.
    codes
        What a column's values mean, such as `{"status": {1: 0, 2: 1}}`.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        roles: Mapping[str, str | None],
        *,
        missing: str = "raise",
        na_values: NaValues | None = (),
        codes: Codes = None,
    ) -> None:
        check_choice("missing", missing, ("raise", "drop"))
        super().__init__(data, roles)
        self._problems = Problems(self.data, drop_missing=missing == "drop")
        self._declared = Declarations(na_values, codes, self._declared_positions)
        self._table = Table(self.sound, {})
        self._unused: list[tuple[Bools, str, str, str]] = []
        self._finished = False
        if (watched := _WATCHED.get()) is not None:
            watched.append(self)

    @property
    def sound(self) -> Bools:
        """The rows that are not left out and have no problem so far."""
        return ~(self._problems.left_out | self._problems.faulty)

    def numbers(self, role: str, required: bool | Bools = True) -> Floats:
        """Finite numbers."""
        if self._skips(role, required):
            return np.full(len(self), np.nan)
        at, cells = self._open(role)
        values = self._read_numbers(role, at, cells, required, "hold numbers")
        return self._reject(values, np.isinf(values), at, "be finite")

    def ages(self, role: str, required: bool | Bools = True, infinite: bool = False) -> Floats:
        """Ages in any unit: not negative, and not a missing code such as 999."""
        if self._skips(role, required):
            return np.full(len(self), np.nan)
        at, cells = self._open(role)
        if cells.is_boolean:
            self.problem(f"column {self.column(role)!r} must hold ages, not true and false.")
        values = self._read_numbers(role, at, cells, required, "hold ages as numbers")
        if role not in self._table.ages:
            self._table.ages.append(role)
        negative = values < 0
        if negative.any():
            fix = declare_missing(cells, values[negative])
            self._reject(values, negative, at, "be 0 or more", fix)
        if not infinite:
            self._reject(values, np.isinf(values), at, "be finite")
        return self._reject_missing_codes(values, at, cells)

    def flags(self, role: str, required: bool | Bools = True) -> Floats:
        """1 or 0, from those numbers or from words such as yes and no."""
        if self._skips(role, required):
            return np.full(len(self), np.nan)
        at, cells = self._open(role)
        genetic = role.startswith("carrier")
        vocabulary = {"proband": spelling.PROBAND, "died": spelling.DEATH}.get(
            role, spelling.STATUS
        )

        def meaning(key: str) -> float:
            if genetic:
                return np.minimum(spelling.copies_of(key), 1)
            return vocabulary.get(spelling.word(key), np.nan)

        values, blank = cells.numbers(meaning, blanks=spelling.UNTESTED if genetic else ())
        self._record(role, cells, values, blank, marks=True)
        self._problems.add_blanks(blank & required, (at,))
        bad = ~blank & (values != 0) & (values != 1)
        if bad.any():
            fix = declare_coding(cells, values, bad)
            self._reject(values, bad, at, "hold 1 or 0, or words such as yes or no", fix)
        return values

    def genotypes(self, role: str, required: bool | Bools = True) -> Floats:
        """Copies of the variant, 0, 1 or 2, from those numbers or from words such as WT/MUT."""
        if self._skips(role, required):
            return np.full(len(self), np.nan)
        at, cells = self._open(role)
        values, blank = cells.numbers(spelling.copies_of, blanks=spelling.UNTESTED)
        self._record(role, cells, values, blank, marks=True)
        self._problems.add_blanks(blank & required, (at,))
        bad = ~blank & (values != 0) & (values != 1) & (values != 2)
        if bad.any():
            fix = declare_coding(cells, values, bad)
            requirement = "count copies of the variant (0, 1 or 2, or WT/WT, WT/MUT or MUT/MUT)"
            self._reject(values, bad, at, requirement, fix)
        return values

    def probabilities(self, role: str, required: bool | Bools = True) -> Floats:
        """Numbers from 0 to 1, which may be written as 51%."""
        if self._skips(role, required):
            return np.full(len(self), np.nan)
        at, cells = self._open(role)
        values = self._read_numbers(role, at, cells, required, "hold probabilities", percent=True)
        bad = (values < 0) | (values > 1)
        if bad.any():
            fix = _advice_on_percentages(cells, values, bad)
            self._reject(values, bad, at, "lie between 0 and 1", fix)
        return values

    def weights(self, same_within: str | None = None) -> Floats | None:
        """Sampling weights as given, or None without the role. Rows of weight 0 are left out.

        `same_within` is a role, such as "family", whose rows must share one weight.
        """
        if not self.has("weights"):
            return None
        values = self.numbers("weights")
        at, cells = self._open("weights")
        if (negative := values < 0).any():
            fix = declare_missing(cells, values[negative])
            self._reject(values, negative, at, "be 0 or more", fix)
        if same_within is not None:
            group = self.groups(same_within, required=False)[0]
            spread = pd.Series(np.where(self.sound & (group >= 0), values, np.nan)).groupby(group)
            self.check(
                (spread.transform("max") > spread.transform("min") * (1 + 1e-9)).to_numpy(),
                (same_within, "weights"),
                f"give each {same_within} one weight",
                f"This design samples a {same_within} as a whole, so all its rows share a weight.",
            )
        zero = (values == 0) & ~self._problems.left_out
        if zero.any() and not (values > 0).any():
            raise DataError(f"column {self.column('weights')!r} gives no row a weight above 0.")
        self.leave_out(zero)
        self.unused(zero, f"left out for a weight of 0 in column {self.column('weights')!r}")
        return values

    def groups(self, role: str, required: bool | Bools = True) -> tuple[Ints, Labels]:
        """Each row's index (-1 if blank) into the column's sorted labels, and those labels."""
        if self._skips(role, required):
            return np.full(len(self), -1), np.array([], dtype=object)
        at, cells = self._open(role)
        if role not in self._table.groups:
            if cells.is_categorical:  # the order of its categories must not reach the results
                cells.series, cells.is_categorical = cells.series.astype(object), False
            index, labels, merged = cells.levels(spelling.MISSING_AMONG_NUMBERS)
            self._table.groups[role] = index, labels
            self._reject_errors(at, cells, index, labels)
            if merged and role in ID_ROLES:
                warn(
                    f"column {self.column(role)!r} has ids that differ only in letter case "
                    f"({listing(merged)}). They are taken to be the same."
                )
            if role == "family" and len(self) > MAX_FAMILY_SIZE and len(labels):
                sizes = np.bincount(index + 1)[1:]
                if sizes.max() > MAX_FAMILY_SIZE:
                    self.problem(
                        f"family {labels[sizes.argmax()]!r} has {sizes.max():,} rows, and the "
                        f"limit is {MAX_FAMILY_SIZE:,}. Is {self.column(role)!r} the right column?"
                    )
        index, labels = self._table.groups[role]
        self._problems.add_blanks((index < 0) & required, (at,))
        return index.copy(), labels

    def regroup(self, role: str, index: Ints, labels: Labels, merged: Merged = ()) -> None:
        """Replace a role's `groups` by what they mean, and note the spellings that were merged."""
        self._table.groups[role] = index, labels
        self._table.merged[self.column(role)] = [list(spellings) for spellings in merged]

    def parent_rows(self, role: str) -> Ints:
        """See `Table.parent_rows`."""
        return self._table.parent_rows(role)

    def declares(self, role: str) -> bool:
        """Whether `codes` gives the meaning of a value in a role that has been read."""
        return role in self._table.declared

    def labels(self, role: str, required: bool | Bools = True) -> Labels:
        """Text, or None if blank. 101.0 and 101 agree, and leading zeros are kept."""
        index, labels = self.groups(role, required)
        return np.append(labels, np.array([None]))[index]

    def covariates(self, names: Iterable[str], required: bool | Bools = True) -> pd.DataFrame:
        """The columns `names`, each as floats or as a Categorical of cleaned text levels."""
        found = {name: self._find(name, prefer_exact=True) for name in names}
        absent = [
            f"there is no column {name!r}, which the formula uses.{suggestion(name, self._headers)}"
            for name in found
            if not found[name]
        ]
        if absent:
            raise self._absence(absent)
        frame = {
            name: self._covariate(self._only(positions, name), required)
            for name, positions in found.items()
        }
        self._table.covariates |= {
            str(self._headers[found[name][0]]): frame[name] for name in frame
        }
        return pd.DataFrame(frame, index=pd.RangeIndex(len(self)), copy=False)

    def check(
        self, bad: Bools, roles: str | Sequence[str], requirement: str, fix: str = ""
    ) -> None:
        """Record a rule: "column 'age' must <requirement>, but 3 rows do not (...). <fix>"."""
        if np.any(bad):
            requirement = requirement.removeprefix("must ")
            self._problems.add_rule(bad & self.sound, self._positions(roles), requirement, fix)

    def lacks(self, blank: Bools, roles: str | Sequence[str]) -> None:
        """Record that these rows lack a required value, which `missing` then decides about."""
        if np.any(blank):
            self._problems.add_blanks(blank & self.sound, self._positions(roles))

    def problem(self, message: str) -> None:
        """Record a problem that belongs to no single row."""
        if message not in self._problems.messages:
            self._problems.messages.append(message)

    def rows(self, mask: Bools, *roles: str) -> str:
        """Name rows for a message, with their cells of `roles`: `row 14: 51, row 15: 2`."""
        return self._problems.rows(mask, self._positions(roles))

    def unused(self, mask: Bools, how: str, fix: str = "", status: str = "affected") -> None:
        """Report lost information: "3 rows are <how> (...). <Who, and the bias>. <fix>".

        This only tells the user, at `finish` or at once after it. It leaves nothing out.
        A `how` that starts with a capital is the whole opening. `status` says who is affected.
        """
        if mask.any():
            self._unused.append((mask, how, fix, status))
            if self._finished:
                self._report_unused()

    def doubts(self) -> list[str]:
        """Every doubt about what has been read so far."""
        return [*self._lookalikes(), *doubts_about(self._current())]

    def overview(self) -> Overview:
        """What `model.check()` counts. It holds the values that were read, and not the data."""
        return Overview(replace(self._current(), rows=str), reading_notes(self.data))

    def leave_out(self, mask: Bools) -> None:
        """Exempt rows from all checks, earlier ones too, and from the rows to keep."""
        self._problems.left_out = self._problems.left_out | mask

    def finish(self) -> Bools:
        """Raise one DataError with every problem so far, or return the mask of rows to keep."""
        doubts = [] if self._finished else self.doubts()
        refusals = [doubt for doubt in doubts if isinstance(doubt, Refusal)]
        for message in [*self._named_in_vain(), *self._outcomes_as_covariates(), *refusals]:
            self.problem(message)
        keep = self._problems.settle(self._explain_loss)
        self._finished = True
        for doubt in doubts:
            warn(doubt)
        self._report_unused()
        return keep

    def _current(self) -> Table:
        """The table as it stands."""
        witnesses = {}
        for name, at in self._witnesses().items():
            column = self.data.iloc[:, at]
            if name == "sex":
                witnesses[name] = str(column.name), column.array
            elif "father" in self.used:
                cells = self._declared.cells(self.data, at)
                values = cells.numbers(lambda key: spelling.DEATH.get(spelling.word(key), np.nan))[
                    0
                ]
                witnesses[name] = str(column.name), values
        return replace(
            self._table,
            keep=~self._problems.left_out,
            rows=self.rows,
            headers={name: self.used.get(name) for name in self._roles},
            spare=list(map(str, self._spare_headers())),
            witnesses=witnesses,
        )

    def _explain_loss(self, lost: Bools) -> str:
        """Who lacks a value, and whether a level like NA for North America passed for a blank."""
        hints = [
            f"If {mark.upper()!r} is a level of {header!r}, pass codes={{{header!r}: "
            f"{{{mark.upper()!r}: ...}}}} with a name for it."
            for header, column in self._table.covariates.items()
            if isinstance(column, pd.Categorical)
            for mark, rows in self._declared.cells(self.data, self._find(header, True)[0])
            .marks()
            .items()
            if mark in ("na", "-", "null") and (rows & lost).any()
        ]
        return " ".join([who_is_lost(self._current(), lost), *hints])

    def _report_unused(self) -> None:
        while self._unused:
            mask, how, fix, status = self._unused.pop(0)
            who = who_is_lost(self._current(), mask, status)
            opening = how if how[0].isupper() else f"{counted(mask.sum(), 'is', 'are')} {how}"
            warn(f"{opening} ({self.rows(mask)}). {who} {fix}".strip())

    def _record(
        self, role: str, cells: Cells, values: Floats, blank: Bools, marks: bool = False
    ) -> None:
        self._table.values[role], self._table.blank[role] = values, blank
        if marks and not np.fmin.reduce(values) < np.fmax.reduce(values):
            self._table.marks[role] = list(cells.marks())
        if (declared := cells.declared()).any():
            self._table.declared[role] = declared

    def _positions(self, roles: str | Sequence[str]) -> tuple[int, ...]:
        names = [roles] if isinstance(roles, str) else roles
        return tuple(self._position(name) for name in names if self.has(name) or len(names) == 1)

    def _skips(self, role: str, required: bool | Bools) -> bool:
        return required is False and not self.has(role)

    def _open(self, role: str) -> tuple[int, Cells]:
        at = self._position(role)
        self.used[role] = self.column(role)
        is_parent = role in ("father", "mother") and self.has("id")
        ids = self.data.iloc[:, self._position("id")] if is_parent else None
        return at, self._declared.cells(self.data, at, role, ids)

    def _declared_positions(self, argument: str, name: str) -> list[int]:
        found = self._find(name, prefer_exact=True) or self._found.get(name)
        if not found:
            hint = suggestion(name, self._headers)
            raise self._absence([f"{argument} names {name!r}, which is not a column.{hint}"])
        return found

    def _covariate(self, at: int, required: bool | Bools) -> Any:
        self._covariate_positions.add(at)
        cells = self._declared.cells(self.data, at)
        if not (cells.is_categorical or cells.has_leading_zeros()):
            values, blank = cells.numbers(spelling.truth_of, percent=True)
            mostly_numbers = 2 * np.count_nonzero(~np.isnan(values)) > np.count_nonzero(~blank)
            if mostly_numbers or blank.all() or cells.series.dtype.kind in "mM":
                requirement = "hold either numbers or text levels"
                self._note_unread(at, cells, values, blank, required, requirement)
                self._reject(values, np.isinf(values), at, "be finite")
                return self._reject_missing_codes(values, at, cells)
        index, levels, _ = cells.levels()
        self._problems.add_blanks((index < 0) & required, (at,))
        self._reject_errors(at, cells, index, levels)
        column, self._table.merged[str(self._headers[at])] = merge_levels(index, levels)
        return column

    def _read_numbers(
        self,
        role: str,
        at: int,
        cells: Cells,
        required: bool | Bools,
        rule: str,
        percent: bool = False,
    ) -> Floats:
        values, blank = cells.numbers(percent=percent)
        self._record(role, cells, values, blank)
        self._note_unread(at, cells, values, blank, required, rule)
        return values

    def _note_unread(
        self, at: int, cells: Cells, values: Floats, blank: Bools, required: bool | Bools, rule: str
    ) -> None:
        self._problems.add_blanks(blank & required, (at,))
        unreadable = np.isnan(values) & ~blank
        if unreadable.any():
            seen = cells.series[unreadable].iloc[:1000].map(spelling.text_of)
            fix = declare_missing(cells, seen)
            if spelling.may_be_thousands(seen):
                fix = "Their commas could mark decimals or thousands. Write 1.234 or 1234."
            elif cells.series.dtype.kind in "mM":
                fix = "Convert dates and durations to ages first."
            self._reject(values, unreadable, at, rule, fix)

    def _reject(self, values: Floats, bad: Bools, at: int, rule: str, fix: str = "") -> Floats:
        self._problems.add_rule(bad, (at,), rule, fix)
        values[bad] = np.nan
        return values

    def _reject_errors(self, at: int, cells: Cells, index: Ints, labels: Labels) -> None:
        if cells.series.dtype.kind == "O" and "#" in "".join(labels):
            error = np.array(
                [*(x.casefold() in spelling.SPREADSHEET_ERRORS for x in labels), False]
            )
            fix = declare_missing(cells, labels[error[:-1]])
            self._problems.add_rule(error[index], (at,), "hold values and not errors", fix)

    def _reject_missing_codes(self, values: Floats, at: int, cells: Cells) -> Floats:
        coded = spelling.missing_codes(values)
        if coded.any() and (coded := coded & ~cells.declared()).any():
            code = spelling.text_of(values[coded].max())
            fix = (
                f"{declare_missing(cells, values[coded])} If {code} is a true value, "
                f"pass codes={{{str(self._headers[at])!r}: {{{code}: {code}}}}}."
            )
            self._reject(values, coded, at, "hold true values and not codes for missing", fix)
        return values


def _advice_on_percentages(cells: Cells, values: Floats, bad: Bools) -> str:
    """Dividing a whole column for the sake of one stray cell would ruin all the others."""
    if values[bad].min() < 0 or values[bad].max() > 100:
        return declare_missing(cells, values[(values < 0) | (values > 100)])
    fix = "If these are percentages, divide by 100"
    if np.count_nonzero((values > 0) & (values <= 1)) >= min(2, bad.sum()):
        fix += ": the whole column if it is all in percent, and otherwise only these cells"
    coded = np.isin(values[bad], [9, 88, 98, 99]).all()
    return f"{fix}. {declare_missing(cells, values[bad]) * bool(coded)}".strip()
