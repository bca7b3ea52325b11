"""Bias and coverage of `Cohort` in simulated biobanks."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import pandas as pd

import bayespen as bp
from models.harness import Run, main, study
from models.summaries import accuracy


def one_biobank(rng, prevalent, people, by_weights=False):
    simulated = bp.simulate("biobank", people=people, variants=0, prs_ratio=1, random_seed=rng)
    data, options = simulated.data, {"death_formula": "carrier + sex"}
    if by_weights:
        data = data.assign(w=4 - 3 * (data["affected"] | data["carrier"]))
        data, options["weights"] = data[rng.random(len(data)) < 1 / data["w"]], "w"
    fit = bp.Cohort(data, prevalent=prevalent, **options).fit_reference()
    since = {"unaffected_at": 40} if prevalent == "exclude" else None
    net = fit.risk(70).assign(truth=simulated.risk(70, at=since)["truth"], risk="by 70")
    absolute = fit.absolute_risk(55, until=80, death="data").assign(
        truth=simulated.absolute_risk(55, 80)["truth"], risk="55 to 80, with death"
    )
    rows = pd.concat([net, absolute]).assign(warned=bool(fit.notes))
    return rows[["group", "risk", "truth", "estimate", "se", "lower", "upper", "warned"]]


@study("Reference fits with the default options", replicates=200)
def biobanks(run: Run):
    scenarios = {
        "exclude": {"prevalent": "exclude"},
        "include": {"prevalent": "include"},
        "exclude, weighted": {"prevalent": "exclude", "by_weights": True},
    }
    results = pd.concat(
        run.simulate(name, one_biobank, people=10_000, **options)
        for name, options in list(scenarios.items())[: 1 if run.quick else None]
    )
    yield accuracy(results, ["scenario", "group", "risk"], digits=1).drop(columns=["n", "RMSE"])
    yield 100 * results.groupby("scenario", sort=False)[["warned"]].mean()


if __name__ == "__main__":
    main()
