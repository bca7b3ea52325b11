"""Maximise a smooth function inside a box: quasi-Newton steps, then Newton steps to finish."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayespen.arrays import Bools, Floats
from bayespen.errors import warn

# From a point to the value and the gradient there.
Objective = Callable[[Floats], tuple[float, Floats]]

# Up to this many parameters, a Hessian by differences costs less than it gains.
_NEWTON_SIZE = 100
# A gain in log-likelihood of 1e-10 is a move of about 1e-5 standard errors.
_GAIN = 1e-10
_RESTARTS, _NEWTON_STEPS = 20, 60
_LEAST_CURVATURE = 0.25


@dataclass(frozen=True)
class Optimum:
    """Where a search ended."""

    point: Floats
    value: float
    iterations: int
    converged: bool


@dataclass(frozen=True)
class Axes:
    """Coordinates in which a point is `centre + columns @ position`, or by default itself."""

    centre: Floats | float = 0.0
    columns: Floats | None = None

    @classmethod
    def at_peak(cls, objective: Objective, rough: Floats, units: Floats) -> "Axes":
        """Axes along which a log density is standard normal near its peak.

        For NUTS that makes the curvature its mass matrix, which would take many steps to learn.
        The first round only makes the peak easy to reach from the `rough` one.
        """
        first = cls._at(objective, rough, units)
        peak = approach_peak(first.along(objective), np.zeros(len(rough))).point
        return cls._at(objective, first.point(peak), units)

    @classmethod
    def _at(cls, objective: Objective, centre: Floats, units: Floats) -> "Axes":
        scaled = cls(centre, np.diag(units)).along(objective)
        sizes, turn = np.linalg.eigh(curvature(scaled, np.zeros(len(centre))))
        # Where the density is flat or bends upwards, the units set the scale.
        root = (turn / np.sqrt(np.maximum(np.abs(sizes), _LEAST_CURVATURE))) @ turn.T
        return cls(centre, units[:, None] * root)

    def point(self, position: Floats) -> Floats:
        """The point at one position, or at each row."""
        return position if self.columns is None else self.centre + position @ self.columns.T

    def position(self, point: Floats) -> Floats:
        """The inverse of `point`."""
        return point if self.columns is None else np.linalg.solve(self.columns, point - self.centre)

    def along(self, objective: Objective) -> Objective:
        """The same objective as a function of the position."""
        if (columns := self.columns) is None:
            return objective

        def of_position(position: Floats) -> tuple[float, Floats]:
            value, gradient = objective(self.point(position))
            return value, gradient @ columns

        return of_position


def maximize(
    objective: Objective, start: Floats, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
) -> Optimum:
    """Climb from `start`. Parameters should be scaled so that a unit step is not absurd."""
    from scipy.optimize import Bounds

    low, high = (np.broadcast_to(np.asarray(end, float), start.shape) for end in (lower, upper))
    guarded = partial(_guarded, objective)
    point = np.clip(start, low, high)
    value = guarded(point)[0]
    if not np.isfinite(value):
        return Optimum(point, value, 0, False)
    small = len(point) <= _NEWTON_SIZE
    iterations, effort = 0, ((1e-10, 300) if small else (1e-15, 2000))
    for _ in range(_RESTARTS):
        before = value
        point, value, steps = _quasi_newton(guarded, point, value, Bounds(low, high), *effort)
        iterations += steps
        if small:
            point, value, steps, converged = _newton(guarded, point, low, high)
            iterations += steps
            if converged:
                return Optimum(point, value, iterations, True)
        if value - before <= _negligible(value):
            break
    gradient = guarded(point)[1]
    slope = np.abs(gradient[_free(point, gradient, low, high)]).max(initial=0)
    return Optimum(point, value, iterations, bool(slope < 1e-4 * np.sqrt(1 + abs(value))))


def maximize_after(
    pilot: Objective | None, objective: Objective, start: Floats, lower: Floats, upper: Floats
) -> Optimum:
    """`maximize` for a large study, in a few steps from the peak of a `pilot`, if there is one.

    The pilot is the objective of a part of the study, weighted to stand for the whole.
    """
    if pilot is not None:
        rough = maximize(pilot, start, lower, upper).point
        information = curvature(pilot, rough, upper)
        best = Optimum(*_newton(partial(_guarded, objective), rough, lower, upper, information))
        if best.converged:
            return best
    return maximize(objective, start, lower, upper)


def approach_peak(objective: Objective, start: Floats) -> Optimum:
    """A few cheap steps uphill: enough to tell which peak `start` belongs to, and its height."""
    guarded = partial(_guarded, objective)
    value = guarded(start)[0]
    if not np.isfinite(value):
        return Optimum(start, value, 0, False)
    return Optimum(*_quasi_newton(guarded, start, value, None, 0.01 / (1 + abs(value)), 100), False)


def best_of(optima: list[Optimum]) -> Optimum:
    """The highest of several searches, with a warning if they found different peaks."""
    best = max(optima, key=lambda optimum: optimum.value)
    lower = [o.value for o in optima if o.converged and o.value < best.value - 0.01]
    if lower:
        warn(
            f"{len(lower)} of {len(optima)} starts ended on a lower peak (by up to "
            f"{best.value - min(lower):.2f} in log-likelihood). The highest is reported; a "
            "simpler model, or sample(), is safer."
        )
    return best


def curvature(objective: Objective, point: Floats, upper: Floats | float = np.inf) -> Floats:
    """The negative Hessian, by differences of the gradient that stay below `upper`."""
    steps = 1e-6 * np.maximum(np.abs(point), 0.1)
    steps = np.where(point + steps > upper, -steps, steps)
    gradient = objective(point)[1]
    hessian = np.array([objective(point + move)[1] - gradient for move in np.diag(steps)])
    hessian /= steps[:, None]
    return -(hessian + hessian.T) / 2


def _guarded(objective: Objective, point: Floats) -> tuple[float, Floats]:
    with np.errstate(all="ignore"):
        value, gradient = objective(point)
    finite = np.isfinite(value) and np.isfinite(gradient).all()
    return (float(value), gradient) if finite else (-np.inf, np.zeros_like(point))


def _negligible(value: float) -> float:
    return max(_GAIN, 1e-14 * abs(value))


def _free(point: Floats, gradient: Floats, low: Floats, high: Floats) -> Bools:
    return ~(((point <= low) & (gradient <= 0)) | ((point >= high) & (gradient >= 0)))


def _quasi_newton(
    objective: Objective, point: Floats, value: float, bounds: Any, ftol: float, maxiter: int
) -> tuple[Floats, float, int]:
    from scipy.optimize import minimize

    # The line search cannot back away from infinity, but can from a value well below the start.
    worst = -value + 1e3 * (1 + abs(value))
    # Where every parameter is bounded, L-BFGS-B's first step is the whole gradient, and ends in a
    # far corner that may be slow to evaluate. This gives it a length of 1, as it has otherwise.
    boxed = bounds is not None and np.isfinite([bounds.lb, bounds.ub]).all()
    scale = max(float(np.linalg.norm(objective(point)[1])), 1.0) if boxed else 1.0

    def loss(at: Floats) -> tuple[float, Floats]:
        height, gradient = objective(at)
        return min(-height, worst) / scale, -gradient * (-height < worst) / scale

    options = {"ftol": ftol, "gtol": 1e-8 / scale, "maxcor": 30, "maxls": 50, "maxiter": maxiter}
    result = minimize(loss, point, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    height = -result.fun * scale
    return (result.x, height, result.nit) if height >= value else (point, value, 0)


def _newton(
    objective: Objective, point: Floats, low: Floats, high: Floats, rough: Floats | None = None
) -> tuple[Floats, float, int, bool]:
    value, gradient = objective(point)
    for iteration in range(1, _NEWTON_STEPS + 1):
        information = curvature(objective, point, high) if rough is None else rough
        step = _newton_step(information, point, gradient, low, high)
        promised = float(gradient @ step) / 2
        for halving in range(40):
            trial = np.clip(point + step / 2**halving, low, high)
            height, slope = objective(trial)
            if height >= value - _negligible(value):
                break
        else:
            return point, value, iteration, promised <= _negligible(value)
        if rough is not None:
            rough = _bfgs_update(rough, trial - point, gradient - slope)
        gain, point, value, gradient = height - value, trial, height, slope
        if gain <= _negligible(value):
            # Where the objective is flat to within rounding error, the predicted gain is
            # unreliable.
            return point, value, iteration, promised <= 1e3 * _negligible(value)
    return point, value, _NEWTON_STEPS, False


def _bfgs_update(information: Floats, move: Floats, fall: Floats) -> Floats:
    """The information, corrected by the gradient's `fall` along a `move`."""
    expected = information @ move
    if min(move @ fall, move @ expected) <= 0:
        return information
    observed = np.outer(fall, fall) / (move @ fall)
    return information + observed - np.outer(expected, expected) / (move @ expected)


def _newton_step(
    information: Floats, point: Floats, gradient: Floats, low: Floats, high: Floats
) -> Floats:
    """An uphill step that holds still whatever it would push through a bound."""
    free = _free(point, gradient, low, high)
    while True:
        step = np.zeros_like(point)
        block = information[np.ix_(free, free)]
        scale = np.sqrt(np.maximum(np.abs(np.diag(block)), 1e-12))
        values, axes = np.linalg.eigh(block / np.outer(scale, scale))
        along = axes.T @ (gradient[free] / scale) / np.maximum(np.abs(values), 1e-9)
        step[free] = axes @ along / scale
        blocked = ((point <= low) & (step < 0)) | ((point >= high) & (step > 0))
        if not blocked.any():
            return step
        free &= ~blocked
