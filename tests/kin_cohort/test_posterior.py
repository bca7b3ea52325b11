"""NUTS: its health, its agreement with the bootstrap, its priors, and model comparison."""

import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayespen as bp
from models.kin_cohort.left_out import worst_families
from tests.support import table

QUIET = {"progressbar": False, "random_seed": 1}
# Enough to rank models and to size bands. Such short runs may warn of their own shortness.
SHORT = QUIET | {"chains": 2, "tune": 300, "draws": 400}
short_run = pytest.mark.filterwarnings("ignore:(R-hat|The effective sample):bayespen.FitWarning")


@pytest.fixture(scope="module")
def model():
    return bp.KinCohort(table("kin_cohort.csv"))


@pytest.fixture(scope="module")
def fit(model):
    return model.sample(**QUIET)


@pytest.mark.parametrize("seed", range(1, 6))
def test_defaults_sample_cleanly(seed, model, fit):
    checks = (fit if seed == 1 else model.sample(random_seed=seed, progressbar=False)).diagnostics
    assert checks["divergences"] == 0
    assert checks["max_r_hat"] < 1.01
    assert checks["min_ess"] > 400


def test_posterior_agrees_with_the_bootstrap(fit):
    smooth = bp.KinCohort(table("kin_cohort.csv"), interior_knots=2, degree=2)
    with pytest.warns(bp.FitWarning, match="support"):
        assert fit.risk(110)["upper"].isna().all()
    ours, theirs = fit.risk([70, 80]), smooth.fit_reference(400, random_seed=1).risk([70, 80])
    assert (abs(ours["estimate"] - theirs["estimate"]) < 0.5 * theirs["se"]).all()
    assert_allclose(ours["se"], theirs["se"], rtol=0.25)


def test_idata_is_labelled_and_holds_the_integrated_scores(model, fit):
    pointwise = fit.idata["log_likelihood"]["onsets"]
    assert dict(pointwise.sizes) == {"chain": 4, "draw": 1000, "family": 474}
    assert fit.idata["posterior"]["log_ratio"].dims == ("chain", "draw", "gene", "spline")
    last = {name: draws[-1:] for name, draws in fit.uncertainty.draws.items()}
    assert_allclose(pointwise[-1, -1], model._loo_scores(last)[0], atol=1e-6)
    assert len(az.summary(fit.idata, var_names=["carrier", "log_ratio"])) == 9


def test_loo_is_reliable_under_the_default_step_baseline(fit):
    assert az.loo(fit.idata, pointwise=True).pareto_k.max() < 0.7


def test_loo_is_reliable_on_the_ashkenazi_study():
    data = table("ashkenazi.csv", public=True)
    data["carrier_prob"] = np.where(data["mutant"] == 1, 0.506, 0.012)
    fit = bp.KinCohort(data, affected="brcancer", family="famID").sample(**QUIET)
    assert az.loo(fit.idata, pointwise=True).pareto_k.max() < 0.7


@short_run
def test_loo_agrees_with_a_refit_that_lacks_the_family():
    data = bp.simulate(families=150, random_seed=1).data
    row = worst_families(data, {}, {"progressbar": False, "chains": 2}, np.random.default_rng(1), 1)
    assert_allclose(row["LOO"], row["refit"], atol=0.15)


def test_sample_draws_from_the_model_that_to_pymc_returns(model, fit):
    graph, draw = model.to_pymc(), fit.idata["posterior"].isel(chain=0, draw=0)
    point = {rv.name: draw[rv.name].to_numpy() for rv in graph.free_RVs}
    point["carrier_scale_log__"] = np.log(point.pop("carrier_scale"))
    logp = graph.compile_logp(mode="FAST_COMPILE")(point)
    assert logp == pytest.approx(float(fit.idata["sample_stats"]["lp"][0, 0]))


@pytest.mark.filterwarnings("ignore")
def test_a_users_own_sampler_runs_on_the_model(whole_years):
    model = bp.KinCohort(
        whole_years.assign(age=np.ceil(whole_years["age"] / 20)), hazard_ratio="constant"
    )
    with model.to_pymc():
        step = pm.NUTS(compile_kwargs={"mode": "FAST_COMPILE"})
        trace = pm.sample(
            80, tune=50, chains=1, step=step, compile_kwargs={"mode": "FAST_COMPILE"}, **QUIET
        )
    mode = model.fit_map().summary()["estimate"]["carrier"]
    assert float(trace["posterior"]["coefficient"].mean()) == pytest.approx(mode, abs=0.15)


@short_run
def test_new_data_compile_nothing_and_cores_change_nothing(fit, whole_years, capsys):
    model = bp.KinCohort(whole_years.head(900), interior_knots=1, degree=2)
    first, second = (model.sample(**SHORT, cores=cores) for cores in (1, 2))
    pd.testing.assert_frame_equal(first.risk(80), second.risk(80))
    assert not capsys.readouterr().err


def test_a_new_process_compiles_nothing(fit):
    code = (
        "import bayespen as bp; bp.KinCohort(bp.simulate(random_seed=1).data).sample(10, tune=10)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Compiling" not in done.stderr


def test_bad_sampling_warns(whole_years):
    with pytest.warns(bp.FitWarning) as caught:
        bp.KinCohort(whole_years).sample(40, tune=30, chains=2, target_accept=0.01, **QUIET)
    messages = " ".join(str(warning.message) for warning in caught)
    assert all(word in messages for word in ("diverged", "R-hat", "ESS"))


@short_run
def test_copies_within_families_do_not_narrow_the_bands(whole_years):
    people = whole_years.assign(family=whole_years.index)
    # The ratio of the errors has a Monte Carlo SD of 0.03 with these draws, and 0.06 with 400.
    longer = SHORT | {"draws": 2000}
    once, fourfold = (
        bp.KinCohort(pd.concat([people] * n), interior_knots=2).sample(**longer) for n in (1, 4)
    )
    assert fourfold.diagnostics["design_effect"] == pytest.approx(4, rel=0.25)
    assert_allclose(fourfold.risk(80)["se"], once.risk(80)["se"], rtol=0.2)
    assert "widened" in fourfold.risk(80).attrs["intervals"]
    spreads = [float(fit.idata["posterior"]["carrier"].std()) for fit in (once, fourfold)]
    assert spreads[1] == pytest.approx(spreads[0] / 2, rel=0.25)


def test_priors_can_be_overridden_by_name(whole_years):
    model = bp.KinCohort(whole_years, formula="carrier + sex + site")
    priors = {"sex[T.M]": pm.Normal.dist(-1, 0.001), "carrier": pm.Normal.dist(2, 0.001)}
    priors["carrier_scale"] = pm.Gamma.dist(5, 10)
    fit = model.fit_map(priors)
    assert_allclose(fit.summary()["estimate"][["sex[T.M]", "carrier"]], [-1, 2], atol=0.001)
    assert fit.description["prior for sex[T.M]"].startswith("Normal(-1, 0.001)")
    for bad, message in [
        ({"sex": pm.Normal.dist()}, "no prior named 'sex'"),
        ({"carrier": 2.0}, r"\.dist\(\)"),
        ({"carrier_scale": pm.Normal.dist()}, "reaches outside"),
        ("weak", "priors must be one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.to_pymc(bad)


def smooth_fit(data, **options):
    return bp.KinCohort(data, baseline="spline", **options).sample(**QUIET)


@pytest.mark.parametrize(
    ("truth", "right", "wrong"),
    [
        ({"male_ratios": (0.3, 2.5)}, {"formula": "carrier * sex"}, {"formula": "carrier + sex"}),
        (
            {"carrier_weibull": (2, 150), "noncarrier_weibull": (7, 95)},
            {"formula": "carrier + sex"},
            {"formula": "carrier + sex", "hazard_ratio": "constant"},
        ),
    ],
)
def test_compare_ranks_the_true_model_first(truth, right, wrong, fit):
    data = bp.simulate(families=1200, decimals=0, random_seed=1, **truth).data
    fits = {"wrong": smooth_fit(data, **wrong), "right": smooth_fit(data, **right)}
    ranking = bp.compare(fits)
    assert list(ranking.index) == ["right", "wrong"]
    assert ranking["elpd_diff"]["wrong"] < -2 * ranking["dse"]["wrong"]
    assert all(az.loo(one.idata, pointwise=True).pareto_k.max() < 0.7 for one in fits.values())
    assert az.compare({name: one.idata for name, one in fits.items()}).index[0] == "right"
    with pytest.raises(ValueError, match=r"data|likelihood"):
        bp.compare({"smooth": fits["right"], "step": fit})
    smooth, pointwise = fits["right"], fits["right"].idata["log_likelihood"]["onsets"]
    mixture = bp.KinCohort(data, baseline="spline", **right)._mixture
    last = mixture.likelihood.point({k: draws[-1] for k, draws in smooth.uncertainty.draws.items()})
    weights = np.arange(1200.0)
    value = mixture.objective(last, mixture.weighted_counts(weights))[0]
    penalty = mixture.likelihood.evaluate(last).penalty
    assert pointwise[-1, -1].to_numpy() @ weights == pytest.approx(value + penalty)


def test_the_hazard_ratios_prior_departs_from_its_mean_by_its_scale(whole_years):
    model = bp.KinCohort(whole_years, baseline="weibull")
    prior = model.sample_prior(
        4000, priors={"carrier_scale": pm.Gamma.dist(1e6, 2e6)}, random_seed=1
    )
    onsets = whole_years.query("affected == 1")["age"].to_numpy()
    curves = prior.uncertainty.draws["log_ratio"][:, 0] @ prior.curves.ratio.splines(onsets).T
    departures = curves - prior.idata["prior"]["carrier"].to_numpy().T
    assert_allclose(departures.mean(axis=1), 0, atol=1e-9)
    assert departures.std() == pytest.approx(0.5, rel=0.05)
    log_age = (np.log(onsets) - np.log(onsets).mean()) / np.log(onsets).std()
    assert (departures @ log_age / len(onsets)).var() > 0.8 * departures.var()


def test_the_mode_under_default_priors_lets_hazards_cross():
    crossing = {"carrier_weibull": (3, 115), "noncarrier_weibull": (6.5, 97)}
    study = bp.simulate(families=2000, decimals=0, random_seed=1, **crossing)
    young, old = bp.KinCohort(study.data).fit_map("default").hazard_ratio([50, 90])["estimate"]
    assert young > 1.5 and old < 0.7
