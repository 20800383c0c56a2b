"""`synchronous`: the orbits on which each population fires as one cell, and where cells fall out of step."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy as sp
from scipy.optimize import brentq

from dynalyze.bifurcation.curves.follow import curve
from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.orbits.equations import orbit_scale
from dynalyze.bifurcation.orbits.follow import cycles
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.orbits.problem import CycleProblem
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.results import warn_if_premature
from dynalyze.bifurcation.system import Span, System, checked_span
from dynalyze.continuation.stops import Reason, Rejected
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.integration.simulation import simulate
from dynalyze.integration.trajectory import Trajectory
from dynalyze.symbolic.model import Model, instantaneous
from network.analysis.states.asynchronous import second_ranges
from network.analysis.states.delayed import ShootingProblem, ShotBranch, is_same, shot_branch
from network.analysis.states.description import width_of
from network.analysis.states.problem import RangedProblem
from network.analysis.states.results import NetworkCurve, NetworkPoint, State, States
from network.analysis.states.settings import GENERIC, Driven
from network.analysis.states.shooting import Shooter
from network.analysis.states.transverse import Splitting
from network.simulator.assembly import Assembly
from network.simulator.circuits import Network
from network.simulator.running import STEP
from network.simulator.schedule import schedule
from network.simulator.synchrony import Synchrony, longest_lag, require_synchronous
from network.simulator.values import Array
from network.simulator.wiring import DELAY

Branch = OrbitBranch | ShotBranch

_PLACES = 0.5, 0.02, 0.98, 0.25, 0.75  # in the range, where the reduced network is simulated to find orbits
_DURATIONS = 600.0, 3000.0  # ms: the second if the first does not settle
_MOST_PLACES, _BEYOND = 15, 5e-3  # with those past the ends of branches, by this much of the range
_SPLIT = 3  # steps of the transverse equation in each interval of a mesh for collocation
_NEUTRAL = 1e-6  # a multiplier this near to 1 does not decide


def _systems(driven: Driven) -> Sequence:
    """A named delay that is 0 counts as none."""
    parts = driven.parts
    for index, projection in enumerate(parts.projections):
        if projection.plan.resolved(parts.parameters).values[DELAY] == 0:
            plan = replace(projection.plan, values={**projection.plan.values, DELAY: 0.0})
            parts.projections[index] = replace(projection, plan=plan)
    require_synchronous(parts)
    return Assembly(parts, None, schedule(0.0, STEP, STEP, 0, STEP)).systems


class Reduction:
    """The reduced model, in which the given parameters have their own names.

    With delays it has a `shooter`, which finds its orbits in place of collocation.
    """

    def __init__(self, driven: Driven, ranges: Mapping[str, Span]) -> None:
        self.driven, self.ranges = driven, dict(ranges)
        require_synchronous(driven.parts)
        origin = {name: low + GENERIC[0] * (high - low) for name, (low, high) in ranges.items()}
        whole, model = self._reduced(origin)
        tied: dict[str, Any] = {}
        for name, (low, high) in ranges.items():
            moved = self._reduced(origin | {name: (value := low + GENERIC[1] * (high - low))})[1].parameters
            changes = {key: new - model.parameters[key] for key, new in moved.items()}
            if not any(changes.values()):
                raise DynalyzeError(f"The synchronous state does not depend on {name}.")
            for key in (key for key, change in changes.items() if change and key != name):
                slope = changes[key] / (value - origin[name])
                tied[key] = tied.get(key, model.parameters[key]) + slope * (sp.Symbol(name) - origin[name])
                if (
                    abs(changes[key] - (value - origin[name])) < 1e-12
                    and model.parameters[key] == origin[name]
                ):
                    tied[key] = sp.Symbol(name)  # exactly, or a delay of 0 could come out negative
        new = {name: value for name, value in origin.items() if name not in model.parameters}
        self.model = model.with_inputs(tied, **new) if tied else model
        plain = instantaneous(self.model) if self.model.structure.delays else self.model
        self.shooter = (
            Shooter(self.model, plain, whole.slots) if whole.arrivals or plain is not self.model else None
        )
        self.populations = {
            system.population.name: Splitting(whole, index, plain)
            for index, system in enumerate(whole.systems)
        }
        self.notes = list(self._simplifications())

    @cached_property
    def _longest(self) -> dict[str, float]:
        """For each population, the longest delay of its spikes in the ranges."""
        parts, longest = self.driven.parts, dict[str, float]()
        is_delayed = any(projection.plan.values[DELAY] != 0 for projection in parts.projections)
        if is_delayed or any(name.startswith("delay") for name in self.ranges):
            for corner in itertools.product(*self.ranges.values()):
                systems = _systems(self.driven.at(dict(zip(self.ranges, corner, strict=True))))
                for index, name in enumerate(parts.populations):
                    longest[name] = max(longest.get(name, 0.0), longest_lag(systems, index))
        return longest

    def _reduced(self, values: Mapping[str, float]) -> tuple[Synchrony, Model]:
        there = self.driven.at(values)
        whole = Synchrony(_systems(there), self._longest)
        return whole, whole.model.with_parameters(drive=there.drive)

    def branch_from(self, trajectory: Trajectory, known: Sequence[Any]) -> Branch:
        """The orbits in the one parameter, through that on which a trajectory has settled."""
        ((name, span),) = self.ranges.items()
        if self.shooter:
            return shot_branch(self.shooter, self.shooter.rough(trajectory, name), self.ranges, known)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DynalyzeWarning)  # the caller warns once, of all
            return cycles(trajectory, name, span)

    def orbit_near(self, near: Orbit, values: Array) -> Orbit:
        """That at these values of the parameters. Raises `Rejected`."""
        model = self.model.with_parameters(**dict(zip(self.ranges, values, strict=True)))
        first = {near.parameter: self.ranges[near.parameter]}
        if self.shooter:
            return ShootingProblem(self.shooter, first, near).held(near, model).detail.orbit
        system = System(model.with_initial(**near.state), first)
        problem = CycleProblem(system, orbit_scale(system, system.restrict(near.pieces)), values[:1])
        node = problem.holding(problem.vector(replace(near, model=model)))
        return problem.orbit_at(node.u, problem.multipliers(node.u))

    def _simplifications(self) -> Iterator[str]:
        for name, cells in self.driven.parts.populations.items():
            given: list[Any] = [*cells.parameters.values()]
            given += [v for s in self.driven.parts.stimuli if s.target is cells for v in (s.gain, s.current)]
            is_spread = any(width_of(v) or (isinstance(v, np.ndarray) and np.ptp(v)) for v in given)
            if is_spread or cells.noise or cells.model.noise:
                yield f"The synchronous state takes the cells of {name} as identical and free of noise."

    def leading(self, orbit: Orbit, name: str) -> float:
        """The modulus of a population's leading transverse multiplier."""
        moduli = self.populations[name].multipliers(orbit, 1 if self.shooter else _SPLIT)
        note = (
            f"In {name} it matters whether a cell fires just before the rest or just after. The larger "
            "of the two multipliers is given."
        )
        notes = [note] * (max(moduli) > 1.01 * min(moduli)) + sorted(self.populations[name].notes)
        self.notes += [note for note in notes if note not in self.notes]
        return max(moduli)

    def state(self, orbit: Orbit) -> State:
        rates = {name: 1e3 * cells.spikes(orbit) / orbit.period for name, cells in self.populations.items()}
        moduli = {
            name: self.leading(orbit, name) for name, c in self.populations.items() if c.system.size > 1
        }
        worst = max(moduli.values(), default=0)
        stable = False if worst > 1 + _NEUTRAL else orbit.stable and (worst < 1 - _NEUTRAL or None)
        return State(orbit.value, rates, stable, period=orbit.period, transverse=moduli, orbit=orbit)

    def point(self, state: State, population: str) -> NetworkPoint:
        assert state.orbit is not None
        values = {name: state.orbit.model.parameters[name] for name in self.ranges}
        follower = partial(_transverse_curve, self, state.orbit, population)
        omega = 2 * np.pi / state.orbit.period
        return NetworkPoint(
            Kind.TRANSVERSE, state.orbit.parameter, values, state.rates, omega, population, follower
        )


class _TransverseProblem(RangedProblem):
    """Where a multiplier has modulus 1, in two parameters. Each orbit is solved from the last."""

    location_tolerance, _SHIFT = 1e-4, 1e-3

    def __init__(self, reduction: Reduction, orbit: Orbit, population: str, u: Array) -> None:
        super().__init__(reduction.ranges, np.zeros(0), u)
        self.reduction, self._orbit, self._population = reduction, orbit, population

    def _test(self, u: Array, near: Orbit) -> tuple[float, Orbit]:
        orbit = self.reduction.orbit_near(near, u)
        return np.log(self.reduction.leading(orbit, self._population)), orbit

    def linearise(self, u: Array) -> tuple[Array, Array, Orbit]:
        """Only within the ranges, past which a delay may be negative."""
        inside = u.clip(self._low, self._high)
        test, orbit = self._test(inside, self._orbit)
        moves = np.diag(self._SHIFT * self.scale * np.where(2 * inside < self._low + self._high, 1, -1))
        slopes = np.array([(self._test(inside + move, orbit)[0] - test) / move.sum() for move in moves])
        return np.array([test + slopes @ (u - inside)]), slopes[None], orbit

    def accept(self, node: Any) -> Any:
        self._orbit = node.detail
        return super().accept(node)


def _transverse_curve(
    found_in: Reduction,
    orbit: Orbit,
    population: str,
    second: str,
    span: Sequence[float],
    first_span: Sequence[float] | None = None,
    kind: str | None = None,
    period: float | None = None,
) -> Any:
    first = orbit.parameter
    if kind not in (None, Kind.TRANSVERSE.value) or period is not None:
        return curve(orbit, second, span, first_span=first_span, kind=kind, period=period)
    driven = found_in.driven.at({name: orbit.model.parameters[name] for name in found_in.ranges})
    ranges = second_ranges(driven, (first, first_span or found_in.ranges[first]), (second, span), orbit.value)
    reduction, u = Reduction(driven, ranges), np.array([orbit.value, driven.value(second)])
    if not reduction.shooter and reduction.model.states != orbit.model.states:
        raise DynalyzeError(f"{second} parts synapses that share a gate. Give them different names.")
    problem = _TransverseProblem(reduction, orbit, population, u)
    try:
        with np.errstate(all="ignore"):
            path = problem.path(problem.solved(u, np.array([0.0, 1.0])))
    except Rejected:
        raise DynalyzeError("The curve could not be started.") from None
    rows = [reduction.point(reduction.state(node.detail), population) for node in path.nodes]
    rows = [
        replace(row, parameters=dict(zip(ranges, n.u, strict=True)))
        for row, n in zip(rows, path.nodes, strict=True)
    ]
    warn_if_premature(path.stops)
    return NetworkCurve(first, second, rows, list(path.stops), reduction.notes)


def _past_ends(branch: Branch, span: Span) -> list[float]:
    """A little beyond each end at which another branch is likely to begin."""
    values, found = branch.values, []
    for stop, end, way in zip(branch.stops, (0, -1), (1, -1), strict=False):
        if stop.reason in (Reason.THRESHOLD, Reason.BIFURCATION) and len(values) > 1:
            found.append(values[end] + np.sign(values[end] - values[end + way]) * _BEYOND * np.ptp(span))
    return [value for value in found if span[0] < value < span[1]]


def _branches(reduction: Reduction, progress: Callable[[float], object] | None) -> list[Branch]:
    """Follow the orbits on which the reduced network settles, at values that no stable orbit covers yet."""
    ((name, (low, high)),), found = reduction.ranges.items(), list[Branch]()
    # A round value is likely to be one at which two events meet, such as a delay and a refractory time.
    places = list(low + (high - low) * (np.array(_PLACES) + GENERIC[0] * _BEYOND * bool(reduction.shooter)))
    for done, value in enumerate(itertools.islice(places, _MOST_PLACES)):
        if progress:
            progress(min(done / len(_PLACES), 1))
        rows = [(b, row) for b in found for row in np.flatnonzero(np.diff(np.sign(b.values - value)))]
        if any(branch.stable[row] or branch.stable[row + 1] for branch, row in rows):
            continue
        model = reduction.model.with_parameters(**{name: value})
        for duration in _DURATIONS:
            trajectory = simulate(model, duration, rtol=1e-8)
            model, late = model.with_initial(**trajectory.final), trajectory.x[trajectory.t > 0.7 * duration]
            if np.allclose(late, late[-1], rtol=1e-4, atol=1e-6):
                break
            try:
                found.append(reduction.branch_from(trajectory, found))
                places += _past_ends(found[-1], (low, high)) if reduction.shooter else ()
                break
            except DynalyzeError as error:
                if duration == _DURATIONS[-1]:
                    reason = str(error).split(". ")[0].rstrip(".")
                    reduction.notes.append(f"At {name}={value:.4g} no orbit was found. {reason}.")
    return found


def _crossing(reduction: Reduction, branch: Branch, near: Sequence[State], population: str) -> State:
    """The state between two at which a multiplier has modulus 1."""
    values, periods = np.array(sorted((state.value, state.period) for state in near)).T

    def orbit_at(value: float) -> Orbit:
        return min(branch.at(value), key=lambda orbit: abs(orbit.period - np.interp(value, values, periods)))

    def test(value: float) -> float:
        return float(np.log(reduction.leading(orbit_at(value), population)))

    ((low, high),) = reduction.ranges.values()
    # Beside a fold, or where a finer mesh moves the zero past an end, the nearer end stands for it.
    found = min(near, key=lambda state: abs(state.transverse[population] - 1))
    with contextlib.suppress(ValueError, DynalyzeError):
        found = reduction.state(orbit_at(brentq(test, *values, xtol=1e-9 * (high - low))))
    # The multiplier itself has no say, since it may jump across 1 as two events change their order.
    others = [modulus for name, modulus in found.transverse.items() if name != population]
    is_unstable = max(others, default=0) > 1 + _NEUTRAL or (found.orbit and found.orbit.stable is False)
    return replace(found, stable=False if is_unstable else None)


def _line(reduction: Reduction, branch: Branch) -> tuple[list[State], list[NetworkPoint]]:
    line, points = list[State](), list[NetworkPoint]()
    for state in (reduction.state(o) for o in branch.orbits if np.ptp(o.pieces[:, 0], axis=0).any()):
        pair, crossings = [*line[-1:], state], []
        for name in state.transverse if line else ():
            sides = [each.transverse[name] - 1 for each in pair]
            is_clear = max(map(abs, sides)) > 100 * _NEUTRAL and any(s.orbit and s.orbit.stable for s in pair)
            if sides[0] * sides[1] < 0 and is_clear:
                crossings.append(_crossing(reduction, branch, pair, name))
                points.append(reduction.point(crossings[-1], name))
        line += [*sorted(crossings, key=lambda found: abs(found.value - pair[0].value)), state]
    return line, points + [_of_orbits(point, line) for point in branch.points if line]


def _of_orbits(point: SpecialPoint, line: Sequence[State]) -> NetworkPoint:
    """A bifurcation within synchrony."""
    period = point.period if point.period and np.isfinite(point.period) else None
    beside = min(line, key=lambda state: (abs(state.value - point.value), -float(state.period or 0)))
    rates = {
        name: rate * float(beside.period or 0) / (period or np.inf) for name, rate in beside.rates.items()
    }
    values, omega = {point.parameter: point.value}, period and 2 * np.pi / period
    return NetworkPoint(point.kind, point.parameter, values, rates, omega, follower=partial(curve, point))


def _states_at(reduction: Reduction, branches: Sequence[Branch], value: float) -> list[State]:
    orbits = [orbit for branch in branches if branch.orbits for orbit in branch.at(value)]
    if shooter := reduction.shooter:  # branches overlap by the step in which they join
        orbits = [a for k, a in enumerate(orbits) if not any(is_same(shooter, a, b) for b in orbits[:k])]
    return [reduction.state(orbit) for orbit in orbits]


def synchronous(
    net: Network,
    parameter: str,
    span: Sequence[float],
    *,
    drive: float = 0.0,
    progress: Callable[[float], object] | None = None,
) -> States:
    """Follow the orbits of `net.reduced()`, and find where the cells of a population fall out of step.

    A state is stable if it is so within synchrony and across it. The arguments are those of `asynchronous`.
    """
    driven, span = Driven(net, drive), checked_span(parameter, span)
    driven.value(parameter)
    driven.parts.warn_of_names()
    reduction = Reduction(driven, {parameter: span})
    branches = _branches(reduction, progress)
    with np.errstate(all="ignore"):
        traced = [_line(reduction, branch) for branch in branches]
    points = sorted((point for _, found in traced for point in found), key=lambda point: point.value)
    stops, lines = [stop for b in branches for stop in b.stops], [line for line, _ in traced if line]
    warn_if_premature(stops)
    solve = partial(_states_at, reduction, branches)
    return States("synchronous", parameter, span, lines, points, stops, reduction.notes, solve)
