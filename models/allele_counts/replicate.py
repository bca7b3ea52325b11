"""The coverage of AlleleCounts' intervals, from a penetrance of 0.1% to 100%."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
import pandas as pd

import bayespen as bp
from models.harness import Run, main, study

TRUTHS = [0.001, 0.01, 0.1, 0.3, 0.6, 0.9, 1.0]
SCENARIOS = {
    "risk 0.1%, 100,000 in the population": {},
    "risk 0.1%, 2 million in the population": {"population": 2_000_000},
    "risk 2%, 20,000 in the population": {"lifetime_risk": 0.02, "population": 20_000},
}


def both_fits(rng, sampling, each, **options):
    truths = np.repeat(TRUTHS, each)
    simulated = bp.simulate(
        "allele_counts", variants=len(truths), penetrance=truths, random_seed=rng, **options
    )
    model = bp.AlleleCounts(simulated.data, simulated.lifetime_risk)
    fits = {"reference": model.fit_reference()}
    if sampling:
        fits["posterior"] = model.sample(random_seed=rng, **sampling)
    return pd.concat(
        fit.penetrance()[["lower", "upper"]].assign(fit=name, truth=truths)
        for name, fit in fits.items()
    )


@study("Coverage of 95% intervals, in percent", replicates=20)
def coverage(run: Run):
    sizes = {"sampling": None, "each": 1} if run.quick else {"sampling": run.sampling, "each": 50}
    rows = pd.concat(
        run.simulate(name, both_fits, **sizes, **options) for name, options in SCENARIOS.items()
    )
    rows["covered"] = 100.0 * rows["truth"].between(rows["lower"], rows["upper"])
    table = rows.pivot_table("covered", ["scenario", "fit"], "truth", sort=False).round(1)
    yield table.rename(columns=lambda truth: f"{100 * truth:g}%").reset_index()


if __name__ == "__main__":
    main()
