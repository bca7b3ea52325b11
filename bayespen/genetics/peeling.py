"""Each family's sum over its members' states, and the derivatives of the sum's logarithm.

The sum is linear in each person's factor, so its derivatives there are the probabilities of the
person's states. They are also the gradient of the log-likelihood.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayespen.arrays import Bools, Floats, Ints
from bayespen.errors import DataError
from bayespen.genetics import sweeps
from bayespen.genetics.inheritance import Inheritance
from bayespen.genetics.pedigree import Pedigree
from bayespen.genetics.peeling_order import Peeler
from bayespen.genetics.steps import CONSTANTS, NUMBERS, ZERO, Form, Steps, TooManySteps, ones

NO_RECORD = -1
with np.errstate(divide="ignore"):
    _LOG_CONSTANTS = np.log(sweeps.CONSTANTS)


@dataclass(frozen=True, eq=False)
class Peeling:
    """A sum over genotypes, planned on first use and then evaluated for many tables.

    A table of log-likelihoods has a row for each record, and a column for each of some classes and
    each level of the polygene, the level fastest. In state g and at level k, person p contributes

        evidence[p, g] · exp(table[record[p], (column[g], k)]).

    The record of someone who is `counted` is that of staying unaffected. They may be a case
    instead, and the sum is over the outcomes in which each family has its `needed` cases or more.
    """

    pedigree: Pedigree
    model: Inheritance
    evidence: Floats
    column: Ints
    record: Ints
    counted: Bools
    needed: Ints
    # Whether to count cases as the whole sum less that over too few. That takes a third of the
    # steps, but loses digits where risks are low.
    subtracts: bool = True
    # Whether each family's nodes have their own place, so that all outlast a sweep.
    keeps_nodes: bool = False

    def sums(self, table: Floats) -> Floats:
        """Each family's log-sum, which is minus infinity if the family is impossible."""
        return self.sums_and_gradient(table, np.zeros(len(self.needed)))[0]

    def sums_and_gradient(
        self, table: Floats, weights: Floats, only: Bools | None = None
    ) -> tuple[Floats, Floats]:
        """Each family's log-sum, and the gradient of their weighted total.

        Families that are not among the `only` ones add nothing, and their sums mean nothing.
        """
        plan, factors = self.plan, self._factors
        work, values, slopes = plan.workspace(factors.rows, table.shape[1])
        scale = factors.load(table, values)
        sums = np.where(plan.impossible if only is None else plan.impossible | ~only, 0.0, np.nan)
        sweeps.sweep(work, *plan.arguments, np.array(weights, dtype=float), sums)
        gradient = factors.gradient(values, slopes, len(table))
        with np.errstate(divide="ignore"):
            sums = np.log(sums) + scale
        left = np.isnan(sums)
        if not left.any():
            return sums, gradient
        if self.subtracts and self.needed.any():
            more_sums, more = self._exact.sums_and_gradient(table, weights, left)
        else:
            more_sums, more = self._in_logs(table, weights, left)
        return np.where(left, more_sums, sums), gradient + more

    def draw(self, table: Floats, rng: np.random.Generator) -> tuple[Ints, Bools]:
        """Each person's column at random, as often as its share of the sum, and who is a case.

        Everyone needs a record of their own. The people of an impossible family get column 0.
        """
        if not self.keeps_nodes:
            return self._for_drawing.draw(table, rng)
        plan, factors = self.plan, self._factors
        work, values, _ = plan.workspace(factors.rows, table.shape[1])
        factors.load(table, values)
        sums = np.where(plan.impossible, 0.0, np.nan)
        sweeps.sweep(work, *plan.arguments, np.zeros(len(sums)), sums)
        entry = np.full(len(work) // 2, -1, dtype=np.int32)
        parts = plan.steps, plan.weights, plan.families, plan.forms
        sweeps.choose(rng, work, *parts, sums > 0, False, entry)
        if (left := np.isnan(sums)).any():
            work[: sweeps.FIRST_FACTOR], values[:] = _LOG_CONSTANTS, factors.logs(table)
            left[left] = [plan.sweep_logs(work, f, False) > -np.inf for f in np.flatnonzero(left)]
            sweeps.choose(rng, work, *parts, left, True, entry)

        levels, classes = len(self.model.levels), self.column.max() + 1
        level = entry[sweeps.FIRST_FACTOR :][: values.size : levels].reshape(-1, classes)
        case = self.counted & (level[factors.case_row] >= 0).any(axis=1)
        level = level[np.where(case, factors.case_row, factors.row)]
        return level.argmax(axis=1) * levels + level.max(axis=1).clip(min=0), case

    @cached_property
    def plan(self) -> "Plan":
        """The steps. Planning refuses a sum that would take too long."""
        classes = int(self.column.max()) + 1
        given = CONSTANTS + self._factors.rows * classes
        steps = Steps(given, self.model.has_polygene)
        try:
            totals, wholes = self._write(steps, classes)
        except TooManySteps:
            genes = self.model.gene_class.shape[1]
            burdens = [f"{genes} genes"] * (genes > 1) + ["min_cases"] * bool(self.needed.any())
            raise DataError(
                f"The exact likelihood of {len(self.pedigree):,} people"
                f"{' with ' * bool(burdens)}{' and '.join(burdens)} would take too long. Use fewer "
                'genes or families, or ascertainment="retrospective" in place of "min_cases".'
            ) from None
        return Plan.of(steps, given, totals, wholes, self.keeps_nodes)

    @cached_property
    def _factors(self) -> "_Factors":
        return _Factors(self.record, self.counted, self.pedigree.family, len(self.needed))

    @cached_property
    def _exact(self) -> "Peeling":
        return replace(self, subtracts=False)

    @cached_property
    def _for_drawing(self) -> "Peeling":
        return replace(self, subtracts=False, keeps_nodes=True)

    def _write(self, steps: Steps, classes: int) -> tuple[Ints, Ints]:
        """Write the steps, and return the nodes of the families' sums and of their wholes."""
        factors, family, needed = self._factors, np.arange(len(self.needed)), self.needed.clip(0)
        counted = self.counted & (needed > 0)[self.pedigree.family]
        recorded = (self.record != NO_RECORD) & ~self.counted
        telling = recorded | (self.evidence != 1).any(axis=1)

        def totals(people: Bools, counted: Bools, most_cases: Ints, keeps_more: bool) -> Ints:
            # Those who tell nothing, and have no descendant who does, sum to 1.
            kept = self.pedigree.with_ancestors(people)
            tables = ones(len(kept), most_cases.max(initial=0) + 1, self.model.states)
            plain = recorded | counted
            tables[plain, 0] = CONSTANTS + factors.row[plain, None] * classes + self.column
            cases = CONSTANTS + factors.case_row[counted, None] * classes + self.column
            tables[counted, 1:2] = cases[:, None]
            steps.most_cases, steps.keeps_more = most_cases, keeps_more
            peeler = Peeler(steps, self.model, self.pedigree.subset(kept))
            return peeler.totals(tables[kept], self.evidence[kept])

        if not (self.subtracts and needed.any()):
            sums = totals(telling | counted, counted, needed, True)[family, needed, 0]
            return sums, sums
        whole = totals(telling, np.zeros_like(counted), 0 * needed, True)
        people = (telling | counted) & (needed > 0)[self.pedigree.family]
        too_few = totals(people, counted, needed - 1, False)
        too_few[needed == 0] = ZERO
        parts = np.concatenate([whole, too_few], axis=1).swapaxes(1, 2)
        term = np.arange(parts.shape[2])
        difference = Form.of(term, 0 * term, 0 * term, np.where(term, -1.0, 1.0))
        sums = steps.multiply(family, difference, NUMBERS, parts, ones(len(family), 1, 1))
        return sums.ravel(), whole.ravel()

    def _in_logs(self, table: Floats, weights: Floats, left: Bools) -> tuple[Floats, Floats]:
        """For very large families, or extreme hazards."""
        plan, factors = self.plan, self._factors
        work, logs, slopes = plan.workspace(factors.rows, table.shape[1])
        work[: sweeps.FIRST_FACTOR], logs[:] = _LOG_CONSTANTS, factors.logs(table)
        # The chance of being a case falls by as much as that of staying unaffected rises.
        rises = table[np.r_[factors.records, factors.records[factors.plain :]]]
        sums, shares = np.zeros(len(left)), np.zeros(logs.shape)
        for f in np.flatnonzero(left):
            sums[f] = plan.sweep_logs(work, f, backwards=bool(weights[f]))
            if weights[f] and sums[f] > -np.inf:
                people = slice(*np.searchsorted(self.pedigree.family, [f, f + 1]))
                rows = np.unique(np.r_[factors.row[people], factors.case_row[people]])
                rows = rows[rows != NO_RECORD]
                shares[rows] += weights[f] * np.exp(slopes[rows] + rises[rows] - sums[f])
        return sums, factors.gradient(np.ones(logs.shape), shares, len(table))


class _Factors:
    """The rows of numbers that a sum starts from, one for each use of a record.

    First come the histories, each divided by its largest entry. Then come the chances of those who
    are counted to stay unaffected, and last their chances to be a case.
    """

    def __init__(self, record: Ints, counted: Bools, family: Ints, families: int) -> None:
        plain = (record != NO_RECORD) & ~counted
        self.row = np.full(len(record), NO_RECORD)
        histories, self.row[plain] = np.unique(record[plain], return_inverse=True)
        unaffected, self.row[counted] = np.unique(record[counted], return_inverse=True)
        self.records, self.plain = np.r_[histories, unaffected], len(histories)
        self.row[counted] += self.plain
        self.case_row = np.where(counted, self.row + len(unaffected), NO_RECORD)
        self.rows = len(self.records) + len(unaffected)
        self._scaled = family[plain], self.row[plain], families

    def load(self, table: Floats, values: Floats) -> Floats:
        """Write the rows, and return the logarithm of what each family's sum is divided by."""
        count, (family, row, families) = len(self.records), self._scaled
        largest = np.empty(count)
        sweeps.load(np.require(table, float, "CW"), self.records, self.plain, values, largest)
        if self.rows > count:
            values[count:] = -np.expm1(values[self.plain : count])
        np.exp(values[:count], out=values[:count])
        return np.bincount(family, largest[row], families)

    def logs(self, table: Floats) -> Floats:
        """The logarithms of the rows, with nothing divided out."""
        logs = table[self.records]
        with np.errstate(divide="ignore"):
            return np.concatenate([logs, np.log(-np.expm1(logs[self.plain :]))])

    def gradient(self, values: Floats, slopes: Floats, records: int) -> Floats:
        """From the derivatives in the rows to those in the table of log-likelihoods."""
        slopes[self.plain : len(self.records)] -= slopes[len(self.records) :]
        gradient = np.zeros((records, values.shape[1]))
        sweeps.collect(values, slopes, self.records, gradient)
        return gradient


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
        batches, forms = steps.leading_to(totals), steps.row_forms
        room = np.array([form.sizes for form in forms]).ravel()
        room = _in_lines(room) if steps.has_polygene else room
        varies = np.zeros(steps.nodes, dtype=bool)
        varies[CONSTANTS:given] = True
        for x, y, out in (batch.nodes for batch in batches):
            varies[out[varies[x] | varies[y]]] = True
        # Steps on constants alone come first in their family, since they need no derivatives.
        part = np.concatenate([2 * batch.family + varies[batch.nodes[2]] for batch in batches])
        order = np.argsort(part.astype(np.min_scalar_type(2 * len(totals))), kind="stable")
        edges = np.r_[0, np.cumsum(np.bincount(part, minlength=2 * len(totals)))]
        kinds = np.array([3 * batch.row_form + batch.target for batch in batches], dtype=np.uint32)
        kind = kinds.repeat([len(batch.family) for batch in batches])[order]
        nodes = np.concatenate([batch.nodes for batch in batches], axis=1).take(order, axis=1)

        # A node's place follows from the last step that adds to it.
        first_step, last = edges[::2], np.zeros(steps.nodes, dtype=np.int64)
        last[nodes[2]] = np.arange(len(kind))
        ends = np.r_[0, np.cumsum(room[kind] * (last[nodes[2]] == np.arange(len(kind))))]
        start, stop = ends[first_step[:-1]], ends[first_step[1:]]
        reused = 0 * start if keeps_nodes else start
        factors = sweeps.FIRST_FACTOR + forms[0].sizes[0] * np.arange(given - CONSTANTS + 1)
        first_node = _in_lines(factors[-1])
        place = np.zeros(steps.nodes, dtype=np.uint32)
        place[:given] = np.r_[sweeps.CONSTANT_PLACES, factors[:-1]]
        place[nodes[2]] = first_node + ends[last[nodes[2]]] - reused.repeat(np.diff(first_step))
        start, stop = first_node + start - reused, first_node + stop - reused
        families = edges[:-1:2], edges[1::2], edges[2::2], start, stop, *place[[totals, wholes]]
        return cls(
            np.column_stack([kind, *place[nodes]]),
            np.concatenate([batch.weights for batch in batches])[order],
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

    def sweep_logs(self, work: Floats, family: int, backwards: bool) -> float:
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
