"""No table, plot or report shows what rests on a runaway coefficient as if it were an estimate."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayespen as bp

BLANK = "cannot estimate some of these values"


def quietly(job):
    with warnings.catch_warnings(action="ignore", category=bp.FitWarning):
        return job()


@pytest.fixture(scope="module")
def spline():
    """The README's study with so many knots that the oldest ages' coefficients run away."""
    model = bp.KinCohort(bp.example("ashkenazi"), interior_knots=[41, 47, 51, 58, 64, 72])
    return quietly(lambda: model.fit_reference(0))


def test_only_the_ratios_that_follow_a_runaway_are_blank(spline):
    with pytest.warns(bp.FitWarning, match=BLANK):
        assert spline.summary().loc["carrier", ["estimate", "ratio"]].isna().all()
        assert spline.hazard_ratio([53, 80])["estimate"].isna().tolist() == [False, True]
        assert spline.contrast("carrier")["ratio"].isna().all()


def test_a_risk_that_follows_one_is_marked(spline):
    assert "caution" not in spline.risk([50, 60])
    for table in (spline.risk([60, 80]), spline.absolute_risk(50, until=[60, 80])):
        assert (table["caution"] != "").tolist() == [False, True, False, False]


def test_figures_pages_and_derived_tables_leave_it_out(spline, tmp_path):
    with pytest.warns(bp.FitWarning, match=BLANK):
        carriers = spline.plot(ax=Figure().subplots(), ages=[60, 80]).lines[0]
        assert np.isnan(carriers.get_ydata()).tolist() == [False, True]
        assert bp.trial_size(spline, [40, 70], 10)["n_per_arm"].isna().tolist() == [False, True]
        assert spline.onset_age([0.3, 0.7])["text"][1] == "not estimable"
        forest = spline.plot("forest", Figure().subplots())
        assert forest.child_axes[0].get_yticklabels()[0].get_text() == "not estimable"
    spline.report(tmp_path / "page.html", ages=80)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<td>carrier</td><td>80</td><td>not estimable</td>" in page
    assert f"{spline.risk(80)['estimate'][0]:.3f}" not in repr(spline)


@pytest.fixture(scope="module")
def one_onset():
    """Of 30 carriers one falls ill, and a third of the resamples leave that one out."""
    ages = np.linspace(40, 80, 130)
    data = pd.DataFrame({"age": ages, "affected": 0, "carrier_prob": 0.0})
    data.loc[1::4, "affected"] = 1
    data.loc[:116:4, "carrier_prob"], data.loc[60, "affected"] = 1.0, 1
    model = bp.KinCohort(data, hazard_ratio="constant")
    return quietly(lambda: model.fit_reference(60, random_seed=1, progressbar=False))


def test_a_limit_is_not_read_from_resamples_that_ran_away(one_onset):
    row = one_onset.summary().loc["carrier"]
    assert row["ratio_lower"] == 0 and np.isnan(row["se"]) and row["ratio"] < row["ratio_upper"] < 2
    assert one_onset.hazard_ratio(60)["lower"][0] == 0
    with pytest.warns(bp.FitWarning, match="no standard error"):
        assert one_onset.test("carrier")["p_value"].isna().all()


def test_risks_stay_when_the_baseline_runs_the_other_way():
    """Non-carriers have no onsets, so the ratio is infinite, but carriers' risk is plain."""
    data = pd.DataFrame({"age": np.tile(np.linspace(40, 80, 40), 2), "affected": 0})
    data["carrier_prob"], data.loc[:39:2, "affected"] = np.repeat([1.0, 0.0], 40), 1
    fit = quietly(lambda: bp.KinCohort(data, hazard_ratio="constant").fit_reference(0))
    table = quietly(lambda: fit.risk(70))
    nelson_aalen = (1 / np.arange(40, 10, -2)).sum()
    assert table["estimate"][0] == pytest.approx(-np.expm1(-nelson_aalen), abs=1e-4)
    assert "caution" not in table and quietly(fit.summary)["ratio"].isna().all()
