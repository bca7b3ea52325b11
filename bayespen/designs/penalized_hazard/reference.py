"""The paper's estimator: κ by approximate cross-validation, then the penalized maximum."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayespen.arrays import Bools, Floats
from bayespen.designs.penalized_hazard.knots import kappa_for, penalty_root, with_midpoints
from bayespen.designs.penalized_hazard.likelihood import Likelihood
from bayespen.designs.penalized_hazard.newton import DAMPING, Problem, Solution
from bayespen.designs.penalized_hazard.records import Records
from bayespen.errors import warn
from bayespen.splines import SplineBasis

# The scan of κ, in powers of ten: its step, and how far it goes beyond the values at which the
# penalty balances the data for the slowest and for the fastest wave that the knots can make.
_SCAN_STEP, _SCAN_ABOVE, _SCAN_BELOW = 0.5, 3.5, 2.0
_LOG_KAPPA_TOLERANCE = 1e-3
# Doubling the knots raises the score this much in only a few percent of studies that have enough.
_CLEAR_GAIN = 1.5


class Smoothing(NamedTuple):
    """The fit without covariates at one κ."""

    kappa: float
    solution: Solution
    degrees_of_freedom: float

    @property
    def score(self) -> float:
        """The approximate cross-validation score, equation 5."""
        return self.solution.likelihood.value - self.degrees_of_freedom


@dataclass(frozen=True)
class PenalizedSolver:
    """The two steps of section 2.6: smooth without covariates, then fit them at that κ."""

    likelihood: Likelihood

    def smooth(self, kappa: float) -> Smoothing:
        """The fit without covariates at a given κ."""
        problem = self.problem(covariates=False)
        return self._smoothing(problem, kappa, problem.solve(kappa, problem.unit))

    def degrees_of_freedom(self, kappa: float, theta: Floats) -> float:
        """Those of any hazard without covariates, such as a posterior's mean. Nothing is solved."""
        problem = self.problem(covariates=False)
        expansion = self.likelihood.function(self.likelihood.records.count, False)(theta)
        at_theta = Solution(theta, expansion, penalized=np.nan, iterations=0, converged=True)
        return self._smoothing(problem, kappa, at_theta).degrees_of_freedom

    def cross_validate(self) -> tuple[Smoothing, list[Smoothing]]:
        """The best κ, and all that were tried, in increasing order.

        The score may have several peaks, so a scan comes before the local search.
        """
        from scipy.optimize import minimize_scalar

        problem, records = self.problem(covariates=False), self.likelihood.records
        balance = kappa_for(records.crude_rate / np.sqrt(records.later_onsets[1].sum()), records)
        spans = (records.last_age - records.first_age) / np.diff(self.likelihood.basis.knots).min()
        lowest = -4 * np.log10(max(spans, 1)) - _SCAN_BELOW
        tried: dict[float, Smoothing] = {}

        def loss(power: float) -> float:
            kappa = float(balance * 10**power)
            if tried:
                near = tried[min(tried, key=lambda other: abs(other - power))].solution
                solution = problem.solve(kappa, near.x, near.likelihood)
            else:
                solution = problem.solve(kappa, problem.unit)
            tried[power] = self._smoothing(problem, kappa, solution)
            return -tried[power].score

        powers = np.arange(_SCAN_ABOVE, lowest, -_SCAN_STEP)
        peak = int(np.argmin([loss(power) for power in powers]))
        if 0 < peak < len(powers) - 1:
            bounds, options = (powers[peak + 1], powers[peak - 1]), {"xatol": _LOG_KAPPA_TOLERANCE}
            minimize_scalar(loss, bounds=bounds, method="bounded", options=options)
        path = [tried[power] for power in sorted(tried)]
        return max(path, key=lambda smoothing: smoothing.score), path

    def regress(self, smoothing: Smoothing) -> Solution:
        """The fit with covariates (equation 6), started from the one without."""
        effects = self.likelihood.design.shape[1]
        if not effects:
            return smoothing.solution
        start = np.concatenate([smoothing.solution.x, np.zeros(effects)])
        return self.problem().solve(smoothing.kappa, start)

    def covariance(self, kappa: float, solution: Solution) -> Floats:
        """(H + 2κΩ)⁻¹, the Laplace covariance, under θ ≥ 0. Section 2.5 prints twice this."""
        problem, x = self.problem(), solution.x
        precision = self.information(solution) + problem.penalty_hessian(kappa, x)
        precision += problem.bounds_precision(kappa, solution)

        def inverse(chosen: Bools) -> Floats:
            block, padded = np.ix_(chosen, chosen), np.zeros_like(precision)
            padded[block] = _inverse(precision[block], problem.unit[chosen])
            return padded

        spline = np.arange(len(x)) < self.likelihood.size
        free = ~spline | (x > 0) | (self.likelihood.regression == "additive")
        # A coefficient pressed against zero has a slope, which distorts its curvature with β and
        # can make the matrix singular. So it has no covariance with β, but keeps its variance.
        return inverse(free) + (inverse(spline) - inverse(spline & free))

    def problem(self, count: Floats | None = None, covariates: bool = True) -> Problem:
        """The problem in (θ, β) or in θ alone, with each distinct row counted `count` times."""
        records, basis, size = self.likelihood.records, self.likelihood.basis, self.likelihood.size
        design = self.likelihood.design[:, : None if covariates else 0]
        log_likelihood = self.likelihood.function(
            records.count if count is None else count, covariates
        )
        additive = self.likelihood.regression == "additive" and design.size
        bounds, widths = np.eye(size, size + design.shape[1]), np.append(basis.widths, 0)[:size]

        def constraints(x: Floats) -> Floats:
            if not additive:
                return bounds
            # The hazard of the profile at lowest risk must have no negative coefficient.
            lowest = design[np.argmin(design @ x[size:])]
            return np.hstack([bounds[:, :size], np.outer(widths, lowest)])

        theta_unit = np.append(records.crude_rate * basis.widths, records.birth_share)[:size]
        effect_unit = (records.crude_rate if additive else 1.0) / np.ptp(design, axis=0)
        root = penalty_root(basis, records) @ bounds[: basis.size]
        unit = np.concatenate([theta_unit, effect_unit])
        return Problem(log_likelihood, root, constraints, unit, records.anchor)

    def information(self, solution: Solution) -> Floats:
        """H, or under right truncation the scores' sum of squares, H* of equation 4.

        Both estimate the same matrix, but H then has negative eigenvalues, with which the degrees
        of freedom can take any value.
        """
        records = self.likelihood.records
        if not records.has_truncation:
            return solution.likelihood.information
        return self._squared_scores(solution, records.count)

    def _squared_scores(self, solution: Solution, weights: Floats) -> Floats:
        scores = self.likelihood.row_scores(solution.x)
        return (scores.T * weights) @ scores

    def _smoothing(self, problem: Problem, kappa: float, solution: Solution) -> Smoothing:
        """Add the degrees of freedom: trace((H + 2κΩ)⁻¹H), over all coefficients.

        The last H stands for the variance of the score, which sampling weights change.
        """
        information, squares = self.information(solution), self.likelihood.records.squares
        variance = information if squares is None else self._squared_scores(solution, squares)
        inverse = _inverse(information + problem.penalty_hessian(kappa, solution.x), problem.unit)
        return Smoothing(kappa, solution, float((inverse * variance).sum()))


def warn_if_knots_are_too_few(records: Records, knots: Floats) -> None:
    """Compare the cross-validation score with that of twice as many knots."""
    given, finer = (
        PenalizedSolver(Likelihood(records, SplineBasis(ages), "proportional")).cross_validate()
        for ages in (knots, with_midpoints(knots))
    )
    if (gain := finer[0].score - given[0].score) > _CLEAR_GAIN:
        warn(
            f"The hazard seems to have detail that {len(knots)} knots cannot draw, so "
            "the intervals may miss it: a knot between each two raises the "
            f"cross-validation score by {gain:.1f}. Refit with knots={2 * len(knots) - 1}."
        )


def _inverse(precision: Floats, unit: Floats) -> Floats:
    """The inverse, in which a direction without information has a vast but finite variance."""
    root, failed = lapack.dpotrf(precision + np.diag(DAMPING / unit**2), lower=True)
    if not failed:
        root, _ = lapack.dtrtri(root, lower=True)
        return root.T @ root
    sizes, axes = np.linalg.eigh(precision * np.outer(unit, unit))
    axes *= unit[:, None]
    return (axes / np.maximum(sizes, DAMPING)) @ axes.T
