"""Zucker and Gorfine's simulations, and the calibration of both case-control family models."""

import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import bayespen as bp
from models.harness import Run, main, study
from models.summaries import accuracy, calibration, coverage_rows, with_error

AGES = [40, 50, 60, 70, 80, 90, 100]
PAPER_AGES = [60, 80, 100]

# The designs of the two simulated sets in tests/data, then smaller and rarer ones.
GAMMA = {"law": "gamma", "kendall_tau": 1 / 2, "lifetime_risk": 0.6}
STABLE = {"law": "stable", "kendall_tau": 1 / 3, "lifetime_risk": 0.15}
FULL_SIZE = {"gamma, 4,000 relatives": GAMMA, "stable, 4,000 relatives": STABLE}
HARD = {
    "gamma, 300 relatives": GAMMA | {"cases": 50, "relatives": 3},
    "stable, 300 relatives": STABLE | {"cases": 50, "relatives": 3},
    "gamma, 95% censored": GAMMA | {"cases": 100, "lifetime_risk": 0.04},
}


def kernel_fit(rng, ages, fitting, **design):
    simulated = bp.simulate("case_control_family", random_seed=rng, **design)
    fit = bp.CaseControlFamily(simulated.data).fit_reference(
        random_seed=rng, progressbar=False, **fitting
    )
    # Ages are rounded up, so the estimand leaves out onsets until a year before the youngest.
    before = simulated.risk(simulated.data["proband_age"].min() - 1)["truth"][0]
    truth = simulated.risk(ages)
    truth["truth"] = (truth["truth"] - before) / (1 - before)
    return coverage_rows(fit, truth)


def frailty_fit(rng, sampling=None, fitted_law=None, **design):
    simulated = bp.simulate("case_control_family", random_seed=rng, **design)
    model = bp.CaseControlFrailty(
        simulated.data, law=fitted_law or design["law"], age_rounding="up"
    )
    fit = model.sample(random_seed=rng, **sampling) if sampling else model.fit_reference()
    tau = fit.summary().loc["kendall_tau"]
    return coverage_rows(fit, simulated.risk(AGES)).assign(
        tau_covered=tau["lower"] <= design["kendall_tau"] <= tau["upper"],
        other_law_preferred=fit.diagnostics["other_law_lead"] > 0,
        censored=1 - simulated.data["affected"].mean(),
    )


def papers_scenarios(run: Run, tau: str):
    """Each scenario's name, design and values, as plotted in the authors' manuscript."""
    published = pd.read_csv(Path(__file__).with_name("paper.csv"))
    designs = published[published["kendall_tau"] == tau].groupby(
        ["law", "lifetime_risk", "relatives"]
    )
    for (law, risk, relatives), theirs in list(designs)[-1 if run.quick else 0 :]:
        design = {
            "law": law,
            "kendall_tau": float(Fraction(tau)),
            "lifetime_risk": float(risk),
            "relatives": int(relatives),
            "frailty_cap": 100 if law == "stable" else None,
        }
        yield f"{law}, {risk:.0%}, {relatives}", design, theirs


def beside_the_paper(run: Run, tau: str):
    fitting = {"bootstrap": 0}
    parts = []
    for scenario, design, theirs in papers_scenarios(run, tau):
        results = run.simulate(scenario, kernel_fit, ages=PAPER_AGES, fitting=fitting, **design)
        ours = accuracy(results, by=["scenario", "age"], digits=1)
        table = ours[["truth"]].copy()
        for name, column in (("bias", "bias"), ("SD", "sd")):
            table[name] = ours[name]
            table[f"paper's {name}"] = [f"{100 * value:.1f}" for value in theirs[column]]
        parts.append(table)
    yield "Risks in percent. A scenario is the law, the risk by 110 and the relatives a family."
    yield pd.concat(parts)


@study("The paper's simulations at Kendall's tau 1/3", replicates=1024)
def paper(run: Run):
    yield from beside_the_paper(run, "1/3")


@study("The paper's simulations at Kendall's tau 1/2", replicates=1024)
def paper_strong(run: Run):
    yield from beside_the_paper(run, "1/2")


def both_bootstraps(rng, bootstrap, **design):
    seed = rng.integers(2**32)
    return pd.concat(
        kernel_fit(
            np.random.default_rng(seed),
            PAPER_AGES,
            {"bootstrap": bootstrap, "repeat_search": choice},
            **design,
        ).assign(repeat_search=choice)
        for choice in (False, True)
    )


@study("Coverage when each resample searches again, at Kendall's tau 1/3", replicates=128)
def searching(run: Run):
    rows = []
    for scenario, design, theirs in papers_scenarios(run, "1/3"):
        bootstrap = 3 if run.quick else 100
        results = run.simulate(scenario, both_bootstraps, bootstrap=bootstrap, **design)
        results["covered"] = 100.0 * results["truth"].between(results["lower"], results["upper"])
        covered = results.pivot_table("covered", "replicate", "repeat_search")
        covered.columns = ["bandwidth kept %", "searched again %"]
        rows.append(covered.assign(scenario=scenario, paper=100 * theirs["coverage"].mean()))
    results = pd.concat(rows)
    results = pd.concat([results, results.assign(scenario="all")]).groupby("scenario", sort=False)
    table = results[list(covered.columns)].agg(lambda held: with_error(held.mean(), held.sem()))
    yield "Averaged over ages 60, 80 and 100. Both bootstraps have the same data sets."
    yield table.assign(**{"paper %": results["paper"].mean().map("{:.1f}".format)})


@study("The kernel estimator's Bayesian bootstrap", replicates=200)
def kernel_bands(run: Run):
    draws = 20 if run.quick else 300
    fitting = {"bootstrap": draws, "resampling": "exponential", "repeat_search": False}
    results = pd.concat(
        run.simulate(name, kernel_fit, ages=AGES, fitting=fitting, **design)
        for name, design in list((FULL_SIZE | HARD).items())[: 1 if run.quick else None]
    )
    yield calibration(results, by=["scenario"])


def frailty_table(results: pd.DataFrame) -> pd.DataFrame:
    shares = results.groupby("scenario", sort=False)[["tau_covered", "other_law_preferred"]].mean()
    shares.columns = ["tau covered %", "other law fits better %"]
    return calibration(results, by=["scenario"]).join((100 * shares).round(1))


def sampled(run: Run, scenarios: dict, **settings):
    results = pd.concat(
        run.simulate(name, frailty_fit, sampling=run.sampling | settings, **design)
        for name, design in list(scenarios.items())[: 1 if run.quick else None]
    )
    censored = results.groupby("scenario")["censored"].mean()
    yield frailty_table(results).join((100 * censored).round().rename("censored %"))


@study("The frailty posterior, from one chain of 500 draws", replicates=200)
def frailty_bands(run: Run):
    others = dict(list(HARD.items())[0 if run.quick else 1 :])
    yield from sampled(run, others, **({} if run.quick else {"chains": 1, "draws": 500}))


@study("The frailty posterior, with sample()'s defaults", replicates=200)
def frailty_defaults(run: Run):
    larger = {"gamma, 15%, 4,000 relatives": GAMMA | {"lifetime_risk": 0.15}}
    yield from sampled(run, dict(list(HARD.items())[:1]) | larger)


@study("The frailty reference fit, under the right and the wrong law", replicates=200)
def laws(run: Run):
    results = pd.concat(
        run.simulate(f"{name}, fitted as {law}", frailty_fit, fitted_law=law, **design)
        for name, design in FULL_SIZE.items()
        for law in ("gamma", "stable")
    )
    yield frailty_table(results)
    at_80 = accuracy(results[results["age"] == 80], by=["scenario"], digits=1)
    yield "The risk by 80, in percent:"
    yield at_80[["truth", "bias", "SD", "mean SE"]]


if __name__ == "__main__":
    main()
