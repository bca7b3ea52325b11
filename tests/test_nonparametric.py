import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayespen.nonparametric import kaplan_meier, nelson_aalen, risk_sets


def test_curves_solved_by_hand():
    age, affected = [1, 2, 2, 3, 4], [1, 1, 0, 1, 0]
    survival = kaplan_meier(age, affected)
    assert_allclose(survival([0, 1, 2, 2.5, 3, 9]), [1, 0.8, 0.6, 0.6, 0.3, 0.3])
    assert_allclose(survival([1, 3], before=True), [1, 0.6])
    assert_allclose(nelson_aalen(age, affected)([0.5, 3]), [0, 1 / 5 + 1 / 4 + 1 / 2])


def test_entering_at_an_age_is_not_being_at_risk_at_it():
    sets = risk_sets([2, 3, 3, 4, 5, 6], np.ones(6), entry=[0, 0, 1, 1, 2, 2])
    assert_array_equal(sets.at_risk, [4, 5, 3, 2, 1])
    assert sets.emptied_at is None


@pytest.mark.parametrize("seed", range(5))
def test_weights_and_entry_match_direct_sums(seed):
    rng = np.random.default_rng(seed)
    entry = rng.integers(0, 10, 200)
    age, affected = entry + rng.integers(0, 10, 200), rng.random(200) < 0.5
    weights = rng.exponential(size=200) * (rng.random(200) < 0.8)
    sets = risk_sets(age, affected, entry=entry, weights=weights)
    exposed = ((entry < sets.ages[:, None]) | (entry == 0)) & (sets.ages[:, None] <= age)
    assert_allclose(sets.at_risk, exposed @ weights)
    assert_allclose(sets.onsets, (exposed & affected & (age == sets.ages[:, None])) @ weights)


def test_a_risk_set_that_empties_early_is_reported():
    sets = risk_sets([2, 5, 6], [1, 1, 0], entry=[0, 3, 3], weights=[0.1, 0.2, 0.7])
    assert sets.emptied_at == 2
    assert sets.kaplan_meier()(2) == 0


def test_no_onsets_give_a_flat_curve():
    assert_array_equal(kaplan_meier([3, 4], [0, 0])([1, 5]), [1, 1])
