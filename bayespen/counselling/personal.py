"""One person's risk, given their own age, the tests and the whole family's history.

For someone well at age a, the risk by t is Σ P(state | the family)·(1 − exp(−(H(t) − H(a)))),
where a state is a genotype and a level of the polygene, and H is its cumulative hazard.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, Parameters, blocks
from bayespen.data.rates.life_table import LifeTable
from bayespen.errors import DataError, listing, warn
from bayespen.families.counselees import Counselees, Course
from bayespen.genetics.family_genotypes import NO_RECORD, FamilyGenotypes
from bayespen.genetics.mendel import GENE_VALUES
from bayespen.hazard.disease import ANY
from bayespen.hazard.terms.polygene import NO_POLYGENE
from bayespen.results import tables
from bayespen.results.estimates import Estimates
from bayespen.results.spread import DrawnSpread, Spread
from bayespen.results.support import Support
from bayespen.results.uncertainty import Posterior

# Families are taken about this many people at a time, and draws this many values at a time.
_PEOPLE, _VALUES = 200, 1_000_000
# More draws than this move a limit by under a tenth of a standard error.
_MOST_DRAWS = 1000
# Death is allowed for in this many slices of age.
_SLICES = 50
_RESULTS = ("", "if_positive", "if_negative")


@dataclass(frozen=True, eq=False)
class Outlook:
    """Called with draws: the carrier probabilities of the `asked`, and then their risks, flat.

    Risks are ordered by test result, person, disease and age.
    """

    genotypes: FamilyGenotypes
    courses: list[Course]
    # The rows of these families, and each one's place in `genotypes`.
    rows: Ints
    place: Ints
    asked: Bools
    ages: Floats
    # The chance of being alive at some ages, by row.
    alive: Callable[[Floats, Ints], Floats] | None
    if_tested: bool

    def __call__(self, draws: Parameters) -> Floats:
        width = self.genotypes.known.size + self.asked.sum() * len(self._grid) * len(self.courses)
        parts = blocks(len(next(iter(draws.values()))), max(_VALUES // width, 1))
        return np.vstack([self._values({k: v[part] for k, v in draws.items()}) for part in parts])

    def _values(self, draws: Parameters) -> Floats:
        states = self.states(draws)  # draws, people, genotypes, levels
        carrier = states[:, :, 1:].sum(axis=(2, 3))
        by_genotype = self._onsets(draws, states)  # draws, people, genotypes, diseases, ages
        risks = [by_genotype.sum(axis=2)]
        if self.if_tested:
            shares = carrier, states[:, :, 0].sum(axis=2)
            parts = by_genotype[:, :, 1:].sum(axis=2), by_genotype[:, :, 0]
            for part, share in zip(parts, shares, strict=True):
                risks.append(part / np.where(share > 0, share, np.inf)[:, :, None, None])
        flat = np.stack(risks, axis=1).reshape(len(carrier), -1)
        return np.clip(np.hstack([carrier, flat]), 0, 1)

    def states(self, draws: Parameters) -> Floats:
        """P(genotype, level of the polygene | everything in the family), for the asked."""
        logs = np.asarray(sum(self._log_likelihood(course, draws) for course in self.courses))
        shape = (len(self.rows), logs.shape[2], len(self.genotypes.model.levels))
        record = np.full(len(self.genotypes.pedigree), NO_RECORD)
        record[self.place] = np.arange(len(self.rows))
        classes = np.array(GENE_VALUES[self.courses[0].curves.genotypes.inheritance[0]])
        states = []
        for each in logs:
            table = np.ascontiguousarray(np.broadcast_to(each, shape)).reshape(shape[0], -1)
            found = self.genotypes.peel(
                table, classes, record, self.genotypes.known, *self.genotypes.order
            )[1]
            states.append(found[self.place[self.asked]].reshape(-1, *shape[1:]))
        stacked = np.array(states)
        return stacked / stacked.sum(axis=(2, 3), keepdims=True)

    def _log_likelihood(self, course: Course, draws: Parameters) -> Floats:
        """Each history's: draws, people, genotypes, levels."""
        lower, upper = course.lower[self.rows], course.upper[self.rows]
        known, exact = ~np.isnan(lower), (lower == upper) & (upper > 0)
        window = np.isfinite(upper) & ~exact
        ends = np.column_stack([np.nan_to_num(lower), np.where(window, upper, 0)])
        before, by_end = np.moveaxis(_by_genotype(course, draws, self.rows, ends), 3, 0)
        # An onset by an age may have been at birth, so nothing is known to come before it.
        before = before * (known & ~window)[:, None]
        factors = _factors(course, draws)[:, None, None]
        logs = -before[..., None] * factors
        with np.errstate(divide="ignore"):
            logs[:, window] += np.log(-np.expm1(-by_end[:, window, :, None] * factors))
        # The baseline hazard at an onset is the same in every state, and may be 0 in youth.
        ratio = _by_genotype(course, draws, self.rows[exact], lower[exact, None], log_ratio=True)
        logs[:, exact] += ratio + np.log(factors)
        return logs

    @cached_property
    def _grid(self) -> Floats:
        if self.alive is None:
            return self.ages
        return np.union1d(self.ages, np.linspace(0, self.ages.max(), _SLICES + 1))

    def _onsets(self, draws: Parameters, states: Floats) -> Floats:
        """P(genotype, onset by each age), for each disease and, if there are several, for any."""
        rows, grid = self.rows[self.asked], self._grid
        starts = np.array([course.well_at[rows] for course in self.courses])
        to_come = []
        for course, start in zip(self.courses, starts, strict=True):
            start = np.nan_to_num(start, nan=np.inf)[:, None]
            ends = np.hstack([start, np.maximum(np.minimum(grid, course.until[rows, None]), start)])
            totals = _by_genotype(course, draws, rows, np.minimum(ends, course.curves.last_age))
            to_come.append((totals[..., 1:] - totals[..., :1], _factors(course, draws)))

        onsets = np.zeros((*states.shape[:3], len(to_come) + (len(to_come) > 1), len(grid)))
        for level in range(states.shape[3]):
            each = [t * f[:, level % f.shape[1], None, None, None] for t, f in to_come]
            for at, total in enumerate([*each, sum(each)][: onsets.shape[3]]):
                onsets[..., at, :] -= states[..., level, None] * np.expm1(-total)
        if self.alive is None:
            return onsets
        # Each slice's onsets count only if the person lives to its middle.
        now = np.nanmax(starts, axis=0)[:, None]
        edges = np.maximum(np.append(0, grid), now)
        alive = self.alive(np.hstack([now, (edges[:, 1:] + edges[:, :-1]) / 2]), rows)
        slices = np.diff(onsets, prepend=0) * (alive[:, 1:] / alive[:, :1])[:, None, None]
        return np.cumsum(slices, axis=-1)[..., np.searchsorted(grid, self.ages)]


def _factors(course: Course, draws: Parameters) -> Floats:
    return (course.curves.polygene or NO_POLYGENE).factors(course.curves.own(draws))


def _by_genotype(
    course: Course, draws: Parameters, rows: Ints, ages: Floats, log_ratio: bool = False
) -> Floats:
    """The cumulative hazard at z = 0, or the log hazard ratio, at each row's own `ages`.

    The axes are draws, rows, genotypes and ages.
    """
    curves, count = course.curves, len(next(iter(draws.values())))
    values = np.zeros((count, len(rows), len(curves.genotypes), ages.shape[1]))
    known = np.flatnonzero(~np.isnan(course.lower[rows]))
    used, profile = np.unique(course.profile[rows[known]], return_inverse=True)
    for part in blocks(len(used), 16):
        among = (profile >= part.start) & (profile < part.stop)
        distinct, age = np.unique(ages[known[among]], return_inverse=True)
        at = (profile[among] - part.start)[:, None], age.reshape(among.sum(), -1)
        profiles = course.profiles.iloc[used[part]]
        for genotype, label in enumerate(curves.genotypes.labels):
            if log_ratio:
                found = curves.log_hazard_ratio(draws, distinct, label, profiles)
            else:
                found = curves.cumulative_given(draws, distinct, genotype, profiles)
            values[:, known[among], genotype] = found[:, at[0], at[1]]
    return values


def personal_table(
    fit: Estimates,
    supports: dict[str, Support],
    people: Counselees,
    ages: Floats,
    ci_prob: float,
    alive: Callable[[Floats, Ints], Floats] | None,
    if_tested: bool,
) -> pd.DataFrame:
    """One row for each person, disease and age."""
    courses = list(people.courses.values())
    names = [*people.courses, ANY] if len(courses) > 1 else list(people.courses)
    read, age = np.unique(
        np.minimum(ages, max(c.curves.last_age for c in courses)), return_inverse=True
    )
    results = _RESULTS if if_tested else _RESULTS[:1]
    carrier = np.full(len(people.asked), np.nan)
    found = np.full((3, len(results), len(carrier), len(names), len(ages)), np.nan)
    for genotypes, rows, place in _batches(people):
        asked = people.asked[rows]
        spread = _spread(
            fit, Outlook(genotypes, courses, rows, place, asked, read, alive, if_tested), read
        )
        values = np.array([spread.estimate, *spread.limits(ci_prob)])
        carrier[rows[asked]] = values[0, : asked.sum()]
        shape = (3, len(results), asked.sum(), len(names), len(read))
        found[:, :, rows[asked]] = values[:, asked.sum() :].reshape(shape)[..., age]
    if np.isnan(carrier[people.asked]).any():
        families = people.labels["family"][people.asked & np.isnan(carrier)].unique()
        raise DataError(f"The fit gives the history of family {listing(families)} no probability.")
    if if_tested:
        found[:, 1, carrier == 0] = found[:, 2, carrier == 1] = np.nan

    shown = np.array([people.asked & ~np.isnan(course.well_at) for course in courses])
    ends = np.array([_last_age(people.courses[k], supports[k], carrier) for k in people.courses])
    if len(courses) > 1:
        free = np.all(shown | [course.exempt for course in courses], axis=0) & people.asked
        ends = np.vstack([ends, np.where(shown, ends, np.inf).min(axis=0)])
        shown = np.vstack([shown, free])
    beyond = (ages > ends.T[:, :, None]) & shown.T[:, :, None]
    if beyond.any():
        warn(
            f"{tables.UNSUPPORTED} ages up to {ends.T[beyond.any(axis=2)].min():g} only for some "
            f"of these people, so their risk is NaN at {listing(ages[beyond.any(axis=(0, 1))])}."
        )
        found[:, :, beyond] = np.nan

    row, disease = (np.repeat(index, len(ages)) for index in np.nonzero(shown.T))
    table = people.labels.iloc[row].reset_index(drop=True)
    if names != [""]:
        table["disease"] = np.array(names, dtype=object)[disease]
    table = table.assign(age=np.resize(ages, len(row)), carrier_prob=carrier[row])
    for at, result in enumerate(results):
        columns = (
            [result, f"{result}_lower", f"{result}_upper"]
            if result
            else ["estimate", "lower", "upper"]
        )
        table[columns] = found[:, at, shown.T].reshape(3, -1).T
    table.attrs["intervals"] = fit.uncertainty.label
    return table


def _batches(people: Counselees) -> Iterator[tuple[FamilyGenotypes, Ints, Ints]]:
    """Some of the families in which a risk is asked for, their rows, and those rows' places."""
    pedigree = people.genotypes.pedigree
    place = pedigree.to_rows(np.arange(len(pedigree)))
    wanted = np.isin(np.arange(len(pedigree.families)), pedigree.family[place[people.asked]])
    batch = np.where(wanted, np.cumsum(np.bincount(pedigree.family) * wanted) // _PEOPLE, -1)
    for number in np.unique(batch[wanted]):
        members = batch[pedigree.family] == number
        rows = np.flatnonzero(members[place])
        yield people.genotypes.subset(members), rows, (np.cumsum(members) - 1)[place[rows]]


def _spread(fit: Estimates, outlook: Outlook, ages: Floats) -> Spread:
    posterior = fit.uncertainty
    if not isinstance(posterior, Posterior) or posterior.adjustment:
        return fit._spread(outlook, "probability", ages)
    count = len(next(iter(posterior.draws.values())))
    kept = np.linspace(0, count - 1, min(count, _MOST_DRAWS)).astype(int)
    values = outlook({name: draws[kept] for name, draws in posterior.draws.items()})
    return DrawnSpread(values.mean(axis=0), values, "probability")


def _last_age(course: Course, support: Support, carrier: Floats) -> Floats:
    """For each row, the oldest age that the study informs in the groups that they may be in."""
    last = np.full(len(carrier), course.curves.last_age)
    groups = course.curves.groups
    known = np.flatnonzero(~np.isnan(course.well_at) & ~np.isnan(carrier))
    discrete = [name for name in course.profiles if any(name in p.levels for p in support.parts)]
    cells = course.profiles[discrete].iloc[course.profile[known]].reset_index(drop=True)
    members = cells.groupby(discrete, observed=True).indices.values() if discrete else [slice(None)]
    for among in members if len(known) else ():
        rows, cell = known[among], course.profiles.iloc[course.profile[known[among][:1]]]
        (stratum,) = course.curves.covariates.strata(None, cell[discrete].iloc[0].to_dict())
        for part in support.behind(groups, stratum.profiles):
            possible = carrier[rows] < 1 if part.group == groups[-1] else carrier[rows] > 0
            last[rows[possible]] = np.minimum(last[rows[possible]], part.last)
    return last


def survival_by_row(death: LifeTable, data: pd.DataFrame) -> Callable[[Floats, Ints], Floats]:
    """From rows and an array of ages for each to their chance of being alive at those ages."""

    def alive(ages: Floats, rows: Ints) -> Floats:
        each = zip(ages, rows, strict=True)
        return np.exp([-death.cumulative_hazard(at, data.iloc[[row]])[0] for at, row in each])

    return alive
