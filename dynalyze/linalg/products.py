"""The eigenvalues of a long, cyclic product of matrices, of which one eigenvector is known all the way round.

An orthonormal frame is carried round with that vector first. This splits off its eigenvalue, and gives the
others from triangular factors without ever forming the product (Lust 2001).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from dynalyze.compile.compiled import compiled, inner
from dynalyze.linalg.basics import Array, Complex
from dynalyze.linalg.dense import dot
from dynalyze.linalg.eigen import sort_rightmost, spectrum

SPREAD = 10.0  # of the logarithms in one block, within which rounding spares the smallest
_UNCOUPLED, _MOST_SWEEPS = 1e-11, 8


class Cycle(NamedTuple):
    """The factors, the known unit vector after each, and the `doubt` of that vector's direction."""

    factors: Array
    known: Array
    doubt: Array
    last: int  # the factor at which the product ends, where the vector is taken as exact


@functools.cache
def mixed_frame(n: int) -> Array:
    """Orthonormal rows that follow no axis, along which a model's invariant subspaces often lie."""
    return np.ascontiguousarray(np.linalg.qr(np.cos(np.arange(1.0, n * n + 1) ** 2).reshape(n, n))[0])


@inner
def _orthonormalise(moved: Array, frame: Array, factor: Array, i: int) -> None:
    """Row i of `frame` and column i of the triangular `factor`, by Gram-Schmidt, twice for orthogonality."""
    for _ in range(2):
        for j in range(i):
            product = dot(moved[i], frame[j])
            factor[j, i] += product
            for r in range(len(frame)):
                moved[i, r] -= product * frame[j, r]
    factor[i, i] = math.sqrt(dot(moved[i], moved[i]) + 1e-300)
    for r in range(len(frame)):
        frame[i, r] = moved[i, r] / factor[i, i]


@inner
def _carry(cycle: Cycle, frame: Array, shear: Array, logs: Array, growth: Array, work: Array) -> None:
    """Carry the rows of `frame` once round, so that product·frameᵀ = new frameᵀ·diag(exp(logs))·shear.

    `growth` gets each factor's share of `logs`. The first row is put back on the known vector wherever it has
    strayed by more than that vector's doubt. Elsewhere the carried direction is the more accurate of the two.
    """
    n, moved, factor, ratios, step = len(frame), work[0], work[1], work[2, 0], cycle.last
    for _ in range(len(growth)):
        step = step + 1 if step + 1 < len(growth) else 0
        for i in range(n):
            for r in range(n):
                moved[i, r], factor[i, r] = dot(cycle.factors[step, r], frame[i]), 0.0
        along, square = dot(moved[0], cycle.known[step]), dot(moved[0], moved[0])
        is_exact = step == cycle.last or cycle.doubt[step] == 0
        if is_exact or along < 0 or square - along**2 >= cycle.doubt[step] ** 2 * square:
            for r in range(n):
                moved[0, r] = abs(along) * cycle.known[step, r]
        for i in range(n):
            _orthonormalise(moved, frame, factor, i)
        for i in range(2, n):
            gap = logs[i] - logs[i - 1]
            ratios[i] = math.exp(gap if gap < 100 else 100.0) if gap > -100 else 0.0
        for i in range(1, n):
            weight = 1 / factor[i, i]
            for j in range(i + 1, n):
                weight *= ratios[j]
                for c in range(j, n):
                    shear[i, c] += factor[i, j] * weight * shear[j, c]
        for i in range(n):
            growth[step, i] = math.log(factor[i, i])
            logs[i] += growth[step, i]


@inner
def _block(rotation: Array, logs: Array, low: int) -> tuple[int, float, float]:
    """The end of the coupled rows that begin at `low`, with their least and greatest logarithm."""
    high, least, most, row = low + 1, logs[low], logs[low], low
    while row < high:
        for i in range(high, len(rotation)):
            if not abs(rotation[i, row]) < _UNCOUPLED:
                high = i + 1
        least, most, row = min(least, logs[row]), max(most, logs[row]), row + 1
    return high, least, most


@compiled
def _logarithms(cycle: Cycle, ceiling: float, mixed: Array, work: Array, growth: Array, out: Array) -> float:
    n, known = len(mixed), cycle.known[cycle.last]
    frame, first, rotation, shear, logs = work[3, :n], work[4, :n], work[5, :n], work[6, :n], work[6, n]
    # One reflection takes the mixed frame's first row to the known vector.
    normal, side = work[5, n], math.copysign(1.0, dot(mixed[0], known))
    for r in range(n):
        normal[r] = mixed[0, r] + side * known[r]
    for i in range(n):
        weight = 2 * dot(mixed[i], normal) / dot(normal, normal)
        for r in range(n):
            frame[i, r] = mixed[i, r] - weight * normal[r] if i else known[r]
    for sweep in range(_MOST_SWEEPS):
        for i in range(n):
            for r in range(n):
                first[i, r], shear[i, r], logs[i] = frame[i, r], 1.0 if i == r else 0.0, 0.0
        _carry(cycle, frame, shear, logs, growth, work)
        for i in range(n):
            for j in range(n):
                rotation[i, j] = dot(first[i], frame[j])
        # Eigenvalues of like size stay coupled. They form a block, in which they are well conditioned.
        low, is_sorted = 1, True
        while low < n:
            low, least, most = _block(rotation, logs, low)
            is_sorted &= most < max(least + (SPREAD if sweep else 0.0), ceiling)
        if is_sorted or n == 2:
            break
    low = 1
    while low < n:
        (high, _, most), size = _block(rotation, logs, low), 1e-300
        for i in range(low, high):
            for c in range(low, high):
                total = 0.0
                for j in range(low, c + 1):
                    total += rotation[i, j] * math.exp(logs[j] - most) * shear[j, c]
                first[i - low, c - low], size = total, max(size, abs(total))
        for i in range(high - low):
            for c in range(high - low):
                first[i, c] /= size
        if not spectrum(first, work[0], out[low - 1 : high - 1]):
            return math.nan
        for i in range(low - 1, high - 1):
            real, imaginary = out[i, 0] * size + 1e-300, out[i, 1] * size
            out[i, 0], out[i, 1] = math.log(math.hypot(real, imaginary)) + most, math.atan2(imaginary, real)
        low = high
    sort_rightmost(out)
    return logs[0]


def logarithms(cycle: Cycle, ceiling: float) -> tuple[float, Complex, Array]:
    """Of the known vector's eigenvalue (NaN for a failure), of the others, and of each step's growths.

    The others come largest first. Those far under exp(ceiling) are rough.
    """
    n, growth = cycle.known.shape[1], np.empty(cycle.known.shape)
    out = np.empty((n - 1, 2))
    known = _logarithms(cycle, ceiling, mixed_frame(n), np.empty((7, n + 1, n)), growth, out)
    return known, out.view(complex)[:, 0], growth
