"""Many variants that share a prior: coverage and error, against separate and common effects."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
import pandas as pd

import bayespen as bp
from models.harness import Run, main, study
from models.summaries import with_error

POOLED = "carrier + (0 + carrier | variant)"
WEIBULL = {"baseline": "weibull", "hazard_ratio": "constant"}
DESIGNS = {
    "biobank": {"people": 5000, "carriers": 0.12, "variants": 40, "prs_ratio": 1},
    "lrrk2": {"families": 500, "carrier_probands": 0.7, "variants": 25, "carrier_weibull": (5, 85)},
    "pedigrees": {"families": 150, "variants": 25, "carrier_scale": 85.0},
}


def model_of(design, data, formula):
    if design == "biobank":
        return bp.Cohort(data, formula=formula, prevalent="include", died=None, **WEIBULL)
    if design == "lrrk2":
        return bp.KinCohort(data, formula=formula, **WEIBULL)
    return bp.PedigreePenetrance(data, allele_frequency=0.01, formula=formula, **WEIBULL)


def separately(data, common):
    """Each variant's maximum-likelihood risk on the common baseline: its cases over expected."""
    carriers = data[data["carrier"] == 1]
    ages = np.linspace(0, carriers["age"].max(), 200)
    baseline = -np.log1p(-common.risk(ages).query("group == 'noncarrier'")["estimate"].ffill())
    expected = pd.Series(np.interp(carriers["age"], ages, baseline), carriers.index)
    by_variant = carriers["variant"]
    ratio = carriers["affected"].groupby(by_variant).sum() / expected.groupby(by_variant).sum()
    return -np.expm1(-ratio * np.interp(70, ages, baseline))


def one_study(rng, design, sd, sampling=None):
    made = bp.simulate(design, variant_sd=sd, random_seed=rng, **DESIGNS[design])
    data, model = made.data, model_of(design, made.data, POOLED)
    fit = model.sample(random_seed=rng, **sampling) if sampling else model.fit_reference(0)
    risks = fit.risk(70, by="variant").query("group == 'carrier'").set_index("variant")
    risks = risks[["estimate", "lower", "upper"]]
    risks["truth"] = [made.risk(70, at={"variant": name})["truth"][0] for name in risks.index]
    carriers = data["carrier_prob" if design == "lrrk2" else "carrier"]
    risks["carriers"] = carriers.groupby(data["variant"]).sum()
    common = model_of(design, data, "carrier").fit_reference(0)
    risks["common"] = common.risk(70)["estimate"][0]
    risks["separate"] = separately(data, common) if design == "biobank" else np.nan
    checks = {name: fit.diagnostics.get(name) for name in ("divergences", "max_r_hat")}
    return risks.assign(sd=fit.summary().loc["sd(carrier | variant)", "estimate"], **checks)


def table(results):
    rows = {}
    for scenario, each in results.groupby("scenario", sort=False):
        covered = each["truth"].between(each["lower"], each["upper"])
        row = {"studies": each["replicate"].nunique(), "mean SD": round(each["sd"].mean(), 2)}
        for name, some in {"all": each, "under ten carriers": each.query("carriers < 10")}.items():
            by_study = 100 * covered[some.index].groupby(some["replicate"]).mean()
            row[f"coverage %, {name}"] = with_error(by_study.mean(), by_study.sem())
        for name in "estimate", "separate", "common":
            error = 100 * np.sqrt(((each[name].astype(float) - each["truth"]) ** 2).mean())
            row[f"RMSE, {name.replace('estimate', 'pooled')}"] = with_error(error, np.nan)
        if each["divergences"].notna().any():
            row["divergences"] = int(each.groupby("replicate")["divergences"].first().sum())
            row["largest R-hat"] = round(each["max_r_hat"].max(), 3)
        rows[scenario] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")


def compared(run, scenarios, sampling=None):
    results = [
        run.simulate(f"{design}, SD {sd:g}", one_study, design=design, sd=sd, sampling=sampling)
        for design, sd in scenarios[: 1 if run.quick else None]
    ]
    return table(pd.concat(results, ignore_index=True))


@study("Each variant's risk at 70, by the reference fit", replicates=50)
def reference(run: Run):
    scenarios = [("biobank", 0.6), ("biobank", 0.3), ("biobank", 1.2)]
    yield compared(run, [*scenarios, ("lrrk2", 0.6), ("pedigrees", 0.6)])


@study("The same by the posterior, with the sampler's defaults", replicates=2)
def posteriors(run: Run):
    if not run.quick:
        scenarios = [("biobank", 0), ("biobank", 0.6), ("biobank", 2)]
        yield compared(run, [*scenarios, ("pedigrees", 0), ("pedigrees", 2)], run.sampling)


if __name__ == "__main__":
    main()
