"""The forms of the baseline hazard λ0(t).

Curves have shape (draws, strata, ages). Only a population's table has more than one stratum.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.data.rates.life_table import LifeTable
from bayespen.splines import SplineBasis
from bayespen.storable import storable


class Baseline(ABC):
    """A cumulative hazard as a function of named parameters."""

    @abstractmethod
    def cumulative(self, parameters: Parameters, ages: Floats) -> Floats:
        """Λ0 at each age."""

    @abstractmethod
    def hazard(self, parameters: Parameters, ages: Floats) -> Floats:
        """λ0 at each age."""

    def strata_of(self, profiles: pd.DataFrame) -> Ints:
        """Each profile's stratum."""
        return np.zeros(len(profiles), dtype=np.int64)


@storable("step_baseline")
@dataclass(frozen=True, eq=False)
class StepBaseline(Baseline):
    """A jump, `baseline_jumps`, at each distinct onset age."""

    ages: Floats

    def cumulative(self, parameters: Parameters, ages: Floats) -> Floats:
        totals = np.pad(np.cumsum(parameters["baseline_jumps"], axis=1), ((0, 0), (1, 0)))
        return totals[:, None, np.searchsorted(self.ages, ages, side="right")]

    def hazard(self, parameters: Parameters, ages: Floats) -> Floats:
        raise ValueError(
            'A step baseline has no hazard curve. Use baseline="spline" or "weibull", or ask for '
            "risk(), cumulative_hazard() or hazard_ratio()."
        )


@storable("spline_baseline")
@dataclass(frozen=True, eq=False)
class SplineBaseline(Baseline):
    """M-splines with weights `baseline_weights`."""

    basis: SplineBasis

    def cumulative(self, parameters: Parameters, ages: Floats) -> Floats:
        return (parameters["baseline_weights"] @ self.basis.i_splines(ages).T)[:, None]

    def hazard(self, parameters: Parameters, ages: Floats) -> Floats:
        return (parameters["baseline_weights"] @ self.basis.m_splines(ages).T)[:, None]


@storable("weibull_baseline")
@dataclass(frozen=True, eq=False)
class WeibullBaseline(Baseline):
    """Λ0(t) = `baseline_height` · (t / pivot) ** `baseline_shape`.

    With the pivot among the onset ages the two are nearly uncorrelated, unlike shape and scale.
    """

    pivot: float

    def cumulative(self, parameters: Parameters, ages: Floats) -> Floats:
        height, shape = parameters["baseline_height"], parameters["baseline_shape"]
        return height[:, None, None] * (ages / self.pivot) ** shape[:, None, None]

    def hazard(self, parameters: Parameters, ages: Floats) -> Floats:
        height, shape = parameters["baseline_height"], parameters["baseline_shape"]
        with np.errstate(divide="ignore"):
            power = (ages / self.pivot) ** (shape[:, None, None] - 1)
        return (height * shape / self.pivot)[:, None, None] * power


@storable("table_baseline")
@dataclass(frozen=True, eq=False)
class TableBaseline(Baseline):
    """Non-carriers' rates taken as known, from a population's table."""

    table: LifeTable

    def cumulative(self, parameters: Parameters, ages: Floats) -> Floats:
        return self.table.cumulative_hazard(ages, self.table.levels)[None]

    def hazard(self, parameters: Parameters, ages: Floats) -> Floats:
        return self.table.hazard(ages, self.table.levels)[None]

    def strata_of(self, profiles: pd.DataFrame) -> Ints:
        return self.table.rows_of(profiles)
