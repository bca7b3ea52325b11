"""Turn the columns that fill a model's roles into checked arrays.

A model reads each column, adds its own rules, and calls `finish`::

    columns = Columns(data, {"age": age, "affected": affected}, missing=missing)
    ages, onset = columns.ages("age"), columns.flags("affected")
    columns.check((onset == 1) & (ages == 0), "age", "be above 0 at an onset")
    keep = columns.finish()
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.doubts import doubts_about
from bayespen.data.doubts.losses import who_is_lost
from bayespen.data.doubts.overview import Overview
from bayespen.data.doubts.table import Labels, Refusal, Table
from bayespen.data.limits import MAX_FAMILY_SIZE
from bayespen.data.table import values as spelling
from bayespen.data.table.column import Column
from bayespen.data.table.declarations import Codes, Declarations, NaValues
from bayespen.data.table.origin import reading_notes
from bayespen.data.table.problems import Problems, counted
from bayespen.data.table.roles import ID_ROLES, Default, Roles, names_an_age, role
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
        return self._read(role, required, Column.numbers)

    def ages(self, role: str, required: bool | Bools = True, infinite: bool = False) -> Floats:
        """Ages in any unit: not negative, and not a missing code such as 999."""
        if self.has(role) and role not in self._table.ages:
            self._table.ages.append(role)
        return self._read(role, required, lambda column: column.ages(infinite))

    def years(self, role: str, required: bool | Bools = True) -> Floats:
        """Calendar years. A 0 is a blank, as CanRisk writes it."""
        return self._read(role, required, Column.years)

    def counts(self, role: str, required: bool | Bools = True) -> Floats:
        """Whole numbers that are not negative, which may be written as 1,054."""
        return self._read(role, required, Column.counts)

    def flags(self, role: str, required: bool | Bools = True) -> Floats:
        """1 or 0, from those numbers or from words such as yes and no."""
        if role == "carrier":
            return np.minimum(self.genotypes(role, required), 1)
        words = {"proband": spelling.PROBAND, "died": spelling.DEATH}.get(role, spelling.STATUS)
        return self._read(role, required, lambda column: column.flags(words))

    def genotypes(self, role: str, required: bool | Bools = True) -> Floats:
        """Copies of the variant, 0, 1 or 2, from those numbers or from words such as WT/MUT."""
        return self._read(role, required, Column.genotypes)

    def probabilities(self, role: str, required: bool | Bools = True) -> Floats:
        """Numbers from 0 to 1, which may be written as 51%."""
        return self._read(role, required, Column.probabilities)

    def weights(self, same_within: str | None = None) -> Floats | None:
        """Sampling weights as given, or None without the role. Rows of weight 0 are left out.

        `same_within` is a role, such as "family", whose rows must share one weight.
        """
        if not self.has("weights"):
            return None
        values = self._read("weights", True, Column.amounts)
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
        if required is False and not self.has(role):
            return np.full(len(self), -1), np.array([], dtype=object)
        if role not in self._table.groups:
            self._table.groups[role] = self._read_groups(role)
        index, labels = self._table.groups[role]
        self._problems.add_blanks((index < 0) & required, self._positions(role))
        return index.copy(), labels

    def regroup(self, role: str, index: Ints, labels: Labels, merged: Merged = ()) -> None:
        """Replace a role's `groups` by what they mean, and note the spellings that were merged."""
        self._table.groups[role] = index, labels
        self._table.merged[self.column(role)] = [list(spellings) for spellings in merged]

    def parent_rows(self, role: str) -> Ints:
        """See `Table.parent_rows`."""
        return self._table.parent_rows(role)

    def takes_as_exact(self, role: str, age_rounding: str | None) -> None:
        """Say that the model takes a role's onsets as exact, so that ages in groups mislead it."""
        self._table.rounding[role] = age_rounding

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
        frame = {}
        for name, positions in found.items():
            at = self._only(positions, name)
            self._covariate_positions.add(at)
            column = self._column_at(at)
            frame[name] = self._table.covariates[column.header] = column.covariate()
            self._table.merged[column.header] = column.merged
            self._problems.add_blanks(column.blank & required, (at,))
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
        self._problems.add(message)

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
        # Every model of a study has the role `weights`. A chart or a single family has not.
        lacked = self._lacked_roles() if "weights" in self._roles else ()
        return [*self._lookalikes(), *lacked, *doubts_about(self._current())]

    def overview(self, exact_ages: bool = False) -> Overview:
        """What `model.check()` counts. It holds the values that were read, and not the data.

        `exact_ages` says that `age_rounding` is not given, for a model without `takes_as_exact`.
        """
        table = replace(self._current(), rows=str)
        exact_ages = exact_ages or None in table.rounding.values()
        return Overview(table, reading_notes(self.data), exact_ages)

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
        witnesses, meanings = {}, spelling.DEATH | spelling.PROBAND
        for name, at in self._witnesses().items():
            cells = self._column_at(at).cells
            if name == "sex":
                witnesses[name] = str(cells.series.name), cells.series
            elif "father" in self.used or name == "proband":
                values, _ = cells.numbers(lambda key: meanings.get(key, np.nan))
                witnesses[name] = str(cells.series.name), values
        if "birth_year" in self._table.values:
            witnesses["birth_year"] = self.column("birth_year"), self._table["birth_year"]
        return replace(
            self._table,
            keep=~self._problems.left_out,
            rows=self.rows,
            headers={name: self.used.get(name) for name in self._roles},
            spare=list(map(str, self._spare_headers())),
            witnesses=witnesses,
            spare_ages={
                str(header): self._column_at(self._headers.index(header)).cells.numbers()[0]
                for header in self._spare_headers()
                if self._table.covariates and names_an_age(header)
            },
        )

    def _explain_loss(self, lost: Bools) -> str:
        """Who lacks a value, and whether a level such as NA (North America) was read as blank."""
        lines = [who_is_lost(self._current(), lost)]
        labelled = {*self._covariate_positions, *self._positions(["family", "id"])}
        for column in map(self._column_at, sorted(labelled)):
            if column.cells.series.dtype.kind == "O":
                lines += [
                    f"If {mark.upper()!r} is a value of {column.header!r}, name it with "
                    f"codes={{{column.header!r}: {{{mark.upper()!r}: ...}}}}."
                    for mark, rows in column.cells.marks().items()
                    if mark in ("na", "-", "null") and (rows & lost).any()
                ]
        return " ".join(lines)

    def _report_unused(self) -> None:
        while self._unused:
            mask, how, fix, status = self._unused.pop(0)
            who = who_is_lost(self._current(), mask, status)
            opening = how if how[0].isupper() else f"{counted(mask.sum(), 'is', 'are')} {how}"
            warn(f"{opening} ({self.rows(mask)}). {who} {fix}".strip())

    def _read(self, role: str, required: bool | Bools, read: Callable[[Column], Floats]) -> Floats:
        if required is False and not self.has(role):
            return np.full(len(self), np.nan)
        column, table = self._open(role), self._table
        values = table.values[role] = read(column)
        table.blank[role] = column.blank
        self._problems.add_blanks(column.blank & required, self._positions(role))
        if role == "upper" or not np.fmin.reduce(values) < np.fmax.reduce(values):
            table.marks[role] = column.cells.marks()
        if (declared := column.cells.declared()).any():
            table.declared[role] = declared
        return values

    def _read_groups(self, role: str) -> tuple[Ints, Labels]:
        column = self._open(role)
        if column.cells.is_categorical:  # the order of its categories must not reach the results
            column.cells.series = column.cells.series.astype(object)
            column.cells.is_categorical = False
        index, labels = column.labels(spelling.MISSING_AMONG_NUMBERS)
        if column.merged and role in ID_ROLES:
            warn(
                f"column {column.header!r} has ids that differ only in letter case "
                f"({listing(column.merged)}). They are taken to be the same."
            )
        if role == "family" and len(self) > MAX_FAMILY_SIZE and len(labels):
            sizes = np.bincount(index + 1)[1:]
            if sizes.max() > MAX_FAMILY_SIZE:
                self.problem(
                    f"family {labels[sizes.argmax()]!r} has {sizes.max():,} rows, and the "
                    f"limit is {MAX_FAMILY_SIZE:,}. Is {column.header!r} the right column?"
                )
        return index, labels

    def _positions(self, roles: str | Sequence[str]) -> tuple[int, ...]:
        names = [roles] if isinstance(roles, str) else roles
        return tuple(self._position(name) for name in names if self.has(name) or len(names) == 1)

    def _open(self, role: str) -> Column:
        self.used[role] = self.column(role)
        is_parent = role in ("father", "mother") and self.has("id")
        ids = self.data.iloc[:, self._position("id")] if is_parent else None
        return self._column_at(self._position(role), role, ids)

    def _column_at(self, at: int, role: str = "", ids: pd.Series | None = None) -> Column:
        return Column(self._declared.cells(self.data, at, role, ids), at, self._problems)

    def _declared_positions(self, argument: str, name: str) -> list[int]:
        found = self._find(name, prefer_exact=True) or self._found.get(name)
        if not found:
            hint = suggestion(name, self._headers)
            raise self._absence([f"{argument} names {name!r}, which is not a column.{hint}"])
        return found
