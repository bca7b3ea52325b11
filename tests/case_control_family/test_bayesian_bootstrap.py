import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayespen as bp
from tests.case_control_family.helpers import simulated
from tests.support import table


@pytest.mark.parametrize("law, bandwidth", [("gamma", 0.3), ("stable", 0.5), ("gamma", None)])
def test_the_mode_from_a_random_start_is_the_published_estimate(law, bandwidth):
    model = bp.CaseControlFamily(table(f"case_control_family_{law}.csv"), bandwidth=bandwidth)
    mode, reference = model.fit_map(random_seed=1), model.fit_reference(bootstrap=0)
    assert mode.diagnostics["converged"]
    assert mode.diagnostics["iterations"] > 3
    assert_allclose(mode.parameters["risk"], reference.parameters["risk"], rtol=0, atol=1e-5)


@pytest.fixture(scope="module")
def model():
    return bp.CaseControlFamily(simulated(cases=60).data, bandwidth=0.6)


@pytest.fixture(scope="module")
def posterior(model):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These bands take the bandwidth", bp.FitWarning)
        return model.sample(random_seed=1, cores=1, progressbar=False)


def test_nuts_agrees_with_direct_draws_of_the_weights(model, posterior):
    direct = model.fit_reference(bootstrap=4000, resampling="exponential", random_seed=2)
    ages, limits = [60, 80, 100], ["lower", "upper"]
    assert posterior.diagnostics["divergences"] == 0
    assert_allclose(posterior.risk(ages).se, direct.risk(ages).se, rtol=0.08)
    assert_allclose(posterior.risk(ages)[limits], direct.risk(ages)[limits], atol=0.02)
    assert_allclose(
        posterior.parameters["risk"], direct.uncertainty.draws["risk"].mean(0), atol=0.01
    )


@pytest.mark.filterwarnings("ignore:.*(R-hat|ESS):bayespen.FitWarning")
def test_a_posterior_lets_the_bandwidth_vary_and_warns_where_a_given_one_matters():
    # The risk hardly depends on the bandwidth in the first study, and much in the second.
    steady, data = (
        simulated(s, law="stable", kendall_tau=1 / 3, lifetime_risk=0.15).data for s in (1, 3)
    )
    short = {"draws": 200, "tune": 100, "chains": 1, "random_seed": 1, "progressbar": False}
    bp.CaseControlFamily(steady, bandwidth=1).sample(**short)
    model = bp.CaseControlFamily(data)
    varying = model.sample(**short)
    with pytest.warns(bp.FitWarning, match="take the bandwidth of 1 as right"):
        fixed = bp.CaseControlFamily(data, bandwidth=1).sample(**short)
    assert varying.risk(80).se[0] > 1.2 * fixed.risk(80).se[0]
    draws = varying.idata.posterior.isel(chain=0)
    assert_allclose(np.quantile(draws["bandwidth"], [0, 0.5, 1]), [0.1, 0.1**0.5, 1], rtol=0.03)
    assert_allclose(model.weighted_risk(draws["log_weight"], draws["bandwidth"]), draws["risk"])
    direct = model.fit_reference(400, resampling="exponential", repeat_search=False, random_seed=1)
    assert_allclose(direct.risk(80).se, varying.risk(80).se, rtol=0.2)


def test_idata_holds_the_curves_of_its_weights_and_no_likelihood(model, posterior):
    draws = posterior.idata.posterior.isel(chain=1, draw=slice(5))
    assert draws["log_weight"].dims == ("draw", "family")
    assert_allclose(model.weighted_risk(draws["log_weight"]), draws["risk"])
    assert not hasattr(posterior.idata, "log_likelihood")
    with pytest.raises(ValueError, match="likelihood"):
        bp.compare({"one": posterior, "two": posterior})


def test_weights_count_within_cases_and_within_controls(model):
    scaled = np.repeat([2.0, -1.0], 60)
    equal = model.fit_reference(bootstrap=0).parameters["risk"]
    assert_allclose(model.weighted_risk(scaled).iloc[0], equal, atol=1e-10)
    with pytest.raises(ValueError, match="120 families"):
        model.weighted_risk(np.zeros(7))


def test_a_saved_posterior_gives_the_same_table(posterior, tmp_path):
    posterior.save(tmp_path / "fit.nc")
    assert bp.load(tmp_path / "fit.nc").risk([60, 90]).equals(posterior.risk([60, 90]))


def test_a_huge_study_is_sent_to_direct_draws():
    model = bp.CaseControlFamily(simulated(cases=10_001, relatives=1).data)
    with pytest.raises(ValueError, match='resampling="exponential"'):
        model.sample()
