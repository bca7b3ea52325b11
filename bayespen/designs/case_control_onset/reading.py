"""From the user's columns to checked, distinct rows."""

from dataclasses import replace

import numpy as np

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.data.table.age_groups import group_width, on_grid
from bayespen.data.table.columns import Columns
from bayespen.designs.case_control_onset.counts import Rows
from bayespen.errors import warn

# Fewer cases than this can all have whole onset ages by chance, or in a worked example.
_CASES_TO_SUSPECT_ROUNDING = 20
# Mean weights of the cases and the controls that are further apart than this waste the lighter.
_UNEVEN_ARMS = 3


def read_rows(
    columns: Columns, age_rounding: str | None, pi: float | None, smooth: bool
) -> tuple[Rows, Ints, Ints]:
    """The distinct rows, then the position in the table and the distinct row of each person."""
    columns.require("affected", "age_enrolled", "age_onset")
    status = columns.flags("affected")
    enrolled = columns.ages("age_enrolled")
    onset = columns.ages("age_onset", required=status == 1)
    weights = columns.weights()
    width, origin = _grid(onset[columns.sound & (status == 1)])
    if age_rounding in ("down", "up"):
        # Both columns go to the ends of their groups, on one grid.
        groups = (np.stack([enrolled, onset]) - origin) / width
        ends = np.floor(groups) + 1 if age_rounding == "down" else np.ceil(groups)
        enrolled, onset = origin + width * ends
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

    tied = all(on_grid(ages[keep], width, origin).all() for ages in (enrolled, onset))
    width *= tied and age_rounding != "exact"
    ones = np.ones(len(status))
    everyone = Rows(status == 1, enrolled, onset, ones, ones, width, float(enrolled[keep].max()))
    _check_study(columns, everyone.where(keep), keep)
    if pi == 1:
        end = everyone.oldest if smooth else everyone.where(keep).last_onset
        impossible = keep & everyone.outlasting(end)
        if impossible.any():
            columns.unused(
                impossible,
                f"With pi=1 everyone has had onset by age {end:g}, which leaves out "
                f"{impossible.sum():,} of the controls",
                "To use them, estimate pi or give a value below 1.",
            )
            keep = keep & ~impossible
            _check_study(columns, everyone.where(keep), keep)

    people = everyone.where(keep)
    if age_rounding != "exact":
        _warn_about_rounding(columns, people, age_rounding, smooth)
    if weights is not None and np.ptp(weights[keep]) > 0:
        people = replace(people, weight=weights[keep] / weights[keep].mean())
        _warn_about_uneven_arms(columns, people)
    example, row = distinct_rows(
        ~people.affected, people.age_enrolled, people.age_onset, people.weight
    )
    counted = replace(people.where(example), count=np.bincount(row) * people.weight[example])
    return counted, np.flatnonzero(keep), row


def _grid(onsets: Floats) -> tuple[float, float]:
    """The width and origin of the onsets' groups if these are wide and even, or else of years."""
    if (width := group_width(onsets)) > 1:
        origin = float(np.nanmax(onsets) % width)
        if on_grid(onsets, width, origin).all():
            return width, origin
    return 1.0, 0.0


def _warn_about_rounding(
    columns: Columns, people: Rows, age_rounding: str | None, smooth: bool
) -> None:
    onsets = people.age_onset[people.affected]
    onset, enrolled = (repr(columns.column(role)) for role in ("age_onset", "age_enrolled"))
    of_onsets, of_enrolment = group_width(onsets), group_width(people.age_enrolled)
    if of_onsets > 1 and (age_rounding is None or people.width == 1):
        warn(
            f"column {onset} is heavily tied, in groups of about {of_onsets:g}, which can move the "
            "curve by a whole group and bias pi. In groups of one width, give each age as its "
            'start with age_rounding="down", or as its end with "up". baseline="spline" then '
            "gives the risks inside the groups too."
        )
    elif of_onsets > 1 and not smooth:
        warn(
            f"column {onset} is heavily tied, in groups of {of_onsets:g}, so the step curve is "
            'right only at the ends of the groups. Use baseline="spline" for the ages between.'
        )
    elif of_enrolment > max(of_onsets, 1) and age_rounding is None:
        warn(
            f"column {enrolled} is heavily tied, in groups of {of_enrolment:g}, but {onset} is "
            "not, which biases pi. Put the onsets in the same groups and pass age_rounding; if "
            'people enrolled at exactly those ages, pass age_rounding="exact".'
        )
    elif (
        not people.is_rounded
        and on_grid(onsets, 1).sum() == len(onsets) >= _CASES_TO_SUSPECT_ROUNDING
    ):
        warn(
            f"column {onset} is in whole years but {enrolled} is not, which biases pi. For ages at "
            'the last birthday pass age_rounding="down"; if the ages are exact, '
            'age_rounding="exact".'
        )


def _warn_about_uneven_arms(columns: Columns, people: Rows) -> None:
    ratio = people.weight[~people.affected].mean() / people.weight[people.affected].mean()
    if not 1 / _UNEVEN_ARMS <= ratio <= _UNEVEN_ARMS:
        warn(
            f"column {columns.column('weights')!r} weights the controls {ratio:.3g} times as much "
            "as the cases, which costs precision. The model already allows for sampling the two "
            "apart, so divide each group's weights by their own mean."
        )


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
