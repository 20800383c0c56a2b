"""What happens when a watched value crosses zero: events fire, states are reset and then held."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import sympy as sp

from dynalyze.errors import DynalyzeError
from dynalyze.integration.breaks import Switch
from dynalyze.integration.crossings import SIDE, VALUE
from dynalyze.integration.inputs import Array, Inputs
from dynalyze.integration.watching import watch_of
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.roles import voltage_state
from dynalyze.symbolic.triggers import Trigger

_MOST_AT_ONCE = 1000  # firings of one event that come with no time between them


class EndlessFiring(DynalyzeError):
    """A reset leaves its own condition true, with no refractory time."""


class Stepping(Protocol):
    """The part of a stepper on which events act."""

    x: Array
    free: Array
    peak: Array
    g: Array

    @property
    def t(self) -> float: ...


class _Firing(NamedTuple):
    number: int
    values: list[float] | None  # of its reset, if they were computed as it fired


class Resets:
    """Watches the triggers' events and the `switches`, and keeps each event's firing times.

    Attributes:
        stranded: The events that started, or were reset, beyond a threshold that they need to cross.
        log: In order, each time and k + 1 if event k fired, or -(k + 1) if its refractory time ended.
        tied: The pairs of events whose order was left to chance, and may matter.
    """

    def __init__(
        self,
        model: Model,
        inputs: Inputs,
        triggers: tuple[Trigger, ...],
        switches: Sequence[Switch],
        duration: float,
    ) -> None:
        self._model, self._inputs = model, inputs
        self._events = [trigger.event for trigger in triggers]
        self._duration, self._instant = duration, 1e-11 * duration
        self._kernels = kernels = model.structure.kernels
        self._p = kernels.vector(model.parameters)
        self._position = {name: index for index, name in enumerate(model.states)}
        self.watch = watch_of(kernels, triggers, tuple(switches))
        self._columns, self._values = np.empty(0), np.empty(0)
        self._memory, self._free = np.zeros(len(self.watch.keeper)), np.ones(len(triggers), dtype=bool)
        self._touched = np.full(len(self.watch.owner), -math.inf)  # when each value last met zero in passing
        self.times: list[list[float]] = [[] for _ in triggers]
        self.log: list[tuple[float, int]] = []
        self._until: dict[int, float] = {}  # when each refractory event is released
        self._repeats = [0] * len(triggers)
        self._left_on_edge = [False] * len(triggers)
        self.stranded: set[int] = set()
        self.tied: set[tuple[int, int]] = set()

    @property
    def next_release(self) -> float:
        """The end of the earliest refractory time."""
        return min(self._until.values(), default=math.inf)

    def _set_time(self, t: float) -> None:
        self._p[self._inputs.time] = t
        if self._inputs.varying:
            for name, values in self._inputs.at(np.array([t])).items():
                self._p[self._inputs.index[name]] = values[0]

    def _checked(self, columns: Array, t: float) -> Array:
        values = self.watch.values(columns)
        if (is_nan := np.isnan(values)).any():
            condition = self._events[self.watch.owner[is_nan.argmax()]].text
            raise DynalyzeError(f"The threshold {condition[:60]} is not a number at t = {t:g}.")
        return values

    def evaluate(self, expressions: Iterable[sp.Expr], stepper: Stepping, what: Iterable[str]) -> list[float]:
        """Expressions at the stepper's state. `what` names each, in case it is not finite."""
        if not (wanted := tuple(expressions)):
            return []
        values = self._kernels.quantities(wanted)(stepper.x, self._p).tolist()
        for value, name in zip(values, what, strict=False):
            if not math.isfinite(value):
                raise DynalyzeError(f"The {name} is {value} at t = {stepper.t:g}.")
        return values

    def _ahead(self, stepper: Stepping) -> Array:
        """The watched values an instant later."""
        x = stepper.x + self._instant * stepper.free * self._kernels.rhs(stepper.x, self._p)
        self._set_time(stepper.t + self._instant)
        values = self.watch.values(self.watch.kernel(x, self._p))
        self._set_time(stepper.t)
        return values

    def start(self, stepper: Stepping) -> bool:
        """Fire what is due at t = 0, and say whether any state was reset."""
        self._set_time(0.0)
        stepper.g[SIDE] = -1
        self._columns = self.watch.kernel(stepper.x, self._p)
        self._values = self._checked(self._columns, 0.0)
        rules = self.watch.rules(self._values, self._memory, self._free, False)
        self._memory = rules.at_start
        self.stranded.update(n for n, event in enumerate(self._events) if event.held and rules.holds[n])
        return self._finish(stepper, self._cascade(stepper, False))

    def settle(self, stepper: Stepping) -> bool:
        """Release and fire what is due at the end of a step, and say whether any state was reset."""
        t = stepper.t
        self._set_time(t)
        for number in [number for number, until in self._until.items() if until <= t]:
            del self._until[number]
            self._free[number] = True
            self.log.append((t, -number - 1))
        # The stepper's time is finer than t, so its word stands where rounding blurs the crossing.
        self._columns = stepper.g[VALUE].copy()
        previous, self._values = self._values, self._checked(self._columns, t)
        if not self.watch.has_narrow:
            return self._finish(stepper, self._cascade(stepper, True))
        # No float need lie on "rem(t, 0.1) == 0". What meets zero is zero for one round, and then moves on.
        ahead, is_recent = self._ahead(stepper), t - self._touched <= self._instant
        is_met = self.watch.meeting(previous, self._values, ahead) & ~is_recent
        self._touched[is_met] = t
        self._values = np.where(is_met, 0.0, np.where(is_recent, ahead, self._values))
        is_reset = self._cascade(stepper, True)
        if is_met.any():
            self._values = np.where(is_met & (self._values == 0), self._ahead(stepper), self._values)
            is_reset |= self._cascade(stepper, False)
        return self._finish(stepper, is_reset)

    def _finish(self, stepper: Stepping, is_reset: bool) -> bool:
        self.watch.note(stepper.g, self._columns, self._memory)
        stepper.free[:] = 1
        for number in self._until:
            stepper.free[[self._position[name] for name in self._events[number].held or ()]] = 0
        return is_reset

    def _cascade(self, stepper: Stepping, flow: bool) -> bool:
        """Fire the events that are due, and those that their resets make due."""
        waiting, fired = list[_Firing](), set[int]()
        while True:
            rules = self.watch.rules(self._values, self._memory, self._free, flow)
            self._memory, flow = rules.memory, False
            waiting = [
                firing
                for firing in waiting
                if not (queue := self._events[firing.number].queue)
                or queue.persistent
                or rules.holds[firing.number]
            ]
            for number in rules.fires.nonzero()[0].tolist():
                event = self._events[number]
                is_once = event.rule != "level" and number in fired
                if event.queue or not (is_once or any(number == firing.number for firing in waiting)):
                    is_early = event.queue and event.queue.early
                    values = self._assigned(event.reset, stepper) if is_early else None
                    waiting += [_Firing(number, values)] * self._is_genuine(number, stepper)
            if not waiting:
                return any(self._events[number].reset for number in fired)
            firing = waiting.pop(self._whose_turn(waiting, stepper))
            self._fire(firing, stepper)
            fired.add(firing.number)

    def _whose_turn(self, waiting: list[_Firing], stepper: Stepping) -> int:
        queues = {place: self._events[firing.number].queue for place, firing in enumerate(waiting)}
        ranks = {
            place: self.evaluate([queue.priority], stepper, ["priority of an event"])[0]
            for place, queue in queues.items()
            if queue and queue.priority is not None and len(waiting) > 1
        }
        first, *rest = [place for place, rank in ranks.items() if rank == max(ranks.values())] or [0]
        self.tied.update((waiting[first].number, waiting[other].number) for other in rest)
        return first

    def _is_again(self, number: int, t: float) -> bool:
        return t - (self.times[number] or [-math.inf])[-1] <= self._instant

    def _is_genuine(self, number: int, stepper: Stepping) -> bool:
        """Whether a firing is more than rounding error at the threshold."""
        event, is_again = self._events[number], self._is_again(number, stepper.t)
        if not self._model.events:
            # A voltage that has decayed on to the spike level flickers there.
            index = self._position[voltage_state(self._model)]
            slope = self._kernels.rhs(stepper.x, self._p)[index]
            is_moving = (abs(slope) if event.direction else slope) * self._duration > 1e-8 * stepper.peak[
                index
            ]
            return bool(is_moving) and not is_again and stepper.t > self._instant
        if is_again and event.direction == 0 and self._left_on_edge[number]:
            self._left_on_edge[number] = False
            return False  # a state that turns back at the threshold has not crossed it a second time
        if is_again and event.rule == "level":  # a ball that was put back on the floor is about to leave it
            return bool(self.watch.rules(self._ahead(stepper), self._memory, self._free, False).holds[number])
        return True

    def _assigned(self, values: Mapping[str, sp.Expr], stepper: Stepping) -> list[float]:
        return self.evaluate(values.values(), stepper, (f"reset of {name}" for name in values))

    def _reset(self, firing: _Firing, stepper: Stepping) -> None:
        event, x = self._events[firing.number], stepper.x
        if event.queue is None:
            for stage in event.stages({}):
                for name, value in zip(stage, self._assigned(stage, stepper), strict=True):
                    x[self._position[name]] = value
            return
        volumes = event.queue.volumes
        old = self._assigned(volumes, stepper)
        x[[self._position[name] for name in event.reset]] = firing.values or self._assigned(
            event.reset, stepper
        )
        for name, before, after in zip(volumes, old, self._assigned(volumes, stepper), strict=True):
            if after == 0:
                raise DynalyzeError(f"An event leaves {name} in a volume of 0 at t = {stepper.t:g}.")
            x[self._position[name]] *= before / after

    def _fire(self, firing: _Firing, stepper: Stepping) -> None:
        number, t = firing.number, stepper.t
        event, times, watch = self._events[number], self.times[number], self.watch
        self._repeats[number] = self._repeats[number] + 1 if self._is_again(number, t) else 0
        if self._repeats[number] > _MOST_AT_ONCE and (event.reset or event.rule == "level"):
            raise EndlessFiring(
                f"The event on {event.text[:60]} fires without end at t = {t:g}. "
                "Reset further from the threshold, or add a refractory time."
            )
        times.append(t)
        self.log.append((t, number + 1))
        if event.reset and len(times) > 2 and t - times[-2] < 1e-4 * (times[1] - times[0]):
            self.stranded.add(number)  # firings that crowd together, as a ball's bounces do, may slip through
        self._left_on_edge[number] = True
        if event.reset:
            before = watch.kernel(stepper.x, self._p)
            self._reset(firing, stepper)
            after = watch.kernel(stepper.x, self._p)
            self._columns = np.where(after == before, self._columns, after)
            old, new = watch.values(before), self._checked(after, t)
            self._values = np.where(old == new, self._values, new)
            if event.direction == 0:
                self._left_on_edge[number] = bool(((old == new) | (new == 0))[watch.owner == number].any())
            if (
                event.queue is None and event.rule != "level"
            ):  # otherwise the next round sees this reset like any other
                rules = watch.rules(self._values, self._memory, self._free, False)
                self._memory = np.where(watch.keeper == number, rules.after_reset, self._memory)
                if event.held and rules.holds[number]:
                    self.stranded.add(number)
        (pause,) = (
            [0.0]
            if event.refractory == 0
            else self.evaluate([event.refractory], stepper, ["refractory time"])
        )
        if pause < 0:
            raise DynalyzeError(f"The refractory time is negative at t = {t:g}: {pause:g}.")
        if t + pause > t:
            self._until[number], self._free[number] = t + pause, False
