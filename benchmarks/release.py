"""Fits against an earlier version, from the start of a new process to the risk table.

BAYESPEN_RELEASE names a folder that holds that version's `bayespen` package.
"""

import os
import tempfile
from dataclasses import replace
from pathlib import Path

import bayespen as bp
from benchmarks.harness import ROOT, Skip, faster, job, measure_python

_START = """
import sys, time, warnings
sys.path.insert(0, {package!r})
warnings.simplefilter("ignore")
import bayespen as bp
data = bp.read_table({path!r})
"""
_REFERENCE = """
def fit():
    bp.KinCohort(data).fit_reference(random_seed=1, progressbar=False).risk([50, 60, 70, 80])
fit()
spent = time.process_time()

from benchmarks.harness import measure
value = [spent, measure(fit, repeat=9).cpu]
"""
_POSTERIOR = """
fit = bp.{model}.sample({options}random_seed=1, progressbar=False, cores=1)
fit.risk([50, 60, 70, 80])
spent = time.process_time()

import numpy as np
from bayespen.results.arviz_compat import r_hat_and_ess
(all_,) = fit.curves.covariates.strata(None, None, None)
asked = fit.uncertainty.draws, np.array([50.0, 60, 70, 80])
risks = [fit.curves.mean_risk(*asked, g, all_.profiles, all_.weights) for g in fit.curves.groups]
shape = fit.idata["posterior"].sizes["chain"], -1, 1
ess = [r_hat_and_ess(risk.reshape(shape))[1] for risk in np.hstack(risks).T]
value = [spent, float(np.mean(ess)), fit.diagnostics["divergences"]]
"""


def _posterior(model="KinCohort(data)", options=""):
    return _POSTERIOR.format(model=model, options=options)


def _both(folder, data, program):
    """This version's run and the earlier one's. Each keeps its caches in `folder`."""
    release = os.environ.get("BAYESPEN_RELEASE")
    if not release:
        raise Skip("BAYESPEN_RELEASE does not name an earlier version's folder")
    data.to_parquet(path := str(Path(folder) / "study.parquet"))
    for side, package in (("ours", str(ROOT)), ("theirs", release)):
        cache = str(Path(folder) / side)
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        run = measure_python(_START.format(package=package, path=path) + program, "", caches)
        yield replace(run, cpu=run.value[0])


def _row(name, runs, per_effective_draw=True):
    ours, theirs = runs
    (_, our_ess, our_divergences), (_, ess, divergences) = ours.value, theirs.value
    note = f"Risks' ESS {our_ess:,.0f} against {ess:,.0f} in {theirs.cpu:.3g} s; "
    note += f"divergences {our_divergences} against {divergences}"
    scaled = theirs * (our_ess / ess) if per_effective_draw else theirs
    return faster(name, ours, "earlier version", scaled, note=note)


@job
def kin_cohort():
    with tempfile.TemporaryDirectory() as folder:
        first, second = (bp.simulate("lrrk2", random_seed=seed).data for seed in (1, 2))
        yield _row("First posterior, empty caches", _both(folder, first, _posterior()), False)
        yield _row("New data, warm caches, at equal ESS", _both(folder, second, _posterior()))
        large = bp.simulate("lrrk2", families=209_000, random_seed=1).data.round({"age": 0})
        name = f"{len(large):,} relatives in whole years"
        yield _row(name, _both(folder, large[large["age"] > 0], _posterior()), False)


@job
def reference():
    data = bp.simulate("lrrk2", random_seed=1).data
    with tempfile.TemporaryDirectory() as folder:
        for caches in ("empty", "warm"):
            ours, theirs = _both(folder, data, _REFERENCE)
            yield faster(f"Reference fit, {caches} caches", ours, "earlier version", theirs)
    ours, theirs = (replace(run, cpu=run.value[1]) for run in (ours, theirs))
    yield faster("Reference fit, again in that process", ours, "earlier version", theirs)


@job
def pedigrees():
    data = bp.simulate("pedigrees", families=500, random_seed=1).data
    model = "PedigreePenetrance(data, allele_frequency=0.01)"
    with tempfile.TemporaryDirectory() as folder:
        list(_both(folder, data, _posterior(model, "10, tune=10, chains=1, ")))
        yield _row(
            "500 pedigrees, warm caches, at equal ESS", _both(folder, data, _posterior(model))
        )
