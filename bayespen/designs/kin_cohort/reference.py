"""Maximum likelihood without PyMC: EM for a step baseline, and Newton's method otherwise."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg

from bayespen.arrays import Floats, Parameters
from bayespen.collector import uncollected
from bayespen.designs.kin_cohort import frailty
from bayespen.designs.kin_cohort.mixture import Mixture
from bayespen.hazard.knot_search import KeptKnots
from bayespen.hazard.ratio import BOUND, RUNAWAY
from bayespen.inference.optimize import Optimum, best_of

# EM stops when a cycle gains less than this in log-likelihood. A replicate's error need only be
# small beside the sampling error, where a gain of 1e-4 is about a hundredth of a standard error.
_TOLERANCE, _REPLICATE_TOLERANCE = 1e-10, 1e-4
_MAX_ITERATIONS = 20_000


@dataclass(frozen=True, eq=False)
class MaximumLikelihood:
    """Its points are those of `Likelihood`, with the frailty's SD at the end if there is one."""

    mixture: Mixture
    has_frailty: bool = False
    # EM's arrays, by the number of parameters that the kept knots leave.
    _problems: dict[int, tuple[Any, ...]] = field(default_factory=dict)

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
        if has_steps and not self.has_frailty and not np.ptp(likelihood.shape, axis=1).any():
            optimum = self._run_em(start, counts, tolerance, kept)
            if optimum.converged or (mixture.sign > 0).all():
                return optimum
        if has_steps:
            # A step whose onsets were all left out has its maximum at zero, which logs never reach.
            empty = np.flatnonzero(np.bincount(mixture.records.onset, counts)[1:] <= 0)
            lower, upper = lower.copy(), upper.copy()
            lower[empty] = upper[empty] = -50 / likelihood.baseline.unit[empty]
        if not self.has_frailty:
            return kept.maximize(partial(mixture.objective, counts=counts), start, lower, upper)
        weights = mixture.family_weight * (1 if drawn is None else drawn)
        objective = partial(frailty.objective, mixture, family_weights=weights)
        least, most = frailty.SD_RANGE
        return kept.maximize(objective, start, np.append(lower, least), np.append(upper, most))

    def _run_em(self, start: Floats, counts: Floats, tolerance: float, kept: KeptKnots) -> Optimum:
        from bayespen.designs.kin_cohort.em import run_em

        baseline = self.mixture.likelihood.baseline
        state = kept.reduce(start)
        state[: baseline.size] = baseline.parameters(start[: baseline.size])["baseline_jumps"]
        if len(state) not in self._problems:
            self._problems[len(state)] = self._problem(kept)
        problem = (*self._problems[len(state)], RUNAWAY + 1 if kept.on_trial else BOUND)
        value, iterations, converged = run_em(problem, counts, state, tolerance, _MAX_ITERATIONS)
        with np.errstate(divide="ignore", invalid="ignore"):
            state[: baseline.size] = baseline.free({"baseline_jumps": state[: baseline.size]})
        return Optimum(kept.expand(state), value, iterations, converged)

    def _problem(self, kept: KeptKnots) -> tuple[Any, ...]:
        """The fields of `em.Problem`."""
        likelihood, records = self.mixture.likelihood, self.mixture.records
        splines, loadings = likelihood.cell_basis.T, likelihood.loadings[likelihood.shape[:, 0]]
        if kept.splines:
            genes, size = kept.splines[0].positions.shape
            to_full = linalg.block_diag(
                *[kept.splines[0].to_full] * genes, np.eye(len(splines) - genes * size)
            )
            splines, loadings = to_full @ splines, loadings[:, to_full.argmax(axis=1)]
            splines[np.abs(splines) < 1e-12] = 0
        n_steps, acts = splines.shape[1], splines != 0
        everywhere = np.zeros(likelihood.ratio.coefficients.size, dtype=np.int64)
        indices = records.onset, records.record, records.profile, records.start, records.stop
        arrays = [
            self.mixture.log_prior,
            *(index.astype(np.uint32) for index in indices),
            splines,
            loadings,
            np.append(acts.argmax(axis=1), everywhere),
            n_steps - np.append(acts[:, ::-1].argmax(axis=1), everywhere),
            likelihood.design.transpose(0, 2, 1),
        ]
        return tuple(map(np.ascontiguousarray, arrays))
