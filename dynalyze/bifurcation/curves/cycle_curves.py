"""Start a curve of orbits, follow it, and solve between its rows."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dynalyze.bifurcation.curves.curve import Curve, CurveKind
from dynalyze.bifurcation.curves.cycle_problems import (
    CriticalProblem,
    CycleCurveProblem,
    CycleFoldProblem,
    DoublingProblem,
    FixedPeriodProblem,
    HomoclinicProblem,
)
from dynalyze.bifurcation.curves.symmetry_problem import SymmetryProblem
from dynalyze.bifurcation.curves.torus_problem import TorusProblem
from dynalyze.bifurcation.equilibria.normal_forms import hopf_form
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.between import along_chord, chord, walk
from dynalyze.bifurcation.orbits.births import small_wave
from dynalyze.bifurcation.orbits.endings import vanishing_orbit
from dynalyze.bifurcation.orbits.equations import orbit_scale
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.system import System
from dynalyze.continuation.driver import Path, trace, trace_both_ways
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.stops import Reason, Rejected, Stop
from dynalyze.errors import DynalyzeError

_AT_START = 1e-2  # the most that a start may move as it is corrected
_PROBLEMS: dict[CurveKind, type[CycleCurveProblem]] = {
    CurveKind.CYCLE_FOLD: CycleFoldProblem,
    CurveKind.PERIOD_DOUBLING: DoublingProblem,
    CurveKind.BRANCH: SymmetryProblem,
    CurveKind.TORUS: TorusProblem,
    CurveKind.HOMOCLINIC: HomoclinicProblem,
    CurveKind.FIXED_PERIOD: FixedPeriodProblem,
}


def first_parameter_only(system: System, point: SpecialPoint | Orbit) -> System:
    """The system in its first parameter, with the second at the point's value."""
    return System(point.model, {system.free[0]: system.ranges[system.free[0]]})


class _Rows:
    """Each node's orbit, worked out while the curve is followed, so that Ctrl-C finds them ready."""

    def __init__(self, kind: CurveKind, problem: CycleCurveProblem) -> None:
        self.kind, self.problems = kind, [problem]
        self.orbits: dict[int, Orbit] = {}

    def orbit(self, node: Node) -> Orbit:
        if id(node.u) not in self.orbits:
            self.orbits[id(node.u)] = self.problems[-1].orbit(node.u)
        return self.orbits[id(node.u)]

    def watch(self, node: Node) -> None:
        self.orbit(node)

    def curve(self, path: Path, points: list[SpecialPoint]) -> Curve:
        system, endings = self.problems[0].system, [problem.endings for problem in self.problems]
        orbits = [self.orbit(node) for node in path.nodes if not any(node is e.rejected for e in endings)]
        points += [point for node in path.nodes for point in node.special]
        for ending, is_last in zip(endings, (True, False), strict=False):
            if ending.point:
                points.insert(len(points) * is_last, ending.point)
                orbits.insert(len(orbits) * is_last, vanishing_orbit(system, ending.point))
        return Curve.from_path(
            system,
            self.kind,
            path,
            values=np.array([[orbit.model.parameters[name] for name in system.free] for orbit in orbits]),
            states=np.array([orbit.pieces[0, 0] for orbit in orbits]),
            periods=np.array([orbit.period for orbit in orbits]),
            points=points,
            orbits=orbits,
        )


def _problem(kind: CurveKind, system: System, orbits: Sequence[Orbit], near: Orbit) -> CycleCurveProblem:
    states = np.concatenate([orbit.pieces[:, 0] for orbit in orbits])
    values = [near.model.parameters[name] for name in system.free]
    return _PROBLEMS[kind](system, orbit_scale(system, system.restrict(states)), values)


def _settled(problem: CycleCurveProblem, u: Array) -> Node:
    """The solution nearest u, with the second parameter held if it can be. It heads up that parameter."""
    for index in (-1, -2):
        with contextlib.suppress(Rejected):
            node = problem.holding(u, index)
            if _gap(problem, node.u, u) < _AT_START:
                return node
    raise Rejected


def _gap(problem: CycleCurveProblem, a: Array, b: Array) -> float:
    return np.abs((a[problem.place] - b[problem.place]) / problem.extra_scale[problem.place]).max()


def cycle_curve(system: System, orbit: Orbit, kind: CurveKind) -> Curve:
    """Follow a curve of this kind both ways from an orbit on it."""
    first = _problem(kind, system, [orbit], orbit)
    rows = _Rows(kind, first)

    def begin(direction: int) -> tuple[CycleCurveProblem, Node]:
        if direction < 0:
            rows.problems.append(_problem(kind, system, [orbit], orbit))
        return rows.problems[-1], replace(start, tangent=direction * start.tangent)

    with np.errstate(all="ignore"):
        try:
            start = _settled(first, first.vector(orbit))
        except Rejected:
            place = system.describe(first.plain_vector(orbit)[first.at.values])
            raise DynalyzeError(f"The curve ({kind.label}) did not converge at its start, {place}.") from None
        return rows.curve(trace_both_ways(begin, rows.watch), [])


def _born(problem: CriticalProblem, kind: CurveKind, point: SpecialPoint, u: Array, wave: Array) -> Curve:
    """The curve that leaves a point of a Hopf curve, from u with an orbit of no size."""
    system, heading = problem.system, np.zeros_like(u)
    problem.normalise(u)
    problem.orbit_pieces(heading)[:] = wave
    start: Node[None] = Node(u, problem.unit(problem.widths(u), heading))
    rows = _Rows(kind, problem)
    rows.orbits[id(start.u)] = vanishing_orbit(system, point)
    with np.errstate(all="ignore"):
        path = trace(problem, start, rows.watch)
    birth = f"The curve starts at a {point.kind.label} point, {system.describe(u[problem.at.values])}."
    return rows.curve(replace(path, stops=(Stop(Reason.START, birth), path.stops[1])), [point])


def from_generalised_hopf(system: System, point: SpecialPoint, values: Array) -> Curve:
    """The curve of folds of cycles that is born at a generalised Hopf point."""
    assert point.omega and point.period
    x = system.restrict(point.state)
    mesh, wave, scale = small_wave(system, x, values, point.omega)
    problem, pieces = CycleFoldProblem(system, scale, values), np.concatenate([x + 0 * wave, wave], axis=-1)
    u = problem.join(mesh, pieces, [math.log(point.period), 0, *values])
    return _born(problem, CurveKind.CYCLE_FOLD, point, u, wave)


def from_double_hopf(system: System, point: SpecialPoint, values: Array, other: float) -> Curve:
    """The torus points of the orbits with the point's own frequency, where the `other` pair crosses."""
    assert point.omega and point.period
    x, turns = system.restrict(point.state), round(other / point.omega)
    mesh, wave, scale = small_wave(system, x, values, point.omega)
    mesh, wave = (fine := meshes.subdivided(mesh, 1 + turns)), meshes.evaluate(mesh, wave, meshes.times(fine))
    # Whole turns go into the periodic mode, so that the multipliers' angle lies between 0 and π.
    q, nu = hopf_form(system, x, values, other, scale).q, other - turns * point.omega
    mode = q * np.exp(1j * math.tau * turns * meshes.times(mesh))[..., None]
    problem = TorusProblem(system, scale, values)
    pieces = np.concatenate([x + 0 * wave, mode.real, np.sign(nu) * mode.imag], axis=-1)
    u = problem.join(mesh, pieces, [math.log(point.period), abs(nu), *values])
    if min(problem.walls(Node(u, u))[:2]) <= 0:
        raise DynalyzeError(f"The two frequencies are in strong resonance at {system.describe(values)}.")
    return _born(problem, CurveKind.TORUS, point, u, wave)


def _refined(problem: CycleCurveProblem, kind: CurveKind, u: Array) -> SpecialPoint | Orbit:
    """The solution on a mesh of half the width. The error is twice the change that this makes."""
    error, at, sizes = math.inf, problem.at, problem.extra_scale[problem.at.values]
    for index in (-1, -2):  # at a turn of the second parameter, holding it does not fix the orbit
        with contextlib.suppress(Rejected):
            finer = problem.on_halved_mesh(u, problem.axis(u, index))[0]
            error = (2 * np.abs((finer[at.values] - u[at.values]) / sizes).max() + 1e-10) * sizes[0]
            u = np.append(finer[:-1], u[-1])
            break
    orbit = problem.orbit(u)
    if not isinstance(problem, CriticalProblem):
        return orbit
    x = problem.model_pieces(u)[0, 0]
    return problem.system.point(Kind(kind), x, u[at.values], error, period=orbit.period, orbit=orbit)


def orbit_at_row(system: System, curve: Curve, row: int) -> SpecialPoint | Orbit:
    """A row that is not at a Hopf point."""
    orbit = curve.orbits[row]
    problem = _problem(curve.kind, system, curve.orbits, orbit)
    return (
        _refined(problem, curve.kind, problem.vector(orbit))
        if isinstance(problem, CriticalProblem)
        else orbit
    )


def orbit_between(system: System, curve: Curve, row: int, value: float) -> SpecialPoint | Orbit:
    """The solution between a row and the next at which the second parameter has this value."""
    pair = sorted(
        curve.orbits[row : row + 2], key=lambda orbit: abs(orbit.model.parameters[curve.second] - value)
    )
    origins = [(a, b) for a, b in (pair, pair[::-1]) if np.ptp(a.pieces[:, 0], axis=0).any()]
    # Next to a Hopf point the step is short and straight, and a walk would end before it.
    for method in (_walk, along_chord) if len(origins) == 2 else (along_chord,):
        for near, far in origins:
            problem = _problem(curve.kind, system, curve.orbits, near)
            with contextlib.suppress(Rejected):
                return _refined(problem, curve.kind, method(problem, near, far, value))
    raise Rejected


def _walk(problem: CycleCurveProblem, near: Orbit, far: Orbit, value: float) -> Array:
    problem.first_step, problem.most_steps = 0.03, 40
    start = problem.vector(near)
    u = walk(problem, start, chord(problem, near, far), value)
    # A walk that set off the wrong way can come to the value on another stretch of the curve.
    if _gap(problem, u, start) > 1.5 * _gap(problem, problem.plain_vector(far), start) + 1e-3:
        raise Rejected
    return u
