"""Bounds on an expression of time over many intervals at once. They may be wide, but miss nothing."""

import functools
import math
from collections.abc import Callable, Mapping

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from dynalyze.symbolic.functions import exprel, where

Array = NDArray[np.float64]
Bounds = tuple[Array, Array]

_MONOTONIC: dict[type, Callable[[Array], Array]] = {
    **{sp.exp: np.exp, sp.log: np.log, sp.sinh: np.sinh, sp.tanh: np.tanh, sp.sign: np.sign},
    **{sp.asin: np.arcsin, sp.acos: np.arccos, sp.atan: np.arctan, sp.floor: np.floor, sp.ceiling: np.ceil},
    **{sp.asinh: np.arcsinh, sp.acosh: np.arccosh, sp.atanh: np.arctanh},
    sp.erf: np.vectorize(math.erf, otypes=[float]),
    sp.erfc: np.vectorize(math.erfc, otypes=[float]),
    exprel: lambda x: np.where(x == 0, 1.0, np.expm1(x) / x),
}


def _hull(*values: Array) -> Bounds:
    return functools.reduce(np.fmin, values), functools.reduce(np.fmax, values)


def _unbounded(is_so: NDArray[np.bool_], bounds: Bounds) -> Bounds:
    return np.where(is_so, -np.inf, bounds[0]), np.where(is_so, np.inf, bounds[1])


def _holds(bounds: Bounds, point: float, period: float) -> NDArray[np.bool_]:
    return np.floor((bounds[1] - point) / period) >= np.ceil((bounds[0] - point) / period)


def _product(a: Bounds, b: Bounds) -> Bounds:
    return _hull(a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1])


def _magnitude(a: Bounds) -> Bounds:
    return np.maximum(0, np.maximum(a[0], -a[1])), np.maximum(-a[0], a[1])


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    if np.ndim(exponent[0]) or exponent[0] % 1:
        base = np.maximum(base[0], 0), base[1]
    elif exponent[0] % 2 == 0:
        base = _magnitude(base)
    pole = (exponent[0] < 0) & (base[0] < 0) & (base[1] >= 0)
    return _unbounded(pole, _hull(*(b**e for b in base for e in exponent)))


def _sine(a: Bounds, shift: float) -> Bounds:
    low, high = _hull(np.sin(a[0] + shift), np.sin(a[1] + shift))
    trough, crest = (_holds(a, side * np.pi / 2 - shift, 2 * np.pi) for side in (-1, 1))
    return np.where(trough, -1.0, low), np.where(crest, 1.0, high)


def _apply(function: type, a: Bounds, *rest: Bounds) -> Bounds:
    if function in _MONOTONIC:
        if function is sp.log:
            a = np.maximum(a[0], 0), a[1]
        return _hull(*map(_MONOTONIC[function], a))
    if function in (sp.Add, sp.Max, sp.Min):
        combine = {sp.Add: np.add, sp.Max: np.maximum, sp.Min: np.minimum}[function]
        low, high = (functools.reduce(combine, ends) for ends in zip(a, *rest, strict=True))
        return low, high
    if function is sp.Mul:
        return functools.reduce(_product, rest, a)
    if function is sp.Pow:
        return _power(a, *rest)
    if function in (sp.sin, sp.cos):
        return _sine(a, 0.0 if function is sp.sin else np.pi / 2)
    if function is sp.tan:
        return _unbounded(_holds(a, np.pi / 2, np.pi), _hull(*map(np.tan, a)))
    if function is sp.Abs:
        return _magnitude(a)
    if function is sp.cosh:
        return _hull(*map(np.cosh, _magnitude(a)))
    if function is sp.Heaviside:
        return _hull(*(np.heaviside(end, rest[0][0]) for end in a))
    if function is where:
        never, always = (a[0] == 0) & (a[1] == 0), (a[0] > 0) | (a[1] < 0)
        either = _hull(*rest[0], *rest[1])
        low, high = (np.where(never, rest[1][k], np.where(always, rest[0][k], either[k])) for k in (0, 1))
        return low, high
    if function is sp.atan2:
        cut = (a[0] < 0) & (a[1] >= 0) & (rest[0][0] <= 0)
        return _unbounded(cut, _hull(*(np.arctan2(y, x) for y in a for x in rest[0])))
    return a if function is sp.re else (0 * a[0], 0 * a[1])


def enclose(
    expression: sp.Expr, times: Bounds, parameters: Mapping[str, float], definitions: Mapping[str, sp.Expr]
) -> Bounds:
    """The least and greatest value that the expression can take between times[0] and times[1]."""
    done: dict[sp.Expr, Bounds] = {}

    def visit(node: sp.Expr) -> Bounds:
        if node not in done:
            if node.is_Symbol and node.name not in parameters:
                done[node] = times if node.name == "t" else visit(definitions[node.name])
            elif node.is_Atom:
                value = np.array(parameters[node.name] if node.is_Symbol else float(node))
                done[node] = value, value
            else:
                done[node] = _apply(node.func, *map(visit, node.args))
        return done[node]

    with np.errstate(all="ignore"):
        return visit(expression)
