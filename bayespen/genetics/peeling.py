"""Each family's sum over its members' states, and the derivatives of the sum's logarithm.

The sum is linear in each person's factor, so its derivatives there are the probabilities of the
person's states. They are also the gradient of the log-likelihood.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayespen.arrays import Bools, Floats, Ints
from bayespen.errors import DataError
from bayespen.genetics import sweeps
from bayespen.genetics.inheritance import Inheritance
from bayespen.genetics.pedigree import Pedigree
from bayespen.genetics.peeling_order import Peeler
from bayespen.genetics.plan import Plan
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
        work, values, slopes = self._workspace(table)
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
        work, values, _ = self._workspace(table)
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
    def plan(self) -> Plan:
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

    @cached_property
    def _shape(self) -> tuple[int, int]:
        """The fewest rows that a table may have, and its columns."""
        return self.record.max(initial=-1) + 1, (self.column.max() + 1) * len(self.model.levels)

    def _workspace(self, table: Floats) -> tuple[Floats, Floats, Floats]:
        # The compiled loops do not check bounds.
        if len(table) < self._shape[0] or table.shape[1] != self._shape[1]:
            raise ValueError(f"A table of shape {self._shape} is needed, not {table.shape}.")
        return self.plan.workspace(self._factors.rows, table.shape[1])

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
        work, logs, slopes = self._workspace(table)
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
        if (record[counted] == NO_RECORD).any():
            raise ValueError("Everyone who is counted needs a record of staying unaffected.")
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
        sweeps.load(np.require(table, float, ["C", "W"]), self.records, self.plain, values, largest)
        if self.rows > count:
            values[count:] = -np.expm1(values[self.plain : count])
        np.exp(values[:count], out=values[:count])
        return np.asarray(np.bincount(family, largest[row], families), dtype=float)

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
