"""Maximum likelihood by Newton's method, without PyMC.

The score needs no differentiation through the pedigree. It is the score that known genotypes would
give, averaged over their probabilities given the data (Fisher's identity), less the same for what
the families were chosen for.
"""

from functools import partial, reduce

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.designs.pedigree.families import Families
from bayespen.designs.pedigree.likelihood import JointLikelihood, Table
from bayespen.errors import warn
from bayespen.hazard.ratio import BOUND, RUNAWAY
from bayespen.inference.information import normal_errors
from bayespen.inference.optimize import Optimum, approach_peak, curvature, maximize, maximize_after
from bayespen.inference.resampling import resampling_weights
from bayespen.results.uncertainty import one_draw

_STEP = 1e-5
# The log hazard ratio from which the second search starts.
_MIRROR = 2.0
# A peak within this much log-likelihood of the highest lies inside a 95% confidence set.
_AS_LIKELY = 1.92


class PeelingSolver:
    """The families' log-likelihood as a function of one vector, and what follows from it."""

    def __init__(self, families: Families) -> None:
        self.families = families
        self.likelihood = JointLikelihood(families)

    def objective(self, point: Floats, weights: Floats | None = None) -> tuple[float, Floats]:
        """The log-likelihood less a spline baseline's penalty, and its gradient."""
        weights = self.families.weights if weights is None else weights
        table = self.likelihood.evaluate(point)
        by_family, expected = self._sum(table, weights)
        return float(weights @ by_family) - table.penalty, table.gradient(expected)

    def by_family(self, point: Floats) -> Floats:
        """Each family's log-likelihood, before weights."""
        return self._sum(self.likelihood.evaluate(point), self.families.weights)[0]

    def _sum(self, table: Table, weights: Floats) -> tuple[Floats, Floats]:
        parts = [term.evaluate(table.log_likelihood, weights) for term in self.families.sums]
        by_family, expected = (reduce(np.add, values) for values in zip(*parts, strict=True))
        return by_family, expected

    def maximize(self, start: Floats | None = None, weights: Floats | None = None) -> Optimum:
        """The maximum, by default from crude rates and no effects."""
        likelihood = self.likelihood
        start = likelihood.start if start is None else start
        objective = partial(self.objective, weights=weights)
        return maximize(objective, start, likelihood.lower, likelihood.upper)

    def highest_peak(self) -> Optimum:
        """The maximum, after a look for a mirror image in which the variant has the other effect.

        Where few relatives are tested, a protective variant may explain the families locally too.
        """
        peaks = self._from_pilot() or self._peaks()
        if len(peaks) > 1 and abs(peaks[0].value - peaks[1].value) < _AS_LIKELY:
            warn(
                "The data fit a harmful and a protective variant about equally well, and the "
                "intervals show only the better of the two. Use sample(), or test more relatives."
            )
        return max(peaks, key=lambda optimum: optimum.value)

    def _from_pilot(self) -> list[Optimum]:
        """A large study's peaks, from those of a part of it. Empty if that leads nowhere."""
        part = self.families.pilot()
        if part is None:
            return []
        pilot, likelihood, peaks = PeelingSolver(part), self.likelihood, {}
        for rough in pilot._peaks():
            effects = [own[part.baseline.size :] for part, own in likelihood.split(rough.point)]
            if np.abs(np.concatenate(effects)).max(initial=0) > RUNAWAY:
                return []
            bounds = likelihood.lower, likelihood.upper
            peak = maximize_after(pilot.objective, self.objective, rough.point, *bounds)
            peaks[self._effect(peak.point)] = peak
        return list(peaks.values())

    def _peaks(self) -> list[Optimum]:
        first = self.maximize()
        side = self._effect(first.point)
        if not side:
            return [first]
        mirrored = self.likelihood.parameters(self.likelihood.start)
        for disease in self.families.diseases:
            curves, gene = (
                disease.hazard.curves,
                np.array(disease.hazard.ratio.coefficients.names) == "carrier",
            )
            shifts = curves.named({"coefficient": gene, "log_ratio": 1})
            for name in shifts.keys() & mirrored.keys():
                mirrored[name] = mirrored[name] - _MIRROR * side * shifts[name]
        second = approach_peak(self.objective, self.likelihood.point(mirrored))
        if self._effect(second.point) != side:
            second = self.maximize(second.point)
        mirrors = second.converged and self._effect(second.point) != side
        return [first, second] if mirrors else [first]

    def resampled(self, start: Floats, rng: np.random.Generator) -> tuple[Parameters, bool]:
        """The maximum for one resample of the families, and whether it was reached."""
        weights = self.families.weights * resampling_weights(rng, len(self.families.weights))
        optimum = self.maximize(start, weights / weights.mean())
        return self.likelihood.parameters(optimum.point), optimum.converged

    def errors(self, point: Floats) -> Floats:
        """The rows of a root of the covariance: the inverse information, or else the sandwich."""
        information, weights = curvature(self.objective, point), self.families.weights
        # Where a coefficient runs away the likelihood is flat, and only its bound limits it.
        if not self.families.weighted:
            return normal_errors(information, largest_sd=BOUND)
        steps = _STEP * np.eye(len(point))
        changes = [self.by_family(point + step) - self.by_family(point - step) for step in steps]
        scores = (weights * np.array(changes)).T / (2 * _STEP)
        penalty = curvature(partial(self.objective, weights=0 * weights), point)
        return normal_errors(information, scores, penalty, BOUND, weights=weights)

    def genotype_probabilities(self, parameters: Parameters) -> Floats:
        """Each person's probability of each genotype class, given all that the family shows."""
        table = self.likelihood.evaluate(self.likelihood.point(parameters))
        probability = self.families.sums[0].peel(table.log_likelihood)[1]
        classes = self.families.genotype_class.max() + 1
        return probability.reshape(len(probability), classes, -1).sum(axis=2)

    def _effect(self, point: Floats) -> float:
        """1 if carriers' mean log hazard ratio is positive, -1 if negative, 0 if there is none."""
        draw = one_draw(self.likelihood.parameters(point))
        terms = [term for own in self.families.diseases for term in own.hazard.curves.terms(draw)]
        return float(np.sign(sum(term.values[0] for term in terms if term.name == "carrier")))
