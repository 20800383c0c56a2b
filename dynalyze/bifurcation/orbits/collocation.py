"""Curves of periodic solutions: u = (pieces, extras), on a mesh that changes between steps."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.condensation import solve_periodic
from dynalyze.bifurcation.orbits.warping import STRETCH_WEIGHT, split_change, stretched
from dynalyze.compile.compiled import compiled
from dynalyze.continuation.problem import Array, Node, Problem
from dynalyze.continuation.stops import Reason, Rejected, Stop

_LARGEST_TURN = 0.45  # radians in one step
_MOST_ITERATIONS = 8


@compiled
def _moved(u: Array, moves: Array, changes: Array, scale: Array, extra_scale: Array) -> float:
    """Add Newton's update to u, and return its largest scaled entry; NaN if it has one."""
    place, largest, total = 0, 0.0, 0.0
    for j in range(len(moves)):
        for i in range(moves.shape[1]):
            for r in range(len(scale)):
                size = abs(moves[j, i, r]) / scale[r]
                u[place] += moves[j, i, r]
                place, largest, total = place + 1, size if size > largest else largest, total + size
    for r in range(len(changes)):
        size = abs(changes[r]) / extra_scale[r]
        u[place + r] += changes[r]
        largest, total = size if size > largest else largest, total + size
    return largest if total < math.inf else math.nan


@dataclass(frozen=True)
class Discretised:
    """The detail of a node: its mesh, and what the subclass has worked out, such as multipliers.

    If there is a `stretch`, the mesh moves along the curve (see `warping`): the node's tangent is that seen
    from the moving knots, and `plain` is that on a fixed mesh.
    """

    mesh: Array
    analysis: Any = None
    stretch: Array | None = None
    plain: Array | None = None


class CollocationProblem(Problem):
    """The first `states` components are the orbit. A subclass may add more, which lengths ignore.

    Args:
        scale: The size of each component. Those of the orbit grow with the region that the branch visits.
        extra_scale: The size of each of the k further unknowns, such as log(period) and a parameter.
    """

    first_step, largest_step, fine_step, smallest_step = 0.01, 0.25, 1e-4, 1e-7
    most_steps, location_tolerance = 1500, 1e-9
    # Relative to the orbit's size, between mesh points. The period is far more accurate than that.
    tolerance = 1e-6
    converged = 3e-6  # size of Newton's last update; what remains is about its square

    def __init__(self, scale: Array, extra_scale: Array, states: int | None = None) -> None:
        self.scale, self.extra_scale = scale.copy(), extra_scale
        self.states = len(scale) if states is None else states
        self.twist = np.ones(len(scale))
        self._low, self._high = np.full(self.states, math.inf), np.full(self.states, -math.inf)

    @abstractmethod
    def field(self, x: Array, extras: Array) -> tuple[Array, Array]:
        """dx/dτ, for τ from 0 to 1, at the Gauss points, and its derivatives by x and the extras."""

    def borders(self, mesh: Array, guess: Array) -> tuple[Array, Array]:
        """Rows, shape (k, intervals, 4, components), and the corner, (k, k + 1): see `solve_periodic`.

        They hold the unknowns where the guess has them. The first is the integral phase condition. The last
        is left for the arclength, and a subclass with k > 2 fills those between.
        """
        pieces, k, n = self.split(guess)[0], len(self.extra_scale), self.states
        rows = np.zeros((k, len(pieces), meshes.DEGREE, len(self.scale)))
        slopes = meshes.slopes_at_gauss(mesh, pieces[..., :n]) / self.scale[:n]
        weighted = slopes * meshes.quadrature(mesh)
        rows[0, ..., :n] = weighted / (self.scale[:n] * math.sqrt(np.vdot(weighted, slopes) + 1e-300))
        return rows, np.zeros((k, k + 1))

    def examine(self, mesh: Array, u: Array, tangent: Array) -> Node:
        """The node at a solution, with its signals."""
        return Node(u, tangent, detail=Discretised(mesh))

    def split(self, u: Array) -> tuple[Array, Array]:
        """Views of the pieces and the extras."""
        k = len(self.extra_scale)
        return u[:-k].reshape(-1, meshes.DEGREE + 1, len(self.scale)), u[-k:]

    def inner(self, mesh: Array, a: Array, b: Array) -> float:
        """The scaled inner product of two vectors like u."""
        k, (mesh, a, b) = len(self.extra_scale), map(np.ascontiguousarray, (mesh, a, b))
        extras = zip(a[-k:].tolist(), b[-k:].tolist(), self.extra_scale.tolist(), strict=True)
        return meshes.mean_product(mesh, a, b, self.scale, self.states) + sum(
            x * y / s**2 for x, y, s in extras
        )

    def unit(self, mesh: Array, vector: Array) -> Array:
        return vector / math.sqrt(self.inner(mesh, vector, vector))

    def newton(
        self, mesh: Array, guess: Array, normal: Array, metric: Array | None = None
    ) -> tuple[Array, Array, int]:
        """The solution in the plane through the guess, its unit tangent, and the iterations used.

        `metric` is the mesh on which the plane is normal to `normal`, if that is not `mesh`.
        """
        u, n, last = guess.copy(), self.states, math.inf
        (pieces, extras), (normal_pieces, normal_extras) = self.split(u), self.split(normal)
        rows, corner = self.borders(mesh, guess)
        rows[-1, ..., :n] = normal_pieces[:, 1:, :n] * (
            meshes.quadrature(mesh if metric is None else metric) / self.scale[:n] ** 2
        )
        corner[-1, :-1] = normal_extras / self.extra_scale**2
        for iteration in range(1, _MOST_ITERATIONS + 1):
            f, matrix = self.field(pieces[:, 1:], extras)
            moves, changes = solve_periodic(mesh, pieces, f, matrix, self.scale, self.twist, rows, corner)
            size = _moved(u, moves[0], changes[0].copy(), self.scale, self.extra_scale)
            if size < self.converged:
                return u, self.unit(mesh, np.concatenate([moves[1].ravel(), changes[1]])), iteration
            if not size < (last if iteration > 2 else 2):
                break
            last = size
        raise Rejected

    def densities(self, mesh: Array, u: Array) -> Array:
        """The error density of each interval, with each state measured against its own swing."""
        orbit, scale = self.split(u)[0][..., : self.states], self.scale[: self.states]
        values = meshes.by_component(orbit)
        swing = values.max(axis=1) - values.min(axis=1)
        return meshes.density(mesh, orbit, np.maximum(swing, (0.01 * (swing / scale).max() + 1e-9) * scale))

    def distance(self, origin: Node, u: Array) -> float:
        """How far along the origin's tangent u lies."""
        mesh, tangent = origin.detail.mesh, origin.tangent
        return self.inner(mesh, u - origin.u, tangent) / self.inner(mesh, tangent, tangent)

    def mesh_at(self, origin: Node, u: Array) -> Array:
        """The mesh on which a vector within the step from `origin` is meant."""
        mesh, stretch = origin.detail.mesh, origin.detail.stretch
        return mesh if stretch is None else stretched(mesh, self.distance(origin, u) * stretch)

    def comoving(self, mesh: Array, u: Array, plain: Array) -> tuple[Array, Discretised]:
        """From the tangent on a fixed mesh, the unit tangent on a moving one, and that mesh's detail."""
        change, extras = self.split(plain)
        change, stretch = split_change(mesh, self.split(u)[0], change, self.scale[: self.states])
        tangent = np.concatenate([change.ravel(), extras])
        length = math.sqrt(self._product(mesh, tangent, stretch, tangent, stretch))
        return tangent / length, Discretised(mesh, None, stretch / length, plain / length)

    def _swing(self, u: Array) -> float:
        starts = self.split(u)[0][:, 0, : self.states]
        return float(np.abs((starts - starts[0]) / self.scale[: self.states]).max())

    def correct(self, origin: Node, guess: Array) -> Node:
        before, mesh = origin.detail, self.mesh_at(origin, guess)
        u, plain, iterations = self.newton(mesh, guess, origin.tangent, before.mesh)
        if self._swing(u) < 0.1 * self._swing(guess):
            raise Rejected  # an equilibrium also solves the equations, with any period
        tangent, after = self.comoving(mesh, u, plain)
        if before.stretch is None:
            cosine = self.inner(mesh, plain, origin.tangent)
        else:
            halfway = (mesh + before.mesh) / 2
            assert after.stretch is not None
            pair = (tangent, after.stretch), (origin.tangent, before.stretch)
            sizes = [self._product(halfway, *one, *one) for one in pair]
            cosine = self._product(halfway, *pair[0], *pair[1]) / math.sqrt(sizes[0] * sizes[1])
        turn = math.acos(max(min(cosine, 1.0), -1.0))
        excess = meshes.error_estimate(mesh, self.densities(mesh, u)) / self.tolerance
        node = self.examine(mesh, u, tangent)
        node.strain = max(
            turn / _LARGEST_TURN, (iterations - 1) / 5.5, math.log(excess + 1e-300) / math.log(300)
        )
        if 0 < self.distance(origin, guess) < self.fine_step / 10:
            node.strain = min(node.strain, 0.3)  # a kink this sharp comes from the change of mesh
        node.detail = replace(after, analysis=node.detail.analysis)
        return node

    def _product(self, mesh: Array, a: Array, a_stretch: Array, b: Array, b_stretch: Array) -> float:
        return self.inner(mesh, a, b) + STRETCH_WEIGHT * float(meshes.widths(mesh) @ (a_stretch * b_stretch))

    def reach(self, node: Node) -> float:
        stretch = node.detail.stretch
        return (
            self.largest_step
            if stretch is None
            else min(self.largest_step, 0.6 / (np.abs(stretch).max() + 1e-9))
        )

    def transferred(self, vector: Array, mesh: Array, new_mesh: Array) -> Array:
        """A vector like u, on another mesh."""
        pieces, extras = self.split(vector)
        return np.concatenate([meshes.evaluate(mesh, pieces, meshes.times(new_mesh)).ravel(), extras])

    def settle(self, mesh: Array, guess: Array, normal: Array) -> Node:
        """Solve, and adapt the mesh until the error estimate is met."""
        for _ in range(6):
            u, tangent, _ = self.newton(mesh, guess, normal)
            densities = self.densities(mesh, u)
            new_mesh = meshes.equidistributed(mesh, densities, self.tolerance)
            if meshes.error_estimate(mesh, densities) < 5 * self.tolerance and len(mesh) < 1.5 * len(
                new_mesh
            ):
                break
            guess, normal = (self.transferred(vector, mesh, new_mesh) for vector in (u, normal))
            u, tangent, mesh = guess, self.transferred(tangent, mesh, new_mesh), new_mesh
        return self.examine(mesh, u, tangent)

    def accept(self, node: Node) -> Node | Stop:
        mesh, n = node.detail.mesh, self.states
        orbit = self.split(node.u)[0][:, 0, :n]
        self._low, self._high = (
            np.minimum(self._low, orbit.min(axis=0)),
            np.maximum(self._high, orbit.max(axis=0)),
        )
        self.scale[:n] = np.maximum(self.scale[:n], self._high - self._low)
        new_mesh = meshes.equidistributed(mesh, self.densities(mesh, node.u), self.tolerance)
        if len(new_mesh) > meshes.MOST_INTERVALS:
            message = (
                f"The orbit at {self.describe(node)} needs more than {meshes.MOST_INTERVALS} mesh intervals."
            )
            return Stop(Reason.UNRESOLVED, message)
        u, tangent = (self.transferred(vector, mesh, new_mesh) for vector in (node.u, node.tangent))
        if node.detail.stretch is None:
            return Node(
                u, self.unit(new_mesh, tangent), node.signals, detail=replace(node.detail, mesh=new_mesh)
            )
        velocity = np.interp(new_mesh, mesh, meshes.running_total(meshes.widths(mesh) * node.detail.stretch))
        stretch = meshes.widths(velocity) / meshes.widths(new_mesh)
        length = math.sqrt(self._product(new_mesh, tangent, stretch, tangent, stretch))
        return Node(
            u,
            tangent / length,
            node.signals,
            detail=Discretised(new_mesh, node.detail.analysis, stretch / length),
        )
