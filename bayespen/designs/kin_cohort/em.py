"""The EM algorithm for a step baseline: Wang 2015, equations (3) to (5), with Lee's covariates.

One vector holds the jumps, then the spline coefficients, then the other coefficients. The loops
are written out, with the longest innermost, because a bootstrap runs them millions of times. They
share one file because Numba's disk cache notices a change only in the caller's own file.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from bayespen.arrays import Floats, Ints
from bayespen.jit import kernel

# Newton steps are cut to the first length. Under the second, they climb without being checked.
_MAX_MOVE, _SAFE_MOVE = 5.0, 0.05
# A literal 0 is a type of its own to Numba, which would compile each function once more for it.
_START = np.int64(0)
# Only `run_em` is called from Python, and the others compile sooner without the means for it.
_INNER = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_compiled = njit(**_INNER)
# Sums may be taken in any order, so that the processor adds several terms at once.
_vectorised = njit(**_INNER, fastmath={"reassoc", "contract"})


class Problem(NamedTuple):
    """The arrays of `Records`, and what multiplies each coefficient.

    The records' indices are uint32, which spares Numba a test for negative ones at every use.
    """

    log_prior: Floats  # genotypes by records
    onset: Ints
    record: Ints
    profile: Ints
    start: Ints
    stop: Ints
    splines: Floats  # spline coefficients by steps
    contrasts: Floats  # genotypes by spline coefficients
    # For every coefficient, the first step on which it acts and the one after the last.
    first: Ints
    last: Ints
    by_profile: Floats  # genotypes by other coefficients by profiles
    bound: float


class _Work(NamedTuple):
    """What an iteration writes, with genotypes on the first axis."""

    log_ratio: Floats  # by steps, with one to spare
    ratio: Floats
    log_relative: Floats  # by profiles
    relative: Floats
    shares: Floats  # by records: their people, by the E-step
    at_risk: Floats  # by nodes: at k + 1, the sum of exp(z'γ) over those at risk at step k
    totals: Floats  # by nodes: the cumulative hazard


@_compiled
def _predict(data: Problem, theta: Floats, work: _Work) -> None:
    """The hazard ratios at each step and of each profile."""
    splines, design, n_splines = data.splines, data.by_profile, len(data.splines)
    for g in range(len(design)):
        by_step, by_profile = work.log_ratio[g], work.log_relative[g]
        by_step[:], by_profile[:] = 0.0, 0.0
        for i in range(n_splines):
            first, last = data.first[i], data.last[i]
            if data.contrasts[g, i]:
                _add(by_step[first:last], data.contrasts[g, i] * theta[i], splines[i, first:last])
        for j in range(design.shape[1]):
            _add(by_profile, theta[n_splines + j], design[g, j])
        _exponentiate(by_step, work.ratio[g])
        _exponentiate(by_profile, work.relative[g])


@_vectorised
def _add(total: Floats, times: float, values: Floats) -> None:
    for k in range(len(total)):
        total[k] += times * values[k]


@_vectorised
def _dot(first: Floats, second: Floats, start: int, stop: int) -> float:
    total = 0.0
    for k in range(np.uint64(start), np.uint64(stop)):
        total += first[k] * second[k]
    return total


@_compiled
def _exponentiate(logs: Floats, values: Floats) -> None:
    for k in range(len(logs)):
        values[k] = 1.0 if logs[k] == 0 else np.exp(logs[k])


@_compiled
def _sum_of_logs(weights: Floats, values: Floats) -> float:
    """Σ weights·log(values). Logarithms are dear, so equal small whole weights share one."""
    total, products = 0.0, np.ones(8)
    for k in range(len(values)):
        times = int(weights[k])
        if times == weights[k] and 0 <= times < len(products) and 1e-50 < values[k] < 1e50:
            products[times] *= values[k]
            if not 1e-200 < products[times] < 1e200:
                total += times * np.log(products[times])
                products[times] = 1.0
        elif values[k] != 1:
            total += weights[k] * np.log(values[k])
    for times in range(1, len(products)):
        total += times * np.log(products[times])
    return total


@_compiled
def _accumulate(jumps: Floats, work: _Work) -> None:
    for g in range(len(work.totals)):
        totals, ratio, total = work.totals[g], work.ratio[g], 0.0
        for k in range(len(jumps)):
            total += jumps[k] * ratio[k]
            totals[k + 1] = total


@_compiled
def _expect(data: Problem, counts: Floats, jumps: Floats, work: _Work) -> float:
    """The E-step. Returns the log-likelihood, but for the onsets' log jumps."""
    onset, record, profile, start, stop = data[1:6]
    n_records = len(counts)
    _accumulate(jumps, work)
    top, total = np.full(n_records, -np.inf), np.zeros(n_records)
    for g in range(len(work.shares)):
        joint, totals, relative = work.shares[g], work.totals[g], work.relative[g]
        log_prior, by_step, by_profile = data.log_prior[g], work.log_ratio[g], work.log_relative[g]
        for r in range(n_records):
            joint[r] = log_prior[r] - relative[profile[r]] * (totals[stop[r]] - totals[start[r]])
            if onset[r]:
                joint[r] += by_step[onset[r] - 1] + by_profile[profile[r]]
        for s in range(n_records, len(record)):
            joint[record[s]] -= relative[profile[s]] * (totals[stop[s]] - totals[start[s]])
        for r in range(n_records):
            top[r] = max(top[r], joint[r])
    for g in range(len(work.shares)):
        joint = work.shares[g]
        for r in range(n_records):
            gap = joint[r] - top[r]
            joint[r] = np.exp(gap) if (gap < 0) & (gap > -np.inf) else 1.0 * (gap == 0)
            total[r] += joint[r]
    for g in range(len(work.shares)):
        joint = work.shares[g]
        for r in range(n_records):
            joint[r] *= counts[r] / total[r]
    return _dot(counts, top, _START, n_records) + _sum_of_logs(counts, total)


@_compiled
def _risk_set(data: Problem, shares: Floats, by_profile: Floats, sums: Floats) -> None:
    """sums[k + 1] = Σ shares · by_profile over those at risk at step k."""
    _, record, profile, start, stop = data[1:6]
    sums[:] = 0.0
    for s in range(len(record)):
        value = shares[record[s]] * by_profile[profile[s]]
        sums[stop[s]] += value
        if start[s]:
            sums[start[s]] -= value
    total = 0.0
    for k in range(len(sums) - 1, 0, -1):
        total += sums[k]
        sums[k] = total


@_compiled
def _profile_jumps(data: Problem, onsets: Floats, work: _Work, jumps: Floats, sums: bool) -> None:
    """Equation (4). Without `sums`, the risk sets are those of the last call."""
    jumps[:] = 0.0
    for g in range(len(work.shares)):
        if sums:
            _risk_set(data, work.shares[g], work.relative[g], work.at_risk[g])
        ratio, at_risk = work.ratio[g], work.at_risk[g, 1:]
        for k in range(len(jumps)):
            jumps[k] += ratio[k] * at_risk[k]
    for k in range(len(jumps)):
        jumps[k] = onsets[k] / jumps[k]


@_compiled
def _derivatives(
    data: Problem, onsets: Floats, jumps: Floats, work: _Work
) -> tuple[Floats, Floats, Floats]:
    """Of (3) given (4): the onsets' summed terms, the score (5) and the lower information."""
    splines, firsts, lasts, n_steps = data.splines, data.first, data.last, len(jumps)
    n_splines, size = len(splines), len(firsts)
    observed, score, information = np.zeros(size), np.zeros(size), np.zeros((size, size))
    # Each term's expected sum over a step's onsets. Only its support is ever written or read.
    mean, term, sums = np.empty((size, n_steps)), np.empty(n_steps), np.empty(n_steps + 1)
    for i in range(size):
        mean[i, firsts[i] : lasts[i]] = 0.0
    if size > n_splines:
        _accumulate(jumps, work)
    for g in range(len(work.shares)):
        contrast, rate, shares = data.contrasts[g], _product(jumps, work.ratio[g]), work.shares[g]
        if size > n_splines:
            _add_profiles(data, g, work, observed[n_splines:], information[n_splines:])
        for j in range(n_splines, size):
            values = data.by_profile[g, j - n_splines]
            if _is_zero(values):
                continue
            _risk_set(data, shares, _product(work.relative[g], values), sums)
            _multiply(rate, sums[1:], term, firsts[j], lasts[j])
            _add(mean[j], 1.0, term)
            for i in range(n_splines):
                first, last = firsts[i], lasts[i]
                information[j, i] += contrast[i] * _dot(term, splines[i], first, last)
        if _is_zero(contrast):
            continue
        sums[:] = 0.0
        for r in range(len(shares)):
            sums[data.onset[r]] += shares[r]
        expected = _product(rate, work.at_risk[g, 1:])
        for i in range(n_splines):
            first, last = firsts[i], lasts[i]
            observed[i] += contrast[i] * _dot(sums[1:], splines[i], first, last)
            _multiply(expected, splines[i], term, first, last)
            _add(mean[i, first:last], contrast[i], term[first:last])
            for j in range(i + 1):
                shared = _dot(term, splines[j], max(first, firsts[j]), min(last, lasts[j]))
                information[i, j] += contrast[i] * contrast[j] * shared
    for i in range(size):
        first, last, row = firsts[i], lasts[i], mean[i]
        for k in range(np.uint64(first), np.uint64(last)):
            term[k] = row[k] / onsets[k]
        score[i] = observed[i] - _dot(term, onsets, first, last)
        for j in range(i + 1):
            shared = _dot(term, mean[j], max(first, firsts[j]), min(last, lasts[j]))
            information[i, j] -= shared
    return observed, score, information


@_compiled
def _multiply(first: Floats, second: Floats, product: Floats, start: int, stop: int) -> None:
    for k in range(np.uint64(start), np.uint64(stop)):
        product[k] = first[k] * second[k]


@_compiled
def _product(first: Floats, second: Floats) -> Floats:
    product = np.empty(len(first))
    _multiply(first, second, product, _START, len(first))
    return product


@_compiled
def _is_zero(values: Floats) -> bool:
    for value in values:  # noqa: SIM110 (Numba has no generators)
        if value:
            return False
    return True


@_compiled
def _add_profiles(data: Problem, g: int, work: _Work, observed: Floats, rows: Floats) -> None:
    """One genotype's part in the covariates' summed terms and in their rows of the information."""
    onset, record, profile, start, stop = data[1:6]
    design, shares, totals = data.by_profile[g], work.shares[g], work.totals[g]
    n_terms, n_profiles = design.shape
    onsets, exposure = np.zeros(n_profiles), np.zeros(n_profiles)
    for r in range(len(onset)):
        if onset[r]:
            onsets[profile[r]] += shares[r]
    for s in range(len(record)):
        exposure[profile[s]] += shares[record[s]] * (totals[stop[s]] - totals[start[s]])
    expected = _product(exposure, work.relative[g])
    for i in range(n_terms):
        observed[i] += _dot(onsets, design[i], _START, n_profiles)
        term = _product(expected, design[i])
        for j in range(i + 1):
            rows[i, len(data.splines) + j] += _dot(term, design[j], _START, n_profiles)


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
def _iterate(
    data: Problem, counts: Floats, onsets: Floats, work: _Work, now: Floats, then: Floats
) -> float:
    """One EM iteration from `now` into `then`. Returns the log-likelihood at `now`."""
    n_steps = len(onsets)
    theta, new, jumps = now[n_steps:], then[n_steps:], then[:n_steps]
    _predict(data, theta, work)
    value = _expect(data, counts, now[:n_steps], work) + _sum_of_logs(onsets, now[:n_steps])
    before = np.empty(n_steps)
    _profile_jumps(data, onsets, work, before, np.bool_(True))
    observed, score, information = _derivatives(data, onsets, before, work)
    step = _newton_step(score, information, theta, data.bound)
    largest = 0.0
    for j in range(len(step)):
        largest = max(largest, abs(step[j]))
    length = min(1.0, _MAX_MOVE / largest)
    for halving in range(31):
        gain = 0.0
        for j in range(len(step)):
            moved = theta[j] + (length * step[j] if halving < 30 else 0.0)
            new[j] = min(max(moved, -data.bound), data.bound)
            gain += observed[j] * (new[j] - theta[j])
        _predict(data, new, work)
        _profile_jumps(data, onsets, work, jumps, len(step) > len(data.splines))
        if largest < _SAFE_MOVE:
            break
        if gain + _sum_of_logs(onsets, jumps) >= _sum_of_logs(onsets, before):
            break
        length /= 2
    return value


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
def _kept(values: Floats) -> tuple[Ints, Ints]:
    """The positions of the values other than 0, and how many of them come before each node."""
    kept, before = np.empty(len(values), np.uint32), np.zeros(len(values) + 1, np.uint32)
    for k in range(len(values)):
        kept[before[k]] = k
        before[k + 1] = before[k] + (values[k] != 0)
    return kept[: before[-1]], before


@_compiled
def _take(values: Floats, chosen: Ints) -> Floats:
    part = np.empty(len(chosen), values.dtype)
    for k in range(len(chosen)):
        part[k] = values[chosen[k]]
    return part


@_compiled
def _columns(matrix: Floats, chosen: Ints) -> Floats:
    part = np.empty((len(matrix), len(chosen)))
    for row in range(len(matrix)):
        for column in range(len(chosen)):
            part[row, column] = matrix[row, chosen[column]]
    return part


@_compiled
def _used_part(data: Problem, counts: Floats) -> tuple[Problem, Floats, Floats, Ints]:
    """Without the records that count for nothing, and the steps that so have no onsets.

    Returns the problem, the counts, the onsets at each step, and the steps that are left.
    """
    onsets = np.zeros(data.splines.shape[1] + 1)
    for r in range(len(counts)):
        onsets[data.onset[r]] += counts[r]
    (records, number), (steps, node) = _kept(counts), _kept(onsets[1:])
    if len(records) < len(counts):
        segments = _kept(_take(counts, data.record))[0]
        data = Problem(
            _columns(data.log_prior, records),
            _take(node, _take(data.onset, records)),
            _take(number, _take(data.record, segments)),
            _take(data.profile, segments),
            _take(node, _take(data.start, segments)),
            _take(node, _take(data.stop, segments)),
            _columns(data.splines, steps),
            data.contrasts,
            _take(node, data.first).astype(np.int64),
            _take(node, data.last).astype(np.int64),
            data.by_profile,
            data.bound,
        )
    return data, _take(counts, records), _take(onsets[1:], steps), steps


@kernel(error_model="numpy", nogil=True)
def run_em(
    fields: tuple, counts: Floats, state: Floats, tolerance: float, limit: int
) -> tuple[float, int, bool]:
    """Improve `state` in place. Returns the log-likelihood, the iterations and if it converged.

    `fields` are a `Problem`'s, as a plain tuple, which Numba takes in far less time. Records with
    negative counts (delayed entry) void EM's guarantee of climbing, so the run gives up at the
    first fall.
    """
    data, counts, onsets, steps = _used_part(Problem(*fields), counts)
    n_genotypes, n_steps = len(data.log_prior), len(onsets)
    by_step, by_profile = (n_genotypes, n_steps + 1), (n_genotypes, data.by_profile.shape[2])
    work = _Work(
        np.zeros(by_step),
        np.zeros(by_step),
        np.zeros(by_profile),
        np.zeros(by_profile),
        np.zeros(data.log_prior.shape),
        np.zeros(by_step),
        np.zeros(by_step),
    )
    states = np.zeros((5, n_steps + len(data.first)))
    size = states.shape[1]
    for j in range(size):
        states[0, j] = state[np.int64(steps[j]) if j < n_steps else j - size]
    value = _iterate(data, counts, onsets, work, states[0], states[1])
    iterations, longest, earlier, converged = 1, 4.0, -np.inf, False
    while iterations < limit:
        middle = _iterate(data, counts, onsets, work, states[1], states[2])
        iterations += 1
        slack = tolerance + 1e-14 * abs(value)
        if not middle >= value - slack:
            break
        # Where the gains shrink as fast as Newton's, the last one bounds what is left.
        if middle - earlier < slack or middle - value < min(slack, (value - earlier) / 1000):
            value, converged = middle, True
            break
        length = _extrapolate(states, n_steps, longest, data.bound)
        earlier, value = value, _iterate(data, counts, onsets, work, states[3], states[4])
        iterations += 1
        kept = 3
        if value >= middle:
            longest *= 4 if length == longest else 1
        else:
            longest, kept = max(longest / 4, 1.0), 2
            value = _iterate(data, counts, onsets, work, states[2], states[3])
            iterations += 1
        for j in range(len(state)):
            states[0, j], states[1, j] = states[kept, j], states[kept + 1, j]
    state[:] = 0.0
    for j in range(size):
        state[np.int64(steps[j]) if j < n_steps else j - size] = states[int(converged), j]
    return value, iterations, converged
