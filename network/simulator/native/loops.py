"""A routine that loops over the blocks of one tile, with a population's graph at hand."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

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
        bits = flags.bits()
        with routine.when(bits > 0), routine.loop(0, self.layout.lanes) as lane:
            is_set = (bits >> lane & 1) > 0
            with routine.when(is_set & (self.block.load(lane + self.layout.at("live")) > 0)):
                yield lane
