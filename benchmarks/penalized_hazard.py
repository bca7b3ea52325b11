"""The penalized hazard: against SmoothHazard on the Paquid cohort, and up to a million rows."""

import numpy as np

import bayespen as bp
from benchmarks.harness import faster, job, measure, measure_r, public_file, scaling, within

R_FIT = """
fit <- shr(Hist(time = list(l, r), event = dementia, entry = e) ~ certif + gender,
           data = paquid, method = "Splines", n.knots = 12, CV = TRUE)
value <- fit$coef
"""


def cohort(people, whole_years=False, **options):
    data = bp.simulate("dementia_cohort", people=people, random_seed=1, **options).data
    return data.assign(**np.floor(data[["entry", "lower", "upper"]])) if whole_years else data


@job
def paquid():
    path = public_file("paquid.csv")
    data = bp.read_table(path)
    roles = {"lower": "l", "upper": "r", "entry": "e", "affected": "dementia"}

    def build():
        return bp.PenalizedHazard(data, **roles, formula="certif + gender")

    # A model remembers its kappa, so each timed fit gets one that has never been fitted.
    models = [build() for _ in range(31)]
    fit = measure(lambda: models.pop().fit_reference(), repeat=30)
    setup = f"paquid <- read.csv({str(path)!r})"
    peer = measure_r(R_FIT, setup, packages=["SmoothHazard"], repeat=3)
    if peer is not None:
        np.testing.assert_allclose(fit.value.summary()["estimate"], peer.value, atol=0.002)
    name = "Penalized hazard with cross-validation, Paquid, 12 knots, 2 covariates"
    yield faster(name, fit, "SmoothHazard", peer, target=100, build=measure(build, repeat=5))


@job
def growth():
    for regression in ("proportional", "additive", "accelerated"):

        def prepare(people, regression=regression):
            data = cohort(people, regression=regression)
            options = {"formula": "exposed", "regression": regression}
            return lambda: bp.PenalizedHazard(data, **options).fit_reference()

        name = f"Penalized hazard, {regression}, building and fitting, continuous ages"
        yield scaling(name, prepare, repeat=2)


@job
def million():
    def build(data):
        return bp.PenalizedHazard(data, formula="exposed", age_rounding="down")

    def sample(model):
        return model.sample(random_seed=1, progressbar=False)

    sample(build(cohort(1000, whole_years=True)))
    data = cohort(1_000_000, whole_years=True)
    built = measure(lambda: build(data))
    name = "Penalized hazard, a million people, whole years"
    fit = measure(built.value.fit_reference)
    yield within(f"{name}, point estimate", fit, cpu_seconds=3, megabytes=2000, build=built)
    fit = measure(lambda: sample(built.value))
    note = f"ESS {fit.value.diagnostics['min_ess']:,.0f}"
    yield within(f"{name}, posterior", fit, cpu_seconds=30, megabytes=2000, build=built, note=note)
