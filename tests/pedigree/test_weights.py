"""Sampling weights for families."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from tests.support import table

WEIBULL = {"baseline": "weibull", "hazard_ratio": "constant", "allele_frequency": 0.01}
AGES = [50, 70]


@pytest.fixture
def data():
    return table("pedigrees.csv").assign(w=lambda d: 1 + d["family"] % 3)


def risk(data, bootstrap=0, **options):
    model = bp.PedigreePenetrance(data, **WEIBULL | options)
    return model.fit_reference(bootstrap, random_seed=1, progressbar=False).risk(AGES)


@pytest.mark.filterwarnings("ignore:.*same rows as another:bayespen.FitWarning")
def test_a_weight_of_3_is_three_families(data):
    copies = [data[data["w"] > i].eval(f"family = family + {100 * i}") for i in range(3)]
    repeated = risk(pd.concat(copies), formula="carrier + sex")["estimate"].tolist()
    model = bp.PedigreePenetrance(data, weights="w", formula="carrier + sex", **WEIBULL)
    for fit in (model.fit_reference(), model.fit_map()):
        assert fit.risk(AGES)["estimate"].tolist() == pytest.approx(repeated, abs=1e-5)


@pytest.mark.parametrize("bootstrap", [0, 10])
def test_only_the_ratios_of_the_weights_matter(data, bootstrap):
    options = {"baseline": "spline", "bootstrap": bootstrap}
    larger = risk(data.eval("w = 50 * w"), weights="w", **options)
    pd.testing.assert_frame_equal(larger, risk(data, weights="w", **options), rtol=1e-3)
    equal = risk(data.assign(w=7), weights="w", **options)
    pd.testing.assert_frame_equal(equal, risk(data, **options), rtol=1e-3)


def test_weights_undo_the_oversampling_of_families_with_cases():
    options = {"found_through": "carrier", "decimals": 0, "random_seed": 1}
    study = bp.simulate("pedigrees", families=1500, **options)
    many = study.data.groupby("family")["affected"].transform("sum") >= 3
    kept = study.data.assign(w=np.where(many, 1, 8))[many | (study.data["family"] % 8 == 0)]
    truth, weighted = study.risk(AGES)["truth"], risk(kept, weights="w")
    with pytest.warns(bp.FitWarning, match="chosen for having several cases|Cases cluster"):
        naive = risk(kept)
    assert (naive["estimate"] - truth)[1] > 5 * naive["se"][1]
    assert ((weighted["estimate"] - truth).abs() < 3 * weighted["se"]).all()
    assert weighted.attrs["intervals"] == "sandwich by family"
    resampled = risk(kept, bootstrap=80, weights="w")
    assert weighted["se"].tolist() == pytest.approx(resampled["se"].tolist(), rel=0.25)


def test_a_family_of_weight_0_is_left_out(data):
    with pytest.warns(bp.FitWarning, match="for a weight of 0"):
        zeroed = risk(data.assign(w=data["w"] - 1), weights="w")
    pd.testing.assert_frame_equal(zeroed, risk(data.eval("w = w - 1").query("w > 0"), weights="w"))


def test_weights_that_vary_within_a_family_are_refused(data):
    data.loc[3, "w"] = 9
    with pytest.raises(bp.DataError, match=r"'w'.*give each family one weight"):
        risk(data, weights="w")
