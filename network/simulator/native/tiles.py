"""The vector loops over one tile of a population's cells, within a step."""

from collections.abc import Sequence

from dynalyze.compile.graph import Node
from dynalyze.compile.routines import INTEGER, POINTER, REAL, Routine, Value
from dynalyze.compile.vectors import VectorEmitter
from network.simulator.limits import LARGEST_GATE, LARGEST_STATE
from network.simulator.native.jumps import jump_routine
from network.simulator.native.layout import PHASES, START, TIME, Layout, Test
from network.simulator.native.logs import LOST, log_spike, note_first
from network.simulator.native.loops import FIRST, LAST, Loop
from network.simulator.native.resets import reset_routine


def _nodes(tests: Sequence[Test]) -> list[Node]:
    return [node for test in tests for node in (test.fires, *test.memory.values())]


def _tested(emitter: VectorEmitter, tests: Sequence[Test]) -> tuple[list[Value], dict[int, Value]]:
    """Whether each event fires, and the new rows of the memory."""
    values = dict(zip(_nodes(tests), emitter.evaluate(_nodes(tests)), strict=True))
    memory = {row: values[node] for test in tests for row, node in test.memory.items()}
    return [values[test.fires] > 0.5 for test in tests], memory


class Tiles:
    """The routines of one population. Each takes `Loop`'s arguments, then those in its docstring."""

    def __init__(self, module: list[Routine], layout: Layout, number: int) -> None:
        self.module, self.layout, self.number = module, layout, number
        self.stages = [self._stage(phase) for phase in range(PHASES)]
        self.publish = {states: self._publish(states) for states in ("state", "stage")}
        self.prime, self.detect = self._prime(), self._detect()
        self.record, self.jump = self._record(), jump_routine(module, layout, f"jump_{number}")

    def _loop(self, name: str, *more: str, result: str = "void") -> Loop:
        return Loop(self.module, self.layout, f"{name}_{self.number}", more, result)

    def _stage(self, phase: int) -> Routine:
        """One Runge-Kutta stage, given the factors of its slope in the next stage and in the whole step."""
        layout, loop = self.layout, self._loop(f"stage{phase}", REAL, REAL)
        loop.states, loop.phase = "state" if phase == FIRST else "stage", phase
        ahead, share = (factor.splat(layout.lanes) for factor in loop.more)
        with loop.cells_after_exponentials(layout.rates):
            for index, slope in enumerate(loop.evaluate(layout.rates)):
                start = loop.get("state", index)
                total = slope * share + (start if phase == FIRST else loop.get("total", index))
                if phase != LAST:
                    loop.set("stage", index, slope * ahead + start)
                    loop.set("total", index, total)
                    continue
                loop.set("state", index, total)
                if layout.has_resets:
                    loop.set("total", index, start)  # from which a step with a reset is taken again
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
                gate = loop.is_within(gate, LARGEST_GATE).select(gate, 0.0)
                sums.append(routine.summed(gate * loop.get("live")))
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

    def _detect(self) -> Routine:
        """Spikes and resets after a step, and any cell that diverged, given the spike log."""
        layout, loop = self.layout, self._loop("detect", POINTER)
        routine, (log,) = loop.routine, loop.more
        start, end = loop.signals.load(START), loop.signals.load(LAST * layout.signals + TIME)
        earlier = VectorEmitter(layout.graph, routine, layout.lanes, loop.emitter.read)
        if layout.has_resets:
            retake = reset_routine(self.module, layout, f"reset_{self.number}")
            earlier.hoist(_nodes(layout.by_jump))
        loop.phase = LAST
        with loop.cells([*_nodes(layout.by_flow), *layout.margins, *layout.gates]) as cell:
            if layout.has_resets:
                with loop.lanes(self._is_eventful(loop, earlier, start, end)) as lane:
                    arguments = (loop.block + lane, cell + lane, loop.parameters, loop.signals, log)
                    with routine.when(~routine.call(retake, *arguments)):
                        note_first(log, LOST, cell + lane)
            elif layout.events:
                self._spike(loop, cell, start, end)
            with loop.lanes(~self._is_sound(loop)) as lane:
                note_first(log, LOST, cell + lane)
        return routine

    def _spike(self, loop: Loop, cell: Value, start: Value, end: Value) -> None:
        """Log the spikes of cells with no reset, where a straight line puts the crossing."""
        (fires,), memory = _tested(loop.emitter, self.layout.by_flow)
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

    def _is_sound(self, loop: Loop) -> Value:
        checks = [loop.is_within(loop.get("state", n), LARGEST_STATE) for n in range(len(self.layout.states))]
        checks += [loop.is_within(gate, LARGEST_GATE) for gate in loop.evaluate(self.layout.gates)]
        for check in checks[1:]:
            checks[0] &= check
        return checks[0]

    def _is_eventful(self, loop: Loop, earlier: VectorEmitter, start: Value, end: Value) -> Value:
        """Whether an event fired, after a kick or in the step, or a refractory time ended in it.

        The memory of the other cells moves on.
        """
        layout = self.layout
        loop.states, loop.phase = "total", FIRST
        kicked, memory = _tested(earlier, layout.by_jump)
        loop.states, loop.phase, loop.given = "state", LAST, {("memory", k): v for k, v in memory.items()}
        crossed, memory = _tested(loop.emitter, layout.by_flow)
        flags, loop.given = ~self._is_sound(loop), {}
        for index, event in enumerate(layout.events):
            flags |= kicked[index] | crossed[index]
            if event.refractory != 0:
                until = loop.get("until", index)
                flags |= (until > start.splat(layout.lanes)) & (until < end.splat(layout.lanes))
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
