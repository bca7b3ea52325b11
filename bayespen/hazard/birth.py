"""The share affected at birth, which a smooth baseline could follow only by distorting all ages."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayespen.arrays import Floats
from bayespen.inference.graph import dimension
from bayespen.inference.priors import Normal, Priors

BIRTH_PRIOR = Normal(0, 2.5, about="log of each genotype's share affected at birth, over the crude")


@dataclass(frozen=True, eq=False)
class BirthHazard:
    """Each genotype starts with a cumulative hazard of `crude * exp(classes @ birth_level)`."""

    crude: float
    # Genotypes by free levels. They share one if the formula leaves out their gene.
    classes: Floats

    def hazard(self, level: Floats) -> Floats:
        """The parameter `birth_hazard`."""
        return self.crude * np.exp(self.classes @ level)

    def level(self, hazard: Floats) -> Floats:
        """The inverse of `hazard`."""
        return np.log(hazard[self.classes.argmax(axis=0)] / self.crude)

    def to_pymc(self, labels: tuple[str, ...], priors: Priors) -> Any:
        """Add `birth_hazard` to the open model."""
        from bayespen.inference.compat import pm

        firsts = [labels[genotype] for genotype in self.classes.argmax(axis=0)]
        level = priors.variable("birth_level", dims=dimension("birth_class", firsts))
        factor = pm.math.exp(pm.Data("birth_classes", self.classes) @ level)
        crude = pm.Data("share_at_birth", self.crude)
        return pm.Deterministic("birth_hazard", crude * factor, dims=dimension("genotype", labels))
