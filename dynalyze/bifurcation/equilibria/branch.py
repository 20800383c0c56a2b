"""A branch of equilibria."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dynalyze.bifurcation.contents import Part
from dynalyze.bifurcation.equilibria.problem import EquilibriumProblem
from dynalyze.bifurcation.points import Equilibrium, SpecialPoint
from dynalyze.bifurcation.results import Followed, checked_value, points_table
from dynalyze.bifurcation.spectrum import Spectrum, stacked, unpadded
from dynalyze.bifurcation.system import Span, System
from dynalyze.continuation.algebraic import ROOM
from dynalyze.continuation.corrector import STRICT
from dynalyze.continuation.driver import Path
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Reason, Rejected, Stop
from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.model import Model
from dynalyze.tables import Table

_LEVEL = 1e-8  # of the parameter's size: a branch that moves less is vertical
_SAME = 1e-5  # of the states' sizes, between two solutions for one equilibrium
_ON_CHORD = 1.05  # the way by a point between two rows is no more times as long as their chord


def crossings(values: Array, value: float) -> Iterator[tuple[int, bool]]:
    """(i, True) where values[i] is the value, and (i, False) where it lies between i and i + 1."""
    side = np.sign(values - value)
    for index in np.flatnonzero((side == 0) | np.append(side[:-1] * side[1:] < 0, False)):
        yield int(index), side[index] == 0


@dataclass(eq=False, repr=False)
class Branch(Followed):
    """Equilibria in order along a branch. The special points are among the rows.

    Attributes:
        span: The parameter's range.
        values: The parameter, shape (rows,).
        states: Shape (rows, states).
        eigenvalues: Rightmost first, shape (rows, states less conserved totals). A large, sparse model has
            only every unstable one, the lightly damped and the slowest, and rows are filled up with -inf.
        stable: True, False or None (not decided by the eigenvalues) for each row.
        points: The special points, in order along the branch.
        stops: Why the branch ends at its first row and at its last.
    """

    model: Model
    parameter: str
    span: Span
    values: Array
    states: Array
    eigenvalues: Spectrum
    stable: list[bool | None]
    points: list[SpecialPoint]
    stops: tuple[Stop, Stop]

    @classmethod
    def from_path(cls, system: System, path: Path) -> "Branch":
        u, name = np.array([node.u for node in path.nodes]), system.free[0]
        branch = cls(
            system.source,
            name,
            system.ranges[name],
            u[:, system.size],
            system.expand(u[:, : system.size]),
            stacked([system.roots(node.u, node.detail.eigenvalues) for node in path.nodes]),
            [node.detail.stable for node in path.nodes],
            path.special,
            path.stops,
        )
        branch.__dict__["_system"] = system
        return branch

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, row: int) -> Equilibrium:
        value = float(self.values[row])
        state = dict(zip(self.model.states, self.states[row].tolist(), strict=True))
        model = self.model.with_parameters(**{self.parameter: value})
        return Equilibrium(value, state, self.stable[row], unpadded(self.eigenvalues[row]), model)

    @cached_property
    def _system(self) -> System:
        return System(self.model, {self.parameter: self.span})

    @cached_property
    def _rows(self) -> Array:
        return np.column_stack([self._system.restrict(self.states), self.values])

    def _problem(self, u: Array) -> EquilibriumProblem:
        return EquilibriumProblem(self._system, np.abs(self._rows[:, :-1]).max(axis=0), u)

    def part(self) -> Part:
        varied = {self.parameter: self.values}
        return Part(
            self.model,
            varied,
            self.points,
            self.stops,
            self.states,
            stable=self.stable,
            eigenvalues=self.eigenvalues,
            at=self.at,
        )

    def at(self, value: float) -> list[Equilibrium]:
        """Every equilibrium on the branch at exactly this value of the parameter."""
        value = checked_value(value, self.parameter, self.span)
        found = []
        for row, is_exact in crossings(self.values, value):
            # The last row of a loop is its first, and a corner has one row for each side.
            is_last_of_loop = row == len(self) - 1 and self.stop.reason is Reason.CLOSED
            is_repeat = (
                row > 0 and self.values[row - 1] == value and (self.states[row - 1] == self.states[row]).all()
            )
            if not is_exact:
                found.append(self._between(row, value))
            elif not (is_last_of_loop or is_repeat):
                found.append(self[row])
        return found

    def ending_at(self, end: int, point: SpecialPoint) -> "Branch":
        """The branch with a branch point as a new first row (end 0) or last row (end -1)."""
        row, system = len(self) if end else 0, self._system
        u = np.append(system.restrict(point.state), point.value)
        spectrum = system.roots(u, self._problem(u).examine(u, u).detail.eigenvalues)
        stop = Stop(
            Reason.BIFURCATION, f"The branch ends at the branch point at {system.describe([point.value])}."
        )
        return replace(
            self,
            stops=(self.stops[0], stop) if end else (stop, self.stops[1]),
            values=np.insert(self.values, row, point.value),
            states=np.insert(self.states, row, list(point.state.values()), axis=0),
            eigenvalues=stacked([*self.eigenvalues[:row], spectrum, *self.eigenvalues[row:]]),
            stable=[*self.stable[:row], None, *self.stable[row:]],
            points=[*self.points, point] if end else [point, *self.points],
        )

    def holds(self, x: Array, value: float, scale: Array) -> bool:
        """Whether an equilibrium, in the states that remain without conserved totals, is on this branch."""
        states, size = self._rows[:, :-1], self._system.parameter_sizes([value])[0]
        scale = np.minimum(scale, ROOM * self._system.state_sizes(x))
        # Where the branch is vertical to rounding error, the value says nothing of the place along it.
        is_level = np.abs(self.values - value) < _LEVEL * size
        for row in np.flatnonzero(is_level[:-1] & is_level[1:]):
            a, b = (states[row : row + 2] - x) / scale
            if np.linalg.norm(a) + np.linalg.norm(b) <= _ON_CHORD * np.linalg.norm(b - a):
                return True
        for row, is_exact in crossings(self.values, value):
            ends = states[row : row + 2 - is_exact]
            gap = np.abs((ends - x) / scale).max(axis=1).min()
            if gap < _SAME / 10:
                return True
            stride = np.ptp(ends / scale, axis=0).max() + np.ptp(self.values[row : row + 2]) / size
            is_near, u = not is_exact and gap <= 2 * stride, np.append(x, value)
            if (
                is_near
                and (
                    np.abs(self._beside(row, u) - u) < _SAME * np.append(np.maximum(scale, np.abs(x)), size)
                ).all()
            ):
                return True
        return False

    def _beside(self, row: int, u: Array) -> Array:
        """The solution that is as far along the step after a row as u is."""
        (a, b), problem = self._rows[row : row + 2], self._problem(self._rows[row])
        normal = (b - a) / problem.scale**2
        try:
            return problem.solve_near(a + (b - a) * (normal @ (u - a)) / (normal @ (b - a)), b - a).u
        except Rejected:
            return np.append(self._system.restrict(self._between(row, u[-1]).state), u[-1])

    def _between(self, row: int, value: float) -> Equilibrium:
        system, (a, b) = self._system, self._rows[row : row + 2]
        problem = self._problem(a)
        try:
            node = problem.between(a, b, value)
        except Rejected:
            # Next to a branch point Newton's method is singular; the step is then short and straight.
            node = problem.examine(
                a + (b - a) * (value - self.values[row]) / np.diff(self.values)[row], b - a
            )
            residual, matrix = problem.slopes(node.u)
            if not (np.abs(residual) <= STRICT.rounding * (abs(matrix) @ problem.scale)).all():
                raise DynalyzeError(
                    f"The equilibrium at {self.parameter}={value:g} did not converge."
                ) from None
        state = system.state(node.u[problem.at.states])
        roots = system.roots(node.u, node.detail.eigenvalues)
        return Equilibrium(value, state, node.detail.stable, roots, system.at([value]))

    def tables(self) -> list[Table]:
        extent = f"{self.parameter} from {self.values.min():.6g} to {self.values.max():.6g}"
        title = f"Equilibria of {self.model.name}, {extent}"
        return [points_table(title, self.points), self._ends()]
