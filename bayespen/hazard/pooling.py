"""Fit a hazard with pooled terms by maximum likelihood, for any design.

The terms' SDs maximise Laplace's approximation to the likelihood. All else is at its joint mode.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.errors import DataError, listing, warn, working
from bayespen.hazard.knot_search import KeptKnots, Result
from bayespen.hazard.model import HazardModel
from bayespen.hazard.terms.pooled import Pooled
from bayespen.inference.bootstrap import Bootstrapping
from bayespen.inference.information import loadings
from bayespen.inference.laplace import LARGEST_SD, Laplace, Mode
from bayespen.inference.optimize import Objective
from bayespen.inference.priors import Priors
from bayespen.inference.resampling import resampling_weights
from bayespen.results.maximum import ESTIMATED, Maximum
from bayespen.results.uncertainty import LogGaussian, Uncertainty

# The information takes one gradient for each parameter that is not a level.
_MOST_FIXED = 3_000
_REPLICATE_GAIN = 1e-3


def has_pooled_terms(hazards: Sequence[HazardModel]) -> bool:
    """Whether these hazards need `Pooling` in place of a design's own solver."""
    return any(hazard.ratio.covariates.groups for hazard in hazards)


@dataclass(frozen=True)
class _Term:
    """A pooled term's names among all the diseases', and its effects' places in the vector."""

    sd_name: str
    sd_parameter: str
    span: float
    positions: Ints


@dataclass(frozen=True, eq=False)
class Pooling:
    """A design's likelihood, as its own solver has it."""

    hazards: Sequence[HazardModel]
    # It has `start`, `parameters` and its inverse, `point`. The vector may go on past its own.
    likelihood: Any
    # From the vector, and None or a further weight for each unit, to the value and gradient.
    objective: Callable[[Floats, Floats | None], tuple[float, Floats]]
    parameters: Callable[[Floats], Parameters]
    start: Floats
    lower: Floats
    upper: Floats
    # The independent units, such as "families", and the weighted number of people in each.
    units: str
    sizes: Floats
    is_weighted: bool
    # The objective of a weighted part of a large study, from whose peak the fit starts.
    pilot: Objective | None = None
    _modes: dict[bytes, Mode] = field(default_factory=dict)

    def estimate(
        self, bootstrapping: Bootstrapping
    ) -> tuple[Parameters, Uncertainty, dict[str, Any]]:
        """The arguments of `Model._fit`."""
        given = self._given({})
        mode = self._mode(given)
        point_errors, sd_errors = self._laplace.errors(mode, given)
        if bootstrapping:
            refit = partial(self._replicate, mode, np.linalg.norm(sd_errors, axis=0))
            uncertainty = bootstrapping.run(
                refit, f"exponential weightings of {self.units}", self.sizes
            )
        else:
            vector, errors = np.append(mode.point, mode.sds), np.hstack([point_errors, sd_errors])
            uncertainty = LogGaussian(
                loadings(self._named, vector, errors), "Laplace's approximation"
            )
            if self.is_weighted:
                warn(
                    "With pooled terms these intervals do not allow for the sampling weights. Pass "
                    "bootstrap=200, or use sample()."
                )
        if wide := [
            t.sd_name for t, sd in zip(self._terms, mode.sds, strict=True) if sd > 0.99 * LARGEST_SD
        ]:
            warn(
                f"{listing(wide)} runs to its limit, as when some levels have no onsets and in "
                "others nearly everyone is affected. Use sample()."
            )
        diagnostics = {"converged": mode.converged, "iterations": mode.iterations}
        return self._named(np.append(mode.point, mode.sds)), uncertainty, diagnostics

    def for_graph(self, priors: Priors) -> Priors:
        """The priors, with each SD fixed at its estimate if they are a mode's and do not fix it."""
        if not priors.for_mode:
            return priors
        for term in self._terms:
            if term.sd_name in priors.overrides:
                raise ValueError(
                    f"A mode needs a value for {term.sd_name!r} and not a distribution, because "
                    "the joint mode has every effect and their SD at 0. Give a number, or leave "
                    "it out for the maximum-likelihood estimate."
                )
        given = self._given(priors.fixed)
        sds = self._mode(given).sds if np.isnan(given).any() else given
        return priors.fixing(
            {t.sd_name: sd / t.span for t, sd in zip(self._terms, sds, strict=True)}
        )

    def finish(self, fit: Result) -> Result:
        """A maximum-likelihood fit with the effects integrated out of its log-likelihood."""
        if fit.method not in ("reference", "map"):
            return fit
        sds = np.array([fit.parameters[term.sd_parameter] * term.span for term in self._terms])
        known = (mode for mode in self._modes.values() if np.allclose(mode.sds, sds, atol=1e-12))
        mode = next(known, None) or self._mode(sds)
        # Without any people, the objective is minus a spline baseline's penalty.
        penalty = -self.objective(self.kept.expand(mode.point), 0 * self.sizes)[0]
        given_effects = fit.diagnostics.get("log_likelihood", mode.value + penalty)
        marginal = given_effects + self._laplace.log_likelihood(mode) - mode.value
        fit = replace(fit, diagnostics=fit.diagnostics | {"log_likelihood": float(marginal)})
        if fit.maximum is None:
            return fit
        is_estimated = mode is self._modes.get(self._given({}).tobytes())
        return replace(fit, maximum=self._counted(fit.maximum, sds, is_estimated))

    @property
    def kept(self) -> KeptKnots:
        """The default knots that the data support, judged with every effect at 0."""
        return self._without_effects[0]

    def _counted(self, maximum: Maximum, sds: Floats, is_estimated: bool) -> Maximum:
        """A term's parameter is its SD, and not its levels."""
        count = sum(is_estimated - len(term.positions) for term in self._terms)
        values = [ESTIMATED if is_estimated else float(sd) for sd in sds]
        settings = dict(zip((term.sd_name for term in self._terms), values, strict=True))
        return replace(
            maximum, parameters=maximum.parameters + count, settings=maximum.settings | settings
        )

    @cached_property
    def _terms(self) -> list[_Term]:
        likelihood, terms = self.likelihood, []
        neutral = likelihood.parameters(likelihood.start)
        for hazard in self.hazards:
            for term in hazard.ratio.of_kind(Pooled):
                moved = likelihood.point(
                    neutral | hazard.named({term.parameter: np.ones(term.size)})
                )
                sd_name, sd_parameter = hazard.named(
                    dict.fromkeys([term.sd_name, term.sd_parameter])
                )
                positions = np.flatnonzero(np.abs(moved - likelihood.start) > 1e-6 * term.spans[0])
                terms.append(_Term(sd_name, sd_parameter, term.spans[0], positions))
        return terms

    @cached_property
    def _without_effects(self) -> tuple[KeptKnots, Floats]:
        held = np.concatenate([term.positions for term in self._terms])
        if len(self.start) - len(held) > _MOST_FIXED:
            raise DataError(
                f"A step baseline with over {_MOST_FIXED:,} distinct ages at onset is too slow "
                'with pooled terms. Use baseline="spline", or round the ages.'
            )
        knots = KeptKnots.all_of(self.hazards, self.likelihood)
        knots = replace(knots, size=len(self.start), held=tuple(held.tolist()))
        bounded = self.start, self.lower, self.upper
        kept, best = knots.search(
            lambda trial: trial.maximize(self._unweighted, *bounded, self.pilot)
        )
        return replace(kept, held=()), best.point

    @cached_property
    def _laplace(self) -> Laplace:
        """It works on the vector that the kept knots leave."""
        places = self.kept.free_positions
        terms = [np.searchsorted(places, term.positions) for term in self._terms]
        objective = self.kept.restrict(self._unweighted)
        return Laplace(objective, terms, self.lower[places], self.upper[places])

    def _unweighted(self, point: Floats) -> tuple[float, Floats]:
        return self.objective(point, None)

    def _given(self, fixed: Mapping[str, float]) -> Floats:
        return np.array([fixed.get(term.sd_name, np.nan) * term.span for term in self._terms])

    @working("Fitting the pooled terms")
    def _mode(self, given: Floats) -> Mode:
        if (key := given.tobytes()) not in self._modes:
            start = self.kept.reduce(self._without_effects[1])
            self._modes[key] = self._laplace.estimate(start, given)
        return self._modes[key]

    def _named(self, vector: Floats) -> Parameters:
        """From the solver's vector followed by the SDs."""
        point, sds = np.split(vector, [len(vector) - len(self._terms)])
        named = {
            t.sd_parameter: np.array(sd / t.span) for t, sd in zip(self._terms, sds, strict=True)
        }
        return self.parameters(self.kept.expand(point)) | named

    def _replicate(
        self, mode: Mode, sd_errors: Floats, rng: np.random.Generator
    ) -> tuple[Parameters, bool]:
        """Resampling alone would show only how far a shrunken effect moves, and not how far it may
        lie from the truth. So each replicate also draws the centre of each effect's prior.
        """
        weights = resampling_weights(rng, len(self.sizes), "exponential")
        sds = np.abs(mode.sds + sd_errors * rng.standard_normal(len(sd_errors)))
        objective = self.kept.restrict(lambda point: self.objective(point, weights))
        centre = rng.standard_normal(len(mode.point))
        found = self._laplace.climb(replace(mode, sds=sds), objective, centre, _REPLICATE_GAIN)
        return self._named(np.append(found.point, sds)), found.converged
