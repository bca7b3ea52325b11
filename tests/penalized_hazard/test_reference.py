"""The reference fit's smoothing, bands and invariances."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import minimize

import bayespen as bp
from bayespen.designs.penalized_hazard import newton
from tests.support import table

AGES = np.array([70.0, 80, 90, 100])
FORMS = ["proportional", "additive", "accelerated"]
QUIET = {"random_seed": 1, "progressbar": False}
copied = pytest.mark.filterwarnings("ignore:.*(same rows as another|occurs twice)")


@pytest.fixture(scope="module")
def cohort():
    return table("penalized_hazard.csv")


def numbers(table):
    return table[["estimate", "se", "lower", "upper"]].to_numpy()


@pytest.mark.parametrize("factor", [12, 365.25, 0.01])
@pytest.mark.parametrize("regression", FORMS)
def test_the_unit_of_age_changes_nothing(cohort, regression, factor):
    options = {"formula": "exposed + sex", "regression": regression}
    scaled = cohort.assign(**(cohort[["entry", "lower", "upper"]] * factor))
    years = bp.PenalizedHazard(cohort, **options).fit_reference()
    other = bp.PenalizedHazard(scaled, **options).fit_reference()
    np.testing.assert_allclose(
        numbers(other.risk(AGES * factor)), numbers(years.risk(AGES)), atol=1e-6
    )
    assert other.diagnostics["kappa"] == pytest.approx(years.diagnostics["kappa"] * factor**5)


def test_the_order_of_rows_changes_nothing(cohort):
    first, second = (
        bp.PenalizedHazard(data, formula="sex").fit_reference().risk(AGES)
        for data in (cohort, cohort.sample(frac=1, random_state=1))
    )
    pd.testing.assert_frame_equal(first, second, check_exact=True)


@copied
def test_twice_the_rows_and_twice_kappa_halve_the_variance(cohort):
    once = bp.PenalizedHazard(cohort, kappa=1e5).fit_reference().hazard(AGES)
    twice = bp.PenalizedHazard(pd.concat([cohort] * 2), kappa=2e5).fit_reference().hazard(AGES)
    np.testing.assert_allclose(twice["estimate"], once["estimate"], rtol=1e-5)
    np.testing.assert_allclose(twice["se"] * np.sqrt(2), once["se"], rtol=1e-5)


@pytest.mark.parametrize("regression", FORMS)
def test_cutting_follow_up_into_periods_changes_nothing(cohort, regression):
    whole = cohort.assign(id=np.arange(len(cohort)))
    cut = whole[(whole["entry"] < 78) & (whole["lower"] > 78)]
    periods = [whole.drop(cut.index), cut.assign(lower=78.0, upper=np.nan), cut.assign(entry=78.0)]
    options = {"formula": "exposed", "regression": regression}
    first, second = (
        bp.PenalizedHazard(data, **options).fit_reference().risk(AGES)
        for data in (whole, pd.concat(periods))
    )
    np.testing.assert_allclose(numbers(second), numbers(first), atol=1e-6)


def test_kappa_runs_from_no_smoothing_to_a_straight_line():
    data = bp.simulate("weibull_hazard", random_seed=1).data
    rough = bp.PenalizedHazard(data, knots=5, kappa=0).fit_reference()
    assert rough.diagnostics["degrees_of_freedom"] == pytest.approx(7)
    straight = bp.PenalizedHazard(data, kappa=1e13).fit_reference()
    assert straight.diagnostics["degrees_of_freedom"] == pytest.approx(2, abs=1e-4)

    def loss(line):
        age = data["age"].to_numpy()
        log_hazard = np.log(line[0] + line[1] * age) @ data["affected"].to_numpy()
        return (line[0] * age + line[1] * age**2 / 2).sum() - log_hazard

    options = {"xatol": 1e-9, "fatol": 1e-12}
    line = minimize(loss, [0.01, 0.01], method="Nelder-Mead", bounds=[(0, 1)] * 2, options=options)
    hazard = straight.hazard([0, 30])["estimate"]
    np.testing.assert_allclose(hazard, line.x @ [[1, 1], [0, 30]], atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_no_kappa_scores_higher_than_the_chosen_one(seed):
    data = bp.simulate("mixture_hazard", people=80, random_seed=seed).data

    def score(kappa):
        found = bp.PenalizedHazard(data, kappa=kappa).fit_reference().diagnostics
        return found["log_likelihood"] - found["degrees_of_freedom"]

    assert score(None) >= max(map(score, np.geomspace(1, 1e9, 25))) - 1e-3


def test_the_bands_are_the_laplace_approximation():
    data = bp.simulate("mixture_hazard", random_seed=1).data
    fit = bp.PenalizedHazard(data, kappa=1e3).fit_reference()
    basis, theta, ages = fit.curves.basis, fit.parameters["theta"], np.array([1.0, 8, 15, 25])
    rows = basis.m_splines(data["age"][data["affected"] == 1])
    rows /= (rows @ theta)[:, None]
    penalty = 2e3 * basis.roughness()
    # The slope is 0 except against a bound, where the posterior is exponential.
    slope = rows.sum(axis=0) - basis.i_splines(data["age"]).sum(axis=0) - penalty @ theta
    covariance = np.linalg.inv(rows.T @ rows + penalty + np.diag(slope**2))
    for found, columns in [
        (fit.hazard(ages), basis.m_splines(ages)),
        (fit.cumulative_hazard(ages), basis.i_splines(ages)),
    ]:
        se = np.sqrt(np.diag(columns @ covariance @ columns.T))
        np.testing.assert_allclose(found["se"], se, rtol=1e-5)
        lower = np.maximum(columns @ theta - 1.959964 * se, 0)
        np.testing.assert_allclose(found["lower"], lower, atol=1e-6)
    assert fit.hazard(1)["lower"].item() == 0
    limits = fit.cumulative_hazard(ages)[["lower", "upper"]]
    np.testing.assert_allclose(fit.risk(ages)[["lower", "upper"]], 1 - np.exp(-limits), atol=1e-7)


@pytest.mark.parametrize("regression", FORMS)
def test_the_hazard_integrates_to_the_risk(cohort, regression):
    fit = bp.PenalizedHazard(cohort, formula="exposed", regression=regression).fit_reference()
    ages = np.linspace(cohort["entry"].min(), 100, 2000)
    integral = cumulative_trapezoid(fit.hazard(ages)["estimate"], ages, initial=0)
    np.testing.assert_allclose(fit.risk(ages)["estimate"], 1 - np.exp(-integral), atol=1e-6)


# The accelerated form's analytic errors run small, as the design's README says.
@pytest.mark.parametrize("regression", ["proportional", "additive"])
def test_the_bootstrap_agrees_with_the_analytic_errors(cohort, regression):
    model = bp.PenalizedHazard(cohort, formula="exposed", regression=regression)
    analytic, resampled = model.fit_reference(), model.fit_reference(bootstrap=200, **QUIET)
    assert "200 resamples of people" in resampled.risk(80).attrs["intervals"]
    np.testing.assert_allclose(resampled.summary()["se"], analytic.summary()["se"], rtol=0.2)
    np.testing.assert_allclose(resampled.risk(AGES)["se"], analytic.risk(AGES)["se"], rtol=0.25)


def test_a_seed_repeats_the_bootstrap(cohort):
    model = bp.PenalizedHazard(cohort, formula="exposed", regression="accelerated")
    first, second = (model.fit_reference(bootstrap=5, **QUIET).risk(AGES) for _ in range(2))
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize("bootstrap", [0, 300])
@copied
def test_families_of_four_copies_double_the_errors(cohort, bootstrap):
    copies = pd.concat([cohort.assign(family=np.arange(len(cohort)))] * 4)
    single = bp.PenalizedHazard(cohort, formula="exposed", kappa=1e5).fit_reference()
    model = bp.PenalizedHazard(copies, formula="exposed", kappa=4e5)
    fit = model.fit_reference(bootstrap=bootstrap, **QUIET)
    assert "families" in fit.risk(80).attrs["intervals"]
    np.testing.assert_allclose(fit.risk([80, 90])["se"], single.risk([80, 90])["se"], rtol=0.12)
    np.testing.assert_allclose(fit.summary()["se"], single.summary()["se"], rtol=0.12)


def test_a_fit_that_stops_early_warns(cohort, monkeypatch):
    monkeypatch.setattr(newton, "_MOST_ITERATIONS", 2)
    with pytest.warns(bp.FitWarning, match="did not converge"):
        fit = bp.PenalizedHazard(cohort, kappa=1e5).fit_reference()
    assert not fit.diagnostics["converged"]


def test_an_additive_profile_with_a_negative_hazard_warns(cohort):
    fit = bp.PenalizedHazard(cohort, formula="exposed", regression="additive").fit_reference()
    with pytest.warns(bp.FitWarning) as caught:
        fit.hazard(70, at={"exposed": -3})
    assert any("negative hazard" in str(warning.message) for warning in caught)


def test_a_clock_that_outruns_the_knots_warns():
    data = bp.simulate("weibull_hazard", random_seed=1).data.assign(z=np.arange(500) % 2)
    fast = data["z"] == 1
    data.loc[fast, "age"] /= 20
    data.loc[499, ["age", "affected"]] = 30, 0
    with pytest.warns(bp.FitWarning, match="taken as constant past"):
        bp.PenalizedHazard(data, formula="z", regression="accelerated").fit_reference()
