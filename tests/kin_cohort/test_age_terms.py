"""Bands, slopes and exposures that start at an age, against lifelines and between the routes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespen as bp

FORMULA = "carrier:bands(55, 70) + sex * slope(60) + after(surgery)"
AGES = [50, 65, 80]


def study(people, probabilities=(0, 1)):
    """Carriers' ratio is 5, 3 and 2 in the three bands. Surgery halves the hazard."""
    rng, years = np.random.default_rng(1), np.arange(1, 91)
    probability = rng.choice(np.array(probabilities, dtype=float), people)
    carrier, surgery = rng.random(people) < probability, rng.choice([np.nan, 40.5, 62.5], people)
    ratio = np.where(carrier[:, None], np.select([years <= 55, years <= 70], [5, 3], 2), 1)
    hazard = 0.02 * (years / 70) ** 3 * ratio * np.where(years > surgery[:, None], 0.5, 1)
    onset = 1 + (np.cumsum(hazard, axis=1) < rng.exponential(size=(people, 1))).sum(axis=1)
    onset, seen = onset - rng.uniform(0.01, 0.49, people), rng.uniform(40, 90, people)
    columns = {"age": np.minimum(onset, seen), "affected": 1 * (onset <= seen)}
    columns |= {"carrier_prob": probability, "sex": rng.choice(["F", "M"], people)}
    return pd.DataFrame(columns | {"surgery": surgery})


def test_known_genotypes_give_the_time_varying_cox_fit():
    lifelines = pytest.importorskip("lifelines")
    data = study(400)
    fit = bp.KinCohort(data, formula=FORMULA).fit_reference(0)
    steps = np.sort(data["age"][data["affected"] == 1])
    rows = pd.DataFrame({"start": np.append(0, steps[:-1]), "stop": steps}).merge(data, how="cross")
    rows = rows[rows["stop"] <= rows["age"]]
    band, male = np.searchsorted([55, 70], rows["stop"]), 1.0 * (rows["sex"] == "M")
    long = pd.DataFrame({f"band {at}": rows["carrier_prob"] * (band == at) for at in range(3)})
    long = long.assign(male=male, slope=male * (rows["stop"] - 60))
    long = long.assign(after=1.0 * (rows["stop"] > rows["surgery"]), **rows[["start", "stop"]])
    long["event"] = (rows["stop"] == rows["age"]) & (rows["affected"] == 1)
    theirs = lifelines.CoxTimeVaryingFitter().fit(long, "event").params_
    assert_allclose(np.sort(fit.summary()["estimate"]), np.sort(theirs), atol=1e-5)


@pytest.mark.parametrize("baseline", ["step", "weibull"])
def test_the_mode_is_the_reference_fit(baseline):
    data = study(900, (0, 0.5, 1)).assign(age=lambda rows: rows["age"].round(1))
    model = bp.KinCohort(data, formula=FORMULA, baseline=baseline)
    reference, mode = model.fit_reference(0), model.fit_map()
    assert_allclose(reference.summary()["estimate"], mode.summary()["estimate"], atol=1e-4)
    risks = (fit.risk(AGES, at={"surgery": 45})["estimate"] for fit in (reference, mode))
    assert_allclose(*risks, atol=1e-5)


def test_the_bootstrap_holds_the_true_ratios():
    data = study(4000, (0, 0.5, 1)).assign(age=lambda rows: rows["age"].round(1))
    model = bp.KinCohort(data, formula="carrier:bands(55, 70) + after(surgery)")
    summary = model.fit_reference(60, random_seed=1, progressbar=False).summary()
    truth = np.where(summary.index.str.contains("after"), 0.5, 0)
    truth[truth == 0] = 5, 3, 2
    assert (np.abs(summary["estimate"] - np.log(truth)) < 3 * summary["se"]).all()
    assert (summary["se"] < 0.3).all()


@pytest.mark.parametrize("baseline", ["step", "weibull"])
def test_replicates_follow_the_bands_and_each_persons_exposure(baseline):
    probe = {"carrier_prob": 1.0, "age": 75.0, "affected": 0, "sex": "M", "surgery": 50.0}
    data = pd.concat([study(1500, (0, 0.5, 1)), pd.DataFrame([probe] * 100)], ignore_index=True)
    model = bp.KinCohort(data, formula=FORMULA, baseline=baseline)
    fit = model.fit_reference(0)
    draws = {name: np.repeat(value[None], 300, axis=0) for name, value in fit.parameters.items()}
    age, affected = (x[:, -100:] for x in model._replicate(draws, np.random.default_rng(1)))
    expected = fit.risk([48, 60, 75], at={"sex": "M", "surgery": 50})["estimate"][:3]
    assert_allclose([(affected & (age <= a)).mean() for a in (48, 60, 75)], expected, atol=0.01)


def test_compare_counts_the_terms_and_the_knots_that_were_kept():
    data = bp.example("ashkenazi")
    options = {"constant": {"hazard_ratio": "constant"}, "spline": {}}
    options["bands"] = {"formula": "carrier:bands(45, 55)"}
    fits = {name: bp.KinCohort(data, **given).fit_reference(0) for name, given in options.items()}
    assert bp.compare(fits)["parameters"].to_dict() == {"constant": 1, "spline": 3, "bands": 3}
