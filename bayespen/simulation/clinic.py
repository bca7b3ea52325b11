"""Simulated families that came to a clinic because they had many cases."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import ArrayLike

from bayespen.arrays import Bools, Floats, Ints
from bayespen.errors import check_choice, check_count, check_fraction
from bayespen.genetics.mendel import hardy_weinberg
from bayespen.results.study import Study
from bayespen.simulation.people import People, check_probability, rounded

_OLDEST = 110  # the population's table ends here
_MOST_AT_ONCE = 50_000  # candidate probands
_MOST_CANDIDATES = 20_000_000


@dataclass(frozen=True)
class _Disease:
    """The cumulative hazard is (age / scale)^shape · hazard_ratio^carrier · exp(σz − σ²/2).

    `surgery` is the share of people who have the organ removed, at an age from 35 to 55.
    """

    hazard_ratio: float
    polygene_sd: float
    shape: float
    scale: float
    sex: str | None = None
    surgery: float = 0.0

    def __post_init__(self) -> None:
        check_choice("sex", self.sex, [None, "F", "M"])
        check_probability("surgery", self.surgery)
        if not (min(self.hazard_ratio, self.shape, self.scale) > 0 and self.polygene_sd >= 0):
            raise ValueError(
                "hazard_ratio, shape and scale must be positive, and polygene_sd not negative."
            )

    def relative_hazard(self, carrier: Any, polygene: Floats) -> Floats:
        sd = self.polygene_sd
        return self.hazard_ratio**carrier * np.exp(sd * polygene - sd**2 / 2)

    def onset(
        self, rng: np.random.Generator, carrier: Bools, polygene: Floats, male: Bools
    ) -> Floats:
        cumulative = rng.exponential(size=len(male)) / self.relative_hazard(carrier, polygene)
        at_risk = self.sex is None or male == (self.sex == "M")
        return np.where(at_risk, self.scale * cumulative ** (1 / self.shape), np.inf)


def _risk(diseases: Sequence[_Disease], ages: Floats, sex: str | None = None) -> dict[str, Floats]:
    """The risk of any of `diseases`, averaged over the polygene that they share."""
    check_choice("sex", sex, [None, "F", "M"])
    polygene, weights = hermegauss(80)
    risks = {}
    for group, carrier in [("carrier", 1), ("noncarrier", 0)]:
        cumulative = np.zeros((len(ages), len(polygene)))
        for disease in diseases:
            if sex is None or disease.sex in (None, sex):
                baseline = (ages[:, None] / disease.scale) ** disease.shape
                cumulative += baseline * disease.relative_hazard(carrier, polygene)
        risks[group] = -np.expm1(-cumulative) @ weights / weights.sum()
    return risks


def _population(disease: _Disease, allele_frequency: float) -> pd.DataFrame:
    """Everyone's rates by year of age, as a registry would find them."""
    risk = _risk([disease], np.arange(_OLDEST + 1.0))
    noncarriers = (1 - allele_frequency) ** 2
    everyone = noncarriers * risk["noncarrier"] + (1 - noncarriers) * risk["carrier"]
    return pd.DataFrame({"age": np.arange(_OLDEST), "rate": -np.diff(np.log1p(-everyone))})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClinicStudy(Study):
    """A simulated study from a clinic, with what its analysis needs.

    Attributes
    ----------
    population : DataFrame, or a dict of them by disease
        The true rates of everyone who is at risk, for `population=`.
    min_cases : dict
        Each family's rule, for `min_cases=`.
    latent : DataFrame
        What `data` leaves out, row by row: `carrier`, `dead`, `polygene`, and each disease's age
        at onset however late, as `onset` or `onset_<disease>`.
    """

    population: Any
    min_cases: dict[int, int]
    latent: pd.DataFrame
    _diseases: Mapping[str, _Disease] = field(default_factory=dict)

    def risk(self, ages: ArrayLike, at: Mapping[str, object] | None = None) -> pd.DataFrame:
        """The true risk, averaged over the polygene. Several diseases add the column `disease`.

        The risk of "any" of them is given where `at` fixes the sex, or sex does not matter.
        """
        if not self._diseases:
            return super().risk(ages, at)
        sets = {name: [disease] for name, disease in self._diseases.items()}
        if "sex" in (at or {}) or len({disease.sex for disease in self._diseases.values()}) == 1:
            sets["any"] = list(self._diseases.values())
        tables = {
            name: Study(self.data, name, partial(_risk, some)).risk(ages, at)
            for name, some in sets.items()
        }
        return pd.concat(tables, names=["disease"]).reset_index("disease").reset_index(drop=True)


def clinic(
    rng: np.random.Generator,
    *,
    families: int = 200,
    min_cases: int | Sequence[int] = 3,
    counted: Literal["family", "first_degree"] = "family",
    allele_frequency: float = 0.002,
    hazard_ratio: float = 6.0,
    polygene_sd: float = 1.3,
    shape: float = 4.0,
    scale: float = 135.0,
    tested: float = 0.3,
    tested_affected: float | None = None,
    diseases: Mapping[str, Mapping[str, Any]] | None = None,
    decimals: int | None = 1,
) -> ClinicStudy:
    """Families of an affected, tested carrier, kept if they have `min_cases` cases in all.

    Several values of `min_cases` pool as many studies of equal size. The cases are `counted` among
    the whole family, or among the proband and their first-degree relatives; `ascertained` marks
    those people. Relatives are tested with probability `tested`, or `tested_affected` if affected.
    `diseases` gives each disease's own `hazard_ratio`, `polygene_sd`, `shape`, `scale`, `sex` and
    `surgery`. The first one is the probands', and the one that is counted.
    """
    check_count("families", families, least=1)
    check_choice("counted", counted, ["family", "first_degree"])
    check_fraction("allele_frequency", allele_frequency)
    tested_affected = tested if tested_affected is None else tested_affected
    check_probability("tested", tested)
    check_probability("tested_affected", tested_affected)
    rules = list(min_cases) if isinstance(min_cases, Sequence) and min_cases else [min_cases]
    for rule in rules:
        check_count("min_cases", rule, least=1)
    common, named = _Disease(hazard_ratio, polygene_sd, shape, scale), {}
    for name, own in (diseases or {}).items():
        for option in own:
            check_choice(f"An option of {name!r}", option, [f.name for f in fields(_Disease)])
        named[name] = replace(common, **own)
    by_suffix = {f"_{name}": disease for name, disease in named.items()} or {"": common}
    first_suffix, first = next(iter(by_suffix.items()))

    needed = np.sort(np.resize(np.array(rules), families))
    draw = partial(_candidates, rng, allele_frequency, by_suffix, counted == "family", decimals)
    data = _selected(draw, needed.tolist())
    chance = np.where(data[f"affected{first_suffix}"] == 1, tested_affected, tested)
    is_tested = (rng.random(len(data)) < chance) | (data["proband"] == 1)
    hidden = ["dead", "polygene", *(f"onset{suffix}" for suffix in by_suffix)]
    populations = {name: _population(d, allele_frequency) for name, d in named.items()}
    return ClinicStudy(
        data.drop(columns=hidden).assign(carrier=data["carrier"].where(is_tested)),
        f"{families:,} families of an affected carrier, with at least "
        f"{' or '.join(map(str, rules))} cases; allele frequency {allele_frequency:g}",
        partial(_risk, [first]),
        parameters={"carrier": float(np.log(first.hazard_ratio)), "polygene_sd": first.polygene_sd},
        population=populations or _population(first, allele_frequency),
        min_cases=dict(enumerate(needed.tolist(), 1)),
        latent=data[["carrier", *hidden]],
        _diseases=named,
    )


def _selected(draw: Any, needed: list[int]) -> pd.DataFrame:
    """The first families that meet their rule, of those that `draw(candidates)` gives."""
    kept: list[pd.DataFrame] = []
    done = drawn = 0
    size = 50 * len(needed)
    while done < len(needed):
        if drawn > _MOST_CANDIDATES:
            raise ValueError("Families with that many cases are too rare to find. Lower min_cases.")
        size = min(size, _MOST_AT_ONCE)
        data, cases = draw(size)
        wanted = needed.count(needed[done]) - needed[:done].count(needed[done])
        chosen = np.flatnonzero(cases >= needed[done])[:wanted] + 1
        rows = data[data["family"].isin(chosen)]
        kept.append(rows.assign(family=done + 1 + np.searchsorted(chosen, rows["family"])))
        done, drawn, size = done + len(chosen), drawn + size, 2 * size
    return pd.concat(kept, ignore_index=True)


def _candidates(
    rng: np.random.Generator,
    allele_frequency: float,
    diseases: Mapping[str, _Disease],
    count_all: bool,
    decimals: int | None,
    size: int,
) -> tuple[pd.DataFrame, Ints]:
    """The families of the affected among `size` carriers aged 35 to 75, and their counted cases."""
    first = next(iter(diseases.values()))
    shares = hardy_weinberg(allele_frequency)[1:]
    copies = rng.choice([1, 2], size, p=shares / shares.sum())
    male, age = rng.random(size) < 0.5, rng.uniform(35, 75, size)
    their_polygene = rng.normal(size=size)
    their_onset = first.onset(rng, copies > 0, their_polygene, male)
    found = their_onset <= age
    probands = pd.DataFrame({"copies": copies, "male": male, "age": age})[found]
    people = People(rng, allele_frequency, probands)
    polygene = _inherited_polygene(people, their_polygene[found])

    carrier, last_seen = people.alleles[:, 0] | people.alleles[:, 1], people.last_seen()
    columns: dict[str, Any] = {}
    for at, (suffix, disease) in enumerate(diseases.items()):
        onset = disease.onset(rng, carrier, polygene, people.male)
        surgery = rng.uniform(35, 55, len(onset))
        operated = (rng.random(len(onset)) < disease.surgery) & np.isfinite(onset)
        if at == 0:
            onset[people.probands], operated[people.probands] = their_onset[found], False
        operated &= surgery < np.minimum(onset, last_seen)
        affected = (onset <= last_seen) & ~operated
        columns[f"age{suffix}"] = rounded(np.where(affected, onset, last_seen), decimals)
        columns[f"affected{suffix}"] = affected * 1
        columns[f"onset{suffix}"] = onset
        if disease.surgery:
            columns[f"surgery{suffix}"] = np.where(operated, rounded(surgery, decimals), np.nan)

    marked = count_all | _first_degree(people)
    cases = np.bincount(people.family, marked * columns[f"affected{next(iter(diseases))}"])
    columns |= {"current_age": rounded(last_seen, decimals), "carrier": carrier * 1.0}
    columns["dead"] = (last_seen < people.age) * 1
    return people.table(**columns, ascertained=marked * 1, polygene=polygene), cases


def _first_degree(people: People) -> Bools:
    """The probands, and their parents, siblings and children."""
    proband, person = people.probands[people.family], np.arange(len(people.family))
    father, mother = people.father[proband], people.mother[proband]
    is_child = (people.father == proband) | (people.mother == proband)
    return (person == father) | (person == mother) | (people.mother == mother) | is_child


def _inherited_polygene(people: People, of_probands: Floats) -> Floats:
    """Founders have N(0, 1), and a child N(its parents' mean, 1/2), given the probands' values."""
    rng, polygene = people.rng, np.full(len(people.family), np.nan)
    polygene[people.probands] = of_probands
    for children in people.probands, people.mother[people.probands]:
        # Given a child's value z, its parents' sum is N(z, 1) and their difference N(0, 2).
        total = rng.normal(polygene[children])
        difference = rng.normal(0, np.sqrt(2), len(children))
        polygene[people.father[children]] = (total + difference) / 2
        polygene[people.mother[children]] = (total - difference) / 2
    founders = np.isnan(polygene) & (people.mother < 0)
    polygene[founders] = rng.normal(size=founders.sum())
    while (rest := np.flatnonzero(np.isnan(polygene))).size:
        # A child whose parent has no value yet stays NaN, until the next round.
        mean = (polygene[people.father[rest]] + polygene[people.mother[rest]]) / 2
        polygene[rest] = mean + rng.normal(0, np.sqrt(0.5), len(rest))
    return polygene


def breast_and_ovary(
    rng: np.random.Generator,
    *,
    families: int = 200,
    min_cases: int | Sequence[int] = 2,
    tested: float = 0.3,
    surgery: float = 0.2,
) -> ClinicStudy:
    """Families chosen for breast cancer, with ovarian cancer too, and preventive surgery for it."""
    breast = {"sex": "F", "hazard_ratio": 10.0}
    ovary = {"sex": "F", "hazard_ratio": 25.0, "polygene_sd": 0.0, "scale": 220.0}
    diseases = {"breast": breast, "ovary": ovary | {"surgery": surgery}}
    return clinic(rng, families=families, min_cases=min_cases, tested=tested, diseases=diseases)
