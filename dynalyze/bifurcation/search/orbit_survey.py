"""Follow the orbits of every Hopf point and period doubling, and none twice."""

from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.orbits.follow import cycles_from_point, cycles_through
from dynalyze.bifurcation.orbits.problem import CycleProblem
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.search.ledger import Ledger
from dynalyze.continuation.problem import Node
from dynalyze.continuation.stops import Reason


def _doublings(branches: list[OrbitBranch]) -> list[SpecialPoint]:
    """Those of stable orbits come first, since only they can give an attractor directly."""
    points = [point for branch in branches for point in branch.points if point.kind is Kind.PERIOD_DOUBLING]
    return sorted(points, key=lambda point: bool(point.orbit and point.orbit.stable is False))


class OrbitSurvey:
    """Goes `doublings` period doublings deep."""

    def __init__(self, ledger: Ledger, doublings: int) -> None:
        self.ledger, self.system, self.diagram = ledger, ledger.system, ledger.diagram
        self.doublings = doublings

    def follow_hopf_points(self) -> None:
        hopf_points = [
            point for branch in self.diagram.branches for point in branch.points if point.kind is Kind.HOPF
        ]
        born = []
        for count, point in enumerate(hopf_points):
            self.ledger.report("Orbits", 0.1 + 0.4 * count / len(hopf_points))
            born += self._cycles_from(point)
        self._follow_doublings(born)

    def follow_through(self, problem: CycleProblem, start: Node) -> None:
        """Add the branch through an orbit that is on no known one."""
        if self.ledger.has_room("orbits"):
            self._follow_doublings([self._add_cycles(cycles_through(problem, start, self._watch))])

    def _watch(self, node: object) -> None:
        self.ledger.report(f"Orbits, branch {len(self.diagram.cycles) + 1}")

    def _cycles_from(self, point: SpecialPoint) -> list[OrbitBranch]:
        if self.ledger.was_visited(point) or not self.ledger.has_room(
            "doubled orbits" if point.orbit else "orbits"
        ):
            return []
        self.ledger.visited.append(point)
        branch = cycles_from_point(self.system, point, self._watch)
        # A known branch that stopped short of this point may have been followed again, backwards.
        if branch.stop.reason is Reason.BIFURCATION and self.ledger.was_visited(branch.points[-1]):
            for old in self.diagram.cycles:
                if old.origin and self.diagram.is_same(old.origin, branch.points[-1]):
                    self.diagram.cycles.remove(old)
                    break
        return [self._add_cycles(branch)]

    def _add_cycles(self, branch: OrbitBranch) -> OrbitBranch:
        self.ledger.keep(self.diagram.cycles, branch)
        self.ledger.visited += [
            branch.points[end] for end in (0, -1) if branch.stops[end].reason is Reason.BIFURCATION
        ]
        return branch

    def _follow_doublings(self, generation: list[OrbitBranch]) -> None:
        for _ in range(self.doublings):
            generation = [branch for point in _doublings(generation) for branch in self._cycles_from(point)]

    def note_unfollowed_doublings(self) -> None:
        left = [point for point in _doublings(self.diagram.cycles) if not self.ledger.was_visited(point)]
        if places := list(dict.fromkeys(f"{value:.7g}" for value in sorted(point.value for point in left))):
            listed = (
                ", ".join(places)
                if len(places) < 9
                else f"{places[0]} to {places[-1]} ({len(places)} points)"
            )
            self.ledger.note(
                f"Stopped {self.doublings} period doublings deep: the orbits born at "
                f"{self.diagram.parameter} = {listed} were not followed."
            )
