"""From a user's table to checked records."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.data.formulas.covariates import Covariates
from bayespen.data.formulas.formula import formula_variables
from bayespen.data.table.columns import Columns
from bayespen.data.table.follow_up import FollowUp, People, read_follow_up, read_people, unround
from bayespen.errors import DataError, warn
from bayespen.inference.graph import Units, digest, tally
from bayespen.penalized_hazard.records import Records

_SHORT_WAIT = 0.05


@dataclass(frozen=True, eq=False)
class Cohort:
    """The records, and whose they are.

    `used` marks the table's kept rows that have any time at risk, and `record` gives their records.
    """

    records: Records
    covariates: Covariates | None
    people: People
    used: Bools
    record: Ints

    @cached_property
    def units(self) -> Units:
        """The families, or else the people, that resampling and LOO take as independent."""
        people, size = self.people, len(self.records.count)
        counts = tally(people.family[self.used], self.record, (len(people.family_labels), size))
        if not people.has_families:
            return Units("person", people.family_labels, counts)
        by_person = tally(people.person[self.used], self.record, (people.n_people, size))
        return Units("family", people.family_labels, counts, by_person)

    def digest(self) -> str:
        records = self.records
        ages = (records.entry, records.lower, records.upper, records.truncation)
        return digest(*(column[self.record] for column in ages), self.people.family[self.used])

    def describe(self) -> str:
        records, people = self.records, self.people
        text = f"{people.n_people:,} people"
        if people.has_families:
            text += f" in {len(people.family_labels):,} families"
        if people.has_periods:
            text += f", {len(people.person):,} periods"
        text += f", {records.onsets:,.0f} onsets"
        if records.interval_onsets:
            text += f" ({records.interval_onsets:,.0f} known only to an interval)"
        if records.has_truncation:
            text += f", {records.count @ np.isfinite(records.truncation):,.0f} right-truncated"
        return text


def read_cohort(columns: Columns, formula: str | None, age_rounding: str | None) -> Cohort:
    """Check every column, and count the distinct rows."""
    follow_up = read_follow_up(columns, age_rounding)
    truncation = _read_truncation(columns, follow_up)
    frame = columns.covariates(formula_variables(formula))
    keep = columns.finish()
    people = read_people(columns, follow_up, keep)
    periods = np.bincount(people.person)[people.person]
    if people.has_periods:
        split = keep.copy()
        split[keep] = periods > 1
        columns.check(
            split & np.isfinite(truncation),
            ("id", "right_truncation"),
            "give a right-truncated person a single row",
            "The chance of being in the study depends on the covariates up to the truncation age, "
            "and periods stop at the onset.",
        )
        columns.finish()

    follow_up = follow_up.take(keep).unrounded(age_rounding)
    # Unrounding can move an onset in the year of entry past a truncation in that year.
    truncation = np.maximum(unround(truncation[keep], age_rounding), follow_up.upper)
    used = follow_up.affected | (follow_up.lower > follow_up.entry)
    _check_onsets(follow_up, np.isfinite(truncation), used, bool(len(frame.columns)))
    covariates, profile = Covariates.build(formula, frame[keep], latent={}, weights=1 / periods)
    covariates.warn_about_levels_without_onsets(profile, follow_up.affected)

    fields = (follow_up.entry, follow_up.lower, follow_up.upper, truncation, profile)
    entry, lower, upper, truncation, profile = kept = [field[used] for field in fields]
    example, record = distinct_rows(*kept)
    records = Records(
        entry=entry[example],
        lower=lower[example],
        upper=upper[example],
        truncation=truncation[example],
        count=np.bincount(record).astype(float),
        profile=profile[example],
        design=covariates.matrix(),
        first_age=float(follow_up.entry.min()),
    )
    _warn_about_gaps(records)
    return Cohort(records, covariates if covariates.terms else None, people, used, record)


def _read_truncation(columns: Columns, follow_up: FollowUp) -> Floats:
    truncation = columns.ages("right_truncation", required=False, infinite=True)
    end = "age" if "age" in columns.used else "upper"
    columns.check(
        follow_up.affected & (follow_up.upper > truncation),
        (end, "right_truncation"),
        "keep the onset inside its truncation window",
        "right_truncation is the last age at which an onset would have put a person in the study.",
    )
    columns.check(
        ~follow_up.affected & np.isfinite(truncation),
        (end, "affected", "right_truncation"),
        "give an onset to everyone who is right-truncated",
        "Such a person is in the study only because of an onset by that age. Leave "
        "right_truncation blank for people who would be in it anyway.",
    )
    return np.where(np.isnan(truncation), np.inf, truncation)


def _check_onsets(follow_up: FollowUp, truncated: Bools, used: Bools, has_formula: bool) -> None:
    """Refuse data whose likelihood has no maximum."""
    if not follow_up.affected.any():
        raise DataError("the data have no onsets, so there is no hazard to estimate.")
    if not (follow_up.lower > follow_up.entry).any():
        raise DataError(
            "every onset is left-censored and nobody is known to be unaffected at any age, so the "
            "data put no upper limit on the hazard. Include the unaffected."
        )
    if (follow_up.affected & ~truncated).any():
        return
    if (used & ~truncated).any():
        raise DataError(
            "every onset is right-truncated, and the other people are all unaffected, so the best "
            "fit is a risk of zero. Fit the right-truncated rows alone, or, if these onsets come "
            "from the same cohort as the unaffected, pass right_truncation=None."
        )
    if has_formula:
        raise DataError(
            "everyone is right-truncated, so the data cannot tell how common onset is, and a "
            "covariate's effect would depend on that. Fit each group without a formula, or add "
            "people who are not right-truncated."
        )


def _warn_about_gaps(records: Records) -> None:
    """Warn where the people at risk run out before others enter."""
    end = np.where(np.isfinite(records.truncation), records.truncation, records.last_seen)
    # Someone with an onset at an age is gone before those who enter at it arrive.
    end = np.where(end == records.upper, np.nextafter(end, 0), end)
    # The records are sorted by entry.
    reach = np.maximum.accumulate(np.append(records.first_age, end[:-1]))
    empty = records.entry > reach
    # The very first to enter may have left at once, which matters only if the next came late.
    empty[0] = records.entry[0] - reach[0] > _SHORT_WAIT * (records.last_age - reach[0])
    gaps = np.flatnonzero(empty)
    if len(gaps):
        start, resumed = reach[gaps[0]], records.entry[gaps[0]]
        more = f", and in {len(gaps) - 1} later gaps" if len(gaps) > 1 else ""
        warn(
            f"Nobody is at risk between ages {start:g} and {resumed:g}{more}. The hazard is not "
            f"identified there, so every risk past {start:g} rests on smoothing alone. To report "
            f"risks from {resumed:g} on, leave out the people who enter earlier."
        )
