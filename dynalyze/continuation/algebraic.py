"""Curves given by a residual and its Jacobian matrix, in variables whose scales adapt."""

import math
from abc import abstractmethod

import numpy as np

from dynalyze.compile.compiled import compiled
from dynalyze.continuation.problem import Array, Node, Problem
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Reason, Rejected, Stop
from dynalyze.linalg import matrices
from dynalyze.linalg.matrices import Matrix
from dynalyze.linalg.matrices import solve_equilibrated as solve_equilibrated

LARGEST_TURN = 0.25  # radians in one step
CONVERGED = 1e-10  # size of Newton's last update
ROUNDING = 1e-7  # updates that stop shrinking below this are rounding error
MOST_ITERATIONS = 9


ROOM = 10.0  # an unknown's scale is at most this many times its magnitude, or its least size
_RUNAWAY = 1e7  # growth of a state, with the parameters at a standstill, that counts as unbounded


@compiled
def _rescale(u: Array, tangent: Array, sizes: Array, states: int, scale: Array) -> float:
    """Suit `scale` to u, and give the tangent length 1 again. Returns the most growth of a state.

    The rows of `sizes` are each unknown's least size, its first, and its extent so far.
    """
    most = square = 0.0
    for i in range(len(u)):
        if i < states and abs(u[i]) > sizes[2, i]:
            sizes[2, i] = abs(u[i])
        growth = sizes[2, i] / sizes[1, i]
        # What has grown much is given room to grow faster.
        wanted = sizes[2, i] * (math.sqrt(growth) if growth < 16 else 4.0)
        allowed = ROOM * (abs(u[i]) if abs(u[i]) > sizes[0, i] else sizes[0, i])
        scale[i], most = wanted if wanted < allowed else allowed, growth if growth > most else most
        square += (tangent[i] / scale[i]) * (tangent[i] / scale[i])
    for i in range(len(u)):
        tangent[i] /= math.sqrt(square)
    return most


class AlgebraicProblem(Problem):
    """An unknown's scale is its `extent`, which for the first `states` of them grows with their motion.

    Where an unknown is far smaller than its extent, the scale follows it down as far as `least` allows.
    """

    def __init__(self, u: Array, least: Array, extent: Array, states: int) -> None:
        self._sizes, self._states, self.scale = np.array([least, extent, extent]), states, extent.copy()
        _rescale(np.ascontiguousarray(u), extent.copy(), self._sizes, states, self.scale)

    @abstractmethod
    def linearise(self, u: Array) -> tuple[Array, Matrix]:
        """G(u), and dG/du with one more column than rows."""

    def examine(self, u: Array, tangent: Array) -> Node:
        """The node at a solution, with its signals."""
        return Node(u, tangent)

    def norm(self, vector: Array) -> float:
        scaled = vector / self.scale
        return math.sqrt(scaled @ scaled)

    def bordered_solve(self, u: Array, border: Array) -> Array:
        """Newton's update at right angles to `border`, and the tangent, as two rows of scaled variables."""
        right = np.zeros((len(u), 2))
        right[:-1, 0], matrix = self.linearise(u)
        right[-1, 1] = 1
        # Bordering keeps this solve regular at a fold (Govaerts 2000).
        bordered = matrices.joined([[matrices.scaled(matrix, columns=self.scale)], [border[None]]])
        return matrices.solve(bordered, right).T

    def correct(self, origin: Node, guess: Array) -> Node:
        u, border, last = guess.copy(), origin.tangent / self.scale, math.inf
        for _ in range(MOST_ITERATIONS):
            update, tangent = self.bordered_solve(u, border)
            u -= update * self.scale
            size = np.abs(update).max()
            if size < CONVERGED or ROUNDING > size > last / 2:
                tangent /= math.sqrt(tangent @ tangent)
                node = self.examine(u, tangent * self.scale)
                node.strain = self.strain(origin, guess, node, tangent @ border)
                return node
            if not size < last:
                break
            last = size
        raise Rejected

    def strain(self, origin: Node, guess: Array, node: Node, cosine: float) -> float:
        """From the tangent's turn, and from the corrector's move, which shows a jump to another curve."""
        drift = max(self.norm(node.u - guess) - ROUNDING, 0) / max(self.norm(guess - origin.u), 1e-300)
        return max(math.acos(min(cosine, 1.0)), 1.5 * drift) / LARGEST_TURN

    def first_node(self, u: Array) -> Node:
        """The node at a solution, heading up the last unknown. At a crossing, the most direct way up."""
        matrix = matrices.scaled(self.linearise(u)[1], columns=self.scale)
        if not matrices.is_finite(matrix):
            raise Rejected(outside_domain=True)
        matrix = matrices.scaled(matrix, 1 / np.maximum(matrices.largest(matrix, 1), 1e-300))
        if matrices.is_dense(matrix):
            _, values, vectors = np.linalg.svd(matrix)
            kernel = vectors[np.count_nonzero(values > 1e-13) :]
            tangent = kernel[:, -1] @ kernel if np.abs(kernel[:, -1]).max() > 1e-13 else kernel[-1]
        else:
            indices = np.arange(len(u))
            headings = np.column_stack([indices == indices[-1], np.cos(indices**2)])
            upwards, other = matrices.onto_kernel(matrix, headings).T
            tangent = upwards if upwards[-1] > 1e-16 else other
        return self.examine(u, tangent / math.sqrt(tangent @ tangent) * self.scale)

    def closure(self, step: Step, start: Node) -> float | None:
        if abs(start.u.item(0) - step.a.u.item(0)) > 1.1 * step.length * self.scale.item(0):
            return None
        offset = (start.u - step.a.u) / self.scale
        if offset @ offset > 1.2 * step.length**2:
            return None
        distance = float(offset @ (step.a.tangent / self.scale))
        is_back = 0 < distance <= step.length and self.norm(step.at(distance).u - start.u) < 10 * ROUNDING
        return distance if is_back and (start.tangent / self.scale**2) @ step.a.tangent > 0 else None

    def accept(self, node: Node) -> Node | Stop:
        node.tangent = node.tangent.copy()
        growth = _rescale(node.u, node.tangent, self._sizes, self._states, self.scale)
        if growth > _RUNAWAY and np.abs(node.tangent / self.scale)[self._states :].max() < 1e-5:
            return Stop(Reason.UNBOUNDED, f"The states grow without bound near {self.describe(node)}.")
        return node
