"""Small studies in which every genotype is known, so that the answers can be counted."""

import numpy as np
import pandas as pd


def cohort(n=400, seed=1):
    """Weibull onset of shape 4, with a scale of 63.6 in carriers and 110 in the others."""
    rng = np.random.default_rng(seed)
    carrier = np.arange(n) % 10 < 3
    onset, last = np.where(carrier, 63.6, 110) * rng.weibull(4, n), rng.uniform(30, 95, n)
    columns = {"age": np.minimum(onset, last), "affected": 1 * (onset <= last)}
    return pd.DataFrame(columns | {"carrier_prob": 1.0 * carrier, "x": rng.integers(2, size=n)})


def risks(fit, ages, group="carrier", **options):
    table = fit.risk(ages, **options)
    return table.loc[table["group"] == group, "estimate"].to_numpy()


def assert_gradient(objective, point):
    """Check the gradient that comes with a value against central differences."""
    steps = 1e-6 * np.eye(len(point))
    slopes = [(objective(point + step)[0] - objective(point - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(objective(point)[1], slopes, rtol=1e-5, atol=1e-5)
