"""Ages that cannot be. Any unit is allowed, so each doubt needs evidence of which one is meant."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats
from bayespen.data.doubts.table import CALENDAR, Refusal, Table, kind_of
from bayespen.data.table.values import key_of, squashed

_LONGEST_LIFE = 125
_YOUNGEST_PARENT = 10
# The chance that two onsets tie. For an adult disease it is 0.02 in whole years, and 0.1 in fives.
_HEAVY_TIES = 0.05
_YES = ("1", "yes", "y", "true", "ever")


def _in_years(ages: Floats) -> bool:
    """Whether ages look like those of adults, in years."""
    return bool(ages.max(initial=0) <= _LONGEST_LIFE and 2 * np.sum(ages > 15) > len(ages))


def _calendar_years(table: Table, role: str) -> Bools | None:
    """The rows with a calendar year, if there are any and the other rows do not lead up to them."""
    ages = table[role]
    if not np.fmax.reduce(ages) >= CALENDAR[0]:
        return None
    known = table.known(role)
    late, rest = known[known >= CALENDAR[0]], known[known < CALENDAR[0]]
    between = np.count_nonzero(rest > _LONGEST_LIFE)
    if not len(late) or np.quantile(late, 0.95) > CALENDAR[1] or between > len(known) / 50:
        return None
    # In a study of infants, 1826 can be five years in days.
    if np.any(rest > 0) and set(late) <= {1825, 1826, 1827}:
        return None
    return table.keep & (ages >= CALENDAR[0]) & (ages <= CALENDAR[1])


def impossible_ages(table: Table) -> Iterator[str]:
    """Calendar years, and among ages in years the typing errors, other units and the code 99."""
    for role in table.ages:
        name, undeclared = table.column(role), ~table.declared.get(role, np.False_)
        years = _calendar_years(table, role)
        if years is None:
            odd = _apart(table.known(role), table[role]) & table.keep & undeclared
            if odd.any():
                code = f"{{{table.headers[role]!r}: [{table[role][odd].max():g}]}}"
                yield (
                    f"{name} has ages that stand apart from all the others "
                    f"({table.rows(odd, role)}). They are used as they are. Correct typing errors, "
                    f"and give all in one unit. If such a value means missing, pass "
                    f"na_values={code}."
                )
        elif (years := years & undeclared).any():
            message = (
                f"{name} must hold ages, but seems to hold calendar years in {years.sum():,} of "
                f"its rows ({table.rows(years, role)}). Subtract each person's year of birth, in "
                "those rows only. If the ages are days, divide every age by 365.25."
            )
            # If entry is a year too, calendar time may be the intended scale.
            entries = table.known("entry")
            if not (len(entries) and entries.min() >= CALENDAR[0]):
                yield Refusal(message) if years.sum() > 2 else message
            elif role == "entry":
                yield message


def _apart(known: Floats, ages: Floats) -> Bools:
    oldest = known.max(initial=0)
    if oldest == 99:  # several 99s, with nobody else over 89, are a code
        heap = np.count_nonzero(known == 99)
        return (ages == 99) & (3 <= heap == np.count_nonzero(known >= 90) < len(known) / 2)
    if oldest > _LONGEST_LIFE:
        beyond, rest = known[known > _LONGEST_LIFE], known[known <= _LONGEST_LIFE]
        few = len(beyond) <= len(known) / 4
        # A long tail thins out slowly, so only a gap that is wide beside its neighbours counts.
        tail = np.sort(rest[rest >= 0.9 * rest.max(initial=0)])
        gap = beyond.min() > 200 or (len(tail) >= 5 and tail[-1] <= 110 and few)
        mixed = len(rest) >= len(known) / 4 and np.ptp(beyond) > 0
        if _in_years(rest) and gap and (few or mixed):
            return np.isfinite(ages) & (ages > _LONGEST_LIFE)
    return np.zeros(len(ages), dtype=bool)


def two_units(table: Table) -> Iterator[str]:
    """One column in years beside another in months or days."""
    # Entry and onset may rightly come far earlier than the end of follow-up.
    roles = [role for role in table.ages if role not in ("entry", "lower")]
    large = [role for role in roles if np.fmax.reduce(table[role]) > 2 * _LONGEST_LIFE]
    large = [role for role in large if _calendar_years(table, role) is None]
    large = [role for role in large if 2 * np.sum(table.known(role) > 200) > len(table.known(role))]
    if large:
        for role in [*roles, *{"entry"} & set(table.ages)]:
            if len(ages := table.known(role)) >= 20 and _in_years(ages):
                yield (
                    f"{table.column(role)} looks like years (median {np.median(ages):g}), but "
                    f"{table.column(large[0])} like months or days (median "
                    f"{np.median(table.known(large[0])):g}). All ages must be in one unit."
                )


def onset_after_current_age(table: Table) -> Iterator[str]:
    """A current age in whole years may be up to a year behind."""
    reached = table["current_age"]
    for role, status in table.onsets() if "current_age" in table.values else ():
        late = table.keep & (status == 1) & (reached > 0) & (table[role] >= np.floor(reached) + 1)
        if late.any():
            yield (
                f"{table.column(role)} puts {late.sum():,} of the onsets after the age that the "
                f"person reached, in {table.column('current_age')} "
                f"({table.rows(late, role, 'current_age')}). The ages at onset are used as they "
                "are. Correct whichever age is wrong; the two may be swapped."
            )


def onset_at_zero(table: Table) -> Iterator[str]:
    """In a disease of adults, an onset at 0 is more often an unknown age than a birth defect."""
    for role, status in table.onsets():
        zero = table.keep & (table[role] == 0) & (status == 1)
        if not (zero & ~table.declared.get(role, np.False_)).any():
            continue
        later = table[role][table.keep & (table[role] > 0) & (status == 1)]
        header = table.headers[role]
        if len(later) and later.min() > 0.1 * later.max() and np.median(later) > 15:
            yield (
                f"{table.column(role)} has {zero.sum():,} of its onsets at age 0 "
                f"({table.rows(zero)}), and the next at {later.min():g}. If they were at birth, "
                f"say so with codes={{{header!r}: {{0: 0}}}}. If 0 means unknown, blank it and "
                "give an age by which each was affected, where the model takes current_age or "
                "upper: leaving cases out lowers the risk."
            )


def heavily_tied(onsets: Floats) -> bool:
    """Whether the ages after birth tie more often than whole years or chance would make them."""
    counts = pd.Series(onsets[onsets > 0]).value_counts(sort=False).to_numpy()
    tied, pairs = counts @ (counts - 1) / 2, counts.sum() * (counts.sum() - 1) / 2
    return bool(tied - 2 * np.sqrt(tied) > _HEAVY_TIES * pairs)


def ages_in_groups(table: Table) -> Iterator[str]:
    """An age that stands for its five-year group is off by up to five years, all one way."""
    for role, status in table.onsets():
        if role not in table.rounding:
            continue
        exact = table["lower"] == table[role] if role == "upper" else table[role] > 0
        onsets = table[role][table.keep & (status == 1) & exact]
        if not heavily_tied(onsets):
            continue
        ages = np.unique(onsets[onsets > 0])
        width = np.median(np.diff(ages)) if len(ages) > 1 else np.inf
        remedy = (
            "Give each onset's group as the columns lower and upper in place of age, and put the "
            "unaffected at the middle of theirs, with upper blank."
        )
        if "father" in table.groups:
            remedy = "Write every age as the middle of its group, such as 42.5 for 40 to 44."
            if abs(np.median(ages % width) / width - 0.5) < 0.15:
                continue
        elif table.roles("carrier_prob", "proband_genotype"):
            remedy += (
                ' That needs baseline="spline". To keep a step baseline or a frailty, draw each '
                "age at random from within its group."
            )
        if table.rounding[role] is None or width > 1:
            yield (
                f"The onset ages in {table.column(role)} are heavily tied, as if in groups: "
                f"{len(onsets):,} onsets fall on {len(ages)} ages. They are taken as exact, which "
                f"can move the risks by several points. {remedy}"
                + ' Whole years can take age_rounding="down" or "up".'
                * bool(width == 1)
            )


def parents_too_young(table: Table) -> Iterator[str]:
    """A current age may be an age at death, so it orders only those known to be living."""
    if "father" not in table.groups:
        return
    reached = np.where(table["current_age"] > 0, table["current_age"], np.nan)
    born, (_, died) = table.witnesses.get("birth_year"), table.witnesses.get("died", ("", np.nan))
    in_years = _in_years(table.known("current_age"))
    for role in ("father", "mother") if born or "current_age" in table.values else ():
        parent = table.parent_rows(role)
        tests = {}
        if born:
            year = np.where(born[1] >= CALENDAR[0], born[1], np.nan)
            what = f"born under {_YOUNGEST_PARENT} years before them, going by column {born[0]!r}"
            tests[what] = year - year[parent] < _YOUNGEST_PARENT
        if "current_age" in table.values:
            by = f"going by {table.column('current_age')}"
            living = np.where(died == 0, reached, np.nan)
            tests[f"who is alive and no older than they are, {by}"] = living[parent] <= reached
            tests[f"who never reached the age of {_YOUNGEST_PARENT}, {by}"] = in_years & (
                reached[parent] < _YOUNGEST_PARENT
            )
        for what, wrong in tests.items():
            if (wrong := wrong & table.keep & (parent >= 0)).any():
                yield (
                    f"{wrong.sum():,} of the people {'has' if wrong.sum() == 1 else 'have'} a "
                    f"{role} {what} ({table.rows(wrong, role)}). Correct the {role}'s id or the "
                    "date."
                )


def exposure_from_birth(table: Table) -> Iterator[str]:
    """A yes-or-no covariate credits an exposure with the years survived before it began."""
    for name, column in table.covariates.items() if table.spare_ages else ():
        index, levels = pd.factorize(column)
        yes = [at for at, level in enumerate(levels) if key_of(level) in _YES]
        if len(levels) != 2 or len(yes) != 1:
            continue
        exposed, others = table.keep & (index == yes[0]), table.keep & (index == 1 - yes[0])
        for header, ages in table.spare_ages.items():
            named = re.sub("^age(at|of)?|age$", "", squashed(header)) == squashed(name)
            only_theirs = 2 * np.sum(ages[exposed] > 0) > exposed.sum() and not any(
                ages[others] > 0
            )
            if not (only_theirs or (named and any(ages[exposed] > 0))):
                continue
            fix = "Give each person one row for the years before it and one for those after."
            if any(kind_of(role) == "carrier" for role in table.headers):
                quoted = header if header.isidentifier() else f"`{header}`"
                fix = f"Write after({quoted}) in the formula in its place."
            yield (
                f"the formula takes column {name!r} to hold from birth, but column {header!r} "
                "seems to give the age at which it began. People had to stay unaffected until "
                f"then, so it will look protective even if it has no effect. {fix}"
            )
