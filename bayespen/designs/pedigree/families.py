"""A study's families, checked and ready for either solver."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.data.table.follow_up import FollowUp
from bayespen.families.ascertainment import FamilySum
from bayespen.families.conventions import DiseaseRoles
from bayespen.families.reading import FamilyTable
from bayespen.families.sums import PlannedSum
from bayespen.genetics.family_genotypes import NO_RECORD, FamilyGenotypes
from bayespen.genetics.pedigree import Labels
from bayespen.hazard.model import HazardModel
from bayespen.hazard.records import Records, make_records
from bayespen.results.curves import Curves
from bayespen.results.support import Support

_PILOT_PEOPLE = 15_000


@dataclass(frozen=True)
class DiseaseModel:
    """One disease: its hazard, and the histories of it that the likelihood uses."""

    roles: DiseaseRoles
    hazard: HazardModel
    # From birth, whatever the entry.
    histories: FollowUp
    # For each history: its covariate profile, the age to which it would have run without an onset
    # (NaN if unknown), and the age up to which it is taken as given.
    profile: Ints
    current_ages: Floats
    entry: Floats
    # Each person's history, or -1.
    history: Ints
    # Whether it makes someone a case under "min_cases".
    counts: bool
    support: Support

    @property
    def name(self) -> str:
        """What tables and variables call it, which is nothing if it is the model's only disease."""
        return self.hazard.options.disease

    @property
    def subject(self) -> str:
        """What begins a message about it."""
        return self.roles.subject

    def records(self, condition: FamilySum) -> tuple[Records, Ints]:
        """The distinct histories, and each person's three records, as in `PeelingRows`."""
        known, ages = self.history >= 0, self.histories
        wanted = np.stack(
            [known, known & condition.counted & self.counts, known & condition.to_entry]
        )
        whole, counted, entered = (self.history[people] for people in wanted)
        # An onset by entry stays as it is. A later one was still to come.
        later, never = ages.lower[entered] > self.entry[entered], np.full(len(counted), np.inf)
        lower = np.minimum(ages.lower, self.entry)[entered]
        lower = np.r_[ages.lower[whole], self.current_ages[counted], lower]
        upper = np.r_[ages.upper[whole], never, np.where(later, np.inf, ages.upper[entered])]
        record = np.full(wanted.shape, NO_RECORD)
        records, record[wanted], _ = make_records(
            self.hazard,
            FollowUp(np.zeros(len(lower)), lower, upper),
            self.profile[np.r_[whole, counted, entered]],
        )
        return records, record


@dataclass(frozen=True)
class PeelingRows:
    """The rows of the table that is peeled. Each joins one record, or none, of every disease."""

    records: list[Records]
    # Diseases by rows: their records, or -1. With one disease, its records are the rows.
    joined: Ints | None
    # By person, the row of: their histories; their staying unaffected to their current age, if
    # they are counted under "min_cases"; and their histories up to entry, if they have one.
    history: Ints
    unaffected: Ints
    at_entry: Ints


@dataclass(frozen=True)
class Families:
    """Everyone's genotype and histories, and the `terms` of each family's log-likelihood."""

    genotypes: FamilyGenotypes
    terms: list[FamilySum]
    diseases: list[DiseaseModel]
    curves: Curves
    # Whether each person's follow-up ends at their first onset of any disease.
    ends_at_first: bool
    # By family: its rule of ascertainment, the cases that this asks for, and its sampling weight,
    # scaled to a mean of 1.
    rules: Labels
    min_cases: Ints
    weights: Floats
    # By person. The probands are all who are marked, even in families under the rule "none".
    proband: Bools
    birth_year: Floats
    # What was read. A `pilot` keeps that of the whole study.
    table: FamilyTable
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

    @cached_property
    def rows(self) -> PeelingRows:
        """The distinct histories."""
        records, rows = zip(*(d.records(self.terms[-1]) for d in self.diseases), strict=True)
        if len(records) == 1:
            return PeelingRows(list(records), None, *rows[0])
        by_disease = np.stack(rows)
        known = (by_disease != NO_RECORD).any(axis=0)
        joined = np.full(known.shape, NO_RECORD)
        example, joined[known] = distinct_rows(*by_disease[:, known])
        return PeelingRows(list(records), by_disease[:, known][:, example], *joined)

    @cached_property
    def sums(self) -> list[PlannedSum]:
        """The terms, ready to peel. The first holds everyone."""
        return [self.plan(term) for term in self.terms]

    def plan(
        self, term: FamilySum, record: Ints | None = None, unaffected: Ints | None = None
    ) -> PlannedSum:
        """A sum over these people, by default with their `rows`.

        Those exist only for the people whom the study's own condition counts or cuts at entry.
        """
        rows = self.rows
        record = np.where(term.to_entry, rows.at_entry, rows.history) if record is None else record
        term = replace(term, histories=term.histories | term.to_entry)
        unaffected = rows.unaffected if unaffected is None else unaffected
        return PlannedSum.plan(term, self.genotypes, record, unaffected)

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
            proband=self.proband[members],
            birth_year=self.birth_year[members],
            weights=self.weights * self.sizes.sum() / self.weights[family[members]].sum(),
        )
