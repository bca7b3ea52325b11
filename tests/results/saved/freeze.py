"""Write the saved fits that pin the file format, and the tables that they must give.

    python tests/results/saved/freeze.py

This writes a file for each recipe that has none, and never touches an existing one. A new
`@storable` type needs a recipe whose fit holds it. A saved fit that stops loading means that the
format has changed: raise FORMAT_VERSION, add a migration in bayespen/results/storage.py, and run
this again. A posterior is named after the PyMC that sampled it, so run the script under both. All
data are simulated. The scripts in tests/saved/ call `freeze` with recipes of their own, and the
same tests open their files.
"""

import warnings
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

import bayespen as bp
from bayespen.results.fit import Fit
from bayespen.results.storage import FORMAT_VERSION

FOLDER = Path(__file__).parent


def tables_of(fit):
    """Risks with both kinds of band, by every covariate, and the terms, as one table."""
    if not fit.curves.parts():
        return fit.penetrance()
    by = list(fit.curves.covariates.variables) if fit.curves.covariates else None
    ages = np.linspace(*fit.curves.ages_of("risk"), 6)[2:-1]
    risks = [fit.risk(ages, by, simultaneous=whole) for whole in (False, True)]
    table = pd.concat([*risks, fit.summary().reset_index()], ignore_index=True)
    return table.dropna(axis=1, how="all")


def plain(fit):
    """The fit without its design's own fields."""
    return Fit(**{field.name: getattr(fit, field.name) for field in fields(Fit)})


def two_diseases():
    options = {"first": {}, "ovary": {"sex": "F"}}
    study = bp.simulate("clinic", families=20, diseases=options, random_seed=1)
    diseases = {
        "first": bp.Disease("age_first", "affected_first"),
        "ovary": bp.Disease("age_ovary", "affected_ovary", sex="F"),
    }
    simple = {"allele_frequency": 0.002, "baseline": "weibull", "hazard_ratio": "constant"}
    return bp.PedigreePenetrance(study.data, diseases=diseases, **simple).fit_reference()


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
    onsets = data("case_control_onset_weibull", None).iloc[::8]
    incidence = pd.DataFrame({"age": ["0-59", "60+"], "rate": [0.0001, 0.002]})
    clinic = bp.simulate("clinic", families=20, random_seed=1)
    weibull = {"baseline": "weibull", "hazard_ratio": "constant"}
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
        "case_control_onset": lambda: bp.CaseControlOnset(onsets, pi=0.3).fit_reference(),
        "pedigree": lambda: bp.PedigreePenetrance(
            pedigrees, allele_frequency=0.02, hazard_ratio="constant"
        ).fit_reference(**seeded),
        "pedigree_weibull": lambda: bp.PedigreePenetrance(
            pedigrees, allele_frequency=0.02, **weibull
        ).fit_reference(),
        "kin_cohort_calibrated": lambda: (
            bp.KinCohort(relatives, **weibull).fit_reference(**seeded).calibrate(incidence)
        ),
        "kin_cohort_pava": lambda: bp.KinCohort(few).fit_reference(estimator="em_pava", **seeded),
        "case_control_onset_spline": lambda: bp.CaseControlOnset(
            onsets, pi=0.3, baseline="spline"
        ).fit_reference(),
        "kin_cohort_census": lambda: bp.KinCohort(
            few, formula="carrier + sex", **weibull
        ).fit_reference(bootstrap=0),
        "pedigree_clinic": lambda: bp.PedigreePenetrance(
            clinic.data,
            allele_frequency=0.002,
            population=clinic.population,
            polygene_sd=1.3,
            hazard_ratio="constant",
        ).fit_reference(),
        "pedigree_diseases": two_diseases,
        "pedigree_one_of_two_diseases": lambda: two_diseases().disease("ovary"),
        "plain_fit": lambda: plain(bp.KinCohort(few, **weibull).fit_reference(bootstrap=0)),
    }


def freeze(recipes, folder=FOLDER):
    """Save the fit and the tables of each recipe, a function by name, that has no file yet."""
    warnings.simplefilter("ignore", bp.FitWarning)
    for name, recipe in recipes.items():
        path = Path(folder) / f"{name}.v{FORMAT_VERSION}.nc"
        if not path.exists():
            fit = recipe()
            fit.save(path)
            tables_of(fit).to_csv(path.with_suffix(".csv"), index=False, float_format="%.12g")
            print(f"{path.name}: {path.stat().st_size // 1024} kB")


if __name__ == "__main__":
    freeze(recipes())
