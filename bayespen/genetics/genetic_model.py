"""What the peeling needs to know about inheritance."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayespen.arrays import Floats, Ints
from bayespen.genetics import polygene
from bayespen.genetics.mendel import TRANSMISSION, hardy_weinberg

Shape = tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class GeneticModel:
    """The states that a person can be in, and how they arise.

    A state is a number of copies of the variant and a level of the polygene, the level fastest.
    The two are inherited independently. Without a polygene there is one level.
    """

    # P(copies) for someone drawn from the population.
    copies: Floats
    # P(child's copies | parents' copies), indexed [father, mother, child].
    copies_passed: Floats
    # P(level) in the population, and P(child's level | the sum of the parents' levels).
    levels: Floats = field(default_factory=lambda: np.ones(1))
    levels_passed: Floats = field(default_factory=lambda: np.ones((1, 1)))

    @classmethod
    def autosomal(cls, allele_frequency: float) -> "GeneticModel":
        """One variant, in Hardy–Weinberg proportions."""
        return cls(hardy_weinberg(allele_frequency), TRANSMISSION)

    def with_polygene(self) -> "GeneticModel":
        """The same variant, on a polygenic background."""
        # No parents have the added sum. It makes the rows a length that processors handle whole.
        passed = np.pad(polygene.FROM_PARENTS, ((0, 1), (0, 0)))
        return replace(self, levels=polygene.WEIGHTS, levels_passed=passed)

    @property
    def founders(self) -> Floats:
        """P(state) for someone drawn from the population."""
        return np.kron(self.copies, self.levels)

    @cached_property
    def matings(self) -> tuple[Floats, Ints]:
        """The distinct rows of `copies_passed`, and the row of each (father, mother) in turn."""
        rows, which = np.unique(self.copies_passed.reshape(9, 3), axis=0, return_inverse=True)
        return rows, which.ravel()

    @property
    def transmission(self) -> Floats:
        """P(child's state | couple's state), which is their mating and their levels' sum."""
        return np.kron(self.matings[0], self.levels_passed)

    @property
    def couples(self) -> Ints:
        """The couple's state, indexed [father's state, mother's state]."""
        copies, level = np.divmod(np.arange(len(self.founders)), len(self.levels))
        mating = self.matings[1][3 * copies[:, None] + copies]
        return mating * len(self.levels_passed) + level[:, None] + level

    @cached_property
    def shape(self) -> Shape:
        """Tuples as long as the levels, their sums and the matings.

        Numba compiles anew for each length of a tuple, and so knows how long its loops are.
        """
        return (0,) * len(self.levels), (0,) * len(self.levels_passed), (0,) * len(self.matings[0])
