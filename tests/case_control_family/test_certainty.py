"""No curve claims more than the relatives behind it can show."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayespen as bp
from tests.case_control_family.helpers import simulated

QUIET = {"random_seed": 1, "progressbar": False}


def kernel(data, bootstrap=20, **options):
    return bp.CaseControlFamily(data, bandwidth=0.5, **options).fit_reference(bootstrap, **QUIET)


def frailty(data, **options):
    return bp.CaseControlFrailty(data, **options).fit_reference()


def followed_to(data, age, who=True):
    late = (data.age > age) & who
    return data.assign(age=data.age.mask(late, age), affected=data.affected.mask(late, 0))


@pytest.fixture(scope="module")
def data():
    return simulated(cases=300).data


@pytest.mark.parametrize("fitter", [kernel, frailty])
def test_no_risk_is_given_past_the_relatives_follow_up(data, fitter):
    with pytest.warns(bp.FitWarning, match="to 70 only.*NaN at 90"):
        risk = fitter(followed_to(data, 70)).risk([70, 90])
    assert risk.estimate.isna().tolist() == [False, True]


def test_without_bounds_the_kernel_needs_only_probands_of_an_age(data):
    assert kernel(followed_to(data, 70), 0, bounds=False).risk(90).estimate.notna().all()
    young_controls = data.query("proband_affected == 1 or proband_age <= 95")
    with pytest.warns(bp.FitWarning, match="to 95 only"):
        assert kernel(young_controls, 0, bounds=False).risk(100).estimate.isna().all()


@pytest.mark.parametrize("fitter", [kernel, frailty])
def test_each_group_of_relatives_ends_with_its_own_follow_up(data, fitter):
    fit = fitter(followed_to(data, 70, data.proband_affected == 1))
    with pytest.warns(bp.FitWarning, match="to 70 only for group 'relatives of cases'"):
        risk = fit.relatives_risk([70, 90], proband_age=60)
    assert risk.estimate.isna().tolist() == [False, True, False, False]
    with pytest.warns(bp.FitWarning, match="NaN at 90"):
        assert fit.naive_risk(90).set_index("group").estimate.isna()["relatives of cases"]


def test_the_kernel_needs_relatives_of_probands_near_the_given_age(data):
    narrow = bp.CaseControlFamily(followed_to(data, 70, data.proband_age < 75), bandwidth=0.2)
    fit = narrow.fit_reference(0)
    with pytest.warns(bp.FitWarning, match="aged about 50, as none is followed"):
        assert fit.relatives_risk(90, proband_age=50).estimate.isna().all()
    assert fit.relatives_risk(90, proband_age=90).estimate.notna().all()


def test_before_the_first_onset_the_kernels_limit_is_that_of_a_count(data):
    late = data.query("affected == 0 or age > 50")
    row = kernel(late).risk(50).iloc[0]
    followed = len(late.query("proband_affected == 0 and age >= 50"))
    assert (row.estimate, row.lower) == (0, 0)
    assert row.upper == pytest.approx(1 - 0.025 ** (1 / followed), rel=0.06)


@pytest.mark.filterwarnings("ignore:Kendall's tau reached")
def test_a_group_without_onsets_has_the_limit_of_its_count():
    data = simulated(cases=20, relatives=1).data
    data.loc[data.proband_affected == 0, ["age", "affected"]] = [110, 0]
    with pytest.warns(bp.FitWarning, match="no onsets in group 'relatives of controls'"):
        row = frailty(data).relatives_risk(70, proband_age=70).iloc[1]
    assert row.lower == 0
    assert row.upper >= 1 - 0.025 ** (1 / 20)


def test_five_year_groups_warn_until_their_rounding_is_declared():
    exact = simulated(cases=1500, whole_years=False).data
    ends = exact.assign(**np.ceil(exact[["age", "proband_age"]] / 5) * 5)
    with pytest.warns(bp.FitWarning, match="tied, in groups of 5.*CaseControlFrailty"):
        bp.CaseControlFamily(ends)
    with pytest.warns(bp.FitWarning, match="tied, in groups of 5.*age_rounding"):
        bp.CaseControlFrailty(ends)
    starts, middles = (ends.assign(**ends[["age", "proband_age"]] - by) for by in (5, 2.5))
    right = frailty(exact).risk([60, 72, 90])
    for fit in (
        frailty(ends, age_rounding="up"),
        frailty(starts, age_rounding="down"),
        frailty(middles),
    ):
        assert (abs(fit.risk([60, 72, 90]).estimate - right.estimate) < right.se).all()


def test_onsets_at_birth_are_a_jump_in_the_frailty_models_risk():
    # Counting age from 45 puts all the earlier onsets at 0.
    study = simulated(cases=1500, whole_years=False)
    data = study.data.query("affected == 1 or age >= 45")
    data = data.assign(**(data[["age", "proband_age"]] - 45).clip(lower=0))
    model = bp.CaseControlFrailty(data)
    risk = model.fit_reference().risk([0, 35])
    assert (abs(risk.estimate - study.risk([45, 80]).truth) < 3 * risk.se).all()
    assert (risk.se < 0.1 * risk.estimate).all()
    assert_allclose(model.fit_map().risk([0, 35]).estimate, risk.estimate, atol=1e-6)
    with pytest.warns(bp.FitWarning, match="at birth.*stable"):
        bp.CaseControlFrailty(data, law="stable")


@pytest.mark.parametrize("fitter", [kernel, frailty])
def test_numbers_at_risk_and_the_age_at_which_a_risk_is_reached(data, fitter):
    fit = fitter(data)
    counts = fit.at_risk([60]).set_index("group")["at_risk"]
    assert counts["relatives of cases"] == len(data.query("proband_affected == 1 and age >= 60"))
    age = fit.onset_age(0.25)["estimate"].item()
    assert fit.risk(age - 1).estimate[0] < 0.25 <= fit.risk(age + 1e-3).estimate[0]


def test_hardly_any_onsets_among_the_cases_relatives_do_not_make_the_risk_nil(data):
    reported = (data.proband_affected == 0) | (data.family <= 2)
    with pytest.warns(bp.FitWarning, match="clearly fewer onsets.*proband_affected"):
        fit = kernel(data.assign(affected=data.affected * reported))
    assert fit.risk(80).upper[0] > fit.naive_risk(80).estimate.iloc[-1] > 0.1
