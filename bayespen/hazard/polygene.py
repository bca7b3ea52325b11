"""The polygene's side of the hazard: a factor exp(σz), with z on a grid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayespen.arrays import Bools, Floats, Ints, Parameters
from bayespen.genetics.polygene import LARGEST_SD
from bayespen.inference.priors import HalfNormal, Prior, Priors
from bayespen.results.curves import Term
from bayespen.storable import storable

# From weights by state and record: the derivatives by each genotype's log hazard at the onset, by
# minus its exposure, by its window's cumulative hazard, and by σ.
Pullback = Callable[[Floats], tuple[Floats, Floats, Floats, float]]


@storable("polygene")
@dataclass(frozen=True, eq=False)
class Polygene:
    """A state is a genotype and one of the `levels`, which runs fastest."""

    # The values of z, and the population's share at each.
    levels: Floats
    shares: Floats
    # None if σ is the parameter `polygene_sd`.
    sd: float | None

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

    def log_likelihood(
        self,
        sd: Floats,
        at_onset: Floats,
        exact: Bools,
        exposure: Floats,
        window: Floats,
        windowed: Ints,
    ) -> tuple[Floats, Pullback]:
        """States by records, from each genotype's parts at z = 0. `sd` is empty if σ is known."""
        logs = (sd if self.sd is None else self.sd) * self.levels
        factors = np.exp(logs)
        value = at_onset[:, None] + np.outer(logs, exact) - exposure[:, None] * factors[:, None]
        windows = window[:, None] * factors[:, None]
        chance = -np.expm1(-windows)
        value[:, :, windowed] += np.log(chance)

        def pullback(weights: Floats) -> tuple[Floats, Floats, Floats, float]:
            weights = weights.reshape(value.shape)
            d_windows = weights[:, :, windowed] * (1 - chance) / chance
            by_level = weights.sum(axis=0) @ exact + (d_windows * windows).sum(axis=(0, 2))
            by_level -= factors * np.einsum("gkr,gr->k", weights, exposure)
            return (
                weights.sum(axis=1),
                factors @ weights,
                factors @ d_windows,
                by_level @ self.levels,
            )

        return value.reshape(-1, len(exact)), pullback

    def to_pymc(self, priors: Priors) -> Any:
        """Add `polygene_sd` to the open model, as a parameter or as data, and return σz."""
        from bayespen.inference.compat import pm

        sd = priors.variable("polygene_sd") if self.sd is None else pm.Data("polygene_sd", self.sd)
        return sd * pm.Data("polygene_levels", self.levels)

    def default_priors(self) -> dict[str, Prior]:
        """Cancers' polygenes have SDs of about 1 to 1.5."""
        about = "SD of the polygene's log hazard ratio"
        return {"polygene_sd": HalfNormal(1.5, about=about)} if self.is_estimated else {}

    def terms(self, parameters: Parameters) -> list[Term]:
        """The summary's row, if σ is estimated."""
        if not self.is_estimated:
            return []
        return [
            Term(
                "polygene_sd", parameters["polygene_sd"], "SD of the log hazard", kind="nonnegative"
            )
        ]

    def runaways(self, parameters: Parameters) -> list[str]:
        """A message if the estimate lies at the end of what the grid can represent."""
        message = (
            f"The polygene's SD runs to its limit of {LARGEST_SD:g}, so the fit cannot be trusted. "
            "Families chosen for their many cases do that under too weak an ascertainment "
            "correction. Check that, or give polygene_sd a published value."
        )
        return [message] if parameters.get("polygene_sd", 0) > LARGEST_SD - 1e-3 else []


# For code that always sums over levels.
NO_POLYGENE = Polygene(np.zeros(1), np.ones(1), 0.0)
