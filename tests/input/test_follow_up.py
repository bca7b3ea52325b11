"""Entry, censoring, rounding and periods."""

import numpy as np
import pandas as pd
import pytest

from bayespen import DataError, FitWarning, PenalizedHazard
from bayespen.data.table.columns import Columns, role
from bayespen.data.table.follow_up import read_follow_up, read_people, unround
from tests.support import table

NAN, INF = np.nan, np.inf
ROLES = {
    name: role(name) for name in ("age", "affected", "lower", "upper", "entry", "family", "id")
}


def read(age_rounding=None, missing="raise", **data):
    columns = Columns(pd.DataFrame(data), ROLES, missing=missing)
    follow_up = read_follow_up(columns, age_rounding)
    keep = columns.finish()
    people = read_people(columns, follow_up, keep)
    kept = follow_up.take(keep).unrounded(age_rounding)
    return np.column_stack([kept.entry, kept.lower, kept.upper]).tolist(), people


def test_each_kind_of_censoring():
    rows, _ = read(entry=[5] * 6, lower=[NAN, 0, 7, 7, 7, 5], upper=[9, 9, 9, 7, NAN, INF])
    assert rows == [[5, 5, 9], [5, 5, 9], [5, 7, 9], [5, 7, 7], [5, 7, INF], [5, 5, INF]]
    assert read(age=[7, 8], affected=[1, 0])[0] == [[0, 7, 7], [0, 8, INF]]


def test_an_unaffected_row_is_censored_at_lower():
    assert read(lower=[7, 7], upper=[7, 9], affected=[0, 1])[0] == [[0, 7, INF], [0, 7, 9]]


def test_paquid_without_its_status_is_refused():
    paquid = table("paquid.csv", public=True)
    with pytest.raises(DataError, match="nobody censored"):
        PenalizedHazard(paquid, entry="e", lower="l", upper="r")
    rows, _ = read(entry=paquid.e, lower=paquid.l, upper=paquid.r, affected=paquid.dementia)
    assert np.isinf(rows).sum() == 814


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"lower": [7, 8], "upper": [7, 9]}, "nobody censored"),
        ({"lower": [7, 8], "upper": [NAN, 6]}, r"no later than upper.*row 1: 8 and 6"),
        ({"lower": [7, NAN], "upper": [NAN, NAN]}, "'lower' and 'upper' are missing"),
        ({"lower": [7], "upper": [NAN], "affected": [1]}, "a finite upper age"),
        ({"lower": [NAN], "upper": [9], "affected": [0]}, "'lower' is missing"),
        ({"entry": [8, 8], "lower": [7, 9], "upper": [9, INF]}, "entry no later than lower"),
        ({"entry": [8, 8], "lower": [0, 9], "upper": [7, INF]}, "entry no later than upper"),
        ({"entry": [8], "age": [7], "affected": [0]}, "entry no later than age"),
        ({"entry": [7], "age": [7], "affected": [1]}, "entry before the onset"),
        ({"entry": [NAN], "age": [7], "affected": [1]}, "'entry' is missing"),
        ({"age": [7]}, "no column 'affected'"),
    ],
)
def test_impossible_follow_up_is_refused(data, message):
    with pytest.raises(DataError, match=message):
        PenalizedHazard(pd.DataFrame(data))


def test_an_onset_that_rounding_up_would_move_to_birth_is_refused():
    with pytest.raises(DataError, match=r"'age' must be 0 or at least 1 at an onset.*row 1: 0.5"):
        PenalizedHazard(pd.DataFrame({"age": [1, 0.5], "affected": [1, 1]}), age_rounding="up")
    assert read("up", age=[1, 0], affected=[1, 0])[0] == [[0, 0.5, 0.5], [0, 0, INF]]


@pytest.mark.parametrize(("age_rounding", "shift"), [("down", 0), ("up", -1)])
def test_rounded_ages_move_to_the_middle_of_their_year(age_rounding, shift):
    rows, _ = read(
        age_rounding,
        entry=[0, 0, 40, 40, 40],
        lower=[50, 0, 40, 40, NAN],
        upper=[50, 50, 40, NAN, 50],
    )
    expected = np.array(
        [
            [0, 50.5, 50.5],
            [0, 0, 50.5],
            [40 + 1 / 3, 40 + 2 / 3, 40 + 2 / 3],
            [40.5, 40.5, INF],
            [40.5, 40.5, 50.5],
        ]
    )
    np.testing.assert_allclose(rows, np.where(expected > 0, expected + shift, 0))


@pytest.mark.parametrize("age_rounding", [None, "up"])
def test_an_onset_at_age_zero_is_at_birth(age_rounding):
    assert read(age_rounding, age=[0, 0], affected=[1, 0])[0] == [[0, 0, 0], [0, 0, INF]]
    assert read(age_rounding, lower=[0, 0], upper=[0, NAN])[0] == [[0, 0, 0], [0, 0, INF]]


def test_an_onset_in_the_first_year_of_life():
    assert read("down", age=[0], affected=[1])[0] == [[0, 0.5, 0.5]]


def test_congenital_cases_in_rounded_ages_draw_a_warning_and_an_infant_hazard_does_not():
    with pytest.warns(FitWarning, match="moves 6 onsets at age 0 to half a year, but only 0"):
        read("down", age=[0] * 6 + [6, 9, 80], affected=[1] * 8 + [0])
    read("down", age=[0] * 6 + [1, 3, 40], affected=[1] * 8 + [0])


def test_rounding_ages_that_are_not_whole_warns():
    with pytest.warns(FitWarning, match="whole years"):
        assert unround([1.25], "down") == 1.75


def test_rows_of_a_family_that_share_an_id_are_one_person():
    _, people = read(
        family=["b", "a", "b", "b"],
        id=[1, 1, 1, 1],
        entry=[60, 0, 0, 30],
        age=[70, 50, 30, 50],
        affected=[1, 0, 0, 0],
    )
    assert (people.family.tolist(), people.family_labels.tolist()) == ([1, 0, 1, 1], ["a", "b"])
    assert (people.person.tolist(), people.n_people) == ([1, 0, 1, 1], 2)
    assert people.gaps.tolist() == [True, False, False, False]


def test_a_dropped_family_leaves_no_hole():
    with pytest.warns(FitWarning, match="2 rows were left out"):
        _, people = read(missing="drop", family=[1, 2, 10, NAN], age=[5, NAN, 6, 7], affected=1)
    assert (people.family.tolist(), people.family_labels.tolist()) == ([0, 1], ["1", "10"])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"affected": [0, 0]}, r"each person once.*row 0: 1, row 1: 1"),
        ({"affected": [0, 0], "entry": [0, 40]}, "do not overlap, but 2 rows"),
        ({"affected": [1, 0], "entry": [0, 50]}, r"no period after onset.*\(row 1"),
    ],
)
def test_periods_that_clash_are_refused(data, message):
    with pytest.raises(DataError, match=message):
        PenalizedHazard(pd.DataFrame({"id": [1, 1], "age": [50, 60]} | data))
