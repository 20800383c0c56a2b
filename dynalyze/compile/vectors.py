"""Graph nodes to explicit vector instructions, which LLVM maps to AVX2, AVX-512 or NEON."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from dynalyze.compile.emission import Emitter
from dynalyze.compile.graph import LEAVES, Graph, Node
from dynalyze.compile.routines import INTEGER, REAL, TRUTH, Routine, Value, literal
from dynalyze.compile.uniform import CellGraph

# Adding this rounds to an integer k, and leaves the biased exponent of 2**(k - 1) in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + 1022


@functools.cache
def _exp_coefficients() -> list[float]:
    """exp(r) for |r| < ln(2)/2, to rounding error: its Taylor series, economised to degree 11."""
    reach = math.log(2) / 2
    tail = [0.0] * 12 + [reach**k / math.factorial(k) for k in range(12, 20)]
    folded = np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.poly2cheb(tail)[:12])
    return [1 / math.factorial(k) + float(folded[k]) / reach**k for k in range(12)]


def exponential(x: Value) -> Value:
    """exp(x) with no call. It overflows to infinity and passes NaN on; it underflows only to 3e-308."""
    x = (x > 710.0).select(x.like(710.0), x)
    x = (x < -708.0).select(x.like(-708.0), x)
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    r = k * -math.log(2) + x  # its error is no larger than that of rounding x itself
    # The even and the odd terms are two independent chains. The factor 2 makes up for 2**(k - 1).
    square, c = r * r, [2 * coefficient for coefficient in _exp_coefficients()]
    even, odd = x.like(c[10]), x.like(c[11])
    for degree in range(8, -1, -2):
        even, odd = even * square + c[degree], odd * square + c[degree + 1]
    bits = shifted.cast("bitcast", x.type.replace(REAL, INTEGER))
    scale = x.routine.value(bits.type, f"shl {bits}, {literal(52, bits.type)}").cast("bitcast", x.type)
    return (odd * r + even) * scale


def hyperbolic_cosine(x: Value) -> Value:
    return exponential(x - math.log(2)) + exponential(x.like(-math.log(2)) - x)


def hyperbolic_tangent(x: Value) -> Value:
    """By its series where the closed form would cancel."""
    square, series = x * x, x.like(62 / 2835)
    for coefficient in (-17 / 315, 2 / 15, -1 / 3, 1):
        series = series * square + coefficient
    return (square < 0.002).select(x * series, x.like(1.0) - x.like(2.0) / (exponential(x + x) + 1.0))


# The C library's functions take one number at a time, so the usual ones are built on exp.
_INLINE = {"exp": exponential, "cosh": hyperbolic_cosine, "tanh": hyperbolic_tangent}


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
        if name in ("sqrt", "floor", "ceil"):
            return self.routine.intrinsic(name, self.real, *values).name
        if self.lanes == 1:
            return super().call(name, *arguments)
        result = "poison"
        for lane in map(self.routine.constant, range(self.lanes)):
            scalar = super().call(name, *(value.lane(lane).name for value in values))
            result = self.instruction(f"insertelement {self.real} {result}, double {scalar}, {lane}")
        return result

    def evaluate(self, outputs: Sequence[Node]) -> list[Value]:
        """Write what the outputs need, but for the nodes that are known."""
        values = dict(self.known)
        for node in self.graph.needed(outputs):
            name, *arguments = self.graph.nodes[node]
            if node in values:
                continue
            if name == "constant":
                text = self.constant(*arguments)
            elif name == "input":
                text = self.load(*arguments)
            else:
                text = self.operation(name, *(values[argument].name for argument in arguments))
            values[node] = Value(self.routine, self.truth if name in ("lt", "le", "eq") else self.real, text)
        return [values[output] for output in outputs]

    def hoist(self, outputs: Sequence[Node]) -> None:
        """Compute here, once, all that the outputs need and that is the same for every cell."""
        graph = self.graph
        assert isinstance(graph, CellGraph)
        nodes = [n for n in graph.needed(outputs) if graph.is_uniform[n] and graph.nodes[n][0] != "constant"]
        scalars = VectorEmitter(graph, self.routine, 1, self.read).evaluate(nodes)
        varying = [graph.nodes[n] for n in graph.needed(outputs) if not graph.is_uniform[n]]
        used = {*outputs, *(a for name, *arguments in varying if name not in LEAVES for a in arguments)}
        for node, scalar in zip(nodes, scalars, strict=True):
            self.known[node] = scalar.splat(self.lanes) if node in used else scalar
