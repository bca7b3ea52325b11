"""The joint distribution of a pedigree's genotypes, given its test results."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayespen.arrays import Bools, Floats, Ints
from bayespen.errors import DataError
from bayespen.genetics.genes import Genes, Tests
from bayespen.genetics.inheritance import KINDS, MALE, UNKNOWN, Inheritance
from bayespen.genetics.pedigree import Pedigree
from bayespen.genetics.peeling import NO_RECORD, Peeling

__all__ = ["NO_RECORD", "FamilyGenotypes"]

_CONFLICTS_EXPLAINED = 5


@dataclass(frozen=True, eq=False)
class FamilyGenotypes:
    """A pedigree that is ready to peel. Its arrays are by person."""

    pedigree: Pedigree
    model: Inheritance
    # P(the person's test results | state), which is 1 for the untested.
    evidence: Floats
    # By gene: the chance that the person's test finds a variant, which is 0 for the untested.
    detection: Floats

    @classmethod
    def of(
        cls, pedigree: Pedigree, genes: Genes, tests: Tests, needs_sex: Bools | None = None
    ) -> "FamilyGenotypes":
        """Refuse test results that these genes cannot produce.

        `tests` and `needs_sex` are by row. The second marks those whose genotype matters though
        they may be untested, as it does for anyone with a history.
        """
        genes.require_frequencies()
        frequency = None
        if any(isinstance(value, str) for value in genes.allele_frequency):
            frequency = np.zeros((len(pedigree.families), len(genes.names)))
            frequency[pedigree.to_rows(pedigree.family)] = tests.frequency
        tests = replace(
            tests,
            results=pedigree.from_rows(tests.results, np.nan),
            sensitivity=pedigree.from_rows(tests.sensitivity, 1.0),
        )
        wanted = False if needs_sex is None else pedigree.from_rows(needs_sex, False)
        _check_sexes(pedigree, genes, tests, wanted)
        evidence = np.where(tests.tested[:, None], genes.likelihood(tests, pedigree.sex), 1.0)
        detection = np.where(np.isnan(tests.results), 0.0, tests.sensitivity)
        genotypes = cls(pedigree, genes.model(frequency), evidence, detection)
        genotypes._refuse_conflicts(genes)
        return genotypes

    @property
    def tested(self) -> Bools:
        """Who has a result for some gene."""
        return np.asarray(self.detection.any(axis=1))

    @property
    def possible(self) -> Bools:
        """People by classes: which the person's own results allow."""
        return self.model.by_class(self.evidence * self.model.of_founders(self.pedigree.sex)) > 0

    @property
    def positive(self) -> Bools:
        """Whose own results show that they are in some class at risk."""
        return ~self.possible[:, 0]

    @property
    def settled(self) -> Bools:
        """Whose own results leave one class only."""
        return self.possible.sum(axis=1) == 1

    def draw_positive(self, drawn: Ints, rng: np.random.Generator) -> Bools:
        """Who is `positive` if tested again, given what the peeling has drawn for them."""
        at_risk = self.model.gene_class[drawn // len(self.model.levels)] > 0
        chance = 1 - (1 - self.detection * at_risk).prod(axis=1)
        return chance > (rng.random(len(chance)) if (chance % 1).any() else 0)

    def with_polygene(self) -> "FamilyGenotypes":
        """The same people, with a polygene besides the genes."""
        return replace(self, model=self.model.with_polygene())

    def without_tests(self, people: Bools) -> "FamilyGenotypes":
        """The same people, as if these had not been tested."""
        evidence = np.where(people[:, None], 1.0, self.evidence)
        return FamilyGenotypes(
            self.pedigree, self.model, evidence, self.detection * ~people[:, None]
        )

    def subset(self, members: Bools) -> "FamilyGenotypes":
        """The distribution of some whole families."""
        arrays = self.evidence[members], self.detection[members]
        return FamilyGenotypes(self.pedigree.subset(members), self.model, *arrays)

    def marginal(self, chosen: Bools, tests: Bools) -> tuple["FamilyGenotypes", Bools]:
        """The distribution of the chosen people given the `tests` of some, and who is kept.

        Only their ancestors matter. Unless variants can be new, one person who is not inbred is as
        good as a founder.
        """
        if tests.all():
            return self, tests
        family = self.pedigree.family
        kept = self.pedigree.with_ancestors(chosen)

        def count(people: Bools) -> Ints:
            return np.bincount(family[people], minlength=len(self.pedigree.families))

        # Without inbreeding, the ancestors of one person make a binary tree.
        tree = count(kept) == 1 + 2 * count(kept & (self.pedigree.father >= 0))
        alone = tree & (count(chosen) == 1) & (count(kept & ~self.pedigree.has_own_genotype) == 0)
        kept &= chosen | ~(alone & self.model.is_stationary)[family]
        return self.without_tests(~tests).subset(kept), kept

    def peeling(
        self,
        record: Ints | None = None,
        counted: Bools | None = None,
        needed: Ints | None = None,
    ) -> Peeling:
        """The sum for tables of these records by classes. Without them, of people by states."""
        people, families = len(self.pedigree), len(self.pedigree.families)
        return Peeling(
            self.pedigree,
            self.model,
            self.evidence,
            np.arange(self.model.states) if record is None else self.model.genotype_class,
            np.arange(people) if record is None else record,
            np.zeros(people, dtype=bool) if counted is None else counted,
            np.zeros(families, dtype=np.int64) if needed is None else needed,
        )

    @cached_property
    def by_person(self) -> Peeling:
        """The sum for tables with a row for each person, and a column for each state and level."""
        return self.peeling()

    def by_state(self, log_likelihood: Floats, record: Ints) -> Floats:
        """A table of records by classes and levels, as one of people by states and levels."""
        levels = len(self.model.levels)
        columns = (self.model.genotype_class[:, None] * levels + np.arange(levels)).ravel()
        padded = np.vstack([log_likelihood, np.zeros(log_likelihood.shape[1])])
        return padded.take(columns, axis=1).take(record, axis=0)

    def state_posterior(self, by_state: Floats) -> tuple[Floats, Floats]:
        """Each family's log-sum, and each person's probability of each state and level."""
        return self.by_person.sums_and_gradient(by_state, np.ones(len(self.pedigree.families)))

    def posterior(self, log_likelihood: Floats, record: Ints) -> tuple[Floats, Floats]:
        """Each family's log-sum, and each person's probability of each class and level."""
        sums, probability = self.state_posterior(self.by_state(log_likelihood, record))
        to_class = self.model.by_class(np.eye(self.model.states))
        return sums, probability @ np.kron(to_class, np.eye(len(self.model.levels)))

    def given_tests(self) -> tuple[Floats, Floats]:
        """Each family's log P(test results), and each person's P(state | test results)."""
        return self._given_tests

    def class_probabilities(self) -> Floats:
        """Each person's P(class | test results). A certain class has exactly 1."""
        by_class = self.model.by_class(self.given_tests()[1])
        return by_class / by_class.sum(axis=1, keepdims=True)

    @cached_property
    def _given_tests(self) -> tuple[Floats, Floats]:
        if self.model.has_polygene:  # Tests say nothing of it.
            return replace(self, model=replace(self.model, has_polygene=False)).given_tests()
        return self.state_posterior(np.zeros(self.evidence.shape))

    def _refuse_conflicts(self, genes: Genes) -> None:
        impossible = np.flatnonzero(self.by_person.plan.impossible)
        if not len(impossible):
            return
        people = [self._conflict(family) for family in impossible[:_CONFLICTS_EXPLAINED]]
        rest = len(impossible) - len(people)
        remedies = [
            "If a variant can be new, give mutation_rate=." * (not all(genes.mutation_rate)),
            "If a test can miss it, give sensitivity=." * (1 in genes.sensitivity),
        ]
        raise DataError(
            "Some test results cannot all be true under Mendelian inheritance "
            f"({self.pedigree.name(np.concatenate(people))}"
            + (f"; and {rest} more families). " if rest else "). ")
            + _X_RULE * genes.x_linked
            + "Check these people's results, parents and twin labels: a wrong father is a common "
            + " ".join(["cause.", *filter(None, remedies)])
        )

    def _conflict(self, family: int) -> Ints:
        """People of one family whose results conflict, and of whom none can be spared."""
        members = self.pedigree.family == family
        conflicting = self.subset(members)
        no_records = np.full(members.sum(), NO_RECORD)
        # Set aside ever smaller blocks of results, as long as the conflict remains.
        size = len(tested := np.flatnonzero(conflicting.tested))
        while size > 1:
            size = (size + 1) // 2
            for start in range(0, len(tested), size):
                block = np.isin(np.arange(len(no_records)), tested[start : start + size])
                fewer = conflicting.without_tests(block)
                if fewer.peeling(no_records).plan.impossible[family]:
                    conflicting = fewer
            tested = np.flatnonzero(conflicting.tested)
        return np.flatnonzero(members)[tested]


_X_RULE = (
    "For an X-linked gene, a son's one copy comes from his mother, and a father passes his to "
    "every daughter. "
)


def _check_sexes(pedigree: Pedigree, genes: Genes, tests: Tests, wanted: Bools | bool) -> None:
    """An X-linked gene needs the sex of everyone about whom something is known."""
    problems = []
    for gene, mode in enumerate(genes.inheritance):
        if not KINDS[mode].x_linked:
            continue
        if (blank := (pedigree.sex == UNKNOWN) & (tests.tested | wanted)).any():
            problems.append(
                f"inheritance={mode!r} needs the sex of everyone with a test or a history, but "
                f"some have none that can be read ({pedigree.name(np.flatnonzero(blank))}). Write "
                "F or M in the sex column, or say what its codes mean, as in "
                "codes={'sex': {1: 'M', 2: 'F'}}."
            )
        if (twice := (pedigree.sex == MALE) & (tests.results[:, gene] == 2)).any():
            problems.append(
                f"Some men have two copies of an X-linked variant "
                f"({pedigree.name(np.flatnonzero(twice))}). A man has one X chromosome, so write 1 "
                "for a man who has the variant, or correct his sex. If 2 is a code for a result, "
                "say what it means with codes=."
            )
    if problems:
        raise DataError("\n".join(problems))
