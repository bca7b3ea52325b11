"""Are personal risks calibrated? Simulated relatives are followed on past the study's end."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
import pandas as pd

import bayespen as bp
from models.harness import Run, main, study
from models.summaries import with_error

AGE = 75


def followed_on(rng, families):
    """Fit one study, and predict for the unaffected members of another."""
    fitted, new = (bp.simulate("clinic", families=families, random_seed=rng) for _ in range(2))
    fit = bp.PedigreePenetrance(
        fitted.data,
        allele_frequency=0.002,
        ascertainment="min_cases",
        min_cases=3,
        population=fitted.population,
        polygene_sd=1.3,
        hazard_ratio="constant",
    ).fit_reference()
    well = new.data.assign(carries=new.latent["carrier"] > 0, ill=new.latent["onset"] <= AGE)
    well = well.query(f"affected == 0 and age < {AGE}")[["family", "id", "carries", "ill"]]
    risks = fit.personal_risk(new.data, AGE).merge(well)
    return risks[["estimate", "ill", "carrier_prob", "carries"]].astype(float)


def agreement(results, predicted, observed, groups):
    """Errors are between studies, which allows for relatives' likeness and each fit's error."""
    rows = {}
    for label, part in results.groupby(groups, observed=True):
        gap = part[observed] - part[predicted]
        error = np.sqrt(((gap - gap.mean()).groupby(part["replicate"]).sum() ** 2).sum()) / len(
            part
        )
        rows[str(label)] = {
            "people": f"{len(part):,}",
            "predicted %": f"{100 * part[predicted].mean():.1f}",
            "observed %": with_error(100 * part[observed].mean(), 100 * error),
        }
    return pd.DataFrame.from_dict(rows, "index")


@study(f"Personal risks by age {AGE}, beside what became of those people", replicates=30)
def calibration(run: Run):
    results = run.simulate("clinic", followed_on, families=30 if run.quick else 200)
    tenths = 1 + pd.qcut(results["estimate"], 10, labels=False)
    yield agreement(results, "estimate", "ill", tenths).rename_axis("tenth")
    unsure = results.query("0.001 < carrier_prob < 0.999")
    bands = pd.cut(unsure["carrier_prob"], [0, 0.1, 0.3, 0.6, 1])
    yield agreement(unsure, "carrier_prob", "carries", bands).rename_axis("carrier probability")


if __name__ == "__main__":
    main()
