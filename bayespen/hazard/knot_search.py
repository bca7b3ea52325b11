"""Combine the default knots of a hazard ratio until maximum likelihood can estimate it.

Where one genotype has no onsets between two knots, a coefficient runs away to infinity and drags
the risks with it. Wang (2015) then combines neighbouring knots. Here each step drops half of the
knots, or one degree once none is left. Every spline on the way is a special case of the first, so
the search only restricts the model's coefficients, and a fit keeps the model's own basis.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.special import chdtrc

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.hazard.curves import GenotypeCurves
from bayespen.hazard.knots import refinement, simpler_basis
from bayespen.hazard.model import HazardModel
from bayespen.hazard.ratio import RUNAWAY
from bayespen.inference.optimize import Objective, Optimum, maximize, maximize_after
from bayespen.inference.priors import Priors
from bayespen.results.fit import Fit
from bayespen.results.uncertainty import Bootstrap
from bayespen.splines import SplineBasis

Result = TypeVar("Result", bound=Fit)

# A ratio is wild if at some age its logarithm is this far from its average over the onsets: a
# factor of 20. It is kept only if a likelihood-ratio test rejects the simpler spline at this level.
_WILD, _EVIDENCE = 3.0, 0.01
# A factor of 3,000 is nearly always chance, which the test misjudges when a coefficient runs away
# or families are resampled. It takes overwhelming evidence to keep it.
_ABSURD, _OVERWHELMING = 8.0, 1e-8


@dataclass(frozen=True, eq=False)
class _Spline:
    """One hazard's coefficients, restricted to the simpler `basis`."""

    disease: str
    basis: SplineBasis
    full: SplineBasis
    # Genes by the model's B-splines: where their coefficients are in the solver's vector.
    positions: Ints
    # The model's B-splines at ages across its range, less their average over the onsets.
    departures: Floats

    @cached_property
    def to_full(self) -> Floats:
        return refinement(self.basis, self.full)

    @cached_property
    def from_full(self) -> Floats:
        return np.linalg.pinv(self.to_full)

    @cached_property
    def simpler(self) -> "_Spline | None":
        basis = simpler_basis(self.basis)
        return replace(self, basis=basis) if basis else None

    def has_run_away(self, point: Floats) -> bool:
        return bool(np.abs(point[self.positions] @ self.from_full).max() > RUNAWAY)

    def swing(self, point: Floats) -> float:
        """How far the log hazard ratio strays from its average."""
        if self.has_run_away(point):
            return np.inf
        return float(np.abs(point[self.positions] @ self.departures).max())


@dataclass(frozen=True, eq=False)
class KeptKnots:
    """A restriction of a solver's vector, under which each default spline has fewer knots.

    Points outside this class always have the model's full length.
    """

    size: int
    splines: tuple[_Spline, ...] = ()
    # During the search, a climb is given up as soon as a coefficient has run away.
    on_trial: bool = False
    # Further positions that stay at 0.
    held: tuple[int, ...] = ()

    @classmethod
    def all_of(cls, hazards: Sequence[HazardModel], likelihood: Any) -> "KeptKnots":
        """No restriction yet. `likelihood` has `start`, `parameters` and its inverse, `point`."""
        splines = []
        for hazard in hazards:
            spline = hazard.ratio.spline
            if spline is None or hazard.options.interior_knots is not None:
                continue
            basis, (name,) = spline.varying.basis, hazard.named({spline.parameter: None})
            neutral = likelihood.parameters(likelihood.start)
            marks = 1.0 + np.arange(neutral[name].size).reshape(neutral[name].shape)
            moved = likelihood.point(neutral | {name: marks}) - likelihood.start
            positions = np.argsort(moved)[-marks.size :].reshape(marks.shape)
            across = basis.b_splines(np.linspace(basis.knots[0], basis.knots[-1], 50))
            departures = (across - spline.varying.at_onsets).T
            splines.append(_Spline(hazard.options.disease, basis, basis, positions, departures))
        return cls(len(likelihood.start), tuple(splines))

    def search(self, climb: Callable[["KeptKnots"], Optimum]) -> tuple["KeptKnots", Optimum]:
        """The most flexible splines that are not wild, and their maximum.

        `climb` finds the maximum under a restriction, as with `kept.maximize`.
        """
        if not self.splines:
            return self, climb(self)
        kept = replace(self, on_trial=True)
        best = climb(kept)
        tried = [(kept.parameter_count, best.value)]
        for index in range(len(self.splines)):
            while (spline := kept.splines[index]).simpler:
                if (swing := spline.swing(best.point)) <= _WILD:
                    break
                splines = (*kept.splines[:index], spline.simpler, *kept.splines[index + 1 :])
                fewer = replace(kept, splines=splines)
                optimum, count = climb(fewer), fewer.parameter_count
                tests = [chdtrc(n - count, 2 * max(value - optimum.value, 0)) for n, value in tried]
                is_real = min(tests) < _OVERWHELMING or (swing < _ABSURD and tests[-1] < _EVIDENCE)
                if is_real and optimum.converged:
                    break
                kept, best = fewer, optimum
                tried.append((count, best.value))
        kept = replace(kept, on_trial=False)
        given_up = any(spline.has_run_away(best.point) for spline in kept.splines)
        return kept, climb(kept) if given_up else best

    def maximize(
        self,
        objective: Objective,
        start: Floats,
        lower: Floats,
        upper: Floats,
        pilot: Objective | None = None,
    ) -> Optimum:
        """`optimize.maximize_after` under the restriction."""
        free, (low, high) = (
            self.reduce(start),
            (ends[self.free_positions] for ends in (lower, upper)),
        )
        if pilot is not None and self.on_trial:
            # A part of a study can run away where the whole does not, and is then no guide.
            try:
                free = maximize(self._watched(pilot), free, low, high).point
            except _RanAway:
                pilot = None
        try:
            best = maximize_after(
                pilot and self.restrict(pilot), self._watched(objective), free, low, high
            )
        except _RanAway as stopped:
            return stopped.optimum
        return replace(best, point=self.expand(best.point))

    def _watched(self, objective: Objective) -> Objective:
        """The restricted objective. On trial it raises once its best point so far has run away."""
        highest = -np.inf

        def watched(point: Floats) -> tuple[float, Floats]:
            nonlocal highest
            value, gradient = objective(point)
            if value > highest:
                highest = value
                if all(spline.has_run_away(point) for spline in self.splines):
                    raise _RanAway(Optimum(point, value, 0, False))
            return value, gradient

        return self.restrict(watched if self.on_trial else objective)

    def restrict(self, objective: Objective) -> Objective:
        """`objective` as a function of the restricted vector."""

        def restricted(free: Floats) -> tuple[float, Floats]:
            value, gradient = objective(self.expand(free))
            return value, self._carry(gradient, lambda spline: spline.to_full.T)

        return restricted if self._restricted or self.held else objective

    def expand(self, free: Floats) -> Floats:
        """The model's vector from the restricted one, along the last axis."""
        if not (self._restricted or self.held):
            return free
        point = np.zeros((*free.shape[:-1], self.size))
        point[..., self.free_positions] = free
        for spline in self._restricted:
            coefficients = point[..., spline.positions[:, : spline.basis.size]]
            point[..., spline.positions] = coefficients @ spline.to_full
        return point

    def reduce(self, point: Floats) -> Floats:
        """The nearest restricted vector."""
        return self._carry(point, lambda spline: spline.from_full)

    def is_wild(self, point: Floats) -> bool:
        """Whether the search is all but sure to go on to fewer knots from this maximum."""
        return any(spline.simpler and spline.swing(point) > _ABSURD for spline in self.splines)

    @property
    def parameter_count(self) -> int:
        """The length of the restricted vector."""
        return len(self.free_positions)

    def applied_to(self, hazard: HazardModel) -> HazardModel:
        """The hazard, whose graph now has the kept knots unless a prior smooths its ratio."""
        bases = {spline.disease: spline.basis for spline in self._restricted}
        return hazard.with_kept_basis(bases.get(hazard.options.disease))

    @cached_property
    def _restricted(self) -> list[_Spline]:
        return [spline for spline in self.splines if spline.basis is not spline.full]

    @cached_property
    def free_positions(self) -> Ints:
        """The positions that the restricted vector keeps."""
        is_free = np.ones(self.size, dtype=bool)
        is_free[list(self.held)] = False
        for spline in self._restricted:
            is_free[spline.positions[:, spline.basis.size :]] = False
        return np.flatnonzero(is_free)

    def _carry(self, vector: Floats, matrix: Callable[[_Spline], Floats]) -> Floats:
        carried = vector.copy()
        for spline in self._restricted:
            first = spline.positions[:, : spline.basis.size]
            carried[first] = vector[spline.positions] @ matrix(spline)
        return carried[self.free_positions]


class _RanAway(Exception):
    def __init__(self, optimum: Optimum) -> None:
        self.optimum = optimum


def is_unsmoothed(hazard: HazardModel, priors: Priors) -> bool:
    """Whether these priors leave a default spline free to run away, so that it needs the search."""
    return any(map(priors.is_flat, _scales_of_default_spline(hazard)))


def basis_in_use(curves: GenotypeCurves, parameters: Parameters) -> SplineBasis | None:
    """The simplest basis of the search that holds a fit's hazard ratio; None without a spline."""
    if curves.ratio is None:
        return None
    coefficients = parameters[_name_of_spline(curves)]
    basis = full = curves.ratio.basis
    while simpler := simpler_basis(basis):
        to_full = refinement(simpler, full)
        if np.abs(coefficients @ np.linalg.pinv(to_full) @ to_full - coefficients).max() > 1e-9:
            break
        basis = simpler
    return basis


def with_knots_in_use(fit: Result, hazard: HazardModel) -> Result:
    """Record any knots that the search took, in a fit's description, methods and count."""
    curves = hazard.curves
    priors = [
        fit.description.get(f"prior for {name}", "Flat")
        for name in _scales_of_default_spline(hazard)
    ]
    if curves.ratio is None or not any("Flat" in prior for prior in priors):
        return fit
    basis = basis_in_use(curves, fit.parameters)
    if basis is None or basis is curves.ratio.basis:
        return fit
    ages = ", ".join(f"{knot:.3g}" for knot in basis.knots[1:-1])
    knots = f"interior knots at {ages}" if ages else "no interior knots"
    shape = f"degree {basis.degree} with {knots}" if basis.size > 1 else "a constant ratio"
    key = f"{curves.disease}: knots kept" if curves.disease else "knots kept"
    lines = fit.description | {key: f"{shape}; the data cannot support more"}
    maximum, spare = fit.maximum, len(curves.ratio.genes) * (curves.ratio.basis.size - basis.size)
    maximum = maximum and replace(maximum, parameters=maximum.parameters - spare)
    methods = (
        f" The data could not support that spline{curves.disease and f' for {curves.disease}'}, so "
        f"neighbouring knots were combined (Wang et al. 2015) and it was reduced to {shape}."
    )
    if isinstance(fit.uncertainty, Bootstrap):
        methods += " Each bootstrap replicate made that choice afresh."
    return replace(fit, description=lines, methods=fit.methods + methods, maximum=maximum)


def _scales_of_default_spline(hazard: HazardModel) -> list[str]:
    """The names of the priors that smooth each gene's ratio, unless the user chose its knots."""
    spline = hazard.ratio.spline
    if spline is None or hazard.options.interior_knots is not None:
        return []
    return list(hazard.named({f"{gene}_scale": None for gene in spline.genes}))


def _name_of_spline(curves: GenotypeCurves) -> str:
    return next(iter(curves.named({"log_ratio": None})))
