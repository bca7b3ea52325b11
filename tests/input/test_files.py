"""Files as people save them give the clean table, or a message that names the cause."""

import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

from bayespen import DataError, FitWarning, read_table
from bayespen.data.files.writing import write_csv
from tests.input.forms import BINARY_FORMS, FILE_FORMS, save
from tests.support import table


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return read_table(io.BytesIO(content), **options)


def cells(frame):
    return frame.astype(object).where(frame.notna(), None).to_numpy().tolist()


@pytest.mark.parametrize("form", FILE_FORMS)
@pytest.mark.parametrize("name", ["kin_cohort.csv", "pedigrees.csv", "penalized_hazard.csv"])
def test_every_form_gives_the_clean_table(name, form, tmp_path):
    clean = table(name).head(60)
    found = read_table(save(clean, form, tmp_path))
    pd.testing.assert_frame_equal(found, clean, check_dtype=False, check_exact=True)
    assert isinstance(found.index, pd.RangeIndex)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("id,age\n007,1\n7,2", [["007", 1], ["7", 2]]),
        ("id,age\n1.1,1.10\n1.10,2", [["1.1", 1.1], ["1.10", 2]]),
        ("id,age\n2E3,1\n2000,2", [["2E3", 1], ["2000", 2]]),
        ("id,age\n1e+05,1\n2,2", [[100000, 1], [2, 2]]),
        ("id,age\n90071992547409931,1\n,2", [["90071992547409931", 1], [None, 2]]),
        ('id,age\n="007",1', [["007", 1]]),
        ("p;age\n51,3%;1\n2 %;.a", [[0.513, 1], [0.02, None]]),
        ("p;age\n0,5;72,542\n1;60", [[0.5, 72.542], [1, 60]]),
        ('p,age\n0.5,"1,234"\n1,60', [[0.5, "1,234"], [1, "60"]]),
        ("smoking,age\nnone,None\nunknown,3", [["none", None], ["unknown", 3]]),
        ("upper,age\nInf,+1\n3,2", [[np.inf, 1], [3, 2]]),
        ('note,age\n"a, b\nc",1\n5\'4",2', [["a, b\nc", 1], ["5'4\"", 2]]),
        ('"note" "age"\n"1" "say \\"hi\\" now" 3', [['say "hi" now', 3]]),
        ("note,age\na;b,1\nc;d,2", [["a;b", 1], ["c;d", 2]]),
        ("note,age\nat 2 or 3 a,1\nat 4 or 5 b,2", [["at 2 or 3 a", 1], ["at 4 or 5 b", 2]]),
        ("id\t\tage\n1\t\t30\n1234567\t40", [[1, 30], [1234567, 40]]),
        ("sex,site\nF,east\nM,west", [["F", "east"], ["M", "west"]]),
        ("Study,second wave,final\nsex,site,age\nF,east,3", [["F", "east", 3]]),
        ("age\n1\n2\n\x1a", [[1], [2]]),
        (",age\nAnn,1\nBo,2", [["Ann", 1], ["Bo", 2]]),
    ],
)
def test_cells_keep_their_meaning(content, expected):
    assert cells(read(content)) == expected


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("p;days\n0,5;1.234\n1;12.345,5", {"decimal": ","}, [[0.5, 1234], [1, 12345.5]]),
        ('p,days\n0.5,"1,234"', {"decimal": "."}, [[0.5, 1234]]),
        ("region,age\nNA,1\n,2", {"text": "Region"}, [["NA", 1], [None, 2]]),
        ("x,y\n1990,1991\n1,2", {"header": 2}, [[1, 2]]),
        ("a:b\n1:2", {"sep": ":"}, [[1, 2]]),
        (
            "# a pedigree\nF1 01 0\nF1\t02  01",
            {"header": None},
            [["F1", "01", "0"], ["F1", "02", "01"]],
        ),
        ("site,n\nŁódź,1".encode("cp1250"), {"encoding": "cp1250"}, [["Łódź", 1]]),
    ],
)
def test_options_settle_what_is_ambiguous(content, options, expected):
    assert cells(read(content, **options)) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n,,\n", "empty"),
        ("age,affected\n", "no rows below"),
        ("1,63.5,0\n2,70,1\n", "header=None"),
        ("a,b\n1,2\n\n3,4,5\n6,7\n8,9,1", "more in row 4, row 6"),
        ("id,age,affected\n1,63,5,1\n2,70,2,0", "more in row 2, row 3"),
        ("age,lower,upper\n1,2,3\n4,5,6,\n7,8,\n1,2,3", "more in row 3"),
        ("a b c\n1 2 3\n4 6\n" + "7 8 9\n" * 9, "fewer in row 3"),
        ('a,b\n1,2\n3,"4\n5,6\n', "row 3 has a quotation mark"),
        ("p;days\n0,5;1.234", r"column 'days' has values such as 1.234 \(row 2\)"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "neither text"),
        ("<html><table>", "a document"),
        ("a,b\n1,2".encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_what_cannot_be_read_is_named(content, message):
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message", "n_rows"),
    [
        ("a,b,c\n1,2,3\n4,5\n7,8,9", "fewer in row 3", 3),
        ("a,b,c\n1,2,3\n\nSource: the clinic", "row 4 of the file held only a note", 1),
        ('a,b,c\n1,2,"x\n4,5,y"\n7,8,z', "row 2 runs over several lines", 2),
        ("site,n\nМосква,1\nКазань,2\nНовосибирск,3".encode("cp1251"), "encoding=", 3),
    ],
)
def test_a_guess_is_never_silent(content, message, n_rows):
    with pytest.warns(FitWarning, match=message):
        assert len(read(content)) == n_rows


def test_a_level_reads_the_same_in_files_pasted_together():
    content = "site,n\nZürich,1\n".encode() + "Zürich,2\n".encode("cp1252")
    assert read(content).site.tolist() == ["Zürich", "Zürich"]


@pytest.mark.parametrize("form", ["gzip", "xz", "zip", *BINARY_FORMS])
def test_a_truncated_file_is_refused(form, tmp_path):
    content = save(table("kin_cohort.csv").head(200), form, tmp_path).read_bytes()
    # In the middle of a row: a SAS transport file cut between two rows is a valid shorter one.
    with pytest.raises(DataError, match="damaged"):
        read(content[: len(content) * 2 // 3 - 80])


def test_a_wrong_path_is_named(tmp_path):
    (tmp_path / "relatives.csv").touch()
    with pytest.raises(DataError, match=r"no such file. Did you mean 'relatives.csv'"):
        read_table(tmp_path / "relative.csv")
    with pytest.raises(DataError, match="a folder"):
        read_table(tmp_path)


def test_two_sheets_of_data_need_a_choice(tmp_path):
    path = tmp_path / "two.xlsx"
    with pd.ExcelWriter(path) as book:
        for name, age in [("First", 50), ("Second", 60)]:
            pd.DataFrame({"age": [age], "affected": True}).to_excel(book, sheet_name=name)
    with pytest.raises(DataError, match=r"'First', 'Second'. Pick one"):
        read_table(path)
    with pytest.raises(DataError, match="Did you mean 'Second'"):
        read_table(path, sheet="secnd")
    assert cells(read_table(path, sheet="second")) == cells(read_table(path, sheet=1)) == [[60, 1]]


def test_two_r_data_frames_need_a_choice(tmp_path):
    frames = {name: pd.DataFrame({"age": [age]}) for name, age in [("a", 50.0), ("b", 60.0)]}
    rdata.write_rda(tmp_path / "two.RData", frames)
    with pytest.raises(DataError, match=r"'a', 'b'. Pick one"):
        read_table(tmp_path / "two.RData")
    assert cells(read_table(tmp_path / "two.RData", sheet="b")) == [[60]]


def test_a_workbook_keeps_text_and_numbers_apart(tmp_path):
    book = openpyxl.Workbook()
    for row in [("id", "age", "p"), ("007", 63.5, 0.51), (8, "70,25", "2%")]:
        book.active.append(row)
    book.save(tmp_path / "typed.xlsx")
    assert cells(read_table(tmp_path / "typed.xlsx")) == [["007", 63.5, "0.51"], ["8", 70.25, "2%"]]


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_value_labels_give_the_meaning(write, tmp_path):
    coded = pd.DataFrame(
        {"site": [1, 2], "affected": [1, 2], "status": [0, 1], "proband": [0, 1], "age": [50, 999]}
    )
    labels = {
        "site": {1: "east", 2: "west"},
        "affected": {1: "Yes", 2: "No"},
        "status": {0: "no PD", 1: "PD"},
        "proband": {0: "yes", 1: "no"},
        "age": {999: "Unknown"},
    }
    write(coded, str(tmp_path / "coded"), variable_value_labels=labels)
    assert cells(read_table(tmp_path / "coded")) == [
        ["east", "Yes", 0, "yes", 50],
        ["west", "No", 1, "no", None],
    ]


@pytest.mark.parametrize("name", ["study.sas7bdat.gz", "stata7.dta", "workspace.RData"])
def test_files_that_r_wrote(name):
    """The first rows of the simulated study, from haven's write_sas, write.dta and save.

    The workspace also holds a function and a fitted model, and `site` as haven's labelled codes.
    """
    found = read_table(Path(__file__).parent / "saved" / name)
    pd.testing.assert_frame_equal(found, table("kin_cohort.csv").head(12), check_dtype=False)


def test_parquet_keeps_long_ids_and_a_named_index(tmp_path):
    ids = pd.array([2**60 + 1, None], dtype="Int64")
    pd.DataFrame({"id": ids, "family": [3, 4]}).set_index("family").to_parquet(tmp_path / "a")
    assert cells(read_table(tmp_path / "a")) == [[3, 2**60 + 1], [4, None]]


def test_single_precision_gives_the_number_that_was_typed(tmp_path):
    pd.DataFrame({"p": np.float32([0.51, 63.1])}).to_stata(tmp_path / "a.dta", write_index=False)
    assert read_table(tmp_path / "a.dta").p.tolist() == [0.51, 63.1]


def test_written_text_stays_text(tmp_path):
    levels = ["=1+1", "+x", "-x", "@SUM(A1)", "a\r=1", "plain", "-1"]
    written = pd.DataFrame({"=site": levels, "estimate": -0.5})
    write_csv(written, tmp_path / "risk.csv")
    raw = pd.read_csv(tmp_path / "risk.csv")
    assert raw["'=site"].tolist() == ["'=1+1", "'+x", "'-x", "'@SUM(A1)", "a\r=1", "plain", "-1"]
    assert written["=site"].tolist() == levels
    back = read_table(tmp_path / "risk.csv")
    assert back["=site"].tolist() == [level.replace("\r", "\n") for level in levels]
    assert (back.estimate == -0.5).all()


def test_commas_separate_cells_that_have_spaces_in_them():
    table = read_table(io.StringIO("Sex,By 50,By 80\nWomen,20% (14-28),55% (42-69)\n"))
    assert table.to_dict("list") == {
        "Sex": ["Women"],
        "By 50": ["20% (14-28)"],
        "By 80": ["55% (42-69)"],
    }
