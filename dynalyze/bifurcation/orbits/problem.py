"""The branch of periodic orbits in one parameter: u = (pieces, log period, value)."""

import math
from dataclasses import replace

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.collocation import CollocationProblem, Discretised
from dynalyze.bifurcation.orbits.detection import special_nodes
from dynalyze.bifurcation.orbits.endings import Endings
from dynalyze.bifurcation.orbits.floquet import Floquet, floquet
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Rejected, Stop

_LARGEST_CHANGE = 0.4


def orbit_field(system: System, x: Array, log_period: float, values: Array) -> tuple[Array, Array]:
    """period·f, and its derivatives by the states, log(period) and the free parameters."""
    if not abs(log_period) < 300:
        raise Rejected
    f, matrix = system.linearise(x, values)
    period, n = math.exp(log_period), system.size
    return period * f, period * np.concatenate([matrix[..., :n], f[..., None], matrix[..., n:]], axis=-1)


class CycleProblem(CollocationProblem):
    """Signals are the sizes of the multipliers, mapped to (-1, 1) with 0 on the unit circle."""

    def __init__(self, system: System, scale: Array) -> None:
        super().__init__(scale, np.array([1.5, system.widths[0]]))
        system.modes[:] = 0
        self.system, self.thorough = system, False
        self.since_trusted: list[Node] = []  # the last node with trusted multipliers, and those after it
        self._travelled: list[tuple[float, float]] = []  # the length and the value of each step
        self.grace = 0.0  # the length for which the mesh is kept, if it will do
        self.endings: Endings | None = Endings(self)

    def field(self, x: Array, extras: Array) -> tuple[Array, Array]:
        return orbit_field(self.system, x, extras[0], extras[1:])

    def describe(self, node: Node) -> str:
        return f"{self.system.describe(node.u[-1:])} (period {math.exp(node.u[-2]):.6g})"

    def examine(self, mesh: Array, u: Array, tangent: Array) -> Node:
        found = floquet(
            self.system, mesh, self.split(u)[0], math.exp(u[-2]), u[-1:], self.scale, self.thorough
        )
        signals = [math.tanh(log.real / 2) if found.decides(log) else math.nan for log in found.logs.tolist()]
        return Node(u, tangent, signals, detail=Discretised(mesh, found))

    def correct(self, origin: Node, guess: Array) -> Node:
        node = super().correct(origin, guess)
        before, after = origin.detail.analysis, node.detail.analysis
        if before and after and before.is_trusted and after.is_trusted and after.logs[0].real < 10:
            # A multiplier can visit -1 or 1 and return while the orbit hardly changes.
            change = np.abs(after.nearness - before.nearness).max() / _LARGEST_CHANGE
            node.strain = max(node.strain, min(change, self.distance(origin, guess) / 0.02))
        return node

    def orbit(self, node: Node) -> Orbit:
        system, found = self.system, node.detail.analysis
        if node.special and node.special[0].orbit:
            return node.special[0].orbit
        return Orbit(
            system.at(node.u[-1:]),
            system.free[0],
            math.exp(node.u[-2]),
            found.multipliers,
            found.stable,
            node.detail.mesh,
            system.expand(self.split(node.u)[0]),
            system.ranges,
        )

    def point(self, kind: Kind, node: Node, error: float, value: float | None = None) -> SpecialPoint:
        """A special point at a node; or, if it is a limit of the orbits, at `value`."""
        x, orbit = self.split(node.u)[0][0, 0], self.orbit(node)
        if value is not None:
            return self.system.point(kind, x, [value], error, orbit=orbit)
        orbit = replace(orbit, stable=False if node.detail.analysis.logs[0].real > 1e-3 else None)
        return self.system.point(kind, x, node.u[-1:], error, period=orbit.period, orbit=orbit)

    def vector(self, orbit: Orbit) -> Array:
        """u, on the orbit's own mesh."""
        return np.concatenate(
            [self.system.restrict(orbit.pieces).ravel(), [math.log(orbit.period), orbit.value]]
        )

    def critical_node(self, mesh: Array, u: Array, tangent: Array, logs: Array) -> Node:
        """A node at which the branch is born or dies, where the collocation equations are singular."""
        found = Floquet(np.sort(logs.astype(complex))[::-1], 0.0)
        return Node(u, tangent, [math.nan] * len(logs), detail=Discretised(mesh, found))

    def at_fixed_value(self, mesh: Array, guess: Array) -> Node:
        """The orbit nearest a guess, at the guess's value of the parameter. It heads up the parameter."""
        upwards = np.zeros_like(guess)
        upwards[-1] = self.extra_scale[-1]
        node = self.settle(mesh, guess, upwards)
        node.u[-1] = guess[-1]
        return node

    def special_nodes(self, step: Step) -> list[Node]:
        return special_nodes(self, step)

    def walls(self, node: Node) -> list[float]:
        return self.system.walls(self.split(node.u)[0], node.u[-1:].tolist())

    def at_wall(self, wall: int, node: Node, step: Step) -> tuple[Node, Node | Stop]:
        if end := self.system.range_end(wall):
            node = replace(node, u=np.append(node.u[:-1], end[1]))
        return node, self.system.stop_at(wall, node.u[-1:])

    def fingerprint(self, mesh: Array, u: Array) -> Array:
        """What two descriptions of one orbit share, whatever their phase: period, means and spreads."""
        pieces = self.split(u)[0] / self.scale
        means = meshes.mean(mesh, pieces)
        return np.concatenate([u[-2:-1], means, np.sqrt(meshes.mean(mesh, (pieces - means) ** 2))])

    def closure(self, step: Step, start: Node) -> float | None:
        a, b, value = step.a, step.b, start.u[-1]
        is_passed = (a.u[-1] - value) * (b.u[-1] - value) < 0 < (b.u[-1] - a.u[-1]) * start.tangent[-1]
        if not is_passed or abs(a.u[-2] - start.u[-2]) > 2 * step.length:
            return None
        node = step.locate(lambda node: node.u[-1] - value)
        gap = self.fingerprint(node.detail.mesh, node.u) - self.fingerprint(start.detail.mesh, start.u)
        return node.distance if np.abs(gap).max() < 1e-5 else None

    def accept(self, node: Node) -> Node | Stop:
        self._travelled.append((node.distance, node.u[-1]))
        if node.detail.analysis and node.detail.analysis.is_trusted:
            self.since_trusted = [node]
        elif self.since_trusted:
            self.since_trusted.append(node)
        if self.endings and (stop := self.endings.check(node)):
            return stop
        # Near its birth a doubled orbit is pinned down only while the mesh treats both turns alike.
        return node if self._keeps_mesh(node) else super().accept(node)

    def is_vertical(self, node: Node) -> bool:
        """Whether the parameter stood still on the way to a node, while the orbit changed by a tenth."""
        length, values = node.distance, [node.u[-1]]
        for distance, value in reversed(self._travelled):
            values.append(value)
            if length > 0.1:
                break
            length += distance
        return max(values) - min(values) < 2e-6 * self.extra_scale[-1]

    def _keeps_mesh(self, node: Node) -> bool:
        self.grace -= node.distance
        mesh = node.detail.mesh
        return (
            self.grace > 0 and meshes.error_estimate(mesh, self.densities(mesh, node.u)) < 20 * self.tolerance
        )

    def reach(self, node: Node) -> float:
        return min(super().reach(node), self.endings.reach if self.endings else math.inf)
