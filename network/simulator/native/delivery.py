"""Spikes along connections, into the kicks that await one thread's cells.

Spikes are taken in the order of their cells, and a thread only touches connections to its own, so sums and
plastic states do not depend on the number of threads.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from dynalyze.compile.routines import INTEGER, POINTER, REAL, Routine, Value
from dynalyze.compile.uniform import CellGraph
from dynalyze.compile.vectors import VectorEmitter, vector_of
from dynalyze.symbolic.expressions import dependencies
from dynalyze.symbolic.sharing import SharingLowering
from dynalyze.symbolic.singularities import Regulariser
from network.simulator.native.layout import Layout
from network.simulator.native.logs import HEAD
from network.simulator.native.table import Key, Table
from network.simulator.plasticity import RELEASE, STEP, Update
from network.simulator.wiring import DELAY, WEIGHT

_PREFETCHED = 4  # cache lines of a row, after which the processor follows by itself


class Delivery:
    """The routine of one kick. It takes the table, the thread and the step that has just been made."""

    def __init__(self, module: list[Routine], keys: list[Key], layout: Layout, n: int, index: int) -> None:
        self.routine = Routine(module, f"deliver_{n}_{index}", [POINTER, INTEGER, INTEGER])
        self._table, self._step = Table(self.routine, keys), self.routine.arguments[2]
        self._layout, self._n, self._index, self._kick = layout, n, index, layout.system.kicks[index]
        self._width = 8 * self._kick.wiring.cells.itemsize if self._kick.wiring else 0
        if self._kick.state in layout.kicked:
            state = layout.kicked.index(str(self._kick.state))
            self._pending, self._ring = (
                self._table.array(n, "pending", state),
                self._table.integer(n, "pending length", state),
            )
            self._padded = self._table.integer(n, "padded")
            self._now = self._step * self._padded % self._ring
        if self._kick.wiring is None:
            self._pooled()
        elif self._kick.learning is None:
            self._fixed()
        else:
            self._plastic()

    def _array(self, name: str) -> Value:
        return self._table.array(self._n, name, self._index)

    def _number(self, name: str) -> Value:
        return self._table.real(self._n, name, self._index)

    def _value(self, name: str) -> Callable[[Value], Value]:
        """Reads a value of a connection."""
        key, values = (self._n, "value", self._index, name), self._kick.values[name]
        if np.ndim(values) == 0:
            number = self._table.integer(*key) if name == DELAY else self._table.real(*key)
            return lambda connection: number
        array = self._table.array(*key)
        return (
            (lambda connection: array.narrow(connection, 8 * values.itemsize))
            if name == DELAY
            else array.load
        )

    def _due(self, delay: Value) -> Value:
        """The row of kicks that are due after a delay."""
        place = delay * self._padded + self._now
        return self._pending + (place < self._ring).select(place, place - self._ring)

    def _product(self, a: Value, b: Value) -> Value:
        """Rounded before it is added, so that a weight does the same whether it is stored or not."""
        return self.routine.value(REAL, f"fmul {a}, {b.name}")

    def _bounds(self, n: int, thread: Value, step: Value) -> list[Value]:
        return [self._table.mark(n, thread, mark).load(0, INTEGER) for mark in (step, step + 1)]

    @contextmanager
    def _logged(self, n: int, thread: Value, step: Value) -> Iterator[Value]:
        """Loop over the cells that one thread saw fire in a step."""
        log = self._table.log(n, thread)
        first, last = self._bounds(n, thread, step)
        with self.routine.loop(first, last) as spike:
            yield log.load(spike * 2 + HEAD, INTEGER)

    @contextmanager
    def _spikes(self, step: Value) -> Iterator[Value]:
        with (
            self.routine.loop(0, self._table.integer("threads")) as thread,
            self._logged(self._kick.source, thread, step) as cell,
        ):
            yield cell

    @contextmanager
    def _row(self, source: Value) -> Iterator[tuple[Value, Value]]:
        """Loop over a cell's connections to this thread's cells, and yield each one's number and target."""
        routine, starts, cells = self.routine, self._array("starts") + source, self._array("cells")
        ends = [routine.variable(starts.load(side, INTEGER)) for side in (0, 1)]
        with routine.when(self._table.integer("threads") > 1):
            for end, bound in zip(ends, self._table.share(self._n), strict=True):
                low, high = (routine.variable(starts.load(side, INTEGER)) for side in (0, 1))
                with routine.loop(0, 64):
                    routine.stop_if(low.get() >= high.get())
                    middle = (low.get() + high.get()) >> 1
                    is_below = cells.narrow(middle, self._width) < bound
                    low.set(is_below.select(middle + 1, low.get()))
                    high.set(is_below.select(high.get(), middle))
                end.set(low.get())
        with routine.loop(ends[0].get(), ends[1].get()) as connection:
            yield connection, cells.narrow(connection, self._width)

    def _pooled(self) -> None:
        routine, table, source, lanes = self.routine, self._table, self._kick.source, self._layout.lanes
        sent = self._step - table.integer(self._n, "value", self._index, DELAY)
        with routine.loop(0, table.integer("threads")) as thread:
            first, last = self._bounds(source, thread, sent)
            count = routine.summed(last - first)
        row, amount = self._pending + self._now, self._number("scale") * self._value(WEIGHT)(count)
        with routine.when(count > 0):
            total = self._product(amount, count.cast("sitofp", REAL)).splat(lanes)
            with routine.loop(*table.share(self._n), lanes) as cell:
                row.store(cell, row.load(cell, vector_of(lanes)) + total)
            if self._kick.skips_self:
                with self._logged(source, table.thread, sent) as cell:
                    row.store(cell, row.load(cell) - amount)

    def _fixed(self) -> None:
        kick, layout = self._kick, self._layout
        scale, weight, delay = self._number("scale"), self._value(WEIGHT), self._value(DELAY)
        same = None if np.ndim(kick.weight) else self._product(scale, weight(self._step))
        if is_direct := kick.state in layout.direct:
            row = self._table.array(self._n, "blocks") + layout.at(
                "state", layout.states.index(str(kick.state))
            )
        else:
            row = self._pending + self._now
        sent = self._step if kick.is_sent_ahead else self._step - delay(self._step)
        with self._spikes(
            sent
        ) as source:  # rows lie far apart in memory, so all are asked for before the first is read
            first = self._array("starts").load(source, INTEGER)
            for line in range(_PREFETCHED):
                (self._array("cells").offset(first, f"i{self._width}") + 8 * line).prefetch()
        with self._spikes(sent) as source, self._row(source) as (connection, target):
            row = self._due(delay(connection)) if kick.is_sent_ahead else row
            place = layout.place(target) if is_direct else target
            row.store(place, row.load(place) + (same or self._product(scale, weight(connection))))

    def _plastic(self) -> None:
        """The rules run when a spike arrives, so it waits out its delay in the source's log."""
        routine, table, rules = self.routine, self._table, self._kick.learning
        assert rules is not None
        if rules.step.values:
            with (
                routine.loop(0, table.integer(self._kick.source, "size")) as source,
                self._row(source) as ends,
            ):
                self._apply(rules.step, *ends)
        delay, longest = self._value(DELAY), table.integer(self._n, "longest", self._index)
        with (
            routine.loop(table.integer(self._n, "shortest", self._index), longest + 1) as wait,
            self._spikes(self._step - wait) as source,
            self._row(source) as (connection, target),
            routine.when(delay(connection).equals(wait)),
        ):
            release = self._apply(rules.pre, connection, target)[RELEASE]
            if self._kick.state is not None:
                row = self._pending + self._now
                row.store(target, row.load(target) + self._product(self._number("scale"), release))
        if rules.post.values:
            with self._logged(self._n, table.thread, self._step) as target:
                starts = self._array("starts by target") + target
                with routine.loop(starts.load(0, INTEGER), starts.load(1, INTEGER)) as place:
                    self._apply(rules.post, self._array("by target").narrow(place, 32), target)

    def _of_target(self, name: str, cell: Value) -> Value:
        layout = self._layout
        if name in layout.uniform:
            return self._table.array(self._n, "parameters").load(layout.uniform.index(name))
        kind, names = ("state", layout.states) if name in layout.states else ("varying", layout.varying)
        return self._table.array(self._n, "blocks").load(
            layout.place(cell) + layout.at(kind, names.index(name))
        )

    def _apply(self, update: Update, connection: Value, target: Value) -> dict[str, Value]:
        """Store an update's new values, and return them."""
        assert self._kick.learning is not None
        used, of_target = (
            dependencies(update.definitions, update.values.values()),
            self._kick.learning.of_target,
        )
        graph, names = CellGraph(), sorted(used - update.definitions.keys())

        def read(array: str, index: int) -> Value:
            if (name := names[index]) in ("t", STEP):
                return self._table.time(self._step + 1) if name == "t" else self._table.real("dt")
            return (
                self._of_target(of_target[name], target)
                if name in of_target
                else self._value(name)(connection)
            )

        regular = Regulariser({k: v for k, v in update.definitions.items() if k in used})
        lowering = SharingLowering(graph, {name: graph.input("value", k) for k, name in enumerate(names)}, [])
        lowering.define(regular.definitions)
        nodes = [lowering(regular(value)) for value in update.values.values()]
        values = dict(
            zip(update.values, VectorEmitter(graph, self.routine, 1, read).evaluate(nodes), strict=True)
        )
        for name, value in values.items():
            if name != RELEASE:
                self._table.array(self._n, "value", self._index, name).store(connection, value)
        return values
