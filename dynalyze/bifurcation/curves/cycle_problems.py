"""Curves of periodic orbits in two parameters: u = (pieces, ..., log period, first value, second value).

At a fold of cycles or a period doubling the pieces hold the critical perturbation v beside the orbit
(Doedel, Keller and Kernévez 1991). It has no weight in lengths.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from dynalyze.bifurcation.curves.canards import Surface, is_canard
from dynalyze.bifurcation.curves.cycle_endings import CurveEndings
from dynalyze.bifurcation.curves.detection import turning_node
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.collocation import CollocationProblem, Discretised
from dynalyze.bifurcation.orbits.condensation import solve_periodic
from dynalyze.bifurcation.orbits.floquet import floquet
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.orbits.problem import orbit_field
from dynalyze.bifurcation.system import System
from dynalyze.compile.compiled import compiled, run_kernel
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Rejected, Stop

_LARGEST_MOVE = 0.03  # of the parameters in one step, so that the rows draw a smooth line


class CycleCurveProblem(CollocationProblem):
    """What the curves of orbits share. `scale` is that of the states."""

    smallest_step = 1e-5
    copies, more_extras = 1, ()  # type: int, tuple[float, ...]

    def __init__(self, system: System, scale: Array) -> None:
        extra_scale = np.array([*self.more_extras, 1.5, *system.widths])
        super().__init__(np.tile(scale[: system.size], self.copies), extra_scale, system.size)
        system.modes[:] = 0
        self.system = system
        self.endings = CurveEndings(self)

    def describe(self, node: Node) -> str:
        return f"{self.system.describe(node.u[-2:])} (period {math.exp(node.u[-3]):.6g})"

    def orbit_pieces(self, u: Array) -> Array:
        return self.split(u)[0][..., : self.states]

    def plain_vector(self, orbit: Orbit) -> Array:
        """u on the orbit's own mesh, with no perturbation."""
        pieces = np.zeros((*orbit.pieces.shape[:2], len(self.scale)))
        pieces[..., : self.states] = self.system.restrict(orbit.pieces)
        values = [orbit.model.parameters[name] for name in self.system.free]
        return np.concatenate([pieces.ravel(), [0] * len(self.more_extras), [math.log(orbit.period)], values])

    def vector(self, orbit: Orbit) -> Array:
        """u on the orbit's own mesh."""
        return self.plain_vector(orbit)

    def orbit(self, mesh: Array, u: Array) -> Orbit:
        system, pieces, period = self.system, self.orbit_pieces(u).copy(), math.exp(u[-3])
        found = floquet(system, mesh, pieces, period, u[-2:], self.scale[: self.states])
        stable = found.stable if self.copies == 1 else False if found.logs[0].real > 1e-2 else None
        details = (found.multipliers, stable, mesh, system.expand(pieces), system.ranges)
        return Orbit(system.at(u[-2:]), system.free[0], period, *details)

    def special_nodes(self, step: Step) -> list[Node]:
        return turning_node(step, -1, 1e3 * self.extra_scale[-1])

    def walls(self, node: Node) -> list[float]:
        return self.system.walls(self.orbit_pieces(node.u), node.u[-2:].tolist())

    def at_wall(self, wall: int, node: Node, step: Step) -> tuple[Node, Node | Stop]:
        if end := self.system.range_end(wall):
            node = replace(node, u=node.u.copy())
            node.u[end[0] - 2] = end[1]
        return node, self.system.stop_at(wall, node.u[-2:])

    def _fingerprint(self, node: Node) -> Array:
        mesh, pieces = node.detail.mesh, self.orbit_pieces(node.u) / self.scale[: self.states]
        return np.concatenate(
            [node.u[-3:] / self.extra_scale[-3:], meshes.mean(mesh, pieces), meshes.mean(mesh, pieces**2)]
        )

    def closure(self, step: Step, start: Node) -> float | None:
        widths = self.extra_scale[-2:]
        heading = start.tangent[-2:] / widths**2

        def ahead(node: Node) -> float:
            return float(heading @ (node.u[-2:] - start.u[-2:]))

        is_near = np.abs((step.a.u[-2:] - start.u[-2:]) / widths).max() < 2 * step.length
        if not (is_near and ahead(step.a) < 0 <= ahead(step.b)):
            return None
        node = step.locate(ahead)
        return (
            node.distance if np.abs(self._fingerprint(node) - self._fingerprint(start)).max() < 1e-5 else None
        )

    def accept(self, node: Node) -> Node | Stop:
        return self.endings.check(node) or super().accept(node)

    def reach(self, node: Node) -> float:
        speed = math.hypot(*(node.tangent[-2:] / self.extra_scale[-2:]))
        return min(super().reach(node), self.endings.reach, _LARGEST_MOVE / max(speed, 1e-9))


class FixedPeriodProblem(CycleCurveProblem):
    """Orbits of one period."""

    def field(self, x: Array, extras: Array) -> tuple[Array, Array]:
        return orbit_field(self.system, x, extras[0], extras[1:])

    def borders(self, mesh: Array, guess: Array) -> tuple[Array, Array]:
        rows, corner = super().borders(mesh, guess)
        corner[1, 0] = 1
        return rows, corner


class HomoclinicProblem(FixedPeriodProblem):
    """Orbits of one long period, for as long as they pass close to a saddle."""

    def accept(self, node: Node) -> Node | Stop:
        return self.endings.lost_saddle(node) or super().accept(node)


@compiled
def _run_each(kernel: int, x: Array, p: Array, d: Array, out: Array) -> None:
    for i in range(len(x)):
        run_kernel(kernel, 1, x[i], p, d[i], out[i])


def _curvatures(system: System, x: Array, values: Array, v: Array) -> Array:
    """`System.curvature`, with a direction of its own at each point."""
    kernel, (n, m), outputs = system.kernels.second, (system.size, system.directions.shape[1]), []
    points = np.ascontiguousarray(x).reshape(-1, n)
    d = np.zeros((len(points), n + 2 * m))
    d[:, m : m + n] = v.reshape(-1, n)
    for direction in system.directions:
        d[:, :m], out = direction, np.empty((len(points), kernel.size))
        _run_each(kernel.address, points, system.set(values), d, out)
        outputs.append(out.reshape(*x.shape[:-1], -1))
    return system.unpack(outputs)[1]


class _PerturbedProblem(CycleCurveProblem):
    """x' = T f and v' = T A v, with the size of v held by a border."""

    copies = 2

    def field(self, x: Array, extras: Array) -> tuple[Array, Array]:
        n, v = self.states, x[..., self.states :]
        f, plain = orbit_field(self.system, x[..., :n], extras[-3], extras[-2:])
        bent = math.exp(extras[-3]) * _curvatures(self.system, x[..., :n], extras[-2:], v)
        change = np.einsum("...ij,...j->...i", plain[..., :n], v)
        matrix = np.zeros((*x.shape, 2 * n + len(extras)))
        matrix[..., :n, :n] = matrix[..., n:, n : 2 * n] = plain[..., :n]
        matrix[..., :n, -3:], matrix[..., n:, -3] = plain[..., n:], change
        matrix[..., n:, :n], matrix[..., n:, -2:] = bent[..., :n], bent[..., n:]
        return np.concatenate([f, change], axis=-1), matrix

    def borders(self, mesh: Array, guess: Array) -> tuple[Array, Array]:
        rows, corner = super().borders(mesh, guess)
        n, v = self.states, self.split(guess)[0][:, 1:, self.states :]
        rows[1, ..., n:] = v * meshes.quadrature(mesh) / self.scale[n:] ** 2
        return rows, corner

    def normalise(self, u: Array, *others: Array) -> None:
        """Give v the size of the states, in place, and scale its part of other vectors alike."""
        n, more = self.states, len(self.more_extras)
        self.scale[n:] = self.scale[:n]
        size = np.abs(self.split(u)[0][..., n:] / self.scale[n:]).max()
        for pieces, extras in map(self.split, (u, *others)):
            pieces[..., n:] /= size
            extras[:more] /= size

    def accept(self, node: Node) -> Node | Stop:
        accepted = self.endings.lost_multiplier(node, self.twist[-1]) or super().accept(node)
        if isinstance(accepted, Node):
            self.normalise(accepted.u, accepted.tangent)
        return accepted

    def vector(self, orbit: Orbit) -> Array:
        """The equation for v is singular, so its response to almost any forcing is v."""
        u, mesh, n, more = self.plain_vector(orbit), orbit.mesh, self.states, len(self.more_extras)
        pieces, scale = self.orbit_pieces(u), self.scale[:n]
        f, matrix = orbit_field(self.system, pieces[:, 1:], u[-3], u[-2:])
        probe = np.cos(np.arange(1.0, n + 1) ** 2 + 2.3 * meshes.times(mesh, meshes.GAUSS)[..., None])
        forced = np.concatenate([matrix[..., : n + more], (probe * scale)[..., None]], axis=-1)
        phase = self.borders(mesh, u)[0][:more, ..., :n]
        rows = np.concatenate([phase, [probe * meshes.quadrature(mesh) / scale]])
        corner = np.zeros((more + 1, more + 2))
        v, extras = solve_periodic(mesh, 0 * pieces, 0 * f, forced, scale, self.twist[n:], rows, corner)
        self.split(u)[0][..., n:], self.split(u)[1][:more] = v[1], extras[1, :more]
        self.normalise(u)
        return u


class DoublingProblem(_PerturbedProblem):
    """v comes back with its sign changed."""

    def __init__(self, system: System, scale: Array) -> None:
        super().__init__(system, scale)
        self.twist[self.states :] = -1

    def densities(self, mesh: Array, u: Array) -> Array:
        """The multiplier is as accurate as v is, relative to its size at each time, however small."""
        v, scale = self.split(u)[0][..., self.states :], self.scale[self.states :]
        twice = meshes.density(np.append(mesh[:-1], 1 + mesh), np.concatenate([v, -v]), scale)[: len(v)]
        sizes = np.abs(v / scale).max(axis=(1, 2))
        relative = twice / np.maximum(sizes, 1e-10) ** (1 / (meshes.DEGREE + 1))
        return np.maximum(super().densities(mesh, u), relative)


class CycleFoldProblem(_PerturbedProblem):
    """v is periodic, and changes the period by the fraction β, the first extra: v' = T A v + β T f."""

    more_extras = (1e6,)

    def field(self, x: Array, extras: Array) -> tuple[Array, Array]:
        f, matrix = super().field(x, extras)
        n, beta = self.states, extras[0]
        f[..., n:] += beta * f[..., :n]
        matrix[..., n:, :] += beta * matrix[..., :n, :]
        matrix[..., n:, -4] = f[..., :n]
        return f, matrix

    def borders(self, mesh: Array, guess: Array) -> tuple[Array, Array]:
        rows, corner = super().borders(mesh, guess)
        rows[2, ..., self.states :] = rows[0, ..., : self.states]  # v has a phase condition too
        return rows, corner

    def newton(
        self, mesh: Array, guess: Array, normal: Array, metric: Array | None = None
    ) -> tuple[Array, Array, int]:
        if is_canard(self.system, mesh, self.orbit_pieces(guess), guess[-3:]):
            with contextlib.suppress(Rejected):
                return self._by_multiplier(mesh, guess, normal)
        return super().newton(mesh, guess, normal, metric)

    def _by_multiplier(self, mesh: Array, guess: Array, normal: Array) -> tuple[Array, Array, int]:
        n = self.states
        surface = Surface(self.system, self.scale[:n], self.extra_scale[1:])
        guess_orbit, normal = (
            np.append(self.orbit_pieces(vector), vector[-3:]) for vector in (guess, normal)
        )
        across = np.append(self.split(guess)[0][..., n:], [guess[-4], 0, 0])
        found, heading, across = surface.fold(mesh, guess_orbit, normal, across)
        u, tangent = (
            np.append(np.concatenate([surface.split(x)[0], surface.split(v)[0]], axis=-1), [v[-3], *x[-3:]])
            for x, v in ((found, across), (heading, 0 * heading))
        )
        self.normalise(u)
        return u, tangent, 3

    def birth(self, mesh: Array, point: Array, wave: Array, period: float, values: Array) -> Node:
        """A generalised Hopf point as an orbit of no size, heading along the critical wave."""
        u = np.append(np.concatenate([point, wave], axis=-1), [0, math.log(period), *values])
        self.normalise(u)
        tangent = np.append(np.concatenate([wave, 0 * wave], axis=-1), np.zeros(4))
        return Node(u, self.unit(mesh, tangent), detail=Discretised(mesh))
