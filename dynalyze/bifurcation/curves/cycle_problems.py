"""Curves of periodic orbits in two parameters.

At a fold of cycles or a period doubling the pieces hold the critical perturbation v beside the orbit
(Doedel, Keller and Kernévez 1991). It has no weight in lengths.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from dynalyze.bifurcation.curves.canards import Surface, is_canard
from dynalyze.bifurcation.curves.cycle_endings import CurveEndings
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.births import critical_mode
from dynalyze.bifurcation.orbits.collocation import Constraint
from dynalyze.bifurcation.orbits.equations import OrbitProblem
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind
from dynalyze.bifurcation.system import System
from dynalyze.compile.terms import derivative
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Rejected, Stop

_LARGEST_MOVE = 0.03  # of the parameters in one step, so that the rows draw a smooth line
_STANDSTILL = 1e-6  # parameters that move more slowly along the curve have no direction


class CycleCurveProblem(OrbitProblem):
    """What the curves of orbits share."""

    smallest_step = 1e-5

    def __init__(self, system: System, scale: Array, values: Sequence[float] | Array) -> None:
        super().__init__(system, scale, values)
        self.endings = CurveEndings(self)

    def orbit(self, u: Array) -> Orbit:
        return self.orbit_at(u, self.multipliers(u))

    def special_nodes(self, step: Step) -> list[Node]:
        return step.turning(-1, 1e3 * self.extra_scale[-1])

    def accept(self, node: Node) -> Node | Stop:
        return self.endings.check(node) or super().accept(node)

    def reach(self, node: Node) -> float:
        speed = math.hypot(*(node.tangent[self.at.values] / self.extra_scale[self.at.values]))
        return min(super().reach(node), self.endings.shrinking.reach, _LARGEST_MOVE / (speed + 1e-300))


class FixedPeriodProblem(CycleCurveProblem):
    """Orbits of one period."""

    def constraints(self, guess: Array) -> list[Constraint]:
        return [*super().constraints(guess), self.normal_to(self.axis(guess, self.at.log_period))]


class HomoclinicProblem(FixedPeriodProblem):
    """Orbits of one long period, for as long as they pass close to a saddle."""

    def accept(self, node: Node) -> Node | Stop:
        return self.endings.lost_saddle(node) or super().accept(node)


class CriticalProblem(CycleCurveProblem):
    """Orbits with a perturbation v that comes back times `multiplier`. A constraint holds its size."""

    components: tuple[str, ...] = ("x", "v")
    multiplier: complex = 1

    def __init__(self, system: System, scale: Array, values: Sequence[float] | Array) -> None:
        super().__init__(system, scale, values)
        self.v = slice(self.states, 2 * self.states)
        self.twist[self.v] = self.multiplier

    def constraints(self, guess: Array) -> list[Constraint]:
        return [*super().constraints(guess), Constraint(self.split(guess).pieces[..., self.v], self.v)]

    def orbit(self, u: Array) -> Orbit:
        found = self.multipliers(u)
        return replace(self.orbit_at(u, found), stable=False if found.logs[0].real > 1e-2 else None)

    def normalise(self, u: Array, *changes: Array) -> None:
        """Give v the size of the states, in place, and scale its part of the changes alike."""
        self.scale[self.v] = self.scale[: self.states]
        size = np.abs(self.split(u).pieces[..., self.v] / self.scale[self.v]).max()
        for pieces, _, extras in map(self.split, (u, *changes)):
            pieces[..., self.v] /= size
            extras[self.at.log_period + 1 : self.at.values.start] /= size

    def accept(self, node: Node) -> Node | Stop:
        accepted = self.endings.lost_multiplier(node, self.multiplier) or super().accept(node)
        if isinstance(accepted, Node):
            self.normalise(accepted.u, accepted.tangent)
        return accepted

    def vector(self, orbit: Orbit) -> Array:
        u = self.plain_vector(orbit)
        plain = OrbitProblem(self.system, self.scale, u[self.at.values])
        self.split(u).pieces[..., self.v], stretch = critical_mode(
            plain, plain.vector(orbit), int(self.multiplier.real)
        )
        u[self.at.log_period + 1 : self.at.values.start] = stretch[0]
        self.normalise(u)
        return u


class DoublingProblem(CriticalProblem):
    multiplier = -1

    @staticmethod
    def equations(flow: Any, x: Any, v: Any, log_period: Any, values: Any) -> list[Any]:
        f = np.exp(log_period) * flow(x, values)
        return [f, derivative(f, x, v)]

    def errors(self, u: Array) -> Array:
        """The multiplier is as accurate as v is, relative to its size at each time, however small."""
        v, scale = self.split(u).pieces[..., self.v], self.scale[self.v]
        breaks = np.append(self.breaks(u), self.breaks(u) + len(v))
        twice = meshes.error_roots(np.tile(self.widths(u), 2), np.concatenate([v, -v]), scale, scale, breaks)[
            : len(v)
        ]
        sizes = np.maximum(np.abs(v / scale).max(axis=(1, 2)), 1e-10)
        return np.maximum(super().errors(u), twice / sizes ** (1 / (meshes.DEGREE + 1)))


class CycleFoldProblem(CriticalProblem):
    """v changes the period by the fraction β, which has no weight in lengths."""

    more_extras: ClassVar = {"beta": 1e6}

    @staticmethod
    def equations(flow: Any, x: Any, v: Any, log_period: Any, beta: Any, values: Any) -> list[Any]:
        f = np.exp(log_period) * flow(x, values)
        return [f, derivative(f, x, v) + beta * f]

    def constraints(self, guess: Array) -> list[Constraint]:
        return [*super().constraints(guess), self.across_flow(guess, self.v)]

    def special_nodes(self, step: Step) -> list[Node]:
        """At a cusp the curve doubles back in the plane of the parameters."""
        values, sizes = self.at.values, self.extra_scale[self.at.values]
        before, after = (node.tangent[values] / sizes for node in (step.a, step.b))
        if before @ after > -(_STANDSTILL**2):
            return super().special_nodes(step)
        try:
            node = step.locate(lambda node: before @ (node.tangent[values] / sizes))
        except Rejected:  # among canards the folds cannot be told apart so near to their cusp
            node = replace(
                min(step.a, step.b, key=lambda n: abs(before @ (n.tangent[values] / sizes))),
                uncertainty=step.length,
            )
            node.u, node.distance = node.u.copy(), step.length * (node.u is step.b.u)
        orbit, x = self.orbit(node.u), self.model_pieces(node.u)[0, 0]
        error = self.tolerance * sizes[0] + node.uncertainty * abs(node.tangent[values][0])
        node.special = [
            self.system.point(Kind.CYCLE_CUSP, x, node.u[values], error, period=orbit.period, orbit=orbit)
        ]
        return [node]

    def newton(self, guess: Array, normal: Array) -> tuple[Array, Array, int]:
        if is_canard(self, guess):
            with contextlib.suppress(Rejected):
                return self._by_multiplier(guess, normal)
        return super().newton(guess, normal)

    def _by_multiplier(self, guess: Array, normal: Array) -> tuple[Array, Array, int]:
        surface = Surface(self.system, self.scale, guess[self.at.values])
        orbit, normal = (
            np.concatenate(
                [self.orbit_pieces(vector).ravel(), self.split(vector).log_widths, vector[self.place]]
            )
            for vector in (guess, normal)
        )
        across = surface.change(self.split(guess).pieces[..., self.v])
        across[surface.at.log_period] = guess[self.at.beta]
        found, heading, across = surface.fold(orbit, normal, across)
        v, beta = surface.on_fixed_mesh(found, across), across[surface.at.log_period]
        u, tangent = (
            np.concatenate(
                [
                    np.concatenate([pieces, weight * v], axis=-1).ravel(),
                    widths,
                    np.insert(place, 1, weight * beta),
                ]
            )
            for (pieces, widths, place), weight in ((surface.split(found), 1), (surface.split(heading), 0))
        )
        self.normalise(u)
        return u, tangent, 3
