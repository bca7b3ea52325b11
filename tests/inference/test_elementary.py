"""Our exp and log against NumPy's, over the whole range of floats."""

import numpy as np
import pytest
from numba import njit

from bayespen.inference.compiled import machine

RNG = np.random.default_rng(1)
SIZES = 10 ** RNG.uniform(-320, 308, 20_000)
EDGES = [0.0, 1.0, 0.34, 709.7, 709.8, 745.1, 745.2, 5e-324, np.inf, np.nan]
POSITIVE = np.r_[SIZES, RNG.uniform(0, 750, 20_000), RNG.uniform(0, 2, 20_000), EDGES]


@pytest.mark.parametrize("name", ["exp", "expm1", "log"])
def test_they_agree_with_numpy_to_the_last_digits(name):
    function, values = getattr(machine, name), np.r_[POSITIVE, -POSITIVE]

    @njit
    def apply(x):
        for i in range(len(x)):
            x[i] = function(x[i])

    with np.errstate(all="ignore"):
        expected = getattr(np, name)(values)
    apply(values)
    np.testing.assert_allclose(values, expected, rtol=1e-15, atol=1e-323)
