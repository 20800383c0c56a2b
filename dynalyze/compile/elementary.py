"""Elementary functions in vector arithmetic. The C library's take one number at a time."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from dynalyze.compile import jit
from dynalyze.compile.routines import INTEGER, REAL, Value

# Adding this rounds to an integer k, and leaves k in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
# π/2 in three parts. The first two have so few bits that their multiples are exact up to `LARGEST_ANGLE`.
_QUARTER_TURN = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
LARGEST_ANGLE = 1e6
_USUAL_ROUNDING, _TO_NEAREST = 4, 8  # as AVX-512 spells them
# 2**r = (P + r·Q)/(P - r·Q) to 4e-18 for |r| <= 1/2, by interpolation at Chebyshev's points. These are the
# coefficients of P and Q in r², and the last of P is 1.
_EVEN = (4368.211481512065, 233.18420261756)
_ODD = (1513.9067362498347, 20.202065112551868, 0.023093349188131034)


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


def _clipped(x: Value, low: float, high: float) -> Value:
    """NaN is passed on."""
    x = (x > high).select(x.like(high), x)
    return (x < low).select(x.like(low), x)


def _near_one(r: Value, unit: float, factor: float) -> Value:
    """factor·exp(unit·r). The even and the odd terms are two independent chains."""
    square, c = r * r, [factor * coefficient * unit**n for n, coefficient in enumerate(_exp_coefficients())]
    return _polynomial(square, c[1::2]) * r + _polynomial(square, c[::2])


def _from_exponent(shifted: Value) -> Value:
    return (_bits(shifted) << 52).cast("bitcast", shifted.type)


def exponential(x: Value) -> Value:
    """exp(x) with no call. It overflows to infinity and passes NaN on; it underflows only to 3e-308."""
    x = _clipped(x, -708.0, 710.0)
    shifted = x * (1 / math.log(2)) + (_ROUNDER + 1022)  # its lowest bits are the exponent of 2**(k - 1)
    k = shifted - (_ROUNDER + 1022)
    r = k * -math.log(2) + x  # its error is no larger than that of rounding x itself
    return _near_one(r, 1, 2) * _from_exponent(shifted)


def _avx512(name: str, *arguments: Value | int) -> Value:
    """One of its instructions, on each register of the vectors."""
    vectors = [argument for argument in arguments if isinstance(argument, Value)]
    routine = vectors[0].routine
    if vectors[0].lanes > 8:
        halves = zip(*(a.halves() if isinstance(a, Value) else (a, a) for a in arguments), strict=True)
        return Value.joined(*(_avx512(name, *half) for half in halves))
    given = [a if isinstance(a, Value) else routine.constant(a, "i32") for a in arguments]
    unmasked = [vectors[0], routine.constant(-1, "i8"), routine.constant(_USUAL_ROUNDING, "i32")]
    if name == "rcp14":  # which is too rough to need a rule for rounding
        return routine.external("llvm.x86.avx512.rcp14.pd.512", vectors[0].type, *given, *unmasked[:2])
    return routine.external(f"llvm.x86.avx512.mask.{name}.pd.512", vectors[0].type, *given, *unmasked)


def quotient(a: Value, b: Value) -> Value:
    """a/b, but for the last bit or two. Intel's divider takes as long as 32 multiply-adds; AMD's is quick."""
    name, features = jit.host()
    if a.lanes < 8 or "+avx512f" not in features or name.startswith("znver"):
        return a / b
    inverse = _avx512("rcp14", b)
    error, rough = b.like(1.0) - b * inverse, a * inverse
    square = error * error
    # The error is not finite if b is 0 or infinite, and then the rough quotient is the right one.
    better = rough * error + rough
    return (square < 1.0).select(better * square + better, rough)


def _split_power(y: Value) -> tuple[Value, Callable[[Value], Value], float]:
    """r, a function and a factor, where 2**y = function(factor·2**r) and |r| <= 1/2."""
    if y.lanes >= 8 and "+avx512dq" in jit.host()[1]:
        r = _avx512("reduce", y, _TO_NEAREST)
        return r, lambda x: _avx512("scalef", x, y - r), 1
    y = _clipped(y, -1021.4, 1024.4)
    shifted = y + (_ROUNDER + 1022)
    return y - (shifted - (_ROUNDER + 1022)), lambda x: x * _from_exponent(shifted), 2


def power_of_two(y: Value) -> Value:
    """2**y. It overflows to infinity and passes NaN on."""
    r, scaled, factor = _split_power(y)
    return scaled(_near_one(r, math.log(2), factor))


def falling(y: Value) -> Value:
    """1/(1 + 2**y). It has to divide anyway, and 2**r as a quotient takes half the terms of a polynomial."""
    r, scaled, factor = _split_power(y)
    square = r * r
    even, odd = (square + _EVEN[1]) * square + _EVEN[0], _polynomial(square, _ODD)
    below = even - odd * r if factor == 1 else (even - odd * r) * (1 / factor)
    return quotient(below, scaled(odd * r + even) + below)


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
