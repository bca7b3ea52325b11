"""A study's families, checked and ready for either solver."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.data.table.follow_up import FollowUp
from bayespen.genetics.family_genotypes import NO_RECORD, FamilyGenotypes
from bayespen.genetics.mendel import GENE_VALUES
from bayespen.genetics.pedigree import Labels
from bayespen.genotype_hazard.model import HazardModel
from bayespen.genotype_hazard.records import Records, make_records
from bayespen.pedigree.ascertainment import FamilySum
from bayespen.pedigree.sums import PlannedSum
from bayespen.results.support import Support

_PILOT_PEOPLE = 15_000


@dataclass(frozen=True)
class Families:
    """Everyone's genotype and history, and the `terms` of each family's log-likelihood."""

    genotypes: FamilyGenotypes
    terms: list[FamilySum]
    hazard: HazardModel
    # The histories that are used. For each, its covariate profile, and the age to which it would
    # have run without an onset: NaN if unknown.
    histories: FollowUp
    profile: Ints
    current_ages: Floats
    # Each person's history, or -1.
    history: Ints
    # By family: its rule of ascertainment, the cases that this asks for, and its sampling weight,
    # scaled to a mean of 1.
    rules: Labels
    min_cases: Ints
    weights: Floats
    support: Support
    # The `family` and `id` of each row that is in a pedigree, under the data's own index.
    people: pd.DataFrame
    summary: str
    digest: str

    @property
    def weighted(self) -> bool:
        """Whether some families stand for more of the population than others."""
        return bool(np.ptp(self.weights) > 1e-9)

    @property
    def sizes(self) -> Floats:
        """Each family's weighted number of people."""
        return self.weights * np.bincount(self.genotypes.pedigree.family, None, len(self.weights))

    @property
    def labels(self) -> Labels:
        """The families' names."""
        return self.genotypes.pedigree.families

    @property
    def records(self) -> Records:
        """The distinct histories."""
        return self._recorded[0]

    @cached_property
    def sums(self) -> list[PlannedSum]:
        """The terms, ready to peel. The first holds everyone."""
        return [self.plan(term) for term in self.terms]

    def plan(self, term: FamilySum) -> PlannedSum:
        """A sum over these people. Only those whom the study's own rules count can be counted."""
        classes = np.array(GENE_VALUES[self.hazard.options.genotypes.inheritance[0]])
        return PlannedSum.of(term, self.genotypes, classes, *self._recorded[1])

    @cached_property
    def _recorded(self) -> tuple[Records, Ints]:
        """The records, and two for each person: their history, and staying well throughout."""
        wanted: Bools = np.stack([self.history >= 0, self.terms[-1].counted])
        own, counted = (self.history[people] for people in wanted)
        lower = np.r_[self.histories.lower[own], self.current_ages[counted]]
        upper = np.r_[self.histories.upper[own], np.full(len(counted), np.inf)]
        follow_up = FollowUp(np.zeros(len(lower)), lower, upper)
        record = np.full(wanted.shape, NO_RECORD)
        records, record[wanted], _ = make_records(
            self.hazard.curves, follow_up, self.profile[np.r_[own, counted]]
        )
        return records, record

    def pilot(self) -> "Families | None":
        """Some families of a large study, weighted to stand for all, from which its fit starts."""
        family = self.genotypes.pedigree.family
        every = len(family) // _PILOT_PEOPLE
        members = family % max(every, 1) == 0
        history = self.history[members]
        if every < 3 or not self.histories.affected[history[history >= 0]].any():
            return None
        return replace(
            self,
            genotypes=self.genotypes.subset(members),
            terms=[term.subset(members) for term in self.terms],
            history=history,
            weights=self.weights * self.sizes.sum() / self.weights[family[members]].sum(),
        )
