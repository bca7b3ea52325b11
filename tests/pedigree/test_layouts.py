"""Each program's layout gives the same pedigrees as our own."""

import gzip

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from tests.support import public_folder, table

COLUMNS = ["family", "id", "father", "mother", "sex", "age", "affected", "carrier", "proband"]


@pytest.fixture
def ours():
    return table("pedigrees.csv")


def assert_same(read, ours, columns=COLUMNS):
    pd.testing.assert_frame_equal(read[columns], ours[columns], check_dtype=False)


def as_panelpro(ours):
    onset = ours["age"].where(ours["affected"] == 1)
    return pd.DataFrame(
        {
            "ID": ours["id"],
            "Sex": (ours["sex"] == "M").astype(int),
            "MotherID": ours["mother"].fillna(0),
            "FatherID": ours["father"].fillna(-999),
            "isProband": ours["proband"],
            "CurAge": ours["age"] + 3 * ours["affected"],
            "isAff": ours["affected"],
            "Age": onset,
            "Twins": 0,
            "geno": ours["carrier"],
            "PedigreeID": ours["family"],
        }
    )


def as_famevent(ours):
    names = ["famID", "indID", "fatherID", "motherID", "gender", "time", "status", "mgene"]
    return ours.assign(sex=(ours["sex"] == "M") * 1).set_axis([*names, "proband"], axis=1)


def as_plink(ours):
    coded = ours.assign(sex=ours["sex"].map({"M": 1, "F": 2}), affected=ours["affected"] + 1)
    return coded[[*COLUMNS[:5], "affected"]].fillna(0).astype(int)


def as_typed(ours):
    words = ours["sex"].map({"F": "female", "M": " Male"})
    return ours.assign(sex=words, father=ours["father"].fillna(0)).rename(columns=str.title)


@pytest.mark.parametrize("layout", [as_panelpro, as_famevent, as_typed])
def test_a_layout_with_headers(layout, ours, tmp_path):
    theirs = layout(ours)
    theirs.to_csv(tmp_path / "families.csv", index=False, sep=";", decimal=",")
    assert_same(bp.read_pedigrees(tmp_path / "families.csv"), ours)
    assert_same(bp.read_pedigrees(theirs), ours)
    assert theirs.equals(layout(ours))


def test_a_workbook_sheet(ours, tmp_path):
    with pd.ExcelWriter(tmp_path / "study.xlsx") as book:
        ours.head().to_excel(book, sheet_name="pilot", index=False)
        as_panelpro(ours).to_excel(book, sheet_name="all", index=False)
    assert_same(bp.read_pedigrees(tmp_path / "study.xlsx", sheet="all"), ours)


@pytest.mark.parametrize("name", ["a.fam", "a.txt", "a.pre.gz"])
def test_plink_with_a_second_table(name, ours, tmp_path):
    as_plink(ours).to_csv(tmp_path / name, sep=" ", header=False, index=False)
    more = ours[["family", "id", "age", "carrier", "proband"]].sample(frac=1, random_state=1)
    more.rename(columns={"family": "#FID", "id": "IID"}).to_csv(tmp_path / "b.csv", index=False)
    assert_same(bp.read_pedigrees(tmp_path / name, tmp_path / "b.csv"), ours)
    assert_same(bp.read_pedigrees(tmp_path / name, more.drop(columns="family")), ours)


def test_linkage_with_words_for_ids_markers_and_unknown_codes(tmp_path):
    lines = "Smith john x y 1 2 A A\nSmith mary 0 0 2 -9 A C\nSmith 007 john mary 0 1 0 0\n"
    (tmp_path / "a.ped.gz").write_bytes(gzip.compress(lines.encode()))
    data = bp.read_pedigrees(tmp_path / "a.ped.gz").astype(object).fillna("")
    assert data["id"].tolist() == ["john", "mary", "007"]
    assert data["father"].tolist() == ["x", "", "john"]
    assert data["sex"].tolist() == ["M", "F", ""]
    assert data["affected"].tolist() == [1, "", 0]


def test_a_second_table_fills_blanks_but_must_not_disagree(ours):
    fam = as_plink(ours).set_axis(range(6), axis=1)
    more = ours[["family", "id", "affected"]]
    assert_same(bp.read_pedigrees(fam.replace({5: {2: -9}}), more), ours, ["affected"])
    with pytest.raises(bp.DataError, match="disagree on 'affected' for '1 101'"):
        bp.read_pedigrees(fam, more.assign(affected=1))
    with pytest.raises(bp.DataError, match=r"twice in phenotypes.*'1 101'"):
        bp.read_pedigrees(fam, pd.concat([more, more.head(1)]))
    with pytest.raises(bp.DataError, match="Nobody in phenotypes"):
        bp.read_pedigrees(fam, more.assign(family=0))
    with pytest.warns(bp.FitWarning, match="1 rows of phenotypes name nobody.*'1 5'"):
        bp.read_pedigrees(fam, more.replace({"id": {101: 5}}))


def test_codes_that_the_layout_does_not_have_are_refused(ours, tmp_path):
    as_famevent(ours).replace({"gender": {0: 2}}).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(bp.DataError, match=r"'gender' must hold FamEvent's codes.*row 3: 2"):
        bp.read_pedigrees(tmp_path / "a.csv")


def test_numbers_for_sex_in_our_columns_are_not_guessed_at(ours):
    with pytest.warns(bp.FitWarning, match="kept as they are"):
        assert set(bp.read_pedigrees(as_plink(ours))["sex"]) == {1, 2}


def test_an_unknown_layout_is_refused_with_the_known_ones(ours):
    with pytest.raises(bp.DataError, match=r"(?s)'dad'.*PanelPRO: PedigreeID, ID"):
        bp.read_pedigrees(ours.rename(columns={"father": "dad"}))


def test_a_foreign_column_never_takes_one_of_our_names(ours):
    read = bp.read_pedigrees(as_famevent(ours).assign(age=1))
    assert_same(read, ours)
    assert (read["age_in_file"] == 1).all()


def test_the_model_names_the_files_own_rows(ours, tmp_path):
    ours.loc[4, "age"] = -1
    as_famevent(ours).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(bp.DataError, match="row 6: -1"):
        bp.PedigreePenetrance(bp.read_pedigrees(tmp_path / "a.csv"), allele_frequency=0.01)


def test_real_famevent_families():
    data = bp.read_pedigrees(public_folder() / "lynch_pedigrees.csv")
    raw = table("lynch_pedigrees.csv", public=True)
    assert data["sex"].eq("M").tolist() == raw["gender"].eq(1).tolist()
    assert np.array_equal(data["age"], raw["time"], equal_nan=True)
    assert np.array_equal(data["current_age"], raw["currentage"], equal_nan=True)
