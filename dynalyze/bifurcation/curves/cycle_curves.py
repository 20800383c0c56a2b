"""Start a curve of orbits, follow it, and solve between its rows."""

import contextlib
import copy
import math
from dataclasses import replace

import numpy as np

from dynalyze.bifurcation.curves.curve import Curve, CurveKind
from dynalyze.bifurcation.curves.cycle_problems import (
    CycleCurveProblem,
    CycleFoldProblem,
    DoublingProblem,
    FixedPeriodProblem,
    HomoclinicProblem,
)
from dynalyze.bifurcation.curves.equilibrium_curves import critical_scale
from dynalyze.bifurcation.equilibria.normal_forms import hopf_form
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.collocation import Discretised
from dynalyze.bifurcation.orbits.endings import hopf_logs
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.orbits.starts import orbit_scale
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.system import System
from dynalyze.continuation.driver import Path, follow, trace, trace_both_ways
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Reason, Rejected, Stop
from dynalyze.errors import DynalyzeError

_PROBLEMS: dict[CurveKind, type[CycleCurveProblem]] = {
    CurveKind.CYCLE_FOLD: CycleFoldProblem,
    CurveKind.PERIOD_DOUBLING: DoublingProblem,
    CurveKind.HOMOCLINIC: HomoclinicProblem,
    CurveKind.FIXED_PERIOD: FixedPeriodProblem,
}


def first_parameter_only(system: System, point: SpecialPoint | Orbit) -> System:
    """The system in its first parameter, with the second at the point's value."""
    return System(point.model, {system.free[0]: system.ranges[system.free[0]]})


def _vanishing_orbit(system: System, point: SpecialPoint) -> Orbit:
    """A Hopf point as an orbit of no size."""
    assert point.omega and point.period
    x, mesh = system.restrict(point.state), meshes.uniform(meshes.FEWEST_INTERVALS)
    logs = hopf_logs(first_parameter_only(system, point), x, point.value, point.omega)
    multipliers = np.append(1, np.exp(np.sort_complex(logs.clip(max=690))[::-1]))
    pieces = np.tile(system.expand(x), (*meshes.times(mesh).shape, 1))
    return Orbit(point.model, point.parameter, point.period, multipliers, None, mesh, pieces, system.ranges)


class _Rows:
    """Each node's orbit, worked out while the curve is followed, so that Ctrl-C finds them ready."""

    def __init__(self, kind: CurveKind, problem: CycleCurveProblem) -> None:
        self.kind, self.problems = kind, [problem]
        self.orbits: dict[int, Orbit] = {}

    def orbit(self, node: Node) -> Orbit:
        if id(node.u) not in self.orbits:
            self.orbits[id(node.u)] = self.problems[-1].orbit(node.detail.mesh, node.u)
        return self.orbits[id(node.u)]

    def watch(self, node: Node) -> None:
        self.orbit(node)

    def curve(self, path: Path, points: list[SpecialPoint]) -> Curve:
        system, endings = self.problems[0].system, [problem.endings for problem in self.problems]
        orbits = [self.orbit(node) for node in path.nodes if not any(node is e.rejected for e in endings)]
        for ending, is_last in zip(endings, (True, False), strict=False):
            if ending.point:
                points.insert(len(points) * is_last, ending.point)
                orbits.insert(len(orbits) * is_last, _vanishing_orbit(system, ending.point))
        return Curve(
            system.source,
            system.free[0],
            system.free[1],
            dict(system.ranges),
            self.kind,
            np.array([[orbit.model.parameters[name] for name in system.free] for orbit in orbits]),
            np.array([orbit.pieces[0, 0] for orbit in orbits]),
            np.array([orbit.period for orbit in orbits]),
            [None] * len(orbits),
            points,
            path.stops,
            orbits,
        )


def _settled(problem: CycleCurveProblem, mesh: Array, u: Array) -> Node:
    """The solution nearest u, with the second parameter held if it can be. It heads up that parameter."""
    for index in (-1, -2):
        normal = np.zeros_like(u)
        normal[index] = problem.extra_scale[index]
        with contextlib.suppress(Rejected):
            node = problem.settle(mesh, u, normal)
            if np.abs((node.u[-3:] - u[-3:]) / problem.extra_scale[-3:]).max() < 1e-2:
                node.u[index] = u[index]
                return node
    raise Rejected


def cycle_curve(system: System, orbit: Orbit, kind: CurveKind) -> Curve:
    """Follow a curve of this kind both ways from an orbit on it."""
    first = _PROBLEMS[kind](system, orbit_scale(system.restrict(orbit.pieces)))
    rows, scale = _Rows(kind, first), first.scale.copy()

    def begin(direction: int) -> tuple[CycleCurveProblem, Node]:
        if direction < 0:
            rows.problems.append(_PROBLEMS[kind](system, scale))
        return rows.problems[-1], replace(start, tangent=direction * start.tangent)

    with np.errstate(all="ignore"):
        try:
            start = _settled(first, orbit.mesh, first.vector(orbit))
        except Rejected:
            place = system.describe(first.plain_vector(orbit)[-2:])
            raise DynalyzeError(f"The curve ({kind.label}) did not converge at its start, {place}.") from None
        return rows.curve(trace_both_ways(begin, rows.watch), [])


def from_generalised_hopf(system: System, point: SpecialPoint, values: Array) -> Curve:
    """The curve of folds of cycles that is born at a generalised Hopf point."""
    assert point.omega and point.period
    with np.errstate(all="ignore"):
        x = system.restrict(point.state)
        sizes = critical_scale(system, x, values)
        form = hopf_form(system, x, values, point.omega, sizes)
        # The cubic terms cancel here, so it is their size that says at what radius they would matter.
        radius = min(math.sqrt(point.omega / max(form.size, 1e-300)), 1.0)
        swing = 2 * radius * np.abs(form.q) + radius**2 * (np.abs(form.h11) + np.abs(form.h20))
        problem = CycleFoldProblem(system, np.maximum(swing, 0.2 * np.maximum(np.abs(x), radius * sizes)))
        mesh = meshes.uniform(20)
        wave = (np.exp(2j * math.pi * meshes.times(mesh))[..., None] * form.q).real
        start = problem.birth(mesh, x + 0 * wave, wave, point.period, values)
        rows = _Rows(CurveKind.CYCLE_FOLD, problem)
        rows.orbits[id(start.u)] = _vanishing_orbit(system, point)
        path = trace(problem, start, rows.watch)
        birth = Stop(
            Reason.START, f"The curve starts at a generalised Hopf point, {system.describe(values)}."
        )
        return rows.curve(replace(path, stops=(birth, path.stops[1])), [point])


def _refined(problem: CycleCurveProblem, kind: CurveKind, node: Node) -> SpecialPoint | Orbit:
    """The solution on a mesh of half the width. The error is twice the change that this makes."""
    mesh, u, error = meshes.subdivided(node.detail.mesh, 2), node.u, math.inf
    u = problem.transferred(u, node.detail.mesh, mesh)
    for index in (-1, -2):  # at a turn of the second parameter, holding it does not fix the orbit
        normal = np.zeros_like(u)
        normal[index] = problem.extra_scale[index]
        with contextlib.suppress(Rejected):
            finer = problem.newton(mesh, u, normal)[0]
            error = (
                2 * np.abs((finer - u)[-2:] / problem.system.widths).max() + 1e-10
            ) * problem.system.widths[0]
            u = np.append(finer[:-1], u[-1])
            break
    orbit = problem.orbit(mesh, u)
    if problem.copies == 1:
        return orbit
    x = problem.orbit_pieces(u)[0, 0]
    return problem.system.point(Kind(kind), x, u[-2:], error, period=orbit.period, orbit=orbit)


def _problem_of(system: System, curve: Curve) -> CycleCurveProblem:
    states = np.concatenate([orbit.pieces[:, 0] for orbit in curve.orbits])
    return _PROBLEMS[curve.kind](system, orbit_scale(system.restrict(states)))


def orbit_at_row(system: System, curve: Curve, row: int) -> SpecialPoint | Orbit:
    """A row that is not at a Hopf point."""
    problem, orbit = _problem_of(system, curve), curve.orbits[row]
    if problem.copies == 1:
        return orbit
    u = problem.vector(orbit)
    return _refined(problem, curve.kind, Node(u, u, detail=Discretised(orbit.mesh)))


def orbit_between(system: System, curve: Curve, row: int, value: float) -> SpecialPoint | Orbit:
    """The solution between a row and the next at which the second parameter has this value."""
    problem = _problem_of(system, curve)
    pair = sorted(
        curve.orbits[row : row + 2], key=lambda orbit: abs(orbit.model.parameters[curve.second] - value)
    )
    origins = [(a, b) for a, b in (pair, pair[::-1]) if np.ptp(a.pieces[:, 0], axis=0).any()]
    # Next to a Hopf point the step is short and straight, and a walk would end before it.
    for method in (_walk, _along_chord) if len(origins) == 2 else (_along_chord,):
        for near, far in origins:
            with contextlib.suppress(Rejected):
                chord = problem.transferred(problem.plain_vector(far), far.mesh, near.mesh)
                chord -= problem.plain_vector(near)
                start = Node(problem.vector(near), chord, detail=Discretised(near.mesh))
                node = method(problem, start, value)
                node.u[-1] = value
                return _refined(problem, curve.kind, node)
    raise Rejected


def _along_chord(problem: CycleCurveProblem, start: Node, value: float) -> Node:
    chord = start.tangent
    length = math.sqrt(problem.inner(start.detail.mesh, chord, chord))
    a, b = replace(start, tangent=chord / length), replace(start, u=start.u + chord, distance=length)
    return Step(problem, a, b, length).locate(lambda node: node.u[-1] - value)


def _walk(problem: CycleCurveProblem, start: Node, value: float) -> Node:
    """Follow the curve, the way that the start's chord points, until the second parameter has this value."""
    system, name, mesh = copy.copy(problem.system), problem.system.free[1], start.detail.mesh
    system.ranges = system.ranges | {name: (value, math.inf) if value < start.u[-1] else (-math.inf, value)}
    walker = type(problem)(system, problem.scale)
    walker.first_step, walker.most_steps = 0.03, 40
    first = walker.examine(mesh, *walker.newton(mesh, start.u, start.tangent)[:2])
    first.u[-1] = start.u[-1]
    *_, last, _ = first, *follow(walker, first)
    # A walk that set off the wrong way can come to the value on another stretch of the curve.
    reach = 1.5 * np.abs(start.tangent[-3:] / problem.extra_scale[-3:]).max() + 1e-3
    if not (isinstance(last, Node) and last.u[-1] == value):
        raise Rejected
    if np.abs((last.u[-3:] - start.u[-3:]) / problem.extra_scale[-3:]).max() > reach:
        raise Rejected
    return last
