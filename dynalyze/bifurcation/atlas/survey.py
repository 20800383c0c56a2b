"""Fill a diagram: follow every lead, and list no branch twice."""

import contextlib
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from dynalyze.bifurcation.atlas.attractor_search import Outcome, settle
from dynalyze.bifurcation.atlas.equilibrium_search import angle_periods, beside_branch_point, far_and_wide
from dynalyze.bifurcation.atlas.result import Diagram, same_orbit
from dynalyze.bifurcation.branch import Branch, crossings
from dynalyze.bifurcation.conservation import NotIsolated
from dynalyze.bifurcation.cycles import cycles_from_point, cycles_through
from dynalyze.bifurcation.equilibria import NoEquilibrium, branch_from, first_start, regular_start
from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.orbits.starts import from_state
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.starting import newton, state_scale
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Reason, Rejected
from dynalyze.errors import DynalyzeError

MAX_BRANCHES = {"equilibria": 40, "orbits": 40, "doubled orbits": 24}
_SIMULATED_VALUES = 12


def _doublings(branches: list[OrbitBranch]) -> list[SpecialPoint]:
    """Those of stable orbits come first, since only they can give an attractor directly."""
    points = [point for branch in branches for point in branch.points if point.kind is Kind.PERIOD_DOUBLING]
    return sorted(points, key=lambda point: bool(point.orbit and point.orbit.stable is False))


class Survey:
    """The work on one diagram. `report(fraction, text)` hears of its progress."""

    def __init__(
        self, system: System, diagram: Diagram, doublings: int, report: Callable[[float, str], None]
    ) -> None:
        self.system, self.diagram, self.doublings, self.report = system, diagram, doublings, report
        self.scale = np.where(system.initial != 0, np.abs(system.initial), 1.0)
        self._visited: list[SpecialPoint] = []  # points that orbits were started from, or arrived at
        self._fraction = 0.0
        self._periods = angle_periods(system, self.scale)

    def note(self, text: str) -> None:
        if text not in self.diagram.notes:
            self.diagram.notes.append(text)

    def _has_room(self, what: str) -> bool:
        """Doubled orbits are counted apart, so that a cascade leaves room for the attractors."""
        doubled = sum(bool(branch.origin and branch.origin.orbit) for branch in self.diagram.cycles)
        counts = len(self.diagram.branches), len(self.diagram.cycles) - doubled, doubled
        if dict(zip(MAX_BRANCHES, counts, strict=True))[what] < MAX_BRANCHES[what]:
            return True
        self.note(
            f"There are more branches of {what} than the limit of {MAX_BRANCHES[what]}; some are missing."
        )
        return False

    def _keep(self, branches: list, branch: Branch | OrbitBranch) -> None:
        branches.append(branch)
        if branch.stop.reason is Reason.INTERRUPTED:
            raise KeyboardInterrupt
        for stop in branch.stops:
            if stop.is_premature:
                self.note(f"A branch is incomplete. {stop.message}")

    # Equilibria

    def find_equilibria(self) -> None:
        self.report(0.0, "Equilibria")
        if angles := [
            name for name, period in zip(self.system.model.states, self._periods, strict=True) if period
        ]:
            self.note(
                f"Angles: {', '.join(angles)}. Shifted copies are not listed, and rotations are not followed."
            )
        with contextlib.suppress(NoEquilibrium):
            self.scale, start = first_start(self.system)
            self._add_branch(branch_from(self.system, self.scale, start))
        known = [self.system.restrict(branch.states) for branch in self.diagram.branches]
        for u in far_and_wide(self.system, np.vstack([self.system.initial, *known]), self.scale):
            self._offer_equilibrium(u[:-1], u[-1])

    def _add_branch(self, branch: Branch) -> None:
        # Weighted by the parameter's progress, a size is not led astray by an end that runs off to infinity.
        weights = np.abs(np.diff(branch.values, prepend=branch.values[0])) + 1e-300
        sizes = np.average(np.abs(self.system.restrict(branch.states)), axis=0, weights=weights)
        self.scale = np.maximum(self.scale, sizes)
        # A branch that was cut short earlier may be a part of this one.
        self.diagram.branches[:] = [old for old in self.diagram.branches if not self._contains(branch, old)]
        self._keep(self.diagram.branches, self._joined(branch))
        for point in branch.points:
            if point.kind is Kind.BRANCH and not self._was_visited(point):
                self._visited.append(point)
                u = np.append(self.system.restrict(point.state), point.value)
                for beside in list(beside_branch_point(self.system, u, self.scale)):
                    self._offer_equilibrium(beside[:-1], beside[-1])

    def _contains(self, branch: Branch, part: Branch) -> bool:
        rows = (len(part) // 3, 2 * len(part) // 3)
        return all(
            branch.holds(self.system.restrict(part.states[r]), part.values[r], self.scale) for r in rows
        )

    def _branch_point_near(self, x: Array, value: float) -> SpecialPoint | None:
        for point in (point for point in self._visited if point.kind is Kind.BRANCH):
            is_level = abs(value - point.value) < 1e-3 * self.system.widths[0]
            if is_level and (np.abs(x - self.system.restrict(point.state)) <= 0.1 * self.scale).all():
                return point
        return None

    def _joined(self, branch: Branch) -> Branch:
        """Close to a degenerate branch point the equations are singular to rounding error: end there."""
        for end in (0, -1):
            if branch.stops[end].reason is Reason.STEP_TOO_SMALL:
                point = self._branch_point_near(self.system.restrict(branch.states[end]), branch.values[end])
                branch = branch.ending_at(end, point) if point else branch
        return branch

    def _unwound(self, x: Array, near: Array) -> Array:
        """x with each angle within half a turn of that in `near`."""
        return x - self._periods * np.round((x - near) / np.where(self._periods, self._periods, np.inf))

    def _is_known(self, x: Array, value: float) -> bool:
        for branch in self.diagram.branches:
            rows = [row for row, _ in crossings(branch.values, value)] if self._periods.any() else [0]
            copies = (self._unwound(x, self.system.restrict(branch.states[row])) for row in rows)
            if any(branch.holds(copy, value, self.scale) for copy in copies):
                return True
        return False

    def _offer_equilibrium(self, guess: Array, value: float) -> None:
        """Follow the branch through an equilibrium, unless it is known."""
        system, guess = self.system, self._unwound(guess, self.system.initial)
        if min(system.walls(guess, [value])) < 0 or self._is_known(guess, value):
            return
        system.modes[:] = 0
        x = newton(system, guess, [value], 10)
        if x is None or (np.abs(x - guess) > 1e-6 * self.scale).any():
            return
        if self._has_room("equilibria"):
            try:
                start = regular_start(
                    system, x, value, np.maximum(state_scale(system, x, [value]), 0.5 * self.scale)
                )
            except NotIsolated:
                if self._branch_point_near(x, value):
                    return
                self.note(
                    f"At {system.describe([round(value, 9)])} there is a continuum of equilibria, which is not drawn."
                )
            except Rejected:
                return
            else:
                self._add_branch(branch_from(system, *start))

    def _was_visited(self, point: SpecialPoint) -> bool:
        return any(self.diagram.is_same(point, other) for other in self._visited)

    # Orbits

    def follow_hopf_points(self) -> None:
        hopf_points = [
            point for branch in self.diagram.branches for point in branch.points if point.kind is Kind.HOPF
        ]
        born = []
        for count, point in enumerate(hopf_points):
            self._fraction = max(self._fraction, 0.1 + 0.4 * count / len(hopf_points))
            born += self._cycles_from(point)
        self._follow_doublings(born)

    def _watch(self, node: object) -> None:
        self.report(self._fraction, f"Orbits, branch {len(self.diagram.cycles) + 1}")

    def _cycles_from(self, point: SpecialPoint) -> list[OrbitBranch]:
        if self._was_visited(point) or not self._has_room("doubled orbits" if point.orbit else "orbits"):
            return []
        self._visited.append(point)
        branch = cycles_from_point(self.system, point, self._watch)
        # A known branch that stopped short of this point may have been followed again, backwards.
        if branch.stop.reason is Reason.BIFURCATION and self._was_visited(branch.points[-1]):
            for old in self.diagram.cycles:
                if old.origin and self.diagram.is_same(old.origin, branch.points[-1]):
                    self.diagram.cycles.remove(old)
                    break
        return [self._add_cycles(branch)]

    def _add_cycles(self, branch: OrbitBranch) -> OrbitBranch:
        self._keep(self.diagram.cycles, branch)
        self._visited += [
            branch.points[end] for end in (0, -1) if branch.stops[end].reason is Reason.BIFURCATION
        ]
        return branch

    def _follow_doublings(self, generation: list[OrbitBranch]) -> None:
        for _ in range(self.doublings):
            generation = [branch for point in _doublings(generation) for branch in self._cycles_from(point)]

    def note_unfollowed_doublings(self) -> None:
        left = [point for point in _doublings(self.diagram.cycles) if not self._was_visited(point)]
        if places := list(dict.fromkeys(f"{value:.7g}" for value in sorted(point.value for point in left))):
            listed = (
                ", ".join(places)
                if len(places) < 9
                else f"{places[0]} to {places[-1]} ({len(places)} points)"
            )
            self.note(
                f"Stopped {self.doublings} period doublings deep: the orbits born at "
                f"{self.diagram.parameter} = {listed} were not followed."
            )

    # Simulation

    def _trial_values(self) -> list[float]:
        """Spread evenly, then within each regime; those with no known attractor come first."""
        low, high = self.diagram.span
        regimes = sorted(self.diagram.regimes, key=lambda r: (r.equilibria + r.orbits > 0, r.low - r.high))
        inside = [r.low + 0.47 * (r.high - r.low) for r in regimes if r.high - r.low > 1e-3 * (high - low)]
        even = low + (high - low) * (np.arange(_SIMULATED_VALUES) + 0.53) / _SIMULATED_VALUES
        return [*inside[:_SIMULATED_VALUES], *even.tolist()]

    def _starts(self, value: float, random: np.random.Generator) -> Iterator[Array]:
        system = self.system
        rests = [solution for branch in self.diagram.branches for solution in branch.at(value)]
        for rest in itertools.islice((rest for rest in rests if not rest.stable), 3):
            yield system.restrict(rest.state) + 1e-3 * self.scale * random.normal(size=system.size)
        yield system.initial
        centres = [system.initial, *(system.restrict(rest.state) for rest in rests if rest.stable)]
        for spread in (0.3, 1.0, 3.0):
            # Kick one state: a gate far outside its range would only make the equations stiff.
            kicked = centres[random.integers(len(centres))].copy()
            index = 0 if spread == 1 else random.integers(system.size)
            kicked[index] += spread * self.scale[index] * (1 if spread == 1 else random.choice([-1, 1]))
            yield kicked

    def simulate(self) -> None:
        random, tried = np.random.default_rng(0), []
        pending = self._trial_values()
        while pending and len(tried) < 4 * _SIMULATED_VALUES:
            value = pending.pop(0)
            tried.append(value)
            self._fraction = max(self._fraction, 0.5 + 0.5 * len(tried) / (len(tried) + len(pending)))
            self.report(self._fraction, "Looking for other attractors")
            count, orbits = len(self.diagram.cycles), None
            for x in self._starts(value, random):
                outcome = settle(self.system, x, value, self.scale, self._first_duration(x, value))
                if outcome is None or min(self.system.walls(outcome.x, [value])) < 0:
                    continue
                if outcome.is_rest:
                    self._offer_equilibrium(outcome.x, value)
                    self.follow_hopf_points()
                    continue
                if orbits is None or len(self.diagram.cycles) > count:
                    orbits = self._orbits_at(value)
                if not self._explain(outcome, value, orbits):
                    self.diagram.irregular.append(value)
                    break
            if len(self.diagram.cycles) > count:  # the new branch may leave new gaps
                gaps = [r for r in self.diagram.regimes if not r.equilibria + r.orbits]
                pending[:0] = [
                    (r.low + r.high) / 2 for r in gaps if not any(r.low < v < r.high for v in tried + pending)
                ]
        if self.diagram.irregular:
            self.diagram.irregular.sort()
            self.note(
                "Simulation found motion that neither rests nor repeats (chaos, a torus or a very long period) at "
                f"{self.diagram.parameter} = {', '.join(f'{value:.5g}' for value in self.diagram.irregular)}."
            )

    def _first_duration(self, x: Array, value: float) -> float:
        rates = np.abs(
            np.linalg.eigvals(np.nan_to_num(self.system.linearise(x, [value])[1][:, :-1], posinf=0, neginf=0))
        )
        return 50 / float(np.median(rates[rates > 0])) if rates.any() else 1.0

    def _orbits_at(self, value: float) -> list[Orbit]:
        found = []
        for branch in self.diagram.cycles:
            with contextlib.suppress(DynalyzeError):
                found += branch.at(value)
        return found

    def _explain(self, outcome: Outcome, value: float, known: list[Orbit]) -> bool:
        """Whether the motion is an orbit. If that is a new one, its branch is followed."""
        if outcome.period is None:
            return False
        for orbit in known:
            x = self.system.restrict(
                orbit.sample(np.interp(np.arange(0, len(orbit.t), 0.2), range(len(orbit.t)), orbit.t))
            )
            gap = (np.abs(x - outcome.x) / (np.ptp(x, axis=0) + 1e-3 * self.scale)).max(axis=1).min()
            if orbit.stable is not False and abs(outcome.period / orbit.period - 1) < 1e-3 and gap < 0.02:
                return True
        try:
            problem, start = from_state(self.system, outcome.x, outcome.period, value)
        except Rejected:
            if outcome.is_steady:
                self.note(
                    f"An orbit of period {outcome.period:.5g} at {self.system.describe([value])} could not be continued."
                )
            return outcome.is_steady or self._is_spiralling_in(outcome, value)
        orbit = problem.orbit(start)
        if orbit.stable is False:
            return outcome.is_steady  # chaos passes close to unstable orbits
        if not any(same_orbit(orbit, other, 1e-4) for other in known) and self._has_room("orbits"):
            self._follow_doublings([self._add_cycles(cycles_through(problem, start, self._watch))])
        return True

    def _is_spiralling_in(self, outcome: Outcome, value: float) -> bool:
        x = newton(self.system, outcome.x, [value], 10)
        if x is None or (np.abs(x - outcome.x) > 0.2 * self.scale).any():
            return False
        return bool(
            np.linalg.eigvals(self.system.linearise(x, [value])[1][:, :-1]).real.max()
            < 1e-9 / (outcome.period or 1)
        )
