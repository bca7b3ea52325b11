"""Bands against normal theory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from bayespen.results.spread import DrawnSpread, NormalSpread
from bayespen.results.uncertainty import Bootstrap, Gaussian

NO_AGES = np.empty(0)


@pytest.mark.parametrize("drawn", [True, False])
def test_simultaneous_limits_of_independent_normals_are_sidaks(drawn):
    values = np.random.default_rng(1).normal(size=(200_000, 10))
    spread = (
        DrawnSpread(np.zeros(10), values, "real")
        if drawn
        else NormalSpread(np.zeros(10), np.eye(10), "real")
    )
    assert_allclose(spread.limits(0.95)[1], 1.96, atol=0.02)
    lower, upper = spread.limits(0.95, simultaneous=True)
    assert_allclose([-lower, upper], norm.ppf((1 + 0.95**0.1) / 2), atol=0.05)


def test_a_band_of_risks_holds_whole_curves_and_stays_in_range():
    steps = np.random.default_rng(2).poisson(0.5, (4000, 30)) * 0.1
    risks = -np.expm1(-np.cumsum(steps, axis=1))
    lower, upper = DrawnSpread(risks.mean(axis=0), risks, "probability").limits(0.9, True)
    held = ((risks >= lower - 1e-12) & (risks <= upper + 1e-12)).all(axis=1).mean()
    assert 0.9 <= held < 0.95
    assert lower.min() >= 0
    assert upper.max() <= 1


@pytest.mark.parametrize("replicates", [39, 100, 200])
def test_bootstrap_limits_enclose_their_share_of_the_distribution_however_few_the_replicates(
    replicates,
):
    # Each column is one bootstrap of a uniform quantity, so an interval's width is its content.
    draws = {"x": np.random.default_rng(3).random((replicates, 10_000))}
    spread = Bootstrap(draws).spread(lambda p: p["x"], {"x": draws["x"][0]}, "real", NO_AGES)
    lower, upper = spread.limits(0.95)
    assert_allclose([lower.mean(), upper.mean()], [0.025, 0.975], atol=0.001)


def test_the_delta_method_carries_a_covariance_to_a_product():
    estimate = {"a": np.array([2.0, 3.0]), "b": np.array(5.0)}
    covariance = np.array([[1, 0.3, 0], [0.3, 2, -0.5], [0, -0.5, 1e-6 + 0.5]])
    gaussian = Gaussian.from_covariance(estimate, covariance)
    spread = gaussian.spread(
        lambda p: (p["a"].prod(axis=1) * p["b"])[:, None], estimate, "real", NO_AGES
    )
    gradient = np.array([15, 10, 6])
    assert_allclose(spread.se, np.sqrt(gradient @ covariance @ gradient), rtol=1e-7)
