"""A prior means what it would with float arguments, in the sampler's density and in `to_pymc`."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

from bayespen.inference.compat import python_function, without_c
from bayespen.inference.compiled.function import compile_graph
from tests.inference.exponential import Exponential

# Each takes three whole numbers a < b < c, whose squares, sums and products overflow an int8.
FAMILIES = {
    "AsymmetricLaplace": lambda a, b, c: {"kappa": a, "mu": b, "b": c},
    "Beta": lambda a, b, c: {"alpha": b, "beta": c},
    "Cauchy": lambda a, b, c: {"alpha": a, "beta": b},
    "ChiSquared": lambda a, b, c: {"nu": c},
    "ExGaussian": lambda a, b, c: {"mu": a, "sigma": b, "nu": c},
    "Exponential": lambda a, b, c: {"lam": b},
    "Gamma": lambda a, b, c: {"mu": b, "sigma": a},
    "Gumbel": lambda a, b, c: {"mu": b, "beta": c},
    "HalfCauchy": lambda a, b, c: {"beta": b},
    "HalfNormal": lambda a, b, c: {"tau": b},
    "HalfStudentT": lambda a, b, c: {"nu": a, "sigma": b},
    "InverseGamma": lambda a, b, c: {"mu": c, "sigma": b},
    "Kumaraswamy": lambda a, b, c: {"a": a, "b": c},
    "Laplace": lambda a, b, c: {"mu": a, "b": c},
    "LogNormal": lambda a, b, c: {"mu": -a, "tau": c},
    "Logistic": lambda a, b, c: {"mu": a, "s": c},
    "LogitNormal": lambda a, b, c: {"mu": 0 * a, "tau": b},
    "Moyal": lambda a, b, c: {"mu": a, "sigma": c},
    "Normal": lambda a, b, c: {"mu": -c, "sigma": b},
    "Pareto": lambda a, b, c: {"alpha": a, "m": c},
    "Rice": lambda a, b, c: {"nu": c, "sigma": b},
    "SkewNormal": lambda a, b, c: {"mu": a, "sigma": c, "alpha": b},
    "SkewStudentT": lambda a, b, c: {"a": b, "b": c, "mu": a, "sigma": b},
    "StudentT": lambda a, b, c: {"nu": c, "mu": a, "sigma": b},
    "Triangular": lambda a, b, c: {"lower": -c, "c": a, "upper": b},
    "TruncatedNormal": lambda a, b, c: {"mu": a, "sigma": b, "lower": -c, "upper": c},
    "Uniform": lambda a, b, c: {"lower": -b, "upper": c},
    "Wald": lambda a, b, c: {"mu": b, "lam": c},
    "Weibull": lambda a, b, c: {"alpha": a, "beta": c},
}
# Nobody is followed, so the posterior is the prior.
NO_DATA = Exponential(np.zeros(1), np.zeros(1, dtype=bool))


def distribution(name, seed, number, **options):
    whole = np.random.default_rng(seed).integers([12, 65, 100], [20, 90, 127])
    return getattr(pm, name).dist(**FAMILIES[name](*map(number, whole)), **options)


def exactly(number):
    """PyTensor would keep a Python float such as 25.0 in 32 bits."""
    return pytensor.tensor.constant(float(number), dtype="float64")


def check(make):
    """Our density and gradient for whole numbers, against PyMC's for floats."""
    priors, value = {"log_rate": make(int)}, pytensor.tensor.dscalar()
    graph = NO_DATA._build(priors, "default")[0]
    compiled, model = compile_graph(graph), NO_DATA.to_pymc(priors)
    (free,), rv = model.value_vars, model["log_rate"]
    with without_c():
        truth = python_function([value], [pm.logp(make(exactly), value)])
        (natural,) = model.replace_rvs_by_values([rv])
        public = model.logp([rv])
        of_free = python_function(
            [free], [natural, pytensor.grad(natural, free), public, pytensor.grad(public, free)]
        )

        def expected(point):
            natural, stretch, *_ = of_free(point)
            return truth(natural)[0] + np.log(abs(stretch))

        # Both sides of 0 too, where many parts of mixtures end.
        points = [*compiled.start[0] + np.array([-1.1, 0.3, 0.9]), -0.7, 0.4]
        points = [x for x in points if expected(x) > -500 and of_free(x)[0] < 600]
        assert len(points) >= 2
        for point in points:
            right = [expected(point), (expected(point + 1e-5) - expected(point - 1e-5)) / 2e-5]
            ours = np.hstack(compiled.density(np.array([point])))
            np.testing.assert_allclose([ours, of_free(point)[2:]], [right] * 2, 1e-4, 1e-6)


@pytest.mark.parametrize(("seed", "name"), [*enumerate(FAMILIES)])
def test_each_distribution(seed, name):
    check(lambda number: distribution(name, seed, number))


@pytest.mark.parametrize(("seed", "name"), [*enumerate(FAMILIES, start=100)])
def test_each_in_a_mixture_with_a_part_of_another_range(seed, name):
    other = np.random.default_rng(seed).choice(["Normal", "StudentT", "Uniform", "HalfCauchy"])
    check(
        lambda number: pm.Mixture.dist(
            [0.25, 0.75], [distribution(part, seed, number) for part in (name, other)]
        )
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda n: pm.Truncated.dist(distribution("Gamma", 1, n), n(20), n(120)),
        lambda n: pm.CustomDist.dist(dist=lambda size: -distribution("Gamma", 2, n, size=size)),
        lambda n: pm.CustomDist.dist(
            n(25), logp=lambda x, s: pm.logp(pm.HalfStudentT.dist(n(3), sigma=s), x)
        ),
        lambda n: pm.NormalMixture.dist([0.5, 0.5], mu=[n(-100), n(100)], sigma=[n(20), n(90)]),
        lambda n: pm.Mixture.dist([0.5, 0.5], pm.Uniform.dist([n(-100), n(0)], [n(100), n(120)])),
        lambda n: pm.Mixture.dist(
            [0.5, 0.5],
            [
                pm.Mixture.dist([0.5, 0.5], [pm.LogNormal.dist(), distribution("Beta", 3, n)]),
                pm.Normal.dist(),
            ],
        ),
    ],
    ids=["truncated", "custom", "custom density", "normals", "batched", "nested"],
)
def test_distributions_made_of_others(make):
    check(make)


def test_prior_draws_follow_the_float_arguments():
    prior = {"log_rate": pm.Gamma.dist(mu=25, sigma=20)}
    drawn = NO_DATA.sample_prior(500, priors=prior, random_seed=1).uncertainty.draws["log_rate"]
    assert stats.kstest(drawn, stats.gamma(25**2 / 20**2, scale=20**2 / 25).cdf).pvalue > 0.01
