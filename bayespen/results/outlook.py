"""The chance of onset over a span of ages, in a mixed population whose members may die first."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Floats, Parameters
from bayespen.data.rates.life_table import LifeTable
from bayespen.results.averaging import average
from bayespen.results.curves import WITHOUT_VARIANT, Curves
from bayespen.results.deaths import Deaths, FittedDeaths
from bayespen.results.uncertainty import one_draw

# Onsets are weighed by the chance of being alive in about this many slices of age.
_SLICES = 400
# Sets the parameters of a fitted hazard of death apart from those of onset.
_DEATH = "of death: "

Mortality = LifeTable | Deaths | FittedDeaths | None


@dataclass(frozen=True)
class Member:
    """People of one genotype who share one death rate, and their share of a population at birth."""

    group: str
    share: float
    profiles: pd.DataFrame
    weights: Floats


@dataclass(frozen=True)
class Outlook:
    """The risk of onset from `start` to `end` among the members unaffected at `start`."""

    curves: Curves
    members: list[Member]
    start: Floats
    end: Floats
    mortality: Mortality = None

    @property
    def profiles(self) -> pd.DataFrame:
        """The covariates of all the members."""
        return pd.concat([member.profiles for member in self.members])

    @cached_property
    def grid(self) -> Floats:
        """The ages at which the curves are read. Between two of them, death is nearly even."""
        ends = np.unique([self.start, self.end])
        if self.mortality is None:
            return ends
        inner = self.curves.steps
        if inner is None or not self._at_steps:
            changes: ArrayLike = self.mortality.ages if isinstance(self.mortality, Deaths) else []
            inner = np.append(np.linspace(ends[0], ends[-1], self._slices), changes)
        return np.union1d(ends, inner[(inner > ends[0]) & (inner < ends[-1])])

    def risk(self, parameters: Parameters, death: Parameters | None = None) -> Floats:
        """(draws, spans). `death` holds draws that stand in for the estimates of the deaths."""
        flows = [member.share * self._flows(parameters, death, member) for member in self.members]
        onsets, unaffected = np.sum(np.broadcast_arrays(*flows), axis=0)
        with np.errstate(invalid="ignore", divide="ignore"):
            return onsets / unaffected

    def carrier_share(self, parameters: Parameters) -> Floats:
        """The share of those unaffected at `start` who are not non-carriers, by Bayes' rule."""
        flows = [member.share * self._flows(parameters, None, member) for member in self.members]
        left = np.array(np.broadcast_arrays(*flows))[:, 1]
        carriers = np.array([member.group not in WITHOUT_VARIANT for member in self.members])
        with np.errstate(invalid="ignore"):
            return left[carriers].sum(axis=0) / left.sum(axis=0)

    @property
    def _slices(self) -> int:
        """Fewer where each person has their own chance of death, which is costlier."""
        return _SLICES // 2 if isinstance(self.mortality, FittedDeaths) else _SLICES

    @property
    def _at_steps(self) -> bool:
        return self.curves.steps is not None and len(self.curves.steps) <= 3 * self._slices

    def _flows(self, parameters: Parameters, death: Parameters | None, member: Member) -> Floats:
        """(2, draws, spans): onset in the span, and being alive and unaffected at its start."""
        fitted, group = self.mortality, member.group
        if not isinstance(fitted, FittedDeaths):
            return self._integrated(
                lambda curves, ages: curves.mean_risk(
                    parameters, ages, group, member.profiles, member.weights
                ),
                lambda ages: self._alive(member, ages, death),
            )

        # Onset and death may depend on the same covariates, so people are averaged last.
        def flows(both: Parameters, _: Floats, profiles: pd.DataFrame) -> Floats:
            of_death = {k.removeprefix(_DEATH): v for k, v in both.items() if k not in parameters}
            of_onset = {name: both[name] for name in parameters}
            by_person = self._integrated(
                lambda curves, ages: curves.risk(of_onset, ages, group, profiles),
                lambda ages: fitted.alive(of_death, ages, group, profiles),
            )
            return np.concatenate(list(by_person), axis=-1)

        death = one_draw(fitted.parameters) if death is None else death
        both = parameters | {_DEATH + name: values for name, values in death.items()}
        mean = average(flows, both, self.start[:1], member.profiles, member.weights, len(self.grid))
        return np.array(np.hsplit(mean, 2))

    def _integrated(
        self, risk_of: Callable[[Curves, Floats], Floats], alive_at: Callable[[Floats], Floats]
    ) -> Floats:
        """`_flows` from a risk and a chance of being alive, whose last axes are the ages."""
        grid = self.grid
        first, last = np.searchsorted(grid, self.start), np.searchsorted(grid, self.end)
        risk = risk_of(self.curves, grid)
        ended = risk[..., first]
        if self.curves.competing is not self.curves:
            ended = risk_of(self.curves.competing, self.start)
        # An onset comes before a death at the same age.
        onset_ages = np.nextafter(grid[1:], 0) if self._at_steps else (grid[:-1] + grid[1:]) / 2
        alive = alive_at(np.append(onset_ages, self.start))
        struck = np.cumsum(np.diff(risk) * alive[..., : len(onset_ages)], axis=-1)
        struck = np.pad(struck, [(0, 0)] * (struck.ndim - 1) + [(1, 0)])
        unaffected = alive[..., len(onset_ages) :] * (1 - ended)
        return np.array(np.broadcast_arrays(struck[..., last] - struck[..., first], unaffected))

    def _alive(self, member: Member, ages: Floats, death: Parameters | None) -> Floats:
        """The chance of not having died by each age, from a table or from counts."""
        if isinstance(self.mortality, LifeTable):
            return np.exp(-self.mortality.cumulative_hazard(ages, member.profiles.iloc[:1]))
        if not isinstance(self.mortality, Deaths):
            return np.ones((1, len(ages)))
        hazards = self.mortality.hazards() if death is None else death["hazards"]
        # Deaths before the youngest present age cancel, even if they emptied an early risk set.
        hazards = hazards * (self.mortality.ages > self.start.min())
        survival = np.pad(np.cumprod(1 - hazards, axis=1), ((0, 0), (1, 0)), constant_values=1)
        return survival[:, np.searchsorted(self.mortality.ages, ages, side="right")]
