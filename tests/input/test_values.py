"""Values are read as they were meant, or refused with their rows and the fix."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

from bayespen import Cohort, DataError, FitWarning, PenalizedHazard, read_table
from bayespen.data.table.columns import Columns

NAN = np.nan


def read(reader, cells, role="x", **options):
    columns = Columns(pd.DataFrame({"x": cells}), {role: "x"}, **options)
    if reader == "covariates":
        values = columns.covariates(["x"], required=False).x
    else:
        values = getattr(columns, reader)(role, required=False)
    columns.finish()
    return values.tolist()


@pytest.mark.parametrize(
    ("reader", "cells", "expected"),
    [
        ("ages", [" 63 ", "63,5", 7, "NA", ".", "Unknown", None], [63, 63.5, 7, *[NAN] * 4]),
        ("ages", ["６３．５", "\u200b7\u00a0"], [63.5, 7]),
        ("ages", [700, 999, 1100], [700, 999, 1100]),
        ("flags", ["Y", "no", "TRUE", False, "1.0", "Not affected"], [1, 0, 1, 0, 1, 0]),
        ("flags", ["1", "0", "None"], [1, 0, NAN]),
        ("probabilities", ["51.3%", "2 %", "0.5", 1], [0.513, 0.02, 0.5, 1]),
        ("genotypes", ["WT/WT", "gen1 WT/MUT", "mut / wt", "MUT/MUT", "0|1"], [0, 1, 1, 2, 1]),
        ("genotypes", ["Non-carrier", "yes", "het", "Hom", 2, "not tested"], [0, 1, 1, 2, 2, NAN]),
        ("labels", [101.0, NAN, 7.5], ["101", None, "7.5"]),
        ("labels", [101, "101.0", " 007", "7", "n/a"], ["101", "101", "007", "7", None]),
        ("labels", [2**62 + 1, 2**62], [str(2**62 + 1), str(2**62)]),
        ("covariates", ["New  York", "new york", " New York"], ["New York"] * 3),
        ("covariates", ["Zu\u0308rich", "Zürich"], ["Zürich"] * 2),
        ("covariates", ["none", "heavy", "NA"], ["none", "heavy", NAN]),
        ("covariates", ["1,5", "2", ""], [1.5, 2, NAN]),
        ("covariates", ["01", "02"], ["01", "02"]),
        ("covariates", [True, False, None], [1, 0, NAN]),
        ("covariates", pd.Categorical([2, 1]), ["2", "1"]),
    ],
)
def test_spellings(reader, cells, expected):
    np.testing.assert_equal(read(reader, cells), expected)


def test_a_test_result_may_be_a_genotype_but_a_status_may_not():
    cells = ["WT/WT", "hom", "positive", "untested"]
    np.testing.assert_equal(read("flags", cells, role="carrier"), [0, 1, 1, NAN])
    with pytest.raises(DataError, match="4 rows do not"):
        read("flags", cells, role="affected")
    with pytest.raises(DataError, match="'none'"):  # no mutation, or no test?
        read("flags", ["het", "none"], role="carrier")


@pytest.mark.parametrize(
    ("reader", "cells", "message"),
    [
        ("flags", [1, 2, 2], r"values are 1, 2\..*codes=\{'x': \{1: 0, 2: 1\}\}"),
        ("flags", [0, 1, 9], r"row 2: 9.*\n.*na_values=\{'x': \[9\]\}"),
        ("ages", [50, 999, 60], r"row 1: 999.*\n.*na_values=\{'x': \[999\]\}"),
        ("ages", [20_000, 99_999], "row 1: 99999"),
        ("ages", [50, -9], r"row 1: -9.*\n.*na_values=\{'x': \[-9\]\}"),
        ("ages", [50, np.inf], "must be finite"),
        ("ages", ["50", ">89", "60s"], r"2 rows do not \(row 1: '>89', row 2: '60s'\)"),
        ("ages", ["1,234", "60"], "decimals or thousands"),
        ("ages", pd.to_datetime(["2020-01-01"]), "Convert dates"),
        ("ages", [True, False], "not true and false"),
        ("ages", [[1], [2]], "as numbers"),
        ("genotypes", ["A/G", 3], "count copies.*2 rows"),
        ("covariates", ["1", "2", "l"], r"either numbers or text levels.*row 2: 'l'"),
        ("covariates", [23.5, 31, -9], "row 2: -9"),
        ("covariates", pd.to_datetime(["2020-01-01", "2021-01-01"]), "Convert dates"),
    ],
)
def test_nothing_is_guessed(reader, cells, message):
    option = {"flags": "affected", "ages": "age", "covariates": "formula", "genotypes": "carrier"}
    people = pd.DataFrame({"x": cells}).assign(age=60.5, affected=1)
    model = Cohort if reader == "genotypes" else PenalizedHazard
    with pytest.raises(DataError, match=message):
        model(people, **{option[reader]: "x"})


@pytest.mark.parametrize(
    ("reader", "cells", "declared", "expected"),
    [
        ("flags", [1, 2, 0], {"codes": {"X": {0: None, 1: 0, 2: 1}}}, [0, 1, NAN]),
        ("flags", ["PD", "well "], {"codes": {"x": {"pd": 1, "Well": "no"}}}, [1, 0]),
        ("flags", [1.0, 2.0], {"codes": {"x": {"1": "0", "2": "1"}}}, [0, 1]),
        ("ages", [50, 999, -9], {"na_values": [999, -9]}, [50, NAN, NAN]),
        ("ages", ["50", "999,0", "dk"], {"na_values": {"x": [999, "DK"]}}, [50, NAN, NAN]),
        ("ages", [50, 999], {"na_values": 999}, [50, NAN]),
        ("ages", [50, 999], {"codes": {"x": {999: 999}}}, [50, 999]),
        ("covariates", ["NA", "EU"], {"codes": {"x": {"NA": "NA"}}}, ["NA", "EU"]),
        ("covariates", [1, 2], {"codes": {"x": {1: "M", 2: "F"}}}, ["M", "F"]),
    ],
)
def test_codes_can_be_declared(reader, cells, declared, expected):
    np.testing.assert_equal(read(reader, cells, **declared), expected)


def test_a_missing_code_for_all_columns_spares_ids():
    data = pd.DataFrame({"id": [999, 2], "father": [0, 999], "mother": [-9, 0]})
    columns = Columns(data, {name: name for name in data}, na_values=[999, 0, -9])
    assert [columns.labels(name, False).tolist() for name in data] == [
        ["999", "2"],
        [None, "999"],
        [None, None],
    ]


@pytest.mark.parametrize(
    "declared",
    [{"na_values": {"y": 9}}, {"codes": {"y": {1: 0}}}, {"codes": {1: 0}}, {"missing": "omit"}],
)
def test_a_mistaken_declaration_is_refused(declared):
    with pytest.raises(ValueError, match=next(iter(declared))):
        read("ages", [1], **declared)


@pytest.mark.parametrize("odd", [[1954], [99, 99, 99]])
def test_ages_that_stand_apart_warn(odd):
    with pytest.warns(FitWarning, match=f"row 40: {odd[0]}"):
        read("ages", [*range(40, 80), *odd])


def test_a_typing_error_does_not_hide_a_missing_code():
    with pytest.raises(DataError, match="row 41: 999"):
        read("ages", [*range(40, 80), 1954, 999])


def test_ids_that_differ_in_case_warn():
    with pytest.warns(FitWarning, match="only in letter case"):
        assert read("labels", ["A1", "a1", "A1"], role="family") == ["A1"] * 3


def test_the_wording_of_an_error():
    with pytest.raises(DataError) as error:
        read("probabilities", [0.5, 51, 51, 2])
    assert str(error.value) == (
        "column 'x' must lie between 0 and 1, but 3 rows do not (row 1: 51, row 2: 51, row 3: 2).\n"
        "If these are percentages, divide by 100."
    )


def test_rows_that_are_left_out_are_exempt_and_dropped_rows_are_counted():
    data = pd.DataFrame({"age": [-1, NAN, 50, NAN, 60]})
    columns = Columns(data, {"age": "age"}, missing="drop")
    ages = columns.ages("age")
    columns.leave_out(np.array([True, True, False, False, False]))
    with pytest.warns(FitWarning, match=r"^1 row was left out.*\(row 3\)"):
        assert columns.finish().tolist() == [False, False, True, False, True]
    columns.check(~(ages < 55), "age", "be under 55")
    with pytest.raises(DataError, match=r"1 row does not \(row 4: 60\)"):
        columns.finish()
    np.testing.assert_equal(data.age.tolist(), [-1, NAN, 50, NAN, 60])


FILE = "Title\n\nid,age,affected\n1,70,1\n\n2,-4,0\n3,60,2\n4,,0\n"


def complaint(data):
    with pytest.raises(DataError) as error:
        PenalizedHazard(data)
    return str(error.value)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data,
        lambda data: data[data.id > 1],
        lambda data: data.sort_values("age"),
        lambda data: data.assign(new=1, id=data.id * 10),
    ],
)
def test_all_problems_come_at_once_with_the_files_rows(change):
    message = complaint(change(read_table(io.StringIO(FILE))))
    for part in ("(row 6: -4)", "(row 7: 2)", "missing in 1 row (row 8)", "as in the file"):
        assert part in message


@pytest.mark.parametrize(
    ("change", "row"),
    [
        (lambda data: data[1:].reset_index(drop=True), "0"),
        (lambda data: data.sort_values("age", ignore_index=True), "0"),
        (lambda data: data.set_index(data.id.map("p{}".format)), "p2"),
        (lambda data: pickle.loads(pickle.dumps(data)), "1"),
    ],
)
def test_rows_fall_back_to_the_index_when_the_files_are_uncertain(change, row):
    message = complaint(change(read_table(io.StringIO(FILE))))
    assert f"(row {row}: -4)" in message
    assert "DataFrame's index" in message


def test_a_table_that_was_read_is_an_ordinary_one(tmp_path):
    data = read_table(io.StringIO(FILE))
    pd.concat([data, data]).to_parquet(tmp_path / "both.parquet")
    assert read_table(tmp_path / "both.parquet").shape == (8, 3)


def test_each_flag_has_its_own_words():
    assert read("flags", ["Dead", "alive"], role="died") == [1, 0]
    assert read("flags", ["Proband", "relative"], role="proband") == [1, 0]
    with pytest.raises(DataError, match="'Dead'"):
        read("flags", ["Dead", "alive"], role="affected")


def test_a_hemizygous_man_has_one_copy():
    columns = Columns(pd.DataFrame({"test": ["Hemizygous", "hemi", "hom"]}), {"carrier": "test"})
    assert columns.genotypes("carrier").tolist() == [1, 1, 2]
