"""Run trajectories, for ever longer, until each has an outcome."""

from collections.abc import Sequence

import numpy as np

from dynalyze.bifurcation.search.findings import MOST_PUSHES, Branches, Findings, Trial
from dynalyze.bifurcation.search.lines import is_artefact
from dynalyze.bifurcation.search.motion import NEAR
from dynalyze.bifurcation.search.scouts import hurried
from dynalyze.bifurcation.search.simulations import Rest, Simulations
from dynalyze.bifurcation.search.slow import SLOW, is_explained, representatives
from dynalyze.bifurcation.search.stations import Station, hull
from dynalyze.continuation.problem import Array
from dynalyze.integration.ensemble import Runner, Stretch

_FIRST_STEPS, _MOST_STEPS = 200, 102_400  # in one round. Each round is twice as long as the last
_MOST_NUMBERS = 1_500_000  # that one trajectory's round may record
_STILL = 1e-5  # of a state's size
# At rest the steps grow without end, and at the edge of the equations' domain they shrink.
_FOR_EVER, _COLLAPSED = 1e100, 1e-14


class Settling:
    """Adds to each station the attractors that its trajectories reach, and counts the other outcomes."""

    def __init__(self, simulations: Simulations, branches: Branches) -> None:
        self.simulations, self.findings = simulations, Findings(simulations, branches)

    def run(self, starts: Sequence[tuple[Station, Array]], until: float = 1.0) -> None:
        """Long rounds are left out once the fraction `until` of the work is spent."""
        trials = [Trial(station, Runner(station.value, x, station.sizes)) for station, x in starts]
        for trial in trials:
            trial.station.ends["starts"] += 1
        while trials:
            self._rounds(trials, until)
            trials, self.findings.pushed = self.findings.pushed, []

    def _rounds(self, trials: list[Trial], until: float) -> None:
        simulations, findings, steps, is_last = self.simulations, self.findings, _FIRST_STEPS, False
        longest = min(_MOST_STEPS, _MOST_NUMBERS / simulations.system.size)
        while trials and not is_last:
            stretches = simulations.advance([trial.runner for trial in trials], steps)
            trials = [
                t for t, stretch in zip(trials, stretches, strict=True) if self._goes_on(t, stretch, steps)
            ]
            findings.judge()
            if steps >= SLOW / 2:
                trials = representatives(findings, trials)
            if steps >= SLOW:
                price = simulations.price(len(trials), 2 * steps) / simulations.account.allowed
                is_last = 2 * steps > longest or simulations.account.used + price > until
                if steps in (SLOW, 8 * SLOW):
                    trials = hurried(findings, trials, self._goes_on)
                trials = [trial for trial in trials if not is_explained(findings, trial, steps, is_last)]
            steps *= 2
        for trial in trials:
            is_lasting = trial.stretch and simulations.oscillates(trial.runner, trial.stretch.late())
            trial.end("unsettled" if is_lasting else "drifting")

    def _goes_on(self, trial: Trial, stretch: Stretch, steps: int) -> bool:
        """Judge one round."""
        station, runner, late, simulations = trial.station, trial.runner, stretch.late(), self.simulations
        if station.has_escaped(runner.x) or len(stretch.t) < 3:
            trial.end("escaped" if station.is_far(runner.x) else "failed")
            return False
        if steps == _FIRST_STEPS:
            has_turned = (stretch.box != stretch.x[0]) & (stretch.box != stretch.x[-1])
            station.reach = hull([station.reach, np.where(has_turned, stretch.box, station.reach)])
        if station.holds(late.late().x):
            return False
        runner.sizes, trial.stretch = station.sizes, stretch if steps >= SLOW / 2 else None
        if (late.swing <= _STILL * (runner.sizes + np.abs(runner.x))).all():
            return self._goes_on_from_standstill(trial, stretch.t[-1])
        motion = simulations.period(runner, stretch)
        if motion or steps >= SLOW / 2:
            if simulations.has_damped(runner, stretch):
                return True
            if is_artefact(simulations, trial, late):
                return False
        if motion and (steps >= SLOW or not trial.is_wary):
            self.findings.waiting.append((station, motion))
            return False
        # A smooth drift is crossed in a few hundred steps, unless they are held short.
        if steps >= SLOW and runner.longest == Runner.longest and not simulations.oscillates(runner, stretch):
            trial.end("escaped" if station.is_far(runner.x) else "drifting")
        return trial.outcome is None

    def _goes_on_from_standstill(self, trial: Trial, duration: float) -> bool:
        runner = trial.runner
        if runner.step < _COLLAPSED * duration:
            trial.end("failed")
            return False
        rest = self.simulations.equilibrium(runner.x, runner.value)
        if rest is None or (np.abs(rest.x - runner.x) > NEAR * (runner.sizes + np.abs(rest.x))).any():
            if runner.step > _FOR_EVER:
                trial.end("neutral")
        elif rest.is_stable:
            self.findings.add_rest(trial, rest.x)
            return False
        elif rest.away is None or trial.pushes == MOST_PUSHES:
            trial.end("neutral" if rest.away is None else "unsettled")
        else:
            self._push(trial, rest, rest.away)
        return trial.outcome is None

    def _push(self, trial: Trial, rest: Rest, away: Array) -> None:
        """A trajectory comes to an unstable equilibrium within an invariant subspace, or because long
        implicit steps damp an oscillation that should grow. Push it off, and resolve that from now on.
        """
        runner, trial.pushes = trial.runner, trial.pushes + 1
        push = NEAR * away / np.abs(away / runner.sizes).max()
        sides = [rest.x + push, rest.x - push][:: (-1) ** trial.pushes]
        runner.x = next((x for x in sides if self.findings.branches.is_inside(x, runner.value)), sides[0])
        runner.step, runner.longest = Runner.step, float(np.fmin(runner.longest, rest.step))
