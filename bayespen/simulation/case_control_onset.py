"""Simulated case-control studies of onset age."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayespen.arrays import Floats
from bayespen.errors import check_count, check_fraction
from bayespen.results.study import Study
from bayespen.simulation.truth import Weibull

Curve = Callable[[Floats], Floats]

YOUNGEST, OLDEST, SHAPE = 40.0, 85.0, 5.0


def weibull_study(
    rng: np.random.Generator,
    *,
    cases: int = 3000,
    controls: int = 3000,
    pi: float = 0.5,
    whole_years: bool = False,
) -> Study:
    """A late-onset disease, with cases and controls enrolled between ages 40 and 85.

    Onset is Weibull with shape 5, and `pi` is the risk by 85. `whole_years` records every age as
    the age last birthday.
    """
    check_fraction("pi", pi)
    law = Weibull(SHAPE, OLDEST / (-np.log1p(-pi)) ** (1 / SHAPE))

    def quantile(risks: Floats) -> Floats:
        return law.age_at(-np.log1p(-risks))

    data = _enrol(rng, cases, controls, law.risk, quantile, YOUNGEST, OLDEST)
    if whole_years:
        data[["age_enrolled", "age_onset"]] = np.floor(data[["age_enrolled", "age_onset"]])
    return Study(
        data,
        f"{cases:,} cases and {controls:,} controls, with a risk of {pi:g} by age {OLDEST:g}",
        true_risk=lambda ages: {"all": law.risk(ages)},
        true_hazard=lambda ages: {"all": law.hazard(ages)},
        parameters={"pi": pi},
    )


def uniform_study(rng: np.random.Generator, *, cases: int = 200, controls: int = 200) -> Study:
    """Section 6 of Bagiella and Rabinowitz 2000: onset and enrolment uniform on (0, 1)."""
    return Study(
        _enrol(rng, cases, controls, np.asarray, np.asarray, 0.0, 1.0),
        f"{cases:,} cases and {controls:,} controls, with ages uniform between 0 and 1",
        true_risk=lambda ages: {"all": np.minimum(ages, 1.0)},
        parameters={"pi": 1.0},
    )


def _enrol(
    rng: np.random.Generator,
    cases: int,
    controls: int,
    risk: Curve,
    quantile: Curve,
    youngest: float,
    oldest: float,
) -> pd.DataFrame:
    """Draw cases and controls separately from a population of evenly spread ages."""
    check_count("cases", cases, least=1)
    check_count("controls", controls, least=1)

    def ages_kept_with(chance: Curve, count: int) -> Floats:
        kept = np.empty(0)
        while len(kept) < count:
            ages = rng.uniform(youngest, oldest, 2 * count)
            kept = np.append(kept, ages[rng.random(len(ages)) < chance(ages)])
        return kept[:count]

    case_ages = ages_kept_with(lambda ages: risk(ages) / risk(np.array(oldest)), cases)
    control_ages = ages_kept_with(lambda ages: 1 - risk(ages), controls)
    onsets = quantile(risk(case_ages) * rng.random(cases))
    return pd.DataFrame(
        {
            "affected": np.repeat([1, 0], [cases, controls]),
            "age_enrolled": np.append(case_ages, control_ages),
            "age_onset": np.append(onsets, np.full(controls, np.nan)),
        }
    )
