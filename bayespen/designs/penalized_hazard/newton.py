"""Newton's method for the penalized log-likelihood (Joly 1998, equations 2 and 6), with θ ≥ 0.

The paper writes each coefficient as a square. Here each step maximises the quadratic expansion
inside the constraints, a small non-negative least squares problem, so that zeros are exact and
convergence stays quadratic.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayespen.arrays import Bools, Floats
from bayespen.designs.penalized_hazard.likelihood import Expansion

_MOST_ITERATIONS = 200
# Convergence: a step promises less than this gain in the penalized log-likelihood.
_GAIN = 1e-10
# The gain that rounding error in a log-likelihood can hide, relative to its size.
_ROUNDING = 1e-13
# The Armijo condition: the share of the promised gain that a step must deliver.
_SUFFICIENT = 1e-4
_MOST_HALVINGS = 40
# A tiny precision, relative to a parameter's size, so that one without data has a finite variance.
DAMPING = 1e-9


class Solution(NamedTuple):
    """A maximum, the unpenalized log-likelihood around it, and the penalized one at it."""

    x: Floats
    likelihood: Expansion
    penalized: float
    iterations: int
    converged: bool


@dataclass(frozen=True)
class Problem:
    """Maximise ℓ(x) − κ·θ'Ωθ − anchor·min(Σθ − 1, 0)²/2, where x = (θ, β).

    `root` is R with Ω = R'R, padded with zeros for β. `constraints(x)` gives the matrix G of the
    conditions Gx ≥ 0 that x is nearest to breaking; its first columns are the identity. `unit` is
    a typical size of each parameter.
    """

    likelihood: Callable[[Floats], Expansion]
    root: Floats
    constraints: Callable[[Floats], Floats]
    unit: Floats
    anchor: float = 0.0

    def solve(self, kappa: float, start: Floats, known: Expansion | None = None) -> Solution:
        """Climb from `start`, where the log-likelihood may be `known` already."""
        with np.errstate(all="ignore"):
            return self._climb(kappa, start, known or self.likelihood(start))

    def penalty_hessian(self, kappa: float, x: Floats) -> Floats:
        """2κΩ, and the anchor's share."""
        hessian = 2 * kappa * self.root.T @ self.root
        return hessian + self.anchor if self.anchor and x.sum() < 1 else hessian

    def bounds_precision(self, kappa: float, solution: Solution) -> Floats:
        """What the constraints that hold at a maximum add to its precision.

        Ages without onsets give the log-likelihood no curvature, only a slope g against the bound.
        Such a coefficient's posterior is exponential, with the variance 1/g².
        """
        x, resting = solution.x, self.resting(solution.x)
        slopes = (solution.likelihood.score - self._penalty(kappa, x)[1])[: len(resting)] * resting
        # The constraints depend on which profile has the lowest additive hazard, and a step can
        # change that.
        nudges = 1e-6 * np.diag(self.unit)
        sides = {side.tobytes(): side for side in map(self.constraints, x + np.r_[nudges, -nudges])}
        return np.mean([(normals.T * slopes**2) @ normals for normals in sides.values()], axis=0)

    def resting(self, x: Floats) -> Bools:
        """The coefficients of the hazard that lie on their bound."""
        normals = self.constraints(x)
        return normals @ x <= 1e-12 * self.unit[: len(normals)]

    def _factor(self, precision: Floats, x: Floats) -> Floats:
        """The lower Cholesky factor of `precision`, or of a positive definite stand-in.

        Truncation and covariates can make the log-likelihood convex in some direction. At a
        maximum that can only be a direction that a constraint blocks.
        """
        precision = precision + np.diag(DAMPING / self.unit**2)
        lower, failed = lapack.dpotrf(precision, lower=True)
        if not failed:
            return lower
        scale = np.sqrt(np.abs(np.diag(precision)) + 1 / self.unit**2)
        scaled = precision / np.outer(scale, scale)
        blocked = self.constraints(x)[self.resting(x)] / scale
        blocked /= np.linalg.norm(blocked, axis=1, keepdims=True)
        for stiffness in (1.0, 1e2, 1e4):
            lower, failed = lapack.dpotrf(scaled + stiffness * blocked.T @ blocked, lower=True)
            if not failed:
                return lower * scale[:, None]
        sizes, axes = np.linalg.eigh(scaled + blocked.T @ blocked)
        return np.linalg.cholesky((axes * (np.abs(sizes) + 1e-10)) @ axes.T) * scale[:, None]

    def _penalty(self, kappa: float, x: Floats) -> tuple[float, Floats]:
        # Use the root of Ω, because θ'Ωθ of a nearly straight hazard is mostly rounding error.
        curvature = self.root @ x
        value, gradient = kappa * float(curvature @ curvature), 2 * kappa * (curvature @ self.root)
        if self.anchor:
            excess = min(x.sum() - 1, 0)
            return value + self.anchor * excess**2 / 2, gradient + self.anchor * excess
        return value, gradient

    def _climb(self, kappa: float, x: Floats, here: Expansion) -> Solution:
        penalty, pull = self._penalty(kappa, x)
        height = here.value - penalty
        for iteration in range(_MOST_ITERATIONS):
            gradient = here.score - pull
            precision = here.information + self.penalty_hessian(kappa, x)
            step = self._target(x, gradient, self._factor(precision, x)) - x
            gain = gradient @ step
            rounding = _ROUNDING * abs(height)
            if gain < _GAIN + rounding:
                return Solution(x, here, height, iteration, True)
            for _ in range(_MOST_HALVINGS):
                there = self.likelihood(x + step)
                penalty, pull = self._penalty(kappa, x + step)
                climbed = there.value - penalty - height
                if (
                    climbed >= _SUFFICIENT * gain - rounding
                    and np.isfinite(there.information).all()
                ):
                    break
                step, gain = step / 2, gain / 2
            else:
                return Solution(x, here, height, iteration, False)
            x, here, height = x + step, there, height + climbed
        return Solution(x, here, height, _MOST_ITERATIONS, False)

    def _target(self, x: Floats, gradient: Floats, lower: Floats) -> Floats:
        """The maximum of the quadratic expansion within the constraints, through its dual."""
        inverse, _ = lapack.dtrtri(lower, lower=True)
        whitened = inverse @ gradient
        target = x + whitened @ inverse
        normals = self.constraints(target)
        if (normals @ target).min() >= 0:
            return target
        from scipy.optimize import nnls

        size = len(normals)
        for _ in range(_MOST_ITERATIONS):
            columns = inverse @ normals.T
            columns /= np.sqrt((columns * columns).sum(axis=0))
            multipliers, _ = nnls(columns, -(x @ lower + whitened), maxiter=100 * len(normals))
            target = x + (whitened + columns @ multipliers) @ inverse
            nearest = self.constraints(target)
            imposed = (normals.reshape(-1, size, len(x)) == nearest).all(axis=(1, 2))
            slack = nearest @ target
            if imposed.any() or slack.min() >= 0:
                break
            normals = np.vstack([normals, nearest])
        # Remove the rounding error from the coefficients that rest on their bound.
        resting = (slack < 0) | (multipliers.reshape(-1, size)[imposed] > 0).any(axis=0)
        target[:size] -= np.where(resting, slack, 0.0)
        return target
