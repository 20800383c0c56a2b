"""A branch of periodic orbits."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dynalyze.bifurcation.contents import Part
from dynalyze.bifurcation.equilibria.branch import crossings
from dynalyze.bifurcation.orbits.between import along_chord, chord, walk
from dynalyze.bifurcation.orbits.equations import OrbitProblem, orbit_scale, system_of
from dynalyze.bifurcation.orbits.floquet import Floquet
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.orbits.problem import CycleProblem
from dynalyze.bifurcation.orbits.sifting import sifted
from dynalyze.bifurcation.points import SpecialPoint
from dynalyze.bifurcation.results import Followed, checked_value, points_table
from dynalyze.bifurcation.system import Span, System
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Reason, Rejected, Stop
from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.model import Model
from dynalyze.tables import Table

_MULTIPLIER_ERROR = 1e-6  # above which `at` halves its mesh once more
_SAME_ORBIT = 1e-2  # difference of fingerprints that refining an orbit can make


class _Walk(OrbitProblem):
    """Finds orbits between the rows of a branch."""

    first_step, most_steps = 0.05, 200

    def special_nodes(self, step: Step) -> list[Node]:
        before, after = (node.tangent[-1] / self.extra_scale[-1] for node in (step.a, step.b))
        if before * after < 0 and abs(before) > 1e-4 and not step.is_fine:
            raise Rejected  # a step round a fold could pass the value twice
        return []


@dataclass(eq=False, repr=False)
class OrbitBranch(Followed):
    """Periodic orbits in order along a branch.

    Attributes:
        span: The parameter's range.
        orbits: The orbits, those of the special points included. One at a Hopf point has no size.
        points: The special points in order, with the point at which the branch ends, if it does.
        stops: Why the branch ends at its first orbit and at its last.
        origin: The Hopf point or period doubling at which it was born, if it was started from one.
    """

    model: Model
    parameter: str
    span: Span
    orbits: list[Orbit]
    points: list[SpecialPoint]
    stops: tuple[Stop, Stop]
    origin: SpecialPoint | None = None

    def __len__(self) -> int:
        return len(self.orbits)

    def __getitem__(self, row: int) -> Orbit:
        return self.orbits[row]

    @cached_property
    def values(self) -> Array:
        """The parameter, for each orbit."""
        return np.array([orbit.value for orbit in self.orbits])

    @property
    def periods(self) -> Array:
        """The period of each orbit."""
        return np.array([orbit.period for orbit in self.orbits])

    @property
    def stable(self) -> list[bool | None]:
        """True, False or None (unknown) for each orbit."""
        return [orbit.stable for orbit in self.orbits]

    def limits(self) -> dict[int, SpecialPoint]:
        """The end of infinite period, if any, that lies beyond the first row (0) and the last (-1)."""
        ends = {row: self.points[row] for row in (0, -1) if self.stops[row].reason is Reason.BIFURCATION}
        return {row: point for row, point in ends.items() if point.period is None}

    def limits_of(self, rows: slice) -> list[SpecialPoint]:
        """The limits that a stretch of rows reaches. Multipliers are lost as the period diverges."""
        beyond = {0: self.stable[: rows.start], -1: self.stable[rows.stop :]}
        return [limit for end, limit in self.limits().items() if set(beyond[end]) <= {None}]

    def part(self) -> Part:
        return Part(
            self.model,
            {self.parameter: self.values},
            self.points,
            self.stops,
            orbits=self.orbits,
            periods=self.periods,
            stable=self.stable,
            origin=self.origin,
            limits=self.limits(),
            at=self.at,
        )

    @cached_property
    def _system(self) -> System:
        return system_of(self.orbits[0], {self.parameter: self.span})

    @cached_property
    def _scale(self) -> Array:
        states = np.concatenate([orbit.pieces[:, 0] for orbit in self.orbits])
        return orbit_scale(self._system, self._system.restrict(states))

    def _problem(self, value: float) -> OrbitProblem:
        return OrbitProblem(self._system, self._scale, [value])

    def at(self, value: float) -> list[Orbit]:
        """Every orbit at exactly this value of the parameter, in the branch's order, on a finer mesh."""
        value = checked_value(value, self.parameter, self.span)
        found = []
        try:
            with np.errstate(all="ignore"):
                for row, is_exact in crossings(self.values, value):
                    is_last_of_loop = row == len(self) - 1 and self.stop.reason is Reason.CLOSED
                    if not is_exact:
                        found.append(self._refined(self._between(row, value)))
                    elif not is_last_of_loop and np.ptp(self.orbits[row].pieces[:, 0], axis=0).any():
                        found.append(self._refined_row(self.orbits[row]))
                for row, limit in self.limits().items():
                    if (self.values[row] - value) * (limit.value - value) < 0:
                        beyond = self._refined(self._walk(self.orbits[row], None, value))
                        found.insert(len(found) if row else 0, beyond)
        except Rejected:
            raise DynalyzeError(
                f"An orbit at {self.parameter}={value:g} exists, but did not converge."
            ) from None
        return found

    def near(self, value: float, row: int) -> list[Orbit]:
        """A cheap `at` for the step after one row: unrefined, and with the multipliers of a neighbour."""
        if self.values[row] == value:
            return [self.orbits[row]]
        known = min(
            self.orbits[row : row + 2], key=lambda orbit: (orbit.stable is None, abs(orbit.value - value))
        )
        with contextlib.suppress(Rejected), np.errstate(all="ignore"):
            there = self._problem(value).orbit_at(self._between(row, value), Floquet(np.zeros(1, complex)))
            return [replace(there, multipliers=known.multipliers, stable=known.stable)]
        return []

    def sifted(self) -> "OrbitBranch":
        """The branch with one point for all that lie at one value, and none for those that cancel."""
        ends = [end for end in (0, -1) if self.stops[end].reason is Reason.BIFURCATION]
        return replace(self, points=sifted(self.orbits, self.points, ends))

    def reversed(self) -> "OrbitBranch":
        """The same branch, from its other end."""
        return replace(self, orbits=self.orbits[::-1], points=self.points[::-1], stops=self.stops[::-1])

    def _between(self, row: int, value: float) -> Array:
        pair = sorted(self.orbits[row : row + 2], key=lambda orbit: abs(orbit.value - value))
        ends = [
            self.orbits[end]
            for end in (0, -1)
            if self.stops[end].reason in (Reason.START, Reason.BIFURCATION)
        ]
        # Where a branch is born or dies there is no tangent to walk along, but the step is short.
        if not any(orbit is end and orbit.stable is not True for orbit in pair for end in ends):
            for origin, target in (pair, pair[::-1]):
                with contextlib.suppress(Rejected):
                    return self._walk(origin, target, value)
        with contextlib.suppress(Rejected):
            coarse, fine = sorted(pair, key=lambda orbit: len(orbit.mesh))
            return along_chord(self._problem(value), fine, coarse, value)
        inner = next((orbit for orbit in pair if not any(orbit is end for end in ends)), pair[0])
        return self._walk(inner, pair[inner is pair[0]], value)

    def _walk(self, orbit: Orbit, target: Orbit | None, value: float) -> Array:
        """Follow the branch from an orbit to the value: towards its neighbour, or else to longer periods."""
        problem = _Walk(self._system, self._scale, [value])
        u = problem.vector(orbit)
        return walk(
            problem,
            u,
            chord(problem, orbit, target) if target else problem.axis(u, problem.at.log_period),
            value,
        )

    def _refined(self, u: Array) -> Orbit:
        problem = CycleProblem(self._system, self._scale, u[-1:])
        problem.tolerance, problem.rule = 2e-8, problem.rule._replace(converged=1e-7)
        node: Node[Floquet] = Node(u, problem.axis(u, -1))
        # Where the branch is vertical, fixing the parameter does not fix the orbit: keep the one at hand.
        with contextlib.suppress(Rejected):
            finer = problem.holding(u)
            if np.abs(problem.fingerprint(finer.u) - problem.fingerprint(u)).max() < _SAME_ORBIT:
                node = finer
        node.detail = problem.multipliers(node.u, thorough=True)
        if node.u is not u and node.detail.error > _MULTIPLIER_ERROR:
            with contextlib.suppress(Rejected):
                node = Node(*problem.on_halved_mesh(node.u, problem.axis(node.u, -1)))
                node.u[-1], node.detail = u[-1], problem.multipliers(node.u, thorough=True)
        return problem.orbit_at(node.u, problem.sharpened(node))

    def _refined_row(self, orbit: Orbit) -> Orbit:
        """On a finer mesh a bifurcation lies a little to one side, which must not decide its stability."""
        refined = self._refined(self._problem(orbit.value).vector(orbit))
        is_special = any(point.value == orbit.value and point.period for point in self.points)
        return replace(refined, stable=orbit.stable) if is_special else refined

    def tables(self) -> list[Table]:
        extent = f"{self.parameter} from {self.values.min():.6g} to {self.values.max():.6g}"
        return [points_table(f"Orbits of {self.model.name}, {extent}", self.points), self._ends()]
