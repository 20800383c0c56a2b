"""Graph nodes to explicit vector instructions, which LLVM maps to AVX2, AVX-512 or NEON."""

import functools
import math
import sys
from collections.abc import Callable, Collection, Mapping, Sequence

from dynalyze.compile import elementary
from dynalyze.compile.emission import Emitter
from dynalyze.compile.graph import LEAVES, Graph, Node
from dynalyze.compile.routines import REAL, TRUTH, Routine, Value, literal
from dynalyze.compile.uniform import CellGraph

_INLINE: dict[str, Callable[..., Value]] = {
    "exp": elementary.exponential,
    "exp2": elementary.power_of_two,
    "falling": elementary.falling,
    "quotient": elementary.quotient,
    "cosh": elementary.hyperbolic_cosine,
    "tanh": elementary.hyperbolic_tangent,
}
# These hold while their first argument is within a range. A lane outside it goes to the C library.
_ANGLES, _POSITIVE = (-elementary.LARGEST_ANGLE, elementary.LARGEST_ANGLE), (sys.float_info.min, math.inf)
_RANGED: dict[str, tuple[Callable[..., Value], tuple[float, float]]] = {
    "sin": (elementary.sine, _ANGLES),
    "cos": (elementary.cosine, _ANGLES),
    "log": (elementary.logarithm, _POSITIVE),
    "pow": (elementary.power, _POSITIVE),
}


def lanes_for(features: str) -> int:
    """Two registers' worth, so that two chains of arithmetic hide each other's latency."""
    return 16 if "+avx512f" in features else 8 if "+avx" in features else 4


def vector_of(lanes: int, element: str = REAL) -> str:
    return element if lanes == 1 else f"<{lanes} x {element}>"


class VectorEmitter(Emitter):
    """Writes into a routine, for `lanes` cells at once. `read(array, index)` gives the graph's inputs."""

    flags = "contract"

    def __init__(self, graph: Graph, routine: Routine, lanes: int, read: Callable[[str, int], Value]):
        super().__init__(graph)
        self.routine, self.lanes, self.read = routine, lanes, read
        self.lines, self.declarations = routine.lines, routine.declarations
        self.real, self.truth = vector_of(lanes), vector_of(lanes, TRUTH)
        self.known: dict[Node, Value] = {}

    def constant(self, value: float) -> str:
        return literal(value, self.real)

    def load(self, array: str, index: int) -> str:
        return self.read(array, index).name

    def call(self, name: str, *arguments: str) -> str:
        values = [Value(self.routine, self.real, argument) for argument in arguments]
        if name in _INLINE:
            return _INLINE[name](*values).name
        if name in ("fabs", "sqrt", "floor", "ceil"):
            return self.routine.intrinsic(name, self.real, *values).name
        if self.lanes == 1:
            return super().call(name, *arguments)
        if name not in _RANGED:
            return self._lane_by_lane(name, values).name
        function, (low, high) = _RANGED[name]
        result = self.routine.variable(function(*values))
        is_outside = ~((values[0] > low) & (values[0] < high))
        with self.routine.when(is_outside.bits() > 0):
            result.set(is_outside.select(self._lane_by_lane(name, values), result.get()))
        return result.get().name

    def _lane_by_lane(self, name: str, values: Sequence[Value]) -> Value:
        result = "poison"
        for lane in map(self.routine.constant, range(self.lanes)):
            scalar = super().call(name, *(value.lane(lane).name for value in values))
            result = self.instruction(f"insertelement {self.real} {result}, double {scalar}, {lane}")
        return Value(self.routine, self.real, result)

    def evaluate(self, outputs: Sequence[Node]) -> list[Value]:
        """Write what the outputs need, but for the nodes that are known."""
        values = dict(self.known)
        rare = self.graph.rare if self.lanes > 1 and isinstance(self.graph, CellGraph) else set()
        return self._write(outputs, values, self._write_rare(outputs, values, rare))

    def _write_rare(
        self, outputs: Sequence[Node], values: dict[Node, Value], rare: Collection[Node]
    ) -> dict[Node, Value]:
        """What is seldom selected gets one branch, ahead of the rest, whose products then still fuse."""
        if not rare:
            return {}
        operations = {n: self.graph.nodes[n] for n in self.graph.needed(outputs, values) if n not in values}
        selects = {n: o[1:3] for n, o in operations.items() if o[0] == "select" and o[1] in rare}
        if not selects:
            return {}
        truths, nodes = zip(*selects.values(), strict=True)
        is_any = functools.reduce(Value.__or__, self._write(truths, values, {})).any()
        places = [self.routine.array(1, self.real) for _ in nodes]
        with self.routine.when(is_any, is_rare=True):
            for place, value in zip(places, self._write(nodes, dict(values), {}), strict=True):
                place.store(0, value)
        for truth in set(truths):  # comparing again is quicker than carrying a mask past the branch
            del values[truth]
        return {n: place.load(0, self.real) for n, place in zip(selects, places, strict=True)}

    def _write(
        self, outputs: Sequence[Node], values: dict[Node, Value], seldom: Mapping[Node, Value]
    ) -> list[Value]:
        for node in self.graph.needed(outputs, values):
            name, *arguments = self.graph.nodes[node]
            if node in values:
                continue
            if name == "constant":
                text = self.constant(*arguments)
            elif name == "input":
                text = self.load(*arguments)
            elif node in seldom:  # the code generator drops what was written for its usual first branch
                text = values[arguments[0]].select(seldom[node], values[arguments[2]]).name
            elif name == "and":
                text = (values[arguments[0]] & values[arguments[1]]).name
            else:
                text = self.operation(name, *(values[argument].name for argument in arguments))
            values[node] = Value(
                self.routine, self.truth if name in ("lt", "le", "eq", "and") else self.real, text
            )
        return [values[output] for output in outputs]

    def hoist(self, outputs: Sequence[Node]) -> None:
        """Compute here, once, all that the outputs need and that is the same for every cell."""
        graph = self.graph
        assert isinstance(graph, CellGraph)
        needed = graph.needed(outputs)
        nodes = [n for n in needed if graph.is_uniform[n] and graph.nodes[n][0] != "constant"]
        scalars = VectorEmitter(graph, self.routine, 1, self.read).evaluate(nodes)
        varying = [graph.nodes[n] for n in needed if not graph.is_uniform[n]]
        used = {*outputs, *(a for name, *arguments in varying if name not in LEAVES for a in arguments)}
        for node, scalar in zip(nodes, scalars, strict=True):
            self.known[node] = scalar.splat(self.lanes) if node in used else scalar
