"""Sampling weights in what the onsets decide: knots, scales and averages."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayespen.data.table.follow_up import FollowUp
from bayespen.hazard.genotypes import Genotypes
from bayespen.hazard.model import HazardModel
from bayespen.hazard.options import HazardOptions
from tests.hazard.studies import cohort


def scales(data, baseline, sampling=None):
    age = data["age"].to_numpy()
    follow_up = FollowUp(0 * age, age, np.where(data["affected"], age, np.inf))
    options = HazardOptions(Genotypes(), "carrier + x", interior_knots=2, baseline=baseline)
    hazard = HazardModel.build(options, follow_up, data[["x"]], sampling=sampling)[0]
    curves = hazard.curves
    form = curves.baseline.basis.knots if baseline == "spline" else curves.baseline.pivot
    ratio = curves.ratio.basis.knots, curves.ratio.at_onsets
    return np.hstack(
        [form, *ratio, curves.centre, hazard.ratio.coefficients.spans, hazard.onsets.crude_rate]
    )


@pytest.mark.parametrize("baseline", ["spline", "weibull"])
@pytest.mark.parametrize("unit", [1, 0.001])
def test_a_weight_of_three_is_three_rows_whatever_the_unit(baseline, unit):
    data = cohort()
    times = 1 + 2 * data["x"].to_numpy() + (data["age"].to_numpy() > 60)
    repeated = data.loc[data.index.repeat(times)]
    assert_allclose(scales(data, baseline, unit * times), scales(repeated, baseline), atol=1e-9)
