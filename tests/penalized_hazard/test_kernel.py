"""The smoothed Nelson-Aalen estimator, the plots, and the paper's simulated designs."""

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from matplotlib import pyplot

import bayespen as bp
from bayespen.nonparametric import risk_sets
from tests.support import table


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_a_case_solved_by_hand():
    data = pd.DataFrame({"age": [1, 4, 5, 6, 9], "affected": [1, 1, 0, 1, 1]})
    found = bp.PenalizedHazard(data).smoothed_nelson_aalen(bandwidth=2).hazard(5)
    # The jumps are 1/4 at age 4 and 1/2 at age 6, each half a bandwidth away.
    weight = 0.75 * (1 - 0.5**2) / 2
    assert found["estimate"].item() == pytest.approx(weight * (1 / 4 + 1 / 2))
    assert found["se"].item() == pytest.approx(weight * np.sqrt(1 / 16 + 1 / 4))


@pytest.mark.parametrize("seed", range(3))
def test_the_bandwidth_minimises_the_score_computed_pair_by_pair(seed):
    data = bp.simulate("mixture_hazard", people=80, censoring="heavy", random_seed=seed).data
    sets = risk_sets(data["age"], data["affected"])
    scored = sets.at_risk >= sets.at_risk[0] / 10
    grid = np.linspace(sets.ages[0], sets.ages[scored][-1], 3001)

    def score(bandwidth):
        def kernel(ages):
            scaled = (ages[:, None] - sets.ages) / bandwidth
            return 0.75 * np.maximum(1 - scaled**2, 0) / bandwidth

        others = kernel(sets.ages) * (1 - np.eye(len(sets.ages)))
        square = np.trapezoid((kernel(grid) @ sets.hazard) ** 2, grid)
        return square - 2 * (sets.hazard * scored) @ others @ sets.hazard

    best = min(map(score, np.ptp(sets.ages) * np.geomspace(0.01, 0.4, 30)))
    assert score(bp.PenalizedHazard(data).smoothed_nelson_aalen().bandwidth) < best + 1e-3


def test_it_recovers_a_known_hazard():
    study = bp.simulate("mixture_hazard", people=20_000, censoring="heavy", random_seed=1)
    kernel, ages = bp.PenalizedHazard(study.data).smoothed_nelson_aalen(0.5), [6, 8, 12, 20]
    found = kernel.hazard(ages)
    assert (np.abs(found["estimate"] - study.hazard(ages)["truth"]) < 3.5 * found["se"]).all()
    assert found["se"].max() < 0.004
    with pytest.warns(bp.FitWarning, match="NaN at 0"):
        assert kernel.hazard(0)["estimate"].isna().all()


def test_what_it_cannot_do():
    model = bp.PenalizedHazard(table("penalized_hazard.csv"))
    with pytest.warns(bp.FitWarning, match="242 that are known only to an interval"):
        model.smoothed_nelson_aalen()
    with pytest.raises(ValueError, match="bandwidth must lie between"):
        model.smoothed_nelson_aalen(bandwidth=100)
    with pytest.raises(bp.DataError, match="right truncation"):
        bp.PenalizedHazard(bp.simulate("case_registry", random_seed=1).data).smoothed_nelson_aalen()


def test_it_is_drawn_over_a_fit():
    model = bp.PenalizedHazard(bp.simulate("mixture_hazard", random_seed=1).data)
    line = model.fit_reference().plot("hazard", overlay="kernel").lines[-1]
    assert line.get_label().startswith("Smoothed Nelson-Aalen")
    drawn = model.smoothed_nelson_aalen().hazard(line.get_xdata())["estimate"]
    np.testing.assert_array_equal(line.get_ydata(), drawn)


def test_the_cross_validation_plot_marks_the_chosen_kappa():
    data = table("penalized_hazard.csv")
    fit = bp.PenalizedHazard(data).fit_reference()
    curve, marker = fit.plot("cross_validation").lines
    assert marker.get_xdata()[0] == fit.diagnostics["kappa"]
    assert curve.get_xdata()[np.argmax(curve.get_ydata())] == fit.diagnostics["kappa"]
    with pytest.raises(ValueError, match="not chosen by cross-validation"):
        bp.PenalizedHazard(data, kappa=1e5).fit_reference().plot("cross_validation")


@pytest.mark.parametrize("name", ["weibull_hazard", "mixture_hazard"])
@pytest.mark.parametrize(("censoring", "share"), [("light", 0.1), ("heavy", 0.5)])
def test_the_papers_designs_have_its_censoring_and_their_stated_truth(name, censoring, share):
    study = bp.simulate(name, people=50_000, censoring=censoring, random_seed=1)
    assert 1 - study.data["affected"].mean() == pytest.approx(share, abs=0.03)
    ages = [5, 10, 15, 20]
    survival = KaplanMeierFitter().fit(study.data["age"], study.data["affected"]).predict(ages)
    np.testing.assert_allclose(1 - survival, study.risk(ages)["truth"], atol=0.01)
