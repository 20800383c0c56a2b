"""What trajectories have come to, and whether each is a new attractor."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from dynalyze.bifurcation.search.attractors import Behaviour
from dynalyze.bifurcation.search.motion import NEAR, Motion
from dynalyze.bifurcation.search.simulations import Simulations
from dynalyze.bifurcation.search.stations import Station
from dynalyze.continuation.problem import Array
from dynalyze.integration.ensemble import Runner, Stretch

MOST_PUSHES = 3  # off something unstable
_MOST_NEUTRAL = 2  # at one value, after which the model is taken to be conservative there
_LONG_TURN, _SAME_PERIOD = 800, 1e-5  # steps; and relative, between two runs on one orbit


class Branches(Protocol):
    """What continuation can do with what simulation finds."""

    def update(self, station: Station) -> None:
        """Bring the station's continued attractors up to date."""

    def take_rest(self, motion: Motion) -> None:
        """Follow the branch through a stable equilibrium."""

    def take_orbit(self, guess: Motion) -> Motion | None:
        """The exact orbit near a guess, if one is found. A stable one may have its branch followed."""

    def is_inside(self, x: Array, value: float) -> bool:
        """Whether states are within the bounds."""

    def refuse(self, motion: Motion) -> None:
        """Hear of a lasting motion that leaves the bounds."""


@dataclass(eq=False)
class Trial:
    """One trajectory.

    Attributes:
        stretch: Its last round, kept only while it is slow to settle.
        is_wary: A turn here seemed to repeat and did not attract, so only a long run will tell.
        is_confirmed: The lines of a model with delays are rough on it, but the true equation does the same.
        outcome: How it ended, by the names of `Tally`, if not on an attractor.
    """

    station: Station
    runner: Runner
    stretch: Stretch | None = None
    pushes: int = 0
    is_wary: bool = False
    is_confirmed: bool = False
    outcome: str | None = None

    def end(self, outcome: str) -> None:
        self.outcome = outcome
        self.station.ends[outcome] += 1


def _is_long_and_repeated(motion: Motion, others: Sequence[Motion]) -> bool:
    """An orbit that is dear to test, and that two starts have reached, is taken to attract."""
    alike = (other for other in others if abs((other.period or 0) / (motion.period or 1) - 1) < _SAME_PERIOD)
    return len(motion.x) > _LONG_TURN and any(
        other is not motion and motion.is_same(other) for other in alike
    )


class Findings:
    """`waiting` are the motions still to be judged, and `pushed` the trials that judging gave rise to."""

    def __init__(self, simulations: Simulations, branches: Branches) -> None:
        self.simulations, self.branches = simulations, branches
        self.waiting: list[tuple[Station, Motion]] = []
        self.pushed: list[Trial] = []
        self.solved_early: set[Station] = set()
        self._pushes: Counter[Station] = Counter()

    def add_rest(self, trial: Trial, x: Array) -> None:
        rest = self.simulations.motion(Behaviour.REST, trial.runner, x[None])
        if not any(station is trial.station and rest.is_same(other) for station, other in self.waiting):
            self.waiting.append((trial.station, rest))

    def _is_known(self, station: Station, motion: Motion) -> bool:
        if not any(known.is_same(motion) for known in station.motions):
            self.branches.update(station)
        return any(known.is_same(motion) for known in station.motions)

    def keep(self, station: Station, motion: Motion) -> None:
        """Count a motion as an attractor, unless it is one already."""
        station.cover(motion)
        if not self._is_known(station, motion):
            station.simulated.append(motion)

    def judge(self) -> None:
        """Short orbits come first: their branches are cheap to follow, and tend to be long."""
        found, self.waiting = sorted(self.waiting, key=lambda pair: len(pair[1].x)), []
        for station, motion in found:
            if not self.branches.is_inside(motion.x, motion.value):
                station.ends["escaped"] += 1
                self.branches.refuse(motion)
            elif self._is_known(station, motion):
                continue
            elif motion.kind is Behaviour.REST:
                self.branches.take_rest(motion)
                self.keep(station, motion)
            elif station.ends["neutral"] >= _MOST_NEUTRAL:
                station.ends["neutral"] += 1
            else:
                self._judge_turn(station, motion, [other for at, other in found if at is station])

    def _judge_turn(self, station: Station, motion: Motion, others: Sequence[Motion]) -> None:
        simulations, exact = self.simulations, self.branches.take_orbit(motion)
        if exact and exact.orbit and exact.orbit.stable:
            self.keep(station, exact)
        elif not simulations.is_dissipative(motion):
            station.ends["neutral"] += 1
        elif (not exact and _is_long_and_repeated(motion, others)) or simulations.attracts(motion):
            self.keep(station, motion)
        elif any(known.holds(motion.x, 3) for known in station.motions):
            return
        elif self._pushes[station] < MOST_PUSHES:
            # It may be an unstable orbit in an invariant subspace, with an attractor beyond.
            self._pushes[station] += 1
            push = 3 * NEAR * (motion.unit + motion.sizes) * simulations.random.random(len(motion.unit))
            runner = Runner(station.value, motion.x[-1] + push, station.sizes)
            self.pushed.append(Trial(station, runner, is_wary=True))
        elif not exact:
            station.ends["neutral"] += 1
