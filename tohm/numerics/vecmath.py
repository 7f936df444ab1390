"""exp and log for compiled loops, accurate to a few units in the last place.

The C library's versions are opaque calls that keep a loop from using vector instructions. These
are plain arithmetic, which makes the solvers' inner loops several times faster.
"""

import math

import numpy as np

from tohm.numerics.jit import scalar

_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))


@scalar
def exp(x: float) -> float:
    """e**x, with x clipped to [-700, 700]."""
    x = -700.0 if x < -700.0 else (700.0 if x > 700.0 else x)
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    total = 0.0
    for coefficient in _EXP_SERIES:
        total = total * r + coefficient
    return total * np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)


@scalar
def log(x: float) -> float:
    """The natural log of a finite x, with x raised to at least 1e-300."""
    bits = np.float64(1e-300 if x < 1e-300 else x).view(np.int64)
    k = (bits - _SQRT_HALF_BITS) >> 52
    m = np.int64(bits - (k << 52)).view(np.float64)  # x = m 2**k with m near 1
    s = (m - 1) / (m + 1)
    total = 0.0
    for coefficient in _ATANH_SERIES:
        total = total * (s * s) + coefficient
    return float(np.int32(k)) * math.log(2) + s * total
