"""The deaths that a study recorded, as counts by age or as a fitted hazard."""

from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.data.formulas.strata import find_level
from bayespen.data.table.roles import header_key
from bayespen.data.table.values import text_of
from bayespen.errors import warn
from bayespen.nonparametric import risk_sets
from bayespen.results.curves import Curves
from bayespen.results.uncertainty import Uncertainty
from bayespen.storable import storable

_MOST_AGES, _MOST_PARTS = 400, 100


@storable("fitted_deaths")
@dataclass(frozen=True, eq=False)
class FittedDeaths:
    """A fit of death without onset, by genotype and covariates. Its risk is the net risk."""

    curves: Curves
    parameters: Parameters
    uncertainty: Uncertainty

    def alive(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        """The chance of not having died by each age: (draws, profiles, ages)."""
        inside = np.clip(ages, *self.curves.ages_of("risk"))
        return 1 - self.curves.risk(parameters, inside, group, profiles)


@storable("deaths")
@dataclass(frozen=True, eq=False)
class Deaths:
    """Deaths without onset at each age, among those `at_risk`: alive and unaffected."""

    ages: Floats
    deaths: Floats
    at_risk: Floats
    # Whose deaths these are, and the same for each level and combination of levels of covariates.
    levels: dict[str, Any] = field(default_factory=dict)
    parts: "tuple[Deaths, ...]" = ()

    @classmethod
    def from_rows(
        cls,
        age: Floats,
        affected: Bools,
        died: Bools,
        entry: Floats | None = None,
        weights: Floats | None = None,
        levels: pd.DataFrame | None = None,
    ) -> "Deaths":
        """Tabulate people or periods. `died` marks death at `age`, unless there was an onset.

        `levels` holds the rows' discrete covariates, by which the deaths can later be split.
        """
        affected, died = np.asarray(affected, dtype=bool), np.asarray(died, dtype=bool)
        if levels is not None:
            columns: list[Any] = [np.asarray(age), affected, died, entry, weights]
            parts = []
            for cell, rows in _cells(levels):
                chosen: list[Any] = [None if c is None else c[rows] for c in columns]
                parts.append(replace(cls.from_rows(*chosen), levels=cell))
            return replace(cls.from_rows(*columns), parts=tuple(parts))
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

    @property
    def splits(self) -> dict[str, list[Any]]:
        """The levels of each covariate by which the deaths were kept."""
        found: dict[str, list[Any]] = {}
        for part in self.parts:
            if len(part.levels) == 1:
                ((name, level),) = part.levels.items()
                found.setdefault(name, []).append(level)
        return found

    def among(self, profiles: pd.DataFrame) -> "Deaths":
        """The deaths of those who have the levels that all of `profiles` share."""
        columns, shared = {header_key(name): column for name, column in profiles.items()}, {}
        for name, levels in self.splits.items():
            column = columns.get(header_key(name))
            if column is not None and column.nunique() == 1:
                shared[name] = levels[find_level(name, column.iloc[0], list(map(text_of, levels)))]
        fitting = (part for part in (self, *self.parts) if part.levels.items() <= shared.items())
        part = max(fitting, key=lambda part: len(part.levels))
        if pooled := [name for name in shared if name not in part.levels]:
            warn(f"The study's deaths are not split by {' and '.join(pooled)} here, but pooled.")
        if not len(part.ages):
            who = " and ".join(f"{name} = {text_of(level)}" for name, level in part.levels.items())
            warn(f"The data record no deaths before onset with {who}, so that risk ignores death.")
        return part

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


def _cells(levels: pd.DataFrame) -> list[tuple[dict[str, Any], Any]]:
    """The levels and rows of each covariate's cells, then of each pair's, while they are few."""
    cells: list[tuple[dict[str, Any], Any]] = []
    for size in range(1, min(len(levels.columns), 3) + 1):
        for names in combinations(levels.columns, size):
            found = levels.groupby(list(names), observed=True).indices
            if len(cells) + len(found) <= _MOST_PARTS:
                keys = (key if isinstance(key, tuple) else (key,) for key in found)
                labels = (dict(zip(names, key, strict=True)) for key in keys)
                cells += zip(labels, found.values(), strict=True)
    return cells
