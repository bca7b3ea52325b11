"""Bands where there are no onsets, and ages that are tied or at birth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespen as bp
from tests.support import table

QUIET = {"random_seed": 1, "progressbar": False}
zero_is_birth = pytest.mark.filterwarnings("ignore:.*If 0 means unknown:bayespen.FitWarning")


def late_disease(people=3000):
    """Nobody falls ill before 45, and the risk is 1 − exp(−((age − 45)/35)^2.5)."""
    rng = np.random.default_rng(1)
    onset, end = 45 + 35 * rng.weibull(2.5, people), rng.uniform(30, 95, people)
    data = pd.DataFrame({"age": np.minimum(onset, end), "affected": (onset < end) * 1})
    return data.assign(z=np.arange(people) % 2)


def errors_agree(model, ages):
    default, resampled = model.fit_reference(), model.fit_reference(100, **QUIET)
    assert_allclose(default.risk(ages)["se"], resampled.risk(ages)["se"], rtol=0.3)


@pytest.mark.parametrize("regression", [None, "proportional", "additive"])
def test_a_youth_without_onsets_does_not_widen_later_risks(regression):
    options = {"formula": "z", "regression": regression} if regression else {}
    errors_agree(bp.PenalizedHazard(late_disease(), **options), [60, 70, 80])


def test_the_errors_agree_with_the_bootstrap_in_the_minnesota_families():
    data = table("minnbreast.csv.gz", public=True).dropna(subset="cancer")
    women = data.query("sex == 'F' and proband == 0 and endage > 0")
    roles = {"age": "endage", "affected": "cancer", "family": "famid", "id": None}
    errors_agree(bp.PenalizedHazard(women, **roles), [40, 50, 70, 80])


@pytest.mark.parametrize("bootstrap", [0, 200])
def test_a_stretch_without_onsets_has_limits_of_the_size_that_its_count_allows(bootstrap):
    fit = bp.PenalizedHazard(late_disease()).fit_reference(bootstrap, **QUIET)
    hazard, risk = fit.hazard([10, 20]), fit.risk(30)
    assert (hazard[["estimate", "lower"]] == 0).all(axis=None)
    # Three onsets are the most that none can stand for, in 3,000 people followed for 45 years.
    assert hazard["upper"].between(3 / (3000 * 45), 3 / (3000 * 10)).all()
    assert 3 / 3000 < risk["upper"].item() < 10 / 3000


def test_an_additive_effect_that_ages_without_onsets_pin_at_zero_keeps_its_error():
    model = bp.PenalizedHazard(late_disease(), formula="z", regression="additive")
    for fit in (model.fit_reference(), model.fit_reference(100, **QUIET)):
        # Each group has 1,500 people followed for about 45 years without an onset.
        assert 1 < fit.summary()["upper"].item() * 1500 * 45 < 10


@pytest.mark.parametrize("bootstrap", [0, 30])
@pytest.mark.parametrize("level", ["first", "second"])
def test_a_level_without_onsets_gets_no_limits_and_leaves_the_others_alone(level, bootstrap):
    others = late_disease(600).assign(site="main")
    empty = pd.DataFrame({"age": [75.0] * 20, "affected": 0, "z": 0, "site": level})
    with pytest.warns(bp.FitWarning) as caught:
        model = bp.PenalizedHazard(pd.concat([others, empty]), formula="site + z", kappa=1e6)
        fit = model.fit_reference(bootstrap, **QUIET)
    assert any("do not bound 'site" in str(each.message) for each in caught)
    with pytest.warns(bp.FitWarning, match="left blank"):
        summary = fit.summary()
    site, z = summary.index
    assert summary.loc[site, ["estimate", "se", "lower", "upper"]].isna().all()
    with pytest.warns(bp.FitWarning, match="left blank"):
        assert np.isnan(fit.contrast(site)["tail_prob"].item())
    alone = bp.PenalizedHazard(others, formula="z", kappa=1e6).fit_reference()
    assert_allclose(summary.loc[z, "se"], alone.summary().loc[z, "se"], rtol=0.3)
    found = fit.hazard([60, 80], at={"site": "main", "z": 0})["estimate"]
    assert_allclose(found, alone.hazard([60, 80], at={"z": 0})["estimate"], rtol=1e-3)


def test_a_level_in_which_all_were_affected_when_first_seen_gets_no_limits():
    data = late_disease(600).assign(z=0)
    data = data.assign(lower=data["age"], upper=data["age"].where(data["affected"] == 1))
    found = pd.DataFrame({"lower": [0.0] * 15, "upper": 70.0, "affected": 1, "z": 1})
    model = bp.PenalizedHazard(pd.concat([data.drop(columns="age"), found]), formula="z")
    with pytest.warns(bp.FitWarning, match="do not bound 'z'"):
        fit = model.fit_reference(20, **QUIET)
    with pytest.warns(bp.FitWarning, match="left blank"):
        assert fit.summary()["lower"].isna().all()


def test_five_year_groups_warn_and_the_remedy_gives_the_risk():
    data = late_disease(6000)
    ends, affected = np.ceil(data["age"] / 5) * 5, data["affected"] == 1
    with pytest.warns(bp.FitWarning, match="heavily tied.*lower.* and .*upper"):
        bp.PenalizedHazard(data.assign(age=ends))
    grouped = pd.DataFrame({"lower": (ends - 5).where(affected, data["age"])})
    risk = bp.PenalizedHazard(grouped.assign(upper=ends.where(affected))).fit_reference().risk(80)
    assert risk["estimate"].item() == pytest.approx(1 - np.exp(-1), abs=0.02)
    bp.PenalizedHazard(data.assign(age=data["age"].round()))


def test_rows_censored_at_age_zero_are_counted():
    data = late_disease(300)
    data.loc[data.index[data["affected"] == 0][:40], "age"] = 0
    with pytest.warns(bp.FitWarning, match="is 0 for 40 unaffected"):
        assert "40 with no time at risk" in repr(bp.PenalizedHazard(data))


def with_births(data):
    births = pd.DataFrame({"age": 0.0, "affected": [1] * 60 + [0] * 40, "z": [0, 1, 1, 1] * 25})
    return pd.concat([data, births], ignore_index=True)


@zero_is_birth
def test_onsets_at_birth_are_a_binomial_share_before_the_rest():
    later = late_disease(500)
    fit, rest = (bp.PenalizedHazard(each).fit_reference() for each in (with_births(later), later))
    assert_allclose(fit.risk(0)[["estimate", "se"]], [[0.1, np.sqrt(0.1 * 0.9 / 600)]], rtol=1e-4)
    risk = 0.1 + 0.9 * rest.risk([20, 70])["estimate"]
    assert_allclose(fit.risk([20, 70])["estimate"], risk, atol=1e-4)


@zero_is_birth
@pytest.mark.filterwarnings("ignore:.*act only after birth:bayespen.FitWarning")
@pytest.mark.parametrize("regression", ["proportional", "additive", "accelerated"])
def test_the_graph_and_the_solver_agree_about_birth(regression):
    data = with_births(bp.simulate("weibull_hazard", people=200, random_seed=1).data.assign(z=0))
    data.loc[:99, "z"] = 1
    data = data.assign(lower=data["age"], upper=data["age"].where(data["affected"] == 1))
    data.loc[data.index[data["affected"] == 1][:20], "lower"] = 0
    options = {"formula": "z", "regression": regression, "knots": 4, "kappa": 1e4}
    model = bp.PenalizedHazard(data.drop(columns="age"), **options)
    reference, mode = (
        fit.risk([0, 15], by="z") for fit in (model.fit_reference(), model.fit_map())
    )
    assert_allclose(mode["estimate"], reference["estimate"], atol=1e-4)
    first, second = reference.query("age == 0")["estimate"]
    assert (first != second) == (regression == "proportional")


def test_onsets_only_at_birth_are_refused():
    with pytest.raises(bp.DataError, match="every onset is at age 0"):
        bp.PenalizedHazard(pd.DataFrame({"age": [0, 0, 50], "affected": [1, 1, 0]}))


@pytest.mark.parametrize("seed", range(3))
def test_the_bands_allow_for_a_rise_that_is_too_sharp_for_the_knots(seed):
    study = bp.simulate("mixture_hazard", people=2000, random_seed=seed)
    risk = bp.PenalizedHazard(study.data).fit_reference().risk(5).iloc[0]
    truth = study.risk(5)["truth"].item()
    assert risk["lower"] < truth < risk["estimate"] - 0.01
