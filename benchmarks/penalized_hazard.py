"""The penalized hazard, up to a million rows."""

import numpy as np
import pandas as pd

import bayespen as bp
from benchmarks.harness import job, measure, scaling, within


def cohort(people, whole_years=False, **options):
    data = bp.simulate("dementia_cohort", people=people, random_seed=1, **options).data
    return data.assign(**np.floor(data[["entry", "lower", "upper"]])) if whole_years else data


def with_a_score(people):
    """A biobank that follows people for 5 to 15 years, with a polygenic score."""
    rng = np.random.default_rng(1)
    score, male = rng.normal(size=people), rng.random(people) < 0.5
    entry = rng.uniform(40, 70, people)
    wait = rng.exponential(size=people) / np.exp(0.4 * score + 0.2 * male)
    onset, end = 100 * ((entry / 100) ** 5 + wait) ** 0.2, entry + rng.uniform(5, 15, people)
    outcomes = {"entry": entry, "age": np.minimum(onset, end), "affected": 1 * (onset < end)}
    return pd.DataFrame(outcomes | {"score": score, "sex": np.where(male, "M", "F")})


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
