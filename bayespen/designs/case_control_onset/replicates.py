"""Replicate studies: as many cases and controls as were sampled, among the same enrolment ages."""

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Parameters
from bayespen.designs.case_control_onset.counts import Rows
from bayespen.designs.case_control_onset.curves import OnsetCurves
from bayespen.inference.replicates import Outcomes, ages_reaching

_BANDS, _GRID = 3, 500


def outcomes_of(people: Rows) -> Outcomes:
    """Each case's onset and each control's age, in bands of the age at enrolment."""
    ages = people.age_enrolled
    ends = np.unique(np.quantile(ages, np.arange(1, _BANDS + 1) / _BANDS, method="higher"))
    band = np.searchsorted(ends, ages)
    labels = [f"{ages[band == k].min():.4g} to {end:.4g}" for k, end in enumerate(ends)]
    return Outcomes(
        np.where(people.affected, people.age_onset, people.age_enrolled),
        people.affected,
        np.arange(len(people.count)),
        pd.Categorical(labels, pd.unique(np.array(labels)))[band],
        group_name="age_enrolled",
        weights=people.weight if people.is_weighted else None,
    )


def replicate_people(
    people: Rows, curves: OnsetCurves, draws: Parameters, rng: np.random.Generator
) -> tuple[Floats, Bools]:
    """Draws by people: ages and statuses. Fixing the number of cases makes c drop out."""
    if "pi" not in draws:
        raise ValueError(
            "Lynden-Bell's estimate has no pi, so it does not predict who is a case. Give pi, or "
            "use another estimator."
        )
    ages, cell = np.unique(people.age_enrolled, return_inverse=True)
    grid = curves.steps
    if grid is None and people.is_rounded:
        grid = np.arange(curves.last_age, -people.width / 2, -people.width)[::-1]
    elif grid is None:
        grid = np.linspace(0, curves.last_age, _GRID)

    def distribution(at: Floats) -> Floats:
        # The one-step estimate need not be a distribution.
        values = np.clip(np.nan_to_num(curves.distribution(draws, at)), 0, 1)
        return np.maximum.accumulate(values, axis=1) * (at >= 0)

    f0 = ((distribution(ages) + distribution(ages - people.width)) / 2)[:, cell]
    unaffected = 1 - np.clip(draws["pi"], 0, 1)[:, None] * f0
    # Rosén's Pareto sampling picks a set number of cases at the odds F0/s.
    uniform = rng.random(f0.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        order = np.argsort(uniform / (1 - uniform) * unaffected / f0, axis=1)
    weights = people.weight[order]
    picked = np.cumsum(weights, axis=1) - weights / 2 < people.weight[people.affected].sum()
    affected = np.empty_like(picked)
    np.put_along_axis(affected, order, picked, axis=1)

    level, steps = f0 * (1 - rng.random(f0.shape)), people.is_rounded or curves.steps is not None
    onset = ages_reaching(distribution(grid)[:, None], grid, 0 * cell, level, steps)
    return np.where(affected, np.minimum(onset, people.age_enrolled), people.age_enrolled), affected
