"""Eigenvalues of a Jacobian, and what they say of stability."""

import math

import numpy as np
from numpy.typing import NDArray

from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Rejected

# NumPy's own routine without its checks, which cost twice as much as a cell's eigenvalues. It gives NaN for
# a failure. SciPy's `dgeev` is nearly as quick, but importing it is a sixth of a short command's time.
bare_eigenvalues = getattr(getattr(np.linalg, "_umath_linalg", None), "eigvals", np.linalg.eigvals)

Spectrum = NDArray[np.complex128]

# A complex pair this close to the axis, relative to its frequency, is on it: a centre, not a crossing.
NEUTRAL = 1e-11
REPEATED = 1e-7  # eigenvalues this close, relative to their size, are one that symmetry repeats
_FASTEST = 1e130  # LAPACK rescales a matrix not much larger, and the slow eigenvalues are lost
_STIFF = 1e6  # ratio of the diagonal's entries


def eigenvalues(matrix: Array, is_checked: bool = False) -> Spectrum:
    """The eigenvalues, rightmost first. `is_checked` says that the matrix is known to be finite."""
    diagonal = sorted(map(abs, matrix.diagonal().tolist()))
    if not (is_checked or np.isfinite(matrix).all()) or diagonal[-1] > _FASTEST:
        raise Rejected(outside_domain=True)
    if diagonal[-1] > _STIFF * diagonal[0]:
        # QR keeps the slow eigenvalues of a very stiff model only if the fast states come first.
        order = np.argsort(np.abs(matrix.diagonal()))[::-1]
        matrix = matrix[order][:, order]
    values = bare_eigenvalues(matrix).astype(complex, copy=False)
    values.sort()
    if math.isnan(values.item(-1).real):
        raise Rejected
    return values[::-1]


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
