"""The distinct rows of a study, which are all that the solver and the graph see."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from bayespen.arrays import Bools, Floats, Ints

Regression = Literal["proportional", "additive", "accelerated"]


@dataclass(frozen=True, eq=False)
class Records:
    """Onsets in (`lower`, `upper`] of people seen only if it falls in (`entry`, `truncation`].

    `upper` is infinite for the censored and equals `lower` for an exact onset. `truncation` is
    infinite where there is none. Each row stands for `count` people or periods, whose covariates
    are row `profile` of `design`. An age of 0 is the moment before birth where it starts a stretch,
    so an onset at birth lies in the interval (0, 0].
    """

    entry: Floats
    lower: Floats
    upper: Floats
    truncation: Floats
    count: Floats
    profile: Ints
    design: Floats
    # The lowest entry age, counting people who left at once and so have no row here.
    first_age: float
    # With sampling weights, `count` sums them in units of the onsets' mean weight, which keeps
    # the number of onsets. `squares` sums their squares, if they are not all equal.
    mean_weight: float = 1.0
    squares: Floats | None = None

    @cached_property
    def affected(self) -> Bools:
        return np.isfinite(self.upper)

    @cached_property
    def exact(self) -> Ints:
        """The rows whose onset came at a known age after birth."""
        return np.flatnonzero((self.lower == self.upper) & (self.upper > 0))

    @cached_property
    def later_onsets(self) -> tuple[Floats, Floats]:
        """The rough age and the count of each row with an onset that was not at birth."""
        rows = self.affected & (self.upper > 0)
        return self.midpoint[rows], self.count[rows]

    @cached_property
    def birth_share(self) -> float:
        """The share who were affected at birth, of those who were followed from it."""
        born_affected = float(self.count @ (self.upper == 0))
        return born_affected and born_affected / float(self.count @ (self.entry == 0))

    @cached_property
    def unaffected_at_birth(self) -> Bools:
        """The rows whose time at risk includes birth."""
        return (self.entry == 0) & ((self.lower > 0) | ~self.affected)

    @cached_property
    def windows(self) -> tuple[Ints, Floats, Floats, Floats]:
        """The row, start, end and sign of each stretch of age known to hold an onset.

        A censoring interval multiplies the likelihood by its probability, and has sign +1.
        A truncation window divides it, and has sign −1.
        """
        censored = np.flatnonzero(self.affected & ((self.lower < self.upper) | (self.upper == 0)))
        truncated = np.flatnonzero(np.isfinite(self.truncation))
        return (
            np.concatenate([censored, truncated]),
            np.concatenate([self.lower[censored], self.entry[truncated]]),
            np.concatenate([self.upper[censored], self.truncation[truncated]]),
            np.repeat([1.0, -1.0], [len(censored), len(truncated)]),
        )

    @cached_property
    def end_age(self) -> Floats:
        """The age at which each row ends: its censoring, or the latest age of its onset."""
        return np.where(self.affected, self.upper, self.lower)

    @cached_property
    def midpoint(self) -> Floats:
        """The censoring age, or the middle of the onset's interval."""
        return (self.lower + self.end_age) / 2

    @cached_property
    def last_age(self) -> float:
        """The highest finite age, right truncation included."""
        return float(np.where(np.isfinite(self.truncation), self.truncation, self.end_age).max())

    @cached_property
    def onsets(self) -> float:
        return float(self.count @ self.affected)

    @cached_property
    def interval_onsets(self) -> float:
        """How many onsets are known only to an interval."""
        return float(self.count @ (self.affected & (self.lower < self.upper)))

    @cached_property
    def has_truncation(self) -> bool:
        """Whether any row is right-truncated."""
        return bool(np.isfinite(self.truncation).any())

    @cached_property
    def only_cases(self) -> bool:
        """Whether every row is right-truncated, so that nothing shows how common onset is."""
        return bool(np.isfinite(self.truncation).all())

    @cached_property
    def crude_rate(self) -> float:
        """Onsets per unit of time at risk: the scale of the hazard in the data's own units."""
        if self.only_cases:
            return 1 / (self.last_age - self.first_age)
        return float(self.later_onsets[1].sum() / (self.count @ (self.midpoint - self.entry)))

    @cached_property
    def typical_rate(self) -> float:
        """The rate over the middle half of the onsets, which years at no risk do not dilute."""
        if self.only_cases:
            return 2 * self.crude_rate
        ages, count = self.later_onsets
        quartiles = np.quantile(ages, [0.25, 0.75], weights=count, method="inverted_cdf")
        start, end = quartiles + np.array([-1, 1]) * (self.last_age - self.first_age) / 20
        time = np.clip(self.midpoint, start, end) - np.clip(self.entry, start, end)
        return float(count @ ((ages >= start) & (ages <= end)) / (self.count @ time))

    @cached_property
    def anchor(self) -> float:
        """The stiffness of the spring that keeps the total cumulative hazard from falling below 1.

        With right truncation alone every multiple of the distribution fits equally well. The
        penalty picks the one whose hazard is smoothest, which without a floor is the multiple 0,
        where it smooths nothing. This stiffness makes that cost more than any fit can gain.
        """
        return 100 + 10 * self.onsets if self.only_cases else 0.0

    @cached_property
    def mean_covariates(self) -> Floats:
        """The average row of the design, by time at risk, so that cutting periods leaves it be."""
        time = np.bincount(
            self.profile, self.count * (self.midpoint - self.entry), len(self.design)
        )
        return time @ self.design / time.sum()

    def baseline_covariates(self, regression: Regression) -> Floats:
        """The covariates of the hazard that is penalized: zero, as in the paper, where that works.

        A covariate that is nowhere near zero, such as a year of birth, could shrink the baseline
        and its penalty to nothing, so it is taken at its mean. So are all under acceleration,
        which keeps the baseline's clock near the ages on which the knots were placed. A reference
        level without onsets would shrink it too, and gives way to the nearest with some.
        """
        far = np.abs(self.design).min(axis=0) > np.ptp(self.design, axis=0)
        baseline = np.where(far | (regression == "accelerated"), self.mean_covariates, 0.0)
        if regression == "additive" or not len(baseline):
            return baseline
        onsets = np.bincount(self.profile, self.count * self.affected, len(self.design))
        centre, spread = onsets @ self.design / onsets.sum(), np.ptp(self.design, axis=0)
        spanned, step = (
            (self.design[onsets > 0] - centre).round(12) / spread,
            (baseline - centre) / spread,
        )
        reached = spanned.T @ np.linalg.lstsq(spanned.T, step, rcond=1e-8)[0]
        return centre + reached * spread if np.abs(reached - step).max() > 1e-6 else baseline
