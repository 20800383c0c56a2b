"""Cycles of a map as equilibria: each of the k points goes to the next. A fixed point has k = 1."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from dynalyze.bifurcation.equilibria.problem import EquilibriumProblem
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.spectrum import REPEATED, Spectrum
from dynalyze.bifurcation.steady import SteadyProblem
from dynalyze.bifurcation.system import Bounds, System
from dynalyze.continuation.equations import Unknowns
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.solvers import Work
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Reason, Rejected, Stop
from dynalyze.symbolic.model import Model

SAME = 1e-6  # of the states' sizes, between two solutions for one point
_LARGEST_CHANGE = 0.2  # of the multipliers in one step, on a scale that ends at ±1


@dataclass(frozen=True, eq=False, repr=False)
class Cycle(Orbit):
    """A cycle of a map. `t` counts iterations, and there is no trivial multiplier."""

    def sample(self, t: Array) -> Array:
        return self.pieces[np.floor(t).astype(int) % len(self.pieces), 0]

    @property
    def t(self) -> Array:
        return np.arange(len(self.pieces) + 1, dtype=np.float64)

    def peak_time(self, quantity: str, sign: int = 1) -> float:
        return float(np.argmax(sign * self[quantity]))


@functools.lru_cache(8)
def _increments(structure: Any) -> Model:
    changes = {name: value - sp.Symbol(name) for name, value in structure.equations.items()}
    return Model(changes, dict.fromkeys(structure.parameters, 0.0), structure.definitions)


class MapSystem(System):
    """`source` is the map. The kernels give the change in one iteration, which is zero at a fixed point."""

    def __init__(
        self, source: Model, ranges: Mapping[str, Sequence[float]], bounds: Bounds | None = None
    ) -> None:
        changes = _increments(source.structure).with_parameters(**source.parameters)
        super().__init__(changes.with_initial(**source.initial), ranges, bounds)
        self.source = source.frozen(*(name for name in ranges if name in source.states))

    def monodromy(self, points: Array, values: Array) -> Array:
        """The derivative of the map that goes once round a cycle, from its first point."""
        slopes = self.linearise(points, values)[1][..., : self.size] + np.eye(self.size)
        return functools.reduce(np.matmul, slopes[::-1])

    def multipliers(self, points: Array, values: Array) -> Spectrum:
        """By falling size."""
        if not np.isfinite(matrix := self.monodromy(points, values)).all():
            raise Rejected(outside_domain=True)
        found = np.linalg.eigvals(matrix).astype(complex)
        return found[np.lexsort([-found.imag, -np.abs(found)])]

    def cycle(self, points: Array, values: Array, stable: bool | None) -> Cycle:
        pieces = np.repeat(self.expand(points)[:, None], meshes.DEGREE + 1, axis=1)
        shape = meshes.uniform(len(points)), pieces, self.ranges
        return Cycle(
            self.at(values), self.free[0], len(points), self.multipliers(points, values), stable, *shape
        )

    def shortest(self, points: Array, tolerance: float = SAME) -> Array:
        """The points of a cycle that may be run through several times, once."""
        sizes, count = self.state_sizes(np.abs(points).max(axis=0)), len(points)
        periods = (k for k in range(1, count + 1) if count % k == 0)
        return points[
            : next(k for k in periods if (np.abs(points - np.roll(points, k, 0)) <= tolerance * sizes).all())
        ]


def round_trip(flow: Any, states: Any, values: Any, sizes: Any) -> list[Any]:
    """Zero on a cycle. `sizes`, those of one point's states, only gives their number."""
    points = states.reshape(-1, len(sizes))
    return [x + flow(x, values) - after for x, after in zip(points, np.roll(points, -1, axis=0), strict=True)]


class CycleBase(SteadyProblem):
    """The states are all the points of the cycle. Each has its own side of a switch, so none is held."""

    may_be_sparse = False
    system: MapSystem

    def points(self, u: Array) -> Array:
        return u[self.at.states].reshape(-1, self.system.size)

    def place(self, u: Array) -> tuple[Array, Array]:
        return u[: self.system.size], u[self.at.values]

    def hold(self, u: Array) -> None:
        pass

    def walls(self, node: Node) -> list[float]:
        return [*self.limits(node), *self.system.walls(self.points(node.u), node.u[self.at.values].tolist())]

    def details(self, node: Node, omega: float | None) -> dict[str, Any]:
        points = self.system.shortest(self.points(node.u))
        if len(points) == 1:
            return {"omega": omega}
        return {
            "omega": omega,
            "period": len(points),
            "orbit": self.system.cycle(points, node.u[self.at.values], None),
        }


class MapProblem(CycleBase, EquilibriumProblem):
    """An exponent has its multiplier's angle, and a real part with the sign of its logarithm."""

    def __init__(self, system: MapSystem, points: Array, value: float) -> None:
        at, sizes = Unknowns(states=points.size, values=1), system.state_sizes(np.abs(points).max(axis=0))
        like = at.join(states=np.tile(sizes, len(points)), values=value)
        SteadyProblem.__init__(self, system, system.declare(round_trip, at, sizes=sizes), sizes, like)
        self.rule, self.start = self._exponents, at.join(states=points, values=value)

    def _exponents(self, u: Array, work: Work) -> Spectrum:
        found = self.system.multipliers(self.points(u), u[self.at.values])
        return 2 * (np.abs(found) - 1) / (np.abs(found) + 1) + 1j * np.angle(found)

    def correct(self, origin: Node, guess: Array) -> Node:
        node = super().correct(origin, guess)
        if origin.detail is not None and self.norm(guess - origin.u) > self.fine_step:
            # A multiplier can cross the whole unit disc while a long cycle hardly moves.
            before, after = (
                (2 + z.real) / 4 @ np.cos(z.imag)
                for z in (origin.detail.eigenvalues, node.detail.eigenvalues)
            )
            node.strain = max(node.strain, abs(after - before) / _LARGEST_CHANGE)
        return node

    def point(self, kind: Kind, node: Node, omega: float | None = None) -> SpecialPoint:
        points = self.points(node.u)
        if omega is not None and omega < math.pi - REPEATED:
            return super().point(Kind.TORUS, node, omega)
        if omega is not None or len(self.system.shortest(points)) * 2 == len(points):
            return super().point(Kind.PERIOD_DOUBLING, node)
        return super().point(Kind.CYCLE_FOLD if kind is Kind.FOLD and len(points) > 1 else kind, node)

    def image(self, start: Node, near: Node) -> Node:
        """A loop of cycles may come back to its start in another phase."""
        states = np.arange(len(start.u) - 1)
        orders = [np.append(np.roll(states, shift), -1) for shift in states[:: self.system.size]]
        order = min(orders, key=lambda order: self.norm(start.u[order] - near.u))
        return super().image(replace(start, u=start.u[order], tangent=start.tangent[order]), near)

    def special_nodes(self, step: Step) -> list[Node]:
        return super().special_nodes(step) if step.a.detail else []  # a birth has no multipliers to compare

    def ending(self, node: Node) -> Stop | None:
        """A cycle that has come to lie on a shorter one would go on as itself, in another phase."""
        if not (node.special and len(self.system.shortest(points := self.points(node.u))) < len(points)):
            return None
        return Stop(Reason.BIFURCATION, f"The cycles end on a shorter one, at {self.describe(node)}.")

    def solved(self) -> Node:
        """The cycle nearest the start, at its value of the parameter. It heads up the parameter."""
        upwards = self.at.join(states=0 * self.start[self.at.states], values=1.0)
        return replace(self.solve_near(self.start, upwards), strain=0.0)
