"""The polygene's side of the hazard: a factor exp(σz), with z on a grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayespen.arrays import Floats, Parameters
from bayespen.genetics.polygene import LARGEST_SD
from bayespen.hazard.terms.term import Term
from bayespen.inference.priors import HalfNormal, Prior, Priors
from bayespen.results.curves import SummaryRow
from bayespen.storable import storable


@storable("polygene")
@dataclass(frozen=True, eq=False)
class Polygene(Term):
    """A state is a genotype and one of the `levels`, which runs fastest."""

    # The values of z, and the population's share at each.
    levels: Floats
    shares: Floats
    # None if σ is the parameter `polygene_sd`.
    sd: float | None

    parameter = "polygene_sd"
    search_range = (0.0, 1.0, LARGEST_SD)

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.is_estimated else (0,)

    @property
    def is_estimated(self) -> bool:
        """Whether σ is a parameter."""
        return self.sd is None

    def factors(self, parameters: Parameters) -> Floats:
        """exp(σz): (draws, levels), with one row if σ is known."""
        sd = parameters["polygene_sd"] if self.sd is None else np.array([self.sd])
        return np.exp(sd[:, None] * self.levels)

    def mean_risk(self, parameters: Parameters, cumulative: Floats) -> Floats:
        """The population's risk, from the cumulative hazard at z = 0: (draws, profiles, ages)."""
        risk = np.zeros(1)
        for share, factor in zip(self.shares, self.factors(parameters).T, strict=True):
            risk = risk - share * np.expm1(-factor[:, None, None] * cumulative)
        return risk

    def mean_factor(self, parameters: Parameters, cumulative: Floats) -> Floats:
        """The mean of exp(σz) among those who are still unaffected."""
        factors = self.factors(parameters).T[:, :, None, None]
        total, survivors = np.zeros((2, 1))
        for share, factor in zip(self.shares, factors, strict=True):
            left = share * np.exp((factors[0] - factor) * cumulative)
            total, survivors = total + left * factor, survivors + left
        return total / survivors

    def to_pymc(self, priors: Priors) -> Any:
        from bayespen.inference.compat import pm

        return (
            priors.variable("polygene_sd") if self.sd is None else pm.Data("polygene_sd", self.sd)
        )

    def bounds(self) -> dict[str, tuple[Any, Any]]:
        return {"polygene_sd": (0, LARGEST_SD)}

    def default_priors(self) -> dict[str, Prior]:
        """Cancers' polygenes have SDs of about 1 to 1.5."""
        about = "SD of the polygene's log hazard ratio"
        return {"polygene_sd": HalfNormal(1.5, about=about)} if self.is_estimated else {}

    def summary_rows(self, parameters: Parameters) -> list[SummaryRow]:
        if not self.is_estimated:
            return []
        sd = parameters["polygene_sd"]
        return [SummaryRow("polygene_sd", sd, "SD of the log hazard", kind="nonnegative")]

    def runaway_messages(self, parameters: Parameters) -> list[str]:
        """A message if the estimate lies at the end of what the grid can represent."""
        message = (
            f"The polygene's SD runs to its limit of {LARGEST_SD:g}, so the fit cannot be trusted. "
            "Families chosen for their many cases do that under too weak an ascertainment "
            "correction. Check that, or give polygene_sd a published value."
        )
        return [message] if parameters.get("polygene_sd", 0) > LARGEST_SD - 1e-3 else []


# For code that always sums over levels.
NO_POLYGENE = Polygene(np.zeros(1), np.ones(1), 0.0)
