import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls, rosen, rosen_der

import bayespen as bp
from bayespen.designs.kin_cohort import em
from bayespen.inference.optimize import best_of, maximize, maximize_after


@pytest.mark.parametrize("size", [8, 150])
def test_bounds_are_reached_exactly(size):
    rng = np.random.default_rng(size)
    matrix, target = rng.normal(size=(3 * size, size)), rng.normal(size=3 * size)

    def objective(x):
        return -((matrix @ x - target) ** 2).sum(), -2 * matrix.T @ (matrix @ x - target)

    optimum, exact = maximize(objective, np.ones(size), lower=0), nnls(matrix, target)[0]
    assert optimum.converged
    assert_allclose(optimum.point, exact, atol=1e-7)
    assert ((optimum.point == 0) == (exact == 0)).all()


def test_curved_valleys_and_undefined_regions():
    assert_allclose(maximize(lambda x: (-rosen(x), -rosen_der(x)), np.zeros(6)).point, 1, atol=1e-6)
    optimum = maximize(lambda x: (np.log(x[0]) - 1000 * x[0], 1 / x - 1000), np.ones(1))
    assert optimum.point[0] == pytest.approx(1e-3)


def test_an_undefined_start_does_not_count_as_converged():
    assert not maximize(lambda x: (np.nan, x), np.ones(1)).converged


def test_a_second_peak_is_reported():
    def objective(x):
        return -((x[0] ** 2 - 1) ** 2) + 0.2 * x[0], -4 * x * (x**2 - 1) + 0.2

    with pytest.warns(bp.FitWarning, match="1 of 2 starts ended on a lower peak"):
        assert best_of([maximize(objective, np.array([x])) for x in (-1.0, 1.0)]).point[0] > 1


def test_a_fit_that_stops_early_warns(monkeypatch):
    monkeypatch.setattr(em, "_MAX_ITERATIONS", 2)
    model = bp.KinCohort(bp.simulate(random_seed=1).data, hazard_ratio="constant")
    with pytest.warns(bp.FitWarning, match="did not converge"):
        assert not model.fit_reference(bootstrap=3).diagnostics["converged"]


def test_a_rough_hessian_reaches_the_same_peak_in_fewer_steps():
    rng = np.random.default_rng(1)
    design, calls = rng.normal(size=(500, 12)) * np.geomspace(0.03, 1, 12), []
    counts = rng.poisson(np.exp(design.sum(axis=1) / 3))

    def objective(x):
        calls.append(x)
        return counts @ design @ x - np.exp(design @ x).sum(), (
            counts - np.exp(design @ x)
        ) @ design

    lower, upper = np.zeros(12), np.full(12, np.inf)
    slow = maximize(objective, np.zeros(12), lower)
    cost = len(calls)

    def pilot(x):
        part, rates = design[::5], np.exp(design[::5] @ x)
        return 5 * (counts[::5] @ part @ x - rates.sum()), 5 * (counts[::5] - rates) @ part

    quick = maximize_after(pilot, objective, np.zeros(12), lower, upper)
    assert quick.converged and len(calls) - cost < cost / 2
    assert_allclose(quick.point, slow.point, atol=1e-4)
    misled = maximize_after(lambda x: (x.sum(), np.ones(12)), objective, np.zeros(12), lower, upper)
    assert_allclose(misled.point, slow.point, atol=1e-4)


def test_a_steep_start_inside_a_box_does_not_jump_to_its_edge():
    tried = []

    def objective(x):
        tried.append(x[0])
        return -500 * (x[0] - 2) ** 2, -1000 * (x - 2)

    assert maximize(objective, np.zeros(1), -30, 30).point[0] == pytest.approx(2)
    assert max(tried) < 5
