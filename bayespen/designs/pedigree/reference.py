"""Maximum likelihood by Newton's method, without PyMC.

The score needs no differentiation through the pedigree. It is the score that known genotypes would
give, averaged over their probabilities given the data (Fisher's identity), less the same for what
the families were chosen for.
"""

from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.designs.pedigree.families import Families
from bayespen.designs.pedigree.likelihood import JointLikelihood, Table
from bayespen.errors import about, listing, warn
from bayespen.hazard.knot_search import KeptKnots
from bayespen.hazard.model import HazardModel
from bayespen.hazard.ratio import BOUND, RUNAWAY
from bayespen.inference.bootstrap import Bootstrapping
from bayespen.inference.information import loadings, normal_errors
from bayespen.inference.optimize import Optimum, approach_peak, curvature
from bayespen.inference.resampling import resampling_weights
from bayespen.results.uncertainty import LogGaussian, Uncertainty, one_draw

_STEP = 1e-5
# The log hazard ratio from which the second search starts.
_MIRROR = 2.0
# Carriers' mean ratio is taken at these quantiles of the onsets, and in about so many profiles.
_QUANTILES, _PROFILES = np.linspace(0, 1, 41), 20
# A log hazard ratio with a standard error above this lies where the likelihood is flat.
_FLAT = 10.0
# If tests settle this share of the genotypes, carriers and others cannot change places.
_MOSTLY_KNOWN = 0.9
# A peak within this much log-likelihood of the highest lies inside a 95% confidence set.
_AS_LIKELY = 1.92


class PeelingSolver:
    """The families' log-likelihood as a function of one vector, and what follows from it."""

    def __init__(self, families: Families, likelihood: JointLikelihood | None = None) -> None:
        self.families = families
        self.likelihood = likelihood or JointLikelihood(families)

    def estimate(
        self, bootstrapping: Bootstrapping
    ) -> tuple[Parameters, Uncertainty, dict[str, Any]]:
        """The parameters at the maximum, their uncertainty, and diagnostics."""
        families, likelihood, best = self.families, self.likelihood, self.highest_peak()
        penalty = likelihood.evaluate(best.point).penalty
        diagnostics = {
            "converged": bool(best.converged),
            "iterations": int(best.iterations),
            "log_likelihood": float(best.value + penalty),
        }
        if penalty:
            diagnostics["penalized_log_likelihood"] = float(best.value)
        parameters = likelihood.parameters(best.point)
        moves = loadings(likelihood.parameters, best.point, self.errors(best.point))
        source = "sandwich by family" if families.weighted else "observed information"
        uncertainty: Uncertainty = LogGaussian(moves, source)
        bounded = True
        for disease in families.diseases:
            with about(disease.subject):
                bounded &= _check_bounded(disease.hazard, parameters, moves, bool(bootstrapping))
        if bootstrapping and bounded and len(best.point):
            refit = partial(self.resampled, best.point)
            uncertainty = bootstrapping.run(refit, "resamples of families", families.sizes)
        return parameters, uncertainty, diagnostics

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
        if not len(start):  # A table of rates and no effects leave nothing to estimate.
            return Optimum(start, objective(start)[0], 0, True)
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
        with_history = np.any([disease.history >= 0 for disease in self.families.diseases], axis=0)
        if self.families.genotypes.settled[with_history].mean() > _MOSTLY_KNOWN:
            return [first]
        side = self._effect(first.point)
        if not side or (kept.on_trial and kept.is_wild(first.point)):
            return [first]
        unit_effect = np.linalg.lstsq(self._contrasts, np.ones(len(self._contrasts)), 1e-3)[0]
        start = kept.reduce(self.likelihood.start - _MIRROR * side * unit_effect)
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
        if not len(point):
            return np.zeros((1, 0))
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
        return float(np.sign(np.sum(self._contrasts @ (point - self.likelihood.start))))

    @cached_property
    def _contrasts(self) -> Floats:
        """What each entry of a point adds to carriers' log hazard ratio, at some ages and profiles.

        That ratio is linear in the point whatever the terms, so unit steps show it.
        """
        start = self.likelihood.start
        steps = [self.likelihood.parameters(start + step) for step in np.eye(len(start))]
        rows: list[Floats] = [np.zeros((0, len(start)))]
        for hazard in (disease.hazard for disease in self.families.diseases if steps):
            draws = {name: np.array([step[name] for step in steps]) for name in steps[0]}
            ages, profiles = hazard.onsets.quantiles(_QUANTILES), hazard.ratio.covariates.profiles
            some = profiles.iloc[:: 1 + len(profiles) // _PROFILES]
            for group in hazard.curves.compared_groups:
                ratios = hazard.curves.log_hazard_ratio(draws, ages, group, some)
                rows += [ratios.reshape(len(start), -1).T] if ratios.any() else []
        return np.vstack(rows)


def _check_bounded(
    hazard: HazardModel, parameters: Parameters, loadings: Parameters, resampling: bool
) -> bool:
    """Whether the data bound every hazard ratio, with a warning if they do not.

    Resamples of a group without onsets have none either, so they would all agree.
    """
    spans = {
        name: float(term.spans @ direction / direction.sum())
        for term in hazard.ratio.terms
        for name, direction in term.directions().items()
    }
    moved = {name: value + 1e-6 * loadings[name] for name, value in parameters.items()}
    flat, warned = [], True
    for term, other in zip(*map(hazard.curves.terms, (one_draw(parameters), moved)), strict=True):
        span = spans.get(term.name, 1.0)
        error = np.linalg.norm(other.values - term.values) / 1e-6
        if term.scale.startswith("log hazard ratio") and error * span > _FLAT:
            flat.append(term.name)
            warned &= abs(term.values[0]) * span > RUNAWAY
    if flat and (resampling or not warned):
        instead = " Resamples cannot show that, so none are drawn." * resampling
        warn(
            f"The data do not bound the hazard ratio of {listing(flat)}, as when a group has no "
            f"onsets or all in it are affected.{instead} Simplify the formula, or use sample()."
        )
    return not flat
