"""The corrector for equilibria, compiled. Its slow twin is `AlgebraicProblem.correct`."""

import math

import numpy as np
from numpy.typing import NDArray

from dynalyze.compile.compiled import compiled, run_kernel
from dynalyze.continuation.algebraic import CONVERGED, LARGEST_TURN, MOST_ITERATIONS, ROUNDING
from dynalyze.continuation.problem import Array
from dynalyze.linalg.dense import eliminate

FAILED, NOT_FINITE = -1.0, -2.0


@compiled
def correct_equilibrium(
    kernel: int,
    pattern: NDArray[np.int64],
    p: Array,
    index: int,
    direction: Array,
    scale: Array,
    origin: Array,
    heading: Array,
    u: Array,
    tangent: Array,
    jacobian: Array,
    out: Array,
    table: Array,
) -> float:
    """Correct u = (x, value) in place, and fill `tangent` and `jacobian`. Returns the step's strain.

    `out` and `table`, of shape (n + 1, n + 3), are work space.
    """
    n, entries = len(u) - 1, pattern.shape[1]
    length = 0.0
    for i in range(n + 1):
        tangent[i] = u[i]  # the guess, until the end
        length += ((u[i] - origin[i]) / scale[i]) ** 2
    last, converged = math.inf, False
    for iteration in range(MOST_ITERATIONS + 1):
        p[index] = u[n]
        run_kernel(kernel, 1, u, p, direction, out)
        for k in range(len(out)):
            if not math.isfinite(out[k]):
                return NOT_FINITE
        if converged:
            break
        if iteration == MOST_ITERATIONS:
            return FAILED
        for i in range(n + 1):
            for j in range(n + 3):
                table[i, j] = 0.0
        for k in range(entries):
            table[pattern[0, k], pattern[1, k]] = out[n + k] * scale[pattern[1, k]]
        for i in range(n):
            table[i, n], table[i, n + 1] = out[n + entries + i] * scale[n], out[i]
            largest = 1e-300
            for j in range(n + 1):
                if abs(table[i, j]) > largest:
                    largest = abs(table[i, j])
            for j in range(n + 2):
                table[i, j] /= largest
        for j in range(n + 1):
            table[n, j] = heading[j] / scale[j]
        table[n, n + 2] = 1.0
        if not eliminate(table):
            return FAILED
        size = 0.0
        for i in range(n + 1):
            u[i] -= table[i, n + 1] * scale[i]
            if abs(table[i, n + 1]) > size:
                size = abs(table[i, n + 1])
        converged = size < CONVERGED or last / 2 < size < ROUNDING
        if not (converged or size < last):
            return FAILED
        last = size
    for k in range(entries):
        jacobian[pattern[0, k], pattern[1, k]] = out[n + k]
    square = drift = 0.0
    for i in range(n + 1):
        square += table[i, n + 2] ** 2
        drift += ((u[i] - tangent[i]) / scale[i]) ** 2
    for i in range(n + 1):
        tangent[i] = table[i, n + 2] * scale[i] / math.sqrt(square)
    turn = math.acos(1 / math.sqrt(square)) if square > 1 else 0.0
    jump = 1.5 * (math.sqrt(drift) - ROUNDING) / (math.sqrt(length) + 1e-300)
    return (turn if turn > jump else jump) / LARGEST_TURN
