"""The dense solver, with the critical subspace of A = df/dx brought up to date before each update."""

import math
from typing import NamedTuple

import numpy as np

from dynalyze.compile.compiled import compiled, inner
from dynalyze.continuation.corrector import STRICT, corrector
from dynalyze.continuation.equations import Equations
from dynalyze.continuation.solvers import (
    LARGEST_TURN,
    DenseSolver,
    Work,
    conclude,
    dense_update,
    evaluate,
)
from dynalyze.linalg.basics import Array, Rejected
from dynalyze.linalg.dense import dot, eliminate, equilibrate

# Keeps the solve for the critical plane regular where symmetry repeats the pair. It biases nothing.
DETUNING = 1e-9


class Subspace(NamedTuple):
    """In scaled variables."""

    frame: Array  # k right and k left vectors, V and W, shape (2, k, n)
    matrix: Array  # A
    block: Array  # W A V
    rest: Array  # A without the critical eigenvalues
    moved: Array  # one number: how far the frame has moved in this step
    tables: Array
    weights: Array


@inner
def _combine(a: Array, keep: float, b: Array, add: float) -> None:
    for i in range(len(a)):
        a[i] = keep * a[i] + add * b[i]


@inner
def _normalise(frame: Array, matrix: Array, block: Array) -> None:
    """Make V orthonormal, and W dual to it (Hopf) or of length 1 (fold). `block` becomes W A V."""
    k, v, w = frame.shape[1], frame[0, 0], frame[1, 0]
    _combine(v, 1 / math.sqrt(dot(v, v)), v, 0.0)
    if k == 1:
        _combine(w, 1 / math.sqrt(dot(w, w)), w, 0.0)
    else:
        y, z = frame[0, 1], frame[1, 1]
        _combine(y, 1.0, v, -dot(v, y))
        _combine(y, 1 / math.sqrt(dot(y, y)), y, 0.0)
        _combine(w, 1 / dot(w, v), w, 0.0)
        _combine(z, 1.0, w, -dot(z, v))
        _combine(z, 1 / dot(z, y), z, 0.0)
        _combine(w, 1.0, z, -dot(w, y))
    for a in range(k):
        for b in range(k):
            block[a, b] = 0.0
            for i in range(len(v)):
                block[a, b] += frame[1, a, i] * dot(frame[0, b], matrix[i])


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
        weights[i] = equilibrate(right[i], size)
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


@inner
def _settle(work: Work, space: Subspace, u: Array) -> float:
    """Move the frame, which is `work.given` in the states' own units, towards that at u. Returns how far."""
    frame, scale, given = space.frame, work.scale, work.given
    _, k, n = frame.shape
    if not evaluate(work, u):
        return math.nan
    for i in range(n):
        for j in range(n):
            space.matrix[i, j] = work.matrix[i, j] * scale[j] / scale[i]
        for a in range(k):
            frame[0, a, i], frame[1, a, i] = given[a * n + i] / scale[i], given[(k + a) * n + i] * scale[i]
    _normalise(frame, space.matrix, space.block)
    change = _refine(frame, space.matrix, space.block, space.tables, space.weights)
    if change < math.inf:
        _normalise(frame, space.matrix, space.block)
        for i in range(n):
            for a in range(k):
                given[a * n + i], given[(k + a) * n + i] = (
                    frame[0, a, i] * scale[i],
                    frame[1, a, i] / scale[i],
                )
    space.moved[0] += change
    return change


@inner
def _update(job: tuple[Work, Subspace, Array, Array]) -> float:
    work, space, u, heading = job
    change = _settle(work, space, u) ** 2  # the test function is stationary in the vectors
    size = dense_update((work, u, heading)) if change < math.inf else math.nan
    return change if change > size else size


_newton = inner(corrector(_update))


@compiled
def _correct(
    work: Work, space: Subspace, origin: Array, heading: Array, guess: Array, u: Array, tangent: Array
) -> float:
    """As `DenseSolver.correct`. With an empty heading u stays, and only the frame is brought to it."""
    space.moved[0], job = 0.0, (work, space, u, heading)
    is_near = _newton(job, STRICT) > 0 if len(heading) else _settle(work, space, u) < math.inf
    if not (is_near and _settle(work, space, u) < math.inf):
        return math.nan
    strain, turn = conclude(work, origin, guess, u, tangent), space.moved[0] / 2 / LARGEST_TURN
    _deflate(space.frame, space.matrix, work.table, space.rest)
    return turn if turn > strain else strain


class CriticalSolver(DenseSolver):
    """`frame`, in the states' own units, is that of the last solution, from which the next is sought."""

    def __init__(self, equations: Equations, scale: Array, shape: tuple[int, ...]) -> None:
        super().__init__(equations, scale)
        (_, k, n), self.frame = shape, equations.given.reshape(shape)
        size = k * (n + k)
        shapes = (shape, (n, n), (2, 2), (n - k, n - k), (1,), (2, size, size + 1), (size,))
        self.space = Subspace(*map(np.zeros, shapes))

    def evaluate(self, u: Array) -> None:
        u = np.ascontiguousarray(u)
        self.work.table[:] = 1  # any tangent will do
        if not self.correct(u, u[:0], u, u, u.copy()) >= 0:
            raise Rejected(outside_domain=not np.isfinite(self.work.out).all())

    def correct(self, origin: Array, heading: Array, guess: Array, u: Array, tangent: Array) -> float:
        return _correct(self.work, self.space, origin, heading, guess, u, tangent)
