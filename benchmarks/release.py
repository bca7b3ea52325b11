"""Jobs against an earlier version, each in a new process. A fit's time includes the imports.

BAYESPEN_RELEASE names a folder that holds that version's `bayespen` package.
"""

import os
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import bayespen as bp
from benchmarks.harness import DATA, ROOT, Skip, faster, job, measure_python
from benchmarks.penalized_hazard import with_a_score

_START = """
import sys, time, warnings
sys.path.insert(0, {package!r})
warnings.simplefilter("ignore")
import bayespen as bp
data, folder, side = bp.read_table({path!r}), {folder!r}, {side!r}
"""
_README = """
bp.KinCohort(data).fit_reference(random_seed=1, progressbar=False).risk(70)
value = [time.process_time()]
"""
_POPULATION = str(DATA / "clinic_population.csv")
_CLINIC = (
    "PedigreePenetrance(data, allele_frequency=0.002, polygene_sd=1.3, hazard_ratio='constant', "
    f"ascertainment='retrospective', population=bp.read_table({_POPULATION!r}))"
)
_CLINIC_FIT = f"""
fit = bp.{_CLINIC}.fit_reference()
fit.risk(70)
value = [time.process_time()]
"""
_COUNSELLING = f"""
import numpy as np, pandas as pd
fit = bp.{_CLINIC}.fit_reference()
deaths = pd.DataFrame({{"age": range(111), "rate": 2e-5 * np.exp(0.095 * np.arange(111))}})
fit.personal_risk(data[data["family"] == data["family"].iloc[0]], 80, death=deaths)
began = time.process_time()
risks = fit.personal_risk(data, [60, 70, 80], death=deaths)
value = [time.process_time() - began, risks["estimate"].fillna(0).tolist()]
"""
_SCORE = """
fit = bp.PenalizedHazard(data, formula="score + sex").sample(
    random_seed=1, progressbar=False, cores=1
)
value = [time.process_time(), fit.diagnostics["min_ess"], fit.diagnostics["divergences"]]
if side == "theirs":
    fit.save(folder + "/fit.nc")
"""
_AVERAGED_RISK = """
fit, began = bp.load(folder + "/fit.nc"), time.process_time()
risks = fit.risk([60, 80])[["estimate", "lower", "upper"]]
value = [time.process_time() - began, risks.to_numpy().ravel().tolist()]
"""
_AVERAGED_PLOT = """
import matplotlib.pyplot
matplotlib.use("Agg")
fit, began = bp.load(folder + "/fit.nc"), time.process_time()
curve = fit.plot(ages=range(45, 81, 5)).lines[0].get_ydata()
value = [time.process_time() - began, list(map(float, curve))]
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
        start = _START.format(package=package, path=path, folder=folder, side=side)
        run = measure_python(start + program, "", caches)
        yield replace(run, cpu=run.value[0])


def _row(name, runs, target=None):
    ours, theirs = runs
    return faster(name, ours, "earlier version", theirs, target=target)


def _posterior_row(name, runs, target=None):
    ours, theirs = runs
    (_, our_ess, our_divergences), (_, ess, divergences) = ours.value, theirs.value
    note = f"ESS {our_ess:,.0f} against {ess:,.0f}; "
    note += f"divergences {our_divergences} against {divergences}"
    return _row(name, (ours, theirs), target) | {"Note": note}


def _risks_row(name, runs, target):
    ours, theirs = runs
    gap = np.abs(np.subtract(ours.value[1], theirs.value[1])).max()
    return _row(name, (ours, theirs), target) | {"Note": f"The risks differ by up to {gap:.1g}"}


@job
def first_fits():
    studies = [
        ("The README's reference fit", bp.example("ashkenazi"), _README, 2.5),
        ("Clinic reference fit", bp.read_table(DATA / "clinic_families.csv"), _CLINIC_FIT, 2),
    ]
    for name, data, program, target in studies:
        with tempfile.TemporaryDirectory() as folder:
            yield _row(f"{name}, empty caches", _both(folder, data, program), target)
            yield _row(f"{name}, warm caches", _both(folder, data, program))


@job
def continuous_score():
    """Both versions then average over the score in one and the same saved posterior."""
    data = with_a_score(20_000)
    with tempfile.TemporaryDirectory() as folder:
        list(_both(folder, data.head(500), _SCORE))
        name = "Penalized hazard, 20,000 people with a score"
        yield _posterior_row(f"{name}: posterior", _both(folder, data, _SCORE), 2.5)
        yield _risks_row(f"{name}: risk(), 2 ages", _both(folder, data, _AVERAGED_RISK), 10)
        yield _risks_row(f"{name}: plot(), 8 ages", _both(folder, data, _AVERAGED_PLOT), 10)


@job
def personal_risk():
    data = bp.simulate("clinic", families=200, random_seed=1).data
    with tempfile.TemporaryDirectory() as folder:
        name = "personal_risk(death=...), 200 families"
        yield _risks_row(name, _both(folder, data, _COUNSELLING), 20)


@job
def kin_cohort():
    with tempfile.TemporaryDirectory() as folder:
        first, second = (bp.simulate("lrrk2", random_seed=seed).data for seed in (1, 2))
        name = "Kin-cohort posterior"
        yield _posterior_row(f"{name}, empty caches", _both(folder, first, _posterior()), 1)
        yield _posterior_row(f"{name}, new data", _both(folder, second, _posterior()), 1)


@job
def clinic_posterior():
    data = bp.read_table(DATA / "clinic_families.csv")
    with tempfile.TemporaryDirectory() as folder:
        list(_both(folder, data, _posterior(_CLINIC, "10, tune=10, chains=1, ")))
        name = "Clinic posterior with a polygene, warm caches"
        yield _posterior_row(name, _both(folder, data, _posterior(_CLINIC)), 1)
