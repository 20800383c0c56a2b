"""Start a fold or Hopf curve, follow it, and solve between its rows."""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dynalyze.bifurcation.curves.critical_problem import Critical, CriticalProblem, critical_problem
from dynalyze.bifurcation.curves.curve import Curve, CurveKind
from dynalyze.bifurcation.curves.detection import marked, special_point
from dynalyze.bifurcation.curves.subspace import frame_units, null_frame, plane_frame
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.spectrum import eigenvalues
from dynalyze.bifurcation.system import System
from dynalyze.continuation.driver import trace_both_ways
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Rejected
from dynalyze.errors import DynalyzeError

_FIRST_STEP = 0.01

Place = TypeVar("Place", bound=SpecialPoint | Orbit)


def critical_scale(system: System, x: Array, values: Array) -> Array:
    """`system.state_sizes`."""
    return system.state_sizes(x)


def problem_at(system: System, u: Array, scale: Array, omega: float | None) -> CriticalProblem:
    """The problem whose critical eigenvalues at u are ±iω, or a single zero for None."""
    system.modes[:] = 0
    A = system.linearise(u[:-2], u[-2:])[1][:, :-2] * scale / scale[:, None]
    if not np.isfinite(A).all():
        raise Rejected(outside_domain=True)
    frame = null_frame(A) if omega is None else plane_frame(A, omega)
    problem = critical_problem(system, scale, frame * frame_units(scale), u)
    problem.system.hold_switches(u)
    return problem


def other_frequency(point: SpecialPoint) -> float:
    """That of the second pair on the axis at a double Hopf point."""
    values = eigenvalues(point.model.jacobian(point.state))
    pairs = sorted(values[values.imag > 0], key=lambda z: abs(z.real / z.imag))[:2]
    return max((z.imag for z in pairs), key=lambda omega: abs(omega - point.omega))


def _regular_node(problem: CriticalProblem, u: Array) -> Node:
    """As `first_node`, but by the faster corrector wherever the second parameter is free to change."""
    upwards = np.zeros_like(u)
    upwards[-1] = problem.scale[-1]
    detail = Critical(problem.frame, np.empty(0, complex), math.nan, math.nan, math.nan, len(u))
    with contextlib.suppress(Rejected):
        node = problem.correct(Node(u, upwards, detail=detail), u)
        if problem.norm(node.u - u) < 1e-11 and node.tangent[-1] > 1e-3 * upwards[-1]:
            return replace(node, u=u)
    return problem.first_node(u)


def _start(problem: CriticalProblem, u: Array, point: SpecialPoint) -> Node:
    start = _regular_node(problem, u) if point.kind in (Kind.FOLD, Kind.HOPF) else problem.first_node(u)
    if point.kind is Kind.BOGDANOV_TAKENS and problem.is_hopf:
        start.uncertainty = point.error / max(abs(start.tangent[-2]), 1e-300)
        marked(problem, point.kind, start)
    elif point.kind is Kind.ZERO_HOPF:
        start.detail = start.detail._replace(size=math.inf)
    # A point that is not on such a curve would be pulled onto one, or onto none.
    for length in (1e-6, -1e-6):
        try:
            guess = u + length * start.tangent
            neighbour = problem.correct(start, guess)
        except Rejected:
            continue
        if problem.norm(neighbour.u - guess) < 1e-4:
            # The first step has no slopes to warn it of a close pair of zeros.
            if len(neighbour.signals) != len(start.signals):  # two pairs meet here, and part again
                problem.first_step = problem.fine_step
                return start
            changes = np.abs(np.subtract(neighbour.signals, start.signals))
            distances = 1e-6 * np.abs(start.signals)[changes > 0] / changes[changes > 0]
            nearest = 0.0 if start.detail.is_degenerate else distances.min(initial=1.0)
            problem.first_step = min(max(0.9 * nearest, problem.fine_step), _FIRST_STEP)
            return start
    raise Rejected


def distinct(points: Iterable[Place], system: System, scale: Array) -> list[Place]:
    """Each point once, though the curve may pass it twice."""
    kept: list[tuple[Place, object, Array]] = []
    for point in points:
        kind, values = getattr(point, "kind", None), [point.model.parameters[name] for name in system.free]
        place = np.append(system.restrict(point.state), values)
        sizes = np.append(100 * scale, system.parameter_sizes(values))
        if not any(
            other is kind and (np.abs(place - there) < 1e-8 * sizes).all() for _, other, there in kept
        ):
            kept.append((point, kind, place))
    return [point for point, *_ in kept]


def equilibrium_curve(system: System, point: SpecialPoint, values: Array, omega: float | None) -> Curve:
    """Follow the Hopf curve with this frequency at the point, or the fold curve for None."""
    x, kind = system.restrict(point.state), CurveKind.FOLD if omega is None else CurveKind.HOPF
    u = np.append(x, values)
    with np.errstate(all="ignore"):
        scale = critical_scale(system, x, values)
        try:
            first = problem_at(system, u, scale, omega)
            start = _start(first, u, point)
        except Rejected:
            raise DynalyzeError(
                f"No regular {kind.label} curve passes through {system.describe(values)}. The point may be "
                f"degenerate, or {system.free[1]} may break a symmetry or a conserved total."
            ) from None

        def begin(direction: int) -> tuple[CriticalProblem, Node]:
            problem = first if direction > 0 else critical_problem(system, scale, start.detail.frame, u)
            problem.first_step = first.first_step
            problem.system.hold_switches(u)
            return problem, replace(start, tangent=direction * start.tangent)

        path = trace_both_ways(begin)
    rows = np.array([node.u for node in path.nodes])
    return Curve(
        system.source,
        system.free[0],
        system.free[1],
        dict(system.ranges),
        kind,
        rows[:, -2:],
        system.expand(rows[:, :-2]),
        np.array([node.detail.period for node in path.nodes]),
        [node.detail.criticality for node in path.nodes],
        distinct((point for node in path.nodes for point in node.special), system, first.scale[:-2]),
        path.stops,
    )


def point_between(system: System, curve: Curve, row: int, value: float) -> SpecialPoint:
    """The point between a row and the next at which the second parameter has this value."""
    x = system.restrict(curve.states)
    ends = np.column_stack([x[row : row + 2], curve.values[row : row + 2]])
    # Start from the end that is no special point: there the critical eigenvalues are told apart.
    order = sorted((0, 1), key=lambda end: curve.criticality[row + end] == "degenerate")
    a, b = ends[order]
    scale = np.maximum(critical_scale(system, a[:-2], a[-2:]), np.abs(x).max(axis=0))
    omega = 2 * math.pi / curve.periods[row + order[0]] if curve.kind is CurveKind.HOPF else None
    inside = a + 1e-6 * (b - a)  # on the right side of a switch
    problem = problem_at(system, inside, scale, omega)
    length = problem.norm(b - a)
    first = problem.examine(a, (b - a) / length)
    step = Step(problem, first, Node(b, first.tangent, distance=length), length)
    node = step.locate(lambda node: node.u[-1] - value)
    node.u[-1] = value
    return special_point(problem, Kind(curve.kind), node)


def point_at_row(system: System, curve: Curve, row: int) -> SpecialPoint:
    """A row as a fold or a Hopf point. The error is the move of the first parameter when solved again."""
    x, values, period = system.restrict(curve.states), curve.values[row], float(curve.periods[row])
    omega = 2 * math.pi / period if curve.kind is CurveKind.HOPF else None
    u, error = np.append(x[row], values), 1e-12 * (abs(values[0]) + system.parameter_sizes(values)[0])
    scale = np.maximum(critical_scale(system, x[row], values), np.abs(x).max(axis=0))
    with contextlib.suppress(Rejected):  # where two curves cross, the row is as good as it gets
        problem = problem_at(system, u, scale, omega)
        error += abs(problem.correct(problem.first_node(u), u).u[-2] - values[0])
    details = {"omega": omega, "period": period, "criticality": curve.criticality[row]} if omega else {}
    return system.point(Kind(curve.kind), x[row], values, error, **details)
