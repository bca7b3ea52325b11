from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import bayespen as bp
from bayespen.results.deaths import Deaths, FittedDeaths
from bayespen.results.uncertainty import Bootstrap, Gaussian
from tests.results.toy import RATES, toy_fit, toy_posterior

CARRIER, NONCARRIER = RATES.values()


def constant(rate):
    return pd.DataFrame({"age": ["0+"], "rate": [rate]})


def exact(rate, death, years):
    return rate / (rate + death) * (1 - np.exp(-(rate + death) * years))


def test_without_death_it_is_the_conditional_risk():
    table = toy_fit().absolute_risk([40, 60], [5, 20])
    assert list(table["until"][:4]) == [45, 60, 65, 80]
    rates, years = table["group"].map(RATES), table["until"] - table["age"]
    np.testing.assert_allclose(table["estimate"], exact(rates, 0, years))
    assert table["conditional_on"][0] == "unaffected at 40"
    assert set(table["competing_death"]) == {"ignored"}


def test_from_birth_it_is_the_risk_table():
    fit = toy_posterior(levels=("F", "M"))
    columns = ["group", "sex", "estimate", "se", "lower", "upper"]
    ahead = fit.absolute_risk(0, until=[50, 80], by="sex")
    pd.testing.assert_frame_equal(ahead[columns], fit.risk([50, 80], by="sex")[columns])


def test_a_life_table_meets_quadrature():
    life_table = pd.DataFrame({"age": [0, 55, 70, 85], "rate": [0.002, 0.02, 0.08, 0.2]})

    def onset(age):
        dying = np.interp(age, [50, 55, 70, 85, 100], np.cumsum([0, 0.01, 0.3, 1.2, 3]))
        return CARRIER * np.exp(-CARRIER * (age - 50) - dying)

    row = toy_fit().absolute_risk(50, until=90, death=life_table).iloc[0]
    assert row["estimate"] == pytest.approx(quad(onset, 50, 90, points=[55, 70, 85])[0], abs=1e-6)
    assert row["conditional_on"] == "alive and unaffected at 50"


def test_staying_unaffected_lowers_the_carrier_probability():
    row = toy_fit().absolute_risk(60, 10, carrier_prob=0.5, death=constant(0.03)).iloc[0]
    now = 1 / (1 + np.exp((CARRIER - NONCARRIER) * 60))
    risk = now * exact(CARRIER, 0.03, 10) + (1 - now) * exact(NONCARRIER, 0.03, 10)
    assert (row["group"], row["carrier_prob_now"]) == ("untested", pytest.approx(now))
    assert row["estimate"] == pytest.approx(risk, abs=1e-7)


def test_a_certain_genotype_is_a_test_result():
    fit = toy_posterior()
    tested = fit.absolute_risk(60)[["estimate", "lower", "upper"]].to_numpy()
    for row, prob in zip(tested, [1, {"noncarrier": 1}], strict=True):
        untested = fit.absolute_risk(60, carrier_prob=prob)[["estimate", "lower", "upper"]]
        np.testing.assert_allclose(untested, [row])


BY_SEX = pd.DataFrame({"sex": ["F", "M"], "age": "0+", "rate": [0.01, 0.04]})


def test_a_mixed_population_is_weighted_by_who_is_left():
    rates, deaths = CARRIER * np.array([1, 3]), BY_SEX["rate"].to_numpy()
    left = np.array([0.75, 0.25]) * np.exp(-(rates + deaths) * 30)
    table = toy_fit(levels=("F", "M")).absolute_risk(30, 20, death=BY_SEX)
    assert table["estimate"][0] == pytest.approx(left @ exact(rates, deaths, 20) / left.sum(), 1e-5)


def test_the_life_table_may_have_a_covariate_that_the_model_lacks():
    fit = toy_fit()
    table = fit.absolute_risk(30, 20, by="sex", death=BY_SEX)
    np.testing.assert_allclose(table["estimate"][:2], exact(CARRIER, BY_SEX["rate"], 20), 1e-5)
    men = fit.absolute_risk(30, 20, at={"sex": "M"}, death=BY_SEX)
    assert men["estimate"][0] == table["estimate"][1]
    with pytest.raises(bp.DataError, match="split by 'sex'"):
        fit.absolute_risk(30, death=BY_SEX)


def test_recorded_deaths_give_the_aalen_johansen_estimate():
    # Of ten people: at 10 an onset and two deaths, at 15 a death, and at 20 an onset.
    age = np.array([10, 10, 10, 15, 20, 30, 30, 30, 30, 30.0])
    affected, died = np.isin(np.arange(10), [0, 4]), np.arange(10) < 5
    deaths = Deaths.from_rows(age, affected, died)
    assert (list(deaths.deaths), list(deaths.at_risk)) == ([2, 1], [9, 7])
    # Onset strikes 1/10 of those at risk at each jump.
    fit = toy_fit([-np.log(0.9) / 10] * 2, jumps=np.array([10.0, 20.0]), deaths=deaths)
    table = fit.absolute_risk([0, 10], until=25, death="data")
    np.testing.assert_allclose(table["estimate"][:2], [0.1 + 0.6 * 0.1, 6 / 7 * 0.1])


def cohort_deaths(rng, people):
    death, onset = rng.exponential(1 / 0.04, people), rng.exponential(1 / CARRIER, people)
    age = np.minimum(np.minimum(death, onset), 60)
    return Deaths.from_rows(age, age == onset, age == death)


def test_many_deaths_make_a_small_table_with_the_same_risk():
    deaths = cohort_deaths(np.random.default_rng(1), 200_000)
    assert len(deaths.ages) == 400
    table = toy_fit(deaths=deaths).absolute_risk(10, 30, death="data")
    assert table["estimate"][0] == pytest.approx(exact(CARRIER, 0.04, 30), abs=2e-3)
    assert table["lower"].isna().all()


@pytest.mark.parametrize("kind", [Bootstrap, Gaussian])
def test_the_interval_carries_the_sampling_error_of_the_deaths(kind):
    # The onset rates are known exactly, so all of the error comes from the deaths.
    known = np.tile(np.log([CARRIER, NONCARRIER]), (1000, 1))
    uncertainty = kind({"log_rate": known if kind is Bootstrap else np.zeros((1, 2))})
    rng = np.random.default_rng(2)
    fits = [toy_fit(deaths=cohort_deaths(rng, 150)) for _ in range(150)]
    estimates = [fit.absolute_risk(5, 30, death="data")["estimate"][0] for fit in fits]
    fit = toy_fit(deaths=fits[0].deaths, uncertainty=uncertainty)
    row = fit.absolute_risk(5, 30, death="data").iloc[0]
    assert row["se"] == pytest.approx(np.std(estimates), rel=0.2)
    assert row["estimate"] == pytest.approx(estimates[0])


def test_a_span_past_the_data_is_nan():
    with pytest.warns(bp.FitWarning, match="NaN at 95"):
        table = toy_fit().absolute_risk([70, 85], death=constant(0.01))
    assert list(table["estimate"].isna()) == [False, True] * 2


def test_a_curve_that_leaves_nobody_unaffected_is_flagged():
    with pytest.warns(bp.FitWarning, match="From age 60.0 .* no probability"):
        table = toy_fit([1.0, 0.01]).absolute_risk([0, 60])
    assert list(table["estimate"].isna()) == [False, True, False, False]


def test_other_conditions_are_kept():
    for earlier, text in {"unaffected at 20": "", "onset by 90": "; onset by 90"}.items():
        table = toy_fit(conditional_on=earlier).absolute_risk(50)
        assert table["conditional_on"][0] == "unaffected at 50" + text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"horizon": 5, "until": 80}, "not both"),
        ({"until": 40}, "Nothing lies ahead of age 50"),
        ({"horizon": -1}, "horizon"),
        ({"carrier_prob": 50}, "from 0 to 1"),
        ({"carrier_prob": [0.5]}, "one number"),
        ({"carrier_prob": {"carier": 1}}, "Did you mean 'carrier'"),
        ({"death": "data"}, "record no deaths"),
        ({"death": 0.01}, "life table"),
        ({"death": pd.DataFrame({"age": [0, 20], "rate": 0.1})}, "covers ages 0 to 40"),
        ({"at": {"site": 1}}, "not in the formula"),
    ],
)
def test_a_bad_question_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        toy_fit().absolute_risk(50, **options)


def test_a_kin_cohort_with_deaths_recovers_the_true_absolute_risk():
    rng, people = np.random.default_rng(3), 20_000
    prob = rng.choice([0.02, 0.5, 1.0], people)
    onset = rng.exponential(1 / np.where(rng.random(people) < prob, CARRIER, NONCARRIER))
    death = rng.exponential(1 / 0.03, people)
    age = np.minimum.reduce([onset, death, rng.uniform(20, 100, people)])
    data = {"age": age, "affected": age == onset, "died": age == death, "carrier_prob": prob}
    model = bp.KinCohort(pd.DataFrame(data), hazard_ratio="constant")
    table = model.fit_reference(bootstrap=20, random_seed=1).absolute_risk(20, 30, death="data")
    error = table["estimate"] - exact(np.array([CARRIER, NONCARRIER]), 0.03, 30)
    assert (error.abs() < 3 * table["se"]).all()
    assert (table["se"] < 0.01).all()


def fitted_deaths(death):
    return FittedDeaths(death.curves, death.parameters, death.uncertainty)


def test_a_fitted_hazard_of_death_competes_within_each_genotype_and_sex():
    """Men have three times the rate of both onset and death, and carriers die sooner."""
    sexes, dying = ("F", "M"), np.array([0.03, 0.01])
    fit = toy_fit(levels=sexes, deaths=fitted_deaths(toy_fit(list(dying), levels=sexes)))
    onset, death = (np.outer(rates, [1, 3]) for rates in ([CARRIER, NONCARRIER], dying))
    each = exact(onset, death, 20)
    table = fit.absolute_risk(30, 20, by="sex", death="data")
    np.testing.assert_allclose(table["estimate"], each.ravel(), atol=1e-5)
    left = np.array([0.75, 0.25]) * np.exp(-30 * (onset + death))
    untested = fit.absolute_risk(30, 20, carrier_prob=0.5, death="data").iloc[0]
    assert untested["estimate"] == pytest.approx((left * each).sum() / left.sum(), abs=1e-5)
    assert untested["carrier_prob_now"] == pytest.approx(left[0].sum() / left.sum())


@pytest.mark.parametrize("kind", ["draws", "normal"])
def test_the_error_of_a_fitted_hazard_of_death_enters_the_interval(kind):
    def uncertain(sd):
        if kind == "draws":
            return toy_posterior(sd)
        return toy_fit(uncertainty=Gaussian({"log_rate": sd * np.eye(2)}))

    fit = replace(uncertain(1e-9), deaths=fitted_deaths(uncertain(0.1)))
    row = fit.absolute_risk(30, 40, death="data").iloc[0]
    limits = exact(CARRIER, CARRIER * np.exp([0.196, -0.196]), 40)
    np.testing.assert_allclose(row[["lower", "upper"]].astype(float), limits, atol=0.004)


def test_the_studys_deaths_follow_by_and_at():
    rng, sex = np.random.default_rng(1), np.repeat(["F", "M"], 20_000)
    age = rng.exponential(np.where(sex == "F", 100, 25))
    rows = np.minimum(age, 90), np.zeros(len(age)), age < 90
    fit = toy_fit(deaths=Deaths.from_rows(*rows, levels=pd.DataFrame({"sex": sex})))
    table = fit.absolute_risk(20, 30, by="sex", death="data")
    expected = exact(CARRIER, np.array([0.01, 0.04]), 30)
    np.testing.assert_allclose(table["estimate"][:2], expected, atol=0.003)
    men = fit.absolute_risk(20, 30, at={"sex": "male"}, death="data")["estimate"][0]
    assert men == table["estimate"][1] < fit.absolute_risk(20, 30, death="data")["estimate"][0]


def test_a_condition_on_sex_stays_with_every_result():
    fit = toy_fit(conditional_on="unaffected at 20 and sex = F")
    assert fit.absolute_risk(50)["conditional_on"][0] == "unaffected at 50; sex = F"
    assert bp.trial_size(fit, 50)["conditional_on"][0] == "sex = F"


def test_a_life_table_of_one_sex_is_not_used_for_the_other():
    women = constant(0.02).assign(sex="Female")
    fit = toy_fit(levels=("F", "M"))
    assert fit.absolute_risk(50, at={"sex": "F"}, death=women)["estimate"].notna().all()
    for options in ({}, {"by": "sex"}, {"at": {"sex": "M"}}):
        with pytest.raises(bp.DataError, match="no rates for sex = M"):
            fit.absolute_risk(50, death=women, **options)


def test_a_life_table_in_years_is_not_used_for_ages_in_months():
    fit = toy_fit()
    months = replace(fit, curves=replace(fit.curves, last_age=1080.0))
    table = pd.DataFrame({"age": ["0-59", "60-79", "80+"], "rate": [0.002, 0.02, 0.1]})
    with pytest.raises(bp.DataError, match="months"):
        months.absolute_risk(600, 120, death=table)


def test_someone_untested_can_be_counselled_from_a_fit_of_two_genes():
    fit = bp.load(Path(__file__).parents[1] / "saved" / "pedigree_two_genes.v1.nc")
    row = fit.absolute_risk(50, until=70, carrier_prob={"a only": 0.5, "neither": 0.5}).iloc[0]
    risks = fit.risk([50, 70]).pivot(index="group", columns="age", values="estimate")
    now, later = risks.loc[["a only", "neither"]].to_numpy().T
    assert row["estimate"] == pytest.approx((later - now).sum() / (1 - now).sum())
    assert row["carrier_prob_now"] == pytest.approx((1 - now[0]) / (1 - now).sum())
