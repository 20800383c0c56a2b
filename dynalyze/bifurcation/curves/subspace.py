"""A first guess at the critical subspace of a Jacobian A, as k right and k left vectors: shape (2, k, n)."""

import numpy as np

from dynalyze.bifurcation.spectrum import REPEATED, eigenvalues
from dynalyze.linalg import matrices
from dynalyze.linalg.basics import Array

_VANISHING = 1e-6  # a row this much smaller than the next is rounding error, which must not be scaled up
_CONTRACTION = 1e-3  # of the other eigenvectors, in each round of inverse iteration


def null_frame(A: Array) -> Array:
    """The null vectors of a matrix with a zero eigenvalue."""
    sizes = np.abs(A).max(axis=1)
    sizes = np.maximum(sizes, _VANISHING * np.sort(sizes)[min(1, len(A) - 1)] + 1e-300)
    left, _, right = np.linalg.svd(A / sizes[:, None])
    return np.array([[right[-1]], [left[:, -1] * sizes.min() / sizes]])


def _orthonormal(first: Array, second: Array) -> Array:
    second = second - (second @ first) / (first @ first) * first
    return np.array([first / (first @ first) ** 0.5, second / (second @ second) ** 0.5])


def plane_frame(A: Array, omega: float) -> Array:
    """The invariant plane of the eigenvalues ±iω, where ω may be 0, by inverse iteration."""
    n = len(A)
    if n == 2:
        return np.array([np.eye(2)] * 2)
    values = eigenvalues(A)
    gap = np.sort(np.abs(values.real + 1j * (np.abs(values.imag) - omega)))[2]
    inverse = matrices.solve(
        matrices.shifted(A, -1j * omega - max(_CONTRACTION * gap, REPEATED * omega)), np.eye(n)
    )
    vectors, frame = matrices.generic(2 * n).reshape(2, n), []
    for matrix in (inverse.T, inverse):
        for _ in range(3):
            vectors = _orthonormal(*(vectors @ matrix.conj() @ matrix).real)
        if gap < 10 * REPEATED * omega:  # of a repeated pair's planes, take that through the first vector
            wave = vectors[0] @ matrix
            vectors = _orthonormal(wave.real, wave.imag)
        frame.append(vectors)
    V, W = frame
    return np.array([V, matrices.solve(W @ V.T, W)])
