"""Tables 1 and 2 of Joly 1998, and the coverage of the penalized hazard's bands."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
import pandas as pd

import bayespen as bp
from models.harness import Run, main, study
from models.summaries import accuracy, calibration, coverage_rows

# By censoring and size: the mean (SD) of the penalized and the kernel estimator's integrated
# squared error, and of the length of the interval J.
PAPER = {
    "weibull_hazard": {
        ("light", 50): ("0.033 (0.037)", "0.073 (0.079)", "27.4 (3.4)"),
        ("light", 100): ("0.025 (0.030)", "0.050 (0.041)", "30.7 (3.0)"),
        ("light", 500): ("0.054 (0.101)", "0.084 (0.079)", "35.2 (2.0)"),
        ("heavy", 50): ("0.018 (0.019)", "0.044 (0.037)", "19.9 (3.1)"),
        ("heavy", 100): ("0.021 (0.025)", "0.043 (0.036)", "23.5 (2.9)"),
        ("heavy", 500): ("0.036 (0.064)", "0.044 (0.039)", "28.3 (2.6)"),
    },
    "mixture_hazard": {
        ("light", 50): ("0.038 (0.030)", "0.107 (0.079)", "22.6 (1.5)"),
        ("light", 100): ("0.036 (0.030)", "0.142 (0.108)", "24.4 (1.2)"),
        ("light", 500): ("0.017 (0.015)", "0.176 (0.151)", "28.1 (1.1)"),
        ("heavy", 50): ("0.009 (0.005)", "0.010 (0.011)", "15.1 (1.6)"),
        ("heavy", 100): ("0.009 (0.006)", "0.020 (0.021)", "17.9 (1.5)"),
        ("heavy", 500): ("0.009 (0.006)", "0.030 (0.027)", "21.4 (1.0)"),
    },
}

# The study, its options, the model's, and ages that span the middle 90% or so of the onsets.
RARE = ("rare_onset", {}, {}, [40, 50, 60, 70, 80, 85])
MIXTURE_AGES = [5, 8, 11, 14, 17, 20, 23, 26, 29]
FAMILIES = {"people": 300, "family_size": 4, "kendall_tau": 0.3}
DEFAULT_SCENARIOS = {
    "95% censored": RARE,
    "families, intervals": (
        "dementia_cohort",
        FAMILIES,
        {"formula": "exposed"},
        [72, 76, 80, 84, 88, 92],
    ),
}
TWO_PEAKS = {"two peaks": ("mixture_hazard", {"people": 300}, {}, MIXTURE_AGES)}
SCENARIOS = DEFAULT_SCENARIOS | TWO_PEAKS
REFERENCE_SCENARIOS = SCENARIOS | {
    "95% censored, 5,000 people": ("rare_onset", {"people": 5000}, *RARE[2:]),
    "two peaks, 24 knots": ("mixture_hazard", {"people": 300}, {"knots": 24}, MIXTURE_AGES),
    "straight line": ("weibull_hazard", {"people": 300}, {}, [4, 8, 12, 16, 20, 24, 28]),
    "right-truncated": ("case_registry", {"people": 300}, {}, [2, 5, 8, 11, 14, 17, 20]),
}


def squared_errors(rng, name, bandwidth, **options):
    simulated = bp.simulate(name, random_seed=rng, **options)
    model = bp.PenalizedHazard(simulated.data)
    kernel = model.smoothed_nelson_aalen(bandwidth)
    ages = np.linspace(*kernel.support, 300)
    truth = simulated.hazard(ages)["truth"]
    errors = {
        label: np.trapezoid((fit.hazard(ages)["estimate"] - truth) ** 2, ages)
        for label, fit in [("penalized", model.fit_reference()), ("kernel", kernel)]
    }
    return errors | {"length of J": ages[-1] - ages[0], "bandwidth": kernel.bandwidth}


def trimmed(values, digits):
    """The mean ± its error, and the SD, without the 5% of values at each end."""
    low, high = values.quantile([0.05, 0.95])
    kept = values[values.between(low, high)] if len(values) > 2 else values
    error = values.clip(low, high).sem() / 0.9
    return f"{kept.mean():.{digits}f} ± {error:.{digits}f} ({kept.std():.{digits}f})"


def paper_table(run, name, bandwidth=None):
    rows = []
    for (censoring, people), printed in list(PAPER[name].items())[: 1 if run.quick else None]:
        options = {"name": name, "bandwidth": bandwidth, "censoring": censoring, "people": people}
        scenario = f"{censoring}, {people}" + (f", bandwidth {bandwidth}" if bandwidth else "")
        results = run.simulate(scenario, squared_errors, **options)
        row = {"censoring": censoring, "n": people}
        for column, theirs in zip(["penalized", "kernel", "length of J"], printed, strict=True):
            row[column] = trimmed(results[column], 1 if column == "length of J" else 3)
            row[f"{column}, paper"] = theirs
        rows.append(row | {"median bandwidth": f"{results['bandwidth'].median():.1f}"})
    return pd.DataFrame(rows)


@study("Table 1: a Weibull hazard", replicates=100)
def table_1(run: Run):
    yield paper_table(run, "weibull_hazard")


@study("Table 2: a mixture of gamma laws", replicates=100)
def table_2(run: Run):
    yield paper_table(run, "mixture_hazard")


@study("Table 2 at a small fixed bandwidth, nearer the paper's", replicates=100)
def paper_bandwidth(run: Run):
    yield paper_table(run, "mixture_hazard", bandwidth=1.2)


def whole_range_errors(rng, **options):
    simulated = bp.simulate("weibull_hazard", random_seed=rng, **options)
    onsets = simulated.data.query("affected == 1")["age"]
    ages = np.linspace(onsets.min(), onsets.max(), 300)
    truth, errors = simulated.hazard(ages)["truth"], {"range": ages[-1] - ages[0]}
    for label, kappa in [("cross-validated", None), ("kappa = 100", 100)]:
        fit = bp.PenalizedHazard(simulated.data, kappa=kappa).fit_reference()
        errors[label] = np.trapezoid((fit.hazard(ages)["estimate"] - truth) ** 2, ages)
    return errors


@study("Table 1 over the whole range of the onsets", replicates=100)
def whole_range(run: Run):
    rows = []
    for (censoring, people), printed in list(PAPER["weibull_hazard"].items())[
        : 1 if run.quick else None
    ]:
        options = {"censoring": censoring, "people": people}
        results = run.simulate(f"{censoring}, {people}", whole_range_errors, **options)
        row = {"censoring": censoring, "n": people, "range": trimmed(results["range"], 1)}
        row["length of J, paper"] = printed[2]
        row |= {label: trimmed(results[label], 3) for label in ("cross-validated", "kappa = 100")}
        rows.append(row | {"penalized, paper": printed[0]})
    yield pd.DataFrame(rows)


def bands(rng, design, sampling):
    """A posterior that warns of too few knots is sampled again, as the warning advises."""
    name, options, settings, ages = design
    simulated = bp.simulate(name, random_seed=rng, **options)
    model = bp.PenalizedHazard(simulated.data, **settings)
    fit = model.sample(random_seed=rng, **sampling) if sampling else model.fit_reference()
    if refitted := "such as knots=23" in " ".join(fit.notes):
        model = bp.PenalizedHazard(simulated.data, **settings, knots=23)
        fit = model.sample(random_seed=rng, **sampling)
    return pd.concat(
        coverage_rows(fit, getattr(simulated, curve)(ages), curve).assign(curve=curve)
        for curve in ("risk", "hazard")
    ).assign(refitted=refitted)


def coverage(run, scenarios, sampling):
    chosen = list(scenarios.items())[: 1 if run.quick else None]
    results = [run.simulate(name, bands, design=each, sampling=sampling) for name, each in chosen]
    results = pd.concat(results, ignore_index=True)
    table = calibration(results, by=["scenario", "curve"])
    if not results["refitted"].any():
        return table
    return table.join((100 * results.groupby("scenario")["refitted"].mean()).rename("refitted %"))


@study("Coverage of the approximate Bayesian bands", replicates=200)
def reference_bands(run: Run):
    yield coverage(run, REFERENCE_SCENARIOS, None)


def weighted_bands(rng, sampling):
    """Every case of a cohort of 2,000, and a fifth of the others."""
    simulated = bp.simulate("dementia_cohort", people=2000, random_seed=rng)
    affected = simulated.data["upper"].notna()
    chosen = affected | (rng.random(len(affected)) < 0.2) | (simulated.data["entry"] == 65)
    data = simulated.data.assign(weight=np.where(affected, 1, 5))[chosen]
    model = bp.PenalizedHazard(data, weights="weight", formula="exposed")
    fit = model.sample(random_seed=rng, **sampling) if sampling else model.fit_reference()
    return coverage_rows(fit, simulated.risk([72, 76, 80, 84, 88, 92]))


@study("Coverage of the risk's bands under sampling weights", replicates=200)
def weights(run: Run):
    yield calibration(run.simulate("reference", weighted_bands, sampling=None), by=["scenario"])


def coefficient(rng, regression):
    simulated = bp.simulate("dementia_cohort", regression=regression, random_seed=rng)
    model = bp.PenalizedHazard(simulated.data, formula="exposed", regression=regression)
    terms = model.fit_reference().summary()[["estimate", "se", "lower", "upper"]]
    return terms.assign(truth=simulated.parameters["exposed"])


@study("The reference fit's coefficient, times 100, in cohorts of 1,000", replicates=200)
def coefficients(run: Run):
    forms = ("proportional", "additive", "accelerated")
    results = [run.simulate(form, coefficient, regression=form) for form in forms]
    yield accuracy(pd.concat(results, ignore_index=True), by=["scenario"])


@study("Calibration of the posterior, from one chain of 500 draws", replicates=200)
def posterior_bands(run: Run):
    sampling = {"draws": 500, "tune": 300, "chains": 1} | run.sampling
    yield coverage(run, SCENARIOS if run.quick else TWO_PEAKS, sampling)


@study("The posterior with the truncated prior, at the cross-validated kappa", replicates=50)
def truncated_prior(run: Run):
    sampling = {"draws": 500, "tune": 300, "chains": 1, "priors": "flat"} | run.sampling
    yield coverage(run, {"95% censored": RARE}, sampling)


@study("Calibration of the posterior, with sample()'s defaults", replicates=200)
def default_fits(run: Run):
    yield coverage(run, DEFAULT_SCENARIOS, run.sampling)


if __name__ == "__main__":
    main()
