"""What the searches of one diagram share: the result so far, the work left, and the points already seen."""

from collections.abc import Callable

from dynalyze.bifurcation.points import SpecialPoint
from dynalyze.bifurcation.search.flow import Flow
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.bifurcation.search.work import CONTINUATION, SIMULATION, Account
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array
from dynalyze.interrupts import stop_if_interrupted
from dynalyze.symbolic.expressions import to_text


class Ledger:
    """`report(fraction, text)` hears of the progress, and `effort` multiplies the work allowed.

    Attributes:
        scale: A size for each state, which grows with the branches of equilibria.
        flow: The system as trajectories see it.
        concentrations: The states that are kept from going negative, though the user did not ask.
        negative: Those of them that some solution would have made negative.
        signed: Those of them that an attractor takes through zero and back, which no concentration does.
        visited: The points from which branches were started, or at which they ended.
    """

    def __init__(
        self, system: System, effort: float = 1.0, report: Callable[[float, str], None] | None = None
    ) -> None:
        self.system, self.effort, self._report = system, effort, report
        self.diagram = Diagram(system.source, system.free[0], system.ranges[system.free[0]])
        self.diagram.forcing_period = (
            None if system.forcing_period is None else to_text(system.forcing_period)
        )
        self.diagram.__dict__["_system"] = system
        self.simulation, self.continuation = Account(effort * SIMULATION), Account(effort * CONTINUATION)
        self.scale = system.state_sizes(system.initial)
        self.flow = Flow(system)
        self.concentrations: list[str] = []
        self.negative: set[str] = set()
        self.signed: set[str] = set()
        self.visited: list[SpecialPoint] = []

    def report(self, text: str) -> None:
        stop_if_interrupted()
        if self._report:
            accounts = self.simulation, self.continuation
            self._report(sum(min(account.used, 1.0) for account in accounts) / len(accounts), text)

    def note(self, text: str) -> None:
        if text not in self.diagram.notes:
            self.diagram.notes.append(text)

    def was_visited(self, point: SpecialPoint) -> bool:
        return any(self.diagram.is_same(point, other) for other in self.visited)

    def is_inside(self, x: Array, value: float) -> bool:
        """Whether a state, or each row of several, is within the range and the bounds."""
        walls = self.system.walls(x[..., : self.system.size], [value])
        crossed = (
            self.system.source.states[b[0]]
            for b, w in zip(self.system.bounds, walls[2:], strict=True)
            if w < 0
        )
        self.negative.update(name for name in crossed if name in self.concentrations)
        return min(walls) >= 0
