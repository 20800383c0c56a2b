"""The critical subspace of a Jacobian A. A frame, shape (2, k, n), holds k right and k left vectors."""

import numpy as np

from dynalyze.bifurcation.spectrum import eigenvalues
from dynalyze.continuation.algebraic import solve_equilibrated
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Rejected


def frame_units(scale: Array) -> Array:
    """The factor that takes a frame from variables of this scale to the states' own units."""
    return np.array([[scale], [1 / scale]])


def null_frame(A: Array) -> Array:
    """The null vectors of a matrix with a zero eigenvalue."""
    sizes = np.abs(A).max(axis=1)
    # A row that vanishes at the fold is rounding error, which must not be scaled up.
    sizes = np.maximum(sizes, 1e-6 * np.sort(sizes)[min(1, len(A) - 1)] + 1e-300)
    left, _, right = np.linalg.svd(A / sizes[:, None])
    return normalised(np.array([[right[-1]], [left[:, -1] * sizes.min() / sizes]]))


def plane_frame(A: Array, omega: float) -> Array:
    """The invariant plane of the eigenvalues ±iω, where ω may be 0, by inverse iteration."""
    n = len(A)
    if n == 2:
        return np.array([np.eye(2)] * 2)
    values = eigenvalues(A)
    gap = np.sort(np.abs(values.real + 1j * (np.abs(values.imag) - omega)))[2]
    shift = 1j * omega + max(1e-3 * gap, 1e-7 * omega)
    try:
        inverse = np.linalg.inv(A - shift * np.eye(n))
    except np.linalg.LinAlgError:
        raise Rejected from None
    vectors, frame = np.cos(np.arange(1.0, 2 * n + 1) ** 2).reshape(n, 2), []
    for matrix in (inverse, inverse.T):
        for _ in range(3):
            vectors = np.linalg.qr((matrix @ (matrix.conj() @ vectors)).real)[0]
        if gap < 1e-6 * omega:  # of a repeated pair's many planes, take the one through the first vector
            wave = matrix @ vectors[:, 0]
            vectors = np.linalg.qr(np.column_stack([wave.real, wave.imag]))[0]
        frame.append(vectors.T)
    return normalised(np.array(frame))


def normalised(frame: Array) -> Array:
    """V orthonormal, and W dual to it. A single w has length 1: at a double zero it is normal to v."""
    V, W = frame
    v = V[0] / np.linalg.norm(V[0])
    if len(V) == 1:
        return np.array([[v], W / np.linalg.norm(W)])
    second = V[1] - (V[1] @ v) * v
    V = np.array([v, second / np.linalg.norm(second)])
    return np.array([V, solve_equilibrated(W @ V.T, W)])


def refined(A: Array, frame: Array, detuning: float) -> Array:
    """A bordered solve for the null vectors, or a Newton step for A V = V M, and the same from the left."""
    V, W = frame
    k, n = V.shape
    if k == 1:
        matrix = np.block([[A, W.T], [V, np.zeros((1, 1))]])
    else:
        M, one = W @ A @ V.T, np.eye(2)
        M += detuning * abs(M[0, 1] * M[1, 0] + M[0, 0] ** 2) ** 0.5 * one
        sylvester = np.kron(one, A) - np.kron(M.T, np.eye(n))
        matrix = np.block([[sylvester, np.kron(one, V.T)], [np.kron(one, W), np.zeros((4, 4))]])
    right = np.append(np.zeros(k * n), np.eye(k))
    sizes = np.maximum(np.abs(matrix).max(axis=1), 1e-300)
    sides = solve_equilibrated(matrix, right), solve_equilibrated(matrix.T / sizes, right) / sizes
    return normalised(np.array([side[: k * n].reshape(k, n) for side in sides]))


def deflated(A: Array, W: Array) -> Array:
    """A on the subspace that W annihilates. Only columns are combined, so fast and slow rows stay apart."""
    while len(W):
        pivot = np.abs(W[0]).argmax()
        stacked = np.vstack([np.delete(A, pivot, axis=0), W[1:]])
        stacked = np.delete(stacked - np.outer(stacked[:, pivot], W[0] / W[0, pivot]), pivot, axis=1)
        A, W = stacked[: len(A) - 1], stacked[len(A) - 1 :]
    return A
