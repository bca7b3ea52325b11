import numpy as np
import pytest

from bayespen.inference.replicates import ages_reaching, censoring_ages


@pytest.mark.parametrize("length", [2, 7, 8, 9])
def test_ages_are_those_of_searching_each_curve_alone(length):
    rng = np.random.default_rng(length)
    cumulative, grid = rng.random((3, 4, length)).cumsum(axis=2), np.arange(length) * 2.0
    curve, level = rng.integers(4, size=(3, 50)), rng.uniform(0, length * 0.6, (3, 50))
    smooth, steps = (ages_reaching(cumulative, grid, curve, level, flag) for flag in (False, True))
    for at in np.ndindex(level.shape):
        values = cumulative[at[0], curve[at]]
        assert smooth[at] == pytest.approx(np.interp(level[at], values, grid, right=np.inf))
        assert steps[at] == np.append(grid, np.inf)[np.searchsorted(values, level[at])]


def test_censoring_that_onsets_hid_is_recovered():
    rng = np.random.default_rng(0)
    onset, end = rng.uniform(0, 150, 20_000), rng.uniform(20, 90, 20_000)
    age, affected = np.minimum(onset, end), onset < end
    ages = censoring_ages(age, affected, None, 2, rng)
    assert (ages[:, ~affected] == end[~affected]).all() and (ages >= age).all()
    shares = [0.1, 0.5, 0.9]
    drawn, true = np.quantile(ages[:, affected], shares), np.quantile(end[affected], shares)
    np.testing.assert_allclose(drawn, true, atol=1)
