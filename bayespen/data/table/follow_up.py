"""When each person was at risk and when their onset came, however it was censored.

The order of calls is::

    follow_up = read_follow_up(columns, age_rounding)
    keep = columns.finish()
    people = read_people(columns, follow_up, keep)
    follow_up = follow_up.take(keep).unrounded(age_rounding)
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.data.table.columns import Columns
from bayespen.errors import check_choice, warn

_SHIFT = {None: 0.0, "down": 0.5, "up": -0.5}


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each row is at risk after `entry`, with onset in (`lower`, `upper`].

    An infinite `upper` is censoring at `lower`, and equal ends are an exact onset. A left-censored
    row has `lower` equal to `entry`. An entry of 0 includes birth, so an exact onset may be at 0.
    """

    entry: Floats
    lower: Floats
    upper: Floats

    def __len__(self) -> int:
        return len(self.entry)

    @property
    def affected(self) -> Bools:
        """The rows with an onset, exact or not."""
        return np.isfinite(self.upper)

    @property
    def exact(self) -> Bools:
        """The rows whose onset age is known exactly."""
        return self.lower == self.upper

    @property
    def at_birth(self) -> Bools:
        """The rows that were affected at birth."""
        return self.upper == 0

    def take(self, rows: Bools | Ints) -> "FollowUp":
        """The follow-up of some rows."""
        return FollowUp(self.entry[rows], self.lower[rows], self.upper[rows])

    def unrounded(self, age_rounding: str | None) -> "FollowUp":
        """Move whole-year ages to the middle of the years that they stand for.

        An entry of 0 is birth, and stays. An entry and an onset in the same year go to a third and
        two thirds of it, the means of two ordered uniform draws.
        """
        check_choice("age_rounding", age_rounding, _SHIFT)
        if age_rounding is None:
            return self
        _warn_about_first_year(self.upper[self.exact], age_rounding)
        entry, lower, upper = unround(np.stack([self.entry, self.lower, self.upper]), age_rounding)
        entry[self.entry == 0] = 0
        left_censored = (self.lower == self.entry) & self.affected & ~self.exact
        lower[left_censored] = entry[left_censored]
        tied = (self.upper == self.entry) & (self.entry > 0)
        entry[tied] -= 1 / 6
        lower[tied] = upper[tied] = upper[tied] + 1 / 6
        return FollowUp(entry, lower, upper)


def _warn_about_first_year(onsets: Floats, age_rounding: str) -> None:
    """Congenital cases that are moved to half a year make a spike, which distorts every age."""
    first, soon = np.sum(onsets == 0), np.sum((onsets > 0) & (onsets < 5))
    if age_rounding == "down" and first >= 3 + 4 * soon:
        warn(
            f'age_rounding="down" moves {first:,} onsets at age 0 to half a year, but only {soon} '
            "follow in the next four years. A smooth hazard cannot follow such a spike, so risks "
            "at all ages may be wrong. If they are congenital, leave out age_rounding and add 0.5 "
            "to every other age: they then count as affected at birth."
        )


def unround(ages: Floats, age_rounding: str | None) -> Floats:
    """Ages at the middle of their years: half a year later for "down", earlier for "up"."""
    check_choice("age_rounding", age_rounding, _SHIFT)
    ages = np.asarray(ages, dtype=float)
    if age_rounding is None:
        return ages
    fractional = np.floor(ages) < ages
    if fractional.any():
        warn(
            f"age_rounding={age_rounding!r} is meant for ages in whole years, but some, such as "
            f"{ages[fractional][0]:g}, are not. All were still moved by half a year."
        )
    return np.maximum(ages + _SHIFT[age_rounding], 0)


def check_rounded_up(columns: Columns, role: str, ages: Floats, age_rounding: str | None) -> None:
    """Refuse onsets after birth that `unround` could move to it."""
    if age_rounding == "up":
        fix = "An age that was rounded up is whole. For exact ages, leave out age_rounding."
        columns.check((ages > 0) & (ages < 1), role, "be 0 or at least 1 at an onset", fix)


def read_follow_up(
    columns: Columns, age_rounding: str | None = None, prevalent: bool = False
) -> FollowUp:
    """Read `age` with `affected`, or `lower` with `upper`, and `entry`, for every row.

    The ages are returned as given. `age_rounding` only decides whether an onset may tie with its
    entry, which is possible in rounded ages alone. Leave out probands before calling this. With
    `prevalent`, an onset may come before entry, and the caller must deal with such rows.
    """
    check_choice("age_rounding", age_rounding, _SHIFT)
    only_current = columns.has("current_age") and not (columns.has("age") or columns.has("upper"))
    by_age = only_current or columns.choose(("age",), ("lower", "upper")) == ("age",)
    if by_age:
        columns.require("affected")
    entry = columns.ages("entry") if columns.has("entry") else np.zeros(len(columns))
    lower, upper = _read_ages(columns, entry) if by_age else _read_intervals(columns, entry)

    first, last = ("age", "age") if by_age else ("lower", "upper")
    if only_current:
        first = last = "current_age"
    else:
        columns.takes_as_exact(last, age_rounding)
    before_entry = prevalent & (upper <= entry)
    # An onset that is known only to precede entry may lie anywhere after birth.
    lower = np.where(before_entry & (lower == entry) & (upper < entry), 0, lower)
    columns.check(
        (upper < entry) & ~before_entry, ("entry", last), f"have entry no later than {last}"
    )
    columns.check(
        (lower < entry) & ~before_entry, ("entry", first), f"have entry no later than {first}"
    )
    check_rounded_up(columns, last, upper, age_rounding)
    if age_rounding is None and not prevalent:
        columns.check(
            (upper == entry) & (entry > 0),
            ("entry", last),
            "have entry before the onset",
            "A person is at risk only after entry. Leave out those who were affected at entry; "
            "for ages in whole years, smooth models take age_rounding.",
        )
    # Read now, so that their blanks are among the problems that `finish` settles.
    _read_ids(columns)
    return FollowUp(entry, lower, upper)


def _read_ages(columns: Columns, entry: Floats) -> tuple[Floats, Floats]:
    """A `current_age` stands in for a blank `age`. An onset then lies somewhere before it."""
    age = columns.ages("age", required=not columns.has("current_age"))
    affected = columns.flags("affected") == 1
    blank = np.isnan(age) & columns.sound
    if not (columns.has("current_age") and (blank.any() or columns.named("current_age"))):
        return age, np.where(affected, age, np.inf)
    current = columns.ages("current_age", required=False)
    last = np.where(blank, current, age)
    columns.lacks(np.isnan(last), ("age", "current_age"))
    since = np.where(last <= entry, 0, entry)
    return np.where(blank & affected, since, last), np.where(affected, last, np.inf)


def _read_intervals(columns: Columns, entry: Floats) -> tuple[Floats, Floats]:
    lower = columns.ages("lower", required=False)
    upper = columns.ages("upper", required=False, infinite=True)
    bounded = np.isfinite(upper)
    columns.check(upper < lower, ("lower", "upper"), "have lower no later than upper")
    if columns.has("affected"):
        status = columns.flags("affected")
        columns.lacks((status == 0) & np.isnan(lower), "lower")
        columns.check(
            (status == 1) & ~bounded,
            ("affected", "upper"),
            "give an affected person a finite upper age",
            "For an exact onset, make upper equal to lower.",
        )
        bounded &= status == 1
        open_below = bounded & ~(lower > 0)
    else:
        columns.lacks(np.isnan(lower) & ~bounded, ("lower", "upper"))
        open_below = ~(lower > 0)
        sound = columns.sound
        # Under right truncation only onsets are ever seen.
        if sound.any() and bounded[sound].all() and not columns.has("right_truncation"):
            columns.problem(
                f"columns {columns.column('lower')!r} and {columns.column('upper')!r} show nobody "
                "censored, so every row would count as an onset. Name the status column with "
                "affected=..., or leave upper blank for the unaffected. If everyone is affected, "
                "add a column 'affected' of ones."
            )
    return np.where(open_below, entry, lower), np.where(bounded, upper, np.inf)


def _read_ids(columns: Columns) -> tuple[Ints, NDArray[Any], Ints, NDArray[Any]]:
    # Without `entry` there are no periods to link, so a blank id does no harm.
    needs_id = columns.has("id") and columns.has("entry")
    return *columns.groups("family", columns.has("family")), *columns.groups("id", needs_id)


@dataclass(frozen=True, eq=False)
class People:
    """Whose row each kept row is. Codes run from 0 without holes.

    Without a family column each person is their own family, labelled by their id or else by the
    row's position. `gaps` marks the periods that begin later than the person's previous one ended.
    """

    family: Ints
    family_labels: NDArray[Any]
    person: Ints
    gaps: Bools
    has_families: bool

    @property
    def n_people(self) -> int:
        """The number of distinct people."""
        return int(self.person.max()) + 1

    @property
    def has_periods(self) -> bool:
        """Whether anyone has more than one row."""
        return self.n_people < len(self.person)


def read_people(columns: Columns, follow_up: FollowUp, keep: Bools) -> People:
    """Group the kept rows into people and families, and raise if a person's periods clash.

    `follow_up` is what `read_follow_up` returned: every row, with its ages as given.
    """
    family, family_labels, ids, id_labels = _read_ids(columns)
    rows = np.flatnonzero(keep)
    family, ids = family[rows], ids[rows]
    person: Ints = np.arange(len(rows))
    gaps, named = np.zeros(len(rows), dtype=bool), ids >= 0
    if named.any():
        example, person = distinct_rows(family, np.where(named, ids, len(id_labels) + person))
        if len(example) < len(rows):
            periods = follow_up.take(rows) if len(follow_up) == len(keep) else follow_up
            gaps = _check_periods(columns, periods, person, rows)
    columns.finish()

    if columns.has("family"):
        present = np.bincount(family, minlength=len(family_labels)) > 0
        return People((np.cumsum(present) - 1)[family], family_labels[present], person, gaps, True)
    labels = id_labels[ids] if named.all() else rows
    by_person = np.empty(person.max() + 1, dtype=labels.dtype)
    by_person[person] = labels
    return People(person, by_person, person, gaps, False)


def _check_periods(columns: Columns, periods: FollowUp, person: Ints, rows: Ints) -> Bools:
    """Record repeated ids that cannot be periods of one person, and return the gaps."""

    def marked(kept_rows: Ints | Bools) -> Bools:
        mask = np.zeros(len(columns), dtype=bool)
        mask[rows[kept_rows]] = True
        return mask

    gaps = np.zeros(len(rows), dtype=bool)
    if not columns.has("entry"):
        columns.check(
            marked(np.bincount(person)[person] > 1),
            ("family", "id"),
            "name each person once",
            "If these rows are periods of one person, give each its start in `entry`. "
            "If they are different people, correct the ids or pass id=None.",
        )
        return gaps
    order = np.lexsort((periods.affected, periods.lower, periods.entry, person))
    same = person[order[1:]] == person[order[:-1]]
    earlier, later = order[:-1][same], order[1:][same]
    end = next((role for role in ("age", "current_age") if role in columns.used), "lower")
    shown = ("family", "id", "entry", end)
    fix = "Rows of a family that share an id are periods of one person; id=None makes them people."
    after_onset = periods.affected[earlier]
    columns.check(marked(later[after_onset]), shown, "give a person no period after onset", fix)
    overlap = periods.entry[later] < periods.lower[earlier]
    clashing = np.concatenate([earlier[overlap], later[overlap]])
    columns.check(marked(clashing), shown, "give a person periods that do not overlap", fix)
    gaps[later] = periods.entry[later] > periods.lower[earlier]
    return gaps
