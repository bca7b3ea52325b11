"""The machine's density, gradient, rows and variables are PyTensor's, for each kind of model."""

import numpy as np
import pymc as pm
import pytensor
import pytest

import bayespen as bp
from bayespen.inference.compat import python_function, without_c
from bayespen.inference.compiled.function import compile_graph
from tests.pedigree.test_diseases import two_diseases
from tests.support import table

pytestmark = pytest.mark.filterwarnings("ignore::bayespen.FitWarning")


def kin(change=lambda rows: rows, **options):
    return bp.KinCohort(change(table("kin_cohort.csv").head(700)), **options)


def pedigrees(**options):
    study = bp.simulate("clinic", families=15, random_seed=1)
    if options.pop("population", None):
        options["population"] = study.population
    return bp.PedigreePenetrance(study.data, allele_frequency=0.002, **options)


def hazard(**options):
    return bp.PenalizedHazard(table("penalized_hazard.csv").head(300), formula="exposed", **options)


def in_visits(rows):
    lower = np.floor(rows["age"] / 5) * 5
    upper = (lower + 5).where(rows["affected"] == 1)
    return rows.drop(columns="age").assign(lower=lower, upper=upper, entry=lower / 4)


def born_ill(rows):
    return rows.assign(age=rows["age"].mask((rows["affected"] == 1) & (rows.index % 5 == 0), 0))


MODELS = {
    "step": lambda: kin(formula="carrier * sex"),
    "weights": lambda: kin(lambda rows: rows.assign(w=1 + rows.index % 3), weights="w"),
    "frailty": lambda: kin(baseline="weibull", frailty="gamma"),
    "intervals and entry": lambda: kin(in_visits, baseline="spline", formula="carrier + sex"),
    "birth": lambda: kin(born_ill, baseline="weibull", codes={"age": {0: 0}}),
    "pedigrees": lambda: pedigrees(ascertainment="min_cases", min_cases=2),
    "population": lambda: pedigrees(population=True, polygene_sd="estimate"),
    "diseases": lambda: two_diseases(table("clinic_families.csv").query("family <= 25")),
    "proportional": lambda: hazard(kappa=1e4),
    "additive": lambda: hazard(regression="additive"),
    "accelerated": lambda: hazard(regression="accelerated"),
    "gamma": lambda: bp.CaseControlFrailty(table("case_control_family_gamma.csv")),
    "stable": lambda: bp.CaseControlFrailty(table("case_control_family_stable.csv"), law="stable"),
    "onset steps": lambda: bp.CaseControlOnset(table("case_control_onset_uniform.csv")),
    "onset spline": lambda: bp.CaseControlOnset(
        table("case_control_onset_weibull.csv"), baseline="spline"
    ),
}


def assert_translated(graph):
    compiled, model = compile_graph(graph, announce=False), graph.model
    values, start = model.value_vars, model.initial_point()
    with without_c():
        density = model.logp()
        others = model.replace_rvs_by_values([graph.rows, *map(model.__getitem__, compiled.names)])
        function = python_function(values, [density, *others, *pytensor.grad(density, values)])
    shapes = [start[value.name].shape for value in values]
    points = compiled.start + np.random.default_rng(0).normal(0, 0.3, (2, len(compiled.start)))
    ours = [compiled.rows(points), *compiled.variables(points).values()]
    for at, point in enumerate(points):
        parts = np.split(point, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1])
        with np.errstate(all="ignore"):
            density, *theirs = function(*map(np.reshape, parts, shapes))
        gradient = np.hstack([np.ravel(part) for part in theirs[len(ours) :]])
        assert np.isfinite(density)
        found = [*compiled.density(point), *(values[at] for values in ours)]
        for mine, expected in zip(found, [density, gradient, *theirs[: len(ours)]], strict=True):
            np.testing.assert_allclose(mine, expected, rtol=1e-7, atol=1e-8, equal_nan=False)


@pytest.mark.parametrize("name", MODELS)
def test_the_default_graph(name):
    assert_translated(MODELS[name]()._build("default", "default")[0])


def test_a_spread_of_users_priors():
    priors = {
        "carrier": pm.NormalMixture.dist([0.3, 0.7], mu=[0.0, 1.0], sigma=[0.5, 2.0]),
        "carrier_scale": pm.Truncated.dist(pm.Cauchy.dist(0.0, 1.0), 0, 4),
        "sex[T.M]": pm.StudentT.dist(3, sigma=2),
        "carrier:sex[T.M]": pm.Laplace.dist(0, 1),
        "baseline_level": pm.SkewNormal.dist(mu=0, sigma=2, alpha=1),
        "baseline_slope": pm.Interpolated.dist(np.arange(-2.0, 3), np.array([0, 1.0, 3, 2, 0])),
        "baseline_scale": pm.Mixture.dist([0.5, 0.5], [pm.Weibull.dist(2, 1), pm.Beta.dist(2, 2)]),
        "baseline_power": pm.Triangular.dist(lower=0, upper=6, c=2),
    }
    assert_translated(kin(baseline="spline", formula="carrier * sex")._build(priors, "default")[0])
