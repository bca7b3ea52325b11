"""People's histories from birth, as indices into a grid of ages, with equal histories merged."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespen.arrays import Bools, Floats, Ints, distinct_rows
from bayespen.data.table.follow_up import FollowUp
from bayespen.hazard.curves import GenotypeCurves

# With a spline hazard ratio, no cell is wider than this share of the ages: the midpoint rule's
# relative error in a cumulative hazard is then below about 5e-4.
_CELLS = 100


@dataclass(frozen=True, eq=False)
class Records:
    """The distinct histories. Node k is the end of the first k cells, so node 0 precedes birth.

    A history is one or more segments of time unaffected, each with a covariate profile. Segment
    r is the last one of record r; earlier periods follow after all of those. A baseline with
    several strata has one run of cells for each, end to end. Where the curves have a hazard at
    birth, one more cell comes before those that `edges` bound, and an onset at birth is a window.
    """

    # The ages that bound the cells of one stratum, and those at which β is read in each cell.
    edges: Floats
    cell_ages: Floats
    onset_ages: Floats
    strata: int
    # By record: 1 + the index of its exact onset in `onset_ages`, or 0.
    onset: Ints
    # The records whose onset lies between their last segment's end and the nodes `window_end`.
    windowed: Ints
    window_end: Ints
    # By segment.
    record: Ints
    profile: Ints
    start: Ints
    stop: Ints

    def __len__(self) -> int:
        return len(self.onset)

    @property
    def has_periods(self) -> bool:
        """Whether any record has more than one segment."""
        return len(self.record) > len(self.onset)


def make_records(
    curves: GenotypeCurves,
    follow_up: FollowUp,
    profile: Ints,
    person: Ints | None = None,
    keys: Floats | None = None,
) -> tuple[Records, Ints, Ints]:
    """The records, each row's record, and for each record a row that ends it.

    Rows that share a `person` are periods without gaps, and the first is taken back to birth.
    Rows stay apart if they differ in a column of `keys`.
    """
    edges, cell_ages, onset_ages = _grid(curves, follow_up)
    stratum = curves.baseline.strata_of(curves.covariates.profiles)
    offset = (stratum * len(cell_ages))[profile]
    birth_cells = int(curves.has_birth_hazard)

    def nodes(ages: Floats) -> Ints:
        return offset + birth_cells + _count_up_to(edges[1:], ages)

    exact = _exact(curves, follow_up)
    windowed = follow_up.affected & ~exact
    stop = nodes(follow_up.lower) - birth_cells * (windowed & (follow_up.lower == 0))
    # An exact onset lies on its node, so `stop` and `exact` tell the onsets apart.
    columns = [stop, exact]
    window_end = np.zeros(len(stop), dtype=np.int64)
    if windowed.any():
        window_end[windowed] = nodes(follow_up.upper)[windowed]
        columns.append(window_end)
    columns += [profile, *([] if keys is None else keys.T)]
    if person is None:
        start, (example, record_of) = offset, distinct_rows(*columns)
        segments = example
    else:
        order = np.lexsort((follow_up.affected, follow_up.lower, follow_up.entry, person))
        changes = np.flatnonzero(np.diff(person[order], prepend=-1, append=-2))
        start = nodes(follow_up.entry)
        start[order[changes[:-1]]] = offset[order[changes[:-1]]]
        rows, last = np.arange(len(stop)), np.empty_like(stop)
        last[order] = np.repeat(order[changes[1:] - 1], np.diff(changes))
        columns.append(np.where(np.bincount(person)[person] > 1, person, -1))
        ends = np.flatnonzero(last == rows)
        example, index = distinct_rows(*(column[ends] for column in columns))
        example, record_of = ends[example], index[np.searchsorted(ends, last)]
        segments = np.concatenate([example, np.flatnonzero(last != rows)])
    onset, with_onset = np.zeros(len(example), dtype=np.int64), np.flatnonzero(exact[example])
    onset[with_onset] = _count_up_to(onset_ages, follow_up.lower[example[with_onset]])
    onset[with_onset] += stratum[profile[example[with_onset]]] * len(onset_ages)
    windows = np.flatnonzero(windowed[example])
    records = Records(
        edges=edges,
        cell_ages=cell_ages,
        onset_ages=onset_ages,
        strata=int(stratum.max()) + 1,
        onset=onset,
        windowed=windows,
        window_end=window_end[example[windows]],
        record=record_of[segments],
        profile=profile[segments],
        start=start[segments],
        stop=stop[segments],
    )
    return records, record_of, example


def _grid(curves: GenotypeCurves, follow_up: FollowUp) -> tuple[Floats, Floats, Floats]:
    if (steps := curves.steps) is not None:
        return np.append(0.0, steps), steps, steps
    ages = [np.zeros(1), follow_up.entry, follow_up.lower, follow_up.upper[follow_up.affected]]
    edges, breaks = np.unique(np.concatenate(ages)), curves.baseline.breaks
    edges = np.union1d(edges, breaks[breaks < edges[-1]])
    if curves.ratio is not None:
        parts = np.ceil(np.diff(edges) * _CELLS / edges[-1] - 1e-9).astype(int).clip(1)
        position = np.append(0, np.cumsum(parts))
        edges = np.interp(np.arange(position[-1] + 1), position, edges)
    onset_ages = np.unique(follow_up.lower[_exact(curves, follow_up)])
    return edges, (edges[1:] + edges[:-1]) / 2, onset_ages


def _exact(curves: GenotypeCurves, follow_up: FollowUp) -> Bools:
    return follow_up.exact & ~(follow_up.at_birth & curves.has_birth_hazard)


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
