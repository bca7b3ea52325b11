"""The bootstrap where resampling cannot show the uncertainty."""

import numpy as np
import pytest

import bayespen as bp
from bayespen.inference.bootstrap import Bootstrapping
from bayespen.inference.resampling import resampling_weights


def mean_of(values, sizes=None):
    sizes = np.ones(len(values)) if sizes is None else np.array(sizes)

    def refit(rng):
        weights = sizes * resampling_weights(rng, len(values))
        return {"mean": np.average(values, weights=weights)}, True

    return Bootstrapping(400, 1, None, False).run(refit, "resamples of families", sizes)


def test_enough_families_give_the_error_of_a_mean_in_silence():
    values = np.arange(10.0)
    assert mean_of(values).draws["mean"].std() == pytest.approx(values.std() / 10**0.5, rel=0.1)


@pytest.mark.parametrize(
    ("values", "message"), [([3.0], "several families"), ([3.0] * 20, "all gave one estimate")]
)
def test_one_family_or_identical_ones_give_no_intervals(values, message):
    with pytest.warns(bp.FitWarning, match=message):
        assert mean_of(values).label == "no intervals"


@pytest.mark.parametrize(
    ("sizes", "message"),
    [([5] * 4, "only 4 families to draw from. "), ([500] + [1] * 30, "count as 1")],
)
def test_few_families_or_one_that_outweighs_the_rest_warn(sizes, message):
    with pytest.warns(bp.FitWarning, match=message):
        assert "percentiles" in mean_of(np.arange(len(sizes)), sizes).label
