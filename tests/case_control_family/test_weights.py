"""Sampling weights in the kernel estimator and the frailty model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespen as bp
from tests.case_control_family.helpers import simulated, uneven

AGES = [60, 80, 100]
MODELS = [(bp.CaseControlFamily, {"bandwidth": 0.5}), (bp.CaseControlFrailty, {})]


def two_phase(cases, seed=1):
    """Families without an affected relative are kept one time in four."""
    data = simulated(seed, cases=cases).data
    data["w"] = np.where(data.groupby("family").affected.transform("any"), 1, 4)
    kept = np.random.default_rng(seed).random(2 * cases + 1)[data.family] < 1 / data.w
    return data[kept]


@pytest.mark.parametrize("model, options", MODELS)
@pytest.mark.filterwarnings("ignore:.*same rows as another")
def test_a_weight_of_three_is_three_families(model, options):
    data = uneven(cases=300).assign(w=lambda d: 1 + d.family % 3)
    copies = pd.concat(
        data[data.w > k].assign(family=lambda d, k=k: d.family + 1000 * k) for k in range(3)
    )
    weighted = model(data, weights="w", **options).fit_reference(0)
    copied = model(copies.drop(columns="w"), **options).fit_reference(0)
    # The frailty model's penalty counts for less among more families.
    assert_allclose(
        weighted.risk(AGES).estimate, copied.risk(AGES).estimate, atol=1e-10 if options else 1e-3
    )
    assert_allclose(weighted.naive_risk(AGES).estimate, copied.naive_risk(AGES).estimate)


@pytest.mark.parametrize(
    "model, bootstrap", [(bp.CaseControlFamily, 3), (bp.CaseControlFrailty, 0)]
)
def test_the_scale_of_the_weights_changes_nothing(model, bootstrap):
    def table(data, **options):
        fit = model(data, **options).fit_reference(bootstrap, random_seed=1, progressbar=False)
        return fit.risk(AGES)[["estimate", "lower", "upper"]]

    data = two_phase(200)
    assert_allclose(table(data.assign(w=data.w * 1024), weights="w"), table(data, weights="w"))
    assert_allclose(table(data.assign(w=7), weights="w"), table(data))


def test_weights_undo_selection_and_the_sandwich_agrees_with_the_bootstrap():
    data, truth = two_phase(500), simulated(cases=1).risk(AGES).truth
    model = bp.CaseControlFrailty(data, weights="w", age_rounding="up")
    risk = model.fit_reference().risk(AGES)
    unweighted = bp.CaseControlFrailty(data, age_rounding="up").fit_reference().risk(AGES)
    assert (abs(risk.estimate - truth) < 3 * risk.se).all()
    assert (unweighted.estimate - truth > 4 * unweighted.se).all()
    resampled = model.fit_reference(120, random_seed=1, progressbar=False).risk(AGES)
    assert_allclose(risk.se, resampled.se, rtol=0.2)
    assert_allclose(model.fit_map().risk(AGES).estimate, risk.estimate, atol=1e-6)


def test_only_the_kernel_takes_weights_that_differ_within_a_family():
    data = uneven().assign(w=lambda d: 1 + d.index % 2)
    with pytest.raises(bp.DataError, match="give each family one weight"):
        bp.CaseControlFrailty(data, weights="w")
    weighted = bp.CaseControlFamily(data, weights="w", bandwidth=0.5).fit_reference(0)
    copied = bp.CaseControlFamily(data.loc[data.index.repeat(data.w)], bandwidth=0.5)
    assert_allclose(
        weighted.parameters["risk"], copied.fit_reference(0).parameters["risk"], atol=1e-12
    )
