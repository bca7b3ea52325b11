"""What a fit's tables say, resampling, and saving."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespen as bp
from tests.case_control_onset.studies import ESTIMATORS, weibull

AGES = [45, 60, 75, 82]


@pytest.fixture(scope="module")
def data():
    return weibull(1, 2000, pi=0.8, whole_years=True)


def fitted(data, estimator="npmle", bootstrap=0, **options):
    model = bp.CaseControlOnset(data, age_rounding="down", **options)
    return model.fit_reference(
        estimator=estimator, bootstrap=bootstrap, random_seed=1, progressbar=False
    )


def test_every_table_says_what_its_risk_is_conditional_on(data):
    def phrase(fit):
        return fit.risk(70)["conditional_on"].item()

    assert phrase(fitted(data)) == phrase(fitted(data, "one_step")) == ""
    assert (
        phrase(fitted(data).conditional()) == phrase(fitted(data, "lynden_bell")) == "onset by 85"
    )
    assert phrase(fitted(data, "lynden_bell", pi=0.8)) == ""
    assert fitted(data).summary().loc["pi", "scale"] == "risk by 85"
    axes = fitted(data, "lynden_bell").plot()
    assert "onset by 85" in " ".join(axes.get_ylabel().split() + axes.get_title().split())


def test_the_risk_is_pi_times_the_conditional_risk(data):
    fit = fitted(data)
    conditional = fit.conditional().risk(AGES)["estimate"]
    assert_allclose(fit.risk(AGES)["estimate"], fit.parameters["pi"] * conditional)
    known = fitted(data, "lynden_bell", pi=0.8).risk(AGES)[["estimate", "se"]]
    assert_allclose(known, 0.8 * fitted(data, "lynden_bell").risk(AGES)[["estimate", "se"]])


def test_there_is_no_risk_past_the_oldest_age(data):
    with pytest.warns(bp.FitWarning, match="NaN at 86"):
        risk = fitted(data).risk([0, 85, 86])
    assert_allclose(risk["estimate"], [0, fitted(data).parameters["pi"], np.nan])


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_bands_nest_and_a_row_does_not_depend_on_the_other_ages(data, estimator):
    fit = fitted(data, estimator)
    narrow, wide, whole = (
        fit.risk(AGES, ci_prob=0.8),
        fit.risk(AGES),
        fit.risk(AGES, simultaneous=True),
    )
    for inner, outer in [(narrow, wide), (wide, whole)]:
        assert ((outer["lower"] < inner["lower"]) & (inner["upper"] < outer["upper"])).all()
    columns = ["estimate", "se", "lower", "upper"]
    assert_allclose(fit.risk([75, 0, 45, 75])[columns].iloc[[2, 0]], wide[columns].iloc[[0, 2]])


@pytest.mark.parametrize(
    ("baseline", "estimator"), [*(("step", name) for name in ESTIMATORS), ("spline", "npmle")]
)
def test_the_bootstrap_agrees_with_the_analytic_errors(data, baseline, estimator):
    fit = fitted(data, estimator, bootstrap=200, baseline=baseline)
    assert "200 resamples of cases and of controls" in fit.risk(AGES).attrs["intervals"]
    assert_allclose(fit.risk(AGES)["se"], fitted(data, estimator).risk(AGES)["se"], rtol=0.2)


@pytest.mark.parametrize("baseline", ["step", "spline"])
@pytest.mark.parametrize("status", [0, 1])
def test_resamples_may_lose_an_oldest_person_who_outlasts_every_onset(baseline, status):
    data = weibull(2, 1500, pi=0.8)
    data.loc[len(data)] = [status, 88.5, 70.5 if status else np.nan]
    model = bp.CaseControlOnset(data, baseline=baseline)
    risk = model.fit_reference(bootstrap=20, random_seed=1, progressbar=False).risk([70, 88.5])
    assert (risk["se"] > 0).all()
    assert (risk["upper"] <= 1).all()


@pytest.mark.parametrize(
    "options",
    [
        *({"estimator": name} for name in ESTIMATORS),
        {"estimator": "one_step", "bootstrap": 10},
        {"baseline": "spline", "bootstrap": 10},
        {"pi": 0.8},
    ],
)
def test_a_saved_or_pickled_fit_gives_the_same_tables(data, tmp_path, options):
    fit = fitted(data, **options)
    tables = fit.risk(AGES), fit.conditional().risk(AGES), fit.summary()
    fit.save(tmp_path / "fit.nc")
    for copy in (bp.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        again = copy.risk(AGES), copy.conditional().risk(AGES), copy.summary()
        for one, other in zip(tables, again, strict=True):
            pd.testing.assert_frame_equal(one, other)


def test_reference_fits_do_not_import_pymc():
    code = """
import sys, bayespen as bp
data = bp.simulate("bagiella2000", random_seed=1).data
for baseline in ("step", "spline"):
    bp.CaseControlOnset(data, baseline=baseline).fit_reference(bootstrap=0).risk(0.5)
assert not {"pymc", "pytensor", "arviz", "nutpie"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_curve_given_onset_by_a_younger_age(data, estimator):
    fit, ages = fitted(data, estimator), [45, 60, 70]
    whole = fit.conditional().risk(ages)["estimate"]
    risk = fit.conditional(70).risk(ages)
    assert_allclose(risk["estimate"], whole / whole.iloc[-1])
    assert set(risk["conditional_on"]) == {"onset by 70"}
    resampled = fitted(data, estimator, bootstrap=200).conditional(70).risk(60)
    assert_allclose(fit.conditional(70).risk(60)["se"], resampled["se"], rtol=0.15)
    with pytest.warns(bp.FitWarning, match="NaN at 75"):
        fit.conditional(70).risk(75)
    for age in (1, 86, [60, 70]):
        with pytest.raises(ValueError, match="between the earliest onsets and 85"):
            fit.conditional(age)


def test_the_truth_beside_a_conditional_curve_is_conditional_too():
    study = bp.simulate("case_control_onset", whole_years=True, random_seed=1)
    lines = fitted(study.data).conditional(80).plot(truth=study).lines
    assert_allclose([line.get_xydata()[-1] for line in lines], [[80, 1], [80, 1]])
