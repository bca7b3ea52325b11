"""From a user's table to checked records."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.data.formulas.covariates import Covariates
from bayespen.data.formulas.formula import formula_variables
from bayespen.data.table.columns import Columns
from bayespen.data.table.follow_up import FollowUp, People, read_follow_up, read_people, unround
from bayespen.designs.penalized_hazard.records import Records, Regression
from bayespen.errors import DataError, warn
from bayespen.inference.graph import Units, digest, tally

_SHORT_WAIT = 0.05
_FORMS: dict[Regression, str] = {
    "proportional": "multiplied the hazard",
    "additive": "added to the hazard",
    "accelerated": "changed the speed of ageing from birth (an accelerated failure time model)",
}


@dataclass(frozen=True, eq=False)
class Cohort:
    """The records, and whose they are.

    `used` marks the table's kept rows that have any time at risk, and `record` and `weight` give
    their records and their shares in those records' counts.
    """

    records: Records
    covariates: Covariates | None
    people: People
    used: Bools
    record: Ints
    weight: Floats

    @cached_property
    def units(self) -> Units:
        """The families, or else the people, that resampling and LOO take as independent."""
        people, independent = self.people, None
        if people.has_families or self.records.squares is not None:
            independent = self.by_person(np.sqrt(self.weight))
        shape = len(people.family_labels), len(self.records.count)
        counts = tally(people.family[self.used], self.record, shape, self.weight)
        name: Literal["family", "person"] = "family" if people.has_families else "person"
        return Units(name, people.family_labels, counts, independent)

    def by_person(self, weight: Floats) -> sparse.csr_array:
        """People by records: the sums of each used row's `weight`."""
        shape = self.people.n_people, len(self.records.count)
        return tally(self.people.person[self.used], self.record, shape, weight)

    def digest(self) -> str:
        records = self.records
        ages = (records.entry, records.lower, records.upper, records.truncation)
        weights = [] if records.squares is None else [self.weight.round(9)]
        outcomes = (column[self.record] for column in ages)
        return digest(*outcomes, self.people.family[self.used], *weights)

    def describe(self) -> str:
        records, people = self.records, self.people
        text = f"{people.n_people:,} people"
        if people.has_families:
            text += f" in {len(people.family_labels):,} families"
        if people.has_periods:
            text += f", {len(people.person):,} periods"
        rows = np.bincount(self.record)
        text += f", {rows @ records.affected:,} onsets"
        if intervals := rows @ (records.affected & (records.lower < records.upper)):
            text += f" ({intervals:,} known only to an interval)"
        others = {
            "affected at birth": rows @ (records.upper == 0),
            "right-truncated": rows @ np.isfinite(records.truncation),
            "with no time at risk": np.count_nonzero(~self.used),
        }
        return text + "".join(f", {count:,} {what}" for what, count in others.items() if count)


def read_cohort(columns: Columns, formula: str | None, age_rounding: str | None) -> Cohort:
    """Check every column, and count the distinct rows."""
    follow_up = read_follow_up(columns, age_rounding)
    truncation = _read_truncation(columns, follow_up)
    frame = columns.covariates(formula_variables(formula))
    weights = columns.weights()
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
    # If some were affected at birth, being unaffected at birth is informative too.
    used |= (follow_up.entry == 0) & follow_up.at_birth.any()
    weight = np.ones(len(used)) if weights is None else weights[keep]
    _check_onsets(follow_up, np.isfinite(truncation), used, bool(len(frame.columns)))
    covariates, profile = Covariates.build(
        formula, frame[keep], latent={}, weights=weight / periods
    )
    covariates.warn_about_levels_without_onsets(profile, follow_up.affected)

    fields = (follow_up.entry, follow_up.lower, follow_up.upper, truncation, profile)
    example, record = distinct_rows(*(field[used] for field in fields))
    example = np.flatnonzero(used)[example]
    mean_weight, equal = float(weight[follow_up.affected].mean()), not np.ptp(weight[used])
    weight = np.ones(len(record)) if equal else weight[used] / mean_weight
    records = Records(
        entry=follow_up.entry[example],
        lower=follow_up.lower[example],
        upper=follow_up.upper[example],
        truncation=truncation[example],
        count=np.bincount(record, weight).astype(float),
        profile=profile[example],
        design=covariates.matrix(),
        first_age=float(follow_up.entry.min()),
        mean_weight=mean_weight,
        squares=None if equal else np.bincount(record, weight**2).astype(float),
    )
    _warn_about_gaps(records)
    return Cohort(records, covariates if covariates.terms else None, people, used, record, weight)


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
    if follow_up.at_birth[follow_up.affected].all():
        raise DataError(
            "every onset is at age 0, so there is no hazard after birth to estimate. If 0 stands "
            "for an unknown age, give `lower` and `upper`, with an age by which each was affected."
        )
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
    end = np.where(np.isfinite(records.truncation), records.truncation, records.end_age)
    # Someone with an onset at an age is gone before those who enter at it arrive.
    end = np.where(end == records.upper, np.nextafter(end, 0), end)
    # The records are sorted by entry.
    reach = np.maximum.accumulate(np.append(records.first_age, end[:-1]))
    empty = records.entry > reach
    # The first person to enter may have left at once. That is a gap only if the next came late.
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


def describe_methods(
    cohort: Cohort,
    knots: int,
    weight: str,
    regression: Regression,
    age_rounding: str | None,
    method: str,
) -> str:
    """What was fitted, as sentences for a paper. `weight` says how κ was set."""
    records = cohort.records
    features = {
        "right censoring": not records.affected.all(),
        "interval censoring": records.interval_onsets,
        "delayed entry": records.entry.any(),
        "right truncation": records.has_truncation,
        "covariates that changed with age": cohort.people.has_periods and cohort.covariates,
        "a share affected at birth": records.birth_share,
        "sampling weights": records.squares is not None,
    }
    allowed = [name for name, present in features.items() if present]
    sentences = [
        f"The hazard was a cubic M-spline on {knots} knots, with a penalty on its squared second "
        f"derivative (Joly et al. 1998) whose weight was {weight}."
    ]
    if allowed:
        listed = " and ".join(filter(None, [", ".join(allowed[:-1]), allowed[-1]]))
        sentences.append(f"The likelihood allowed for {listed}.")
    if cohort.covariates is not None:
        sentences.append(f"The terms {cohort.covariates.formula} {_FORMS[regression]}.")
    if age_rounding:
        sentences.append(f"Ages had been rounded {age_rounding}, and were moved to mid-year.")
    if method == "reference":
        sentences.append("The penalized likelihood was maximised by Newton's method.")
    return " ".join(sentences)
