"""The vector loops over one tile of a population's cells, within a step."""

import functools
from collections.abc import Callable, Sequence

from dynalyze.compile.graph import Node
from dynalyze.compile.routines import INTEGER, POINTER, REAL, TRUTH, Routine, Value
from dynalyze.compile.vectors import VectorEmitter
from network.simulator.limits import LARGEST_GATE, LARGEST_STATE
from network.simulator.native.jumps import jump_routine
from network.simulator.native.layout import PHASES, START, TIME, Layout, Test
from network.simulator.native.logs import LOST, log_spike, note_first
from network.simulator.native.loops import FIRST, LAST, MIDDLE, Loop, Postponed
from network.simulator.native.resets import reset_routine

_SOUND = LARGEST_STATE**2


def _nodes(tests: Sequence[Test]) -> list[Node]:
    return [node for test in tests for node in (test.fires, *test.memory.values())]


def _tested(found: Sequence[Value], tests: Sequence[Test]) -> tuple[list[Value], dict[int, Value]]:
    """Whether each event fires, and the new rows of the memory, from the values of `_nodes`."""
    values = dict(zip(_nodes(tests), found, strict=True))
    memory = {row: values[node] for test in tests for row, node in test.memory.items()}
    return [values[test.fires] for test in tests], memory


class Tiles:
    """The routines of one population. Each takes `Loop`'s arguments, then those in its docstring."""

    def __init__(self, module: list[Routine], layout: Layout, number: int) -> None:
        self.module, self.layout, self.number = module, layout, number
        self.stages = [self._stage(phase) for phase in range(0 if layout.is_whole else PHASES)]
        self.publish = {states: self._publish(states) for states in ("state", "stage")[: 2 - layout.is_whole]}
        self.prime, self.close, self.slopes = self._prime(), self._close(), self._slopes()
        self.record, self.jump = self._record(), jump_routine(module, layout, f"jump_{number}")

    def _loop(self, name: str, *more: str, result: str = "void") -> Loop:
        return Loop(self.module, self.layout, f"{name}_{self.number}", more, result)

    def _stage(self, phase: int) -> Routine:
        """One Runge-Kutta stage, given the time to the next stage, or at the last a sixth of the step.

        The total is k1 + 2·k2 + 2·k3, without each rate's constant factor, which joins that time instead.
        """
        layout, loop = self.layout, self._loop(f"stage{phase}", REAL)
        loop.states, loop.phase = "state" if phase == FIRST else "stage", phase
        factors, slopes = zip(*map(layout.split, layout.rates), strict=True)
        scalars = VectorEmitter(layout.graph, loop.routine, 1, loop.emitter.read).evaluate(factors)
        steps = [(factor * loop.more[0]).splat(layout.lanes) for factor in scalars]
        with loop.cells_after_exponentials(slopes):
            for index, (slope, step) in enumerate(zip(loop.evaluate(slopes), steps, strict=True)):
                start = loop.get("state", index)
                if phase != LAST:
                    total = slope if phase == FIRST else slope * 2.0 + loop.get("total", index)
                    loop.set("stage", index, slope * step + start)
                    loop.set("total", index, total)
                    continue
                loop.set("state", index, (slope + loop.get("total", index)) * step + start)
                if layout.has_resets:
                    loop.set("total", index, start)
        return loop.routine

    def _publish(self, states: str) -> Routine:
        """For each gate: where the tile's sum goes, and the array over all cells if one is read, or null."""
        gates = self.layout.gates
        loop = self._loop(f"publish_{states}", *[POINTER] * (2 * len(gates)))
        loop.states, routine = states, loop.routine
        sums = []
        with loop.cells(gates) as cell:
            for each, gate in zip(loop.more[1::2], loop.evaluate(gates), strict=True):
                # A cell that diverges must not take the others with it, or it could not be named.
                gate = ((abs(gate) < LARGEST_GATE) & loop.is_live()).select(gate, 0.0)
                sums.append(routine.summed(gate))
                with routine.when(each.cast("ptrtoint", INTEGER) > 0):
                    each.store(cell, gate)
        for total, place in zip(sums, loop.more[::2], strict=True):
            place.store(0, total.across())
        return routine

    def _prime(self) -> Routine:
        """Start the events' memory."""
        layout, loop = self.layout, self._loop("prime")
        rows = {("memory", row): node for row, node in layout.at_start.items()}
        rows |= {} if layout.has_resets else {("margin", n): node for n, node in enumerate(layout.margins)}
        with loop.cells(nodes := list(rows.values())):
            for (kind, row), value in zip(rows, loop.evaluate(nodes), strict=True):
                loop.set(kind, row, value)
        return loop.routine

    def _slopes(self) -> Routine:
        """Takes only the parameters, and where the entries of a linear system's matrix go."""
        routine = Routine(self.module, f"slopes_{self.number}", [POINTER, POINTER])
        parameters, out = routine.arguments
        emitter = VectorEmitter(self.layout.graph, routine, 1, lambda array, index: parameters.load(index))
        for index, slope in enumerate(
            emitter.evaluate(self.layout.linear.slopes if self.layout.linear else [])
        ):
            out.store(index, slope)
        return routine

    def _first_order(self, caller: Loop) -> None:
        """Leave the new states in the rows of the stage, if a reset may need the old ones."""
        loop, nodes = self._loop("first_order"), self.layout.first_order or []
        with loop.cells_after_exponentials(nodes):
            for index, value in enumerate(loop.evaluate(nodes)):
                loop.set("stage" if self.layout.has_resets else "state", index, value)
        caller.routine.call(loop.routine, *caller.routine.arguments[: len(loop.routine.arguments)])

    def _whole_step(self, loop: Loop, dt: Value) -> Callable[[list[Value]], list[Value]] | None:
        """Do what comes before the loop, and return what gives a block's new states if it lacks them."""
        layout = self.layout
        if layout.linear is not None:
            return loop.evaluator(layout.linear.nodes, FIRST)
        if layout.first_order is not None:
            self._first_order(loop)
            return (
                (lambda old: [loop.get("stage", n) for n in range(len(old))]) if layout.has_resets else None
            )
        rates = [loop.evaluator(layout.rates, phase) for phase in range(PHASES)]
        stages = [(FIRST, 0.5, 1 / 6), (MIDDLE, 0.5, 1 / 3), (MIDDLE, 1.0, 1 / 3), (LAST, 1.0, 1 / 6)]
        factors = [[(dt * factor).splat(layout.lanes) for factor in stage[1:]] for stage in stages]

        def runge_kutta(old: list[Value]) -> list[Value]:
            states = totals = old
            for (phase, _, _), (ahead, share) in zip(stages, factors, strict=True):
                slopes = rates[phase](states)
                states = [slope * ahead + start for slope, start in zip(slopes, old, strict=True)]
                totals = [slope * share + total for slope, total in zip(slopes, totals, strict=True)]
            return totals

        return runge_kutta

    def _close(self) -> Routine:
        """Make the step if it is whole, and find spikes, resets and divergence, given the log and dt.

        Exact steps cost little more than the search for divergence, so a last argument says when to make it.
        """
        layout, loop = self.layout, self._loop("close", POINTER, REAL, TRUTH)
        routine, (log, dt, is_due), numbers = loop.routine, loop.more, range(len(layout.states))
        later = Postponed(loop)
        start, end = loop.signals.load(START), loop.signals.load(LAST * layout.signals + TIME)
        advance = self._whole_step(loop, dt) if layout.is_whole else None
        if layout.has_resets:
            earlier = loop.evaluator(_nodes(layout.by_jump), FIRST)
            times = start.splat(layout.lanes), end.splat(layout.lanes)
        loop.phase = LAST
        with loop.cells([*_nodes(layout.by_flow), *layout.margins, *layout.gates]) as cell:
            old = [loop.get("state" if layout.is_whole else "total", n) for n in numbers]
            new = advance(old) if advance else [loop.get("state", n) for n in numbers]
            loop.given = {(array, n): new[n] for array in ("state", "still") for n in numbers}
            total = routine.summed(size := self._size(loop))
            if layout.has_resets:
                # A cell that runs away may have passed its threshold on the way, unless its step was exact.
                is_eventful = self._is_eventful(loop, earlier(old), *times, None if layout.linear else size)
                later.add(is_eventful)
                new = [is_eventful.select(*pair) for pair in zip(old, new, strict=True)]
            elif layout.events:
                self._spike(loop, cell, start, end)
            for n in numbers if advance or layout.has_resets else ():
                loop.set("state", n, new[n])
        loop.given, may_be_lost = {}, routine.variable(is_due if layout.linear else (~(total < _SOUND)).any())
        if layout.has_resets:
            retake = reset_routine(self.module, layout, f"reset_{self.number}")
            with later.cells() as cell:
                arguments = (loop.blocks + layout.place(cell), cell, loop.parameters, loop.signals, log)
                with routine.when(~routine.call(retake, *arguments), is_rare=True):
                    note_first(log, LOST, cell)
        with (
            routine.when(may_be_lost.get(), is_rare=True),
            loop.cells() as cell,
            loop.lanes(~(self._size(loop) < _SOUND)) as lane,
        ):
            note_first(log, LOST, cell + lane)
        return routine

    def _spike(self, loop: Loop, cell: Value, start: Value, end: Value) -> None:
        """Log the spikes of cells with no reset, where a straight line puts the crossing."""
        (fires,), memory = _tested(loop.evaluate(_nodes(self.layout.by_flow)), self.layout.by_flow)
        before, (after,) = loop.get("margin"), loop.evaluate(self.layout.margins)
        with loop.lanes(fires) as lane:
            low, high = before.lane(lane), after.lane(lane)
            is_between = (low / (low - high) >= 0.0) & (low / (low - high) <= 1.0)
            log_spike(
                loop.more[0],
                cell + lane,
                is_between.select(start + (end - start) * low / (low - high), start),
            )
        loop.set("margin", 0, after)
        for row, value in memory.items():
            loop.set("memory", row, value)

    def _size(self, loop: Loop) -> Value:
        """A sum of squares, which is under `_SOUND` unless the cell has diverged."""
        parts = loop.evaluate([self.layout.graph.input("state", n) for n in range(len(self.layout.states))])
        parts += [gate * (LARGEST_STATE / LARGEST_GATE) for gate in loop.evaluate(self.layout.gates)]
        return functools.reduce(lambda total, x: x * x + total, parts[1:], parts[0] * parts[0])

    def _is_eventful(
        self, loop: Loop, at_start: Sequence[Value], start: Value, end: Value, size: Value | None
    ) -> Value:
        """Whether an event fired, after a kick or in the step, a refractory time ended, or `size` ran away.

        The memory of the other cells moves on.
        """
        layout = self.layout
        kicked, memory = _tested(at_start, layout.by_jump)
        loop.given |= {("memory", row): value for row, value in memory.items()}
        crossed, memory = _tested(loop.evaluate(_nodes(layout.by_flow)), layout.by_flow)
        flags = kicked[0].like(0) if size is None else ~(size < _SOUND)
        for index, event in enumerate(layout.events):
            flags |= kicked[index] | crossed[index]
            if event.refractory != 0:
                flags |= (loop.get("until", index) <= start) ^ (loop.get("until", index) < end)
        for row, value in memory.items():
            loop.set("memory", row, flags.select(loop.get("memory", row), value))
        return flags

    def _record(self) -> Routine:
        """Add each recorded variable to its row of a bin, given the bin and the length of its rows."""
        loop = self._loop("record", POINTER, INTEGER)
        sums, length = loop.more
        rows = [sums + length * index for index in range(len(self.layout.recorded))]
        with loop.cells(self.layout.recorded) as cell:
            for row, value in zip(rows, loop.evaluate(self.layout.recorded), strict=True):
                row.store(cell, row.load(cell, loop.vector) + value)
        return loop.routine
