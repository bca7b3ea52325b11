"""Simulated four-generation families, each found through one proband."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints
from bayespen.errors import check_choice, check_count, check_fraction
from bayespen.genetics.mendel import GENE_VALUES, hardy_weinberg
from bayespen.results.study import Study
from bayespen.simulation.people import People, check_probability, rounded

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
    """Families of about 15 people in four generations.

    The proband is always tested, and each relative with probability `tested`. Onsets are Weibull.
    A family's chance of being found depends on its proband alone, as `found_through` says.
    Ages are rounded to `decimals` places, or not at all with None.
    """
    check_count("families", families, least=1)
    check_choice("found_through", found_through, _FOUND_THROUGH)
    check_choice("inheritance", inheritance, ["dominant", "recessive"])
    check_fraction("allele_frequency", allele_frequency)
    check_probability("tested", tested)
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
    people = People(rng, allele_frequency, found)

    copies = people.alleles.sum(axis=1)
    onset, last_seen = truth.onset(rng, gene_value[copies], people.male), people.last_seen()
    onset[people.probands] = found["onset"]
    # A recessive test counts copies, since it also finds the heterozygous parents.
    result = copies if inheritance == "recessive" else gene_value[copies]
    is_tested = rng.random(len(copies)) < tested
    is_tested[people.probands] = True
    data = people.table(
        age=rounded(np.minimum(onset, last_seen), decimals),
        affected=(onset <= last_seen).astype(int),
        current_age=rounded(last_seen, decimals),
        carrier=np.where(is_tested, result, np.nan),
    )
    parameters = {"sex[T.M]": float(np.log(male_hazard_ratio))}
    if carrier_shape == noncarrier_shape:
        parameters["carrier"] = float(carrier_shape * np.log(noncarrier_scale / carrier_scale))
    return Study(
        data,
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
