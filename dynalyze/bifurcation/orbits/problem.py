"""The branch of periodic orbits in one parameter, with its multipliers, special points and endings."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dynalyze.bifurcation.orbits.detection import orbit_point, special_nodes
from dynalyze.bifurcation.orbits.endings import Ending, Endings
from dynalyze.bifurcation.orbits.equations import OrbitProblem
from dynalyze.bifurcation.orbits.floquet import Floquet
from dynalyze.bifurcation.orbits.mesh import DEGREE, MOST_INTERVALS
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Reason, Rejected, Stop

# A multiplier can visit -1 or 1 and return while the orbit hardly changes. So a step that is not short may
# change `Floquet.nearness` only so much, unless the orbit is so unstable that nothing hangs on it.
_LARGEST_CHANGE, _SHORT_STEP, _VERY_UNSTABLE = 0.4, 0.02, 10.0
_POINT_ERROR = 1e-7  # of the parameter's size
_FINEST = 32.0  # a mesh of twice as many intervals
_SHORT_OF_GRAZING = 0.999
_KEPT_EXCESS = 20  # of a mesh that is kept for its symmetry


class CycleProblem(OrbitProblem):
    """A node's detail is its `Floquet`. Signals are the multipliers' sizes, mapped to (-1, 1)."""

    def __init__(self, system: System, scale: Array, values: Sequence[float] | Array) -> None:
        super().__init__(system, scale, values)
        self.endings = Endings(self)
        # Near its birth a doubled orbit is pinned down only while the mesh treats both turns alike.
        self.grace = 0.0  # the length for which the mesh is kept, if it will do

    def examine(self, u: Array, tangent: Array) -> Node:
        found = self.multipliers(u)
        signals = [math.tanh(log.real / 2) if found.decides(log) else math.nan for log in found.logs.tolist()]
        return Node(u, tangent, signals, detail=found)

    def sharpened(self, node: Node) -> Floquet:
        """A slow state's multiplier is near 1, but far more accurate than the trivial one suggests."""
        found = node.detail
        unclear = [not found.decides(log) for log in found.logs.tolist()]
        if found.is_trusted and any(unclear):
            with contextlib.suppress(Rejected):
                again = self.multipliers(self.on_halved_mesh(node.u, node.tangent)[0])
                change = np.abs((again.logs - found.logs).real[unclear]).max()
                return replace(again, error=change) if change < found.error else found
        return found

    def correct(self, origin: Node, guess: Array) -> Node:
        node = super().correct(origin, guess)
        before, after = origin.detail, node.detail
        if before and before.is_trusted and after.is_trusted and after.logs[0].real < _VERY_UNSTABLE:
            change = (
                max(abs(b - a) for a, b in zip(before.nearness, after.nearness, strict=True))
                / _LARGEST_CHANGE
            )
            if change > node.strain:
                length = self.inner(self.widths(guess), guess - origin.u, origin.tangent)
                node.strain = max(node.strain, min(change, length / _SHORT_STEP))
        return node

    def orbit(self, node: Node) -> Orbit:
        return node.special[0].orbit if node.special else self.orbit_at(node.u, node.detail)

    def special_nodes(self, step: Step) -> list[Node]:
        if self.has_actions and self.clearance(step.b.u) < 0 < self.clearance(step.a.u):
            # At a grazing a multiplier can be infinite, and beyond it the orbits are not the model's.
            length = _SHORT_OF_GRAZING * step.locate(lambda node: self.clearance(node.u)).distance
            step = replace(step, b=step.at(length), length=length)
        step.b.detail = self.sharpened(step.b)
        return special_nodes(self, step)

    def at_wall(self, wall: int, node: Node, step: Step) -> tuple[Node, Node | Stop]:
        node, then = super().at_wall(wall, node, step)
        if isinstance(then, Stop) and then.reason is Reason.THRESHOLD:
            error = node.uncertainty * abs(node.tangent[-1]) + self.tolerance * abs(node.tangent[-1])
            self.endings.found = Ending(orbit_point(self, Kind.GRAZING, node, error))
        return node, then

    def accept(self, node: Node) -> Node | Stop:
        if stop := self.endings.check(node):
            return stop
        self._adapt_fineness(node)
        self.grace -= node.distance
        return node if self.grace > 0 and self.excess(node.u) < _KEPT_EXCESS else super().accept(node)

    def _adapt_fineness(self, node: Node) -> None:
        """Near a crossing, the multipliers' error moves the point. A slow state can make that error large."""
        found, wanted = node.detail, 1.0
        if found.is_trusted and min(abs(log.real) for log in found.logs.tolist()) < 1:
            shift = found.error * abs(node.tangent[-1]) / self.extra_scale[-1]
            wanted = self.fineness * shift / _POINT_ERROR
        room = (MOST_INTERVALS / 2 / self.count(node.u)) ** (DEGREE + 1) * self.fineness
        self.fineness = max(min(max(wanted, self.fineness / 2), _FINEST, room), 1.0)

    def reach(self, node: Node) -> float:
        return min(super().reach(node), self.endings.reach)
