"""Maximum likelihood by Newton's method, without PyMC.

The score needs no differentiation through the pedigree. It is the score that known genotypes would
give, averaged over their probabilities given the data (Fisher's identity), less the same for what
the families were chosen for.
"""

from dataclasses import replace
from functools import cached_property, partial, reduce

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.designs.pedigree.families import Families
from bayespen.designs.pedigree.likelihood import JointLikelihood, Table
from bayespen.errors import warn
from bayespen.hazard.knot_search import KeptKnots
from bayespen.hazard.ratio import BOUND, RUNAWAY
from bayespen.inference.information import normal_errors
from bayespen.inference.optimize import Optimum, approach_peak, curvature
from bayespen.inference.resampling import resampling_weights
from bayespen.results.uncertainty import one_draw

_STEP = 1e-5
# The log hazard ratio from which the second search starts.
_MIRROR = 2.0
# A peak within this much log-likelihood of the highest lies inside a 95% confidence set.
_AS_LIKELY = 1.92


class PeelingSolver:
    """The families' log-likelihood as a function of one vector, and what follows from it."""

    def __init__(self, families: Families, likelihood: JointLikelihood | None = None) -> None:
        self.families = families
        self.likelihood = likelihood or JointLikelihood(families)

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

    def maximize(
        self,
        kept: KeptKnots | None = None,
        start: Floats | None = None,
        weights: Floats | None = None,
    ) -> Optimum:
        """The maximum, by default with all the knots, and from crude rates and no effects."""
        likelihood, kept = self.likelihood, kept or self._all_knots
        start = likelihood.start if start is None else start
        objective = partial(self.objective, weights=weights)
        return kept.maximize(objective, start, likelihood.lower, likelihood.upper)

    @cached_property
    def _all_knots(self) -> KeptKnots:
        hazards = [disease.hazard for disease in self.families.diseases]
        return KeptKnots.all_of(hazards, self.likelihood)

    @cached_property
    def supported(self) -> tuple[KeptKnots, list[Optimum]]:
        """The knots that the data support, and the likelihood's peaks with them."""
        peaks: dict[int, list[Optimum]] = {}

        def climb(kept: KeptKnots) -> Optimum:
            found = self._from_pilot(kept) or self._peaks(kept)
            highest = max(found, key=lambda optimum: optimum.value)
            peaks[id(highest)] = found
            return highest

        kept, best = self._all_knots.search(climb)
        return kept, peaks[id(best)]

    def highest_peak(self) -> Optimum:
        """The maximum, after a look for a mirror image in which the variant has the other effect.

        Where few relatives are tested, a protective variant may explain the families locally too.
        """
        peaks = self.supported[1]
        if len(peaks) > 1 and abs(peaks[0].value - peaks[1].value) < _AS_LIKELY:
            warn(
                "The data fit a harmful and a protective variant about equally well, and the "
                "intervals show only the better of the two. Use sample(), or test more relatives."
            )
        return max(peaks, key=lambda optimum: optimum.value)

    def _from_pilot(self, kept: KeptKnots) -> list[Optimum]:
        """A large study's peaks, from those of a part of it. Empty if that leads nowhere."""
        part = self.families.pilot()
        if part is None:
            return []
        pilot, likelihood, peaks = PeelingSolver(part), self.likelihood, {}
        for rough in pilot._peaks(kept):
            effects = [x[part.baseline.size :] for part, x in likelihood.split(rough.point)]
            if np.abs(np.concatenate(effects)).max(initial=0) > RUNAWAY:
                return []
            bounds = likelihood.lower, likelihood.upper
            peak = kept.maximize(self.objective, rough.point, *bounds, pilot.objective)
            peaks[self._effect(peak.point)] = peak
        return list(peaks.values())

    def _peaks(self, kept: KeptKnots) -> list[Optimum]:
        first = self.maximize(kept)
        side = self._effect(first.point)
        if not side or (kept.on_trial and kept.is_wild(first.point)):
            return [first]
        mirrored = self.likelihood.parameters(self.likelihood.start)
        for disease in self.families.diseases:
            curves = disease.hazard.curves
            gene = np.isin(disease.hazard.ratio.coefficients.names, curves.genotypes.genes)
            shifts = curves.named({"coefficient": gene, "log_ratio": 1})
            for name in shifts.keys() & mirrored.keys():
                mirrored[name] = mirrored[name] - _MIRROR * side * shifts[name]
        start = kept.reduce(self.likelihood.point(mirrored))
        second = approach_peak(kept.restrict(self.objective), start)
        second = replace(second, point=kept.expand(second.point))
        if self._effect(second.point) != side:
            second = self.maximize(kept, second.point)
        mirrors = second.converged and self._effect(second.point) != side
        return [first, second] if mirrors else [first]

    def resampled(self, start: Floats, rng: np.random.Generator) -> tuple[Parameters, bool]:
        """The maximum for one resample of the families, and whether it was reached."""
        weights = self.families.weights * resampling_weights(rng, len(self.families.weights))
        climb = partial(self.maximize, start=start, weights=weights / weights.mean())
        optimum = self._all_knots.search(climb)[1]
        return self.likelihood.parameters(optimum.point), optimum.converged

    def errors(self, point: Floats) -> Floats:
        """The rows of a root of the covariance: the inverse information, or else the sandwich."""
        kept, weights = self.supported[0], self.families.weights
        free = kept.reduce(point)
        information = curvature(kept.restrict(self.objective), free)
        # Where a coefficient runs away the likelihood is flat, and only its bound limits it.
        if not self.families.weighted:
            return kept.expand(normal_errors(information, largest_sd=BOUND))
        steps = kept.expand(_STEP * np.eye(len(free)))
        changes = [self.by_family(point + step) - self.by_family(point - step) for step in steps]
        scores = (weights * np.array(changes)).T / (2 * _STEP)
        penalty = curvature(kept.restrict(partial(self.objective, weights=0 * weights)), free)
        return kept.expand(normal_errors(information, scores, penalty, BOUND, weights=weights))

    def _effect(self, point: Floats) -> float:
        """1 if carriers' mean log hazard ratio is positive, -1 if negative, 0 if there is none."""
        draw = one_draw(self.likelihood.parameters(point))
        terms = [term for d in self.families.diseases for term in d.hazard.curves.terms(draw)]
        genes = self.families.diseases[0].hazard.curves.genotypes.genes
        return float(np.sign(sum(term.values[0] for term in terms if term.name in genes)))
