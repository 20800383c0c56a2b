"""Periodic, piecewise polynomial functions on [0, 1], and the meshes that suit them.

A function is an array `pieces` of shape (intervals, 5, components): its values at the left end of each
interval and at the interval's four Gauss points.
"""

import math

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from dynalyze.compile.compiled import compiled, inner
from dynalyze.linalg.basics import Array, Indices

DEGREE = 4
NO_JUMPS = np.empty(0, int)
FEWEST_INTERVALS, MOST_INTERVALS = 12, 1500
FEWEST_IN_STRETCH = 3  # intervals between two jumps
_RELATIVE = 30.0  # a size, over the value that it goes with
_SPARE = 4  # intervals spread evenly over the period, so that none is long where the orbit rests


def _integration_matrix(points: Array) -> Array:
    """The Butcher matrix of collocation at these points."""
    powers = np.arange(1, len(points) + 1)
    return (points[:, None] ** powers / powers) @ np.linalg.inv(np.vander(points, increasing=True))


GAUSS, WEIGHTS = (legendre.leggauss(DEGREE)[0] + 1) / 2, legendre.leggauss(DEGREE)[1] / 2
RADAU = (np.sort(legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real) + 1) / 2
GAUSS_MATRIX, RADAU_MATRIX = _integration_matrix(GAUSS), _integration_matrix(RADAU)
KNOTS = np.append(0.0, GAUSS)
_TO_MONOMIALS = np.linalg.inv(np.vander(KNOTS, increasing=True))
_TO_SLOPES = _TO_MONOMIALS[1:] * np.arange(1, DEGREE + 1)[:, None]
_TO_FOURTH = _TO_MONOMIALS[-1] * math.factorial(DEGREE)
_ROUNDING = 1e-15 * np.abs(_TO_FOURTH).sum()  # relative noise in the fourth derivative, on an interval of 1
TO_RIGHT_END = _TO_MONOMIALS.sum(axis=0)
SCHEME = GAUSS_MATRIX, TO_RIGHT_END

# Within an interval the error is this times h⁵|x⁽⁵⁾| (Ascher, Mattheij and Russell 1995, section 9.3).
_ERROR_CONSTANT = np.abs(np.polyval(np.polyint(np.poly(GAUSS)), GAUSS)).max() / math.factorial(DEGREE)


def uniform(intervals: int) -> Array:
    return np.linspace(0.0, 1.0, intervals + 1)


def widths(mesh: Array) -> Array:
    return mesh[1:] - mesh[:-1]


def running_total(values: Array) -> Array:
    """The inverse of `widths`, from 0."""
    totals = np.zeros(len(values) + 1)
    np.add.accumulate(values, out=totals[1:])
    return totals


def times(mesh: Array, fractions: Array = KNOTS) -> Array:
    """Shape (intervals, fractions)."""
    return mesh[:-1, None] + widths(mesh)[:, None] * fractions


def subdivided(mesh: Array, counts: ArrayLike) -> Array:
    """The mesh with each interval cut into equal parts."""
    edges = np.zeros(len(mesh), int)
    edges[1:] = counts
    edges = edges.cumsum()
    return np.interp(np.arange(edges[-1] + 1), edges, mesh)


@inner
def _lagrange(knot: int, s: float, width: float) -> float:
    a, b, c, d = (
        _TO_MONOMIALS[1, knot],
        _TO_MONOMIALS[2, knot],
        _TO_MONOMIALS[3, knot],
        _TO_MONOMIALS[4, knot],
    )
    return (
        (a + s * (2 * b + s * (3 * c + s * 4 * d))) / width if width else s * (a + s * (b + s * (c + s * d)))
    )


@inner
def interpolate(piece: Array, fraction: float, width: float, out: Array) -> None:
    """The value at a fraction of one interval; or, given the interval's width, the slope."""
    a, b = _lagrange(1, fraction, width), _lagrange(2, fraction, width)
    c, d = _lagrange(3, fraction, width), _lagrange(4, fraction, width)
    for r in range(len(out)):
        left = piece[0, r]
        change = a * (piece[1, r] - left) + b * (piece[2, r] - left) + c * (piece[3, r] - left)
        out[r] = change + d * (piece[4, r] - left) + (0.0 if width else left)


@compiled
def _evaluate(mesh: Array, pieces: Array, at: Array, slope: bool, after: bool, out: Array) -> None:
    j = 0
    for point in range(len(at)):
        while j > 0 and (at[point] < mesh[j] if after else at[point] <= mesh[j]):
            j -= 1
        while j < len(pieces) - 1 and (at[point] >= mesh[j + 1] if after else at[point] > mesh[j + 1]):
            j += 1
        width = mesh[j + 1] - mesh[j]
        interpolate(pieces[j], (at[point] - mesh[j]) / width, width if slope else 0.0, out[point])


def evaluate(mesh: Array, pieces: Array, at: Array, slope: bool = False, after: bool = True) -> Array:
    """The function, or its derivative, at times in [0, 1]. Shape (*at.shape, components).

    At a mesh point it is the value `after` any jump, or else that before.
    """
    out = np.empty((at.size, pieces.shape[2]))
    mesh, pieces = np.ascontiguousarray(mesh), np.ascontiguousarray(pieces)
    _evaluate(mesh, pieces, at.ravel(), slope, after, out)
    return out.reshape(*at.shape, pieces.shape[2])


def basis(fractions: Array, slope: bool = False) -> Array:
    """What takes an interval's five values to those at these fractions of it, or to the slopes."""
    matrix = _TO_SLOPES if slope else _TO_MONOMIALS
    return np.vander(fractions, len(matrix), increasing=True) @ matrix


@compiled
def first_harmonic(h: Array, pieces: Array, rise: Array, scale: Array, sums: Array) -> float:
    """Its scaled root mean square, over the components of `rise`, which is what each gains in a period."""
    start = 0.0
    for j in range(len(h)):
        for i in range(DEGREE):
            time, weight = start + h[j] * GAUSS[i], h[j] * WEIGHTS[i]
            cosine, sine = weight * math.cos(2 * math.pi * time), weight * math.sin(2 * math.pi * time)
            for r in range(len(rise)):
                value = (pieces[j, i + 1, r] - pieces[0, 0, r] - time * rise[r]) / scale[r]
                sums[0, r] += cosine * value
                sums[1, r] += sine * value
        start += h[j]
    total = 0.0
    for r in range(len(rise)):
        total += sums[0, r] ** 2 + sums[1, r] ** 2
    return math.sqrt(2 * total)


@compiled
def _slopes(h: Array, pieces: Array, out: Array) -> None:
    for j in range(len(h)):
        for i in range(DEGREE + 1):
            interpolate(pieces[j], KNOTS[i], h[j], out[j, i])


def slopes(h: Array, pieces: Array) -> Array:
    """The derivative on a mesh of widths h, in the shape of `pieces`."""
    _slopes(h, np.ascontiguousarray(pieces), out := np.empty(pieces.shape))
    return out


def quadrature(h: Array) -> Array:
    """Weights for values at the Gauss points, shape (intervals, 4, 1)."""
    return h[:, None, None] * WEIGHTS[:, None]


def mean(mesh: Array, pieces: Array) -> Array:
    return widths(mesh) @ (WEIGHTS @ pieces[:, 1:])


def moments(mesh: Array, pieces: Array) -> tuple[Array, Array]:
    """Each component's mean and spread, which do not depend on where the period begins."""
    means = mean(mesh, pieces)
    return means, np.sqrt(mean(mesh, (pieces - means) ** 2))


def mismatch(mesh: Array, pieces: Array, turns: int) -> float:
    """The mean difference between a function and itself a turn later, if it is run through so many times."""
    later = evaluate(mesh, pieces, (times(mesh, GAUSS) + 1 / turns) % 1)
    return float((np.abs(later - pieces[:, 1:]).max(axis=-1) @ WEIGHTS).mean())


@compiled
def _fifth_roots(
    widths: Array, pieces: Array, least: Array, most: Array, jumps: Indices, roots: Array
) -> None:
    """The error's density at each end of an interval comes from the jump in the fourth derivative there."""
    for j in range(len(pieces)):
        before = j - 1 if j else len(pieces) - 1
        h, g, jump = widths[j], widths[before], 0.0
        for r in range(len(most)):
            right = left = 0.0
            size = min(max(_RELATIVE * abs(pieces[j, 0, r]), least[r]), most[r])
            for knot in range(DEGREE + 1):
                right += _TO_FOURTH[knot] * pieces[j, knot, r]
                left += _TO_FOURTH[knot] * pieces[before, knot, r]
            right, left, shorter = right / (h * h * h * h), left / (g * g * g * g), h if h < g else g
            gap = (abs(right - left) - _ROUNDING * abs(pieces[j, 0, r]) / shorter**4) / size
            jump = jump if gap <= jump else gap
        roots[0, j] = (_ERROR_CONSTANT * jump * 2 / (h + g)) ** (1 / (DEGREE + 1))
    for j in range(len(pieces)):
        roots[1, j] = roots[0, j + 1 if j + 1 < len(pieces) else 0]
    for k in range(len(jumps)):
        # A spike may steepen all the way to its reset, so the trend before that is carried on.
        j, before = jumps[k], jumps[k] - 1 if jumps[k] else len(pieces) - 1
        roots[1, j] = min(max(roots[0, j] / (roots[0, before] + 1e-300), 1.0), 3.0) * roots[0, j]
    for k in range(len(jumps)):
        after = jumps[k] + 1 if jumps[k] + 1 < len(pieces) else 0
        roots[0, after] = roots[1, after]
    for j in range(len(pieces)):
        roots[0, j] = widths[j] * (roots[0, j] + roots[1, j]) / 2


def error_roots(h: Array, pieces: Array, least: Array, most: Array, jumps: Indices = NO_JUMPS) -> Array:
    """For each interval, the fifth root of its relative error, which is in proportion to the width.

    A component's size goes with its value, within `least` and `most`. The intervals `jumps` end in one.
    """
    _fifth_roots(h, np.ascontiguousarray(pieces), least, most, jumps, roots := np.empty((2, len(h))))
    return roots[0]


@compiled
def _needs(mesh: Array, roots: Array, allowed: float, total: Array) -> None:
    """Neighbours share their needs, so that widths change gradually and a moving spike stays resolved."""
    for j in range(len(roots)):
        shared = (
            roots[j - 1 if j else len(roots) - 1] + 2 * roots[j] + roots[j + 1 if j + 1 < len(roots) else 0]
        ) / 4
        total[j + 1] = total[j] + max(roots[j], shared) / allowed + _SPARE * (mesh[j + 1] - mesh[j])


def equidistributed(mesh: Array, roots: Array, tolerance: float, jumps: Indices = NO_JUMPS) -> Array:
    """The mesh on which every interval has about the error `tolerance` (de Boor 1974)."""
    _needs(mesh, roots, tolerance ** (1 / (DEGREE + 1)), total := np.zeros(len(mesh)))
    count = min(max(math.ceil(total[-1]), FEWEST_INTERVALS), MOST_INTERVALS)
    levels = np.arange(count + 1) * (total[-1] / count)
    if len(jumps):
        ends = total[np.union1d([0, len(roots)], jumps + 1)]
        levels = subdivided(ends, np.maximum(np.ceil(np.diff(ends) * count / total[-1]), FEWEST_IN_STRETCH))
    levels[-1] = total[-1]
    return np.interp(levels, total, mesh)
