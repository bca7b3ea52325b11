"""The kernel estimator's inner loops. Each works in the precision of the arrays it is given."""

import numpy as np

from bayespen.arrays import Floats, Ints
from bayespen.jit import kernel

_compiled = kernel(error_model="numpy", fastmath={"contract"})


@_compiled
def triweight_moments(rank: Floats, bandwidth: float) -> Floats:
    """K·xʳ for r = 0, 1, 2, indexed [source age, r, target age], where x = source − target."""
    size = len(rank)
    moments = np.empty((size, 3, size))
    for source in range(size):
        for target in range(size):
            x = rank[source] - rank[target]
            kernel = max(1 - (x / bandwidth) ** 2, 0.0) ** 3
            moments[source, 0, target] = kernel
            moments[source, 1, target] = kernel * x
            moments[source, 2, target] = kernel * x * x
    return moments


@_compiled
def _occupied(table: Floats) -> tuple[Ints, Ints]:
    """Each row's number of occupied cells and their columns, found without a branch."""
    steps, size = table.shape
    found, columns = np.empty(steps, np.uint64), np.empty((steps, size), np.uint32)
    for u in range(steps):
        count = np.uint64(0)
        for column in range(size):
            columns[u, count] = column
            count += np.uint64(table[u, column] > 0)
        found[u] = count
    return found, columns


@_compiled
def _accumulate(table: Floats) -> None:
    for u in range(1, len(table)):
        row, previous = table[u], table[u - 1]
        for k in range(len(row)):
            row[k] += previous[k]


@_compiled
def fit_lines(
    exits: Floats, onsets: Floats, moments: Floats, singular: float, lines: Floats, slope: Floats
) -> None:
    """Fill `lines` with −Λ(u | t) and `slope` with ∂Λ(u | t)/∂z: equations 3.2 and 3.1.

    Arrays are indexed [relative's age u, proband's age t]. Risk sets are built from the oldest
    age down, so only occupied cells cost time, and nothing is ever subtracted from them.
    """
    steps, size = exits.shape
    flat = moments.reshape(size, 3 * size)
    s, m = np.zeros(3 * size, moments.dtype), np.zeros(2 * size, moments.dtype)
    s0, s1, s2, m0, m1 = s[:size], s[size : 2 * size], s[2 * size :], m[:size], m[size:]
    zero = s[0]
    exit_cells, exit_columns = _occupied(exits)
    onset_cells, onset_columns = _occupied(onsets)
    for u in range(steps - 1, -1, -1):
        for k in range(2 * size):
            m[k] = zero
        for i in range(exit_cells[u]):
            source = exit_columns[u, i]
            count = exits[u, source]
            for k in range(3 * size):
                s[k] += count * flat[source, k]
        for i in range(onset_cells[u]):
            source = onset_columns[u, i]
            count = onsets[u, source]
            for k in range(2 * size):
                m[k] += count * flat[source, k]
        for k in range(size):
            product = s0[k] * s2[k]
            determinant = product - s1[k] * s1[k]
            b = (s0[k] * m1[k] - s1[k] * m0[k]) / determinant
            slope[u, k] = b if determinant > singular * product else zero
        for k in range(size):
            minus_a = (slope[u, k] * s1[k] - m0[k]) / s0[k]
            lines[u, k] = minus_a if s0[k] > zero else zero
    _accumulate(lines)
    _accumulate(slope)


@_compiled
def place_relatives(cumulative: Floats, relatives: Ints, uniforms: Floats, counts: Floats) -> None:
    """Add each group and proband age's `relatives` to `counts`, by inverting their distribution."""
    used = 0
    for data_set in range(counts.shape[0]):
        for group in range(2):
            for column in range(relatives.shape[1]):
                chances = cumulative[group, column]
                for _ in range(relatives[group, column]):
                    outcome, span = 0, len(chances)
                    while span > 1:
                        half = span // 2
                        outcome += half * (chances[outcome + half - 1] <= uniforms[used])
                        span -= half
                    counts[data_set, group, outcome, column] += 1
                    used += 1
