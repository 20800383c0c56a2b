"""A routine that loops over the blocks of one tile, with a population's graph at hand."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from dynalyze.compile.graph import Node
from dynalyze.compile.routines import INTEGER, POINTER, Routine, Value
from dynalyze.compile.vectors import VectorEmitter, vector_of
from network.simulator.native.layout import PHASES, TILE, Layout

FIRST, MIDDLE, LAST = range(PHASES)
_MOST_KEPT = 12  # arrays on the stack, which should stay in the first cache


class Loop:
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
        self.given: dict[tuple[str, int], Value] = {}  # inputs that are not read from the block

    def _read(self, array: str, index: int) -> Value:
        if (array, index) in self.given:
            return self.given[array, index]
        if array == "parameter":
            return self.parameters.load(index)
        if array == "signal":
            return self.signals.load(self.phase * self.layout.signals + index)
        if array == "gathered":
            return self.get(array, PHASES * index + self.phase)
        return self.get(self.states if array in ("state", "still") else array, index)

    def get(self, kind: str, index: int = 0) -> Value:
        return self.block.load(self.layout.at(kind, index), self.vector)

    def set(self, kind: str, index: int, value: Value) -> None:
        self.block.store(self.layout.at(kind, index), value)

    def evaluate(self, nodes: Sequence[Node]) -> list[Value]:
        return self.emitter.evaluate(nodes)

    def evaluator(self, nodes: Sequence[Node], phase: int) -> Callable[[Sequence[Value]], list[Value]]:
        """Call this before the loop. Inside it, the result gives the nodes in a phase, at any states."""
        emitter = VectorEmitter(self.layout.graph, self.routine, self.layout.lanes, self._read)

        def in_phase(work: Callable[[Sequence[Node]], Any], states: Sequence[Value]) -> Any:
            usual = self.phase, self.given
            self.phase, self.given = phase, {("state", index): value for index, value in enumerate(states)}
            result = work(nodes)
            self.phase, self.given = usual
            return result

        in_phase(emitter.hoist, ())
        return partial(in_phase, emitter.evaluate)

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

        def recall(cell: Value, outputs: Sequence[Node]) -> None:
            used = [node for node in graph.needed(outputs) if node in kept]
            known.update({node: kept[node].load(cell - self.first, self.vector) for node in used})

        for node in wanted[:_MOST_KEPT]:
            array = self.routine.array(TILE // self.layout.lanes, self.vector)
            with self.cells() as cell:
                recall(cell, [node])
                array.store(cell - self.first, *self.evaluate([node]))
            kept[node] = array
        with self.cells() as cell:
            recall(cell, nodes)
            yield cell

    @contextmanager
    def lanes(self, flags: Value) -> Iterator[Value]:
        """Loop over the block's real cells whose flag is set, which is rare."""
        routine = self.routine
        bits = flags.bits()
        with routine.when(bits > 0), routine.loop(0, self.layout.lanes):
            routine.stop_if((left := routine.carried(bits)).value.equals(0))
            left.hand_on(left.value & left.value - 1)
            routine.declarations.add("declare i64 @llvm.cttz.i64(i64, i1)")
            lane = routine.value(INTEGER, f"call i64 @llvm.cttz.i64({left.value}, i1 true)")
            with routine.when(self.block.load(lane + self.layout.at("live")) > 0):
                yield lane
