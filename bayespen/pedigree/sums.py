"""A `FamilySum` planned for peeling, which is how the solver and the graph both evaluate it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayespen.arrays import Floats, Ints
from bayespen.genetics.family_genotypes import NO_RECORD, FamilyGenotypes
from bayespen.genetics.peeling import peel, pool
from bayespen.pedigree.ascertainment import FamilySum


@dataclass(frozen=True)
class PlannedSum:
    """Its methods take `log_likelihood`: records by genotype classes."""

    name: str
    sign: int
    genotypes: FamilyGenotypes
    genotype_class: Ints
    record: Ints

    @classmethod
    def of(
        cls, term: FamilySum, genotypes: FamilyGenotypes, genotype_class: Ints, record: Ints
    ) -> "PlannedSum":
        """Keep only the people who matter to `term`. `record` is each person's history."""
        own, kept = genotypes.marginal(term.histories | term.tests, term.tests)
        record = np.where(term.histories, record, NO_RECORD)[kept]
        return cls(term.name, term.sign, own, genotype_class, record)

    @cached_property
    def constant(self) -> Floats | None:
        """Each family's log-sum if it holds no history, as when every proband was tested."""
        return self.genotypes.given_tests()[0] if (self.record == NO_RECORD).all() else None

    @property
    def arrays(self) -> dict[str, Any]:
        """The arguments of `peel`, after the first."""
        own = {"genotype_class": self.genotype_class, "record": self.record}
        return own | {"known": self.genotypes.known} | self.genotypes.order._asdict()

    def peel(self, log_likelihood: Floats) -> tuple[Floats, Floats]:
        """Each family's log-sum, and each person's probabilities of 0, 1 and 2 copies."""
        return peel(log_likelihood, *self.arrays.values())

    def evaluate(self, log_likelihood: Floats, weights: Floats) -> tuple[Floats, Floats | float]:
        """Each family's signed log-sum, and the gradient of their weighted total."""
        if self.constant is not None:
            return self.sign * self.constant, 0.0
        by_family, probability = self.peel(log_likelihood)
        people = (self.genotype_class, self.record, self.genotypes.order.first_person)
        return self.sign * by_family, pool(
            self.sign * weights, probability, log_likelihood, *people
        )
