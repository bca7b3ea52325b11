"""Each person's history of each disease, and where its follow-up ends."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.table.columns import Columns
from bayespen.data.table.follow_up import FollowUp, unround
from bayespen.errors import warn
from bayespen.families.conventions import Conventions, DiseaseRoles
from bayespen.families.kinship import Kinship
from bayespen.genetics.pedigree import Labels

_PEOPLE = {"F": "women", "M": "men"}


@dataclass(frozen=True, eq=False)
class DiseaseHistory:
    """One disease in everyone. Where nothing usable is known, `follow_up.lower` is NaN."""

    disease: DiseaseRoles
    follow_up: FollowUp
    # The status as it was written, even if the onset came after the end of follow-up.
    reported: Floats
    # Who is of a sex that can have the disease, and that was studied.
    applies: Bools
    # The age at which the organ was removed, or infinity.
    until: Floats
    # The age to which follow-up would have run without an onset, or NaN if that is unknown.
    reached: Floats

    @property
    def known(self) -> Bools:
        """Who has a usable history."""
        return ~np.isnan(self.follow_up.lower)

    def only(self, people: Bools) -> "DiseaseHistory":
        """The same, with the histories of all others unknown."""
        ages = self.follow_up
        lower, upper = np.where(people, ages.lower, np.nan), np.where(people, ages.upper, np.inf)
        return replace(self, follow_up=FollowUp(ages.entry, lower, upper))

    def take(self, rows: Ints) -> "DiseaseHistory":
        """The histories in these rows. Row -1 is someone of whom nothing is known."""

        def taken(values: Floats | Bools, blank: float) -> Floats:
            return np.append(values, blank)[rows]

        lower, upper = taken(self.follow_up.lower, np.nan), taken(self.follow_up.upper, np.inf)
        return DiseaseHistory(
            self.disease,
            FollowUp(np.zeros(len(rows)), lower, upper),
            taken(self.reported, np.nan),
            taken(self.applies, 0) == 1,
            taken(self.until, np.inf),
            taken(self.reached, np.nan),
        )

    def ended(self, end: Floats | float) -> "DiseaseHistory":
        """The history as it stood at the ages `end`. An onset at that very age counts."""
        ages = self.follow_up
        later = ages.lower > end
        lower, upper = np.where(later, end, ages.lower), np.where(later, np.inf, ages.upper)
        return replace(self, follow_up=FollowUp(ages.entry, lower, upper))


def read_histories(
    columns: Columns, kinship: Kinship, conventions: Conventions, wanted: list[Bools]
) -> list[DiseaseHistory]:
    """By row. Gaps are reported only in the `wanted` rows of each disease.

    A disease is followed to its own onset or to the first of any, and never past surgery or the
    age `follow_until`. Ages in whole years are moved to the middle of their year.
    """
    rounding = conventions.age_rounding
    histories = [
        _read(columns, kinship, disease, rounding, rows)
        for disease, rows in zip(conventions.diseases, wanted, strict=True)
    ]
    first = np.full(len(columns), np.inf)
    if conventions.follow_up == "first":
        first = _first_onset(columns, kinship, [history.follow_up for history in histories])
    histories = [_before_surgery(columns, kinship, history).ended(first) for history in histories]

    current_age = columns.ages("current_age", required=False)
    any_onset = np.any([history.follow_up.affected for history in histories], axis=0)
    finished = []
    for history in histories:
        ages = history.follow_up
        cut_short = any_onset if conventions.follow_up == "first" else ages.affected
        end = np.where(ages.affected, ages.upper, ages.lower)
        reached = np.maximum(np.minimum(current_age, history.until), end)
        history = replace(
            history,
            follow_up=ages.unrounded(rounding),
            until=mid_year(history.until, rounding),
            reached=mid_year(np.where(cut_short, reached, ages.lower), rounding),
        )
        finished.append(_until(columns, kinship, history, conventions.follow_until))
    return finished


def mid_year(ages: Floats, age_rounding: str | None) -> Floats:
    """Ages as `unround` moves them, without repeating its warning for each further column."""
    return np.maximum(ages + unround(np.ones(1), age_rounding) - 1, 0) if age_rounding else ages


def _read(
    columns: Columns,
    kinship: Kinship,
    disease: DiseaseRoles,
    age_rounding: str | None,
    wanted: Bools,
) -> DiseaseHistory:
    """`current_age` stands in for a blank `age`.

    The unaffected are then censored there, and the onset of the affected lies somewhere before it.
    """
    age_role, role = disease.role("age"), disease.role("affected")
    columns.require(age_role, role)
    age, current_age = (columns.ages(name, required=False) for name in (age_role, "current_age"))
    status = columns.flags(role, required=False)
    columns.takes_as_exact(age_role, age_rounding)
    # In a column of ages at onset, 0 is how the unaffected say that they have none.
    age = np.where((status == 0) & (age == 0) & (current_age > 0), np.nan, age)
    last = np.where(np.isnan(age), current_age, age)
    lower = np.where((status == 1) & np.isnan(age), 0.0, last)
    known = ~np.isnan(status) & ~np.isnan(last)
    # Clinics write 0 for an unknown age, and being unaffected at birth says nothing anyway.
    lived = (status == 1) | (last > 0) | (age_rounding == "down")

    applies = _who_can_have(columns, kinship, disease, status, known & lived & wanted)
    wanted = wanted & applies & kinship.placed
    columns.unused(
        wanted & ~np.isnan(status) & ~(known & lived),
        f"{disease.unused} for want of an age, with neither one in "
        f"{columns.column(age_role)!r} nor a current age",
        "Give as current_age an age by which each was affected, or was still unaffected.",
        role,
    )
    columns.unused(
        wanted & lacks_status(status, kinship.sex) & (np.fmax(age, current_age) > 0),
        f"{disease.unused} for want of a status in column {columns.column(role)!r}, despite an age",
        "Write 0 for those known to be unaffected.",
        role,
    )
    follow_up = FollowUp(np.zeros(len(age)), lower, np.where(status == 1, last, np.inf))
    # Clinics write 0 for no surgery.
    surgery = columns.ages(disease.role("censor"), required=False)
    until, reported = np.where(surgery > 0, surgery, np.inf), np.where(applies, status, np.nan)
    return DiseaseHistory(disease, follow_up, reported, applies, until, last).only(known & applies)


def lacks_status(status: Floats, sex: Labels) -> Bools:
    """The blanks, apart from those of a sex that has no status at all, and so is not at risk.

    Asking for a 0 there would count men as free of ovarian cancer.
    """
    blank = np.isnan(status)
    for members in (sex == "F", sex == "M"):
        if blank[members].all():
            blank = blank & ~members
    return blank


def _who_can_have(
    columns: Columns, kinship: Kinship, disease: DiseaseRoles, status: Floats, known: Bools
) -> Bools:
    role, unknown = disease.role("affected"), pd.isna(kinship.sex)
    if disease.sex is not None:
        applies = (kinship.sex == disease.sex) | unknown & (status == 1)
        if (wrong := ~applies & (status == 1) & kinship.placed).any():
            columns.problem(
                f"The disease {disease.name!r} is limited to {_PEOPLE[disease.sex]}, but column "
                f"{columns.column(role)!r} gives it to others ({kinship.named(columns, wrong)}). "
                "Correct their sex or their status. If the cases are real, as breast cancer in a "
                "man can be, blank them or let the disease have both sexes."
            )
        how = f"{disease.unused} for want of a sex"
        columns.unused(unknown & ~applies & known, how, "Give each one's sex.", role)
        return applies
    if disease.studied is None:
        return np.ones(len(status), dtype=bool)
    applies = (kinship.sex == disease.studied) | unknown
    if (others := ~applies & known).any():
        warn(
            f"The study had histories{disease.of} of {_PEOPLE[disease.studied]} only, so it says "
            f"nothing of the other sex ({kinship.named(columns, others)}). Their tests are used, "
            "but their histories are not, and they get no risk."
        )
    return applies


def _before_surgery(columns: Columns, kinship: Kinship, history: DiseaseHistory) -> DiseaseHistory:
    """An onset at the age of surgery counts, since the operation found it or was done for it."""
    follow_up, until, disease = history.follow_up, history.until, history.disease
    if np.isinf(until).all():
        return history
    column = columns.column(disease.role("censor"))
    late = follow_up.affected & (follow_up.lower > until)
    onsets = f"onsets{disease.of} after the age in column {column!r}"
    if set(until) == {1, np.inf}:
        columns.problem(
            f"column {column!r} must hold the age at which follow-up{disease.of} ends, but marks "
            f"people with a 1 ({kinship.named(columns, until == 1)}). Give their ages at surgery."
        )
    elif late.sum() >= max(3, follow_up.affected.sum() / 2):
        columns.problem(
            f"There are {late.sum():,} {onsets}, of {follow_up.affected.sum():,} in all "
            f"({kinship.named(columns, late)}). So many cannot follow the organ's removal. Check "
            "that it is the right column, and that it holds ages and not years since surgery."
        )
    elif late.any():
        warn(
            f"{late.sum():,} {onsets} do not count ({kinship.named(columns, late)}): these "
            "people are taken to be unaffected until their surgery. If the onset came first, "
            "correct the age, since leaving it out tends to lower the risk."
        )
    # An onset at an unknown age came while the organ was there.
    return _undated_before(history, until).ended(until)


def _undated_before(history: DiseaseHistory, end: Floats | float) -> DiseaseHistory:
    ages = history.follow_up
    upper = np.where(ages.affected & ~ages.exact, np.fmin(ages.upper, end), ages.upper)
    return replace(history, follow_up=replace(ages, upper=upper))


def _until(
    columns: Columns, kinship: Kinship, history: DiseaseHistory, end: float | None
) -> DiseaseHistory:
    """End everyone's follow-up at one age."""
    if end is None:
        return history
    ages = history.follow_up
    if (unsure := ages.affected & ~ages.exact & (ages.upper > end)).any():
        warn(
            f"{unsure.sum():,} onsets{history.disease.of} are of unknown age, in people who lived "
            f"past follow_until={end:g} ({kinship.named(columns, unsure)}). They are taken to have "
            "come before it, which raises the risk if they came later."
        )
    history = _undated_before(history, end).ended(end)
    return replace(history, reached=np.minimum(history.reached, end))


def _first_onset(columns: Columns, kinship: Kinship, follow_ups: list[FollowUp]) -> Floats:
    undated = np.any([each.affected & ~each.exact for each in follow_ups], axis=0)
    if undated.any():
        warn(
            f"{undated.sum():,} people have an onset of unknown age "
            f"({kinship.named(columns, undated)}), which cannot end the follow-up of their other "
            "diseases. Those are followed as if it had not come first."
        )
    return np.min([np.where(each.exact, each.upper, np.inf) for each in follow_ups], axis=0)
