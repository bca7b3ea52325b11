"""From the user's columns to checked, distinct rows."""

from dataclasses import replace

import numpy as np

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.case_control_onset.counts import Rows
from bayespen.data.table.columns import Columns
from bayespen.errors import warn

# Fewer cases than this can all have whole onset ages by chance, or in a worked example.
_CASES_TO_SUSPECT_ROUNDING = 20


def read_rows(
    columns: Columns, age_rounding: str | None, pi: float | None, smooth: bool
) -> tuple[Rows, Ints, Ints]:
    """The distinct rows, then the position in the table and the distinct row of each person."""
    columns.require("affected", "age_enrolled", "age_onset")
    status = columns.flags("affected")
    enrolled = columns.ages("age_enrolled")
    onset = columns.ages("age_onset", required=status == 1)
    if age_rounding in ("down", "up"):
        enrolled, onset = _year_ends(np.stack([enrolled, onset]), age_rounding)
    columns.check(
        (status == 0) & ~np.isnan(onset),
        ("affected", "age_onset"),
        "give a control no age at onset",
        "Leave it blank for controls, or declare its code with na_values={'"
        f"{columns.column('age_onset')}': [...]}}. Someone whose onset came after enrolment is a "
        "control with a blank.",
    )
    columns.check(
        onset > enrolled,
        ("age_onset", "age_enrolled"),
        "have onset no later than enrolment",
        "Check whether the two ages are swapped. Someone whose onset came after enrolment is a "
        "control, with a blank age at onset.",
    )
    keep = columns.finish()

    whole_years = age_rounding != "exact" and _are_whole(enrolled[keep]) and _are_whole(onset[keep])
    oldest = float(enrolled[keep].max())
    everyone = Rows(status == 1, enrolled, onset, np.ones(len(status)), whole_years, oldest)
    _check_study(columns, everyone.where(keep), keep)
    if pi == 1:
        end = oldest if smooth else everyone.where(keep).last_onset
        impossible = keep & everyone.outlasting(end)
        if impossible.any():
            warn(
                f"With pi=1 everyone has had onset by age {end:g}, which leaves out "
                f"{impossible.sum():,} of the controls ({columns.rows(impossible)}). To use them, "
                "estimate pi or give a value below 1."
            )
            keep = keep & ~impossible
            _check_study(columns, everyone.where(keep), keep)

    people = everyone.where(keep)
    onsets = people.age_onset[people.affected]
    recalled = _are_whole(onsets) and len(onsets) >= _CASES_TO_SUSPECT_ROUNDING
    if recalled and not whole_years and age_rounding is None:
        warn(
            f"column {columns.column('age_onset')!r} is in whole years but "
            f"{columns.column('age_enrolled')!r} is not, which biases pi. For ages at the last "
            'birthday pass age_rounding="down"; if the ages are exact, age_rounding="exact".'
        )
    example, row = distinct_rows(~people.affected, people.age_enrolled, people.age_onset)
    counted = replace(people.where(example), count=np.bincount(row).astype(float))
    return counted, np.flatnonzero(keep), row


def _are_whole(ages: Floats) -> bool:
    return not (np.floor(ages) < ages).any()


def _year_ends(ages: Floats, age_rounding: str) -> Floats:
    """The end of the year in which each age lies. Both columns must be on one grid of years."""
    return np.floor(ages) + 1 if age_rounding == "down" else np.ceil(ages)


def _check_study(columns: Columns, people: Rows, keep: Bools) -> None:
    """Refuse a study from which no curve can be had."""
    name = columns.column("affected")
    if people.affected.all():
        columns.problem(
            f"there are no controls: column {name!r} marks everyone as affected "
            f"({columns.rows(keep)}). For cases alone, use PenalizedHazard with the age at "
            "enrolment as right_truncation."
        )
    elif not people.affected.any():
        columns.problem(
            f"there are no cases: column {name!r} marks nobody as affected "
            f"({columns.rows(keep)}). Check its coding."
        )
    else:
        first = np.nanmin(people.age_onset)
        if first == people.last_onset:
            columns.problem(
                f"column {columns.column('age_onset')!r} holds the single age {first:g}. "
                "A distribution of onset ages needs at least two."
            )
        if people.age_enrolled[~people.affected].max() < first:
            columns.problem(
                f"no control is as old as the earliest onset, at {first:g}, so the controls say "
                f"nothing about the risk. Check the units of {columns.column('age_enrolled')!r}."
            )
    columns.finish()
