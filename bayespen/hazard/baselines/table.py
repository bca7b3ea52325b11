"""Non-carriers' rates taken as known."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.data.rates.life_table import LifeTable
from bayespen.errors import DataError
from bayespen.hazard.baselines.form import Baseline, FreeBaseline, GivenTerms, Grid, Pullback
from bayespen.inference.priors import Priors
from bayespen.storable import storable


@dataclass(frozen=True, eq=False)
class TabledBaseline(Baseline):
    """A form that follows a population's table, with a stratum for each of its levels."""

    table: LifeTable

    @property
    def n_strata(self) -> int:
        return len(self.table.levels)

    def strata_of(self, profiles: pd.DataFrame) -> Ints:
        return self.table.rows_of(profiles)

    def rates_at(self, ages: Floats) -> Floats:
        """The table's rates: (strata, ages). Age 15 lies in the band from 15 to 19."""
        return self.table.hazard(ages, self.table.levels, side="right")

    def onset_ages(self, grid: Grid) -> Floats:
        """The ages at which the onsets read their rates.

        In whole years, an onset at 15 is in the band from 15. Among finer ages 15.0 may have been
        rounded from either side, and takes the rate that led up to it unless that is 0.
        """
        ages = grid.onset_ages
        if (ages == np.floor(ages)).all():
            return ages
        before = np.nextafter(ages, 0)
        return np.where((self.rates_at(before)[: grid.strata] > 0).all(axis=0), before, ages)

    def rates_at_onsets(self, grid: Grid) -> Floats:
        """Each stratum's rate at each onset age, which must not be 0 if the onset is its own."""
        rates = self.rates_at(self.onset_ages(grid))[: grid.strata].ravel()
        impossible = np.tile(grid.onset_ages, grid.strata)[(rates == 0) & (grid.onset_counts > 0)]
        if len(impossible):
            raise DataError(
                f"{self.table.name} has a rate of 0 at age {impossible[0]:g}, where the data have "
                "an onset. Give that band a small positive rate."
            )
        return rates


@storable("table_baseline")
@dataclass(frozen=True, eq=False)
class TableBaseline(TabledBaseline):
    """The table's own rates, without parameters."""

    is_average = True

    def describe(self) -> str:
        return f"non-carriers' rates fixed to a table: {self.table.describe()}"

    def within(self, strata: Ints) -> "TableBaseline":
        return TableBaseline(table_of(self.table, strata))

    def cumulative(self, parameters: Parameters, ages: Floats) -> Floats:
        return self.table.cumulative_hazard(ages, self.table.levels)[None]

    def hazard(self, parameters: Parameters, ages: Floats) -> Floats:
        return self.rates_at(ages)[None]

    def to_numpy(self, grid: Grid) -> FreeBaseline:
        return _Known(*self._on_grid(grid))

    def to_pymc(self, grid: Grid, priors: Priors) -> GivenTerms:
        from bayespen.inference.compat import pm

        increments, log_hazard = self._on_grid(grid)
        known = pm.Data("table_increments", increments), pm.Data("table_log_hazard", log_hazard)
        return lambda terms: known

    def _on_grid(self, grid: Grid) -> tuple[Floats, Floats]:
        rates = self.rates_at_onsets(grid)
        increments = np.diff(self.cumulative({}, grid.edges)[0, : grid.strata]).ravel()
        return increments, np.log(np.where(rates > 0, rates, 1))


def table_of(table: LifeTable, strata: Ints | list[int]) -> LifeTable:
    """The rates of these strata alone, in their order."""
    levels = table.levels.iloc[strata].reset_index(drop=True)
    return replace(table, rates=table.rates[strata], levels=levels)


class _Known(FreeBaseline):
    def __init__(self, increments: Floats, log_hazard: Floats) -> None:
        super().__init__({})
        self.increments, self.log_hazard = increments, log_hazard

    def evaluate(self, free: Floats) -> tuple[Floats, Floats, float, Pullback]:
        return self.increments, self.log_hazard, 0.0, lambda cells, onsets: free
