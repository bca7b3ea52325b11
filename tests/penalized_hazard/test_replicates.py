"""Replicate studies, against the study that they copy and the curve that they come from."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespen as bp
from bayespen.nonparametric import kaplan_meier


def replicates(model, count=200):
    fit = model.fit_reference()
    draws = {name: np.stack([value] * count) for name, value in fit.parameters.items()}
    return fit, *model._replicate(draws, np.random.default_rng(1))


@pytest.mark.parametrize("regression", ["proportional", "additive", "accelerated"])
def test_replicates_have_the_fitted_risk_and_as_many_onsets(regression):
    data = bp.simulate("dementia_cohort", visits=0, regression=regression, random_seed=1).data
    model = bp.PenalizedHazard(data, formula="exposed", regression=regression)
    fit, age, affected = replicates(model)
    assert affected.sum(axis=1).mean() == pytest.approx(data["upper"].count(), rel=0.04)
    exposed = model._outcomes.group == "1"
    entry = np.tile(model._outcomes.entry[exposed], len(age))
    pooled = kaplan_meier(age[:, exposed].ravel(), affected[:, exposed].ravel(), entry=entry)
    risk = fit.risk([75, 85, 92], at={"exposed": 1})["estimate"]
    assert_allclose(1 - pooled([75, 85, 92]), risk, atol=0.012)


def test_right_truncated_people_always_have_an_onset_in_their_window():
    data = bp.simulate("case_registry", random_seed=1).data
    _, age, affected = replicates(bp.PenalizedHazard(data))
    assert affected.all() and (age <= data["right_truncation"].to_numpy()).all()
    assert age.mean() == pytest.approx(data["age"].mean(), rel=0.03)


def test_onsets_between_visits_stand_at_the_middle():
    study = bp.simulate("weibull_hazard", random_seed=1).data
    lower = np.floor(study["age"] / 4) * 4
    data = pd.DataFrame({"lower": lower, "upper": (lower + 4).where(study["affected"] == 1)})
    _, age, affected = replicates(bp.PenalizedHazard(data[data["upper"].notna() | (lower > 0)]))
    assert (age[affected] % 4 == 2).all() and (age[~affected] % 4 == 0).all()


def test_people_who_were_looked_at_once_are_looked_at_then_again():
    rng = np.random.default_rng(1)
    visit = rng.uniform(5, 30, 600)
    ill = 16 * rng.weibull(2, 600) < visit
    data = pd.DataFrame({"lower": visit * ~ill, "upper": np.where(ill, visit, np.nan)})
    _, age, affected = replicates(bp.PenalizedHazard(data))
    assert_allclose(age, np.where(affected, visit / 2, visit))
    assert affected.mean() == pytest.approx(ill.mean(), abs=0.02)


def test_a_person_with_periods_has_one_onset_at_most():
    whole = bp.simulate("weibull_hazard", random_seed=1).data.assign(id=range(500), entry=0.0)
    cut = whole[whole["age"] > 10]
    data = pd.concat(
        [whole.drop(cut.index), cut.assign(age=10.0, affected=0), cut.assign(entry=10)]
    )
    _, _, affected = replicates(bp.PenalizedHazard(data))
    assert pd.DataFrame(affected.T).groupby(data["id"].to_numpy()).sum().max(axis=None) == 1
    assert affected.sum(axis=1).mean() == pytest.approx(whole["affected"].sum(), rel=0.03)


def test_as_many_are_affected_at_birth():
    data = bp.simulate("weibull_hazard", random_seed=1).data
    data.loc[:49, ["age", "affected"]] = 0, 1
    _, age, affected = replicates(bp.PenalizedHazard(data))
    assert ((age == 0) & affected).mean() == pytest.approx(0.1, abs=0.005)


def test_the_methods_name_what_was_used():
    data = bp.simulate("dementia_cohort", people=200, random_seed=1).data
    text = bp.PenalizedHazard(data, formula="exposed", knots=5, kappa=1e5)._methods("reference")
    assert "5 knots" in text and "fixed at 100000" in text and "exposed multiplied" in text
    assert "right censoring, interval censoring and delayed entry." in text
