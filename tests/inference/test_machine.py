"""The machine gives what PyTensor itself does, operation by operation."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from bayespen.inference.compat import python_function, without_c
from bayespen.inference.compiled.function import Functions

RNG = np.random.default_rng(0)
INDEX, MATRIX = RNG.integers(-6, 6, 40), RNG.normal(size=(40, 6))
EDGES = [
    0.0,
    1.0,
    -1.0,
    5e-324,
    1e-310,
    1e-17,
    709.7,
    709.9,
    -744.0,
    -750.0,
    np.inf,
    -np.inf,
    np.nan,
]

GRAPHS = {
    "arithmetic": lambda x, a: (
        (2 - x) / (3 + x**2) - 1 / pt.sqrt(x * x + 1) + x[0] * x / x[1] - x[2]
    ),
    "powers": lambda x, a: pt.abs(x) ** x[0] + 2**x + x**3 + x**1 + pt.sign(x),
    "links": lambda x, a: pt.sigmoid(x) + pt.softplus(9 * x) + pt.log1mexp(-x * x) + pt.expm1(x),
    "choices": lambda x, a: pt.switch((x > 0) & (x <= 1) | pt.eq(x, 9), pt.minimum(x, x[0]), x * x),
    "known choices": lambda x, a: (
        pt.switch(np.arange(6) > 2, x, 1.5) * pt.any(x > 0) + pt.all(x > 0)
    ),
    "indexing": lambda x, a: pt.concatenate(
        [pt.zeros(1), x[::-1], x[INDEX], a[1:, 2], a.T.ravel()]
    ),
    "increments": lambda x, a: x[INDEX].inc(MATRIX @ x)[1:3].inc(x[0])[[0, 4]].set(a[0, :2]),
    "rows of increments": lambda x, a: a[[0, 0, 2]].inc(x)[:, [1, 1]].inc(2.0)[1].set(x * x),
    "varying indices": lambda x, a: x[pt.ge(a, 0).sum(axis=1) - 3] * a[:, 0],
    "sums": lambda x, a: a.sum(axis=0) * a.sum() + a.max(axis=0) + pt.exp(MATRIX * x).sum(axis=0),
    "long sums": lambda x, a: (
        pt.exp(MATRIX * x).T.sum(axis=1) + pt.exp(MATRIX * x).max() + x[:0].sum()
    ),
    "running sums": lambda x, a: a.cumsum(axis=0) * a.cumsum(axis=1) + x.cumsum(),
    "products": lambda x, a: (MATRIX @ a.T).T @ (MATRIX @ x) + a @ x + x @ x,
    "log sums": lambda x, a: (
        pm.math.logsumexp(a * 50, axis=0, keepdims=False) + pt.logaddexp(x, x[0])
    ),
    "stacks": lambda x, a: pt.stack([x[0], 2.0, a[1, 1]]) * pt.full((2, 3), x[3]).reshape((3, 2)).T,
    "python": lambda x, a: pt.gammaln(pt.exp(x)) + pt.erf(x) * pt.prod(a[0]) + pt.sort(x),
    "densities": lambda x, a: (
        pm.logp(pm.Gamma.dist(2, pt.exp(x)), 1.5) + pm.logp(pm.Normal.dist(x), a)
    ),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_gradients_are_pytensors(name):
    x, a = pt.dvector(), pt.dmatrix()
    with without_c():
        value = GRAPHS[name](x, a)
        gradients = pytensor.grad(pt.sin(value).sum(), [x, a], disconnected_inputs="ignore")
    outputs, points = [value, *gradients], np.random.default_rng(1).normal(size=(4, 24))
    ours = Functions({x: (6,), a: (3, 6)}, outputs).at(points)
    theirs = python_function([x, a], outputs)
    for at, point in enumerate(points):
        for found, expected in zip(ours, theirs(point[:6], point[6:].reshape(3, 6)), strict=True):
            np.testing.assert_allclose(found[at], expected, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_our_own_functions_are_right_to_the_last_digits(name):
    sizes = np.exp(RNG.uniform(-700, 700, 5000))
    values = np.concatenate([EDGES, RNG.uniform(-740, 709, 5000), RNG.normal(1, 1, 5000), sizes])
    x = pt.dvector()
    (ours,) = Functions({x: values.shape}, [getattr(pt, name)(x)]).at(values[None])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(ours[0], getattr(np, name)(values), rtol=7e-16, atol=1e-323)


def test_an_impossible_argument_has_no_density():
    x = pt.dscalar()
    (density,) = Functions({x: ()}, [pm.logp(pm.Normal.dist(0, x), 0)]).at(np.array([[1.0], [-1]]))
    np.testing.assert_allclose(density, [-np.log(2 * np.pi) / 2, -np.inf])
