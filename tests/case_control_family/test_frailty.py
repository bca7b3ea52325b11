import numpy as np
import pytest
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose

import bayespen as bp
from bayespen.designs.case_control_family import frailty_reference
from tests.case_control_family.helpers import simulated, uneven
from tests.support import table

AGES = np.arange(1, 111)
BASELINE = (AGES / 100) ** 4.6
TRUTH = {
    "gamma": (1 - (1 + 2 * 1.6932573 * BASELINE) ** -0.5, 1 / 2),
    "stable": (1 - np.exp(-((0.04226195 * BASELINE) ** (2 / 3))), 1 / 3),
}
both_laws = pytest.mark.parametrize("law", ["gamma", "stable"])


def other(law):
    return "stable" if law == "gamma" else "gamma"


def shipped(name, law):
    data = table(f"case_control_family_{name}.csv")
    return bp.CaseControlFrailty(data, law=law, age_rounding="up")


def rmse(fit, law):
    return np.sqrt(np.mean((fit.risk(AGES).estimate - TRUTH[law][0]) ** 2))


@both_laws
def test_the_reference_fit_finds_the_truth_and_map_agrees(law):
    model = shipped(law, law)
    reference, mode = model.fit_reference(), model.fit_map()
    tau = reference.summary().loc["kendall_tau"]
    assert rmse(reference, law) < 0.015
    assert tau.lower < TRUTH[law][1] < tau.upper
    assert_allclose(mode.risk(AGES).estimate, reference.risk(AGES).estimate, atol=1e-6)
    assert_allclose(mode.diagnostics["log_likelihood"], reference.diagnostics["log_likelihood"])
    assert reference.risk(80).conditional_on[0] == ""
    assert "from birth" in repr(reference)


@both_laws
@pytest.mark.filterwarnings("ignore:R-hat", "ignore:The effective sample size")
def test_compare_picks_the_true_law(law):
    short = {"draws": 400, "tune": 300, "chains": 2, "cores": 1, "random_seed": 1}
    right = shipped(law, law).sample(**short, progressbar=False)
    with pytest.warns(bp.FitWarning, match=f'law="{law}" fits these data better'):
        wrong = shipped(law, other(law)).sample(**short, progressbar=False)
    ranking = bp.compare({"wrong": wrong, "right": right})
    assert ranking.index[0] == "right"
    assert ranking.elpd_diff["wrong"] < -3 * ranking.dse["wrong"]
    assert right.diagnostics["divergences"] == 0
    assert right.diagnostics["max_r_hat"] < 1.05
    assert rmse(right, law) < 0.015 < rmse(wrong, law)
    assert right.idata.log_likelihood["onsets"].sizes["family"] == 1000
    normal = shipped(law, law).fit_reference().risk([60, 90])
    assert_allclose(right.risk([60, 90]).se, normal.se, rtol=0.2)


@both_laws
def test_the_curves_given_a_proband_match_such_probands_relatives(law):
    study = simulated(law=law, cases=12_000, whole_years=False)
    fit = bp.CaseControlFrailty(study.data, law=law).fit_reference()
    given = fit.relatives_risk([60, 90], proband_age=70).estimate.to_numpy().reshape(2, 2)
    for status, ours in zip((1, 0), given, strict=True):
        rows = study.data.query(f"66 < proband_age < 74 and proband_affected == {status}")
        survival = KaplanMeierFitter().fit(rows.age, rows.affected).predict([60, 90])
        assert_allclose(ours, 1 - survival, atol=0.025)
    assert_allclose(fit.hazard([60, 90]).estimate, study.hazard([60, 90]).truth, rtol=0.05)


@both_laws
def test_starting_from_a_pilot_fit_changes_nothing(law, monkeypatch):
    direct = shipped(law, law).fit_reference()
    monkeypatch.setattr(frailty_reference, "_PILOT_FAMILIES", 200)
    piloted = shipped(law, law).fit_reference()
    assert piloted.diagnostics["iterations"] < direct.diagnostics["iterations"]
    assert_allclose(piloted.risk(AGES).estimate, direct.risk(AGES).estimate, atol=1e-7)
    assert_allclose(piloted.diagnostics["other_law_lead"], direct.diagnostics["other_law_lead"])


def test_the_bootstrap_agrees_with_the_observed_information():
    model = bp.CaseControlFrailty(uneven(cases=200))
    normal, resampled = model.fit_reference(), model.fit_reference(bootstrap=150, random_seed=1)
    assert_allclose(resampled.risk([60, 90]).se, normal.risk([60, 90]).se, rtol=0.2)
    assert_allclose(resampled.summary().se, normal.summary().se, rtol=0.2)


@both_laws
def test_row_order_and_units_of_age_change_nothing(law):
    data = uneven(law=law)
    months = data[::-1].assign(age=lambda d: 12 * d.age, proband_age=lambda d: 12 * d.proband_age)
    first, second = (bp.CaseControlFrailty(d, law=law).fit_reference() for d in (data, months))
    columns = ["estimate", "se"]
    assert_allclose(first.risk([50, 90])[columns], second.risk([600, 1080])[columns], atol=1e-5)


def test_knots_are_a_count_or_ages():
    data = uneven()
    assert "0, 50, 80, 110" in repr(bp.CaseControlFrailty(data, baseline_knots=[80, 50]))
    assert "0, 55, 110" in repr(bp.CaseControlFrailty(data, baseline_knots=1))
    with pytest.warns(bp.FitWarning, match="merged"):
        bp.CaseControlFrailty(data, baseline_knots=[50, 50, 200])


def test_ages_rounded_down_or_up_give_one_curve():
    up = uneven()
    down = up.assign(age=up.age - 1, proband_age=up.proband_age - 1)
    risks = [
        bp.CaseControlFrailty(data, age_rounding=way).fit_reference().risk([50, 90]).estimate
        for data, way in ((up, "up"), (down, "down"), (up, None))
    ]
    assert_allclose(risks[0], risks[1], atol=5e-4)
    assert (risks[0] > risks[2]).all()


@both_laws
def test_tau_may_lie_on_its_bound(law):
    # Exchanging cases and controls makes relatives of "cases" the healthier.
    data = uneven(relatives=1, cases=300).assign(proband_affected=lambda d: 1 - d.proband_affected)
    model = bp.CaseControlFrailty(data, law=law)
    fit = model.fit_reference()
    assert fit.summary().estimate["kendall_tau"] < 1e-5 < fit.summary().upper["kendall_tau"]
    assert_allclose(model.fit_map().risk(90).estimate, fit.risk(90).estimate, atol=1e-5)
    assert fit.risk(90).estimate[0] == pytest.approx(fit.naive_risk(90).estimate[0], abs=0.03)


def test_priors_can_be_drawn_from_and_replaced():
    import pymc as pm

    model = bp.CaseControlFrailty(uneven())
    prior = model.sample_prior(300, random_seed=1)
    assert prior.summary().estimate["kendall_tau"] == pytest.approx(1 / 3, abs=0.05)
    assert prior.risk(80).lower[0] < 0.05 < 0.9 < prior.risk(80).upper[0]
    mode = model.fit_map({"kendall_tau": pm.Uniform.dist(0.1, 0.2)})
    assert mode.parameters["kendall_tau"] == pytest.approx(0.2)
