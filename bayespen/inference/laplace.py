"""Integrate normal effects out of a likelihood by Laplace's approximation, and estimate their SDs.

With effects u ~ N(0, sd²) among the parameters, and H the likelihood's information on them,

    log L(sd) ≈ log likelihood(mode) − Σ u² / 2sd² − log det(I + sd·H·sd) / 2

at the joint mode given the SDs, as in R's coxme. Only the likelihood's gradient is needed. The work
is done on u / sd, which stays finite at an SD of 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from bayespen.arrays import Bools, Floats, Ints
from bayespen.inference.optimize import Objective

_STEP, _FIRST_SD, LARGEST_SD = 1e-5, 0.4, 5.0
_MOST_STEPS, _MOST_ROUNDS = 200, 30
# A gain of 1e-9 is a move of about 0.00005 standard errors.
_GAIN, _SD_TOLERANCE = 1e-9, 5e-4
# A direction in which the likelihood is flat gets a standard error of 30.
_RIDGE = 30.0**-2
# Past this many levels, their own errors are mixed into this many rows.
_MOST_ROWS = 500


@dataclass(frozen=True)
class _Information:
    """A symmetric matrix whose block for the positions `lone` is diagonal.

    The levels of one term share nobody, so the largest term's block has that form.
    """

    rest: Ints
    lone: Ints
    among_rest: Floats
    across: Floats
    diagonal: Floats

    def times(self, vector: Floats) -> Floats:
        product, rest, lone = np.empty(len(vector)), vector[self.rest], vector[self.lone]
        product[self.rest] = self.among_rest @ rest + self.across @ lone
        product[self.lone] = rest @ self.across + self.diagonal * lone
        return product

    def scaled(self, scale: Floats, added: Floats) -> "_Information":
        """scale · this · scale, plus `added` on the diagonal."""
        rest, lone = scale[self.rest], scale[self.lone]
        among_rest = self.among_rest * np.outer(rest, rest) + np.diag(added[self.rest])
        across, diagonal = self.across * np.outer(rest, lone), self.diagonal * lone**2
        return _Information(self.rest, self.lone, among_rest, across, diagonal + added[self.lone])

    def without(self, positions: Ints) -> "_Information":
        kept = ~np.isin(self.rest, positions)
        among_rest = self.among_rest[np.ix_(kept, kept)]
        return _Information(
            self.rest[kept], self.lone, among_rest, self.across[kept], self.diagonal
        )

    @cached_property
    def _root(self) -> Floats:
        """The Cholesky factor of what is left of `among_rest` once the others are eliminated."""
        left = self.among_rest - (self.across / self.diagonal) @ self.across.T
        try:
            return np.asarray(np.linalg.cholesky(left))
        except np.linalg.LinAlgError:
            # Away from the mode a mixture need not be concave. Its curvature still sets the scale.
            sizes, axes = np.linalg.eigh(left)
            return np.asarray(np.linalg.cholesky((axes * (np.abs(sizes) + _RIDGE)) @ axes.T))

    @property
    def log_determinant(self) -> float:
        return float(2 * np.log(np.diag(self._root)).sum() + np.log(self.diagonal).sum())

    def solve(self, vector: Floats) -> Floats:
        solution, lone = np.empty(len(vector)), vector[self.lone] / self.diagonal
        rest = linalg.cho_solve((self._root, True), vector[self.rest] - self.across @ lone)
        solution[self.rest], solution[self.lone] = rest, lone - rest @ self.across / self.diagonal
        return solution

    @property
    def entries_on_diagonal(self) -> Floats:
        entries = np.empty(len(self.rest) + len(self.lone))
        entries[self.rest], entries[self.lone] = np.diag(self.among_rest), self.diagonal
        return entries

    def errors(self, extra: Floats) -> Floats:
        """The rows of a square root of the inverse, with `extra` added to its diagonal."""
        shared = linalg.solve_triangular(self._root, np.eye(len(self.rest)), lower=True)
        mixing = np.eye(len(self.lone))
        if len(self.lone) > _MOST_ROWS:
            # Random signs keep each level's variance exact, and two levels' errors nearly apart.
            signs = np.random.default_rng(0).choice([-1, 1], (_MOST_ROWS, len(self.lone)))
            mixing = signs / np.sqrt(_MOST_ROWS)
        errors = np.zeros((len(shared) + len(mixing), len(self.rest) + len(self.lone)))
        errors[: len(shared), self.rest] = shared
        errors[: len(shared), self.lone] = -shared @ self.across / self.diagonal
        errors[len(shared) :, self.lone] = mixing * np.sqrt(1 / self.diagonal + extra[self.lone])
        others = self.rest[extra[self.rest] > 0]
        return np.vstack([errors, (others[:, None] == np.arange(len(extra))) * np.sqrt(extra)])


@dataclass(frozen=True)
class Mode:
    """The joint mode at some SDs, with the likelihood's own value and derivatives there."""

    sds: Floats
    point: Floats
    value: float
    gradient: Floats
    information: _Information
    iterations: int
    converged: bool


class Laplace:
    """`objective` is a log-likelihood, and each of `terms` holds one SD's places in its vector."""

    def __init__(
        self, objective: Objective, terms: Sequence[Ints], lower: Floats, upper: Floats
    ) -> None:
        self._objective, self._terms, self._lower, self._upper = objective, terms, lower, upper
        self._is_effect = np.isin(np.arange(len(lower)), np.concatenate(terms))
        self._fixed = np.flatnonzero(~self._is_effect)

    def estimate(self, start: Floats, given: Floats) -> Mode:
        """The mode at the best SDs. `given` holds any that are fixed, and NaN for the others.

        `start` is the maximum with every effect at 0.
        """
        free, sds = np.isnan(given), np.where(np.isnan(given), _FIRST_SD, given)
        value, gradient = self._objective(start)
        information = self._information(start, gradient, self._blocks(start, gradient), True)
        mode = self._refreshed(self.climb(Mode(sds, start, value, gradient, information, 0, True)))
        for _ in range(_MOST_ROUNDS * free.any()):
            sds = self._next_sds(mode, free)
            if np.abs(sds - mode.sds).max() < _SD_TOLERANCE:
                break
            mode = self._refreshed(self.climb(replace(mode, sds=sds)))
        else:
            mode = replace(mode, converged=mode.converged and not free.any())
        return mode

    def log_likelihood(self, mode: Mode) -> float:
        """With the effects integrated out."""
        scale = self._scale(mode.sds)
        standard = mode.point[self._is_effect] / np.where(scale > 0, scale, 1)[self._is_effect]
        spread = float(standard @ standard) + self._log_det(mode.information, mode.sds)
        return mode.value - spread / 2

    def errors(self, mode: Mode, given: Floats) -> tuple[Floats, Floats]:
        """The rows of a root of the covariance, for the point and for the SDs.

        An effect's error is that of predicting it. An SD's is how far it can rise before the
        log-likelihood falls by a half, which has a meaning at an estimate of 0 too.
        """
        from scipy.optimize import brentq

        top, moves = self._quadratic(mode, mode.sds), np.zeros((len(given), len(given)))
        for term in np.flatnonzero(np.isnan(given)):
            unit = np.eye(len(given))[term]

            def fall(rise: float, unit: Floats = unit) -> float:
                return top[0] - self._quadratic(mode, mode.sds + rise * unit)[0] - 0.5

            moves[term] = unit * (
                brentq(fall, 0, LARGEST_SD) if fall(LARGEST_SD) > 0 else LARGEST_SD
            )
        # A level's interval must not vanish only because the SD happens to be estimated at 0.
        scale = self._scale(np.hypot(mode.sds, moves.diagonal()))
        # An SD that is too low by chance costs a level far more coverage than one too high gains,
        # so each level's own variance is raised to that at an SD one standard error up.
        known = mode.information.entries_on_diagonal.clip(0)
        usual, raised = (
            sd**2 / (1 + sd**2 * known) for sd in (scale, self._scale(mode.sds + moves.diagonal()))
        )
        extra = (raised - usual).clip(0) / np.where(scale > 0, scale, 1) ** 2
        # A parameter on a bound, such as a variance at 0, is not known exactly, so it is not held.
        ridge = np.where(self._is_effect, 1.0, _RIDGE)
        given_sds = mode.information.scaled(scale, ridge).errors(extra) * scale
        with_sds = [self._quadratic(mode, mode.sds + move)[1] - top[1] for move in moves]
        return np.vstack([given_sds, with_sds]), np.pad(moves, ((len(given_sds), 0), (0, 0)))

    def climb(
        self,
        mode: Mode,
        objective: Objective | None = None,
        centre: Floats | float = 0.0,
        gain: float = _GAIN,
    ) -> Mode:
        """The mode at `mode.sds`, by limited-memory BFGS that starts from `mode.information`.

        A resample gives its own `objective`, and the `centre` of its prior in units of the SD.
        """
        objective, scale = objective or self._objective, self._scale(mode.sds)
        unit, precision = np.where(scale > 0, scale, np.inf), self._precision(mode, scale)

        def evaluate(standard: Floats) -> tuple[float, Floats, float, Floats]:
            with np.errstate(all="ignore"):
                value, gradient = objective(standard * scale)
            pull = self._is_effect * (standard - centre)
            height = value - pull @ pull / 2 if np.isfinite(gradient).all() else -np.inf
            return height, gradient * scale - pull, value, gradient

        lower = np.where(self._is_effect, -np.inf, self._lower)
        upper = np.where(self._is_effect, np.inf, self._upper)
        history: list[tuple[Floats, Floats]] = []
        at = mode.point / unit
        height, slope, value, gradient = evaluate(at)
        for steps in range(1, _MOST_STEPS + 1):  # noqa: B007
            is_held = ((at <= lower) & (slope < 0)) | ((at >= upper) & (slope > 0))
            step = _quasi_newton_step(slope * ~is_held, history, precision) * ~is_held
            if converged := bool(slope @ step < 2 * max(gain, 1e-14 * abs(height))):
                break
            step /= max(np.abs(step * scale).max() / 3, 1)
            trials = (np.clip(at + step / 2**halving, lower, upper) for halving in range(25))
            better = next(((x, e) for x in trials if (e := evaluate(x))[0] >= height), None)
            if better is None:
                converged = bool(slope @ step < 1e-4)
                break
            move, fall = better[0] - at, slope - better[1][1]
            history = [*history[-20:], (move, fall)] if move @ fall > 0 else []
            at, (height, slope, value, gradient) = better
        iterations = mode.iterations + steps
        return Mode(mode.sds, at * scale, value, gradient, mode.information, iterations, converged)

    def _scale(self, sds: Floats) -> Floats:
        scale = np.ones(len(self._is_effect))
        for positions, sd in zip(self._terms, sds, strict=True):
            scale[positions] = sd
        return scale

    def _precision(self, mode: Mode, scale: Floats) -> _Information:
        """Of the scaled parameters, with the prior. One that is pressed on a bound stays there."""
        point, gradient = mode.point, mode.gradient
        is_held = ((point <= self._lower) & (gradient < 0)) | (
            (point >= self._upper) & (gradient > 0)
        )
        added = np.where(
            self._is_effect, 1.0, np.where(is_held & (gradient**2 > 1e-6), 1e8, _RIDGE)
        )
        return mode.information.scaled(scale, added)

    def _log_det(self, information: _Information, sds: Floats) -> float:
        on_effects = information.without(self._fixed)
        return on_effects.scaled(self._scale(sds), np.ones(len(self._is_effect))).log_determinant

    def _quadratic(self, mode: Mode, sds: Floats) -> tuple[float, Floats]:
        """log L(sds) up to a constant, and the mode there, were the likelihood quadratic."""
        scale, effects = self._scale(sds), mode.point * self._is_effect
        pull = scale * (mode.gradient + mode.information.times(effects))
        solved = self._precision(mode, scale).solve(pull)
        value = (float(pull @ solved) - self._log_det(mode.information, sds)) / 2
        return value, mode.point - effects + scale * solved

    def _next_sds(self, mode: Mode, free: Bools) -> Floats:
        """The best SDs under `_quadratic`, corrected for how the information moves with them."""
        from scipy.optimize import minimize

        variances, drifts = mode.sds**2, np.zeros(len(free))
        here = self._quadratic(mode, mode.sds)[1]
        for term in np.flatnonzero(free):
            change = np.eye(len(free))[term] * 1e-3 * (variances[term] + 1e-2)
            moved = mode.point + self._quadratic(mode, np.sqrt(variances + change))[1] - here
            information = self._information(moved, self._objective(moved)[1], mode.information)
            before, after = (self._log_det(i, mode.sds) for i in (mode.information, information))
            drifts[term] = (before - after) / 2 / change[term]

        def height(free_sds: Floats) -> float:
            sds = mode.sds.copy()
            sds[free] = free_sds
            # The correction is a slope at the present SDs, so it must level off away from them.
            change = sds**2 - variances
            bent = change / (1 + np.abs(change) / (variances + 1e-2))
            return float(self._quadratic(mode, sds)[0] + drifts @ bent)

        # In variances the slope at 0 is not flat, so the search can leave that end.
        sds, base = mode.sds.copy(), height(mode.sds[free])
        bounds = [(0, min(LARGEST_SD, 2 * sd + 0.5) ** 2) for sd in sds[free]]
        options = {"eps": 1e-7, "ftol": 1e-10}
        found = minimize(
            lambda x: base - height(np.sqrt(x)), variances[free], bounds=bounds, options=options
        )
        sds[free] = np.sqrt(found.x)
        return sds

    def _refreshed(self, mode: Mode) -> Mode:
        information = self._information(mode.point, mode.gradient, mode.information, whole=True)
        return replace(mode, information=information)

    def _blocks(self, point: Floats, gradient: Floats) -> _Information:
        """An empty information, in which the largest term is lone if its block is diagonal."""
        lone = max(self._terms, key=len)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(lone))
        plain, signed = (self._fall(point, gradient, lone, by)[lone] for by in (1.0, signs))
        # A family whose members have different levels ties those levels together.
        if np.abs(plain - signed * signs).max() > 1e-3 * (1 + np.abs(plain).max()):
            lone = lone[:0]
        rest = np.setdiff1d(np.arange(len(point)), lone)
        empty = np.zeros((len(rest), len(rest))), np.zeros((len(rest), len(lone)))
        return _Information(rest, lone, *empty, np.zeros(len(lone)))

    def _information(
        self, point: Floats, gradient: Floats, earlier: _Information, whole: bool = False
    ) -> _Information:
        """By differences of the gradient. Unless `whole`, only the effects' part is renewed."""
        rest, lone = earlier.rest, earlier.lone
        among_rest, across = earlier.among_rest.copy(), earlier.across.copy()
        for row in np.flatnonzero(self._is_effect[rest] | whole):
            sign = -1.0 if point[rest[row]] + _STEP > self._upper[rest[row]] else 1.0
            fall = sign * self._fall(point, gradient, rest[row], sign)
            among_rest[row], among_rest[:, row], across[row] = fall[rest], fall[rest], fall[lone]
        # One step in all the lone levels at once gives each its own curvature. Where genotypes are
        # unsure that can be below 0, which would count as evidence for a large SD.
        diagonal = self._fall(point, gradient, lone, 1.0)[lone].clip(0) if len(lone) else lone * 1.0
        return _Information(rest, lone, among_rest, across, diagonal)

    def _fall(self, point: Floats, gradient: Floats, positions: Ints, by: Floats | float) -> Floats:
        moved = point.copy()
        moved[positions] += _STEP * by
        return (gradient - self._objective(moved)[1]) / _STEP


def _quasi_newton_step(
    slope: Floats, history: list[tuple[Floats, Floats]], precision: _Information
) -> Floats:
    """The two-loop recursion, over each earlier move and the gradient's fall along it."""
    shares = []
    for move, fall in reversed(history):
        shares.append(move @ slope / (move @ fall))
        slope = slope - shares[-1] * fall
    step = precision.solve(slope)
    for (move, fall), share in zip(history, reversed(shares), strict=True):
        step += move * (share - fall @ step / (move @ fall))
    return step
