"""Follow the stable orbits first, then what connects them, and last the doublings of unstable ones."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dynalyze.bifurcation.equilibria.branch import Branch
from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.orbits.follow import Leg, birth, can_follow_orbits, leg_from, legs_through
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.search.ledger import Ledger
from dynalyze.bifurcation.search.motion import NEAR, Motion
from dynalyze.bifurcation.search.pieces import ASIDE, Need, Piece
from dynalyze.bifurcation.search.places import KIN, Places
from dynalyze.bifurcation.search.regimes import stable_intervals
from dynalyze.bifurcation.search.work import orbit_price, step_price
from dynalyze.continuation.stops import Reason, Stop

# Fractions of the work allowed.
_UNTIL = {Need.ATTRACTOR: 0.7, Need.CONNECTION: 1.0, Need.REMOTE: 1.0}
_TURN = 0.03  # for one end, before the others have their turn
_HEAD_START = 3  # turns
# After its share even a stable end waits. The first is small, since most attractors are yet to be found.
_FIRST_SHARE, _SHARE = 0.07, 0.35
_ALL_REMOTE = 0.08
_LATEST = 3  # rows at an end, to which the next ones are bound to be close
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
        self.flow = ledger.flow
        self.pieces: list[Piece] = []
        self._remote = 0.0  # work spent
        self._share = _FIRST_SHARE
        self._seen: set[SpecialPoint] = set()  # those of `ledger.visited`, and their like on other branches
        self.places = Places(ledger)

    @contextlib.contextmanager
    def _charged(self) -> Iterator[None]:
        before = self.system.work
        try:
            yield
        finally:
            self.account.spent += orbit_price(self.system.work - before, self.system.size)

    def _is_too_deep(self, guess: Motion) -> bool:
        """Whether an orbit comes from a doubling past the depth that was asked for."""
        for _, point, depth in self._births():
            if depth > self.doublings and point.orbit and guess.period:
                pairs = guess.period / point.orbit.period / 2
                parent = self.flow.motion(point.orbit, guess.sizes)
                if round(pairs) and abs(pairs / round(pairs) - 1) < KIN and parent.holds(guess.x, KIN / NEAR):
                    return True
        return False

    def offer(self, guess: Motion) -> Motion | None:
        """The exact orbit near a simulated turn. If it is stable and new, its branch is followed."""
        system, step = (
            self.system,
            step_price(len(guess.x) / _ROWS_PER_INTERVAL, self.system.size),
        )
        room = (_UNTIL[Need.ATTRACTOR] - self.account.used) * self.account.allowed
        is_cheap = _FEWEST_STEPS * step < min(2 * _TURN, 1 - self.account.used) * self.account.allowed
        if not (is_cheap or 3 * step < room):
            return None
        with self._charged():
            if not (start := self.flow.solved(guess)):
                return None
            legs = legs_through(*start)
        orbit = legs[0].orbits[0]
        is_new = orbit.stable and not self.places.find(orbit, self.pieces) and not self._is_too_deep(guess)
        is_affordable = is_cheap or _FEWEST_STEPS * step < room
        if is_new and is_affordable and self.ledger.is_inside(system.restrict(orbit.pieces), orbit.value):
            self._add(Piece(self._branch(legs[0], ASIDE), [*legs]))
            self._follow(Need.ATTRACTOR, 1.0 if is_cheap else None)
        return self.flow.motion(orbit, guess.sizes)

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
            kinds = (Kind.PERIOD_DOUBLING, Kind.BRANCH) if depth else (Kind.HOPF,)
            points = [point for point in branch.points if point.kind in kinds and point not in self._seen]
            self._seen.update(
                point for point in points if self.ledger.was_visited(point) or self._is_crossed(point, branch)
            )
            points = [point for point in points if point not in self._seen]
            bounding = [edge.point for pair in stable_intervals(branch) for edge in pair] if points else []
            for point in points:
                if point not in bounding:
                    need = Need.REMOTE if depth else Need.CONNECTION
                else:
                    need = Need.CONNECTION if point.criticality == "subcritical" else Need.ATTRACTOR
                yield need, point, depth - (point.kind is Kind.BRANCH)

    def _is_crossed(self, point: SpecialPoint, branch: Branch | OrbitBranch) -> bool:
        """Whether the orbits that break the symmetry at a branch point, and turn there, are known."""
        if point.kind is not Kind.BRANCH:
            return False
        for other in self.diagram.cycles:
            for own in (
                p for p in other.points if self.diagram.is_same(p, point) and p.orbit in other.orbits
            ):
                row = other.part().row_of(own)
                beside = other.values[max(row - 1, 0) : row + 2 : 2] - own.value
                if other is not branch or beside.prod() > 0:
                    return True
        return False

    def _need(self, piece: Piece, end: int) -> Need:
        known = (orbit.stable for orbit in piece.inward(end)[:_UNDECIDED_ROWS] if orbit.stable is not None)
        if next(known, len(piece.branch) < _UNDECIDED_ROWS and piece.first_need is Need.ATTRACTOR):
            spent = piece.spent_on(0, Need.ATTRACTOR) + piece.spent_on(-1, Need.ATTRACTOR)
            return Need.ATTRACTOR if spent < self._share * self.account.allowed else Need.CONNECTION
        return Need(max(piece.first_need, Need.CONNECTION))

    def _tasks(self) -> Iterator[tuple[Need, int, float, Callable[[], None]]]:
        """All that can be done next, each with its need, its depth and the work that it has had."""
        for piece, end in itertools.product(self.pieces, (-1, 0)):
            if piece.is_open(end):
                need = self._need(piece, end)
                yield (
                    need,
                    piece.depth,
                    piece.spent_on(end, need),
                    functools.partial(self._extend, piece, end, need),
                )
        for need, point, depth in self._births() if can_follow_orbits(self.system) else ():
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
        self._follow(Need.REMOTE)

    def _begin(self, point: SpecialPoint, depth: int, need: Need) -> None:
        self.ledger.visited.append(point)
        is_crossing = point.kind is Kind.BRANCH
        with self._charged():
            leg, back = (
                leg_from(self.system, point),
                leg_from(self.system, point, -1) if is_crossing else None,
            )
        branch = self._branch(leg, ASIDE) if is_crossing else self._branch(leg, birth(point), point)
        self._add(piece := Piece(branch, [back, leg], depth, first_need=need))
        # Near its start a branch cannot be told from the one that it leaves.
        self._extend(piece, -1, need, _LATEST)
        if is_crossing and piece in self.pieces and piece.legs[0] is back and piece.is_open(0):
            self._extend(piece, 0, need, _LATEST)

    def _extend(self, piece: Piece, end: int, need: Need, grace: int = 0) -> None:
        """One turn. After `grace` rows it ends early where stability is lost, or another piece is met."""
        met: list[tuple[Piece, int]] = []
        start, allowed, tip = self.system.work, _TURN * self.account.allowed, piece.inward(end)[0]
        rows = itertools.count(1)
        piece.latest = set(piece.inward(end)[:_LATEST])

        def watch(orbit: Orbit) -> Stop | None:
            if orbit is tip:
                return None
            self.ledger.report(f"Orbits, branch {self.pieces.index(piece) + 1}")
            if next(rows) <= grace:
                return None
            if place := self.places.find(orbit, self.pieces, piece):
                met.append(place)
            # A turn that is up does not end on a special point, where it is not plain what comes next.
            is_over = orbit_price(self.system.work - start, self.system.size) > allowed * (
                1 + (orbit.stable is None)
            )
            return ASIDE if met or is_over or (need is Need.ATTRACTOR and orbit.stable is False) else None

        before = self.account.spent
        with self._charged():
            piece.extend(end, watch)
        piece.charge(end, need, self.account.spent - before)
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
        if point.kind in (Kind.HOPF, Kind.SNIC, Kind.HOMOCLINIC):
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
