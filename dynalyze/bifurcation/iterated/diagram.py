"""The whole diagram of a map: its branches, and an orbit diagram where they hold no attractor."""

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from dynalyze.bifurcation.equilibria.starting import candidates
from dynalyze.bifurcation.iterated.branches import (
    ALMOST,
    MAX_CYCLE_UNKNOWNS,
    Cycles,
    FixedPoints,
    branch_through,
    doubled,
    points_of,
)
from dynalyze.bifurcation.iterated.census import Outcome, census, is_same_cycle
from dynalyze.bifurcation.iterated.curves import MapCurve
from dynalyze.bifurcation.iterated.problem import Cycle, MapSystem
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind
from dynalyze.bifurcation.results import checked_value
from dynalyze.bifurcation.search import notes
from dynalyze.bifurcation.search.attractors import Attractor, Behaviour
from dynalyze.bifurcation.search.regimes import continued_regimes, stable_intervals
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.bifurcation.system import Bounds
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Rejected
from dynalyze.errors import DynalyzeError
from dynalyze.integration.trajectory import Trajectory
from dynalyze.interrupts import stop_if_interrupted
from dynalyze.symbolic.model import Model

_VALUES, _IN_GAPS, _ROUNDS = 61, 150, 3  # of the census: across the range, and where no branch is stable
_FEWEST = 4  # values in each such gap
_GUESSED_VALUES = 5
_MOST_BRANCHES, _LONGEST_FOLLOWED = 24, 16  # the branches for each unit of effort, and the period of a cycle


@dataclass(eq=False, repr=False)
class MapDiagram(Diagram):
    """A `Diagram` of a map."""

    @cached_property
    def _system(self) -> MapSystem:
        return MapSystem(self.model, {self.parameter: self.span}, self.bounds)

    def _solutions(self, value: float) -> list[tuple[Array, Any]]:
        system = self._system
        return [
            (points_of(system, each) if isinstance(each, Orbit) else system.restrict(each.state)[None], each)
            for each in self.at(value)
        ]

    def _holds(self, points: Array, value: float) -> bool:
        lines: list[Any] = (
            self.branches if len(points) == 1 else [c for c in self.cycles if c[0].period == len(points)]
        )
        system = self._system
        return any(
            is_same_cycle(
                system,
                points,
                points_of(system, each) if len(points) > 1 else system.restrict(each.state)[None],
            )
            for line in lines
            for each in line.at(value)
        )

    def _is_continued(self, attractor: Attractor) -> bool:
        is_cycle = attractor.kind != Behaviour.IRREGULAR
        return is_cycle and self._holds(self._system.restrict(attractor.samples), attractor.value)

    def _seeds(self, value: float) -> Array:
        """The fixed points, whether stable or not, and the attractors at the nearest value that has any."""
        nearest = min((abs(each.value - value) for each in self.simulated), default=None)
        near = [each.state for each in self.simulated if abs(each.value - value) == nearest]
        states = [*(each.state for each in self.equilibria_at(value)), *near]
        return np.reshape([self._system.restrict(state) for state in states], (-1, self._system.size))

    def attractors(self, value: float) -> list[Attractor]:
        """What trajectories can settle on at exactly this value. Those on no branch are iterated anew."""
        value, found, system = checked_value(value, self.parameter, self.span), [], self._system
        for points, each in self._solutions(value):
            if each.stable:
                kind, orbit = (Behaviour.PERIODIC, each) if len(points) > 1 else (Behaviour.REST, None)
                found.append(
                    Attractor(
                        kind,
                        value,
                        each.state,
                        orbit and orbit.period,
                        None,
                        system.expand(points),
                        True,
                        orbit,
                    )
                )
        with np.errstate(all="ignore"):
            (outcome,) = census(system, [value], [self._seeds(value)], 1.0)
        return found + [each for each in outcome.attractors if not self._is_continued(each)]

    def fi_curve(self) -> NoReturn:
        """A map has none."""
        raise DynalyzeError("The model is a map, which has no firing rate in time.")


class _Search:
    def __init__(self, found: MapDiagram, doublings: int, effort: float) -> None:
        self.found, self.system, self.doublings, self.effort = found, found._system, doublings, effort
        self.outcomes: list[Outcome] = []

    def offer(self, points: Array, value: float) -> None:
        """Follow a fixed point or a cycle that is on no branch yet."""
        is_short = len(points) <= min(_LONGEST_FOLLOWED, MAX_CYCLE_UNKNOWNS / self.system.size)
        if is_short and self._has_room() and min(self.system.walls(points, [value])) >= 0:
            with contextlib.suppress(Rejected):
                if not self.found._holds(points, value):
                    self._keep(branch_through(self.system, points, value), self.doublings)

    def _has_room(self) -> bool:
        return len(self.found.branches) + len(self.found.cycles) < _MOST_BRANCHES * max(self.effort, 1)

    def _keep(self, branch: FixedPoints | Cycles, depth: int) -> None:
        stop_if_interrupted()
        found = self.found
        found.branches += [branch] if isinstance(branch, FixedPoints) else []
        found.cycles += [branch] if isinstance(branch, Cycles) else []
        for point in (edge.point for pair in stable_intervals(branch) for edge in pair if depth):
            if point and point.kind is Kind.PERIOD_DOUBLING and point in branch.points:
                period = 2 * (point.period or 1)
                ends = (
                    p
                    for line in found.cycles
                    if line[0].period == period
                    for p in (line.origin, *line.points)
                )
                is_new = not any(p and found.is_same(p, point) for p in ends)
                if is_new and self._has_room() and period * self.system.size <= MAX_CYCLE_UNKNOWNS:
                    self._keep(doubled(self.system, point), depth - 1)

    def take(self, values: Sequence[float], given: Array) -> None:
        """A census. The shortest cycles that it finds are followed first."""
        seeds = [np.vstack([given, self.found._seeds(value)]) for value in values]
        outcomes = list(census(self.system, values, seeds, self.effort))
        cycles = [
            each for outcome in outcomes for each in outcome.attractors if each.kind != Behaviour.IRREGULAR
        ]
        for each in sorted(cycles, key=lambda each: len(each.samples)):
            self.offer(self.system.restrict(each.samples), each.value)
        self.outcomes = sorted(self.outcomes + outcomes, key=lambda outcome: outcome.tally.value)
        self.found.census = [outcome.tally for outcome in self.outcomes]
        everything = (each for outcome in self.outcomes for each in outcome.attractors)
        self.found.simulated = [each for each in everything if not self.found._is_continued(each)]

    def gaps(self) -> list[float]:
        """More values for the census, where no branch is stable and it has too few."""
        found, taken = self.found, np.array([tally.value for tally in self.found.census])
        empty = [r for r in continued_regimes(found.span, found.branches, found.cycles) if not r.attractors]
        total, values = sum(r.high - r.low for r in empty), list[float]()
        for regime in empty:
            count = max(_FEWEST, int(_IN_GAPS * min(self.effort, 10) * (regime.high - regime.low) / total))
            if np.count_nonzero((taken > regime.low) & (taken < regime.high)) < count / 2:
                values += (
                    regime.low + (regime.high - regime.low) * (np.arange(count) + 0.5) / count
                ).tolist()
        return values


def map_diagram(
    model: Model,
    parameter: str,
    span: Sequence[float],
    bounds: Bounds | None,
    doublings: int,
    starts: Any,
    effort: float,
) -> MapDiagram:
    """`diagram` for a map."""
    system = MapSystem(model, {parameter: span}, bounds)
    found = MapDiagram(system.source, parameter, system.ranges[parameter], bounds=dict(bounds or {}))
    starts = [starts] if isinstance(starts, Mapping | Trajectory) else starts
    if not (isinstance(starts, Sequence) and all(isinstance(each, Mapping | Trajectory) for each in starts)):
        raise DynalyzeError('starts takes a list of states such as {"x": 0.3}, or of results of dz.simulate.')
    states = (
        model.with_initial(**(each.final if isinstance(each, Trajectory) else each)).initial
        for each in starts
    )
    given = np.reshape([system.restrict(state) for state in states], (-1, system.size))
    search, (low, high) = _Search(found, doublings, effort), found.span
    with np.errstate(all="ignore"):
        # No fraction of the range is a round one, at which a map is likely to be degenerate.
        inner = low + (high - low) * (np.arange(_VALUES) + 0.4817) / _VALUES
        for value in [
            np.clip(system.source.parameters[parameter], low, high),
            *inner[:: _VALUES // _GUESSED_VALUES],
        ]:
            for x in itertools.islice(candidates(system, [value], thorough=False), _GUESSED_VALUES):
                if abs(system.multipliers(x[None], np.array([value])) - 1).min() > ALMOST:
                    search.offer(x[None], float(value))
        values = inner.tolist()
        for _ in range(1 + _ROUNDS):
            search.take(values, given)
            if not (values := search.gaps()):
                break
    if not (found.branches or found.cycles or found.simulated):
        raise DynalyzeError(
            f"No fixed point and no attractor was found for {parameter} from {low:g} to {high:g}. If the map "
            "has one, give initial values nearer to it."
        )
    found.irregular = sorted({each.value for each in found.simulated if each.kind == Behaviour.IRREGULAR})
    stops = (stop for line in (*found.branches, *found.cycles) for stop in line.stops if stop.is_premature)
    found.notes += dict.fromkeys(f"A branch is incomplete. {stop.message}" for stop in stops)
    if any(each.kind != Behaviour.IRREGULAR for each in found.simulated):
        found.notes.append(
            f"Some cycles were only iterated: those of a period over {_LONGEST_FOLLOWED}, and those past the "
            "number of branches that the effort allows."
        )
    found.notes += [*notes.irregular_notes(found), *notes.unknown_notes(found)]
    return found


_OF_MAPS: dict[str, type] = {
    "Branch": FixedPoints,
    "OrbitBranch": Cycles,
    "Orbit": Cycle,
    "Curve": MapCurve,
    "Diagram": MapDiagram,
}


def class_for_maps(plain: type) -> type:
    """The class that stands for one of the usual results when the model is a map. It has the same fields."""
    return _OF_MAPS.get(plain.__name__, plain)
