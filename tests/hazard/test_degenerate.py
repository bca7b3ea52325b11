"""Data whose likelihood has no maximum end in a message."""

import warnings

import numpy as np
import pytest

import bayespen as bp
from tests.hazard.studies import cohort


def messages(job):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bp.FitWarning)
        try:
            job()
        except bp.DataError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("method", ["fit_reference", "fit_map"])
def test_a_weibull_whose_onsets_all_come_at_the_last_age(method):
    data = bp.simulate("pedigrees", families=15, random_seed=1).data.drop(columns="current_age")
    data.loc[data["affected"] == 1, "age"] = 100.0
    options = {"allele_frequency": 0.01, "baseline": "weibull", "hazard_ratio": "constant"}
    said = messages(lambda: getattr(bp.PedigreePenetrance(data, **options), method)())
    assert "shape runs off to 1000: the onsets all come at about age 100" in said


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"age": lambda d: np.where(d.index == 3, 1e300, d["age"])}, "1e+300"),
        ({"age": 0.0}, "Nobody is followed"),
        ({"affected": lambda d: d["affected"] * (d["carrier_prob"] == 0)}, "cannot estimate"),
    ],
)
def test_a_spline_baseline_on_absurd_data(change, expected):
    data, options = cohort().assign(**change), {"baseline": "spline", "hazard_ratio": "constant"}
    assert expected in messages(lambda: bp.KinCohort(data, **options).fit_reference(0))
