"""Simulated four-generation families, each found through one proband."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.errors import check_choice, check_count, check_fraction
from bayespen.genetics.mendel import GENE_VALUES, hardy_weinberg
from bayespen.results.study import Study

_FOUND_THROUGH = {
    "affected_carrier": "an affected carrier",
    "carrier": "a carrier",
    "affected": "an affected person",
    "anyone": "a person drawn at random",
}
_MOST_CANDIDATES = 50_000_000


@dataclass(frozen=True)
class _Truth:
    """Weibull onsets. The arrays hold non-carriers' value, then carriers'."""

    shape: Floats
    scale: Floats
    male_hazard_ratio: float

    def onset(self, rng: np.random.Generator, carrier: Ints, male: Bools) -> Floats:
        cumulative = rng.exponential(size=len(male)) / self.male_hazard_ratio**male
        return self.scale[carrier] * cumulative ** (1 / self.shape[carrier])

    def risk(self, ages: Floats, sex: str | None = None) -> dict[str, Floats]:
        check_choice("sex", sex, [None, "F", "M"])
        ratios = {"F": [1.0], "M": [self.male_hazard_ratio], None: [1.0, self.male_hazard_ratio]}
        cumulative = (ages / self.scale[:, None]) ** self.shape[:, None]
        risk = np.mean([-np.expm1(-ratio * cumulative) for ratio in ratios[sex]], axis=0)
        return {"carrier": risk[1], "noncarrier": risk[0]}


class _People:
    """The people so far, as columns. Each person has two alleles, the father's first."""

    def __init__(self, rng: np.random.Generator, allele_frequency: float) -> None:
        self.rng, self.allele_frequency = rng, allele_frequency
        self.family = self.father = self.mother = np.empty(0, dtype=np.int64)
        self.male, self.age = np.empty(0, dtype=bool), np.empty(0)
        self.alleles = np.empty((0, 2), dtype=bool)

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


def pedigrees(
    rng: np.random.Generator,
    *,
    families: int = 200,
    found_through: Literal[
        "affected_carrier", "carrier", "affected", "anyone"
    ] = "affected_carrier",
    allele_frequency: float = 0.01,
    inheritance: Literal["dominant", "recessive"] = "dominant",
    tested: float = 0.3,
    carrier_shape: float = 4.0,
    carrier_scale: float = 75.0,
    noncarrier_shape: float = 4.0,
    noncarrier_scale: float = 130.0,
    male_hazard_ratio: float = 1.0,
    decimals: int | None = 1,
) -> Study:
    """Families of about 15: a proband with parents, siblings, their partners and children, and the
    mother's parents and siblings.

    The proband is always tested, and each relative with probability `tested`. Onsets are Weibull.
    A family's chance of being found depends on its proband alone, as `found_through` says.
    Ages are rounded to `decimals` places, or not at all with None.
    """
    check_count("families", families, least=1)
    check_choice("found_through", found_through, _FOUND_THROUGH)
    check_choice("inheritance", inheritance, ["dominant", "recessive"])
    check_fraction("allele_frequency", allele_frequency)
    if decimals is not None:
        check_count("decimals", decimals)
    if not 0 <= tested <= 1:
        raise ValueError(f"tested must be a probability, not {tested!r}.")
    shape = np.array([noncarrier_shape, carrier_shape], dtype=float)
    scale = np.array([noncarrier_scale, carrier_scale], dtype=float)
    if not (np.r_[shape, scale, male_hazard_ratio] > 0).all():
        raise ValueError("The shapes, the scales and male_hazard_ratio must be positive.")
    truth = _Truth(shape, scale, male_hazard_ratio)
    gene_value = np.array(GENE_VALUES[inheritance])

    frequencies = hardy_weinberg(allele_frequency)
    if "carrier" in found_through:
        frequencies *= gene_value
    found = _probands(rng, families, frequencies, gene_value, truth, "affected" in found_through)
    people = _People(rng, allele_frequency)
    probands = people.add(np.arange(families), found["male"].to_numpy(), found["age"].to_numpy())
    people.alleles[probands] = rng.permuted(found[["copies"]].to_numpy() > [0, 1], axis=1)
    _add_relatives(people, probands)

    count = len(people.family)
    carrier = gene_value[people.alleles.sum(axis=1)]
    onset = truth.onset(rng, carrier, people.male)
    # A recessive test counts copies, since it also finds the heterozygous parents.
    result = people.alleles.sum(axis=1) if inheritance == "recessive" else carrier
    last_seen = np.minimum(people.age, np.clip(rng.normal(78, 12, count), 20, 100))
    onset[probands], last_seen[probands] = found["onset"], found["age"]
    affected = onset <= last_seen
    ages = np.column_stack([np.minimum(onset, last_seen), last_seen])
    if decimals is not None:
        ages = np.maximum(ages.round(decimals), 10.0**-decimals)
    is_proband = np.arange(count) < families
    number = pd.Series(people.family).groupby(people.family).cumcount().to_numpy() + 1
    ids = pd.array(np.append(number, np.nan), dtype="Int64")
    data = pd.DataFrame(
        {
            "family": people.family + 1,
            "id": number,
            "father": ids[people.father],
            "mother": ids[people.mother],
            "sex": np.where(people.male, "M", "F"),
            "age": ages[:, 0],
            "affected": affected.astype(int),
            "current_age": ages[:, 1],
            "carrier": np.where(is_proband | (rng.random(count) < tested), result, np.nan),
            "proband": is_proband.astype(int),
        }
    )
    parameters = {"sex[T.M]": float(np.log(male_hazard_ratio))}
    if carrier_shape == noncarrier_shape:
        parameters["carrier"] = float(carrier_shape * np.log(noncarrier_scale / carrier_scale))
    return Study(
        data.sort_values(["family", "id"], ignore_index=True),
        f"{families:,} pedigrees, each found through {_FOUND_THROUGH[found_through]}; "
        f"{inheritance} inheritance, allele frequency {allele_frequency:g}",
        truth.risk,
        parameters=parameters,
    )


def _probands(
    rng: np.random.Generator,
    count: int,
    frequencies: Floats,
    gene_value: Ints,
    truth: _Truth,
    affected: bool,
) -> pd.DataFrame:
    """Draw people aged 35 to 75 until `count` of them qualify."""
    batches: list[pd.DataFrame] = []
    size, drawn = 4 * count, 0
    while sum(len(batch) for batch in batches) < count:
        if drawn > _MOST_CANDIDATES:
            raise ValueError("The disease is too rare to find that many affected probands.")
        copies = rng.choice(3, size=size, p=frequencies / frequencies.sum())
        male, age = rng.random(size) < 0.5, rng.uniform(35, 75, size)
        onset = truth.onset(rng, gene_value[copies], male)
        batch = pd.DataFrame({"copies": copies, "male": male, "age": age, "onset": onset})
        batches.append(batch[onset <= age] if affected else batch)
        drawn, size = drawn + size, min(2 * size, 2_000_000)
    return pd.concat(batches).iloc[:count]


def _add_relatives(people: _People, probands: Ints) -> None:
    rng, count = people.rng, len(probands)
    father, mother = people.add_parents(probands)
    people.add_children(*people.add_parents(mother), rng.poisson(1.7, count))
    generation = np.r_[probands, people.add_children(father, mother, rng.poisson(2, count))]
    parents = generation[(rng.random(len(generation)) < 0.7) & (people.age[generation] > 30)]
    male = people.male[parents]
    age = people.age[parents] + rng.normal(0, 3, len(parents))
    partners = people.add(people.family[parents], ~male, age)
    people.add_children(
        np.where(male, parents, partners),
        np.where(male, partners, parents),
        1 + rng.poisson(1, len(parents)),
    )
