"""Start a fold or Hopf curve, follow it, and solve between its rows."""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dynalyze.bifurcation.curves.critical_problem import CriticalProblem
from dynalyze.bifurcation.curves.curve import Curve, CurveKind
from dynalyze.bifurcation.curves.detection import marked
from dynalyze.bifurcation.curves.subspace import null_frame, plane_frame
from dynalyze.bifurcation.equilibria.normal_forms import hopf_form
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.spectrum import eigenvalues
from dynalyze.bifurcation.steady import NUDGE
from dynalyze.bifurcation.system import System
from dynalyze.continuation.driver import trace_both_ways
from dynalyze.continuation.problem import SHORT_OF_ZERO, Array, Node
from dynalyze.continuation.stops import Rejected
from dynalyze.errors import DynalyzeError

_FIRST_STEP = 0.01
_OFF_CURVE = (
    1e-4  # a start that the corrector moves farther is on no such curve, and is being pulled onto one
)
_SAME_STATES, _SAME_VALUES = 1e-6, 1e-8  # of their sizes, between two visits to one point

Place = TypeVar("Place", bound=SpecialPoint | Orbit)


def problem_at(system: System, u: Array, extent: Array, omega: float | None) -> CriticalProblem:
    """The problem whose critical eigenvalues at u are ±iω, or a single zero for None."""
    x, values = np.split(u, [system.size])
    sizes = system.state_sizes(x)
    A = system.linearise(x, values)[1][:, : system.size] * sizes / sizes[:, None]
    if not np.isfinite(A).all():
        raise Rejected(outside_domain=True)
    frame = null_frame(A) if omega is None else plane_frame(A, omega)
    problem = CriticalProblem(system, extent, u, frame * [[sizes], [1 / sizes]])
    problem.hold(u)
    return problem


def other_frequency(point: SpecialPoint) -> float:
    """That of the second pair on the axis at a double Hopf point."""
    values = eigenvalues(point.model.jacobian(point.state))
    pairs = sorted(values[values.imag > 0], key=lambda z: abs(z.real / z.imag))[:2]
    return max((z.imag for z in pairs), key=lambda omega: abs(omega - point.omega))


def _start(problem: CriticalProblem, u: Array, point: SpecialPoint) -> Node:
    start = problem.first_node(u)
    if point.kind is Kind.BOGDANOV_TAKENS and problem.is_hopf:
        start.uncertainty = point.error / max(abs(start.tangent[problem.first]), 1e-300)
        marked(problem, point.kind, start)
    elif point.kind is Kind.ZERO_HOPF:
        start.detail = start.detail._replace(size=math.inf)
    for guess in (u + NUDGE * start.tangent, u - NUDGE * start.tangent):
        try:
            neighbour = problem.correct(start, guess)
        except Rejected:
            continue
        if problem.norm(neighbour.u - guess) < _OFF_CURVE:
            # The first step has no slopes to warn it of a close pair of zeros.
            nearest = 0.0  # as where two pairs meet, and part again
            if len(neighbour.signals) == len(start.signals) and not start.detail.is_degenerate:
                changes = np.abs(np.subtract(neighbour.signals, start.signals))
                nearest = (NUDGE * np.abs(start.signals)[changes > 0] / changes[changes > 0]).min(initial=1.0)
            problem.first_step = min(max(SHORT_OF_ZERO * nearest, problem.fine_step), _FIRST_STEP)
            return start
    raise Rejected


def distinct(points: Iterable[Place], system: System, scale: Array) -> list[Place]:
    """Each point once, though the curve may pass it twice."""
    kept: list[tuple[Place, object, Array]] = []
    for point in points:
        kind, values = getattr(point, "kind", None), [point.model.parameters[name] for name in system.free]
        place = np.append(system.restrict(point.state), values)
        sizes = np.append(_SAME_STATES * scale, _SAME_VALUES * system.parameter_sizes(values))
        if not any(other is kind and (np.abs(place - there) < sizes).all() for _, other, there in kept):
            kept.append((point, kind, place))
    return [point for point, *_ in kept]


def equilibrium_curve(system: System, point: SpecialPoint, values: Array, omega: float | None) -> Curve:
    """Follow the Hopf curve with this frequency at the point, or the fold curve for None."""
    x, kind = system.restrict(point.state), CurveKind.FOLD if omega is None else CurveKind.HOPF
    u = np.append(x, values)
    with np.errstate(all="ignore"):
        scale = system.state_sizes(x)
        try:
            first = problem_at(system, u, scale, omega)
            start = _start(first, u, point)
        except Rejected:
            raise DynalyzeError(
                f"No regular {kind.label} curve passes through {system.describe(values)}. The point may be "
                f"degenerate, or {system.free[1]} may break a symmetry or a conserved total."
            ) from None

        def begin(direction: int) -> tuple[CriticalProblem, Node]:
            problem = first if direction > 0 else CriticalProblem(system, scale, u, start.detail.frame)
            problem.first_step = first.first_step
            problem.hold(u)
            return problem, replace(start, tangent=direction * start.tangent)

        path = trace_both_ways(begin)
    periods, points = (
        np.array([n.detail.period for n in path.nodes]),
        distinct(path.special, system, first.scale[first.at.states]),
    )
    criticality = [node.detail.criticality for node in path.nodes]
    return Curve.from_path(system, kind, path, periods=periods, criticality=criticality, points=points)


def point_between(system: System, curve: Curve, row: int, value: float) -> SpecialPoint:
    """The point between a row and the next at which the second parameter has this value."""
    x = system.restrict(curve.states)
    ends = np.column_stack([x[row : row + 2], curve.values[row : row + 2]])
    # Start from the end that is no special point: there the critical eigenvalues are told apart.
    order = sorted((0, 1), key=lambda end: curve.criticality[row + end] == "degenerate")
    a, b = ends[order]
    omega = 2 * math.pi / curve.periods[row + order[0]] if curve.kind is CurveKind.HOPF else None
    inside = a + NUDGE * (b - a)  # on the right side of a switch
    problem = problem_at(system, inside, np.abs(x).max(axis=0), omega)
    return problem.point(Kind(curve.kind), problem.between(a, b, value))


def point_at_row(system: System, curve: Curve, row: int) -> SpecialPoint:
    """A row as a fold or a Hopf point. The error is the move of the first parameter when solved again."""
    x, values, period = system.restrict(curve.states), curve.values[row], float(curve.periods[row])
    omega = 2 * math.pi / period if curve.kind is CurveKind.HOPF else None
    u, error = (
        np.append(x[row], values),
        CriticalProblem.location_tolerance * (abs(values[0]) + system.parameter_sizes(values)[0]),
    )
    with contextlib.suppress(Rejected):  # where two curves cross, the row is as good as it gets
        problem = problem_at(system, u, np.abs(x).max(axis=0), omega)
        error += abs(problem.correct(problem.first_node(u), u).u[problem.first] - values[0])
    details = {"omega": omega, "period": period, "criticality": curve.criticality[row]} if omega else {}
    if omega and curve.criticality[row] != "degenerate":
        details["lyapunov"] = hopf_form(system, x[row], values, omega, system.state_sizes(x[row])).lyapunov
    return system.point(Kind(curve.kind), x[row], values, error, **details)
