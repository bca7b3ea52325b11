"""Quantiles of the age at onset, numbers at risk, and the forest plot."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from tests.results.toy import RATES, toy_fit, toy_posterior

WEIBULL = {"baseline": "weibull", "hazard_ratio": "constant"}


@pytest.fixture(scope="module")
def mixture():
    """Relatives who enter late, with their true genotypes."""
    rng = np.random.default_rng(5)
    prob = rng.choice([0, 0.5], 20_000)
    carrier = rng.random(len(prob)) < prob
    onset = np.where(carrier, 60, 110) * rng.weibull(4, len(prob))
    entry, last = rng.choice([0, 40, 55], len(prob)), rng.uniform(56, 95, len(prob))
    columns = {"age": np.minimum(onset, last), "affected": onset <= last, "entry": entry}
    columns |= {"carrier_prob": prob, "truth": carrier, "sex": rng.choice(["F", "M"], len(prob))}
    data = pd.DataFrame(columns).query("age > entry")
    return data, bp.KinCohort(data, formula="carrier + sex", **WEIBULL).fit_reference(0)


def test_quantiles_of_constant_hazards():
    table = toy_fit().onset_age([0.25, 0.5])
    expected = [-np.log(1 - share) / rate for rate in RATES.values() for share in (0.25, 0.5)]
    np.testing.assert_allclose(table["estimate"][:3], expected[:3], atol=0.002)
    assert table["estimate"][3] == np.inf and table["lower"].isna().all()
    assert table["text"].tolist() == ["14.4", "34.7", "57.5", "not reached by 90.0"]


def test_limits_are_the_percentiles_of_each_draws_quantile():
    fit = toy_posterior(sd=0.3)
    ages = -np.log(0.5) / np.exp(fit.uncertainty.draws["log_rate"])
    table = fit.onset_age(ci_prob=0.9)
    limits = np.quantile(ages, [0.05, 0.95], axis=0)
    np.testing.assert_allclose(table.loc[0, ["lower", "upper"]].tolist(), limits[:, 0], atol=0.02)
    assert table["lower"][1] == pytest.approx(limits[0, 1], abs=0.05)
    assert table["text"][1] == f"not reached by 90.0 ({table['lower'][1]:.1f} to not reached)"


def test_a_step_curve_reaches_its_quantile_at_a_step():
    assert toy_fit(jumps=np.array([10.0, 30, 41, 80])).onset_age()["estimate"][0] == 41


@pytest.mark.parametrize("share", [0, 1, 50, [], "median"])
def test_a_quantile_is_a_share(share):
    with pytest.raises(ValueError, match="quantiles"):
        toy_fit().onset_age(share)


def test_the_median_of_a_simulated_curve(mixture):
    table = mixture[1].onset_age(by="sex")
    np.testing.assert_allclose(table["estimate"][:2], 60 * np.log(2) ** 0.25, atol=1)
    assert table["sex"].tolist() == ["F", "M"] * 2 and np.isinf(table["estimate"][2:]).all()


def test_expected_numbers_at_risk_are_those_of_the_hidden_genotypes(mixture):
    data, fit = mixture
    for age in (30, 40, 41, 60, 75):
        present = data.query("entry < @age <= age and sex == 'F'")
        table = fit.at_risk(age, at={"sex": "F"})
        assert table["at_risk"].sum() == pytest.approx(len(present))
        hidden = present["truth"].sum()
        assert abs(table["at_risk"][0] - hidden) < 3 * np.sqrt(hidden) and table["expected"].all()


@pytest.mark.filterwarnings("ignore:.*heavily tied")
def test_numbers_at_risk_by_hand_under_late_entry(tmp_path):
    """Entering at an age is not being at risk at it, and having onset at it is."""
    data = pd.DataFrame({"age": [2, 3, 3, 4, 5, 6] * 9, "entry": [0, 0, 1, 1, 2, 2] * 9})
    data["affected"] = [1, 1, 1, 1, 1, 0] * 9
    bp.PenalizedHazard(data, knots=3, kappa=1.0).fit_reference().save(tmp_path / "fit.nc")
    table = bp.load(tmp_path / "fit.nc").at_risk([0, 1, 2, 2.3, 3, 6, 7])
    assert (table["at_risk"] / 9).tolist() == [2, 2, 4, 5, 5, 1, 0] and not table["expected"].any()


def test_numbers_at_risk_are_refused_where_they_are_not_kept(mixture):
    with pytest.raises(ValueError, match="multiples of 1 only"):
        mixture[1].at_risk(60.5)
    with pytest.raises(ValueError, match="no numbers at risk"):
        toy_fit().plot(at_risk=True)


def test_a_plot_prints_the_numbers_under_its_ticks(mixture):
    fit = mixture[1]
    ax = fit.plot(at_risk=[50, 70], groups="carrier")
    counts = [f"{count:,.0f}" for count in fit.at_risk([50, 70])["at_risk"][:2]]
    assert [text.get_text() for text in ax.texts] == ["Expected at risk", "Carriers", *counts]
    assert ax.get_xticks().tolist() == [50, 70]
    ax.figure.canvas.draw()


def test_a_forest_plot_draws_the_summary():
    fit = toy_posterior()
    ax, row = fit.plot("forest", contrasts={"twice": {"carrier": 2}}), fit.summary().iloc[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Carrier", "Twice"]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [row["ratio"], row["ratio"] ** 2])
    whisker = ax.collections[0].get_segments()[0][:, 0]
    np.testing.assert_allclose(whisker, [row["ratio_lower"], row["ratio_upper"]])
    ax.figure.canvas.draw()
    with pytest.raises(ValueError, match="terms"):
        fit.plot("forest", terms="sex")
