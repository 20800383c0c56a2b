"""Branches of the orbits that shooting finds, in their period and one parameter."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dynalyze.bifurcation.equilibria.branch import crossings
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.system import Span
from dynalyze.continuation.corrector import Rule, newton
from dynalyze.continuation.problem import Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Reason, Rejected, Stop
from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.model import Model
from network.analysis.states.description import Unreached
from network.analysis.states.problem import RangedProblem
from network.analysis.states.settings import GENERIC
from network.analysis.states.shooting import Shooter, Shot, Start
from network.analysis.states.variation import Layout
from network.simulator.values import Array

_RULE = Rule(converged=2e-8, rounding=2e-5, most_iterations=10, grace=3)
_HELD = np.array([0.0, 1.0])
_TURN, _STRAY = (
    0.35,
    0.3,
)  # the most by which a step's tangent turns, and its end leaves the line, for its length
_LONGEST, _MOST_UNSTABLE, _SMALLEST = (
    2000.0,
    1e3,
    0.01,
)  # period in ms, multiplier, and share of the first swing
_MOST_TURNS, _SAME, _NEARLY = 8, 1e-4, 0.1  # and the difference of two turns, relative to the swing
_MEETING = 2e-3  # of the period: events this close at the end of a branch are its cause


@dataclass
class _Found:
    """An orbit, and the shot from its quietest part, with which the next ones are sought."""

    orbit: Orbit
    shot: Shot | None = None


class ShootingProblem(RangedProblem):
    """u is the period and the parameter. A node's detail is a `_Found`."""

    first_step, largest_step, fine_step, smallest_step, location_tolerance = 0.02, 0.08, 1e-3, 5e-5, 1e-7

    def __init__(self, shooter: Shooter, ranges: Mapping[str, Span], near: Orbit) -> None:
        super().__init__(dict(ranges), np.zeros(1), np.array([near.period, near.value]))
        self.shooter, self._swing = shooter, np.ptp(near.shape, axis=(0, 1))

    def _shot(self, start: Start) -> Shot:
        if not 0 < start.period < 2 * _LONGEST:
            raise Rejected
        is_low = 2 * start.model.parameters[start.parameter] < self._low[0] + self._high[0]
        return Shot(self.shooter, start, self.scale[1] * (1 if is_low else -1))

    def _converged(self, shot: Shot, guess: Array, normal: Array) -> Node:
        """Past an end of the range a delay may be negative, so the branch goes on straight from there."""
        found, way, beyond = shot, guess, 0.0
        start: Start | None = None

        def update() -> float:
            nonlocal found, start, way, beyond
            found = shot if start is None else self._shot(start)
            start, size, way = found.corrected(normal / self.scale, guess)
            wanted = start.model.parameters[start.parameter]
            value = float(np.clip(wanted if normal[0] else guess[1], self._low[0], self._high[0]))
            if beyond := (wanted - value) * bool(normal[0]):
                start, size, _ = found.corrected(_HELD, np.array([0.0, value]))
            start = replace(start, model=start.model.with_parameters(**{start.parameter: value}))
            moves = np.abs([start.period, value] - found.u) / self.scale
            return max(min(size, 1.0), *moves) if normal[0] or value == found.u[1] else max(size, 1e-4)

        newton(update, _RULE)
        tangent = way / np.linalg.norm(way / self.scale)
        u = found.u + (beyond and beyond / tangent[1]) * tangent
        return Node(u, tangent, detail=_Found(replace(found.orbit, ranges=self.ranges)))

    def solved_from(self, near: _Found, guess: Array, normal: Array, model: Model | None = None) -> Node:
        """The orbit in a plane through the guess, whose normal is in scaled variables."""
        try:
            near.shot = near.shot or self._shot(self.shooter.start_on(near.orbit, model))
            return self._converged(near.shot, guess, normal)
        except Unreached as error:
            self.cause = error.cause
            raise Rejected from error
        except np.linalg.LinAlgError as error:
            raise Rejected from error

    def held(self, near: Orbit, model: Model) -> Node:
        """The orbit of a model near one of another."""
        return self.solved_from(_Found(near), np.array([0.0, model.parameters[near.parameter]]), _HELD, model)

    def correct(self, origin: Node, guess: Array) -> Node:
        node = self.solved_from(origin.detail, guess, normal := origin.tangent / self.scale)
        if _turns(self.shooter, node.detail.orbit) > 1:  # a doubled branch has fallen on to the plain one
            raise Rejected
        length, stray = (float(np.linalg.norm((u - guess) / self.scale)) for u in (origin.u, node.u))
        turn = float(np.arccos(np.clip(normal @ (node.tangent / self.scale), -1, 1)))
        node.strain = max(turn / _TURN, stray / (_STRAY * length + 1e-300))
        if (
            length < self.fine_step and stray < 10 * length
        ):  # a corner, at which two events change their order
            node.strain = min(node.strain, 0.3)
        return node

    def at_wall(self, wall: int, node: Node, step: Step) -> tuple[Node, Stop]:
        last, stop = super().at_wall(wall, node, step)
        return replace(last, detail=self.solved_from(node.detail, last.u, _HELD).detail), stop

    def special_nodes(self, step: Step) -> list[Node]:
        """Where a multiplier crosses the unit circle, or jumps across it as two events change their order."""
        orbits = [node.detail.orbit for node in (step.a, step.b)]
        fewer, more = sorted(np.count_nonzero(np.abs(orbit.multipliers[1:]) > 1) for orbit in orbits)
        if fewer == more or all(orbit.stable is None for orbit in orbits):
            return []
        if more - fewer > 2 and not step.is_fine:
            raise Rejected

        def crossing(node: Node) -> complex:
            return np.append(node.detail.orbit.multipliers, [0.0] * more)[fewer + 1]

        node = step.locate(lambda node: abs(crossing(node)) - 1)
        orbit, multiplier = node.detail.orbit, crossing(node)
        if abs(abs(multiplier) - 1) > 1e-3:
            kind = Kind.GRAZING
        elif multiplier.imag or multiplier.real < 0:
            kind = Kind.TORUS if multiplier.imag else Kind.PERIOD_DOUBLING
        else:
            kind = Kind.CYCLE_FOLD if step.a.tangent[1] * step.b.tangent[1] < 0 else Kind.BRANCH
        node.detail.orbit = orbit = replace(orbit, stable=None)
        error = (node.uncertainty + _RULE.rounding) * self.scale[1]
        place = orbit.model, orbit.parameter, orbit.state, error
        node.special = [SpecialPoint(kind, *place, period=orbit.period, orbit=orbit, ranges=self.ranges)]
        return [node]

    def has_shrunk(self, orbit: Orbit, share: float) -> bool:
        """Whether every state swings less than a share of what it did at first."""
        return bool((np.ptp(orbit.shape, axis=(0, 1)) <= share * self._swing + 1e-9).all())

    def accept(self, node: Node) -> Node | Stop:
        orbit, place = node.detail.orbit, self.describe(node)
        if orbit.period > _LONGEST:
            return Stop(Reason.BOUND, f"The period passes {_LONGEST:g} ms at {place}.")
        if np.abs(orbit.multipliers).max() > _MOST_UNSTABLE:
            return Stop(Reason.BOUND, f"A multiplier passes {_MOST_UNSTABLE:g} at {place}.")
        if self.has_shrunk(orbit, _SMALLEST):
            return Stop(Reason.BIFURCATION, f"The orbits shrink to a point near {place}.")
        return super().accept(node)


def is_same(shooter: Shooter, a: Orbit, b: Orbit) -> bool:
    """For two orbits of one model, whatever their phases."""
    means = [meshes.mean(orbit.mesh, orbit.shape)[shooter.matters(a)] for orbit in (a, b)]
    sizes = np.ptp(a.shape, axis=(0, 1))[shooter.matters(a)] + 1e-3
    return bool(abs(a.period / b.period - 1) < 1e-6 and (np.abs(means[0] - means[1]) < _SAME * sizes).all())


@dataclass(frozen=True)
class ShotBranch:
    """As much of an `OrbitBranch` as the synchronous state reads."""

    problem: ShootingProblem
    nodes: list[Node]
    stops: tuple[Stop, ...]

    @cached_property
    def orbits(self) -> list[Orbit]:
        return [node.detail.orbit for node in self.nodes]

    @property
    def points(self) -> list[SpecialPoint]:
        return [point for node in self.nodes for point in node.special]

    @property
    def values(self) -> Array:
        return np.array([orbit.value for orbit in self.orbits])

    @property
    def stable(self) -> list[bool | None]:
        return [orbit.stable for orbit in self.orbits]

    def _between(self, a: Node, b: Node, value: float) -> Orbit:
        """First across the chord, which is safe beside a fold."""
        problem, share = self.problem, (value - a.u[1]) / (b.u[1] - a.u[1])
        guess, normal = a.u + share * (b.u - a.u), (b.u - a.u) / problem.scale
        for near in (a, b) if share < 0.5 else (b, a):
            with contextlib.suppress(Rejected), np.errstate(all="ignore"):
                found = problem.solved_from(near.detail, guess, normal).detail
                return problem.solved_from(found, np.array([0.0, value]), _HELD).detail.orbit
        raise DynalyzeError(f"The orbit at {problem.describe(replace(a, u=guess))} could not be solved.")

    def holds(self, orbit: Orbit) -> bool:
        """Whether an orbit of another branch is one of these."""
        periods = np.array([each.period for each in self.orbits])
        for row, _ in crossings(self.values, orbit.value) if self.nodes else ():
            low, high = np.sort(periods[[row, min(row + 1, len(periods) - 1)]])
            if 0.99 * low < orbit.period < 1.01 * high:
                with contextlib.suppress(DynalyzeError):
                    return any(is_same(self.problem.shooter, orbit, each) for each in self.at(orbit.value))
        return False

    def at(self, value: float) -> list[Orbit]:
        return [
            self.orbits[row] if is_exact else self._between(self.nodes[row], self.nodes[row + 1], value)
            for row, is_exact in crossings(self.values, value)
        ]


def _turns(shooter: Shooter, orbit: Orbit, tolerance: float = _SAME) -> int:
    """How many times an orbit runs through a shorter one."""
    counts = np.unique([action for _, action in orbit.actions], return_counts=True)[1]
    scaled = (orbit.shape / (np.ptp(orbit.shape, axis=(0, 1)) + 1e-3))[..., shooter.matters(orbit)]
    phases = np.arange(1, 100) * GENERIC[0] % 1
    for turns in (turns for turns in range(_MOST_TURNS, 1, -1) if not (counts % turns).any()):
        now, later = (meshes.evaluate(orbit.mesh, scaled, (phases + k / turns) % 1) for k in (0, 1))
        if np.abs(later - now).max(axis=1).mean() < tolerance:
            return turns
    return 1


def _first_turn(orbit: Orbit, turns: int) -> Orbit:
    last = int(np.abs(orbit.mesh - 1 / turns).argmin())
    mesh, actions = orbit.mesh[: last + 1] / orbit.mesh[last], [a for a in orbit.actions if a[0] < last]
    period = orbit.period * orbit.mesh[last]
    return replace(orbit, period=period, mesh=mesh, pieces=orbit.pieces[:last], actions=actions)


def _is_grazing(layout: Layout) -> bool:
    """Whether an event is about to overtake another, or a threshold to be met in another way."""
    ends, period = layout.edges[1:], layout.edges[-1]
    if (np.diff(np.unique(ends[layout.actions != 0])) < _MEETING * period).any():
        return True
    for action in np.unique(layout.actions[layout.actions > 0]).tolist():
        condition = layout.plain.evaluate(layout.events[action - 1].condition, layout.x)
        is_near = np.abs(condition) < _MEETING * np.ptp(condition)
        pushes = [[cause, step] for step, cause in layout.causes.items() if layout.actions[step] == action]
        away = (
            np.abs(layout.t.reshape(-1, 1) - ends[layout.actions == action]).min(axis=1) > _MEETING * period
        )
        is_turn = np.pad(np.diff(np.sign(np.diff(condition.ravel()))) != 0, 1)
        if (is_turn & is_near.ravel() & away).any() or any(is_near[pair, -1].any() for pair in pushes):
            return True
    return False


def _explained(stop: Stop, problem: ShootingProblem, node: Node) -> Stop:
    orbit, shooter, place = node.detail.orbit, problem.shooter, problem.describe(node)
    if not stop.is_premature:
        return stop
    if _is_grazing(Layout(orbit, shooter.plain.with_parameters(**orbit.model.parameters), 1)):
        return Stop(Reason.THRESHOLD, f"The orbits graze a threshold, or two events meet, at {place}.")
    is_neutral = np.abs(orbit.multipliers[1:] - 1).min(initial=1) < _NEARLY
    if is_neutral and problem.has_shrunk(orbit, _NEARLY):
        return Stop(Reason.BIFURCATION, f"The orbits shrink to a point near {place}.")
    if is_neutral and _turns(shooter, orbit, _NEARLY) > 1:
        return Stop(Reason.BIFURCATION, f"The orbits end on those of a shorter period, near {place}.")
    return stop


def shot_branch(
    shooter: Shooter, rough: Orbit, ranges: Mapping[str, Span], known: Sequence[ShotBranch]
) -> ShotBranch:
    """Both ways from the orbit near a guess, as far as the known branches."""
    problem = ShootingProblem(shooter, ranges, rough)

    def watch(node: Node) -> Stop | None:
        is_known = any(branch.holds(node.detail.orbit) for branch in known)
        return (
            Stop(Reason.BIFURCATION, f"It joins another branch at {problem.describe(node)}.")
            if is_known
            else None
        )

    with np.errstate(all="ignore"):
        try:
            start = problem.held(rough, rough.model)
            # A trajectory that settles in alternation first repeats itself well after several turns.
            if (turns := _turns(shooter, start.detail.orbit)) > 1:
                start = problem.held(_first_turn(start.detail.orbit, turns), rough.model)
        except Rejected:
            raise DynalyzeError(problem.cause or "No periodic orbit was found near the start.") from None
        if watch(start):
            return ShotBranch(problem, [], ())
        path = problem.path(start, watch)
    ends = zip(path.stops, (path.nodes[0], path.nodes[-1]), strict=True)
    return ShotBranch(problem, path.nodes, tuple(_explained(stop, problem, node) for stop, node in ends))
