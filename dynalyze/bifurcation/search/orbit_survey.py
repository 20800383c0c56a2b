"""Follow the stable orbits first, then what connects them, and last the doublings of unstable ones."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dynalyze.bifurcation.equilibria.branch import Branch, crossings
from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.orbits.follow import MAX_ORBIT_STATES, Leg, birth, leg_from, legs_through
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.orbits.starts import from_state
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.search.ledger import Ledger
from dynalyze.bifurcation.search.motion import NEAR, Motion
from dynalyze.bifurcation.search.pieces import ASIDE, Need, Piece, detour, fingerprint
from dynalyze.bifurcation.search.regimes import stable_intervals
from dynalyze.bifurcation.search.result import same_orbit
from dynalyze.bifurcation.search.work import orbit_price
from dynalyze.continuation.stops import Reason, Rejected, Stop

# Fractions of the work allowed.
_UNTIL = {Need.ATTRACTOR: 0.7, Need.CONNECTION: 1.0, Need.REMOTE: 1.0}
_TURN = 0.03  # for one end, before the others have their turn
_HEAD_START = 3  # turns
# After its share even a stable end waits. The first is small, since most attractors are yet to be found.
_FIRST_SHARE, _SHARE = 0.07, 0.35
_ALL_REMOTE = 0.08
_KIN = 0.1  # relative difference in period and path, within which an orbit is a doubling of another
# How much longer than a step the way through an orbit is, if it may lie on the step, and if it plainly does.
_ROUGHLY_BETWEEN, _BETWEEN = 0.5, 0.02
_SAME, _VERTICAL = 1e-4, 1e-6  # relative differences of orbits, and of values
_LATEST = 3  # rows at an end, to which the next ones are bound to be close
_POINTS_PER_INTERVAL = 25  # at which a step linearises the equations
_FEWEST_STEPS = 30  # that a new branch must be able to afford
_ROWS_PER_INTERVAL = 3  # of a simulated turn, for one mesh interval
_UNDECIDED_ROWS = 12  # at an end, after which it is no longer taken to be stable


class OrbitSurvey:
    """Goes `doublings` period doublings deep. `offer_rest` hears of equilibria at which orbits end."""

    def __init__(
        self,
        ledger: Ledger,
        doublings: int,
        offer_rest: Callable[[np.ndarray, float], None] = lambda x, value: None,
    ) -> None:
        self.ledger, self.system, self.diagram = ledger, ledger.system, ledger.diagram
        self.doublings, self.account, self._offer_rest = doublings, ledger.continuation, offer_rest
        self.pieces: list[Piece] = []
        self._remote = 0.0  # work spent
        self._share = _FIRST_SHARE
        self._seen: set[SpecialPoint] = set()  # those of `ledger.visited`, and their like on other branches
        self._fingerprint = functools.cache(fingerprint)
        self._near: dict[tuple[Orbit, Orbit, float], list[Orbit]] = {}

    @contextlib.contextmanager
    def _charged(self, piece: Piece | None = None) -> Iterator[None]:
        before = self.system.work
        try:
            yield
        finally:
            price = orbit_price(self.system.work - before, self.system.size)
            self.account.spent += price
            if piece:
                piece.spent += price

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
                self.account.spent += orbit_price(_POINTS_PER_INTERVAL * len(pair[0].mesh), self.system.size)
            found += self._near[key]
        return found

    def _place(self, orbit: Orbit, own: Piece | None = None) -> tuple[Piece, int] | None:
        """The piece on which an orbit lies, and the row after which it does. `own` has just reached it."""
        size, mark = float(self.system.parameter_sizes([orbit.value])[0]), self._fingerprint(orbit)
        for piece in self.pieces:
            branch = piece.sifted
            for row, _ in crossings(branch.values, orbit.value):
                a, b = branch.orbits[row], branch.orbits[min(row + 1, len(branch) - 1)]
                excess = detour(self._fingerprint(a), self._fingerprint(b), mark, size)
                if excess > _ROUGHLY_BETWEEN or (piece is own and {a, b} & own.latest):
                    continue
                self.account.spent += orbit_price(_POINTS_PER_INTERVAL * len(a.mesh), self.system.size)
                exact = branch.near(orbit.value, row)
                # On a vertical stretch the value does not say where along it an orbit is.
                is_vertical = not exact or abs(a.value - b.value) < _VERTICAL * size
                if excess < _BETWEEN if is_vertical else same_orbit(exact[0], orbit, _SAME):
                    paths = [
                        Motion.of_orbit(self.system, o, self.ledger.scale, self.ledger.turns)
                        for o in (orbit, *exact, a)
                    ]
                    # Mirror images share their fingerprints, but not their paths.
                    if paths[1].holds(paths[0].x, _KIN / NEAR if is_vertical else 1):
                        return piece, row
        return None

    def _is_too_deep(self, guess: Motion) -> bool:
        """Whether an orbit comes from a doubling past the depth that was asked for."""
        for _, point, depth in self._births():
            if depth > self.doublings and point.orbit and guess.period:
                pairs = guess.period / point.orbit.period / 2
                parent = Motion.of_orbit(self.system, point.orbit, guess.sizes, guess.turns)
                if (
                    round(pairs)
                    and abs(pairs / round(pairs) - 1) < _KIN
                    and parent.holds(guess.x, _KIN / NEAR)
                ):
                    return True
        return False

    def offer(self, guess: Motion) -> Motion | None:
        """The exact orbit near a simulated turn. If it is stable and new, its branch is followed."""
        system, step = (
            self.system,
            orbit_price(_POINTS_PER_INTERVAL * len(guess.x) / _ROWS_PER_INTERVAL, self.system.size),
        )
        room = (_UNTIL[Need.ATTRACTOR] - self.account.used) * self.account.allowed
        is_cheap = _FEWEST_STEPS * step < min(2 * _TURN, 1 - self.account.used) * self.account.allowed
        if system.size > MAX_ORBIT_STATES or guess.rotates or not (is_cheap or 3 * step < room):
            return None
        try:
            with self._charged():
                problem, start = from_state(system, guess.x[-1], guess.period or 0, guess.value, guess.sizes)
                legs = legs_through(problem, start)
        except Rejected:
            return None
        orbit = legs[0].orbits[0]
        is_new = orbit.stable and not self._place(orbit) and not self._is_too_deep(guess)
        is_affordable = is_cheap or _FEWEST_STEPS * step < room
        if is_new and is_affordable and self.ledger.is_inside(system.restrict(orbit.pieces), orbit.value):
            self._add(Piece(self._branch(legs[0], ASIDE), [*legs]))
            self._follow(Need.ATTRACTOR, 1.0 if is_cheap else None)
        return Motion.of_orbit(system, orbit, guess.sizes, guess.turns)

    def _branch(self, leg: Leg, first: Stop, origin: SpecialPoint | None = None) -> OrbitBranch:
        diagram = self.diagram
        return OrbitBranch(
            diagram.model, diagram.parameter, diagram.span, [*leg.orbits], [], (first, ASIDE), origin
        )

    def _add(self, piece: Piece) -> None:
        self.pieces.append(piece)
        self._publish()

    def _publish(self) -> None:
        self.diagram.cycles = [piece.sifted for piece in self.pieces if len(piece.branch) > 1]
        for piece in self.pieces:
            piece.sifted.__dict__["_system"] = self.system

    def _births(self) -> Iterator[tuple[Need, SpecialPoint, int]]:
        """The points from which orbits have yet to be followed, each with its depth."""
        lines: list[tuple[Branch | OrbitBranch, int]] = [
            *((branch, 0) for branch in self.diagram.branches),
            *((p.sifted, p.depth + 1) for p in self.pieces),
        ]
        for branch, depth in lines:
            kind = Kind.PERIOD_DOUBLING if depth else Kind.HOPF
            points = [point for point in branch.points if point.kind is kind and point not in self._seen]
            self._seen.update(point for point in points if self.ledger.was_visited(point))
            points = [point for point in points if point not in self._seen]
            bounding = [edge.point for pair in stable_intervals(branch) for edge in pair] if points else []
            for point in points:
                if point in bounding:
                    yield (
                        Need.CONNECTION if point.criticality == "subcritical" else Need.ATTRACTOR,
                        point,
                        depth,
                    )
                else:
                    yield Need.REMOTE if depth else Need.CONNECTION, point, depth

    def _need(self, piece: Piece, end: int) -> Need:
        known = (orbit.stable for orbit in piece.inward(end)[:_UNDECIDED_ROWS] if orbit.stable is not None)
        if next(known, len(piece.branch) < _UNDECIDED_ROWS and piece.first_need is Need.ATTRACTOR):
            return Need.ATTRACTOR if piece.spent < self._share * self.account.allowed else Need.CONNECTION
        return Need(max(piece.first_need, Need.CONNECTION))

    def _tasks(self) -> Iterator[tuple[Need, int, float, Callable[[], None]]]:
        """All that can be done next, each with its need, its depth and the work that it has had."""
        for piece, end in itertools.product(self.pieces, (-1, 0)):
            if piece.is_open(end):
                need = self._need(piece, end)
                yield need, piece.depth, piece.spent, functools.partial(self._extend, piece, end, need)
        for need, point, depth in self._births() if self.system.size <= MAX_ORBIT_STATES else ():
            is_early = depth and self._share < _SHARE and self.account.used > 2 * _FIRST_SHARE
            if depth <= self.doublings and not is_early:
                # What is under way goes first for a while, since it may end where this would begin.
                waiting = _HEAD_START * _TURN * self.account.allowed
                yield need, depth, waiting, functools.partial(self._begin, point, depth, need)

    def _follow(self, least: Need, until: float | None = None) -> None:
        """Take turns among all that are needed this much: the undoubled first, then those that had least."""
        while self.account.used < (until or _UNTIL[least]):
            if self._remote > _ALL_REMOTE * self.account.allowed:
                least = min(least, Need.CONNECTION)
            # Stable ends that have used up their share wait with the unstable ones.
            floor = Need.CONNECTION if self.account.used > _UNTIL[Need.ATTRACTOR] else Need.ATTRACTOR
            tasks = (task for task in self._tasks() if task[0] <= least)
            chosen = min(tasks, key=lambda task: (max(task[0], floor), *task[1:3]), default=None)
            if chosen is None:
                return
            before = self.account.spent
            chosen[-1]()
            self._remote += (self.account.spent - before) * (chosen[0] is Need.REMOTE)

    def follow_attractors(self, is_found: bool = False) -> None:
        """The stable stretches. Until the attractors are found, each has only a little of the work."""
        self._share = _SHARE if is_found else self._share
        self._follow(Need.ATTRACTOR)

    def follow_the_rest(self) -> None:
        """All that is left, as far as the work allows."""
        self._share = _SHARE
        for piece in self.pieces:
            piece.spent = 0.0
        self._follow(Need.REMOTE)

    def _begin(self, point: SpecialPoint, depth: int, need: Need) -> None:
        self.ledger.visited.append(point)
        with self._charged():
            leg = leg_from(self.system, point)
        piece = Piece(self._branch(leg, birth(point), point), [None, leg], depth, first_need=need)
        self._add(piece)
        self._extend(piece, -1, need)

    def _extend(self, piece: Piece, end: int, need: Need) -> None:
        """One turn. It ends early where stability is lost, and where another piece is met."""
        met: list[tuple[Piece, int]] = []
        start, allowed, tip = self.system.work, _TURN * self.account.allowed, piece.inward(end)[0]
        piece.latest = set(piece.inward(end)[:_LATEST])

        def watch(orbit: Orbit) -> Stop | None:
            if orbit is tip:
                return None
            self.ledger.report(f"Orbits, branch {self.pieces.index(piece) + 1}")
            if place := self._place(orbit, piece):
                met.append(place)
            # A turn that is up does not end on a special point, where it is not plain what comes next.
            is_over = orbit_price(self.system.work - start, self.system.size) > allowed * (
                1 + (orbit.stable is None)
            )
            return ASIDE if met or is_over or (need is Need.ATTRACTOR and orbit.stable is False) else None

        with self._charged(piece):
            piece.extend(end, watch)
        if met:
            piece.join(end, *met[0])
            self.pieces = [each for each in self.pieces if each is piece or each is not met[0][0]]
        elif piece.branch.stops[end].reason is Reason.BIFURCATION:
            self._arrive(piece, end)
        self._publish()
        self.ledger.report("Orbits")

    def _arrive(self, piece: Piece, end: int) -> None:
        """The piece has ended at a bifurcation."""
        point = piece.branch.points[end]
        if point.kind is not Kind.PERIOD_DOUBLING:
            self._offer_rest(self.system.restrict(point.state), point.value)
        if point.kind not in (Kind.HOPF, Kind.PERIOD_DOUBLING):
            return
        # A piece that was born there, and failed before it met this one, has been followed again.
        self.pieces = [
            other
            for other in self.pieces
            if other is piece
            or not (other.branch.origin and self.diagram.is_same(other.branch.origin, point))
        ]
        self.ledger.visited.append(point)
        if point.kind is Kind.PERIOD_DOUBLING:
            others = (other for other in self.pieces if other is not piece)
            parents = [
                o.depth for o in others if any(self.diagram.is_same(p, point) for p in o.branch.points)
            ]
            piece.depth = max(piece.depth, 1 + min(parents, default=0))
        known = (
            p for branch in self.diagram.branches for p in branch.points if self.diagram.is_same(p, point)
        )
        if not piece.branch.origin and (origin := next(known, None)):
            if end:
                piece.turn()
            stops = birth(origin), piece.branch.stops[1]
            piece.branch = replace(piece.branch, points=piece.branch.points[1:], stops=stops, origin=origin)

    def left(self) -> tuple[list[SpecialPoint], list[SpecialPoint], int]:
        """The doublings that are too deep, the other points not started from, and the count of open ends."""
        births = [(point, depth > self.doublings) for _, point, depth in self._births()]
        deep, others = ([point for point, is_deep in births if is_deep is wanted] for wanted in (True, False))
        return deep, others, sum(piece.is_open(0) or piece.is_open(-1) for piece in self.pieces)
