"""How covariates act on the hazard (Joly 1998, section 2.6), with derivatives for Newton's method.

The parameters are x = (θ, β), and η = zβ. A form turns x into one value per row: the hazard at
an age, or its integral between two ages. Where someone was affected at birth, θ ends with the
cumulative hazard at that moment.

    proportional   λ(t) = λ0(t)·exp(η)
    additive       λ(t) = λ0(t) + η
    accelerated    λ(t) = λ0(t·exp(η))·exp(η)
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayespen.arrays import Floats
from bayespen.splines import SplineBasis


class Values(NamedTuple):
    """Each row's value and gradient, and the sum of the rows' Hessians under given weights."""

    value: Floats
    jacobian: Floats
    curvature: Callable[[Floats], Floats] | None


Form = Callable[[Floats], Values]


def for_rows(form: Any, rows: slice) -> Form:
    """One of the forms below, for some of its rows."""
    arrays = {name: value for name, value in vars(form).items() if isinstance(value, np.ndarray)}
    return replace(form, **{name: value[rows] for name, value in arrays.items()})


@dataclass(frozen=True)
class Linear:
    """Values that are linear in x: those of the additive form, and of any without covariates."""

    rows: Floats

    def __call__(self, x: Floats) -> Values:
        return Values(self.rows @ x, self.rows, None)


@dataclass(frozen=True)
class Proportional:
    """exp(η) times a linear function of θ."""

    rows: Floats
    design: Floats

    def __call__(self, x: Floats) -> Values:
        rows = self.rows * np.exp(self.design @ x[self.rows.shape[1] :])[:, None]
        return _bilinear(x, self.design, rows, rows, rows)


@dataclass(frozen=True)
class AcceleratedHazard:
    """The hazard at `ages`, on a clock that runs exp(η) times as fast."""

    basis: SplineBasis
    ages: Floats
    design: Floats
    birth: Floats

    def __call__(self, x: Floats) -> Values:
        speed = np.exp(self.design @ x[-self.design.shape[1] :])[:, None]
        height, slope, curve = _log_age_derivatives(self.basis, self.ages * speed[:, 0], 2)
        first, second = height + slope, height + 3 * slope + curve
        return _on_clock(x, self.design, self.birth, speed * height, speed * first, speed * second)


@dataclass(frozen=True)
class AcceleratedIntegral:
    """The integrated hazard from `start` to `end`, on that clock."""

    basis: SplineBasis
    start: Floats
    end: Floats
    design: Floats
    birth: Floats

    def __call__(self, x: Floats) -> Values:
        speed = np.exp(self.design @ x[-self.design.shape[1] :])
        at_end, at_start = self._cumulative(self.end * speed), self._cumulative(self.start * speed)
        return _on_clock(x, self.design, self.birth, *map(np.subtract, at_end, at_start))

    def _cumulative(self, clock: Floats) -> tuple[Floats, Floats, Floats]:
        height, slope = _log_age_derivatives(self.basis, clock, 1)
        beyond = np.maximum(clock - self.basis.knots[-1], 0)
        total = self.basis.i_splines(np.minimum(clock, self.basis.knots[-1]))
        total += beyond[:, None] * height
        return total, clock[:, None] * height, clock[:, None] * (height + slope)


def _log_age_derivatives(basis: SplineBasis, clock: Floats, order: int) -> list[Floats]:
    """M(t), t·M'(t), t²·M''(t) and so on, with M held at its last value past the last knot."""
    inside = np.minimum(clock, basis.knots[-1])
    factor = np.where(clock == inside, clock, 0.0)[:, None]
    return [basis.m_splines(inside, k) * factor**k for k in range(order + 1)]


def _on_clock(x: Floats, design: Floats, birth: Floats, *derivatives: Floats) -> Values:
    """`_bilinear` with the column for birth, if there is one. No clock moves it."""
    if birth.size:
        orders = enumerate(derivatives)
        derivatives = tuple(np.hstack([rows, birth * (order == 0)]) for order, rows in orders)
    return _bilinear(x, design, *derivatives)


def _bilinear(x: Floats, design: Floats, rows: Floats, first: Floats, second: Floats) -> Values:
    """The values `rows @ θ`, given the first and second derivatives of `rows` in η."""
    size = rows.shape[1]
    theta = x[:size]

    def curvature(weights: Floats) -> Floats:
        weighted = design.T * weights
        total = np.zeros((len(x), len(x)))
        total[size:, :size] = weighted @ first
        total[:size, size:] = total[size:, :size].T
        total[size:, size:] = (weighted * (second @ theta)) @ design
        return total

    return Values(rows @ theta, np.hstack([rows, design * (first @ theta)[:, None]]), curvature)
