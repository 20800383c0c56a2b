"""The vector loops over one tile of a population's cells."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from dynalyze.compile.graph import Node
from dynalyze.compile.routines import INTEGER, POINTER, REAL, Routine, Value
from dynalyze.compile.vectors import VectorEmitter, vector_of
from network.simulator.limits import LARGEST_GATE, LARGEST_STATE
from network.simulator.native.layout import PHASES, START, TILE, TIME, Layout
from network.simulator.native.resets import crossed, log_spike, reset_routine, side

FIRST, MIDDLE, LAST = range(PHASES)
_MOST_KEPT = 12  # arrays on the stack, which should stay in the first cache


class _Loop:
    """A routine whose first arguments are the blocks, a range of cells, the parameters and the signals."""

    def __init__(
        self, module: list[Routine], layout: Layout, name: str, more: Sequence[str], result: str = "void"
    ) -> None:
        self.routine = Routine(module, name, [POINTER, INTEGER, INTEGER, POINTER, POINTER, *more], result)
        self.blocks, self.first, self.last, self.parameters, self.signals, *self.more = self.routine.arguments
        self.layout, self.vector = layout, vector_of(layout.lanes)
        self.emitter = VectorEmitter(layout.graph, self.routine, layout.lanes, self._read)
        self.block = self.blocks
        # The graph's states and inputs are read from these rows and this phase.
        self.states, self.phase = "state", FIRST

    def _read(self, array: str, index: int) -> Value:
        if array == "parameter":
            return self.parameters.load(index)
        if array == "signal":
            return self.signals.load(self.phase * self.layout.signals + index)
        if array == "gathered":
            return self.get(array, PHASES * index + self.phase)
        return self.get(self.states if array == "state" else array, index)

    def get(self, kind: str, index: int = 0) -> Value:
        return self.block.load(self.layout.at(kind, index), self.vector)

    def set(self, kind: str, index: int, value: Value) -> None:
        self.block.store(self.layout.at(kind, index), value)

    def evaluate(self, nodes: Sequence[Node]) -> list[Value]:
        return self.emitter.evaluate(nodes)

    def is_within(self, value: Value, bound: float) -> Value:
        return self.routine.intrinsic("fabs", self.vector, value) < bound

    @contextmanager
    def cells(self, nodes: Sequence[Node] = ()) -> Iterator[Value]:
        """Loop over the blocks, and yield the first cell of each. `nodes` will be evaluated inside."""
        self.emitter.hoist(nodes)
        with self.routine.loop(self.first, self.last, self.layout.lanes) as cell:
            self.block = self.blocks + cell * self.layout.rows
            yield cell

    @contextmanager
    def cells_after_exponentials(self, nodes: Sequence[Node]) -> Iterator[Value]:
        """Like `cells`, but each exponential first gets a short loop of its own.

        In one long loop the processor would wait on each exponential before it could start the rest.
        """
        graph, known, kept = self.layout.graph, self.emitter.known, dict[Node, Value]()
        wanted = [n for n in graph.needed(nodes) if graph.nodes[n][0] == "exp" and not graph.is_uniform[n]]
        self.emitter.hoist(nodes)
        for node in wanted[:_MOST_KEPT]:
            kept[node] = self.routine.array(TILE // self.layout.lanes, self.vector)
            with self.cells() as cell:
                kept[node].store(cell - self.first, *self.evaluate([node]))
        with self.cells() as cell:
            known |= {node: array.load(cell - self.first, self.vector) for node, array in kept.items()}
            yield cell

    @contextmanager
    def lanes(self, flags: Value) -> Iterator[Value]:
        """Loop over the block's real cells whose flag is set, which is rare."""
        routine = self.routine
        bits = flags.cast("bitcast", f"i{self.layout.lanes}").cast("zext", INTEGER)
        with routine.when(bits > 0), routine.loop(0, self.layout.lanes) as lane:
            is_set = (routine.value(INTEGER, f"lshr {bits}, {lane.name}") & 1) > 0
            with routine.when(is_set & (self.block.load(lane + self.layout.at("live")) > 0)):
                yield lane


class Tiles:
    """The routines of one population. Each takes `_Loop`'s arguments, then those in its docstring."""

    def __init__(self, module: list[Routine], layout: Layout, number: int) -> None:
        self.module, self.layout, self.number = module, layout, number
        self.stages = [self._stage(phase) for phase in range(PHASES)]
        self.publish = {states: self._publish(states) for states in ("state", "stage")}
        self.prime, self.detect = self._prime(), self._detect()
        self.record, self.nudge = self._record(), self._nudge()

    def _loop(self, name: str, *more: str, result: str = "void") -> _Loop:
        return _Loop(self.module, self.layout, f"{name}_{self.number}", more, result)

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
        """Note on which side of each threshold the cells start."""
        layout, loop = self.layout, self._loop("prime")
        with loop.cells(layout.conditions):
            for index, value in enumerate(loop.evaluate(layout.conditions)):
                loop.set("before", index, side(layout, index, value))
        return loop.routine

    def _detect(self) -> Routine:
        """Spikes and resets after a step, given the spike log. Returns a cell that diverged, or -1."""
        layout, loop = self.layout, self._loop("detect", POINTER, result=INTEGER)
        routine, (log,) = loop.routine, loop.more
        lost = routine.variable(routine.constant(-1))
        loop.phase = LAST
        start, end = loop.signals.load(START), loop.signals.load(LAST * layout.signals + TIME)
        earlier = VectorEmitter(layout.graph, routine, layout.lanes, loop.emitter.read)
        if layout.has_resets:
            retake = reset_routine(self.module, layout, f"reset_{self.number}")
            loop.phase = FIRST
            earlier.hoist(layout.conditions)
            loop.phase = LAST
        with loop.cells([*layout.conditions, *layout.gates]) as cell:
            if layout.has_resets:
                with loop.lanes(self._is_eventful(loop, earlier, start, end)) as lane:
                    arguments = (loop.block + lane, cell + lane, loop.parameters, loop.signals, log)
                    with routine.when(~routine.call(retake, *arguments) & (lost.get() < 0)):
                        lost.set(cell + lane)
            conditions = loop.evaluate(layout.conditions)
            if not layout.has_resets:
                before = loop.get("before")
                with loop.lanes(crossed(before, conditions[0], 1)) as lane:
                    low, high = before.lane(lane), conditions[0].lane(lane)
                    log_spike(log, cell + lane, start + (end - start) * low / (low - high))
            for index, value in enumerate(conditions):
                loop.set("before", index, side(layout, index, value))
            with loop.lanes(~self._is_sound(loop)) as lane, routine.when(lost.get() < 0):
                lost.set(cell + lane)
        routine.leave(lost.get())
        return routine

    def _is_sound(self, loop: _Loop) -> Value:
        checks = [loop.is_within(loop.get("state", n), LARGEST_STATE) for n in range(len(self.layout.states))]
        checks += [loop.is_within(gate, LARGEST_GATE) for gate in loop.evaluate(self.layout.gates)]
        for check in checks[1:]:
            checks[0] &= check
        return checks[0]

    def _is_eventful(self, loop: _Loop, earlier: VectorEmitter, start: Value, end: Value) -> Value:
        """Whether a threshold was crossed, by a kick or in the step, or a refractory time ended in it."""
        layout = self.layout
        flags, after = ~self._is_sound(loop), loop.evaluate(layout.conditions)
        loop.states, loop.phase = "total", FIRST
        kicked = earlier.evaluate(layout.conditions)
        loop.states, loop.phase = "state", LAST
        for index, event in enumerate(layout.events):
            until = loop.get("until", index)
            flags |= crossed(loop.get("before", index), kicked[index], event.direction)
            flags |= crossed(kicked[index], after[index], event.direction)
            flags |= (until > start.splat(layout.lanes)) & (until < end.splat(layout.lanes))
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

    def _nudge(self) -> Routine:
        """Move states between steps, given an array over all cells for each kicked and each noisy state."""
        layout = self.layout
        states = [*layout.kicked, *layout.system.noise]
        loop = self._loop("nudge", *[POINTER] * len(states))
        now = loop.signals.load(LAST * layout.signals + TIME).splat(layout.lanes)
        with loop.cells() as cell:
            for state, changes in zip(states, loop.more, strict=True):
                change, index = changes.load(cell, loop.vector), layout.states.index(state)
                changes.store(cell, change.like(0.0))
                for event in layout.system.holders(state):
                    change = (loop.get("until", event) <= now).select(change, 0.0)
                loop.set("state", index, loop.get("state", index) + change)
        return loop.routine
