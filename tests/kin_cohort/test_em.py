"""The compiled EM against the NumPy likelihood, with which it shares no arithmetic."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.designs.kin_cohort.reference import MaximumLikelihood
from bayespen.inference.resampling import resampling_weights

LINE = {"formula": "carrier * sex + site", "interior_knots": 1, "degree": 1}


def in_two_periods(data):
    data = data.assign(id=data.index, entry=0.0)
    old = data[data["age"] > 50]
    earlier = old.assign(age=50.0, affected=0, site="north")
    return pd.concat([data.drop(old.index), earlier, old.assign(entry=50.0)])


@pytest.mark.parametrize("scheme", ["resample", "exponential"])
@pytest.mark.parametrize("prepare", [pd.DataFrame.copy, in_two_periods])
def test_a_replicate_reaches_the_maximum_of_its_weighted_likelihood(prepare, scheme):
    mixture = bp.KinCohort(prepare(bp.simulate(families=900, random_seed=1).data), **LINE)._mixture
    weights = resampling_weights(np.random.default_rng(1), mixture.n_families, scheme)
    solver = MaximumLikelihood(mixture)
    optimum = solver.refit(mixture.likelihood.start, weights, tolerance=1e-11)
    assert optimum.converged
    assert np.isinf(optimum.point).any() == (scheme == "resample")
    value, gradient = mixture.objective(optimum.point.clip(-99), mixture.weighted_counts(weights))
    assert optimum.value == pytest.approx(value, abs=1e-8)
    assert np.abs(gradient).max() < 1e-4


def test_known_genotypes_converge_as_fast_as_newtons_method():
    # An error in the information would leave the maximum alone, and show only here.
    data = bp.simulate(families=2000, tested=1, random_seed=1).data
    data = in_two_periods(data.assign(carrier_prob=data["carrier_prob"].round()))
    assert bp.KinCohort(data, **LINE).fit_reference(bootstrap=0).diagnostics["iterations"] <= 8
