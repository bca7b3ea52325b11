"""Normal errors and sandwiches, against the variance of a mean."""

import numpy as np
import pytest

from bayespen.inference.information import normal_errors, widened


def variance(errors):
    return (errors**2).sum(axis=0)


def weighted_mean_variance(values, weights, **options):
    scores = weights * (values - np.average(values, weights=weights))
    return variance(normal_errors(np.array([[weights.sum()]]), scores[:, None], **options)).item()


def test_the_errors_are_a_root_of_the_inverse_information():
    information = np.array([[4.0, 1.0], [1.0, 3.0]])
    errors = normal_errors(information)
    np.testing.assert_allclose(errors.T @ errors, np.array([[3, -1], [-1, 4]]) / 11)


def test_the_sandwich_gives_the_variance_of_a_weighted_mean():
    rng = np.random.default_rng(1)
    weights = np.tile([0.2, 1.8], 5000)
    found = weighted_mean_variance(rng.normal(size=len(weights)), weights)
    assert found == pytest.approx((weights**2).sum() / weights.sum() ** 2, rel=0.05)


def test_one_unit_has_no_score_and_keeps_the_models_variance():
    assert weighted_mean_variance(np.array([5.0]), np.ones(1)) == pytest.approx(1)


def test_a_flat_direction_stays_wide_under_the_sandwich():
    scores = np.column_stack([np.tile([1.0, -1.0], 50), np.zeros(100)])
    errors = normal_errors(np.diag([100.0, 1e-9]), scores, largest_sd=30)
    np.testing.assert_allclose(np.sqrt(variance(errors)), [0.1, 30], rtol=0.01)


@pytest.mark.parametrize(("sign", "factor"), [(1, 2), (-1, 1)])
def test_alike_relatives_widen_the_errors_and_unlike_ones_do_not_narrow_them(sign, factor):
    first = np.tile([1.0, -1.0], 25)[:, None]
    errors = normal_errors(np.array([[100.0]]))
    found = widened(errors, errors, first + sign * first, np.vstack([first, sign * first]))
    assert variance(found).item() == pytest.approx(factor / 100)
