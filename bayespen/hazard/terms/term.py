"""What a term of the log hazard must provide.

Every term is linear in its values. It varies with one of three things:

    a `PersonTerm` adds   design(person) · values
    an `AgeTerm` adds     (design(person) * basis(age)) · values
    the polygene adds     level · value
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.inference.priors import Prior, Priors
from bayespen.results.curves import SummaryRow

# Maximum likelihood keeps log hazard ratios within ±BOUND, and one past RUNAWAY is reported.
BOUND, RUNAWAY = 30.0, 15.0


class Term(ABC):
    """One part of the log hazard, with its parameters, priors and rows of the summary."""

    @property
    @abstractmethod
    def parameter(self) -> str:
        """The name of its values among a fit's parameters."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of that parameter."""

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """All that a fit holds of it."""
        return (self.parameter,) if self.size else ()

    @property
    def size(self) -> int:
        """The number of values."""
        return int(np.prod(self.shape))

    @property
    def spans(self) -> Floats:
        """A large change in what each value multiplies. Solvers work on values times spans."""
        return np.ones(self.size)

    # The lowest, the first and the highest of value times span that a solver tries.
    search_range: ClassVar[tuple[float, float, float]] = (-BOUND, 0.0, BOUND)

    def values(self, parameters: Parameters) -> Floats:
        """(draws, size). A PyMC model has no variable for a term without values."""
        if not self.size:
            return np.empty((max(map(len, parameters.values()), default=1), 0))
        return parameters[self.parameter].reshape(-1, self.size)

    @abstractmethod
    def default_priors(self) -> dict[str, Prior]:
        """The priors that `to_pymc` uses, by name."""

    @abstractmethod
    def to_pymc(self, priors: Priors) -> Any:
        """Add the free variables to the open model, and return the values as a vector."""

    def record(self, values: Any) -> None:
        """Give the final values their name in the open model, unless `to_pymc` has."""
        return

    def bounds(self) -> dict[str, tuple[Any, Any]]:
        """Limits on the graph's free variables, inside which every likelihood has a maximum."""
        return {}

    def directions(self) -> dict[str, Floats]:
        """For each prior that a published result can set, how a unit of it moves the values."""
        return {}

    @abstractmethod
    def summary_rows(self, parameters: Parameters) -> list[SummaryRow]:
        """Its rows of a fit's summary."""

    def has_run_away(self, parameters: Parameters) -> Bools:
        """Which entries of the parameter have no finite maximum-likelihood estimate."""
        return (np.abs(self.values(parameters) * self.spans) > RUNAWAY).reshape(-1, *self.shape)

    def runaway_messages(self, parameters: Parameters) -> list[str]:
        """What to tell the user about those, given one draw."""
        return []


class PersonTerm(Term):
    """A term that depends on the genotype and the covariates."""

    @abstractmethod
    def design(self, genotype: int, profiles: pd.DataFrame | None = None, phase: int = 0) -> Any:
        """Profiles, by default the study's, by values. It may be sparse, or one row for all.

        `phase` says which exposures have started, as in `Covariates.matrix`.
        """

    def log_ratio(
        self, parameters: Parameters, genotype: int, profiles: pd.DataFrame | None, phase: int
    ) -> Floats:
        """What the term adds: (draws, profiles)."""
        return np.asarray(self.design(genotype, profiles, phase) @ self.values(parameters).T).T

    def times(self, design: Any, values: Any, state: int) -> Any:
        """The product of one state's design and the values, in the open PyMC model."""
        from bayespen.inference.compat import pm

        return pm.Data(f"design_{state}", design) @ values


class AgeTerm(Term):
    """A term that also depends on age."""

    @abstractmethod
    def design(self, genotype: int, profiles: pd.DataFrame | None = None, phase: int = 0) -> Floats:
        """As for a `PersonTerm`, but dense."""

    @abstractmethod
    def basis(self, ages: Floats) -> Floats:
        """Ages by values."""

    @property
    def breaks(self) -> Floats:
        """The ages at which the basis jumps."""
        return np.empty(0)

    @property
    def is_smooth(self) -> bool:
        """Whether the basis also changes between those, so that integrals need narrow cells."""
        return True
