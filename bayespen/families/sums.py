"""A `FamilySum` planned for peeling, which is how the solver and the graph both evaluate it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayespen.arrays import Bools, Floats, Ints
from bayespen.families.ascertainment import FamilySum
from bayespen.genetics.family_genotypes import NO_RECORD, FamilyGenotypes
from bayespen.genetics.peeling import pool
from bayespen.genetics.peeling_order import peeling_order
from bayespen.genetics.peeling_steps import PeelingOrder
from bayespen.genetics.sampling import draw
from bayespen.genetics.tree_order import TreeOrder, tree_order
from bayespen.genetics.trees import peel_trees


@dataclass(frozen=True)
class PlannedSum:
    """Its methods take `log_likelihood`: records by genotype classes and levels of the polygene."""

    name: str
    sign: int
    genotypes: FamilyGenotypes
    order: PeelingOrder
    genotype_class: Ints
    record: Ints
    needed: Ints

    @classmethod
    def of(
        cls,
        term: FamilySum,
        genotypes: FamilyGenotypes,
        genotype_class: Ints,
        record: Ints,
        well: Ints | int = NO_RECORD,
    ) -> "PlannedSum":
        """Keep only the people who matter to `term`.

        `record` is each person's history, and `well` that of staying well to their current age.
        """
        own, kept = genotypes.marginal(term.histories | term.tests | term.counted, term.tests)
        record = np.select([term.histories, term.counted], [record, well], NO_RECORD)[kept]
        if term.counted.any():
            order = peeling_order(own.pedigree, own.model, term.counted[kept], term.needed)
        else:
            order = own.order
        needed = term.needed * term.counted.any()
        return cls(term.name, term.sign, own, order, genotype_class, record, needed)

    def draw(self, log_likelihood: Floats, rng: np.random.Generator) -> tuple[Ints, Bools]:
        """Everyone's state at random, given what the sum holds, and who counts as a case."""
        return draw(self.genotypes.model.shape, rng, log_likelihood, *self.arrays.values())

    @cached_property
    def constant(self) -> Floats | None:
        """Each family's log-sum if it holds no history, as when every proband was tested."""
        return self.genotypes.given_tests()[0] if (self.record == NO_RECORD).all() else None

    @cached_property
    def arrays(self) -> dict[str, Any]:
        """The arguments of the peeling, after the first."""
        own = {"genotype_class": self.genotype_class, "record": self.record}
        return own | {"known": self.genotypes.known} | self.order._asdict()

    @cached_property
    def trees(self) -> TreeOrder:
        """The plan for the families without loops or twins."""
        return tree_order(self.genotypes, self.record, self.order.counted, self.needed)

    def peel(self, log_likelihood: Floats) -> tuple[Floats, Floats]:
        """Each family's log-sum, and each person's probability of each column."""
        return self.genotypes.peel(log_likelihood, *self.arrays.values())

    def evaluate(self, log_likelihood: Floats, weights: Floats) -> tuple[Floats, Floats | float]:
        """Each family's signed log-sum, and the gradient of their weighted total."""
        if self.constant is not None:
            return self.sign * self.constant, 0.0
        by_family, gradient = self.sum_and_gradient(log_likelihood, self.sign * weights)
        return self.sign * by_family, gradient

    def sum_and_gradient(self, log_likelihood: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """Each family's log-sum, and the gradient of their weighted total.

        Most families go the quick way, as trees. The general peeling takes those that this leaves.
        """
        levels = self.genotypes.model.shape[0]
        by_family, gradient = peel_trees(
            levels, log_likelihood, weight, self.genotype_class, self.trees
        )
        left = np.isnan(by_family)
        if left.any():
            arrays = self.arrays | {"ends": self.order.ends * left[:, None]}
            sums, probability = self.genotypes.peel(log_likelihood, *arrays.values())
            by_family = np.where(left, sums, by_family)
            first = self.order.first_person
            gradient += pool(weight * left, probability, log_likelihood, self.record, first)
        return by_family, gradient
