"""Four-generation families grown around their probands, allele by allele.

The models sum over tables of genotypes. This passes single alleles down and up the tree, and shares
no code with them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints

PATERNAL, MATERNAL = 0, 1


@dataclass(frozen=True)
class Gene:
    """A variant with its frequency in founders. On the X, a man's paternal allele is absent."""

    frequency: float
    x_linked: bool = False
    mutation_rate: float = 0.0

    def frequency_after(self, meioses: int) -> float:
        """New mutations make the variant a little more common in each generation."""
        new = 1 - (1 - self.mutation_rate) ** meioses
        return self.frequency + (1 - self.frequency) * new

    def proband_genotypes(self) -> Floats:
        """The population's shares of people in a proband's place: [male, paternal, maternal]."""
        from_father, from_mother = self.frequency_after(1), self.frequency_after(2)
        by_sex = [from_father, 0.0 if self.x_linked else from_father]
        return np.array([np.outer([1 - p, p], [1 - from_mother, from_mother]) for p in by_sex]) / 2


class People:
    """Families of about 15, as columns, the probands first.

    Each proband has parents, siblings, their partners and children, and the mother's parents and
    siblings. `alleles` is people by genes by (paternal, maternal). With `shuffled`, the probands'
    are given in either order.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        genes: Sequence[Gene],
        male: Bools,
        age: Floats,
        alleles: Bools,
        shuffled: bool = True,
    ) -> None:
        self.rng, self.genes = rng, genes
        self.family = self.father = self.mother = np.empty(0, dtype=np.int64)
        self.male, self.age = np.empty(0, dtype=bool), np.empty(0)
        self.alleles = np.empty((0, len(genes), 2), dtype=bool)
        count = len(male)
        self.probands = self.add(np.arange(count), male, age)
        self.alleles[self.probands] = rng.permuted(alleles, axis=2) if shuffled else alleles

        father, mother = self.add_parents(self.probands, meioses=(0, 1))
        self.add_children(*self.add_parents(mother, meioses=(0, 0)), rng.poisson(1.7, count))
        generation = np.r_[self.probands, self.add_children(father, mother, rng.poisson(2, count))]
        parents = generation[(rng.random(len(generation)) < 0.7) & (self.age[generation] > 30)]
        male, age = self.male[parents], self.age[parents] + rng.normal(0, 3, len(parents))
        partners = self.add(self.family[parents], ~male, age)
        couples = np.where(male, [parents, partners], [partners, parents])
        self.add_children(couples[0], couples[1], 1 + rng.poisson(1, len(parents)))

    def space_generations(self) -> None:
        """Make everyone at least 16 years younger than both parents, as years of birth must be."""
        children = np.flatnonzero(self.father >= 0)
        for _ in range(3):
            parents = np.minimum(self.age[self.father], self.age[self.mother])[children]
            self.age[children] = np.clip(parents - 16, 1, self.age[children])

    def lifespans(self) -> Floats:
        """Ages at a death that has nothing to do with the disease. The probands are alive."""
        ages = np.clip(self.rng.normal(78, 12, len(self.age)), 20, 100)
        ages[self.probands] = np.maximum(ages, self.age)[self.probands]
        return ages

    def table(self, **columns: object) -> pd.DataFrame:
        """Who everyone is, then `columns` and `proband`, family by family."""
        number = pd.Series(self.family).groupby(self.family).cumcount().to_numpy() + 1
        ids = pd.array(np.append(number, np.nan), dtype="Int64")
        who = {"family": self.family + 1, "id": number}
        who |= {"father": ids[self.father], "mother": ids[self.mother]}
        data = pd.DataFrame(who).assign(sex=np.where(self.male, "M", "F"), **columns)
        return data.assign(proband=(number == 1) * 1).sort_values(
            ["family", "id"], ignore_index=True
        )

    def add(self, family: Ints, male: Bools, age: Floats, meioses: int = 0) -> Ints:
        """Add people from the population, `meioses` below the founders. Return their positions."""
        added = len(self.family) + np.arange(len(family))
        unknown = np.full(len(family), -1)
        self.father, self.mother = np.r_[self.father, unknown], np.r_[self.mother, unknown]
        self.family, self.male = np.r_[self.family, family], np.r_[self.male, male]
        self.age = np.r_[self.age, np.maximum(age, 1.0)]
        frequencies = [[gene.frequency_after(meioses)] for gene in self.genes]
        drawn = self.rng.random((len(family), len(self.genes), 2)) < frequencies
        drawn[:, :, PATERNAL] &= ~np.outer(male, [gene.x_linked for gene in self.genes])
        self.alleles = np.concatenate([self.alleles, drawn])
        return added

    def add_parents(self, children: Ints, meioses: tuple[int, int]) -> tuple[Ints, Ints]:
        """Each parent holds the allele that the child received, and one from the population."""
        parents = []
        for side in PATERNAL, MATERNAL:
            older = self.age[children] + self.rng.uniform(20, 36, len(children))
            male = np.full(len(children), side == PATERNAL)
            parent = self.add(self.family[children], male, older, meioses[side])
            for at, gene in enumerate(self.genes):
                strand, passed = self._meiosis(gene, side, children)
                allele = self.alleles[children, at, side]
                if gene.mutation_rate:
                    before, after = (gene.frequency_after(meioses[side] + k) for k in (0, 1))
                    allele &= self.rng.random(len(children)) < before / after
                self.alleles[parent[passed], at, strand[passed]] = allele[passed]
            parents.append(parent)
        self.father[children], self.mother[children] = parents
        return parents[0], parents[1]

    def add_children(self, father: Ints, mother: Ints, counts: Ints) -> Ints:
        father, mother = np.repeat(father, counts), np.repeat(mother, counts)
        age = self.age[mother] - self.rng.uniform(20, 36, len(mother))
        children = self.add(self.family[mother], self.rng.random(len(mother)) < 0.5, age)
        self.father[children], self.mother[children] = father, mother
        for side, parent in enumerate([father, mother]):
            for at, gene in enumerate(self.genes):
                strand, passed = self._meiosis(gene, side, children)
                allele = self.alleles[parent, at, strand]
                if gene.mutation_rate:
                    allele |= self.rng.random(len(children)) < gene.mutation_rate
                self.alleles[children, at, side] = allele & passed
        return children

    def _meiosis(self, gene: Gene, side: int, children: Ints) -> tuple[Ints, Bools]:
        """Which of a parent's alleles each child gets, and whether they get one at all."""
        if gene.x_linked and side == PATERNAL:
            return np.full(len(children), MATERNAL), ~self.male[children]
        return self.rng.integers(2, size=len(children)), np.ones(len(children), dtype=bool)
