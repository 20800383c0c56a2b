"""The corrector's dense and sparse solvers, for declared equations with one more unknown than residuals.

Each solves the linearised equations bordered by the origin's tangent, which keeps them regular at a fold
(Govaerts 2000). All that the dense one touches is in `Work`, so compiled code can take whole steps with it.
"""

import math
from typing import NamedTuple

import numpy as np

from dynalyze.compile.compiled import compiled, inner, run_kernel
from dynalyze.continuation.corrector import STRICT, corrector, newton
from dynalyze.continuation.equations import Equations, assembled
from dynalyze.linalg.basics import Array, Indices, Rejected
from dynalyze.linalg.dense import eliminate, equilibrate
from dynalyze.linalg.matrices import Matrix

LARGEST_TURN = 0.25  # radians in one step
_DRIFT_TO_TURN = 1.5  # along an arc the corrector moves by half the turn; a longer move is a jump
_BORDER_WEIGHT = 1e-3  # keeps the full last row from becoming a pivot early, which would fill sparse factors


class Work(NamedTuple):
    """The fields of `Equations`, each unknown's scale, and what the last evaluation and solve have left."""

    kernel: int
    slot: int
    pattern: Indices
    p: Array
    given: Array
    scale: Array
    out: Array
    matrix: Array  # dG/du; empty for the sparse solver
    table: Array  # its last column is the tangent in scaled variables


@compiled
def evaluate(work: Work, u: Array) -> bool:
    """Fill `out` and `matrix`. False if they are not finite."""
    out, matrix, pattern = work.out, work.matrix, work.pattern
    if work.slot >= 0:
        work.p[work.slot] = u[len(u) - 1]
    run_kernel(work.kernel, 1, u, work.p, work.given, out)
    for k in range(pattern.shape[1] if len(matrix) else 0):
        matrix[pattern[0, k], pattern[1, k]] = out[len(matrix) + k]
    is_finite = True
    for k in range(len(out)):
        is_finite &= math.isfinite(out[k])
    return is_finite


@inner
def dense_update(job: tuple[Work, Array, Array]) -> float:
    """One update of u, at right angles to a heading. The job is (work, u, heading)."""
    work, u, heading = job
    n, scale, table = len(u) - 1, work.scale, work.table
    if not evaluate(work, u):
        return math.nan
    for i in range(n):
        for j in range(n + 1):
            table[i, j] = work.matrix[i, j] * scale[j]
        table[i, n + 1], table[i, n + 2] = work.out[i], 0.0
        equilibrate(table[i], n + 1)
    for j in range(n + 1):
        table[n, j] = heading[j] / scale[j]
    table[n, n + 1], table[n, n + 2] = 0.0, 1.0
    if not eliminate(table):
        return math.nan
    size = 0.0
    for i in range(n + 1):
        u[i] -= table[i, n + 1] * scale[i]
        if not abs(table[i, n + 1]) <= size:
            size = abs(table[i, n + 1])
    return size


_dense_newton = inner(corrector(dense_update))


@compiled
def conclude(work: Work, origin: Array, guess: Array, u: Array, tangent: Array) -> float:
    """Evaluate at the solution and fill its tangent. Returns the step's strain, or NaN."""
    scale, table, last = work.scale, work.table, work.table.shape[1] - 1
    square = drift = length = 0.0
    for i in range(len(u)):
        square += table[i, last] ** 2
        drift += ((u[i] - guess[i]) / scale[i]) ** 2
        length += ((guess[i] - origin[i]) / scale[i]) ** 2
    for i in range(len(u)):
        tangent[i] = table[i, last] * scale[i] / math.sqrt(square)
    turn = math.acos(1 / math.sqrt(square)) if square > 1 else 0.0
    jump = _DRIFT_TO_TURN * (math.sqrt(drift) - STRICT.rounding) / (math.sqrt(length) + 1e-300)
    return (turn if turn > jump else jump) / LARGEST_TURN if evaluate(work, u) else math.nan


@compiled
def dense_correct(work: Work, origin: Array, heading: Array, guess: Array, u: Array, tangent: Array) -> float:
    return (
        conclude(work, origin, guess, u, tangent) if _dense_newton((work, u, heading), STRICT) else math.nan
    )


class DenseSolver:
    """`scale` is shared with the problem, which changes it in place."""

    is_sparse = False

    def __init__(self, equations: Equations, scale: Array) -> None:
        n, self.equations, self.p = equations.count, equations, equations.p
        shapes = [(0, 0), (n + 1, 1)] if self.is_sparse else [(n, n + 1), (n + 1, n + 3)]
        constants = (equations.kernel.address, equations.slot, equations.pattern, self.p, equations.given)
        self.work = Work(*constants, scale, np.zeros(equations.kernel.size), *map(np.zeros, shapes))

    def evaluate(self, u: Array) -> None:
        """Bring `work.out` and `work.matrix` to u. Raises `Rejected` if they are not finite."""
        if not evaluate(self.work, np.ascontiguousarray(u)):
            raise Rejected(outside_domain=True)

    def linearisation(self) -> tuple[Array, Matrix]:
        """G and dG/du at the last evaluation."""
        n, out = self.equations.count, self.work.out.copy()
        return out[:n], assembled(out, n, self.work.pattern, n + 1, self.is_sparse)

    def correct(self, origin: Array, heading: Array, guess: Array, u: Array, tangent: Array) -> float:
        """Move u from the guess to the curve, and evaluate there. Returns what `conclude` does."""
        return dense_correct(self.work, origin, heading, guess, u, tangent)


class SparseSolver(DenseSolver):
    """`order` is that in which to eliminate the first unknowns. The others come last."""

    is_sparse = True

    def __init__(self, equations: Equations, scale: Array, order: Indices) -> None:
        from dynalyze.linalg.sparse import Pattern

        super().__init__(equations, scale)
        n, (rows, columns) = equations.count, equations.pattern
        bordered = np.append(rows, np.full(n + 1, n)), np.append(columns, np.arange(n + 1))
        self._pattern = Pattern(*bordered, np.append(order, np.arange(len(order), n + 1)))

    def correct(self, origin: Array, heading: Array, guess: Array, u: Array, tangent: Array) -> float:
        n, (rows, columns), scale, out = len(u) - 1, self.work.pattern, self.work.scale, self.work.out
        border, rights = _BORDER_WEIGHT * heading / scale, np.zeros((2, n + 1))

        def update() -> float:
            self.evaluate(u)
            entries = out[n:] * scale[columns]
            sizes = np.bincount(rows, np.abs(entries), n) + 1e-300
            rights[0, :n], rights[1, n] = out[:n] / sizes, _BORDER_WEIGHT
            move, self.work.table[:, 0] = self._pattern.solve(
                np.append(entries / sizes[rows], border), rights
            )
            u[:] -= move * scale
            return np.abs(move).max()

        newton(update)
        return conclude(self.work, origin, guess, u, tangent)
