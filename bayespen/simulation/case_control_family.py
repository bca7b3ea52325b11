"""Zucker and Gorfine's simulated studies (2019, section 6)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats
from bayespen.designs.case_control_family.replicates import kanter_scale
from bayespen.errors import check_choice, check_count, check_fraction
from bayespen.results.study import Study

_SHAPE = 4.6
_LAST_AGE = 110.0
_CENSORING_RATE = 0.0055


def case_control_family(
    rng: np.random.Generator,
    *,
    law: Literal["gamma", "stable"] = "gamma",
    kendall_tau: float = 0.5,
    lifetime_risk: float = 0.6,
    cases: int = 500,
    relatives: int = 4,
    whole_years: bool = True,
    frailty_cap: float | None = None,
) -> Study:
    """Relatives of case probands and of as many controls, matched by age, with a shared frailty.

    Given the frailty W, the cumulative hazard is W·ν·(t/100)^4.6. Censoring is exponential at
    0.0055 a year, and follow-up ends at 110.

    Parameters
    ----------
    law
        The distribution of the frailty: gamma or positive stable.
    kendall_tau
        The dependence between two family members' onset ages. The paper uses 1/3 and 1/2.
    lifetime_risk
        The risk by 110, from 0.01 to 0.95, which sets ν. The paper uses 0.6 and 0.15.
    cases
        The number of case probands, and of controls.
    relatives
        The number of relatives of each proband.
    whole_years
        Round ages up to whole years, as the paper does.
    frailty_cap
        Leave out families with a larger stable frailty, as the authors' program does at 100. ν
        stays as it was, so the true risk is lower than `lifetime_risk`.
    """
    check_choice("law", law, ("gamma", "stable"))
    check_fraction("kendall_tau", kendall_tau)
    check_fraction("lifetime_risk", lifetime_risk)
    check_count("cases", cases, 1)
    check_count("relatives", relatives, 1)
    if not 0.01 <= lifetime_risk <= 0.95 or kendall_tau > 0.9:
        raise ValueError("lifetime_risk must be from 0.01 to 0.95, and kendall_tau at most 0.9.")
    if frailty_cap is not None and (law != "stable" or not frailty_cap >= 1):
        raise ValueError("frailty_cap must be at least 1, and needs law='stable'.")
    population = _Population(law, kendall_tau, lifetime_risk, frailty_cap)
    if population.risk(np.array([_LAST_AGE]))[0] < 0.001:
        raise ValueError("This frailty_cap leaves almost no cases. Raise it, or lifetime_risk.")

    case_frailty, proband_age = population.cases(cases, rng)
    frailty = np.concatenate([case_frailty, population.unaffected_at(proband_age, rng)])
    family = np.repeat(np.arange(2 * cases), relatives)
    age, affected = population.follow(frailty[family], rng)
    if whole_years:
        proband_age, age = np.ceil(proband_age).astype(int), np.ceil(age).astype(int)
    data = pd.DataFrame(
        {
            "family": family + 1,
            "proband_age": proband_age[family % cases],
            "proband_affected": (family < cases).astype(int),
            "age": age,
            "affected": affected.astype(int),
        }
    )
    description = (
        f"{cases:,} case and {cases:,} control families of {relatives} relative(s), with a {law} "
        f"frailty{'; ages rounded up' if whole_years else ''}"
    )
    return Study(
        data,
        description,
        lambda ages: {"all": population.risk(ages)},
        None if frailty_cap else lambda ages: {"all": population.hazard(ages)},
        {} if frailty_cap else {"kendall_tau": kendall_tau},
    )


@dataclass(frozen=True)
class _Population:
    law: str
    kendall_tau: float
    lifetime_risk: float
    frailty_cap: float | None

    @property
    def variance(self) -> float:
        return 2 * self.kendall_tau / (1 - self.kendall_tau)

    @property
    def index(self) -> float:
        return 1 - self.kendall_tau

    def baseline(self, ages: Floats | float) -> Floats:
        """The cumulative hazard at frailty 1."""
        final = -np.log1p(-self.lifetime_risk)
        gamma = self.law == "gamma"
        last = (
            np.expm1(self.variance * final) / self.variance if gamma else final ** (1 / self.index)
        )
        return last * (np.asarray(ages) / _LAST_AGE) ** _SHAPE

    def risk(self, ages: Floats) -> Floats:
        baseline = self.baseline(ages)
        if self.law == "gamma":
            return -np.expm1(-np.log1p(self.variance * baseline) / self.variance)
        if self.frailty_cap is None:
            return -np.expm1(-(baseline**self.index))
        # Integrate over Kanter's two variables. The cap is a least value of the exponential one.
        nodes, weights = np.polynomial.legendre.leggauss(100)
        uniform, power = (nodes + 1) / 2, self.kendall_tau / self.index
        scale = kanter_scale(uniform, self.index)[:, None]
        least = (scale / self.frailty_cap) ** (1 / power)
        # Cubing crowds the nodes where frailties are near the cap.
        frailty = scale / (least - np.log1p(-(uniform**3))) ** power
        mass = weights[:, None] * np.exp(-least) * weights * uniform**2
        return np.array([np.sum(mass * -np.expm1(-frailty * h)) for h in baseline]) / mass.sum()

    def hazard(self, ages: Floats) -> Floats:
        baseline = self.baseline(ages)
        if self.law == "gamma":
            rise = baseline / (1 + self.variance * baseline)
        else:
            rise = self.index * baseline**self.index
        return np.divide(_SHAPE * rise, ages, out=np.zeros(len(ages)), where=ages > 0)

    def frailties(self, count: int, rng: np.random.Generator) -> Floats:
        if self.law == "gamma":
            return rng.gamma(1 / self.variance, self.variance, count)
        power = self.kendall_tau / self.index
        drawn = kanter_scale(1 - rng.random(count), self.index)
        drawn /= rng.standard_exponential(count) ** power
        too_frail = drawn > (self.frailty_cap or np.inf)
        if too_frail.any():
            drawn[too_frail] = self.frailties(int(too_frail.sum()), rng)
        return drawn

    def follow(self, frailty: Floats, rng: np.random.Generator) -> tuple[Floats, Bools]:
        """One person's last age and status for each frailty."""
        with np.errstate(divide="ignore", over="ignore"):
            share = rng.standard_exponential(len(frailty)) / (frailty * self.baseline(_LAST_AGE))
        onset = _LAST_AGE * share ** (1 / _SHAPE)
        censoring = np.minimum(rng.exponential(1 / _CENSORING_RATE, len(frailty)), _LAST_AGE)
        return np.minimum(onset, censoring), onset <= censoring

    def cases(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The frailties and onset ages of people whose onset is observed."""
        frailties, ages, found = [], [], 0
        while found < count:
            frailty = self.frailties(4 * count, rng)
            age, affected = self.follow(frailty, rng)
            frailties.append(frailty[affected])
            ages.append(age[affected])
            found += affected.sum()
        return np.concatenate(frailties)[:count], np.concatenate(ages)[:count]

    def unaffected_at(self, ages: Floats, rng: np.random.Generator) -> Floats:
        """The frailty of one person who is unaffected at each age."""
        frailty, waiting = np.empty(len(ages)), np.arange(len(ages))
        while len(waiting):
            frailty[waiting] = self.frailties(len(waiting), rng)
            exposure = frailty[waiting] * self.baseline(ages[waiting])
            waiting = waiting[rng.standard_exponential(len(waiting)) <= exposure]
        return frailty
