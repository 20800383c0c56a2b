"""Branches of fixed points and of cycles."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dynalyze.bifurcation.equilibria.branch import Branch, crossings
from dynalyze.bifurcation.equilibria.follow import first_start
from dynalyze.bifurcation.iterated.problem import MapProblem, MapSystem
from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Equilibrium, Kind, SpecialPoint
from dynalyze.bifurcation.results import checked_value, warn_if_premature
from dynalyze.bifurcation.system import Bounds
from dynalyze.continuation.driver import Path, trace, trace_both_ways
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.stops import Reason, Rejected, Stop
from dynalyze.errors import DynalyzeError
from dynalyze.integration.trajectory import Trajectory
from dynalyze.symbolic.model import Model

MAX_CYCLE_UNKNOWNS = 600  # the period times the number of states: the linear algebra is dense
ALMOST = 1e-3  # of the states' sizes: a trajectory that repeats this well is near enough for Newton's method
_BIRTH = 1e-4  # the first step from a period doubling, after which the multipliers are compared


def _between(
    system: MapSystem, ends: Sequence[Array], values: Array, value: float
) -> tuple[Array, bool | None]:
    """The points of the cycle between two rows, and whether it is stable."""
    problem = MapProblem(system, ends[0], value)
    a, b = (np.append(points, at) for points, at in zip(ends, values, strict=True))
    try:
        node = problem.between(a, b, value)
    except Rejected:  # beside a branch point Newton's method is singular, and the step short and straight
        node = problem.examine(a + (b - a) * (value - values[0]) / (values[1] - values[0]), b - a)
    return problem.points(node.u), node.detail.stable


@dataclass(eq=False, repr=False)
class FixedPoints(Branch):
    """A `Branch` of a map. Its `eigenvalues` are the multipliers, by falling size."""

    @cached_property
    def _system(self) -> MapSystem:
        return MapSystem(self.model, {self.parameter: self.span})

    def _between(self, row: int, value: float) -> Equilibrium:
        system, values = self._system, np.array([value])
        ends = system.restrict(self.states[row : row + 2, None])
        points, stable = _between(system, list(ends), self.values[row : row + 2], value)
        return Equilibrium(
            value, system.state(points[0]), stable, system.multipliers(points, values), system.at(values)
        )


@dataclass(eq=False, repr=False)
class Cycles(OrbitBranch):
    """An `OrbitBranch` of a map."""

    @cached_property
    def _system(self) -> MapSystem:
        return MapSystem(self.model, {self.parameter: self.span})

    def limits(self) -> dict[int, SpecialPoint]:
        return {}

    def at(self, value: float) -> list[Orbit]:
        """Every cycle at exactly this value of the parameter, in the branch's order."""
        value, system, found = checked_value(value, self.parameter, self.span), self._system, list[Orbit]()
        for row, is_exact in crossings(self.values, value):
            ends = [system.restrict(orbit.pieces[:, 0]) for orbit in self.orbits[row : row + 2]]
            if not is_exact:
                points, stable = _between(system, ends, self.values[row : row + 2], value)
                found.append(system.cycle(points, np.array([value]), stable))
            elif len(system.shortest(ends[0])) == len(ends[0]):
                found += [] if row == len(self) - 1 and self.stop.reason is Reason.CLOSED else [self[row]]
        return found


def _result(problem: MapProblem, path: Path, origin: SpecialPoint | None = None) -> FixedPoints | Cycles:
    system, name, points = problem.system, problem.system.free[0], [p for n in path.nodes for p in n.special]
    rows = [(problem.points(node.u), node.u[problem.at.values]) for node in path.nodes]
    stable = [node.detail.stable if node.detail else None for node in path.nodes]
    common = (system.source, name, system.ranges[name])
    if len(rows[0][0]) > 1:
        orbits: list[Orbit] = [system.cycle(*row, verdict) for row, verdict in zip(rows, stable, strict=True)]
        return Cycles(*common, orbits, points, path.stops, origin)
    states, values = (np.concatenate(column) for column in zip(*rows, strict=True))
    multipliers = np.array([system.multipliers(*row) for row in rows])
    return FixedPoints(*common, values, system.expand(states), multipliers, stable, points, path.stops)


def branch_through(system: MapSystem, points: Array, value: float) -> FixedPoints | Cycles:
    """Follow a fixed point or a cycle both ways. Raises `Rejected`."""
    first = MapProblem(system, points, value)
    start = first.first_node(first.start)

    def begin(direction: int) -> tuple[MapProblem, Node]:
        return MapProblem(system, points, value), replace(start, tangent=direction * start.tangent)

    with np.errstate(all="ignore"):
        return _result(first, trace_both_ways(begin, first.ending))


def points_of(system: MapSystem, start: SpecialPoint | Orbit) -> Array:
    """Those of a cycle, or of the cycle or the fixed point at a special point."""
    orbit = start if isinstance(start, Orbit) else start.orbit
    return system.restrict(orbit.pieces[:, 0]) if orbit else system.restrict(start.state)[None]


def doubled(system: MapSystem, point: SpecialPoint) -> Cycles:
    """The cycles of twice the period that are born at a period doubling."""
    points, values = points_of(system, point), np.array([point.value])
    _check_length(system, 2 * len(points))
    found, vectors = np.linalg.eig(system.monodromy(points, values))
    mode = [vectors[:, np.abs(found + 1).argmin()].real]
    for slopes in system.linearise(points[:-1], values)[1] if len(points) > 1 else ():
        mode.append(mode[-1] + slopes[:, : system.size] @ mode[-1])
    problem = MapProblem(system, np.vstack([points, points]), point.value)
    heading, problem.first_step = (
        problem.at.join(states=np.vstack([mode, np.negative(mode)]), values=0.0),
        _BIRTH,
    )
    with np.errstate(all="ignore"):
        path = trace(problem, Node(problem.start, heading / problem.norm(heading)), problem.ending)
    birth = Stop(Reason.START, f"The cycles are born at the period doubling at {system.describe(values)}.")
    branch = _result(problem, replace(path, stops=(birth, path.stops[1])), point)
    assert isinstance(branch, Cycles)
    return branch


def _check_length(system: MapSystem, period: int) -> None:
    if period * system.size > MAX_CYCLE_UNKNOWNS:
        raise DynalyzeError(
            f"A period of {period} times {system.size} states is past the limit of {MAX_CYCLE_UNKNOWNS}."
        )


def last_turn(system: MapSystem, x: Array, tolerance: float) -> Array | None:
    """The last points of a trajectory, if its later half repeats them within a tolerance."""
    late, slack = x[len(x) // 2 :], tolerance * system.state_sizes(np.abs(x[len(x) // 2 :]).max(axis=0))
    for period in 1 + np.flatnonzero(
        (np.abs(late[-2::-1] - late[-1]) <= slack).all(axis=1)[: len(late) // 2]
    ):
        if (np.abs(late[period:] - late[:-period]) <= slack).all():
            return late[-period:]
    return None


def settled(system: MapSystem, guess: Array, value: float) -> tuple[Array, bool | None] | None:
    """The exact cycle near a guess, run through once, and whether it is stable."""
    with contextlib.suppress(Rejected), np.errstate(all="ignore"):
        problem = MapProblem(system, guess, value)
        node = problem.solved()
        return system.shortest(problem.points(node.u)), node.detail.stable
    return None


def fixed_points(model: Model, parameter: str, span: Sequence[float], bounds: Bounds | None = None) -> Branch:
    """`equilibria` for a map."""
    system = MapSystem(model, {parameter: span}, bounds)
    u = first_start(system)[1].u
    branch = branch_through(system, u[None, : system.size], u[system.size])
    assert isinstance(branch, FixedPoints)
    warn_if_premature(branch.stops)
    return branch


def map_cycles(
    start: SpecialPoint | Trajectory | Orbit,
    parameter: str | None,
    span: Sequence[float] | None,
    bounds: Bounds | None,
) -> Cycles:
    """`cycles` for a map: from a period doubling, a cycle, a point that has one, or a settled trajectory."""
    if not isinstance(start, Trajectory):
        parameter = parameter or start.parameter
        span = start.ranges.get(parameter) if span is None else span
    if parameter is None or span is None:
        raise DynalyzeError('Give the parameter to vary and its range: cycles(start, "r", (3, 4)).')
    system, value = MapSystem(start.model, {parameter: span}, bounds), start.model.parameters[parameter]
    if (
        min(
            system.walls(
                system.restrict(start.final if isinstance(start, Trajectory) else start.state), [value]
            )
        )
        < 0
    ):
        raise DynalyzeError(f"The start, at {parameter}={value:g}, lies outside the range or the bounds.")
    if isinstance(start, SpecialPoint) and start.kind is Kind.PERIOD_DOUBLING:
        branch: FixedPoints | Cycles = doubled(system, replace(start, parameter=parameter))
    else:
        if isinstance(start, Trajectory):
            guess = (
                last_turn(system, system.restrict(start.x), ALMOST) if np.diff(start.t).max() == 1 else None
            )
            _check_length(system, 0 if guess is None else len(guess))
            found = None if guess is None else settled(system, guess, value)
        else:
            found = points_of(system, start), None
        if found is None or len(found[0]) == 1:
            raise DynalyzeError(
                "No cycle was found at the start. Give a period doubling, or a trajectory that has settled "
                "on a cycle and holds every iteration."
            )
        branch = branch_through(system, found[0], value)
    assert isinstance(branch, Cycles)
    warn_if_premature(branch.stops)
    return branch
