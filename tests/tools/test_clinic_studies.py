"""The simulation studies of pedigrees still run."""

import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "models" / "pedigree"


def quickly(script):
    done = subprocess.run(
        [sys.executable, FOLDER / script, "--quick"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_clinic_studies_run_in_quick_mode():
    report = quickly("clinic.py")
    assert "| four cases, retrospective | 2 | 35.2 |" in report
    assert "| ovary | 70 | 2 | 22.6 |" in report


@pytest.mark.parametrize(
    ("script", "row"),
    [
        ("contradictions.py", "| only the cases are marked |"),
        ("kinds.py", "| parent of origin | paternal | 2 | 53.2 |"),
        ("variants.py", "| biobank, SD 0.6 | 2 |"),
    ],
)
def test_the_other_studies_run_in_quick_mode(script, row):
    assert row in quickly(script)
