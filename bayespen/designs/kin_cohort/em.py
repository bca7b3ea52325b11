"""The EM algorithm for a step baseline: Wang 2015, equations (3) to (5), for any list of terms.

One vector holds the jumps, then the coefficients of the terms in age, then the others. A bootstrap
runs the iteration many thousand times, so it is compiled. It is one function of plain loops,
because Numba takes several times as long to compile helpers and array expressions.
"""

from typing import NamedTuple

import numpy as np

from bayespen.arrays import Floats, Ints
from bayespen.inference.optimize import Optimum
from bayespen.jit import kernel

# A Newton step moves no coefficient further than the first of these. After a step that lowers the
# likelihood the limit is cut, and the search gives up once it is below the second.
_LONGEST_MOVE, _SHORTEST_MOVE = 5.0, 1e-3
_MAX_ITERATIONS = 20_000


class Problem(NamedTuple):
    """The arrays of `Records` and `Likelihood`. Indices are unsigned, which Numba reads faster."""

    # Records by genotypes.
    log_prior: Floats
    onset: Ints
    # Record r has the segments from first[r] to before first[r + 1], and the first holds its onset.
    first: Ints
    start: Ints
    stop: Ints
    # Segments by genotypes: the row of `design`, and of `loadings`.
    row: Ints
    shape: Ints
    # Rows by a column of ones and the terms that do not depend on age.
    design: Floats
    # A term in age is loadings[shape] times basis[step].
    loadings: Floats
    basis: Floats


def run_em(
    problem: Problem, counts: Floats, state: Floats, bounds: Floats, tolerance: float
) -> Optimum:
    """Climb from `state`, with each coefficient inside ± its bound.

    Records with negative counts, as for delayed entry, void EM's guarantee of climbing. The result
    may then not have converged.
    """
    n_steps, move, stretch = len(problem.basis), _LONGEST_MOVE, 4.0
    onsets = np.bincount(problem.onset, counts, n_steps + 1)[1:]
    state = state.copy()
    state[:n_steps] *= onsets > 0
    state[n_steps:] = np.minimum(np.maximum(state[n_steps:], -bounds), bounds)

    def iterate(now: Floats) -> tuple[float, Floats]:
        then = now.copy()
        return _iterate(*problem, counts, onsets, bounds, move, then), then

    value, first = iterate(state)
    iterations, earlier = 1, -np.inf
    while iterations < _MAX_ITERATIONS and move > _SHORTEST_MOVE:
        middle, second = iterate(first)
        iterations += 2
        slack = tolerance + 1e-14 * abs(value)
        if not middle >= value - slack:
            move /= 4
            first = iterate(state)[1]
            continue
        # Where the gains shrink as fast as Newton's, the last one bounds what is left.
        if middle - earlier < slack or middle - value < min(slack, (value - earlier) / 1000):
            return Optimum(first, middle, iterations - 1, True)
        far = state.copy()
        length = _extrapolate(far, first, second, bounds, stretch)
        earlier, move = value, min(2 * move, _LONGEST_MOVE)
        value, beyond = iterate(far)
        if value >= middle:
            state, first, stretch = far, beyond, stretch * (4 if length == stretch else 1)
        else:
            state, first, value, stretch = first, second, middle, max(stretch / 4, 1.0)
    return Optimum(state, value, iterations, False)


@kernel(error_model="numpy", nogil=True, no_cfunc_wrapper=True)
def _extrapolate(
    state: Floats, first: Floats, second: Floats, bounds: Floats, most: float
) -> float:
    """Move `state` past its next iterates, and say how far (SQUAREM, Varadhan and Roland 2008)."""
    n_steps, steps, bends = len(state) - len(bounds), 0.0, 1e-300
    for j in range(len(state)):
        unit = second[j] + 1e-300 if j < n_steps else 1.0
        step, bend = (first[j] - state[j]) / unit, (second[j] - 2 * first[j] + state[j]) / unit
        steps, bends = steps + step * step, bends + bend * bend
    length = (
        1.0 if steps < bends else most if steps > most * most * bends else (steps / bends) ** 0.5
    )
    for j in range(len(state)):
        bend = second[j] - 2 * first[j] + state[j]
        far = state[j] + length * (2 * (first[j] - state[j]) + length * bend)
        low = second[j] / 10 if j < n_steps else -bounds[j - n_steps]
        high = np.inf if j < n_steps else bounds[j - n_steps]
        state[j] = low if far < low else high if far > high else far
    return length


@kernel(error_model="numpy", nogil=True, no_cfunc_wrapper=True)
def _iterate(
    log_prior: Floats,
    onset: Ints,
    first: Ints,
    start: Ints,
    stop: Ints,
    row: Ints,
    shape: Ints,
    design: Floats,
    loadings: Floats,
    basis: Floats,
    counts: Floats,
    onsets: Floats,
    bounds: Floats,
    move: float,
    state: Floats,
) -> float:
    """Improve `state` in place by one iteration. Returns the log-likelihood before it."""
    n_steps, n_age = basis.shape
    n_rows, width = design.shape
    n_shapes, n_genotypes, size = len(loadings), log_prior.shape[1], len(bounds)
    # Logarithms are dear, so factors that count a few times are multiplied until they grow large.
    value, product = 0.0, 1.0

    # The hazard ratio of each row, and of each shape at each node, with its cumulative hazard.
    by_row = np.zeros((n_rows, 4))
    for p in range(n_rows):
        for j in range(1, width):
            by_row[p, 0] += design[p, j] * state[n_steps + n_age + j - 1]
        by_row[p, 1] = np.exp(by_row[p, 0])
    log_ratio, ratio = np.zeros((n_shapes, n_steps + 1)), np.zeros((n_shapes, n_steps + 1))
    total, cases = np.zeros((n_shapes, n_steps + 1)), np.zeros((n_shapes, n_steps + 1))
    for h in range(n_shapes):
        for a in range(n_age):
            times = loadings[h, a] * state[n_steps + a]
            if times:
                for k in range(n_steps):
                    log_ratio[h, k + 1] += times * basis[k, a]
        for k in range(n_steps):
            log = log_ratio[h, k + 1] * (onsets[k] > 0)
            ratio[h, k] = np.exp(log) if log else 1.0
            total[h, k + 1] = total[h, k] + state[k] * ratio[h, k]

    # The E-step, equation (3). `leaving` sums relative hazards, times each column of the design, at
    # the node where people leave the risk set. A row also sums its onsets and expected onsets.
    joint, leaving = np.zeros((1, n_genotypes))[0], np.zeros((n_steps + 1, n_shapes * width))
    for r in range(len(counts)):
        if counts[r] == 0:
            continue
        top, mass, last, end = -np.inf, 0.0, np.uint64(first[r]), np.uint64(first[r + 1])
        for g in range(n_genotypes):
            log = log_prior[r, g]
            for s in range(last, end):
                h = shape[s, g]
                log -= by_row[row[s, g], 1] * (total[h, stop[s]] - total[h, start[s]])
            if onset[r]:
                log += by_row[row[last, g], 0] + log_ratio[shape[last, g], onset[r]]
            joint[g], top = log, log if log > top else top
        for g in range(n_genotypes):
            gap = joint[g] - top
            joint[g] = np.exp(gap) if -np.inf < gap < 0 else 1.0 * (gap == 0)
            mass += joint[g]
        value += counts[r] * top
        if counts[r] == 1 or counts[r] == 2 or counts[r] == 3:
            product *= mass * (mass if counts[r] > 1 else 1.0) * (mass if counts[r] > 2 else 1.0)
            if product > 1e200:
                value, product = value + np.log(product), 1.0
        elif mass != 1:
            value += counts[r] * np.log(mass)
        scale = counts[r] / mass
        for g in range(n_genotypes):
            people = joint[g] * scale
            if people == 0:
                continue
            if onset[r]:
                by_row[row[last, g], 2] += people
                cases[shape[last, g], onset[r]] += people
            for s in range(last, end):
                p, h = row[s, g], shape[s, g]
                weight = people * by_row[p, 1]
                by_row[p, 3] += weight * (total[h, stop[s]] - total[h, start[s]])
                leaving[stop[s], h] += weight
                leaving[start[s], h] -= weight
                for j in range(1, width):
                    leaving[stop[s], j * n_shapes + h] += weight * design[p, j]
                    leaving[start[s], j * n_shapes + h] -= weight * design[p, j]

    # The score, equation (5), is the last column of `system`, beside the information's upper half.
    system, mean = np.zeros((size, size + 1)), np.zeros((n_steps, size))
    for p in range(n_rows):
        for i in range(1, width):
            system[n_age + i - 1, size] += by_row[p, 2] * design[p, i]
            for j in range(i, width):
                system[n_age + i - 1, n_age + j - 1] += by_row[p, 3] * design[p, i] * design[p, j]
    at_risk = np.zeros((1, n_shapes * width))[0]
    for k in range(n_steps - 1, -1, -1):
        for j in range(n_shapes * width):
            at_risk[j] += leaving[k + 1, j]
        if onsets[k] <= 0:
            continue
        jump, risk_set = state[k], 0.0
        for h in range(n_shapes):
            weight = ratio[h, k] * at_risk[h]
            risk_set += weight
            for j in range(1, width):
                mean[k, n_age + j - 1] += ratio[h, k] * at_risk[j * n_shapes + h]
            for a in range(n_age):
                term = loadings[h, a] * basis[k, a]
                if term:
                    mean[k, a] += weight * term
                    system[a, size] += cases[h, k + 1] * term
                    for b in range(a, n_age):
                        system[a, b] += jump * weight * term * loadings[h, b] * basis[k, b]
                    for j in range(1, width):
                        shared = ratio[h, k] * at_risk[j * n_shapes + h]
                        system[a, n_age + j - 1] += jump * shared * term
        for i in range(size):
            if mean[k, i]:
                average = mean[k, i] / risk_set
                system[i, size] -= onsets[k] * average
                for j in range(i, size):
                    system[i, j] -= jump * average * mean[k, j]
                mean[k, i] = average
        value += onsets[k] * np.log(jump)
        state[k] = onsets[k] / risk_set  # Equation (4).

    # Newton's step by elimination. A coefficient without information, or at its bound, is held.
    step, least, largest = np.zeros((1, size))[0], np.zeros((1, size))[0], move
    for i in range(size):
        pushed = abs(state[n_steps + i]) >= bounds[i] and state[n_steps + i] * system[i, size] > 0
        least[i] = np.inf if pushed else 1e-13 * abs(system[i, i]) + 1e-30
    for i in range(size):
        if system[i, i] > least[i]:
            for b in range(i + 1, size):
                for j in range(b, size + 1):
                    system[b, j] -= system[i, b] / system[i, i] * system[i, j]
    for i in range(size - 1, -1, -1):
        if system[i, i] > least[i]:
            for j in range(i + 1, size):
                system[i, size] -= system[i, j] * step[j]
            step[i] = system[i, size] / system[i, i]
            largest = abs(step[i]) if abs(step[i]) > largest else largest
    for i in range(size):
        moved = state[n_steps + i] + step[i] * move / largest
        moved = bounds[i] if moved > bounds[i] else -bounds[i] if moved < -bounds[i] else moved
        step[i], state[n_steps + i] = moved - state[n_steps + i], moved
    # The jumps follow the coefficients, to first order.
    for k in range(n_steps):
        if onsets[k] > 0:
            log = 0.0
            for i in range(size):
                log -= mean[k, i] * step[i]
            factor = 1 + abs(log) * (1 + abs(log) / 2)
            state[k] *= factor if log > 0 else 1 / factor
    return value + np.log(product)
