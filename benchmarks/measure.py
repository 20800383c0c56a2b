"""Alternating measurements, and the rows that report them."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """One piece of work. `ours` and `theirs` hold repeated measurements in `unit`; smaller is better.

    `theirs` is empty where there is no peer, or the peer is missing. `check` says how the results compared.
    """

    work: str
    target: str
    ours: Sequence[float]
    theirs: Sequence[float] = ()
    peer: str = ""
    unit: str = "s"
    check: str = ""

    def cells(self) -> list[str]:
        ratio = f"{statistics.median(self.theirs) / statistics.median(self.ours):.3g}" if self.theirs else ""
        theirs = self._summary(self.theirs) if self.theirs else "missing" if self.peer else ""
        return [self.work, self._summary(self.ours), self.peer, theirs, ratio, self.target, self.check]

    def _summary(self, values: Sequence[float]) -> str:
        if not values:
            return "not measured"
        spread = f" ({min(values):.3g} to {max(values):.3g})" if len(values) > 1 else ""
        return f"{statistics.median(values):.3g} {self.unit}{spread}"


HEADINGS = ["Work", "dynalyze", "Peer", "Peer's figure", "Ratio", "Target", "Check"]


def timed(work: Callable[[], object]) -> float:
    """Seconds on the clock."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def alternate(*measurements: Callable[[], float], repeats: int = 5) -> list[list[float]]:
    """Take the measurements in turn, so that a drift in the machine's speed falls on all alike."""
    rounds = [[measure() for measure in measurements] for _ in range(repeats)]
    return [list(values) for values in zip(*rounds, strict=True)]
