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
from bayespen.jit import kernel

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
    each_sum, level, none = np.arange(len(passed)), np.arange(passed.shape[1]), np.arange(1)
    return (
        Form.of(level, level, level),
        Form.of(each_sum, each_sum, each_sum),
        Form.of(level[:, None], level, level[:, None] + level),
        Form.of(level, none, each_sum[:, None], passed.ravel()),
        Form.of(level, none, none),
        Form.of(none, none, none),
    )


class Steps:
    """Collects the steps of all families' sums, whose inputs are the first `given` nodes."""

    def __init__(self, given: int, has_polygene: bool) -> None:
        self.has_polygene = has_polygene
        self.row_forms = list(row_forms(has_polygene))
        # Rows of: 3 · row form + target, the nodes x, y and out, and the family.
        self.rows: list[Ints] = []
        self.weights: list[Floats] = []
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
        triples = form.triples[[*READS[target], target]]
        room = min(len(x) * x.shape[1] ** 2 * triples.shape[1], MOST_STEPS - self.count)
        rows, step_weights = np.empty((room, 5), dtype=np.int32), np.empty(room)
        result = np.zeros((*x.shape[:2], form.sizes[target]), dtype=np.int32)
        count, self.nodes = _write_products(
            np.ascontiguousarray(x),
            np.ascontiguousarray(y),
            triples.astype(np.int32, order="C"),
            np.ascontiguousarray(form.weights[None] if weights is None else weights),
            self.most_cases[family].clip(0, x.shape[1] - 1),
            self.keeps_more,
            row_form in (LEVELS, SUMS, NUMBERS) or not self.has_polygene,
            self.nodes,
            result,
            rows,
            step_weights,
        )
        if count < 0:
            raise TooManySteps
        rows = rows[:count]
        rows[:, 0] = 3 * row_form + (2 if row_form in (LEVELS, SUMS) else target)
        rows[:, 4] = family[rows[:, 4]]
        self.rows.append(rows)
        self.weights.append(step_weights[:count])
        self.count += count
        return result


@kernel()
def _write_products(
    x: Ints,
    y: Ints,
    triples: Ints,
    weights: Floats,
    most_cases: Ints,
    keeps_more: bool,
    entry_by_entry: bool,
    node: int,
    result: Ints,
    rows: Ints,
    step_weights: Floats,
) -> tuple[int, int]:
    """Fill in the last three. Returns the number of steps, or -1, and that of the next new node."""
    count, size = 0, result.shape[2]
    addends = np.zeros(result.shape[1] * size, dtype=np.int32)
    for table in range(len(x)):
        # First with the entry of the product in place of its node.
        first, coefficients = count, most_cases[table] + 1
        for m in range(coefficients):
            for n in range(coefficients if keeps_more else coefficients - m):
                for t in range(triples.shape[1]):
                    left, right = x[table, m, triples[0, t]], y[table, n, triples[1, t]]
                    weight = weights[min(table, len(weights) - 1), t]
                    if left == ZERO or right == ZERO or weight == 0:
                        continue
                    entry, last = min(m + n, coefficients - 1) * size + triples[2, t], count - 1
                    # States with the same hazard often share a node, and then their steps are one.
                    repeats = count > first and rows[last, 3] == entry
                    if repeats and rows[last, 1] == left and rows[last, 2] == right:
                        step_weights[last] += weight
                    elif count == len(rows):
                        return -1, node
                    else:
                        rows[count, 1], rows[count, 2], rows[count, 3] = left, right, entry
                        step_weights[count], addends[entry] = weight, addends[entry] + 1
                        count += 1
        written, count = count, first
        for s in range(first, written):
            left, right, entry, weight = rows[s, 1], rows[s, 2], rows[s, 3], step_weights[s]
            at, only_addend, addends[entry] = (table, *divmod(entry, size)), addends[entry] == 1, 0
            if entry_by_entry and only_addend and weight == 1 and min(left, right) == ONE:
                result[at] = max(left, right)  # A node times one is that node.
                continue
            if result[at] == ZERO:
                result[at], node = node, node + 1
            rows[count, 1], rows[count, 2], rows[count, 3] = left, right, result[at]
            rows[count, 4], step_weights[count] = table, weight
            count += 1
    return count, node


def ones(tables: int, coefficients: int, size: int) -> Ints:
    """Tables that leave a product as it is."""
    nodes = np.zeros((tables, coefficients, size), dtype=np.int32)
    nodes[:, 0] = ONE
    return nodes
