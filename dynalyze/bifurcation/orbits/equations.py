"""Periodic orbits of a model, in one free parameter or more."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.collocation import CollocationProblem
from dynalyze.bifurcation.orbits.floquet import Floquet, floquet
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.system import System
from dynalyze.continuation.equations import Unknowns
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Rejected, Stop

_LOG_PERIOD_SIZE = 1.5  # so that the longest step changes the period by less than a half
_OFFSET_SHARE = (
    0.2  # of a state's size: the least that counts as its swing, so that ripples are not magnified
)
_NOTICED = 10.0  # times the least size of a state that the equations notice
_SAME_ORBIT = 1e-5  # difference of fingerprints, ten times the mesh's error


def orbit_scale(system: System, states: Array) -> Array:
    """A size for each state, from its values (last axis) on one or more orbits."""
    flat = states.reshape(-1, states.shape[-1])
    return np.maximum(np.ptp(flat, axis=0), _OFFSET_SHARE * system.state_sizes(np.abs(flat).max(axis=0)))


def orbit_equations(flow: Any, x: Any, log_period: Any, values: Any) -> list[Any]:
    """Time runs from 0 to 1."""
    return [np.exp(log_period) * flow(x, values)]


class OrbitProblem(CollocationProblem):
    """The bare equations, with no special points and no endings.

    Args:
        scale: The size of each state.
        values: Those of the free parameters, near which their sizes are taken.
    """

    equations: ClassVar[Callable[..., list[Any]]] = staticmethod(orbit_equations)
    components: tuple[str, ...] = ("x",)  # their functions of time, each as long as the state
    more_extras: ClassVar[
        dict[str, float]
    ] = {}  # their numbers besides the period and the values, with sizes

    def __init__(self, system: System, scale: Array, values: Sequence[float] | Array) -> None:
        extra_scale = np.array(
            [_LOG_PERIOD_SIZE, *self.more_extras.values(), *system.parameter_sizes(values)]
        )
        super().__init__(np.tile(scale[: system.size], len(self.components)), extra_scale, system.size)
        self.least = _NOTICED * system.state_sizes(np.zeros(system.size))
        # The unknowns at one time. The extras have the same places in u, in its changes and in `extra_scale`.
        sizes = dict.fromkeys(self.components, system.size) | dict.fromkeys(["log_period", *self.more_extras])
        self.system, self.at = system, Unknowns(**sizes, values=len(system.free))
        self.place = np.array(
            [self.at.log_period, *range(-len(system.free), 0)]
        )  # log(period) and the values
        self._declared = system.declare(type(self).equations, self.at)

    def field(self, x: Array, extras: Array) -> tuple[Array, Array]:
        if not abs(extras[self.at.log_period]) < 300:
            raise Rejected
        points = np.empty((*x.shape[:-1], x.shape[-1] + len(extras)))
        points[..., : x.shape[-1]], points[..., x.shape[-1] :] = x, extras
        self.system.work += x.size // x.shape[-1]
        return self._declared(points)

    def period(self, u: Array) -> float:
        return math.exp(u[self.at.log_period])

    def describe(self, node: Node) -> str:
        return f"{self.system.describe(node.u[self.at.values])} (period {self.period(node.u):.6g})"

    def multipliers(self, u: Array, thorough: bool = False) -> Floquet:
        durations, scale = self.widths(u) * self.period(u), self.scale[: self.states]
        return floquet(self.system, durations, self.orbit_pieces(u), u[self.at.values], scale, thorough)

    def orbit_at(self, u: Array, found: Floquet) -> Orbit:
        system = self.system
        shape = self.mesh(u), system.expand(self.orbit_pieces(u).copy())
        model = system.at(u[self.at.values])
        return Orbit(
            model, system.free[0], self.period(u), found.multipliers, found.stable, *shape, system.ranges
        )

    def plain_vector(self, orbit: Orbit) -> Array:
        """u on the orbit's own mesh. What is not part of the orbit is zero."""
        pieces = np.zeros((*orbit.pieces.shape[:2], len(self.scale)))
        pieces[..., : self.states] = self.system.restrict(orbit.pieces)
        values = [orbit.model.parameters[name] for name in self.system.free]
        return self.join(orbit.mesh, pieces, [math.log(orbit.period), *[0] * len(self.more_extras), *values])

    def vector(self, orbit: Orbit) -> Array:
        """u on the orbit's own mesh."""
        return self.plain_vector(orbit)

    def holding(self, guess: Array, extra: int = -1) -> Node:
        """The solution nearest a guess with one extra as it is there. It heads up that extra."""
        node = self.settle(guess, self.axis(guess, extra))
        node.u[extra] = guess[extra]
        return node

    def walls(self, node: Node) -> list[float]:
        return self.system.walls(self.orbit_pieces(node.u), node.u[self.at.values].tolist())

    def at_wall(self, wall: int, node: Node, step: Step) -> tuple[Node, Node | Stop]:
        if end := self.system.range_end(wall):
            node = replace(node, u=node.u.copy())
            node.u[self.at.values][end[0]] = end[1]
        return node, self.system.stop_at(wall, node.u[self.at.values])

    def fingerprint(self, u: Array) -> Array:
        """What two descriptions of one orbit share, whatever their phase: place, means and spreads."""
        mesh, pieces = self.mesh(u), self.orbit_pieces(u) / self.scale[: self.states]
        means = meshes.mean(mesh, pieces)
        spreads = np.sqrt(meshes.mean(mesh, (pieces - means) ** 2))
        return np.concatenate([u[self.place] / self.extra_scale[self.place], means, spreads])

    def closure(self, step: Step, start: Node) -> float | None:
        sizes = self.extra_scale[self.place]
        heading = start.tangent[self.at.values] / self.extra_scale[self.at.values] ** 2

        def ahead(node: Node) -> float:
            return float(heading @ (node.u[self.at.values] - start.u[self.at.values]))

        if not ahead(step.a) < 0 <= ahead(step.b):
            return None
        if np.abs((step.a.u[self.place] - start.u[self.place]) / sizes).max() > 2 * step.length:
            return None
        node = step.locate(ahead)
        return (
            node.distance
            if np.abs(self.fingerprint(node.u) - self.fingerprint(start.u)).max() < _SAME_ORBIT
            else None
        )

    def accept(self, node: Node) -> Node | Stop:
        self.extra_scale[self.at.values] = self.system.parameter_sizes(node.u[self.at.values])
        return super().accept(node)
