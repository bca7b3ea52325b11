"""A sum over genotypes, written out as a list of steps: `out += weight · x · y`.

A person or a couple has a *table*, with a *node* for each state of the genes. A node stands for a
number or, with a polygene, for a row of numbers over its levels. Multiplying two tables writes one
step for each pair of nodes that the inheritance connects. States that the tests rule out are known
to be zero, so their steps are never written.

Where cases are counted, a table is a polynomial: coefficient n is the part with n cases. Tables are
handled many at a time, as arrays of node numbers indexed [table, coefficient, state].
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bayespen.arrays import Floats, Ints
from bayespen.genetics import polygene

# The nodes that every sum starts with: zeros, ones, and P(level) for a founder.
ZERO, ONE, FOUNDER = range(3)
CONSTANTS = 3
# Which two of a form's three tables a step reads, by the one that it adds to.
READS = ((1, 2), (0, 2), (0, 1))
# About a gigabyte of memory.
MOST_STEPS = 30_000_000


class TooManySteps(Exception):
    """The sum would not fit in memory."""


class Form(NamedTuple):
    """Σ weight · a[i] · b[j] · c[k] over some triples (i, j, k), for tables a, b and c.

    To multiply two of the tables is to take this sum's derivative in the third, the *target*. So
    one form joins two parents into a couple and sends a couple's table to either parent, and the
    derivatives of a step are two more steps of its form.
    """

    triples: Ints  # three rows
    weights: Floats
    sizes: tuple[int, ...]

    @classmethod
    def of(
        cls, i: Ints, j: Ints, k: Ints, weights: Floats | None = None, sizes: tuple[int, ...] = ()
    ) -> "Form":
        """By default the weights are 1, and the tables are as long as their triples need."""
        triples = np.array(np.broadcast_arrays(i, j, k)).reshape(3, -1)
        weights = np.ones(triples.shape[1]) if weights is None else weights
        return cls(triples, weights, sizes or tuple((triples.max(axis=1) + 1).tolist()))


# The forms that multiply the rows of two nodes. Their tables run over these:
LEVELS = 0  # a person's levels, thrice
SUMS = 1  # the sums of a couple's levels, thrice
PARENTS = 2  # the father's levels, the mother's, their sums
CHILD = 3  # a child's levels, nothing, the parents' sums
TOTAL = 4  # a person's levels, and nothing twice
NUMBERS = 5  # nothing


@cache
def row_forms(has_polygene: bool) -> tuple[Form, ...]:
    """Those six forms. Without a polygene each is the product of two numbers."""
    passed = polygene.FROM_PARENTS if has_polygene else np.ones((1, 1))
    sums, levels = np.indices(passed.shape)
    each_sum, level, none = sums[:, 0], levels[0], np.zeros(1, dtype=int)
    return (
        Form.of(level, level, level),
        Form.of(each_sum, each_sum, each_sum),
        Form.of(level[:, None], level, level[:, None] + level),
        Form.of(levels, none, sums, passed.ravel()),
        Form.of(level, none, none),
        Form.of(none, none, none),
    )


class Batch(NamedTuple):
    """Steps that do not depend on each other. The rows of `nodes` are x, y and out."""

    row_form: int
    target: int
    family: Ints
    nodes: Ints
    weights: Floats


class Steps:
    """Collects the steps of all families' sums, whose inputs are the first `given` nodes."""

    def __init__(self, given: int, has_polygene: bool) -> None:
        self.has_polygene = has_polygene
        self.row_forms = list(row_forms(has_polygene))
        self.batches: list[Batch] = []
        self.nodes, self.count = given, 0
        # By family, the most cases that are told apart, and whether outcomes with more cases are
        # kept in that last coefficient. Otherwise they are left out.
        self.most_cases, self.keeps_more = np.zeros(0, dtype=int), True

    def multiply(
        self,
        family: Ints,
        form: Form,
        row_form: int,
        x: Ints,
        y: Ints,
        target: int = 2,
        weights: Floats | None = None,
    ) -> Ints:
        """The products of tables `x` and `y`. `weights` may give each product its own."""
        (tables, coefficients, _), size = x.shape, form.sizes[target]
        out, i, j = (form.triples[table] for table in (target, *READS[target]))
        m, n = self._pairs(x, y)
        if self.count + tables * len(m) * len(out) > MOST_STEPS:
            raise TooManySteps
        left, right = x[:, m[:, None], i], y[:, n[:, None], j]
        wanted = (left != ZERO) & (right != ZERO)
        if weights is not None:
            wanted &= (weights != 0)[:, None]
        start = np.arange(tables)[:, None] * coefficients
        if coefficients > 1:
            most = self.most_cases[family, None]
            start = start + np.minimum(m + n, most)
            wanted &= (self.keeps_more | (m + n <= most))[..., None]
        at = np.flatnonzero(wanted)
        place = (size * start[..., None] + out).ravel()[at]
        left, right = left.ravel()[at], right.ravel()[at]
        table, triple = at // (len(m) * len(out)), at % len(out)
        weight = form.weights[triple] if weights is None else weights[table, triple]

        # States with the same hazard often share a node, and then their steps can be one.
        repeats = (place[1:] == place[:-1]) & (left[1:] == left[:-1]) & (right[1:] == right[:-1])
        if repeats.any():
            first = np.flatnonzero(np.r_[True, ~repeats])
            place, left, right, table = (a[first] for a in (place, left, right, table))
            weight = np.add.reduceat(weight, first)

        result = np.zeros(tables * coefficients * size, dtype=np.int32)
        addends = np.bincount(place, minlength=len(result))
        if row_form in (LEVELS, SUMS, NUMBERS) or not self.has_polygene:
            # A node that is only multiplied by one needs no step.
            same = (np.minimum(left, right) == ONE) & (weight == 1) & (addends[place] == 1)
            result[place[same]], addends[place[same]] = np.maximum(left, right)[same], 0
            rest = np.flatnonzero(~same)
            place, left, right, table, weight = (
                a[rest] for a in (place, left, right, table, weight)
            )
        new = np.flatnonzero(addends)
        result[new] = np.arange(self.nodes, self.nodes + len(new))
        nodes = np.array([left, right, result[place]])
        row_target = 2 if row_form in (LEVELS, SUMS) else target
        self.batches.append(Batch(row_form, row_target, family[table], nodes, weight))
        self.nodes, self.count = self.nodes + len(new), self.count + len(place)
        return result.reshape(tables, coefficients, size)

    def _pairs(self, x: Ints, y: Ints) -> tuple[Ints, Ints]:
        """The pairs of coefficients that some product needs."""
        count = np.arange(x.shape[1])
        if len(count) == 1:
            return count, count
        pairs = x.any(axis=(0, 2))[:, None] & y.any(axis=(0, 2))
        pairs &= self.keeps_more | (count[:, None] + count < len(count))
        pairs[0, 0] = True
        return np.nonzero(pairs)  # type: ignore[return-value]

    def leading_to(self, results: Ints) -> list[Batch]:
        """Give up the batches, without the steps that these nodes do not depend on."""
        needed, kept = np.zeros(self.nodes, dtype=bool), []
        needed[results] = True
        while self.batches:
            row_form, target, family, nodes, weights = self.batches.pop()
            live = np.flatnonzero(needed[nodes[2]])
            kept.append(Batch(row_form, target, family[live], nodes.take(live, 1), weights[live]))
            needed[kept[-1].nodes] = True
        return kept[::-1]


def ones(tables: int, coefficients: int, size: int) -> Ints:
    """Tables that leave a product as it is."""
    nodes = np.zeros((tables, coefficients, size), dtype=np.int32)
    nodes[:, 0] = ONE
    return nodes
