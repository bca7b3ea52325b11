"""The three step estimators against other programs, hand calculations and dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import softmax
from scipy.stats import chi2

import bayespen as bp
from bayespen.designs.case_control_onset import reference
from bayespen.designs.case_control_onset.likelihood import Point
from tests.case_control_onset.studies import frame, person_by_person, small_study, weibull
from tests.support import expected, table

FILES = ["case_control_onset_uniform.csv", "case_control_onset_weibull.csv"]


@pytest.mark.parametrize("name", FILES)
def test_each_estimator_meets_an_independent_implementation(name):
    case, model = expected(name, "all"), bp.CaseControlOnset(table(name))
    close = {"atol": case["tolerance"], "rtol": 0}
    for estimator in ("lynden_bell", "one_step", "npmle"):
        fit = model.fit_reference(estimator=estimator)
        risk = fit.risk(case["ages"])
        assert_allclose(risk["estimate"], case[estimator], **close)
        if estimator != "lynden_bell":
            assert_allclose(risk["se"], case["one_step_se"], **close)
    assert fit.diagnostics["converged"] is True
    assert fit.diagnostics["iterations"] <= 8
    assert_allclose(fit.diagnostics["log_likelihood"], case["npmle_log_likelihood"], **close)
    assert_allclose(fit.summary().loc["pi", "estimate"], case["npmle_pi"], **close)


def test_lynden_bell_by_hand():
    # At risk at 2.5: the first three cases. At 3.5: the second, third and fourth, whose onset
    # falls on the day of enrolment.
    data = frame([(1.5, 3), (1.5, 4), (2.5, 4), (3.5, 3.5)], [2, 5])
    fit = bp.CaseControlOnset(data).fit_reference(estimator="lynden_bell")
    risk = fit.risk([1, 1.5, 2.5, 3.4, 3.5, 5])
    assert_allclose(risk["estimate"], [0, 4 / 9, 2 / 3, 2 / 3, 1, 1])
    assert_allclose(risk["se"], [0, 4 / 9 * np.sqrt(2 / 9), 2 / 9, 2 / 9, 0, 0], atol=1e-9)


def test_npmle_by_hand():
    # Cases enrolled after both onsets give F0 = 1/2 at the first. The odds of being a case are
    # then 1/3 = (c/2)/(1 − π/2) and 1 = c/(1 − π), so that π = 1/2.
    data = frame([(1.5, 2), (1.5, 4), (3.5, 4)], [2, 2, 2, 4, 4])
    with small_study():
        fit = bp.CaseControlOnset(data).fit_reference()
    assert_allclose(fit.risk([2, 4])["estimate"], [0.25, 0.5], atol=1e-8)
    by_hand = np.log([1 / 4, *[3 / 4] * 3, *[1 / 2] * 4, 1 / 2, 1 / 2]).sum()
    assert_allclose(fit.diagnostics["log_likelihood"], by_hand)


def brute_force(data, whole_years, pi=None):
    ages = np.unique(data["age_onset"].dropna())

    def loss(x):
        jumps = softmax(np.append(x[:-2], 0))
        return -person_by_person(data, ages, jumps, np.exp(x[-2]), x[-1], whole_years).sum()

    limits = [(None, None)] * len(ages) + [(0, 1 - 1e-9) if pi is None else (pi, pi)]
    start = np.append(np.zeros(len(ages)), 0.5 if pi is None else pi)
    best = minimize(loss, start, method="SLSQP", bounds=limits, options={"ftol": 1e-12})
    return ages, best.x[-1] * np.cumsum(softmax(np.append(best.x[:-2], 0))), -best.fun


def decades(seed, size=60):
    data = weibull(seed, size, pi=0.8)
    return data.assign(**np.floor(data[["age_enrolled", "age_onset"]] / 10))


@pytest.mark.parametrize("age_rounding", [None, "exact"])
@pytest.mark.parametrize("pi", [None, 0.7])
def test_npmle_equals_a_general_optimiser_under_heavy_ties(age_rounding, pi):
    data = decades(1)
    with small_study():
        fit = bp.CaseControlOnset(data, pi=pi, age_rounding=age_rounding).fit_reference()
    ages, risk, height = brute_force(data, age_rounding is None, pi)
    assert_allclose(fit.risk(ages)["estimate"], risk, atol=1e-4)
    assert_allclose(fit.diagnostics["log_likelihood"], height, atol=1e-7)


def test_the_limits_of_pi_are_where_the_profile_deviance_reaches_chi_squared():
    data = table(FILES[1])
    fit = bp.CaseControlOnset(data).fit_reference()
    limits = fit.summary(ci_prob=0.9).loc["pi", ["lower", "upper"]].to_numpy(float)
    for pi in limits:
        held = bp.CaseControlOnset(data, pi=pi).fit_reference()
        deviance = 2 * (fit.diagnostics["log_likelihood"] - held.diagnostics["log_likelihood"])
        assert_allclose(deviance, chi2.ppf(0.9, 1), atol=1e-3)
    oldest = fit.risk(data["age_enrolled"].max(), ci_prob=0.9)
    assert_allclose(oldest[["lower", "upper"]].to_numpy()[0], limits)


@pytest.mark.parametrize("data", [decades(2), weibull(2, 12)], ids=["tied", "continuous"])
def test_score_and_information_are_derivatives_of_the_likelihood(data):
    steps = bp.CaseControlOnset(data)._steps
    rng = np.random.default_rng(0)
    log_f0 = np.log(np.cumsum(rng.dirichlet(np.full(len(steps.ages), 5))))[:-1]
    x = np.append(log_f0, [0.3, 0.6])

    def point(x):
        return Point(steps, np.diff(np.append(x[:-2], 0)), x[-2], x[-1])

    def slopes(function):
        return np.array([function(x + h) - function(x - h) for h in 1e-6 * np.eye(len(x))]) / 2e-6

    *score, information = point(x).newton_system()
    assert_allclose(np.concatenate(score), slopes(lambda x: point(x).log_likelihood), atol=1e-6)
    links = np.diag(information.off_diagonal, 1)
    block = np.diag(information.diagonal) + links + links.T
    dense = np.block([[block, information.border], [information.border.T, information.corner]])
    hessian = slopes(lambda x: np.concatenate(point(x).newton_system()[:2]))
    assert_allclose(dense, -hessian, atol=1e-5)


def paper_weights(data, known_pi, times):
    """The efficient estimator and its covariance, from the integral equations as dense matrices."""
    start = reference.plug_in(bp.CaseControlOnset(data, pi=known_pi)._steps, known_pi).point
    c, pi = np.exp(start.log_c), start.pi
    onset, enrolled = data["age_onset"].to_numpy(), data["age_enrolled"].to_numpy()
    ages = np.sort(onset[~np.isnan(onset)])
    at_risk = np.maximum([np.sum((onset <= t) & (t <= enrolled)) for t in ages], 2)
    f0 = np.array([np.prod(1 - 1 / at_risk[ages > t]) for t in ages])
    cell = np.searchsorted(ages, enrolled, side="right") - 1
    a = np.bincount(cell[cell >= 0], minlength=len(ages))
    y = np.bincount(cell[data["affected"] == 1], minlength=len(ages))
    s = 1 - pi * f0
    if known_pi == 1:
        a[-1] = y[-1] = 0
        s[-1] = 1
    phi = c * f0 / (s + c * f0)
    v, q, h = phi * (1 - phi), a * c * f0 / (s + c * f0) ** 2, 1 / at_risk**2
    index = np.arange(len(ages))
    tail = (np.cumsum(h[::-1])[::-1] - h)[np.maximum.outer(index, index)]
    system = np.diag(s) + tail * q
    columns = 1 if known_pi else 2
    beta = np.linalg.solve(system, np.column_stack([s, f0]))[:, :columns]
    x = np.column_stack([a * v, q * f0])[:, :columns]
    estimates, errors = [], []
    for k in np.searchsorted(ages, times, side="right") - 1:
        gamma = np.linalg.solve(system, f0[k] * tail[k])
        b = np.linalg.solve((beta.T @ x).T, pi * gamma @ x - np.array([0, f0[k]])[:columns])
        mu = pi * gamma - beta @ b
        estimates.append(pi * f0[k] + mu @ (y - a * phi))
        psi = pi * f0[k] * (index > k) - (np.cumsum(q * mu) - q * mu)
        errors.append(np.append(np.sqrt(a * v) * mu, np.sqrt(h) * psi))
    return np.array(estimates), np.array(errors) @ np.array(errors).T


@pytest.mark.filterwarnings("ignore:With pi=1")
@pytest.mark.parametrize(
    ("data", "pi", "times"),
    [
        (weibull(3, pi=0.8), None, [45, 60, 75, 82]),
        (weibull(3, pi=0.8), 0.8, [45, 60, 75, 82]),
        (bp.simulate("bagiella2000", random_seed=1).data, 1, [0.1, 0.5, 0.9]),
        (bp.simulate("bagiella2000", random_seed=2).data, 1, [0.1, 0.5, 0.9]),
    ],
)
def test_one_step_equals_the_papers_weights_and_covariance(data, pi, times):
    with small_study():
        fit = bp.CaseControlOnset(data, pi=pi).fit_reference(estimator="one_step")
    estimates, covariance = paper_weights(data, pi, times)
    assert_allclose(fit.risk(times)["estimate"], estimates, atol=1e-9)

    def risk(parameters):
        return fit.curves.risk(parameters, np.array(times), "all", None)[:, 0]

    loadings = fit.uncertainty.spread(risk, fit.parameters, "probability", np.array(times)).loadings
    assert_allclose(loadings.T @ loadings, covariance, rtol=1e-6)
