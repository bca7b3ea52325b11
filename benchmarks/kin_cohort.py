"""Kin-cohort fits against GSSE and lifelines, and up to a million relatives."""

import json

import numpy as np

import bayespen as bp
from benchmarks.harness import DATA, faster, job, measure, measure_r, scaling, within

_FILE = DATA / "kin_cohort.csv"
_READ = f"d <- read.csv({json.dumps(str(_FILE))}); d <- d[order(d$age), ]; at <- c(60, 70, 80)"


def _two_knots():
    data = bp.read_table(_FILE)
    return measure(lambda: bp.KinCohort(data, interior_knots=2, degree=2), repeat=15)


def _relatives(rows, decimals):
    return bp.simulate(families=rows // 4, decimals=decimals, random_seed=1).data.head(rows)


@job
def point_estimate():
    build = _two_knots()
    fit = measure(lambda: build.value.fit_reference(bootstrap=0), repeat=51)
    code = """fit <- Sieve_NPMLE_Switch(d$age, d$carrier_prob, d$affected, at, at, 2, 2)
        value <- 1 - exp(-sum(fit$lamb1.hat[d$age <= 80]))"""
    peer = measure_r(code, _READ, packages=["GSSE"], repeat=7)
    gap = abs(peer.value[0] - fit.value.risk(80)["estimate"][0]) if peer else np.nan
    note = f"The risks at 80 differ by {gap:.0e}" if peer else ""
    yield faster("Kin-cohort point estimate", fit, "GSSE", peer, target=50, build=build, note=note)


@job
def bootstrap():
    model = _two_knots().value
    fit = measure(lambda: model.fit_reference(1000, random_seed=1, progressbar=False), repeat=3)
    code = (
        "Sieve_NPMLE_Bootstrap(d$family, d$age, d$affected, d$carrier_prob, at, at, at, 2, 2, 50)"
    )
    peer = measure_r(f"set.seed(1); invisible({code})", _READ, packages=["GSSE"])
    name, note = "Kin-cohort bootstrap, per replicate", "1,000 replicates against 50"
    yield faster(name, fit / 1000, "GSSE", peer and peer / 50, target=100, note=note)


@job
def cox_model():
    from lifelines import CoxPHFitter

    rng = np.random.default_rng(1)
    for ages, decimals in (("whole-year", 0), ("continuous", 6)):
        study = _relatives(100_000, decimals)
        data = study[["age", "affected", "sex", "site"]].assign(
            carrier_prob=1.0 * (rng.random(len(study)) < study["carrier_prob"])
        )

        def ours(data=data):
            model = bp.KinCohort(data, formula="carrier * sex + site", hazard_ratio="constant")
            return model.fit_reference(bootstrap=0)

        def theirs(data=data):
            return CoxPHFitter().fit(data, "age", "affected", formula="carrier_prob * sex + site")

        fit, peer = measure(ours, repeat=7), measure(theirs, repeat=2)
        gap = abs(fit.value.summary()["estimate"]["carrier"] - peer.value.params_["carrier_prob"])
        note = f"Building included; the carrier terms differ by {gap:.0e}"
        name = f"Cox model, 100,000 rows, {ages} ages"
        yield faster(name, fit, "lifelines", peer, target=40, note=note)


@job
def million_point_estimate():
    data = _relatives(1_000_000, decimals=0)
    build = measure(lambda: bp.KinCohort(data))
    bp.KinCohort(data.head(2000)).fit_reference(bootstrap=0)
    fit = measure(lambda: build.value.fit_reference(bootstrap=0))
    name = "Kin-cohort point estimate, a million relatives, whole years"
    yield within(name, fit, cpu_seconds=3, megabytes=2000, build=build)


@job
def million_posterior():
    data = _relatives(1_000_000, decimals=0)
    bp.KinCohort(data.head(2000)).sample(20, tune=20, chains=1, progressbar=False)
    build = measure(lambda: bp.KinCohort(data))
    fit = measure(lambda: build.value.sample(random_seed=1, progressbar=False, cores=1))
    checks = fit.value.diagnostics
    note = f"ESS {checks['min_ess']:.0f}, {checks['divergences']} divergences"
    name = "Kin-cohort posterior, a million relatives, whole years"
    yield within(name, fit, cpu_seconds=30, megabytes=2000, build=build, note=note)


@job
def growth():
    for baseline, knots in (("step", 4), ("weibull", None)):
        options = {"interior_knots": knots} if knots else {"hazard_ratio": "constant"}

        def prepare(rows, baseline=baseline, options=options):
            model = bp.KinCohort(_relatives(rows, decimals=6), baseline=baseline, **options)
            return lambda: model.fit_reference(bootstrap=0)

        yield scaling(f"Kin-cohort, {baseline} baseline, continuous ages", prepare, repeat=2)
