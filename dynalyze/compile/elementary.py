"""Elementary functions in vector arithmetic. The C library's take one number at a time."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from dynalyze.compile.routines import INTEGER, REAL, Value

# Adding this rounds to an integer k, and leaves k in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
# π/2 in three parts. The first two have so few bits that their multiples are exact up to `LARGEST_ANGLE`.
_QUARTER_TURN = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
LARGEST_ANGLE = 1e6


def _bits(x: Value) -> Value:
    return x.cast("bitcast", x.type.replace(REAL, INTEGER))


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


@functools.cache
def _exp_coefficients() -> list[float]:
    """exp(r) for |r| < ln(2)/2, to rounding error: its Taylor series, economised to degree 11."""
    reach = math.log(2) / 2
    tail = [0.0] * 12 + [reach**k / math.factorial(k) for k in range(12, 20)]
    folded = np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.poly2cheb(tail)[:12])
    return [1 / math.factorial(k) + float(folded[k]) / reach**k for k in range(12)]


def exponential(x: Value) -> Value:
    """exp(x) with no call. It overflows to infinity and passes NaN on; it underflows only to 3e-308."""
    x = (x > 710.0).select(x.like(710.0), x)
    x = (x < -708.0).select(x.like(-708.0), x)
    shifted = x * (1 / math.log(2)) + (_ROUNDER + 1022)  # its lowest bits are the exponent of 2**(k - 1)
    k = shifted - (_ROUNDER + 1022)
    r = k * -math.log(2) + x  # its error is no larger than that of rounding x itself
    # The even and the odd terms are two independent chains. The factor 2 makes up for 2**(k - 1).
    square, c = r * r, [2 * coefficient for coefficient in _exp_coefficients()]
    even, odd = x.like(c[10]), x.like(c[11])
    for degree in range(8, -1, -2):
        even, odd = even * square + c[degree], odd * square + c[degree + 1]
    scale = (_bits(shifted) << 52).cast("bitcast", x.type)
    return (odd * r + even) * scale


def hyperbolic_cosine(x: Value) -> Value:
    return exponential(x - math.log(2)) + exponential(x.like(-math.log(2)) - x)


def hyperbolic_tangent(x: Value) -> Value:
    """By its series where the closed form would cancel."""
    square, series = x * x, x.like(62 / 2835)
    for coefficient in (-17 / 315, 2 / 15, -1 / 3, 1):
        series = series * square + coefficient
    return (square < 0.002).select(x * series, x.like(1.0) - x.like(2.0) / (exponential(x + x) + 1.0))


def _quarter_turns(x: Value, ahead: int) -> Value:
    """sin(x + ahead·π/2), from the Taylor series within an eighth of a turn."""
    shifted = x * (2 / math.pi) + _ROUNDER
    for part in _QUARTER_TURN:
        x = (shifted - _ROUNDER) * -part + x
    square, quarter = x * x, _bits(shifted) + ahead
    odd, even = ([(-1) ** k / math.factorial(2 * k + first) for k in range(9)] for first in (1, 0))
    value = (
        (quarter & 1)
        .equals(0)
        .select(x * square * _polynomial(square, odd[1:8]) + x, _polynomial(square, even))
    )
    return (_bits(value) ^ (quarter & 2) << 62).cast("bitcast", x.type)


def sine(x: Value) -> Value:
    return _quarter_turns(x, 0)


def cosine(x: Value) -> Value:
    return _quarter_turns(x, 1)


def logarithm(x: Value) -> Value:
    """For a normal x = m·2**k > 0, with m within a factor √2 of 1, whose log is 2·atanh((m - 1)/(m + 1))."""
    one, low = (int(np.float64(value).view(np.int64)) for value in (1, 0.5**0.5))
    bits = _bits(x) + (one - low)
    m = ((bits & 2**52 - 1) + low).cast("bitcast", x.type)
    k = (bits >> 52 | _bits(x.like(_ROUNDER))).cast("bitcast", x.type) - (_ROUNDER + 1023)
    s = (m - 1.0) / (m + 1.0)
    return k * math.log(2) + s * _polynomial(s * s, [2 / (2 * n + 1) for n in range(11)])


def power(base: Value, exponent: Value) -> Value:
    """For a base that `logarithm` takes. The relative error grows with the result's logarithm, to 2e-13."""
    return exponential(exponent * logarithm(base))
