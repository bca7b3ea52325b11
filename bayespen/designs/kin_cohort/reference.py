"""Maximum likelihood without PyMC: EM for a step baseline, and Newton's method otherwise."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg

from bayespen.arrays import Floats, Parameters
from bayespen.collector import uncollected
from bayespen.designs.kin_cohort import frailty
from bayespen.designs.kin_cohort.mixture import Mixture
from bayespen.hazard.knot_search import KeptKnots
from bayespen.hazard.ratio import BOUND, RUNAWAY
from bayespen.inference.graph import Units
from bayespen.inference.information import normal_errors, sandwich, widened
from bayespen.inference.optimize import Objective, Optimum, best_of, curvature

if TYPE_CHECKING:
    from bayespen.designs.kin_cohort.em import Problem

# EM stops when a cycle gains less than this in log-likelihood. A replicate's error need only be
# small beside the sampling error, where a gain of 1e-4 is about a hundredth of a standard error.
_TOLERANCE, _REPLICATE_TOLERANCE = 1e-10, 1e-4
# The step of the differences that give each record's score.
_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class MaximumLikelihood:
    """Its points are those of `Likelihood`, with the frailty's SD at the end if there is one."""

    mixture: Mixture
    has_frailty: bool = False
    # A weighted part of a large study, under a smooth baseline.
    pilot: Mixture | None = None
    # EM's arrays, by the number of parameters that the kept knots leave.
    _problems: "dict[int, Problem]" = field(default_factory=dict)

    @uncollected()  # The first one loads Numba.
    def solve(self, starts: int = 1, random_seed: Any = None) -> Optimum:
        """The best maximum from a neutral start and `starts - 1` random ones."""
        kept, best = self.search()
        if starts == 1:
            return best
        likelihood, points = self.mixture.likelihood, np.tile(self._neutral, (starts - 1, 1))
        regression = points[:, likelihood.baseline.size : len(likelihood.start)]
        regression[:] = np.random.default_rng(random_seed).normal(0, 1.5, regression.shape)
        return best_of([best, *(self._climb(point, None, _TOLERANCE, kept) for point in points)])

    def search(self) -> tuple[KeptKnots, Optimum]:
        """The knots that the data support, and the maximum with them."""
        return self._all_knots.search(partial(self._climb, self._neutral, None, _TOLERANCE))

    def refit(
        self,
        estimate: Floats,
        family_weights: Floats | None = None,
        tolerance: float = _REPLICATE_TOLERANCE,
    ) -> Optimum:
        """A replicate's maximum, with the default knots chosen afresh."""
        start = estimate.copy()
        regression = start[self.mixture.likelihood.baseline.size :]
        regression[np.abs(regression) > RUNAWAY] /= 8  # Far out they could no longer move.
        climb = partial(self._climb, start, family_weights, tolerance)
        return self._all_knots.search(climb)[1]

    def replicate(self, estimate: Floats, family_weights: Floats) -> tuple[Parameters, bool]:
        """A bootstrap replicate's parameters, and whether they converged."""
        optimum = self.refit(estimate, family_weights)
        return self.parameters(optimum.point), optimum.converged

    def parameters(self, point: Floats) -> Parameters:
        """The named parameters that the curves take."""
        if not self.has_frailty:
            return self.mixture.likelihood.parameters(point)
        return self.mixture.likelihood.parameters(point[:-1]) | {"frailty_variance": point[-1] ** 2}

    def diagnostics(self, optimum: Optimum) -> dict[str, Any]:
        """What `Fit.diagnostics` shows."""
        baseline = self.mixture.likelihood.baseline
        penalty = baseline.evaluate(optimum.point[: baseline.size])[2]
        return {
            "converged": bool(optimum.converged),
            "iterations": int(optimum.iterations),
            "log_likelihood": float(optimum.value + penalty),
        }

    def errors(self, point: Floats, kept: KeptKnots, units: Units) -> Floats:
        """The rows of a root of the covariance, under a smooth baseline and without a frailty.

        That is the inverse information, or a sandwich if there are weights or families.
        """
        mixture, free = self.mixture, kept.reduce(point)
        information = curvature(
            kept.restrict(partial(mixture.objective, counts=mixture.counts)), free
        )
        # Where a coefficient runs away the likelihood is flat, and only its bound limits it.
        errors = normal_errors(information, largest_sd=BOUND)
        if units.people is None:
            return kept.expand(errors)
        at_point, steps = mixture.by_record(point), kept.expand(_STEP * np.eye(len(free)))
        scores = np.column_stack([mixture.by_record(point + s) - at_point for s in steps]) / _STEP
        if not units.weighted:
            return kept.expand(
                widened(errors, errors, units.counts @ scores, units.people @ scores)
            )
        penalty = curvature(kept.restrict(partial(mixture.objective, counts=0 * at_point)), free)
        by_unit, weights = units.counts @ scores, mixture.family_weight
        return kept.expand(sandwich(errors, information - penalty, by_unit, weights))

    def objective(self, point: Floats, drawn: Floats | None = None) -> tuple[float, Floats]:
        """The log-likelihood and its gradient, with each family counted as often as `drawn`."""
        mixture = self.mixture
        if self.has_frailty:
            weights = mixture.family_weight * (1 if drawn is None else drawn)
            return frailty.objective(mixture, point, family_weights=weights)
        counts = mixture.counts if drawn is None else mixture.weighted_counts(drawn)
        return mixture.objective(point, counts)

    @property
    def pilot_objective(self) -> Objective | None:
        """The pilot's log-likelihood and gradient, which are cheap and near to the study's."""
        return partial(self.pilot.objective, counts=self.pilot.counts) if self.pilot else None

    @property
    def search_range(self) -> tuple[Floats, Floats, Floats]:
        """The neutral point, the lowest and the highest."""
        likelihood, (least, most) = self.mixture.likelihood, frailty.SD_RANGE
        lower = np.append(likelihood.lower, [least] * self.has_frailty)
        return self._neutral, lower, np.append(likelihood.upper, [most] * self.has_frailty)

    @property
    def _neutral(self) -> Floats:
        return np.append(self.mixture.likelihood.start, [0.5] * self.has_frailty)

    @cached_property
    def _all_knots(self) -> KeptKnots:
        knots = KeptKnots.all_of([self.mixture.hazard], self.mixture.likelihood)
        return replace(knots, size=len(self._neutral))

    def _climb(
        self, start: Floats, drawn: Floats | None, tolerance: float, kept: KeptKnots
    ) -> Optimum:
        """`drawn` holds how often a replicate has each family."""
        mixture, likelihood = self.mixture, self.mixture.likelihood
        counts = mixture.counts if drawn is None else mixture.weighted_counts(drawn)
        lower, upper = likelihood.lower, likelihood.upper
        has_steps = mixture.hazard.baseline.steps is not None
        if has_steps and not self.has_frailty:
            optimum = self._run_em(start, counts, tolerance, kept)
            if optimum.converged or (mixture.sign > 0).all():
                return optimum
        if has_steps:
            # A step whose onsets were all left out has its maximum at zero, which logs never reach.
            empty = np.flatnonzero(np.bincount(mixture.records.onset, counts)[1:] <= 0)
            lower, upper = lower.copy(), upper.copy()
            lower[empty] = upper[empty] = -50 / likelihood.baseline.unit[empty]
        if not self.has_frailty:
            objective = partial(mixture.objective, counts=counts)
            return kept.maximize(objective, start, lower, upper, self.pilot_objective)
        weights = mixture.family_weight * (1 if drawn is None else drawn)
        by_family = partial(frailty.objective, mixture, family_weights=weights)
        least, most = frailty.SD_RANGE
        return kept.maximize(by_family, start, np.append(lower, least), np.append(upper, most))

    def _run_em(self, start: Floats, counts: Floats, tolerance: float, kept: KeptKnots) -> Optimum:
        from bayespen.designs.kin_cohort.em import run_em

        baseline = self.mixture.likelihood.baseline
        state = kept.reduce(start)
        state[: baseline.size] = baseline.crude["baseline_jumps"] * np.exp(
            baseline.unit * start[: baseline.size]
        )
        if len(state) not in self._problems:
            self._problems[len(state)] = self._restricted_problem(kept)
        bounds = np.full(len(state) - baseline.size, BOUND)
        for spline in kept.splines * kept.on_trial:
            bounds[: len(spline.positions) * spline.basis.size] = RUNAWAY + 1
        best = run_em(self._problems[len(state)], counts, state, bounds, tolerance)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = best.point[: baseline.size] / baseline.crude["baseline_jumps"]
            best.point[: baseline.size] = np.log(ratios) / baseline.unit
        return Optimum(kept.expand(best.point), best.value, best.iterations, best.converged)

    def _restricted_problem(self, kept: KeptKnots) -> "Problem":
        """EM's arrays with the kept knots. The splines come first among the terms in age."""
        problem = self._problem
        if not kept.splines or kept.parameter_count == kept.size:
            return problem
        (genes, size), to_full = kept.splines[0].positions.shape, kept.splines[0].to_full
        others = np.eye(problem.basis.shape[1] - genes * size)
        to_full = linalg.block_diag(*[to_full] * genes, others)
        basis = problem.basis @ to_full.T
        loadings = problem.loadings.take(to_full.argmax(axis=1), axis=1)
        return problem._replace(basis=basis * (np.abs(basis) > 1e-12), loadings=loadings)

    @cached_property
    def _problem(self) -> "Problem":
        from bayespen.designs.kin_cohort.em import Problem

        likelihood, records = self.mixture.likelihood, self.mixture.records
        order = np.argsort(records.record, kind="stable")
        first = np.append(0, np.cumsum(np.bincount(records.record)))
        states, rows = likelihood.shape.shape
        row = records.profile[order, None] + rows * np.arange(states)
        indices = records.onset, first, records.start[order], records.stop[order], row
        design = np.ones((states * rows, 1 + likelihood.design.shape[2]))
        design[:, 1:] = likelihood.design.reshape(len(design), -1)
        unsigned = [index.astype(np.uint32) for index in (*indices, likelihood.shape.take(row))]
        terms = design, likelihood.loadings, likelihood.cell_basis
        return Problem._make(
            map(np.ascontiguousarray, (self.mixture.log_prior.T, *unsigned, *terms))
        )
