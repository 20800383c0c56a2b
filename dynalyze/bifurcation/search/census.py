"""The census: simulate many starts across the range, and more where neighbouring values disagree."""

import bisect
from collections.abc import Sequence

import numpy as np

from dynalyze.bifurcation.delays import ROUGH
from dynalyze.bifurcation.search.attractors import Behaviour
from dynalyze.bifurcation.search.equilibrium_survey import EquilibriumSurvey
from dynalyze.bifurcation.search.ledger import Ledger
from dynalyze.bifurcation.search.motion import NEAR, Motion, probes
from dynalyze.bifurcation.search.orbit_survey import OrbitSurvey
from dynalyze.bifurcation.search.physical import gates
from dynalyze.bifurcation.search.planning import doubtful_values, first_values, unseen_gaps
from dynalyze.bifurcation.search.settling import Settling
from dynalyze.bifurcation.search.simulations import Simulations
from dynalyze.bifurcation.search.stations import Station, hull
from dynalyze.bifurcation.search.work import MAX_DENSE_STATES
from dynalyze.continuation.problem import Array
from dynalyze.integration.jumping import JumpingEnsemble

_MOST_SADDLES = 4  # unstable equilibria at one value, beside which trajectories are started
_TURNS = 12  # of an orbit, that it takes to settle on it and see it repeat
_OVERDRAFT = 1.1  # of the work allowed: a value that is left half done only adds doubt
_FIRST_LOOK = 0.7  # the most of the work that it counts for
_FOR_GAPS = 0.3
_BATCH = 8  # values that are added at once
_MOST_STATIONS = 160  # at an effort of 1


class Census:
    """Hands the equilibria and orbits that it finds to their surveys, and records the rest in the diagram.

    Args:
        given: The user's own starts, as rows of states, each with the value that it belongs to or None.
    """

    def __init__(
        self,
        ledger: Ledger,
        equilibria: EquilibriumSurvey,
        orbits: OrbitSurvey,
        given: Sequence[tuple[Array, float | None]],
    ) -> None:
        self.ledger, self.system, self.diagram = ledger, ledger.flow.system, ledger.diagram
        self.flow = ledger.flow
        self.equilibria, self.orbits, self.given = (
            equilibria,
            orbits,
            [(self.flow.lifted(x), v) for x, v in given],
        )

        self.simulations = Simulations(self.flow, ledger.simulation)
        self.random, self.settling = self.simulations.random, Settling(self.simulations, self)
        self.stations: list[Station] = []
        self._rests: dict[Station, tuple[int, list[tuple[Array, bool | None]]]] = {}
        self._versions: dict[Station, tuple[int, int]] = {}
        self._gates = gates(self.system, ledger.concentrations)
        self._carried: set[tuple[Motion, Station]] = set()
        size = self.system.size
        most = 6 if self.flow.jumps else 10 if size > MAX_DENSE_STATES else min(12 + 2 * size, 40)
        self._wanted = round(most * max(ledger.effort, 0.25) ** 0.5)

    def _equilibria_at(self, station: Station) -> list[tuple[Array, bool | None]]:
        if self._rests.get(station, (-1,))[0] != self.equilibria.version:
            found = self.diagram.equilibria_at(station.value)
            rests = [(self.system.restrict(rest.state), rest.stable) for rest in found]
            self._rests[station] = self.equilibria.version, rests
        return self._rests[station][1]

    def update(self, station: Station) -> None:
        version = self.equilibria.version, self.orbits.places.version(station.value)
        if self._versions.get(station) == version:
            return
        self._versions[station], sizes, turns = version, station.sizes, self.flow.turns
        station.continued = [
            *(
                Motion(Behaviour.REST, station.value, x[None], sizes, turns)
                for x, is_stable in self._equilibria_at(station)
                if is_stable
            ),
            *(self.flow.motion(orbit, sizes) for orbit in self.orbits.places.stable_at(station.value)),
        ]
        for motion in station.continued:
            station.cover(motion)
        station.simulated = [m for m in station.simulated if not any(c.is_same(m) for c in station.continued)]

    def take_rest(self, motion: Motion) -> None:
        self.equilibria.offer(motion.x[0], motion.value)
        self.orbits.follow_attractors()

    def is_inside(self, x: Array, value: float) -> bool:
        return self.ledger.is_inside(x, value)

    def refuse(self, motion: Motion) -> None:
        states, (low, high) = self.system.source.states, np.sort(self.system.expand(motion.box), axis=0)
        swings = (name for name, a, b in zip(states, low, high, strict=True) if min(-a, b) > NEAR * (b - a))
        self.ledger.signed.update(name for name in swings if name in self.ledger.concentrations)

    def take_orbit(self, guess: Motion) -> Motion | None:
        return self.orbits.offer(guess)

    def _open(self, value: float) -> Station:
        guess = self.system.initial
        station = Station(value, self.system.state_sizes(guess), hull([guess]), hull([guess]))
        if rests := [x for x, _ in self._equilibria_at(station)]:
            station.core = station.reach = hull([guess, *rests])
            station.least = self.system.state_sizes(
                min(rests, key=lambda x: np.abs((x - guess) / station.least).max())
            )
        self.update(station)
        bisect.insort(self.stations, station, key=lambda each: each.value)
        return station

    def _neighbours(self, station: Station, reach: int) -> list[Station]:
        index = self.stations.index(station)
        return [*self.stations[max(index - reach, 0) : index], *self.stations[index + 1 : index + 1 + reach]]

    def _centres(self, station: Station) -> Array:
        known = [probes(motion.x, 3) for motion in station.motions]
        return np.vstack([self.system.initial, *(x for x, _ in self._equilibria_at(station)), *known])

    def _natural_starts(self, station: Station) -> list[Array]:
        """The user's states, and both ways off each unstable equilibrium."""
        states = [self.system.initial, *(x for rows, value in self.given if value is None for x in rows)]
        starts = [station.beside(x, self.random) for x in states]
        starts += self.flow.after_resets(self._centres(station), station.value)
        saddles = [x for x, is_stable in self._equilibria_at(station) if not is_stable]
        for index in self.random.permutation(len(saddles))[:_MOST_SADDLES]:
            rest = self.simulations.equilibrium(saddles[index], station.value)
            if rest and rest.away is not None:
                push = 3 * NEAR * rest.away / np.abs(rest.away / station.sizes).max()
                starts += [station.beside(rest.x + side * push, self.random) for side in (1, -1)]
        return starts

    def _carried_starts(self, station: Station, reach: int = 1) -> list[Array]:
        """States of the neighbours' attractors, which may persist here or hand over to another."""
        starts = []
        for other in sorted(
            self._neighbours(station, reach), key=lambda other: abs(other.value - station.value)
        ):
            is_new = station.ends["starts"] == 0
            for motion in other.motions if is_new else other.simulated:
                is_matched = sum(m.kind is motion.kind for m in station.motions) >= sum(
                    m.kind is motion.kind for m in other.motions
                )
                if (motion, station) not in self._carried and (is_new or not is_matched):
                    self._carried.add((motion, station))
                    starts += [
                        station.beside(x, self.random)
                        for x in motion.x[[0, len(motion.x) // 2][: len(motion.x)]]
                    ]
        return starts

    def _spread_starts(self, station: Station, count: int) -> Array:
        near = [station, *self._neighbours(station, 2)]
        cores, reaches = ([each.core for each in near], [each.reach for each in near])
        # How far the attractors swing anywhere in the range, about where the states are here.
        moving = [m.box for each in self.stations for m in each.motions if m.kind is not Behaviour.REST]
        boxes = [
            hull(cores),
            hull([station.core, *moving]),
            hull(reaches),
            hull([each.core for each in self.stations]),
        ]
        return station.spread(boxes, self._centres(station), count, self.random)

    def _inside(self, x: Array) -> Array:
        """A state, reflected in the bounds that it is beyond. A gate outside its range is only stiff."""
        full = self.system.expand(np.where(self._gates & ((x < 0) | (x > 1)), np.abs((x + 1) % 2 - 1), x))
        for index, side, limit in self.system.bounds:
            full[index] = limit + side * abs(full[index] - limit)
        for index, side, limit in self.system.bounds:
            full[index] = limit + side * max(side * (full[index] - limit), 0)
        inside, history = np.array(self.system.restrict(full)), self.system.history
        # A state on a path keeps its past. One that was drawn at random gets a constant one.
        has_past = history and (full == self.system.expand(x)).all() and history.roughness(x[None]) < ROUGH
        return x if has_past else inside

    def _settle(self, starts: Sequence[tuple[Station, Array]], until: float) -> None:
        inside = ((station, self._inside(x)) for station, x in starts)
        self.settling.run(
            [(station, x) for station, x in inside if self.flow.is_armed(x, station.value)], until
        )
        self._record()

    def _record(self) -> None:
        for station in self.stations:
            self.update(station)
        self.diagram.census = [station.tally for station in self.stations]
        self.diagram.simulated = [self.flow.attractor(m) for s in self.stations for m in s.simulated]
        self.diagram.irregular = sorted(
            {a.value for a in self.diagram.simulated if a.kind == Behaviour.IRREGULAR}
        )
        self.ledger.report("Looking for attractors")

    def take(self) -> None:
        """The first look: from natural starts and kicks, then from all over the region that those showed."""
        # A trajectory has most likely settled already, so it goes first, at its own value.
        own = {value: self._open(value) for value in dict.fromkeys(v for _, v in self.given if v is not None)}
        self._settle(
            [
                (own[v], own[v].beside(x, self.random))
                for rows, v in self.given
                if v is not None
                for x in rows
            ],
            0.4,
        )
        values = first_values(self.diagram, self.system, self.ledger.effort)
        stations = [self._open(value) for value in sorted(set(values) - own.keys())]
        starts = []
        for station in stations:
            kicked = station.kicked(
                self._centres(station), max(self._wanted // 2, 4 if self.flow.jumps else 8), self.random
            )
            starts += [
                (station, x)
                for x in (*self._carried_starts(station), *self._natural_starts(station), *kicked)
            ]
        self._settle(starts, until=0.6)
        starts = [
            (station, x)
            for station in stations
            for x in (*self._carried_starts(station), *self._spread_starts(station, self._wanted))
        ]
        self._settle(starts, until=0.85)
        # However dear the first look was, the gaps that it leaves are worth some more.
        account = self.ledger.simulation
        account.allowed = max(account.allowed, min(account.spent, account.allowed) / _FIRST_LOOK)

    def refuse_endless_firing(self) -> None:
        """A cell that never fires but without end has a fault, and no diagram."""
        ensemble = self.simulations.ensemble
        fires = any(m.kind is not Behaviour.REST for station in self.stations for m in station.motions)
        if isinstance(ensemble, JumpingEnsemble) and ensemble.endless and not fires:
            raise next(iter(ensemble.endless.values()))

    def close_gaps(self) -> None:
        """Branches that end leave gaps. Whatever has been spent, each is worth a run from a neighbour."""
        self._record()
        account = self.ledger.simulation
        account.allowed = max(account.allowed, account.spent + _FOR_GAPS * account.allowed)
        stations = [self._open(value) for value in unseen_gaps(self.diagram)[: 2 * _BATCH]]
        starts = [
            (s, x)
            for s in stations
            for x in self._carried_starts(s, len(stations))[:2] or [self.system.initial]
        ]
        self._settle(starts, until=_OVERDRAFT)

    def refine(self, until: float) -> bool:
        """Close in on each change. Returns whether nothing was left in doubt."""
        self._record()
        while self.ledger.simulation.used < until:
            starts = [(station, x) for station in self.stations for x in self._carried_starts(station)]
            room = int(_MOST_STATIONS * self.ledger.effort * until) - len(self.stations)
            values = [] if starts else doubtful_values(self.diagram, self.system)
            if not (starts or values):
                return True
            if values and room <= 0:
                break
            # As many values as the work left will see through to the end, where orbits are long.
            account = self.ledger.simulation
            for value in values[: min(_BATCH, room)]:
                nearest = sorted(self.stations, key=lambda station: abs(station.value - value))[:2]
                rows = max((len(m.x) for station in nearest for m in station.motions if m.period), default=0)
                if (
                    starts
                    and self.simulations.price(len(starts) // 2, _TURNS * rows)
                    > (1 - account.used) * account.allowed / 2
                ):
                    break
                station = self._open(value)
                few, natural = (
                    self._spread_starts(station, 4),
                    self._natural_starts(station)[: len(self.given) + 3],
                )
                starts += [(station, x) for x in (*self._carried_starts(station), *natural, *few)]
            self._settle(starts, until=_OVERDRAFT)
        return not doubtful_values(self.diagram, self.system)
