"""Simulation studies of the pedigree model, and its fit to real Lynch syndrome families."""

import json
import os
import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import pandas as pd

import bayespen as bp
from models.harness import Run, main, study
from models.summaries import accuracy, calibration, coverage_rows

FREQUENCY, LYNCH_FREQUENCY = 0.01, 0.001
AGES = [30, 40, 50, 60, 70, 80]
# The carriers' hazard is the higher one before age 58, and the lower one after it.
CROSSING = {
    "families": 40,
    "carrier_shape": 2.0,
    "carrier_scale": 85.0,
    "noncarrier_shape": 5.0,
    "noncarrier_scale": 81.0,
}
RARE = {"families": 60, "carrier_scale": 115.0, "noncarrier_scale": 177.0}
WEIBULL = {"allele_frequency": FREQUENCY, "baseline": "weibull", "hazard_ratio": "constant"}
# A tenth of the defaults' cost. Its larger steps diverge more often, so that is counted apart.
ONE_SHORT_CHAIN = {"chains": 1, "tune": 150, "draws": 400, "target_accept": 0.85}


def with_and_without(rng, found_through):
    simulated = bp.simulate("pedigrees", families=100, found_through=found_through, random_seed=rng)
    data, truth = simulated.data, simulated.risk([70])
    if found_through == "affected":
        data["carrier"] = data["carrier"].mask(data["proband"] == 1)
    tables = []
    for ascertainment in ("none", "proband"):
        fit = bp.PedigreePenetrance(data, ascertainment=ascertainment, **WEIBULL).fit_reference()
        tables.append(fit.risk(70).merge(truth).assign(ascertainment=ascertainment))
    return pd.concat(tables)


def with_many_cases(rng):
    simulated = bp.simulate("pedigrees", families=200, random_seed=rng)
    cases = simulated.data.groupby("family")["affected"].transform("sum")
    fit = bp.PedigreePenetrance(simulated.data[cases >= 4], **WEIBULL).fit_reference()
    return fit.risk(70).merge(simulated.risk([70])).assign(ascertainment="proband")


@study("Ascertainment", replicates=200)
def ascertainment(run: Run):
    results = [
        run.simulate("affected carrier", with_and_without, found_through="affected_carrier"),
        run.simulate("affected, untested", with_and_without, found_through="affected"),
        run.simulate("four or more cases", with_many_cases),
    ]
    yield "Maximum-likelihood risk at 70, in percent."
    yield accuracy(pd.concat(results), by=["scenario", "ascertainment", "group"], digits=1)


def posterior(rng, sampling, **options):
    simulated = bp.simulate("pedigrees", decimals=0, random_seed=rng, **options)
    model = bp.PedigreePenetrance(simulated.data, allele_frequency=FREQUENCY)
    return coverage_rows(model.sample(random_seed=rng, **sampling), simulated.risk(AGES))


@study("Calibration of the posterior, from one short chain a fit", replicates=200)
def bands(run: Run):
    sampling = ONE_SHORT_CHAIN | run.sampling
    results = run.simulate("95% censoring", posterior, sampling=sampling, **RARE)
    yield calibration(results.assign(divergences=None))


@study("Calibration of the posterior, with sample()'s defaults", replicates=200)
def default_fits(run: Run):
    # The second has just enough onsets for the sampler to take longer steps.
    scenarios = {"300 people": {"families": 20}, "crossing hazards": CROSSING}
    results = pd.concat(
        run.simulate(name, posterior, sampling=run.sampling, **options)
        for name, options in list(scenarios.items())[: 1 if run.quick else None]
    )
    yield calibration(results)


@study("Lynch syndrome families", replicates=1)
def lynch(run: Run):
    folder = os.environ.get("BAYESPEN_PUBLIC_DATA")
    if not folder:
        yield "Skipped: BAYESPEN_PUBLIC_DATA does not name the folder of published data."
        return
    data = bp.read_pedigrees(Path(folder) / "lynch_pedigrees.csv")
    famevent = json.loads((Path(folder) / "expected.json").read_text())["lynch_pedigrees.csv"]
    sexes = {"F": "female", "M": "male"}
    columns = {}

    def add(name, fit):
        columns[name] = {
            f"{sexes[row.sex]} {row.group}": in_percent(row.estimate, row.lower, row.upper)
            for row in fit.risk(70, by="sex").itertuples()
        }

    def model(**options):
        settings = {"allele_frequency": LYNCH_FREQUENCY, "formula": "carrier + sex"}
        return bp.PedigreePenetrance(data, **settings | options)

    weibull = {"baseline": "weibull", "hazard_ratio": "constant"}
    with warnings.catch_warnings():
        known = ".*(for want|chosen for having|Cases cluster|Distant relatives)"
        warnings.filterwarnings("ignore", known, bp.FitWarning)
        add("Weibull", model(**weibull).fit_reference())
        add("Weibull, uncorrected", model(ascertainment="none", **weibull).fit_reference())
        add("Weibull, frequency 0.02", model(allele_frequency=0.02, **weibull).fit_reference())
        if not run.quick:
            fit = model().sample(random_seed=run.seed, **run.sampling)
            add("splines, posterior", fit)
            yield ", ".join(f"{name} {value:.4g}" for name, value in fit.diagnostics.items())
    table = pd.DataFrame(columns).rename_axis("risk at 70, %")
    theirs = [in_percent(*famevent["weibull"][name.replace(" ", "_")]) for name in table.index]
    yield table.assign(FamEvent=theirs)


def in_percent(estimate, lower, upper):
    return f"{100 * estimate:.0f} ({100 * lower:.0f}–{100 * upper:.0f})"


if __name__ == "__main__":
    main()
