"""Entry, a common end of follow-up, and rates by calendar period in pedigrees."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from tests.pedigree.test_inheritance_options import log_likelihood, model, scenario
from tests.support import table


def test_entry_by_hand():
    """A carrier's untested daughter, unaffected at entry at 40, with her onset at 50."""
    pair = {"id": [1, 2], "father": 0, "mother": [0, 1], "proband": [1, 0], "carrier": [1, None]}
    pair |= {"age": [45, 50], "affected": 1, "entry": [45, 40]}
    rates = pd.DataFrame({"age": ["0+"], "rate": [0.002]})
    fit = model(
        "dominant", pd.DataFrame(pair).assign(family=1), allele_frequency=1e-9, incidence=rates
    )
    with pytest.warns(bp.FitWarning):
        fit = fit.fit_map({"carrier": bp.Published(hazard_ratio=5, interval=(4.9, 5.1))})
        fit.risk(99)
    hazard = 0.002 * np.exp([0, fit.summary().loc["carrier", "estimate"]])
    expected = np.sum(hazard * np.exp(-50 * hazard)) / np.sum(np.exp(-40 * hazard))
    assert fit.diagnostics["log_likelihood"] == pytest.approx(np.log(expected), abs=1e-6)


def test_entry_at_birth_changes_nothing_and_entry_at_the_end_is_retrospective():
    data = scenario("dominant")
    assert log_likelihood(model("dominant", data.assign(entry=0))) == log_likelihood(
        model("dominant")
    )
    retrospective = log_likelihood(model("dominant", ascertainment="retrospective"))
    for rule, entry in [("proband", 120), ("proband", data["age"]), ("retrospective", 30)]:
        late = model("dominant", data.assign(entry=entry), ascertainment=rule)
        assert log_likelihood(late) == pytest.approx(retrospective, abs=1e-6)


def test_cases_by_entry_already_meet_a_least_number():
    counted = model("followed_on", ascertainment="min_cases", min_cases=3)
    assert log_likelihood(counted) == pytest.approx(log_likelihood(model("followed_on")))
    with pytest.raises(bp.DataError, match="fewer cases than min_cases"):
        model("followed_on", ascertainment="min_cases", min_cases=4)


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
def test_entry_with_several_diseases_a_polygene_and_whole_years():
    data = scenario("followed_on").query("family <= 25")
    data = data.assign(age=data["age"] // 1, entry=data["entry"] // 1)
    data = data.assign(a=data["affected"] * (data["age"] % 2), b=lambda d: d["affected"] - d["a"])
    rates = table("clinic_population.csv")
    diseases = {
        x: bp.Disease("age", x, population=rates, polygene_sd=(x == "a" and 1.0) or 0) for x in "ab"
    }
    options = {"diseases": diseases, "population": None, "age_rounding": "down"}
    built = model("followed_on", data, **options)
    expected = log_likelihood(built)
    assert built.fit_map().diagnostics["log_likelihood"] == pytest.approx(expected, abs=1e-4)
    exact = data.assign(age=data["age"] + 0.5, entry=data["entry"] + 0.5 * (data["entry"] > 0))
    moved = model("followed_on", exact, **options | {"age_rounding": None})
    assert log_likelihood(moved) == pytest.approx(expected, abs=1e-6)


def test_what_entry_cannot_place_is_named():
    data = scenario("followed_on").copy()
    relatives = data.index[(data["proband"] == 0) & (data["affected"] == 1)]
    with pytest.warns(
        bp.FitWarning, match=f"'entry' is blank for 2 of the relatives.*row {relatives[0]}"
    ):
        model("followed_on", data.assign(entry=data["entry"].drop(relatives[:2])))
    data.loc[relatives[0], ["age", "current_age"]] = np.nan, 100
    with pytest.warns(bp.FitWarning, match="before or after entry"):
        model("followed_on", data)


def test_a_fitted_baseline_warns_of_the_ages_before_anyone_entered():
    data = scenario("dominant").assign(entry=50)
    with pytest.warns(bp.FitWarning, match="Nobody was followed before age 50"):
        model("dominant", data, incidence=None, baseline="weibull")


def test_follow_until_equals_censoring_by_hand():
    data = scenario("dominant")
    cut = data.assign(
        age=data["age"].clip(upper=60), affected=data["affected"] * (data["age"] <= 60)
    )
    built = model("dominant", follow_until=60)
    assert log_likelihood(built) == pytest.approx(log_likelihood(model("dominant", cut)))
    assert "age 60" in repr(built) and "ended at age 60" in built.fit_reference().methods
    assert f"{(data['affected'] - cut['affected']).sum()} onsets after age 60" in repr(built)
    with pytest.raises(ValueError, match="follow_until must be an age"):
        model("dominant", follow_until="80")


def by_period(rise):
    """The clinic's rates for the years 1900 to 2029, raised by `rise` in each decade."""
    rates = table("clinic_population.csv")
    return pd.concat(
        rates.assign(year=year, rate=rates["rate"] * rise ** ((year - 1960) // 10))
        for year in range(1900, 2030)
    )


def born(data):
    """Founders in 1930, and each child 30 years after its mother."""
    years = {}
    for person in data.sort_values(["family", "id"]).itertuples():
        years[person.family, person.id] = years.get((person.family, person.mother), 1900) + 30
    return data.assign(
        birth_year=[years[key] for key in zip(data["family"], data["id"], strict=True)]
    )


@pytest.mark.parametrize("header", ["birth_year", "YOB"])
def test_rates_that_never_change_equal_one_periods_table(header):
    data = born(scenario("dominant")).rename(columns={"birth_year": header})
    built = model("dominant", data, incidence=by_period(1.0))
    assert log_likelihood(built) == pytest.approx(log_likelihood(model("dominant")))
    assert "1900 to 2029" in repr(built) and f"unless at= gives {header!r}" in repr(built)
    recent = model("dominant", data, incidence=by_period(1.0).query("year >= 1980"))
    assert "of the follow-up lies outside" in repr(recent)


@pytest.mark.filterwarnings("ignore:.*(Distant relatives|year of birth):bayespen.FitWarning")
def test_a_noncarrier_meets_the_rates_of_the_years_that_they_live_in(tmp_path):
    rates = by_period(1.2)
    model("dominant", born(scenario("dominant")), incidence=rates).fit_reference().save(
        tmp_path / "f"
    )
    person = {"family": 1, "id": 1, "father": 0, "mother": 0, "sex": "F", "carrier": 0, "age": 40}
    woman = pd.DataFrame([person | {"affected": 0, "yob": 1960}])
    risk = bp.load(tmp_path / "f").personal_risk(woman, 60)["estimate"][0]
    women = rates.set_index(["year", "age"])["rate"]
    hazard = sum(women[1960 + age].loc[:age].iloc[-1] for age in range(40, 60))
    assert risk == pytest.approx(-np.expm1(-hazard), rel=1e-6)


@pytest.mark.filterwarnings(
    "ignore:.*(Distant relatives|rates rise|rates fall):bayespen.FitWarning"
)
def test_blank_years_of_birth_are_estimated_from_relatives_and_counted():
    data, rates = born(scenario("dominant")), by_period(1.2)
    gaps = data.assign(birth_year=data["birth_year"].mask(data["id"] == 4))
    with pytest.warns(bp.FitWarning, match="'birth_year' is blank for .* estimated from"):
        built = model("dominant", gaps, incidence=rates)
    missing = (gaps["birth_year"].isna() & (gaps["proband"] == 0)).sum()
    assert f"{missing} years of birth estimated" in repr(built)
    complete = model("dominant", data, incidence=rates)
    assert log_likelihood(built) == pytest.approx(log_likelihood(complete), abs=1e-6)
    with pytest.raises(bp.DataError, match="for all their relatives"):
        model(
            "dominant",
            data.assign(birth_year=data["birth_year"].mask(data["family"] == 2)),
            incidence=rates,
        )


def test_rates_by_period_ask_for_years_of_birth():
    with pytest.raises(bp.DataError, match=r"split by 'year'.*give each person's birth_year"):
        model("dominant", incidence=by_period(1.2))


def test_a_table_by_sex_finds_the_sex_under_another_header():
    rates = pd.DataFrame({"age": "0+", "sex": ["F", "M"], "rate": [0.002, 0.001]})
    data = scenario("dominant").rename(columns={"sex": "s"})
    renamed = model("dominant", data, sex="s", incidence=rates)
    assert log_likelihood(renamed) == log_likelihood(model("dominant", incidence=rates))


def test_years_of_birth_that_no_table_needs_are_left_alone():
    data = scenario("dominant").assign(
        birth_year=lambda d: np.where(d["id"] % 2, "1940-1949", None)
    )
    assert log_likelihood(model("dominant", data)) == log_likelihood(model("dominant"))


def test_years_and_ages_are_not_taken_for_each_other():
    data = born(scenario("dominant"))
    with pytest.raises(bp.DataError, match=r"'birth_year' must hold .*years"):
        model(
            "dominant", data.assign(birth_year=data["birth_year"] % 100), incidence=by_period(1.2)
        )
    with pytest.raises(bp.DataError, match="'entry' must hold ages and not calendar years"):
        model("dominant", data.assign(entry=2005))


def test_a_family_in_which_nobody_was_exposed_is_counselled():
    data, fit = scenario("surgery"), model("surgery").fit_reference()
    both = data.query("family <= 2").assign(
        age_surgery=lambda d: d["age_surgery"].where(d["family"] == 2)
    )
    assert both["age_surgery"].notna().any()
    expected, family = fit.personal_risk(both, 70).query("family == 1"), both.query("family == 1")
    pd.testing.assert_frame_equal(fit.personal_risk(family, 70), expected)
    with pytest.warns(bp.FitWarning, match="nobody is taken to have had that exposure"):
        without = fit.personal_risk(family.drop(columns="age_surgery"), 70)
    pd.testing.assert_frame_equal(without, expected)
