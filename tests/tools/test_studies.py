import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from bayespen import FitWarning
from models.harness import Run
from models.summaries import accuracy, calibration, markdown

SCRIPTS = sorted((Path(__file__).parents[2] / "models").glob("*/replicate.py"))
CALLS = []


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.parent.name)
def test_every_replication_runs_in_quick_mode(script, tmp_path):
    done = subprocess.run(
        [sys.executable, script, "--quick"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "### " in done.stdout
    assert "| --- |" in done.stdout


def normal_mean(rng, sd=1.0):
    CALLS.append(sd)
    estimate = rng.normal(0.5, sd)
    return {"truth": 0.0, "estimate": estimate, "lower": estimate - 1, "upper": estimate + 1}


def test_a_stopped_study_goes_on_to_the_same_numbers(tmp_path):
    whole = Run("study", 7).simulate("a", normal_mean)
    Run("study", 4, cache=tmp_path).simulate("a", normal_mean)
    (cache,) = tmp_path.iterdir()
    cache.write_text(cache.read_text()[:-9])
    assert len(Run("study", 7, cache=tmp_path, cached_only=True).simulate("a", normal_mean)) == 3
    for calls, options in [(4, {}), (0, {}), (7, {"fresh": True})]:
        CALLS.clear()
        resumed = Run("study", 7, cache=tmp_path, **options).simulate("a", normal_mean)
        pd.testing.assert_frame_equal(resumed, whole, check_exact=True)
        assert len(CALLS) == calls


def test_choosing_a_scenario_leaves_the_others_as_they_were(tmp_path):
    Run("study", 2, cache=tmp_path).simulate("first", normal_mean)
    run = Run("study", 5, cache=tmp_path, scenario="sec", fresh=True)
    assert [len(run.simulate(name, normal_mean)) for name in ("first", "second")] == [2, 5]


def test_options_and_scenarios_never_share_results(tmp_path):
    run = Run("study", 2, cache=tmp_path)
    tables = [run.simulate(name, normal_mean, sd=sd) for name, sd in [("a", 1), ("a", 2), ("b", 1)]]
    assert pd.concat(tables)["estimate"].is_unique


def test_refusals_and_warnings_are_counted():
    outcomes = iter(["fine", "warn", "refuse", "refuse"])

    def fussy(rng):
        outcome = next(outcomes, "refuse")
        if outcome == "refuse":
            raise ValueError("no onsets")
        if outcome == "warn":
            warnings.warn("take care", FitWarning, stacklevel=1)
        return {"estimate": np.float32(1), "flag": np.True_}

    run = Run("study", 4)
    assert list(run.simulate("a", fussy)["replicate"]) == [0, 1]
    assert [run.record[0][key] for key in ("data sets", "with a warning", "refused")] == [4, 1, 2]
    with pytest.raises(RuntimeError, match="no onsets"):
        run.simulate("b", fussy)


def test_accuracy_meets_normal_theory():
    estimate = np.random.default_rng(1).normal(0.5, 2, 20_000)
    results = pd.DataFrame({"scenario": "a", "truth": 0.0, "estimate": estimate})
    results = results.assign(lower=estimate - 1, upper=estimate + 1)
    row = accuracy(results, ["scenario"], scale=1, digits=None).loc["a"]
    coverage = 100 * (norm.cdf(0.25) - norm.cdf(-0.75))
    for name, truth in {"bias": 0.5, "SD": 2, "RMSE": 4.25**0.5, "coverage %": coverage}.items():
        assert abs(row[name] - truth) < 3 * row[f"{name} error"]
    assert row["bias error"] == pytest.approx(2 / 20_000**0.5, rel=0.03)
    assert row["SD error"] == pytest.approx(2 / 40_000**0.5, rel=0.03)
    assert markdown(accuracy(results, ["scenario"])).startswith("| scenario | n | truth | bias |")


def test_calibration_counts_by_age_and_by_whole_band():
    fit, age = np.divmod(np.arange(400), 2)
    bands = pd.DataFrame({"replicate": fit, "age": 60 + 10 * age, "group": "all", "truth": 0.0})
    bands = bands.assign(lower=-1.0, upper=1.0, band_lower=-2.0, band_upper=2.0, divergences=0)
    good = bands.assign(scenario="good", truth=np.where(fit < 10, 1.5, 0))
    bad = bands.assign(scenario="bad", truth=np.where((fit < 28) & (age == 1), 3, 0))
    table = calibration(pd.concat([good, bad.assign(divergences=fit < 2)]))
    assert table.loc[("good", "all"), "average %"] == "95.0 ± 1.5"
    assert table.loc[("bad", "all"), "worst age %"] == "86.0 ± 2.5 at 70"
    assert list(table["simultaneous %"]) == ["100.0 ± 0.0", "86.0 ± 2.5"]
    assert list(table["fits that diverged"]) == ["0", "2"]
