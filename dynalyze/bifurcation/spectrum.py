"""Eigenvalues of a Jacobian, and what they say of stability."""

import math

import numpy as np
from numpy.typing import NDArray

from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Rejected
from dynalyze.linalg.eigen import FASTEST, MOST_ROWS, spectrum

Spectrum = NDArray[np.complex128]

# A complex pair this close to the axis, relative to its frequency, is on it: a centre, not a crossing.
NEUTRAL = 1e-11
REPEATED = 1e-7  # eigenvalues this close, relative to their size, are one that symmetry repeats
_STIFF = 1e6  # ratio of the diagonal's entries


def eigenvalues(matrix: Array) -> Spectrum:
    """Those of the leading square, rightmost first."""
    n, values = len(matrix), np.empty((len(matrix), 2))
    if n <= MOST_ROWS and spectrum(np.ascontiguousarray(matrix, float), np.empty((n + 1, n)), values):
        return values.view(complex)[:, 0]
    rates = np.abs(matrix.diagonal())
    if not np.isfinite(matrix[:, :n]).all() or rates.max() > FASTEST:
        raise Rejected(outside_domain=True)
    # QR keeps the slow eigenvalues of a very stiff model only if the fast states come first.
    order = np.argsort(rates)[::-1] if rates.max() > _STIFF * rates.min() else np.arange(n)
    try:
        return np.sort(np.linalg.eigvals(matrix[order][:, order]).astype(complex))[::-1]
    except np.linalg.LinAlgError:
        raise Rejected from None


def growth_rates(values: Spectrum) -> list[float]:
    """The real parts, with exactly 0 for a pair on the axis."""
    return [z.real if abs(z.real) > NEUTRAL * abs(z.imag) else 0.0 for z in values.tolist()]


def is_real(value: complex, values: Spectrum) -> bool:
    """Whether one of the eigenvalues is real. Rounding can split a repeated real one into a pair."""
    if abs(value.imag) <= 10 * REPEATED * abs(value.real):
        return True
    return abs(value.imag) <= NEUTRAL / 100 * sorted(map(abs, values.tolist()))[(len(values) - 1) // 2]


def verdict(rightmost: float) -> bool | None:
    """Stable, unstable, or None, from the largest growth rate."""
    return True if rightmost < 0 else False if rightmost > 0 else None


def stacked(spectra: list[Spectrum]) -> Spectrum:
    """One row for each. Those that hold fewer eigenvalues than the longest end in -inf."""
    width = max(map(len, spectra))
    return np.array([np.append(s, [-math.inf] * (width - len(s))) if len(s) < width else s for s in spectra])


def unpadded(row: Spectrum) -> Spectrum:
    """The eigenvalues in one row of `stacked`."""
    return row[row.real > -math.inf]
