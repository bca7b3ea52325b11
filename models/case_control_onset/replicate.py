"""Bagiella and Rabinowitz 2000, Tables 1 to 3, and the coverage of CaseControlOnset's bands."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
import pandas as pd

import bayespen as bp
from models.harness import Run, main, study
from models.summaries import accuracy, calibration, coverage_rows, with_error

TIMES = [0.1, 0.25, 0.5, 0.75, 0.9]
AGES = [45, 55, 65, 75, 82]
ESTIMATORS = ("lynden_bell", "one_step", "npmle")

# By number of controls, at TIMES: the printed mean and SD of Lynden-Bell, those of the efficient
# estimator, and the correlation between Lynden-Bell and the difference of the two.
PAPER = {
    200: [
        (0.10133, 0.02129, 0.10389, 0.02129, -0.1316),
        (0.25253, 0.03722, 0.25799, 0.03652, -0.2100),
        (0.50029, 0.06339, 0.50876, 0.05693, -0.4403),
        (0.75545, 0.08095, 0.76353, 0.06160, -0.6687),
        (0.91067, 0.07673, 0.91866, 0.05493, -0.7271),
    ],
    400: [
        (0.10068, 0.02037, 0.10371, 0.02029, -0.1679),
        (0.25041, 0.03915, 0.25798, 0.03757, -0.3039),
        (0.50506, 0.06318, 0.51474, 0.05729, -0.4262),
        (0.75393, 0.08085, 0.76380, 0.06164, -0.6772),
        (0.91076, 0.07354, 0.91877, 0.05079, -0.7405),
    ],
    100: [
        (0.10067, 0.02024, 0.10297, 0.01994, -0.2306),
        (0.25374, 0.03883, 0.25844, 0.03872, -0.2204),
        (0.50128, 0.06376, 0.50829, 0.05755, -0.4402),
        (0.75282, 0.08357, 0.75773, 0.06645, -0.6565),
        (0.90733, 0.07820, 0.91418, 0.06082, -0.6538),
    ],
}

SCENARIOS = {
    "uniform, 200 + 200": {"study": "bagiella2000"},
    "pi 0.5, 150 + 150": {"cases": 150, "controls": 150, "pi": 0.5},
    "pi 0.05, 1,000 + 1,000, whole years": {
        "cases": 1000,
        "controls": 1000,
        "pi": 0.05,
        "whole_years": True,
    },
    "pi 0.29, 5,000 + 5,000, whole years": {
        "cases": 5000,
        "controls": 5000,
        "pi": 0.29,
        "whole_years": True,
    },
}
UNIFORM, SMALL, RARE, LARGE = SCENARIOS
BIOBANK = "pi 0.29, 50,000 + 50,000, whole years"
POSTERIOR_SCENARIOS = SCENARIOS | {
    BIOBANK: SCENARIOS[LARGE] | {"cases": 50_000, "controls": 50_000}
}


def three_estimators(rng, controls):
    simulated = bp.simulate("bagiella2000", controls=controls, random_seed=rng)
    model = bp.CaseControlOnset(simulated.data, pi=1)
    return pd.concat(
        model.fit_reference(estimator=estimator)
        .risk(TIMES)
        .assign(estimator=estimator, truth=TIMES)
        for estimator in ESTIMATORS
    )


def mean_and_sd(values, mean, sd):
    sd_error = ((values - values.mean()) ** 2).sem() / (2 * values.std() or np.nan)
    return (
        f"{with_error(values.mean(), values.sem(), 3)} ({mean:.3f})",
        f"{with_error(values.std(), sd_error, 3)} ({sd:.3f})",
    )


def beside_the_paper(estimates, printed):
    rows = []
    for time, paper in zip(TIMES, printed, strict=True):
        ours, row = estimates.loc[time], {"t": time}
        row["Lynden-Bell mean"], row["SD"] = mean_and_sd(ours["lynden_bell"], *paper[:2])
        row["efficient mean"], row["its SD"] = mean_and_sd(ours["one_step"], *paper[2:4])
        difference = ours["one_step"] - ours["lynden_bell"]
        row["correlation"] = f"{difference.corr(ours['lynden_bell']):.2f} ({paper[4]:.2f})"
        rows.append(row)
    return pd.DataFrame(rows)


@study("Tables 1 to 3 of the paper", replicates=1000)
def tables(run: Run):
    yield "Onset and enrolment are uniform, and pi is known to be 1. In brackets: the paper."
    every = []
    for number, (controls, printed) in enumerate(PAPER.items(), start=1):
        results = run.simulate(f"200 + {controls}", three_estimators, controls=controls)
        every.append(results)
        wide = results.pivot(index=["age", "replicate"], columns="estimator", values="estimate")
        yield f"Table {number}: 200 cases and {controls} controls."
        yield beside_the_paper(wide, printed)
    yield "All data sets of the three studies, in percentage points."
    yield accuracy(pd.concat(every).drop(columns="lower"), by=["estimator", "age"], digits=1)


def lynden_bell(rng):
    data = bp.simulate("bagiella2000", random_seed=rng).data
    fit = bp.CaseControlOnset(data).fit_reference(estimator="lynden_bell")
    onset, enrolled = data.dropna()[["age_onset", "age_enrolled"]].to_numpy().T
    late = onset[onset > 0.5, None]
    at_risk = ((onset <= late) & (late <= enrolled)).sum(axis=1)
    return fit.risk(TIMES)[["age", "estimate"]].assign(fewest=at_risk.min())


@study("Lynden-Bell's SD without the data sets whose risk set runs low", replicates=3000)
def risk_sets(run: Run):
    results = run.simulate("200 cases", lynden_bell)
    rows = {}
    for least in (1, 2, 3):
        kept = results[results["fewest"] >= least]
        spread = accuracy(kept.assign(truth=kept["age"]), by=["age"], scale=1, digits=3)["SD"]
        rows[f"at least {least} at risk"] = [kept["replicate"].nunique(), *spread]
    printed = np.mean(list(PAPER.values()), axis=0)[:, 1]
    rows["the paper, mean of three tables"] = [3000, *map("{:.3f}".format, printed)]
    columns = ["n", *(f"t = {time}" for time in TIMES)]
    yield pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("data sets")


def simulate(rng, study="case_control_onset", **options):
    """A study, the keywords that declare its rounding, and the ages at which to judge a fit."""
    simulated = bp.simulate(study, random_seed=rng, **options)
    rounding = {"age_rounding": "down"} if options.get("whole_years") else {}
    return simulated, rounding, TIMES if study == "bagiella2000" else AGES


def both_curves(fit, simulated, ages):
    """The bands of the risk, and of the risk conditional on onset by the oldest age."""
    truth = simulated.risk(ages)
    pi = simulated.risk(fit.curves.last_age)["truth"].item()
    conditional = coverage_rows(fit.conditional(), truth.assign(truth=truth["truth"] / pi))
    return pd.concat(
        [coverage_rows(fit, truth).assign(curve="risk"), conditional.assign(curve="conditional")]
    )


def npmle_bands(rng, **options):
    simulated, rounding, ages = simulate(rng, **options)
    fit = bp.CaseControlOnset(simulated.data, **rounding).fit_reference()
    notes = " ".join(fit.notes)
    return both_curves(fit, simulated, ages).assign(
        weak="say little about pi" in notes, design="steeply" in notes
    )


@study("The NPMLE's limits, with pi estimated", replicates=200)
def limits(run: Run):
    results = pd.concat(
        run.simulate(name, npmle_bands, **options) for name, options in SCENARIOS.items()
    )
    yield calibration(results, by=["scenario", "curve"])
    warned = 100 * results.groupby("scenario", sort=False)[["weak", "design"]].mean()
    yield warned.set_axis(["warned of a weak pi, %", "warned of the design, %"], axis=1).round(1)


def every_estimator(rng, bootstrap):
    simulated = bp.simulate("bagiella2000", random_seed=rng)
    known, free = (bp.CaseControlOnset(simulated.data, pi=pi) for pi in (1, None))
    spline = bp.CaseControlOnset(simulated.data, baseline="spline", pi=1)
    resampling = {"bootstrap": bootstrap, "random_seed": rng, "progressbar": False}
    if bootstrap:
        fits = {"npmle, resampled": known.fit_reference(**resampling)}
        fits["spline, resampled"] = spline.fit_reference(**resampling)
    else:
        fits = {name: known.fit_reference(estimator=name) for name in ESTIMATORS}
        fits["one_step, pi estimated"] = free.fit_reference(estimator="one_step")
    truth = simulated.risk([*TIMES, 0.95])
    return pd.concat(coverage_rows(fit, truth).assign(fit=name) for name, fit in fits.items())


@study("The reference limits in the paper's design, where pi is known to be 1", replicates=400)
def known_pi(run: Run):
    yield calibration(run.simulate("analytic", every_estimator, bootstrap=0), by=["fit"])


@study("The same from 80 resamples", replicates=60)
def resampled(run: Run):
    bootstrap = 3 if run.quick else 80
    yield calibration(run.simulate("resampled", every_estimator, bootstrap=bootstrap), by=["fit"])


def rounded_pi(rng):
    simulated = bp.simulate(
        "case_control_onset", cases=5000, controls=5000, pi=0.29, random_seed=rng
    )
    years = np.floor(simulated.data)
    models = {
        "exact ages": bp.CaseControlOnset(simulated.data),
        "whole years": bp.CaseControlOnset(years, age_rounding="down"),
        "whole years, taken as exact": bp.CaseControlOnset(years, age_rounding="exact"),
    }
    return [
        {"ages": name, "estimate": float(model.fit_reference().parameters["pi"]), "truth": 0.29}
        for name, model in models.items()
    ]


@study("Whole-year ages and pi", replicates=200)
def rounding(run: Run):
    yield "The NPMLE of pi in percent, from 5,000 cases and 5,000 controls."
    yield accuracy(run.simulate("pi 0.29", rounded_pi), by=["ages"], digits=1)


def posterior_bands(rng, baseline, sampling, **options):
    simulated, rounding, ages = simulate(rng, **options)
    model = bp.CaseControlOnset(simulated.data, baseline=baseline, **rounding)
    return both_curves(model.sample(random_seed=rng, **sampling), simulated, ages)


def posteriors(run: Run, plan, **length):
    results = pd.concat(
        run.simulate(
            f"{baseline}; {name}",
            posterior_bands,
            baseline=baseline,
            sampling=length | run.sampling,
            **POSTERIOR_SCENARIOS[name],
        )
        for baseline, name in ([("step", SMALL)] if run.quick else plan)
    )
    return calibration(results, by=["scenario", "curve"])


@study("Calibration of the posterior, from one chain of 500 draws", replicates=400)
def bands(run: Run):
    plan = [("spline", name) for name in SCENARIOS] + [("step", RARE), ("step", LARGE)]
    yield posteriors(run, plan, chains=1, tune=200, draws=500)


@study("Default fits to small studies", replicates=400)
def default_fits(run: Run):
    yield posteriors(run, [("step", SMALL), ("step", UNIFORM)])


@study("Default fits of the spline to a very large study", replicates=200)
def biobank(run: Run):
    yield posteriors(run, [("spline", BIOBANK)])


def bands_at_a_drawn_pi(rng, sampling):
    options = SCENARIOS[SMALL] | {"pi": float(rng.beta(1, 0.5))}
    return posterior_bands(rng, "step", sampling, **options)


@study("The small study, with the true pi drawn from its prior", replicates=400)
def drawn_pi(run: Run):
    sampling = {"chains": 1, "tune": 200, "draws": 500} | run.sampling
    results = run.simulate("step; 150 + 150", bands_at_a_drawn_pi, sampling=sampling)
    yield calibration(results, by=["scenario", "curve"])


if __name__ == "__main__":
    main()
