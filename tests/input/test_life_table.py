import numpy as np
import pandas as pd
import pytest

from bayespen import DataError, FitWarning
from bayespen.data.rates.life_table import LifeTable

RATES = np.array([0.001, 0.01, 0.05])


def life_table(events="onset", **columns):
    return LifeTable.from_frame(pd.DataFrame(columns), events=events)


@pytest.mark.parametrize(
    "columns",
    [
        {"age": [0, 40, 80], "rate": RATES},
        {"age": [80, 0, 40], "rate": RATES[[2, 0, 1]]},
        {" Age": ["0-39", "40–79", "80-119"], "RATE": RATES.astype(str)},
        {"age": ["0-40", "40-80", "80-120"], "rate_per_100000": RATES * 1e5},
        {"age": [0.0, 40.0, 80.0], "probability": 1 - np.exp(-RATES)},
    ],
)
def test_every_layout_gives_the_same_hazard(columns):
    table, ages = life_table(**columns), np.array([0, 10, 40, 50, 120.0])
    np.testing.assert_allclose(table.cumulative_hazard(ages), [[0, 0.01, 0.04, 0.14, 2.44]])
    np.testing.assert_allclose(table.hazard(ages), [RATES[[0, 0, 0, 1, 2]]])
    with pytest.raises(DataError, match="covers ages 0 to 120"):
        table.hazard(np.array([120.5]))


def test_an_open_band_has_no_end():
    table = life_table("death", age=["0-39", "40+"], rate=[0, 0.1])
    assert table.cumulative_hazard(np.array([240.0])) == pytest.approx(20)


def test_each_profile_gets_the_rates_of_its_level():
    table = life_table(
        "death", sex=["M", "f", "m ", "F"], age=[0, 0, 50, 50], rate=[0.02, 0.01, 0.2, 0.1]
    )
    people = pd.DataFrame({"Sex": ["F", "M", "F"], "site": 1})
    np.testing.assert_allclose(table.cumulative_hazard(np.array([60]), people), [[1.5], [3], [1.5]])
    with pytest.raises(DataError, match="no rates for sex = X"):
        table.rows_of(pd.DataFrame({"sex": ["X"]}))
    with pytest.raises(DataError, match="split by 'sex'"):
        table.rows_of(None)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"age": [0, 5], "qx": [0.1, 0.1]}, "has the columns 'age', 'qx'"),
        ({"age": [0, 5], "rate": [0.1, -1]}, r"not negative.*row 1: -1"),
        ({"age": [0, 5], "rate": [0.1, None]}, "row 1"),
        ({"age": [0, 5], "rate": [12, 340]}, "rate_per_100000"),
        ({"age": [0, 5], "probability": [0.1, 1]}, "below 1"),
        ({"age": [0, "old"], "rate": [0.1, 0.1]}, "row 1: old"),
        ({"age": [0, 0], "rate": [0.1, 0.1]}, "exactly once"),
        ({"age": [0, 0, 5], "rate": 0.1, "site": [*"aba"]}, "each level of 'site'"),
        ({"age": ["0-4", "10-14"], "rate": [0.1, 0.1]}, "gaps"),
        ({"age": [0], "rate": [0.1]}, r"'0\+'"),
        ({"age": [], "rate": []}, "at least one row"),
    ],
)
def test_a_bad_table_names_its_fault(columns, cause):
    with pytest.raises(DataError, match=cause):
        life_table(**columns)


@pytest.mark.parametrize(
    "labels",
    [
        ["00-39 years", "40-84 years", "85+ years"],
        ["Under 40", "40 to 84", "85 and over"],
        ["<40", "Ages 40 – 84", "≥85"],
        ["0-39", "40-84", ">84"],
        ["0-", "40-", "85-"],
        ["[0,40)", "[40,85)", "[85,Inf)"],
        ["Y_LT40", "Y40-84", "Y_GE85"],
    ],
)
def test_bands_as_registries_label_them(labels):
    table = life_table(**{"Age Group": [*labels, "All ages"], "rate": [*RATES, 0.02]})
    assert table.edges.tolist() == [0, 40, 85, np.inf]
    assert table.rates.tolist() == [RATES.tolist()]


@pytest.mark.parametrize(
    "columns",
    [
        {"Rate per 100,000": ["100.0", "1,000.0", "5,000.5"], "Lower CI": 1, "Cases": 3},
        {"incidence_per_100k": RATES * 1e5},
        {"Crude rate (per 1 000)": ["1", "10,0", "50"]},
        {"cases per million": RATES * 1e6},
        {"Cases": [2, 20, 100], "Population": "2,000", "Crude rate": RATES * 1e5},
        {"events": "death", "deaths": [2, 20, 100], "person-years": 2000},
    ],
)
def test_rates_in_any_stated_unit(columns):
    table = life_table(age_from=[0, 40, 85], age_to=[39, 84, None], **columns)
    np.testing.assert_allclose(table.rates, [RATES], rtol=2e-4)
    assert table.edges.tolist() == [0, 40, 85, np.inf]


def test_a_column_for_each_sex_or_for_each_age():
    people, expected = pd.DataFrame({"sex": ["M", "female"]}), [[2e-5, 3e-5], [1e-4, 2e-3]]
    by_sex = {"Age Range": ["0-49", "50+"], "Female Cases": [1, 2], "Male Cases": [3, 4]}
    by_sex |= {"Female Rates": [10, 200], "Male Rates": [2, 3], "Persons Rates": [6, 100]}
    by_age = {"Sex": ["Women", "Men"], "0-49": [10, 2], "50+": [200, 3], "Total": 9, "ASR": 8}
    for columns in by_sex, by_age:
        with pytest.warns(FitWarning, match="taken to be per 100,000"):
            table = life_table(**columns)
        np.testing.assert_allclose(table.hazard(np.array([20, 60]), people), expected)


def test_a_column_called_male_may_be_a_level():
    table = life_table(age="0+", male=[0, 1], rate=[0.01, 0.02])
    assert table.hazard(np.array([9]), pd.DataFrame({"male": [1]})).item() == 0.02


def test_birth_cohorts_match_years_of_birth():
    cohorts = {"Birth cohort": ["<1940", "1940-1949", "1950+"], "Cancer": "Breast"}
    frame = pd.DataFrame({"age": "0+", "rate": RATES, **cohorts})
    table = LifeTable.from_frame(frame, known=["id", "birth_year"], events="death")
    people = pd.DataFrame({"birth_year": [1939.9, 1940, 1949.5, 2001]})
    assert table.hazard(np.array([50]), people)[:, 0].tolist() == RATES[[0, 1, 1, 2]].tolist()
    with pytest.raises(DataError, match="no rates for birth_year = nan"):
        table.rows_of(people * np.nan)


def test_a_single_level_is_still_matched_if_the_data_have_the_column():
    frame = pd.DataFrame({"age": ["0+"], "rate": 0.01, "country": "UK"})
    with pytest.raises(DataError, match="no rates for country = NL"):
        LifeTable.from_frame(frame, known=["Country"]).rows_of(pd.DataFrame({"country": ["NL"]}))


def test_countries_may_band_their_ages_differently():
    ages = ["0-49", "50+", "0-39", "40-59", "60-89"]
    table = life_table(country=[*"aabbb"], age=ages, rate=[0.01, 0.02, 0.001, 0.002, 0.003])
    np.testing.assert_allclose(
        table.cumulative_hazard(np.array([90]), table.levels), [[1.3], [0.17]]
    )
    with pytest.raises(DataError, match="exactly once"):
        life_table(country=[*"aabbb"], age=[0, 50, 0, 25, 50], rate=0.01)


def test_a_withheld_rate_is_zero_only_in_youth():
    ages = ["0-14", "15-49", "50+"]
    with pytest.warns(FitWarning, match="'0-14'. Their rate is taken to be 0"):
        assert life_table(age=ages, rate=["~", 0.001, 0.01]).rates[0, 0] == 0
    with pytest.raises(DataError, match="row 2: ~"):
        life_table(age=ages, rate=[0, 0.001, "~"])


@pytest.mark.parametrize("rates", [[0.1, 0.2], [0, 0.3]])
def test_a_rare_disease_per_100000_does_not_pass_for_a_common_one(rates):
    with pytest.warns(FitWarning, match="far above those of death"):
        life_table(age=["0-49", "50+"], rate=rates)
