"""Files that earlier code wrote, under PyMC 5 and under PyMC 6, still give their tables."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayespen as bp
from bayespen.cli.fit import DESIGNS
from tests.results.saved.rewrite import FOLDER, tables_of
from tests.support import DATA

SAVED = sorted(FOLDER.glob("*.nc"))


def test_every_model_has_a_saved_fit():
    assert {bp.load(path).model_name for path in SAVED} == set(DESIGNS.values())


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_a_saved_fit_gives_its_tables_also_when_saved_again(path, tmp_path):
    bp.load(path).save(tmp_path / "again.nc")
    for fit in (bp.load(path), bp.load(tmp_path / "again.nc")):
        table = pd.read_csv(io.StringIO(tables_of(fit).to_csv(index=False)))
        recorded = pd.read_csv(path.with_suffix(".csv"))
        pd.testing.assert_frame_equal(table, recorded, check_dtype=False, rtol=1e-7)
    assert fit.model_name in fit._repr_html_()
    assert fit.plot(ax=Figure().subplots()).lines


@pytest.mark.filterwarnings("ignore:The LOO score:bayespen.FitWarning")
def test_posteriors_from_both_generations_of_pymc_work_together():
    fits = {pymc: bp.load(FOLDER / f"kin_cohort_pymc{pymc}.v1.nc") for pymc in "56"}
    for fit in fits.values():
        assert fit.idata["log_likelihood"]["onsets"].dims == ("chain", "draw", "family")
    assert sorted(bp.compare(fits).index) == ["5", "6"]


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_absolute_risk_serves_every_design(path):
    fit = bp.load(path)
    now, later = np.linspace(*fit.curves.ages_of("risk"), 6)[[2, 4]]
    net = fit.absolute_risk(now, until=later)["estimate"]
    if fit.method != "nuts":
        before, after = (fit.risk(age)["estimate"] for age in (now, later))
        np.testing.assert_allclose(net, (after - before) / (1 - before))
    immortal, mortal = (
        fit.absolute_risk(now, until=later, death=pd.DataFrame({"age": ["0+"], "rate": [rate]}))
        for rate in (0, 0.02)
    )
    np.testing.assert_allclose(immortal["estimate"], net)
    assert mortal["estimate"].between(net * np.exp(-0.02 * (later - now)), net, "neither").all()


INCIDENCE = pd.DataFrame({"age": ["0-59", "60+"], "rate": [0.0001, 0.002]})


@pytest.mark.filterwarnings("ignore::bayespen.FitWarning")
def test_the_parts_that_no_saved_file_holds_come_back_too(tmp_path):
    relatives = pd.read_csv(DATA / "kin_cohort.csv").head(800).round({"age": 0})
    weibull = bp.KinCohort(relatives, baseline="weibull", hazard_ratio="constant")
    onsets = pd.read_csv(DATA / "case_control_onset_weibull.csv").iloc[::8]
    pedigrees = pd.read_csv(DATA / "pedigrees.csv").query("family <= 25")
    for fit in (
        bp.PedigreePenetrance(pedigrees, allele_frequency=0.02).fit_reference(bootstrap=0),
        weibull.fit_reference(bootstrap=0),
        weibull.fit_reference(bootstrap=0).calibrate(INCIDENCE),
        bp.KinCohort(relatives).fit_reference(bootstrap=0, estimator="em_pava"),
        bp.CaseControlOnset(onsets, pi=0.3, baseline="spline").fit_reference(bootstrap=0),
    ):
        fit.save(tmp_path / "fit.nc")
        loaded = bp.load(tmp_path / "fit.nc")
        pd.testing.assert_frame_equal(tables_of(loaded), tables_of(fit), check_exact=True)
