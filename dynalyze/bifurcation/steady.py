"""What all curves of equilibria share: scales, ranges, bounds, thresholds, corners and their points."""

import contextlib
import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.system import System
from dynalyze.continuation.algebraic import AlgebraicProblem
from dynalyze.continuation.corrector import STRICT
from dynalyze.continuation.equations import Equations
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step, Test
from dynalyze.continuation.stops import Reason, Rejected, Stop
from dynalyze.linalg.matrices import generic

NUDGE = 1e-6  # a move along the curve that is clear of rounding error, and shows only the tangent
_TOGETHER = 1e-8  # switches that change within this fraction of a step are one corner


class SteadyProblem(AlgebraicProblem):
    """The unknowns begin with `states` and end with `values`. Any between take their size from the start u.

    Switches are held on one side, which makes each piece of the curve smooth. They are walls at which the
    curve changes sides. `extent` is how far the states are known to move.
    """

    rounding = 100 * sys.float_info.epsilon  # of a point's value, relative to its size
    may_be_sparse = True

    def __init__(self, system: System, equations: Equations, extent: Array, u: Array) -> None:
        (states, values), between = system.least, np.abs(u[system.size : -len(system.free)])
        between[between == 0] = 1
        least = np.concatenate([states, between, values])
        extent = np.concatenate([np.maximum(extent, states), between, system.widths])
        order = system.sparse_order if self.may_be_sparse else None
        super().__init__(equations, u, least, extent, len(u) - len(values), order)
        self.system, self.first = system, -len(values)  # the place in u of the first parameter
        self._spans = list(enumerate(system.ranges.values(), self.first))
        self._slack: Array | float = 0.0
        self._is_plain = not (system.resets or system.bounds or system.kernels.switch_count)
        self.may_have_angles = not system.kernels.operations.isdisjoint(("sin", "cos", "tan"))

    def place(self, u: Array) -> tuple[Array, Array]:
        """The states and the parameters' values."""
        return u[self.at.states], u[self.at.values]

    def describe(self, node: Node) -> str:
        return self.system.describe(node.u[self.at.values])

    def details(self, node: Node, omega: float | None) -> dict[str, Any]:
        """The further fields of a special point. `omega` is that of a pair that crosses the axis there."""
        return {}

    def point(self, kind: Kind, node: Node, omega: float | None = None) -> SpecialPoint:
        """The special point at a located node."""
        error = node.uncertainty * abs(node.tangent[self.first])
        error += self.rounding * (abs(node.u[self.first]) + self.scale[self.first])
        return self.system.point(kind, *self.place(node.u), error, **self.details(node, omega))

    def straddled(self, step: Step, test: Test, spacings: Sequence[float], tolerance: float) -> Node:
        """The step's first node, moved to the zero of a test at which another curve crosses this one."""
        for spacing in spacings:
            with contextlib.suppress(Rejected):
                distance, u, uncertainty, errors = step.straddle(test, spacing)
                # Two curves that only pass close by cannot be joined smoothly.
                is_smooth = self.norm(errors) + uncertainty / 100 < (NUDGE if step.is_fine else tolerance)
                if is_smooth and -STRICT.rounding < distance < step.length + STRICT.rounding:
                    uncertainty += errors[self.first] / max(abs(step.a.tangent[self.first]), 1e-300)
                    distance = min(max(distance, 0.0), step.length)
                    return replace(step.a, u=u, distance=distance, uncertainty=uncertainty, special=[])
        raise Rejected

    def hold(self, u: Array) -> None:
        """Hold each switch on the side where u is. One at exactly zero stays free."""
        if self.system.modes.size:
            # A curve that runs along a switch crosses it only by rounding error.
            places = (u, u + NUDGE * self.scale * generic(len(u)))
            here, there = (self.system.holding(0).switch_values(*self.place(each)) for each in places)
            self._slack = np.nan_to_num(np.abs(there - here) / NUDGE * sys.float_info.epsilon, posinf=0)
            self._take_sides(np.nan_to_num(np.sign(here)))

    def _take_sides(self, sides: Array) -> None:
        self.system = self.system.holding(sides)
        self.solver.p[:] = self.system.p

    def solve_near(self, guess: Array, heading: Array) -> Node:
        """The solution in the plane through `guess` normal to `heading`. Raises `Rejected`."""
        self.hold(guess)
        return self.correct(Node(guess, heading / self.norm(heading)), guess)

    def between(self, a: Array, b: Array, value: float) -> Node:
        """The solution between two neighbouring rows at which the last parameter has this value."""
        length = self.norm(b - a)
        chord = (b - a) / length
        self.hold((a + b) / 2)
        step = Step(self, Node(a, chord), Node(b, chord, distance=length), length)
        node = step.locate(lambda node: node.u[self.at.values][-1] - value)
        node.u[self.at.values][-1] = value
        return node

    def image(self, start: Node, near: Node) -> Node:
        if not self.may_have_angles:
            return start
        u = start.u.copy()  # a shifted state that is no angle only gives a place that the curve misses
        u[self.at.states] += math.tau * np.round((near.u - u)[self.at.states] / math.tau)
        return replace(start, u=u)

    def accept(self, node: Node) -> Node | Stop:
        if not (self._is_plain or self.system.modes.all()):
            self.hold(node.u)
        return super().accept(node)

    def limits(self, node: Node) -> Sequence[float]:
        """Walls of this kind of curve's own. They end it at a bifurcation, its last special point."""
        return ()

    def walls(self, node: Node) -> list[float]:
        """The kind's own limits, the ranges and bounds, each reset's threshold, and each switch."""
        walls, system = [*self.limits(node)], self.system
        if self._is_plain:
            for index, (low, high) in self._spans:
                walls += (node.u.item(index) - low, high - node.u.item(index))
            return walls
        x, values = self.place(node.u)
        walls += system.walls(x, values.tolist()) + system.thresholds(x, values)
        return walls + (self._switches(node.u) + self._slack).tolist() if system.modes.size else walls

    def at_wall(self, wall: int, node: Node, step: Step) -> tuple[Node, Node | Stop]:
        system, wall = self.system, wall - len(self.limits(node))
        if wall < 0:
            what = "".join(f"a {point.kind.label} point, " for point in node.special[-1:])
            return node, Stop(Reason.BIFURCATION, f"The curve ends at {what}{self.describe(node)}.")
        if end := system.range_end(wall):
            node = replace(node, u=node.u.copy())
            node.u[self.first + end[0]] = end[1]
        if (beyond := wall - 2 * len(system.free) - len(system.bounds)) < 0:
            return node, system.stop_at(wall, node.u[self.at.values])
        if beyond < len(system.resets):
            return node, Stop(Reason.THRESHOLD, f"Reached the reset's threshold at {self.describe(node)}.")
        return self._round_corner(beyond - len(system.resets), node, step)

    def _switches(self, u: Array) -> Array:
        return self.system.modes * self.system.switch_values(*self.place(u))

    def _round_corner(self, switch: int, node: Node, step: Step) -> tuple[Node, Node | Stop]:
        """Go on across a switch, if the same point solves the equations on its other side too."""
        before, here, beyond = (self._switches(n.u) for n in (step.a, node, step.b))
        together = (beyond < 0) & (np.abs(here) <= _TOGETHER * (before - beyond))
        together[switch] = True
        corner, place = replace(node, special=[self.point(Kind.CORNER, node)]), self.describe(node)
        self._take_sides(np.where(together, -1, 1) * self.system.modes)
        try:
            other = self.first_node(node.u)
            is_joined = self.norm(self.correct(other, other.u).u - node.u) <= STRICT.rounding
        except Rejected as failure:
            if failure.outside_domain:
                return node, Stop(Reason.DOMAIN, f"The equations have no derivative at {place}.")
            is_joined = False
        if not is_joined or any(limit <= 0 for limit in self.limits(other)):
            message = f"The equations or their slopes jump at {place}, and this solution ends there."
            return corner, Stop(Reason.DISCONTINUITY, message)
        ahead, behind = (self._switches(node.u + side * NUDGE * other.tangent)[switch] for side in (1, -1))
        if ahead < behind:
            other.tangent = -other.tangent
        return corner if Step(self, node, other, 0.0).changed() else node, other
