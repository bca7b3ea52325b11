"""The PyMC model: its mode is the reference fit, and its posterior holds the truth."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayespen as bp
from tests.case_control_onset.studies import person_by_person, small_study, weibull
from tests.support import expected, table

AGES = [45, 60, 75, 82]
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


@pytest.mark.parametrize("name", ["uniform", "weibull"])
def test_map_meets_the_npmle_of_an_independent_implementation(name):
    name = f"case_control_onset_{name}.csv"
    case, fit = expected(name, "all"), bp.CaseControlOnset(table(name)).fit_map()
    assert fit.diagnostics["converged"]
    assert_allclose(fit.risk(case["ages"])["estimate"], case["npmle"], atol=1e-4, rtol=0)
    assert abs(fit.summary().loc["pi", "estimate"] - case["npmle_pi"]) < 1e-4
    assert abs(fit.diagnostics["log_likelihood"] - case["npmle_log_likelihood"]) < 1e-4


@pytest.mark.parametrize(
    ("baseline", "whole_years", "pi"),
    [
        ("step", True, None),
        ("step", False, 0.6),
        ("spline", False, None),
        ("spline", True, 0.6),
    ],
)
def test_map_from_a_random_start_equals_the_reference(baseline, whole_years, pi):
    data = weibull(1, pi=0.6, whole_years=whole_years)
    model = bp.CaseControlOnset(data, baseline=baseline, pi=pi)
    with small_study():
        mode, solved = model.fit_map(random_seed=1), model.fit_reference(bootstrap=0)
    assert_allclose(mode.risk(AGES)["estimate"], solved.risk(AGES)["estimate"], atol=1e-5)
    assert abs(mode.diagnostics["log_likelihood"] - solved.diagnostics["log_likelihood"]) < 1e-5


@pytest.mark.filterwarnings("ignore:With pi=1")
def test_map_works_where_pi_is_one_and_a_control_outlasts_every_onset():
    data = bp.simulate("bagiella2000", random_seed=1).data
    data.loc[len(data)] = [0, 0.9999, np.nan]
    model, ages = bp.CaseControlOnset(data, pi=1), [0.2, 0.5, 0.8]
    solved = model.fit_reference().risk(ages)["estimate"]
    assert_allclose(model.fit_map().risk(ages)["estimate"], solved, atol=1e-5)


@pytest.fixture(scope="module")
def study():
    options = {"cases": 2000, "controls": 2000, "pi": 0.7, "whole_years": True}
    return bp.simulate("case_control_onset", random_seed=1, **options)


@pytest.fixture(scope="module")
def posteriors(study):
    return {
        baseline: bp.CaseControlOnset(study.data, baseline=baseline, age_rounding="down").sample(
            **QUIET
        )
        for baseline in ("step", "spline")
    }


@pytest.mark.parametrize("baseline", ["step", "spline"])
def test_the_posterior_is_clean_and_agrees_with_the_truth_and_the_npmle(
    study, posteriors, baseline
):
    fit = posteriors[baseline]
    assert fit.diagnostics["divergences"] == 0
    assert fit.diagnostics["max_r_hat"] < 1.01
    assert fit.diagnostics["min_ess"] > 400
    risk = fit.risk(AGES)
    assert (abs(risk["estimate"] - study.risk(AGES)["truth"]) < 3 * risk["se"]).all()
    npmle = bp.CaseControlOnset(study.data, age_rounding="down").fit_reference().risk(AGES)
    assert (abs(risk["estimate"] - npmle["estimate"]) < npmle["se"]).all()
    assert_allclose(risk["se"], npmle["se"], rtol=0.2)
    assert set(fit.conditional().risk(AGES)["conditional_on"]) == {"onset by 85"}


def test_the_pointwise_likelihood_is_each_persons_own(study, posteriors):
    idata = posteriors["step"].idata
    draw = {
        name: idata["posterior"][name].to_numpy()[1, 5] for name in idata["posterior"].data_vars
    }
    ages, onsets = np.unique(study.data["age_onset"].dropna(), return_counts=True)
    jumps = np.exp(draw["log_jump_ratio"]) * onsets / 2000
    by_hand = person_by_person(study.data, ages, jumps / jumps.sum(), jumps.sum(), draw["pi"], True)
    assert_allclose(idata["log_likelihood"]["onsets"].to_numpy()[1, 5], by_hand, atol=1e-10)


@pytest.mark.filterwarnings("ignore:(?s).*Pareto:bayespen.FitWarning")
def test_compare_prefers_the_spline_for_a_smooth_truth(posteriors):
    assert list(bp.compare(posteriors).index) == ["spline", "step"]


def test_a_prior_on_pi_moves_the_mode_and_ends_the_warning():
    model = bp.CaseControlOnset(weibull(1, pi=0.3, whole_years=True))
    with pytest.warns(bp.FitWarning, match="say little about pi"):
        model.fit_map()
    # PyMC 5 holds these two numbers in eight bits each, where their sum overflows.
    fit = model.fit_map(priors={"pi": pm.Beta.dist(39, 91)})
    assert fit.diagnostics["converged"]
    assert abs(fit.summary().loc["pi", "estimate"] - 0.3) < 0.02
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.to_pymc(priors={"pi": pm.Normal.dist(0.3, 0.1)})
    with pytest.raises(ValueError, match="no prior named 'pi'"):
        bp.CaseControlOnset(weibull(1), pi=0.3).to_pymc(priors={"pi": pm.Beta.dist(3, 7)})


def test_the_default_mode_leaves_pi_flat_though_its_prior_is_infinite_at_one():
    model = bp.CaseControlOnset(weibull(1, pi=0.3, whole_years=True))
    with pytest.warns(bp.FitWarning, match="say little about pi"):
        mode = model.fit_map("default")
    assert mode.diagnostics["converged"]
    assert mode.description["prior for pi"].startswith("Uniform(0, 1)")
    with small_study():
        highest = model.fit_reference().diagnostics["log_likelihood"]
    # What remains of the priors is half an onset, which costs a count of 1 at most this much.
    assert 0 < highest - mode.diagnostics["log_likelihood"] < 0.5 - np.log(1.5) + 0.005
    # Under Beta(1, 1/2), P(pi > p) = √(1 − p).
    draws = pm.draw(model.to_pymc()["pi"], 4000, random_seed=1, mode="FAST_COMPILE")
    assert abs((draws > 0.96).mean() - 0.2) < 0.02


@pytest.mark.filterwarnings("ignore:.*(R-hat|ESS):bayespen.FitWarning")
def test_a_posterior_that_leaves_pi_open_warns():
    model = bp.CaseControlOnset(weibull(1, 100, pi=0.3, whole_years=True))
    with pytest.warns(bp.FitWarning, match="say little about pi"):
        model.sample(200, tune=200, chains=1, **QUIET)


def test_the_spline_posterior_of_a_million_people_does_not_diverge():
    data = weibull(1, 500_000, whole_years=True)
    model = bp.CaseControlOnset(data, baseline="spline", age_rounding="down")
    fit = model.sample(log_likelihood=False, **QUIET)
    assert fit.diagnostics["divergences"] == 0
    reference = model.fit_reference(bootstrap=0).risk(AGES)
    risk = fit.risk(AGES)
    assert (abs(risk["estimate"] - reference["estimate"]) < risk["se"]).all()


def test_the_spline_prior_allows_a_wide_range_of_risks():
    prior = bp.CaseControlOnset(weibull(1), baseline="spline").sample_prior(300, random_seed=1)
    risk = prior.risk(70).iloc[0]
    assert risk["lower"] < 0.02
    assert risk["upper"] > 0.7
