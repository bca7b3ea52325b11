"""The compiled loops that run a sum's steps: forwards for its value, backwards for its gradient.

They work in one flat array. Its first half holds the constants, the people's factors and the nodes
of one family at a time. Its second half holds the derivative in each of those numbers.

A row of `steps` is 3 · form + target, then the places of x, y and out. A row of `families` is where
its steps start, where they begin to depend on the factors and where they stop; where its nodes
start and stop; the place of its sum; and that of the whole from which the sum is a difference, or
the sum's again.

Places are unsigned, which spares Numba a test for negative indices.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types, uint64
from numba.extending import intrinsic

from bayespen.arrays import Bools, Floats, Ints
from bayespen.genetics import polygene
from bayespen.genetics.steps import CHILD, LEVELS, ONE, PARENTS, SUMS, TOTAL
from bayespen.jit import kernel

# No factor exceeds 1, so a sum above this has lost nothing that matters to underflow.
SMALLEST = 1e-250
# A difference below this share of the whole has lost too many digits.
_CANCELLED = 1e-5
# A term this far below a sum, in logarithms, is lost in its rounding.
_NEGLIGIBLE = 45.0

# The lengths of a row over the polygene's levels, and over their sums with a zero to round it up.
SHORT = len(polygene.WEIGHTS)
LONG = 2 * SHORT
# The numbers in a line of the processor's cache. Rows that start on one are read faster.
LINE = 8
_PADDED = 2 * LINE
# The places of the constants: three nodes, then P(level | sum) by level and by sum.
CONSTANT_PLACES = (0, LONG, 2 * LONG)
_ONES, _UPWARDS = CONSTANT_PLACES[ONE], 3 * LONG
_DOWNWARDS = _UPWARDS + SHORT * LONG
FIRST_FACTOR = _DOWNWARDS + LONG * _PADDED

_PASSED = np.pad(polygene.FROM_PARENTS, ((0, 1), (0, _PADDED - SHORT)))
_NODES = np.zeros(LONG), np.ones(LONG), np.pad(polygene.WEIGHTS, (0, SHORT))
CONSTANTS = np.concatenate([*_NODES, _PASSED.T[:SHORT].ravel(), _PASSED.ravel()])

# The row forms: where each one's triples start, the triples, and their weights.
Forms = tuple[Ints, Ints, Floats]


def _row_product(length: int, count: int = 0, stride: int = 0, y_length: int = 0) -> Any:
    """A function (work, out, weight, x, y) that adds to the `length` numbers from `out` on.

    Without `count` it adds weight · x[i] · y[i], and with it weight · Σ x[j] · y[i + j · stride]
    over j < count. With `y_length`, y is one row of that length, with zeros on either side.

    Numba leaves loops this short scalar, which makes the peeling three times slower, so these are
    written as the processor's vector instructions.
    """
    number, index, fused = ir.DoubleType(), ir.IntType(32), ["contract"]

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        work, out, weight, x, y = arguments
        numbers = context.make_array(signature.args[0])(context, builder, work).data

        def address(start: Any, offset: int, size: int) -> Any:
            place = builder.gep(builder.gep(numbers, [start]), [start.type(offset)])
            return builder.bitcast(place, ir.VectorType(number, size).as_pointer())

        def read(start: Any, offset: int, size: int) -> Any:
            return builder.load(address(start, offset, size), align=8)

        def picked(vector: Any, entries: Any) -> Any:
            """These entries of a vector, and 0 for any that lies outside it."""
            inside = [i if 0 <= i < vector.type.count else vector.type.count for i in entries]
            mask = ir.VectorType(index, len(inside))(inside)
            return builder.shuffle_vector(vector, vector.type(None), mask)

        scale = builder.bitcast(weight, ir.VectorType(number, 1))
        lefts = [read(x, j, 1) for j in range(count)]
        all_of_y = read(y, 0, y_length) if y_length else None
        for first in range(0, length, LINE):
            size = min(LINE, length - first)
            pairs = [] if count else [(read(x, first, size), read(y, first, size))]
            for j, left in enumerate(lefts):
                at = first + j * stride
                if not y_length:
                    pairs.append((picked(left, [0] * size), read(y, at, size)))
                elif -size < at < y_length:
                    pairs.append((picked(left, [0] * size), picked(all_of_y, range(at, at + size))))
            terms = [builder.fmul(*pair, flags=fused) for pair in pairs]
            while len(terms) > 1:  # Two running sums, so that neither waits for the last product.
                term = terms.pop(min(2, len(terms) - 1))
                terms[:2] = [*terms[1:2], builder.fadd(terms[0], term, flags=fused)]
            term = builder.fmul(terms[0], picked(scale, [0] * size), flags=fused)
            total = builder.fadd(read(out, first, size), term, flags=fused)
            builder.store(total, address(out, first, size), align=8)

    @intrinsic
    def add(typing: Any, work: Any, out: Any, weight: Any, x: Any, y: Any) -> Any:
        return types.void(work, types.int64, types.float64, types.int64, types.int64), emit

    return add


_times_levels, _times_sums = _row_product(SHORT), _row_product(LONG)
# From two parents' levels to their sums, and from one parent's and the sums to the other's.
_join_parents = _row_product(LONG, SHORT, -1, y_length=SHORT)
_other_parent = _row_product(SHORT, SHORT, 1, y_length=LONG)
# Between a child's levels and the sums of the parents'.
_to_sums, _to_levels = _row_product(LONG, SHORT, LONG), _row_product(SHORT, LONG - 1, _PADDED)
_dot_levels = _row_product(1, SHORT, 1)


@kernel(nogil=True)
def load(table: Floats, records: Ints, scaled: int, logs: Floats, largest: Floats) -> None:
    """Copy these records' rows to `logs`. The first `scaled` of them lose their `largest` entry."""
    for row in range(len(records)):
        record, top = uint64(records[row]), -1e300 if row < scaled else 0.0
        for column in range(table.shape[1] * (row < scaled)):
            top = table[record, column] if table[record, column] > top else top
        largest[row] = top
        for column in range(table.shape[1]):
            logs[row, column] = table[record, column] - top


@kernel(nogil=True)
def collect(values: Floats, slopes: Floats, records: Ints, gradient: Floats) -> None:
    """From the derivatives in the records' factors to those in the factors' logarithms."""
    for row in range(len(records)):
        for column in range(values.shape[1]):
            gradient[uint64(records[row]), column] += values[row, column] * slopes[row, column]


@kernel(nogil=True, error_model="numpy", fastmath={"contract"})
def sweep(
    work: Floats,
    steps: Ints,
    weights: Floats,
    families: Ints,
    forms: Forms | None,
    family_weight: Floats,
    sums: Floats,
) -> None:
    """Fill in the `sums` that are NaN, and add up the derivatives of their weighted logarithms.

    A sum that is too small to trust stays NaN. `forms` is None if the nodes are plain numbers.
    """
    half, one = uint64(len(work) // 2), uint64(1)
    for f in range(len(families)):
        if not np.isnan(sums[f]):
            continue
        stop, result = families[f, 2], families[f, 5]
        for at in range(families[f, 3], families[f, 4]):
            work[at] = 0.0
        for s in range(families[f, 0], stop):
            kind, x, y, out, weight = steps[s, 0], steps[s, 1], steps[s, 2], steps[s, 3], weights[s]
            if forms is None:
                work[out] += weight * work[x] * work[y]
            elif kind == 3 * SUMS + 2:
                _times_sums(work, out, weight, x, y)
            elif kind == 3 * LEVELS + 2:
                _times_levels(work, out, weight, x, y)
            elif kind == 3 * PARENTS + 2:
                _join_parents(work, out, weight, x, y)
            elif kind < 3 * PARENTS + 2:
                _other_parent(work, out, weight, x, y)
            elif kind == 3 * CHILD + 2:
                _to_sums(work, out, weight, x, _UPWARDS)
            elif kind == 3 * CHILD:
                _to_levels(work, out, weight, y, _DOWNWARDS)
            elif kind == 3 * TOTAL + 2:
                _dot_levels(work, out, weight * work[y], x, _ONES)
            else:
                first_triple, triples, triple_weights = forms
                for t in range(first_triple[kind // 3], first_triple[kind // 3 + 1]):
                    product = work[x + triples[t, 0]] * work[y + triples[t, 1]]
                    work[out + triples[t, 2]] += weight * triple_weights[t] * product

        if work[result] > SMALLEST and work[result] > _CANCELLED * work[families[f, 6]]:
            sums[f] = work[result]
        if np.isnan(sums[f]) or family_weight[f] == 0:
            continue

        for at in range(half + families[f, 3], half + families[f, 4]):
            work[at] = 0.0
        work[half + result] += family_weight[f] / sums[f]
        for done in range(stop - families[f, 1]):
            s = stop - one - done
            kind, x, y, out, weight = steps[s, 0], steps[s, 1], steps[s, 2], steps[s, 3], weights[s]
            by_x, by_y, slope = half + x, half + y, half + out
            if forms is None:
                weight *= work[slope]
                work[by_x] += weight * work[y]
                work[by_y] += weight * work[x]
            elif kind == 3 * SUMS + 2:
                _times_sums(work, by_x, weight, slope, y)
                if y >= FIRST_FACTOR:
                    _times_sums(work, by_y, weight, slope, x)
            elif kind == 3 * LEVELS + 2:
                _times_levels(work, by_x, weight, slope, y)
                if y >= FIRST_FACTOR:
                    _times_levels(work, by_y, weight, slope, x)
            elif kind == 3 * PARENTS + 2:
                _other_parent(work, by_x, weight, y, slope)
                _other_parent(work, by_y, weight, x, slope)
            elif kind < 3 * PARENTS + 2:
                _other_parent(work, by_x, weight, slope, y)
                _join_parents(work, by_y, weight, slope, x)
            elif kind == 3 * CHILD + 2:
                _to_levels(work, by_x, weight, slope, _DOWNWARDS)
            elif kind == 3 * CHILD:
                _to_sums(work, by_y, weight, slope, _UPWARDS)
            elif kind == 3 * TOTAL + 2:
                _times_levels(work, by_x, weight * work[slope] * work[y], _ONES, _ONES)
                _dot_levels(work, by_y, weight * work[slope], x, _ONES)
            else:
                first_triple, triples, triple_weights = forms
                for t in range(first_triple[kind // 3], first_triple[kind // 3 + 1]):
                    share = weight * triple_weights[t] * work[slope + triples[t, 2]]
                    work[by_x + triples[t, 0]] += share * work[y + triples[t, 1]]
                    work[by_y + triples[t, 1]] += share * work[x + triples[t, 0]]


@kernel(nogil=True, error_model="numpy")
def sweep_logs(work: Floats, steps: Ints, weights: Floats, forms: Forms, backwards: bool) -> None:
    """One family's steps on the logarithms of all numbers, which is slow but cannot underflow."""
    (first_triple, triples, triple_weights), half = forms, len(work) // 2
    for done in range(len(steps)):
        s = len(steps) - 1 - done if backwards else done
        form, target = steps[s, 0] // 3, steps[s, 0] % 3
        a, b = 1 if target == 0 else 0, 1 if target == 2 else 2
        for t in range(first_triple[form], first_triple[form + 1]):
            x, y = steps[s, 1] + triples[t, a], steps[s, 2] + triples[t, b]
            out, weight = steps[s, 3] + triples[t, target], weights[s] * triple_weights[t]
            if backwards:
                slope = work[half + np.int64(out)]
                _add_logs(work, half + np.int64(x), weight, slope + work[y])
                _add_logs(work, half + np.int64(y), weight, slope + work[x])
            else:
                _add_logs(work, np.int64(out), weight, work[x] + work[y])


@njit(error_model="numpy")
def _add_logs(work: Floats, at: int, weight: float, term: float) -> None:
    if not term <= work[at] - _NEGLIGIBLE:
        work[at] = np.logaddexp(work[at], np.log(weight) + term)


@kernel(error_model="numpy")
def choose(
    rng: np.random.Generator,
    work: Floats,
    steps: Ints,
    weights: Floats,
    families: Ints,
    forms: Forms,
    wanted: Bools,
    in_logs: bool,
    entry: Ints,
) -> None:
    """Draw one product from each wanted family's sum, and write each node's `entry` in it.

    An entry is a sum of terms. Going back through the steps, one term of each chosen entry is
    drawn, which chooses an entry in each of the two nodes that it multiplies.
    """
    first_triple, triples, triple_weights = forms
    # How much of the chosen entry is yet to be passed, as a share. It stops short of rounding.
    ahead = np.empty(len(entry))
    for f in range(len(families)):
        if not wanted[f]:
            continue
        entry[families[f, 5]], ahead[families[f, 5]] = 0, rng.random() * (1 - 1e-9)
        for s in range(np.int64(families[f, 2]) - 1, np.int64(families[f, 0]) - 1, -1):
            x, y, out = steps[s, 1], steps[s, 2], steps[s, 3]
            if entry[out] < 0 or ahead[out] < 0:
                continue
            form, target = steps[s, 0] // 3, steps[s, 0] % 3
            a, b = 1 if target == 0 else 0, 1 if target == 2 else 2
            for t in range(first_triple[form], first_triple[form + 1]):
                if triples[t, target] != entry[out]:
                    continue
                left, right = work[x + triples[t, a]], work[y + triples[t, b]]
                whole = work[out + triples[t, target]]
                share = np.exp(left + right - whole) if in_logs else left * right / whole
                ahead[out] -= weights[s] * triple_weights[t] * share
                if ahead[out] < 0:
                    entry[x], ahead[x] = triples[t, a], rng.random() * (1 - 1e-9)
                    entry[y], ahead[y] = triples[t, b], rng.random() * (1 - 1e-9)
                    break
