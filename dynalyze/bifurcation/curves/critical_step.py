"""The corrector for fold and Hopf curves, compiled. Its slow twin is `CriticalProblem.correct`.

`frame`, shape (2, k, n), holds k right and k left vectors. `matrices`, shape (3, n, n + 3), holds
[df/dx | df/dvalues | f] and its derivative along each right vector. All are in scaled variables.
"""

import math

from dynalyze.bifurcation.equilibria.step import FAILED, NOT_FINITE
from dynalyze.compile.compiled import compiled, inner, run_kernel
from dynalyze.continuation.algebraic import CONVERGED, LARGEST_TURN, MOST_ITERATIONS, ROUNDING
from dynalyze.continuation.problem import Array
from dynalyze.linalg.dense import eliminate

# Keeps the solve for the critical plane regular where symmetry repeats the pair. It biases nothing.
DETUNING = 1e-9


@inner
def _evaluate(
    kernel: int, pattern: Array, indices: Array, scale: Array, u: Array, p: Array, d: Array, out: Array,
    matrix: Array,
) -> bool:  # fmt: skip
    n, entries = len(matrix), pattern.shape[1]
    for column in range(2):
        d[indices[column]] = 1.0
        run_kernel(kernel, 1, u, p, d, out)
        d[indices[column]] = 0.0
        for i in range(len(out)):
            if not math.isfinite(out[i]):
                return False
        for i in range(n):
            matrix[i, n + column] = out[n + entries + i] * scale[n + column] / scale[i]
            matrix[i, n + 2] = out[i] / scale[i]
    for e in range(entries):
        i, j = pattern[0, e], pattern[1, e]
        matrix[i, j] = out[n + e] * scale[j] / scale[i]
    return True


@inner
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inner
def _combine(a: Array, keep: float, b: Array, add: float) -> None:
    for i in range(len(a)):
        a[i] = keep * a[i] + add * b[i]


@inner
def _normalise(frame: Array, matrix: Array, block: Array) -> None:
    """Make V orthonormal, and W dual to it (Hopf) or of length 1 (fold). `block` becomes W A V."""
    k, v, w = frame.shape[1], frame[0, 0], frame[1, 0]
    _combine(v, 1 / math.sqrt(_dot(v, v)), v, 0.0)
    if k == 1:
        _combine(w, 1 / math.sqrt(_dot(w, w)), w, 0.0)
    else:
        y, z = frame[0, 1], frame[1, 1]
        _combine(y, 1.0, v, -_dot(v, y))
        _combine(y, 1 / math.sqrt(_dot(y, y)), y, 0.0)
        _combine(w, 1 / _dot(w, v), w, 0.0)
        _combine(z, 1.0, w, -_dot(z, v))
        _combine(z, 1 / _dot(z, y), z, 0.0)
        _combine(w, 1.0, z, -_dot(w, y))
    for a in range(k):
        for b in range(k):
            block[a, b] = 0.0
            for i in range(len(v)):
                block[a, b] += frame[1, a, i] * _dot(frame[0, b], matrix[i])


@inner
def _equilibrate(row: Array, columns: int) -> float:
    largest = 1e-300
    for j in range(columns):
        if abs(row[j]) > largest:
            largest = abs(row[j])
    _combine(row, 1 / largest, row, 0.0)
    return largest


@inner
def _refine(frame: Array, matrix: Array, block: Array, tables: Array, weights: Array) -> float:
    """One bordered solve for the right vectors, and its transpose for the left. Returns how far they move."""
    _, k, n = frame.shape
    right, left, size = tables[0], tables[1], len(weights)
    detuning = DETUNING * math.sqrt(abs(block[0, 1] * block[1, 0] + block[0, 0] ** 2))
    for i in range(size):
        for j in range(size + 1):
            right[i, j] = 0.0
    for a in range(k):
        for i in range(n):
            for j in range(n):
                right[a * n + i, a * n + j] = matrix[i, j]
            for b in range(k):
                if k == 2:
                    right[a * n + i, b * n + i] -= block[b, a] + (detuning if a == b else 0.0)
                right[a * n + i, k * (n + b) + a] = frame[2 - k, b, i]
                right[k * (n + b) + a, a * n + i] = frame[k - 1, b, i]
        right[k * (n + a) + a, size] = 1.0
    for i in range(size):
        left[i, size] = right[i, size]
        weights[i] = _equilibrate(right[i], size)
        for j in range(size):
            left[j, i] = right[i, j]
    if not (eliminate(right) and eliminate(left)):
        return math.nan
    change = 0.0
    for side in range(2):
        moved = square = 0.0
        for a in range(k):
            for i in range(n):
                entry = tables[side, a * n + i, size] / (weights[a * n + i] if side else 1.0)
                moved, square = moved + (entry - frame[side, a, i]) ** 2, square + frame[side, a, i] ** 2
                frame[side, a, i] = entry
        change += moved / square
    return math.sqrt(change)


@inner
def _deflate(frame: Array, matrix: Array, work: Array, rest: Array) -> None:
    """`rest` becomes A on the subspace that W annihilates, which leaves out the critical eigenvalues."""
    _, k, n = frame.shape
    for j in range(n):
        for i in range(n + k):
            work[i, j] = matrix[i, j] if i < n else frame[1, i - n, j]
    for a in range(k):
        pivot, last = 0, n - 1 - a
        for j in range(last + 1):
            if abs(work[n + a, j]) > abs(work[n + a, pivot]):
                pivot = j
        for j in range(last + 1):
            factor = work[n + a, j] / work[n + a, pivot]
            if j != pivot:
                for i in range(n + k):
                    work[i, j] -= factor * work[i, pivot]
        for i in range(n + k):
            work[i, pivot] = work[i, last]
        for j in range(n):
            work[pivot, j] = work[last, j]
    for i in range(n - k):
        for j in range(n - k):
            rest[i, j] = work[i, j]


@compiled
def correct_critical(
    kernels: Array, pattern: Array, indices: Array, p: Array, scale: Array, origin: Array, heading: Array,
    u: Array, tangent: Array, frame: Array, block: Array, matrices: Array, rest: Array, d: Array, out: Array,
    table: Array, tables: Array, weights: Array,
) -> float:  # fmt: skip
    """Correct u = (x, values) and `frame` in place, and fill the arrays up to `rest`. Returns the strain.

    `kernels` holds the addresses of the first and second derivatives. The last five arrays are work space.
    """
    _, k, n = frame.shape
    matrix, offset = matrices[0], (len(d) - n) // 2
    length = turn = 0.0
    for i in range(n + 2):
        tangent[i] = u[i]  # the guess, until the end
        length += ((u[i] - origin[i]) / scale[i]) ** 2
    last, converged = math.inf, False
    for iteration in range(MOST_ITERATIONS + 1):
        p[indices[0]], p[indices[1]] = u[n], u[n + 1]
        if not _evaluate(kernels[0], pattern, indices, scale, u, p, d, out, matrix):
            return NOT_FINITE
        _normalise(frame, matrix, block)
        change = _refine(frame, matrix, block, tables, weights)
        if not change < math.inf:
            return FAILED
        _normalise(frame, matrix, block)
        turn += change
        for j in range(n + 4):
            table[n, j] = 0.0
        for a in range(k):
            for i in range(n):
                d[offset + i] = frame[0, a, i] * scale[i]
            if not _evaluate(kernels[1], pattern, indices, scale, u, p, d, out, matrices[1 + a]):
                return NOT_FINITE
            for i in range(n):
                for j in range(n + 3):
                    table[n, j] += frame[1, a, i] * matrices[1 + a, i, j]
        for i in range(n):
            for j in range(n + 4):
                table[i, j] = matrix[i, j] if j < n + 3 else 0.0
        for i in range(n + 1):
            _equilibrate(table[i], n + 2)
        for j in range(n + 2):
            table[n + 1, j] = heading[j] / scale[j]
        table[n + 1, n + 2], table[n + 1, n + 3] = 0.0, 1.0
        if not eliminate(table):
            return FAILED
        if converged:
            break
        size = change**2  # the test function is stationary in the vectors
        for i in range(n + 2):
            u[i] -= table[i, n + 2] * scale[i]
            if not abs(table[i, n + 2]) <= size:
                size = abs(table[i, n + 2])
        converged = size < CONVERGED or last / 2 < size < ROUNDING
        if iteration == MOST_ITERATIONS or not (converged or size < last):
            return FAILED
        last = size
    square = drift = 0.0
    for i in range(n + 2):
        square += table[i, n + 3] ** 2
        drift += ((u[i] - tangent[i]) / scale[i]) ** 2
    for i in range(n + 2):
        tangent[i] = table[i, n + 3] * scale[i] / math.sqrt(square)
    _deflate(frame, matrix, table, rest)
    bend = math.acos(1 / math.sqrt(square)) if square > 1 else 0.0
    jump = 1.5 * (math.sqrt(drift) - ROUNDING) / (math.sqrt(length) + 1e-300)
    strain = bend if bend > jump else jump
    return (strain if strain > turn / 2 else turn / 2) / LARGEST_TURN
