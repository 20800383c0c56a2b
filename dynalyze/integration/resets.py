"""What happens when a watched value crosses zero: events fire, states are reset and then held."""

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from dynalyze.errors import DynalyzeError
from dynalyze.integration.breaks import Switch
from dynalyze.integration.crossings import CELL, SIDE
from dynalyze.integration.inputs import Array, Inputs
from dynalyze.integration.stepper import Stepper
from dynalyze.integration.trajectory import voltage_of
from dynalyze.symbolic.events import Event
from dynalyze.symbolic.expressions import to_text
from dynalyze.symbolic.kernels import Kernel

_MOST_AT_ONCE = 100  # firings of one event that come with no time between them


class Resets:
    """Watches `events`, then `switches`, and keeps each event's firing times."""

    def __init__(
        self, inputs: Inputs, events: Sequence[Event], switches: Sequence[Switch], duration: float
    ) -> None:
        self._inputs, self._events, self._instant = inputs, events, 1e-11 * duration
        self._duration = duration
        self._kernels = kernels = inputs.model.structure.kernels
        self._p = kernels.vector(inputs.model.parameters)
        self._position = {name: index for index, name in enumerate(inputs.model.states)}
        self._watched: tuple[sp.Expr, ...] = (*(e.condition for e in events), *(s.value for s in switches))
        self.watch: Kernel = kernels.quantities(self._watched)
        self._is_stepped = np.array([False] * len(events) + [s.is_stepped for s in switches])
        self.times: list[list[float]] = [[] for _ in events]
        self._until: dict[int, float] = {}  # when each refractory event is released
        self._pending: set[int] = set()  # those that crossed while refractory
        self._repeats = [0] * len(events)
        self._left_on_edge = [False] * len(events)
        self.stranded: set[int] = set()  # those that start, or are reset, beyond their threshold

    @property
    def next_release(self) -> float:
        """The end of the earliest refractory time."""
        return min(self._until.values(), default=math.inf)

    def _set_time(self, t: float) -> None:
        self._p[len(self._inputs.index)] = t
        if self._inputs.varying:
            for name, values in self._inputs.at(np.array([t])).items():
                self._p[self._inputs.index[name]] = values[0]

    def _values(self, stepper: Stepper) -> Array:
        values = self.watch(stepper.x, self._p)
        if np.isnan(values[: len(self._events)]).any():
            condition = to_text(self._watched[int(np.isnan(values).argmax())])
            raise DynalyzeError(f"The threshold {condition[:60]} is not a number at t = {stepper.t:g}.")
        return values

    def _value(self, expression: sp.Expr, stepper: Stepper, what: str) -> float:
        value = float(self._kernels.quantities((expression,))(stepper.x, self._p)[0])
        if not math.isfinite(value):
            raise DynalyzeError(f"The {what} is {value} at t = {stepper.t:g}.")
        return value

    def start(self, stepper: Stepper) -> None:
        """Note on which side each value starts. One that starts at zero fires if it leaves the right way."""
        self._set_time(0.0)
        values = self._values(stepper)
        stepper.g[SIDE] = -1
        for number, event in enumerate(self._events):
            stepper.g[SIDE, number] = -event.direction or -1
            self._left_on_edge[number] = values[number] == 0 and event.direction == 0
            if event.held and event.direction * values[number] > 0:
                self.stranded.add(number)
        self._note_sides(stepper, values)

    def _note_sides(self, stepper: Stepper, values: Array) -> None:
        np.copyto(stepper.g[SIDE], np.sign(values), where=np.abs(values) > 0)
        stepper.g[CELL] = np.where(self._is_stepped, np.floor(values), np.nan)

    def settle(self, stepper: Stepper, seen: Array | None) -> bool:
        """Release and fire what is due now, and say whether any state was reset.

        `seen` marks the values that the last step saw cross. A reset that carries another event across its
        threshold fires that one too, but none fires twice at one time.
        """
        t, side = stepper.t, stepper.g[SIDE]
        self._set_time(t)
        released = [number for number, until in self._until.items() if until <= t]
        for number in released:
            del self._until[number]
        values = self._values(stepper)
        if seen is not None:
            # The stepper's time is finer than t, so its word stands where rounding blurs the crossing.
            values = np.where(seen & ~self._is_stepped, -side, values)
        fired: list[int] = []
        due = [n for n in released if n in self._pending and side[n] * self._events[n].direction >= 0]
        self._pending.difference_update(released)
        while True:
            for number, event in enumerate(self._events):
                if values[number] * side[number] < 0 and event.direction * side[number] <= 0:
                    if number in self._until:
                        self._pending.add(number)
                    elif number not in fired and number not in due:
                        due.append(number)
            self._note_sides(stepper, values)
            if not due:
                break
            before = self._values(stepper)
            fired += [number for number in sorted(due) if self._fire(number, stepper)]
            after, due = self._values(stepper), []
            values = np.where(after == before, values, after)
            for number in fired:
                self._left_on_edge[number] = after[number] == before[number]
                self._pending.discard(number)
                if self._events[number].held and self._events[number].direction * values[number] > 0:
                    self.stranded.add(number)
                if after[number] == 0:  # reset on to the threshold itself, from where it can fire again
                    side[number] = -self._events[number].direction or side[number]
                    self._left_on_edge[number] = True
        stepper.free[:] = 1
        for number in self._until:
            stepper.free[[self._position[name] for name in self._events[number].held or ()]] = 0
        return any(self._events[number].reset for number in fired)

    def _is_rising(self, stepper: Stepper) -> bool:
        """Whether the voltage is really moving: one that has decayed on to the spike level flickers there."""
        index = self._position[voltage_of(self._inputs.model)]
        slope = self._kernels.rhs(stepper.x, self._p)[index]
        return bool(abs(slope) * self._duration > 1e-8 * stepper.peak[index])

    def _fire(self, number: int, stepper: Stepper) -> bool:
        event, times, t = self._events[number], self.times[number], stepper.t
        is_again = t - (times[-1] if times else 0.0) <= self._instant
        if not self._inputs.model.events and (is_again or not self._is_rising(stepper)):
            return False
        if is_again and event.direction == 0 and self._left_on_edge[number]:
            self._left_on_edge[number] = False
            return False  # a state that turns back at the threshold has not crossed it a second time
        self._repeats[number] = self._repeats[number] + 1 if is_again else 0
        if self._repeats[number] > _MOST_AT_ONCE and event.reset:
            raise DynalyzeError(
                f"The event on {to_text(event.condition)[:60]} fires without end at t = {t:g}. "
                "Reset further from the threshold, or add a refractory time."
            )
        times.append(t)
        if event.reset and len(times) > 2 and t - times[-2] < 1e-4 * (times[1] - times[0]):
            self.stranded.add(number)  # firings that crowd together, as a ball's bounces do, may slip through
        for name, value in event.reset.items():
            stepper.x[self._position[name]] = self._value(value, stepper, f"reset of {name}")
        pause = 0.0 if event.refractory == 0 else self._value(event.refractory, stepper, "refractory time")
        if pause < 0:
            raise DynalyzeError(f"The refractory time is negative at t = {t:g}: {pause:g}.")
        if t + pause > t:
            self._until[number] = t + pause
        return True
