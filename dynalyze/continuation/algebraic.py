"""Curves given by declared equations, in variables whose scales adapt."""

import math

import numpy as np

from dynalyze.compile.compiled import compiled
from dynalyze.continuation.corrector import STRICT
from dynalyze.continuation.equations import Equations
from dynalyze.continuation.problem import Array, Node, Problem
from dynalyze.continuation.solvers import DenseSolver, SparseSolver
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Reason, Rejected, Stop
from dynalyze.linalg import matrices
from dynalyze.linalg.basics import Indices
from dynalyze.linalg.matrices import Matrix

ROOM = 10.0  # an unknown's scale is at most this many times its magnitude, or its least size
_HEAD_START = 4.0  # what has grown much is given up to so much more scale, to grow faster
# A curve is unbounded once a state has grown so many times, if the parameters have all but stopped.
RUNAWAY, _STANDSTILL = 1e7, 1e-5
_NULL = 1e-13  # a singular value, or a part of a unit vector, below this is rounding error
CHORD = 1.1  # a step's chord is shorter than so many times its length


@compiled
def rescale(u: Array, tangent: Array, sizes: Array, states: int, scale: Array) -> float:
    """Suit `scale` to u, and give the tangent length 1 again. Returns the most growth of a state.

    The rows of `sizes` are each unknown's least size, its first extent, and its extent so far.
    """
    most = square = 0.0
    for i in range(len(u)):
        if i < states and abs(u[i]) > sizes[2, i]:
            sizes[2, i] = abs(u[i])
        growth = sizes[2, i] / sizes[1, i]
        wanted = sizes[2, i] * (math.sqrt(growth) if growth < _HEAD_START**2 else _HEAD_START)
        allowed = ROOM * (abs(u[i]) if abs(u[i]) > sizes[0, i] else sizes[0, i])
        scale[i], most = wanted if wanted < allowed else allowed, growth if growth > most else most
        square += (tangent[i] / scale[i]) * (tangent[i] / scale[i])
    for i in range(len(u)):
        tangent[i] /= math.sqrt(square)
    return most


class AlgebraicProblem(Problem):
    """An unknown's scale is its `extent`, which for the first `states` of them grows with their motion.

    Where an unknown is far smaller than its extent, as it may be at the start `u`, the scale follows it down
    as far as `least` allows. With an `order` of elimination the linear algebra is sparse.
    """

    def __init__(
        self, equations: Equations, u: Array, least: Array, extent: Array, states: int, order: Indices | None
    ) -> None:
        self.sizes, self._states, self.scale = np.array([least, extent, extent]), states, extent.copy()
        rescale(np.ascontiguousarray(u), extent.copy(), self.sizes, states, self.scale)
        self.at = equations.at
        self.solver = (
            DenseSolver(equations, self.scale)
            if order is None
            else SparseSolver(equations, self.scale, order)
        )

    def node(self, u: Array, tangent: Array) -> Node:
        """The node, with its signals, at the solution where the solver last evaluated."""
        return Node(u, tangent)

    def examine(self, u: Array, tangent: Array) -> Node:
        """The node at any solution."""
        self.solver.evaluate(u)
        return self.node(u, tangent)

    def slopes(self, u: Array) -> tuple[Array, Matrix]:
        """G(u) and dG/du. Raises `Rejected` if they are not finite."""
        self.solver.evaluate(u)
        return self.solver.linearisation()

    def norm(self, vector: Array) -> float:
        scaled = vector / self.scale
        return math.sqrt(scaled @ scaled)

    def correct(self, origin: Node, guess: Array) -> Node:
        u, tangent = guess.copy(), guess.copy()
        start = np.ascontiguousarray(origin.u)  # a strided one would be compiled for anew
        strain = self.solver.correct(start, origin.tangent, guess, u, tangent)
        if not strain >= 0:
            raise Rejected(outside_domain=not np.isfinite(self.solver.work.out).all())
        node = self.node(u, tangent)
        node.strain = strain
        return node

    def first_node(self, u: Array) -> Node:
        """The node at a solution, heading up the last unknown. At a crossing, the most direct way up."""
        matrix = matrices.scaled(self.slopes(u)[1], columns=self.scale)
        matrix = matrices.scaled(matrix, 1 / np.maximum(matrices.largest(matrix, 1), 1e-300))
        if matrices.is_dense(matrix):
            _, values, vectors = np.linalg.svd(matrix)
            kernel = vectors[np.count_nonzero(values > _NULL) :]
            upwards, other = kernel[:, -1] @ kernel, kernel[-1]
        else:
            headings = np.column_stack([np.arange(len(u)) == len(u) - 1, matrices.generic(len(u))])
            upwards, other = matrices.onto_kernel(matrix, headings).T
        tangent = (
            upwards if upwards[-1] > (np.finfo(float).eps if self.solver.is_sparse else _NULL**2) else other
        )
        return self.node(u, tangent / math.sqrt(tangent @ tangent) * self.scale)

    def closure(self, step: Step, start: Node) -> float | None:
        reach = CHORD * step.length
        for end in (0, -1):
            if abs(start.u.item(end) - step.a.u.item(end)) > reach * self.scale.item(end):
                return None  # as on most steps
        offset = (start.u - step.a.u) / self.scale
        distance = float(offset @ (step.a.tangent / self.scale))
        if not (0 < distance <= step.length and offset @ offset <= reach**2):
            return None
        is_back = self.norm(step.at(distance).u - start.u) < 10 * STRICT.rounding
        return distance if is_back and (start.tangent / self.scale**2) @ step.a.tangent > 0 else None

    def accept(self, node: Node) -> Node | Stop:
        growth = rescale(node.u, node.tangent, self.sizes, self._states, self.scale)
        if growth > RUNAWAY and np.abs(node.tangent / self.scale)[self._states :].max() < _STANDSTILL:
            return Stop(Reason.UNBOUNDED, f"The states grow without bound near {self.describe(node)}.")
        return node
