"""Maximum likelihood by Newton's method, without PyMC.

The score needs no differentiation through the pedigree. It is the score that known genotypes would
give, averaged over their probabilities given the data (Fisher's identity), less the same for the
probands alone.
"""

from functools import partial

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.genotype_hazard.likelihood import Likelihood
from bayespen.genotype_hazard.model import BOUND
from bayespen.inference.optimize import Optimum, curvature, maximize
from bayespen.inference.resampling import resampling_weights
from bayespen.pedigree.families import Families
from bayespen.results.uncertainty import Gaussian

_STEP = 1e-6


class Solver:
    """The families' log-likelihood as a function of one vector, and what follows from it."""

    def __init__(self, families: Families) -> None:
        self.families = families
        self.likelihood = Likelihood(families.hazard, families.records)
        self._once_each = np.ones(len(families.labels))

    def objective(self, point: Floats, weights: Floats | None = None) -> tuple[float, Floats]:
        """The log-likelihood less a spline baseline's penalty, and its gradient."""
        weights = self._once_each if weights is None else weights
        evaluation = self.likelihood.evaluate(point)
        by_class = np.ascontiguousarray(evaluation.log_likelihood.T)
        joint, expected = self.families.everyone.weighted(by_class, weights)
        found, expected_of_probands = self.families.probands.weighted(by_class, weights)
        gradient = evaluation.gradient((expected - expected_of_probands).T)
        return joint - found - evaluation.penalty, gradient

    def maximize(self, start: Floats | None = None, weights: Floats | None = None) -> Optimum:
        """The maximum, by default from crude rates and no effects."""
        likelihood = self.likelihood
        start = likelihood.start if start is None else start
        objective = partial(self.objective, weights=weights)
        return maximize(objective, start, likelihood.lower, likelihood.upper)

    def resampled(self, start: Floats, rng: np.random.Generator) -> Optimum:
        """The maximum for one resample of the families."""
        return self.maximize(start, resampling_weights(rng, len(self._once_each)))

    def gaussian(self, point: Floats) -> Gaussian:
        """The inverse of the observed information, carried over to the named parameters."""
        information, axes = np.linalg.eigh(curvature(self.objective, point))
        # Where a coefficient runs away the likelihood is flat, and only its bound limits it.
        root = axes / np.sqrt(np.maximum(information, BOUND**-2))
        above, below = (
            [self.likelihood.parameters(point + step * column) for column in root.T]
            for step in (_STEP, -_STEP)
        )
        loadings = {
            name: np.array([a[name] - b[name] for a, b in zip(above, below, strict=True)])
            / (2 * _STEP)
            for name in above[0]
        }
        return Gaussian(loadings, "observed information, delta method")

    def genotype_probabilities(self, parameters: Parameters) -> Floats:
        """Each person's probabilities of 0, 1 and 2 copies, given all that the family shows."""
        by_class = self.likelihood.evaluate(self._point(parameters)).log_likelihood
        return self.families.everyone.peel(np.ascontiguousarray(by_class.T))[1]

    def _point(self, parameters: Parameters) -> Floats:
        """The inverse of `Likelihood.parameters`. A baseline's free values are log ratios."""
        likelihood = self.likelihood
        neutral = likelihood.baseline.parameters(np.zeros(likelihood.baseline.size))
        with np.errstate(divide="ignore"):
            parts = [np.log(parameters[name] / value) for name, value in neutral.items()]
        parts += [
            parameters.get("log_ratio", np.empty(0)),
            parameters["coefficient"] * likelihood.spans,
        ]
        # A weight that underflowed to 0 must not make the penalty NaN.
        return np.maximum(np.concatenate([np.ravel(part) for part in parts]), -700)
