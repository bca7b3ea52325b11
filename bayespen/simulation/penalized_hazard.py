"""Simulated cohorts: the two of Joly 1998, section 3, and three that are nearer to real ones."""

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import gammaincc, gammaln, xlogy

from bayespen.arrays import Floats, Ints
from bayespen.designs.penalized_hazard.records import Regression
from bayespen.errors import check_choice, check_count
from bayespen.results.study import Study
from bayespen.simulation.truth import Weibull

Censoring = Literal["light", "heavy"]
Curve = Callable[[Floats], Floats]

# The paper's Weibull laws as (shape, rate), and its gamma laws as (share, shape, rate).
_WEIBULL = (2, 0.06)
_WEIBULL_CENSORING = {"light": (4, 0.031), "heavy": (2, 0.06)}
_MIXTURE = np.array([[0.4, 14, 1.8], [0.6, 50, 2.0]])
_MIXTURE_CENSORING_RATE = {"light": 1.65, "heavy": 2.4}

# A Weibull law under which the yearly incidence rises from 0.5% at 65 to 7% at 90.
_DEMENTIA = Weibull(9, 93)
_RARE = (5, 1 / 120)
_EFFECTS = {"proportional": 0.5, "additive": 0.015, "accelerated": 0.06}


def weibull_hazard(
    rng: np.random.Generator, *, people: int = 500, censoring: Censoring = "light"
) -> Study:
    """Table 1: a hazard that rises as a straight line, with about 10% or 50% censored."""
    check_count("people", people, least=1)
    check_choice("censoring", censoring, _WEIBULL_CENSORING)
    (shape, rate), (end_shape, end_rate) = _WEIBULL, _WEIBULL_CENSORING[censoring]
    law = Weibull(shape, 1 / rate)
    onset, end = rng.weibull(shape, people) / rate, rng.weibull(end_shape, people) / end_rate
    return _right_censored(
        f"a Weibull hazard, {censoring} censoring (Joly 1998, Table 1)",
        onset,
        end,
        law.risk,
        law.hazard,
    )


def mixture_hazard(
    rng: np.random.Generator, *, people: int = 500, censoring: Censoring = "light"
) -> Study:
    """Table 2: a hazard with an early peak and a late rise, from a mixture of two gamma laws."""
    check_count("people", people, least=1)
    check_choice("censoring", censoring, _MIXTURE_CENSORING_RATE)
    shares, shapes, rates = _MIXTURE.T
    law = rng.choice(len(shares), size=people, p=shares)
    onset = rng.gamma(shapes[law], 1 / rates[law])
    end = rng.gamma(50, 1 / _MIXTURE_CENSORING_RATE[censoring], people)

    def survival(ages: Floats) -> Floats:
        return gammaincc(shapes, rates * ages[:, None]) @ shares

    def hazard(ages: Floats) -> Floats:
        scaled = rates * ages[:, None]
        density = rates * np.exp(xlogy(shapes - 1, scaled) - scaled - gammaln(shapes))
        return density @ shares / survival(ages)

    description = f"a mixture of two gamma laws, {censoring} censoring (Joly 1998, Table 2)"
    return _right_censored(description, onset, end, lambda ages: 1 - survival(ages), hazard)


def rare_onset(rng: np.random.Generator, *, people: int = 300) -> Study:
    """A late disease (12% by 80) in people aged 25 to 90, of whom 95% are censored."""
    check_count("people", people, least=1)
    shape, rate = _RARE
    law = Weibull(shape, 1 / rate)
    return _right_censored(
        "a rare disease of late onset, followed from birth",
        rng.weibull(shape, people) / rate,
        rng.uniform(25, 90, people),
        law.risk,
        law.hazard,
    )


def dementia_cohort(
    rng: np.random.Generator,
    *,
    people: int = 1000,
    follow_up: float = 10.0,
    visits: int = 4,
    regression: Regression = "proportional",
    effect: float | None = None,
    family_size: int = 1,
    kendall_tau: float = 0.0,
) -> Study:
    """People who enter unaffected between 65 and 90, of whom 40% are `exposed`.

    Each is followed for between a fifth of `follow_up` years and all of them. Onsets are found
    at the next of `visits` equally spaced visits, or exactly if that is 0. Relatives' onsets are
    tied by a Clayton copula, which leaves each person's own risk as stated.
    """
    check_count("people", people, least=1)
    check_count("visits", visits)
    check_count("family_size", family_size, least=1)
    check_choice("regression", regression, get_args(Regression))
    effect = _EFFECTS[regression] if effect is None else effect
    if not 0 <= kendall_tau < 1 or not follow_up > 0 or (regression == "additive" and effect < 0):
        raise ValueError(
            "kendall_tau must be at least 0 and below 1, follow_up above 0, and an additive "
            "effect at least 0."
        )
    law = _DEMENTIA
    log_ratio = {"proportional": effect, "accelerated": law.shape * effect, "additive": 0}[
        regression
    ]
    excess = effect if regression == "additive" else 0.0

    def cumulative(ages: Floats, exposed: Floats) -> Floats:
        return law.times(np.exp(log_ratio * exposed)).cumulative(ages) + excess * exposed * ages

    exposed = (rng.random(people) < 0.4).astype(int)
    entry = 65 + 25 * rng.beta(1, 1.6, people)
    entry[0] = 65.0
    length = follow_up * rng.uniform(0.2, 1, people)
    family = np.arange(people) // family_size
    reached = cumulative(entry, exposed) + _clayton_exponentials(rng, family, kendall_tau)
    affected = cumulative(entry + length, exposed) >= reached
    # Bisection over the visits finds the interval, and over a very fine grid the exact age.
    steps = visits or 2**40
    low, high = np.zeros(people), np.full(people, float(steps))
    for _ in range(steps.bit_length()):
        middle = np.ceil((low + high) / 2)
        passed = cumulative(entry + length * middle / steps, exposed) >= reached
        low, high = np.where(passed, low, middle), np.where(passed, middle, high)
    upper = entry + length * high / steps
    lower = entry + length * low / steps if visits else upper
    data = pd.DataFrame(
        {
            **({"family": family + 1} if family_size > 1 else {}),
            "entry": entry,
            "lower": np.where(affected, lower, entry + length),
            "upper": np.where(affected, upper, np.nan),
            "exposed": exposed,
        }
    )
    share = exposed.mean()
    levels = np.array([[0.0], [1.0]])

    def unaffected(ages: Floats, exposed: float | None) -> Floats:
        weight = share if exposed is None else exposed
        since_entry = cumulative(ages, levels) - cumulative(np.array(65.0), levels)
        return np.array([[1 - weight], [weight]]) * np.exp(-since_entry)

    def risk(ages: Floats, exposed: float | None = None) -> dict[str, Floats]:
        return {"all": 1 - unaffected(ages, exposed).sum(axis=0)}

    def hazard(ages: Floats, exposed: float | None = None) -> dict[str, Floats]:
        rates = law.times(np.exp(log_ratio * levels)).hazard(ages) + excess * levels
        return {"all": np.average(rates, axis=0, weights=unaffected(ages, exposed))}

    description = f"a dementia cohort with delayed entry, {regression} effect of exposure"
    return Study(data, description, risk, hazard, {"exposed": effect})


def case_registry(rng: np.random.Generator, *, people: int = 500) -> Study:
    """Cases who are on record because their onset came within 2 to 30 years, when it closed.

    Onsets follow the Weibull law of `weibull_hazard`. The truth is conditional on onset by the
    longest of those times, as the fit's is.
    """
    check_count("people", people, least=1)
    law = Weibull(_WEIBULL[0], 1 / _WEIBULL[1])
    window = rng.uniform(2, 30, people)
    onset = law.age_at(-np.log1p(-rng.random(people) * law.risk(window)))
    total = law.risk(window.max())

    def hazard(ages: Floats) -> dict[str, Floats]:
        return {"all": law.hazard(ages) * (1 - law.risk(ages)) / (total - law.risk(ages))}

    return Study(
        pd.DataFrame({"age": onset, "affected": 1, "right_truncation": window}),
        "a registry of cases, each right-truncated",
        lambda ages: {"all": law.risk(ages) / total},
        hazard,
    )


def _right_censored(
    description: str, onset: Floats, end: Floats, risk: Curve, hazard: Curve
) -> Study:
    data = pd.DataFrame({"age": np.minimum(onset, end), "affected": (onset <= end).astype(int)})
    return Study(
        data,
        description,
        lambda ages: {"all": risk(ages)},
        lambda ages: {"all": hazard(ages)},
    )


def _clayton_exponentials(rng: np.random.Generator, family: Ints, kendall_tau: float) -> Floats:
    """Standard exponential draws that a gamma frailty ties together within each family."""
    draws = rng.standard_exponential(len(family))
    if not kendall_tau:
        return draws
    variance = 2 * kendall_tau / (1 - kendall_tau)
    frailty = rng.gamma(1 / variance, size=family[-1] + 1)[family]
    return np.log1p(draws / frailty) / variance
