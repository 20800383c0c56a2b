"""What starting and normal forms need of a matrix, whether it is a NumPy array or a SciPy sparse one."""

import math
from typing import Any

import numpy as np

from dynalyze.compile.compiled import compiled
from dynalyze.linalg.basics import Array, Rejected
from dynalyze.linalg.dense import eliminate, equilibrate

_SMALL = 24  # rows, up to which the checks around a call of LAPACK cost more than its work
Matrix = Any  # both kinds have @, abs, slices, .T, .diagonal() and elementwise *


def generic(size: int) -> Array:
    """A fixed vector that no symmetry of a model leaves alone."""
    return np.cos(np.arange(1.0, size + 1) ** 2)


def is_dense(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray)


def is_finite(matrix: Matrix) -> bool:
    return bool(np.isfinite(matrix if is_dense(matrix) else matrix.data).all())


def largest(matrix: Matrix, axis: int) -> Array:
    """The largest size in each column (axis 0) or row (axis 1)."""
    sizes = abs(matrix).max(axis=axis)
    return sizes if is_dense(matrix) else sizes.toarray().ravel()


def scaled(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """The matrix with each row and each column multiplied by a factor."""
    if rows is not None:
        matrix = matrix * rows[:, None]
    if columns is not None:
        matrix = matrix * columns
    return matrix if is_dense(matrix) else matrix.tocsr()


def shifted(matrix: Matrix, diagonal: Array | complex) -> Matrix:
    """The square matrix with something added to its diagonal."""
    if is_dense(matrix):
        return matrix + diagonal * np.eye(len(matrix))
    from scipy.sparse import diags_array

    return matrix + diags_array(np.broadcast_to(diagonal, matrix.shape[:1]))


def joined(blocks: list[list[Matrix]]) -> Matrix:
    """A matrix of blocks, of the same kind as the first."""
    if is_dense(blocks[0][0]):
        return np.concatenate([np.concatenate(row, axis=1) for row in blocks])
    from scipy.sparse import block_array, coo_array

    return block_array([[coo_array(block) for block in row] for row in blocks], format="csr")


@compiled
def _solve_small(matrix: Array, right: Array, table: Array) -> bool:
    n, total = len(matrix), 0.0
    for i in range(n):
        for j in range(table.shape[1]):
            table[i, j] = matrix[i, j] if j < n else right[i, j - n]
            total += abs(table[i, j])
        equilibrate(table[i], n)
    return total < math.inf and eliminate(table)


def solve_equilibrated(matrix: Array, right: Array) -> Array:
    """Solve after scaling each row to size 1. Raises `Rejected` if singular or not finite."""
    if (n := len(matrix)) <= _SMALL and matrix.dtype == right.dtype == float:
        table = np.empty((n, n + right.size // n))
        if _solve_small(np.ascontiguousarray(matrix), np.ascontiguousarray(right).reshape(n, -1), table):
            return table[:, n:].reshape(right.shape).copy()
    sizes = np.abs(matrix).max(axis=1, keepdims=True)
    if not (np.isfinite(sizes).all() and np.isfinite(right).all()):
        raise Rejected(outside_domain=True)
    sizes[sizes == 0] = 1
    try:
        return np.linalg.solve(matrix / sizes, right / (sizes if right.ndim > 1 else sizes[:, 0]))
    except np.linalg.LinAlgError:
        raise Rejected from None


class _DenseInverse:
    def __init__(self, matrix: Array) -> None:
        self._inverse = solve_equilibrated(matrix, np.eye(len(matrix)))

    def __matmul__(self, right: Array) -> Array:
        return self._inverse @ right

    def transposed(self, right: Array) -> Array:
        """Solve with the transpose."""
        return self._inverse.T @ right


class _SparseInverse:
    def __init__(self, matrix: Matrix) -> None:
        from scipy.sparse.linalg import splu

        if not is_finite(matrix):
            raise Rejected(outside_domain=True)
        self._weights = 1 / np.maximum(largest(matrix, 1), 1e-300)
        try:
            self._lu = splu(scaled(matrix, self._weights).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.02)
        except RuntimeError:
            raise Rejected from None

    def __matmul__(self, right: Array) -> Array:
        return self._lu.solve((self._weights * right.T).T)

    def transposed(self, right: Array) -> Array:
        return (self._weights * self._lu.solve(right, "T").T).T


def inverse(matrix: Matrix) -> _DenseInverse | _SparseInverse:
    """Something that solves by `@`. Raises `Rejected` if the matrix is singular or not finite."""
    return _DenseInverse(matrix) if is_dense(matrix) else _SparseInverse(matrix)


def solve(matrix: Matrix, right: Array) -> Array:
    """As `inverse(matrix) @ right`, for a single use."""
    return solve_equilibrated(matrix, right) if is_dense(matrix) else _SparseInverse(matrix) @ right


def onto_kernel(matrix: Matrix, vectors: Array) -> Array:
    """The columns of `vectors`, projected on the kernel of a wide, sparse matrix with rows of size 1."""
    from scipy.sparse import eye_array

    rows, columns = matrix.shape
    # Björck's augmented system. Its tiny corner keeps it regular where two curves cross.
    solver = _SparseInverse(
        joined([[1e-6 * eye_array(columns), matrix.T], [matrix, -1e-20 * eye_array(rows)]])
    )
    for _ in range(2):
        vectors = (solver @ np.vstack([1e-6 * vectors, np.zeros((rows, vectors.shape[1]))]))[:columns]
    return vectors
