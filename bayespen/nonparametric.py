"""Kaplan-Meier and Nelson-Aalen curves, with weights and delayed entry, in n log n time.

A person is at risk on (entry, age], and at birth too if entry is 0. Inputs are checked arrays, one
value a person or period.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayespen.arrays import Bools, Floats
from bayespen.storable import storable


@storable("step_curve")
@dataclass(frozen=True)
class StepCurve:
    """A right-continuous step function: `start`, then `values[k]` from `ages[k]` on."""

    ages: Floats
    values: Floats
    start: float

    def __call__(self, ages: ArrayLike, before: bool = False) -> Floats:
        """The value at each age, or just before it. The last value is carried forward."""
        steps = np.searchsorted(self.ages, np.asarray(ages), side="left" if before else "right")
        return np.concatenate([[self.start], self.values])[steps]


@storable("risk_sets")
@dataclass(frozen=True)
class RiskSets:
    """The distinct onset ages, and the total weight of the onsets and of those at risk at each."""

    ages: Floats
    onsets: Floats
    at_risk: Floats

    @property
    def hazard(self) -> Floats:
        """The share of those at risk who have their onset at each age."""
        return self.onsets / self.at_risk

    @property
    def emptied_at(self) -> float | None:
        """The first age at which everyone at risk has their onset, if later onsets follow.

        Kaplan-Meier is 0 from there on, whatever later entrants show: it is not identified.
        """
        emptied = np.flatnonzero(self.onsets[:-1] >= self.at_risk[:-1])
        return float(self.ages[emptied[0]]) if len(emptied) else None

    def kaplan_meier(self) -> StepCurve:
        """The product-limit estimate of survival."""
        return StepCurve(self.ages, np.cumprod(1 - self.hazard), 1.0)

    def nelson_aalen(self) -> StepCurve:
        """The estimate of the cumulative hazard."""
        return StepCurve(self.ages, np.cumsum(self.hazard), 0.0)


def risk_sets(
    age: Floats, affected: Bools, *, entry: Floats | None = None, weights: Floats | None = None
) -> RiskSets:
    """Tabulate onsets and people at risk. Rows with no weight or no time at risk add nothing."""
    age, affected = np.asarray(age, dtype=float), np.asarray(affected, dtype=bool)
    weight = np.ones(len(age)) if weights is None else np.asarray(weights, dtype=float)
    start = np.zeros(len(age)) if entry is None else np.asarray(entry, dtype=float)
    start = np.where(start == 0, -np.inf, start)
    used = (weight > 0) & (start < age)
    age, affected, weight, start = age[used], affected[used], weight[used], start[used]

    ages, slot = np.unique(age[affected], return_inverse=True)
    onsets = np.bincount(slot, weight[affected], len(ages)).astype(float)
    # A row outlives the onset ages numbered from `first` up to, but not including, `last`.
    first = np.searchsorted(ages, start, side="right")
    last = np.searchsorted(ages, age, side="right") - affected

    def outliving(amount: Floats | None) -> Floats:
        size = len(ages) + 1
        change = np.bincount(last, amount, size) - np.bincount(first, amount, size)
        return np.cumsum(change[::-1])[::-1][1:]

    # Whole counts say exactly where nobody is left; sums of weights leave rounding error there.
    survivors = np.where(outliving(None) > 0, np.maximum(outliving(weight), 0), 0.0)
    return RiskSets(ages, onsets, onsets + survivors)


def kaplan_meier(
    age: Floats, affected: Bools, *, entry: Floats | None = None, weights: Floats | None = None
) -> StepCurve:
    """The Kaplan-Meier survival curve."""
    return risk_sets(age, affected, entry=entry, weights=weights).kaplan_meier()


def nelson_aalen(
    age: Floats, affected: Bools, *, entry: Floats | None = None, weights: Floats | None = None
) -> StepCurve:
    """The Nelson-Aalen cumulative hazard."""
    return risk_sets(age, affected, entry=entry, weights=weights).nelson_aalen()
