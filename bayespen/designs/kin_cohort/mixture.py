"""The study as distinct records, each a mixture over genotypes, and its likelihood in NumPy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayespen.arrays import Floats, Ints, Parameters
from bayespen.data.table.follow_up import FollowUp, People
from bayespen.hazard.likelihood import Likelihood
from bayespen.hazard.model import HazardModel
from bayespen.hazard.records import Records, make_records
from bayespen.inference.graph import tally


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each person adds the log-likelihood of one record.

    A carrier probability holds at birth, so someone who entered late also subtracts that of a
    second record: being unaffected at entry. In a genotyped cohort there is just one state, the
    person's genotype, and the record starts at entry.
    """

    hazard: HazardModel
    # Each row's covariate profile.
    profile: Ints
    records: Records
    # Records by genotypes, also where there is just one state.
    prior: Floats
    # One entry for each record that a person adds (sign 1) or subtracts (sign -1).
    record: Ints
    sign: Floats
    # The person's sampling weight.
    weight: Floats
    person: Ints
    family: Ints

    @classmethod
    def build(
        cls,
        hazard: HazardModel,
        follow_up: FollowUp,
        people: People,
        profile: Ints,
        prior: Floats,
        weights: Floats,
        genotyped: bool = False,
    ) -> "Mixture":
        """Collapse the rows. If everyone is `genotyped`, each row of `prior` has a single 1."""
        if genotyped:
            person = people.person if people.has_periods else None
            records, record, example = make_records(
                hazard, follow_up, profile, person, genotype=prior.argmax(axis=1)
            )
            first = first_periods(follow_up, people)
            added = record[first], np.ones(len(first)), weights[first]
            owners = people.person[first], people.family[first]
            return cls(hazard, profile, records, prior[example], *added, *owners)
        if not (people.has_periods or follow_up.entry.any()):
            records, record, example = make_records(hazard, follow_up, profile, keys=prior[:, 1:])
            known, sign = prior.take(example, axis=0), np.ones(len(record))
            return cls(
                hazard, profile, records, known, record, sign, weights, people.person, people.family
            )
        first = first_periods(follow_up, people)
        late = first[follow_up.entry[first] > 0]
        rows = np.concatenate([np.arange(len(follow_up)), late])
        histories = FollowUp(
            np.concatenate([follow_up.entry, np.zeros(len(late))]),
            np.concatenate([follow_up.lower, follow_up.entry[late]]),
            np.concatenate([follow_up.upper, np.full(len(late), np.inf)]),
        )
        owner = np.concatenate([people.person, people.n_people + np.arange(len(late))])
        records, record_of, example = make_records(
            hazard,
            histories,
            profile[rows],
            person=owner if people.has_periods else None,
            keys=prior[rows, 1:],
        )
        entries = np.concatenate([first, len(follow_up) + np.arange(len(late))])
        return cls(
            hazard,
            profile,
            records,
            prior[rows[example]],
            record=record_of[entries],
            sign=np.where(entries < len(follow_up), 1.0, -1.0),
            weight=weights[rows[entries]],
            person=people.person[rows[entries]],
            family=people.family[rows[entries]],
        )

    @cached_property
    def counts(self) -> Floats:
        """Each record's net weight of people."""
        return self._count(self.weight)

    @cached_property
    def n_families(self) -> int:
        """The number of independent units."""
        return int(self.family.max()) + 1

    def weighted_counts(self, family_weights: Floats) -> Floats:
        """The counts of a bootstrap replicate."""
        return self._count(self.weight * family_weights[self.family])

    def _count(self, weights: Floats) -> Floats:
        return np.asarray(np.bincount(self.record, self.sign * weights, len(self.records)), float)

    @cached_property
    def family_weight(self) -> Floats:
        """The sampling weight of each family, where its members share one."""
        return np.bincount(self.family, self.weight) / np.bincount(self.family)

    @cached_property
    def by_family(self) -> sparse.csr_array:
        """Families by records, without the sampling weights."""
        return self.tally(self.family, 1.0)

    def tally(self, units: Ints, weights: Floats | float) -> sparse.csr_array:
        """Units, which are `family` or `person`, by records."""
        return tally(units, self.record, (units.max() + 1, len(self.records)), self.sign * weights)

    @cached_property
    def log_prior(self) -> Floats:
        """States by records; minus infinity for a genotype that is ruled out."""
        if len(self.records.states) == 1:
            return np.zeros((1, len(self.records)))
        with np.errstate(divide="ignore"):
            return np.ascontiguousarray(np.log(self.prior).T)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The log-likelihood of each record under each genotype."""
        return Likelihood(self.hazard, self.records, self.counts)

    def objective(self, point: Floats, counts: Floats) -> tuple[float, Floats]:
        """Wang's likelihood (2), or Lee's (2), in logs and less any penalty; and its gradient."""
        evaluation = self.likelihood.evaluate(point)
        by_record, posterior = self._sum_out(evaluation.log_likelihood)
        return float(counts @ by_record) - evaluation.penalty, evaluation.gradient(
            posterior * counts
        )

    def by_record(self, point: Floats) -> Floats:
        """Each record's log-likelihood."""
        return self._sum_out(self.likelihood.evaluate(point).log_likelihood)[0]

    def _sum_out(self, by_state: Floats) -> tuple[Floats, Floats]:
        if len(by_state) == 1:
            return by_state[0], np.ones((1, 1))
        return sum_out(self.log_prior + by_state)

    def posterior(self, parameters: Parameters) -> Floats:
        """Genotypes by records: their probabilities, given the history."""
        if np.count_nonzero(self.prior) == len(self.records):
            return self.prior.T
        evaluation = self.likelihood.evaluate(self.likelihood.point(parameters))
        return self._sum_out(evaluation.log_likelihood)[1]


def sum_out(joint: Floats) -> tuple[Floats, Floats]:
    """From log joint probabilities: the log of their sum over the first axis, and their shares."""
    top = joint.max(axis=0)
    shares = joint - top
    total = np.exp(shares, out=shares).sum(axis=0)
    shares /= total
    return top + np.log(total), shares


def first_periods(follow_up: FollowUp, people: People) -> Ints:
    """Each person's first row."""
    if not people.has_periods:
        return np.arange(len(follow_up))
    order = np.lexsort((follow_up.lower, follow_up.entry, people.person))
    return order[np.diff(people.person[order], prepend=-1) > 0]
