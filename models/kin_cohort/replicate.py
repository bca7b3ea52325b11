"""Rerun the simulations of Wang 2015 and Lee 2017, and calibrate the kin-cohort posterior."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
import pandas as pd

import bayespen as bp
from models.harness import Run, main, study
from models.kin_cohort.left_out import worst_families
from models.summaries import accuracy, calibration, coverage_rows, with_error

PAPER = pd.read_csv(Path(__file__).with_name("paper.csv"), dtype={"point": str})
AGES = [50, 60, 70, 80, 90]
CROSSING = {"carrier_weibull": (3, 115), "noncarrier_weibull": (6.5, 97)}
LEE_CONTRASTS = {
    "carrier, in men": "carrier + carrier:sex[T.M]",
    "carrier, in women": "carrier",
    "male, in carriers": "sex[T.M] + carrier:sex[T.M]",
    "male, in non-carriers": "sex[T.M]",
    "interaction": "carrier:sex[T.M]",
    "male proband": "proband_sex[T.M]",
}


def quartiles(simulated):
    """Each group's true quartile ages."""
    ages = np.geomspace(0.01, 300, 20_000)
    truth = simulated.risk(ages)
    return {
        group: np.interp([0.25, 0.5, 0.75], curve["truth"], ages)
        for group, curve in truth.groupby("group")
    }


def at_quartiles(fit, ages):
    rows = [
        fit.risk(quartile_ages).query("group == @group").assign(point=["Q1", "Q2", "Q3"])
        for group, quartile_ages in ages.items()
    ]
    return pd.concat(rows).assign(truth=[0.25, 0.5, 0.75] * 2).drop(columns="conditional_on")


def papers_model(data):
    return bp.KinCohort(data, interior_knots=int(np.cbrt(len(data))) - 1)


def beside_paper(table, name):
    """Add the paper's figures to a table indexed by scenario, group and point."""
    theirs = PAPER[PAPER["table"] == name].drop(columns="table")
    return table.join(theirs.set_index(table.index.names).dropna(axis=1, how="all"))


def wang(rng, name, bootstrap, **options):
    simulated = bp.simulate(name, random_seed=rng, **options)
    model, ages = papers_model(simulated.data), quartiles(simulated)
    sieve = model.fit_reference(bootstrap, random_seed=rng, progressbar=False)
    pava = model.fit_reference(0, estimator="em_pava")
    rows = at_quartiles(sieve, ages).assign(pava=at_quartiles(pava, ages)["estimate"].to_numpy())
    return rows.dropna(subset="estimate")


def wang_table(results, name):
    by = ["scenario", "group", "point"]
    table = accuracy(results, by, digits=1).drop(columns=["truth", "RMSE"])

    def efficiency(rows):
        ours, theirs = ((rows[c] - rows[c].mean()) ** 2 for c in ("estimate", "pava"))
        ratio = theirs.mean() / ours.mean()
        return with_error(100 * ratio, 100 * (theirs - ratio * ours).sem() / ours.mean(), 0)

    table["efficiency %"] = results.groupby(by, sort=False)[["estimate", "pava"]].apply(efficiency)
    return beside_paper(table, name)


@study("Wang, Table 1", replicates=500)
def wang_first(run: Run):
    designs = [(n, c, k) for k in (1, 2) for n in (100, 300) for c in (0.2, 0.4)]
    results = [
        run.simulate(
            f"case {case}, n = {people}, {censoring:.0%}",
            wang,
            name="wang2015_first",
            bootstrap=5 if run.quick else 100,
            people=people,
            censoring=censoring,
            case=case,
        )
        for people, censoring, case in (designs[:1] if run.quick else designs)
    ]
    yield wang_table(pd.concat(results), "wang1")


@study("Wang, Table 2", replicates=500)
def wang_second(run: Run):
    options = {"name": "wang2015_second", "bootstrap": 2 if run.quick else 100}
    results = [
        run.simulate(f"{censoring:.0%}", wang, censoring=censoring, **options)
        for censoring in ([0.8] if run.quick else [0.4, 0.8])
    ]
    yield wang_table(pd.concat(results), "wang2")


def null_test(rng, name, permutations, permute, hazard_ratio, **options):
    same = {"carrier_weibull": (5, 102), "noncarrier_weibull": (5, 102)}
    data = bp.simulate(name, random_seed=rng, **same, **options).data
    model = bp.KinCohort(data, hazard_ratio=hazard_ratio)
    tests = [
        model.permutation_test(permutations, permute=unit, random_seed=rng, progressbar=False)
        for unit in permute
    ]
    return pd.concat(tests).reset_index()[["test", "permuted", "p_value"]]


@study("The permutation tests' type I error", replicates=500)
def permutation(run: Run):
    # With 19 permutations, p ≤ 0.05 is an exact 5% test, which is all that a level needs.
    wangs = {"name": "wang2015_second", "permute": ["people"], "hazard_ratio": "spline"}
    related = {"name": "lrrk2", "permute": ["people", "families"], "hazard_ratio": "constant"}
    scenarios = {
        "Wang, 40% censored": wangs | {"censoring": 0.4},
        "Wang, 80% censored": wangs | {"censoring": 0.8},
        "families, Kendall's tau 0.5": related | {"kendall_tau": 0.5, "proband_age": 80},
    }
    results = [
        run.simulate(name, null_test, permutations=2 if run.quick else 19, **options)
        for name, options in scenarios.items()
    ]
    rejected = pd.concat(results).assign(rejected=lambda rows: 100.0 * (rows["p_value"] <= 0.05))
    rates = rejected.groupby(["scenario", "permuted", "test"], sort=False)["rejected"]
    yield rates.agg(lambda values: with_error(values.mean(), values.sem())).to_frame("rejected %")


def lee(rng, bootstrap, **options):
    simulated = bp.simulate("lee2017", random_seed=rng, **options)
    formula = "carrier * sex + proband_sex"
    model = bp.KinCohort(simulated.data, formula=formula, hazard_ratio="constant")
    fit = model.fit_reference(
        bootstrap, resampling="exponential", random_seed=rng, progressbar=False
    )
    logs = fit.contrast(LEE_CONTRASTS)
    true = [sum(simulated.parameters[t] for t in c.split(" + ")) for c in LEE_CONTRASTS.values()]
    ratios = {"estimate": logs["ratio"], "se": logs["ratio"] * logs["se"], "truth": np.exp(true)}
    limits = {"lower": logs["ratio_lower"], "upper": logs["ratio_upper"]}
    parts = [
        pd.DataFrame({"table": "lee1", "group": "ratio", "point": logs.index} | ratios | limits)
    ]
    ages = [60, 65, 70, 75, 80]
    for table, label, at in [
        ("lee2", " men", {"sex": "M"}),
        ("lee2", " women", {"sex": "F"}),
        ("leeS1", "", None),
    ]:
        risks = fit.risk(ages, at=at).assign(truth=simulated.risk(ages, at)["truth"], table=table)
        risks = risks.assign(group=risks["group"] + label, point=risks["age"].map("{:g}".format))
        parts.append(risks[parts[0].columns])
    return pd.concat(parts)


@study("Lee, Tables 1, 2 and S1", replicates=1000)
def lee_tables(run: Run):
    results = pd.concat(
        run.simulate(f"{share:.0%}", lee, bootstrap=2 if run.quick else 100, censoring=share)
        for share in (0.4, 0.6)
    )
    for name, rows in results.groupby("table"):
        table = accuracy(rows, ["scenario", "group", "point"], scale=1 if name == "lee1" else 100)
        yield beside_paper(table.drop(columns=["RMSE", "n"]), name)


@study("Lee, Table S1, when censoring starts at 60", replicates=1000)
def lee_late_censoring(run: Run):
    results = pd.concat(
        run.simulate(f"{share:.0%}", lee, bootstrap=0, censoring=share, censored_from=60)
        for share in (0.4, 0.6)
    )
    rows = results.query("table == 'leeS1' and point in ['60', '70', '80']")
    table = beside_paper(accuracy(rows, ["scenario", "group", "point"]), "leeS1")
    yield table[["SD", "paper SD"]]


@study("Lee, Table 5, from the risks of Table S3", replicates=1)
def lee_trial(run: Run):
    carrier, noncarrier = [7.27, 11.44, 16.74, 20.81, 24.75], [3.01, 4.80, 7.15, 9.01, 10.87]
    risks = pd.DataFrame(
        {
            "group": np.repeat(["carrier", "noncarrier"], 5),
            "age": [60, 65, 70, 75, 80] * 2,
            "estimate": np.array(carrier + noncarrier) / 100,
        }
    )
    for effect, printed in [(1.0, [657, 521, 622, 589]), (0.5, [3169, 2492, 2987, 2839])]:
        table = bp.trial_size(risks, [60, 65, 70, 75], effect=effect)
        columns = ["age", "placebo_risk", "treated_risk", "n_per_arm"]
        yield table[columns].assign(effect=effect, paper=printed)


def on_grid(data, grid):
    """Onsets move up to the next grid age, and censoring to the nearest: no bias on the grid."""
    nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, data["age"])
    seen = (data["affected"] == 1) & (data["age"] <= grid[-1])
    index = np.where(seen, np.searchsorted(grid, data["age"]), nearest)
    return data.assign(age=grid[index], affected=seen.astype(int))


def posterior(rng, sampling, baseline="step", **options):
    simulated = bp.simulate("lrrk2", random_seed=rng, decimals=6, **options)
    if baseline == "step":
        model = bp.KinCohort(on_grid(simulated.data, np.arange(1.0, 105)))
    else:
        data = simulated.data.assign(age=np.floor(simulated.data["age"]))
        model = bp.KinCohort(data, baseline=baseline, age_rounding="down")
    fit = model.sample(random_seed=rng, **sampling)
    rows = coverage_rows(fit, simulated.risk(AGES))
    return rows.assign(design_effect=fit.diagnostics.get("design_effect", np.nan))


def short_sampling(run):
    """A quarter of the default draws, which is enough for a band."""
    return run.sampling | ({} if run.quick else {"chains": 2, "tune": 300, "draws": 500})


@study("Calibration of the posterior", replicates=200)
def bands(run: Run):
    rare = {"carrier_weibull": (5, 118), "noncarrier_weibull": (5, 145)}
    # Larger steps than the default's halve the cost. They diverge more often.
    spline = {"baseline": "spline", "sampling": short_sampling(run) | {"target_accept": 0.95}}
    scenarios = {
        "step, Kendall's tau 0.3": {"kendall_tau": 0.3},
        "step, 95% censored": rare,
        "spline, crossing hazards": CROSSING | spline,
        "spline, 95% censored, tau 0.3": rare | spline | {"kendall_tau": 0.3},
    }
    results = pd.concat(
        run.simulate(name, posterior, **{"sampling": short_sampling(run)} | options)
        for name, options in list(scenarios.items())[: 1 if run.quick else None]
    )
    yield calibration(results.assign(divergences=None))
    yield results.groupby("scenario", sort=False)[["design_effect"]].mean()


def frailty_posterior(rng, sampling):
    simulated = bp.simulate("lrrk2", random_seed=rng, decimals=6, families=150, kendall_tau=0.3)
    model = bp.KinCohort(on_grid(simulated.data, np.arange(2.0, 106, 2)), frailty="gamma")
    fit = model.sample(random_seed=rng, **sampling) if sampling else model.fit_reference(2)
    return coverage_rows(fit, simulated.risk(AGES))


@study("Calibration of the shared gamma frailty", replicates=200)
def frailty_bands(run: Run):
    # The quick run takes the reference fit, because this model is slow to compile.
    sampling = None if run.quick else short_sampling(run) | {"chains": 1}
    yield calibration(run.simulate("720 relatives, tau 0.3", frailty_posterior, sampling=sampling))


@study("Calibration of the posterior, with sample()'s defaults", replicates=200)
def default_fits(run: Run):
    scenarios = {
        "step, 300 relatives": {"baseline": "step", "families": 62},
        "spline, 300 relatives": {"baseline": "spline", "families": 62},
        "step, crossing hazards": CROSSING,
    }
    results = pd.concat(
        run.simulate(name, posterior, sampling=run.sampling, **options)
        for name, options in list(scenarios.items())[: 1 if run.quick else None]
    )
    yield calibration(results)


def default_spline(rng, name, ages, bootstrap, coarsen=None, model=None, **options):
    simulated = bp.simulate(name, random_seed=rng, **options)
    data = coarsen(simulated.data, rng) if coarsen else simulated.data
    if name == "pedigrees":
        fit = bp.PedigreePenetrance(data, allele_frequency=0.01).fit_reference()
    else:
        model = bp.KinCohort(data, **model or {})
        fit = model.fit_reference(bootstrap, random_seed=rng, progressbar=False)
    reduced = "knots kept" in fit.description
    rows = coverage_rows(fit, simulated.risk(ages))
    return rows.assign(warned=bool(fit.notes), reduced=reduced)


def between_visits(data, rng):
    """Each onset is known only to lie between two visits, ten years apart."""
    start = data["age"] - rng.uniform(0, 10, len(data))
    ill = data["affected"] == 1
    return data.drop(columns=["age", "affected"]).assign(
        lower=start.clip(lower=0).round().where(ill, data["age"].round()),
        upper=(start + 10).round().where(ill),
    )


@study("Maximum likelihood with the default knots", replicates=200)
def default_knots(run: Run):
    kin = {"name": "lrrk2", "ages": [60, 70, 80], "bootstrap": 2 if run.quick else 200}
    pedigrees = {"name": "pedigrees", "ages": [50, 60, 70], "bootstrap": 0}
    visits = {"coarsen": between_visits, "model": {"baseline": "weibull"}}
    scenarios = {
        "relatives, constant ratio": kin,
        "relatives, crossing hazards": kin | CROSSING,
        "relatives, onsets between visits": kin | visits | {"bootstrap": 0},
        "100 pedigrees, constant ratio": pedigrees | {"families": 100},
        "200 pedigrees, falling ratio": pedigrees | {"carrier_shape": 2.5, "noncarrier_shape": 5},
    }
    results = pd.concat(
        run.simulate(name, default_spline, **options)
        for name, options in list(scenarios.items())[: 1 if run.quick else None]
    )
    yield calibration(results.dropna(subset="lower"))
    yield 100 * results.groupby("scenario", sort=False)[["warned", "reduced"]].mean()
    yield accuracy(results.query("group == 'carrier' and age == 70"), ["scenario"], digits=1)


def oversampled(rng, sampling, by_family):
    """Every case, or family with a case, is kept, and a fifth of the others."""
    simulated = bp.simulate("lrrk2", random_seed=rng, decimals=6, families=600, kendall_tau=0.2)
    data = on_grid(simulated.data, np.arange(1.0, 105))
    unit = data["family"] if by_family else data.index
    data["weight"] = 5 - 4 * data["affected"].groupby(unit).transform("max")
    data = data[rng.random(unit.max() + 1)[unit] < 1 / data["weight"]]
    model = bp.KinCohort(data, weights="weight")
    if sampling:
        fit = model.sample(random_seed=rng, **sampling)
    else:
        fit = model.fit_reference(100, random_seed=rng, progressbar=False)
    return coverage_rows(fit, simulated.risk(AGES[1:]))


@study("Coverage under sampling weights", replicates=100)
def weighted(run: Run):
    routes = {"bootstrap": None, "posterior": short_sampling(run) | {"chains": 1}}
    results = pd.concat(
        run.simulate(f"{route}, {unit}", oversampled, sampling=how, by_family=unit == "families")
        for route, how in routes.items()
        for unit in ("people", "families")
    )
    yield calibration(results.assign(divergences=None))


def in_groups(rng, width):
    simulated = bp.simulate("lrrk2", random_seed=rng, decimals=6, carrier_weibull=(5, 66))
    data = simulated.data
    start, affected = width * np.floor(data["age"] / width), data["affected"] == 1
    intervals = data.drop(columns="age").assign(
        lower=start.where(affected, start + width / 2), upper=(start + width).where(affected)
    )
    forms = {
        "exact ages": (data, "step"),
        "each group's start": (data.assign(age=start), "step"),
        "each group's end": (data.assign(age=start + width), "step"),
        "each group's end, spline": (data.assign(age=start + width), "spline"),
        "lower and upper, spline": (intervals, "spline"),
        "drawn within the group": (data.assign(age=start + width * rng.random(len(data))), "step"),
    }
    rows = []
    for name, (table, baseline) in forms.items():
        fit = bp.KinCohort(table, baseline=baseline, hazard_ratio="constant").fit_reference(0)
        truth = simulated.risk([52, 70])["truth"]
        warned = any("heavily tied" in note for note in fit.notes)
        rows.append(fit.risk([52, 70]).assign(truth=truth, ages=name, warned=warned).head(2))
    return pd.concat(rows)[["ages", "age", "estimate", "truth", "warned"]]


@study("Carriers' risk from ages in five-year groups", replicates=100)
def grouped_ages(run: Run):
    results = run.simulate("five years", in_groups, width=5)
    bias = accuracy(results, ["ages", "age"], digits=1)["bias"].unstack(sort=False)
    warned = 100 * results.groupby("ages")["warned"].mean()
    yield bias.rename(columns="bias at {:g}".format).assign(**{"warned %": warned})


def against_refits(rng, sampling, simulation, count, **options):
    data = bp.simulate("lrrk2", random_seed=rng, **simulation).data
    if options.pop("late_entry", False):
        entry = np.floor(rng.uniform(0, 60, len(data))) * (rng.random(len(data)) < 0.6)
        data = data.assign(entry=entry).query("entry < age")
    return worst_families(data, options, sampling, rng, count)


@study("LOO under a step baseline, against refits", replicates=1)
def loo_refits(run: Run):
    cured = {"simulation": {"cure_rates": (0.4, 0.7), "cure_age": 90}, "cure_age": 90}
    scenarios = {
        "the defaults": {"simulation": {}},
        "sex, late entry, cure age": cured | {"formula": "carrier * sex", "late_entry": True},
        "frailty": {"simulation": {"families": 100, "kendall_tau": 0.3}, "frailty": "gamma"},
    }
    common = {"sampling": run.sampling | {"chains": 2}, "count": 1 if run.quick else 3}
    results = pd.concat(
        run.simulate(name, against_refits, **common, **options)
        for name, options in list(scenarios.items())[: 1 if run.quick else None]
    )
    yield results.drop(columns="replicate").set_index("scenario").round(2)


def selection(rng, sampling, baselines, terms, **truth):
    simulated = bp.simulate("lrrk2", random_seed=rng, families=250, decimals=0, **truth)
    constant = {"hazard_ratio": "constant"}
    models = {"plain": constant, "age": {}, "sex": constant | {"formula": "carrier + sex"}}
    rows = []
    for baseline in baselines:
        fits = {
            name: bp.KinCohort(simulated.data, baseline=baseline, **models[name]).sample(
                random_seed=rng, **sampling
            )
            for name in ("plain", *terms)
        }
        for term in terms:
            table = bp.compare({name: fits[name] for name in ("plain", term)})
            gain = table["elpd"][term] - table["elpd"]["plain"]
            rows.append(
                {"baseline": baseline, "term": term, "gain": gain, "dse": table["dse"].max()}
            )
    return rows


@study("How often LOO prefers a further term", replicates=40)
def loo_selection(run: Run):
    sampling = run.sampling | {"log_likelihood": True, "target_accept": 0.85}
    sampling |= {} if run.quick else {"chains": 1, "tune": 250, "draws": 500}
    common = {"sampling": sampling, "terms": ["age"] if run.quick else ["age", "sex"]}
    common["baselines"] = ["step"] if run.quick else ["step", "spline"]
    results = run.simulate("both matter", selection, **common, **CROSSING, male_ratios=(1.6, 1.6))
    results["first %"] = 100.0 * (results["gain"] > 0)
    results["by 1 SE %"] = 100.0 * (results["gain"] > results["dse"])
    cells = results.groupby(["term", "baseline"])[["gain", "first %", "by 1 SE %"]]
    yield cells.agg(lambda values: with_error(values.mean(), values.sem()))


def against_sieve(rng, sampling, censoring):
    simulated = bp.simulate("wang2015_second", random_seed=rng, censoring=censoring)
    ages = quartiles(simulated)
    sieve = at_quartiles(papers_model(simulated.data).fit_reference(0), ages)
    # Fewer steps make NUTS quicker. They are short where the carriers' hazard is high, because
    # tied onsets lower the risks: by most of a point at the upper quartile in whole years.
    grid = [np.arange(2.0, 70, 2), np.arange(70.0, 135), np.arange(80, 110, 0.25), *ages.values()]
    grid = np.unique(np.concatenate(grid))
    fit = bp.KinCohort(on_grid(simulated.data, grid)).sample(random_seed=rng, **sampling)
    rows = at_quartiles(fit, ages).assign(sieve=sieve["estimate"].to_numpy())
    return rows.query("group == 'carrier'")


@study("The posterior mean against the sieve estimator, for carriers", replicates=200)
def accuracy_gain(run: Run):
    rows = []
    for censoring in [0.8] if run.quick else [0.4, 0.8]:
        sampling = short_sampling(run) | {"target_accept": 0.85}  # enough for a mean
        results = run.simulate(
            f"{censoring:.0%}", against_sieve, sampling=sampling, censoring=censoring
        )
        wide = results.pivot(index="replicate", columns="point")
        errors = np.stack([(wide[name] - wide["truth"]) ** 2 for name in ("estimate", "sieve")])
        rmse = np.sqrt(errors.mean(axis=1)).mean(axis=1)
        resamples = np.random.default_rng(0).integers(len(wide), size=(1000, len(wide)))
        again = np.sqrt(errors[:, resamples].mean(axis=2)).mean(axis=2)
        covered = 100.0 * results["truth"].between(results["lower"], results["upper"])
        covered = covered.groupby(results["replicate"]).mean()
        rows.append(
            {
                "censored": f"{censoring:.0%}",
                "posterior RMSE × 100": 100 * rmse[0],
                "sieve RMSE × 100": 100 * rmse[1],
                "ratio": with_error(rmse[0] / rmse[1], (again[0] / again[1]).std(), 3),
                "coverage %": with_error(covered.mean(), covered.sem()),
            }
        )
    yield pd.DataFrame(rows)


if __name__ == "__main__":
    main()
