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
_LONGEST_MOVE, _SHORTEST_MOVE = 2.0, 1e-3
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
    lowest, highest = np.append(np.zeros(n_steps), -bounds), np.append(onsets + np.inf, bounds)
    state = state.clip(lowest, highest)
    state[:n_steps] *= onsets > 0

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
        # SQUAREM (Varadhan and Roland 2008) extrapolates from three iterates.
        step, bend, unit = first - state, second - first, second + 1e-300
        bend -= step
        unit[n_steps:] = 1
        steps, bends = step / unit, bend / unit
        length = min(max((steps @ steps / (bends @ bends + 1e-300)) ** 0.5, 1.0), stretch)
        lowest[:n_steps] = second[:n_steps] / 10
        far = np.minimum(np.maximum(state + length * (2 * step + length * bend), lowest), highest)
        earlier, move = value, min(2 * move, _LONGEST_MOVE)
        value, beyond = iterate(far)
        if value >= middle:
            state, first, stretch = far, beyond, stretch * (4 if length == stretch else 1)
        else:
            # The next cycle then starts one iterate further on, which says nothing of convergence.
            state, first, value, stretch = first, second, middle, max(stretch / 4, 1.0)
    return Optimum(state, value, iterations, False)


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
    value = 0.0

    # The hazard ratio of each row, and of each shape at each node, with its cumulative hazard.
    by_row = np.zeros((n_rows, 4))
    for p in range(n_rows):
        for j in range(1, width):
            by_row[p, 0] += design[p, j] * state[n_steps + n_age + j - 1]
        by_row[p, 1] = np.exp(by_row[p, 0])
    log_ratio, ratio = np.zeros((n_shapes, n_steps + 1)), np.zeros((n_shapes, n_steps + 1))
    total, cases = np.zeros((n_shapes, n_steps + 1)), np.zeros((n_shapes, n_steps + 1))
    for h in range(n_shapes):
        for k in range(n_steps):
            log = 0.0
            if onsets[k] > 0:
                for a in range(n_age):
                    log += loadings[h, a] * basis[k, a] * state[n_steps + a]
            log_ratio[h, k + 1], ratio[h, k] = log, np.exp(log) if log else 1.0
            total[h, k + 1] = total[h, k] + state[k] * ratio[h, k]

    # The E-step, equation (3). `leaving` sums relative hazards, times each column of the design, at
    # the node where people leave the risk set. A row also sums its onsets and expected onsets.
    joint, leaving = np.zeros((1, n_genotypes))[0], np.zeros((n_steps + 1, n_shapes * width))
    for r in range(len(counts)):
        if counts[r] == 0:
            continue
        top, mass, last = -np.inf, 0.0, first[r]
        for g in range(n_genotypes):
            log = log_prior[r, g]
            for s in range(last, first[r + 1]):
                h = shape[s, g]
                log -= by_row[row[s, g], 1] * (total[h, stop[s]] - total[h, start[s]])
            if onset[r]:
                log += by_row[row[last, g], 0] + log_ratio[shape[last, g], onset[r]]
            joint[g], top = log, log if log > top else top
        for g in range(n_genotypes):
            gap = joint[g] - top
            joint[g] = np.exp(gap) if -np.inf < gap < 0 else 1.0 * (gap == 0)
            mass += joint[g]
        value += counts[r] * (top if mass == 1 else top + np.log(mass))
        for g in range(n_genotypes):
            people = joint[g] * counts[r] / mass
            if people == 0:
                continue
            if onset[r]:
                by_row[row[last, g], 2] += people
                cases[shape[last, g], onset[r]] += people
            for s in range(last, first[r + 1]):
                p, h = row[s, g], shape[s, g]
                weight = people * by_row[p, 1]
                by_row[p, 3] += weight * (total[h, stop[s]] - total[h, start[s]])
                for j in range(width):
                    leaving[stop[s], h * width + j] += weight * design[p, j]
                    if start[s]:
                        leaving[start[s], h * width + j] -= weight * design[p, j]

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
            weight = ratio[h, k] * at_risk[h * width]
            risk_set += weight
            for j in range(1, width):
                mean[k, n_age + j - 1] += ratio[h, k] * at_risk[h * width + j]
            for a in range(n_age):
                term = loadings[h, a] * basis[k, a]
                if term:
                    mean[k, a] += weight * term
                    system[a, size] += cases[h, k + 1] * term
                    for b in range(a, n_age):
                        system[a, b] += jump * weight * term * loadings[h, b] * basis[k, b]
                    for j in range(1, width):
                        shared = ratio[h, k] * at_risk[h * width + j]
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
            state[k] *= np.exp(log)
    return value
