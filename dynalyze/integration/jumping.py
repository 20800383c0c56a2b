"""What `Ensemble` does, for models whose states or equations jump: one trajectory at a time."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.integration.ensemble import Runner, Stretch
from dynalyze.integration.inputs import Inputs
from dynalyze.integration.resets import EndlessFiring
from dynalyze.integration.schemes import Array
from dynalyze.integration.simulation import integrated
from dynalyze.integration.trajectory import Trajectory
from dynalyze.symbolic.model import Model

SPARSENESS = 4  # a spike that is a reset takes so many times fewer steps than one that is resolved
_RTOL = 1e-9
_FEWEST_ROWS = 200  # that `simulate` gives, however little happens
_GROWTH = 4  # of a run's duration, from one to the next
_OVERRUN = 3  # times the steps expected, after which a run is cut: a cell at rest may start to fire
_SEPARATION = 1e-6  # of twins, relative to the motion


def _without_last_pause(run: Trajectory) -> int:
    """How many rows to keep, so that the last is in no refractory time, which a state does not record."""
    ends = [run.t[-1]]
    for event, times in zip(run.model.events, run.event_times, strict=True):
        pause = float(run.model.evaluate(event.refractory, run.x[-1])) if event.refractory != 0 else 0.0
        ends += [time for time in times[-1:] if time + pause > run.t[-1]]
    return len(run.t) if len(ends) == 1 else int(run.t.searchsorted(min(ends))) - 1


class JumpingEnsemble:
    """A runner's `step` is the mean length of its steps. `endless` has the values of endless firing.

    Args:
        started: The model that starts from a runner's state.
        states: A run's rows as the runner's states.
        brief: A time in which nothing much happens.
    """

    lanes = 4  # only for the count of twins

    def __init__(
        self, started: Callable[[Runner], Model], states: Callable[[Runner, Trajectory], Array], brief: float
    ) -> None:
        self._started, self._states, self._brief = started, states, brief
        self.endless: dict[float, EndlessFiring] = {}
        self._failures = 0

    def _run(self, runner: Runner, duration: float, is_exact: bool = False) -> Stretch | None:
        """Move the runner on by a duration, or unless `is_exact` a little less."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DynalyzeWarning)
                drive = Inputs(self._started(runner), None, duration)
                run = integrated(
                    drive, duration, _RTOL, most_rows=_OVERRUN * max(duration / runner.step, _FEWEST_ROWS)
                )
        except DynalyzeError as error:
            self._failures += 1
            if isinstance(error, EndlessFiring):
                self.endless[runner.value] = error
            return None
        rows = len(run.t) if is_exact else max(_without_last_pause(run), 1)
        stretch = Stretch(run.t[:rows], self._states(runner, run)[:rows])
        is_idle, half = len(run.t) < 1.3 * _FEWEST_ROWS, len(run.t) // 2
        typical = (run.t[-1] - run.t[half]) / (len(run.t) - half) or self._brief
        runner.x = stretch.x[-1].copy()
        runner.step = min(typical * (_GROWTH if is_idle else 1), runner.longest)
        return stretch

    def _chunks(self, runner: Runner, steps: int, most: int) -> Iterator[Stretch]:
        runner.step, size, steps = max(runner.step, self._brief), _FEWEST_ROWS, steps // SPARSENESS
        while steps > 0 and (chunk := self._run(runner, runner.step * max(min(size, steps), _FEWEST_ROWS))):
            yield chunk
            steps, size = steps - max(len(chunk.t), _FEWEST_ROWS // 2), min(_GROWTH * size, most)

    def _joined(self, start: Array, chunks: Sequence[Stretch]) -> Stretch:
        times = np.concatenate([[0.0], *(np.diff(chunk.t) for chunk in chunks)]).cumsum()
        return Stretch(times, np.vstack([start, *(chunk.x[1:] for chunk in chunks)]))

    def advance(self, runners: Sequence[Runner], steps: int) -> Iterator[Stretch]:
        for runner in runners:
            start, failures = runner.x, self._failures
            chunks = [] if runner.value in self.endless else list(self._chunks(runner, steps, steps))
            yield self._joined(runner.x, []) if self._failures > failures else self._joined(start, chunks)

    def separate(self, runners: Sequence[Runner], steps: int) -> Iterator[tuple[Stretch, Stretch, Array]]:
        for runner in runners:
            start, scale, chunks, growth = runner.x, _SEPARATION * runner.sizes, [], []
            gap = np.cos(np.arange(1.0, len(start) + 1) ** 2)
            for chunk in self._chunks(runner, steps, _FEWEST_ROWS):
                twin = replace(runner, x=chunk.x[0] + gap * scale, step=chunk.t[-1] / len(chunk.t))
                if len(chunk.t) > 1 and self._run(twin, chunk.t[-1], is_exact=True):
                    gap = (twin.x - runner.x) / scale
                    chunks.append(chunk)
                    growth.append(np.linalg.norm(gap) + 1e-300)
                    gap /= growth[-1]
            ends = np.array([chunk.x[-1] for chunk in chunks]).reshape(-1, len(start))
            marks = Stretch(np.cumsum([chunk.t[-1] for chunk in chunks]), ends)
            yield self._joined(start, chunks), marks, np.log(growth).cumsum()
