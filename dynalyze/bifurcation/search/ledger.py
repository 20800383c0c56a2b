"""What the searches of one diagram share: the result so far, its limits, and the points already seen."""

from collections.abc import Callable

import numpy as np

from dynalyze.bifurcation.equilibria.branch import Branch
from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.points import SpecialPoint
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.bifurcation.system import System
from dynalyze.continuation.stops import Reason

MAX_BRANCHES = {"equilibria": 40, "orbits": 40, "doubled orbits": 24}


class Ledger:
    """`report(fraction, text)` hears of the progress."""

    def __init__(self, system: System, diagram: Diagram, report: Callable[[float, str], None]) -> None:
        self.system, self.diagram, self._report = system, diagram, report
        self.scale = np.where(system.initial != 0, np.abs(system.initial), 1.0)
        self.visited: list[
            SpecialPoint
        ] = []  # points from which branches were started, or at which they ended
        self._fraction = 0.0

    def report(self, text: str, fraction: float = 0.0) -> None:
        self._fraction = max(self._fraction, fraction)
        self._report(self._fraction, text)

    def note(self, text: str) -> None:
        if text not in self.diagram.notes:
            self.diagram.notes.append(text)

    def has_room(self, what: str) -> bool:
        """Doubled orbits are counted apart, so that a cascade leaves room for the attractors."""
        doubled = sum(bool(branch.origin and branch.origin.orbit) for branch in self.diagram.cycles)
        counts = len(self.diagram.branches), len(self.diagram.cycles) - doubled, doubled
        if dict(zip(MAX_BRANCHES, counts, strict=True))[what] < MAX_BRANCHES[what]:
            return True
        self.note(
            f"There are more branches of {what} than the limit of {MAX_BRANCHES[what]}; some are missing."
        )
        return False

    def keep(self, branches: list, branch: Branch | OrbitBranch) -> None:
        branches.append(branch)
        if branch.stop.reason is Reason.INTERRUPTED:
            raise KeyboardInterrupt
        for stop in branch.stops:
            if stop.is_premature:
                self.note(f"A branch is incomplete. {stop.message}")

    def was_visited(self, point: SpecialPoint) -> bool:
        return any(self.diagram.is_same(point, other) for other in self.visited)
