"""Homoclinic orbits with projection boundary conditions (Beyn 1990; Champneys, Kuznetsov and Sandstede 1996).

The orbit is cut to a window of time that begins in the saddle's unstable subspace and ends in its stable one.
The saddle is among the unknowns, so the curve runs smoothly up to a saddle-node.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import schur
from scipy.sparse import bmat, bsr_array, coo_array
from scipy.sparse.linalg import splu

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.equations import OrbitProblem
from dynalyze.bifurcation.orbits.floquet import Floquet
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind
from dynalyze.bifurcation.spectrum import eigenvalues
from dynalyze.bifurcation.system import System
from dynalyze.continuation.corrector import Rule
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Reason, Rejected, Stop

_NEAR = 0.1  # of the loop's size: the tails lie nearer than this to the saddle
_DAMPING = 20.0  # e-folds by which the tails shrink the error of the boundary conditions
_SLACK = 0.25  # of a tail's length, by which it may be off before the window is laid anew
_LARGEST_MOVE = 0.03  # of the parameters in one step, so that the rows draw a smooth line
_LARGEST_CHANGE = 0.3  # of the loop's size in one step: the saddle alone solves the equations too
SMALLEST_LOOP = 2e-3  # of the states' sizes: here the loop has all but shrunk to a Bogdanov-Takens point


class Saddle(NamedTuple):
    """The detail of a node: the real parts of the eigenvalues on both sides of the axis."""

    unstable: float
    stable: float


class HomoclinicCurveProblem(OrbitProblem):
    """The extras are log(window), the saddle and the values. The signal is the sum of the leading rates.

    `unstable` is the number of the saddle's unstable eigenvalues, and `winding` what each angle gains.
    """

    smallest_step, most_steps, smallest_loop = 1e-7, 600, SMALLEST_LOOP
    rule = Rule(converged=1e-7, rounding=1e-6, most_iterations=9, grace=2)

    @staticmethod
    def equations(flow: Any, x: Any, log_period: Any, values: Any, **saddle: Any) -> list[Any]:
        return [np.exp(log_period) * flow(x, values)]

    def __init__(self, system: System, scale: Array, values: Array, unstable: int, winding: Array) -> None:
        self.more_extras = {f"saddle_{i}": size for i, size in enumerate(scale)}  # type: ignore[misc]
        super().__init__(system, scale, values)
        self.winding, self.is_plain = winding, False
        self.unstable, self.saddle = unstable, slice(self.at.log_period + 1, self.at.values.start)

    def describe(self, node: Node) -> str:
        return self.system.describe(node.u[self.at.values])

    def _linearised_saddle(self, u: Array) -> tuple[Array, Array, Saddle]:
        f, matrix = self.system.linearise(u[self.saddle], u[self.at.values])
        rates = eigenvalues(matrix[:, : self.states]).real
        return f, matrix, Saddle(rates[self.unstable - 1], rates[self.unstable])

    def examine(self, u: Array, tangent: Array) -> Node[Saddle]:
        rates = self._linearised_saddle(u)[2]
        return Node(u, tangent, [rates.unstable + rates.stable], detail=rates)

    def _ends(self, A: Array, cut: float) -> tuple[Array, Array]:
        """Rows that vanish on the unstable subspace, and rows that vanish on the stable one."""
        scaled, found = (A * self.scale / self.scale[:, None]).T, []
        for side, count in ((-1, self.states - self.unstable), (1, self.unstable)):
            try:
                _, vectors, chosen = schur(scaled, sort=lambda x, y, side=side: side * (x - cut) > 0)
            except np.linalg.LinAlgError:
                raise Rejected from None
            if chosen != count:
                raise Rejected
            found.append(vectors[:, :count].T / self.scale)
        return found[0], found[1]

    def linearised(self, u: Array, holds: Any) -> Array:
        """Newton's update and the tangent, on the same mesh and window. Moves are normal to `holds`.

        The subspaces count as given: their change acts only on the ends' distance from the saddle.
        """
        (pieces, _, extras), h, n = self.split(u), self.widths(u), self.states
        count, knots, one = len(h), meshes.DEGREE + 1, np.eye(n)
        field = self.field(pieces[:, 1:], extras)
        f, matrix = field.f, field.matrix
        rest, slopes, rates = self._linearised_saddle(u)
        if not np.isfinite(matrix).all():
            raise Rejected(outside_domain=True)
        # In each interval: a row of blocks for the join at its left end, and one for each Gauss point.
        weights = h[:, None, None] * meshes.GAUSS_MATRIX
        blocks = np.zeros((count, knots, n, knots, n))
        blocks[:, 1:, :, 1:] = -np.einsum("jis,jsrc->jirsc", weights, matrix[..., :n])
        blocks[:, 1:, :, 0] = -one
        blocks = blocks.reshape(count, knots * n, -1) + np.eye(knots * n)
        residual, sides = np.zeros_like(pieces), np.zeros((count, knots, n, n + 2))
        residual[:, 1:] = pieces[:, 1:] - pieces[:, :1] - weights @ f
        sides[:, 1:, :, n:] = -np.einsum("jis,jsrc->jirc", weights, matrix[..., self.at.values])
        right_ends, joins = meshes.TO_RIGHT_END @ pieces, np.zeros_like(blocks)
        residual[1:, 0], joins[1:, :n] = pieces[1:, 0] - right_ends[:-1], -np.kron(meshes.TO_RIGHT_END, one)
        # The first interval's join is the boundary conditions, which reach round to the last interval.
        first, last = self._ends(slopes[:, :n], (rates.unstable + rates.stable) / 2)
        residual[0, 0] = np.append(
            first @ (pieces[0, 0] - u[self.saddle]), last @ (right_ends[-1] - self.winding - u[self.saddle])
        )
        blocks[0, :n, :n], sides[0, 0, :, :n] = np.vstack([first, 0 * last]), -np.vstack([first, last])
        joins[0, len(first) : n] = np.kron(meshes.TO_RIGHT_END, last)
        places = np.arange(count + 1)
        body = bsr_array((blocks, places[:-1], places)) + bsr_array(
            (joins, (places[:-1] - 1) % count, places)
        )
        parts: list[list[Any]] = [
            [body, sides.reshape(-1, n + 2)],
            [None, slopes],
            [holds[:, : -n - 2], holds[:, -n - 2 :]],
        ]
        whole = bmat([[p if p is None else coo_array(p) for p in row] for row in parts], format="csr")
        units = np.append(np.tile(self.scale, count * knots), self.extra_scale[1:])
        whole = (whole * units).tocsr()
        sizes, rights = abs(whole).sum(axis=1), np.zeros((len(units), 2))
        rights[:-2, 0], rights[-1, 1] = -np.append(residual, rest), 1
        try:
            lu = splu((whole * (1 / sizes)[:, None]).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError:
            raise Rejected from None
        changes = lu.solve(rights / sizes[:, None]).T * units
        return np.insert(changes, np.full(count + 1, pieces.size), 0.0, axis=1)

    def newton(self, guess: Array, normal: Array) -> tuple[Array, Array, int]:
        u, h = guess.copy(), self.widths(guess)
        along = np.array([meshes.slopes(h, self.orbit_pieces(guess)), self.orbit_pieces(normal)])
        along[:, :, 0], along[:, :, 1:] = 0, along[:, :, 1:] * meshes.quadrature(h) / self.scale**2
        extras = (self.split(normal).extras / self.extra_scale**2)[1:]
        holds = np.hstack([along.reshape(2, -1), [0 * extras, extras]])  # the phase, and the arclength
        way, iterations = self.iterate(u, holds)
        return u, self.unit(h, way), iterations

    def distances(self, u: Array) -> Array:
        """From the saddle to the left end of each interval, in the states' sizes."""
        offsets = self.orbit_pieces(u)[:, 0] - u[self.saddle]
        return np.minimum(*(np.abs((offsets - turn) / self.scale).max(axis=1) for turn in (0, self.winding)))

    def windowed(self, u: Array, *changes: Array) -> list[Array] | None:
        """u and changes of it, with tails as long as the saddle's rates call for. None if they are so."""
        rates, distances, period, mesh = (
            self._linearised_saddle(u)[2],
            self.distances(u),
            self.period(u),
            self.mesh(u),
        )
        away = np.flatnonzero(distances > _NEAR * distances.max())
        loop = mesh[[max(away[0] - 1, 0), away[-1] + 1]]
        # An end's error is its distance squared, and the other rate damps that on its way to the loop.
        out, back = max(rates.unstable, 0), max(-rates.stable, 0)
        tails = _DAMPING / np.array([2 * out + back, out + 2 * back]) / period
        if (np.abs([loop[0], 1 - loop[1]] / tails - 1) < _SLACK).all():
            return None
        low, high = loop + tails * [-1, 1]
        added = np.linspace(low, high, 2 * meshes.FEWEST_INTERVALS)
        inner = np.union1d(mesh[(mesh > low) & (mesh < high)], added[(added < 0) | (added > 1)])
        margin = (high - low) / meshes.MOST_INTERVALS
        edges = np.concatenate([[low], inner[(inner > low + margin) & (inner < high - margin)], [high]])
        times, new_mesh, moved = meshes.times(edges).clip(0, 1), (edges - low) / (high - low), []
        for pieces, _, extras in map(self.split, (u, *changes)):
            moved.append(self.join(new_mesh, meshes.evaluate(mesh, pieces, times), extras))
        moved[0][self.at.log_period] += math.log(high - low)
        for change in moved[1:]:
            self.split(change).log_widths[:] = 0
        return moved

    def fitted(self, guess: Array, normal: Array) -> Node:
        """The solution near a guess, in a window and on a mesh that suit it."""
        node = self.settle(*(self.windowed(guess, normal) or (guess, normal)))
        return self.settle(*moved) if (moved := self.windowed(node.u, node.tangent)) else node

    def accept(self, node: Node) -> Node | Stop:
        if self.distances(node.u).max() < self.smallest_loop and self._growth(node) < 0:
            return Stop(Reason.BIFURCATION, f"The loop shrinks to an equilibrium near {self.describe(node)}.")
        if moved := self.windowed(node.u, node.tangent):
            try:
                node = self.settle(*moved)
            except Rejected:
                return Stop(Reason.UNRESOLVED, f"The loop at {self.describe(node)} was lost as it slowed.")
        return super().accept(node)

    def _growth(self, node: Node) -> float:
        """The relative change of the loop's size along the tangent."""
        ahead, here = (self.distances(u).max() for u in (node.u + self.fine_step**2 * node.tangent, node.u))
        return (ahead / here - 1) / self.fine_step**2

    def reach(self, node: Node) -> float:
        speed = math.hypot(
            *(node.tangent / np.resize(self.extra_scale[::-1], len(node.u))[::-1])[self.at.values]
        )
        return 1 / max(
            1 / self.largest_step, speed / _LARGEST_MOVE, abs(self._growth(node)) / _LARGEST_CHANGE
        )

    def orbit(self, u: Array) -> Orbit:
        """The window as an orbit. It has no multipliers."""
        found = self.orbit_at(u, Floquet(np.zeros(self.states - 1, complex)))
        return replace(found, multipliers=np.full(self.states, complex(math.nan)), stable=None)

    def _marked(self, kind: Kind, node: Node) -> Node:
        first, values = self.at.values.start, node.u[self.at.values]
        error = node.uncertainty * abs(node.tangent[first]) + self.tolerance * self.extra_scale[first]
        node.special = [self.system.point(kind, node.u[self.saddle], values, error, orbit=self.orbit(node.u))]
        return node

    def special_nodes(self, step: Step) -> list[Node]:
        nodes = step.turning(-1, 1e3 * self.extra_scale[-1])
        # A saddle may be neutral all along the curve, and its signal then only the curve's error.
        largest = max((abs(signal) for node in (step.a, step.b) for signal in node.signals), default=0)
        if step.changed() and largest > self.tolerance * step.b.detail.unstable:
            nodes.append(self._marked(Kind.NEUTRAL_SADDLE, step.locate(lambda node: node.signals[0])))
        return nodes

    def walls(self, node: Node[Saddle]) -> list[float]:
        rates = node.detail or self._linearised_saddle(node.u)[2]
        return [rates.unstable, -rates.stable, *super().walls(node)]

    def at_wall(self, wall: int, node: Node, step: Step) -> tuple[Node, Node | Stop]:
        if wall >= len(Saddle._fields):
            return super().at_wall(wall - len(Saddle._fields), node, step)
        values = eigenvalues(self._linearised_saddle(node.u)[1][:, : self.states])
        if values[self.unstable - 1 + wall].imag:
            return node, Stop(Reason.BIFURCATION, f"The saddle has a Hopf point at {self.describe(node)}.")
        stop = Stop(Reason.BIFURCATION, f"The curve ends at a saddle-node loop, {self.describe(node)}.")
        return self._marked(Kind.SADDLE_NODE_LOOP, node), stop
