"""A routine that loops over the blocks of one tile, with a population's graph at hand."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from dynalyze.compile.economy import EXPONENTIALS
from dynalyze.compile.graph import Node
from dynalyze.compile.routines import INTEGER, POINTER, TRUTH, Routine, Value
from dynalyze.compile.uniform import CellGraph
from dynalyze.compile.vectors import VectorEmitter, vector_of
from network.simulator.native.layout import PHASES, START, TILE, Layout

FIRST, MIDDLE, LAST = range(PHASES)
_MOST_KEPT = 12  # arrays on the stack, which should stay in the first cache


def _slow_parts(graph: CellGraph, outputs: Sequence[Node]) -> list[list[Node]]:
    """Each exponential alone, and then together those of their powers that the rest needs."""
    inner = [n for n in graph.needed(outputs) if not graph.is_uniform[n] and graph.nodes[n][0] != "input"]
    exponentials = [n for n in inner if graph.nodes[n][0] in EXPONENTIALS][:_MOST_KEPT]
    chain, used = {n for n in exponentials if graph.nodes[n][0] != "falling"}, set(outputs)
    for node in inner:
        name, *arguments = graph.nodes[node]
        if name == "mul" and chain.issuperset(arguments):
            chain.add(node)
        else:
            used.update(arguments)
    powers = sorted((chain & used).difference(exponentials))[: _MOST_KEPT - len(exponentials)]
    return [[node] for node in exponentials] + [powers] * bool(powers)


class Loop:
    """A routine whose first arguments are the blocks, a range of cells, the parameters and the signals."""

    def __init__(
        self, module: list[Routine], layout: Layout, name: str, more: Sequence[str], result: str = "void"
    ) -> None:
        self.routine = Routine(module, name, [POINTER, INTEGER, INTEGER, POINTER, POINTER, *more], result)
        self.blocks, self.first, self.last, self.parameters, self.signals, *self.more = self.routine.arguments
        self.layout, self.vector = layout, vector_of(layout.lanes)
        self.emitter = VectorEmitter(layout.graph, self.routine, layout.lanes, self._read)
        self.block, self.cell = self.blocks, self.first
        # The graph's states and inputs are read from these rows and this phase.
        self.states, self.phase = "state", FIRST
        self.given: dict[tuple[str, int], Value] = {}  # inputs that are not read from the block

    def _read(self, array: str, index: int) -> Value:
        if (array, index) in self.given:
            return self.given[array, index]
        if array == "parameter":
            return self.parameters.load(index)
        if array == "signal":
            return self.signals.load(index + (index != START) * self.phase * self.layout.signals)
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

    def is_live(self) -> Value:
        """Which lanes of the block hold a cell."""
        return self.cell.counting(self.layout.lanes) < self.last.splat(self.layout.lanes)

    @contextmanager
    def cells(self, nodes: Sequence[Node] = ()) -> Iterator[Value]:
        """Loop over the blocks, and yield the first cell of each. `nodes` will be evaluated inside."""
        self.emitter.hoist(nodes)
        with self.routine.loop(self.first, self.last, self.layout.lanes) as cell:
            self.block, self.cell = self.blocks + cell * self.layout.rows, cell
            yield cell

    @contextmanager
    def cells_after_exponentials(self, nodes: Sequence[Node]) -> Iterator[Value]:
        """Like `cells`, but exponentials and their powers first get short loops of their own.

        In one long loop the processor would wait on each exponential before it could start the rest.
        """
        graph, known, kept = self.layout.graph, self.emitter.known, dict[Node, Value]()
        self.emitter.hoist(nodes)

        def recall(cell: Value, outputs: Sequence[Node]) -> None:
            used = [node for node in graph.needed(outputs, kept) if node in kept]
            known.update({node: kept[node].load(cell - self.first, self.vector) for node in used})

        for group in _slow_parts(graph, nodes):
            arrays = [self.routine.array(TILE // self.layout.lanes, self.vector) for _ in group]
            with self.cells() as cell:
                recall(cell, group)
                for array, value in zip(arrays, self.evaluate(group), strict=True):
                    array.store(cell - self.first, value)
            kept.update(zip(group, arrays, strict=True))
        with self.cells() as cell:
            recall(cell, nodes)
            yield cell

    @contextmanager
    def lanes(self, flags: Value) -> Iterator[Value]:
        """Loop over the block's real cells whose flag is set, which is rare."""
        with (
            self.routine.when(flags.any(), is_rare=True),
            _set_bits(flags.bits()) as lane,
            self.routine.when(self.cell + lane < self.last),
        ):
            yield lane


@contextmanager
def _set_bits(bits: Value) -> Iterator[Value]:
    """Loop over the places of the bits that are 1."""
    routine = bits.routine
    with routine.loop(0, 2**62):
        routine.stop_if((left := routine.carried(bits)).value.equals(0))
        left.hand_on(left.value & left.value - 1)
        yield routine.external("llvm.cttz.i64", INTEGER, left.value, routine.constant(1, TRUTH))


class Postponed:
    """Cells that a loop sets aside for work after it, so that it needs no branch and keeps its registers.

    Each block has a bit for each lane, in whole bytes.
    """

    def __init__(self, loop: Loop) -> None:
        self._loop, self._width = loop, max(loop.layout.lanes, 8)
        self._words = loop.routine.array(loop.layout.span // loop.layout.lanes * self._width // 64, INTEGER)
        self._cells_in_word = 64 // self._width * loop.layout.lanes
        self._words.store((loop.last - loop.first - 1) / self._cells_in_word, loop.routine.constant(0))

    def add(self, flags: Value) -> None:
        """Call this once, inside the loop."""
        loop, type = self._loop, f"i{self._width}"
        block = loop.routine.summed(loop.routine.constant(1))
        self._words.offset(block, type).store(0, flags.bits().cast("trunc", type))

    @contextmanager
    def cells(self) -> Iterator[Value]:
        loop, lanes = self._loop, self._loop.layout.lanes
        with (
            loop.routine.loop(loop.first, loop.last, self._cells_in_word) as first,
            _set_bits(self._words.load((first - loop.first) / self._cells_in_word, INTEGER)) as bit,
        ):
            cell = first + bit / self._width * lanes + bit % self._width
            with loop.routine.when(cell < loop.last):
                yield cell
