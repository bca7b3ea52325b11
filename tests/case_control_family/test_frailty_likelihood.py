import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime

import bayespen as bp
from bayespen.designs.case_control_family.frailty_likelihood import FrailtyLikelihood
from tests.case_control_family.helpers import COLUMNS, integrated_log_likelihood, tiny, uneven

pytestmark = pytest.mark.parametrize("law", ["gamma", "stable"])


def solver_at(data, law, rate, tau):
    """The reference solver's value and gradient at a constant hazard."""
    model = bp.CaseControlFrailty(data, law=law)
    likelihood = FrailtyLikelihood(model._members, model._basis, law)
    return likelihood(np.append(rate * model._basis.widths, tau))


def graph_at(data, law, rate, tau):
    """The PyMC graph's value for each family, and the gradient of their sum."""
    import pytensor
    from pytensor.graph.replace import clone_replace

    from bayespen.inference.compat import python_function

    model = bp.CaseControlFrailty(data, law=law)
    graph = model._build("flat", "flat")[0]
    named = [graph.model[name] for name in graph.parameters]
    inputs = [variable.type() for variable in named]
    rows = clone_replace(graph.rows, dict(zip(named, inputs, strict=True)))
    function = python_function(inputs, [rows, *pytensor.grad(rows.sum(), inputs)])
    values, *gradient = function(rate * model._basis.widths, np.array(tau))
    return values, np.hstack(gradient)


def crowded():
    rows = [(7, 52, 1, 30 + 3 * k, int(k < 12)) for k in range(15)]
    return pd.concat([tiny(), pd.DataFrame(rows, columns=COLUMNS)])


def test_both_likelihoods_equal_the_integral_over_the_frailty(law):
    truth = integrated_log_likelihood(crowded(), law, 0.01)
    assert_allclose(graph_at(crowded(), law, 0.01, 0.5)[0], truth, rtol=1e-8)
    assert solver_at(crowded(), law, 0.01, 0.5)[0] == pytest.approx(truth.sum(), rel=1e-8)


def test_without_dependence_the_relatives_are_a_plain_cohort(law):
    data = tiny()
    cohort = data.affected.sum() * np.log(0.01) - 0.01 * data.age.sum()
    assert solver_at(data, law, 0.01, 1e-9)[0] == pytest.approx(cohort, rel=1e-7)


@pytest.mark.parametrize("tau", [0.02, 0.4, 0.9])
def test_the_gradient_is_the_numerical_one(law, tau):
    model = bp.CaseControlFrailty(uneven(relatives=8), law=law)
    likelihood = FrailtyLikelihood(model._members, model._basis, law)
    point = np.append(np.random.default_rng(1).uniform(0.02, 0.2, model._basis.size), tau)
    forward, back = (approx_fprime(point, lambda at: likelihood(at)[0], h) for h in (1e-6, -1e-6))
    assert_allclose(likelihood(point)[1], (forward + back) / 2, rtol=1e-6, atol=1e-5)


def test_a_cumulative_hazard_near_800_stays_finite(law):
    value, gradient = solver_at(crowded(), law, 10.0, 0.8)
    rows, graph_gradient = graph_at(crowded(), law, 10.0, 0.8)
    assert np.isfinite(value)
    assert rows.sum() == pytest.approx(value)
    assert_allclose(graph_gradient, gradient, rtol=1e-7, atol=1e-12)


def test_a_relative_aged_zero_adds_nothing(law):
    newborn = pd.concat([tiny(), pd.DataFrame([(2, 60, 1, 0, 0)], columns=COLUMNS)])
    assert solver_at(newborn, law, 0.01, 0.3)[0] == solver_at(tiny(), law, 0.01, 0.3)[0]
