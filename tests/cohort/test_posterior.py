"""Posteriors of a cohort, with that of its deaths."""

import numpy as np
import pytest

import bayespen as bp

QUIETLY = {"random_seed": 1, "progressbar": False}


@pytest.mark.parametrize("baseline", ["spline", "step"])
def test_the_posterior_holds_the_truth(baseline):
    study = bp.simulate("biobank", people=4000, carriers=0.3, variants=8, random_seed=1)
    data = study.data.assign(
        age=np.ceil(4 * study.data["age"]) / 4, entry=np.ceil(4 * study.data["entry"]) / 4
    )
    data = data[(data["age"] > data["entry"])]
    formula = "carrier + (0 + carrier | variant)"
    model = bp.Cohort(data, formula=formula, death_formula="carrier + sex", baseline=baseline)
    fit = model.sample(**QUIETLY)
    table = fit.absolute_risk(55, until=75, death="data")
    truth = study.absolute_risk(55, 75)["truth"]
    assert (np.abs(table["estimate"] - truth) < 3 * table["se"]).all()
    assert "posterior" in fit.deaths.uncertainty.label
    assert fit.diagnostics["divergences"] == 0
    if baseline == "step":
        common = bp.Cohort(data, died=None, baseline="step").sample(**QUIETLY)
        assert bp.compare({"pooled": fit, "common": common}).index[0] == "pooled"
