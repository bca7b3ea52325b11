"""Each program's layout gives the same pedigrees as our own."""

import gzip
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayespen as bp
from bayespen.data.table.columns import Columns
from tests.input.forms import r_file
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


def saved(folder, content, name="study.csv"):
    (folder / name).write_text(content if isinstance(content, str) else content.to_csv(index=False))
    return folder / name


def cells(data, *names):
    return data[list(names)].astype(object).where(data[list(names)].notna(), None).values.tolist()


def as_ped(ours):
    names = ["#family_id", "individual_id", "paternal_id", "maternal_id", "sex", "phenotype"]
    return as_plink(ours).set_axis(names, axis=1).assign(carrier=ours["carrier"])


@pytest.mark.parametrize("layout", [as_panelpro, as_famevent, as_typed, as_ped])
@pytest.mark.parametrize(("yes", "no"), [("+", "-"), (1, "-"), (1, "."), ("pos", "NA")])
def test_a_mark_for_a_negative_test_reaches_codes(layout, yes, no, ours, tmp_path):
    typed = layout(ours.assign(carrier=ours["carrier"].map({1: yes, 0: no})))
    data = bp.read_pedigrees(saved(tmp_path, typed))
    found = bp.pedigree_carrier_probability(data, 0.01, codes={"carrier": {yes: 1, no: 0}})
    assert found.equals(bp.pedigree_carrier_probability(ours, 0.01))


def test_marks_survive_recoding_joining_and_stacking(tmp_path):
    fam = saved(tmp_path, "A 1 0 0 1 2\nA 2 0 0 2 -\nA 3 1 2 2 0\n", "a.fam")
    more = saved(tmp_path, "id,carrier\n1,1\n2,.\n")
    with pytest.warns(bp.FitWarning, match="no column for 'carrier' in 'a'"):
        data = bp.read_pedigrees([bp.read_pedigrees(fam, more), fam])
    codes = {"affected": {"-": 0}, "carrier": {".": 0}}
    columns = Columns(data, {name: name for name in codes}, codes=codes)
    np.testing.assert_equal(columns.flags("affected", False), [1, 0, np.nan] * 2)
    np.testing.assert_equal(columns.flags("carrier", False), [1, 0, *[np.nan] * 4])


def test_an_onset_age_of_zero_is_none_for_the_unaffected():
    people = {"ID": [1, 2, 3], "FatherID": 0, "MotherID": 0, "CurAge": [70, 60, None]}
    onsets = {"isAff": [1, 0, 0], "Age": [50, 0, 0], "isAffBC": [0, 1, 0], "AgeBC": [0, 45, 0]}
    data = bp.read_pedigrees(pd.DataFrame(people | onsets))
    assert cells(data, "age", "AgeBC") == [[50, None], [60, 45], [None, None]]


@pytest.mark.parametrize("code", [-9, -1, -999])
def test_a_negative_parent_is_unknown_unless_somebody_has_that_id(code):
    people = pd.DataFrame({"id": [1, 2], "father": [code, code], "mother": [0, 1]})
    assert cells(bp.read_pedigrees(people), "father", "mother") == [[None, None], [None, 1]]
    assert bp.read_pedigrees(people.assign(id=[1, code]))["father"].tolist() == [code, code]


@pytest.mark.parametrize("header", ["ped", "FamID", "Kindred", "family_no"])
@pytest.mark.parametrize(("layout", "usual"), [(as_typed, "Family"), (as_panelpro, "PedigreeID")])
def test_families_under_another_name(header, layout, usual, ours):
    data = bp.read_pedigrees(layout(ours).rename(columns={usual: header}))
    assert_same(data, ours)
    assert header in data


def test_a_column_that_may_name_the_families_is_pointed_out(ours):
    with pytest.warns(bp.FitWarning, match="pass family='clan'"):
        bp.read_pedigrees(ours.rename(columns={"family": "clan"}))
    with pytest.raises(bp.DataError, match="2 columns could be 'family'"):
        bp.read_pedigrees(ours.rename(columns={"family": "ped"}).assign(fam=1))


def test_advice_on_sex_follows_the_parents(ours):
    with pytest.warns(bp.FitWarning, match=r"\{2: 'M', 1: 'F'\}"):
        bp.read_pedigrees(ours.assign(sex=ours["sex"].map({"F": 1, "M": 2})))


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("a.txt", "#family_id\tsample_id\tpaternal_id\tmaternal_id\tsex\tphenotype\tage"),
        ("a.txt", "Family ID\tIndividual ID\tPaternal ID\tMaternal ID\tGender\tPhenotype\tage"),
        ("a.txt", "# fam who pa ma sex disease age"),
        ("a.ped", "famid id father mother sex affected age"),
        ("a.ped", "kin who pa ma sex disease age"),
        ("a.psam", "#FID IID PAT MAT SEX PHENO1 age"),
    ],
)
@pytest.mark.parametrize("unknown", ["0", "other", "3", "-9", "U"])
def test_a_ped_file_with_a_header(name, header, unknown, tmp_path):
    rows = f"A 1 -9 -9 1 1 70\nA 2 0 0 2 2 55\nA 3 1 2 {unknown} -9 30\n"
    text = f"{header}\n" + (rows.replace(" ", "\t") if "\t" in header else rows)
    assert cells(bp.read_pedigrees(saved(tmp_path, text, name)), *COLUMNS[:7]) == [
        ["A", 1, None, None, "M", 70, 0],
        ["A", 2, None, None, "F", 55, 1],
        ["A", 3, 1, 2, None, 30, None],
    ]


def test_a_pedigree_file_without_a_status(tmp_path):
    data = bp.read_pedigrees(saved(tmp_path, "A 1 0 0 1\nA 2 0 0 2\nA 3 1 2 2\n"))
    assert cells(data, "mother", "sex") == [[None, "M"], [None, "F"], [2, "F"]]


def test_a_status_of_0_and_1_in_a_plink_file_is_doubted(tmp_path):
    with pytest.warns(bp.FitWarning, match="nobody is affected"):
        bp.read_pedigrees(saved(tmp_path, "A 1 0 0 1 1\nA 2 0 0 2 0\n"))


def test_after_makeped_a_broken_loop_is_closed_again(tmp_path):
    """Brother and sister, 3 and 4, have a child. MAKEPED gave the brother's part as father to 6."""
    rows = [
        "1 1 0 0 3 0 0 1 1 1  1 2",
        "1 2 0 0 3 0 0 2 0 1  1 1",
        "1 3 1 2 0 4 4 1 2 2  1 2",
        "1 4 1 2 5 0 0 2 0 1  1 1",
        "1 5 6 4 0 0 0 2 0 0  0 0",
        "1 6 0 0 5 0 0 1 2 2  1 2",
    ]
    text = "".join(
        f"{row} Ped: Smith Per: {who}\n" for row, who in zip(rows, "abcdec", strict=True)
    )
    data = bp.read_pedigrees(saved(tmp_path, text, "pedfile.dat"))
    assert cells(data, "original_id", "father", "mother", "sex", "affected") == [
        ["a", None, None, "M", 0],
        ["b", None, None, "F", 0],
        ["c", 1, 2, "M", 1],
        ["d", 1, 2, "F", 0],
        ["e", 3, 4, "F", None],
    ]
    assert "proband" not in data


def test_many_markers_do_not_make_a_file_post_makeped(tmp_path):
    text = "1 1 3 4 1 2 1 2 1 1\n1 2 3 4 2 1 1 1 2 2\n1 3 0 0 1 1 1 2 1 2\n1 4 0 0 2 2 1 1 1 2\n"
    assert "".join(bp.read_pedigrees(saved(tmp_path, text))["sex"]) == "MFMF"


@pytest.mark.parametrize(
    ("more", "names", "families"),
    [
        ({}, {}, [1, 2]),
        ({}, {"names": ["Ng", "Roy"]}, ["Ng", "Roy"]),
        ({"PedigreeID": [1, 1]}, {}, ["1 (1)", "1 (2)"]),
    ],
)
def test_an_r_list_of_families(more, names, families):
    people = {"ID": [1, 2], "Sex": [0, 1], "MotherID": [None, 1], "FatherID": [None, None]}
    people |= {"isProband": [1, 0], "riskmod": (["mastectomy"], [])} | more
    file = r_file((people | {"geno": [None, None]}, people | {"geno": [1.0, 0.0]}), **names)
    with pytest.warns(bp.FitWarning, match="'riskmod'"):
        data = bp.read_pedigrees(file)
    assert data["family"].tolist() == np.repeat(families, 2).tolist()
    assert cells(data, "sex", "carrier") == [["F", None], ["M", None], ["F", 1], ["M", 0]]


def test_parents_with_made_up_negative_ids_keep_siblings_whole():
    people = pd.DataFrame({"id": [1, 2, 3], "father": [-1, -1, 0], "mother": [-2, -2, 0]})
    assert cells(bp.read_pedigrees(people), "father", "mother") == [[-1, -2], [-1, -2], [None] * 2]


def test_tables_that_spell_a_header_differently_share_the_column():
    one = pd.DataFrame({"id": [1], "father": 0, "mother": 0})
    data = bp.read_pedigrees([one.assign(BRCA1=1), one.assign(brca1=0)])
    assert data["BRCA1"].tolist() == [1, 0]


def test_polars_tables(ours):
    fam, more = as_ped(ours), ours[["id", "age", "proband"]]
    assert_same(bp.read_pedigrees(pl.from_pandas(fam), pl.from_pandas(more)), ours)


CANRISK = """##CanRisk 1.0;OVARY2=y
##menarche=14
##FamID Name Target IndivID FathID MothID Sex MZtwin Dead Age Yob BC1 BC2 OC PRO PAN Ashkn BRCA1 HOXB13 ER:PR
XXXX NA 0 m 0 0 F 0 1 61 1940 55 0 AU 0 0 0 S:P 0:0 P:N
XXXX Bo 0 f 0 0 M 0 0 0 0 0 0 0 0 0 0 T:N S:HOM 0:0
XXXX Cy 1 a f m F A 0 40 1980 0 0 0 0 0 0 0:0 T:HET 0:0
XXXX Di 0 b f m F A 0 40 1980 38 0 0 0 0 0 0:0 0:0 0:0
"""  # noqa: E501


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("sep", [" ", "\t", ";"])
def test_a_canrisk_file(encoding, sep):
    text = CANRISK.replace(" ", sep).replace("\n", "\r\n")
    data = bp.read_pedigrees(io.BytesIO(text.encode(encoding)))
    assert cells(data, "id", "mother", "twin", "name", "target", "current_age", "birth_year") == [
        ["m", None, None, "NA", 0, 61, 1940],
        ["f", None, None, "Bo", 0, None, None],
        ["a", "m", "A", "Cy", 1, 40, 1980],
        ["b", "m", "A", "Di", 0, 40, 1980],
    ]
    assert cells(data, "BC1", "age_BC1", "OC", "age_OC", "PRO", "BRCA1", "HOXB13", "ER", "PR") == [
        [1, 55, 1, None, None, 1, None, 1, 0],
        [0, None, None, None, 0, 0, 2, None, None],
        [0, 40, 0, 40, None, None, 1, None, None],
        [1, 38, 0, 40, None, None, None, None, None],
    ]
    assert "proband" not in data


def test_canrisk_families_do_not_merge_on_their_label(tmp_path):
    files = [saved(tmp_path, CANRISK * count, f"{count}.txt") for count in (1, 2)]
    assert bp.read_pedigrees(files[1])["family"].nunique() == 2
    for source in [files, tmp_path, {"a": files[0], "b": files[0], "c": files[0]}]:
        assert bp.read_pedigrees(source).groupby("family").size().tolist() == [4, 4, 4]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 55 ", " 5x ", r"'BC1' must hold 0, an age or AU.*row 4: '5x'"),
        ("T:N", "T:Q", r"'BRCA1' must hold.*row 5: 'T:Q'"),
        ("Cy 1", "1", "row 6 has 19 fields, but the header above it has 20"),
    ],
)
def test_a_faulty_canrisk_field_is_named(old, new, message):
    with pytest.raises(bp.DataError, match=message):
        bp.read_pedigrees(io.StringIO(CANRISK.replace(old, new)))


@pytest.mark.parametrize(
    ("name", "families", "onsets", "tests"),
    [
        ("d0.canrisk", 1, [40, 55], [1]),
        ("d1.canrisk2", 1, [40, 55], [1]),
        ("d3.4x.canrisk", 4, [55, 56, 21, 55], [1, 1, 1]),
        ("d3.bwa", 1, [21, 43], [0, 1]),
        ("d6.canrisk3", 1, [55, 40], [1]),
        ("d7.canrisk4", 1, [55, 40], [0]),
    ],
)
def test_the_files_of_canrisks_own_tests(name, families, onsets, tests):
    data = bp.read_pedigrees(public_folder() / "canrisk" / name)
    assert data["family"].nunique() == data["target"].sum() == families
    assert data["age_BC1"][data["BC1"] == 1].tolist() == onsets
    assert data["BRCA1"].dropna().tolist() == tests


def test_a_canrisk_file_fits_like_the_table_that_it_was_made_from():
    ours = bp.simulate("pedigrees", families=15, random_seed=1).data
    fields = {
        "FamID": ours["family"],
        "Name": "x",
        "Target": ours["proband"],
        "IndivID": ours["id"],
    }
    fields |= {"FathID": ours["father"].fillna(0), "MothID": ours["mother"].fillna(0)}
    fields |= {"Sex": ours["sex"], "Age": ours["current_age"], "Yob": 0}
    fields |= {"BC1": ours["age"] * ours["affected"], "Ashkn": 0}
    fields |= {"BRCA1": ours["carrier"].map({1: "S:P", 0: "T:N"}).fillna("0:0")}
    text = "##CanRisk 2.0\n##" + pd.DataFrame(fields).to_csv(sep="\t", index=False)
    roles = {"age": "age_BC1", "affected": "BC1", "carrier": "BRCA1", "proband": "target"}
    simple = {"allele_frequency": 0.01, "baseline": "weibull", "hazard_ratio": "constant"}
    theirs = bp.PedigreePenetrance(bp.read_pedigrees(io.StringIO(text)), **roles, **simple)
    expected = bp.PedigreePenetrance(ours, **simple).fit_reference().risk(60)
    pd.testing.assert_frame_equal(theirs.fit_reference().risk(60), expected)


TRIO = {
    "family": "AAAA",
    "id": "1234",
    "father": "0011",
    "mother": "0022",
    "sex": "1221",
    "aff": "1221",
}


def ped_file(header, order, name="a.ped"):
    rows = zip(*(TRIO[column] for column in order.split()), strict=True)
    file = io.BytesIO((header + "".join(f"\n{' '.join(row)}" for row in rows)).strip().encode())
    file.name = name
    return file


@pytest.mark.parametrize("comment", ["", "# ", "#"])
@pytest.mark.parametrize(
    ("header", "order"),
    [
        ("id fid mid sex aff", "id father mother sex aff"),
        ("famid id fid mid sex aff", "family id father mother sex aff"),
        ("FID IID MID PID SEX PHENO", "family id mother father sex aff"),
        ("pid id fid mid sex aff", "family id father mother sex aff"),
        ("ped pid fid mid sex aff", "family id father mother sex aff"),
        ("family indiv mother father sex aff", "family id mother father sex aff"),
        ("family who mum dad sex disease", "family id mother father sex aff"),
        ("who dad mum sex disease", "id father mother sex aff"),
        ("ego sex sire dam status kindred", "id sex father mother aff family"),
        ("Familie Person Mutter Vater Geschlecht Status", "family id mother father sex aff"),
        ("fam who pa ma aff sex", "family id father mother aff sex"),
    ],
)
def test_a_header_is_never_overridden_by_position(comment, header, order):
    data = bp.read_pedigrees(ped_file(comment + header, order))
    assert data["family"].nunique() == 1
    assert cells(data, "id", "father", "mother", "sex", "affected")[2:] == [
        [3, 1, 2, "F", 1],
        [4, 1, 2, "M", 0],
    ]


def test_a_name_that_is_not_known_goes_by_position_with_a_warning():
    with pytest.warns(bp.FitWarning, match="'s' as sex, 'ill' as affected"):
        data = bp.read_pedigrees(ped_file("fam id fa mo s ill", "family id father mother sex aff"))
    assert data["affected"].tolist() == [0, 1, 1, 0]


def test_an_age_in_the_place_of_the_status_stays_an_age():
    data = bp.read_pedigrees(ped_file("fam who pa ma sex age", "family id father mother sex aff"))
    assert "affected" not in data and data["age"].tolist() == [1, 2, 2, 1]


@pytest.mark.parametrize(
    ("header", "order", "fault"),
    [
        ("", "id father mother sex aff", "holds the id 0"),
        ("", "id family father mother sex aff", "found in the first column"),
        ("", "family id mother father sex aff", "fathers female"),
        ("a sex b c id d", "family sex father mother id aff", "does not say which columns"),
    ],
)
@pytest.mark.filterwarnings("ignore:some names")
def test_columns_that_go_by_position_are_checked_for_sense(header, order, fault):
    with pytest.raises(bp.DataError, match=fault):
        bp.read_pedigrees(ped_file(header, order))


def test_a_folder_is_read_without_the_files_that_systems_leave_in_it(tmp_path):
    saved(tmp_path, "f 1 0 0 1 1\nf 2 0 0 2 2\nf 3 1 2 2 2\n", "a.ped")
    for name in "desktop.ini", "Thumbs.db", ".DS_Store", "~$a.xlsx", "a.ped~":
        saved(tmp_path, "[.ShellClassInfo]\n", name)
    assert len(bp.read_pedigrees(tmp_path)) == 3


def canrisk_rows(family, genes=9):
    rows = [
        "a 0 pa 0 0 M 0 0 70 1950 0 0 0 0 0 0 0:0",
        "b 0 ma 0 0 F 0 0 68 1952 45 0 0 0 0 0 0:0",
        "c 1 kid pa ma F 0 0 40 1980 0 0 0 0 0 0 0:0",
    ]
    return [f"{family} {row}{' 0:0' * (genes - 2)} S:P 0:0:0:0:0" for row in rows]


def canrisk(*lines):
    return bp.read_pedigrees(io.StringIO("\n".join(lines)))


@pytest.mark.parametrize(
    ("version", "genes", "last"),
    [("1.0", 8, "BRIP1"), ("2.0", 9, "BRIP1"), ("3.0", 9, "BRIP1"), ("4", 10, "HOXB13")],
)
def test_the_version_of_a_canrisk_file_fixes_its_columns(version, genes, last):
    data = canrisk(f"##CanRisk {version}", "##height=165", *canrisk_rows("K", genes))
    assert data["age_BC1"].tolist() == [70, 45, 40] and data[last].tolist() == [1, 1, 1]
    with pytest.warns(bp.FitWarning, match="read by the version"):
        stale = canrisk(f"##CanRisk {version}", CANRISK.splitlines()[2], *canrisk_rows("K", genes))
    assert stale.equals(data)


def test_where_a_canrisk_family_ends():
    first, other = canrisk_rows("K"), canrisk_rows("FamID")
    for lines, sizes in [
        ([*first, *other, *canrisk_rows("NA")], [3, 3, 3]),
        ([*first[:2], "##height=165", first[2]], [3]),
        ([*first[:2], *other, first[2]], [3, 3]),
        ([*first, *other, *first], [3, 3, 3]),
    ]:
        assert canrisk("##CanRisk 3.0", *lines)["family"].value_counts().tolist() == sizes
