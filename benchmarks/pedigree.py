"""Whole pedigrees: posteriors, the clinic models, and the growth of both solvers."""

from functools import partial
from pathlib import Path

import pandas as pd

import bayespen as bp
from benchmarks.harness import faster, job, measure, measure_python, scaling, within

PEOPLE_PER_FAMILY = 15
DATA = Path(__file__).parents[1] / "tests" / "data"
RULES = {
    "retrospective": {"ascertainment": "retrospective"},
    "3 or more cases": {"ascertainment": "min_cases", "min_cases": 3},
}


def simulated(people, **options):
    families = people // PEOPLE_PER_FAMILY
    return bp.simulate("pedigrees", families=families, random_seed=1, **options).data


def sample(model, **options):
    return model.sample(random_seed=1, progressbar=False, **options)


def compile_first():
    sample(bp.PedigreePenetrance(simulated(300), allele_frequency=0.01), draws=10, tune=10)


@job
def posterior():
    compile_first()
    for ages, decimals in [("ages to a tenth of a year", 1), ("all ages distinct", None)]:
        data = simulated(500 * PEOPLE_PER_FAMILY, decimals=decimals)
        build = measure(partial(bp.PedigreePenetrance, data, allele_frequency=0.01))
        fit = measure(partial(sample, build.value))
        checks = "ESS {min_ess:,.0f}, {divergences} divergences".format(**fit.value.diagnostics)
        note = f"{len(data):,} people; {checks}"
        name = f"Pedigree posterior, 500 families, {ages}"
        yield within(name, fit, cpu_seconds=60, build=build, note=note)


@job
def both_cores():
    compile_first()
    model = bp.PedigreePenetrance(simulated(200 * PEOPLE_PER_FAMILY), allele_frequency=0.01)
    one, chosen = (measure(partial(sample, model, cores=cores)) for cores in (1, None))
    note = f"Wall time is {one.wall / chosen.wall:.1f} times as long with cores=1"
    yield within(
        "Pedigree posterior, 200 families, on the cores that it chooses", chosen, note=note
    )


@job
def posterior_growth():
    def prepare(people):
        model = bp.PedigreePenetrance(simulated(people), allele_frequency=0.01)
        return lambda: sample(model, chains=1, tune=200, draws=200)

    compile_first()
    yield scaling("Pedigree posterior, one short chain", prepare, (3_000, 30_000), repeat=1)


@job
def growth():
    def prepare(people):
        data = simulated(people, decimals=None)
        options = {"allele_frequency": 0.01, "interior_knots": 4}
        return lambda: bp.PedigreePenetrance(data, **options).fit_reference()

    prepare(1500)()
    yield scaling(
        "Pedigree building and maximum likelihood, all ages distinct",
        prepare,
        repeat=1,
        note="4 interior knots",
    )


def clinic_model(data, population, rule, **options):
    options = {"polygene_sd": 1.3, "hazard_ratio": "constant"} | RULES[rule] | options
    return bp.PedigreePenetrance(data, allele_frequency=0.002, population=population, **options)


def stored_clinic(rule, **options):
    tables = (pd.read_csv(DATA / f"clinic_{name}.csv") for name in ("families", "population"))
    return clinic_model(*tables, rule, **options)


@job
def clinic_reference():
    stored_clinic("retrospective").fit_reference()
    for rule in RULES:
        for ratio in ("constant", "spline"):
            build = measure(partial(stored_clinic, rule, hazard_ratio=ratio))
            name = f"150 clinic families with a polygene, {rule}, {ratio} ratio: maximum likelihood"
            yield within(name, measure(build.value.fit_reference), cpu_seconds=5, build=build)


def posterior_row(name, model, setup, **limits):
    """Times the posterior of the expression `model` in a new process."""
    code = f"value = sample({model}).diagnostics"
    fit = measure_python(code, setup, env={"PYTHONPATH": str(DATA.parents[1])})
    note = "ESS {min_ess:,.0f}, {divergences} divergences".format(**fit.value)
    return within(name, fit, note=note, **limits)


@job
def clinic_posterior():
    stored_clinic("retrospective").fit_reference()
    setup = "from benchmarks.pedigree import sample, stored_clinic"
    for rule in RULES:
        for ratio in ("constant", "spline"):
            model = f"stored_clinic({rule!r}, hazard_ratio={ratio!r})"
            name = f"150 clinic families with a polygene, {rule}, {ratio} ratio: posterior"
            yield posterior_row(name, model, setup, cpu_seconds=60, megabytes=1000)


@job
def large_clinic_posterior():
    stored_clinic("retrospective").fit_reference()
    setup = """
import bayespen as bp
from benchmarks.pedigree import clinic_model, sample
study = bp.simulate("clinic", families=2000, random_seed=1)
"""
    for ratio in ("constant", "spline"):
        arguments = f"study.data, study.population, '3 or more cases', hazard_ratio={ratio!r}"
        name = f"2,000 clinic families with a polygene, 3 or more cases, {ratio} ratio: posterior"
        yield posterior_row(name, f"clinic_model({arguments})", setup, megabytes=2000)


@job
def clinic_growth():
    def prepare(families):
        study = bp.simulate("clinic", families=families, random_seed=1)
        return lambda: clinic_model(study.data, study.population, "3 or more cases").fit_reference()

    prepare(20)()
    yield scaling("Clinic families with a polygene, n families", prepare, (200, 2_000), repeat=1)


@job
def several_diseases():
    def model(count):
        names = "abcdef"[:count]
        study = bp.simulate(
            "clinic", families=150, diseases={name: {} for name in "abcdef"}, random_seed=1
        )
        diseases = {
            name: bp.Disease(f"age_{name}", f"affected_{name}", population=study.population[name])
            for name in names
        }
        return clinic_model(study.data, None, "retrospective", diseases=diseases)

    model(1).fit_reference()
    for count in (1, 2, 6):
        name = f"150 clinic families with a polygene, {count} diseases"
        yield within(f"{name}: maximum likelihood", measure(model(count).fit_reference))
        short = partial(sample, model(count), chains=1, tune=150, draws=150)
        yield within(f"{name}: one chain of 300 steps", measure(short))


KINDS = {
    "X-linked dominant": {"inheritance": "x_dominant"},
    "X-linked recessive": {"inheritance": "x_recessive"},
    "Parent of origin": {"inheritance": "parent_of_origin"},
    "New mutations": {"mutation_rate": 1e-3},
    "Tests that miss": {"sensitivity": 0.9},
    "Two genes": {
        "carrier": {"a": "test_a", "b": "test_b"},
        "allele_frequency": {"a": 0.01, "b": 0.15},
    },
}


def against_dominant(title, fit, repeat, families=200, **shared):
    """Each kind of inheritance on families whose tests every kind can explain."""
    data = simulated(families * PEOPLE_PER_FAMILY, inheritance="x_dominant", second_gene={})
    data["test_a"] = data["test_a"].clip(upper=1)
    shared = {"carrier": "test_a", "allele_frequency": 0.01, "hazard_ratio": "constant"} | shared

    def timed(options):
        return measure(lambda: fit(bp.PedigreePenetrance(data, **shared | options)), repeat)

    dominant = timed({})
    for kind, options in KINDS.items():
        timing, most = timed(options), 6 if "carrier" in options else 2
        row = faster(f"{kind}, {families} families: {title}", timing, "dominant", dominant)
        ratio = timing.cpu / dominant.cpu
        verdict = "met" if ratio <= most else "**missed**"
        yield row | {
            "Measured": f"time {ratio:.2f}×",
            "Target": f"at most {most}×",
            "Verdict": verdict,
        }


@job
def inheritance():
    compile_first()
    yield from against_dominant("maximum likelihood", bp.PedigreePenetrance.fit_reference, 5)
    yield from against_dominant("one chain", partial(sample, chains=1), 1)


@job
def inheritance_in_a_clinic():
    population = pd.read_csv(DATA / "clinic_population.csv")
    options = RULES["retrospective"] | {"polygene_sd": 1.3, "population": population}
    title = "maximum likelihood with a polygene, retrospective"
    yield from against_dominant(title, bp.PedigreePenetrance.fit_reference, 3, 150, **options)
