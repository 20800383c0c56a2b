"""One cell's step again, in pieces, when a reset or the end of a refractory time falls inside it."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence

from dynalyze.compile.graph import Node
from dynalyze.compile.routines import INTEGER, POINTER, REAL, TRUTH, Routine, Value, Variable
from dynalyze.compile.vectors import VectorEmitter
from network.simulator.limits import LARGEST_STATE, MAX_RESETS_PER_STEP
from network.simulator.native.layout import PHASES, START, TIME, Layout, Test
from network.simulator.native.logs import log_spike

_RESOLUTION = 2.0**-32  # of the time that was searched
_SECANTS, _BISECTIONS = 8, 32


class _Cell:
    """A routine on one cell, whose first arguments are its place in a block, parameters and signals."""

    def __init__(self, routine: Routine, layout: Layout, cell: Value, parameters: Value, signals: Value):
        self.routine, self.layout = routine, layout
        self.cell, self.parameters, self.signals = cell, parameters, signals
        self.start, self.end = (signals.load(phase * layout.signals + TIME) for phase in (0, 2))

    def evaluate(
        self, nodes: Sequence[Node], states: Value | Sequence[Value], time: Value, since: Value
    ) -> list[Value]:
        """At any time of the step. Inputs follow the parabola through their values in its three phases."""
        layout, s = self.layout, (time - self.start) / (self.end - self.start)

        def read(array: str, index: int) -> Value:
            if array == "state":
                return states.load(index) if isinstance(states, Value) else states[index]
            if array == "parameter":
                return self.parameters.load(index)
            if array == "still":
                return self.cell.load(layout.at("state", index))
            if array == "signal" and index in (TIME, START):
                return time if index == TIME else since
            if array == "signal":
                a, b, c = (self.signals.load(phase * layout.signals + index) for phase in range(PHASES))
            elif array == "gathered":
                a, b, c = (
                    self.cell.load(layout.at(array, PHASES * index + phase)) for phase in range(PHASES)
                )
            else:
                return self.cell.load(layout.at(array, index))
            return a + s * (c - a + (s - 1.0) * 2.0 * (a - b * 2.0 + c))

        return VectorEmitter(layout.graph, self.routine, 1, read).evaluate(nodes)

    def note(self, memory: Mapping[int, Node], states: Value, time: Value, since: Value) -> None:
        for row, value in zip(memory, self.evaluate(list(memory.values()), states, time, since), strict=True):
            self.cell.store(self.layout.at("memory", row), value)

    def test(self, test: Test, states: Value, time: Value, since: Value) -> Value:
        """Whether an event fires, if its refractory time had ended at `since`. Its memory moves on."""
        (fires,) = self.evaluate([test.fires], states, time, since)
        self.note(test.memory, states, time, since)
        return fires


def _is_sound(states: Sequence[Value]) -> Value:
    return functools.reduce(Value.__and__, (abs(state) < LARGEST_STATE for state in states))


def _trial_routine(module: list[Routine], layout: Layout, name: str) -> Routine:
    """A Runge-Kutta step from x at one time to y at another. Returns whether it met no threshold."""
    routine = Routine(module, name, [*[POINTER] * 5, REAL, REAL], TRUTH)
    place, parameters, signals, x, y, since, until = routine.arguments
    cell, step = _Cell(routine, layout, place, parameters, signals), until - since
    old = [x.load(index) for index in range(len(layout.states))]

    def stage(n: Value, states: Sequence[Value], totals: Sequence[Value]) -> tuple[list[Value], list[Value]]:
        half = step * 0.5
        time = since + n.equals(3).select(step, n.equals(0).select(step.like(0.0), half))
        share = step * (n.equals(0) | n.equals(3)).select(step.like(1 / 6), 1 / 3)
        ahead, slopes = (n < 2).select(half, step), cell.evaluate(layout.rates, states, time, since)
        return (
            [slope * ahead + start for slope, start in zip(slopes, old, strict=True)],
            [slope * share + total for slope, total in zip(slopes, totals, strict=True)],
        )

    states = new = old
    if layout.is_cheap:
        for n in map(routine.constant, range(4)):
            states, new = stage(n, states, new)
    else:
        with routine.loop(0, 4) as n:
            carried = [routine.carried(start) for start in old * 2]
            states, new = ([c.value for c in part] for part in (carried[: len(old)], carried[len(old) :]))
            for held, later in zip(carried, itertools.chain(*stage(n, states, new)), strict=True):
                held.hand_on(later)
    for index, value in enumerate(new):
        y.store(index, value)
    # A cell that runs away to infinity within the step has passed its threshold on the way.
    is_clear = _is_sound(new)
    for fires in cell.evaluate([test.fires for test in layout.by_flow], new, until, since):
        is_clear &= ~fires
    routine.leave(is_clear)
    return routine


def _fire(cell: _Cell, x: Value, due: Sequence[Variable], time: Value, number: Value, log: Value) -> None:
    """Apply the events that are due, and those that a jump has set off. None fires twice."""
    layout, routine = cell.layout, cell.routine
    has_fired = [routine.variable(routine.constant(0, TRUTH)) for _ in due]
    with routine.loop(0, len(due) + 1):
        is_any = routine.constant(0, TRUTH)
        for test, is_due, fired in zip(layout.by_jump, due, has_fired, strict=True):
            with routine.when(~is_due.get() & ~fired.get()):
                is_due.set(cell.test(test, x, time, time))
            is_any |= is_due.get()
        routine.stop_if(~is_any)
        for index, is_due in enumerate(due):
            with routine.when(is_due.get()):
                if index == 0:
                    log_spike(log, number, time)
                for stage in layout.resets[index]:
                    for state, value in zip(
                        stage, cell.evaluate([*stage.values()], x, time, time), strict=True
                    ):
                        x.store(state, value)
                (pause,) = cell.evaluate([layout.refractory[index]], x, time, time)
                cell.cell.store(layout.at("until", index), time + pause)
                cell.note(layout.after_reset[index], x, time, time)
                is_due.set(0)
                has_fired[index].set(1)


def _locate(
    cell: _Cell, x: Value, y: Value, now: Value, stop: Value, is_clear: Callable[[Value], Value]
) -> Value:
    """The time just past the first threshold after `now`, with the states there in y, as they are for `stop`.

    Secants of the first event's condition propose times, and the events' own rules narrow the bracket. Where
    those do not lead to the threshold, it is bisected.
    """
    routine, margin = cell.routine, cell.layout.margins[:1]
    close = (stop - now) * (_RESOLUTION / 2) + abs(stop) * 2.0**-52
    starts = [now, stop, now, *cell.evaluate(margin, x, now, now), stop, *cell.evaluate(margin, y, stop, now)]
    with routine.loop(0, _SECANTS + _BISECTIONS) as turn:
        low, high, a, at_a, b, at_b = carried = list(map(routine.carried, starts))
        routine.stop_if(high.value - low.value <= close * 2.0)
        # It aims just short, so that the last trial is the one past the threshold, whose states are wanted.
        guess = b.value - close * 0.5 - at_b.value * (b.value - a.value) / (at_b.value - at_a.value)
        is_usable = (guess >= low.value - close) & (guess <= high.value + close) & (turn < _SECANTS)
        # A guess that has converged on one end steps over the threshold, and so closes the bracket.
        guess = (guess > low.value + close).select(guess, low.value + close).minimum(high.value - close)
        time = is_usable.select(guess, (low.value + high.value) * 0.5)
        clear = is_clear(time)
        bracket = [clear.select(time, low.value), clear.select(high.value, time)]
        for value, later in zip(
            carried, [*bracket, b.value, at_b.value, time, *cell.evaluate(margin, y, time, now)], strict=True
        ):
            value.hand_on(later)
    with routine.when(~b.value.equals(high.value)):
        is_clear(high.value)
    return high.value


def reset_routine(module: list[Routine], layout: Layout, name: str) -> Routine:
    """Takes a cell's place and number, parameters, signals and spike log. Returns if it got through."""
    trial = _trial_routine(module, layout, f"{name}_trial")
    routine = Routine(module, name, [POINTER, INTEGER, POINTER, POINTER, POINTER], TRUTH)
    place, number, parameters, signals, log = routine.arguments
    cell, states = _Cell(routine, layout, place, parameters, signals), len(layout.states)
    x, y, now = routine.array(states), routine.array(states), routine.variable(cell.start)
    due = [routine.variable(routine.constant(0, TRUTH)) for _ in layout.events]
    for index in range(states):
        x.store(index, place.load(layout.at("state", index)))

    def is_clear(until: Value) -> Value:
        return routine.call(trial, place, parameters, signals, x, y, now.get(), until)

    with routine.loop(0, MAX_RESETS_PER_STEP):
        _fire(cell, x, due, now.get(), number, log)
        with routine.when(now.get() >= cell.end):
            new = [x.load(index) for index in range(states)]
            for index, value in enumerate(new):
                place.store(layout.at("state", index), value)
            routine.leave(_is_sound(new))
        stop = cell.end
        for index in range(len(due)):
            until = place.load(layout.at("until", index))
            stop = (until > now.get()).select(until.minimum(stop), stop)
        high = routine.variable(stop)
        with routine.when(~is_clear(stop)):
            high.set(_locate(cell, x, y, now.get(), stop, is_clear))
        for index in range(states):
            x.store(index, y.load(index))
        for test, is_due in zip(layout.by_flow, due, strict=True):
            is_due.set(cell.test(test, x, high.get(), now.get()))
        now.set(high.get())
    routine.leave(routine.constant(0, TRUTH))
    return routine
