"""Simulated evidence from genotyped cohorts: a biobank, and counts of alleles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Floats
from bayespen.errors import check_count, check_fraction
from bayespen.results.study import Study
from bayespen.simulation.truth import Levels, Mix, Weibull, check_positive

_GROUPS = {"carrier": 1, "noncarrier": 0}
# Women's deaths from other causes, and men's hazard over theirs.
_DEATH, _MALE_DEATH_RATIO = Weibull(8.0, 88.0), 1.5
_STEPS = 400


@dataclass(frozen=True)
class _Truth:
    onset: Weibull
    hazard_ratio: float
    prs_ratio: float
    male_ratio: float
    death_ratio: float
    variants: Levels
    centres: Levels

    def mix(
        self,
        carrier: int,
        sex: str | None = None,
        variant: str | None = None,
        centre: str | None = None,
        prs: float | None = None,
    ) -> Mix:
        """The hazard ratios in a group, over whatever is not fixed."""
        slope = np.log(self.prs_ratio)
        mix = Mix.lognormal(slope, 20) if prs is None else Mix.fixed(self.prs_ratio**prs)
        mix *= Mix.of_sex(self.male_ratio, sex) * self.centres.mix(centre)
        return mix * Mix.fixed(self.hazard_ratio) * self.variants.mix(variant) if carrier else mix

    def risk(self, ages: Floats, unaffected_at: float = 0, **at: Any) -> dict[str, Floats]:
        since = replace(self.onset, since=unaffected_at)
        return {name: since.mean_risk(ages, self.mix(g, **at)) for name, g in _GROUPS.items()}

    def absolute_risk(
        self, until: Floats, unaffected_at: float, sex: str | None = None, **at: Any
    ) -> dict[str, Floats]:
        """The chance of an onset before death, by the midpoint rule."""
        ages = np.linspace(unaffected_at, np.maximum(until, unaffected_at), _STEPS + 1)
        deaths = _DEATH.cumulative((ages[1:] + ages[:-1]) / 2) - _DEATH.cumulative(unaffected_at)
        risks: dict[str, Floats] = dict.fromkeys(_GROUPS, np.zeros(len(until)))
        sexes = ["F", "M"] if sex is None else [sex]
        for each in sexes:
            net = self.risk(ages.ravel(), unaffected_at, sex=each, **at)
            for group, carrier in _GROUPS.items():
                ratio = self.death_ratio**carrier * _MALE_DEATH_RATIO ** (each == "M")
                onsets = np.diff(net[group].reshape(ages.shape), axis=0) * np.exp(-ratio * deaths)
                risks[group] = risks[group] + onsets.sum(axis=0) / len(sexes)
        return risks


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BiobankStudy(Study):
    """A simulated biobank, whose truth includes death from other causes."""

    _truth: _Truth

    def absolute_risk(
        self, age: float, until: ArrayLike, at: Mapping[str, object] | None = None
    ) -> pd.DataFrame:
        """The true chance of an onset by `until`, for someone alive and unaffected at `age`."""
        competing = Study(self.data, self.description, self._truth.absolute_risk)
        table = competing.risk(until, {**(at or {}), "unaffected_at": age})
        return table.assign(until=table["age"], age=float(age))[["group", "age", "until", "truth"]]


def biobank(
    rng: np.random.Generator,
    *,
    people: int = 20000,
    carriers: float = 0.05,
    variants: int = 40,
    variant_sd: float = 0.6,
    hazard_ratio: float = 4.0,
    prs_ratio: float = 1.5,
    male_hazard_ratio: float = 1.0,
    centres: int = 0,
    centre_sd: float = 0.2,
    death_ratio: float = 1.3,
    follow_up: float = 14.0,
    shape: float = 4.0,
    scale: float = 135.0,
) -> BiobankStudy:
    """Genotyped people who enter between 40 and 70, whether or not they are already affected.

    The share `carriers` have one of the variants, whose log hazard ratios are normal around that of
    `hazard_ratio`. `prs_ratio` is for one SD of the polygenic score, and `death_ratio` is carriers'
    hazard ratio for death from other causes. Follow-up lasts at most `follow_up` years.
    """
    check_count("people", people, least=1)
    check_fraction("carriers", carriers)
    ratios = {"hazard_ratio": hazard_ratio, "prs_ratio": prs_ratio}
    ratios |= {"male_hazard_ratio": male_hazard_ratio, "death_ratio": death_ratio}
    check_positive(**ratios, follow_up=follow_up, shape=shape, scale=scale)
    by_variant = Levels.of(rng, "variant", variants, variant_sd)
    by_centre = Levels.of(rng, "centre", centres, centre_sd)
    truth = _Truth(
        Weibull(shape, scale),
        hazard_ratio,
        prs_ratio,
        male_hazard_ratio,
        death_ratio,
        by_variant,
        by_centre,
    )

    carrier, male = rng.random(people) < carriers, rng.random(people) < 0.5
    variant, centre = by_variant.draw(rng, people), by_centre.draw(rng, people)
    prs, entry = rng.normal(size=people).round(3), rng.uniform(40, 70, people).round(2)
    relative = (hazard_ratio * np.exp(by_variant.effects[variant])) ** carrier
    relative *= prs_ratio**prs * male_hazard_ratio**male * np.exp(by_centre.effects[centre])
    onset = truth.onset.times(relative).age_at(rng.exponential(size=people))
    dying = _DEATH.times(death_ratio**carrier * _MALE_DEATH_RATIO**male)
    death = dying.age_at(dying.cumulative(entry) + rng.exponential(size=people))
    closed = entry + follow_up * rng.uniform(0.7, 1, people)
    age = np.minimum.reduce([onset, death, closed])
    data = pd.DataFrame(
        {
            "id": np.arange(1, people + 1),
            "sex": np.where(male, "M", "F"),
            **by_centre.columns(centre),
            "entry": entry,
            # Rounding must not move an age to the other side of entry.
            "age": np.where(age > entry, np.ceil(100 * age), np.floor(100 * age).clip(1)) / 100,
            "affected": (age == onset) * 1,
            "died": (age == death) * 1,
            "carrier": carrier * 1,
            **{k: np.where(carrier, v, None) for k, v in by_variant.columns(variant).items()},
            "prs": prs,
        }
    )
    terms = {"carrier": hazard_ratio, "prs": prs_ratio, "sex[T.M]": male_hazard_ratio}
    parameters = {name: float(np.log(ratio)) for name, ratio in terms.items()}
    parameters |= by_variant.parameters("carrier", variant_sd) | by_centre.parameters(
        "1", centre_sd
    )
    description = f"a biobank of {people:,} people, of whom {carrier.sum():,} are carriers"
    return BiobankStudy(data, description, truth.risk, parameters=parameters, _truth=truth)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CountsStudy(Study):
    """Simulated counts of carriers.

    Attributes
    ----------
    penetrance : DataFrame
        Each `variant`'s true lifetime risk, as `truth`.
    lifetime_risk : float
        The population's, for `lifetime_risk=`.
    """

    penetrance: pd.DataFrame
    lifetime_risk: float


def allele_counts(
    rng: np.random.Generator,
    *,
    variants: int = 20,
    penetrance: float | Sequence[float] | None = None,
    lifetime_risk: float = 0.001,
    cases: int = 2000,
    population: int = 100000,
    case_frequency: Sequence[float] = (0.002, 0.02),
) -> CountsStudy:
    """Carriers of each variant among `cases` people with the disease, and in a population sample.

    The share of cases who carry a variant is log-uniform over the range `case_frequency`. The
    `penetrance` is one for all or one for each, and by default runs from 0.1% to 100%.
    """
    for name, count in {"variants": variants, "cases": cases, "population": population}.items():
        check_count(name, count, least=1)
    check_fraction("lifetime_risk", lifetime_risk)
    risks = np.geomspace(0.001, 1, variants) if penetrance is None else np.ravel(penetrance)
    if len(risks) not in (1, variants) or not ((risks > 0) & (risks <= 1)).all():
        raise ValueError("penetrance must be above 0 and at most 1: one value, or one a variant.")
    for share in case_frequency:
        check_fraction("case_frequency", share)
    lowest, highest = np.log(case_frequency)
    in_cases = np.exp(rng.uniform(lowest, highest, variants))
    in_population = lifetime_risk * in_cases / risks
    if in_population.max() > 1:
        raise ValueError(
            "So low a penetrance needs more carriers than there are people. Raise it, or lower "
            "lifetime_risk or case_frequency."
        )
    names = Levels.of(rng, "variant", variants, 0).names
    data = pd.DataFrame(
        {
            "variant": names,
            "case_count": rng.binomial(cases, in_cases),
            "case_total": cases,
            "population_count": rng.binomial(population, in_population),
            "population_total": population,
        }
    )
    return CountsStudy(
        data,
        f"{variants:,} variants in {cases:,} cases and {population:,} people from the population",
        _no_curves,
        penetrance=data[["variant"]].assign(truth=np.broadcast_to(risks, variants)),
        lifetime_risk=lifetime_risk,
    )


def _no_curves(ages: Floats) -> dict[str, Floats]:
    raise ValueError("Counts say nothing of age. The study's truth is its table .penetrance.")
