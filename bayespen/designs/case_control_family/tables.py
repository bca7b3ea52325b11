"""Relatives counted by their own age and their proband's: all that the kernel estimator reads."""

from dataclasses import dataclass, replace

import numpy as np

from bayespen.arrays import Floats, Ints
from bayespen.designs.case_control_family.families import Families

CONTROLS, CASES = 0, 1

# Whole numbers up to this are taken to be years, and larger ones to be months or days.
_OLDEST_IN_YEARS = 150


@dataclass(frozen=True)
class Tables:
    """Weighted counts, indexed [controls or cases, slot, proband age].

    A relative's slot is the number of onset ages at which they are at risk, so those in slot 0
    leave before the first onset, and slot j belongs to onset age j − 1.
    """

    proband_ages: Floats
    onset_ages: Floats
    exits: Floats
    onsets: Floats
    rank: Floats  # z: the share of relatives whose proband is at most this old
    widths: Floats  # each onset age's weight in the integrals of equations 2.2 and 2.3


@dataclass(frozen=True)
class Cells:
    """Where each relative falls in the tables, so that reweighting families is one pass."""

    proband_ages: Floats
    onset_ages: Floats
    grid: float | None  # ages were rounded up to multiples of this
    resolution: float
    families: Families  # with their ages on the grid, if there is one
    cell: Ints

    @classmethod
    def of(cls, families: Families, most_work: int, grid_points: int) -> "Cells":
        """Keep exact ages if m·(m + u) is at most `most_work`, for m proband and u onset ages.

        Otherwise round them up to a grid with about `grid_points` across their range.
        """
        proband_age, age, grid = families.proband_age, families.age, None
        onset_age = age[families.affected]
        columns = len(np.unique(proband_age))
        if columns * (columns + len(np.unique(onset_age))) > most_work:
            span = max(np.ptp(proband_age), np.ptp(onset_age))
            grid = _round_number(span / grid_points)
            proband_age, age = _round_up(proband_age, grid), _round_up(age, grid)
            families = replace(families, proband_age=proband_age, age=age)
        proband_ages, column = np.unique(proband_age, return_inverse=True)
        onset_ages = np.unique(age[families.affected])
        slot = np.searchsorted(onset_ages, age, side="right")
        layer = 2 * families.affected + families.is_case[families.family]
        cell = (layer * (len(onset_ages) + 1) + slot) * len(proband_ages) + column[families.family]
        resolution = grid or _resolution(np.unique(np.concatenate([proband_ages, age])))
        return cls(proband_ages, onset_ages, grid, resolution, families, cell)

    def tables(self, weights: Floats | None = None) -> Tables:
        """Count the relatives, each with their sampling weight times their family's `weights`."""
        shape = (2, 2, len(self.onset_ages) + 1, len(self.proband_ages))
        each = self.families.weight * (1 if weights is None else weights[self.families.family])
        counts = np.bincount(self.cell, each, np.prod(shape)).astype(float, copy=False)
        censored, onsets = counts.reshape(shape)
        exits = censored + onsets
        rank = np.cumsum(exits.sum(axis=(0, 1)))
        # The integrals end with the last onset that has weight, which holds for one unit of age.
        widths = np.diff(self.onset_ages, append=np.inf)
        last = np.flatnonzero(onsets[:, 1:].any(axis=(0, 2))).max(initial=0)
        widths[last], widths[last + 1 :] = self.resolution, 0
        return Tables(self.proband_ages, self.onset_ages, exits, onsets, rank / rank[-1], widths)


def _resolution(distinct_ages: Floats) -> float:
    """The unit in which ages were recorded: a year, or else the smallest gap between two."""
    in_years = distinct_ages[-1] <= _OLDEST_IN_YEARS and not np.any(distinct_ages % 1)
    return 1.0 if in_years or len(distinct_ages) == 1 else float(np.diff(distinct_ages).min())


def _round_number(least: float) -> float:
    """The smallest of 1, 2, 2.5 and 5 times a power of ten that is at least `least`."""
    candidates = 10 ** np.floor(np.log10(least)) * np.array([1, 2, 2.5, 5, 10])
    return float(candidates[candidates >= least][0])


def _round_up(ages: Floats, grid: float) -> Floats:
    # The inner rounding keeps an age that lies on the grid there, and the outer keeps it printable.
    return np.round(np.ceil(np.round(ages / grid, 9)) * grid, 12)
