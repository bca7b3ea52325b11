import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayespen as bp
from tests.case_control_family.helpers import simulated, uneven


@pytest.fixture(scope="module", params=[bp.CaseControlFamily, bp.CaseControlFrailty])
def fit(request):
    return request.param(uneven(cases=150)).fit_reference(bootstrap=5, random_seed=1)


def test_the_naive_and_conditional_curves_are_drawn_beside_the_estimate(fit):
    ax = fit.plot(ax=Figure().subplots(), overlay=["naive", "bounds", "conditional"])
    lines = {line.get_label(): line.get_data() for line in ax.lines}
    assert len(lines) == 6
    ages, drawn = lines["Kaplan-Meier, all relatives"]
    assert_allclose(drawn, fit.naive_risk(ages).query("group == 'all relatives'").estimate)
    assert fit.curves.conditional_on in " ".join(ax.get_ylabel().split())


def test_the_models_own_plots(fit):
    ax = fit.plot("relatives", Figure().subplots(), proband_age=60)
    cases, controls = (line.get_ydata()[-1] for line in ax.lines)
    assert cases > controls
    assert "with onset at 60" in ax.lines[0].get_label()
    if fit.model_name == "CaseControlFamily":
        drawn = fit.plot("bandwidth", Figure().subplots()).lines[0].get_xydata()
        assert_allclose(drawn, fit.bandwidth_search)


def test_every_table_survives_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    assert loaded.risk([50, 90]).equals(fit.risk([50, 90]))
    assert loaded.naive_risk([50, 90]).equals(fit.naive_risk([50, 90]))
    assert loaded.relatives_risk(90, 60).equals(fit.relatives_risk(90, 60))
    assert repr(loaded) == repr(fit)


def test_nothing_is_extrapolated(fit):
    with pytest.raises(ValueError, match="proband_age"):
        fit.relatives_risk(80, proband_age=120)
    with pytest.warns(bp.FitWarning, match="NaN"):
        assert fit.relatives_risk(120, proband_age=60).estimate.isna().all()
    with pytest.warns(bp.FitWarning, match="NaN"):
        assert fit.naive_risk(120).estimate.isna().all()


def test_the_kernels_conditional_curves_agree_with_the_true_frailty_model():
    data = simulated(cases=10_000).data
    kernel = bp.CaseControlFamily(data, bandwidth=0.2).fit_reference(bootstrap=0)
    frailty = bp.CaseControlFrailty(data, age_rounding="up").fit_reference()
    first, second = (one.relatives_risk([60, 90], 70).estimate for one in (kernel, frailty))
    assert_allclose(first, second, atol=0.025)


@pytest.mark.parametrize(
    "options", [{"law": "gamma"}, {"law": "stable"}, {"law": "stable", "frailty_cap": 5}]
)
def test_simulated_cases_follow_the_studys_true_curve(options):
    study = simulated(cases=20_000, relatives=1, whole_years=False, **options)
    cases, controls = (study.data.query(f"proband_affected == {s}").proband_age for s in (1, 0))
    assert np.array_equal(cases, controls)
    # Undo the censoring, by which late onsets are less often seen.
    weights = np.exp(0.0055 * cases)
    shares = [weights[cases <= age].sum() / weights.sum() for age in (50, 70, 90)]
    *truth, lifetime = study.risk([50, 70, 90, 110]).truth
    assert_allclose(shares, np.array(truth) / lifetime, atol=0.012)
    assert (lifetime == pytest.approx(0.6)) == ("frailty_cap" not in options)


def test_the_simulator_has_the_papers_constants():
    study = simulated(law="stable", kendall_tau=1 / 3, lifetime_risk=0.15, cases=1)
    assert study.risk(100).truth[0] == pytest.approx(1 - np.exp(-(0.04226195 ** (2 / 3))))
    assert simulated(cases=1).risk(100).truth[0] == pytest.approx(1 - (1 + 2 * 1.6932573) ** -0.5)
