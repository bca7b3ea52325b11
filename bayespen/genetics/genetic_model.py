"""What the peeling needs to know about inheritance."""

from dataclasses import dataclass

from bayespen.arrays import Floats
from bayespen.genetics.mendel import TRANSMISSION, hardy_weinberg


@dataclass(frozen=True, eq=False)
class GeneticModel:
    """The states that a person can be in, and how they arise. A state is a number of copies."""

    # P(state) for someone drawn from the population.
    founders: Floats
    # P(child's state | parents' states), indexed [father, mother, child].
    transmission: Floats

    @classmethod
    def autosomal(cls, allele_frequency: float) -> "GeneticModel":
        """One variant, in Hardy–Weinberg proportions."""
        return cls(hardy_weinberg(allele_frequency), TRANSMISSION)
