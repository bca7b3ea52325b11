"""A study's families, checked and ready for either solver."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.data.table.follow_up import FollowUp
from bayespen.families.ascertainment import FamilySum
from bayespen.families.sums import PlannedSum
from bayespen.genetics.family_genotypes import NO_RECORD, FamilyGenotypes
from bayespen.genetics.mendel import GENE_VALUES
from bayespen.genetics.pedigree import Labels
from bayespen.hazard.model import HazardModel
from bayespen.hazard.records import Records, make_records
from bayespen.results.curves import Curves
from bayespen.results.support import Support

_PILOT_PEOPLE = 15_000


@dataclass(frozen=True)
class Phenotype:
    """One disease: its hazard, and the histories of it that the likelihood uses."""

    hazard: HazardModel
    histories: FollowUp
    # For each history, its covariate profile, and the age to which it would have run without an
    # onset: NaN if unknown.
    profile: Ints
    current_ages: Floats
    # Each person's history, or -1.
    history: Ints
    # Whether it makes someone a case under "min_cases".
    counts: bool
    support: Support

    @property
    def name(self) -> str:
        """Blank for a model's only disease."""
        return self.hazard.curves.disease

    def recorded(self, counted: Bools) -> tuple[Records, Ints]:
        """The records, and two rows of them: everyone's history, and the counted staying well."""
        known = self.history >= 0
        wanted = np.stack([known, known & counted & self.counts])
        own, well = (self.history[people] for people in wanted)
        lower = np.r_[self.histories.lower[own], self.current_ages[well]]
        upper = np.r_[self.histories.upper[own], np.full(len(well), np.inf)]
        follow_up = FollowUp(np.zeros(len(lower)), lower, upper)
        record = np.full(wanted.shape, NO_RECORD)
        records, record[wanted], _ = make_records(
            self.hazard.curves, follow_up, self.profile[np.r_[own, well]]
        )
        return records, record


@dataclass(frozen=True)
class Recorded:
    """The rows of the table that is peeled. Each joins one record, or none, of every disease."""

    records: list[Records]
    # Diseases by rows: their records, or -1. With one disease, its records are the rows.
    joined: Ints | None
    # By person, the row of their histories, and that of their staying well if they are counted.
    own: Ints
    well: Ints


@dataclass(frozen=True)
class Families:
    """Everyone's genotype and histories, and the `terms` of each family's log-likelihood."""

    genotypes: FamilyGenotypes
    terms: list[FamilySum]
    diseases: list[Phenotype]
    curves: Curves
    # Whether each person's follow-up ends at their first onset of any disease.
    ends_at_first: bool
    # By family: its rule of ascertainment, the cases that this asks for, and its sampling weight,
    # scaled to a mean of 1.
    rules: Labels
    min_cases: Ints
    weights: Floats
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
    def inheritance(self) -> str:
        """Which numbers of copies share a genotype class."""
        return self.diseases[0].hazard.options.genotypes.inheritance[0]

    @property
    def genotype_class(self) -> Ints:
        """The class of 0, 1 and 2 copies."""
        return np.array(GENE_VALUES[self.inheritance])

    @cached_property
    def recorded(self) -> Recorded:
        """The distinct histories."""
        counted = self.terms[-1].counted
        records, rows = zip(*(d.recorded(counted) for d in self.diseases), strict=True)
        if len(records) == 1:
            return Recorded(list(records), None, *rows[0])
        by_disease = np.stack(rows)
        known = (by_disease != NO_RECORD).any(axis=0)
        joined = np.full(known.shape, NO_RECORD)
        example, joined[known] = distinct_rows(*by_disease[:, known])
        return Recorded(list(records), by_disease[:, known][:, example], *joined)

    @cached_property
    def sums(self) -> list[PlannedSum]:
        """The terms, ready to peel. The first holds everyone."""
        return [self.plan(term) for term in self.terms]

    def plan(self, term: FamilySum) -> PlannedSum:
        """A sum over these people. Only those whom the study's own rules count can be counted."""
        rows = self.recorded
        return PlannedSum.of(term, self.genotypes, self.genotype_class, rows.own, rows.well)

    def pilot(self) -> "Families | None":
        """Some families of a large study, weighted to stand for all, from which its fit starts."""
        family = self.genotypes.pedigree.family
        every = len(family) // _PILOT_PEOPLE
        if every < 3:
            return None
        members = family % every == 0
        diseases = [replace(d, history=d.history[members]) for d in self.diseases]
        if not all(d.histories.affected[d.history[d.history >= 0]].any() for d in diseases):
            return None
        return replace(
            self,
            genotypes=self.genotypes.subset(members),
            terms=[term.subset(members) for term in self.terms],
            diseases=diseases,
            weights=self.weights * self.sizes.sum() / self.weights[family[members]].sum(),
        )
