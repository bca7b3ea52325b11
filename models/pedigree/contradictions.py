"""The warnings that families contradict the model: their power, false alarms and directions."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
import pandas as pd

import bayespen as bp
from models.harness import Run, main, study
from models.summaries import with_error

WARNINGS = {
    "number of cases": "chosen for having",
    "kinship": "Distant relatives",
    "year of birth": "with the year of birth",
    "test results": "tests are positive:",
    "clustering": "Cases cluster",
}
RETROSPECTIVE = {"ascertainment": "retrospective"}
# The product's defaults, in place of a table of rates and a constant hazard ratio.
SPLINES = {"population": None, "hazard_ratio": "spline"}


def at_least(cases):
    return {"ascertainment": "min_cases", "min_cases": cases}


def of_proband(data, column):
    return data[column].where(data["proband"] == 1).groupby(data["family"]).transform("max")


def distant(data):
    """Everyone but the probands and their first-degree relatives."""
    me, father, mother = (of_proband(data, column) for column in ("id", "father", "mother"))
    close = data["id"].eq(father) | data["id"].eq(mother) | data["mother"].eq(mother)
    return ~(close | data["mother"].eq(me) | data["father"].eq(me)).fillna(False).astype(bool)


def unreported(data, rng, made, share):
    missed = distant(data) & (data["affected"] == 1) & (rng.random(len(data)) < share)
    return data.assign(
        affected=data["affected"].mask(missed, 0), age=data["age"].mask(missed, data["current_age"])
    )


def distant_blank(data, rng, made, share):
    """The remedy for `unreported`."""
    data = unreported(data, rng, made, share)
    data.loc[distant(data), ["age", "affected", "current_age"]] = np.nan
    return data


def unaffected_blank(data, rng, made, share):
    lost = distant(data) & (data["affected"] == 0) & (rng.random(len(data)) < share)
    data.loc[lost, ["age", "affected", "current_age"]] = np.nan
    return data


def negatives_lost(data, rng, made, share):
    return data.assign(
        carrier=data["carrier"].mask((data["carrier"] == 0) & (rng.random(len(data)) < share))
    )


def untested_as_negative(data, rng, made, share):
    """Only where Mendel's laws cannot show it: in people without children."""
    parents = pd.concat(
        [data[["family", role]].set_axis(["family", "id"], axis=1) for role in ("father", "mother")]
    )
    childless = ~pd.MultiIndex.from_frame(data[["family", "id"]]).isin(
        pd.MultiIndex.from_frame(parents.dropna())
    )
    wrong = childless & data["carrier"].isna() & (rng.random(len(data)) < share)
    return data.assign(carrier=data["carrier"].mask(wrong, 0))


def cascade(data, rng, made, share):
    """Testing spreads to the parents, siblings and children of those who tested positive."""
    place = data.groupby("family")["id"].transform("idxmin") - 1
    father, mother = (
        (place + data[role]).fillna(-1).to_numpy(int) for role in ("father", "mother")
    )
    carries, willing = made.latent["carrier"].to_numpy() == 1, rng.random(len(data)) < share
    tested = data["proband"].to_numpy() == 1
    for _ in range(4):
        positive = np.append(tested & carries, False)
        parents = np.setdiff1d(np.r_[father[positive[:-1]], mother[positive[:-1]]], [-1])
        near = positive[father] | positive[mother] | np.isin(mother, parents)
        tested = tested | (willing & (near | np.isin(np.arange(len(data)), parents)))
    return data.assign(carrier=np.where(tested, carries, np.nan))


def cases_die(data, rng, made, share):
    death = (data["age"] + rng.exponential(8, len(data))).round(1)
    return data.assign(
        current_age=np.minimum(data["current_age"], death).where(
            data["affected"] == 1, data["current_age"]
        )
    )


def no_current_age(data, rng, made, share):
    return data.drop(columns="current_age")


def only_close_marked(data, rng, made, share):
    return data.assign(ascertained=1 * (data["id"] <= 3))


def only_cases_marked(data, rng, made, share):
    return data.assign(ascertained=data["ascertained"] * data["affected"])


def one_study(rng, simulation, options, edit=None, share=None):
    # A rise of next to nothing gives every table a year of birth.
    simulation = {"min_cases": 1, "polygene_sd": 0, "rise_per_decade": 1e-9} | simulation
    made = bp.simulate("clinic", random_seed=rng, **simulation)
    data = edit(made.data.copy(), rng, made, share) if edit else made.data
    # One year's rates, which are those of everyone if rates do not rise.
    rates = made.population.query("year == 2000").drop(columns="year")
    options = {"allele_frequency": 0.002, "population": rates, "hazard_ratio": "constant"} | options
    fit = bp.PedigreePenetrance(data, **options).fit_reference()
    said = " ".join(fit.notes)
    fired = {name: words in said for name, words in WARNINGS.items()}
    error = fit.risk(70)["estimate"][0] - made.risk(70)["truth"][0]
    return fired | {"any": any(fired.values()), "bias": error}


def table(run, scenarios):
    results = pd.concat(
        run.simulate(
            name,
            one_study,
            **dict(zip(["simulation", "options", "edit", "share"], rest, strict=False)),
        )
        for name, rest in list(scenarios.items())[: 1 if run.quick else None]
    )
    by_scenario = results.groupby("scenario", sort=False)
    rates = (100 * by_scenario[[*WARNINGS, "any"]].mean()).round().astype(int).add_suffix(" %")
    bias = by_scenario["bias"].agg(lambda each: with_error(100 * each.mean(), 100 * each.sem()))
    return pd.concat([by_scenario.size().rename("n"), bias, rates], axis=1)


def families(count, **simulation):
    return {"families": count} | simulation


HIGH = {"hazard_ratio": 12.0}
FIRST_DEGREE = {"counted": "first_degree", "min_cases": 3}
MARKED = {"ascertainment": "marked"}
CLEAN = {
    "proband, splines, 30 families": (families(30), SPLINES),
    "proband, splines, 200": ({}, SPLINES),
    "proband, splines, 100, cases die early": (families(100, **HIGH), SPLINES, cases_die),
    "proband, 100, no current age": (families(100), {}, no_current_age),
    "proband, 600": (families(600), {}),
    "proband, 100, polygene": (families(100, polygene_sd=1.3), {"polygene_sd": 1.3}),
    "marked, 100": (families(100, **FIRST_DEGREE), MARKED),
    "three cases, 30": (families(30, min_cases=3), at_least(3)),
    "three cases, 200, cascade testing": ({"min_cases": 3}, at_least(3), cascade, 0.6),
    "three cases, 100, cases die early": (families(100, min_cases=3), at_least(3), cases_die),
    "five cases, 80": (families(80, min_cases=5, **HIGH), at_least(5)),
    "retrospective, 50": (families(50, min_cases=3), RETROSPECTIVE),
    "retrospective, 200, cases tested more": (
        {"min_cases": 3, "tested_affected": 0.8},
        RETROSPECTIVE,
    ),
    "retrospective, 200, cascade testing": ({"min_cases": 3}, RETROSPECTIVE, cascade, 0.6),
}
RISING = {"rise_per_decade": 0.2}
FAULTY = {
    "two cases as proband, splines, 30 families": (families(30, min_cases=2), SPLINES),
    "three cases as proband, splines, 30": (families(30, min_cases=3), SPLINES),
    "five cases as proband, splines, 30": (families(30, min_cases=5, **HIGH), SPLINES),
    "four cases as proband, splines, 200": ({"min_cases": 4}, SPLINES),
    "three cases as two, 40": (families(40, min_cases=3), at_least(2)),
    "five cases as four, 40": (families(40, min_cases=5, **HIGH), at_least(4)),
    "five cases as three, 80, polygene left out": (
        families(80, min_cases=5, polygene_sd=1, **HIGH),
        at_least(3) | {"population": None},
    ),
    "four cases as marked, 60": (families(60, min_cases=4), MARKED, only_close_marked),
    "60% of distant cases unreported, 100": (families(100), {}, unreported, 0.6),
    "40% unreported, 100": (families(100), {}, unreported, 0.4),
    "40% unreported, 200": ({}, {}, unreported, 0.4),
    "40% unreported, splines, 300": (families(300), SPLINES, unreported, 0.4),
    "25% unreported, 600": (families(600), {}, unreported, 0.25),
    "half of the distant unaffected blank, 200": ({}, {}, unaffected_blank, 0.5),
    "rates rise 20% a decade, 100": (families(100, **RISING), {}),
    "rates rise 20%, splines, 200": (RISING, SPLINES),
    "rates rise 20%, three cases, 200": (RISING | {"min_cases": 3}, at_least(3)),
    "rates rise 10%, 600": (families(600, rise_per_decade=0.1), {}),
    "half of the negative tests lost, 50": (
        families(50, min_cases=3),
        RETROSPECTIVE,
        negatives_lost,
        0.5,
    ),
    "30% of the negative tests lost, 200": ({"min_cases": 3}, RETROSPECTIVE, negatives_lost, 0.3),
    "30% of the childless untested as negative, 100": (
        families(100, min_cases=3),
        RETROSPECTIVE,
        untested_as_negative,
        0.3,
    ),
    "polygene left out, splines, 200": ({"polygene_sd": 1.3}, SPLINES),
    "polygene left out, three cases, 200": ({"polygene_sd": 1.3, "min_cases": 3}, at_least(3)),
}


@study("Clean studies: how often each warning is given", replicates=60)
def clean(run: Run):
    yield table(run, CLEAN)


@study("Faulty studies: the bias in carriers' risk at 70, and the warnings", replicates=20)
def faulty(run: Run):
    yield table(run, FAULTY)


def blanked(status):
    def edit(data, rng, made, share):
        lost = (
            (data["affected"] == status) & (data["proband"] == 0) & (rng.random(len(data)) < share)
        )
        data.loc[lost, ["age", "current_age"]] = np.nan
        return data

    return edit


def onset_as_current_age(data, rng, made, share):
    return data.assign(current_age=data["age"])


# How each rule's families are simulated, and the rule.
RULES = {
    "proband": ({"min_cases": 1}, {}),
    "marked": (FIRST_DEGREE, MARKED),
    "min_cases": ({"min_cases": 3}, at_least(3)),
    "retrospective": ({"min_cases": 3}, RETROSPECTIVE),
}
MISTAKES = {
    "half of the unaffected have no age": (blanked(0), RULES),
    "half of the affected have no age": (blanked(1), RULES),
    "half of the distant cases are reported as unaffected": (unreported, RULES),
    "half of the distant unaffected are left blank": (unaffected_blank, RULES),
    "half of the negative tests are left blank": (negatives_lost, RULES),
    "only the cases are marked": (only_cases_marked, ["marked"]),
    "cases' current_age repeats the onset": (onset_as_current_age, ["min_cases"]),
}


def each_mistake(rng, rule):
    simulation, options = RULES[rule]
    made = bp.simulate("clinic", families=150, polygene_sd=0, random_seed=rng, **simulation)
    known = {"allele_frequency": 0.002, "population": made.population, "hazard_ratio": "constant"}

    def risk(data):
        # A family that no longer meets the rule would not have been found.
        cases = data.groupby("family")["affected"].transform("sum")
        data = data[cases >= options.get("min_cases", 0)]
        return bp.PedigreePenetrance(data, **known, **options).fit_reference().risk(70).iloc[0]

    right = risk(made.data)["estimate"]
    return [
        {
            "mistake": name,
            "change": risk(edit(made.data.copy(), rng, made, 0.5))["estimate"] - right,
        }
        for name, (edit, rules) in MISTAKES.items()
        if rule in rules
    ]


@study("How each mistake moves carriers' risk at 70, in points", replicates=15)
def directions(run: Run):
    results = pd.concat(run.simulate(rule, each_mistake, rule=rule) for rule in RULES)
    changes = results.groupby(["mistake", "scenario"])["change"].agg(
        lambda each: with_error(100 * each.mean(), 100 * each.sem())
    )
    yield changes.unstack().loc[list(MISTAKES), list(RULES)]


if __name__ == "__main__":
    main()
