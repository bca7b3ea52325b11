"""The deaths that a study recorded, reduced to what competing risk needs."""

from dataclasses import dataclass

import numpy as np

from bayespen.arrays import Bools, Floats
from bayespen.nonparametric import risk_sets
from bayespen.storable import storable

_MOST_AGES = 400


@storable("deaths")
@dataclass(frozen=True, eq=False)
class Deaths:
    """Deaths without onset at each age, among those `at_risk`: alive and unaffected."""

    ages: Floats
    deaths: Floats
    at_risk: Floats

    @classmethod
    def from_rows(
        cls,
        age: Floats,
        affected: Bools,
        died: Bools,
        entry: Floats | None = None,
        weights: Floats | None = None,
    ) -> "Deaths":
        """Tabulate people or periods. `died` marks death at `age`, unless there was an onset."""
        affected, died = np.asarray(affected, dtype=bool), np.asarray(died, dtype=bool)
        # An onset comes before a death at the same age, so it has left that age's risk set.
        leaves = np.where(affected, np.nextafter(np.asarray(age, dtype=float), -np.inf), age)
        died = died & ~affected
        if weights is not None and died.any():
            # Scaled to Kish's effective number of deaths, which `hazards` takes for a count.
            weights = weights * weights[died].sum() / (weights[died] ** 2).sum()
        sets = risk_sets(leaves, died, entry=entry, weights=weights)
        if len(sets.ages) <= _MOST_AGES:
            return cls(sets.ages, sets.onsets, sets.at_risk)
        # Merge neighbours, at their mean age, into one step with the same fall in survival.
        first = np.linspace(0, len(sets.ages), _MOST_AGES, endpoint=False).astype(int)
        deaths = np.add.reduceat(sets.onsets, first)
        ages = np.add.reduceat(sets.onsets * sets.ages, first) / deaths
        return cls(ages, deaths, deaths / (1 - np.multiply.reduceat(1 - sets.hazard, first)))

    def hazards(self, draws: int = 0) -> Floats:
        """The chance of death at each age: one row of estimates, or Bayesian bootstrap draws."""
        if not draws:
            return (self.deaths / self.at_risk)[None]
        # A fixed stream keeps a fit's intervals the same at every call.
        generator = np.random.default_rng(1)
        shape = (draws, len(self.ages))
        dying = generator.standard_gamma(self.deaths, shape)
        surviving = generator.standard_gamma(np.maximum(self.at_risk - self.deaths, 0), shape)
        return dying / (dying + surviving)
