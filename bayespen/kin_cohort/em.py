"""The EM algorithm for a step baseline: Wang 2015, equations (3) to (5), with Lee's covariates.

One vector holds the jumps, then the spline coefficients, then the other coefficients. The loops
are written out because a bootstrap runs them millions of times, and they compile quickly so.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from bayespen.arrays import Floats, Ints

# Newton steps are cut to the first length. Under the second, they climb without being checked.
_MAX_MOVE, _SAFE_MOVE = 5.0, 0.05
_compiled = njit(cache=True, error_model="numpy", nogil=True)


class Problem(NamedTuple):
    """The arrays of `Records`, and what multiplies each coefficient."""

    prior: Floats  # records by genotypes
    onset: Ints
    record: Ints
    profile: Ints
    start: Ints
    stop: Ints
    by_age: Floats  # genotypes by steps by spline coefficients
    by_profile: Floats  # genotypes by profiles by other coefficients
    bound: float


@_compiled
def _predict(design: Floats, theta: Floats, first: int, logs: Floats, values: Floats) -> None:
    """logs = design @ theta[first:], and values = exp(logs)."""
    for g in range(design.shape[0]):
        for row in range(design.shape[1]):
            total = 0.0
            for j in range(design.shape[2]):
                total += design[g, row, j] * theta[first + j]
            logs[g, row] = total
            values[g, row] = 1.0 if total == 0 else np.exp(total)


@_compiled
def _expect(
    data: Problem, counts: Floats, jumps: Floats, logs: tuple, ratios: tuple, shares: Floats
) -> float:
    """The E-step: `shares` gets each record's people by genotype. Returns the log-likelihood."""
    n_records, n_genotypes = data.prior.shape
    totals = np.zeros(len(jumps) + 1)
    for g in range(n_genotypes):
        for k in range(len(jumps)):
            totals[k + 1] = totals[k] + jumps[k] * ratios[0][g, k]
        for r in range(n_records):
            k = data.onset[r] - 1
            shares[r, g] = logs[0][g, k] + logs[1][g, data.profile[r]] if k >= 0 else 0.0
        for s in range(len(data.record)):
            exposure = totals[data.stop[s]] - totals[data.start[s]]
            shares[data.record[s], g] -= ratios[1][g, data.profile[s]] * exposure
    log_likelihood, product = 0.0, 1.0
    for r in range(n_records):
        if counts[r] == 0:
            for g in range(n_genotypes):
                shares[r, g] = 0.0
            continue
        top = -np.inf
        for g in range(n_genotypes):
            if data.prior[r, g] > 0 and shares[r, g] > top:
                top = shares[r, g]
        total = 0.0
        for g in range(n_genotypes):
            gap = shares[r, g] - top
            shares[r, g] = data.prior[r, g] * (np.exp(gap) if gap < 0 and data.prior[r, g] else 1.0)
            total += shares[r, g]
        scale = counts[r] / total
        for g in range(n_genotypes):
            shares[r, g] *= scale
        if data.onset[r]:
            total *= jumps[data.onset[r] - 1]
        log_likelihood += counts[r] * top
        # A logarithm costs more than the rest of this loop, so one serves many records.
        if (counts[r] == 1 or counts[r] == 2) and 1e-20 < total < 1e20:
            product *= total if counts[r] == 1 else total * total
            if not 1e-200 < product < 1e200:
                log_likelihood, product = log_likelihood + np.log(product), 1.0
        elif total != 1:
            log_likelihood += counts[r] * np.log(total)
    return log_likelihood + np.log(product)


@_compiled
def _risk_sets(data: Problem, shares: Floats, relative: Floats, sums: Floats) -> None:
    """sums[g, k] = Σ over those at risk at step k of exp(z'γ)·(1, z), for as much of z as fits."""
    sums[:] = 0.0
    for s in range(len(data.record)):
        for g in range(sums.shape[0]):
            weight = shares[data.record[s], g] * relative[g, data.profile[s]]
            if weight != 0 and data.stop[s] > data.start[s]:
                for j in range(sums.shape[2]):
                    value = weight * data.by_profile[g, data.profile[s], j - 1] if j else weight
                    sums[g, data.stop[s] - 1, j] += value
                    if data.start[s]:
                        sums[g, data.start[s] - 1, j] -= value
    for g in range(sums.shape[0]):
        for k in range(sums.shape[1] - 2, -1, -1):
            for j in range(sums.shape[2]):
                sums[g, k, j] += sums[g, k + 1, j]


@_compiled
def _profile_jumps(onsets: Floats, ratio: Floats, sums: Floats, jumps: Floats) -> None:
    """Equation (4)."""
    for k in range(len(onsets)):
        jumps[k] = 0.0
        if onsets[k] > 0:
            at_risk = 0.0
            for g in range(sums.shape[0]):
                at_risk += ratio[g, k] * sums[g, k, 0]
            jumps[k] = onsets[k] / at_risk


@_compiled
def _derivatives(
    data: Problem, shares: Floats, onsets: Floats, ratios: tuple, sums: Floats, jumps: Floats
) -> tuple[Floats, Floats, Floats]:
    """Of (3) given (4): the onsets' summed terms, the score (5) and the lower information."""
    n_genotypes, n_steps, n_splines = data.by_age.shape
    size = n_splines + data.by_profile.shape[2]
    observed, score, information = np.zeros(size), np.zeros(size), np.zeros((size, size))
    mean, totals = np.zeros(size), np.zeros((n_genotypes, n_steps + 1))
    for k in range(n_steps):
        if onsets[k] == 0:
            for g in range(n_genotypes):
                totals[g, k + 1] = totals[g, k]
            continue
        mean[:] = 0.0
        for g in range(n_genotypes):
            rate = jumps[k] * ratios[0][g, k]
            totals[g, k + 1] = totals[g, k] + rate
            for i in range(n_splines):
                term = rate * data.by_age[g, k, i]
                if term != 0:
                    mean[i] += term * sums[g, k, 0]
                    for j in range(i + 1):
                        information[i, j] += term * sums[g, k, 0] * data.by_age[g, k, j]
                    for j in range(n_splines, size):
                        information[j, i] += term * sums[g, k, 1 + j - n_splines]
            for j in range(n_splines, size):
                mean[j] += rate * sums[g, k, 1 + j - n_splines]
        for i in range(size):
            if mean[i] != 0:
                score[i] -= mean[i]
                each = mean[i] / onsets[k]
                for j in range(i + 1):
                    information[i, j] -= each * mean[j]
    for s in range(len(data.record)):
        r, p = data.record[s], data.profile[s]
        has_onset = s == r and data.onset[r] > 0
        for g in range(n_genotypes):
            if shares[r, g] == 0 or not (has_onset or size > n_splines):
                continue
            if has_onset:
                for i in range(n_splines):
                    observed[i] += shares[r, g] * data.by_age[g, data.onset[r] - 1, i]
            expected = shares[r, g] * ratios[1][g, p]
            expected *= totals[g, data.stop[s]] - totals[g, data.start[s]]
            for i in range(n_splines, size):
                term = data.by_profile[g, p, i - n_splines]
                if has_onset:
                    observed[i] += shares[r, g] * term
                for j in range(n_splines, i + 1):
                    information[i, j] += expected * term * data.by_profile[g, p, j - n_splines]
    for i in range(size):
        score[i] += observed[i]
    return observed, score, information


@_compiled
def _newton_step(score: Floats, information: Floats, theta: Floats, bound: float) -> Floats:
    """Solve by Cholesky, holding coefficients that are at their bound or have no information."""
    size = len(score)
    held = np.zeros(size, np.bool_)
    for i in range(size):
        held[i] = abs(theta[i]) >= bound and theta[i] * score[i] > 0
    while True:
        factor, step = np.zeros((size, size)), np.zeros(size)
        for i in range(size):
            pivot, step[i] = information[i, i], score[i]
            for j in range(i):
                if factor[j, j] > 0:
                    total = information[i, j]
                    for m in range(j):
                        total -= factor[i, m] * factor[j, m]
                    factor[i, j] = total / factor[j, j]
                    pivot -= factor[i, j] ** 2
                    step[i] -= factor[i, j] * step[j]
            if not held[i] and pivot > 1e-13 * information[i, i] and pivot > 1e-30:
                factor[i, i] = np.sqrt(pivot)
                step[i] /= factor[i, i]
            else:
                step[i] = 0.0
        blocked = False
        for i in range(size - 1, -1, -1):
            if factor[i, i] > 0:
                for j in range(i + 1, size):
                    step[i] -= factor[j, i] * step[j]
                step[i] /= factor[i, i]
                if abs(theta[i]) >= bound and theta[i] * step[i] > 0:
                    held[i] = blocked = True
        if not blocked:
            return step


@_compiled
def _iterate(data: Problem, counts: Floats, onsets: Floats, now: Floats, then: Floats) -> float:
    """One EM iteration from `now` into `then`. Returns the log-likelihood at `now`."""
    n_genotypes, n_steps, n_splines = data.by_age.shape
    by_age, by_profile = (n_genotypes, n_steps), (n_genotypes, data.by_profile.shape[1])
    logs, ratios = (
        (np.empty(by_age), np.empty(by_profile)),
        (np.empty(by_age), np.empty(by_profile)),
    )
    theta, new, jumps = now[n_steps:], then[n_steps:], then[:n_steps]
    _predict(data.by_age, theta, np.int64(0), logs[0], ratios[0])
    _predict(data.by_profile, theta, n_splines, logs[1], ratios[1])
    shares = np.empty(data.prior.shape)
    log_likelihood = _expect(data, counts, now[:n_steps], logs, ratios, shares)

    sums = np.empty((n_genotypes, n_steps, 1 + data.by_profile.shape[2]))
    _risk_sets(data, shares, ratios[1], sums)
    before = np.empty(n_steps)
    _profile_jumps(onsets, ratios[0], sums, before)
    observed, score, information = _derivatives(data, shares, onsets, ratios, sums, before)
    step = _newton_step(score, information, theta, data.bound)
    largest = 0.0
    for j in range(len(step)):
        largest = max(largest, abs(step[j]))
    length = min(1.0, _MAX_MOVE / largest)
    if data.by_profile.shape[2]:
        sums = np.empty((n_genotypes, n_steps, 1))
    for halving in range(31):
        gain = 0.0
        for j in range(len(step)):
            moved = theta[j] + (length * step[j] if halving < 30 else 0.0)
            new[j] = min(max(moved, -data.bound), data.bound)
            gain += observed[j] * (new[j] - theta[j])
        _predict(data.by_age, new, np.int64(0), logs[0], ratios[0])
        if data.by_profile.shape[2]:
            _predict(data.by_profile, new, n_splines, logs[1], ratios[1])
            _risk_sets(data, shares, ratios[1], sums)
        _profile_jumps(onsets, ratios[0], sums, jumps)
        if largest < _SAFE_MOVE:
            break
        for k in range(n_steps):
            if onsets[k] > 0:
                gain += onsets[k] * np.log(jumps[k] / before[k])
        if gain >= 0:
            break
        length /= 2
    return log_likelihood


@_compiled
def _extrapolate(states: Floats, n_steps: int, longest: float, bound: float) -> float:
    """SQUAREM (Varadhan and Roland 2008): jump from three iterates to states[3]."""
    first, second = 0.0, 0.0
    for j in range(states.shape[1]):
        unit = states[2, j] if j < n_steps else 1.0
        if unit > 0:
            first += ((states[1, j] - states[0, j]) / unit) ** 2
            second += ((states[2, j] - 2 * states[1, j] + states[0, j]) / unit) ** 2
    length = min(max(np.sqrt(first / max(second, 1e-300)), 1.0), longest)
    for j in range(states.shape[1]):
        a, b, c = states[0, j], states[1, j], states[2, j]
        value = a + 2 * length * (b - a) + length**2 * (c - 2 * b + a)
        states[3, j] = max(value, c / 10) if j < n_steps else min(max(value, -bound), bound)
    return length


@_compiled
def run_em(
    data: Problem, counts: Floats, state: Floats, tolerance: float, limit: int
) -> tuple[float, int, bool]:
    """Improve `state` in place. Returns the log-likelihood, the iterations and if it converged.

    Records with negative counts (delayed entry) void EM's guarantee of climbing, so the run gives
    up at the first fall.
    """
    n_steps = data.by_age.shape[1]
    onsets = np.zeros(n_steps)
    for r in range(len(counts)):
        if data.onset[r]:
            onsets[data.onset[r] - 1] += counts[r]
    states = np.empty((5, len(state)))
    for j in range(len(state)):
        states[0, j] = state[j]
    value = _iterate(data, counts, onsets, states[0], states[1])
    iterations, longest, earlier = 1, 4.0, -np.inf
    while iterations < limit:
        middle = _iterate(data, counts, onsets, states[1], states[2])
        iterations += 1
        slack = tolerance + 1e-14 * abs(value)
        if not middle >= value - slack:
            return value, iterations, False
        for j in range(len(state)):
            state[j] = states[1, j]
        # Where the gains shrink as fast as Newton's, the last one bounds what is left.
        if middle - earlier < slack or middle - value < min(slack, (value - earlier) / 1000):
            return middle, iterations, True
        length = _extrapolate(states, n_steps, longest, data.bound)
        earlier, value = value, _iterate(data, counts, onsets, states[3], states[4])
        iterations += 1
        kept = 3
        if value >= middle:
            longest *= 4 if length == longest else 1
        else:
            longest, kept = max(longest / 4, 1.0), 2
            value = _iterate(data, counts, onsets, states[2], states[3])
            iterations += 1
        for j in range(len(state)):
            states[0, j], states[1, j] = states[kept, j], states[kept + 1, j]
    return value, iterations, False
