"""Each extension recovers a known truth from a large simulated study."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespen as bp

AGES = [60, 70, 80]
CONSTANT = {"hazard_ratio": "constant"}
CROSSING = {"carrier_weibull": (3, 115), "noncarrier_weibull": (6.5, 97)}


def follow(rng, log_ratio):
    """Whole-year ages under a Weibull(4, 100) hazard times exp(log_ratio)."""
    onset = 100 * (rng.standard_exponential(len(log_ratio)) / np.exp(log_ratio)) ** 0.25
    seen = rng.uniform(40, 100, len(onset))
    return pd.DataFrame({"age": np.floor(np.minimum(onset, seen)), "affected": 1 * (onset <= seen)})


def weibull_fits(data, **options):
    model = bp.KinCohort(data, baseline="weibull", age_rounding="down", **options)
    reference, mode = model.fit_reference(bootstrap=0), model.fit_map()
    assert_allclose(mode.risk(AGES)["estimate"], reference.risk(AGES)["estimate"], atol=1e-5)
    return reference


def draw(rng, probabilities):
    return (rng.random((len(probabilities), 1)) > np.cumsum(probabilities, axis=1)).sum(axis=1)


@pytest.mark.parametrize("baseline", ["step", "spline", "weibull"])
def test_crossing_hazards(baseline):
    study = bp.simulate(families=20_000, random_seed=1, **CROSSING)
    fit = bp.KinCohort(study.data, baseline=baseline, interior_knots=2).fit_reference(0)
    assert_allclose(fit.risk(AGES)["estimate"], study.risk(AGES)["truth"], atol=0.015)
    carrier, noncarrier = study.hazard(AGES)["truth"].to_numpy().reshape(2, -1)
    assert_allclose(fit.hazard_ratio(AGES)["estimate"], carrier / noncarrier, rtol=0.2)


def test_delayed_entry_allows_for_carriers_lost_before_it():
    rng = np.random.default_rng(1)
    probability = rng.choice([0.1, 0.5], 150_000)
    data = follow(rng, 2.0 * (rng.random(len(probability)) < probability))
    data = data.assign(carrier_prob=probability, entry=rng.integers(50, 70, len(data)))
    fit = weibull_fits(data.query("entry < age"), **CONSTANT)
    assert fit.summary()["estimate"]["carrier"] == pytest.approx(2, abs=0.1)
    assert set(fit.risk(70)["conditional_on"]) == {"unaffected at 50.5"}


@pytest.mark.parametrize("joint", [False, True])
def test_two_genes_and_their_interaction(joint):
    rng = np.random.default_rng(2)
    first, second = rng.choice([0.02, 0.5, 0.9], (2, 100_000))
    both = np.minimum(first, second) * 0.95 if joint else first * second
    both = np.maximum(both, first + second - 1)
    a, b = np.divmod(
        draw(rng, np.column_stack([1 - first - second + both, second - both, first - both, both])),
        2,
    )
    data = follow(rng, 1.0 * a + 0.5 * b - 0.7 * a * b).assign(pa=first, pb=second, pab=both)
    columns = {"a": "pa", "b": "pb"} | ({"a:b": "pab"} if joint else {})
    fit = weibull_fits(data, carrier_prob=columns, formula="a * b", **CONSTANT)
    assert_allclose(fit.summary()["estimate"][["a", "b", "a:b"]], [1, 0.5, -0.7], atol=0.15)
    assert list(fit.risk(70)["group"]) == ["a and b", "a only", "b only", "neither"]
    varying = weibull_fits(data, carrier_prob=columns, formula="a * b", interior_knots=0, degree=1)
    assert_allclose(varying.hazard_ratio(70)["estimate"], np.exp([0.8, 1, 0.5]), rtol=0.15)


@pytest.mark.parametrize(
    ("inheritance", "effect"), [("additive", [0, 1, 2]), ("recessive", [0, 0, 1])]
)
def test_modes_of_inheritance(inheritance, effect):
    rng, frequency = np.random.default_rng(3), 0.3
    proband = rng.choice(3, 60_000)
    copies = (rng.random(len(proband)) < proband / 2) * 1 + (rng.random(len(proband)) < frequency)
    data = follow(rng, 0.8 * np.array(effect)[copies]).assign(
        relation="child",
        proband_genotype=proband,
        carrier=np.where(rng.random(len(copies)) < 0.1, copies, np.nan),
    )
    fit = weibull_fits(data, inheritance=inheritance, allele_frequency=frequency, **CONSTANT)
    truth = -np.expm1(-(0.7**4) * np.exp(0.8 * np.unique(effect)[::-1]))
    assert_allclose(fit.risk(70)["estimate"], truth, atol=0.02)


def test_covariates_that_depend_on_genotype():
    rng = np.random.default_rng(4)
    probability = rng.choice([0.05, 0.5, 0.95], 100_000)
    carrier = rng.random(len(probability)) < probability
    smoker = 1 * (rng.random(len(carrier)) < np.where(carrier, 0.7, 0.2))
    data = follow(rng, 0.7 * carrier + 0.9 * smoker).assign(carrier_prob=probability, smoker=smoker)
    fit = weibull_fits(data, formula="carrier + smoker", genotype_linked=["smoker"], **CONSTANT)
    assert_allclose(fit.summary()["estimate"][:2], [0.7, 0.9], atol=0.04)
    by_profile = -np.expm1(-(0.7**4) * np.exp(np.add.outer([0.7, 0], [0, 0.9])))
    expected = (by_profile * [[0.3, 0.7], [0.8, 0.2]]).sum(axis=1)
    assert_allclose(fit.risk(70, over="genotype")["estimate"], expected, atol=0.01)
    assert_allclose(fit.risk(70)["estimate"], by_profile @ [0.55, 0.45], atol=0.01)
    target = pd.DataFrame({"smoker": [0, 1, 1, 1]})
    assert_allclose(fit.risk(70, over=target)["estimate"], by_profile @ [0.25, 0.75], atol=0.01)


def test_cure_rates_under_heavy_censoring():
    study = bp.simulate(families=30_000, cure_rates=(0.4, 0.7), cure_age=85, random_seed=5)
    assert study.data["affected"].mean() < 0.2
    model = bp.KinCohort(study.data, cure_age=85, interior_knots=1, degree=2)
    fit = model.fit_reference(bootstrap=30, random_seed=1)
    assert_allclose(fit.cure()["estimate"], [0.4, 0.7, -0.3], atol=0.025)
    assert (fit.cure()["se"] < 0.02).all()
    assert_allclose(fit.risk([85, 95])["estimate"], [0.6, 0.6, 0.3, 0.3], atol=0.025)
    uncured = study.risk(70)["truth"] / [0.6, 0.3]
    assert_allclose(fit.risk_if_uncured(70)["estimate"], uncured, atol=0.025)
    printed = model.fit_reference(bootstrap=0, cure_estimator="two_step").cure()["estimate"]
    assert printed[1] < 0.6


def test_the_two_step_cure_rate_is_a_plain_share_without_censoring():
    data = pd.DataFrame({"age": [50, 60, 90, 55, 90, 90, 95], "affected": [1, 1, 0, 1, 0, 0, 0]})
    model = bp.KinCohort(data.assign(carrier_prob=[1, 1, 1, 0, 0, 0, 0]), cure_age=90, **CONSTANT)
    rates = model.fit_reference(bootstrap=0, cure_estimator="two_step").cure()["estimate"]
    assert_allclose(rates[:2], [1 / 3, 3 / 4], atol=1e-6)


def test_shared_frailty():
    study = bp.simulate(families=2500, kendall_tau=0.3, proband_age=80, decimals=0, random_seed=6)
    fit = bp.KinCohort(
        study.data, baseline="spline", frailty="gamma", interior_knots=0, degree=1
    ).fit_reference(0)
    assert fit.summary()["estimate"]["kendall_tau"] == pytest.approx(0.3, abs=0.06)
    assert_allclose(fit.risk(AGES)["estimate"], study.risk(AGES)["truth"], atol=0.04)
