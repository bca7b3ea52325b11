"""Faults that break no rule are read rightly or named, and clean tables draw no warning."""

import ast
import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.simulation.studies import STUDIES
from tests.pedigree.oracle import people
from tests.support import public_folder, table

NAN = np.nan
SIMPLE = {"baseline": "weibull", "hazard_ratio": "constant"}
MODELS = {
    "kin": ("lrrk2", {"families": 120}, bp.KinCohort, SIMPLE),
    "pedigree": (
        "pedigrees",
        {"families": 15},
        bp.PedigreePenetrance,
        {"allele_frequency": 0.01} | SIMPLE,
    ),
    "smooth": ("rare_onset", {}, bp.PenalizedHazard, {}),
    "visits": ("dementia_cohort", {"people": 300}, bp.PenalizedHazard, {}),
    "kernel": ("case_control_family", {"cases": 60}, bp.CaseControlFamily, {}),
    "frailty": ("case_control_family", {"cases": 60}, bp.CaseControlFrailty, {}),
    "onset": ("case_control_onset", {"cases": 100, "controls": 100}, bp.CaseControlOnset, {}),
}
WITH_STATUS = [name for name in MODELS if name != "visits"]
AGE_ROLES = [
    *[(name, "age") for name in ("kin", "pedigree", "smooth", "kernel", "frailty")],
    *[("pedigree", "current_age"), ("kernel", "proband_age"), ("visits", "upper")],
    ("onset", "age_enrolled"),
]
AGES = ["age", "current_age", "proband_age", "entry", "lower", "upper", "age_enrolled", "age_onset"]


@cache
def simulated(name):
    return bp.simulate(MODELS[name][0], random_seed=1, **MODELS[name][1]).data


def study(name):
    return simulated(name).copy()


def build(name, data, **options):
    return MODELS[name][2](data, **MODELS[name][3] | options)


def told(job, *arguments, **options):
    """Everything that a user is told: the warnings, and the refusal after `refused:`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bp.FitWarning)
        try:
            job(*arguments, **options)
        except bp.DataError as error:
            warnings.warn(f"refused: {error}", bp.FitWarning, stacklevel=1)
    return "\n".join(str(item.message) for item in caught)


def advice(message):
    """The first `codes=` that a message offers."""
    return {"codes": ast.literal_eval(re.search(r"codes=(\{.*?\}\})", message)[1])}


def risks(name, data, **options):
    return build(name, data, **options).fit_reference(0).risk(70)["estimate"].tolist()


def probability(data, **options):
    return bp.pedigree_carrier_probability(data, 1e-9, **options).round(3).tolist()


# Clean data


def model_for(data):
    if "age_ovary" in data:
        diseases = {
            "breast": bp.Disease("age_breast", "affected_breast", sex="F"),
            "ovary": bp.Disease("age_ovary", "affected_ovary", sex="F", censor="surgery_ovary"),
        }
        return lambda data: bp.PedigreePenetrance(data, allele_frequency=0.01, diseases=diseases)
    for column, model in [
        ("father", lambda data: bp.PedigreePenetrance(data, allele_frequency=0.01)),
        ("carrier_prob", bp.KinCohort),
        ("proband_affected", bp.CaseControlFamily),
        ("age_onset", bp.CaseControlOnset),
        ("prs", lambda data: bp.Cohort(data, prevalent="include")),
        ("case_count", lambda data: bp.AlleleCounts(data, lifetime_risk=0.001)),
    ]:
        if column in data:
            return model
    return bp.PenalizedHazard


@pytest.mark.parametrize("name", STUDIES)
def test_simulated_studies_draw_no_doubt(name):
    for seed in range(5):
        data = bp.simulate(name, random_seed=seed).data
        assert told(model_for(data), data) == ""


def test_whole_years_in_many_small_families_match_only_by_chance():
    data = bp.simulate("case_control_family", cases=20_000, relatives=3, random_seed=1).data
    assert told(bp.CaseControlFamily, data) == ""


def test_siblings_who_are_close_in_age_are_not_copies():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        family = np.repeat(np.arange(1000), rng.integers(2, 7, 1000))
        age = np.round(rng.uniform(30, 80, 1000)[family] + rng.normal(0, 2, len(family)))
        data = pd.DataFrame({"family": family, "age": age, "affected": rng.random(len(age)) < 0.1})
        assert told(bp.PenalizedHazard, data) == ""


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("unit", [0.1, 12, 52, 365.25])
def test_ages_in_other_units_draw_no_doubt(name, unit):
    data = study(name)
    data[data.columns.intersection(AGES)] *= unit
    assert told(build, name, data) == ""


def test_published_tables_draw_only_true_doubts():
    def pedigrees(name):
        data = bp.read_pedigrees(public_folder() / name)
        return told(bp.PedigreePenetrance, data, allele_frequency=0.01, formula="carrier + sex")

    assert pedigrees("panelpro_pedigrees.csv") == ""
    assert all("age" in line for line in pedigrees("lynch_pedigrees.csv").splitlines())
    assert "column" not in pedigrees("lynch_pedigrees.csv")
    assert told(bp.KinCohort, table("lynch_relatives.csv", public=True)) == ""
    paquid = {"lower": "l", "upper": "r", "entry": "e", "affected": "dementia"}
    data = table("paquid.csv", public=True)
    assert told(bp.PenalizedHazard, data, formula="certif + gender", **paquid) == ""
    data = table("ashkenazi.csv", public=True).assign(carrier_prob=lambda t: t.mutant / 2 + 0.01)
    assert told(bp.KinCohort, data, affected="brcancer", family="famID") == ""
    data = table("kin_data.csv", public=True).dropna()
    roles = {"affected": "cancer", "relation": "rel", "proband_genotype": "gen1"}
    codes = {"rel": {1: "parent", 2: "sibling"}}
    assert told(bp.KinCohort, data, allele_frequency=0.02, codes=codes, **roles) == ""
    data = table("minnbreast.csv.gz", public=True).dropna(subset=["endage", "cancer"])
    roles = {"age": "endage", "affected": "cancer", "family": "famid"}
    assert told(bp.PenalizedHazard, data, **roles) == ""


# Ages


@pytest.mark.parametrize(("name", "role"), AGE_ROLES)
@pytest.mark.parametrize("rows", [slice(None), slice(0, 40)])
def test_calendar_years_are_refused_in_every_role(name, role, rows):
    data = study(name)
    data.iloc[rows, data.columns.get_loc(role)] += 1930
    assert re.search(f"(?s)refused: .*'{role}' must hold ages.* calendar", told(build, name, data))


def test_calendar_time_with_a_dated_entry_is_only_queried():
    data = study("visits")
    data[["entry", "lower", "upper"]] += 1920
    assert re.fullmatch("column 'entry'.*calendar years.*", told(build, "visits", data))


@pytest.mark.parametrize("slip", [150, 451, 20_000])
def test_an_age_that_nobody_reaches_is_named(slip):
    data = study("kin")
    data.loc[7, "age"] = slip
    assert f"stand apart from all the others (row 7: {slip})" in told(build, "kin", data)


def test_two_units_in_one_column_or_in_two():
    data = study("kin")
    data.loc[data["family"] % 2 == 0, "age"] *= 365
    assert "one unit" in told(build, "kin", data)
    data = study("kernel").assign(age=lambda t: t["age"] * 12)
    assert "'proband_age' looks like years" in told(build, "kernel", data)


def test_onset_after_the_current_age_allows_for_whole_years():
    data = study("pedigree")
    row = data.index[(data["affected"] == 1) & (data["proband"] == 0)][0]
    data.loc[row, ["age", "current_age"]] = [40.9, 40]
    assert told(build, "pedigree", data) == ""
    data.loc[row, "age"] = 41
    assert f"'current_age' (row {row}: 41 and 40)" in told(build, "pedigree", data)


def test_a_pedigrees_ages_in_groups_are_queried_until_they_are_centred():
    data = bp.simulate("pedigrees", families=200, random_seed=1).data
    ages = data[["age", "current_age"]]
    assert "middle of its group" in told(build, "pedigree", data.assign(**np.ceil(ages / 5) * 5))
    centred = data.assign(**np.ceil(ages / 5) * 5 - 2.5)
    assert risks("pedigree", centred) == pytest.approx(risks("pedigree", data), abs=0.005)
    assert told(build, "pedigree", data.assign(**np.ceil(ages))) == ""


def test_zero_for_an_unknown_age():
    data = study("kin")
    well, ill = (data.index[data["affected"] == status] for status in (0, 1))
    said = told(build, "kin", data.assign(age=data["age"].mask(data.index.isin(well[:30]), 0)))
    assert re.search("is 0 for 30 unaffected.*raises the risk", said)
    data.loc[ill[:3], "age"] = 0
    said = told(build, "kin", data)
    assert "3 of its onsets at age 0" in said
    assert "at age 0" not in told(build, "kin", data, **advice(said))


def test_an_unaffected_relatives_onset_age_of_zero_is_a_blank():
    data = study("pedigree")
    zeros = data.assign(age=data["age"] * data["affected"])
    assert risks("pedigree", zeros) == pytest.approx(risks("pedigree", data))


def test_a_parent_can_be_too_young_only_where_that_can_be_known():
    data = study("pedigree")
    child = data[data["mother"].isin(data["id"])].iloc[0]
    mother = (data["family"] == child["family"]) & (data["id"] == child["mother"])
    data.loc[mother, ["age", "current_age", "affected"]] = [11, 11, 0]
    assert told(build, "pedigree", data) == ""  # she may have died
    assert "mother who is alive and no older" in told(build, "pedigree", data.assign(dead=~mother))
    born = data.assign(yob=np.where(mother, 1990, np.where(data.index == child.name, 1985, NAN)))
    assert f"by column 'yob' (row {child.name}:" in told(build, "pedigree", born)
    data.loc[mother, ["age", "current_age"]] = 4
    assert "never reached the age of 10" in told(build, "pedigree", data)


# Statuses and tests


@pytest.mark.parametrize("name", WITH_STATUS)
@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_yes_or_blank_is_refused_with_advice_that_restores_the_table(name, missing):
    data = study(name)
    halves = data.assign(affected=data["affected"].map({1: "yes"}))
    said = told(build, name, halves, missing=missing)
    assert re.search("(?s)refused: .*'affected' says yes.*never says no", said)
    assert repr(build(name, halves, **advice(said))) == repr(build(name, data))


@pytest.mark.parametrize("name", ["kin", "pedigree", "smooth", "frailty"])
def test_a_table_of_cases_alone(name):
    data = study(name).assign(affected=1)
    said = told(build, name, data)
    assert "everyone as affected" in said
    assert "everyone as affected" not in told(build, name, data, **advice(said))


def test_a_column_named_censored():
    data = study("kin").assign(censored=lambda t: 1 - t["affected"]).drop(columns="affected")
    said = told(build, "kin", data, affected="censored")
    assert risks("kin", data, affected="censored", **advice(said)) == risks("kin", study("kin"))


@pytest.mark.parametrize(
    ("name", "role", "source"),
    [
        ("frailty", "affected", "proband_affected"),
        ("frailty", "age", "proband_age"),
        ("onset", "age_onset", "age_enrolled"),
    ],
)
def test_one_column_copied_into_another(name, role, source):
    data = study(name)
    data[role] = data[source].where(data[role].notna())
    assert f"'{role}' equals column '{source}'" in told(build, name, data)


def test_only_positive_results_written_down():
    data = study("pedigree")
    positives = data.assign(carrier=data["carrier"].where(data["carrier"] == 1))
    assert "and no negative one" in told(build, "pedigree", positives)
    assert "and no negative one" in told(probability, positives)
    probands = data.assign(carrier=data["carrier"].where(data["proband"] == 1))
    assert told(build, "pedigree", probands) == told(probability, probands) == ""
    data = study("kin")
    for result, lacking in [(1, "negative"), (0, "positive")]:
        tests = np.where(
            data["carrier_prob"].between(0.4, 0.6) & (data.index % 4 == 0), result, NAN
        )
        assert f"and no {lacking} one" in told(build, "kin", data.assign(carrier=tests))


@pytest.mark.parametrize("name", ["kin", "pedigree"])
@pytest.mark.parametrize("untested", [NAN, 0])
def test_results_coded_1_and_2(name, untested):
    data = study(name)
    if name == "kin":
        data["carrier"] = (data["carrier_prob"] > 0.4).where(data.index % 3 == 0).astype(float)
    coded = data.assign(carrier=(data["carrier"] + 1).fillna(untested))
    assert repr(build(name, coded, **advice(told(build, name, coded)))) == repr(build(name, data))


# Lost information


@pytest.mark.parametrize("name", ["kin", "smooth", "kernel", "frailty"])
@pytest.mark.parametrize(
    ("status", "who", "way"), [(1, "affected", "lower"), (0, "unaffected", "raise")]
)
def test_dropped_rows_say_who_goes_and_which_way_the_risk_moves(name, status, who, way):
    data = study(name)
    data.loc[data.index[data["affected"] == status][:5], "age"] = NAN
    for missing in ("raise", "drop"):
        assert re.search(f"They are 5 {who}.* {way} the", told(build, name, data, missing=missing))


def test_dropping_cases_of_a_case_control_sample_claims_no_direction():
    data = study("onset")
    data.loc[data.index[data["affected"] == 1][:5], "age_onset"] = NAN
    assert re.search("5 affected.*only if their ages", told(build, "onset", data, missing="drop"))


def test_unknown_in_upper_does_not_pass_for_no_onset():
    data = study("visits").replace(np.inf, NAN)
    assert told(build, "visits", data.assign(upper=data["upper"].astype(object).fillna("NA"))) == ""
    data["upper"] = data["upper"].astype(object)
    data.loc[data["upper"].dropna().index[:4], "upper"] = "#N/A"
    assert re.search("'upper' says '#n/a' in 4 .*lowers the risk", told(build, "visits", data))


def test_a_level_called_na_is_pointed_out_and_can_be_averaged_over():
    data = study("kin").assign(region=lambda t: np.array(["NA", "EU", "AS"])[t.index % 3])
    said = told(build, "kin", data, formula="carrier + region", missing="drop")
    assert "If 'NA' is a value of 'region'" in said
    model = build("kin", data, formula="carrier + region", codes={"region": {"NA": "NA"}})
    fit = model.fit_reference(0)
    assert fit.risk(70, over=data)["estimate"].tolist() == pytest.approx(fit.risk(70)["estimate"])


# Spellings


@pytest.mark.parametrize(
    ("right", "stray"),
    [
        (("F", "M"), ("Female", "male")),
        (("Female", "Male"), ("f", "M")),
        (("no", "yes"), ("N", "1")),
        (("non-smoker", "St. Mary's"), ("Non smoker", "st marys")),
        (("east", "west"), ("east.", "WEST")),
    ],
)
def test_stray_spellings_of_a_level_give_the_clean_result(right, stray):
    data = study("kin")
    level = (data["sex"] == "M").astype(int)
    clean = data.assign(x=np.array(right)[level])
    mixed = data.assign(x=np.where(data.index % 3, clean["x"], np.array(stray)[level]))
    expected = build("kin", clean, formula="carrier + x").fit_reference(0)
    with pytest.warns(bp.FitWarning, match=f"'x' has other spellings.*{stray[0]}"):
        fit = build("kin", mixed, formula="carrier + x").fit_reference(0)
    pd.testing.assert_frame_equal(fit.risk(70, by="x"), expected.risk(70, by="x"))
    pd.testing.assert_frame_equal(
        fit.risk(70, at={"x": stray[0]}), fit.risk(70, at={"x": right[0]})
    )


@pytest.mark.parametrize(
    "levels",
    [
        ["ER+", "ER-", "ER"],
        ["<5", ">5", "5"],
        ["1.5 mg", "15 mg", "1-5 mg"],
        ["F", "M", "N"],
        ["stage II", "stage III", "stage I"],
    ],
)
def test_marks_that_mean_something_keep_levels_apart(levels):
    data = study("kin").assign(x=lambda t: np.array(levels)[t.index % 3])
    assert (
        len(
            build("kin", data, formula="carrier + x")
            .fit_reference(0)
            .summary()
            .filter(like="x[", axis=0)
        )
        == 2
    )


def test_a_slip_in_a_level_and_a_sex_in_two_codings():
    data = study("kin").assign(region=lambda t: np.where(t.index % 2, "north", "south"))
    data.loc[3, "region"] = "nroth"
    said = told(build, "kin", data, formula="carrier + region")
    assert advice(said) == {"codes": {"region": {"nroth": "north"}}}
    data.loc[:50, "sex"] = data["sex"].map({"M": "1", "F": "2"})
    assert "'sex' holds '1', '2', 'F', 'M'" in told(build, "kin", data, formula="carrier + sex")


def test_a_family_spelt_two_ways():
    data = study("kin").assign(family=lambda t: "F-" + t["family"].astype(str))
    data.loc[0, "family"] = "F01"
    assert "('F-1', 'F01')" in told(build, "kin", data)
    assert told(build, "kin", data.replace({"F01": "1-12", "F-2": "11-2"})) == ""


# Families


@pytest.mark.parametrize("name", ["kin", "pedigree"])
def test_a_family_entered_twice(name):
    data = study(name)
    largest = data["family"].value_counts().index[0]
    copy = data[data["family"] == largest].iloc[::-1]
    said = told(build, name, pd.concat([data, copy.assign(family=9000)]))
    assert f"same rows as another ('{largest}', '9000')" in said
    again = told(build, name, pd.concat([data, copy]))
    assert f"family '{largest}'" in again and "twice" in again


@pytest.mark.parametrize("name", ["smooth", "onset", "kernel"])
def test_a_whole_table_entered_twice(name):
    assert "occurs twice" in told(build, name, pd.concat([study(name)] * 2))


def test_one_person_in_two_families():
    data = study("kin").assign(id=lambda t: t.index)
    assert told(build, "kin", data) == ""
    said = told(build, "kin", pd.concat([data, data.iloc[[0]].assign(family=2)], ignore_index=True))
    assert "two families with the same age (row 0: 1 and 0" in said


@pytest.mark.parametrize("code", [-9, -1, -99, "-999"])
def test_a_negative_code_is_an_unknown_parent(code):
    family = people((1, code, code), (2, code, 1), (3, code, 1), carrier=[0, 1, NAN])
    with pytest.warns(bp.FitWarning, match="half siblings"):
        assert probability(family) == [0, 1, 0]


def test_a_run_of_negative_ids_names_real_parents():
    assert probability(people((1, -1, -2), (2, -1, -2), carrier=[1, NAN])) == [1, 0.5]


def test_a_parent_named_999_is_queried():
    family = people((1, 0, 0), (2, 999, 1), (3, 999, 1), carrier=[0, 1, NAN])
    assert "looks like a code for unknown (family 'A': '999')" in told(probability, family)


@pytest.mark.parametrize("spelt", ["II.3", "ii 3", "II3", "II_03"])
def test_a_parent_spelt_with_other_punctuation_is_linked(spelt):
    family = people(("II-3", None, None), ("III-1", None, spelt), carrier=[1, NAN])
    with pytest.warns(bp.FitWarning, match=f"'{spelt}' as 'II-3'"):
        assert probability(family) == [1, 0.5]


@pytest.mark.parametrize(("listed", "named"), [("mum", "mom"), ("1-12", "11-2"), ("3", "3'")])
def test_any_other_slip_in_a_parents_id_is_queried(listed, named):
    family = people((listed, None, None), ("kid", None, named), carrier=[1, NAN])
    with pytest.warns(bp.FitWarning, match=f"have no row.*{named}"):
        assert probability(family) == [1, 0]


def test_one_wrong_father_among_many_families():
    data = study("pedigree")
    data.loc[data.index[data["father"] > 0][-1], "father"] = 707
    assert re.search("have no row.*'707'", told(build, "pedigree", data))


def twins(*labels):
    return people((3, 1, 2), (4, 1, 2), carrier=[1, NAN], twin=list(labels))


@pytest.mark.parametrize("label", ["DZ", "dz1", "Fraternal", "dizygotic", "non-identical", "UZ"])
def test_fraternal_twins_are_siblings(label):
    assert probability(twins(label, label)) == [1, 0.5]


@pytest.mark.parametrize("label", ["MZ", "identical", "monozygotic", 1, 2, "A"])
def test_identical_twins_stay_identical(label):
    assert probability(twins(label, label)) == [1, 1]


def test_twin_labels_that_leave_the_zygosity_open():
    assert "does not say that these twins are identical" in told(probability, twins("yes", "yes"))
    assert "not each other's id" in told(probability, twins(4, 3))
    kinship2 = pd.concat([twins(2, 2), twins(2, 2).assign(family="B")])
    assert "does not say" in told(probability, kinship2)


# Advice


def test_advice_makes_no_stepmother_a_mother_and_divides_no_column_for_one_cell():
    said = told(bp.carrier_probability, ["stepmother"], 1, 0.01)
    assert "'unrelated'" in said and "'mother'" not in said and "'sibling'" not in said
    data = study("kin")
    data.loc[0, "carrier_prob"] = 9
    assert re.search("only these cells.*na_values", told(build, "kin", data))


# Columns that the model has no role for


def cohort():
    return bp.simulate("lrrk2", random_seed=1).data[["age", "affected", "carrier_prob"]]


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("case_control_family", "entry_age"),
        ("case_control_onset", "entry"),
        ("case_control_family", "age_enrolled"),
        ("lrrk2", "rtrunc"),
    ],
)
def test_a_column_for_a_role_that_the_model_lacks(name, header):
    data = bp.simulate(name, random_seed=1).data.assign(**{header: 1.0})
    assert re.search(f"column '{header}' looks like .* has no role", told(model_for(data), data))


def test_probands_in_a_model_that_counts_every_row():
    data = cohort().assign(isProband=lambda d: d["affected"])
    assert "as probands" in told(bp.PenalizedHazard, data)
    data["isProband"] *= data["affected"].cumsum() == 1
    assert "marks 1 of the" in bp.PenalizedHazard(data).check().notes[0]


@pytest.mark.parametrize("header", ["age_surgery", "SurgeryAge", "age at operation"])
@pytest.mark.parametrize("levels", [(0, 1), ("no", "Yes"), (False, True)])
def test_an_exposure_that_began_at_some_age(header, levels):
    data = cohort()
    had = np.arange(len(data)) % 3 == 0
    data["surgery"], data[header] = np.where(had, *levels[::-1]), data["age"].where(had) / 2
    assert re.search(
        f"after.`?{header}`?. in", told(bp.KinCohort, data, formula="carrier + surgery")
    )
    assert "one row for the years before" in told(bp.PenalizedHazard, data, formula="surgery")
    unrelated = data.drop(columns=header).assign(age_at_interview=50)
    assert told(bp.KinCohort, unrelated, formula="carrier + surgery") == ""


@pytest.mark.parametrize(
    "index",
    [
        lambda n: pd.Index([f"Smith{at}" for at in range(n)]),
        lambda n: pd.Index(770_000 + np.arange(n)),
        lambda n: pd.RangeIndex(1, n + 1, name="patient"),
        lambda n: pd.MultiIndex.from_arrays([770_000 + np.arange(n), np.ones(n)]),
    ],
)
def test_a_warning_names_no_row_by_an_index_that_could_identify_people(index):
    data = cohort()
    data.loc[7, "age"] = np.nan
    data.index = index(len(data))
    assert "(row at position 7)" in told(bp.KinCohort, data, missing="drop")
    assert f"(row {data.index[7]})" in told(bp.KinCohort, data)  # an error is never stored
