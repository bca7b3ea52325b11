"""A few people stand for thousands, and give the same means as the sum over everyone."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.results import averaging
from bayespen.results.uncertainty import Bootstrap

AGES = np.linspace(30, 85, 40)


@pytest.fixture(scope="module")
def people():
    rng, count = np.random.default_rng(1), 3000
    data = pd.DataFrame({"score": rng.standard_t(5, count), "dose": rng.lognormal(0, 0.6, count)})
    data["sex"], data["carrier_prob"] = rng.choice(["F", "M"], count), rng.choice([0, 1.0], count)
    ratio = np.exp(0.6 * data["score"] + 0.2 * data["dose"] + data["carrier_prob"])
    onset, last = 110 * (rng.exponential(size=count) / ratio) ** 0.25, rng.uniform(40, 90, count)
    return data.assign(age=np.minimum(onset, last).round(), affected=onset < last)


def kin_cohort(data, formula):
    model = bp.KinCohort(data, formula=formula, baseline="weibull", hazard_ratio="constant")
    return model.fit_reference(0)


def with_draws(fit):
    """Stands in for a bootstrap, with much more spread than one of these data would have."""
    rng = np.random.default_rng(2)
    draws = {k: v * rng.normal(1, 0.1, (60, *np.shape(v))) for k, v in fit.parameters.items()}
    return replace(fit, uncertainty=Bootstrap(draws))


FITS = {
    "a score": lambda data: with_draws(kin_cohort(data, "carrier * score + sex")),
    "a smooth score": lambda data: with_draws(kin_cohort(data, "carrier + bs(score, df=4) + dose")),
    "the delta method": lambda data: bp.PenalizedHazard(
        data.drop(columns="carrier_prob"), formula="score + dose", kappa=1e5
    ).fit_reference(),
}


@pytest.mark.parametrize("name", FITS)
def test_the_means_and_their_intervals_are_those_of_everyone(people, name, monkeypatch):
    fit, rows = FITS[name](people), []
    risk = type(fit.curves).risk

    def counting(curves, parameters, ages, group, profiles):
        rows.append(len(profiles) * len(ages) * averaging.count_draws(parameters))
        return risk(curves, parameters, ages, group, profiles)

    monkeypatch.setattr(type(fit.curves), "risk", counting)
    quick, work = [fit.risk(AGES), fit.hazard(AGES)], sum(rows)
    monkeypatch.setattr(averaging, "_FEW", 10**9)
    columns = ["estimate", "se", "lower", "upper"]
    for table, exact in zip(quick, [fit.risk(AGES), fit.hazard(AGES)], strict=True):
        limit = 5e-5 * exact["estimate"].max()
        np.testing.assert_allclose(table[columns], exact[columns], rtol=0, atol=limit)
    assert work < 0.9 * (sum(rows) - work), "Everyone was used both times."
