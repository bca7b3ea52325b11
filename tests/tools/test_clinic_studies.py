"""The studies of clinic families still run."""

import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).parents[2] / "models" / "pedigree" / "clinic.py"


def test_the_clinic_studies_run_in_quick_mode():
    done = subprocess.run([sys.executable, SCRIPT, "--quick"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "| four cases, retrospective | 2 | 35.2 |" in done.stdout
    assert "| ovary | 70 | 2 | 22.6 |" in done.stdout
