import shutil
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.harness import ROOT, Timing, faster, measure_python, measure_r, scaling, within


def test_verdicts_follow_the_targets():
    fit, peer = Timing(2, 2, 300) / 1000, Timing(0.12, 0.2, 80)
    assert faster("job", fit, "R", peer, target=50)["Measured"] == "60.00×"
    assert faster("job", fit, "R", peer, target=50)["Verdict"] == "met"
    assert faster("job", fit, "R", peer, target=100)["Verdict"] == "**missed**"
    assert faster("job", fit, "R", None, target=100)["Verdict"] == "peer not installed"
    assert within("job", fit, cpu_seconds=1, megabytes=200)["Verdict"] == "**missed**"


def test_quadratic_memory_misses_the_scaling_target():
    row = scaling("job", lambda n: lambda: np.ones((n, n)), (100, 1000), repeat=1)
    assert row["Verdict"] == "**missed**"
    assert float(row["Measured"].split("memory ")[1][:-1]) == pytest.approx(100, rel=0.05)


def test_other_processes_hand_back_their_values():
    assert measure_python("value = [x, 2]", setup="x = 1; print('noise')").value == [1, 2]
    assert measure_r("1", packages=["noSuchPackage"]) is None
    assert measure_r("1", source="NO_SUCH_VARIABLE") is None
    if shutil.which("Rscript"):
        assert measure_r("value <- c(x, 2)", "x <- 1", packages=["stats"], repeat=2).value == [1, 2]


def test_the_runner_finds_jobs_and_reports_failures(tmp_path):
    folder = tmp_path / "benchmarks"
    folder.mkdir()
    for name in ("harness.py", "run.py"):
        shutil.copy(ROOT / "benchmarks" / name, folder)
    (folder / "toy.py").write_text(
        "from benchmarks.harness import job, measure, within\n"
        "@job\ndef sums():\n    yield within('Sum', measure(lambda: print('noise')), megabytes=1)\n"
        "@job\ndef broken():\n    yield 1 / 0\n"
    )
    done = subprocess.run([sys.executable, folder / "run.py"], capture_output=True, text=True)
    *_, sums, broken = done.stdout.splitlines()
    assert sums.startswith("| Sum |") and "**missed**" in sums
    assert "**failed**" in broken
    assert "noise" not in done.stdout
    assert done.returncode == 1


def test_every_job_file_imports():
    command = [sys.executable, ROOT / "benchmarks" / "run.py", "--list"]
    listed = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    files = {path.stem for path in (ROOT / "benchmarks").glob("[!_]*.py")} - {"harness", "run"}
    assert {name.partition(".")[0] for name in listed} == files
