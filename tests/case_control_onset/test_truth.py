"""Known simulated curves, and what must not change an estimate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import kstest

import bayespen as bp
from bayespen.designs.case_control_onset import estimates
from tests.case_control_onset.studies import ESTIMATORS, small_study, weibull

AGES = np.array([45, 60, 75, 82])
FITS = [*(("step", estimator) for estimator in ESTIMATORS), ("spline", "npmle")]
BOTH_AGES = ["age_enrolled", "age_onset"]


@pytest.fixture(scope="module")
def large():
    return bp.simulate(
        "case_control_onset", cases=400_000, controls=400_000, pi=0.29, random_seed=1
    )


def risks(data, baseline, estimator, ages=AGES, **options):
    with small_study():
        model = bp.CaseControlOnset(data, baseline=baseline, **options)
        return model.fit_reference(estimator=estimator, bootstrap=0).risk(ages)


@pytest.mark.parametrize(("baseline", "estimator"), FITS)
def test_whole_years_give_the_true_curve(large, baseline, estimator):
    truth = large.risk(AGES)["truth"] / (0.29 if estimator == "lynden_bell" else 1)
    risk = risks(np.floor(large.data), baseline, estimator, age_rounding="down")
    se = risks(np.floor(large.data), "step", estimator, age_rounding="down")["se"]
    assert (abs(risk["estimate"] - truth) < 3 * se).all()
    assert (se < 0.03 * truth).all()


def test_ties_are_handled_without_being_declared_and_bias_pi_if_taken_as_exact(large):
    years = np.floor(large.data)
    pi = bp.CaseControlOnset(years).fit_reference().summary().loc["pi"]
    assert abs(pi["estimate"] - 0.29) < 3 * pi["se"]
    naive = bp.CaseControlOnset(years, age_rounding="exact").fit_reference().summary().loc["pi"]
    assert naive["estimate"] - 0.29 > 6 * naive["se"]


@pytest.mark.parametrize(("baseline", "estimator"), FITS)
def test_the_ways_of_rounding_agree(baseline, estimator):
    data = weibull(1, pi=0.8)
    down = risks(np.floor(data), baseline, estimator, age_rounding="down")["estimate"]
    for other in (
        risks(np.ceil(data), baseline, estimator, age_rounding="up"),
        risks(np.floor(data), baseline, estimator, AGES - 1),
        risks(
            data.assign(age_onset=data["age_onset"] // 1), baseline, estimator, age_rounding="down"
        ),
    ):
        assert_allclose(other["estimate"], down, atol=1e-6)


def test_whole_year_standard_errors_match_the_spread_of_estimates():
    # Five-year groups make each step's hazard large, where d/R² would be too small.
    for estimator in ("lynden_bell", "npmle"):
        tables = []
        for seed in range(150):
            data = weibull(seed, 1500, pi=0.8)
            data[BOTH_AGES] //= 5
            tables.append(risks(data, "step", estimator, [12, 15], pi=0.8, age_rounding="down"))
        by_age = pd.concat(tables).groupby("age")
        assert_allclose(by_age["se"].mean(), by_age["estimate"].std(), rtol=0.15)


def test_the_spline_hazard_is_the_true_one(large):
    model = bp.CaseControlOnset(np.floor(large.data), baseline="spline", age_rounding="down")
    hazard = model.fit_reference(bootstrap=0).hazard(AGES)
    assert_allclose(hazard["estimate"], large.hazard(AGES)["truth"], rtol=0.08)


@pytest.mark.parametrize(("baseline", "estimator"), FITS)
def test_row_order_and_time_units_change_nothing(baseline, estimator):
    data = weibull(2, pi=0.8)
    columns = ["estimate", "se", "lower", "upper"]
    plain = risks(data, baseline, estimator)[columns]
    shuffled = risks(data.sample(frac=1, random_state=0), baseline, estimator)[columns]
    pd.testing.assert_frame_equal(shuffled, plain, check_exact=True)
    in_days = data.assign(**data[BOTH_AGES] * 365.25)
    assert_allclose(risks(in_days, baseline, estimator, AGES * 365.25)[columns], plain, atol=1e-6)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("whole_years", [False, True])
@pytest.mark.filterwarnings("ignore:Every row of the table occurs twice")
def test_four_copies_keep_the_estimate_and_halve_its_error(estimator, whole_years):
    data = weibull(3, pi=0.8, whole_years=whole_years)
    once, copied = (risks(rows, "step", estimator) for rows in (data, pd.concat([data] * 4)))
    assert_allclose(copied["estimate"], once["estimate"], atol=1e-8)
    assert_allclose(copied["se"], once["se"] / 2, rtol=1e-6)


def test_controls_younger_than_every_onset_add_nothing():
    data = weibull(4, pi=0.8)
    children = pd.DataFrame({"affected": 0, "age_enrolled": np.linspace(0.5, 3, 50)})
    assert data["age_onset"].min() > 3
    with_children = risks(pd.concat([data, children]), "step", "npmle")
    assert_allclose(with_children["estimate"], risks(data, "step", "npmle")["estimate"])


def test_the_simulator_draws_from_the_papers_design():
    data = bp.simulate("bagiella2000", cases=4000, controls=3000, random_seed=1).data
    cases, controls = data[data["affected"] == 1], data[data["affected"] == 0]
    assert (len(cases), len(controls)) == (4000, 3000)
    assert kstest(cases["age_enrolled"] ** 2, "uniform").pvalue > 0.001
    assert kstest(cases["age_onset"] / cases["age_enrolled"], "uniform").pvalue > 0.001
    assert kstest((1 - controls["age_enrolled"]) ** 2, "uniform").pvalue > 0.001
    assert controls["age_onset"].isna().all()


def test_a_spline_on_many_continuous_ages_agrees_with_the_npmle():
    data = weibull(5, 20_000)
    step, spline = (risks(data, baseline, "npmle") for baseline in ("step", "spline"))
    assert (abs(spline["estimate"] - step["estimate"]) < step["se"]).all()


@pytest.mark.filterwarnings("ignore:With pi=1 everyone:bayespen.FitWarning")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_no_onsets_at_either_end_leave_room_for_some(estimator):
    study = bp.simulate("bagiella2000", random_seed=1)
    onsets = np.sort(study.data["age_onset"].dropna())
    with small_study():
        fit = bp.CaseControlOnset(study.data, pi=1).fit_reference(estimator=estimator)
    end = fit.curves.last_age
    ages = [onsets[0] / 2, onsets[0], onsets[-2], (onsets[-1] + end) / 2, end]
    before, first, second_last, after, at_end = fit.risk(ages).itertuples()
    assert (before.estimate, before.lower) == (0, 0)
    assert before.upper == first.upper > 0
    assert (after.estimate, after.upper, at_end.lower) == pytest.approx((1, 1, 1))
    assert after.lower == pytest.approx(second_last.lower)
    assert after.lower < study.risk(after.age)["truth"].item()


@pytest.mark.parametrize("pi", [None, 0.5])
def test_starting_a_spline_from_a_part_of_the_study_changes_nothing(pi, monkeypatch):
    study = bp.simulate("case_control_onset", cases=6000, controls=6000, pi=0.5, random_seed=1)
    with small_study():
        model = bp.CaseControlOnset(study.data, baseline="spline", pi=pi)
        direct = model.fit_reference(0)
        monkeypatch.setattr(estimates, "_PILOT_ROWS", 2000)
        staged = model.fit_reference(0)
    assert staged.diagnostics["iterations"] < direct.diagnostics["iterations"] / 2
    assert_allclose(staged.risk(AGES)["estimate"], direct.risk(AGES)["estimate"], rtol=1e-5)
