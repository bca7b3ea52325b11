"""One person's risk, given their own age, the tests and the whole family's history.

For someone unaffected at age a, the risk by t is Σ P(state | the family)·(1 − exp(−(H(t) − H(a)))),
where a state is a genotype and a level of the polygene, and H is its cumulative hazard.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, Parameters, blocks, distinct_rows
from bayespen.counselling.counselees import Counselees, Course, chosen
from bayespen.counselling.known_curves import has_ages
from bayespen.data.rates.life_table import LifeTable
from bayespen.data.table.frames import as_dataframe
from bayespen.errors import DataError, listing, warn
from bayespen.families.reading import FamilyTable
from bayespen.hazard.disease import ANY
from bayespen.hazard.terms.polygene import NO_POLYGENE
from bayespen.results import runaways, tables
from bayespen.results.estimates import Estimates
from bayespen.results.support import Support
from bayespen.results.uncertainty import Posterior, one_draw

# Families are taken about this many people at a time, and draws this many values at a time.
_PEOPLE, _VALUES = 5000, 4_000_000
# Death is allowed for in this many slices of age.
_SLICES = 50
_RESULTS = ("", "if_positive", "if_negative")
_WHO = "A personal risk needs someone alive and unaffected, with a status and an age."


def personal_table(
    fit: Estimates,
    families: Counselees,
    people: Any,
    ages: Floats,
    ci_prob: float,
    death: pd.DataFrame | None,
    if_tested: bool,
) -> pd.DataFrame:
    """One row for each person, disease and age."""
    table, courses = families.table, families.courses
    if not all(has_ages(course.curves) for course in courses):
        raise ValueError("A personal risk by age needs a penetrance by age, and this has no ages.")
    starts, exempt = at_risk_from(families)
    asked = _asked(table, people, np.asarray(~np.isnan(starts).all(axis=0)))
    names = [course.history.disease.name for course in courses] + [ANY] * (len(courses) > 1)
    oldest = max(course.curves.last_age for course in courses)
    read, age = np.unique(np.minimum(ages, oldest), return_inverse=True)
    mortality = None if death is None else _Mortality.of(death, table, asked)
    results = _RESULTS if if_tested else _RESULTS[:1]
    kinds = carrier_kinds(families)
    shares = np.full((len(asked), len(kinds) + 1), np.nan)
    found = np.full((3, len(results), len(asked), len(names), len(ages)), np.nan)
    for batch in _batches(families, asked):
        mine = asked[batch.people]
        outlook = _Outlook(batch, mine, starts[:, batch.people[mine]], read, mortality, if_tested)
        spread = batch.spread(fit, outlook, "probability")
        values = np.array([spread.estimate, *spread.limits(ci_prob)])
        if spread.arbitrary is not None:
            values[
                :, spread.arbitrary & (np.arange(values.shape[1]) >= shares[outlook.people].size)
            ] = np.nan
            runaways.warn_of_blanks()
        first, rest = np.split(values, [mine.sum() * shares.shape[1]], axis=1)
        shares[outlook.people] = first[0].reshape(mine.sum(), -1)
        found[:, :, outlook.people] = rest.reshape(3, len(results), mine.sum(), len(names), -1)[
            ..., age
        ]
    carrier, positive = shares[:, 0], shares[:, -1]
    if (lost := asked & np.isnan(carrier)).any():
        labels = table.labels["family"][lost].unique()
        raise DataError(f"The model gives the history of family {listing(labels)} no probability.")
    if if_tested:
        found[:, 1, positive == 0] = found[:, 2, positive > 1 - 1e-14] = np.nan

    shown = asked & ~np.isnan(starts)
    supports = [part.support for part in fit._parts().values()]
    ends = np.array([_last_age(*x, carrier) for x in zip(courses, supports, strict=False)])
    if len(courses) > 1:
        ends = np.vstack([ends, np.where(shown, ends, np.inf).min(axis=0)])
        shown = np.vstack([shown, np.all(shown | exempt, axis=0) & asked])
    beyond = (ages > ends.T[:, :, None]) & shown.T[:, :, None]
    if beyond.any():
        warn(
            f"{tables.UNSUPPORTED} ages up to {ends.T[beyond.any(axis=2)].min():g} only for some "
            f"of these people, so their risk is NaN at {listing(ages[beyond.any(axis=(0, 1))])}."
        )
        found[:, :, beyond] = np.nan

    place, disease = np.nonzero(shown.T[table.listed])
    person = table.listed[place]
    columns: dict[str, Any] = dict(table.labels.iloc[person.repeat(len(ages))].items())
    columns = {name: column.to_numpy() for name, column in columns.items()}
    if len(courses) > 1:
        columns["disease"] = np.array(names, dtype=object)[disease].repeat(len(ages))
    columns["age"] = np.tile(ages, len(person))
    probabilities = dict(zip(kinds, shares[person].repeat(len(ages), axis=0).T, strict=False))
    columns["carrier_prob"] = probabilities.pop("carrier_prob")
    for at, result in enumerate(results):
        headers = (
            [result, f"{result}_lower", f"{result}_upper"]
            if result
            else ["estimate", "lower", "upper"]
        )
        columns |= dict(zip(headers, found[:, at, person, disease].reshape(3, -1), strict=True))
    return fit._labelled(pd.DataFrame(columns | probabilities))


def at_risk_from(families: Counselees) -> tuple[Floats, Bools]:
    """By disease and person: the age from which they are at risk, or NaN; and who is exempt.

    The exempt can no longer have the disease, by their sex or after surgery.
    """
    table, histories = families.table, [course.history for course in families.courses]
    reported = np.array([history.reported for history in histories])
    lower = np.array([history.follow_up.lower for history in histories])
    operated = np.array([history.until for history in histories]) <= lower
    exempt = ~np.array([history.applies for history in histories]) | operated & (reported != 1)
    barred = table.died | (reported == 1).any(axis=0) & (table.conventions.follow_up == "first")
    # The history of someone older than follow_until was cut there, so their present age is lost.
    if table.conventions.follow_until is not None:
        barred = barred | (lower >= table.conventions.follow_until)
    return np.where((reported == 0) & ~barred & ~exempt, lower, np.nan), exempt


def carrier_kinds(families: Counselees) -> dict[str, Bools]:
    """The states that each column of probabilities sums. The first is any genotype at risk."""
    model, genes = families.genotypes.model, families.table.conventions.genes
    genotypes = families.courses[0].curves.genotypes
    kinds = {"carrier_prob": model.genotype_class > 0}
    for name, values in zip(genotypes.genes, genotypes.values.T, strict=True):
        if len(genotypes.genes) > 1:
            kinds[f"{name}_prob"] = values[model.genotype_class] > 0
    for at, (name, mode) in enumerate(zip(genes.names, genes.inheritance, strict=True)):
        if mode.endswith("recessive"):
            one_copy = (model.copies[0, :, at] == 1) & (model.gene_class[:, at] == 0)
            kinds[f"{name}_" * (len(genes.names) > 1) + "heterozygote_prob"] = one_copy
    return kinds


def carrier_probabilities(fit: Estimates, families: Counselees) -> Floats:
    """Everyone's probability of a genotype at risk, given the family's tests and histories."""
    genotypes = families.genotypes

    def quantity(draws: Parameters, log_likelihood: Floats) -> Floats:
        each = (genotypes.posterior(table, families.record)[1] for table in log_likelihood)
        levels = len(genotypes.model.levels)
        return np.array([p[:, levels:].sum(axis=1) / p.sum(axis=1) for p in each])

    if isinstance(fit.uncertainty, Posterior):
        return families.spread(fit, quantity, "probability").estimate
    estimate = one_draw(fit.parameters)
    return np.asarray(quantity(estimate, families.log_likelihood(estimate))[0])


@dataclass(frozen=True, eq=False)
class _Mortality:
    """A life table, and the row of it that each person follows."""

    table: LifeTable
    row: Ints

    @classmethod
    def of(cls, death: pd.DataFrame, families: FamilyTable, asked: Bools) -> "_Mortality":
        people = families.columns.data.iloc[families.row[asked]]
        if pd.notna(families.sex[asked]).all():
            people = people.drop(columns=[x for x in people if str(x).casefold() == "sex"])
            people = people.assign(sex=families.sex[asked])
        if families.columns.has("birth_year") and not np.isnan(families.birth_year[asked]).any():
            people = people.assign(
                **{families.columns.column("birth_year"): families.birth_year[asked]}
            )
        table = LifeTable.from_frame(
            as_dataframe(death, "death"), known=people.columns, events="death"
        )
        row = np.zeros(len(asked), dtype=np.int64)
        row[asked] = table.rows_of(people)
        return cls(table, row)

    def cumulative(self, people: Ints, ages: Floats) -> Floats:
        """The cumulative hazard of death at each person's own ages."""
        totals = np.empty(ages.shape)
        for row in np.unique(self.row[people]):
            mine, level = self.row[people] == row, self.table.levels.iloc[[row]]
            totals[mine] = self.table.cumulative_hazard(ages[mine].ravel(), level).reshape(
                -1, ages.shape[1]
            )
        return totals


@dataclass(frozen=True, eq=False)
class _Outlook:
    """Called with draws: the carrier probabilities of the `asked`, and then their risks, flat.

    Risks are ordered by test result, person, disease and age.
    """

    families: Counselees
    asked: Bools
    # Diseases by the asked: the age from which each is at risk, or NaN.
    starts: Floats
    ages: Floats
    mortality: _Mortality | None
    if_tested: bool

    @property
    def people(self) -> Ints:
        """The places of the asked in the whole table."""
        return self.families.people[self.asked]

    def __call__(self, draws: Parameters, log_likelihood: Floats) -> Floats:
        slices = 0 if self.mortality is None else len(self._alike[0]) * _SLICES
        width = (self.asked.sum() + slices) * log_likelihood.shape[2] * len(self.ages)
        parts = blocks(len(log_likelihood), max(_VALUES // (width * len(self.starts)), 1))
        return np.vstack(
            [self._values({k: v[at] for k, v in draws.items()}, log_likelihood[at]) for at in parts]
        )

    def _values(self, draws: Parameters, log_likelihood: Floats) -> Floats:
        genotypes, record = self.families.genotypes, self.families.record
        each = (genotypes.state_posterior(genotypes.by_state(x, record)) for x in log_likelihood)
        states = np.array([probability[self.asked] for _, probability in each])
        states = states.reshape(*states.shape[:2], genotypes.model.states, -1)
        states /= states.sum(axis=(2, 3), keepdims=True)  # draws, people, states, levels
        risks = self._risks(draws).take(genotypes.model.genotype_class, axis=2)
        onsets = states[..., None, :] @ risks.reshape(*states.shape, -1)
        onsets = onsets.reshape(*states.shape[:3], *risks.shape[4:])
        by_state, found = states.sum(axis=3), []
        for chance in [np.ones(1), self._positive, 1 - self._positive][: 1 + 2 * self.if_tested]:
            share = (by_state * chance).sum(axis=2)[:, :, None, None]
            joint = (onsets * chance[..., None, None]).sum(axis=2)
            found.append(joint / np.where(share > 0, share, np.inf))
        kinds = [*carrier_kinds(self.families).values(), self._positive]
        shares = np.stack([(by_state * kind).sum(axis=2) for kind in kinds], axis=2)
        flat = [part.reshape(len(states), -1) for part in (shares, np.stack(found, axis=1))]
        return np.clip(np.hstack(flat), 0, 1)

    @cached_property
    def _positive(self) -> Floats:
        """People by states: the chance that their tests find a genotype at risk.

        A test that has been done keeps its result, since what it missed it would miss again.
        """
        genotypes, tests = self.families.genotypes, self.families.tests.take(self.asked)
        found = np.where(np.isnan(tests.results), tests.sensitivity, tests.results > 0)
        return 1 - np.prod(1 - found[:, None] * (genotypes.model.gene_class > 0), axis=2)

    def _risks(self, draws: Parameters) -> Floats:
        """Draws, people, genotypes, levels, diseases and then any, ages."""
        everyone = np.arange(self.asked.sum())
        if self.mortality is None:
            return -np.expm1(-self._hazards(draws, everyone, self._ends, self.starts))
        # Each person has a part of a slice to themselves. From its end they are like their peers.
        now, grid = self._now[:, None], self._grid
        edge = np.minimum(np.searchsorted(grid, now), len(grid) - 1)
        ends = np.minimum(grid[edge], self.ages)
        first = self._hazards(draws, everyone, ends, self.starts)
        to_middle, to_end = self._survival(everyone, now, np.maximum(ends, now))
        later = self._from_edges(draws)[edge[:, 0], :, self._alike[1]].swapaxes(0, 1)
        later *= to_end
        return later - np.expm1(-first) * (to_middle - later)

    def _from_edges(self, draws: Parameters) -> Floats:
        """The risks of each set of peers, if alive and unaffected at each edge of the grid."""
        peers, grid = self._alike[0], np.tile(self._grid, (len(self._alike[0]), 1))
        slices = np.diff(self._hazards(draws, peers, grid, 0 * self.starts[:, peers]))
        to_middle, to_end = self._survival(peers, grid[:, :-1], grid[:, 1:])
        onset, carried_on = -np.expm1(-slices) * to_middle, np.exp(-slices) * to_end
        risks = np.zeros((len(self._grid), *slices.shape[:-1], len(self.ages)))
        for at in reversed(range(len(self._grid) - 1)):
            counted = self._grid[at + 1] <= self.ages
            risks[at] = counted * (onset[..., at, None] + carried_on[..., at, None] * risks[at + 1])
        return risks

    def _survival(self, among: Ints, start: Floats, end: Floats) -> list[Floats]:
        """The chance of living from `start` to the middle of each span, and to its end."""
        assert self.mortality is not None
        # The table need not cover ages that nobody passes through.
        used = min(self._now.min(), self.ages.max()), self.ages.max()
        first, *others = (
            self.mortality.cumulative(self.people[among], np.clip(ages, *used))
            for ages in (start, (start + end) / 2, end)
        )
        return [np.exp(first - total)[:, None, None, None] for total in others]

    def _hazards(self, draws: Parameters, among: Ints, ends: Floats, starts: Floats) -> Floats:
        """The cumulative hazards from each disease's `starts` to `ends`, laid out as the risks."""
        model, count = self.families.genotypes.model, len(next(iter(draws.values())))
        shape = (count, len(among), model.classes, len(model.levels), len(starts), ends.shape[1])
        hazards = np.zeros(shape)
        for at, course in enumerate(self.families.courses):
            curves, at_risk = course.curves, np.flatnonzero(~np.isnan(starts[at]))
            if not len(at_risk):
                continue
            people, start = np.flatnonzero(self.asked)[among[at_risk]], starts[at, at_risk, None]
            end = np.minimum(ends[at_risk], course.history.until[people, None])
            ages = np.minimum(np.hstack([start, np.maximum(end, start)]), curves.last_age)
            profiles = course.profiles.iloc[course.profile[people]]
            factors = (curves.polygene or NO_POLYGENE).factors(curves.without_prefix(draws))
            for genotype in range(model.classes):
                totals = curves.cumulative_given(draws, ages, genotype, profiles)
                to_come = (totals[..., 1:] - totals[..., :1])[:, :, None]
                hazards[:, :, genotype, :, at][:, at_risk] = to_come * factors[:, None, :, None]
        if len(starts) == 1:
            return hazards
        return np.concatenate([hazards, hazards.sum(axis=4, keepdims=True)], axis=4)

    @cached_property
    def _ends(self) -> Floats:
        return np.tile(self.ages, (self.asked.sum(), 1))

    @cached_property
    def _now(self) -> Floats:
        return np.nanmax(self.starts, axis=0)

    @cached_property
    def _grid(self) -> Floats:
        return np.union1d(self.ages, np.linspace(0, self.ages.max(), _SLICES + 1))

    @cached_property
    def _alike(self) -> tuple[Ints, Ints]:
        """One of each set of peers, who share all hazards from now on, and each person's set."""
        assert self.mortality is not None
        keys = [self.mortality.row[self.people]]
        for course, start in zip(self.families.courses, self.starts, strict=True):
            at_risk = ~np.isnan(start)
            keys += [
                np.where(at_risk, x[self.asked], -1) for x in (course.profile, course.history.until)
            ]
        return distinct_rows(*keys)


def _asked(table: FamilyTable, people: Any, at_risk: Bools) -> Bools:
    asked = at_risk if people is None else chosen(table, people, "people")
    if not (asked & at_risk).any():
        raise DataError(f"There is nobody to give a risk for. {_WHO}")
    if (others := asked & ~at_risk).any():
        warn(
            f"{others.sum():,} of those asked for get no risk ({table.rows(others, 'id')}). {_WHO}"
        )
    return asked & at_risk


def _batches(families: Counselees, asked: Bools) -> Iterator[Counselees]:
    """The families in which a risk is asked for, some at a time."""
    family = families.genotypes.pedigree.family
    wanted = np.bincount(family, asked) > 0
    batch = np.where(wanted, np.cumsum(np.bincount(family) * wanted) // _PEOPLE, -1)
    return (families.subset(batch[family] == number) for number in np.unique(batch[wanted]))


def _last_age(course: Course, support: Support, carrier: Floats) -> Floats:
    """For each person, the oldest age that the study informs in the groups that they may be in."""
    last = np.full(len(carrier), course.curves.last_age)
    groups = course.curves.groups
    known = np.flatnonzero(course.history.known & ~np.isnan(carrier))
    if not (support.parts and len(known)):
        return last
    discrete = [name for name in course.profiles if any(name in p.levels for p in support.parts)]
    cells = course.profiles[discrete].iloc[course.profile[known]].reset_index(drop=True)
    members: Sequence[Any] = [slice(None)]
    if discrete:
        members = list(cells.groupby(discrete, observed=True).indices.values())
    for among in members:
        people, cell = known[among], course.profiles.iloc[course.profile[known[among][:1]]]
        (stratum,) = course.curves.covariates.strata(None, cell[discrete].iloc[0].to_dict())
        for part in support.behind(groups, stratum.profiles):
            possible = carrier[people] < 1 if part.group == groups[-1] else carrier[people] > 0
            last[people[possible]] = np.minimum(last[people[possible]], part.last)
    return last
