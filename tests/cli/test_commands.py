import signal
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.cli import main
from bayespen.cli.designs import DESIGNS
from tests.support import DATA, public_folder, table

RELATIVES = DATA / "kin_cohort.csv"
QUICK = ["--method", "em", "--bootstrap", "0"]


@pytest.fixture
def run(capsys, tmp_path):
    """Run `bayespen fit` into a fresh folder, for its exit status, output and errors."""

    def run(*flags, design="kin-cohort", file=RELATIVES, out=tmp_path / "out"):
        try:
            status = main(["fit", design, str(file), "--out", str(out), *map(str, flags)])
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return run


def test_the_files_hold_what_python_gives(run, tmp_path):
    flags = "--method em --bootstrap 20 --seed 3 --hazard-ratio constant --by sex --ages 60 70"
    status, printed, _ = run(*flags.split(), "--formula", "carrier + sex", "--ci-prob", "0.9")
    model = bp.KinCohort(table("kin_cohort.csv"), formula="carrier + sex", hazard_ratio="constant")
    fit = model.fit_reference(bootstrap=20, random_seed=3)
    risk, out = fit.risk([60, 70], by="sex", ci_prob=0.9), tmp_path / "out"
    assert status == 0
    pd.testing.assert_frame_equal(pd.read_csv(out / "risk.csv").iloc[:, :-1], risk.iloc[:, :-1])
    np.testing.assert_allclose(pd.read_csv(out / "summary.csv")["lower"], fit.summary(0.9)["lower"])
    np.testing.assert_allclose(bp.load(out / "fit.nc").risk(80)["upper"], fit.risk(80)["upper"])
    assert (out / "risk.png").read_bytes().startswith(b"\x89PNG")
    for text in (printed, (out / "report.txt").read_text()):
        assert "90% confidence intervals" in text
        assert f"{risk['estimate'][0]:.3f}" in text


@pytest.mark.parametrize(
    ("design", "file", "flags"),
    [
        ("penalized-hazard", "penalized_hazard.csv", "--kappa 100"),
        ("case-control-family", "case_control_family_gamma.csv", "--bandwidth 0.5 --bootstrap 5"),
        ("case-control-frailty", "case_control_family_gamma.csv", "--law gamma"),
        ("case-control-onset", "case_control_onset_weibull.csv", "--estimator one_step"),
        ("pedigree", "pedigrees.csv", "--allele-frequency 0.01 --baseline weibull --bootstrap 0"),
    ],
)
def test_every_design_has_its_command(run, tmp_path, design, file, flags):
    status, printed, errors = run(
        "--method", "reference", *flags.split(), design=design, file=DATA / file
    )
    assert status == 0, errors
    assert printed.startswith(DESIGNS[design])
    assert pd.read_csv(tmp_path / "out" / "risk.csv")["estimate"].between(0, 1).all()
    assert (tmp_path / "out" / "carrier_probabilities.csv").exists() == (design == "pedigree")


def test_real_families_by_all_three_methods(run, tmp_path):
    file, risks = public_folder() / "lynch_relatives.csv", {}
    for method in ("em", "map", "nuts"):
        flags = ["--method", method, "--ages", "50,60", "--seed", "1"]
        status, _, errors = run(*flags, file=file, out=tmp_path / method)
        assert status == 0, errors
        risks[method] = pd.read_csv(tmp_path / method / "risk.csv")
    np.testing.assert_allclose(risks["map"]["estimate"], risks["em"]["estimate"], atol=1e-4)
    assert risks["em"]["estimate"].between(risks["nuts"]["lower"], risks["nuts"]["upper"]).all()


def test_the_demo_shows_three_fits_beside_the_truth(capsys, tmp_path):
    # An earlier demo's results may be replaced.
    for name in ("simulated_study.csv", "risk.csv"):
        (tmp_path / name).touch()
    assert main(["demo", "--out", str(tmp_path)]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "group age truth EM MAP NUTS" in printed
    assert round(float(printed.split("without priors ")[1].split()[0])) == 66
    risks = pd.read_csv(tmp_path / "risk.csv").set_index("method")
    np.testing.assert_allclose(risks["estimate"]["MAP"], risks["estimate"]["EM"], atol=1e-4)
    nuts = risks.loc["NUTS"]
    assert (abs(nuts["estimate"] - nuts["truth"]) < 4 * nuts["se"]).all()


def test_a_saved_fit_gives_another_report(run, tmp_path, capsys):
    assert run(*QUICK, "--hazard-ratio", "constant", "--ages", 65)[0] == 0
    saved, page = tmp_path / "out" / "fit.nc", tmp_path / "new" / "study.html"
    command = ["report", str(saved), "--out", str(page), "--ages", "77", "--title", "<Our study>"]
    assert main(command) == 0
    for age, file in [(65, saved.with_name("report.html")), (77, page)]:
        risk = bp.load(saved).risk(age)["estimate"][0]
        assert f"<td>{age}</td><td>{100 * risk:.1f}%" in file.read_text(encoding="utf-8")
    assert "&lt;Our study&gt;" in page.read_text(encoding="utf-8")
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_an_untidy_file_and_hostile_levels(run, tmp_path):
    clean = table("kin_cohort.csv")
    untidy = clean.rename(columns={"affected": "Status"}).assign(
        Status=lambda data: data["Status"] + 1,
        sex=clean["sex"].map({"F": "=1+1", "M": r"[red]$\x$"}),
    )
    untidy.to_csv(tmp_path / "untidy.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    flags = [*QUICK, "--formula", "carrier + sex", "--by", "sex", "--affected", "status"]
    status, _, errors = run(*flags, file=tmp_path / "untidy.csv")
    assert status == 1
    assert "--codes" in errors
    status, printed, _ = run(*flags, "--codes", "status:1=0,2=1", file=tmp_path / "untidy.csv")
    assert status == 0
    assert r"[red]$\x$" in printed
    written = pd.read_csv(tmp_path / "out" / "risk.csv")
    assert written["sex"][0] == "'=1+1"
    fit = bp.KinCohort(clean, formula="carrier + sex").fit_reference(bootstrap=0)
    risk = fit.risk(written["age"].unique(), by="sex")
    np.testing.assert_allclose(written["estimate"], risk["estimate"], atol=1e-6)


@pytest.fixture
def unfitted(monkeypatch):
    def too_late(*arguments, **keywords):
        pytest.fail("the fit was started")

    monkeypatch.setattr(bp.KinCohort, "_fit", too_late)


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        ("--age agee", 1, "Did you mean 'age'"),
        ("--by sex", 1, "not in the formula"),
        ("--ages -5", 1, "--ages"),
        ("--ci-prob 95", 1, "--ci-prob"),
        ("--baseline smooth", 1, "--baseline takes"),
        ("--sheet 2", 1, "not a workbook"),
        ("--formual carrier", 2, "Did you mean '--formula'"),
        ("--method mcmc", 2, "invalid choice"),
    ],
)
def test_a_mistake_is_one_message_before_the_fit(run, unfitted, tmp_path, flags, status, cause):
    result = run(*QUICK, *flags.split())
    assert result[:2] == (status, "")
    assert result[2].count("error: ") == 1
    assert cause in result[2]
    assert not (tmp_path / "out").exists()


def test_the_output_folder_is_checked_before_the_fit(run, unfitted, tmp_path, monkeypatch):
    (tmp_path / "risk.csv").write_text("earlier")
    assert "already holds results (risk.csv)" in run(*QUICK, out=tmp_path)[2]
    assert "is a file" in run(*QUICK, out=tmp_path / "risk.csv" / "below")[2]
    assert (
        "would replace" in run(*QUICK, "--overwrite", file=tmp_path / "risk.csv", out=tmp_path)[2]
    )
    assert (tmp_path / "risk.csv").read_text() == "earlier"

    def forbidden(**options):
        raise PermissionError(13, "Permission denied")

    # Modes do not stop root, who runs many CI machines.
    monkeypatch.setattr(tempfile, "TemporaryFile", forbidden)
    assert "Permission denied" in run(*QUICK)[2]


def test_overwriting_is_asked_for_and_idle_flags_are_pointed_out(run, tmp_path):
    (tmp_path / "risk.csv").write_text("earlier")
    status, _, errors = run(*QUICK, "--overwrite", "--draws", "10", out=tmp_path)
    assert status == 0
    assert "warning: --draws has no effect with --method em." in errors
    assert (tmp_path / "risk.csv").read_text().startswith("group,")


def test_a_fault_of_ours_is_not_a_traceback(run, monkeypatch):
    monkeypatch.setattr(bp.KinCohort, "_fit", lambda *arguments: 1 / 0)
    status, _, errors = run(*QUICK)
    assert status == 1
    assert "unexpectedly (ZeroDivisionError" in errors


def test_ctrl_c_ends_a_long_bootstrap(tmp_path):
    program = """
import signal, sys
from bayespen.cli import main
from bayespen.inference import resampling

signal.signal(signal.SIGINT, signal.default_int_handler)
first = resampling._generator

def announce(*arguments):
    resampling._generator = first
    print("resampling", flush=True)
    return first(*arguments)

resampling._generator = announce
sys.exit(main(sys.argv[1:]))
"""
    flags = ["--out", tmp_path / "out", "--method", "em", "--bootstrap", "100000"]
    command = [sys.executable, "-c", program, "fit", "kin-cohort", RELATIVES, *flags]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as job:
        assert job.stdout.readline() == "resampling\n"
        job.send_signal(signal.SIGINT)
        errors = job.communicate()[1]
    assert job.returncode == 130
    assert errors.endswith("Interrupted.\n")
    assert "Traceback" not in errors
    assert not (tmp_path / "out").exists()


def test_help_and_reference_fits_never_import_pymc(tmp_path):
    program = f"""
import contextlib, sys
from bayespen.cli import main
for words in [[], ["demo"], ["fit"], *(["fit", design] for design in {list(DESIGNS)})]:
    with contextlib.suppress(SystemExit):
        main([*words, "--help"])
assert main(["fit", "kin-cohort", *sys.argv[1:]]) == 0
print("heavy:", *{{"pymc", "pytensor", "arviz", "nutpie"}} & set(sys.modules))
"""
    command = [sys.executable, "-c", program, RELATIVES, "--out", tmp_path, *QUICK]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed.count("usage: bayespen") == 3 + len(DESIGNS)
    assert printed.splitlines()[-1] == "heavy:"


def test_allele_counts_give_a_penetrance_for_each_variant(run, tmp_path):
    data = bp.simulate("allele_counts", variants=3, penetrance=0.01, random_seed=1).data
    data.to_csv(file := tmp_path / "counts.csv", index=False)
    flags = "--method reference --lifetime-risk 0.0002 0.0001 0.0003"
    status, printed, _ = run(*flags.split(), design="allele-counts", file=file)
    expected = bp.AlleleCounts(data, [0.0002, 0.0001, 0.0003]).fit_reference().penetrance()
    assert status == 0
    assert str(expected["variant"][0]) in printed
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out/penetrance.csv")["upper"], expected["upper"]
    )
    assert (tmp_path / "out/penetrance.png").exists()
    assert main(["check", "allele-counts", str(file), "--lifetime-risk", "0.0002"]) == 0


def test_a_biobank_with_pooled_variants_and_a_list_of_scores(run, tmp_path):
    data = bp.simulate("biobank", people=4000, variants=5, random_seed=1).data
    data.to_csv(file := tmp_path / "biobank.csv", index=False)
    options = {"formula": "carrier + (0 + carrier | variant) + prs", "prevalent": "exclude"}
    flags = (
        "--method reference --prevalent exclude --ages 70 --by variant --new-levels --at prs=-1,1"
    )
    status, *_ = run(*flags.split(), "--formula", options["formula"], design="cohort", file=file)
    assert status == 0
    with warnings.catch_warnings(action="ignore"):  # so few variants say little of their spread
        fit = bp.Cohort(data, **options).fit_reference()
        expected = fit.risk(70, by="variant", at={"prs": [-1, 1]}, new_levels=True)
    found = pd.read_csv(tmp_path / "out/risk.csv")
    np.testing.assert_allclose(
        found[["estimate", "upper"]], expected[["estimate", "upper"]], rtol=1e-5
    )
