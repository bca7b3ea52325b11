"""A sum's steps, ready to run: in order by family, with a place in memory for each node."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayespen.arrays import Bools, Floats, Ints
from bayespen.genetics import sweeps
from bayespen.genetics.steps import CONSTANTS, ZERO, Steps
from bayespen.jit import kernel


@dataclass(frozen=True)
class Plan:
    """The steps of every family, with a place for each node in the array that `sweeps` works in."""

    steps: Ints
    weights: Floats
    families: Ints
    forms: sweeps.Forms
    has_polygene: bool
    # The length of each half of the array.
    half: int

    @classmethod
    def of(cls, steps: Steps, given: int, totals: Ints, wholes: Ints, keeps_nodes: bool) -> "Plan":
        """Keep the steps that the `totals` need, and order them by family."""
        rows, forms, count = np.concatenate(steps.rows), steps.row_forms, len(totals)
        room = np.array([form.sizes for form in forms]).ravel()
        room = _in_lines(room) if steps.has_polygene else room
        needed, varies = np.zeros((2, steps.nodes), dtype=bool)
        needed[totals], needed[wholes], varies[CONSTANTS:given] = True, True, True
        place, (used, counts) = np.full(steps.nodes, -1), (np.zeros(n * count, int) for n in (1, 2))
        _lay_out(rows, room, needed, varies, place, used, counts)

        factors = sweeps.FIRST_FACTOR + forms[0].sizes[0] * np.arange(given - CONSTANTS + 1)
        place[:given] = np.r_[sweeps.CONSTANT_PLACES, factors[:-1]]
        first_node = _in_lines(factors[-1])
        start = first_node + (np.cumsum(used) - used) * keeps_nodes
        edges, stop = np.r_[0, np.cumsum(counts)], start + used
        ordered, weights = np.empty((edges[-1], 4), dtype=np.uint32), np.empty(edges[-1])
        unordered = rows, np.concatenate(steps.weights)
        _reorder(*unordered, needed, varies, place, given, start, edges.copy(), ordered, weights)
        results = (place[nodes] + start * (nodes >= given) for nodes in (totals, wholes))
        families = edges[:-1:2], edges[1::2], edges[2::2], start, stop, *results
        return cls(
            ordered,
            weights,
            np.column_stack(families).astype(np.uint64),
            (
                np.cumsum([0, *(len(form.weights) for form in forms)]).astype(np.uint64),
                np.concatenate([form.triples.T for form in forms]).astype(np.uint32, order="C"),
                np.concatenate([form.weights for form in forms]),
            ),
            steps.has_polygene,
            int(_in_lines(stop.max(initial=first_node))),
        )

    @cached_property
    def impossible(self) -> Bools:
        """The families whose sum is zero whatever the table."""
        return self.families[:, 5] == sweeps.CONSTANT_PLACES[ZERO]

    @property
    def arguments(self) -> tuple:
        """What `sweep` takes after the array."""
        return self.steps, self.weights, self.families, self.forms if self.has_polygene else None

    def workspace(self, rows: int, columns: int) -> tuple[Floats, Floats, Floats]:
        """A new array with the constants in it, and views of its factors and their derivatives."""
        memory = np.empty(2 * self.half + sweeps.LINE)
        work = memory[-(memory.ctypes.data // 8) % sweeps.LINE :][: 2 * self.half]
        first, last = sweeps.FIRST_FACTOR, sweeps.FIRST_FACTOR + rows * columns
        work[:first], work[self.half : self.half + last] = sweeps.CONSTANTS, 0.0
        factors, slopes = work.reshape(2, -1)[:, first:last]
        return work, factors.reshape(rows, columns), slopes.reshape(rows, columns)

    def sweep_logs(self, work: Floats, family: int | np.integer, backwards: bool) -> float:
        """One family's log-sum, and if `backwards` the logarithms of the sum's derivatives."""
        first, _, last, start, stop, total, _ = self.families[family].tolist()
        parts = self.steps[first:last], self.weights[first:last], self.forms
        work[start:stop] = -np.inf
        sweeps.sweep_logs(work, *parts, False)
        if backwards:
            work[self.half :] = -np.inf
            work[self.half + total] = 0.0
            sweeps.sweep_logs(work, *parts, True)
        return float(work[total])


def _in_lines(length: Any) -> Any:
    """A length, rounded up to whole lines of the processor's cache."""
    return -(-length // sweeps.LINE) * sweeps.LINE


@kernel()
def _lay_out(
    rows: Ints, room: Ints, needed: Bools, varies: Bools, place: Ints, used: Ints, counts: Ints
) -> None:
    """Mark the nodes that the `needed` ones depend on, and those that depend on any that `varies`.

    Each needed node gets a `place` within what its family has `used`. `counts` are by family: its
    steps on constants alone, and its other steps.
    """
    for s in range(len(rows) - 1, -1, -1):
        if needed[rows[s, 3]]:
            needed[rows[s, 1]] = needed[rows[s, 2]] = True
    for s in range(len(rows)):
        varies[rows[s, 3]] |= varies[rows[s, 1]] | varies[rows[s, 2]]
    for s in range(len(rows)):
        kind, out, family = rows[s, 0], rows[s, 3], rows[s, 4]
        if needed[out]:
            counts[2 * family + varies[out]] += 1
            if place[out] < 0:
                place[out], used[family] = used[family], used[family] + room[kind]


@kernel()
def _reorder(
    rows: Ints,
    weights: Floats,
    needed: Bools,
    varies: Bools,
    place: Ints,
    given: int,
    start: Ints,
    next_step: Ints,
    ordered: Ints,
    ordered_weights: Floats,
) -> None:
    """Steps on constants alone come first in their family, since they need no derivatives."""
    for s in range(len(rows)):
        out, family = rows[s, 3], rows[s, 4]
        if needed[out]:
            at = next_step[2 * family + varies[out]]
            next_step[2 * family + varies[out]] += 1
            ordered[at, 0], ordered_weights[at] = rows[s, 0], weights[s]
            for column in range(1, 4):
                node = rows[s, column]
                ordered[at, column] = place[node] + start[family] * (node >= given)
