"""Simulated families that came to a clinic because they had many cases."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Bools, Floats, Ints
from bayespen.errors import check_choice, check_count, check_fraction
from bayespen.results.study import Study
from bayespen.simulation.people import Gene, People
from bayespen.simulation.truth import Mix, Weibull, check_positive, check_probability, rounded

_OLDEST = 110  # the population's table ends here
_MOST_AT_ONCE = 50_000  # candidate probands
_MOST_CANDIDATES = 20_000_000
# Follow-up ends in the last year. `scale` is that of people born in the middle one.
_FIRST_YEAR, _MIDDLE_YEAR, _LAST_YEAR = 1850, 1950, 2020
_DISEASE_OPTIONS = ("hazard_ratio", "polygene_sd", "shape", "scale", "sex", "surgery")


@dataclass(frozen=True)
class _Disease:
    """The cumulative hazard is (age / scale)^shape · hazard_ratio^carrier · exp(σz − σ²/2).

    `hazard_ratio` may map the age at which each band starts to its ratio. `surgery` is the share of
    people who have the organ removed, at an age from 35 to 55.
    """

    hazard_ratio: float | Mapping[float, float]
    polygene_sd: float
    shape: float
    scale: float
    rise_per_decade: float
    sex: str | None = None
    surgery: float = 0.0

    def __post_init__(self) -> None:
        check_choice("sex", self.sex, [None, "F", "M"])
        check_probability("surgery", self.surgery)
        if 0 not in self.bands:
            raise ValueError("hazard_ratio's first band must start at 0, as in {0: 12, 50: 4}.")
        if not (min(*self.bands.values(), self.shape, self.scale) > 0 and self.polygene_sd >= 0):
            raise ValueError(
                "hazard_ratio, shape and scale must be positive, and polygene_sd not negative."
            )
        if not self.rise_per_decade > -1:
            raise ValueError("rise_per_decade must be above -1. A rise of a fifth is 0.2.")

    @property
    def bands(self) -> dict[float, float]:
        ratio = self.hazard_ratio
        return dict(sorted(ratio.items())) if isinstance(ratio, Mapping) else {0: ratio}

    def law(self, carrier: Any, polygene: Any, birth_year: Any) -> Weibull:
        sd, bands = self.polygene_sd, self.bands
        ratio = bands[0] ** carrier * np.exp(sd * polygene - sd**2 / 2)
        ratio = ratio * (1 + self.rise_per_decade) ** ((birth_year - _MIDDLE_YEAR) / 10)
        steps = tuple((age, (bands[age] / bands[last]) ** carrier) for last, age in pairwise(bands))
        return Weibull(self.shape, self.scale, ratio, steps)


def _risk(
    diseases: Sequence[_Disease],
    ages: Floats,
    sex: str | None = None,
    birth_year: Any = _MIDDLE_YEAR,
) -> dict[str, Floats]:
    """The risk of any of `diseases`, averaged over the polygene that they share."""
    check_choice("sex", sex, [None, "F", "M"])
    polygene = Mix.lognormal(1.0 * any(disease.polygene_sd for disease in diseases))
    z, risks = np.log(polygene.ratios)[:, None], {}
    for group, carrier in [("carrier", 1), ("noncarrier", 0)]:
        cumulative = np.zeros((len(z), len(ages)))
        for disease in diseases:
            if sex is None or disease.sex in (None, sex):
                cumulative += disease.law(carrier, z, birth_year).cumulative(ages)
        risks[group] = polygene.shares @ -np.expm1(-cumulative)
    return risks


def _population(disease: _Disease, allele_frequency: float) -> pd.DataFrame:
    """Everyone's rates by year of age, as a registry would find them; by year too if they rise."""
    years = np.arange(_FIRST_YEAR, _LAST_YEAR + 1) if disease.rise_per_decade else [_MIDDLE_YEAR]
    age, year = (grid.ravel() for grid in np.meshgrid(np.arange(_OLDEST), years))
    noncarriers = (1 - allele_frequency) ** 2

    def log_survival(ages: Floats) -> Floats:
        risk = _risk([disease], ages, birth_year=year - age)
        return np.log1p(-noncarriers * risk["noncarrier"] - (1 - noncarriers) * risk["carrier"])

    rates = {"age": age, "rate": log_survival(age + 0.0) - log_survival(age + 1.0)}
    return pd.DataFrame({"year": year} | rates if disease.rise_per_decade else rates)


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
    hazard_ratio: float | Mapping[float, float] = 6.0,
    polygene_sd: float = 1.3,
    shape: float = 4.0,
    scale: float = 135.0,
    tested: float = 0.3,
    tested_affected: float | None = None,
    diseases: Mapping[str, Mapping[str, Any]] | None = None,
    decimals: int | None = 1,
    surgery: float = 0.0,
    surgery_ratio: float = 1.0,
    followed: float = 0.0,
    rise_per_decade: float = 0.0,
) -> ClinicStudy:
    """Families of an affected, tested carrier, kept if they have `min_cases` cases in all.

    Several values of `min_cases` pool as many studies of equal size. The cases are `counted` among
    the whole family, or among the proband and their first-degree relatives; `ascertained` marks
    those people. Relatives are tested with probability `tested`, or `tested_affected` if affected.
    `diseases` gives each disease's own `hazard_ratio`, `polygene_sd`, `shape`, `scale`, `sex` and
    `surgery`. The first one is the probands', and the one that is counted.

    The share `surgery` have an operation between 35 and 55, which multiplies their hazards by
    `surgery_ratio`. The families are `followed` for so many years after they were found. Everyone's
    hazards grow by the fraction `rise_per_decade` with each decade of birth.
    """
    check_count("families", families, least=1)
    check_choice("counted", counted, ["family", "first_degree"])
    check_fraction("allele_frequency", allele_frequency)
    tested_affected = tested if tested_affected is None else tested_affected
    check_probability("tested", tested)
    check_probability("tested_affected", tested_affected)
    check_probability("surgery", surgery)
    check_positive(surgery_ratio=surgery_ratio)
    if not followed >= 0:
        raise ValueError(f"followed must be 0 or more years, not {followed!r}.")
    rules = list(min_cases) if isinstance(min_cases, Sequence) and min_cases else [min_cases]
    for rule in rules:
        check_count("min_cases", rule, least=1)
    common, named = _Disease(hazard_ratio, polygene_sd, shape, scale, rise_per_decade), {}
    for name, options in (diseases or {}).items():
        for option in options:
            check_choice(f"An option of {name!r}", option, _DISEASE_OPTIONS)
        named[name] = replace(common, **options)
    by_suffix = {f"_{name}": disease for name, disease in named.items()} or {"": common}
    first_suffix, first = next(iter(by_suffix.items()))

    needed = np.sort(np.resize(np.array(rules), families))
    source = _Source(
        rng, allele_frequency, by_suffix, counted, decimals, surgery, surgery_ratio, followed
    )
    data = _selected(source.candidates, needed.tolist())
    chance = np.where(data[f"affected{first_suffix}"] == 1, tested_affected, tested)
    is_tested = (rng.random(len(data)) < chance) | (data["proband"] == 1)
    hidden = ["dead", "polygene", *(f"onset{suffix}" for suffix in by_suffix)]
    populations = {name: _population(d, allele_frequency) for name, d in named.items()}
    parameters = {"polygene_sd": first.polygene_sd}
    if len(first.bands) == 1:
        parameters = {"carrier": float(np.log(first.bands[0]))} | parameters
    if surgery:
        parameters["after(age_surgery)"] = float(np.log(surgery_ratio))
    return ClinicStudy(
        data.drop(columns=hidden).assign(carrier=data["carrier"].where(is_tested)),
        f"{families:,} families of an affected carrier, with at least "
        f"{' or '.join(map(str, rules))} cases; allele frequency {allele_frequency:g}",
        partial(_risk, [first]),
        parameters=parameters,
        population=populations or _population(first, allele_frequency),
        min_cases=dict(enumerate(needed.tolist(), 1)),
        latent=data[["carrier", *hidden]],
        _diseases=named,
    )


def _selected(draw: Callable[[int], tuple[Any, Ints]], needed: list[int]) -> pd.DataFrame:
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


@dataclass(frozen=True)
class _Source:
    """The population that the families come from. The fields are the options of `clinic`."""

    rng: np.random.Generator
    allele_frequency: float
    # By the suffix of their columns.
    diseases: Mapping[str, _Disease]
    counted: str
    decimals: int | None
    surgery: float
    surgery_ratio: float
    followed: float

    def candidates(self, size: int) -> tuple[pd.DataFrame, Ints]:
        """The families of the affected among `size` carriers, and their counted cases."""
        rng, first, q = self.rng, next(iter(self.diseases.values())), self.allele_frequency
        copies = rng.choice([1, 2], size, p=np.array([2 * (1 - q), q]) / (2 - q))
        male, age = rng.random(size) < 0.5, rng.uniform(35, 75, size)
        their_polygene, their_operation = rng.normal(size=size), self._operations(size)
        their_onset = self._onset(first, copies > 0, their_polygene, male, age, their_operation)
        found = their_onset <= age
        alleles = copies[found, None, None] > np.array([[0, 1]])
        people = People(rng, [Gene(q)], male[found], age[found], alleles)
        if first.rise_per_decade:
            people.space_generations()
        polygene = _inherited_polygene(people, their_polygene[found])
        operation = self._operations(len(polygene))
        operation[people.probands] = their_operation[found]

        carrier, death = people.alleles.sum(axis=(1, 2)) > 0, people.lifespans()
        entry, last_seen = (np.minimum(people.age + years, death) for years in (0, self.followed))
        recorded = partial(rounded, decimals=self.decimals)
        columns: dict[str, Any] = {}
        for at, (suffix, disease) in enumerate(self.diseases.items()):
            onset = self._onset(disease, carrier, polygene, people.male, people.age, operation)
            removal = rng.uniform(35, 55, len(onset))
            removed = (rng.random(len(onset)) < disease.surgery) & np.isfinite(onset)
            if at == 0:
                onset[people.probands], removed[people.probands] = their_onset[found], False
            removed &= removal < np.minimum(onset, last_seen)
            affected = (onset <= last_seen) & ~removed
            if at == 0:
                case_at_entry = affected & (onset <= entry)
            columns[f"age{suffix}"] = recorded(np.where(affected, onset, last_seen))
            if self.followed and self.decimals is not None:
                # Rounding must not move a later onset back to the age at entry.
                early = affected & (onset > entry) & (columns[f"age{suffix}"] == recorded(entry))
                columns[f"age{suffix}"] = recorded(
                    columns[f"age{suffix}"] + early / 10**self.decimals
                )
            columns[f"affected{suffix}"] = affected * 1
            columns[f"onset{suffix}"] = onset
            if disease.surgery:
                columns[f"surgery{suffix}"] = np.where(removed, recorded(removal), np.nan)

        marked = (self.counted == "family") | _first_degree(people)
        ages = [recorded(last_seen), *(columns[f"age{suffix}"] for suffix in self.diseases)]
        columns |= {"current_age": np.max(ages, axis=0), "carrier": carrier * 1.0}
        columns["dead"] = (last_seen < people.age + self.followed) * 1
        if self.followed:
            columns["entry"] = recorded(entry)
        if self.surgery:
            columns["age_surgery"] = np.where(operation < last_seen, recorded(operation), np.nan)
        if first.rise_per_decade:
            columns["birth_year"] = self._birth_year(people.age).astype(int)
        cases = np.bincount(people.family, marked * case_at_entry).astype(int)
        return people.table(**columns, ascertained=marked * 1, polygene=polygene), cases

    def _birth_year(self, age: Floats) -> Floats:
        return np.floor(_LAST_YEAR - self.followed - age)

    def _operations(self, size: int) -> Floats:
        """The age at which each person has the operation if they live, or infinity."""
        if not self.surgery:
            return np.full(size, np.inf)
        return np.where(
            self.rng.random(size) < self.surgery, self.rng.uniform(35, 55, size), np.inf
        )

    def _onset(
        self,
        disease: _Disease,
        carrier: Bools,
        polygene: Floats,
        male: Bools,
        age: Floats,
        operation: Floats,
    ) -> Floats:
        law = disease.law(carrier, polygene, self._birth_year(age))
        cumulative = self.rng.exponential(size=len(male))
        if self.surgery:
            before = np.minimum(cumulative, law.cumulative(np.minimum(operation, 1e6)))
            cumulative = before + (cumulative - before) / self.surgery_ratio
        at_risk = disease.sex is None or male == (disease.sex == "M")
        return np.where(at_risk, law.age_at(cumulative), np.inf)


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
