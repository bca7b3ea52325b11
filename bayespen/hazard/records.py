"""People's histories from birth, as indices into a grid of ages, with equal histories merged."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.data.table.follow_up import FollowUp
from bayespen.errors import DataError
from bayespen.hazard.baselines import Grid
from bayespen.hazard.model import HazardModel
from bayespen.hazard.onsets import Onsets
from bayespen.hazard.ratio import Case

# With a smooth term in age, no cell is wider than this share of the ages: the midpoint rule's
# relative error in a cumulative hazard is then below about 5e-4.
_CELLS = 100
# The most cells over all shapes and strata, each of which costs an exponential at every step.
_MOST_CELLS = 20_000_000


@dataclass(frozen=True, eq=False)
class Records:
    """The distinct histories. Node k is the end of the first k cells, so node 0 precedes birth.

    A history is one or more segments of time unaffected, each with a covariate profile. An onset
    of unknown age lies in a window, which is made of segments too. Segment r is the last one of
    record r. Then come the last ones of the windows, and then all earlier ones.

    A baseline with several strata has one run of cells for each, end to end. With a hazard at
    birth, one more cell comes before those that `edges` bound, and an onset at birth is a window.
    """

    # The ages that bound the cells of one stratum, and the age at which terms are read in each.
    edges: Floats
    cell_ages: Floats
    onset_ages: Floats
    strata: int
    # By record: 1 + the index of its exact onset in `onset_ages`, or 0.
    onset: Ints
    # The records that have a window.
    windowed: Ints
    # By segment: its record, or the number of records plus its window; and its row in each state.
    # Unless genotypes are known, that row is the profile, plus their number times the phase.
    record: Ints
    profile: Ints
    start: Ints
    stop: Ints
    # For each state: the cases whose profiles make up its rows, and its segments' genotypes.
    states: list[list[Case]]
    genotype: Ints
    # The distinct designs of the terms in age, and which one each state's rows have.
    loadings: Floats
    shape: Ints

    def __len__(self) -> int:
        return len(self.onset)

    @property
    def has_periods(self) -> bool:
        """Whether any record or window has more than one segment."""
        return len(self.record) > len(self.onset) + len(self.windowed)

    @property
    def from_birth(self) -> Bools:
        """The segments that hold the first cell."""
        return (self.start == 0) & (self.stop > 0)

    def grid(self, onsets: Onsets, counts: Floats | None) -> Grid:
        """Where the records read the baseline. `counts` are the people who have each, if not 1."""
        counts = np.ones(len(self)) if counts is None else counts
        edges, ages = self.edges, self.onset_ages
        onset_counts: Any = np.bincount(self.onset, counts, self.strata * len(ages) + 1)
        people = np.append(counts, np.zeros(len(self.windowed)))[self.record]
        nodes = max(len(edges), self.stop.max() + 1)
        leaving = np.bincount(self.stop, people, nodes) - np.bincount(self.start, people, nodes)
        at_risk = np.cumsum(leaving[::-1], dtype=float)[::-1]
        return Grid(edges, ages, self.strata, onsets, onset_counts[1:], at_risk[1:])


def make_records(
    hazard: HazardModel,
    follow_up: FollowUp,
    profile: Ints,
    person: Ints | None = None,
    keys: Floats | None = None,
    genotype: Ints | None = None,
) -> tuple[Records, Ints, Ints]:
    """The records, each row's record, and for each record a row that ends it.

    Rows that share a `person` are periods without gaps, and the first is taken back to birth.
    Rows stay apart if they differ in a column of `keys`. If each row's `genotype` is known, there
    is only one state, and nothing before a row's entry matters.
    """
    covariates = hazard.ratio.covariates
    start_ages = [covariates.profiles[name].to_numpy(float) for name in covariates.start_ages]
    edges, cell_ages, onset_ages = _ages(hazard, follow_up, start_ages)
    stratum = hazard.baseline.strata_of(covariates.profiles)
    offset = (stratum * len(cell_ages))[profile]
    birth_cells = int(hazard.birth is not None)

    def nodes(ages: Floats) -> Ints:
        return offset + birth_cells + _count_up_to(edges[1:], ages)

    exact = _exact(hazard, follow_up)
    windowed = follow_up.affected & ~exact
    stop = nodes(follow_up.lower) - birth_cells * (windowed & (follow_up.lower == 0))
    # An exact onset lies on its node, so `stop` and `exact` tell the onsets apart.
    columns = [stop, exact]
    window_end = np.zeros(len(stop), dtype=np.int64)
    if windowed.any():
        window_end[windowed] = nodes(follow_up.upper)[windowed]
        columns.append(window_end)
    columns += [profile, *([] if keys is None else keys.T)]
    entry, known = offset, np.zeros_like(offset)
    if genotype is not None:
        entry, known = np.where(follow_up.entry > 0, nodes(follow_up.entry), offset), genotype
        columns += [entry, known]
    if person is None:
        start, (example, record_of) = entry, distinct_rows(*columns)
        earlier: Ints = example[:0]
    else:
        order = np.lexsort((follow_up.affected, follow_up.lower, follow_up.entry, person))
        changes = np.flatnonzero(np.diff(person[order], prepend=-1, append=-2))
        start = nodes(follow_up.entry)
        start[order[changes[:-1]]] = entry[order[changes[:-1]]]
        rows, last = np.arange(len(stop)), np.empty_like(stop)
        last[order] = np.repeat(order[changes[1:] - 1], np.diff(changes))
        columns.append(np.where(np.bincount(person)[person] > 1, person, -1))
        ends = np.flatnonzero(last == rows)
        example, index = distinct_rows(*(column[ends] for column in columns))
        example, record_of = ends[example], index[np.searchsorted(ends, last)]
        earlier = np.flatnonzero(last != rows)
    onset, with_onset = np.zeros(len(example), dtype=np.int64), np.flatnonzero(exact[example])
    onset[with_onset] = _count_up_to(onset_ages, follow_up.lower[example[with_onset]])
    onset[with_onset] += stratum[profile[example[with_onset]]] * len(onset_ages)
    windows = np.flatnonzero(windowed[example])
    opening, count = example[windows], len(example)
    parts: list[tuple[Ints, ...]] = [
        (np.arange(count), *(column[example] for column in (profile, start, stop, known))),
        (
            count + np.arange(len(opening)),
            *(x[opening] for x in (profile, stop, window_end, known)),
        ),
        tuple(column[earlier] for column in (record_of, profile, start, stop, known)),
    ]
    segments: Ints = np.hstack([np.array(part, dtype=np.int64) for part in parts])
    for exposure, ages in enumerate(start_ages):
        node = stratum * len(cell_ages) + birth_cells + _count_up_to(edges[1:], ages)
        segments = _split_at(segments, node, len(stratum) << exposure)
    record, row, start, stop, known = segments
    states, row, by_state = _states(hazard, row, None if genotype is None else known)
    loadings, shape = hazard.ratio.shapes([case for state in states for case in state])
    strata = int(stratum.max()) + 1
    _check_size(len(loadings), len(states), strata * len(cell_ages))
    records = Records(
        edges=edges,
        cell_ages=cell_ages,
        onset_ages=onset_ages,
        strata=strata,
        onset=onset,
        windowed=windows,
        record=record,
        profile=row,
        start=start,
        stop=stop,
        states=states,
        genotype=by_state,
        loadings=loadings,
        shape=shape.reshape(len(states), -1),
    )
    return records, record_of, example


def _split_at(segments: Ints, node: Ints, shift: int) -> Ints:
    """Cut the segments where each profile's exposure starts, and add `shift` to the later parts."""
    record, row, start, stop, known = segments
    node = node[row % len(node)]
    exposed, is_cut = node < stop, (start < node) & (node < stop)
    later = record, row + shift * exposed, np.where(is_cut, node, start), stop, known
    return np.hstack([np.array(later), np.array([record, row, start, node, known])[:, is_cut]])


def _states(
    hazard: HazardModel, row: Ints, known: Ints | None
) -> tuple[list[list[Case]], Ints, Ints]:
    """Each state's cases, each segment's row among those, and the genotypes by state."""
    covariates, genotypes = hazard.ratio.covariates, np.arange(len(hazard.ratio.genotypes))
    if known is None:
        states: list[list[Case]] = [
            [(g, None, p) for p in covariates.phases] for g in genotypes.tolist()
        ]
        return states, row, genotypes[:, None]
    example, index = distinct_rows(known, row)
    phase, profile = np.divmod(row[example], len(covariates.profiles))
    # The distinct rows are sorted, so those of one genotype and phase lie together.
    firsts = np.flatnonzero(np.diff(known[example] * len(covariates.phases) + phase, prepend=-1))
    cases: list[Case] = [
        (int(known[example[first]]), covariates.profiles.iloc[rows], int(phase[first]))
        for first, rows in zip(firsts, np.split(profile, firsts[1:]), strict=True)
    ]
    return [cases], index, known[None]


def _ages(
    hazard: HazardModel, follow_up: FollowUp, start_ages: list[Floats]
) -> tuple[Floats, Floats, Floats]:
    """The cells' edges, an age inside each cell, and the distinct ages of the exact onsets."""
    if (steps := hazard.baseline.steps) is not None:
        return np.append(0.0, steps), steps, steps
    ages = [np.zeros(1), follow_up.entry, follow_up.lower, follow_up.upper[follow_up.affected]]
    edges = np.unique(np.concatenate(ages))
    breaks = np.concatenate([hazard.baseline.breaks, hazard.ratio.breaks, *start_ages])
    edges = np.union1d(edges, breaks[breaks < edges[-1]])
    if any(term.is_smooth for term in hazard.ratio.by_age):
        parts = np.ceil(np.diff(edges) * _CELLS / edges[-1] - 1e-9).astype(int).clip(1)
        position = np.append(0, np.cumsum(parts))
        edges = np.interp(np.arange(position[-1] + 1), position, edges)
    onset_ages = np.unique(follow_up.lower[_exact(hazard, follow_up)])
    return edges, (edges[1:] + edges[:-1]) / 2, onset_ages


def _exact(hazard: HazardModel, follow_up: FollowUp) -> Bools:
    return follow_up.exact & ~(follow_up.at_birth & (hazard.birth is not None))


def _check_size(shapes: int, states: int, cells: int) -> None:
    if shapes > max(states, 50) and shapes * cells > _MOST_CELLS:
        raise DataError(
            f"The formula gives the hazard ratio {shapes:,} different courses over {cells:,} "
            "ages, which would take too long. Round the ages, or group the continuous covariate "
            "that is joined to bands() or slope()."
        )


def _count_up_to(grid: Floats, ages: Floats) -> Ints:
    """How many of the grid's ages are at most each age."""
    if len(grid) < 1000:
        index, distinct = pd.factorize(ages)
        return np.searchsorted(grid, distinct, side="right")[index]
    # In a long grid, searching in order is several times faster, because it stays in the cache.
    order = np.argsort(ages)
    counts = np.empty(len(ages), dtype=np.int64)
    counts[order] = np.searchsorted(grid, ages[order], side="right")
    return counts
