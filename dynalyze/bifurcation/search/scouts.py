"""A slow drift is not waited for: a copy of the trajectory leaps ahead along it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dynalyze.bifurcation.search.findings import Findings, Trial
from dynalyze.continuation.problem import Array
from dynalyze.integration.ensemble import Stretch

_STEPS = 1600  # between leaps
_MOST_LEAPS, _MOST_STALLS = 30, 3
_MUCH_NEARER = 0.05  # a ratio of distances from an attractor
_SHORTER = 3  # the stride, after it has overshot


@dataclass(eq=False)
class _Scout(Trial):
    """It leaps at most `stride` of a state's size, and last did along `heading`, `stalls` rounds ago."""

    stride: float = 0.15
    heading: Array | None = None
    stalls: int = 0

    def end(self, outcome: str) -> None:
        """It is no trajectory of the model's, so it is not counted."""
        self.outcome = outcome

    def leap(self, findings: Findings) -> bool:
        """Returns whether it is worth running on."""
        runner = self.runner
        drift = findings.simulations.drift(runner, self.stretch.late(0.8)) if self.stretch else None
        self.stalls += 1
        if drift:
            sizes = runner.sizes + np.abs(drift.x)
            if self.heading is not None and (drift.change / sizes) @ (self.heading / sizes) < 0:
                self.stride /= _SHORTER
            x = drift.x + drift.change * min(
                drift.remaining, self.stride / np.abs(drift.change / sizes).max()
            )
            if findings.branches.is_inside(x, runner.value):
                runner.x, self.heading, self.stalls = x, drift.change, 0
            else:
                self.stride /= _SHORTER
        return self.stalls <= (_MOST_STALLS if drift or self.heading is not None else 0)


def hurried(
    findings: Findings, trials: list[Trial], goes_on: Callable[[Trial, Stretch, int], bool]
) -> list[Trial]:
    """The trials whose scouts reached no attractor. `goes_on` judges one round."""
    scouts = {_Scout(trial.station, replace(trial.runner), trial.stretch): trial for trial in trials}
    arrived = set()
    for _ in range(_MOST_LEAPS):
        scouts = {scout: trial for scout, trial in scouts.items() if scout.leap(findings)}
        stretches = findings.simulations.advance([scout.runner for scout in scouts], _STEPS)
        for (scout, trial), stretch in zip(list(scouts.items()), stretches, strict=True):
            assert trial.stretch is not None
            before, now = trial.stretch.late().x, stretch.late().x
            if not goes_on(scout, stretch, _STEPS) or scout.station.nears(before, now, _MUCH_NEARER):
                del scouts[scout]
                arrived |= {trial} if scout.outcome is None else set()
        findings.judge()
    return [trial for trial in trials if trial not in arrived]
