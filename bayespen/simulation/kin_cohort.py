"""Simulated kin-cohort studies: a realistic one of whole families, and the papers' own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Floats, Ints
from bayespen.errors import check_choice, check_count, check_fraction
from bayespen.genetics.columns import carrier_probability
from bayespen.results.study import Study
from bayespen.simulation.truth import Levels, Mix, Weibull, rounded

_GROUPS = {"carrier": 1, "noncarrier": 0}
# P(child's copies | father's, mother's), from the chance that each passes on 0 or 1.
_GAMETES = np.array([[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]])
_MENDEL = np.array([[np.convolve(father, mother) for mother in _GAMETES] for father in _GAMETES])


@dataclass(frozen=True)
class _Truth:
    """Weibull hazards by genotype (non-carriers first), with a ratio for men and a cured share."""

    shapes: Floats
    scales: Floats
    male_ratios: Floats
    cure_rates: Floats | None = None
    cure_age: float = np.inf
    variants: Levels | None = None

    def _law(self, carrier: Any, ratio: Any) -> tuple[Weibull, Any]:
        """The law, and the factor that makes the risk at the cure age one minus the cure rate."""
        law = Weibull(self.shapes[carrier], self.scales[carrier], ratio)
        if self.cure_rates is None:
            return law, 1.0
        return law, (1 - self.cure_rates[carrier]) / law.risk(self.cure_age)

    def onset(self, quantile: Floats, carrier: Ints, ratio: Any = 1.0) -> Floats:
        """The age at which the risk reaches `quantile`; infinite for the cured."""
        law, reach = self._law(carrier, ratio)
        with np.errstate(divide="ignore"):
            ages = law.age_at(-np.log1p(-np.minimum(quantile / reach, 1)))
        return np.where(ages <= self.cure_age, ages, np.inf)

    def risk(
        self, ages: Floats, sex: str | None = None, variant: str | None = None
    ) -> Mapping[str, Floats]:
        risks = {}
        for group, carrier in _GROUPS.items():
            mix = Mix.of_sex(self.male_ratios[carrier], sex)
            mix *= self.variants.mix(variant) if carrier and self.variants else Mix.fixed()
            law, reach = self._law(carrier, mix.ratios[:, None])
            risks[group] = mix.shares @ (reach * law.risk(np.minimum(ages, self.cure_age)))
        return risks

    def hazard(self, ages: Floats, **at: str) -> Mapping[str, Floats]:
        now, later = self.risk(ages, **at), self.risk(ages + 1e-6, **at)
        return {group: (later[group] - now[group]) / 1e-6 / (1 - now[group]) for group in now}


def lrrk2(
    rng: np.random.Generator,
    *,
    families: int = 474,
    carrier_probands: float = 0.3,
    allele_frequency: float = 0.02,
    tested: float = 0.1,
    carrier_weibull: Sequence[float] = (5, 102),
    noncarrier_weibull: Sequence[float] = (5, 125),
    male_ratios: Sequence[float] = (1, 1),
    kendall_tau: float = 0,
    cure_rates: Sequence[float] | None = None,
    cure_age: float = 95,
    proband_age: float = 67,
    decimals: int = 1,
    variants: int = 0,
    variant_sd: float = 0.5,
) -> Study:
    """Parents, siblings and children of probands, like the LRRK2 study of Wang and Lee.

    Genotypes are inherited by Mendel's laws. Each Weibull is (shape, scale), for women.
    `male_ratios` and `cure_rates` are for (carriers, non-carriers). `kendall_tau` adds a gamma
    frailty shared by each family, and leaves the true curves as they are. With `variants`, each
    family has one of so many, whose log hazard ratios differ with the SD `variant_sd`.
    """
    check_count("families", families, least=1)
    check_fraction("carrier_probands", carrier_probands)
    if not (0 <= kendall_tau < 1 and 0 <= tested <= 1):
        raise ValueError("kendall_tau must be at least 0 and below 1, and tested between 0 and 1.")
    shapes, scales = np.array([noncarrier_weibull, carrier_weibull], dtype=float).T
    cured = None if cure_rates is None else np.array(cure_rates[::-1], dtype=float)
    limit = np.inf if cured is None else cure_age
    levels = Levels.of(rng, "variant", variants, variant_sd)
    truth = _Truth(shapes, scales, np.array(male_ratios[::-1], dtype=float), cured, limit, levels)

    proband = (rng.random(families) < carrier_probands).astype(int)
    family, kind, copies = _inherit(rng, proband, allele_frequency)
    count, carrier = len(family), np.minimum(copies, 1)
    male = np.where(kind == 0, np.diff(family, prepend=-1) > 0, rng.random(count) < 0.5)
    # Parents are seen to the end of their lives, and the others until the interview.
    censored_at = rng.normal(proband_age, 9, families)[family] + np.array([30, 0, -28])[kind]
    censored_at = np.minimum(
        censored_at + rng.normal(0, 5, count), 91 * rng.weibull(7, count)
    ).clip(18, 104)
    exposure = rng.standard_exponential(count)
    if kendall_tau:
        variance = 2 * kendall_tau / (1 - kendall_tau)
        frailty = rng.gamma(1 / variance, variance, families)[family]
        exposure = np.log1p(variance * exposure / frailty) / variance
    variant = levels.draw(rng, families)[family]
    ratio = truth.male_ratios[carrier] ** male * np.exp(levels.effects[variant] * carrier)
    onset = truth.onset(-np.expm1(-exposure), carrier, ratio)

    words = np.array([["mother", "father"], ["sister", "brother"], ["daughter", "son"]])
    relation = words[kind, male.astype(int)]
    known = rng.random(count) < tested * np.where(kind == 0, 0.3, 1.4)
    probability = carrier_probability(relation, proband[family], allele_frequency)
    data = pd.DataFrame(
        {
            "family": family + 1,
            "relation": relation,
            "sex": np.where(male, "M", "F"),
            "proband_sex": rng.choice(["F", "M"], families)[family],
            "site": rng.choice(["east", "north", "south"], families)[family],
            "age": rounded(np.minimum(onset, censored_at), decimals),
            "affected": (onset <= censored_at).astype(int),
            "carrier_prob": np.where(known, carrier, probability.round(6)),
            **levels.columns(variant),
        }
    )
    description = f"{count:,} relatives of {families:,} probands, as in a study of LRRK2"
    parameters = levels.parameters("carrier", variant_sd)
    return Study(data, description, truth.risk, truth.hazard, parameters)


def _inherit(rng: np.random.Generator, proband: Ints, frequency: float) -> tuple[Ints, Ints, Ints]:
    """Each relative's family, kind (parent, sibling, child) and copies. Fathers come first."""

    def draw(probabilities: Floats) -> Ints:
        totals = np.cumsum(probabilities, axis=1)
        return (rng.random((len(totals), 1)) * totals[:, -1:] > totals).sum(axis=1)

    gamete = np.array([1 - frequency, frequency])
    count, population = len(proband), np.convolve(gamete, gamete)
    couples = np.outer(population, population)[:, :, None] * _MENDEL
    father, mother = np.divmod(draw(couples.reshape(9, 3).T[proband]), 3)
    spouse = rng.choice(3, count, p=population)
    siblings, children = (
        np.repeat(np.arange(count), rng.poisson(mean, count)) for mean in (1.2, 1.6)
    )
    family = np.concatenate([np.arange(count), np.arange(count), siblings, children])
    kind = np.repeat([0, 1, 2], [2 * count, len(siblings), len(children)])
    of_siblings = draw(_MENDEL[father[siblings], mother[siblings]])
    of_children = draw(_MENDEL[proband[children], spouse[children]])
    order = np.argsort(family, kind="stable")
    return (
        family[order],
        kind[order],
        np.concatenate([father, mother, of_siblings, of_children])[order],
    )


def wang_first(
    rng: np.random.Generator, *, people: int = 300, case: int = 1, censoring: float = 0.2
) -> Study:
    """Wang's first scenario: exponentials with means 1 and 2.8, cut off at 10."""
    check_choice("case", case, (1, 2))
    truth = _Truth(np.ones(2), np.array([2.8, 1.0]), np.ones(2), np.zeros(2), 10.0)
    values = (1, 0.6, 0.2, 0.16) if case == 1 else (0.75, 0.6, 0.5, 0.16)
    return _independent(rng, truth, people, values, (0.25,) * 4, censoring, "Wang's first scenario")


def wang_second(
    rng: np.random.Generator,
    *,
    people: int = 2275,
    censoring: float = 0.4,
    carrier_weibull: Sequence[float] = (5, 102),
    noncarrier_weibull: Sequence[float] = (5, 125),
) -> Study:
    """Wang's second scenario, with the carrier probabilities of the LRRK2 study."""
    shapes, scales = np.array([noncarrier_weibull, carrier_weibull], dtype=float).T
    shares = (0.016, 0.709, 0.254, 0.021)
    truth = _Truth(shapes, scales, np.ones(2))
    return _independent(
        rng, truth, people, (0, 0.02, 0.51, 1), shares, censoring, "Wang's second scenario"
    )


def _independent(
    rng: np.random.Generator,
    truth: _Truth,
    people: int,
    values: Sequence[float],
    shares: Sequence[float],
    censoring: float,
    name: str,
) -> Study:
    check_count("people", people, least=1)
    probability = rng.choice(np.array(values, dtype=float), people, p=shares)
    carrier = (rng.random(people) < probability).astype(int)
    onset = truth.onset(rng.random(people), carrier)
    share = float(np.dot(values, shares))

    def risk(ages: Floats) -> Floats:
        by_group = truth.risk(ages)
        return share * by_group["carrier"] + (1 - share) * by_group["noncarrier"]

    data = _censor(rng, onset, risk, censoring).assign(carrier_prob=probability)
    return Study(data, f"{people:,} unrelated people in {name}", truth.risk, truth.hazard)


def _censor(
    rng: np.random.Generator,
    onset: Floats,
    risk: Callable[[Floats], Floats],
    share: float,
    earliest: float = 0,
) -> pd.DataFrame:
    """Censor uniformly from `earliest` on, so that `share` of people with this `risk` are."""
    from scipy.optimize import brentq

    check_fraction("censoring", share)
    grid = (np.arange(400) + 0.5) / 400

    def excess(log_span: float) -> float:
        return 1 - risk(earliest + np.exp(log_span) * grid).mean() - share

    if not earliest >= 0 or excess(-15) < 0:
        raise ValueError(f"Censoring from age {earliest!r} on cannot censor {share:.0%} of people.")
    censored_at = earliest + rng.uniform(0, np.exp(brentq(excess, -15, 25)), len(onset))
    return pd.DataFrame(
        {"age": np.minimum(onset, censored_at), "affected": (onset <= censored_at).astype(int)}
    )


def lee(
    rng: np.random.Generator,
    *,
    people: int = 2266,
    censoring: float = 0.4,
    censored_from: float = 0,
) -> Study:
    """Lee's simulation: the hazard ratios of Table 1 on a Weibull(5, 105.5) baseline.

    Censoring is uniform from the age `censored_from`, which the paper does not give.
    """
    check_count("people", people, least=1)
    ratios = {"carrier": 4.99, "sex[T.M]": 2.39, "proband_sex[T.M]": 0.71}
    ratios["carrier:sex[T.M]"] = 1.52 / 4.99
    logs, male_probands, law = np.log(list(ratios.values())), 0.59, Weibull(5, 105.5)

    def relative(carrier: Any, male: Any, proband_male: Any) -> Floats:
        return np.exp(
            carrier * (logs[0] + logs[3] * male) + logs[1] * male + logs[2] * proband_male
        )

    def risk(
        ages: Floats, sex: str | None = None, proband_sex: str | None = None
    ) -> Mapping[str, Floats]:
        probands = Mix.of_sex(ratios["proband_sex[T.M]"], proband_sex, male_probands)
        risks = {}
        for group, carrier in _GROUPS.items():
            women, men = (float(relative(carrier, male, 0)) for male in (0, 1))
            risks[group] = law.times(women).mean_risk(ages, Mix.of_sex(men / women, sex) * probands)
        return risks

    values, shares = np.array([0, 0.02, 0.51, 1]), np.array([0.03, 0.71, 0.22, 0.04])
    family = np.arange(people) * 474 // 2266
    probability = rng.choice(values, people, p=shares)
    carrier = (rng.random(people) < probability).astype(int)
    male, proband_male = (
        rng.random(people) < 0.5,
        (rng.random(family[-1] + 1) < male_probands)[family],
    )
    onset = law.times(relative(carrier, male, proband_male)).age_at(
        rng.standard_exponential(people)
    )
    mix = np.array([values @ shares, 1 - values @ shares])
    data = _censor(
        rng, onset, lambda ages: mix @ np.array([*risk(ages).values()]), censoring, censored_from
    ).assign(
        family=family + 1,
        carrier_prob=probability,
        sex=np.where(male, "M", "F"),
        proband_sex=np.where(proband_male, "M", "F"),
    )
    description = f"{people:,} relatives in Lee's simulation"
    return Study(data, description, risk, parameters=dict(zip(ratios, logs.tolist(), strict=True)))
