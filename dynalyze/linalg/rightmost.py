"""The eigenvalues of a large sparse matrix that decide stability.

Shift-and-invert finds those nearest the origin, and so misses a Hopf pair behind many slow real modes. Here
Arnoldi's method runs on a product of Cayley transforms, r(A) = Π (A + p)/(A - p), with real poles p spread
over the whole spectrum (Wachspress 1988). |r| exceeds 1 exactly in the right half-plane, is near 1 for a
lightly damped pair of any frequency, and is small for stable real eigenvalues, however slow or stiff.

What has converged is set aside, and the search begins again from a new vector, which finds repeated
eigenvalues. It ends only when the residual polynomial shows that no |r| ≥ 1 is left.
"""

import functools
import math

import numpy as np
from scipy.linalg.lapack import dgees, dgeev

from dynalyze.compile.compiled import vectorised
from dynalyze.linalg.basics import Array, Complex, Rejected
from dynalyze.linalg.sparse import Factors, Pattern, substitute

_POLE_RATIO = 5.0  # a pair then has |r| = exp(-2 × its damping ratio), and a real eigenvalue under 0.1
_WATCHED, _CRITICAL = 0.6, 0.95  # |r| from which an eigenvalue is wanted, and from which it must be found
_LARGEST_GAIN = 1e4  # an eigenvalue nearer than this to a pole would drown the others
_MOST_VECTORS = 700
_CONVERGED = 1e-13
_OVERLOOKED = 1e-9  # the most that a missed eigenvector can have in common with a random unit vector
_CIRCLE = np.exp(1j * np.linspace(0, math.pi, 33))


@vectorised
def _arnoldi(lu: Factors, poles: Array, basis: Array, hessenberg: Array, begin: int, work: Array) -> None:
    """Extend the orthonormal rows of `basis` after row `begin`, by r(A), or with no poles by the inverse."""
    n, right, solved = basis.shape[1], work[0], work[1]
    for k in range(begin, len(basis) - 1):
        vector = basis[k + 1]
        for i in range(n):
            right[i] = vector[i] = basis[k, i]
        if len(poles) == 0:
            substitute(lu, 0, right, vector)
        for m in range(len(poles)):
            substitute(lu, m, right, solved)
            for i in range(n):
                right[i] = vector[i] = vector[i] + 2 * poles[m] * solved[i]
        for _ in range(2):
            for j in range(k + 1):
                product = 0.0
                for i in range(n):
                    product += vector[i] * basis[j, i]
                hessenberg[j, k] += product
                for i in range(n):
                    vector[i] -= product * basis[j, i]
        square = 1e-300
        for i in range(n):
            square += vector[i] * vector[i]
        hessenberg[k + 1, k] = math.sqrt(square)
        for i in range(n):
            vector[i] *= 1 / math.sqrt(square)


@functools.lru_cache(32)
def _random(size: int, seed: int) -> Array:
    return np.random.default_rng(seed).normal(size=size)


class _Krylov:
    """A search at right angles to the rows of `locked`, which span an invariant subspace."""

    def __init__(self, lu: Factors, poles: Array, locked: Array) -> None:
        self.lu, self.poles, self.first = lu, poles, len(locked)
        start = _random(locked.shape[1], self.first)
        start = start - locked @ start @ locked
        self.basis = np.vstack([locked, start / math.sqrt(start @ start)])
        self.full = np.zeros((self.first + 1, self.first))

    def grow(self, size: int) -> tuple[Complex, Array]:
        """The Ritz values from `size` vectors, and, if there are poles, their residuals."""
        old, end, n = len(self.basis), self.first + size, self.basis.shape[1]
        basis, full = np.empty((end + 1, n)), np.zeros((end + 1, end))
        basis[:old], full[:old, : old - 1] = self.basis, self.full
        _arnoldi(self.lu, self.poles, basis, full, old - 1, np.empty((2, n)))
        self.basis, self.full, self.matrix = basis, full, full[self.first : -1, self.first :]
        if not np.isfinite(full).all():
            raise Rejected
        real, imaginary, _, vectors, failed = dgeev(self.matrix, 0, len(self.poles) > 0)
        if failed:
            raise Rejected
        if not len(self.poles):
            return real + 1j * imaginary, np.empty(0)
        # A pair's eigenvector is stored in two neighbouring columns.
        partner = np.arange(size) + np.sign(imaginary).astype(int)
        return real + 1j * imaginary, full[-1, -1] * np.hypot(vectors[-1], vectors[-1, partner])

    def excludes_growth(self, ritz: Complex) -> bool:
        """Whether no eigenvalue z lies outside the unit circle, given that no Ritz value does.

        The start vector's part along z's left eigenvector is at most Π subdiagonal / |Π (z - ritz)|.
        """
        circle = np.concatenate([_CIRCLE, np.exp(1j * np.angle(ritz))])
        least = np.log(np.abs(circle[:, None] - ritz)).sum(axis=1).min()
        return np.log(self.full.diagonal(-1)[self.first :]).sum() - least < math.log(_OVERLOOKED)

    def locked_above(self, cut: float) -> Array:
        """`locked`, with the Schur vectors of the Ritz values larger than `cut`."""
        _, count, *_, vectors, _, failed = dgees(lambda x, y: x * x + y * y > cut**2, self.matrix, sort_t=1)
        if failed:
            raise Rejected
        return np.vstack([self.basis[: self.first], vectors[:, :count].T @ self.basis[self.first : -1]])


def _dominant(lu: Factors, poles: Array, n: int) -> Array | None:
    """Orthonormal rows that span the eigenvectors with large |r|, or None if they are too many."""
    locked, effort = np.empty((0, n)), 0
    while True:
        search, size = _Krylov(lu, poles, locked), 10 if len(locked) else 14
        while True:
            effort += size
            if len(locked) + size > min(0.6 * n, 60 + 0.3 * n, _MOST_VECTORS) or effort > 3 * n:
                return None
            ritz, residuals = search.grow(size)
            sizes = np.abs(ritz)
            is_open = residuals > _CONVERGED * np.maximum(sizes, 1)
            if sizes[~is_open].max(initial=0) > _LARGEST_GAIN:
                raise Rejected
            unsettled = sizes[is_open].max(initial=0)
            cut = max(_WATCHED, unsettled * (1 + 1e-6))
            is_ready = unsettled < _WATCHED or size > 30
            if is_ready and sizes.max() > max(_CRITICAL, cut) and unsettled < _CRITICAL:
                locked = search.locked_above(cut)
                break
            if is_ready and sizes.max() < max(_CRITICAL, min(cut, 1)) and search.excludes_growth(ritz):
                return search.locked_above(cut) if sizes.max() > cut else locked
            size += max(5, size // 3)


def _balanced(pattern: Pattern, values: Array) -> Array:
    """A similar matrix with rows and columns of like size, so that units do not matter (Osborne 1960)."""
    rows, columns, n = pattern.rows, pattern.columns, pattern.size
    for _ in range(6):
        sizes = np.abs(values)
        by_row, by_column = np.bincount(rows, sizes, n) + 1e-150, np.bincount(columns, sizes, n) + 1e-150
        factors = np.sqrt(np.sqrt(np.clip(by_row / by_column, 1e-12, 1e12)))
        values = values * (factors[columns] / factors[rows])
        if factors.min() > 0.5 and factors.max() < 2:
            break
    return values


def rightmost(pattern: Pattern, entries: Array) -> Complex | None:
    """Every unstable eigenvalue, the lightly damped and the slowest ones, in no order.

    The last is the next slowest, with its conjugate. Where it lies in a cluster it is only an estimate.
    None says that so much of the spectrum lies near the axis or beyond it that computing all is quicker.
    """
    n, values, no_poles = pattern.size, _balanced(pattern, pattern.arranged(entries)), np.empty(0)
    radius = np.bincount(pattern.rows, np.abs(values), n).max()
    for nudge in (1.0, 1.31, 1.73):
        try:
            inverse = pattern.factors(values, [1e-14 * nudge * radius])
            # The poles start a little way into the spectrum, so that the few slowest modes stand out.
            third = np.sort(np.abs(_Krylov(inverse, no_poles, np.empty((0, n))).grow(7)[0]))[-3]
            lowest = nudge * 1.17 * min(max(1 / (third + 1e-300), 1e-14 * radius), radius)
            poles = lowest * _POLE_RATIO ** np.arange(1.5 + math.log(radius / lowest, _POLE_RATIO))
            lu = pattern.factors(values, poles.tolist())
            if (locked := _dominant(lu, poles, n)) is None:
                break
            ritz = _Krylov(lu, no_poles, locked).grow(16)[0]
        except Rejected:
            continue
        images = [np.bincount(pattern.rows, values * vector[pattern.columns], n) for vector in locked]
        found = np.linalg.eigvals(locked @ np.transpose(images)) if images else np.empty(0)
        others = lowest + 1 / ritz[np.abs(ritz) == np.abs(ritz).max()]
        if others[0].real >= 0:
            break
        found = np.concatenate([found, others])
        # Rounding can split a repeated real eigenvalue into a pair.
        return np.where(np.abs(found.imag) < 1e-15 * radius + 1e-11 * lowest, found.real, found) + 0j
    return None
