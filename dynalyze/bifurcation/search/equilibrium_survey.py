"""Follow every branch of equilibria, and none twice."""

import contextlib

import numpy as np

from dynalyze.bifurcation.conservation import NotIsolated
from dynalyze.bifurcation.equilibria.branch import Branch, crossings
from dynalyze.bifurcation.equilibria.follow import NoEquilibrium, branch_from, first_start, regular_start
from dynalyze.bifurcation.equilibria.starting import newton
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.search.equilibrium_search import beside_branch_point, far_and_wide
from dynalyze.bifurcation.search.ledger import Ledger
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Reason, Rejected
from dynalyze.errors import ModelError

MAX_SEARCHED_STATES = 300  # the scattered guesses use dense matrices
_GUESSED_VALUES, _ROUNDS = 9, 3
_VANISHED = 1e-14
_MOST_BRANCHES = 40  # at an effort of 1


class EquilibriumSurvey:
    """Adds to the diagram the branch through each equilibrium that it is offered."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.system, self.diagram = ledger, ledger.system, ledger.diagram
        self._periods = self.system.turns
        self.version = 0  # counts the changes to the branches
        self.is_full = False  # whether a branch was left out for want of room
        self.continua: list[float] = []  # values at which the equilibria are not isolated

    def run(self) -> None:
        self.ledger.report("Equilibria")
        if angles := [
            name for name, period in zip(self.system.model.states, self._periods, strict=True) if period
        ]:
            self.ledger.note(
                f"Angles: {', '.join(angles)}. Shifted copies are not listed, and rotations count as orbits."
            )
        # A cell with a reset may have equilibria only past its threshold, and then it fires.
        with contextlib.suppress(NoEquilibrium, *([ModelError] if self.system.resets else [])):
            self.ledger.scale, start = first_start(self.system)
            self._add_branch(branch_from(self.system, self.ledger.scale, start))
        for value in np.linspace(*self.diagram.span, _GUESSED_VALUES):
            if (x := newton(self.system, self.system.initial, [value])) is not None:
                self.offer(x, value)
        if self.system.size > MAX_SEARCHED_STATES:
            self.ledger.note(
                f"Scattered guesses were not tried: their limit is {MAX_SEARCHED_STATES} states."
            )
            return
        for seed in range(_ROUNDS):  # each round also guesses around what the last one found
            known = [self.system.restrict(branch.states) for branch in self.diagram.branches]
            for u in far_and_wide(
                self.system, np.vstack([self.system.initial, *known]), self.ledger.scale, seed
            ):
                self.offer(u[:-1], u[-1])
            if len(self.diagram.branches) <= len(known):
                break

    def _add_branch(self, branch: Branch) -> None:
        # Weighted by the parameter's progress, a size is not led astray by an end that runs off to infinity.
        weights = np.abs(np.diff(branch.values, prepend=branch.values[0])) + 1e-300
        sizes = np.average(np.abs(self.system.restrict(branch.states)), axis=0, weights=weights)
        self.ledger.scale = np.maximum(self.ledger.scale, sizes)
        # A branch that was cut short earlier may be a part of this one.
        self.diagram.branches[:] = [old for old in self.diagram.branches if not self._contains(branch, old)]
        self.diagram.branches.append(self._joined(branch))
        self.version += 1
        self.ledger.report("Equilibria")
        for point in branch.points:
            if point.kind is Kind.BRANCH and not self.ledger.was_visited(point):
                self.ledger.visited.append(point)
                u = np.append(self.system.restrict(point.state), point.value)
                for beside in list(beside_branch_point(self.system, u, self.ledger.scale)):
                    self.offer(beside[:-1], beside[-1])

    def _contains(self, branch: Branch, part: Branch) -> bool:
        rows = (len(part) // 3, 2 * len(part) // 3)
        return all(
            branch.holds(self.system.restrict(part.states[r]), part.values[r], self.ledger.scale)
            for r in rows
        )

    def _branch_point_near(self, x: Array, value: float) -> SpecialPoint | None:
        for point in (point for point in self.ledger.visited if point.kind is Kind.BRANCH):
            is_level = abs(value - point.value) < 1e-3 * self.system.parameter_sizes([value])[0]
            if is_level and (np.abs(x - self.system.restrict(point.state)) <= 0.1 * self.ledger.scale).all():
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
            if any(branch.holds(copy, value, self.ledger.scale) for copy in copies):
                return True
        return False

    def _is_underflow(self, x: Array, value: float) -> bool:
        """Whether a state stands still only because every term of its equation has vanished, far away."""
        if not self.diagram.branches or self.system.size > MAX_SEARCHED_STATES:
            return False
        known = self.system.restrict(self.diagram.branches[0].states)
        if (np.abs(x) <= 2 * np.abs(known).max(axis=0) + self.ledger.scale).all():
            return False
        here, usual = (
            np.abs(self.system.linearise(y, [value])[1][..., :-1]) @ self.ledger.scale for y in (x, known)
        )
        return bool((here < _VANISHED * np.median(usual, axis=0)).any())

    def offer(self, guess: Array, value: float) -> None:
        """Follow the branch through an equilibrium, unless it is known."""
        system, guess = self.system, self._unwound(guess, self.system.initial)
        if not (
            self.ledger.is_inside(guess, value) and self.ledger.flow.is_armed(guess, value)
        ) or self._is_known(guess, value):
            return
        x = newton(system, guess, [value], 10)
        if x is None or (np.abs(x - guess) > 1e-6 * self.ledger.scale).any():
            return
        if self._is_underflow(x, value):
            return
        if len(self.diagram.branches) >= _MOST_BRANCHES * max(self.ledger.effort, 1):
            self.is_full = True
            return
        try:
            start = regular_start(system, x, value, 0.5 * self.ledger.scale)
        except NotIsolated:
            if not self._branch_point_near(x, value):
                self.continua.append(value)
        except Rejected:
            return
        else:
            self._add_branch(branch_from(system, *start))
