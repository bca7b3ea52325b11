"""Files keep the table's index out, and a full disk gives an error."""

import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayespen as bp

HERE = Path(__file__).parent
WEIBULL = {"baseline": "weibull", "hazard_ratio": "constant"}
MODELS = {
    "kin_cohort": lambda data: bp.KinCohort(data, missing="drop", **WEIBULL),
    "pedigrees": lambda data: bp.PedigreePenetrance(data, allele_frequency=0.02, **WEIBULL),
    "penalized_hazard": lambda data: bp.PenalizedHazard(data, formula="exposed", missing="drop"),
    "case_control_onset_weibull": lambda data: bp.CaseControlOnset(data, pi=0.3, missing="drop"),
    "case_control_family_gamma": lambda data: bp.CaseControlFrailty(data, missing="drop"),
}


@pytest.mark.parametrize(
    ("name", "levels"), [*((name, 2) for name in MODELS), ("pedigrees", 1), ("kin_cohort", 1)]
)
def test_the_index_reaches_neither_a_report_nor_a_saved_fit(name, levels, tmp_path):
    data = pd.read_csv(HERE.parent / "data" / f"{name}.csv")
    if "family" in data:
        data = data[data["family"].isin(data["family"].unique()[:: 12 if len(data) > 3000 else 4])]
    else:
        data = data.sample(300, random_state=1)
    numbers = 7_700_000_000 + np.arange(len(data))
    data.index = pd.MultiIndex.from_arrays([["O'Secret (a)"] * len(data), numbers])
    data = data.droplevel(0) if levels == 1 else data
    blanked = next(column for column in ("exposed", "affected", "age") if column in data)
    data[blanked] = data[blanked].mask(np.arange(len(data)) == 3)
    with warnings.catch_warnings(action="ignore", category=bp.FitWarning):
        fit = MODELS[name](data).fit_reference(bootstrap=0)
        fit.save(tmp_path / "fit.nc")
        fit.report(tmp_path / "page.html")
    assert any("position 3" in note for note in fit.notes)
    page = re.sub(r'data:image[^"]*', "", (tmp_path / "page.html").read_text(encoding="utf-8"))
    for content in (page.encode(), (tmp_path / "fit.nc").read_bytes()):
        assert not re.search(b"Secret|7700000", content) and numbers[3].tobytes() not in content
    if name == "pedigrees":
        assert fit.carrier_probabilities().index.equals(data.index)
        loaded = bp.load(tmp_path / "fit.nc").carrier_probabilities()
        pd.testing.assert_frame_equal(loaded, fit.carrier_probabilities().reset_index(drop=True))


@pytest.mark.skipif(sys.platform == "win32", reason="It limits the size of files as Unix does.")
def test_a_full_disk_is_an_error_and_leaves_the_old_file(tmp_path):
    code = """
import resource, sys, bayespen as bp, matplotlib.figure
fits = [bp.load(path) for path in sys.argv[2:]]
for fit in fits:
    for write, name in ((fit.save, "fit.nc"), (fit.report, "page.html")):
        resource.setrlimit(resource.RLIMIT_FSIZE, (8000, -1))
        try:
            write(f"{sys.argv[1]}/{name}")
        except ValueError as error:
            print(error)
"""
    (tmp_path / "fit.nc").write_text("old")
    saved = [HERE / "saved" / f"{name}.v1.nc" for name in ("kin_cohort", "kin_cohort_pymc5")]
    command = [sys.executable, "-c", code, tmp_path, *saved]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.count("Cannot write") == 4
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
