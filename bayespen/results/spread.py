"""From the draws or the linear errors of a quantity to its standard errors and bands."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.special import ndtri

from bayespen.arrays import Bools, Floats
from bayespen.results.curves import Kind

Transform = Callable[[Floats], Floats]

_BOUNDS: dict[Kind, tuple[float, float]] = {
    "probability": (0.0, 1.0),
    "rate": (0.0, np.inf),
    "nonnegative": (0.0, np.inf),
    "ratio": (0.0, np.inf),
    "real": (-np.inf, np.inf),
}

_SQUARE_ROOT: tuple[Transform, Transform] = (np.sqrt, lambda root: np.maximum(root, 0) ** 2)
# Scales on which draws are nearer to normal, and on which a risk of exactly 0 stays finite.
_STABLE_SCALES: dict[Kind, tuple[Transform, Transform]] = {
    "probability": (
        lambda risk: np.arcsin(np.sqrt(risk)),
        lambda angle: np.sin(np.clip(angle, 0, np.pi / 2)) ** 2,
    ),
    "rate": _SQUARE_ROOT,
    "nonnegative": _SQUARE_ROOT,
    "ratio": (np.log, np.exp),
    "real": (np.asarray, np.asarray),
}

# A fixed stream of normal numbers keeps a fit's simultaneous bands the same at every call.
_NORMAL_SEED, _NORMAL_DRAWS = 0, 10_000


def stable_scale(values: Floats, kind: Kind) -> tuple[Transform, Transform]:
    """A variance-stabilising transform and its inverse."""
    low, high = _BOUNDS[kind]
    # Some estimators can leave their quantity's range, and must be reported as they are.
    inside = ((values > low if kind == "ratio" else values >= low) & (values <= high)).all()
    return _STABLE_SCALES[kind if inside else "real"]


@dataclass(frozen=True)
class Spread(ABC):
    """A vector of estimates, and how far they may be from the truth."""

    estimate: Floats
    # The entries that rest on a runaway coefficient, if any do.
    arbitrary: Bools | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def se(self) -> Floats:
        """Standard errors."""

    @abstractmethod
    def limits(self, ci_prob: float, simultaneous: bool = False) -> tuple[Floats, Floats]:
        """Equal-tailed limits, for each entry or for all of them at once."""

    @abstractmethod
    def draws(self) -> Floats:
        """Plausible values of the vector, with shape (draws, entries)."""


@dataclass(frozen=True)
class NoSpread(Spread):
    """A bare point estimate."""

    @property
    def se(self) -> Floats:
        return np.full_like(self.estimate, np.nan)

    def limits(self, ci_prob: float, simultaneous: bool = False) -> tuple[Floats, Floats]:
        return self.se, self.se

    def draws(self) -> Floats:
        return np.empty((0, len(self.estimate)))


@dataclass(frozen=True)
class DrawnSpread(Spread):
    """Bootstrap or posterior draws, with percentile limits."""

    values: Floats
    kind: Kind
    # NumPy's name for the rule that places a percentile among the sorted draws.
    rule: Literal["linear", "weibull"] = "linear"
    # 1 or −1 where a draw ran off upwards or downwards, and otherwise 0.
    unbounded: Floats | None = None

    @property
    def se(self) -> Floats:
        if len(self.values) < 2:
            return np.full_like(self.estimate, np.nan)
        if self.unbounded is None:
            return self.values.std(axis=0, ddof=1)
        # A few runaway draws are left out. With more, no standard error describes the spread.
        bounded = self.unbounded == 0
        few = bounded.mean(axis=0) > 0.975
        return np.where(few, self.values.std(axis=0, ddof=1, where=bounded | ~few), np.nan)

    def limits(self, ci_prob: float, simultaneous: bool = False) -> tuple[Floats, Floats]:
        lower, upper = self._percentiles(ci_prob, simultaneous)
        if self.unbounded is None:
            return lower, upper
        rank = max(1, int((len(self.values) + 1) * (1 - ci_prob) / 2))
        down, up = ((self.unbounded == side).sum(axis=0) >= rank for side in (-1, 1))
        low, high = _BOUNDS[self.kind]
        return np.where(down, low, lower), np.where(up, high, upper)

    def _percentiles(self, ci_prob: float, simultaneous: bool) -> tuple[Floats, Floats]:
        shares = [(1 - ci_prob) / 2, 0.5, (1 + ci_prob) / 2]
        lower, middle, upper = np.quantile(self.values, shares, axis=0, method=self.rule)
        if not simultaneous:
            return lower, upper
        # Widen the pointwise band on both sides until it holds ci_prob of the draws whole.
        forward, inverse = stable_scale(self.values, self.kind)
        centre = forward(middle)
        below, above = centre - forward(lower), forward(upper) - centre
        distance = forward(self.values) - centre
        # Tied draws can leave one side without width, so no side counts as under half the other.
        below, above = np.maximum(below, above / 2), np.maximum(above, below / 2)
        reach = np.where(distance > 0, above, below)
        ratio = np.divide(np.abs(distance), reach, out=np.zeros_like(distance), where=reach > 0)
        factor = np.quantile(ratio.max(axis=1), ci_prob, method=self.rule)
        return (
            np.minimum(lower, inverse(centre - factor * below)),
            np.maximum(upper, inverse(centre + factor * above)),
        )

    def draws(self) -> Floats:
        return self.values


@dataclass(frozen=True)
class NormalSpread(Spread):
    """Errors `z @ loadings` for independent standard normal z, kept inside the quantity's range."""

    loadings: Floats
    kind: Kind

    @property
    def se(self) -> Floats:
        return np.sqrt((self.loadings**2).sum(axis=0))

    def shifted(self, errors: Floats) -> Floats:
        """The estimate after first-order errors."""
        if self.kind == "ratio":
            return self.estimate * np.exp(errors / self.estimate)
        low, high = _BOUNDS[self.kind]
        return np.clip(
            self.estimate + errors, np.minimum(low, self.estimate), np.maximum(high, self.estimate)
        )

    def _errors(self) -> Floats:
        generator = np.random.default_rng(_NORMAL_SEED)
        return generator.standard_normal((_NORMAL_DRAWS, len(self.loadings))) @ self.loadings

    def limits(self, ci_prob: float, simultaneous: bool = False) -> tuple[Floats, Floats]:
        se = self.se
        factor = ndtri((1 + ci_prob) / 2)
        if simultaneous:
            largest = (np.abs(self._errors()) / np.where(se > 0, se, np.inf)).max(axis=1)
            factor = max(factor, np.quantile(largest, ci_prob))
        return self.shifted(-factor * se), self.shifted(factor * se)

    def draws(self) -> Floats:
        return self.shifted(self._errors())


@dataclass(frozen=True)
class HazardScaleSpread(NormalSpread):
    """Errors in a risk that are normal for its cumulative hazard (Joly 1998, section 2.5)."""

    def shifted(self, errors: Floats) -> Floats:
        survival = 1 - self.estimate
        change = errors / np.where(survival > 0, survival, np.inf)
        with np.errstate(over="ignore"):
            return np.maximum(1 - survival * np.exp(-change), 0)


@dataclass(frozen=True)
class LogSpread(NormalSpread):
    """Errors that are normal for the log of a rate, or of a risk's cumulative hazard."""

    def shifted(self, errors: Floats) -> Floats:
        with np.errstate(all="ignore"):
            if self.kind == "rate":
                moved = self.estimate * np.exp(errors / self.estimate)
            else:
                cumulative = -np.log1p(-self.estimate)
                change = errors / ((1 - self.estimate) * cumulative)
                moved = -np.expm1(-cumulative * np.exp(change))
        # An estimate of exactly 0 or 1, as at birth, has no error.
        return np.where(np.isnan(moved), self.estimate, moved)
