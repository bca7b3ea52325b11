"""Where the follow-up of each of several diseases ends, on a family that can be read by eye."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.families.conventions import Conventions
from bayespen.families.histories import lacks_status
from bayespen.families.reading import read_families

NAN, INF = np.nan, np.inf
DISEASES = {
    "colon": bp.Disease(age="age_c", affected="c", sex=None, censor=None),
    "ovary": bp.Disease(age="age_o", affected="o", sex="F", censor="surgery"),
}
OWN_COLUMNS = ["c", "age_c", "o", "age_o", "surgery"]
FAMILY = pd.DataFrame(
    [
        ("dad", None, None, "M", 80, 1, 60, NAN, NAN, NAN),
        ("mum", None, None, None, 75, 0, NAN, 0, NAN, 0),
        ("ann", "dad", "mum", "F", 60, 1, 40, 1, 50, 50),
        ("bea", "dad", "mum", "F", 58, 0, 0, 0, 0, 45),
        ("cat", "dad", "mum", "F", 55, 1, 52, 1, 52, NAN),
    ],
    columns=["id", "father", "mother", "sex", "current_age", *OWN_COLUMNS],
).assign(family="A", carrier=NAN)


def changed(**changes):
    data = FAMILY.copy()
    for column, (row, value) in changes.items():
        data.loc[row, column] = value
    return data


def read(options=None, **changes):
    """Colon and ovary, in the order of the rows."""
    conventions = Conventions.of({"diseases": DISEASES, **(options or {})})
    table = read_families(conventions.open(changed(**changes)), conventions, [[], []], [])
    return [history.take(table.listed) for history in table.diseases]


def ends(history):
    return np.column_stack([history.follow_up.lower, history.follow_up.upper])


def test_each_disease_is_followed_to_its_own_onset_or_to_surgery():
    colon, ovary = read()
    np.testing.assert_equal(ends(colon), [[60, 60], [75, INF], [40, 40], [58, INF], [52, 52]])
    np.testing.assert_equal(ends(ovary), [[NAN, INF], [75, INF], [50, 50], [45, INF], [52, 52]])
    assert ovary.applies.tolist() == [False, True, True, True, True]
    assert ovary.until.tolist() == [INF, INF, 50, 45, INF]


def test_the_first_onset_ends_the_others_and_two_at_once_both_count():
    ovary = read({"follow_up": "first"})[1]
    np.testing.assert_equal(ends(ovary)[2:], [[40, INF], [45, INF], [52, 52]])
    assert (ovary.follow_up.affected[2], ovary.reported[2]) == (False, 1)


def test_follow_up_ends_at_an_exact_age_after_whole_years_are_moved_to_their_middle():
    colon, ovary = read({"follow_until": 52, "age_rounding": "down"})
    np.testing.assert_equal(ends(colon), [[52, INF], [52, INF], [40.5, 40.5], [52, INF], [52, INF]])
    assert colon.reached.tolist() == [52] * 5 and ovary.until[3] == 45.5
    assert ends(read({"follow_until": 52})[0])[4].tolist() == [52, 52]
    with pytest.warns(bp.FitWarning, match="unknown age.*past follow_until=52.*'cat'"):
        assert ends(read({"follow_until": 52}, age_c=(4, NAN))[0])[4].tolist() == [0, 52]


def test_an_onset_after_surgery_does_not_count_and_is_named():
    with pytest.warns(bp.FitWarning, match="'surgery' do not count.*'A': 'ann'"):
        assert ends(read(surgery=(2, 44))[1])[2].tolist() == [44, INF]


def test_an_onset_of_unknown_age_came_before_surgery_and_ends_nothing():
    assert ends(read(age_o=(2, NAN))[1])[2].tolist() == [0, 50]
    with pytest.warns(bp.FitWarning, match="unknown age.*'cat'"):
        assert ends(read({"follow_up": "first"}, age_c=(4, NAN))[1])[4].tolist() == [52, 52]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"o": (0, 1)}, "limited to women, but column 'o'.*'A': 'dad'"),
        ({"sex": (2, "2")}, "'sex' must hold F and M.*'2'"),
        ({"surgery": ([2, 3], 1)}, "'surgery' must hold the age.*'ann', 'bea'"),
        ({"o": (3, 1), "age_o": (3, 50), "surgery": ([2, 3, 4], 5)}, "cannot follow the organ's"),
    ],
)
def test_what_cannot_be_meant_names_the_person_and_the_column(changes, said):
    with pytest.raises(bp.DataError, match=said):
        read(**changes)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"sex": (3, None)}, "'ovary' for want of a sex.*1 unaffected"),
        ({"o": (3, NAN)}, "'ovary' for want of a status"),
    ],
)
def test_what_goes_unused_is_reported_by_disease(changes, said):
    with pytest.warns(bp.FitWarning, match=said):
        read(**changes)


def test_a_disease_without_onsets_is_refused():
    options = {"allele_frequency": 0.01, "ascertainment": "none", "diseases": DISEASES}
    with pytest.raises(bp.DataError, match=r"no onsets of 'ovary'.*column 'o'"):
        bp.PedigreePenetrance(changed(o=([2, 4], 0)), **options)


def test_a_sex_without_any_status_is_not_asked_for_one():
    sex = np.array(["M", "M", "F", "F", None])
    assert lacks_status(np.array([NAN, NAN, 1, NAN, NAN]), sex).tolist() == [0, 0, 0, 1, 1]
    assert lacks_status(np.array([0, NAN, 1, 0, 0]), sex).tolist() == [0, 1, 0, 0, 0]
