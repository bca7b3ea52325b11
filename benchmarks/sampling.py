"""`sample()` against `pm.sample` on the same model, each in a new process."""

import tempfile

from benchmarks.harness import DATA, faster, job, measure_python

# Both sides import PyMC before the clock starts, and make the same draws.
_SETUP = """
import warnings
warnings.simplefilter("ignore")
import arviz as az, numpy as np, nutpie, pymc as pm
import bayespen as bp
data = bp.read_table({file!r}).iloc[{skip}:]
model = bp.KinCohort(data.assign(age=np.ceil(data["age"])))
settings = dict(draws=1000, tune=500, chains=4, cores=1, random_seed=1, progressbar=False)
"""
_OURS = "trace = model.sample(**settings).idata"
_THEIRS = """
with model.to_pymc():
    trace = pm.sample(**settings, target_accept=0.85, nuts_sampler={sampler!r})
"""
_ESS = '\nvalue = float(az.ess(trace["posterior"]["carrier"].to_numpy()))'


def _time(code, folder, skip):
    """`skip` rows are left out, so that a second run meets new data of other sizes."""
    caches = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}
    setup = _SETUP.format(file=str(DATA / "kin_cohort.csv"), skip=skip)
    return measure_python(code + _ESS, setup, caches)


@job
def against_pymc():
    runs = {}
    codes = {"ours": _OURS} | {name: _THEIRS.format(sampler=name) for name in ("pymc", "nutpie")}
    for name, code in codes.items():
        with tempfile.TemporaryDirectory() as folder:
            runs[name] = _time(code, folder, skip=100), _time(code, folder, skip=0)
    cold, warm = runs.pop("ours")
    for sampler, (their_cold, their_warm) in runs.items():
        against = f"pm.sample, {sampler} sampler"
        note = f"Scaled to equal ESS: {warm.value:.0f} against {their_warm.value:.0f}"
        equal = their_warm * (warm.value / their_warm.value)
        yield faster(
            "sample(), new data, warm disk cache", warm, against, equal, target=2.5, note=note
        )
        yield faster("sample(), cold cache", cold, against, their_cold, target=1)
