"""Sampling weights, grouped ages, onset at birth, and the limits at the oldest ages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespen as bp
from tests.case_control_onset.studies import ESTIMATORS, weibull

AGES = [45, 60, 75, 82]
BOTH_AGES = ["age_enrolled", "age_onset"]
QUIET = {"random_seed": 1, "progressbar": False}


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_weight_of_three_is_three_people(estimator):
    data = weibull(1, 1500, pi=0.8, whole_years=True).assign(w=lambda d: 1 + d.index % 3)
    weighted, scaled = (
        bp.CaseControlOnset(rows, weights="w").fit_reference(5, estimator=estimator, **QUIET)
        for rows in (data, data.assign(w=data.w / 7))
    )
    copied = bp.CaseControlOnset(data.loc[data.index.repeat(data.w)]).fit_reference(
        estimator=estimator
    )
    assert_allclose(weighted.risk(AGES).estimate, copied.risk(AGES).estimate, atol=1e-8)
    pd.testing.assert_frame_equal(weighted.risk(AGES), scaled.risk(AGES))


def test_weights_undo_selection_by_age_and_widen_the_intervals():
    study = bp.simulate(
        "case_control_onset", cases=4000, controls=4000, pi=0.8, whole_years=True, random_seed=1
    )
    data = study.data.assign(w=lambda d: np.where(d.age_onset > 55, 4, 1))
    data = data[np.random.default_rng(1).random(len(data)) < 1 / data.w]
    model = bp.CaseControlOnset(data, weights="w", age_rounding="down")
    risk = model.fit_reference(**QUIET).risk(AGES)
    everyone = bp.CaseControlOnset(study.data, age_rounding="down").fit_reference().risk(AGES)
    assert "200 resamples" in risk.attrs["intervals"]
    assert (abs(risk.estimate - study.risk(AGES).truth) < 3 * risk.se).all()
    assert risk.se.mean() > 1.1 * everyone.se.mean()
    assert model.fit_reference(0).risk(AGES).se.isna().all()
    assert_allclose(model.fit_map().risk(AGES).estimate, risk.estimate, atol=1e-5)


def test_weights_for_the_sampling_of_cases_against_controls_draw_a_warning():
    data = weibull(1).assign(w=lambda d: np.where(d.affected, 1, 50))
    with pytest.warns(bp.FitWarning, match="controls 50 times as much"):
        bp.CaseControlOnset(data, weights="w")


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
@pytest.mark.parametrize("estimator", ["lynden_bell", "npmle"])
def test_limits_near_the_oldest_age_hold_the_truth(estimator):
    # Wald intervals alone hold it about 45 times in 60.
    held = 0
    for seed in range(60):
        data = bp.simulate("bagiella2000", random_seed=seed).data
        row = bp.CaseControlOnset(data, pi=1).fit_reference(estimator=estimator).risk(0.9).iloc[0]
        held += row.lower < 0.9 <= row.upper
    assert held >= 54


def test_no_risk_is_given_where_hardly_any_case_enrolled():
    data = weibull(1, 2000, pi=0.8)
    data.loc[len(data)] = [1, 104, 60]
    with pytest.warns(
        bp.FitWarning, match=r"run to 104, but only 4 of the cases enrolled after 84"
    ):
        fit = bp.CaseControlOnset(data).fit_reference()
    with pytest.warns(bp.FitWarning, match="NaN at 100"):
        assert fit.risk([80, 100]).estimate.isna().tolist() == [False, True]
    assert fit.conditional().curves.onset_by < 85


def test_five_year_groups_give_the_right_risk_or_name_the_remedy():
    exact = weibull(1, 20_000, pi=0.8)
    starts = exact.assign(**exact[BOTH_AGES] // 5 * 5)
    right = bp.CaseControlOnset(exact, baseline="spline").fit_reference(0).risk([60, 72, 80])
    for data, way in (starts, "down"), (starts.assign(**starts[BOTH_AGES] + 5), "up"):
        fit = bp.CaseControlOnset(data, baseline="spline", age_rounding=way).fit_reference(0)
        assert_allclose(fit.risk([60, 72, 80]).estimate, right.estimate, atol=0.01)
    with pytest.warns(bp.FitWarning, match="only at the ends of the groups"):
        fit = bp.CaseControlOnset(starts, age_rounding="down").fit_reference()
    assert_allclose(fit.risk([60, 80]).estimate, right.estimate[[0, 2]], atol=0.01)
    with pytest.warns(bp.FitWarning, match="'age_onset' is heavily tied.*age_rounding"):
        bp.CaseControlOnset(starts)
    with pytest.warns(bp.FitWarning, match="'age_enrolled' is heavily tied"):
        bp.CaseControlOnset(exact.assign(age_enrolled=starts.age_enrolled + 5))


@pytest.mark.parametrize("baseline", ["step", "spline"])
@pytest.mark.parametrize("rounded", [np.asarray, np.ceil])
def test_onsets_at_birth_are_a_jump(baseline, rounded):
    # Counting age from 38 puts all the earlier onsets at 0.
    study = bp.simulate("case_control_onset", cases=8000, controls=8000, pi=0.8, random_seed=1)
    data = study.data.copy()
    data[BOTH_AGES] = rounded((data[BOTH_AGES] - 38).clip(lower=0))
    model = bp.CaseControlOnset(data, baseline=baseline)
    risk = model.fit_reference(0).risk([0, 30]).estimate
    assert_allclose(risk, study.risk([38, 68]).truth, rtol=0.08)
    if baseline == "spline":
        assert_allclose(model.fit_map().risk([0, 30]).estimate, risk, atol=1e-5)


@pytest.mark.parametrize("baseline", ["step", "spline"])
def test_the_median_age_at_onset(baseline):
    study = bp.simulate("case_control_onset", pi=0.8, whole_years=True, random_seed=1)
    model = bp.CaseControlOnset(study.data, baseline=baseline, age_rounding="down")
    fit = model.fit_reference(20 * (baseline == "spline"), **QUIET)
    for curve, share in (fit, 0.5), (fit.conditional(), 0.4):
        row = curve.onset_age(0.5).iloc[0]
        assert row.lower <= row.estimate <= row.upper
        assert study.risk(row.estimate).truth[0] == pytest.approx(share, abs=0.05)
