"""The curves of self-consistent states, as the driver of continuation sees them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dynalyze.bifurcation.points import Kind
from dynalyze.continuation.algebraic import ROOM
from dynalyze.continuation.corrector import Rule, newton
from dynalyze.continuation.driver import Path, Watch, trace_both_ways
from dynalyze.continuation.problem import Node, Problem
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Reason, Rejected, Stop
from network.analysis.states.description import Unreached
from network.analysis.states.theory import Balance, Theory
from network.simulator.values import Array

# The sums over a spread are good to about 1e-5, and change by that much when their cells are placed anew.
STEPPING = Rule(converged=5e-4, rounding=3e-3, most_iterations=6, grace=1)
EXACT = Rule(converged=2e-6, rounding=3e-4, most_iterations=10, grace=2)
_TURN = 0.35  # radians: the most by which the tangent may turn in a step
_SMALLEST_VALUE = 0.01  # of a range's width: nearer to 0, a parameter's steps shrink no further
_SAME = 2e-3  # states that differ by less, in scaled variables, are one


class RangedProblem(Problem):
    """A curve whose last unknowns are parameters with ranges, and each of whose solutions is costly."""

    first_step, largest_step, fine_step, smallest_step = 0.03, 0.08, 4e-3, 2e-4
    most_steps, location_tolerance = 400, 2e-6

    def __init__(self, ranges: dict[str, tuple[float, float]], least: Array, u: Array) -> None:
        self.ranges, self._least, self.count = ranges, least, len(least)
        self._low, self._high = np.array(list(ranges.values())).T
        self.rule, self.cause, self.scale = STEPPING, "", self._scale_at(u)

    def _scale_at(self, u: Array) -> Array:
        width, size = self._high - self._low, np.abs(u)
        values = np.minimum(width, ROOM / 2 * np.maximum(size[self.count :], _SMALLEST_VALUE * width))
        return np.append(2 * np.maximum(size[: self.count], self._least), values)

    def linearise(self, u: Array) -> tuple[Array, Array, object]:
        """The residual, its derivatives, and what a node keeps."""
        raise NotImplementedError

    def node(self, u: Array, tangent: Array, detail: object) -> Node:
        return Node(u, tangent, detail=detail)

    def solved(self, guess: Array, normal: Array) -> Node:
        """The solution in a plane through the guess, whose normal is in scaled variables."""
        u, last = guess.copy(), list[Any]()

        def update() -> float:
            residual, matrix, detail = self.linearise(u)
            bordered = np.vstack([matrix * self.scale, normal])
            sides = np.column_stack([np.append(-residual, 0), np.arange(len(u)) == len(u) - 1])
            move, tangent = np.linalg.solve(bordered, sides).T
            u[:], last[:] = u + move * self.scale, [tangent / np.linalg.norm(tangent) * self.scale, detail]
            return float(np.abs(move).max())

        try:
            newton(update, self.rule)
            return self.node(u, *last)
        except Unreached as error:
            self.cause = error.cause
            raise Rejected from error
        except np.linalg.LinAlgError as error:
            raise Rejected from error

    def holding(self, guess: Array, index: int = -1) -> Node:
        """The exact solution at the guess's value of one parameter, heading up that parameter."""
        rule, self.rule = self.rule, EXACT
        try:
            node = self.solved(guess, np.eye(len(guess))[index])
        finally:
            self.rule = rule
        node.u[index] = guess[index]
        return node

    def correct(self, origin: Node, guess: Array) -> Node:
        node = self.solved(guess, normal := origin.tangent / self.scale)
        node.strain = float(np.arccos(np.clip(normal @ (node.tangent / self.scale), -1, 1))) / _TURN
        return node

    def is_same(self, a: Array, b: Array) -> bool:
        return bool(np.abs((a - b) / self._scale_at(a)).max() < _SAME)

    def describe(self, node: Node) -> str:
        return ", ".join(f"{name}={v:.6g}" for name, v in zip(self.ranges, node.u[self.count :], strict=True))

    def walls(self, node: Node) -> Sequence[float]:
        values, width = node.u[self.count :], self._high - self._low
        return [*(values - self._low) / width, *(self._high - values) / width]

    def reach(self, node: Node) -> float:
        """Only a little past the end of a range, where the network may have no meaning."""
        values, speeds = node.u[self.count :], node.tangent[self.count :]
        room = np.where(speeds > 0, self._high - values, values - self._low) / (np.abs(speeds) + 1e-300)
        return min(self.largest_step, 1.02 * room.min() + 2 * self.smallest_step)

    def at_wall(self, wall: int, node: Node, step: Step) -> tuple[Node, Stop]:
        u = node.u.copy()
        u[self.count + wall % len(self.ranges)] = np.append(self._low, self._high)[wall]
        last = replace(node, u=u)
        return last, Stop(Reason.RANGE, f"Reached the end of the range, {self.describe(last)}.")

    def closure(self, step: Step, start: Node) -> float | None:
        offset, heading = (start.u - step.a.u) / self.scale, step.a.tangent / self.scale
        distance = float(offset @ heading)
        is_near = 0 < distance <= step.length and np.linalg.norm(offset) < 1.1 * step.length
        return distance if is_near and self.is_same(step.at(distance).u, start.u) else None

    def accept(self, node: Node) -> Node | Stop:
        self.scale, self.cause = self._scale_at(node.u), ""
        node.tangent = node.tangent / np.linalg.norm(node.tangent / self.scale)
        return node

    def path(self, start: Node, watch: Watch | None = None) -> Path:
        """The curve both ways from a start. An end at which the theory gave out says why."""
        causes = []

        def begin(direction: int) -> tuple[Problem, Node]:
            causes.append(self.cause)
            self.accept(first := replace(start, tangent=direction * start.tangent))
            return self, first

        found = trace_both_ways(begin, watch)
        ends = zip(found.stops, (found.nodes[0], found.nodes[-1]), (self.cause, causes[-1]), strict=True)
        first, last = (
            Stop(Reason.UNRESOLVED, f"The theory ends at {self.describe(node)}. {cause}")
            if cause and stop.is_premature
            else stop
            for stop, node, cause in ends
        )
        return Path(found.nodes, (first, last))


def _side(node: Node[Balance]) -> float:
    """The distance from a Hopf point, which is positive where a rhythm grows."""
    stability = node.detail.stability
    return stability.margin * (1 if (stability.unstable or 0) > 1 else -1)


class BranchProblem(RangedProblem):
    """The asynchronous states in one parameter. The detail of a node is its `Balance`."""

    def __init__(self, theory: Theory, u: Array) -> None:
        super().__init__(theory.ranges, theory.least, u)
        self.theory = theory

    def linearise(self, u: Array) -> tuple[Array, Array, Balance]:
        found = self.theory.balance(u[: self.count], u[self.count :])
        return found.residual, found.matrix, found

    def node(self, u: Array, tangent: Array, detail: object) -> Node:
        node = Node(u, tangent, detail=detail)
        node.signals = [_side(node)]  # type: ignore[arg-type]
        return node

    def may_hide_zeros(self, step: Step) -> bool:
        """Only a rhythm that is about to start or end is worth a shorter step."""
        return abs(step.a.signals[0]) < 0.1 and step.length > 4 * self.fine_step and bool(step.overdue())

    def next_length(self, step: Step, slopes: Sequence[float], proposed: float) -> float:
        """Aim a little past the place where a rhythm would start or end."""
        signal, slope = step.b.signals[0], slopes[0]
        return (
            min(proposed, max(-1.5 * signal / slope, 4 * self.fine_step)) if signal * slope < 0 else proposed
        )

    def special_nodes(self, step: Step) -> list[Node]:
        a, b = step.a.detail, step.b.detail
        counts, found = [a.stability.unstable, b.stability.unstable], []
        is_real = a.determinant * b.determinant < 0
        is_hopf = 0 in counts and max(count or 0 for count in counts) > 1
        if is_hopf and (is_real or max(counts) > 2) and not step.is_fine:
            raise Rejected
        self.rule = EXACT
        try:
            if is_real and step.a.tangent[-1] * step.b.tangent[-1] < 0:
                found.append((Kind.FOLD, step.locate(lambda node: node.detail.determinant)))
            elif is_real:  # two branches cross, and Newton's method is singular at the point itself
                share = a.determinant / (a.determinant - b.determinant)
                if not step.is_fine:
                    raise Rejected
                u = step.a.u + share * (step.b.u - step.a.u)
                found.append(
                    (Kind.BRANCH, Node(u, step.a.tangent, step.a.signals, detail=self.linearise(u)[2]))
                )
                found[-1][1].distance = share * step.length
            if is_hopf:
                found.append((Kind.HOPF, step.locate(_side)))
        finally:
            self.rule = STEPPING
        for kind, node in found:
            node.special = [kind]
        return [node for _, node in found]


class CriticalProblem(RangedProblem):
    """Folds or Hopf points in two parameters. `omega` is None for folds, and else follows the rhythm."""

    first_step, largest_step, location_tolerance = 0.04, 0.1, 1e-4
    _SHIFT = 2e-3

    def __init__(self, theory: Theory, u: Array, omega: float | None) -> None:
        super().__init__(theory.ranges, theory.least, u)
        self.theory, self.omega, self.rule = theory, omega, STEPPING._replace(converged=1.5e-4)
        self._gradient: tuple[Array, Array] | None = None  # where it was found, and the test's gradient

    def mode(self, balance: Balance) -> tuple[float, float | None]:
        """The test that is 0 on the curve, and the frequency."""
        if self.omega is None:
            return balance.determinant, None
        found = balance.stability
        if not len(found.omegas):
            raise Unreached("The rhythm's frequency falls to 0, or its mode is lost.")
        index = np.argmin(np.abs(np.log(found.omegas / self.omega + 1e-300)) + np.abs(found.excesses))
        return float(found.excesses[index]), float(found.omegas[index])

    def linearise(self, u: Array) -> tuple[Array, Array, object]:
        here = self.theory.balance(u[: self.count], u[self.count :])
        test, omega = self.mode(here)
        if self._gradient is None or np.abs((u - self._gradient[0]) / self.scale).max() > 5 * self._SHIFT:
            # Only the two directions in which the state stays self-consistent matter.
            gradient = np.zeros(len(u))
            for direction in np.linalg.svd(here.matrix * self.scale)[2][self.count :]:
                moved = u + self._SHIFT * direction * self.scale
                there = self.mode(self.theory.balance(moved[: self.count], moved[self.count :]))[0]
                gradient += (there - test) / self._SHIFT * direction / self.scale
            self._gradient = u.copy(), gradient
        return np.append(here.residual, test), np.vstack([here.matrix, self._gradient[1]]), (here, omega)

    def accept(self, node: Node) -> Node | Stop:
        self.omega = node.detail[1]
        return super().accept(node)
