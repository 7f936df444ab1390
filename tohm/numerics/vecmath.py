"""exp and log for compiled loops, accurate to a few units in the last place.

The C library's versions are opaque calls that keep a loop from using vector instructions. These
are plain arithmetic, which makes the solvers' inner loops several times faster.

Both split off a power of two, which a double holds in its exponent bits, and sum a short series
for what remains (the standard "range reduction"):

    exp(x) = 2^k exp(r)              x = k log 2 + r,   |r| <= (log 2) / 2
    log(x) = k log 2 + 2 atanh(s)    x = 2^k m,   1/sqrt(2) <= m < sqrt(2),   s = (m - 1) / (m + 1)

with k an integer, exp(r) = 1 + r + r^2/2! + ... and atanh(s) = s + s^3/3 + s^5/5 + ...
"""

import math

import numpy as np

from tohm.numerics.jit import scalar

#: The layout of an IEEE double: its exponent, plus the bias, stands above the mantissa's bits.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023

#: Arguments are held within these, so that results and the powers 2^k are normal doubles, whose
#: range is about exp(-708) to exp(709), or 1e-308 to 1e308.
_MAX_EXP_ARGUMENT = 700.0
_MIN_LOG_ARGUMENT = 1e-300

#: log 2 as a sum of two doubles. The first ends in zero bits, so its product with k is exact.
_LOG2_HIGH = 6.93147180369123816490e-01
_LOG2_LOW = 1.90821492927058770002e-10

#: Doubles of this size are whole numbers, so adding it rounds to the nearest integer, and leaves
#: that integer in the low bits of the sum.
_ROUNDING_SHIFT = 1.5 * 2.0**_MANTISSA_BITS

#: The bits of 1/sqrt(2), the lower end of the range of m.
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

#: The coefficients of exp(r) in r, and of 2 atanh(s) / s in s^2, highest power first as Horner's
#: rule takes them. Over the reduced ranges, the first term left out is at the level of rounding.
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ATANH_SERIES = tuple(2 / power for power in range(19, 0, -2))


@scalar
def exp(x: float) -> float:
    """e**x, with x clipped to [-700, 700]."""
    if x < -_MAX_EXP_ARGUMENT:
        x = -_MAX_EXP_ARGUMENT
    elif x > _MAX_EXP_ARGUMENT:
        x = _MAX_EXP_ARGUMENT

    shifted = x * (1 / math.log(2)) + _ROUNDING_SHIFT
    k = shifted - _ROUNDING_SHIFT
    r = (x - k * _LOG2_HIGH) - k * _LOG2_LOW

    exp_r = 0.0
    for coefficient in _EXP_SERIES:
        exp_r = exp_r * r + coefficient

    # The low bits of `shifted` hold k. Biased and moved into the exponent, they spell 2^k.
    power_bits = (np.float64(shifted).view(np.int64) + _EXPONENT_BIAS) << _MANTISSA_BITS
    return exp_r * np.int64(power_bits).view(np.float64)


@scalar
def log(x: float) -> float:
    """The natural log of a finite x, with x raised to at least 1e-300."""
    floored = _MIN_LOG_ARGUMENT if x < _MIN_LOG_ARGUMENT else x
    bits = np.float64(floored).view(np.int64)

    # k counts the doublings from 1/sqrt(2) to x. Taking it off the exponent leaves m.
    k = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    m = np.int64(bits - (k << _MANTISSA_BITS)).view(np.float64)
    s = (m - 1) / (m + 1)

    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = series * (s * s) + coefficient

    # Vector units that cannot convert 64-bit integers to doubles can convert 32-bit ones.
    return float(np.int32(k)) * math.log(2) + s * series
