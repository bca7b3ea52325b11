"""The distinct rows of a study, and their counts on the steps of the onset distribution."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayespen.arrays import Bools, Floats, Ints
from bayespen.storable import storable


@storable("onset_steps")
@dataclass(frozen=True)
class Steps:
    """All that the step estimators need: onsets per onset age, and enrolments per cell.

    A cell holds the people who enrolled on one step of F0. Where ages are rounded, those who
    enrolled in the very year (or wider group) of a step form a *tied* cell of their own: on average
    they had lived through half of its onsets. Controls younger than every onset are in no cell.
    """

    ages: Floats  # t, the distinct onset ages
    onsets: Floats  # d
    step: Ints  # of each cell
    tied: Bools
    cases: Floats  # y
    controls: Floats  # m
    tied_onsets: float  # cases with onset in their year of enrolment

    @cached_property
    def has_ties(self) -> bool:
        """Whether any cell is tied. Exact ages give none, which saves a large study much work."""
        return bool(self.tied.any())

    @cached_property
    def enrolled(self) -> Floats:
        """a = y + m."""
        return self.cases + self.controls

    @property
    def after_last_onset(self) -> Bools:
        """The cell in which F0 is 1."""
        return (self.step == len(self.ages) - 1) & ~self.tied

    @cached_property
    def at_risk(self) -> Floats:
        """R: the cases with onset ≤ t ≤ enrolment."""
        leaving = self.per_step(self.cases)
        return np.cumsum(self.onsets - leaving) + leaving

    @property
    def emptied(self) -> Bools:
        """The steps after the first where R = d, up to the rounding of summed weights."""
        return (self.at_risk - self.onsets)[1:] < 1e-7

    def per_step(self, values: Floats) -> Floats:
        """Sum values of the cells over each step."""
        return np.asarray(np.bincount(self.step, values, len(self.ages)), float)


@dataclass(frozen=True)
class Rows:
    """The distinct rows of a study, and how many people share each."""

    affected: Bools
    age_enrolled: Floats
    age_onset: Floats  # NaN for a control
    count: Floats  # the people's total weight
    weight: Floats  # each one's sampling weight, with mean 1 over the study
    width: float  # of the year or wider group that ends at each age; 0 for exact ages
    oldest: float  # the age to which π refers, in subsets and resamples too

    @property
    def is_rounded(self) -> bool:
        """Whether an age stands for a span of ages."""
        return self.width > 0

    @property
    def is_weighted(self) -> bool:
        """Whether the sampling weights differ."""
        return bool(np.ptp(self.weight) > 0)

    @property
    def people(self) -> Ints:
        """How many people share each row."""
        return np.rint(self.count / self.weight).astype(np.int64)

    @property
    def last_onset(self) -> float:
        """The oldest age at onset."""
        return float(np.nanmax(self.age_onset))

    @property
    def tied_onset(self) -> Bools:
        """Cases whose onset had only the first part of a year to happen in."""
        return (self.age_onset == self.age_enrolled) & self.is_rounded

    def where(self, keep: Bools | Ints) -> "Rows":
        """A subset of the rows."""
        return replace(
            self,
            affected=self.affected[keep],
            age_enrolled=self.age_enrolled[keep],
            age_onset=self.age_onset[keep],
            count=self.count[keep],
            weight=self.weight[keep],
        )

    def effective(self) -> "Rows":
        """Counts scaled to the size of an unweighted study that is as precise (Kish's)."""
        scale = self.count.sum() / (self.count @ self.weight)
        return replace(self, count=scale * self.count, weight=scale * self.weight)

    def outlasting(self, age: float) -> Bools:
        """The controls who were unaffected for the whole time up to `age`."""
        after = self.age_enrolled > age if self.is_rounded else self.age_enrolled >= age
        return after & ~self.affected

    def resample(self, rng: np.random.Generator) -> "Rows":
        """Draw the cases and the controls separately, as the design does."""
        count, people = np.zeros_like(self.count), self.people
        for arm in (self.affected, ~self.affected):
            size = people[arm].sum()
            count[arm] = self.weight[arm] * rng.multinomial(size, people[arm] / size)
        return replace(self, count=count).where(count > 0)

    def _onsets_by_age(self) -> tuple[Floats, Floats]:
        ages, count = self.age_onset[self.affected], self.count[self.affected]
        # Sorting values is far quicker than sorting their positions, and most rows are one person.
        distinct, rows = np.unique(ages, return_counts=True)
        others = np.flatnonzero(count != 1)
        at = np.searchsorted(distinct, ages[others])
        return distinct, rows + np.bincount(at, count[others] - 1, len(distinct)).astype(float)

    def steps(self, pi: float | None) -> Steps:
        """Count the rows on the steps at their own onset ages.

        If π is known to be 1, nobody is a control after the last step.
        """
        ages, onsets = self._onsets_by_age()
        step = np.searchsorted(ages, self.age_enrolled, side="right") - 1
        informs = (step >= 0) & ~(self.outlasting(ages[-1]) & (pi == 1))
        untied = (ages[step] != self.age_enrolled) | (not self.is_rounded)
        cell = (2 * step + untied)[informs]
        cases, controls = (
            np.asarray(np.bincount(cell, (self.count * arm)[informs], 2 * len(ages)), float)
            for arm in (self.affected, ~self.affected)
        )
        used = np.flatnonzero(cases + controls)
        return Steps(
            ages=ages,
            onsets=onsets,
            step=used // 2,
            tied=used % 2 == 0,
            cases=cases[used],
            controls=controls[used],
            tied_onsets=float(self.count[self.tied_onset].sum()),
        )
