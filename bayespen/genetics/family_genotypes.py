"""The joint distribution of a pedigree's genotypes, given its test results."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayespen.arrays import Bools, Floats, Ints
from bayespen.errors import DataError
from bayespen.genetics.genetic_model import GeneticModel
from bayespen.genetics.pedigree import Pedigree
from bayespen.genetics.peeling import peel
from bayespen.genetics.peeling_order import peeling_order
from bayespen.genetics.peeling_steps import PeelingOrder

NO_RECORD = -1
_CONFLICTS_EXPLAINED = 5


@dataclass(frozen=True)
class FamilyGenotypes:
    """A pedigree that is ready to peel. `allowed` says which copies each person's test allows."""

    pedigree: Pedigree
    allowed: Bools
    model: GeneticModel

    @classmethod
    def build(
        cls, pedigree: Pedigree, allowed: Bools, allele_frequency: float
    ) -> "FamilyGenotypes":
        """Plan the peeling, and refuse test results that Mendel's laws cannot produce."""
        genotypes = cls(pedigree, allowed, GeneticModel.autosomal(allele_frequency))
        impossible = np.flatnonzero(genotypes.given_tests()[0] == -np.inf)
        if len(impossible):
            people = [genotypes._conflict(family) for family in impossible[:_CONFLICTS_EXPLAINED]]
            rest = len(impossible) - len(people)
            raise DataError(
                "Some test results cannot all be true under Mendelian inheritance "
                f"({pedigree.name(np.concatenate(people))}"
                + (f"; and {rest} more families). " if rest else "). ")
                + "Check these people's results, parents and twin labels. After a new mutation, "
                "leave the carrier's parents blank."
            )
        return genotypes

    @cached_property
    def order(self) -> PeelingOrder:
        """The plan of the sum."""
        return peeling_order(self.pedigree, self.model)

    @cached_property
    def known(self) -> Floats:
        """Each person's factor apart from the phenotype: the test, and a founder's frequencies."""
        allowed = self.allowed.repeat(len(self.model.levels), axis=1)
        return np.where(self.pedigree.founder[:, None], self.model.founders, 1.0) * allowed

    @property
    def peel(self) -> Callable[..., tuple[Floats, Floats]]:
        """The peeling, as compiled for this model's number of states."""
        return partial(peel, self.model.shape)

    def with_polygene(self) -> "FamilyGenotypes":
        """The same people, with a polygene besides the variant."""
        return replace(self, model=self.model.with_polygene())

    def given_tests(self) -> tuple[Floats, Floats]:
        """Each family's log P(test results), and each person's P(copies | test results)."""
        no_phenotypes = np.full(len(self.pedigree), NO_RECORD)
        table = np.zeros((0, self.known.shape[1]))
        total, by_state = self.peel(table, np.arange(3), no_phenotypes, self.known, *self.order)
        return total, by_state.reshape(len(by_state), 3, len(self.model.levels)).sum(axis=2)

    def subset(self, members: Bools) -> "FamilyGenotypes":
        """The distribution of some whole families."""
        return FamilyGenotypes(self.pedigree.subset(members), self.allowed[members], self.model)

    def marginal(self, chosen: Bools, tests: Bools) -> tuple["FamilyGenotypes", Bools]:
        """The distribution of the chosen people given the `tests` of some, and who is kept.

        Only their ancestors matter. One person who is not inbred is as good as a founder.
        """
        if tests.all():
            return self, tests
        family = self.pedigree.family
        kept = self.pedigree.with_ancestors(chosen)
        count = len(self.pedigree.families)
        children = kept & (self.pedigree.father >= 0)
        # Without inbreeding, the ancestors of one person make a binary tree.
        tree = np.bincount(family[kept], minlength=count) == 1 + 2 * np.bincount(
            family[children], minlength=count
        )
        alone = tree & (np.bincount(family[chosen], minlength=count) == 1)
        alone &= np.bincount(family[kept & ~self.pedigree.has_own_genotype], minlength=count) == 0
        kept &= chosen | ~alone[family]
        return replace(self, allowed=self.allowed | ~tests[:, None]).subset(kept), kept

    def _conflict(self, family: int) -> Ints:
        """People of one family whose results conflict, and of whom none can be spared."""
        members = self.pedigree.family == family
        pedigree = self.pedigree.subset(members)
        pedigree = replace(
            pedigree, families=pedigree.families[[family]], family=pedigree.family - family
        )
        own = FamilyGenotypes(pedigree, self.allowed[members], self.model)
        # Set aside ever smaller blocks of results, as long as the conflict remains.
        tested = np.flatnonzero(~own.allowed.all(axis=1))
        size = len(tested)
        while size > 1:
            size = (size + 1) // 2
            for start in range(0, len(tested), size):
                allowed = own.allowed.copy()
                allowed[tested[start : start + size]] = True
                fewer = replace(own, allowed=allowed)
                if fewer.given_tests()[0][0] == -np.inf:
                    own = fewer
            tested = np.flatnonzero(~own.allowed.all(axis=1))
        return np.flatnonzero(members)[tested]
