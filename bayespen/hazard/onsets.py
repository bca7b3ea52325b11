"""The study's onset ages, which place knots and set the scales of parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayespen.arrays import Floats
from bayespen.data.table.follow_up import FollowUp


@dataclass(frozen=True, eq=False)
class Onsets:
    """Each onset's age, or a point inside its interval, in order."""

    ages: Floats
    # Sampling weights, in units of the study's lightest row.
    weights: Floats
    # Onsets per unit of time at risk.
    crude_rate: float

    def __len__(self) -> int:
        return len(self.ages)

    @classmethod
    def of(cls, follow_up: FollowUp, weights: Floats) -> "Onsets":
        """Gather the onsets of the rows, which have these sampling weights."""
        affected, weights = follow_up.affected, weights / weights[weights > 0].min()
        lower, upper = follow_up.lower[affected], follow_up.upper[affected]
        # Hazards mostly rise with age, so an onset tends to lie late in its interval.
        ages = np.where(lower == upper, upper, (lower + 2 * upper) / 3)
        time = weights @ (follow_up.lower - follow_up.entry)
        time += weights[affected] @ (upper - lower) / 2
        order = np.argsort(ages)
        return cls(ages[order], weights[affected][order], weights[affected].sum() / time)

    @cached_property
    def distribution(self) -> tuple[Floats, Floats]:
        """The distinct ages, and the weighted share of the onsets at each."""
        ages, index = np.unique(self.ages, return_inverse=True)
        return ages, np.bincount(index, self.weights) / self.weights.sum()

    def quantiles(self, shares: Floats) -> Floats:
        """NumPy's default quantiles, had each onset been repeated as often as its weight."""
        passed = np.cumsum(self.weights)
        ranks = np.column_stack([passed - self.weights, passed - 1]).ravel()
        return np.interp(shares * ranks[-1], ranks, self.ages.repeat(2))
