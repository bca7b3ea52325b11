"""Each kind of inheritance, terms that depend on age, and tests: bias, coverage and size."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
import pandas as pd

import bayespen as bp
from models.harness import Run, main, study
from models.pedigree.contradictions import WARNINGS
from models.summaries import accuracy, with_error

WEIBULL = {"baseline": "weibull", "hazard_ratio": "constant"}
TWO_GENES = {"carrier": {"a": "test_a", "b": "test_b"}, "formula": "a * b"}
# Each kind: the options that simulation and fit share, those of the one, and those of the other.
KINDS = {
    "X-linked dominant": (
        {"inheritance": "x_dominant"},
        {"male_carrier_ratio": 2.0},
        {"formula": "carrier * sex"},
    ),
    "X-linked recessive": ({"inheritance": "x_recessive"}, {}, {}),
    "parent of origin": ({"inheritance": "parent_of_origin"}, {"maternal_ratio": 1.5}, {}),
    "new mutations": ({"mutation_rate": 0.002}, {}, {}),
    "tests that miss": ({"sensitivity": 0.8}, {}, {}),
    "two genes": (
        {},
        {"second_gene": {}},
        TWO_GENES | {"allele_frequency": {"a": 0.01, "b": 0.15}},
    ),
}
COLUMNS = ["group", "estimate", "se", "lower", "upper", "truth"]


def warned(fit):
    return any(words in " ".join(fit.notes) for words in WARNINGS.values())


def of_kind(rng, kind, sampling=None):
    shared, simulation, options = KINDS[kind]
    made = bp.simulate("pedigrees", families=100, random_seed=rng, **shared, **simulation)
    # Posteriors have the default splines.
    options = {"allele_frequency": 0.01} | ({} if sampling else WEIBULL) | shared | options
    model = bp.PedigreePenetrance(made.data, **options)
    fit = model.sample(random_seed=rng, **sampling) if sampling else model.fit_reference()
    tables = []
    for sex in ["F", "M"] if "sex" in options.get("formula", "") else [None]:
        at = {"sex": sex} if sex else None
        risks = fit.risk(70, at=at).merge(made.risk(70, at=at), on=["group", "age"])
        tables.append(risks[COLUMNS].assign(group=risks["group"] + (f", {sex}" if sex else "")))
    checks = {name: fit.diagnostics.get(name) for name in ("divergences", "max_r_hat")}
    return pd.concat(tables).assign(warned=warned(fit), **checks)


def percent(flags, digits=1):
    return with_error(100 * flags.mean(), 100 * flags.astype(float).sem(), digits)


def false_alarms(results):
    flags = results.groupby(["scenario", "replicate"], sort=False)["warned"].first()
    return flags.groupby("scenario", sort=False).agg(percent).to_frame("warned %")


@study("Risk at 70 under each kind of inheritance", replicates=200)
def inheritance(run: Run):
    results = pd.concat(run.simulate(kind, of_kind, kind=kind) for kind in KINDS)
    yield accuracy(results, by=["scenario", "group"], digits=1)
    yield false_alarms(results)


@study("Posteriors under each kind of inheritance, with the default splines", replicates=2)
def posteriors(run: Run):
    if run.quick:
        return
    sampling = {"draws": 400, "chains": 2} | run.sampling
    results = pd.concat(run.simulate(kind, of_kind, kind=kind, sampling=sampling) for kind in KINDS)
    fits = (
        results.groupby(["scenario", "replicate"], sort=False)
        .first()
        .groupby("scenario", sort=False)
    )
    yield fits.agg(
        fits=("warned", "size"), divergences=("divergences", "sum"), r_hat=("max_r_hat", "max")
    )


def from_clinic(rng, simulation, options, one_year=None, drop=()):
    made = bp.simulate("clinic", polygene_sd=0, random_seed=rng, **simulation)
    rates = made.population
    at = {"birth_year": 1950} if "year" in rates and not one_year else None
    if one_year:
        rates = rates[rates["year"] == one_year].drop(columns="year")
    known = {"allele_frequency": 0.002, "population": rates, "hazard_ratio": "constant"}
    fit = bp.PedigreePenetrance(
        made.data.drop(columns=list(drop)), **known | options
    ).fit_reference()
    risks = fit.risk(70, at=at).merge(made.risk(70), on=["group", "age"])
    return risks.query("group == 'carrier'")[COLUMNS].assign(warned=warned(fit))


RISING = {"rise_per_decade": 0.2}
RULE = {"ascertainment": "min_cases", "min_cases": 3}
RETROSPECTIVE = {"ascertainment": "retrospective"}
FOLLOW_UP = {
    "ratios by age band": {
        "simulation": {"hazard_ratio": {0: 12, 40: 8, 60: 4}},
        "options": RULE | {"formula": "carrier:bands(40, 60)"},
    },
    "followed for 15 years": {"simulation": {"followed": 15}, "options": {}},
    "rising rates, rule, table by year": {"simulation": RISING, "options": RULE},
    "rising rates, retrospective, table by year": {"simulation": RISING, "options": RETROSPECTIVE},
    "rising rates, rule, rates of 2015": {"simulation": RISING, "options": RULE, "one_year": 2015},
    "rising rates, retrospective, rates of 2015": {
        "simulation": RISING,
        "options": RETROSPECTIVE,
        "one_year": 2015,
    },
}


@study("Age bands, follow-up after entry, and rates by calendar year", replicates=50)
def follow_up(run: Run):
    results = pd.concat(run.simulate(name, from_clinic, **each) for name, each in FOLLOW_UP.items())
    yield accuracy(results, by=["scenario"], digits=1).join(false_alarms(results))


def true_nulls(rng):
    """One study in which surgery, age and a polygene all leave the hazard ratio alone."""
    made = bp.simulate(
        "clinic", families=50, min_cases=1, polygene_sd=0, surgery=0.4, random_seed=rng
    )
    noncarriers = made.risk(np.arange(111)).query("group == 'noncarrier'")["truth"]
    rates = pd.DataFrame({"age": np.arange(110), "rate": -np.diff(np.log1p(-noncarriers))})
    known = {"allele_frequency": 0.002, "incidence": rates, "hazard_ratio": "constant"}

    def fitted(formula="carrier", **options):
        return bp.PedigreePenetrance(made.data, formula=formula, **known, **options).fit_reference()

    def likelihood_ratio(larger):
        return bp.compare({"larger": larger, "plain": plain})["p_value"].dropna().iloc[0] < 0.05

    plain, surgery = fitted(), fitted("carrier + after(age_surgery)")
    bands = fitted("carrier:bands(50, 65)")
    equal = bands.test("carrier:bands(50, 65)", equal=True)
    row = surgery.summary().loc["after(age_surgery)"]
    return {
        "a surgery's interval excludes 1": not row["lower"] < 0 < row["upper"],
        "likelihood ratio, surgery": likelihood_ratio(surgery),
        "likelihood ratio, three age bands": likelihood_ratio(bands),
        "likelihood ratio, a polygene's variance": likelihood_ratio(fitted(polygene_sd="estimate")),
        "fit.test, three age bands are equal": equal["p_value"].iloc[0] < 0.05,
    }


@study("How often a true null hypothesis is rejected at 5%", replicates=1000)
def nulls(run: Run):
    results = run.simulate("50 families", true_nulls).drop(columns=["scenario", "replicate"])
    yield results.apply(percent).rename_axis("test").to_frame("rejected %")


if __name__ == "__main__":
    main()
