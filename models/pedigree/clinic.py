"""Families from clinics: each correction's bias and coverage, and two real studies."""

import os
import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
import pandas as pd

import bayespen as bp
from models.harness import Run, main, study
from models.summaries import accuracy

# How each kind of study of 200 families is simulated.
FOUR_CASES = {"min_cases": 4, "polygene_sd": 0}
POLYGENE = {"min_cases": 1, "polygene_sd": 1.3}
THREE_AND_POLYGENE = {"min_cases": 3, "polygene_sd": 1.3}
CASES_TESTED = {"min_cases": 3, "polygene_sd": 0, "tested": 0.2, "tested_affected": 0.6}

RETROSPECTIVE = {"ascertainment": "retrospective"}
KNOWN_SD = {"polygene_sd": 1.3}


def at_least(cases):
    return {"ascertainment": "min_cases", "min_cases": cases}


# Each scenario's simulation, and the options of the fits that suit it.
CORRECTED = {
    "four cases, retrospective": (FOUR_CASES, RETROSPECTIVE),
    "four cases, rule": (FOUR_CASES, at_least(4)),
    "cases tested, retrospective": (CASES_TESTED, RETROSPECTIVE),
    "cases tested, rule": (CASES_TESTED, at_least(3)),
    "polygene, retrospective": (POLYGENE, RETROSPECTIVE | KNOWN_SD),
    "polygene, SD estimated": (POLYGENE, {"polygene_sd": "estimate"}),
    "three cases and polygene, retrospective": (THREE_AND_POLYGENE, RETROSPECTIVE | KNOWN_SD),
    "three cases and polygene, rule": (THREE_AND_POLYGENE, at_least(3) | KNOWN_SD),
}
MISTAKEN = {
    "four cases, taken as three": (FOUR_CASES, at_least(3)),
    "four cases, taken as two": (FOUR_CASES, at_least(2)),
    "three cases and polygene, rule without it": (THREE_AND_POLYGENE, at_least(3)),
    "three cases and polygene, retrospective without it": (THREE_AND_POLYGENE, RETROSPECTIVE),
    "polygene, SD taken as 0.8": (POLYGENE, {"polygene_sd": 0.8}),
    "polygene, SD taken as 1.8": (POLYGENE, {"polygene_sd": 1.8}),
}
UNCORRECTED = {
    "four cases": ("clinic", FOUR_CASES),
    "polygene": ("clinic", POLYGENE),
    "three cases and polygene": ("clinic", THREE_AND_POLYGENE),
    "cases tested": ("clinic", CASES_TESTED),
    "clean": ("clinic", {"min_cases": 1, "polygene_sd": 0}),
    "clean, 30 families": ("clinic", {"min_cases": 1, "polygene_sd": 0, "families": 30}),
    "clean, high risk": ("pedigrees", {}),
}


def carriers_at_70(fit, simulated):
    risks = fit.risk(70).merge(simulated.risk([70]), on=["group", "age"])
    return risks.query("group == 'carrier'")[["estimate", "se", "lower", "upper", "truth"]]


def corrected(rng, simulation, options, sampling=None):
    simulated = bp.simulate("clinic", random_seed=rng, **simulation)
    known = {"allele_frequency": 0.002, "population": simulated.population}
    model = bp.PedigreePenetrance(simulated.data, hazard_ratio="constant", **known, **options)
    fit = model.sample(random_seed=rng, **sampling) if sampling else model.fit_reference()
    return carriers_at_70(fit, simulated).assign(divergences=fit.diagnostics.get("divergences", 0))


def compared(run, scenarios, sampling=None):
    results = [
        run.simulate(name, corrected, simulation=simulation, options=options, sampling=sampling)
        for name, (simulation, options) in list(scenarios.items())[: 1 if run.quick else None]
    ]
    return pd.concat(results, ignore_index=True)


@study("Carriers' risk at 70 under each correction, by the reference fit", replicates=200)
def corrections(run: Run):
    yield accuracy(compared(run, CORRECTED), by=["scenario"], digits=1)


@study("A wrong rule, and a wrong SD", replicates=30)
def mistakes(run: Run):
    yield accuracy(compared(run, MISTAKEN), by=["scenario"], digits=1)


@study("The posterior, from one chain of 1,000 draws", replicates=60)
def posteriors(run: Run):
    if run.quick:  # It would compile a model of its own.
        return
    sampling = {"draws": 1000, "chains": 1} | run.sampling
    results = compared(run, CORRECTED, sampling)
    diverged = (results["divergences"] > 0).groupby(results["scenario"]).sum()
    yield accuracy(results, by=["scenario"], digits=1).join(diverged.rename("fits that diverged"))


def uncorrected(rng, name, simulation):
    simulated = bp.simulate(name, random_seed=rng, **simulation)
    frequency = 0.002 if name == "clinic" else 0.01
    fit = bp.PedigreePenetrance(simulated.data, allele_frequency=frequency).fit_reference()
    return carriers_at_70(fit, simulated)


@study("The defaults: carriers' risk at 70", replicates=100)
def defaults(run: Run):
    results = pd.concat(
        run.simulate(scenario, uncorrected, name=name, simulation=simulation)
        for scenario, (name, simulation) in list(UNCORRECTED.items())[: 1 if run.quick else None]
    )
    yield accuracy(results, by=["scenario"], digits=1)[["n", "truth", "bias", "coverage %"]]


def two_diseases(rng):
    simulated = bp.simulate("breast_and_ovary", random_seed=rng)
    extra = {"breast": KNOWN_SD, "ovary": {"censor": "surgery_ovary"}}
    diseases = {
        name: bp.Disease(
            f"age_{name}", f"affected_{name}", sex="F", population=rates, **extra[name]
        )
        for name, rates in simulated.population.items()
    }
    options = {"allele_frequency": 0.002, "hazard_ratio": "constant", "min_cases_of": ["breast"]}
    model = bp.PedigreePenetrance(simulated.data, diseases=diseases, **at_least(2), **options)
    risks = model.fit_reference().risk([50, 70]).query("group == 'carrier'")
    risks = risks.merge(simulated.risk([50, 70]), on=["disease", "group", "age"])
    return risks[["disease", "age", "estimate", "se", "lower", "upper", "truth"]]


@study("Two diseases, with surgery, and families chosen for the first", replicates=200)
def diseases(run: Run):
    yield accuracy(run.simulate("breast and ovary", two_diseases), by=["disease", "age"], digits=1)


# Colorectal cancers per 100,000 white Americans a year, in five-year bands from age 50: the three
# sites of the National Cancer Institute's Colorectal Cancer Risk Assessment Tool, summed.
COLORECTAL = {
    "M": [64, 75, 102, 141, 184, 228, 276, 296],
    "F": [49, 53, 69, 97, 132, 179, 226, 240],
}


def colorectal_rates(factor=1.0):
    """Those rates, halved for each band below 50 and level from 85."""
    rows = [
        {"sex": sex, "age": 5 * band, "rate_per_100000": factor * rate}
        for sex, rates in COLORECTAL.items()
        for band, rate in enumerate(
            [*(rates[0] / 2**k for k in range(10, 0, -1)), *rates, *rates[-1:] * 4]
        )
    ]
    return pd.DataFrame(rows)


def public(name):
    folder = os.environ.get("BAYESPEN_PUBLIC_DATA")
    return Path(folder) / name if folder else None


def first_degree(data):
    """Each row: whether it is a parent, sibling or child of its family's proband."""
    probands = data[data["proband"] == 1].drop_duplicates("family").set_index("family")
    proband = probands.loc[data["family"]].set_index(data.index)
    parent = (data["id"] == proband["father"]) | (data["id"] == proband["mother"])
    child = (data["father"] == proband["id"]) | (data["mother"] == proband["id"])
    return (
        parent
        | child
        | ((data["father"] == proband["father"]) & (data["mother"] == proband["mother"]))
    )


def limits(row, scale=100, digits=0):
    estimate, lower, upper = (
        f"{scale * row[name]:.{digits}f}" for name in ("estimate", "lower", "upper")
    )
    return f"{estimate} ({lower}–{upper})"


@study("The Lynch syndrome families: risk at 70, in percent", replicates=1)
def lynch(run: Run):
    if not (path := public("lynch_pedigrees.csv")) or run.quick:
        return
    data = bp.read_pedigrees(path)
    data["near"] = first_degree(data)
    free, tied = {"baseline": "weibull", "formula": "carrier + sex"}, {"formula": "carrier"}
    tied["population"] = colorectal_rates()
    marked = {"ascertainment": "marked", "ascertained": "near"}
    cases = data.groupby("family")["affected"].sum()
    fits = {
        "none": free | {"ascertainment": "none"},
        "proband": free,
        "marked: first-degree relatives": free | marked,
        "proband, population": tied,
        "marked, population": tied | marked,
        "two cases where there are, population": tied | at_least(cases.clip(1, 2).astype(int)),
        "retrospective, population": tied | RETROSPECTIVE,
        "retrospective, population × 1.5": tied
        | RETROSPECTIVE
        | {"population": colorectal_rates(1.5)},
        "proband, population, polygene 1.3": tied | KNOWN_SD,
        "retrospective, population, polygene 1.3": tied | RETROSPECTIVE | KNOWN_SD,
    }
    rows = []
    for name, options in fits.items():
        with warnings.catch_warnings(action="ignore", category=bp.FitWarning):
            model = bp.PedigreePenetrance(
                data, allele_frequency=0.001, hazard_ratio="constant", **options
            )
            risks = model.fit_reference().risk(70, by="sex")
        cells = {f"{row['group']}, {row['sex']}": limits(row) for _, row in risks.iterrows()}
        rows.append({"correction": name, **cells})
    yield pd.DataFrame(rows)


@study("The polygene in the Minnesota breast cancer families", replicates=1)
def minnesota(run: Run):
    if not (path := public("minnbreast.csv.gz")) or run.quick:
        return
    data = pd.read_csv(path)
    # Men only link the tree.
    data.loc[data["sex"] != "F", ["endage", "cancer"]] = np.nan
    roles = {"family": "famid", "father": "fatherid", "mother": "motherid"}
    roles |= {"age": "endage", "affected": "cancer"}
    relatives = data.copy()
    relatives.loc[data["proband"] == 1, ["endage", "cancer"]] = np.nan
    fits = {"conditioned on": (data, "proband"), "left out": (relatives, "none")}
    rows = []
    for name, (table, rule) in fits.items():
        options = {"formula": "1", "polygene_sd": "estimate", "ascertainment": rule}
        with warnings.catch_warnings(action="ignore", category=bp.FitWarning):
            fit = bp.PedigreePenetrance(table, **roles, **options).fit_reference()
        sd, risk = (
            limits(fit.summary().loc["polygene_sd"], 1, 2),
            limits(fit.risk(80).iloc[0], 100, 1),
        )
        rows.append({"probands' histories": name, "polygene SD": sd, "women's risk at 80, %": risk})
    yield pd.DataFrame(rows)


if __name__ == "__main__":
    main()
