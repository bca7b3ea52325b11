import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespen as bp
from bayespen.designs.case_control_family import reference
from tests.case_control_family.helpers import curve, simulated, slow_survival, tiny, uneven
from tests.support import table

raw = pytest.mark.filterwarnings("ignore:The estimated risk falls", "ignore:.*have only")


@pytest.mark.parametrize("law", ["gamma", "stable"])
@pytest.mark.parametrize("bandwidth", [0.3, 0.5])
def test_meets_the_authors_program(law, bandwidth):
    theirs = table("case_control_family_expected.csv")
    theirs = theirs[(theirs.frailty == law) & (theirs.bandwidth == bandwidth)]
    ours = curve(table(f"case_control_family_{law}.csv"), bandwidth=bandwidth)
    assert_array_equal(ours.index, theirs.age)
    assert_allclose(1 - ours, theirs.survival, rtol=0, atol=1e-8)


@raw
@pytest.mark.parametrize("data", [tiny(), uneven(cases=15)], ids=["tiny", "uneven"])
def test_equals_one_regression_at_each_pair_of_ages(data):
    ours = curve(data, bandwidth=0.77, bounds=False)
    assert_allclose(1 - ours, slow_survival(data, 0.77), atol=1e-9)


@raw
def test_bounds_are_the_kaplan_meier_curves_from_the_youngest_proband():
    data = simulated(cases=300).data.query("proband_age >= 60")
    fit = bp.CaseControlFamily(data, bandwidth=0.2).fit_reference(bootstrap=0)
    ages = fit.curves.steps
    naive = fit.naive_risk(ages).pivot(index="age", columns="group", values="estimate")
    free = curve(data, bandwidth=0.2, bounds=False)
    clipped = np.minimum(
        np.maximum(free, naive["relatives of controls"]), naive["relatives of cases"]
    )
    assert_allclose(fit.risk(ages).estimate, clipped, atol=1e-12)
    assert fit.diagnostics["share_outside_bounds"] == (clipped != free).mean() > 0
    at_60 = data.query("age >= 60")
    assert naive["all relatives"][60] == pytest.approx((at_60.affected * (at_60.age == 60)).mean())


def test_monotone_gives_the_nearest_curve_that_never_falls():
    data = simulated(cases=200).data
    plain, rising = (curve(data, bandwidth=0.15, monotone=choice) for choice in (False, True))
    assert plain.diff().min() < -0.005
    assert rising.diff().min() >= 0
    assert rising.mean() == pytest.approx(plain.mean())
    model = bp.CaseControlFamily(data, bandwidth=0.15, monotone=True)
    draws = model.fit_reference(bootstrap=20, random_seed=1).uncertainty.draws["risk"]
    assert np.diff(draws).min() >= 0


def test_row_order_and_family_names_change_nothing():
    data = uneven()
    renamed = data.sample(frac=1, random_state=1).assign(
        family=lambda d: "F" + d.family.astype(str)
    )
    assert_array_equal(curve(renamed), curve(data))


@pytest.mark.parametrize("unit, shift", [(12, 0), (0.1, 0), (1, 0.5)])
@pytest.mark.parametrize("whole_years", [True, False])
def test_units_of_age_change_nothing(unit, shift, whole_years):
    data = uneven(whole_years=whole_years)
    moved = data.assign(age=data.age * unit + shift, proband_age=data.proband_age * unit + shift)
    assert_allclose(curve(moved, bandwidth=0.6), curve(data, bandwidth=0.6), atol=1e-9)


def test_a_proband_older_than_every_onset():
    data = uneven()
    data.loc[data.family == data.family.max(), "proband_age"] = 112
    assert 0.3 < curve(data)[112] < 0.9


@pytest.mark.parametrize("lose", ["oldest proband", "youngest proband", "last onset"])
@pytest.mark.filterwarnings("ignore:.*same rows as another")
def test_weights_equal_repeated_families(lose):
    data = uneven()
    times = np.random.default_rng(2).integers(0, 3, data.family.max() + 1)
    lost = {
        "oldest proband": data.proband_age == data.proband_age.max(),
        "youngest proband": data.proband_age == data.proband_age.min(),
        "last onset": (data.affected == 1) & (data.age >= 105),
    }[lose]
    times[data.family[lost]] = 0
    copies = pd.concat(
        data[times[data.family] > copy].assign(family=lambda d, c=copy: d.family + 1000 * c)
        for copy in range(2)
    )
    model = bp.CaseControlFamily(data, bandwidth=0.7, bounds=False)
    weighted = model._estimator.risk(0.7, times[np.unique(data.family)].astype(float))
    direct = bp.CaseControlFamily(copies, bandwidth=0.7, bounds=False)._estimator.risk(0.7)
    kept = np.isin(np.unique(data.proband_age), copies.proband_age)
    assert np.isfinite(weighted).all()
    assert_allclose(weighted[kept], direct, atol=1e-10)


@pytest.mark.parametrize("law", ["gamma", "stable"])
def test_a_large_study_with_continuous_ages_recovers_the_truth_on_a_stated_grid(law):
    study = simulated(law=law, cases=40_000, whole_years=False)
    model = bp.CaseControlFamily(study.data, bandwidth=0.2, bounds=False)
    fit = model.fit_reference(bootstrap=0)
    assert "multiples of 0.5" in repr(model)
    assert fit.diagnostics["age_grid"] == 0.5
    ages = [60, 80, 100]
    assert_allclose(fit.risk(ages).estimate, study.risk(ages).truth, atol=0.04)


def test_the_grid_moves_the_estimate_far_less_than_its_standard_error(monkeypatch):
    data, ages = simulated(whole_years=False).data, [60, 80, 100]
    exact = bp.CaseControlFamily(data, bandwidth=0.5).fit_reference(bootstrap=0)
    monkeypatch.setattr(reference, "_EXACT_WORK", 0)
    binned = bp.CaseControlFamily(data, bandwidth=0.5).fit_reference(bootstrap=30, random_seed=1)
    assert "age_grid" not in exact.diagnostics
    change = (binned.risk(ages).estimate - exact.risk(ages).estimate).abs()
    assert (change < 0.25 * binned.risk(ages).se).all()


def test_the_risk_is_conditional_and_says_so():
    study = simulated(cases=40_000)
    model = bp.CaseControlFamily(study.data.query("70 <= proband_age <= 95"), bandwidth=0.5)
    fit = model.fit_reference(bootstrap=0)
    before, by_90 = study.risk([69, 90]).truth
    assert fit.risk(90).estimate[0] == pytest.approx((by_90 - before) / (1 - before), abs=0.04)
    for text in (fit.risk(90).conditional_on[0], fit.naive_risk(90).conditional_on[0], repr(fit)):
        assert "unaffected before 70" in text
    assert "unaffected before 70" in repr(model)
    with pytest.warns(bp.FitWarning, match="70 to 95"):
        assert fit.risk([60, 100]).estimate.isna().all()
