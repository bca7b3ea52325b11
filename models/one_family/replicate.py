"""How often does co-segregation mislead? Simulated clinic families are graded three ways."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
import pandas as pd

import bayespen as bp
from models.harness import Run, main, study

AGES = np.arange(20, 111, 5)
RATIO, POLYGENE_SD, FREQUENCY = 6, 1.3, 0.002


def penetrances(population):
    """The true one, the same average risks without the polygene, and three times the ratio."""
    shared = {"allele_frequency": FREQUENCY, "population": population}
    right = bp.KnownPenetrance(hazard_ratio=RATIO, polygene_sd=POLYGENE_SD, **shared)
    risks = right.risk(AGES).query("group == 'carrier'")
    return {
        "right": right,
        "no polygene": bp.KnownPenetrance(risk=risks, **shared),
        "overstated": bp.KnownPenetrance(hazard_ratio=3 * RATIO, polygene_sd=POLYGENE_SD, **shared),
    }


def graded(rng, families, ratio):
    """Each family's Bayes factor, where the variant's true hazard ratio is `ratio`."""
    made = bp.simulate(
        "clinic",
        families=families,
        hazard_ratio=ratio,
        polygene_sd=POLYGENE_SD,
        allele_frequency=FREQUENCY,
        random_seed=rng,
    )
    known = penetrances(made.population)
    factors = {
        name: model.cosegregation(made.data)["bayes_factor"] for name, model in known.items()
    }
    return pd.DataFrame(factors)[:-1]


def shares(factors):
    reached = {f"≥ {k:g}": factors >= k for k in (2.08, 4.3, 18.7)}
    reached |= {f"≤ 1/{k:g}": factors <= 1 / k for k in (2.08, 4.3)}
    return {name: f"{100 * passed.mean():.1f}" for name, passed in reached.items()}


@study("The grades of a neutral and of a causal variant", replicates=40)
def grades(run: Run):
    families = 20 if run.quick else 500
    alone, together = {}, {}
    for truth, ratio in {"neutral": 1, "causal": RATIO}.items():
        results = run.simulate(truth, graded, families=families, ratio=ratio)
        for name in ("right", "no polygene", "overstated"):
            factors = results[name].to_numpy()
            mean = f"{factors.mean():.3f} ± {factors.std() / np.sqrt(len(factors)):.3f}"
            alone[f"{truth}, {name}"] = {"mean": mean} | shares(factors)
            together[f"{truth}, {name}"] = shares(factors.reshape(-1, 10).prod(axis=1))
    yield "One family at a time: the mean Bayes factor, and the percentage that reach each grade."
    yield pd.DataFrame.from_dict(alone, "index").rename_axis("variant, penetrance")
    yield "Ten families together."
    yield pd.DataFrame.from_dict(together, "index").rename_axis("variant, penetrance")


if __name__ == "__main__":
    main()
