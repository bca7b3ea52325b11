"""What a form of baseline must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.hazard.knots import Knots
from bayespen.hazard.onsets import Onsets
from bayespen.inference.priors import Prior, Priors
from bayespen.results.curves import SummaryRow

# From the derivatives by the increments and by the log hazards, to those by the free values.
Pullback = Callable[[Floats, Floats], Floats]
# From the terms' values in a PyMC model, by name, to the grid's increments and log hazards.
GivenTerms = Callable[[Mapping[str, Any]], tuple[Any, Any]]


@dataclass(frozen=True)
class Grid:
    """A likelihood needs Λ0's increments between `edges`, and log λ0 at `onset_ages`.

    It needs them for the first `strata` strata, end to end.
    """

    edges: Floats
    onset_ages: Floats
    strata: int
    # For the scales of parameters: the study's onsets, those at each age, and who ends each cell.
    onsets: Onsets
    onset_counts: Floats
    at_risk: Floats


class FreeBaseline(ABC):
    """A baseline as a function of free values, with parameters `crude * exp(unit * free)`."""

    def __init__(self, crude: dict[str, Any], unit: Any = 1.0) -> None:
        self.crude, self.unit = crude, unit
        self.size = sum(np.size(value) for value in crude.values())

    def parameters(self, free: Floats) -> Parameters:
        """The named parameters that the curves take."""
        factors, parameters = np.exp(self.unit * free), {}
        for name, crude in self.crude.items():
            parameters[name] = crude * factors[: np.size(crude)].reshape(np.shape(crude))
            factors = factors[np.size(crude) :]
        return parameters

    def free(self, parameters: Mapping[str, Any]) -> Floats:
        """The inverse of `parameters`."""
        factors = [parameters[name] / crude for name, crude in self.crude.items()]
        return np.log(np.hstack([[], *factors])) / self.unit

    @abstractmethod
    def evaluate(self, free: Floats) -> tuple[Floats, Floats, float, Pullback]:
        """The grid's increments and log hazards, any penalty, and the way to the gradient.

        After its own free values come those of the terms that the baseline `follows`.
        """


class Baseline(ABC):
    """One form's curves, priors and likelihood. Its dataclass fields are what a saved fit holds.

    Curves have shape (draws, strata, ages). `to_numpy` and `to_pymc` share no arithmetic.
    """

    # The parameters that the curves take, and the largest value that a mode may give to some.
    parameter_names: ClassVar[tuple[str, ...]] = ()
    largest: ClassVar[dict[str, float]] = {}
    # Whether onsets at birth need a parameter beside this form's.
    needs_birth_hazard: ClassVar[bool] = False
    # Whether λ0 is the average over a stratum's non-carriers, and not the hazard of one profile.
    is_average: ClassVar[bool] = False
    # The parameters of the terms on which λ0 itself depends, if the model has them.
    follows: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def cumulative(self, parameters: Parameters, ages: Floats) -> Floats:
        """Λ0 at each age."""

    @abstractmethod
    def hazard(self, parameters: Parameters, ages: Floats) -> Floats:
        """λ0 at each age."""

    @abstractmethod
    def to_numpy(self, grid: Grid) -> FreeBaseline:
        """The form as the reference solvers see it."""

    @abstractmethod
    def to_pymc(self, grid: Grid, priors: Priors) -> GivenTerms:
        """Add the parameters to the open model."""

    @abstractmethod
    def describe(self) -> str:
        """A line for printing a model."""

    def default_priors(self) -> dict[str, Prior]:
        """The priors that `to_pymc` uses, by name."""
        return {}

    def summary_rows(self, parameters: Parameters, log_scale: Floats) -> list[SummaryRow]:
        """Rows of the summary, for the hazard λ0·exp(log_scale) of someone whose terms are 0."""
        return []

    def runaway_messages(self, parameters: Parameters) -> list[str]:
        """A message for each parameter that has no maximum-likelihood estimate."""
        return []

    @property
    def steps(self) -> Floats | None:
        """The ages at which Λ0 jumps, or None if it is continuous."""
        return None

    @property
    def breaks(self) -> Floats:
        """Ages that no cell of a grid may straddle."""
        return np.empty(0)

    @property
    def n_strata(self) -> int:
        """How many baselines there are."""
        return 1

    def strata_of(self, profiles: pd.DataFrame) -> Ints:
        """Each profile's stratum."""
        return np.zeros(len(profiles), dtype=np.int64)

    def within(self, strata: Ints) -> "Baseline":
        """The baseline of these strata alone, in their order."""
        return self


class EstimatedBaseline(Baseline):
    """A form that the study's own onsets determine."""

    @classmethod
    @abstractmethod
    def for_study(cls, onsets: Onsets, oldest: float, knots: Knots) -> Baseline:
        """Place the form on the study's ages."""
