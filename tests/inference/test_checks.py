"""Predictive checks, sensitivity, refits and a user's own sampling, against closed forms."""

import arviz
import numpy as np
import pymc as pm
import pytest
from scipy.special import digamma, gammaln

import bayespen as bp
from tests.inference.exponential import FOLLOW_UP, QUIET, Exponential

MODEL = Exponential.simulate(200, family=np.arange(200) // 2)


@pytest.fixture(scope="module")
def fit():
    return MODEL.sample(**QUIET)


def test_replicates_scatter_about_the_data_with_both_kinds_of_uncertainty(fit, tmp_path):
    fit.save(tmp_path / "before.nc")
    idata = MODEL.sample_predictive(fit, random_seed=1)
    totals = fit.idata["posterior_predictive"]["onsets"].sum("family").to_numpy()
    assert idata is fit.idata and totals.shape == (4, 1000)
    risk = -np.expm1(-np.exp(fit.uncertainty.draws["log_rate"]) * FOLLOW_UP)
    variance = np.mean(200 * risk * (1 - risk)) + np.var(200 * risk)
    assert totals.mean() == pytest.approx(200 * risk.mean(), abs=0.5)
    assert totals.var() == pytest.approx(variance, rel=0.1)
    assert np.corrcoef(totals.ravel(), risk)[0, 1] > 0.6
    np.testing.assert_allclose(idata["observed_data"]["age"], MODEL.age, rtol=1e-6)
    assert MODEL.sample_predictive(fit, 10)["posterior_predictive"].sizes["draw"] == 10
    fit.save(tmp_path / "after.nc")
    assert (tmp_path / "after.nc").stat().st_size == (tmp_path / "before.nc").stat().st_size


def test_the_check_passes_a_right_model_and_fails_a_wrong_one(fit):
    def inside(table):
        return table["observed"].between(table["lower"], table["upper"]).mean()

    assert inside(MODEL.predictive_check(fit)) > 0.9
    late = Exponential(FOLLOW_UP * (MODEL.age / FOLLOW_UP) ** 0.3, MODEL.affected)
    assert inside(late.predictive_check(late.fit_map())) < 0.5
    with pytest.raises(ValueError, match="this very model"):
        late.predictive_check(fit)


def test_a_prior_that_fights_the_data_is_found(fit, tmp_path):
    table = MODEL.prior_sensitivity(fit, [2, 8])
    assert (table["prior"] < 0.01).all() and (table["likelihood"] > 0.05).all()
    assert set(table["diagnosis"]) == {""}
    for sigma, diagnosis in ((0.1, "prior and data pull apart"), (0.005, "rests on the prior")):
        priors = {"log_rate": pm.Normal.dist(-2.7, sigma)}
        tight = MODEL.sample(priors=priors, **QUIET)
        assert set(MODEL.prior_sensitivity(tight)["diagnosis"]) == {diagnosis}
    tight.save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match=r"Give priors=.*Normal\(-2.7, 0.005\)"):
        MODEL.prior_sensitivity(loaded)
    assert MODEL.prior_sensitivity(loaded, priors=priors).equals(MODEL.prior_sensitivity(tight))
    with pytest.warns(bp.FitWarning):
        assert MODEL.prior_sensitivity(fit, [5, 50])["prior"].isna().tolist() == [False, True]


@pytest.mark.filterwarnings("ignore:The families' sizes are so unequal")
def test_a_family_that_importance_sampling_fails_gets_its_exact_score():
    family = np.maximum(np.arange(130) - 99, 0)
    model = Exponential.simulate(130, family=family)
    with pytest.warns(bp.FitWarning, match="family 0.*refit_unreliable"):
        bp.compare(dict.fromkeys("ab", fit := model.sample(**QUIET)))
    with pytest.raises(ValueError, match="1 refits"):
        model.refit_unreliable(fit, most=0)
    refitted = model.refit_unreliable(fit, **QUIET)
    assert bp.compare(dict.fromkeys("ab", refitted)).attrs["max_pareto_k"]["a"] < 0.7

    def log_evidence(rows):
        onsets = model.affected[rows].sum()
        return gammaln(onsets) - onsets * np.log(model.age[rows].sum())

    result = arviz.loo(refitted.idata, pointwise=True)
    score = (result.loo_i if hasattr(result, "loo_i") else result.elpd_i)[0]
    assert score == pytest.approx(log_evidence(family >= 0) - log_evidence(family > 0), abs=0.1)
    assert refitted.risk(5).equals(fit.risk(5)) and refitted.diagnostics["refits"] == 1


@pytest.mark.parametrize("sampler", ["nutpie", "slice"])
def test_a_users_own_sampling_becomes_a_fit(sampler, fit, tmp_path):
    with MODEL.to_pymc({"log_rate": pm.Normal.dist(0, 100)}):
        pm.Normal("extra", shape=2)
        options = {"nuts_sampler": sampler} if sampler == "nutpie" else {"step": pm.Slice()}
        trace = pm.sample(1000, tune=300, chains=2, cores=1, **options, **QUIET)
    external = MODEL.from_idata(trace)
    exact = digamma(MODEL.affected.sum()) - np.log(MODEL.age.sum())
    assert external.summary()["estimate"].item() == pytest.approx(exact, abs=0.015)
    assert external.summary().attrs == fit.summary().attrs
    assert bp.compare({"own": external, "ours": fit})["elpd_diff"].min() > -0.3
    external.save(tmp_path / "fit.nc")
    assert bp.load(tmp_path / "fit.nc").idata["posterior"]["extra"].shape == (2, 1000, 2)
    assert (MODEL.prior_sensitivity(external, priors="default")["prior"] < 0.01).all()
    with pytest.raises(ValueError, match="not from this model"):
        Exponential.simulate(200, seed=1).from_idata(trace)
    with pytest.raises(ValueError, match=r"result of pm\.sample"):
        MODEL.from_idata(fit)


def test_pymc_draws_replicate_studies_and_scores_each_family(fit):
    with MODEL.to_pymc({"log_rate": pm.Normal.dist(-3, 0.01)}):
        prior = pm.sample_prior_predictive(400, random_seed=1)
    onsets = prior["prior_predictive"]["onsets"].sum("family")
    risk = -np.expm1(-np.exp(-3) * FOLLOW_UP)
    assert onsets.mean() == pytest.approx(200 * risk, abs=1)
    assert onsets.var() == pytest.approx(200 * risk * (1 - risk), rel=0.2)
    with MODEL.to_pymc("flat"):
        drawn = pm.sample_prior_predictive(400, random_seed=1)["prior"]["log_rate"]
        scores = pm.compute_log_likelihood(fit.idata, extend_inferencedata=False, progressbar=False)
    assert drawn.std() == pytest.approx(1, rel=0.15)
    np.testing.assert_allclose(scores["onsets"], fit.idata["log_likelihood"]["onsets"])
