"""The many small variants that also run in families, as one standard normal score z on a grid.

A hazard is multiplied by exp(SD · z). Founders have z ~ N(0, 1), and a child has
z ~ N(its parents' mean, ½).
"""

import numpy as np

from bayespen.arrays import Floats

# Lopsided, because families with many cases lie in the upper tail.
POINTS = -3.6 + 0.8 * np.arange(12)
# Above this, a person's chance of staying unaffected changes too much between grid points.
LARGEST_SD = 3.0


def _normal(mean: Floats, variance: float) -> Floats:
    density = np.exp(-((POINTS - mean[:, None]) ** 2) / (2 * variance))
    return density / density.sum(axis=1, keepdims=True)


# P(point) in the population.
WEIGHTS = _normal(np.zeros(1), 1.0)[0]
# P(child's point | parents at points j and k), indexed [j + k, child].
FROM_PARENTS = _normal(np.linspace(POINTS[0], POINTS[-1], 2 * len(POINTS) - 1), 0.5)
