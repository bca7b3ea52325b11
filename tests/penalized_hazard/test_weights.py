"""Sampling weights: for the estimate, for the choice of κ, and for the bands."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespen as bp

AGES = [75, 85, 90]
COLUMNS = ["estimate", "se", "lower", "upper"]
copied = pytest.mark.filterwarnings("ignore:.*(same rows as another|occurs twice)")


@pytest.fixture(scope="module")
def sample():
    """Every case, and every fifth of the unaffected."""
    data = bp.simulate("dementia_cohort", people=2500, random_seed=1).data
    affected = data["upper"].notna()
    return data.assign(w=np.where(affected, 1, 5))[affected | (data.index % 5 == 0)]


@pytest.mark.parametrize("method", ["fit_reference", "fit_map"])
@copied
def test_a_weight_of_five_is_five_people(sample, method):
    sample, options = sample.assign(w=2 * sample["w"]), {"formula": "exposed", "kappa": 1e6}
    weighted = getattr(bp.PenalizedHazard(sample, weights="w", **options), method)()
    repeated = bp.PenalizedHazard(sample.loc[sample.index.repeat(sample["w"])], **options)
    expected = repeated.fit_reference().risk(AGES)["estimate"]
    assert_allclose(weighted.risk(AGES)["estimate"], expected, atol=1e-5)


def test_the_unit_of_the_weights_changes_nothing(sample):
    def risks(weights):
        model = bp.PenalizedHazard(sample.assign(w=weights), weights="w", formula="exposed")
        return model.fit_reference().risk(AGES)[COLUMNS]

    assert_allclose(risks(1000 * sample["w"]), risks(sample["w"]), atol=1e-6)
    plain = bp.PenalizedHazard(sample, formula="exposed").fit_reference().risk(AGES)[COLUMNS]
    assert_allclose(risks(0.3), plain, atol=1e-6)


@pytest.mark.parametrize("families", [False, True])
def test_the_sandwich_agrees_with_the_bootstrap(sample, families):
    if families:
        sample = pd.concat([sample.assign(family=sample.index)] * 2)
    model = bp.PenalizedHazard(sample, weights="w", formula="exposed")
    default = model.fit_reference()
    resampled = model.fit_reference(300, random_seed=1, progressbar=False)
    assert "weights" in default.risk(80).attrs["intervals"]
    assert_allclose(default.risk(AGES)["se"], resampled.risk(AGES)["se"], rtol=0.15)
    assert_allclose(default.summary()["se"], resampled.summary()["se"], rtol=0.15)


def test_cross_validation_does_not_take_weights_for_evidence():
    # The true hazard is a straight line, and twenty copies of a tenth of the people roughen it.
    data = bp.simulate("weibull_hazard", random_seed=1).data.assign(w=1)
    data.loc[::10, "w"] = 20
    weighted = bp.PenalizedHazard(data, weights="w").fit_reference()
    repeated = bp.PenalizedHazard(data.loc[data.index.repeat(data["w"])]).fit_reference()
    assert weighted.diagnostics["kappa"] > 100 * repeated.diagnostics["kappa"]


def test_the_kernel_estimator_refuses_weights(sample):
    with pytest.raises(ValueError, match="weights"):
        bp.PenalizedHazard(sample, weights="w").smoothed_nelson_aalen()
