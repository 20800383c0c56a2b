"""Curves of folds, period doublings and Neimark-Sacker points of a map's fixed points and cycles."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dynalyze.bifurcation.curves.curve import Curve, CurveKind
from dynalyze.bifurcation.equilibria.branch import crossings
from dynalyze.bifurcation.iterated.branches import points_of
from dynalyze.bifurcation.iterated.problem import CycleBase, MapSystem, round_trip
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.results import checked_value, warn_if_premature
from dynalyze.bifurcation.system import Bounds
from dynalyze.compile.terms import derivative
from dynalyze.continuation.driver import trace_both_ways
from dynalyze.continuation.equations import Unknowns
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Reason, Rejected, Stop
from dynalyze.errors import DynalyzeError

_MULTIPLIERS = {"fold": 1, "cycle_fold": 1, "period_doubling": -1, "torus": None}
_LEAST_ANGLE = 1e-3  # radians. At 0 and π other curves cross one of Neimark-Sacker points
_STANDSTILL = 1e-9  # parameters that move more slowly along the curve have no direction


def _carried(flow: Any, states: Any, values: Any, sizes: Any, mode: Any) -> Any:
    """A perturbation in units of `sizes`, after once round the cycle."""
    change = mode * sizes
    for x in states.reshape(-1, len(sizes)):
        change = change + derivative(flow(x, values), x, change)
    return change / sizes


def _real(flow: Any, states: Any, mode: Any, values: Any, sizes: Any, multiplier: Any) -> list[Any]:
    after = _carried(flow, states, values, sizes, mode)
    return [round_trip(flow, states, values, sizes), after - multiplier * mode, mode @ mode - 1]


def _turning(flow: Any, states: Any, mode: Any, angle: Any, values: Any, last: Any, sizes: Any) -> list[Any]:
    (v, w), (cosine, sine) = mode.reshape(2, -1), (np.cos(angle), np.sin(angle))
    after = [_carried(flow, states, values, sizes, part) for part in (v, w)]
    turned = [after[0] - (cosine * v - sine * w), after[1] - (sine * v + cosine * w)]
    return [round_trip(flow, states, values, sizes), turned, mode @ mode - 1, last[0] @ w - last[1] @ v]


class _CriticalCycle(CycleBase):
    """The cycle with its critical eigenvector. A complex one keeps the phase of the `last`."""

    def __init__(self, system: MapSystem, kind: str, points: Array, values: Array) -> None:
        sizes, self.multiplier = system.state_sizes(np.abs(points).max(axis=0)), _MULTIPLIERS[kind]
        found, vectors = np.linalg.eig(system.monodromy(points, values) * sizes / sizes[:, None])
        if self.multiplier:
            mode = vectors[:, np.abs(found - self.multiplier).argmin()].real
            at, parts = (
                Unknowns(states=points.size, mode=len(mode), values=2),
                {"mode": mode / np.linalg.norm(mode)},
            )
            equations = system.declare(_real, at, sizes=sizes, multiplier=self.multiplier)
        else:
            index = np.where(found.imag > 0, np.abs(np.abs(found) - 1), math.inf).argmin()
            mode = np.array([vectors[:, index].real, vectors[:, index].imag])
            at = Unknowns(states=points.size, mode=mode.size, angle=None, values=2)
            parts, equations = (
                {"mode": mode, "angle": np.angle(found[index])},
                system.declare(_turning, at, last=mode, sizes=sizes),
            )
        self.start = at.join(states=points, values=values, **parts)
        like = np.ones_like(self.start)
        like[at.states], like[at.values] = np.tile(sizes, len(points)), values
        super().__init__(system, equations, sizes, like)

    def limits(self, node: Node) -> Sequence[float]:
        return (
            ()
            if self.multiplier
            else (node.u[self.at.angle] - _LEAST_ANGLE, math.pi - _LEAST_ANGLE - node.u[self.at.angle])
        )

    def at_wall(self, wall: int, node: Node, step: Step) -> tuple[Node, Node | Stop]:
        if wall < len(self.limits(node)):
            node.uncertainty += _LEAST_ANGLE / abs(node.tangent[self.at.angle])
            node.special = [self.point(Kind.RESONANCE, node)]
        return super().at_wall(wall, node, step)

    def reach(self, node: Node) -> float:
        if self.multiplier:
            return self.largest_step
        gap = min(self.limits(node)) + _LEAST_ANGLE
        return min(self.largest_step, 2 / 3 * gap / (abs(node.tangent[self.at.angle]) + 1e-300))

    def special_nodes(self, step: Step) -> list[Node]:
        values, sizes = self.at.values, self.scale[self.at.values]
        before, after = (node.tangent[values] / sizes for node in (step.a, step.b))
        if self.multiplier != 1 or before @ after > -(_STANDSTILL**2):
            return step.turning(self.first + 1, sizes[1])
        node = step.locate(lambda node: before @ (node.tangent[values] / sizes))
        node.special = [self.point(Kind.CUSP if len(self.points(node.u)) == 1 else Kind.CYCLE_CUSP, node)]
        return [node]

    def accept(self, node: Node) -> Node | Stop:
        if not self.multiplier:
            self.solver.work.given[: 2 * self.system.size] = node.u[self.at.mode]
        return super().accept(node)

    def own_point(self, kind: str, node: Node) -> SpecialPoint:
        return self.point(Kind(kind), node, None if self.multiplier else float(node.u[self.at.angle]))


@dataclass(eq=False, repr=False)
class MapCurve(Curve):
    """A `Curve` of a map. `periods` is that of its cycles, and NaN for fixed points."""

    def _problem(self, row: int) -> _CriticalCycle:
        system = MapSystem(self.model, {name: self.ranges[name] for name in (self.parameter, self.second)})
        points = self.orbits[row].pieces[:, 0] if self.orbits else self.states[row][None]
        return _CriticalCycle(system, self.kind, system.restrict(points), self.values[row])

    def __getitem__(self, row: int) -> SpecialPoint:
        problem = self._problem(row)
        return problem.own_point(self.kind, Node(problem.start, problem.start))

    def at(self, value: float) -> list[SpecialPoint | Orbit]:
        """Every point of the curve at exactly this value of the second parameter."""
        value, found = (
            checked_value(value, self.second, self.ranges[self.second]),
            list[SpecialPoint | Orbit](),
        )
        for row, is_exact in crossings(self.values[:, 1], value):
            if is_exact:
                found += [] if row == len(self) - 1 and self.stop.reason is Reason.CLOSED else [self[row]]
                continue
            problem = self._problem(row)
            end, mode = self._problem(row + 1).start, problem.at.mode
            end[mode] = problem.start[mode]  # an eigenvector has any sign
            try:
                found.append(problem.own_point(self.kind, problem.between(problem.start, end, value)))
            except Rejected:
                raise DynalyzeError(
                    f"A point at {self.second}={value:g} exists, but did not converge."
                ) from None
        return found


def map_curve(
    point: SpecialPoint | Orbit, ranges: Mapping[str, Sequence[float]], bounds: Bounds | None, kind: CurveKind
) -> MapCurve:
    """`curve` for a map."""
    if isinstance(point, Orbit) or kind not in _MULTIPLIERS:
        raise DynalyzeError(
            "In a map, curves follow folds, period doublings and Neimark-Sacker (torus) points."
        )
    system = MapSystem(point.model, ranges, bounds)
    points, values = points_of(system, point), np.array([point.parameters[name] for name in system.free])
    if min(system.walls(points, values)) < 0:
        raise DynalyzeError(
            f"The curve would start at {system.describe(values)}, outside the ranges or the bounds."
        )

    def begin(direction: int) -> tuple[_CriticalCycle, Node]:
        problem = _CriticalCycle(system, kind, points, values)
        start = problem.first_node(problem.start)
        return problem, replace(start, tangent=direction * start.tangent)

    with np.errstate(all="ignore"):
        first, path = _CriticalCycle(system, kind, points, values), trace_both_ways(begin)
    orbits = [
        system.cycle(first.points(n.u), n.u[first.at.values], None) for n in path.nodes if len(points) > 1
    ]
    warn_if_premature(path.stops)
    periods = np.full(len(path.nodes), len(points) if orbits else math.nan, float)
    return MapCurve.from_path(system, kind, path, periods=periods, orbits=orbits)
