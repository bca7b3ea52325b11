"""What a design must say about its curves for `Fit` to make every table and plot."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.data.formulas.covariates import Covariates
from bayespen.results.averaging import average

# The range of a quantity, which decides the scale on which its bands are built. Unlike a
# "rate", something "nonnegative" may be estimated at 0, so it never has limits on the log scale.
Kind = Literal["probability", "rate", "nonnegative", "ratio", "real"]

# The group that carries no variant, in models of one gene, of two and of more.
WITHOUT_VARIANT = ("noncarrier", "neither", "none")


@dataclass(frozen=True)
class SummaryRow:
    """One row of `Fit.summary`, with its value in each draw."""

    name: str
    values: Floats
    scale: str
    is_log_ratio: bool = False
    kind: Kind = "real"
    # Its name in figures and reports, where `readable` would not find a good one from `name`.
    label: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class Curves(ABC):
    """A design's map from parameters to curves, as a `@storable` frozen dataclass.

    Every array in `parameters` has a leading axis of draws. `profiles` holds one row of
    covariates per curve, and one row without columns if there are none. Curves come back with
    shape (draws, profiles, ages). Ages are inside `ages_of(quantity)` but in any order.
    """

    first_age: float
    last_age: float
    groups: tuple[str, ...] = ("all",)
    covariates: Covariates | None = None
    # Blank, or a phrase such as "unaffected at 65".
    conditional_on: str = ""
    # Its name, in a model of several.
    disease: str = ""

    @abstractmethod
    def risk(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        """The probability of onset by each age."""

    def hazard(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        """The rate of onset among the unaffected."""
        raise ValueError(
            "This fit is a step function, so it has no hazard curve. "
            "Use risk() or cumulative_hazard(), or fit a smooth model."
        )

    @property
    def compared_groups(self) -> tuple[str, ...]:
        """The groups that have a hazard ratio against the baseline group."""
        return ()

    def log_hazard_ratio(
        self, parameters: Parameters, ages: Floats, group: str, profiles: pd.DataFrame
    ) -> Floats:
        """The log hazard of one of `compared_groups`, less that of the baseline group."""
        raise ValueError(
            "This model has no genotypes to compare. See summary() for the covariates' effects."
        )

    def terms(self, parameters: Parameters) -> list[SummaryRow]:
        """The rows of the summary."""
        return []

    def runaways(self, parameters: Parameters) -> dict[str, Bools]:
        """Mark the entries of maximum-likelihood parameters that ran off towards infinity."""
        diseases = [part for part in self.parts().values() if part is not self]
        return {name: mask for part in diseases for name, mask in part.runaways(parameters).items()}

    def fixed_effects(self, ages: Floats, group: str, profiles: pd.DataFrame) -> Floats:
        """The columns that free coefficients multiply in the log hazard: (profiles, ages, columns).

        One formula lies inside another if its columns are combinations of the other's.
        """
        if self.covariates is None:
            return np.empty((len(profiles), len(ages), 0))
        return np.repeat(self.covariates.matrix(profiles)[:, None], len(ages), axis=1)

    @property
    def pooled(self) -> Mapping[str, pd.DataFrame]:
        """For each variable whose levels are pooled: `people` and `onsets`, indexed by level."""
        return {}

    def parts(self) -> "Mapping[str, Curves]":
        """The curves of each disease, by name. One that is alone has no name."""
        return {"": self}

    @property
    def competing(self) -> "Curves":
        """The curves of all the onsets that end being unaffected."""
        return self

    def condition_of(self, quantity: str) -> str:
        """What must be quoted with a "risk", "hazard" or "hazard_ratio"."""
        return self.conditional_on

    def ages_of(self, quantity: str) -> tuple[float, float]:
        """The ages between which the data support "risk", "hazard" or "hazard_ratio"."""
        return self.first_age, self.last_age

    def ages_for(self, group: str, quantity: str) -> tuple[float, float]:
        """`ages_of`, or more for a group whose curve is a table's own and needs no data."""
        return self.ages_of(quantity)

    @property
    def steps(self) -> Floats | None:
        """The ages at which the risk jumps, or None if it is continuous."""
        return None

    @property
    def zero_until(self) -> float:
        """The age before which every draw of a step curve is 0, only because no onset was seen."""
        return self.first_age

    def mean_risk(
        self,
        parameters: Parameters,
        ages: Floats,
        group: str,
        profiles: pd.DataFrame,
        weights: Floats,
    ) -> Floats:
        """The risk in a population that holds `profiles` in shares `weights`: (draws, ages)."""

        def curve(parameters: Parameters, ages: Floats, profiles: pd.DataFrame) -> Floats:
            return self.risk(parameters, ages, group, profiles)

        return average(curve, parameters, ages, profiles, weights)

    def mean_hazard(
        self,
        parameters: Parameters,
        ages: Floats,
        group: str,
        profiles: pd.DataFrame,
        weights: Floats,
    ) -> Floats:
        """The hazard in that population, whose frail members leave it first."""
        if weights.shape == (1,):
            return self.hazard(parameters, ages, group, profiles)[:, 0]

        def curves(parameters: Parameters, ages: Floats, profiles: pd.DataFrame) -> Floats:
            unaffected = 1 - self.risk(parameters, ages, group, profiles)
            density = unaffected * self.hazard(parameters, ages, group, profiles)
            return np.concatenate(np.broadcast_arrays(density, unaffected), axis=2)

        density, survival = np.split(average(curves, parameters, ages, profiles, weights), 2, -1)
        with np.errstate(invalid="ignore"):
            return np.divide(density, survival)

    def mean_hazard_ratio(
        self,
        parameters: Parameters,
        ages: Floats,
        group: str,
        profiles: pd.DataFrame,
        weights: Floats,
    ) -> Floats:
        """The geometric mean of the ratios between people of the same profile."""

        def curve(parameters: Parameters, ages: Floats, profiles: pd.DataFrame) -> Floats:
            return self.log_hazard_ratio(parameters, ages, group, profiles)

        return np.exp(average(curve, parameters, ages, profiles, weights))
