"""The mode of the PyMC model, from its own neutral start, against the Newton solver."""

import numpy as np
import pytest

import bayespen as bp
from tests.support import table


def check_agreement(model, **options):
    reference, mode = model.fit_reference(), model.fit_map()
    ages = np.linspace(*reference.curves.ages_of("hazard"), 40)
    for quantity in ("hazard", "risk"):
        ours, theirs = (getattr(fit, quantity)(ages, **options) for fit in (mode, reference))
        np.testing.assert_allclose(ours["estimate"], theirs["estimate"], atol=1e-4, rtol=0)
    np.testing.assert_allclose(
        mode.summary()["estimate"], reference.summary()["estimate"], atol=1e-4
    )
    for name in ("kappa", "degrees_of_freedom", "log_likelihood", "penalized_log_likelihood"):
        assert mode.diagnostics[name] == pytest.approx(reference.diagnostics[name], abs=1e-3)
    return reference, mode


@pytest.mark.parametrize("regression", ["proportional", "additive", "accelerated"])
def test_each_regression_form(regression):
    data = table("penalized_hazard.csv")
    check_agreement(
        bp.PenalizedHazard(data, formula="exposed + sex", regression=regression), by="exposed"
    )


@pytest.mark.parametrize("kappa", [None, 10.0])
def test_coefficients_that_are_zero(kappa):
    data = bp.simulate("mixture_hazard", people=200, random_seed=1).data
    reference, mode = check_agreement(bp.PenalizedHazard(data, kappa=kappa))
    zero = reference.parameters["theta"] == 0
    assert zero.any()
    np.testing.assert_array_equal(mode.parameters["theta"] == 0, zero)


def test_right_truncation_alone():
    check_agreement(bp.PenalizedHazard(bp.simulate("case_registry", random_seed=2).data))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_an_additive_hazard_that_rests_on_zero(seed):
    data = bp.simulate("rare_onset", people=1000, random_seed=seed).data
    data["site"] = np.resize(["a", "b", "c"], len(data))
    model = bp.PenalizedHazard(data, formula="site", regression="additive")
    reference, _ = check_agreement(model, by="site")
    hazard = reference.hazard(np.linspace(0, 85, 100), by="site")["estimate"]
    assert hazard.min() == pytest.approx(0, abs=1e-12)


def test_a_prior_pulls_the_mode():
    import pymc as pm

    model = bp.PenalizedHazard(table("penalized_hazard.csv"), formula="exposed")
    free = model.fit_reference().summary().loc["exposed"]
    pulled = model.fit_map({"exposed": pm.Normal.dist(0, free["se"])}).summary().loc["exposed"]
    assert pulled["estimate"] == pytest.approx(free["estimate"] / 2, rel=0.03)
    with pytest.raises(ValueError, match="needs one for 'kappa'"):
        model.fit_map({"hazard_level": pm.Normal.dist(0, 1)})
