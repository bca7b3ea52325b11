"""Kin-cohort fits against lifelines, and up to a million relatives."""

import numpy as np

import bayespen as bp
from benchmarks.harness import faster, job, measure, scaling, within


def _relatives(rows, decimals):
    return bp.simulate(families=rows // 4, decimals=decimals, random_seed=1).data.head(rows)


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


@job
def terms_in_age():
    data = _relatives(20_000, decimals=1)
    data["surgery"] = np.where(data.index % 4, np.nan, 30 + data.index % 40)

    def timed(formula):
        options = {"formula": formula, "hazard_ratio": "constant"}
        return measure(lambda: bp.KinCohort(data, **options).fit_reference(0), repeat=9)

    constant = timed("carrier + sex")
    for term in ("carrier:bands(60, 75)", "carrier * slope(60)", "carrier + after(surgery)"):
        name = f"Kin-cohort estimate, 20,000 relatives, {term}"
        yield faster(name, timed(f"{term} + sex"), "a constant ratio", constant, target=0.5)


def _biobank_fit(people):
    data = bp.simulate("biobank", people=people, variants=200, random_seed=1).data
    formula = "carrier + (0 + carrier | variant) + prs"
    return lambda: bp.Cohort(data, formula=formula, prevalent="exclude").fit_reference()


@job
def biobank_point_estimate():
    name = "Cohort estimate, 500,000 people, 200 pooled variants, a score and deaths"
    yield within(name, measure(_biobank_fit(500_000)), cpu_seconds=30, megabytes=2000)


@job
def biobank_growth():
    yield scaling(
        "Cohort estimate, 200 pooled variants and a score",
        _biobank_fit,
        (50_000, 500_000),
        repeat=1,
    )
