"""`cycles`: a branch of periodic orbits."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dynalyze.bifurcation import forcing
from dynalyze.bifurcation.orbits.births import from_branch_point, from_doubling, from_hopf
from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.orbits.detection import mesh_error, orbit_point
from dynalyze.bifurcation.orbits.guesses import Simultaneous, last_cycle
from dynalyze.bifurcation.orbits.leading import MOST_DENSE_ORBIT
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.orbits.problem import CycleProblem
from dynalyze.bifurcation.orbits.sifting import Turns
from dynalyze.bifurcation.orbits.starts import from_orbit, from_state
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.results import warn_if_premature
from dynalyze.bifurcation.system import Bounds, System
from dynalyze.continuation.driver import follow
from dynalyze.continuation.problem import Node
from dynalyze.continuation.stops import Reason, Rejected, Stop
from dynalyze.errors import DynalyzeError
from dynalyze.integration.trajectory import Trajectory
from dynalyze.interrupts import keeps_partial, salvage, stop_if_interrupted

MAX_ORBIT_STATES = 1000  # of a sparse model
_MOST_LINKS = 20  # of a state, on average, in a model that counts as sparse
_BIRTHS = Kind.HOPF, Kind.GENERALIZED_HOPF, Kind.PERIOD_DOUBLING

# Is shown the orbit from which a direction starts, then each new one. A Stop puts that direction aside.
Watch = Callable[[Orbit], Stop | None] | None


def can_follow_orbits(system: System) -> bool:
    """Whether the model is small, or else sparse."""
    is_sparse = len(system.kernels.pattern[0]) <= _MOST_LINKS * system.size
    return system.size <= (MAX_ORBIT_STATES if is_sparse else MOST_DENSE_ORBIT)


class Leg:
    """One direction of a branch, which can be put aside and taken up again.

    `points` only grows, and holds all that was detected: see `OrbitBranch.sifted`.
    """

    def __init__(self, problem: CycleProblem, start: Node, first: Orbit) -> None:
        self.problem, self.orbits = problem, [first]
        self.points: list[SpecialPoint] = []
        self.stop = Stop(Reason.INTERRUPTED, "Interrupted.")
        self._nodes, self._last, self._turns = follow(problem, start), start, Turns(start)

    def advance(self, watch: Watch) -> None:
        """Go on until the branch ends, the watch stops it, or Ctrl-C."""
        self.stop = Stop(Reason.INTERRUPTED, "Interrupted.")
        with salvage(), np.errstate(all="ignore"):
            stop = watch(self.orbits[-1]) if watch else None
            while stop is None:
                stop_if_interrupted()
                stop = self._take(next(self._nodes, self.stop), watch)
            self.stop = stop

    def _take(self, item: Node | Stop, watch: Watch) -> Stop | None:
        problem = self.problem
        if isinstance(item, Node):
            self.orbits.append(problem.orbit(item))
            self.points += item.special
            self._last, resolution = item, problem.tolerance * problem.extra_scale[-1]
            if turn := self._turns.passed(len(self.orbits) - 1, item, resolution):
                self._mark_turn(*turn, resolution)
            return watch(self.orbits[-1]) if watch else None
        if item is not self.stop:
            item = problem.endings.explain(item, self._last)
            if ending := problem.endings.found:
                self.points.append(ending.point)
                self.orbits += [ending.last] if ending.last else []
        return item

    def _mark_turn(self, row: int, node: Node, error: float) -> None:
        """A turn is a fold, if nothing has been found there yet."""
        turns = (point for point in self.points if point.kind in (Kind.CYCLE_FOLD, Kind.BRANCH))
        if all(abs(point.value - node.u[-1]) > error + point.error for point in turns):
            with contextlib.suppress(Rejected):
                error += mesh_error(self.problem, node)
            point = orbit_point(self.problem, Kind.CYCLE_FOLD, node, error)
            self.points.append(replace(point, orbit=self.orbits[row]))


def birth(point: SpecialPoint) -> Stop:
    """The end of a branch at the point from which it starts."""
    place = f"{point.parameter}={point.value:.7g}"
    return Stop(Reason.START, f"The orbits are born at the {point.kind.label} at {place}.")


def leg_from(system: System, point: SpecialPoint, way: int = 1) -> Leg:
    """The way from a Hopf point, a period doubling or a branch point, with no step taken yet.

    A branch point has two ways, 1 and -1, which at a pitchfork are mirror images.
    """
    value = point.parameters[system.free[0]]
    with np.errstate(all="ignore"):
        if point.orbit is None:
            problem, start = from_hopf(system, system.restrict(point.state), value, point.omega or 0.0)
        elif point.kind is Kind.BRANCH:
            problem, start = from_branch_point(system, replace(point.orbit, parameter=system.free[0]), way)
        else:
            problem, start = from_doubling(system, replace(point.orbit, parameter=system.free[0]))
        return Leg(problem, start, problem.orbit(start))


def legs_through(problem: CycleProblem, start: Node) -> tuple[Leg, Leg]:
    """The ways down the parameter and up it from a regular orbit, with no step taken yet."""
    first = problem.orbit(start)
    behind, ahead = (
        Leg(
            CycleProblem(problem.system, problem.scale, [first.value]),
            replace(start, tangent=way * start.tangent),
            first,
        )
        for way in (-1, 1)
    )
    return behind, ahead


def _from_point(system: System, point: SpecialPoint) -> OrbitBranch:
    leg, name = leg_from(system, point), system.free[0]
    leg.advance(None)
    stops = birth(replace(point, parameter=name)), leg.stop
    return OrbitBranch(
        system.source, name, system.ranges[name], leg.orbits, leg.points, stops, point
    ).sifted()


def _both_ways(behind: Leg, ahead: Leg) -> OrbitBranch:
    ahead.advance(None)
    if ahead.stop.reason not in (Reason.CLOSED, Reason.INTERRUPTED):
        behind.advance(None)
    system, name = ahead.problem.system, ahead.problem.system.free[0]
    orbits, points = behind.orbits[:0:-1] + ahead.orbits, behind.points[::-1] + ahead.points
    stops = behind.stop, ahead.stop
    for leg in (behind, ahead):
        if leg.stop.reason is Reason.CLOSED:  # it has been through whatever the other leg holds
            orbits, points, stops = leg.orbits, leg.points, (leg.stop, leg.stop)
    return OrbitBranch(system.source, name, system.ranges[name], orbits, points, stops).sifted()


def _first_orbit(system: System, start: Orbit | Trajectory, value: float) -> tuple[CycleProblem, Node]:
    if isinstance(start, Orbit):
        return from_orbit(system, start)
    cycle = last_cycle(system, start, value)
    if cycle is None:
        raise DynalyzeError(
            "The end of the trajectory does not repeat itself: it is at rest, still settling, or irregular. "
            "Simulate for longer, or at another value of the parameter."
        )
    return from_state(system, *cycle, value)


@keeps_partial
def cycles(
    start: SpecialPoint | Trajectory | Orbit,
    parameter: str | None = None,
    span: Sequence[float] | None = None,
    *,
    bounds: Bounds | None = None,
    forcing_period: str | float | None = None,
) -> OrbitBranch:
    """Follow periodic orbits until they leave `span` or end at a bifurcation.

    Args:
        start: A Hopf point, a period doubling (for the doubled orbits), a branch point of orbits (for the
            other branch), any other point that has an orbit, an orbit, or a trajectory that has settled.
        parameter: The parameter to vary. By default that of the point or orbit.
        span: Its range. By default that in which the point or orbit was found.
        bounds: Limits on states, such as {"Ca": (0, None)}, at which the branch ends.
        forcing_period: For a model that depends on time, in its parameters. That of sinusoids is found.
    """
    if not isinstance(start, SpecialPoint | Trajectory | Orbit):
        raise DynalyzeError(
            f"Orbits start from a special point or a trajectory, not a {type(start).__name__}."
        )
    if start.model.discrete:
        from dynalyze.bifurcation.iterated.branches import map_cycles

        return map_cycles(start, parameter, span, bounds)
    if isinstance(start, SpecialPoint) and start.kind not in _BIRTHS:
        if start.orbit is None:
            hint = "Orbits start from a Hopf point, a bifurcation of orbits or a trajectory"
            raise DynalyzeError(f"No orbits can be started at a {start.kind.label}. {hint}.")
        if start.kind is not Kind.BRANCH:
            start = replace(start.orbit, parameter=start.parameter, ranges=start.ranges)
    if isinstance(start, Trajectory):
        if start.inputs.keys() & start.model.parameters:
            raise DynalyzeError(
                "The trajectory had an input that depends on time. Write a periodic one into the model."
            )
        state = start.final
    else:
        state, parameter = dict(start.state), parameter or start.parameter
        span = start.ranges.get(parameter) if span is None else span
    if parameter is None or span is None:
        raise DynalyzeError('Give the parameter to vary and its range: cycles(start, "I", (0, 10)).')
    orbit = start.orbit if isinstance(start, SpecialPoint) else start
    given = orbit.forcing_period if isinstance(orbit, Orbit) and forcing_period is None else forcing_period
    model = start.model.with_initial(**state)
    system = System(model, {parameter: span}, bounds, forcing.forcing_period(model, given))
    value = start.model.parameters[parameter]
    if not can_follow_orbits(system):
        raise DynalyzeError(
            f"The model has {system.size} states, past the limit for orbits: {MOST_DENSE_ORBIT}, or "
            f"{MAX_ORBIT_STATES} if an equation uses at most {_MOST_LINKS} states on average."
        )
    if min(system.walls(system.initial, [value])) < 0:
        raise DynalyzeError(f"The start, at {parameter}={value:g}, lies outside the range or the bounds.")
    if isinstance(start, SpecialPoint) and start.kind is Kind.BRANCH:
        behind, ahead = (leg_from(system, start, way) for way in (-1, 1))
        ahead.points.append(replace(start, parameter=parameter, orbit=ahead.orbits[0]))
        branch = _both_ways(behind, ahead)
    elif isinstance(start, SpecialPoint):
        branch = _from_point(system, start)
    else:
        try:
            with np.errstate(all="ignore"):
                branch = _both_ways(*legs_through(*_first_orbit(system, start, value)))
        except Simultaneous:
            raise DynalyzeError(
                "Two resets fire at one time, or one fires without end as soon as it may. Such an orbit "
                "cannot be followed."
            ) from None
        except Rejected:
            raise DynalyzeError(
                "No periodic orbit was found near the start. If it is a trajectory, simulate for longer."
            ) from None
    warn_if_premature(branch.stops)
    return branch
