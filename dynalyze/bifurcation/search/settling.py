"""Run trajectories, for ever longer, until each has an outcome."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dynalyze.bifurcation.search.attractors import Behaviour
from dynalyze.bifurcation.search.motion import NEAR, Motion, measure, probes
from dynalyze.bifurcation.search.simulations import Simulations
from dynalyze.bifurcation.search.stations import Station, hull
from dynalyze.continuation.problem import Array
from dynalyze.integration.ensemble import Runner, Stretch

_FIRST_STEPS, _MOST_STEPS = 200, 102_400  # in one round. Each round is twice as long as the last
_SLOW = 3200  # steps: from a round this long, trajectories are few, and each is examined
_MOST_SLOW = 3  # at one value
_MOST_NUMBERS = 1_500_000  # that one trajectory's round may record
_ESCAPED = 1e15  # times the largest size
_FAR = 1e3  # times the largest size: a trajectory that is this far and still going has escaped too
_SAME_PERIOD = 1e-5
_STILL = 1e-5  # of a state's size
_OVERDRAFT = 1.25  # of the work allowed, to finish with trajectories that are under way
_FOR_EVER = 1e100  # a step this long has nothing left to follow

_MOST_NUDGES = 3
_MOST_LEAPS, _MOST_STALLS = 30, 3
_NEARER, _WINDS_IN, _MUCH_NEARER = 0.999, 0.93, 0.05  # ratios of distances from an attractor
_MOST_NEUTRAL = 2  # at one value, after which the model is taken to be conservative there


class Branches(Protocol):
    """What continuation can do with what simulation finds."""

    def update(self, station: Station) -> None:
        """Bring the station's continued attractors up to date."""

    def take_rest(self, motion: Motion) -> None:
        """Follow the branch through a stable equilibrium."""

    def is_inside(self, x: Array, value: float) -> bool:
        """Whether states are within the bounds."""

    def refuse(self, motion: Motion) -> None:
        """Hear of a lasting motion that leaves the bounds."""

    def take_orbit(self, guess: Motion) -> Motion | None:
        """The exact orbit near a guess, if one is found. A stable one may have its branch followed."""


@dataclass(eq=False)
class Trial:
    """One trajectory. `stretch` is its last round, kept only while it is slow to settle."""

    station: Station
    runner: Runner
    stretch: Stretch | None = None
    nudges: int = 0
    is_wary: bool = False  # a turn here seemed to repeat and did not attract, so only a long run will tell

    outcome: str | None = None  # by the names of `Tally`


@dataclass(eq=False)
class Scout(Trial):
    """A copy of a trial that leaps ahead: at most `stride` of a state's size, and last along `heading`."""

    stride: float = 0.15
    heading: Array | None = None
    stalls: int = 0  # rounds since it last leapt


def _is_long_and_repeated(motion: Motion, found: Sequence[Motion]) -> bool:
    """An orbit that is dear to test, and that two starts have reached, is taken to attract."""
    alike = (
        m for m in found if m is not motion and abs((m.period or 0) / (motion.period or 1) - 1) < _SAME_PERIOD
    )
    return len(motion.x) > _SLOW / 4 and any(map(motion.is_same, alike))


class Settling:
    """Adds to each station the attractors that its trajectories reach, and counts the other outcomes."""

    def __init__(self, simulations: Simulations, branches: Branches) -> None:
        self.simulations, self.system, self.branches = simulations, simulations.system, branches
        self._found: list[tuple[Station, Motion]] = []
        self._pushed: list[Trial] = []
        self._pushes: Counter[Station] = Counter()

    def run(self, starts: Sequence[tuple[Station, Array]], until: float = 1.0) -> None:
        """Long rounds are left out once the fraction `until` of the work is spent."""
        simulations, steps = self.simulations, _FIRST_STEPS
        trials = [Trial(station, Runner(station.value, x, station.sizes)) for station, x in starts]
        for trial in trials:
            trial.station.ends["starts"] += 1
        while trials:
            stretches = simulations.advance([trial.runner for trial in trials], steps)
            trials = [t for t, s in zip(trials, stretches, strict=True) if self._goes_on(t, s, steps)]
            self._adopt()
            if steps >= _SLOW / 2:
                trials = self._representatives(trials)
            price = simulations.price(len(trials), 2 * steps) / simulations.account.allowed
            is_last = steps >= _SLOW and (
                2 * steps > min(_MOST_STEPS, _MOST_NUMBERS / self.system.size)
                or simulations.account.used + price > until
            )
            if steps in (_SLOW, 8 * _SLOW):
                trials = self._hurried(trials)
            if steps >= _SLOW:
                trials = [trial for trial in trials if not self._is_explained(trial, steps, is_last)]
            if is_last:
                for trial in trials:
                    is_lasting = trial.stretch and simulations.oscillates(trial.runner, trial.stretch.late())
                    self._ends(trial, "unsettled" if is_lasting else "drifting")
                trials = []
            if not trials:
                trials, self._pushed, steps = self._pushed, [], _FIRST_STEPS // 2
            steps *= 2

    def _leaps(self, scout: Scout) -> bool:
        """Move a scout along its drift. Returns whether it is worth running on."""
        runner, stretch = scout.runner, scout.stretch
        drift = self.simulations.drift(runner, stretch.late(0.8)) if stretch else None
        scout.stalls += 1
        if drift:
            sizes = runner.sizes + np.abs(drift.x)
            if scout.heading is not None and (drift.change / sizes) @ (scout.heading / sizes) < 0:
                scout.stride /= 3  # it has overshot
            x = drift.x + drift.change * min(
                drift.remaining, scout.stride / np.abs(drift.change / sizes).max()
            )
            if self.branches.is_inside(x, runner.value):
                runner.x, scout.heading, scout.stalls = x, drift.change, 0
            else:
                scout.stride /= 3
        return scout.stalls <= (_MOST_STALLS if drift or scout.heading is not None else 0)

    def _hurried(self, trials: list[Trial]) -> list[Trial]:
        """Send a scout ahead of each drifting trajectory, in leaps. Returns those still unexplained."""
        scouts = {Scout(t.station, replace(t.runner), t.stretch): t for t in trials}
        arrived = set()
        for _ in range(_MOST_LEAPS):
            scouts = {scout: trial for scout, trial in scouts.items() if self._leaps(scout)}
            stretches = self.simulations.advance([scout.runner for scout in scouts], _SLOW // 2)
            for (scout, trial), stretch in zip(list(scouts.items()), stretches, strict=True):
                assert trial.stretch is not None
                goes_on = self._goes_on(scout, stretch, _SLOW // 2)
                if not goes_on or self._nears(
                    scout.station, trial.stretch.late().x, stretch.late().x, _MUCH_NEARER
                ):
                    del scouts[scout]
                    arrived |= {trial} if scout.outcome is None else set()
            self._adopt()
        return [trial for trial in trials if trial not in arrived]

    def _goes_on(self, trial: Trial, stretch: Stretch, steps: int) -> bool:
        station, runner, late = trial.station, trial.runner, stretch.late()
        growth = np.abs(runner.x).max() / max(station.sizes.max(), np.abs(station.core).max())
        if growth > _ESCAPED:
            return self._ends(trial, "escaped")
        if steps == _FIRST_STEPS:
            has_turned = (stretch.box != stretch.x[0]) & (stretch.box != stretch.x[-1])
            station.reach = hull([station.reach, np.where(has_turned, stretch.box, station.reach)])
        if any(motion.holds(late.late().x) for motion in station.motions):
            return False
        runner.sizes = station.sizes
        if (late.swing <= _STILL * (runner.sizes + np.abs(runner.x))).all():
            return self._goes_on_from_standstill(trial, stretch)
        motion, trial.stretch = (
            self.simulations.period(runner, stretch),
            stretch if steps >= _SLOW / 2 else None,
        )
        if (motion or steps >= _SLOW / 2) and self.simulations.has_damped(runner, stretch):
            return True
        if motion and (steps >= _SLOW or not trial.is_wary):
            self._found.append((station, motion))
            return False
        # A smooth drift is crossed in a few hundred steps, unless they are held short.
        is_stuck = steps >= _SLOW and not self.simulations.oscillates(runner, stretch)
        if is_stuck and runner.longest == Runner.longest:
            return self._ends(trial, "escaped" if growth > _FAR else "drifting")
        return True

    def _ends(self, trial: Trial, outcome: str) -> bool:
        trial.outcome = outcome
        trial.station.ends[outcome] += not isinstance(trial, Scout)
        return False

    def _goes_on_from_standstill(self, trial: Trial, stretch: Stretch) -> bool:
        runner, simulations = trial.runner, self.simulations
        trial.stretch = stretch
        # At rest the steps grow without end, and at the edge of the equations' domain they shrink.
        if len(stretch.t) < 3 or runner.step < 1e-14 * stretch.t[-1]:
            return self._ends(trial, "failed")
        if any(
            s is trial.station and m.kind is Behaviour.REST and m.holds(runner.x[None])
            for s, m in self._found
        ):
            return False
        rest = simulations.equilibrium(runner.x, runner.value)
        if rest is None or (np.abs(rest.x - runner.x) > NEAR * (runner.sizes + np.abs(rest.x))).any():
            return self._ends(trial, "neutral") if runner.step > _FOR_EVER else True
        if rest.is_stable:
            self._found.append((trial.station, self._rest(runner, rest.x)))
            return False
        if rest.away is None:
            return self._ends(trial, "neutral")
        if trial.nudges == _MOST_NUDGES:
            return self._ends(trial, "unsettled")
        # A trajectory comes to an unstable equilibrium within an invariant subspace, or because long implicit
        # steps damp an oscillation that should grow. Push it off, and resolve that oscillation from now on.
        trial.nudges += 1
        runner.longest = float(np.fmin(runner.longest, rest.step))
        x, push = rest.x, NEAR * rest.away / np.abs(rest.away / runner.sizes).max()
        sides = [x + push, x - push][:: (-1) ** trial.nudges]
        runner.x = next((side for side in sides if self.branches.is_inside(side, runner.value)), sides[0])
        runner.step = Runner.step
        return True

    def _rest(self, runner: Runner, x: Array) -> Motion:
        return Motion(Behaviour.REST, runner.value, x[None], runner.sizes, self.simulations.turns)

    def _is_known(self, station: Station, motion: Motion) -> bool:
        if not any(known.is_same(motion) for known in station.motions):
            self.branches.update(station)
        return any(known.is_same(motion) for known in station.motions)

    def _keep(self, station: Station, motion: Motion) -> None:
        station.cover(motion)
        if not self._is_known(station, motion):
            station.simulated.append(motion)

    def _adopt(self) -> None:
        """Short orbits come first: their branches are cheap to follow, and tend to be long."""
        found, self._found = sorted(self._found, key=lambda pair: len(pair[1].x)), []
        for station, motion in found:
            if not self.branches.is_inside(motion.x, motion.value):
                station.ends["escaped"] += 1
                self.branches.refuse(motion)
            elif self._is_known(station, motion):
                continue
            elif motion.kind is Behaviour.REST:
                self.branches.take_rest(motion)
                self._keep(station, motion)
            elif station.ends["neutral"] >= _MOST_NEUTRAL:
                station.ends["neutral"] += 1
            elif (exact := self.branches.take_orbit(motion)) and exact.orbit and exact.orbit.stable:
                self._keep(station, exact)
            elif not self.simulations.is_dissipative(motion):
                station.ends["neutral"] += 1
            elif (
                not exact and _is_long_and_repeated(motion, [m for at, m in found if at is station])
            ) or self.simulations.attracts(motion):
                self._keep(station, motion)
            elif any(known.holds(motion.x, 3) for known in station.motions):
                continue
            elif self._pushes[station] < _MOST_NUDGES:
                # It may be an unstable orbit in an invariant subspace, with an attractor beyond.
                self._pushes[station] += 1
                push = (
                    3 * NEAR * (motion.unit + motion.sizes) * self.simulations.random.random(len(motion.unit))
                )
                self._pushed.append(
                    Trial(station, Runner(station.value, motion.x[-1] + push, station.sizes), is_wary=True)
                )
            elif not exact:
                station.ends["neutral"] += 1

    def _nears(
        self,
        station: Station,
        early: Array,
        late: Array,
        ratio: float = _NEARER,
        kind: Behaviour | None = None,
    ) -> bool:
        """Whether the later states are nearer to a known attractor than the earlier ones."""
        motions = (motion for motion in station.motions if kind in (None, motion.kind))
        means = (
            [motion.distances(probes(x, 400 if kind else 100)).mean() for x in (early, late)]
            for motion in motions
        )
        return any(after < ratio * before for before, after in means)

    def _representatives(self, trials: list[Trial]) -> list[Trial]:
        """Trajectories that fill the same region will do the same. Those least like the known go on."""
        kept: list[Trial] = []
        for station, group in itertools.groupby(
            sorted(trials, key=lambda t: t.station.value), lambda t: t.station
        ):
            self.branches.update(station)
            boxes = [motion.box for motion in station.motions]
            lates = {trial: trial.stretch.late() for trial in group if trial.stretch}
            waiting = [
                t for t, late in lates.items() if not any(m.holds(late.late().x) for m in station.motions)
            ]
            for _ in range(_MOST_SLOW):
                if not waiting:
                    break
                unit = measure(np.max([lates[t].swing for t in waiting], axis=0), station.sizes)
                gaps = [
                    min((np.abs((lates[t].box - box) / unit).max() for box in boxes), default=0)
                    for t in waiting
                ]
                kept.append(chosen := waiting[int(np.argmax(gaps))])
                boxes.append(lates[chosen].box)
                assert chosen.stretch is not None
                path = Motion(
                    Behaviour.PERIODIC, station.value, chosen.stretch.x, station.sizes, self.simulations.turns
                )
                waiting = [
                    t
                    for t in waiting
                    if not (
                        self.simulations.is_steady(t.runner, lates[chosen], lates[t])
                        or path.holds(lates[t].late().x, 3)
                    )
                ]
        return kept

    def _is_explained(self, trial: Trial, steps: int, is_last: bool) -> bool:
        """Whether a slow trajectory is on an irregular attractor, or on its way to a known one."""
        station, runner, stretch, simulations = trial.station, trial.runner, trial.stretch, self.simulations
        assert stretch is not None
        self.branches.update(station)
        early, late = (
            Stretch(stretch.t[: len(stretch.t) // 2], stretch.x[: len(stretch.t) // 2]),
            stretch.late(),
        )
        if any(motion.holds(late.x) for motion in station.motions):
            return True
        if not self.branches.is_inside(late.x, runner.value) and (
            is_last or simulations.is_steady(runner, early, late)
        ):
            self.branches.refuse(
                Motion(Behaviour.IRREGULAR, runner.value, late.x, runner.sizes, simulations.turns)
            )
            return not self._ends(trial, "escaped")
        is_due = is_last or steps in (2 * _SLOW, 8 * _SLOW)  # the tests cost as much as several rounds
        is_drifting, is_steady = (
            simulations.drift(runner, late) is not None,
            simulations.is_steady(runner, early, late),
        )
        if (steps == _SLOW or (is_due and is_drifting)) and self._solves(trial, late):
            return True
        if is_last and is_drifting and self._nears(station, early.x, late.x):
            return True
        # A planar flow is never irregular, and one that has just come back exactly is on a long orbit.
        is_likely = is_steady and not is_drifting and not simulations.has_returned(runner, stretch)
        is_possible = self.system.size > 2 and simulations.account.used < _OVERDRAFT
        if is_due and is_possible and (is_likely or is_last):
            length = min(steps, 8 * _SLOW if is_likely else 4 * _SLOW)
            if self._is_irregular(trial, stretch, max(length, 2 * _SLOW)):
                return True
        if (
            is_last
            and (late.swing > early.swing).any()
            and np.abs(late.box).max() > _FAR * station.sizes.max()
        ):
            return not self._ends(trial, "escaped")
        return is_last and (self._solves(trial, late) or self._nears(station, early.x, late.x))

    def _solves(self, trial: Trial, late: Stretch) -> bool:
        """Newton's method can reach the end of a slow approach at once. Whether this one is there."""
        station, runner = trial.station, trial.runner
        rest = self.simulations.equilibrium(late.box.mean(axis=0), runner.value)
        if rest and rest.is_stable and self.branches.is_inside(rest.x, runner.value):
            self._found.append((station, self._rest(runner, rest.x)))
            self._adopt()
        guess = self.simulations.near_period(runner, late)
        if not guess or any(known.is_same(guess) for known in station.motions):
            return False
        exact = self.branches.take_orbit(guess)
        if exact and exact.orbit and exact.orbit.stable and self.branches.is_inside(exact.x, runner.value):
            self._keep(station, exact)
            return exact.holds(late.late().x, 3)
        return False

    def _is_irregular(self, trial: Trial, stretch: Stretch, steps: int) -> bool:
        """Whether the test for irregular motion settled the matter, either way."""
        station, simulations = trial.station, self.simulations
        motion, runs, contracts = simulations.irregularity(trial.runner, stretch, steps)
        if not contracts:
            return not self._ends(trial, "neutral")
        # Chaos that any run leaves is a transient, however long.
        has_left = False
        for runner, run in runs:
            end = run.late(0.3)
            regular = (known for known in station.motions if known.kind is not Behaviour.IRREGULAR)
            if any(known.holds(end.late(0.3).x) for known in regular):
                has_left = True
            elif turn := simulations.period(runner, run):
                self._found.append((station, turn))
                has_left = True
            elif np.abs(runner.x).max() > _ESCAPED * station.sizes.max():
                station.ends["escaped"] += not has_left
                has_left = True
        self._adopt()
        if motion and not motion.exponent:  # a spiral that winds slowly on to an orbit is no torus
            early, late = (np.vstack([np.array_split(run.x, 3)[k] for _, run in runs]) for k in (0, -1))
            has_left |= self._nears(station, early, late, _WINDS_IN, Behaviour.PERIODIC)
        if motion and not has_left:
            self._keep(station, motion)
        return has_left or motion is not None
