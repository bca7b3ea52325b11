"""Replicates of a cohort: new onsets under its own entry, censoring, visits and truncation."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, Parameters, distinct_rows
from bayespen.data.table.values import text_of
from bayespen.designs.penalized_hazard.cohort import Cohort
from bayespen.designs.penalized_hazard.curves import HazardCurves
from bayespen.designs.penalized_hazard.records import Records
from bayespen.inference.replicates import Outcomes, censoring_ages

_MOST_GROUPS = 6
# The baseline is taken as straight between this many ages, and onsets are placed to a part in 2^16.
_GRID_POINTS, _BISECTIONS = 1024, 16


def outcomes(cohort: Cohort) -> Outcomes:
    """Each person or period, grouped by the covariates that have few values."""
    records, rows = cohort.records, cohort.record
    name, labels = "group", np.array(["all"])
    if cohort.covariates is not None:
        name, labels = _groups(cohort.covariates.profiles)
    return Outcomes(
        age=records.midpoint[rows],
        affected=records.affected[rows],
        unit=cohort.people.family[cohort.used],
        group=labels[records.profile[rows]],
        entry=records.entry[rows],
        group_name=name,
        weights=None if records.squares is None else cohort.weight,
    )


def _groups(profiles: pd.DataFrame) -> tuple[str, np.ndarray]:
    """The name of the grouping, and each profile's label."""
    chosen: list[str] = []
    for name in profiles:
        if len(profiles[[*chosen, name]].drop_duplicates()) <= _MOST_GROUPS:
            chosen.append(str(name))
    if chosen:
        example, group = distinct_rows(*(pd.factorize(profiles[name])[0] for name in chosen))
        levels = profiles[chosen].iloc[example].astype(object).map(text_of)
        return ", ".join(chosen), levels.agg(", ".join, axis=1).to_numpy(dtype=str)[group]
    numbers = profiles.select_dtypes("number")
    if numbers.empty:
        return "group", np.full(len(profiles), "all")
    values = numbers.iloc[:, 0].to_numpy()
    low, high = np.quantile(values, [1 / 3, 2 / 3], method="lower")
    labels = np.array([f"up to {low:.4g}", f"{low:.4g} to {high:.4g}", f"over {high:.4g}"])
    return str(numbers.columns[0]), labels[np.searchsorted([low, high], values)]


def replicate(
    cohort: Cohort, curves: HazardCurves, draws: Parameters, rng: np.random.Generator
) -> tuple[Floats, Bools]:
    """The ages and statuses of `outcomes`, in one new study for each of `draws`."""
    records, rows = cohort.records, cohort.record
    entry, truncated = records.entry[rows], np.isfinite(records.truncation[rows])
    person = cohort.people.person[cohort.used]
    end = _ends_of_follow_up(cohort, person, len(draws["theta"]), rng)
    cumulative = _cumulative_hazard(cohort, curves, draws)

    draw, row = np.meshgrid(*map(np.arange, end.shape), indexing="ij")
    before = np.where(entry > 0, cumulative(entry[row], draw, row), 0)
    chance = -np.expm1(before - cumulative(end, draw, row))
    # A right-truncated person is in the study only with an onset.
    uniform = rng.random(end.shape) * np.where(truncated, chance, 1)
    affected = (uniform < chance) | truncated
    draw, row = np.nonzero(affected)
    level, low, high = (before - np.log1p(-uniform))[affected], entry[row], end[affected]
    at_birth = (low == 0) & (cumulative(low, draw, row) > level)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        reached = cumulative(middle, draw, row) >= level
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    age = end.copy()
    age[affected] = _as_recorded(records, rows, row, high * ~at_birth, end[affected], rng)
    if not cohort.people.has_periods:
        return age, affected
    # Nobody is at risk in the periods after an onset.
    first = np.full((len(age), person.max() + 1), np.inf)
    np.minimum.at(first, (draw, person[row]), entry[row])
    gone = entry > first[:, person]
    return np.where(gone, entry, age), affected & ~gone


def _only_left_censored(records: Records) -> bool:
    """Whether each person was looked at once, so that their follow-up ends where it did."""
    return bool((records.lower == records.entry)[records.affected].all())


def _ends_of_follow_up(
    cohort: Cohort, person: Ints, draws: int, rng: np.random.Generator
) -> Floats:
    """Draws by rows: the truncation age, a period's own end, or the age at censoring."""
    records, rows = cohort.records, cohort.record
    entry, end, truncation = records.entry[rows], records.end_age[rows], records.truncation[rows]
    ends = np.tile(np.where(np.isfinite(truncation), truncation, end), (draws, 1))
    periods = pd.Series(entry).groupby(person)
    last = np.isinf(truncation) & (entry == periods.transform("max").to_numpy())
    if last.any() and not _only_left_censored(records):
        start = periods.transform("min").to_numpy()[last]
        # Cohorts are followed for a time after entry, and not up to an age.
        affected, weights = records.affected[rows][last], cohort.weight[last]
        lengths = censoring_ages(end[last] - start, affected, None, draws, rng, weights)
        drawn = np.minimum(start + lengths, records.last_age)
        ends[:, last] = np.where(affected, drawn, end[last])
    return ends


def _cumulative_hazard(
    cohort: Cohort, curves: HazardCurves, draws: Parameters
) -> Callable[[Floats, Ints, Ints], Floats]:
    """A function of ages, draws and rows: the hazard's integral to each age, birth included."""
    records, knots, theta = cohort.records, curves.basis.knots, draws["theta"]
    grid, step = np.linspace(knots[0], knots[-1], _GRID_POINTS, retstep=True)
    baseline = theta @ curves.basis.i_splines(grid).T
    birth = draws.get("birth_hazard", np.zeros(len(theta)))
    by_profile = draws.get("beta", theta[:, :0]) @ (records.design - curves.baseline).T
    profile = records.profile[cohort.record]

    def cumulative(ages: Floats, draw: Ints, row: Ints) -> Floats:
        eta = by_profile[draw, profile[row]]
        # Only a draw from the prior gets beyond this limit, where onset is immediate anyway.
        ratio = np.exp(np.minimum(eta, 100))
        position = (ages * (ratio if curves.regression == "accelerated" else 1) - knots[0]) / step
        cell = np.clip(position, 0, _GRID_POINTS - 2).astype(int)
        start, end = baseline[draw, cell], baseline[draw, cell + 1]
        total = birth[draw] + start + (end - start) * (position - cell)
        if curves.regression == "additive":
            return total + eta * ages
        return total * ratio if curves.regression == "proportional" else total

    return cumulative


def _as_recorded(
    records: Records, rows: Ints, row: Ints, onset: Floats, end: Floats, rng: np.random.Generator
) -> Floats:
    """The middle of the interval between visits in which each onset would have been found.

    The affected keep their own spacing of visits. The others borrow that of a random case.
    """
    record, cases = rows[row], rows[records.affected[rows] & (records.upper[rows] > 0)]
    entry, is_case = records.entry[record], records.affected[record]
    if _only_left_censored(records):
        return np.where(onset > 0, (entry + end) / 2, 0)
    width = (records.end_age - records.lower)[
        np.where(is_case, record, rng.choice(cases, len(record)))
    ]
    visit, spacing = records.lower[record], np.where(width > 0, width, 1)
    lower = visit + spacing * (np.ceil((onset - visit) / spacing) - 1)
    middle = (np.maximum(lower, entry) + np.minimum(lower + spacing, end)) / 2
    return np.where((width > 0) & (onset > 0), middle, onset)
