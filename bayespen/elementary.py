"""exp and log for Numba kernels, without a call or a branch, so that loops over them vectorise.

Numba's cache notices changes to a kernel's own file only. After an edit here, touch those files.
"""

import math

import numpy as np
from numba import njit

# Adding this rounds a float to a whole number, which then stands in its lowest bits.
_ROUNDER = 1.5 * 2.0**52
_LOG_2_HIGH, _LOG_2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(1, 14))
_ATANH_SERIES = tuple(2 / power for power in range(1, 26, 2))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))

_helper = njit(
    fastmath={"contract"},
    forceinline=True,
    error_model="numpy",
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)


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
