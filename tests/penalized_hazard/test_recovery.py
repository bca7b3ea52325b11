"""Known simulated curves, under each kind of censoring and truncation and each regression form."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp

AGES = np.array([5.0, 10, 15, 20, 25])
PEOPLE = 6000


def true_risk(ages):
    # Log-logistic: the hazard rises and then falls, so no penalty makes it for free.
    return 1 - 1 / (1 + (ages / 15) ** 3)


def observed(kind, rng):
    onset = 15 * (1 / rng.random(PEOPLE) - 1) ** (1 / 3)
    visit, entry = rng.uniform(0, 40, PEOPLE), np.maximum(rng.uniform(-5, 20, PEOPLE), 0)
    exact = pd.DataFrame({"lower": onset, "upper": onset, "affected": 1})
    right = exact.assign(lower=np.minimum(onset, visit), affected=onset <= visit)
    right["upper"] = right["upper"].where(right["affected"])
    if kind == "exact":
        return exact[onset < 100]
    if kind == "right-censored":
        return right
    if kind == "left-censored":
        return right.assign(
            lower=np.where(onset <= visit, np.nan, visit),
            upper=np.where(onset <= visit, visit, np.nan),
        )
    if kind == "interval-censored":
        before = onset - (onset - visit) % 6
        seen = onset <= visit
        return right.assign(
            lower=np.where(seen, np.maximum(before, 0), visit),
            upper=np.where(seen, before + 6, np.nan),
        )
    if kind == "left-truncated":
        return right.assign(entry=entry)[right["lower"] > entry]
    if kind == "right-truncated":
        return exact.assign(right_truncation=visit)[onset <= visit]
    if kind == "interval-truncated":
        return exact.assign(entry=entry, right_truncation=visit)[(entry < onset) & (onset <= visit)]
    parts = [observed(each, rng).iloc[:1000] for each in KINDS[1:-1]]
    return pd.concat(parts, ignore_index=True).fillna({"entry": 0})


KINDS = [
    *("exact", "right-censored", "left-censored", "interval-censored"),
    *("left-truncated", "right-truncated", "interval-truncated", "all mixed"),
]


def check(table, truth, widest):
    """Within 3.5 standard errors, which must themselves be small."""
    assert (np.abs(table["estimate"] - truth) < 3.5 * table["se"]).all()
    assert table["se"].max() < widest


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_observation(kind):
    data = observed(kind, np.random.default_rng(1))
    fit = bp.PenalizedHazard(data, knots=20).fit_reference()
    table, truth = fit.risk(AGES), true_risk(AGES)
    if kind in ("right-truncated", "interval-truncated"):
        last = data["right_truncation"].max()
        truth /= true_risk(last)
        assert (table["conditional_on"] == f"onset by {last:g}").all()
        assert "only up to a constant" in repr(fit)
    else:
        assert (table["conditional_on"] == "").all()
    check(table, truth, 0.02)


def test_the_hazard_of_a_registry_is_that_of_its_conditional_risk():
    study = bp.simulate("case_registry", people=3000, random_seed=1)
    fit = bp.PenalizedHazard(study.data).fit_reference()
    check(fit.hazard(AGES), study.hazard(AGES)["truth"], 0.03)
    assert fit.risk(study.data["right_truncation"].max())["estimate"].item() == 1


@pytest.mark.parametrize("visits", [0, 3])
@pytest.mark.parametrize("regression", ["proportional", "additive", "accelerated"])
def test_each_regression_form(regression, visits):
    options = {"people": 8000, "regression": regression, "visits": visits}
    study = bp.simulate("dementia_cohort", random_seed=1, **options)
    fit = bp.PenalizedHazard(study.data, formula="exposed", regression=regression).fit_reference()
    effect = study.parameters["exposed"]
    check(fit.summary(), effect, effect / 6)
    ages = [75, 82, 90]
    for at in ({"exposed": 0}, {"exposed": 1}, None):
        check(fit.risk(ages, at=at), study.risk(ages, at)["truth"], 0.02)
        check(fit.hazard(ages, at=at), study.hazard(ages, at)["truth"], 0.01)


def test_an_exposure_that_starts_during_life():
    rng = np.random.default_rng(1)
    start, draw = rng.uniform(0, 30, PEOPLE), rng.standard_exponential(PEOPLE)
    # The cumulative hazard is (age / 20)², and grows three times as fast after the start.
    by_start = (start / 20) ** 2
    onset = 20 * np.sqrt(np.where(draw < by_start, draw, by_start + (draw - by_start) / 3))
    people = pd.DataFrame({"id": np.arange(PEOPLE), "age": onset, "affected": True})
    before = people.assign(entry=0.0, age=np.minimum(onset, start), affected=onset <= start, z=0)
    after = people.assign(entry=start, z=1)[onset > start]
    fit = bp.PenalizedHazard(pd.concat([before, after]), formula="z").fit_reference()
    check(fit.summary(), np.log(3), 0.04)
    check(fit.risk(AGES, at={"z": 0}), 1 - np.exp(-((AGES / 20) ** 2)), 0.02)


def test_a_covariate_far_from_zero_is_centred():
    data = bp.simulate("dementia_cohort", visits=0, random_seed=1).data
    mean = np.average(data["exposed"], weights=data["lower"] - data["entry"])
    centred, far = (
        bp.PenalizedHazard(data.assign(z=data["exposed"] + shift), formula="z").fit_reference()
        for shift in (-mean, 1950)
    )
    assert far.description["baseline at"] == "z = 1950"
    pd.testing.assert_frame_equal(far.summary(), centred.summary(), atol=1e-6)


def test_whole_years_are_moved_to_their_middles():
    study = bp.simulate("weibull_hazard", people=40_000, random_seed=1)
    data = study.data.assign(age=np.floor(study.data["age"]))
    fit = bp.PenalizedHazard(data, age_rounding="down").fit_reference()
    check(fit.risk(AGES[1:]), study.risk(AGES[1:])["truth"], 0.003)
