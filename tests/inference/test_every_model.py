"""What a user of PyMC and ArviZ tries first, on each model with its default options."""

import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from matplotlib.figure import Figure

import bayespen as bp
from bayespen.inference.compat import without_c
from tests.pedigree.test_diseases import two_diseases
from tests.support import table

OLD_ARVIZ = az.__version__.startswith("0.")
pytestmark = pytest.mark.filterwarnings("ignore::bayespen.FitWarning")


def families():
    return table("case_control_family_gamma.csv").query("family % 8 == 0")


MODELS = {
    "kin": lambda: bp.KinCohort(table("kin_cohort.csv").head(900).round({"age": 0})),
    "pedigree": lambda: bp.PedigreePenetrance(table("pedigrees.csv"), allele_frequency=0.02),
    "diseases": lambda: two_diseases(table("clinic_families.csv").query("family <= 25")),
    "hazard": lambda: bp.PenalizedHazard(table("penalized_hazard.csv").head(300)),
    "frailty": lambda: bp.CaseControlFrailty(families()),
    "onset": lambda: bp.CaseControlOnset(table("case_control_onset_weibull.csv").iloc[::10]),
    "kernel": lambda: bp.CaseControlFamily(families(), bandwidth=0.5),
}


@pytest.fixture(scope="module", params=MODELS)
def sampled(request):
    with warnings.catch_warnings(action="ignore", category=bp.FitWarning):
        model = MODELS[request.param]()
        return model, model.sample(150, tune=150, chains=2, random_seed=1, progressbar=False)


def has_likelihood(model):
    return not isinstance(model, bp.CaseControlFamily)


def test_idata_holds_the_tables_risks_and_nothing_empty(sampled):
    model, fit = sampled
    draws = fit.idata["posterior"]
    assert all(values.size for values in draws.data_vars.values())
    ages = draws["age"].to_numpy()[1:-1]
    for name in {"risk", "hazard_ratio"} & set(draws.data_vars):
        means = draws[name].sel(age=ages).mean(["chain", "draw"]).to_numpy().ravel()
        np.testing.assert_allclose(means, getattr(fit, name)(ages)["estimate"])
    assert ("hazard_ratio" in draws) == isinstance(model, bp.KinCohort | bp.PedigreePenetrance)
    if has_likelihood(model):
        observed = fit.idata["observed_data"]["onsets"]
        assert observed.dims == fit.idata["log_likelihood"]["onsets"].dims[2:]
        assert observed.sum() == model._outcomes.affected.sum() > 0
        assert az.summary(fit.idata).index[0].startswith("risk[")


@pytest.mark.filterwarnings("ignore:.*max_subplots")
def test_arviz_plots(sampled):
    idata = sampled[1].idata
    few = {"var_names": ["risk"], "coords": {"age": idata["posterior"]["age"].to_numpy()[-3::2]}}
    if "disease" in idata["posterior"].dims:
        few["coords"]["disease"] = ["second"]
    for plot in (az.plot_trace, az.plot_forest, az.plot_pair, az.plot_rank):
        assert plot(idata, **few) is not None
    assert az.plot_energy(idata) is not None


def test_checks(sampled):
    model, fit = sampled
    if not has_likelihood(model):
        for check in (model.predictive_check, model.sample_predictive, model.prior_sensitivity):
            with pytest.raises(ValueError, match="likelihood"):
                check(fit)
        return
    check = model.predictive_check(fit, 0.99)
    assert check["observed"].between(check["lower"], check["upper"]).mean() > 0.8
    assert model.plot_predictive_check(fit, ax=Figure().subplots()).lines
    idata = model.sample_predictive(fit, random_seed=1)
    totals = idata["posterior_predictive"]["affected"].sum("subject")
    assert totals.min() <= idata["observed_data"]["affected"].sum() <= totals.max()
    assert (az.plot_ppc if OLD_ARVIZ else az.plot_ppc_dist)(idata, var_names=["age"]) is not None
    sensitivity = model.prior_sensitivity(fit)
    assert sensitivity["likelihood"].median() > sensitivity["prior"].median() > 0
    with warnings.catch_warnings(action="ignore"):  # Of Pareto k, with so few draws.
        theirs = az.compare({"a": idata, "b": idata})
        ours = bp.compare({"a": fit, "b": fit})
        loo = az.loo(idata)
    assert len(theirs) == 2
    assert (loo.elpd_loo if OLD_ARVIZ else loo.elpd) == pytest.approx(ours["elpd"].iloc[0], abs=0.1)


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_the_pymc_model_is_drawn_sampled_and_read_back(sampled):
    model, fit = sampled
    drawing = pm.model_to_mermaid(built := model.to_pymc())
    with built, without_c():
        prior = pm.sample_prior_predictive(
            5, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    assert "likelihood" in drawing
    assert all(np.isfinite(prior["prior"][rv.name]).all() for rv in built.free_RVs)
    again = model.from_idata(fit.idata)
    ages = fit.idata["posterior"]["age"].to_numpy()
    np.testing.assert_allclose(again.risk(ages)["upper"], fit.risk(ages)["upper"])
    if has_likelihood(model):
        assert "onsets ~ " in drawing and "~ Data" in drawing
        assert (
            prior["prior_predictive"]["onsets"].shape[2:] == prior["observed_data"]["onsets"].shape
        )
        point = built.initial_point()
        with without_c():
            outputs = [built.observedlogp, *built.replace_rvs_by_values([built["likelihood"]])]
            by_family, total = built.compile_fn(
                outputs, inputs=built.value_vars, mode="FAST_COMPILE"
            )(point)
        assert by_family == pytest.approx(total)


@pytest.mark.parametrize("pymc", "56")
def test_a_fit_saved_by_the_first_release_gains_its_risks(pymc):
    old = bp.load(Path(__file__).parents[1] / "results" / "saved" / f"kin_cohort_pymc{pymc}.v1.nc")
    draws = old.idata["posterior"]
    assert {"baseline_jumps", "log_ratio"} < set(draws.data_vars) and "coefficient" not in draws
    means = draws["risk"].sel(age=70).mean(["chain", "draw"])
    np.testing.assert_allclose(means, old.risk(70)["estimate"])
