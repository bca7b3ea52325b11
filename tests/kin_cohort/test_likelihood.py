"""The likelihood against hand calculation, numerical derivatives and its own invariances."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import bayespen as bp
from bayespen.designs.kin_cohort import frailty

AGES = [50, 65, 80]
SPLINE = {"interior_knots": 0, "degree": 1}
CONSTANT = {"hazard_ratio": "constant"}


def risks(data, ages=AGES, **options):
    return bp.KinCohort(data, **options).fit_reference(bootstrap=0).risk(ages)["estimate"]


def with_intervals(data, rng):
    """A third of the onsets known to a decade, and a few only to lie before an age."""
    kind = np.where(data["affected"] == 1, rng.choice(3, len(data), p=[0.6, 0.3, 0.1]), -1)
    decade = np.floor(data["age"] / 10) * 10
    lower = np.select([kind == 1, kind == 2], [decade, 0], data["age"])
    upper = np.select([kind == 0, kind > 0], [data["age"], decade + 10], np.nan)
    return data.drop(columns=["age", "affected"]).assign(lower=lower, upper=upper)


def with_entry(data, rng):
    entry = np.floor(rng.uniform(0, 60, len(data))) * (rng.random(len(data)) < 0.6)
    return data.assign(entry=entry).query("entry < age")


def with_periods(data, rng):
    """Everyone seen past 45 gets two periods, and some start smoking in the second."""
    data = data.assign(id=np.arange(len(data)), entry=0.0, smoker=0)
    older = data["age"] > 45
    later = data[older].assign(entry=45.0, smoker=1 * (rng.random(older.sum()) < 0.4))
    return pd.concat([data[~older], later, data[older].assign(age=45.0, affected=0)])


MODELS = {
    "step, entry": (with_entry, SPLINE | {"formula": "carrier + sex"}),
    "step, periods": (with_periods, SPLINE | {"formula": "carrier * smoker"}),
    "spline, intervals": (
        with_intervals,
        SPLINE | {"baseline": "spline", "formula": "carrier * sex"},
    ),
    "spline, reversed": (with_entry, SPLINE | {"baseline": "spline", "baseline_group": "carrier"}),
    "weibull, periods": (
        with_periods,
        CONSTANT | {"baseline": "weibull", "formula": "carrier + smoker"},
    ),
    "weibull, frailty": (
        lambda data, _: data,
        SPLINE | {"baseline": "weibull", "frailty": "gamma"},
    ),
    "step, frailty": (lambda data, _: data, CONSTANT | {"frailty": "gamma"}),
}


@pytest.fixture(params=MODELS)
def model(request):
    prepare, options = MODELS[request.param]
    data = bp.simulate(
        families=200, kendall_tau=0.3, proband_age=75, decimals=0, random_seed=1
    ).data
    return bp.KinCohort(prepare(data, np.random.default_rng(1)), **options)


def test_map_equals_the_reference_fit(model):
    reference, mode = model.fit_reference(bootstrap=0), model.fit_map()
    assert_allclose(mode.risk(AGES)["estimate"], reference.risk(AGES)["estimate"], atol=1e-5)
    assert_allclose(
        mode.summary()["estimate"], reference.summary()["estimate"], atol=1e-4, rtol=1e-5
    )
    assert mode.diagnostics["log_likelihood"] == pytest.approx(
        reference.diagnostics["log_likelihood"], abs=1e-5
    )


def test_gradient_matches_differences(model):
    mixture, rng = model._mixture, np.random.default_rng(2)
    point = rng.normal(0, 0.3, len(mixture.likelihood.start))
    weights = rng.exponential(size=mixture.n_families)
    if model._has_frailty:
        point = np.append(point, 0.8)

    def objective(at):
        if model._has_frailty:
            return frailty.objective(mixture, at, weights)
        return mixture.objective(at, mixture.weighted_counts(weights))

    steps = 1e-5 * np.eye(len(point))
    numeric = [(objective(point + h)[0] - objective(point - h)[0]) / 2e-5 for h in steps]
    assert_allclose(objective(point)[1], numeric, rtol=1e-6, atol=1e-5)


def test_bootstrap_converges_and_brackets_the_estimate(model):
    table = model.fit_reference(bootstrap=12, random_seed=1).risk(80)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def test_tiny_study_solved_by_hand():
    # The Cox score is 1 − r/(r + 1) − r/(r + 2) = 0, so r = √2.
    data = pd.DataFrame(
        {"age": [1, 2, 3, 3], "affected": [1, 1, 0, 0], "carrier_prob": [1, 0, 1, 0]}
    )
    ratio = np.sqrt(2)
    baseline = np.cumsum([1 / (2 * ratio + 2), 1 / (ratio + 2)])
    expected = 1 - np.exp(-np.concatenate([[0], ratio * baseline, [0], baseline]))
    assert_allclose(risks(data, [0.999, 1, 3], **CONSTANT), expected, atol=1e-7)


def test_entering_at_an_age_is_not_being_at_risk_at_it():
    data = pd.DataFrame({"age": [2, 3, 3, 4, 5, 6], "entry": [0, 0, 1, 1, 2, 2], "affected": 1})
    with pytest.warns(bp.FitWarning, match="null model"):
        estimate = risks(data.assign(carrier_prob=[0, 1] * 3), [2], formula="1")
    assert_allclose(estimate, 1 - np.exp(-1 / 4))


def test_weibull_likelihood_with_every_kind_of_row(whole_years):
    rng = np.random.default_rng(3)
    data = with_intervals(with_entry(whole_years, rng), rng)
    data["lower"] = np.where(data["lower"] > 0, np.maximum(data["lower"], data["entry"]), 0)
    fit = bp.KinCohort(data, baseline="weibull", **CONSTANT).fit_reference(bootstrap=0)
    log_ratio, shape, scale = fit.summary()["estimate"]
    laws = [stats.weibull_min(shape, scale=scale * np.exp(-x * log_ratio / shape)) for x in (1, 0)]

    def mixed(function, ages):
        p = data["carrier_prob"]
        return p * getattr(laws[0], function)(ages) + (1 - p) * getattr(laws[1], function)(ages)

    lower, upper = np.maximum(data["lower"], data["entry"]), data["upper"].fillna(np.inf)
    seen = np.where(lower == upper, mixed("pdf", lower), mixed("sf", lower) - mixed("sf", upper))
    by_hand = np.log(seen / mixed("sf", data["entry"])).sum()
    assert fit.diagnostics["log_likelihood"] == pytest.approx(by_hand, abs=1e-8)
    assert_allclose(fit.risk(70)["estimate"], [law.cdf(70) for law in laws])
    assert_allclose(fit.hazard(70)["estimate"], [law.pdf(70) / law.sf(70) for law in laws])


@pytest.mark.filterwarnings("ignore:.*heavily tied")
def test_step_likelihood_with_periods_by_direct_maximisation():
    rng = np.random.default_rng(4)
    people = bp.simulate(families=60, proband_age=80, random_seed=4).data
    data = with_periods(people.assign(age=np.ceil(people["age"] / 15) * 15), rng)
    steps = np.unique(data["age"][data["affected"] == 1])
    at_risk = (data[["entry"]].to_numpy() < steps) & (steps <= data[["age"]].to_numpy())
    onset = (data[["age"]].to_numpy() == steps) * data[["affected"]].to_numpy()
    p = data.groupby("id")["carrier_prob"].first().to_numpy()

    def loss(x):
        total = 0
        for carrier, weight in ((1, p), (0, 1 - p)):
            logs = x[2:] + x[0] * carrier + x[1] * data[["smoker"]].to_numpy()
            rows = (onset * logs - at_risk * np.exp(logs)).sum(axis=1)
            total = total + weight * np.exp(np.bincount(data["id"], rows))
        return -np.log(total).sum()

    best = optimize.minimize(loss, np.append([0, 0], np.full(len(steps), -3)))
    fit = bp.KinCohort(data, formula="carrier + smoker", **CONSTANT).fit_reference(bootstrap=0)
    assert_allclose(fit.summary()["estimate"], best.x[:2], atol=1e-4)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(-best.fun, abs=1e-7)


@pytest.mark.parametrize("kendall_tau", [0.2, 0.6])
def test_frailty_quadrature_matches_adaptive_integration(kendall_tau):
    data = bp.simulate(families=60, kendall_tau=kendall_tau, proband_age=85, random_seed=5).data
    fit = bp.KinCohort(data, baseline="weibull", frailty="gamma", **CONSTANT).fit_reference(0)
    log_ratio, shape, scale, variance, _ = fit.summary()["estimate"]
    ratios, total = np.exp([[log_ratio], [0]]), 0.0
    for _, family in data.groupby("family"):
        age, onset, p = family[["age", "affected", "carrier_prob"]].to_numpy().T
        cumulative = ratios * (age / scale) ** shape

        def given(quantile, age=age, onset=onset, p=p, cumulative=cumulative):
            h = cumulative * variance * stats.gamma._ppf(quantile, 1 / variance)
            return (
                (np.array([p, 1 - p]) * (h * shape / age) ** onset * np.exp(-h)).sum(axis=0).prod()
            )

        total += np.log(integrate.quad(given, 0, 1, epsabs=0, epsrel=1e-6)[0])
    assert fit.diagnostics["log_likelihood"] == pytest.approx(total, abs=0.01)


def test_smooth_risk_is_the_integral_of_its_hazard(whole_years):
    fit = bp.KinCohort(
        whole_years, baseline="spline", formula="carrier * sex", **SPLINE
    ).fit_reference(0)
    ages = np.linspace(0, 90, 901)
    hazards = fit.hazard(ages)["estimate"].to_numpy().reshape(2, -1)
    assert_allclose(
        integrate.simpson(hazards, x=ages), fit.cumulative_hazard(90)["estimate"], rtol=1e-4
    )


def test_a_cumulative_hazard_near_800_stays_finite(whole_years):
    model = bp.KinCohort(
        with_intervals(whole_years, np.random.default_rng(1)), baseline="weibull", **CONSTANT
    )
    mixture, point = model._mixture, np.array([7.0, 1.5, 0.0])
    assert mixture.likelihood.evaluate(point).exposure.max() > 800
    value, gradient = mixture.objective(point, mixture.counts)
    values = {"baseline_level": 7.0, "baseline_shape_log__": 1.5, "coefficient": np.zeros(1)}
    graph = model.to_pymc("flat")
    logp = graph.compile_logp(jacobian=False, mode="FAST_COMPILE")(values)
    dlogp = graph.compile_dlogp(jacobian=False, mode="FAST_COMPILE")(values)
    assert np.isfinite(value)
    assert logp == pytest.approx(value)
    assert_allclose(np.sort(dlogp), np.sort(gradient))


@pytest.mark.parametrize("baseline", ["step", "spline", "weibull"])
def test_row_order_and_time_units_change_nothing(baseline, whole_years):
    options = SPLINE | {"baseline": baseline, "formula": "carrier + site"}
    plain = risks(whole_years, **options)
    assert (risks(whole_years.sample(frac=1, random_state=1), **options) == plain).all()
    in_months = whole_years.assign(age=12 * whole_years["age"])
    assert_allclose(risks(in_months, 12 * np.array(AGES), **options), plain, atol=1e-6)


def test_row_order_leaves_the_bootstrap_unchanged(relatives):
    tables = [
        bp.KinCohort(data, **CONSTANT).fit_reference(20, random_seed=1).risk(AGES)
        for data in (relatives, relatives.sample(frac=1, random_state=1))
    ]
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.filterwarnings("ignore:.*(same rows as another|occurs twice)")
def test_doubling_every_row_doubles_the_log_likelihood(whole_years):
    once, twice = (
        bp.KinCohort(data, **SPLINE).fit_reference(0)
        for data in (whole_years, pd.concat([whole_years] * 2))
    )
    assert_allclose(twice.risk(AGES)["estimate"], once.risk(AGES)["estimate"], atol=1e-6)
    assert twice.diagnostics["log_likelihood"] == pytest.approx(
        2 * once.diagnostics["log_likelihood"]
    )


@pytest.mark.parametrize("baseline", ["step", "weibull"])
def test_splitting_into_periods_changes_nothing(baseline, whole_years):
    split = with_periods(whole_years, np.random.default_rng(1))
    options = CONSTANT | {"baseline": baseline, "formula": "carrier + sex"}
    assert_allclose(risks(split, **options), risks(whole_years, **options), atol=1e-6)


def test_reversed_fit_and_random_starts_find_the_same_step_curves(whole_years):
    plain = risks(whole_years, **SPLINE)
    assert_allclose(risks(whole_years, baseline_group="carrier", **SPLINE), plain, atol=1e-6)
    model = bp.KinCohort(whole_years, **SPLINE)
    for fit in (model.fit_reference(0, starts=5, random_seed=1), model.fit_map(random_seed=1)):
        assert_allclose(fit.risk(AGES)["estimate"], plain, atol=1e-5)
