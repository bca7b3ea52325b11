"""Each person's history of each of several diseases, and where its follow-up ends."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats
from bayespen.data.doubts.families import by_family
from bayespen.data.table.columns import Columns
from bayespen.data.table.follow_up import FollowUp
from bayespen.data.table.values import SEXES, UNKNOWN_SEX
from bayespen.errors import DataError, check_choice, listing, warn
from bayespen.families.columns import Kinship, read_phenotypes
from bayespen.genetics.pedigree import Labels
from bayespen.hazard.disease import Disease

_PEOPLE = {"F": "women", "M": "men"}


@dataclass(frozen=True, eq=False)
class History:
    """One disease in every row. `status` and `follow_up.lower` are NaN where nothing is known."""

    follow_up: FollowUp
    status: Floats
    # Whose sex can have the disease.
    applies: Bools
    # The age at which the organ was removed, or infinity.
    until: Floats
    # The status as it was written, whenever the onset came.
    reported: Floats


def disease_roles(diseases: Mapping[str, Disease]) -> dict[str, str | None]:
    """The roles to look for, such as `age[breast]`."""
    return {
        f"{role}[{name}]": getattr(disease, role)
        for name, disease in diseases.items()
        for role in ("age", "affected", "censor")
    }


def read_histories(
    columns: Columns,
    kinship: Kinship,
    diseases: Mapping[str, Disease],
    follow_up: str = "own",
    age_rounding: str | None = None,
) -> dict[str, History]:
    """Follow each disease to its "own" onset or to the "first" of any, and never past surgery."""
    check_choice("follow_up", follow_up, ("own", "first"))
    limited = any(disease.sex for disease in diseases.values())
    sex = _read_sexes(columns, kinship) if limited else kinship.sex
    histories = {
        name: _read(columns, kinship, name, diseases[name].sex, sex, age_rounding)
        for name in diseases
    }
    first = np.full(len(columns), np.inf)
    if follow_up == "first":
        first = _first_onset(
            columns, kinship, [history.follow_up for history in histories.values()]
        )
    return {
        name: _ended(_before_surgery(columns, kinship, name, history), first)
        for name, history in histories.items()
    }


def require_onsets(columns: Columns, name: str, follow_up: FollowUp) -> None:
    """Refuse a disease that has no onset in the histories that the likelihood uses."""
    if not follow_up.affected.any():
        raise DataError(
            f"The disease {name!r} has no onsets to learn from: apart from tested probands, nobody "
            f"in column {columns.column(f'affected[{name}]')!r} has an onset with an age, within "
            "their follow-up. Check that column's coding, or take the disease out."
        )


def lacks_status(status: Floats, sex: Labels) -> Bools:
    """The blanks, apart from those of a sex that has no status at all, and so is not at risk.

    Asking for a 0 there would count men as free of ovarian cancer.
    """
    blank = np.isnan(status)
    for members in (sex == "F", sex == "M"):
        if blank[members].all():
            blank = blank & ~members
    return blank


def _named(columns: Columns, kinship: Kinship, rows: Bools) -> str:
    rows = rows & kinship.placed
    family = kinship.family
    people = by_family(np.asarray(family.categories), family.codes[rows], kinship.id[rows])
    return f"{people}; {columns.rows(rows)}"


def _read_sexes(columns: Columns, kinship: Kinship) -> Labels:
    """F, M or None. Whoever is named as a mother or a father needs no sex of their own."""
    columns.require("sex")
    labels = columns.groups("sex", required=False)[1]
    unread = [label for label in labels if label.casefold() not in {*SEXES, *UNKNOWN_SEX}]
    if unread:
        name = columns.column("sex")
        columns.problem(
            f"column {name!r} must hold F and M for a disease of one sex, but has "
            f"{listing(unread)}. Programs differ in what numbers mean, so say it, in the form "
            f"codes={{{name!r}: {{CODE: 'F', CODE: 'M'}}}}."
        )
    sex = kinship.sex.copy()
    for role, implied in (("father", "M"), ("mother", "F")):
        sex[np.isin(np.arange(len(sex)), columns.parent_rows(role)) & pd.isna(sex)] = implied
    return sex


def _read(
    columns: Columns,
    kinship: Kinship,
    name: str,
    only: str | None,
    sex: Labels,
    age_rounding: str | None,
) -> History:
    follow_up, status = read_phenotypes(columns, age_rounding, f"[{name}]")
    role, applies = f"affected[{name}]", np.ones(len(status), dtype=bool)
    unused = f"unused for {name!r}"
    if only is not None:
        unknown = pd.isna(sex)
        applies = (sex == only) | unknown & (status == 1)
        if (wrong := ~applies & (status == 1) & kinship.placed).any():
            columns.problem(
                f"The disease {name!r} is limited to {_PEOPLE[only]}, but column "
                f"{columns.column(role)!r} gives it to others ({_named(columns, kinship, wrong)}). "
                "Correct their sex or their status. If the cases are real, as breast cancer in a "
                "man can be, blank them or let the disease have both sexes."
            )
        lost = unknown & ~applies & (follow_up.lower > 0)
        columns.unused(lost, f"{unused} for want of a sex", "Give each one's sex.", role)
    aged = np.fmax(*(columns.ages(x, required=False) for x in (f"age[{name}]", "current_age"))) > 0
    columns.unused(
        applies & ~np.isnan(status) & np.isnan(follow_up.lower),
        f"{unused} for want of an age, in column {columns.column(f'age[{name}]')!r} or current_age",
        "Give as current_age an age by which each was affected, or at which each was still well.",
        role,
    )
    columns.unused(
        applies & lacks_status(status, sex) & aged,
        f"{unused} for want of a status in column {columns.column(role)!r}, despite an age",
        "Write 0 for those known to be unaffected.",
        role,
    )
    status, lower = (np.where(applies, values, np.nan) for values in (status, follow_up.lower))
    follow_up = FollowUp(follow_up.entry, lower, np.where(applies, follow_up.upper, np.inf))
    # Clinics write 0 for no surgery.
    surgery = columns.ages(f"censor[{name}]", required=False)
    return History(follow_up, status, applies, np.where(surgery > 0, surgery, np.inf), status)


def _before_surgery(columns: Columns, kinship: Kinship, name: str, history: History) -> History:
    """An onset at the age of surgery counts, since the operation found it or was done for it."""
    follow_up, until = history.follow_up, history.until
    if np.isinf(until).all():
        return history
    column = columns.column(f"censor[{name}]")
    late = follow_up.affected & (follow_up.lower > until)
    onsets = f"onsets of {name!r} after the age in column {column!r}"
    if set(until) == {1, np.inf}:
        columns.problem(
            f"column {column!r} must hold the age at which follow-up of {name!r} ends, but marks "
            f"people with a 1 ({_named(columns, kinship, until == 1)}). Give their ages at surgery."
        )
    elif late.sum() >= max(3, follow_up.affected.sum() / 2):
        columns.problem(
            f"There are {late.sum():,} {onsets}, of {follow_up.affected.sum():,} in all "
            f"({_named(columns, kinship, late)}). So many cannot follow the organ's removal. Check "
            "that it is the right column, and that it holds ages and not years since surgery."
        )
    elif late.any():
        warn(
            f"{late.sum():,} {onsets} do not count ({_named(columns, kinship, late)}): these "
            "people are taken to be unaffected until their surgery. If the onset came first, "
            "correct the age, since leaving it out lowers the risk."
        )
    # An onset at an unknown age came while the organ was there.
    upper = np.where(
        follow_up.affected & ~follow_up.exact, np.fmin(follow_up.upper, until), follow_up.upper
    )
    return _ended(replace(history, follow_up=replace(follow_up, upper=upper)), until)


def _first_onset(columns: Columns, kinship: Kinship, follow_ups: list[FollowUp]) -> Floats:
    undated = np.any([each.affected & ~each.exact for each in follow_ups], axis=0)
    if undated.any():
        warn(
            f"{undated.sum():,} people have an onset of unknown age "
            f"({_named(columns, kinship, undated)}), which cannot end the follow-up of their other "
            "diseases. Those are followed as if it had not come first."
        )
    return np.min([np.where(each.exact, each.upper, np.inf) for each in follow_ups], axis=0)


def _ended(history: History, end: Floats) -> History:
    """The history as it stood at the ages `end`."""
    follow_up = history.follow_up
    later = follow_up.lower > end
    lower, upper = np.where(later, end, follow_up.lower), np.where(later, np.inf, follow_up.upper)
    status = np.where(later, 0.0, history.status)
    return replace(history, follow_up=FollowUp(follow_up.entry, lower, upper), status=status)
