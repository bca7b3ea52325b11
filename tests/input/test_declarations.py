"""What a file says about its cells is honoured or challenged, and `codes` has the last word."""

import io
import pickle
import re
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

from bayespen import DataError, FitWarning, read_table
from bayespen.data.table.cells import Cells
from bayespen.data.table.columns import Columns
from bayespen.data.table.frames import as_dataframe
from bayespen.data.table.origin import reading_notes
from tests.input.forms import r_bytes, r_file

NAN = np.nan
SAVED = Path(__file__).parent / "saved"


def read(data, reader, name="x", **options):
    """A column as a model gets it, under a role that raises no doubts of its own."""
    columns = Columns(data, {} if reader == "covariates" else {"value": name}, **options)
    if reader == "covariates":
        values = columns.covariates([name], required=False)[name]
    else:
        values = getattr(columns, reader)("value", required=False)
    columns.finish()
    return values.tolist()


def csv(*cells):
    return read_table(io.StringIO("n,x\n" + "".join(f"{n},{c}\n" for n, c in enumerate(cells))))


@pytest.mark.parametrize("mark", ["-", "NA", ".", "?", "n/a", "None", "unknown", ".a", "#N/A"])
@pytest.mark.parametrize("yes", ["1", "pos"])
def test_a_mark_is_blank_unless_codes_give_it_a_meaning(mark, yes):
    data = csv(yes, mark, "", "NULL")
    assert yes == "pos" or data["x"].dtype == float
    np.testing.assert_equal(read(data, "genotypes", codes={"x": {mark: 0}}), [1, 0, NAN, NAN])
    if mark != "None":
        np.testing.assert_equal(read(data, "genotypes"), [1, NAN, NAN, NAN])


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.sort_values("n", ascending=False, ignore_index=True)[::-1],
        lambda data: pd.concat([data[:2], data[2:]], ignore_index=True),
        lambda data: pd.DataFrame({"n": [0, 1, 2]}).merge(data),
        lambda data: pickle.loads(pickle.dumps(data)),
        lambda data: data.rename(columns={"x": "y"}).assign(x=lambda d: d["y"]),
    ],
)
def test_marks_survive_what_people_do_to_a_table(change):
    ages, regions = change(csv(5, "none", "")), change(csv("EU", "NA", ""))
    np.testing.assert_equal(read(ages, "numbers", codes={"x": {"none": 0}}), [5, 0, NAN])
    found = read(regions, "covariates", codes={"x": {"NA": "America"}})
    np.testing.assert_equal(found, ["EU", "America", NAN])


@pytest.mark.parametrize("yes", ["1", "pos"])
def test_the_rows_of_each_undeclared_mark_are_known(yes):
    column = csv(yes, "-", "NA", "", "-", "unknown")["x"]

    def rows(*declared):
        marks = Cells(column, *declared).marks()
        return {mark: np.flatnonzero(mask).tolist() for mark, mask in marks.items()}

    assert rows((), {}) == {"-": [1, 4], "na": [2], "unknown": [5]}
    assert rows(["NA"], {"-": 0}) == {"unknown": [5]}
    assert Cells(column[:1], (), {}).marks() == {}


def test_a_code_for_empty_cells_spares_other_marks():
    codes = {"x": {"": 0}}
    np.testing.assert_equal(read(csv("yes", "", "?"), "flags", codes=codes), [1, 0, NAN])
    assert read(csv("yes", "NA"), "flags", codes=codes) == [1, 0]
    assert read(pd.DataFrame({"x": [1, NAN]}), "flags", codes={"x": {NAN: 0}}) == [1, 0]


@pytest.mark.parametrize("codes", [None, {"x": {"+": 1}}, {"x": {"+": 1, "-": 0}}])
def test_beside_a_plus_a_minus_is_negative(codes):
    data = csv("+", "-", "")
    assert data["x"].tolist()[:2] == ["+", "-"]
    np.testing.assert_equal(read(data, "genotypes", codes=codes), [1, 0, NAN])
    np.testing.assert_equal(read(data, "covariates"), ["+", "-", NAN])


def test_a_minus_beside_another_no_is_not_guessed_at():
    with pytest.raises(DataError, match=re.escape("codes={'x': {'+': ..., '-': ...}}")):
        read(csv("+", "-", "neg"), "genotypes")


@pytest.mark.parametrize(
    ("reader", "cells", "advice"),
    [
        ("genotypes", ["pos", "neg", "VUS"], "codes={'x': {'VUS': ...}}"),
        ("genotypes", ["G2019S", "-"], "codes={'x': {'-': ..., 'G2019S': ...}}"),
        ("flags", [0, 1, 2], "If 0 means unknown, 1 no and 2 yes"),
        ("ages", [50, ">89"], "codes={'x': {'>89': ...}}"),
        ("ages", [50, "#VALUE!"], "Repair"),
    ],
)
def test_advice_invents_no_meaning(reader, cells, advice):
    with pytest.raises(DataError, match=re.escape(advice)) as error:
        read(csv(*cells), reader)
    assert "na_values" not in str(error.value)
    with pytest.raises(ValueError, match="replace each"):
        read(csv(*cells), reader, codes={"x": {cells[-1]: ...}})


def test_a_column_that_shows_its_decimal_mark_has_no_thousands():
    data = read_table(io.StringIO("bmi;p\n24.125;0,5\n27.5;1"), decimal=",")
    assert data["bmi"].tolist() == [24.125, 27.5]


def by_readstat(write):
    def save(name, values, labels, folder):
        table = pd.DataFrame({name: values})
        write(table, str(folder / "coded"), variable_value_labels={name: labels})
        return folder / "coded"

    return save


def by_haven(name, values, labels, folder):
    named = r_bytes(list(map(float, labels)), names=list(labels.values()))
    attributes = {"labels": named, "class": ["haven_labelled", "vctrs_vctr", "double"]}
    return r_file({name: r_bytes(list(map(float, values)), **attributes)})


@pytest.fixture(
    params=[by_readstat(pyreadstat.write_sav), by_readstat(pyreadstat.write_dta), by_haven],
    ids=["spss", "stata", "haven"],
)
def labelled(request, tmp_path):
    return lambda *column: read_table(request.param(*column, tmp_path))


@pytest.mark.parametrize(
    "labels", [{0: "PD onset", 1: "censored"}, {0: "PD", 1: "no PD"}, {1: "disease-free"}]
)
def test_labels_that_contradict_a_status_are_challenged(labelled, labels):
    data = labelled("affected", [0, 1, 1], labels)
    with pytest.raises(DataError, match="'affected'"):
        read(data, "flags", "affected")
    assert read(data, "flags", "affected", codes={"affected": {0: 1, 1: 0}}) == [1, 0, 0]


def test_labels_that_agree_leave_a_status_as_numbers(labelled):
    data = labelled("affected", [0, 1, 9], {0: "no PD", 1: "PD", 9: "Don't know"})
    np.testing.assert_equal(data["affected"].tolist(), [0, 1, NAN])


@pytest.mark.parametrize(
    ("values", "labels"),
    [([0, 1], {0: "Not tested", 1: "carrier"}), ([2, 1], {2: "untested"})],
)
def test_a_number_labelled_as_untested_is_no_result(labelled, values, labels):
    data = labelled("carrier", values, labels)
    np.testing.assert_equal(read(data, "genotypes", "carrier"), [NAN, 1])


def test_a_lone_contrary_label_warns_under_any_name(labelled):
    with pytest.warns(FitWarning, match="1 as 'censored'"):
        labelled("pd", [0, 1], {1: "censored"})
    assert labelled("smoker", [0, 1], {1: "smoker"})["smoker"].tolist() == [0, 1]


def test_labels_that_cannot_be_judged_are_shown(labelled):
    with pytest.warns(FitWarning, match="0 as 'sjuk', 1 as 'frisk'"):
        data = labelled("affected", [0, 1], {0: "sjuk", 1: "frisk"})
    assert "'sjuk'" in reading_notes(data)[0]


@pytest.mark.parametrize("label", ["Don't know", "Refused", "Not applicable", "No answer"])
def test_an_age_labelled_as_no_answer_is_blank(labelled, label):
    data = labelled("age", [50, 99], {99: label})
    np.testing.assert_equal(data["age"].tolist(), [50, NAN])
    assert read(data, "ages", "age", codes={"age": {99: 99}}) == [50, 99]


def test_any_other_label_among_ages_warns(labelled):
    with pytest.warns(FitWarning, match="98 as 'ei tietoa'"):
        assert labelled("age", [50, 98], {98: "ei tietoa"})["age"].tolist() == [50, 98]
    assert labelled("pain", [1, 3, 5], {1: "low", 5: "high"})["pain"].tolist() == [1, 3, 5]


def test_labels_keep_the_order_of_their_codes_and_answer_to_either(labelled):
    data = labelled("x", [3, 1, 2], {1: "never", 2: "former", 3: "current"})
    assert data["x"].cat.categories.tolist() == ["never", "former", "current"]
    codes = {"x": {1: 0, "Former": 1, 3: 1}}
    assert read(pickle.loads(pickle.dumps(data)), "flags", codes=codes) == [1, 0, 1]
    np.testing.assert_equal(read(data, "covariates", na_values=[2]), ["current", "never", NAN])


def test_sas_keeps_its_labels_in_a_catalog_beside_the_table(tmp_path, monkeypatch):
    """No Python library writes a catalog, so the one that would be read is made up."""
    table = pd.DataFrame({"x": [2.0, 1.0], "code": ["1", "2"]})
    formats = {"x": "SMOKE8.", "code": "$SEX"}
    pyreadstat.write_xport(table, str(tmp_path / "a.xpt"), variable_format=formats)
    (tmp_path / "formats.sas7bcat").touch()
    labels = {"SMOKE": {1.0: "never", 2.0: "ever"}, "$SEX": {"1": "F", "2": "M"}}
    catalog = None, SimpleNamespace(value_labels=labels)
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda path: catalog)
    assert read_table(tmp_path / "a.xpt").values.tolist() == [["ever", "F"], ["never", "M"]]


def test_declared_missing_values(tmp_path):
    table = pd.DataFrame({"x": [50.0, 98, 99, -1], "site": ["a", "zz", "b", "c"]})
    ranges = {"x": [{"lo": 98, "hi": 99}, -1], "site": ["zz"]}
    pyreadstat.write_sav(table, str(tmp_path / "a.sav"), missing_ranges=ranges)
    spss = {"class": ["haven_labelled_spss", "haven_labelled"]}
    haven = {
        "x": r_bytes(table["x"].tolist(), na_values=[-1.0], na_range=[98.0, np.inf], **spss),
        "site": r_bytes(table["site"].tolist(), na_values=["zz"], **spss),
    }
    for data in read_table(tmp_path / "a.sav"), read_table(r_file(haven)):
        np.testing.assert_equal(data["x"].tolist(), [50, NAN, NAN, NAN])
        assert data["site"].isna().tolist() == [False, True, False, False]
        np.testing.assert_equal(read(data, "ages", codes={"x": {98: 98}}), [50, 98, NAN, NAN])


def test_a_factor_keeps_its_order_and_stays_a_factor(tmp_path):
    levels = ["never", "unused", "current"]
    smoking = r_bytes([3, 1, None], levels=levels, **{"class": ["factor"]})
    stage = r_bytes([1, 2, 3], levels=["1", "2", "4"], **{"class": ["ordered", "factor"]})
    from_r = read_table(r_file({"x": smoking, "stage": stage}))
    assert read(from_r, "covariates", "stage") == ["1", "2", "4"]
    table = pd.DataFrame({"x": pd.Categorical(["current", "never", None], levels), "y": [*"cba"]})
    table.to_parquet(tmp_path / "a")
    for data in from_r, read_table(tmp_path / "a"):
        assert data["x"].cat.categories.tolist() == ["never", "current"]
        assert data["x"].cat.codes.tolist() == [1, 0, -1]
    assert data["y"].dtype == object


def test_the_other_types_of_r():
    bits = np.array([2**60 + 1, 7, -(2**63)]).view(float).tolist()
    columns = {
        "id": r_bytes(bits, **{"class": ["integer64"]}),
        "born": r_bytes([0.0, 366.0, NAN], **{"class": ["Date"]}),
        "scaled": r_bytes([1.5, 2.0, 3.0], dim=[3, 1]),
        "surv": r_bytes([1.0] * 6, dim=[3, 2], **{"class": ["Surv"]}),
        "visits": ([1], [2, 3], ["x"]),
        "inner": {"a": [1, 2, 3]},
    }
    with pytest.warns(FitWarning, match="'surv', 'visits', 'inner' hold lists"):
        data = read_table(r_file(columns))
    assert list(data) == ["id", "born", "scaled"]
    assert read(data, "labels", "id") == [str(2**60 + 1), "7", None]
    assert data["born"].dt.year.tolist()[:2] == [1970, 1971]


def workbook(*rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return io.BytesIO(file.getvalue())


def open_document(error):
    cells = [
        '"string"><text:p>x</text:p>',
        '"float" office:value="60">',
        f'"string" office:string-value="" calcext:value-type="error"><text:p>{error}</text:p>',
    ]
    cell = "<table:table-cell office:value-type={}</table:table-cell>"
    row = f"<table:table-row>{cell}</table:table-row>"
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        rows = "".join(map(row.format, cells))
        archive.writestr("content.xml", f'<table:table table:name="a">{rows}</table:table>')
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize(
    ("file", "error"),
    [
        (workbook(["x"], [60], ["#DIV/0!"]), "#DIV/0!"),
        (workbook(["x"], [60], ["=A2+1"]), "#FORMULA!"),
        (open_document("#REF!"), "#REF!"),
        (SAVED / "errors.xls", "#VALUE!"),
    ],
    ids=["xlsx", "never calculated", "ods", "xls"],
)
def test_an_error_cell_is_not_a_blank(file, error):
    with pytest.raises(DataError, match=re.escape(f"row 3: '{error}'")):
        read(read_table(file), "ages")


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_number_cell_has_no_thousands(decimal):
    file = workbook(["bmi", "p"], [24.125, "0,51"], [27.375, "0,02"])
    assert read_table(file, decimal=decimal).to_dict("list") == {
        "bmi": [24.125, 27.375],
        "p": [0.51, 0.02],
    }


@pytest.mark.parametrize("form", [pl.DataFrame.lazy, pl.DataFrame.clone, pa.table])
def test_polars_and_arrow_tables(form):
    table = pl.DataFrame(
        {
            "id": [2**60 + 1, None],
            "age": [61, None],
            "met": pl.Series(["z", "a"], dtype=pl.Categorical),
            "ordered": pl.Series(["a", "z"], dtype=pl.Enum(["z", "a"])),
        }
    )
    data = as_dataframe(form(table))
    assert read(data, "labels", "id") == [str(2**60 + 1), None]
    np.testing.assert_equal(read(data, "ages", "age"), [61, NAN])
    levels = Columns(data, {}).covariates(["met", "ordered"])
    assert [levels[name].cat.categories[0] for name in levels] == ["a", "z"]
