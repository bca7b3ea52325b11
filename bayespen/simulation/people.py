"""Four-generation families grown around their probands, with Mendelian inheritance."""

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.errors import check_count


class People:
    """Families of about 15, as columns, the probands first. The father's allele is the first.

    Each proband has parents, siblings, their partners and children, and the mother's parents and
    siblings. `probands` gives their `male`, `age` and `copies` of the variant.
    """

    def __init__(
        self, rng: np.random.Generator, allele_frequency: float, probands: pd.DataFrame
    ) -> None:
        self.rng, self.allele_frequency = rng, allele_frequency
        self.family = self.father = self.mother = np.empty(0, dtype=np.int64)
        self.male, self.age = np.empty(0, dtype=bool), np.empty(0)
        self.alleles = np.empty((0, 2), dtype=bool)
        count = len(probands)
        self.probands = self.add(
            np.arange(count), *(probands[c].to_numpy() for c in ("male", "age"))
        )
        self.alleles[self.probands] = rng.permuted(probands[["copies"]].to_numpy() > [0, 1], axis=1)

        father, mother = self.add_parents(self.probands)
        self.add_children(*self.add_parents(mother), rng.poisson(1.7, count))
        generation = np.r_[self.probands, self.add_children(father, mother, rng.poisson(2, count))]
        parents = generation[(rng.random(len(generation)) < 0.7) & (self.age[generation] > 30)]
        male, age = self.male[parents], self.age[parents] + rng.normal(0, 3, len(parents))
        partners = self.add(self.family[parents], ~male, age)
        couples = np.where(male, [parents, partners], [partners, parents])
        self.add_children(couples[0], couples[1], 1 + rng.poisson(1, len(parents)))

    def last_seen(self) -> Floats:
        """Each one's age today, or at a death that has nothing to do with the disease."""
        ages = np.minimum(self.age, np.clip(self.rng.normal(78, 12, len(self.age)), 20, 100))
        ages[self.probands] = self.age[self.probands]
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

    def add(self, family: Ints, male: Bools, age: Floats) -> Ints:
        """Add founders from the population, and return their positions."""
        added = len(self.family) + np.arange(len(family))
        unknown = np.full(len(family), -1)
        self.father, self.mother = np.r_[self.father, unknown], np.r_[self.mother, unknown]
        self.family, self.male = np.r_[self.family, family], np.r_[self.male, male]
        self.age = np.r_[self.age, np.maximum(age, 1.0)]
        drawn = self.rng.random((len(family), 2)) < self.allele_frequency
        self.alleles = np.concatenate([self.alleles, drawn])
        return added

    def add_parents(self, children: Ints) -> tuple[Ints, Ints]:
        """Each parent holds the allele that the child received, and one from the population."""
        parents = []
        for side, male in enumerate([True, False]):
            older = self.age[children] + self.rng.uniform(20, 36, len(children))
            parent = self.add(self.family[children], np.full(len(children), male), older)
            strand = self.rng.integers(2, size=len(children))
            self.alleles[parent, strand] = self.alleles[children, side]
            parents.append(parent)
        self.father[children], self.mother[children] = parents
        return parents[0], parents[1]

    def add_children(self, father: Ints, mother: Ints, counts: Ints) -> Ints:
        father, mother = np.repeat(father, counts), np.repeat(mother, counts)
        age = self.age[mother] - self.rng.uniform(20, 36, len(mother))
        children = self.add(self.family[mother], self.rng.random(len(mother)) < 0.5, age)
        self.father[children], self.mother[children] = father, mother
        for side, parent in enumerate([father, mother]):
            strand = self.rng.integers(2, size=len(parent))
            self.alleles[children, side] = self.alleles[parent, strand]
        return children


def rounded(ages: Floats, decimals: int | None) -> Floats:
    """Ages as they are recorded, never 0."""
    if decimals is None:
        return ages
    check_count("decimals", decimals)
    return np.maximum(ages.round(decimals), 10.0**-decimals)


def check_probability(argument: str, value: float) -> None:
    """Refuse an option that is not from 0 to 1."""
    if not 0 <= value <= 1:
        raise ValueError(f"{argument} must be a probability, not {value!r}.")
