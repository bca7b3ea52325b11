"""Equation 1 in the solver and in the PyMC graph, against cases solved by hand."""

from math import exp, log

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime

import bayespen as bp
from bayespen.inference.compat import python_function

NAN = np.nan
FORMS = ["proportional", "additive", "accelerated"]
# Exact, right-, left- and interval-censored; then left-, right- and interval-truncated.
ROWS = pd.DataFrame(
    [
        (0, 2, 2, NAN, 0),
        (0, 10, NAN, NAN, 1),
        (0, NAN, 4, NAN, 0),
        (0, 1, 5, NAN, 1),
        (2, 6, 6, NAN, 1),
        (1, 7, NAN, NAN, 0),
        (3, 0, 8, NAN, 1),
        (0, 3, 3, 9, 1),
        (0, 2, 4, 6, 0),
        (1, 4, 4, 7, 0),
        (2, 3, 5, 8, 1),
    ],
    columns=["entry", "lower", "upper", "right_truncation", "z"],
)


def by_hand(hazard, cumulative):
    """The log-likelihood of ROWS, written out row by row."""

    def s(age, z):
        return exp(-cumulative(age, z))

    return log(
        hazard(2, 0) * s(2, 0)
        * s(10, 1)
        * (1 - s(4, 0))
        * (s(1, 1) - s(5, 1))
        * hazard(6, 1) * s(6, 1) / s(2, 1)
        * s(7, 0) / s(1, 0)
        * (s(3, 1) - s(8, 1)) / s(3, 1)
        * hazard(3, 1) * s(3, 1) / (1 - s(9, 1))
        * (s(2, 0) - s(4, 0)) / (1 - s(6, 0))
        * hazard(4, 0) * s(4, 0) / (s(1, 0) - s(7, 0))
        * (s(3, 1) - s(5, 1)) / (s(2, 1) - s(8, 1))
    )  # fmt: skip


def both(model, level, slope, beta=None):
    """The solver's and the graph's log-likelihood where the baseline is level + slope·age."""
    basis, beta = model._basis, np.array([] if beta is None else [beta])
    heights = level + slope * basis.centres
    x = np.concatenate([heights * basis.widths, beta])
    solver = model._solver.likelihood.function(model._records.count)(x)
    graph = model.to_pymc("flat")
    values = [heights / model._records.typical_rate, *([beta] if len(beta) else [])]
    inputs = [graph[name] for name in ("heights", "beta")[: len(values)]]
    return solver, float(python_function(inputs, [graph["likelihood"]])(*values)[0])


def test_every_kind_of_row_without_covariates():
    solver, graph = both(bp.PenalizedHazard(ROWS, knots=4, kappa=1), 0.1, 0.02)
    truth = by_hand(lambda t, z: 0.1 + 0.02 * t, lambda t, z: 0.1 * t + 0.01 * t**2)
    assert (solver.value, graph) == pytest.approx((truth, truth), abs=1e-10)


@pytest.mark.parametrize("regression", FORMS)
def test_every_kind_of_row_in_each_form(regression):
    model = bp.PenalizedHazard(ROWS, formula="z", regression=regression, knots=4, kappa=1)
    solver, graph = both(model, 0.1, 0.02, beta=0.3)

    def speed(z):
        # The baseline is at the mean z by time at risk: 24.5 years at z = 1, and 16 at z = 0.
        return exp(0.3 * (z - 24.5 / 40.5))

    truth = {
        "proportional": by_hand(
            lambda t, z: (0.1 + 0.02 * t) * exp(0.3 * z),
            lambda t, z: (0.1 * t + 0.01 * t**2) * exp(0.3 * z),
        ),
        "additive": by_hand(
            lambda t, z: 0.1 + 0.02 * t + 0.3 * z, lambda t, z: 0.1 * t + 0.01 * t**2 + 0.3 * z * t
        ),
        "accelerated": by_hand(
            lambda t, z: (0.1 + 0.02 * t * speed(z)) * speed(z),
            lambda t, z: 0.1 * t * speed(z) + 0.01 * (t * speed(z)) ** 2,
        ),
    }[regression]
    assert (solver.value, graph) == pytest.approx((truth, truth), abs=1e-10)


def test_a_covariate_that_changes_with_age():
    periods = pd.DataFrame(
        {"id": [1, 1, 2], "entry": [0, 3, 0], "age": [3, 5, 4], "affected": [0, 1, 1]}
    ).assign(z=[0, 1, 0])
    solver, graph = both(bp.PenalizedHazard(periods, formula="z", kappa=1), 0.2, 0, beta=log(3))
    truth = (-0.2 * 3 - 0.6 * 2 + log(0.6)) + (-0.2 * 4 + log(0.2))
    assert (solver.value, graph) == pytest.approx((truth, truth), abs=1e-10)


def test_a_cumulative_hazard_near_800_stays_finite():
    data = pd.DataFrame(
        {"entry": [0, 78, 79], "lower": [80, 79, 79.5], "upper": [80, 80, 79.5], "affected": 1}
    ).assign(right_truncation=[NAN, NAN, 80])
    solver, graph = both(bp.PenalizedHazard(data, kappa=1), 10, 0)
    truth = (log(10) - 800) + (-10 + log(1 - exp(-10))) + (log(10) - 5 - log(1 - exp(-10)))
    assert (solver.value, graph) == pytest.approx((truth, truth), abs=1e-8)
    assert np.isfinite(solver.score).all() and np.isfinite(solver.information).all()


@pytest.mark.parametrize("regression", FORMS)
@pytest.mark.parametrize("beta", [0.2, 3.0], ids=["inside the knots", "past the last knot"])
def test_derivatives_match_numerical_ones(regression, beta):
    rng = np.random.default_rng(1)
    data = pd.concat([ROWS, ROWS.iloc[:4]]).assign(w=[*rng.random(11), 0, 0, 1, 1])
    model = bp.PenalizedHazard(data, formula="z + w", regression=regression, knots=4, kappa=1)
    likelihood, count = model._solver.likelihood, model._records.count
    expand = likelihood.function(count)
    x = np.append(rng.uniform(0.05, 0.2, model._basis.size) * model._basis.widths, [beta, 0.1])
    score = approx_fprime(x, lambda at: expand(at).value, 1e-7)
    hessian = approx_fprime(x, lambda at: expand(at).score, 1e-7)
    np.testing.assert_allclose(expand(x).score, score, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(expand(x).information, -hessian, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(count @ likelihood.row_scores(x), expand(x).score, atol=1e-10)
