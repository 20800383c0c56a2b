"""Curves of periodic solutions: u = (pieces, logarithms of the mesh's widths, extras).

When a spike slides along the period, a linear change on a fixed mesh is good only for a fraction of the
spike's width. So the mesh is part of u, and moves with the orbit. Of all ways to write a change as a stretch
s of time and a remainder δx the shortest is taken, for which s' = STRETCH_SIZE² x'·δx. The mean of s is the
change of log(period), the first extra, and that s is periodic is the integral phase condition.

Between steps the mesh is laid out afresh, and u changes its length. With resets, u begins with the action at
the end of each interval (see `course`), which no change of u alters.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynalyze.bifurcation.orbits import layout as layouts
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.layout import STRETCH_SIZE, Layout
from dynalyze.bifurcation.orbits.mesh import DEGREE
from dynalyze.continuation.corrector import Rule, newton
from dynalyze.continuation.problem import Array, Node, Problem
from dynalyze.continuation.stops import Reason, Rejected, Stop
from dynalyze.linalg import condensed, periodic_sparse
from dynalyze.linalg.basics import Indices
from dynalyze.linalg.condensed import Jump
from dynalyze.linalg.stages import Field

Borders = tuple[Array, Array]

# What one step may do.
_LARGEST_TURN = 0.45  # radians
_LARGEST_STRETCH = 0.6  # logarithm of the growth of one interval
_LARGEST_EXCESS = 300  # growth of the mesh's error
_USUAL_ITERATIONS = 5.5
_COLLAPSE = 0.1  # of the swing: a correction that leaves less has found an equilibrium, which has any period


class Parts(NamedTuple):
    """Views of a vector like u. In a change of u, `log_widths` is the rate at which each interval grows."""

    pieces: Array
    log_widths: Array
    extras: Array


class Constraint(NamedTuple):
    """The move is orthogonal to a function of time in some components, a stretch, and a vector of extras."""

    along: Array
    components: slice = slice(None)
    stretch: Array | None = None
    extras: Array | None = None


class CollocationProblem(Problem):
    """A kind of curve declares its `field`, its boundary conditions as `twist`, and its `constraints`.

    Args:
        scale: The size of each component. Those of the orbit grow with the region that the branch visits.
        extra_scale: The size of each further unknown, such as log(period) and a parameter.
        states: How many components are the orbit. Lengths ignore the rest.
    """

    first_step, largest_step, fine_step, smallest_step = 0.01, 0.25, 1e-4, 1e-7
    most_steps, location_tolerance = 1500, 1e-9
    # Relative to the orbit's size, between mesh points. The period is far more accurate than that.
    tolerance = 1e-6
    is_large = False
    fineness = 1.0  # the tolerance is divided by this where more is needed for a while
    rule = Rule(converged=3e-6, rounding=0.0, most_iterations=8, grace=2)

    def __init__(self, scale: Array, extra_scale: Array, states: int, has_actions: bool) -> None:
        self.layout = Layout(scale.copy(), extra_scale, states, int(has_actions))
        self.scale, self.extra_scale, self.states, self.has_actions = self.layout
        self._extras, self._each = len(extra_scale), (DEGREE + 1) * len(scale) + 1 + has_actions
        self.twist = np.ones(len(scale) + 1)  # x(1) = twist·x(0), and the same for the stretch
        self.least = self.scale[:states]  # a state that falls far below its swing is resolved down to this
        self.first_scale = scale[:states].copy()
        self._visited = np.full((2, states), [[math.inf], [-math.inf]])

    @abstractmethod
    def field(self, x: Array, extras: Array) -> Field:
        """dx/dτ, for τ from 0 to 1, at the Gauss points, and its derivatives by x and the extras."""

    def field_along(self, u: Array) -> Field:
        pieces, _, extras = self.split(u)
        return self.field(pieces[:, 1:], extras)

    def jumps(self, u: Array) -> list[Jump]:
        """The boundary conditions other than continuity and `twist`."""
        return []

    def constraints(self, guess: Array) -> list[Constraint]:
        """One fewer than there are extras, on the move from a guess. The first steers the mesh."""
        return [self.across_flow(guess, slice(self.states))]

    def across_flow(self, u: Array, components: slice) -> Constraint:
        return Constraint(STRETCH_SIZE**2 * meshes.slopes(self.widths(u), self.orbit_pieces(u)), components)

    def examine(self, u: Array, tangent: Array) -> Node:
        """The node at a solution, with its signals."""
        return Node(u, tangent)

    def count(self, u: Array) -> int:
        """Of mesh intervals."""
        return (len(u) - self._extras) // self._each

    def split(self, u: Array) -> Parts:
        return Parts._make(layouts.parts(self.layout, u))

    def actions(self, u: Array) -> Array:
        count = self.count(u)
        return np.rint(u[:count]) if self.has_actions else np.zeros(count)

    def breaks(self, u: Array) -> Indices:
        """The intervals that end in an action."""
        return np.flatnonzero(self.actions(u)) if self.has_actions else meshes.NO_JUMPS

    def join(
        self, mesh: Array, pieces: Array, extras: Sequence[float] | Array, actions: Array | float = 0.0
    ) -> Array:
        first = [np.zeros(len(pieces)) + actions] * self.has_actions
        return np.concatenate([*first, pieces.ravel(), np.log(meshes.widths(mesh)), extras])

    def change(self, pieces: Array, stretch: Array | float = 0.0, extras: ArrayLike = 0.0) -> Array:
        """A change of u."""
        u = np.zeros(pieces.size + len(pieces) * (1 + self.has_actions) + len(self.extra_scale))
        parts = self.split(u)
        parts.pieces[:], parts.log_widths[:], parts.extras[:] = pieces, stretch, extras
        return u

    def orbit_pieces(self, u: Array) -> Array:
        return layouts.parts(self.layout, u)[0][..., : self.states]

    def widths(self, u: Array) -> Array:
        layouts.fill_widths(self.layout, u, h := np.empty(self.count(u)))
        return h

    def mesh(self, u: Array) -> Array:
        edges = meshes.running_total(self.widths(u))
        edges[-1] = 1
        return edges

    def axis(self, u: Array, extra: int) -> Array:
        """The unit vector along one extra, which is counted from the end."""
        vector = np.zeros_like(u)
        vector[extra] = self.extra_scale[extra]
        return vector

    def inner(self, h: Array, a: Array, b: Array) -> float:
        """The scaled inner product of two changes of u, on a mesh of these widths."""
        return layouts.product(self.layout, h, a, b)

    def unit(self, h: Array, change: Array) -> Array:
        return change / math.sqrt(self.inner(h, change, change))

    def normal_to(self, direction: Array) -> Constraint:
        pieces, stretch, extras = self.split(direction)
        return Constraint(pieces[..., : self.states], slice(self.states), stretch, extras)

    def borders(self, h: Array, constraints: Sequence[Constraint]) -> Borders:
        """The constraints as `solve_periodic` takes them."""
        k = len(constraints)
        rows, corners = np.zeros((k, len(h), DEGREE, len(self.scale))), np.zeros((len(h), k, k))
        for b, (along, components, stretch, extras) in enumerate(constraints):
            layouts.fill_border(self.layout, h, along, components.start or 0, rows[b])
            if stretch is not None and extras is not None:
                layouts.fill_corners(self.layout, stretch, extras, corners[:, b])
        return rows, corners

    def solve(
        self, h: Array, pieces: Array, field: Field, twist: Array, borders: Borders, jumps: list[Jump]
    ) -> tuple[Array, Array]:
        solver = periodic_sparse if self.is_large else condensed
        return solver.solve_periodic(meshes.SCHEME, h, pieces, field, self.scale, twist, *borders, jumps)

    def linearised(self, u: Array, borders: Borders) -> Array:
        """Two changes of u: Newton's update, and the way along the curve."""
        h, field, changes = self.widths(u), self.field_along(u), np.zeros((2, len(u)))
        moves, rates = self.solve(h, self.split(u).pieces, field, self.twist, borders, self.jumps(u))
        layouts.fill_changes(self.layout, h, np.ascontiguousarray(moves), rates, changes)
        return changes

    def size(self, change: Array) -> float:
        return layouts.largest(self.layout, np.ascontiguousarray(change))

    def iterate(self, u: Array, borders: Borders) -> tuple[Array, int]:
        """Move u to the solution. Returns the way along the curve, and the iterations used."""
        way = u

        def move() -> float:
            nonlocal u, way
            update, way = self.linearised(u, borders)
            u += update
            return self.size(update)

        iterations = newton(move, self.rule)
        return way, iterations

    def newton(self, guess: Array, normal: Array) -> tuple[Array, Array, int]:
        """The solution in the plane through the guess, its unit tangent, and the iterations used."""
        u = guess.copy()
        way, iterations = self.iterate(
            u, self.borders(self.widths(u), [*self.constraints(u), self.normal_to(normal)])
        )
        return u, self.unit(self.widths(u), way), iterations

    def swing(self, u: Array) -> Array:
        """How far each state moves, relative to its size."""
        layouts.fill_swing(self.layout, u, swing := np.empty(self.states))
        return swing

    def errors(self, u: Array) -> Array:
        """For each interval the fifth root of its error, with each state measured against its own swing."""
        least, most = np.empty(self.states), np.empty(self.states)
        layouts.fill_resolutions(self.layout, u, self.least, least, most)
        return meshes.error_roots(self.widths(u), self.split(u).pieces, least, most, self.breaks(u))

    def excess(self, u: Array) -> float:
        """The mesh's error, as a multiple of the tolerance."""
        return min(max(self.errors(u).tolist()), 1e50) ** (DEGREE + 1) * self.fineness / self.tolerance

    def correct(self, origin: Node, guess: Array) -> Node:
        u, tangent, iterations = self.newton(guess, origin.tangent)
        if max(self.swing(u).tolist()) < _COLLAPSE * max(self.swing(guess).tolist()):
            raise Rejected
        halfway = (self.widths(u) + self.widths(origin.u)) / 2
        squares = self.inner(halfway, tangent, tangent) * self.inner(halfway, origin.tangent, origin.tangent)
        cosine = self.inner(halfway, tangent, origin.tangent) / math.sqrt(squares)
        strain = max(
            math.acos(max(min(cosine, 1.0), -1.0)) / _LARGEST_TURN,
            (iterations - 1) / _USUAL_ITERATIONS,
            math.log(self.excess(u) + 1e-300, _LARGEST_EXCESS),
        )
        if 0 < self.inner(halfway, guess - origin.u, origin.tangent) < self.fine_step / 10:
            strain = min(strain, 0.3)  # a kink this sharp comes from the change of mesh
        node = self.examine(u, tangent)
        node.strain = strain
        return node

    def reach(self, node: Node) -> float:
        stretch = max(map(abs, self.split(node.tangent).log_widths.tolist()))
        return min(self.largest_step, _LARGEST_STRETCH / (stretch + 1e-300))

    def remeshed(self, new_mesh: Array, u: Array, *changes: Array) -> list[Array]:
        """u, and changes of it, on another mesh."""
        mesh, breaks = self.mesh(u), self.breaks(u)
        moved = [np.zeros((len(new_mesh) - 1) * self._each + self._extras) for _ in (u, *changes)]
        if len(breaks):
            new_mesh, places = new_mesh.copy(), np.abs(new_mesh[:, None] - mesh[breaks + 1]).argmin(axis=0)
            new_mesh[places], moved[0][places - 1] = mesh[breaks + 1], self.actions(u)[breaks]
        for old, new in zip((u, *changes), moved, strict=True):
            layouts.transfer(self.layout, mesh, old, new_mesh, new is not moved[0], new)
        return moved

    def on_halved_mesh(self, u: Array, normal: Array) -> tuple[Array, Array]:
        """The solution and its tangent again, with each interval cut in two."""
        return self.newton(*self.remeshed(meshes.subdivided(self.mesh(u), 2), u, normal))[:2]

    def best_mesh(self, u: Array) -> Array:
        return meshes.equidistributed(
            self.mesh(u), self.errors(u), self.tolerance / self.fineness, self.breaks(u)
        )

    def settle(self, guess: Array, normal: Array) -> Node:
        """Solve, and adapt the mesh until it is neither much too coarse nor much too fine."""
        for _ in range(6):
            u, tangent, _ = self.newton(guess, normal)
            mesh = self.best_mesh(u)
            if self.excess(u) < 5 and len(self.widths(u)) < 1.5 * len(mesh):
                break
            guess, normal = self.remeshed(mesh, u, normal)
        return self.examine(u, tangent)

    def accept(self, node: Node) -> Node | Stop:
        layouts.grow(self.layout, node.u, self.first_scale, self._visited)
        mesh = self.best_mesh(node.u)
        if len(mesh) > meshes.MOST_INTERVALS:
            message = f"The orbit at {self.describe(node)} needs more than {len(mesh) - 1} mesh intervals."
            return Stop(Reason.UNRESOLVED, message)
        u, tangent = self.remeshed(mesh, node.u, node.tangent)
        return Node(u, self.unit(meshes.widths(mesh), tangent), node.signals, detail=node.detail)
