"""Curves of torus points: orbits with a perturbation (v + iw)·exp(iνt), in which v and w are periodic."""

import math
from typing import Any, ClassVar

import numpy as np

from dynalyze.bifurcation.curves.cycle_problems import CriticalProblem, CycleCurveProblem
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.collocation import Constraint
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind
from dynalyze.compile.terms import derivative
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Reason, Rejected, Stop
from dynalyze.linalg.condensed import Jump, solve_periodic
from dynalyze.linalg.matrices import generic
from dynalyze.linalg.stages import Field

_LEAST_ANGLE = 0.01  # radians. At 0 and π other curves cross this one, and its equations are singular
_LARGEST_TWIST = 0.15  # of the angle in one step


class TorusProblem(CriticalProblem):
    """The multipliers are exp(±i·angle), and the angle is ν times the period."""

    components = ("x", "v", "w")
    more_extras: ClassVar = {"nu": 1e6}  # it has no weight in lengths

    @staticmethod
    def equations(flow: Any, x: Any, v: Any, w: Any, log_period: Any, nu: Any, values: Any) -> list[Any]:  # type: ignore[override]
        f, turn = np.exp(log_period) * flow(x, values), np.exp(log_period) * nu
        return [f, derivative(f, x, v) + turn * w, derivative(f, x, w) - turn * v]

    def angle(self, u: Array) -> float:
        return u[self.at.nu] * self.period(u)

    def _turned(self, mode: Array) -> Array:
        """i times v + iw."""
        return np.concatenate([-mode[..., self.states :], mode[..., : self.states]], axis=-1)

    def constraints(self, guess: Array) -> list[Constraint]:
        mode, part = self.split(guess).pieces[..., self.states :], slice(self.states, None)
        holds = [Constraint(mode, part), Constraint(self._turned(mode), part)]
        return [*CycleCurveProblem.constraints(self, guess), *holds]

    def normalise(self, u: Array, *changes: Array) -> None:
        n = self.states
        self.scale[n:] = np.tile(self.scale[:n], 2)
        size = np.abs(self.split(u).pieces[..., n:] / self.scale[n:]).max()
        for vector in (u, *changes):
            self.split(vector).pieces[..., n:] /= size

    def vector(self, orbit: Orbit) -> Array:
        """The equation for the mode is singular, so its response to almost any forcing is the mode."""
        u, n = self.plain_vector(orbit), self.states
        others = orbit.multipliers[1:]
        if not (pairs := others[others.imag > 0]).size:
            raise Rejected
        u[self.at.nu] = np.angle(pairs[np.abs(np.log(np.abs(pairs))).argmin()]) / orbit.period
        pieces, h, scale = self.split(u).pieces, self.widths(u), self.scale[n:]
        matrix = self.field_along(u).matrix[..., n:, n : 3 * n]
        probe = scale * np.cos(7 * generic(2 * n) + 2.3 * meshes.times(orbit.mesh, meshes.GAUSS)[..., None])
        probes = np.array([probe, self._turned(probe)])
        forced = np.concatenate([matrix, np.moveaxis(probes, 0, -1)], axis=-1)
        rows, still = probes * meshes.quadrature(h) / scale**2, np.zeros_like(pieces[..., n:])
        jumps = [
            Jump(j, np.zeros(2 * n), np.pad(m[n : 3 * n, n : 3 * n], [(0, 0), (0, 2)]))
            for j, _, m in self.jumps(u)
        ]
        field = Field.of(still[:, 1:], forced)
        solved = solve_periodic(meshes.SCHEME, h, still, field, scale, np.ones(2 * n), rows, jumps=jumps)
        pieces[..., n:] = solved[0][1]
        self.normalise(u)
        return u

    def accept(self, node: Node) -> Node | Stop:
        self.multiplier = np.exp(1j * self.angle(node.u))
        return super().accept(node)

    def _twisting(self, node: Node) -> float:
        """The angle's rate of change along the curve."""
        by_period = self.angle(node.u) * node.tangent[self.at.log_period]
        return node.tangent[self.at.nu] * self.period(node.u) + by_period

    def reach(self, node: Node) -> float:
        angle, rate = self.angle(node.u), self._twisting(node)
        return min(
            super().reach(node),
            min(_LARGEST_TWIST, min(angle, math.pi - angle) * 2 / 3) / (abs(rate) + 1e-300),
        )

    def walls(self, node: Node) -> list[float]:
        angle = self.angle(node.u)
        return [angle - _LEAST_ANGLE, math.pi - _LEAST_ANGLE - angle, *super().walls(node)]

    def at_wall(self, wall: int, node: Node, step: Step) -> tuple[Node, Node | Stop]:
        if wall >= 2:
            return super().at_wall(wall - 2, node, step)
        # The parameters are even in the angle, so what remains of the way is half the linear estimate.
        first, u = self.at.values.start, node.u
        error = self.tolerance * self.extra_scale[first]
        error += abs(_LEAST_ANGLE * node.tangent[first] / self._twisting(node))
        orbit, x = self.orbit(u), self.model_pieces(u)[0, 0]
        node.special = [
            self.system.point(Kind.RESONANCE, x, u[self.at.values], error, period=orbit.period, orbit=orbit)
        ]
        return node, Stop(
            Reason.BIFURCATION, f"The curve ends at a 1:{wall + 1} resonance, {self.describe(node)}."
        )
