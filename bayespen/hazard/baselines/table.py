"""Non-carriers' rates taken as known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.data.rates.life_table import LifeTable
from bayespen.errors import DataError
from bayespen.hazard.baselines.form import Baseline, FreeBaseline, Grid, Pullback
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

    def rates_at_onsets(self, grid: Grid) -> Floats:
        """Each stratum's rate at each onset age, which must not be 0 if the onset is its own."""
        rates = self.table.hazard(grid.onset_ages, self.table.levels)[: grid.strata].ravel()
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
        return "non-carriers' rates fixed to a table"

    def cumulative(self, parameters: Parameters, ages: Floats) -> Floats:
        return self.table.cumulative_hazard(ages, self.table.levels)[None]

    def hazard(self, parameters: Parameters, ages: Floats) -> Floats:
        return self.table.hazard(ages, self.table.levels)[None]

    def to_numpy(self, grid: Grid) -> FreeBaseline:
        return _Known(*self._on_grid(grid))

    def to_pymc(self, grid: Grid, priors: Priors) -> tuple[Any, Any]:
        from bayespen.inference.compat import pm

        increments, log_hazard = self._on_grid(grid)
        return pm.Data("table_increments", increments), pm.Data("table_log_hazard", log_hazard)

    def _on_grid(self, grid: Grid) -> tuple[Floats, Floats]:
        rates = self.rates_at_onsets(grid)
        increments = np.diff(self.cumulative({}, grid.edges)[0, : grid.strata]).ravel()
        return increments, np.log(np.where(rates > 0, rates, 1))


class _Known(FreeBaseline):
    def __init__(self, increments: Floats, log_hazard: Floats) -> None:
        super().__init__({})
        self.increments, self.log_hazard = increments, log_hazard

    def evaluate(self, free: Floats) -> tuple[Floats, Floats, float, Pullback]:
        return self.increments, self.log_hazard, 0.0, lambda cells, onsets: free
