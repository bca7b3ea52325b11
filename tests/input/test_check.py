"""`model.check()` and `bayespen check`."""

import pickle

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.cli import main
from tests.input.test_doubts import MODELS, build, study

SMALL = """family,age,affected,carrier_prob,carrier,sex,weight
1,40,1,0.5,1,F,60
1,70,0,0.5,,M,80
1,,1,0.5,,F,70
2,65,0,0.0,0,F,55
2,55,1,0.0,,M,90
3,80,0,0.5,,<b>,75
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "small.csv").write_text(SMALL)
    return tmp_path / "small.csv"


def test_the_counts_of_a_table_that_can_be_counted_by_eye(file):
    with pytest.warns(bp.FitWarning):
        model = bp.KinCohort(bp.read_table(file), hazard_ratio="constant", missing="drop")
    report = model.check()
    groups = report.groups.set_index("group")
    assert groups.loc["everyone"].tolist() == [5, 3, 2, 80]
    assert groups.loc["tested, positive"].tolist() == [1, 1, 1, 40]
    assert groups.loc["untested"].tolist() == [3, 3, 1, 80]
    assert groups.loc["sex = M"].tolist() == [2, 2, 1, 70]
    assert report.ages.to_numpy().tolist() == [
        ["age", "affected", 2, 40, 47.5, 55],
        ["age", "unaffected", 3, 65, 70, 80],
    ]
    assert sorted(report.missing.to_numpy().tolist()) == [["age", 1, 1, 0], ["carrier", 4, 2, 2]]
    assert "lower the risk" in report.doubts[0] and "weights='weight'" in report.doubts[1]
    assert "6, of which 1 left out" in str(report) and "Doubts" in str(report)
    assert "&lt;b&gt;" in report._repr_html_() and "<b>" not in report._repr_html_()


@pytest.mark.parametrize("name", MODELS)
def test_every_model_reports(name):
    data = study(name)
    report = pickle.loads(pickle.dumps(build(name, data))).check()
    onsets = data["affected"].sum() if "affected" in data else np.isfinite(data["upper"]).sum()
    assert report.groups.loc[0, ["people", "onsets"]].tolist() == [len(data), onsets]
    assert str(report).endswith("No doubts.")


def test_periods_are_not_people():
    data = study("smooth").assign(id=lambda t: t.index, entry=0.0)
    half = data["age"] / 2
    periods = pd.concat([data.assign(age=half, affected=0), data.assign(entry=half)])
    assert build("smooth", periods).check().groups.loc[0, "people"] == len(data)


def test_the_readers_warnings_are_in_the_report(tmp_path):
    path = tmp_path / "noted.csv"
    path.write_text(study("kin").to_csv(index=False) + "\n\nChecked in May\n")
    with pytest.warns(bp.FitWarning) as caught:
        data = bp.read_table(path)
    assert build("kin", data).check().doubts == (str(caught[0].message),)


def check(capsys, design, file, *flags):
    status = main(["check", design, str(file), *flags])
    printed, errors = capsys.readouterr()
    assert errors == ""
    return status, " ".join(printed.split())


def test_the_command_words_its_doubts_as_flags(capsys, file):
    status, printed = check(capsys, "kin-cohort", file, "--missing=drop", "--hazard-ratio=constant")
    assert status == 0
    assert "everyone 5 3 2 80" in printed and "--weights weight" in printed


def test_the_command_reports_on_a_table_that_is_refused(capsys, file):
    status, printed = check(capsys, "kin-cohort", file)
    assert status == 1
    for part in ("everyone 6 3 3 80", "--weights weight", "Refused", "'age' is missing in 1 row"):
        assert part in printed
    status, printed = check(capsys, "case-control-onset", file)
    assert status == 1 and "rows 6" in printed and "no column 'age_onset'" in printed


def test_pedigrees_are_checked_without_an_allele_frequency(capsys, tmp_path):
    study("pedigree").to_csv(tmp_path / "tree.csv", index=False)
    status, printed = check(capsys, "pedigree", tmp_path / "tree.csv")
    assert status == 0 and "probands 15 15 15" in printed


def test_weights_on_the_command_line(tmp_path):
    data = study("kin").assign(w=lambda t: 1 + t["family"] % 3)
    data.to_csv(tmp_path / "a.csv", index=False)
    flags = "--weights w --method em --bootstrap 0 --baseline weibull --hazard-ratio constant"
    files = [str(tmp_path / "a.csv"), "--out", str(tmp_path / "out")]
    assert main(["fit", "kin-cohort", *files, *flags.split(), "--ages", "70"]) == 0
    expected = build("kin", data, weights="w").fit_reference(0).risk(70)["estimate"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out" / "risk.csv")["estimate"], expected)


@pytest.mark.parametrize(
    ("study", "model", "options"),
    [
        ("lrrk2", bp.KinCohort, {"baseline": "weibull"}),
        ("pedigrees", bp.PedigreePenetrance, {"allele_frequency": 0.01}),
        ("biobank", bp.Cohort, {"prevalent": "exclude"}),
        ("lrrk2", bp.PenalizedHazard, {}),
        ("case_control_family", bp.CaseControlFrailty, {}),
        ("case_control_onset", bp.CaseControlOnset, {}),
    ],
)
@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
def test_ages_in_whole_years_are_pointed_out(study, model, options):
    data = bp.simulate(study, random_seed=1).data
    ages = data.filter(regex="age|entry") // 1
    whole, exact = data.assign(**ages), data.assign(**ages + 0.25)
    for data, rounding, noted in (exact, None, False), (whole, "down", False), (whole, None, True):
        built = model(data, age_rounding=rounding, **options)
        assert any("whole years" in note for note in built.check().notes) == noted
        assert ("are whole years" in " ".join(repr(built).split())) == noted
        assert not any("are whole years" in doubt for doubt in built.check().doubts)
