"""Tables of made-up rates, typed in the layouts of registries and statistics offices."""
# ruff: noqa: E501

import io
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.data.rates.life_table import LifeTable

STARTS = np.arange(0, 90, 5)
FEMALE = np.array([1, 1, 1, 1, 2, 10, 30, 65, 125, 210, 260, 280, 340, 420, 450, 470, 440, 400.0])
MALE = FEMALE / 2
PEOPLE = 2_000_000
CASES = (FEMALE * PEOPLE / 1e5).astype(int)
AGES = np.arange(111)
MX = 2e-5 * np.exp(0.095 * AGES)
QX, LX = -np.expm1(-MX), 1e5 * np.exp(MX - MX.cumsum())
ABRIDGED = np.add.reduceat(MX[:90], STARTS) / 5
YEARS = [*map(str, AGES[:-1]), "110+"]


def bands(form="{}-{}", last="85+", first=None):
    labels = [form.format(age, age + 4) for age in STARTS[:-1]] + [last]
    return [first or labels[0], *labels[1:]]


def text(header, *columns, above="", below="", sep=","):
    rows = pd.DataFrame(dict(enumerate(columns))).to_csv(index=False, header=False, sep=sep)
    return f"{above}{header}\n{rows}{below}"


def wide(header, *rows, above=""):
    return above + "".join(",".join(map(str, row)) + "\n" for row in (header, *rows))


def grouped(numbers, mark=",", decimals=0):
    other = "." if mark != "." else ","
    return [f"{x:,.{decimals}f}".translate({44: mark, 46: other}) for x in numbers]


def as_frame(table):
    if isinstance(table, str):
        with warnings.catch_warnings(action="ignore"):
            table = bp.read_table(io.StringIO(table))
    return pd.DataFrame(table) if isinstance(table, dict) else table


def read(table, events="onset", known=("sex",)):
    """The table, and what was said about its rates."""
    table = as_frame(table)
    with warnings.catch_warnings(record=True, action="always") as caught:
        rates = LifeTable.from_frame(table, known=known, events=events)
    return rates, " ".join(str(warning.message) for warning in caught)


def as_incidence(table):
    """Women's cumulative hazard by 80 as a counsellor gets it, and what was said about the rates."""
    table = as_frame(table)
    with warnings.catch_warnings(record=True, action="always") as caught:
        known = bp.KnownPenetrance(incidence=table, hazard_ratio=2, allele_frequency=0.001)
        women = {"sex": "F"} if "sex" in known.curves.covariates.variables else None
        risks = known.risk(80, at=women).query("group == 'noncarrier'")
    return -np.log1p(-risks["estimate"].item()), " ".join(str(each.message) for each in caught)


def as_mortality(table):
    """The same for death, which is all that removes people at a negligible rate of onset."""
    table = as_frame(table)
    rate = 1e-9
    rates = pd.DataFrame({"sex": ["F", "M"], "age": "0+", "rate": rate})
    known = bp.KnownPenetrance(incidence=rates, hazard_ratio=2, allele_frequency=0.001)
    with warnings.catch_warnings(record=True, action="always") as caught:
        risks = known.absolute_risk(0, until=[80 - 1e-6, 80], death=table, at={"sex": "F"})
    before, by_80 = risks.query("group == 'noncarrier'")["estimate"]
    alive = (by_80 - before) / 1e-6 / rate
    return -np.log(alive), " ".join(str(each.message) for each in caught)


def women_by_80(table):
    return table.cumulative_hazard(np.array([80.0]), pd.DataFrame({"sex": ["F"]})).item()


B, GUESSED = bands(), "taken to be per 100,000"
INCIDENCE = {
    "SEER Explorer": text(
        'Age at Diagnosis,"Rate per 100,000",Lower 95% C.I.,Upper 95% C.I.,"Rate per 100,000",Lower 95% C.I.,Upper 95% C.I.',
        bands(first="<5"), FEMALE, FEMALE * 0.9, FEMALE * 1.1, MALE, MALE * 0.9, MALE * 1.1,
        above='Colon and Rectum\n"SEER Incidence Rates by Age at Diagnosis, 2017-2021"\n\n,Female,,,Male,,\n',
        below="\nData Source:\nSEER 22 areas\n",
    ),
    "SEER*Stat": text(
        "Age recode with <1 year olds\tRate\tCount\tPop",
        bands("{:02}-{:02} years", "85+ years"), FEMALE, grouped(CASES), "2,000,000",
        below="Unknown\t~\t0\t0\n", sep="\t",
    ),
    "SEER*Stat with a footnote": text(
        "Age recode,Age-Adjusted Rate,SE", B, FEMALE, 0.1, below='"Rates are per 100,000."\n'
    ),
    "CDC WONDER": text(
        "Notes\tAge Groups\tAge Groups Code\tCount\tPopulation\tCrude Rate",
        "", bands("{}-{} years"), B, CASES, PEOPLE, ["Unreliable", *FEMALE[1:]],
        below='"---"\n"Dataset: Cancer Statistics"\n', sep="\t",
    ),
    "USCS": {
        "AGE": B * 2, "EVENT_TYPE": ["Incidence"] * 18 + ["Mortality"] * 18, "SITE": "Breast",
        "RATE": [*FEMALE, *FEMALE / 4], "COUNT": [*CASES, *CASES / 4], "POPULATION": PEOPLE,
        "CI_LOWER": 0.1, "YEAR": "2016-2020",
    },
    "CI5 in columns": wide(
        ["SEX", *(f"N{band}" for band in bands("{}_{}")), "N_UNK", *(f"PY{band}" for band in bands("{}_{}"))],
        ["Female", *CASES, 0, *[PEOPLE] * 18],
    ),
    "GLOBOCAN": {
        "Cancer label": "Breast", "Population": "Norway", "Sex": "Females", "Age label": B,
        "Number": CASES, "Crude rate per 100 000": FEMALE, "ASR (World)": 90.1, "Cum. risk": 9.0,
    },
    "CRUK": text(
        "Age Range,Female Cases,Male Cases,Female Rates,Male Rates",
        bands("{:02} to {:02}"), grouped(CASES), CASES // 2, FEMALE, MALE,
        above='"Average Number of New Cases Per Year and Incidence Rates per 100,000, UK"\n\n',
        below='All Ages,"56,430",390,166.0,1.2\n',
    ),
    "NORDCAN": wide(
        ["Year", *bands("{}-"), "Crude rate", "ASR (W)"], [2019, *FEMALE, 150.1, 88.2],
        above="Denmark: Breast\nIncidence rates per 100 000\n\n",
    ),
    "ONS registrations": wide(
        ["ICD-10 code", "Site description", "Sex", "All ages", *bands(last="85 and over", first="Under 5")],
        ["C18", "Colon", "Males", 61.2, *MALE], ["C18", "Colon", "Females", 55.1, *FEMALE],
        above="Table 2: Rates per 100,000 population of newly diagnosed cases\n\n",
    ),
    "NHS England": {
        "Year": 2020, "Gender": "Females", "Age_at_Diagnosis": bands("{} to {}", "85 and over"),
        "Count": CASES, "Type_of_rate": "Non-standardised", "Rate (per 100,000 population)": FEMALE,
        "Flag": ["[note1]"] + [None] * 17,
    },
    "RKI": text(
        "Altersgruppe;Männer;Frauen", bands("{} - {}", "85 und älter"), grouped(MALE, ".", 1),
        grouped(FEMALE, ".", 1), above="Inzidenz, Rohe Rate je 100.000 Einwohner\n\n", sep=";",
    ),
    "AIHW": {"Age group (years)": bands("{:02}–{:02}"), "Sex": "Females", "Count": CASES, "Age-specific rate (per 100,000)": FEMALE},
    "incidence beside mortality": {"Age": B, "Mortality per 100,000": FEMALE / 4, "Incidence per 100,000": FEMALE},
    "cases beside deaths": {"Age": B, "Deaths": CASES // 4, "New cases": CASES, "Person-years": PEOPLE},
    "population in thousands": {"Age": B, "Cases": CASES, "Population (thousands)": PEOPLE / 1000},
    "spaces for thousands": {"Age": B, "Cases": grouped(CASES, " "), "Population": "2 000 000"},
    "apostrophes for thousands": {"Age": B, "Cases": grouped(CASES, "'"), "Population": "2'000'000"},
    "per million with commas": text("Age,Rate per million", B, grouped(FEMALE * 10)),
    "points and commas": text("Age;Rate per million", B, grouped(FEMALE * 10, ".", 1), sep=";"),
    "percent in header and cells": text("Age,Rate (%)", B, [f"{x / 1000}%" for x in FEMALE]),
    "percent in cells": text("Age,Rate", B, [f"{x / 1000}%" for x in FEMALE]),
    "limits in the cell": {"Age": B, "Rate per 100,000 (95% CI)": [f"{x} ({x - 1}-{x + 1})" for x in FEMALE]},
    "a title split at its comma": text("Age,Rate,Cases", B, FEMALE, CASES, above="Rates per 100,000\n\n"),
    "a column of units": {"Age": B, "Rate": FEMALE * 10, "Unit": "per million"},
    "units under the header": text("Age,Rate\n(years),(per 100000)", B, FEMALE),
    "sexes under the header": text(
        "Age,Cases,,Rate per 100000,\n,Male,Female,Male,Female", B, CASES // 2, CASES, MALE, FEMALE
    ),
    "a footnote in two columns": text("Age,Rate", B, FEMALE, below="Rates are per 100000\n"),
    "a title between spaces": text("Age Rate", B, FEMALE, above="Rates per 100,000 women\n\n", sep=" "),
    "a column named for the cancer": text("Age,Breast", B, FEMALE, above="Rates per 100000\n\n"),
    "sexes without a header": wide(["", *B], ["Men", *MALE], ["Women", *FEMALE], above="per 100000\n\n"),
    "measures without a header": wide(["", *B], ["Cases", *CASES], ["Population", *[PEOPLE] * 18]),
    "headers that R mangled": wide([*(f"X{band}" for band in bands("{}.{}", "85.")), "unit"], [*FEMALE, "per 100k"]),
    "cases over five years": {"Age": B, "Cases 2015-2019": 5 * CASES, "Person-years": 5 * PEOPLE},
    "cases per year": {"Age": B, "Cases per year": CASES, "PYAR": PEOPLE},
    "a chance in five years": {"Age": B, "5-year probability": -np.expm1(-FEMALE / 2e4)},
    "limits beside the rate": {"Age": B, "rate": FEMALE / 1e5, "rate_low": 0.0, "rate_95ci_u": 1.0},
    "ages in the index": pd.DataFrame({"rate": FEMALE / 1e5}, pd.Index(B, name="age")),
    "two rows of headers in pandas": pd.DataFrame(
        {("Unnamed: 0_level_0", "Age"): B, ("Men", "per 100k"): MALE, ("Women", "per 100k"): FEMALE}
    ),
    "no header over the ages": text(',"Rate per 100,000"', B, FEMALE),
    "bands with their middles": {"Mid age": STARTS + 2.5, "Age group": B, "rate": FEMALE / 1e5},
    "a weight beside the rate": {"Age": B, "rate": FEMALE / 1e5, "World weights": np.arange(18.0)},
    **{
        header: {"Age": B, header: FEMALE * unit / 1e5}
        for header, unit in {
            "Rate/100,000": 1e5, "Cases/100 000": 1e5, "rate per 10^5": 1e5, "Rate per 1e5": 1e5,
            "IR per 10⁵ PY": 1e5, "RatePer100000": 1e5, "Rate per hundred thousand": 1e5,
            "Taux pour 100 000": 1e5, "Rate per 10,000": 1e4, "Incidence (‰)": 1e3,
            "Incidence per 1000 person-years": 1e3, "Rate, % per year": 100, "per 100 PY": 100,
            "Incidence per person-year": 1, "Rate per 1,000,000": 1e6, "Rate per 1M": 1e6,
            "Rate (x 100,000)": 1e5, "Rate (×10⁻⁵)": 1e5, "rate_100k": 1e5, "per 1,00,000": 1e5,
            "Rate per ten thousand": 1e4, "Rate per 500": 500, "per 1000 person-months": 1000 / 12,
            "Rate per 100,000 women": 1e5, "Cases per 100,000 persons, 2015-2019": 1e5,
        }.items()
    },
}  # fmt: skip


@pytest.mark.parametrize("table", INCIDENCE.values(), ids=INCIDENCE)
def test_incidence_is_read_without_a_word(table):
    hazard, said = as_incidence(table)
    assert not said
    assert hazard == pytest.approx(5 * FEMALE[:16].sum() / 1e5, rel=1e-6)


GBD = pd.concat(
    pd.DataFrame({"measure": measure, "location": "Norway", "sex": "Female", "age": bands("{}-{} years", "85+ years", "<5 years"), "metric": metric, "year": 2019, "val": values * share, "upper": values * 1.1})
    for measure, share in (("Deaths", 0.25), ("Incidence", 1))
    for metric, values in (("Number", CASES), ("Percent", FEMALE / 1e4), ("Rate", FEMALE))
)  # fmt: skip


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        (GBD, GUESSED),
        ({"Age": B, "Incidence rate": FEMALE, "Deaths": CASES // 4, "Population": PEOPLE}, GUESSED),
        ({"Age": B, "2015-2019": FEMALE}, GUESSED),
        ({"Age": B, "Incidence": FEMALE / 1e5}, "taken to be per person-year"),
        ({"Age": B, "Mortality per 100,000": FEMALE}, "should hold incidence"),
        (
            text("Age,Rate", B, FEMALE, above="Deaths per 100000\n\n"),
            "its title it holds mortality",
        ),
        ({"Age": B, "Rate per 100,000": FEMALE, "Cases": 5 * CASES, "Pop": PEOPLE}, "5 times as"),
    ],
)
def test_incidence_is_read_with_a_warning(table, warning):
    hazard, said = as_incidence(table)
    assert warning in said
    assert hazard == pytest.approx(5 * FEMALE[:16].sum() / 1e5, rel=1e-6)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"Age": B, "Incidence": FEMALE / 100}, "would be 100% per person-year, 12.5% per 1,000"),
        ({"Age": B, "Incidence": np.where(STARTS == 50, 260, FEMALE / 1e5)}, "does not say what"),
        ({"Age": B, "Rate": FEMALE}, "per person-year, so at most 2"),
        ({"Age": B, "Cases": 5 * CASES, "Population": PEOPLE, "Crude rate": FEMALE}, "disagree"),
        ({"Age": B, "White per 100,000": FEMALE, "Black per 100,000": MALE}, "disagree"),
        (text("Age;Cases;Population", B, grouped(CASES, "."), PEOPLE, sep=";"), 'decimal=","'),
        (wide(["Site", *B], ["Breast", *CASES], above="Number of new cases\n\n"), "Counts need"),
        ({"Age": B, "Male cases": CASES, "Female cases": CASES, "Population": PEOPLE}, "Counts need"),
        ({"Age": B, "Cases 2015-2019": 5 * CASES, "Population 2017": PEOPLE}, "several years"),
        ({"age": AGES, "mx": MX, "qx": QX}, "belongs in death="),
        ({"Age": B, "rate": FEMALE / 1e5, "rate.1": MALE / 1e5}, "same name"),
        ({"Age": ["0-4", "05-Sep", "Oct-14"], "rate": 0.001}, "into dates"),
        (text("Age,rate", B, [0.1, -1] * 9, above="Title\n\n"), r"row 5: -1.*numbered as in"),
        (text("Age,rate", [*B, "80+"], 0.001), r"exactly once.*row 20: 80\+"),
    ],
)  # fmt: skip
def test_a_table_with_two_readings_is_refused(table, cause):
    with pytest.raises(bp.DataError, match=cause):
        as_incidence(table)


def test_a_title_says_nothing_of_rates_that_were_converted_since():
    table = bp.read_table(io.StringIO(text("Age,Rate", B, FEMALE, above="Per 100000\n\n")))
    for same in table.assign(Rate=table["Rate"] / 1e5), table.rename(columns=str.lower)[::-1]:
        assert women_by_80(read(same)[0]) == pytest.approx(5 * FEMALE[:16].sum() / 1e5)


def test_numbered_bands_are_not_taken_for_ages():
    with pytest.raises(bp.DataError, match="number the five-year bands"):
        women_by_80(read({"age": range(1, 19), "cases": CASES, "py": PEOPLE})[0])


def aligned(header, *columns, above):
    return above + "".join(
        "".join(f"{cell:>14}" for cell in row) + "\n"
        for row in [header.split(), *zip(*columns, strict=True)]
    )


def six(values):
    return [f"{value:.8f}" for value in values]


WHO = pd.concat(
    pd.DataFrame({"Indicator": name, "Age Group": bands("{}-{} years", "85+ years"), "Both sexes": 1.1 * values, "Male": 1.2 * values, "Female": values})
    for name, values in {
        "nMx - age-specific death rate between ages x and x+n": ABRIDGED,
        "lx - number of people left alive at age x": LX[STARTS],
        "nLx - person-years lived between ages x and x+n": 5 * LX[STARTS],
        "ex - expectation of life at age x": 83.0 - STARTS * 0.9,
    }.items()
)  # fmt: skip
MORTALITY = {
    "ONS": text(
        "age,mx,qx,lx,dx,ex,,age,mx,qx,lx,dx,ex",
        AGES, 1.3 * MX, -np.expm1(-1.3 * MX), LX, 1, 80, "", AGES, MX, QX, LX, 1, 83,
        above="National Life Tables, United Kingdom, 2020-2022\n\nMales,,,,,,,Females\n",
    ),
    "HMD life table": aligned(
        "Year Age mx qx ax lx dx Lx Tx ex",
        [2019] * 111, YEARS, six(MX), six([*QX[:-1], 1]), [0.5] * 111, *[LX.astype(int)] * 4, [9.5] * 111,
        above="Sweden, Life tables (period 1x1), Females\tLast modified: 29 Mar 2023;  Methods Protocol: v6 (2017)\n\n",
    ),
    "SSA": text(
        ",Death probability,Number of lives,Life expectancy,Death probability,Number of lives,Life expectancy",
        AGES, 1.2 * QX, grouped(LX), 70.1, QX, grouped(LX), 75.2,
        above="Period Life Table, 2020\nExact age,Male,,,Female,,\n",
    ),
    "SSA download": {"Year": 2020, "x": AGES, "q(x)": QX, "l(x)": LX, "d(x)": 1, "L(x)": LX, "T(x)": 2, "e(x)": 3, "D(x)": LX, "12a(x)": AGES},
    "NCHS": {
        "Age (years)": [f"{age}–{age + 1}" for age in range(100)] + ["100 and over"],
        "Probability of dying between ages x and x + 1": [*QX[:100], 1],
        "Number surviving to age x": LX[:101], "Number dying between ages x and x + 1": 5,
        "Person-years lived between ages x and x + 1": LX[:101], "Expectation of life at age x": 4,
    },
    "WHO": WHO,
    "Eurostat": pd.concat(
        pd.DataFrame({"freq": "A", "indic_de": name, "sex": "F", "age": ["Y_LT1", *(f"Y{age}" for age in range(1, 95)), "Y_GE95"], "geo": "DE", "TIME_PERIOD": 2019, "OBS_VALUE": values[:96]})
        for name, values in {"DEATHRATE": MX, "PROBDEATH": QX, "LIFEXP": 90.0 - AGES / 2}.items()
    ),
    "Destatis": text(
        "Vollendetes Alter;Sterbewahrscheinlichkeit q(x);Überlebenswahrscheinlichkeit p(x);Überlebende l(x)",
        [f"{age} Jahre" for age in AGES], grouped(QX, ".", 8), grouped(1 - QX, ".", 8), grouped(LX, " "),
        above="Sterbetafel 2020/2022\n\n", sep=";",
    ),
    "abridged": {"Age": B, "nqx": [*-np.expm1(-5 * ABRIDGED[:-1]), 1]},
    "yearly chances in bands": {"Age": B, "qx": -np.expm1(-ABRIDGED)},
    "abridged, as 'probability'": {"Age": B, "probability": [*-np.expm1(-5 * ABRIDGED[:-1]), 1]},
    "survivors alone": {"x": AGES, "lx": LX},
    "per thousand": {"Age": AGES, "1000qx": 1000 * QX},
    "deaths beside cases": {"Age": B, "Cases": CASES, "Deaths": ABRIDGED * PEOPLE, "Population": PEOPLE},
}  # fmt: skip


@pytest.mark.parametrize("table", MORTALITY.values(), ids=MORTALITY)
def test_mortality_is_read_without_a_word(table):
    hazard, said = as_mortality(table)
    assert not said
    assert hazard == pytest.approx(MX[:80].sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        ({"Age": YEARS, "Female": MX, "Male": [*MX[:-1], 2.6]}, "taken to be per person-year"),
        ({"Age": YEARS, "Death rate": 1000 * MX}, "taken to be per 1,000 "),
        ({"Age": YEARS, "mx": 1000 * MX}, "taken to be per 1,000 "),
        ({"Age": YEARS, "Death rate": 1e5 * MX}, GUESSED),
        ({"Age": YEARS, "mx": [*MX[:-2], ".", "."]}, "that of the age before"),
        (
            aligned("Year Age Female Male Total", [2019] * 111, YEARS, *[six(MX)] * 3,
                    above="Sweden, Death rates (period 1x1), \tLast modified: 29 Mar 2023;  Methods Protocol: v6 (2017)\n\n"),
            "taken to be per person-year",
        ),
    ],
)  # fmt: skip
def test_mortality_is_read_with_a_warning(table, warning):
    hazard, said = as_mortality(table)
    assert warning in said
    assert hazard == pytest.approx(MX[:80].sum(), rel=1e-5)


def test_rows_for_both_sexes_serve_data_without_a_sex():
    long = {"Age": "0+", "Sex": ["Men", "Women", "Persons"], "rate": [0.001, 0.003, 0.002]}
    by_column = {"Age": ["0+"], "Men per 1000": 1, "Women per 1000": 3, "Total per 1000": 2}
    for table in long, by_column:
        assert read(table, known=["id"])[0].rates.tolist() == [[0.002]]
        assert sorted(read(table)[0].rates.ravel()) == [0.001, 0.003]


def test_the_description_gives_the_column_the_unit_and_the_risk():
    assert read(INCIDENCE["CRUK"])[0].describe() == (
        "columns 'Female Rates' and 'Male Rates', per 100,000 person-years; "
        "risk by age 80: 12.5% (F), 6.45% (M)"
    )


def by_period(periods, starts):
    rate = {start: FEMALE / 1e5 * (1 + at) for at, start in enumerate(starts)}
    frames = [
        pd.DataFrame({"Period": period, "age": B, "rate": rate[start]})
        for period, start in zip(periods, starts, strict=True)
    ]
    return pd.concat(frames), rate


@pytest.mark.parametrize(
    "periods",
    [
        [1990, 1995, 2000],
        ["1990-1994", "1995-99", "2000-04"],
        ["1990-1995", "1995-2000", "2000-2005"],
    ],
)
def test_people_meet_the_rates_of_the_years_that_they_live_through(periods):
    long, rate = by_period(periods, [1990, 1995, 2000])
    by_column = long.pivot(index="age", columns="Period", values="rate").reset_index()
    born = np.array([1850, 1915, 1931.7, 1950, 1999, 2030])
    expected = [
        sum(rate[np.clip((int(b) + a) // 5 * 5, 1990, 2000)][a // 5] for a in range(80))
        for b in born
    ]
    for table in long, by_column.assign(unit="per person-year"):
        rates, said = read(table, known=["year", "YOB"])
        assert not said and rates.years == (1990, 2004)
        found = rates.cumulative_hazard(np.array([80.0]), pd.DataFrame({"YOB": born}))
        np.testing.assert_allclose(found[:, 0], expected)
    with pytest.raises(bp.DataError, match="four digits"):
        rates.rows_of(pd.DataFrame({"YOB": [1950, 50]}))
    # Of 60 and 10 years of follow-up, 15 and 5 fall in the table.
    share = rates.share_outside(np.array([1950, 2000]), np.zeros(2), np.array([60, 10]))
    assert share == pytest.approx(50 / 70)


def test_a_year_without_a_case_does_not_rule_out_an_onset():
    table = {"year": [2000, 2001] * 2, "age": ["0-9", "0-9", "10+", "10+"], "rate": [0, 0, 0, 0.01]}
    rates = read(table, known=["birth_year"])[0]
    child, adult = rates.hazard(np.array([5, 20]), pd.DataFrame({"birth_year": [1970]}))[0]
    assert child == 0 < adult < 1e-5


def test_periods_need_a_year_of_birth_and_no_gaps():
    table, _ = by_period(["1990-1994", "2000-2004"], [1990, 2000])
    with pytest.raises(bp.DataError, match="give each one's birth_year"):
        women_by_80(read(table)[0])
    with pytest.raises(bp.DataError, match="periods break at 1994"):
        read(table, known=["birth_year"])


@pytest.mark.skipif("BAYESPEN_PUBLIC_DATA" not in os.environ, reason="needs the published data")
@pytest.mark.parametrize("site", ["Breast", "Ovary", "Colorectal cancer"])
def test_scotlands_file_needs_no_reshaping(site):
    table = bp.read_table(Path(os.environ["BAYESPEN_PUBLIC_DATA"]) / "scotland_incidence.csv")
    table = table[table["CancerSite"] == site]
    rates, said = read(table, known=["sex", "birth_year"])
    assert GUESSED in said and rates.years == (1997, 2021)
    woman = pd.DataFrame({"sex": ["F"], "birth_year": 1950})
    women = table[table["Sex"] == "Females"].set_index("Year")["IncidenceRateAge60To64"]
    assert rates.hazard(np.array([62.5]), woman).item() == pytest.approx(women[2012] / 1e5)
