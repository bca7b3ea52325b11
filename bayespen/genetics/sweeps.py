"""The compiled loops that run a sum's steps: forwards for its value, backwards for its gradient.

They work in one flat array. Its first half holds the constants, the people's factors and the nodes
of one family at a time. Its second half holds the derivative in each of those numbers.

A row of `steps` is 3 · form + target, then the places of x, y and out. A row of `families` is where
its steps start and stop, where its nodes start and stop, the place of its sum, and that of the
whole from which the sum is a difference (or the sum's again).

Places are unsigned, which spares Numba a test for negative indices that stops it from vectorising.
"""

import numpy as np
from numba import njit, uint64

from bayespen.arrays import Bools, Floats, Ints
from bayespen.genetics import polygene
from bayespen.genetics.steps import CHILD, LEVELS, PARENTS, SUMS
from bayespen.jit import kernel

# No factor exceeds 1, so a sum above this has lost nothing that matters to underflow.
SMALLEST = 1e-250
# A difference below this share of the whole has lost too many digits.
_CANCELLED = 1e-5
# A term this far below a sum, in logarithms, is lost in its rounding.
_NEGLIGIBLE = 45.0

# Rows of the polygene's levels and of their sums are padded to lengths that processors handle
# whole. What the padding comes to hold is never used.
VECTOR = 8
_COUNT = len(polygene.WEIGHTS)
SHORT, LONG = 16, 24
# The places of the constants: three nodes, P(level | sum) by level and by sum, and spare zeros.
CONSTANT_PLACES = (0, LONG, 2 * LONG)
_UPWARDS = 3 * LONG
_DOWNWARDS = _UPWARDS + _COUNT * LONG
_SPARE = _DOWNWARDS + LONG * SHORT + SHORT
FIRST_FACTOR = _SPARE + LONG

# The row forms: where each one's triples start, the triples, and their weights.
Forms = tuple[Ints, Ints, Floats]


def _constants() -> Floats:
    """The start of the array."""
    passed = np.zeros((LONG, SHORT))
    passed[: 2 * _COUNT - 1, :_COUNT] = polygene.FROM_PARENTS
    nodes = np.zeros(LONG), np.ones(LONG), polygene.WEIGHTS, np.zeros(LONG - _COUNT)
    return np.r_[*nodes, passed.T[:_COUNT].ravel(), passed.ravel(), np.zeros(SHORT + LONG)]


CONSTANTS = _constants()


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
    # LLVM unrolls a short loop of known length into scalar code, and vectorises one of unknown
    # length. The array is always longer than a row, so these are SHORT and LONG.
    short, long = min(half, uint64(SHORT)), min(half, uint64(LONG))

    def times(out: int, weight: float, x: int, y: int, length: int) -> None:
        for i in range(length):
            work[out + i] += weight * work[x + i] * work[y + i]

    def combine(out: int, weight: float, x: int, rows: int, stride: int, length: int) -> None:
        """Add Σ x[j] · (the row that starts at rows + j · stride), over the levels j."""
        for i in range(length):
            even = odd = -0.0
            for j in range(0, _COUNT, 2):
                even += work[x + uint64(j)] * work[rows + i + uint64(j * stride)]
                odd += work[x + uint64(j + 1)] * work[rows + i + uint64((j + 1) * stride)]
            work[out + i] += weight * (even + odd)

    for f in range(len(families)):
        start, stop, result = families[f, 0], families[f, 1], families[f, 4]
        for backwards in range(2 * np.isnan(sums[f])):
            shift = half * uint64(backwards)
            for at in range(families[f, 2] + shift, families[f, 3] + shift):
                work[at] = 0.0
            if backwards:
                work[half + result] += family_weight[f] / sums[f]

            if forms is None and not backwards:
                for s in range(start, stop):
                    work[steps[s, 3]] += weights[s] * work[steps[s, 1]] * work[steps[s, 2]]
            elif forms is None:
                for done in range(stop - start):
                    s = stop - one - done
                    x, y, slope = steps[s, 1], steps[s, 2], weights[s] * work[half + steps[s, 3]]
                    work[half + x] += slope * work[y]
                    work[half + y] += slope * work[x]
            if forms is not None:
                first_triple, triples, triple_weights = forms
                for done in range((stop - start) << uint64(backwards)):
                    s = stop - one - (done >> one) if backwards else start + done
                    kind, weight = np.int64(steps[s, 0]), weights[s]
                    x, y, out = uint64(steps[s, 1]), uint64(steps[s, 2]), uint64(steps[s, 3])
                    if backwards:  # The derivative in x, then that in y.
                        target, slope = kind % 3, half + out
                        if done & one:
                            out, kind = y, kind - target + (1 if target == 2 else 2)
                            x, y = (slope, x) if target == 0 else (x, slope)
                        else:
                            out, kind = x, kind - target + (target == 0)
                            x, y = (y, slope) if target == 2 else (slope, y)
                        if out < FIRST_FACTOR:
                            continue
                        out += half

                    if 3 * SUMS <= kind < 3 * SUMS + 3:
                        times(out, weight, x, y, long)
                    elif kind < 3 * LEVELS + 3:
                        times(out, weight, x, y, short)
                    elif kind == 3 * PARENTS + 2:
                        # Sliding the mother's levels along between zeros adds them to the father's.
                        for i in range(uint64(_COUNT)):
                            work[uint64(_SPARE) + i] = work[y + i]
                        combine(out, weight, x, uint64(_SPARE), -1, long)
                    elif kind < 3 * PARENTS + 2:
                        combine(out, weight, x, y, 1, short)
                    elif kind == 3 * CHILD + 2:
                        combine(out, weight, x, uint64(_UPWARDS), LONG, long)
                    elif kind == 3 * CHILD:
                        for i in range(uint64(0), long, uint64(_COUNT)):
                            rows = uint64(_DOWNWARDS) + i * uint64(SHORT)
                            combine(out, weight, y + i, rows, SHORT, short)
                    else:
                        form, target = kind // 3, kind % 3
                        a, b = 1 if target == 0 else 0, 1 if target == 2 else 2
                        for t in range(first_triple[form], first_triple[form + 1]):
                            product = work[x + triples[t, a]] * work[y + triples[t, b]]
                            work[out + triples[t, target]] += weight * triple_weights[t] * product

            if not backwards:
                if work[result] > SMALLEST and work[result] > _CANCELLED * work[families[f, 5]]:
                    sums[f] = work[result]
                if np.isnan(sums[f]) or family_weight[f] == 0:
                    break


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
        entry[families[f, 4]], ahead[families[f, 4]] = 0, rng.random() * (1 - 1e-9)
        for s in range(np.int64(families[f, 1]) - 1, np.int64(families[f, 0]) - 1, -1):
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
