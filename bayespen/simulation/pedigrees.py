"""Simulated four-generation families, each found through one proband."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from bayespen.arrays import Bools, Floats, Ints
from bayespen.errors import check_choice, check_count, check_fraction
from bayespen.results.study import Study
from bayespen.simulation.people import MATERNAL, PATERNAL, Gene, People
from bayespen.simulation.truth import (
    Levels,
    Mix,
    Weibull,
    check_positive,
    check_probability,
    rounded,
)

Mode = Literal["dominant", "recessive", "x_dominant", "x_recessive", "parent_of_origin"]

_FOUND_THROUGH = {
    "affected_carrier": "an affected carrier",
    "carrier": "a carrier",
    "affected": "an affected person",
    "anyone": "a person drawn at random",
}
_SECOND_GENE = {"allele_frequency": 0.15, "hazard_ratio": 2.0, "interaction": 1.0}
_MOST_CANDIDATES = 50_000_000


@dataclass(frozen=True)
class _Truth:
    """Who is at risk, and by how much. `shape` and `scale` are non-carriers', then carriers'."""

    inheritance: Mode
    shape: Floats
    scale: Floats
    male_ratio: float
    male_carrier_ratio: float
    maternal_ratio: float
    second_gene: Mapping[str, float] | None
    variants: Levels

    def carries(self, copies: Any, male: Any) -> Bools:
        """Whose number of copies makes them a carrier."""
        needed = {"recessive": 2, "x_recessive": 2 - male}.get(self.inheritance, 1)
        return np.greater_equal(copies, needed)

    def law(self, raised: Any, other: Any) -> Weibull:
        """A woman's law. `other` is a maternal copy, or a variant of the second gene."""
        ratio = self.maternal_ratio
        if self.second_gene:
            ratio = self.second_gene["hazard_ratio"] * self.second_gene["interaction"] ** raised
        return Weibull(self.shape[1 * raised], self.scale[1 * raised], ratio**other)

    def onset(self, rng: np.random.Generator, alleles: Bools, male: Bools, variant: Ints) -> Floats:
        if self.inheritance == "parent_of_origin":
            raised, other = alleles[:, 0, PATERNAL], alleles[:, 0, MATERNAL]
        else:
            raised = self.carries(alleles[:, 0].sum(axis=1), male)
            other = alleles[:, 1:].sum(axis=(1, 2)) > 0
        law = self.law(raised, other).times(np.exp(self.variants.effects[variant] * raised))
        law = law.times((self.male_ratio * self.male_carrier_ratio**raised) ** male)
        return law.age_at(rng.exponential(size=len(male)))

    def risk(
        self, ages: Floats, sex: str | None = None, variant: str | None = None
    ) -> dict[str, Floats]:
        groups = {"carrier": (1, 0), "noncarrier": (0, 0)}
        if self.inheritance == "parent_of_origin":
            groups = {"paternal": (1, 0), "maternal": (0, 1), "noncarrier": (0, 0)}
        elif self.second_gene:
            groups = {"a and b": (1, 1), "a only": (1, 0), "b only": (0, 1), "neither": (0, 0)}
        risks = {}
        for group, (raised, other) in groups.items():
            mix = Mix.of_sex(self.male_ratio * self.male_carrier_ratio**raised, sex)
            mix *= self.variants.mix(variant) if raised else Mix.fixed()
            risks[group] = self.law(raised, other).mean_risk(ages, mix)
        return risks

    def parameters(self) -> dict[str, float]:
        """The log hazard ratios, under the names of a fit's summary."""
        gene, ratios = "carrier", {"sex[T.M]": self.male_ratio}
        if self.inheritance == "parent_of_origin":
            gene, ratios["maternal"] = "paternal", self.maternal_ratio
        elif self.second_gene:
            gene, ratios["b"] = "a", self.second_gene["hazard_ratio"]
            ratios["a:b"] = self.second_gene["interaction"]
        if self.male_carrier_ratio != 1:
            ratios[f"{gene}:sex[T.M]"] = self.male_carrier_ratio
        if self.shape[0] == self.shape[1]:
            ratios[gene] = (self.scale[0] / self.scale[1]) ** self.shape[0]
        return {name: float(np.log(ratio)) for name, ratio in ratios.items()}


def pedigrees(
    rng: np.random.Generator,
    *,
    families: int = 200,
    found_through: Literal[
        "affected_carrier", "carrier", "affected", "anyone"
    ] = "affected_carrier",
    allele_frequency: float = 0.01,
    inheritance: Mode = "dominant",
    tested: float = 0.3,
    carrier_shape: float = 4.0,
    carrier_scale: float = 75.0,
    noncarrier_shape: float = 4.0,
    noncarrier_scale: float = 130.0,
    male_hazard_ratio: float = 1.0,
    decimals: int | None = 1,
    male_carrier_ratio: float = 1.0,
    maternal_ratio: float = 1.0,
    mutation_rate: float = 0.0,
    sensitivity: float = 1.0,
    second_gene: Mapping[str, float] | None = None,
    variants: int = 0,
    variant_sd: float = 0.5,
) -> Study:
    """Families of about 15 people in four generations.

    The proband is always tested, and each relative with probability `tested`. Onsets are Weibull.
    A family's chance of being found depends on its proband alone, as `found_through` says.
    Ages are rounded to `decimals` places, or not at all with None. docs/simulated-studies.md
    explains the kinds of inheritance.
    """
    check_count("families", families, least=1)
    check_choice("found_through", found_through, _FOUND_THROUGH)
    check_choice("inheritance", inheritance, get_args(Mode))
    check_fraction("allele_frequency", allele_frequency)
    check_probability("tested", tested)
    check_probability("mutation_rate", mutation_rate)
    check_probability("sensitivity", sensitivity)
    shape = np.array([noncarrier_shape, carrier_shape], dtype=float)
    scale = np.array([noncarrier_scale, carrier_scale], dtype=float)
    if not (np.r_[shape, scale, male_hazard_ratio] > 0).all():
        raise ValueError("The shapes, the scales and male_hazard_ratio must be positive.")
    check_positive(
        male_carrier_ratio=male_carrier_ratio,
        maternal_ratio=maternal_ratio,
        sensitivity=sensitivity,
    )
    if maternal_ratio != 1 and inheritance != "parent_of_origin":
        raise ValueError('maternal_ratio needs inheritance="parent_of_origin".')
    genes = [Gene(allele_frequency, inheritance.startswith("x_"), mutation_rate)]
    if second_gene is not None:
        second_gene = _checked_second_gene(second_gene, inheritance)
        genes.append(Gene(second_gene["allele_frequency"]))
    levels = Levels.of(rng, "variant", variants, variant_sd)
    ratios = male_hazard_ratio, male_carrier_ratio, maternal_ratio
    truth = _Truth(inheritance, shape, scale, *ratios, second_gene, levels)

    shuffled = genes == [Gene(allele_frequency)] and inheritance != "parent_of_origin"
    male, age, alleles, variant, their_onset = _probands(
        rng, families, genes, truth, found_through, shuffled
    )
    people = People(rng, genes, male, age, alleles, shuffled)
    onset = truth.onset(rng, people.alleles, people.male, variant[people.family])
    onset[people.probands] = their_onset
    last_seen = np.minimum(people.age, people.lifespans())

    is_tested = rng.random(len(onset)) < tested
    is_tested[people.probands] = True
    results = people.alleles.sum(axis=2)
    if sensitivity < 1:
        detected = rng.random(len(onset)) < sensitivity
        # Someone whose variant was missed would not have been found as a carrier.
        detected[people.probands] |= "carrier" in found_through
        results[:, 0] *= detected
    # The other tests count copies, since they also find the heterozygous parents.
    dominant = [inheritance in ("dominant", "parent_of_origin"), True][: len(genes)]
    results = np.where(is_tested[:, None], np.where(dominant, results > 0, results), np.nan)
    data = people.table(
        age=rounded(np.minimum(onset, last_seen), decimals),
        affected=(onset <= last_seen).astype(int),
        current_age=rounded(last_seen, decimals),
        **dict(zip(["test_a", "test_b"] if second_gene else ["carrier"], results.T, strict=True)),
        **levels.columns(variant[people.family]),
    )
    return Study(
        data,
        f"{families:,} pedigrees, each found through {_FOUND_THROUGH[found_through]}; "
        f"{inheritance} inheritance, allele frequency {allele_frequency:g}",
        truth.risk,
        parameters=truth.parameters() | levels.parameters("carrier", variant_sd),
    )


def _checked_second_gene(options: Mapping[str, float], inheritance: Mode) -> dict[str, float]:
    if inheritance == "parent_of_origin":
        raise ValueError('second_gene cannot be simulated with inheritance="parent_of_origin".')
    for name in options:
        check_choice("An option of second_gene", name, _SECOND_GENE)
    options = _SECOND_GENE | dict(options)
    check_positive(**options)
    check_fraction("second_gene's allele_frequency", options["allele_frequency"])
    return options


def _probands(
    rng: np.random.Generator,
    count: int,
    genes: list[Gene],
    truth: _Truth,
    found_through: str,
    shuffled: bool,
) -> list[Any]:
    """Draw people aged 35 to 75 until `count` qualify: their sex, age, alleles, variant and onset.

    With `shuffled` the origin of an allele does not matter, and `People` draws it later.
    """
    shares = genes[0].proband_genotypes()
    male, paternal, maternal = np.indices(shares.shape)
    if "carrier" in found_through:
        shares *= truth.carries(paternal + maternal, male)
    by_copies = np.array([(shares * (paternal + maternal == n)).sum(axis=(1, 2)) for n in range(3)])
    batches: list[list[Any]] = []
    size, drawn = 4 * count, 0
    while sum(len(batch[0]) for batch in batches) < count:
        if drawn > _MOST_CANDIDATES:
            raise ValueError("The disease is too rare to find that many affected probands.")
        copies = rng.choice(3, size=size, p=by_copies.sum(axis=1) / by_copies.sum())
        is_male = rng.random(size) < by_copies[copies, 1] / by_copies[copies].sum(axis=1)
        age = rng.uniform(35, 75, size)
        alleles = copies[:, None, None] > np.array([[0, 1]])
        if not shuffled:
            from_father, from_mother = shares[1 * is_male, 1, 0], shares[1 * is_male, 0, 1]
            swapped = rng.random(size) * (from_father + from_mother) < from_mother
            alleles[swapped] = alleles[swapped, :, ::-1]
            others = [rng.random((size, 1, 2)) < gene.frequency for gene in genes[1:]]
            alleles = np.concatenate([alleles, *others], axis=1)
        variant = truth.variants.draw(rng, size)
        onset = truth.onset(rng, alleles, is_male, variant)
        found = (onset <= age) | ("affected" not in found_through)
        batches.append([values[found] for values in (is_male, age, alleles, variant, onset)])
        drawn, size = drawn + size, min(2 * size, 2_000_000)
    return [np.concatenate(values)[:count] for values in zip(*batches, strict=True)]
