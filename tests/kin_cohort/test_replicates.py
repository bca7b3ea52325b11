"""Replicate studies, against the probabilities that they should have."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespen as bp
from tests.kin_cohort.test_likelihood import with_entry, with_intervals, with_periods

CONSTANT = {"hazard_ratio": "constant"}
DRAWS = 400


def replicates(model, fit, **changes):
    parameters = fit.parameters | changes
    draws = {name: np.repeat(np.asarray(v)[None], DRAWS, axis=0) for name, v in parameters.items()}
    return model._replicate(draws, np.random.default_rng(1))


@pytest.fixture(scope="module")
def study():
    options = {"carrier_weibull": (4, 60), "male_ratios": (2, 2), "proband_age": 75}
    return bp.simulate(families=300, random_seed=1, **options).data


@pytest.mark.parametrize("baseline", ["step", "weibull"])
def test_late_entrants_are_drawn_from_the_genotypes_that_survive(study, baseline):
    probes = {"carrier_prob": 0.5, "entry": 60.0, "age": 75.0, "affected": 0, "sex": "M"}
    data = pd.concat([study.assign(entry=0.0), pd.DataFrame([probes] * 100)], ignore_index=True)
    model = bp.KinCohort(data, family=None, formula="carrier + sex", baseline=baseline, **CONSTANT)
    fit = model.fit_reference(0)
    well = 1 - fit.risk([60, 75], at={"sex": "M"}).groupby("age")["estimate"].mean()
    age, affected = (values[:, -100:] for values in replicates(model, fit))
    assert affected.mean() == pytest.approx(1 - well[75] / well[60], abs=0.008)
    assert ((age[affected] > 60) & (age[affected] <= 75)).all()
    assert (age[~affected] == 75).all()


@pytest.mark.filterwarnings("ignore:Nobody informs")
def test_each_period_has_its_own_covariates(study):
    split = with_periods(study, np.random.default_rng(1))
    model = bp.KinCohort(split, formula="carrier + smoker", baseline="weibull", **CONSTANT)
    fit = model.fit_reference(0)
    rows = (split["entry"] > 0) & (split["affected"] == 0) & (split["smoker"] == 1)
    people = split[rows]
    hazards = [
        fit.cumulative_hazard(ages, at={"smoker": smoker})["estimate"].to_numpy().reshape(2, -1)
        for ages, smoker in ((45, 0), (45, 1), (people["age"].clip(upper=80), 1))
    ]
    survivors = np.array([people["carrier_prob"], 1 - people["carrier_prob"]]) * np.exp(-hazards[0])
    chance = 1 - (survivors * np.exp(hazards[1] - hazards[2])).sum(axis=0) / survivors.sum(axis=0)
    age, affected = (values[:, rows] for values in replicates(model, fit))
    assert (affected & (age <= 80))[age > 45].mean() == pytest.approx(
        np.average(chance, weights=survivors.sum(axis=0)), abs=0.004
    )


def test_a_frailty_is_shared_by_each_family(study):
    pairs = pd.DataFrame({"family": 1000 + np.arange(200) // 2, "carrier_prob": 1.0, "age": 55.0})
    data = pd.concat(
        [study, pairs.assign(affected=0, age=55 + pairs.index * 1e-9)], ignore_index=True
    )
    model = bp.KinCohort(data, frailty="gamma", baseline="weibull", **CONSTANT)
    fit = model.fit_reference(0)
    fit.parameters["frailty_variance"] = np.array(2.0)
    well = ~replicates(model, fit)[1][:, -200:].reshape(-1, 2)
    alone = 1 - fit.risk(55)["estimate"][0]
    assert well.mean() == pytest.approx(alone, abs=0.008)
    assert well.all(axis=1).mean() == pytest.approx((2 * alone**-2 - 1) ** -0.5, abs=0.008)


def in_decades(data, rng):
    start, affected = 10 * np.floor(data["age"] / 10), data["affected"] == 1
    return data.drop(columns="age").assign(
        lower=start.where(affected, start + 5), upper=(start + 10).where(affected)
    )


@pytest.mark.parametrize(
    ("prepare", "options"),
    [
        (with_entry, {"cure_age": 104}),
        (with_periods, {"formula": "carrier + sex"}),
        (with_intervals, {"baseline": "weibull"}),
        (in_decades, {"baseline": "weibull"}),
    ],
)
def test_the_observed_study_is_typical_of_its_replicates(study, prepare, options):
    data = prepare(study, np.random.default_rng(1))
    model = bp.KinCohort(data, **CONSTANT, **options)
    fit = model.fit_reference(0)
    onsets = replicates(model, fit)[1].sum(axis=1)
    assert_allclose(onsets.mean(), study["affected"][data.index.unique()].sum(), atol=onsets.std())
    check = model.predictive_check(fit)
    assert check["observed"].between(check["lower"], check["upper"]).mean() > 0.9
