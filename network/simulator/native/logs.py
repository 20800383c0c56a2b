"""Each thread's log of a population's spikes: how compiled code writes it, and how Python empties it.

Beside a log lies a ring of marks: the log's count at the start of each recent step. Connections read
delayed spikes from the log by these, so emptying it leaves the spikes that are still on their way.
"""

import itertools

import numpy as np

from dynalyze.compile.routines import INTEGER, Value
from network.simulator.values import Indices

# A log's head: its count; a cell that diverged, and one whose Poisson rate was out of range, or -1.
COUNT, LOST, BAD_RATE = range(3)
HEAD = 8  # from here on, a cell and a time for each spike. A source gives the step in place of the time.
MOST_SPIKES = 2**16  # new ones in one log, before the loop returns to have it emptied


def log_spike(log: Value, cell: Value, time: Value) -> None:
    count = log.load(COUNT, INTEGER)
    log.store(count * 2 + HEAD, cell)
    log.store(count * 2 + (HEAD + 1), time)
    log.store(COUNT, count + 1)


def note_first(log: Value, place: int, cell: Value) -> None:
    with log.routine.when(log.load(place, INTEGER) < 0):
        log.store(place, cell)


class Logs:
    """The logs of the threads that have these `shares` of the cells. Spikes are kept for `delay` steps."""

    def __init__(self, shares: Indices, in_one_step: int, delay: int) -> None:
        self.delay, self._shares, self._in_one_step = delay, shares, in_one_step
        self.entries = np.zeros((len(shares) - 1, 0), np.int64)
        # A power of two, so that no division is needed, and cache lines of its own for each thread.
        self.marks = np.zeros((len(shares) - 1, max(16, 2 ** (delay + 1).bit_length())), np.int64)
        self.restart(0, np.zeros((2, 0), np.int64))

    def _places(self, step: int) -> Indices:
        return np.arange(step - self.delay, step + 1) % self.marks.shape[1]

    def restart(self, step: int, recent: Indices) -> None:
        """Hold only the spikes that `recent` gave at this step."""
        steps, cells = recent
        self.limit = len(cells) + MOST_SPIKES
        if self.entries.shape[1] < (length := HEAD + 2 * (self.limit + self._in_one_step)):
            self.entries = np.zeros((len(self.entries), length + 2 * len(cells)), np.int64)
        places = self._places(step)
        for log, marks, (first, last) in zip(
            self.entries, self.marks, itertools.pairwise(self._shares), strict=True
        ):
            own = (first <= cells) & (cells < last)
            marks[places] = np.searchsorted(steps[own], np.arange(self.delay + 1))
            log[: BAD_RATE + 1] = own.sum(), -1, -1
            log[HEAD : HEAD + 2 * log[COUNT] : 2] = cells[own]
        self._old = self.entries[:, COUNT].copy()

    def new(self) -> tuple[Indices, Indices]:
        """The cells and the times' bits of the spikes since the last restart."""
        parts = [
            log[HEAD + 2 * old : HEAD + 2 * log[COUNT]]
            for log, old in zip(self.entries, self._old, strict=True)
        ]
        both = np.concatenate(parts)
        return both[::2].copy(), both[1::2].copy()

    def recent(self, step: int) -> Indices:
        """The step, counted from `delay` steps before `step`, and the cell of each spike since then."""
        parts = []
        for log, marks in zip(self.entries, self.marks, strict=True):
            bounds = marks[self._places(step)]
            steps = np.repeat(np.arange(self.delay), np.diff(bounds))
            parts.append([steps, log[HEAD + 2 * bounds[0] : HEAD + 2 * bounds[-1] : 2]])
        spikes = np.concatenate(parts, axis=1)
        return spikes[:, np.argsort(spikes[0], kind="stable")]
