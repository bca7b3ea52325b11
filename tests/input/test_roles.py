"""Columns fill roles by name, and never in a way that gives a quiet wrong answer."""

from types import SimpleNamespace

import pandas as pd
import pytest

from bayespen import DataError, FitWarning, KinCohort, PenalizedHazard
from bayespen.data.table.columns import Columns, role

DEFAULTS = "age affected lower upper entry family id proband carrier_prob relation proband_genotype"


def columns_of(headers, **named):
    data = pd.DataFrame([range(len(headers))], columns=headers)
    return Columns(data, {name: role(name) for name in DEFAULTS.split()} | named)


def people(**columns):
    ages = [31.5, 42.25, 48.5, 57.75, 63.5, 70.25, 74.5, 81.75]
    return pd.DataFrame({"age": ages, "affected": [1, 0] * 4} | columns)


def test_headers_match_in_any_case_and_spacing():
    columns = columns_of([" AGE ", "Carrier  Prob", "Status"], affected="status")
    assert columns.ages("age") == 0
    assert columns.probabilities("carrier_prob") == 1
    assert columns.used == {"age": " AGE ", "carrier_prob": "Carrier  Prob"}
    assert (columns.named("affected"), columns.named("age")) == (True, False)


def test_a_misspelt_column_gets_a_suggestion():
    with pytest.raises(DataError, match=r"no column 'onset_age'.*Did you mean 'onset.age'"):
        PenalizedHazard(people().rename(columns={"age": "onset.age"}), age="onset_age")
    with pytest.raises(DataError, match=r"(?s)Did you mean 'agee'.*Did you mean 'status'"):
        columns_of(["agee", "status"]).require("age", "affected")


def test_two_columns_of_one_name_need_a_choice():
    with pytest.raises(DataError, match="2 columns could be 'age'"):
        PenalizedHazard(people(Age=50))
    assert columns_of(["age", "Age"], age="Age").ages("age") == 1


def test_a_column_named_for_one_role_fills_no_other_by_default():
    assert not columns_of(["id"], family="id").has("id")


def test_alternatives_are_chosen_only_when_the_choice_is_clear():
    sets = ("age",), ("lower", "upper")
    both = ["age", "lower", "upper"]
    assert columns_of(["lower", "upper"]).choose(*sets) == sets[1]
    assert columns_of(both, age="age").choose(*sets) == sets[0]
    assert columns_of(both, lower="lower").choose(*sets) == sets[1]
    assert columns_of(both, age=None).choose(*sets) == sets[1]
    with pytest.raises(DataError, match="both 'age' and 'lower' with 'upper'"):
        columns_of(both, affected="age", age="age", lower="lower", upper="upper").choose(*sets)
    with pytest.raises(DataError, match="alternatives"):
        columns_of(both).choose(*sets)
    with pytest.raises(DataError, match="no column 'upper'"):
        columns_of(["lower"]).choose(*sets)


def test_a_named_column_is_never_ignored():
    columns = columns_of(["age", "l"], lower="l")
    columns.choose(("age",), ("lower", "upper"))
    with pytest.raises(DataError, match="lower='l' would be ignored"):
        columns.finish()


@pytest.mark.parametrize(
    ("header", "name"), [("famID", "family"), ("isProband", "proband"), ("entry_age", "entry")]
)
def test_a_lookalike_warns_once_unless_the_role_is_off(header, name):
    columns = columns_of(["age", header])
    with pytest.warns(FitWarning, match=f"Pass {name}='{header}'"):
        columns.finish()
    columns.finish()
    columns_of(["age", header], **{name: None}).finish()


def test_a_role_in_the_index_warns():
    data = people(family=range(8)).set_index("family")
    with pytest.warns(FitWarning, match="reset_index"):
        PenalizedHazard(data)


def test_the_outcome_is_no_covariate():
    with pytest.raises(DataError, match="'age' is the outcome"):
        PenalizedHazard(people(), formula="Age")
    columns = columns_of(["age", "time"], age="time")
    columns.covariates(["age"]), columns.ages("age")
    assert columns.finish().all()


def test_ordinary_covariates_are_no_lookalikes():
    columns = columns_of(["age", "proband_sex", "proband_age", "site", "family_history", "start"])
    columns.covariates(["start"])
    assert columns.finish().all()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("relatives.csv", r"bp.read_table\('relatives.csv'\)"),
        (SimpleNamespace(data=pd.DataFrame()), "its `.data`"),
        ({"age": [1]}, "not a dict"),
        (pd.DataFrame({"age": []}), "no rows"),
    ],
)
def test_anything_but_a_table_is_refused(data, message):
    with pytest.raises(ValueError, match=message):
        KinCohort(data)
