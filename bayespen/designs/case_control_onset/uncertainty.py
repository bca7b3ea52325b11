"""The paper's standard errors, and limits that follow the profile likelihood of π."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import ndtri

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.designs.case_control_onset import reference
from bayespen.designs.case_control_onset.counts import Steps
from bayespen.designs.case_control_onset.likelihood import Point
from bayespen.results.curves import Kind
from bayespen.results.spread import NormalSpread, Spread
from bayespen.results.uncertainty import Gaussian, Quantity, Uncertainty, one_draw
from bayespen.storable import storable

# The covariance of a table's values is a dense matrix, so its size is limited.
MAX_STEPS_AT_ONCE = 4000


@dataclass(frozen=True)
class ProfileSpread(NormalSpread):
    """Limits that add, in squares, the error from π and the error that remains given π.

    The first is how far the curve moves as π goes to its profile limit. Errors of a positive
    quantity are added on the log scale. In large studies this is the Wald interval; in small ones
    it respects the skew and the bounds of π.
    """

    se_given_pi: Floats
    # From a z value to the quantity at the two profile limits of π.
    at_profile_limits: Callable[[float], Floats]

    def limits(self, ci_prob: float, simultaneous: bool = False) -> tuple[Floats, Floats]:
        z = float(ndtri((1 + ci_prob) / 2))
        if simultaneous:
            largest = (np.abs(self._errors()) / np.where(self.se > 0, self.se, np.inf)).max(axis=1)
            z = max(z, float(np.quantile(largest, ci_prob)))
        values = np.vstack([self.estimate, self.at_profile_limits(z)])
        noise = z * self.se_given_pi
        if self.kind != "real":
            noise = noise / np.where(self.estimate > 0, self.estimate, np.inf)
            values = np.log(np.maximum(values, 1e-300))
        with np.errstate(invalid="ignore"):  # an infinite cumulative hazard has no limits
            lower = values[0] - np.hypot(noise, values[0] - values.min(axis=0))
            upper = values[0] + np.hypot(noise, values.max(axis=0) - values[0])
        if self.kind == "real":
            return lower, upper
        lower, upper = (np.where(end < -600, 0.0, np.exp(end)) for end in (lower, upper))
        upper = np.minimum(upper, 1.0) if self.kind == "probability" else upper
        return np.minimum(lower, self.estimate), np.maximum(upper, self.estimate)


@dataclass(frozen=True)
class CountSpread(Spread):
    """Limits that allow for onsets that could have been seen at the oldest ages, but were not.

    The top of a curve with a fixed end rests on a few onsets among a few cases. Errors estimated
    from those alone are smallest just when too few were seen. A count's exact upper limit lies
    about (z² + 2)/3 above the normal one, so the limit moves as that many more onsets would.
    """

    plain: Spread
    # From a number of further onsets at the last step to the quantity.
    with_onsets: Callable[[float], Floats]

    @property
    def se(self) -> Floats:
        return self.plain.se

    def limits(self, ci_prob: float, simultaneous: bool = False) -> tuple[Floats, Floats]:
        lower, upper = self.plain.limits(ci_prob, simultaneous)
        moved = self.with_onsets((ndtri((1 + ci_prob) / 2) ** 2 + 2) / 3)
        usable = (self.estimate > 0) & np.isfinite(self.estimate)
        factor = np.divide(moved, self.estimate, out=np.ones(len(moved)), where=usable)
        return np.minimum(lower, lower * factor), np.maximum(upper, upper * factor)

    def draws(self) -> Floats:
        return self.plain.draws()


@storable("onset_efficient")
@dataclass(frozen=True, eq=False)
class Efficient(Uncertainty):
    """Standard errors from the counts, in time linear in the number of onsets.

    The variance of section 4 of the paper is the inverse information at the plug-in estimate. It
    serves the one-step estimator and the NPMLE, whose own observed information often fails in
    small studies.
    """

    steps: Steps
    estimator: str
    known_pi: float | None

    @property
    def label(self) -> str:
        if self.estimator == "lynden_bell":
            return "Wald intervals from the cases' risk sets"
        if self.known_pi is not None:
            return "Wald intervals, given pi"
        if self.estimator == "one_step":
            return "Wald intervals; profile likelihood for pi itself"
        return "profile likelihood for pi, with Wald intervals given pi"

    @cached_property
    def _plug_in(self) -> Point:
        return reference.plug_in(self.steps, self.known_pi).point

    @cached_property
    def _profile(self) -> Callable[[float], tuple[Point, Point]]:
        best = reference.npmle(self._plug_in, free_pi=True).point
        return cache(lambda z: reference.profile_limits(best, z))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Leave the caches behind when a fit is sent to another process."""
        return type(self), (self.steps, self.estimator, self.known_pi)

    def spread(self, quantity: Quantity, estimate: Parameters, kind: Kind, ages: Floats) -> Spread:
        step = self._steps_at(ages)
        value = quantity(one_draw(estimate))[0]
        if self.estimator == "lynden_bell":
            _, of_rises = reference.lynden_bell(self.steps)
            variance = np.append(np.cumsum(1 / of_rises[::-1])[::-1], 0.0)
            covariance = variance[np.maximum.outer(step, step)]
            at = self._reduced(estimate["distribution"], estimate.get("pi", 1.0), step)
            return NormalSpread(value, _errors(quantity, at, covariance), kind)

        free_pi = self.known_pi is None
        information = reference.efficient_system(self._plug_in, free_pi)[2]
        loadings = _errors(quantity, self._at(self._plug_in, step), information.covariance(step))
        loadings[:, np.isinf(value)] = np.nan
        # On its bound π has no Wald error, so there the one-step limits need the profile too.
        inside = self._plug_in.pi < reference.LARGEST_PLUG_IN_PI
        if not free_pi or (self.estimator == "one_step" and len(ages) and inside):
            return NormalSpread(value, loadings, kind)

        def at_profile_limits(z: float) -> Floats:
            ends = [one_draw(self._at(point, step)) for point in self._profile(z)]
            return np.vstack([quantity(end) for end in ends])

        at = self._reduced(estimate["distribution"], estimate["pi"], step)
        given_pi = _errors(quantity, at, information.first(1).covariance(step))
        se_given_pi = np.sqrt((given_pi**2).sum(axis=0))
        return ProfileSpread(value, loadings, kind, se_given_pi, at_profile_limits)

    def _steps_at(self, ages: Floats) -> Ints:
        """The steps on which the ages lie, and the last one, so that there is always one."""
        step = np.searchsorted(self.steps.ages, np.append(ages, np.inf), side="right") - 1
        step = np.unique(step[step >= 0])
        if len(step) > MAX_STEPS_AT_ONCE:
            raise ValueError(
                f"These ages lie on {len(step):,} steps of the curve, and one table takes at most "
                f"{MAX_STEPS_AT_ONCE:,}. Ask for fewer ages at a time."
            )
        return step

    def _at(self, point: Point, step: Ints) -> Parameters:
        return self._reduced(np.exp(point.log_distribution), point.pi, step)

    def _reduced(self, distribution: Floats, pi: Floats | float, step: Ints) -> Parameters:
        """Parameters that hold only the steps that a quantity reads."""
        ages = self.steps.ages[step]
        return {"ages": ages, "distribution": distribution[step], "pi": np.array(pi)}


def _errors(quantity: Quantity, at: Parameters, covariance: Floats) -> Floats:
    """The delta method, from a covariance of log F0 and then, if they follow, log c and π."""
    f0 = at["distribution"]
    varying = {"distribution": f0}
    rows, scale = np.arange(len(f0)), f0
    if len(covariance) == len(f0) + 2:
        varying["pi"] = at["pi"]
        rows, scale = np.append(rows, -1), np.append(scale, 1.0)
    covariance = covariance[np.ix_(rows, rows)] * np.outer(scale, scale)
    # A risk of 1 has an infinite cumulative hazard, whose error is NaN.
    with np.errstate(invalid="ignore"):
        spread = Gaussian.from_covariance(varying, covariance).spread(quantity, at, "real", f0[:0])
    assert isinstance(spread, NormalSpread)
    return spread.loadings
