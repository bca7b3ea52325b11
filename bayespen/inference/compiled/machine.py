"""The one function that Numba compiles: it runs a list of vector operations on one array.

Every model is such a list, so a new model, prior or data set compiles nothing.

It has its own exp and log, without a call or a branch, so that loops over them vectorise. With
those of the C library a gradient takes twice as long. They must stay in this file, because
Numba's cache does not notice changes to any other.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from bayespen.jit import kernel

# A step is (code, n, m, out, a, b, c). Its last four entries are offsets into the memory, or into
# the indices where noted. These work entry by entry on vectors of length n.
ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, POWER, LESS, AT_MOST, EQUAL, WHERE = range(10)
EXP, LOG, LOG1P, EXPM1, SQRT, CUMSUM = range(10, 16)
# a·b + c for single numbers b and c.
AFFINE = 16
# The entries at the indices from a.
GATHER = 17
# For n runs of the indices from a, whose ends are the indices from b: their sums, or largest.
SUM_RUNS, MAX_RUNS = 18, 19
# a @ b for an n by m matrix, stored row by row or column by column.
ROWS_TIMES, COLUMNS_TIMES = 20, 21
# For positions b, held in the memory, in a vector of length m: a[b], and zeros with a added at b.
TAKE, SPREAD = 22, 23

# Unsigned offsets spare Numba the test for negative ones, which would stop vectorisation.
_ONE, _TWO, _FOUR = np.uint64(1), np.uint64(2), np.uint64(4)

# Adding this rounds a float to a whole number, which then stands in its lowest bits.
_ROUNDER = 1.5 * 2.0**52
_LOG_2_HIGH, _LOG_2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(1, 14))
_ATANH_SERIES = tuple(2 / power for power in range(1, 26, 2))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_helper = njit(fastmath={"contract"}, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


@_helper
def _series(x: float, c: tuple[float, ...]) -> float:
    """A polynomial of degree 12, in Estrin's order, whose products do not wait on each other."""
    square = x * x
    fourth = square * square
    low = (c[1] + c[2] * x) + (c[3] + c[4] * x) * square
    middle = (c[5] + c[6] * x) + (c[7] + c[8] * x) * square
    high = (c[9] + c[10] * x) + (c[11] + c[12] * x) * square
    return c[0] + x * (low + (middle + high * fourth) * fourth)


@_helper
def exp(x: float) -> float:
    """As 2^k · exp(rest), for a small rest."""
    x = -746.0 if x < -746.0 else x
    x = 710.0 if x > 710.0 else x
    # 2^k is taken in two factors, either of which is a normal number.
    first = x * (0.5 / _LOG_2_HIGH) + _ROUNDER
    second = x * (1 / _LOG_2_HIGH) + _ROUNDER
    k = second - _ROUNDER
    rest = (x - k * _LOG_2_HIGH) - k * _LOG_2_LOW
    value = 1 + rest * _series(rest, _EXP_SERIES)
    half, whole = np.float64(first).view(np.int64), np.float64(second).view(np.int64)
    value *= np.int64((half + 1023) << 52).view(np.float64)
    return value * np.int64((whole - half + 1023) << 52).view(np.float64)


@_helper
def expm1(x: float) -> float:
    """The series itself near 0, where subtracting 1 would lose digits."""
    near, far = x * _series(x, _EXP_SERIES), exp(x) - 1
    return near if abs(x) < 0.34 else far


@_helper
def log(x: float) -> float:
    """As k·log 2 + 2·atanh((m − 1) / (m + 1)) for x = 2^k·m with m near 1."""
    tiny = x < 1e-300
    bits = np.float64(x * 2.0**64 if tiny else x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    m = np.int64(bits - (exponent << 52)).view(np.float64)
    k = np.int64(exponent + _ROUNDER_BITS).view(np.float64) - _ROUNDER - (64.0 if tiny else 0.0)
    ratio = (m - 1) / (m + 1)
    value = k * _LOG_2_HIGH + (ratio * _series(ratio * ratio, _ATANH_SERIES) + k * _LOG_2_LOW)
    value = value if x < np.inf else x
    return value if x > 0 else -np.inf if x == 0 else np.nan


@_helper
def _position(index: float, length: Any) -> Any:
    """Counted from the end if negative, and never outside the vector."""
    index = index + length if index < 0 else index
    return np.uint64(index if 0 <= index < length else 0.0)


@njit(fastmath={"contract", "reassoc"}, no_cpython_wrapper=True, **_OPTIONS)
def _dot(x: Any, a: Any, b: Any, n: Any) -> float:
    total = 0.0
    for i in range(n):
        total += x[a + i] * x[b + i]
    return total


@kernel(nogil=True, fastmath={"contract"}, **_OPTIONS)
def run(steps: Any, x: Any, indices: Any) -> None:
    """Carry out the steps on the memory `x`. No step's result overlaps its operands."""
    for step in range(len(steps)):
        code, n, m = np.int64(steps[step, 0]), steps[step, 1], steps[step, 2]
        out, a, b, c = steps[step, 3], steps[step, 4], steps[step, 5], steps[step, 6]
        if code == ADD:
            for i in range(n):
                x[out + i] = x[a + i] + x[b + i]
        elif code == SUBTRACT:
            for i in range(n):
                x[out + i] = x[a + i] - x[b + i]
        elif code == MULTIPLY:
            for i in range(n):
                x[out + i] = x[a + i] * x[b + i]
        elif code == DIVIDE:
            for i in range(n):
                x[out + i] = x[a + i] / x[b + i]
        elif code == AFFINE:
            slope, shift = x[b], x[c]
            for i in range(n):
                x[out + i] = x[a + i] * slope + shift
        elif code == GATHER:
            for i in range(n):
                x[out + i] = x[indices[a + i]]
        elif code == MAXIMUM:
            for i in range(n):
                left, right = x[a + i], x[b + i]
                x[out + i] = left if (left > right) | (left != left) else right
        elif code == WHERE:
            for i in range(n):
                left, right = x[b + i], x[c + i]
                x[out + i] = left if x[a + i] != 0 else right
        elif LESS <= code <= EQUAL:
            less, equal = 1.0 if code != EQUAL else 0.0, 1.0 if code != LESS else 0.0
            for i in range(n):
                left, right = x[a + i], x[b + i]
                x[out + i] = less if left < right else equal if left == right else 0.0
        elif code == EXP:
            for i in range(n):
                x[out + i] = exp(x[a + i])
        elif code == LOG:
            for i in range(n):
                x[out + i] = log(x[a + i])
        elif code == LOG1P:
            for i in range(n):
                # The second term restores what adding 1 rounded away.
                whole = 1 + x[a + i]
                lost = (x[a + i] - (whole - 1)) / whole
                x[out + i] = log(whole) + (lost if lost == lost else 0.0)
        elif code == EXPM1:
            for i in range(n):
                x[out + i] = expm1(x[a + i])
        elif code == SQRT:
            for i in range(n):
                x[out + i] = math.sqrt(x[a + i])
        elif code == POWER:
            for i in range(n):
                x[out + i] = x[a + i] ** x[b + i]
        elif code == CUMSUM:
            total = 0.0
            for i in range(n):
                total += x[a + i]
                x[out + i] = total
        elif code == SUM_RUNS:
            for i in range(n):
                total = 0.0
                for j in range(a + indices[b + i], a + indices[b + i + _ONE]):
                    total += x[indices[j]]
                x[out + i] = total
        elif code == MAX_RUNS:
            for i in range(n):
                total = -np.inf
                for j in range(a + indices[b + i], a + indices[b + i + _ONE]):
                    left = x[indices[j]]
                    total = left if (left > total) | (left != left) else total
                x[out + i] = total
        elif code == TAKE:
            for i in range(n):
                x[out + i] = x[a + _position(x[b + i], m)]
        elif code == SPREAD:
            for i in range(n):
                x[out + i] = 0.0
            for i in range(m):
                x[out + _position(x[b + i], n)] += x[a + i]
        elif code == ROWS_TIMES:
            for i in range(n):
                x[out + i] = _dot(x, a + i * m, b, m)
        elif code == COLUMNS_TIMES:
            for i in range(n):
                x[out + i] = 0.0
            for j in range(m // _FOUR):
                at, column = b + _FOUR * j, a + _FOUR * j * n
                p, q, r, s = x[at], x[at + _ONE], x[at + _TWO], x[at + _TWO + _ONE]
                for i in range(n):
                    first, third = column + i, column + n + n + i
                    x[out + i] += x[first] * p + x[first + n] * q + x[third] * r + x[third + n] * s
            for j in range(m - m % _FOUR, m):
                slope, column = x[b + j], a + j * n
                for i in range(n):
                    x[out + i] += x[column + i] * slope
