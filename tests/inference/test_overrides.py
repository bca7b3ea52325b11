"""Any continuous distribution is a prior, and gives the posterior that integration does."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayespen as bp
from bayespen.inference.compat import python_function, support
from bayespen.inference.priors import Beta, HalfNormal, Priors
from tests.inference.exponential import QUIET, Exponential

MODEL = Exponential.simulate(30)
GRID = np.linspace(-6, 0, 60_001)
POINTS = np.array([-4.0, -3, -2.2, -1])


def interpolated(heights):
    return (
        lambda: pm.Interpolated.dist(POINTS, np.array(heights, dtype=float)),
        lambda x: np.interp(x, POINTS, heights, left=0, right=0),
    )


PRIORS = {
    "mixture": (
        lambda: pm.Mixture.dist([0.9, 0.1], [pm.Normal.dist(-2.8, 0.2), pm.StudentT.dist(3, -2)]),
        lambda x: 0.9 * stats.norm.pdf(x, -2.8, 0.2) + 0.1 * stats.t.pdf(x, 3, -2),
    ),
    "normal mixture": (
        lambda: pm.NormalMixture.dist([0.5, 0.5], mu=[-2.8, -2.6], sigma=[0.2, 0.3]),
        lambda x: stats.norm.pdf(x, -2.8, 0.2) + stats.norm.pdf(x, -2.6, 0.3),
    ),
    "mixture of ranges": (
        lambda: pm.Mixture.dist([0.5, 0.5], [pm.Uniform.dist(-4, -2.6), pm.Uniform.dist(-5, -2.6)]),
        lambda x: stats.uniform.pdf(x, -4, 1.4) + stats.uniform.pdf(x, -5, 2.4),
    ),
    "truncated": (
        lambda: pm.Truncated.dist(pm.Logistic.dist(-3, 0.2), upper=-2.5),
        lambda x: stats.logistic.pdf(x, -3, 0.2) * (x <= -2.5),
    ),
    "custom": (
        lambda: pm.CustomDist.dist(dist=lambda size: -pm.LogNormal.dist(1, 0.1, size=size)),
        lambda x: stats.lognorm.pdf(-x, 0.1, scale=np.e),
    ),
    "interpolated": interpolated([0, 5, 4, 0]),
    "interpolated anew": interpolated([0, 0, 4, 5]),
}


def posterior_density(prior):
    log = MODEL.affected.sum() * GRID - MODEL.age.sum() * np.exp(GRID)
    return prior(GRID) * np.exp(log - log.max())


@pytest.mark.parametrize("name", PRIORS)
def test_the_mode_and_the_prior_draws_are_those_of_the_density(name):
    make, density = PRIORS[name]
    mode = MODEL.fit_map({"log_rate": make()}).parameters["log_rate"]
    assert mode == pytest.approx(GRID[posterior_density(density).argmax()], abs=2e-3)
    if name != "truncated":  # PyMC draws from it through a loop, which is slow uncompiled.
        drawn = MODEL.sample_prior(500, priors={"log_rate": make()}, random_seed=1)
        median = GRID[np.searchsorted(density(GRID).cumsum(), density(GRID).sum() / 2)]
        assert np.mean(drawn.uncertainty.draws["log_rate"] < median) == pytest.approx(0.5, abs=0.07)


@pytest.mark.parametrize("name", ["mixture", "truncated", "interpolated", "interpolated anew"])
def test_the_posterior_mean_is_that_of_integration(name):
    make, density = PRIORS[name]
    fit = MODEL.sample(priors={"log_rate": make()}, target_accept=0.95, **QUIET)
    exact = np.average(GRID, weights=posterior_density(density))
    assert fit.summary()["estimate"].item() == pytest.approx(exact, abs=0.025)
    assert name.split()[0].capitalize() in fit.description["prior for log_rate"]


def variable(default, prior):
    with pm.Model():
        return Priors({"x": default}, {"x": prior}, "default").variable("x")


def test_whole_numbers_do_not_overflow_inside_a_mixture():
    parts = [pm.Beta.dist(39, 91), pm.Truncated.dist(pm.Beta.dist(100, 100), upper=0.5)]
    rv = variable(Beta(1, 1), pm.Mixture.dist([0.5, 0.5], parts))
    exact = 0.5 * stats.beta.pdf(0.4, 39, 91) + stats.beta.pdf(0.4, 100, 100)
    assert python_function([], [pm.logp(rv, np.array(0.4))])()[0] == pytest.approx(np.log(exact))


@pytest.mark.parametrize(
    ("make", "ends"),
    [
        (lambda: pm.Mixture.dist([0.5, 0.5], [pm.HalfNormal.dist(), pm.Uniform.dist()]), np.inf),
        (lambda: pm.Truncated.dist(pm.HalfCauchy.dist(1), upper=3), 3),
        (
            lambda: pm.CustomDist.dist(dist=lambda size: pm.math.exp(pm.Normal.dist(size=size))),
            np.inf,
        ),
    ],
)
def test_a_positive_parameter_takes_any_positive_prior(make, ends):
    assert support(variable(HalfNormal(1), make())) == (0, ends)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: pm.HalfNormal.dist(pm.Exponential.dist(1)), "itself random"),
        (lambda: pm.Mixture.dist(pm.Dirichlet.dist([1, 1]), pm.HalfNormal.dist([1, 2])), "random"),
        (lambda: pm.Truncated.dist(pm.Cauchy.dist(pm.Normal.dist(), 1), 0), "itself random"),
        (lambda: pm.Censored.dist(pm.Normal.dist(), 0, 1), "single values"),
        (lambda: pm.Mixture.dist([0.5, 0.5], [pm.HalfNormal.dist(), pm.Normal.dist()]), "outside"),
        (lambda: pm.Interpolated.dist(POINTS, np.ones(4)), "outside"),
        (lambda: pm.CustomDist.dist(random=lambda rng, size: 1.0), "no density"),
        (lambda: pm.HalfNormal.dist(-1), "no density"),
        (lambda: pm.Poisson.dist(3), "one continuous"),
        (lambda: pm.HalfNormal.dist(shape=2), "one continuous"),
        (lambda: pm.HalfNormal.dist() * 2, "CustomDist"),
        (lambda: stats.halfnorm(), "one continuous"),
    ],
)
def test_what_cannot_work_is_refused(make, cause):
    with pytest.raises(ValueError, match=f"'x'.*{cause}"):
        variable(HalfNormal(1), make())


def test_a_flat_prior_frees_one_parameter():
    with pytest.raises(ValueError, match="flat"):
        MODEL.sample_prior(priors={"log_rate": pm.Flat.dist()})
    model = bp.KinCohort(bp.simulate(random_seed=1).data, formula="carrier + sex")
    assert (
        pm.logp(model.to_pymc({"sex[T.M]": pm.Flat.dist()})["sex[T.M]"], 9.0).eval(
            mode="FAST_COMPILE"
        )
        == 0
    )
