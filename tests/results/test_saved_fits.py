"""Files that earlier code wrote, under PyMC 5 and under PyMC 6, still give their tables."""

import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayespen as bp
from bayespen.cli.designs import DESIGNS
from bayespen.results.encoding import encode
from bayespen.storable import STORABLE
from tests.results.saved.freeze import FOLDER, tables_of

SAVED = sorted([*FOLDER.glob("*.nc"), *FOLDER.parents[1].glob("saved/*.nc")])
# Every fit is asked for its default tables, which average a published penetrance over the sexes.
AVERAGED = pytest.mark.filterwarnings("ignore:.*The figures differ by 'sex'")


def test_every_model_has_a_saved_fit():
    assert {bp.load(path).model_name for path in SAVED} >= set(DESIGNS.values())


def test_every_storable_type_is_in_a_saved_fit():
    manifests = json.dumps([encode(bp.load(path), lambda array: None) for path in SAVED])
    frozen = set(re.findall(r'\{"object": \["(\w+)"', manifests))
    ours = {name for name, cls in STORABLE.items() if cls.__module__.startswith("bayespen.")}
    assert ours - frozen == set(), "Freeze a fit that holds it: see tests/results/saved/freeze.py."


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
@AVERAGED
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
@AVERAGED
def test_absolute_risk_serves_every_design(path):
    # In a fit of several diseases they compete, so each is taken alone.
    for fit in bp.load(path)._parts().values():
        if fit.curves.parts():
            assert_absolute_risk_follows_the_risk(fit)


def assert_absolute_risk_follows_the_risk(fit):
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
