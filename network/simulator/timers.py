"""States that remember a population's last spikes, so that a delayed arrival is an ordinary event.

A spike sets the first timer to 1 and hands each one's value on to the next. They decay, so a network at rest
is at an equilibrium, and a spike arrives as its timer falls through the level that belongs to the delay.
"""

from collections.abc import Callable
from dataclasses import dataclass

import sympy as sp

from dynalyze.symbolic.functions import exact, greater

_SHORTEST_INTERVAL = (
    2.0  # ms: there are timers enough for spikes that follow so closely through a whole delay
)
_MOST = 32
_DECAY = 20  # ms, and the longest delay
_LEVEL = 1 - sp.Rational(1, 10**10)  # so that a delay of 0 comes after the spike
INSTANT = 1e-6  # ms: a pulse this near to the end of a refractory time comes after it


@dataclass(frozen=True)
class Timers:
    """`slots` run from the latest spike back. If they are too few, `overflow` ends the run by its name."""

    slots: list[sp.Symbol]
    overflow: sp.Symbol
    decay: int

    @classmethod
    def of(cls, population: str, longest: float, fresh: Callable[[str], sp.Symbol]) -> "Timers":
        count = min(1 + round(longest / _SHORTEST_INTERVAL + 0.5) * (longest > 0), _MOST)
        slots = [fresh(f"timer_{k + 1}_{population}") for k in range(count)]
        return cls(slots, fresh(f"delay_negative_or_too_long_{population}"), _DECAY + round(longest))

    @property
    def equations(self) -> dict[str, sp.Expr]:
        return {slot.name: -slot / self.decay for slot in self.slots} | {self.overflow.name: sp.S.Zero}

    def overdue(self, slot: sp.Symbol, lag: sp.Expr) -> sp.Expr:
        """Rises through 0 this long after the spike that a slot holds."""
        return _LEVEL * sp.exp(-lag / self.decay) - slot

    def has_rested(self, pause: sp.Expr) -> sp.Expr:
        """1 once a refractory time after the last spike is over, and 0 before."""
        return greater(self.overdue(self.slots[0], pause - exact(INSTANT)), sp.S.Zero)

    def on_spike(self, lags: list[sp.Expr]) -> dict[str, sp.Expr]:
        """Simultaneous assignments."""
        tests = [*lags, *(self.overdue(self.slots[-1], lag) for lag in lags)]
        has_room = sp.Mul(*(greater(test, sp.S.Zero, True) for test in tests))
        moved = dict(zip(map(str, self.slots), [sp.S.One, *self.slots], strict=False))
        return moved | {self.overflow.name: 1 / has_room - 1}
