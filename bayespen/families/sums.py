"""A `FamilySum` planned for peeling, which is how the solver and the graph both evaluate it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayespen.arrays import Bools, Floats, Ints
from bayespen.families.ascertainment import FamilySum
from bayespen.genetics.family_genotypes import NO_RECORD, FamilyGenotypes
from bayespen.genetics.peeling import Peeling


@dataclass(frozen=True)
class PlannedSum:
    """Its methods take `log_likelihood`: records by genotype classes and levels of the polygene."""

    name: str
    sign: int
    genotypes: FamilyGenotypes
    record: Ints
    counted: Bools
    needed: Ints

    @classmethod
    def plan(
        cls, term: FamilySum, genotypes: FamilyGenotypes, record: Ints, well: Ints | int = NO_RECORD
    ) -> "PlannedSum":
        """Keep only the people who matter to `term`, and refuse a sum that would take too long.

        `record` is each person's history, and `well` that of staying unaffected to their current
        age.
        """
        some, kept = genotypes.marginal(term.histories | term.tests | term.counted, term.tests)
        record = np.select([term.histories, term.counted], [record, well], NO_RECORD)[kept]
        needed = term.needed * term.counted.any()
        planned = cls(term.name, term.sign, some, record, term.counted[kept], needed)
        planned._peeling.plan  # noqa: B018
        return planned

    @cached_property
    def constant(self) -> Floats | None:
        """Each family's log-sum if it holds no history, as when every proband was tested."""
        if (self.record != NO_RECORD).any():
            return None
        model = self.genotypes.model
        return self._peeling.sums(np.zeros((0, model.classes * len(model.levels))))

    def evaluate(self, log_likelihood: Floats, weights: Floats) -> tuple[Floats, Floats | float]:
        """Each family's signed log-sum, and the gradient of their weighted total."""
        if self.constant is not None:
            return self.sign * self.constant, 0.0
        by_family, gradient = self.sum_and_gradient(log_likelihood, self.sign * weights)
        return self.sign * by_family, gradient

    def sum_and_gradient(self, log_likelihood: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """Each family's log-sum, and the gradient of their weighted total."""
        return self._peeling.sums_and_gradient(log_likelihood, weight)

    def peel(self, log_likelihood: Floats) -> tuple[Floats, Floats]:
        """Each family's log-sum, and each person's probability of each column."""
        return self.genotypes.posterior(log_likelihood, self.record)

    def draw(self, log_likelihood: Floats, rng: np.random.Generator) -> tuple[Ints, Bools]:
        """Everyone's state and level at random, given what the sum holds, and who is a case."""
        return self._by_person.draw(self.genotypes.by_state(log_likelihood, self.record), rng)

    @cached_property
    def _peeling(self) -> Peeling:
        return self.genotypes.peeling(self.record, self.counted, self.needed)

    @cached_property
    def _by_person(self) -> Peeling:
        return self.genotypes.peeling(None, self.counted, self.needed)
