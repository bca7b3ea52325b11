"""Rewrite the saved fits that pin the file format, and the tables that they must give.

    python tests/results/saved/rewrite.py [name ...]

A saved fit that stops loading means that the format has changed. Then raise FORMAT_VERSION and add
a migration in bayespen/results/storage.py, keep the old files, and add the new version's with this
script. The posterior is named after the PyMC that sampled it, so run the script under both. All
data are simulated.
"""

import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

import bayespen as bp
from bayespen.results.storage import FORMAT_VERSION

FOLDER = Path(__file__).parent


def tables_of(fit):
    """Risks with both kinds of band, by every covariate, and the terms, as one table."""
    by = list(fit.curves.covariates.variables) if fit.curves.covariates else None
    ages = np.linspace(*fit.curves.ages_of("risk"), 6)[2:-1]
    risks = [fit.risk(ages, by, simultaneous=whole) for whole in (False, True)]
    table = pd.concat([*risks, fit.summary().reset_index()], ignore_index=True)
    return table.dropna(axis=1, how="all")


def recipes():
    def data(name, rows):
        return pd.read_csv(FOLDER.parents[1] / "data" / f"{name}.csv").head(rows)

    seeded = {"bootstrap": 10, "random_seed": 1}
    relatives = data("kin_cohort", 1000).assign(died=lambda rows: rows["age"] > 80)
    relatives["age"] = relatives["age"].round()
    families = data("case_control_family_gamma", None)
    families = families[families["family"] % 5 == 0]
    pedigrees = data("pedigrees", None)
    pedigrees = pedigrees[pedigrees["family"] <= 25]
    few = relatives[relatives["family"] % 2 == 0].drop(columns="died")
    return {
        "kin_cohort": lambda: bp.KinCohort(
            relatives, formula="carrier + sex", interior_knots=0, degree=1
        ).fit_reference(**seeded),
        f"kin_cohort_pymc{version('pymc')[0]}": lambda: bp.KinCohort(few).sample(
            25, chains=2, random_seed=1
        ),
        "penalized_hazard": lambda: bp.PenalizedHazard(
            data("penalized_hazard", 300), formula="exposed", knots=7
        ).fit_reference(),
        "case_control_family": lambda: bp.CaseControlFamily(families, bandwidth=0.5).fit_reference(
            **seeded
        ),
        "case_control_frailty": lambda: bp.CaseControlFrailty(families).fit_reference(),
        "case_control_onset": lambda: bp.CaseControlOnset(
            data("case_control_onset_weibull", None).iloc[::8], pi=0.3
        ).fit_reference(),
        "pedigree": lambda: bp.PedigreePenetrance(
            pedigrees, allele_frequency=0.02, hazard_ratio="constant"
        ).fit_reference(**seeded),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", bp.FitWarning)
    known = recipes()
    for name in sys.argv[1:] or known:
        fit, path = known[name](), FOLDER / f"{name}.v{FORMAT_VERSION}.nc"
        fit.save(path)
        tables_of(fit).to_csv(path.with_suffix(".csv"), index=False, float_format="%.12g")
        print(f"{path.name}: {path.stat().st_size // 1024} kB")
