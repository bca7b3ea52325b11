"""The baseline tied to a registry's rates, and the hazard's side of the polygene."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import bayespen as bp
from bayespen.data.rates.life_table import LifeTable
from bayespen.data.table.follow_up import FollowUp
from bayespen.genetics.polygene import POINTS, WEIGHTS
from bayespen.hazard.genotypes import Genotypes
from bayespen.hazard.likelihood import Likelihood
from bayespen.hazard.model import HazardModel
from bayespen.hazard.options import HazardOptions
from bayespen.hazard.records import make_records
from bayespen.hazard.terms.polygene import Polygene
from bayespen.inference.priors import Priors
from bayespen.results.uncertainty import one_draw, stack_draws
from tests.hazard.studies import assert_gradient, cohort

BANDS = pd.DataFrame({"age": ["0-4", "5-39", "40-64", "65+"], "rate": [0, 5e-4, 4e-3, 1e-2]})
BY_SEX = pd.concat([BANDS.assign(sex="M", rate=BANDS["rate"] / 3), BANDS.assign(sex="F")])
SHARES = (0.9, 0.1)
ESTIMATED, KNOWN = Polygene(POINTS, WEIGHTS, None), Polygene(POINTS, WEIGHTS, 1.3)
CONSTANT, SPLINE = {"hazard_ratio": "constant"}, {"interior_knots": 0, "degree": 2}
CASES = {
    "constant": {"population": BANDS, **CONSTANT},
    "spline": {"population": BY_SEX, "polygene": KNOWN, **SPLINE},
    "covariates": {
        "population": BY_SEX,
        "polygene": ESTIMATED,
        "formula": "carrier * sex + x",
        **CONSTANT,
    },
    "everything": {
        "population": BY_SEX,
        "polygene": ESTIMATED,
        "formula": "carrier + x + bmi",
        **SPLINE,
    },
    "incidence": {"incidence": BY_SEX, "polygene": ESTIMATED, **CONSTANT},
    "bands": {"population": BY_SEX, "polygene": ESTIMATED, "formula": "carrier:sex:bands(50) + x"},
    "exposure": {"population": BY_SEX, "formula": "carrier * slope(50) + carrier * after(surgery)"},
    "weibull": {"baseline": "weibull", "polygene": ESTIMATED, "formula": "carrier + x", **SPLINE},
}


def people():
    data = cohort(150)
    sex, bmi = np.where(data.index % 3, "F", "M"), 25 + 4 * np.sin(data.index)
    surgery = np.where(data.index % 4 == 1, 30 + data.index % 40, np.inf)
    return data.assign(
        surgery=surgery, sex=sex, bmi=bmi, site=np.where(data.index % 6 == 1, "b", "a")
    )


def build(data=None, **options):
    """A model in which every third onset is known only to lie before its age."""
    data = people() if data is None else data
    for name in {"population", "incidence"} & options.keys():
        options[name] = LifeTable.from_frame(options[name])
    options = HazardOptions(Genotypes(), genotype_shares=SHARES, **options)
    age, affected = data["age"].to_numpy(), data["affected"].to_numpy() == 1
    lower = np.where(affected & (np.arange(len(age)) % 3 == 0), 0, age)
    follow_up = FollowUp(0 * age, lower, np.where(affected, age, np.inf))
    hazard, profile = HazardModel.build(options, follow_up, data[options.variables])
    return hazard, make_records(hazard, follow_up, profile)[0]


def somewhere(likelihood, seed=0):
    return likelihood.start + np.random.default_rng(seed).uniform(0, 0.8, len(likelihood.start))


def test_the_first_years_by_root_finding():
    hazard, _ = build(population=BANDS.assign(rate=0.05), polygene=KNOWN, **CONSTANT)
    relative = np.outer([1, 6], np.exp(1.3 * POINTS))

    def gap(total, age):
        return SHARES @ np.exp(-total * relative) @ WEIGHTS - np.exp(-0.05 * age)

    totals = np.array([optimize.brentq(gap, 0, 100, args=(age,), xtol=1e-14) for age in (1, 2, 30)])
    expected = 1 - np.exp(-totals[:, None] * relative[1]) @ WEIGHTS
    parameters, profiles = {"coefficient": np.log([[6.0]])}, hazard.curves.covariates.profiles
    risk = hazard.curves.risk(parameters, np.array([1.0, 2, 30]), "carrier", profiles)
    assert_allclose(risk[0, 0], expected, rtol=1e-10)


@pytest.mark.parametrize(
    "case", ["constant", "spline", "covariates", "everything", "incidence", "bands"]
)
def test_each_stratum_has_the_registrys_risk(case):
    hazard, records = build(**CASES[case])
    likelihood, curves, ages = Likelihood(hazard, records), hazard.curves, np.array([4, 30, 70.0])
    draws = stack_draws([likelihood.parameters(somewhere(likelihood, seed)) for seed in range(3)])
    table, profiles = hazard.options.table, curves.covariates.profiles
    shares = (1, 0) if case == "incidence" else SHARES
    for stratum, rows in (
        pd.Series(0, profiles.index).groupby(table.rows_of(profiles)).groups.items()
    ):
        weights = curves.covariates.weights[rows] / curves.covariates.weights[rows].sum()
        risks = [
            curves.mean_risk(draws, ages, g, profiles.loc[rows], weights)
            for g in curves.genotypes.labels
        ]
        expected = -np.expm1(-table.cumulative_hazard(ages, table.levels)[stratum])
        # A spline is read in mid-year, and a continuous covariate is pooled.
        rtol = 1e-3 if curves.ratio else 1e-10
        assert_allclose(np.tensordot(shares, risks, 1), [expected] * 3, rtol=rtol)


def test_a_stratum_without_anyone_from_the_study_has_its_own_rates():
    """Nobody at site b is male. A country that the study lacks is left out."""
    table = pd.concat(
        BY_SEX.assign(site=s, rate=BY_SEX["rate"] * k) for k, s in enumerate("abc", 1)
    )
    hazard, records = build(population=table, formula="carrier * sex", **CONSTANT)
    assert (records.strata, hazard.baseline.n_strata) == (3, 4)
    parameters, man = (
        {"coefficient": np.array([[1.0, 2.0]])},
        pd.DataFrame({"sex": ["M"], "site": "b"}),
    )
    risks = [
        hazard.curves.risk(parameters, np.array([65.0]), g, man).item()
        for g in ("noncarrier", "carrier")
    ]
    assert np.dot(SHARES, risks) == pytest.approx(1 - np.exp(-2 * (35 * 5e-4 + 25 * 4e-3) / 3))


def test_so_has_one_of_an_incidence_table():
    table = pd.concat([BY_SEX.assign(site="a"), BY_SEX.assign(site="b", rate=0.01)])
    curves, man = build(incidence=table, **CONSTANT)[0].curves, {"sex": ["M"], "site": "b"}
    parameters = {"coefficient": np.log([[3.0]])}
    risk = curves.risk(parameters, np.array([50.0]), "carrier", pd.DataFrame(man))
    assert risk.item() == pytest.approx(1 - np.exp(-3 * 0.5))


@pytest.mark.filterwarnings("ignore:.*null model")
def test_the_null_model_under_a_table_has_no_parameters():
    hazard, records = build(population=BY_SEX, formula="sex")
    assert hazard.parameter_names == ()
    by_genotype = Likelihood(hazard, records).evaluate(np.empty(0)).log_likelihood
    assert_allclose(by_genotype[0], by_genotype[1])


def test_a_table_may_have_a_level_that_nobody_has():
    hazard, _ = build(people().query("sex == 'F'"), population=BY_SEX, **CONSTANT)
    assert hazard.baseline.table.levels["sex"].tolist() == ["F"]


@pytest.mark.parametrize("case", CASES)
def test_the_numpy_likelihood_has_the_right_gradient_and_matches_the_curves(case):
    hazard, records = build(**CASES[case])
    likelihood = Likelihood(hazard, records)
    point = somewhere(likelihood)
    by_state = likelihood.evaluate(point).log_likelihood
    weights = np.random.default_rng(1).dirichlet(np.ones(len(by_state)), len(records)).T

    def objective(at):
        evaluation = likelihood.evaluate(at)
        return (weights * evaluation.log_likelihood).sum(), evaluation.gradient(weights)

    assert_gradient(objective, point)
    assert_allclose(likelihood.point(likelihood.parameters(point)), point, atol=1e-12)
    well = np.setdiff1d(np.flatnonzero(records.onset == 0), records.windowed)[::9]
    ages, profiles = (
        records.edges[(records.stop[well] - 1) % len(records.cell_ages) + 1],
        hazard.ratio.covariates.profiles,
    )
    profiles = profiles.iloc[records.profile[well] % len(profiles)]
    totals = hazard.curves.cumulative_by_state(
        one_draw(likelihood.parameters(point)), ages, profiles
    )
    assert_allclose(-np.diagonal(totals[0], axis1=1, axis2=2), by_state[:, well], rtol=1e-3)


@pytest.mark.parametrize("case", ["constant", "everything", "weibull", "bands", "exposure"])
def test_the_graph_agrees_with_numpy(case):
    import pytensor
    from pytensor.graph.replace import clone_replace

    from bayespen.hazard.graph import add_hazard
    from bayespen.inference.compat import pm, python_function, without_c

    hazard, records = build(**CASES[case])
    likelihood, rng = Likelihood(hazard, records), np.random.default_rng(2)
    weights = rng.random(likelihood.evaluate(likelihood.start).log_likelihood.shape)
    with without_c(), pm.Model() as model:
        block = add_hazard(hazard, records, Priors(hazard.default_priors(), "flat", "flat"))
        inputs = {rv: rv.type() for rv in model.free_RVs}
        outputs = [block.by_state, *(model[name] * 1.0 for name in block.parameters)]
        outputs = clone_replace(outputs, inputs)
        slopes = pytensor.grad((weights * outputs[0]).sum(), list(inputs.values()))
        function = python_function(list(inputs.values()), [*outputs, *slopes])
    terms = {term.parameter: term for term in hazard.ratio.terms if term.size}
    sizes = {name: term.shape for name, term in terms.items()} | {"carrier_splines": 3}
    values = [rng.uniform(0.1, 0.4, sizes.get(rv.name, ())) for rv in inputs]
    by_state, *rest = function(*values)
    parameters = dict(zip(block.parameters, rest, strict=False))
    evaluation = likelihood.evaluate(likelihood.point(parameters))
    assert_allclose(by_state, evaluation.log_likelihood, rtol=1e-8)
    slope = dict(zip((rv.name for rv in inputs), rest[len(parameters) :], strict=True))
    slope["log_ratio"] = slope.get("carrier_splines")
    ours = np.hstack([slope[name] / term.spans for name, term in terms.items()])
    assert_allclose(ours, evaluation.gradient(weights)[likelihood.baseline.size :], rtol=1e-7)


@pytest.mark.parametrize("log_ratio", [-30.0, 30.0])
def test_both_solutions_hold_at_the_bounds(log_ratio):
    from bayespen.hazard.baselines.population_op import _forward

    hazard, _ = build(population=BANDS, polygene=ESTIMATED, **CONSTANT)
    baseline, parameters = hazard.baseline, {"coefficient": np.array([[log_ratio]])}
    totals = baseline.cumulative(parameters | {"polygene_sd": np.array([3.0])}, baseline.edges[1:])
    relative = np.exp(np.add.outer([0, log_ratio], 3 * POINTS))[None]
    shares = np.outer(SHARES, WEIGHTS)[None]
    yearly = _forward(np.ones((2, 110)), relative, shares, baseline.registry)[0]
    for solution in (totals[0, 0], np.cumsum(yearly)):
        survival = np.exp(-solution[:, None] * relative.ravel()) @ shares.ravel()
        assert_allclose(-np.log(survival), np.cumsum(baseline.registry), atol=1e-8)


@pytest.mark.parametrize("beta", [[30, -30, 30], [-30, 30, -30], [8, 0, 4]])
def test_both_solutions_agree_under_a_wild_spline(beta):
    from bayespen.hazard.baselines.population_op import _forward

    hazard, records = build(population=BANDS, polygene=KNOWN, **SPLINE)
    baseline, draws = hazard.baseline, {"log_ratio": np.array([[beta]], float)}
    increments = Likelihood(hazard, records).baseline.evaluate(np.array(beta, dtype=float))[0]
    totals = baseline.cumulative(draws, records.edges[1:])
    assert_allclose(np.cumsum(increments), totals[0, 0], rtol=1e-9)
    by_year = np.exp(np.outer([0, 1], baseline.splines @ beta))
    relative, shares = np.exp(np.outer([1, 1], 1.3 * POINTS)), np.outer(SHARES, WEIGHTS)
    yearly = _forward(by_year, relative[None], shares[None], baseline.registry)[0]
    # Many draws at once take the other way through the triangular systems.
    many = {"log_ratio": draws["log_ratio"].repeat(40, axis=0)}
    for parameters in (draws, many):
        totals = baseline.cumulative(parameters, baseline.edges[1:])
        assert_allclose(totals[-1, 0], np.cumsum(yearly), rtol=1e-6)


def test_risks_and_hazards_are_means_over_a_normal_polygene_and_the_ratio_is_conditional():
    curves = build(baseline="weibull", polygene=KNOWN, **CONSTANT)[0].curves
    values = {"baseline_height": 0.05, "baseline_shape": 4.0, "coefficient": [np.log(6)]}
    parameters = {name: np.array([value]) for name, value in values.items()}
    ages = curves.baseline.pivot + np.array([-1e-4, 0, 1e-4])
    arguments = parameters, ages, "carrier", curves.covariates.profiles
    risk = curves.risk(*arguments)[0, 0]
    exact = integrate.quad(lambda z: stats.norm.pdf(z) * -np.expm1(-0.3 * np.exp(1.3 * z)), -9, 9)
    assert risk[1] == pytest.approx(exact[0], abs=1e-4)
    slope = (risk[2] - risk[0]) / 2e-4 / (1 - risk[1])
    assert curves.hazard(*arguments)[0, 0, 1] == pytest.approx(slope)
    assert_allclose(curves.log_hazard_ratio(*arguments), np.log(6))
    assert curves.condition_of("hazard_ratio") == "the same polygene"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": BANDS.head(3)}, "covers ages 0 to 65"),
        ({"population": BANDS.assign(rate=[0, 1e-3, 0, 1e-2])}, "a rate of 0 at age"),
        ({"population": BY_SEX.head(4)}, "no rates for sex = F"),
        ({"population": BANDS, "data": people().eval("age = 12 * age")}, "Give ages in years"),
    ],
)
def test_a_table_that_does_not_fit_the_study_is_refused(options, message):
    with pytest.raises(bp.DataError, match=message):
        Likelihood(*build(**options, **CONSTANT))


def test_the_sampler_gets_the_gradient_through_the_population():
    from bayespen.inference.compiled.function import compile_graph

    study = bp.simulate("clinic", families=5, random_seed=1)
    options = {"population": study.population, "polygene_sd": "estimate", **SPLINE}
    model = bp.PedigreePenetrance(study.data, allele_frequency=0.002, **options)
    compiled = compile_graph(model._build("default", "default")[0], announce=False)
    assert_gradient(compiled.density, compiled.start + 0.3)
