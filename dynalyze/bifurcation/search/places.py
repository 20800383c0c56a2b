"""Where orbits lie on the branches found so far, so that none is followed or counted twice."""

import functools
from collections.abc import Iterator, Sequence

from dynalyze.bifurcation.equilibria.branch import crossings
from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.search.ledger import Ledger
from dynalyze.bifurcation.search.motion import NEAR
from dynalyze.bifurcation.search.pieces import Piece, detour, fingerprint, same_orbit
from dynalyze.bifurcation.search.work import step_price

KIN = 0.1  # relative difference in period and path, within which two orbits are near relations
# How much longer than a step the way through an orbit is, if it may lie on the step, and if it plainly does.
_ROUGHLY_BETWEEN, _BETWEEN = 0.5, 0.02
_SAME, _VERTICAL = 1e-4, 1e-6  # relative differences of orbits, and of values


class Places:
    """Solves for the orbits between rows, and charges that to the ledger."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.system, self.diagram = ledger, ledger.system, ledger.diagram
        self.flow, self.account = ledger.flow, ledger.continuation
        self._fingerprint = functools.cache(fingerprint)
        self._near: dict[tuple[Orbit, Orbit, float], list[Orbit]] = {}

    def _steps_at(self, value: float) -> Iterator[tuple[OrbitBranch, int]]:
        """The steps across a value that have a stable end."""
        for branch in self.diagram.cycles:
            for row, _ in crossings(branch.values, value):
                if any(orbit.stable for orbit in branch.orbits[row : row + 2]):
                    yield branch, row

    def version(self, value: float) -> int:
        """Changes when `stable_at` does."""
        return hash(frozenset(id(branch[row]) for branch, row in self._steps_at(value)))

    def stable_at(self, value: float) -> list[Orbit]:
        found = []
        for branch, row in self._steps_at(value):
            pair = branch.orbits[row : row + 2]
            key = pair[0], pair[-1], value
            if key not in self._near:
                self._near[key] = [orbit for orbit in branch.near(value, row) if orbit.stable]
                self.account.spent += step_price(len(pair[0].mesh), self.system.size)
            found += self._near[key]
        return found

    def find(
        self, orbit: Orbit, pieces: Sequence[Piece], own: Piece | None = None
    ) -> tuple[Piece, int] | None:
        """The piece on which an orbit lies, and the row after which it does. `own` has just reached it."""
        size, mark = float(self.system.parameter_sizes([orbit.value])[0]), self._fingerprint(orbit)
        for piece in pieces:
            branch = piece.sifted
            for row, _ in crossings(branch.values, orbit.value):
                a, b = branch.orbits[row], branch.orbits[min(row + 1, len(branch) - 1)]
                excess = detour(self._fingerprint(a), self._fingerprint(b), mark, size)
                if excess > _ROUGHLY_BETWEEN or (piece is own and {a, b} & own.latest):
                    continue
                self.account.spent += step_price(len(a.mesh), self.system.size)
                exact = branch.near(orbit.value, row)
                # On a vertical stretch the value does not say where along it an orbit is.
                is_vertical = not exact or abs(a.value - b.value) < _VERTICAL * size
                if excess < _BETWEEN if is_vertical else same_orbit(exact[0], orbit, _SAME):
                    paths = [
                        self.flow.motion(o, self.flow.lifted(self.ledger.scale, 1.0))
                        for o in (orbit, *exact, a)
                    ]
                    # Mirror images share their fingerprints, but not their paths.
                    if paths[1].holds(paths[0].x, KIN / NEAR if is_vertical else 1):
                        return piece, row
        return None
