"""Bad input, and the inputs that broke other survival programs."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from tests.support import table

AGES = [70, 80, 90]


@pytest.fixture
def cohort():
    return table("penalized_hazard.csv")


def risks(data, **options):
    return bp.PenalizedHazard(data, **options).fit_reference().risk(AGES)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((70, 80, 75, np.nan), "lower no later than upper"),
        ((70, 68, 75, np.nan), "entry no later than lower"),
        ((70, 75, 80, 78), "inside its truncation window"),
        ((70, 75, 75, 60), "inside its truncation window"),
        ((70, 75, np.nan, 90), "give an onset to everyone who is right-truncated"),
        ((70, 75, 80, -1), "0 or more"),
    ],
)
def test_an_impossible_row_is_named(cohort, row, message):
    cohort["right_truncation"] = np.nan
    cohort.loc[[17, 400], ["entry", "lower", "upper", "right_truncation"]] = row
    with pytest.raises(bp.DataError, match=rf"{message}.* 2 rows .*row 17.*row 400"):
        bp.PenalizedHazard(cohort)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"age": [3, 4], "affected": 0}, {}, "no onsets"),
        ({"lower": 0, "upper": [3, 4], "affected": 1}, {}, "no upper limit"),
        ({"age": [3, 4], "affected": [1, 0], "right_truncation": [5, None]}, {}, "risk of zero"),
        (
            {"age": [3, 4], "affected": 1, "right_truncation": 5, "z": [0, 1]},
            {"formula": "z"},
            "everyone is right-truncated",
        ),
        (
            {"id": 1, "entry": [0, 3], "age": [3, 4], "affected": [0, 1]}
            | {"right_truncation": [None, 5]},
            {},
            "a single row",
        ),
    ],
)
def test_data_without_an_answer_are_refused(columns, options, message):
    with pytest.raises(bp.DataError, match=message):
        bp.PenalizedHazard(pd.DataFrame(columns), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"kappa": kappa}, "kappa must be") for kappa in (-1, np.nan, np.inf, "1", [1], True)],
        *[({"knots": knots}, "knots must be") for knots in (1, 7.5, 1000, "a", [60], [60, np.inf])],
        ({"knots": [70, 80, 110]}, "includes both ends"),
        ({"regression": "aditive"}, "Did you mean 'additive'"),
        ({"age_rounding": "nearest"}, "age_rounding must be"),
    ],
)
def test_a_bad_option_is_refused(cohort, options, message):
    with pytest.raises(ValueError, match=message):
        bp.PenalizedHazard(cohort, **options)


def test_knots_that_coincide_merge(cohort):
    with pytest.warns(bp.FitWarning, match="merged"):
        merged = risks(cohort, knots=[60, 80, 80, 90, 105])
    pd.testing.assert_frame_equal(merged, risks(cohort, knots=[60, 80, 90, 105]))


def test_risk_starts_at_the_first_entry_wherever_the_knots_do(cohort):
    fit = bp.PenalizedHazard(cohort, knots=[0, 40, 65, 75, 85, 95, 120]).fit_reference()
    first = cohort["entry"].min()
    assert fit.risk(first)["estimate"].item() == 0
    assert fit.risk(80)["conditional_on"].item() == f"unaffected at {first:g}"
    np.testing.assert_allclose(fit.risk(AGES)["estimate"], risks(cohort)["estimate"], atol=0.01)
    with pytest.warns(bp.FitWarning, match="NaN at 60.0, 110.0"):
        assert fit.risk([60, 110])["estimate"].isna().all()


def test_entering_at_an_age_is_not_being_at_risk_at_it():
    data = pd.DataFrame({"age": [2, 3, 3, 4, 5, 6], "entry": [0, 0, 1, 1, 2, 2], "affected": 1})
    assert bp.PenalizedHazard(data).fit_reference().risk_sets.at_risk[0] == 4


def test_every_onset_known_only_to_an_interval(cohort):
    fit = bp.PenalizedHazard(cohort[cohort["lower"] != cohort["upper"]]).fit_reference()
    assert np.isfinite(fit.curves.basis.knots).all() and fit.diagnostics["converged"]


def test_a_blank_and_a_zero_lower_end_are_both_left_censoring(cohort):
    left = cohort["lower"] == cohort["entry"]
    assert left.any()
    for value in (0, np.nan):
        changed = cohort.assign(lower=cohort["lower"].mask(left, value))
        pd.testing.assert_frame_equal(risks(changed), risks(cohort))


def test_entry_at_the_censoring_age_adds_nothing(cohort):
    empty = pd.DataFrame({"entry": [70.0, 106.0], "lower": [70.0, 106.0]})
    pd.testing.assert_frame_equal(risks(pd.concat([cohort, empty])), risks(cohort))


@pytest.mark.parametrize("next_entry", [2, 3])
def test_a_risk_set_that_empties_early_warns(next_entry):
    data = pd.DataFrame({"entry": [0, next_entry, 4, 4], "age": [2, 6, 8, 9], "affected": 1})
    with pytest.warns(bp.FitWarning, match=f"between ages 2 and {next_entry}.*not identified"):
        fit = bp.PenalizedHazard(data).fit_reference()
    assert 0 < fit.risk(5)["estimate"].item() < 1
    assert "not identified" in fit.notes[0]


def test_a_level_without_onsets_is_named(cohort):
    cohort["site"] = np.where(cohort["upper"].isna() & (cohort.index < 50), "new", "a")
    with pytest.warns(bp.FitWarning, match="no onsets at level 'new'"):
        bp.PenalizedHazard(cohort, formula="site")


def test_missing_values_raise_or_are_dropped(cohort):
    gappy = cohort.assign(sex=cohort["sex"].mask(cohort.index == 3))
    with pytest.raises(bp.DataError, match="'sex' is missing in 1 row"):
        bp.PenalizedHazard(gappy, formula="sex")
    with pytest.warns(bp.FitWarning, match="1 row was left out"):
        dropped = risks(gappy, formula="sex", missing="drop")
    pd.testing.assert_frame_equal(dropped, risks(cohort.drop(3), formula="sex"))


@pytest.mark.parametrize("regression", ["proportional", "additive", "accelerated"])
def test_a_saved_fit_keeps_its_knots_and_levels(cohort, regression, tmp_path):
    fit = bp.PenalizedHazard(cohort, formula="sex", regression=regression).fit_reference()
    fit.save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    men = fit.hazard([71.3, 88], by="sex").query("sex == 'M'")
    np.testing.assert_array_equal(loaded.hazard([71.3, 88], at={"sex": "M"})["se"], men["se"])
    pd.testing.assert_frame_equal(loaded.cross_validation, fit.cross_validation)
