"""NUTS, on two compiled structures: κ sampled and κ fixed, both without covariates."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayespen as bp
from bayespen.results.arviz_compat import r_hat_and_ess
from tests.support import table

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
# Short runs, which have a use here although they warn about their R-hat and ESS.
SHORT = {"draws": 500, "tune": 300, "chains": 2, **QUIET}
short_run = pytest.mark.filterwarnings("ignore:.*(R-hat|ESS):bayespen.FitWarning")
copied = pytest.mark.filterwarnings("ignore:.*(same rows as another|occurs twice)")


def test_paquid_with_the_defaults():
    data = table("paquid.csv", public=True)
    model = bp.PenalizedHazard(data, lower="l", upper="r", entry="e", affected="dementia")
    fit, ages = model.sample(**QUIET), np.linspace(65, 103, 39)
    assert fit.diagnostics["divergences"] == 0
    assert fit.diagnostics["max_r_hat"] < 1.01
    hazard = fit.idata.posterior["theta"].to_numpy() @ fit.curves.basis.m_splines(ages).T
    r_hat, ess = r_hat_and_ess(hazard)
    assert r_hat < 1.01 and ess > 1000
    posterior, reference = fit.hazard(ages), model.fit_reference().hazard(ages)
    assert (np.abs(posterior["estimate"] - reference["estimate"]) < posterior["se"]).all()
    assert fit.idata.log_likelihood["onsets"].sizes["person"] == 1000


@short_run
def test_a_fixed_kappa_gives_the_posterior_that_quadrature_gives():
    # This penalty leaves only a straight line, whose two ends can be integrated on a grid.
    data = pd.DataFrame({"age": [1.0, 2, 4, 5, 7, 10], "affected": [1, 1, 0, 1, 1, 0]})
    fit = bp.PenalizedHazard(data, knots=2, kappa=1e6).sample(**SHORT | {"draws": 2000})
    first, last = np.meshgrid(*[np.linspace(0.002, 2, 500)] * 2)
    slope = (last - first) / 10
    density = np.prod(
        [
            (first + slope * age) ** onset * np.exp(-first * age - slope * age**2 / 2)
            for age, onset in data.itertuples(index=False)
        ],
        axis=0,
    )
    means = [np.average(end, weights=density) for end in (first, last)]
    np.testing.assert_allclose(fit.hazard([0, 10])["estimate"], means, rtol=0.08)
    assert fit.diagnostics["kappa"] == 1e6


@short_run
def test_ages_without_onsets_get_no_phantom_risk():
    study = bp.simulate("rare_onset", people=600, random_seed=1)
    fit, ages = bp.PenalizedHazard(study.data).sample(**SHORT), [30, 40, 60, 80]
    bands, truth = fit.risk(ages, ci_prob=0.99), study.risk(ages)["truth"]
    assert ((bands["lower"] < truth) & (truth < bands["upper"])).all()
    assert bands["estimate"][0] < 0.5 / 600


@short_run
@copied
def test_families_of_copies_widen_the_bands():
    data = bp.simulate("weibull_hazard", people=200, random_seed=1).data
    copies = pd.concat([data.assign(family=np.arange(200))] * 4)
    fit = bp.PenalizedHazard(copies).sample(**SHORT)
    assert fit.diagnostics["design_effect"] == pytest.approx(4, rel=0.25)
    assert fit.idata.log_likelihood["onsets"].sizes["family"] == 200
    single = bp.PenalizedHazard(data).fit_reference().risk(15)
    assert fit.risk(15)["se"].item() == pytest.approx(single["se"].item(), rel=0.25)


def test_the_sampled_prior_has_the_roughness_that_kappa_states():
    # Far above the floor, 2κ·θ'Ωθ is chi-squared with two degrees of freedom fewer than θ has.
    model = bp.PenalizedHazard(table("penalized_hazard.csv"))
    prior = model.sample_prior(priors={"hazard_level": pm.Normal.dist(200, 1)}, random_seed=1)
    draws, roughness = prior.uncertainty.draws, prior.curves.basis.roughness()
    penalty = 2 * draws["kappa"] * ((draws["theta"] @ roughness) * draws["theta"]).sum(axis=1)
    assert penalty.mean() == pytest.approx(12, abs=0.5)


def test_the_prior_is_the_same_in_any_unit_of_age():
    data = table("penalized_hazard.csv")
    days = data.assign(**(data[["entry", "lower", "upper"]] * 365))
    first, second = (
        bp.PenalizedHazard(each, formula="sex", regression="additive")
        .sample_prior(50, random_seed=1)
        .risk(80 * unit)["estimate"]
        for each, unit in [(data, 1), (days, 365)]
    )
    np.testing.assert_allclose(first, second, rtol=1e-6)


@short_run
@pytest.mark.filterwarnings("ignore:.*diverged:bayespen.FitWarning")
def test_a_peak_that_the_knots_cannot_draw_warns_and_the_advice_helps():
    study = bp.simulate("mixture_hazard", people=1000, random_seed=1)
    with pytest.warns(bp.FitWarning, match="12 knots cannot draw.*knots=23"):
        coarse = bp.PenalizedHazard(study.data).sample(**SHORT).risk(5, ci_prob=0.99)
    fine = bp.PenalizedHazard(study.data, knots=23).sample(**SHORT).risk(5, ci_prob=0.99)
    truth = study.risk(5)["truth"].item()
    assert fine["lower"].item() < truth < min(fine["upper"].item(), coarse["lower"].item())


@short_run
def test_a_weighted_posterior_has_the_risk_and_the_errors_of_the_sandwich():
    data = bp.simulate("dementia_cohort", people=1500, random_seed=1).data
    affected = data["upper"].notna()
    sample = data.assign(w=np.where(affected, 10, 80))[affected | (data.index % 8 == 0)]
    model = bp.PenalizedHazard(sample, weights="w")
    posterior, reference = (
        model.sample(**SHORT).risk([80, 90]),
        model.fit_reference().risk([80, 90]),
    )
    assert (np.abs(posterior["estimate"] - reference["estimate"]) < posterior["se"]).all()
    np.testing.assert_allclose(posterior["se"], reference["se"], rtol=0.2)


def many_people(onset_of, people=6000):
    rng = np.random.default_rng(1)
    score, end = rng.normal(size=people), rng.uniform(30, 90, people)
    onset = onset_of(rng, score)
    return pd.DataFrame({"age": np.minimum(onset, end), "affected": 1 * (onset < end), "z": score})


def test_a_large_cohort_takes_few_steps_to_the_same_posterior():
    data = many_people(lambda rng, z: 100 * (rng.exponential(size=len(z)) / np.exp(0.4 * z)) ** 0.2)
    model = bp.PenalizedHazard(data, formula="z")
    fit, reference = model.sample(random_seed=1, progressbar=False), model.fit_reference()
    assert fit.idata["sample_stats"]["n_steps"].mean() < 12
    ours, theirs = (each.summary().loc["z"] for each in (fit, reference))
    assert ours["estimate"] == pytest.approx(theirs["estimate"], abs=0.2 * theirs["se"])
    assert ours["se"] == pytest.approx(theirs["se"], rel=0.06)


@pytest.mark.filterwarnings("ignore:The hazard seems to have detail")
def test_a_large_cohort_whose_hazard_falls_to_nothing_does_not_diverge():
    data = many_people(
        lambda rng, z: np.where(rng.random(len(z)) < 0.25, rng.normal(45, 7, len(z)), 200), 3500
    )
    fit = bp.PenalizedHazard(data).sample(random_seed=1, progressbar=False)
    assert fit.diagnostics["divergences"] == 0
    assert fit.idata["sample_stats"]["acceptance_rate"].mean() > 0.97
