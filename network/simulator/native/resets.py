"""One cell's step again, in pieces, when a reset or the end of a refractory time falls inside it."""

from collections.abc import Sequence

from dynalyze.compile.graph import Node
from dynalyze.compile.routines import INTEGER, POINTER, REAL, TRUTH, Routine, Value
from dynalyze.compile.vectors import VectorEmitter
from network.simulator.limits import LARGEST_STATE, MAX_RESETS_PER_STEP
from network.simulator.native.layout import PHASES, START, TIME, Layout

_BISECTIONS = 32
LOG_HEAD = 8  # a spike log holds its count, and from here on a cell and a time for each spike


def crossed(before: Value, after: Value, direction: int) -> Value:
    """Whether a condition rose through 0, or with direction 0 passed it either way."""
    rose = (before < 0.0) & (after >= 0.0)
    return rose if direction else rose | ((before > 0.0) & (after <= 0.0))


def side(layout: Layout, event: int, condition: Value) -> Value:
    """The value from which the next crossing counts."""
    if layout.system.is_barrier(layout.events[event]):
        return (condition > 0.0).select(condition.like(-1.0), condition)
    return condition


def log_spike(log: Value, cell: Value, time: Value) -> None:
    count = log.load(0, INTEGER)
    log.store(count * 2 + LOG_HEAD, cell)
    log.store(count * 2 + (LOG_HEAD + 1), time)
    log.store(0, count + 1)


class _Cell:
    """A routine on one cell, whose first arguments are its place in a block, parameters and signals."""

    def __init__(self, routine: Routine, layout: Layout, cell: Value, parameters: Value, signals: Value):
        self.routine, self.layout = routine, layout
        self.cell, self.parameters, self.signals = cell, parameters, signals
        self.start, self.end = (signals.load(phase * layout.signals + TIME) for phase in (0, 2))

    def evaluate(self, nodes: Sequence[Node], states: Value, time: Value, since: Value) -> list[Value]:
        """At any time of the step. Inputs follow the parabola through their values in its three phases."""
        layout, s = self.layout, (time - self.start) / (self.end - self.start)

        def read(array: str, index: int) -> Value:
            if array in ("state", "parameter"):
                return (states if array == "state" else self.parameters).load(index)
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


def _trial_routine(module: list[Routine], layout: Layout, name: str) -> Routine:
    """A Runge-Kutta step from x at one time to y at another. Returns whether it met no threshold."""
    routine = Routine(module, name, [*[POINTER] * 6, REAL, REAL], TRUTH)
    place, parameters, signals, x, y, before, since, until = routine.arguments
    cell, size, step = _Cell(routine, layout, place, parameters, signals), len(layout.states), until - since
    stage = routine.array(size)
    for index in range(size):
        stage.store(index, x.load(index))
        y.store(index, x.load(index))
    with routine.loop(0, 4) as n:
        half = step * 0.5
        time = since + n.equals(3).select(step, n.equals(0).select(step.like(0.0), half))
        share, ahead = (
            step / (n.equals(0) | n.equals(3)).select(step.like(6.0), 3.0),
            (n < 2).select(half, step),
        )
        for index, slope in enumerate(cell.evaluate(layout.rates, stage, time, since)):
            stage.store(index, x.load(index) + slope * ahead)
            y.store(index, y.load(index) + slope * share)
    is_clear = routine.constant(1, TRUTH)
    for index in range(size):
        # A cell that runs away to infinity within the step has passed its threshold on the way.
        is_clear &= routine.intrinsic("fabs", REAL, y.load(index)) < LARGEST_STATE
    for index, after in enumerate(cell.evaluate(layout.conditions, y, until, since)):
        is_free = place.load(layout.at("until", index)) <= since
        is_clear &= ~(is_free & crossed(before.load(index), after, layout.events[index].direction))
    routine.leave(is_clear)
    return routine


def _fire(cell: _Cell, x: Value, before: Value, time: Value, since: Value, number: Value, log: Value) -> None:
    """Apply the events whose conditions have crossed, and note the conditions' new values."""
    layout, routine = cell.layout, cell.routine
    for index, after in enumerate(cell.evaluate(layout.conditions, x, time, time)):
        is_free = cell.cell.load(layout.at("until", index)) <= since
        with routine.when(is_free & crossed(before.load(index), after, layout.events[index].direction)):
            if index == 0:
                log_spike(log, number, time)
            for state, node in layout.resets[index].items():
                x.store(state, *cell.evaluate([node], x, time, time))
            (pause,) = cell.evaluate([layout.refractory[index]], x, time, time)
            cell.cell.store(layout.at("until", index), time + pause)
    for index, value in enumerate(cell.evaluate(layout.conditions, x, time, time)):
        before.store(index, side(layout, index, value))


def reset_routine(module: list[Routine], layout: Layout, name: str) -> Routine:
    """Takes a cell's place and number, parameters, signals and spike log. Returns if it got through."""
    trial = _trial_routine(module, layout, f"{name}_trial")
    routine = Routine(module, name, [POINTER, INTEGER, POINTER, POINTER, POINTER], TRUTH)
    place, number, parameters, signals, log = routine.arguments
    cell, states, events = (
        _Cell(routine, layout, place, parameters, signals),
        len(layout.states),
        len(layout.events),
    )
    x, y, before = routine.array(states), routine.array(states), routine.array(events)
    for index in range(states):
        x.store(index, place.load(layout.at("total", index)))
    for index in range(events):
        before.store(index, place.load(layout.at("before", index)))
    now, previous = routine.variable(cell.start), routine.variable(cell.start)

    def is_clear(until: Value) -> Value:
        return routine.call(trial, place, parameters, signals, x, y, before, now.get(), until)

    with routine.loop(0, MAX_RESETS_PER_STEP):
        _fire(cell, x, before, now.get(), previous.get(), number, log)
        with routine.when(now.get() >= cell.end):
            for index in range(states):
                place.store(layout.at("state", index), x.load(index))
            routine.leave(routine.constant(1, TRUTH))
        stop = cell.end
        for index in range(events):
            until = place.load(layout.at("until", index))
            stop = (until > now.get()).select(until.minimum(stop), stop)
        low, high = routine.variable(now.get()), routine.variable(stop)
        with routine.when(~is_clear(stop)):
            with routine.loop(0, _BISECTIONS):
                middle = (low.get() + high.get()) * 0.5
                clear = is_clear(middle)
                low.set(clear.select(middle, low.get()))
                high.set(clear.select(high.get(), middle))
            is_clear(high.get())
        for index in range(states):
            x.store(index, y.load(index))
        previous.set(now.get())
        now.set(high.get())
    routine.leave(routine.constant(0, TRUTH))
    return routine
