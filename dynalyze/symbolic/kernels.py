"""A model's compiled right-hand side and derivatives, each built when it is first needed.

A kernel reads three arrays. `x` holds the states. `p` holds the parameters, then time, then one mode for
each switch (the argument of a max, abs, comparison and so on): 0 lets the switch follow its sign, and 1 or
-1 holds it on that side, which makes the model smooth. `d` holds directions for derivatives.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from dynalyze.compile.compiled import compiled, run_kernel
from dynalyze.compile.derivatives import along, gradients
from dynalyze.compile.emission import kernel_module
from dynalyze.compile.graph import Graph, Node
from dynalyze.compile.jit import compile_module
from dynalyze.compile.terms import Terms, nodes_of, terms_of
from dynalyze.symbolic.expressions import dependencies
from dynalyze.symbolic.lowering import Lowering
from dynalyze.symbolic.singularities import Regulariser

Array = NDArray[np.float64]
Shapes = tuple[tuple[str, tuple[int, ...]], ...]
_LONGEST_OPTIMISED = 20_000  # instructions; past this, compiling would take longer than any use


@compiled
def _evaluate(address: int, x: Array, p: Array, d: Array, out: Array, width: int, count: int) -> None:
    """`width` is that of one p, and `count` the number of points."""
    if len(p) == width:
        run_kernel(address, count, x, p, d, out)
    for k in range(count if len(p) > width else 0):
        run_kernel(address, 1, x[k * (len(x) // count) :], p[k * width :], d, out[k * (len(out) // count) :])


class Kernel:
    """One compiled function, at `address`, with `size` outputs and `directions` entries in `d`.

    One that `is_rare` compiles five times as fast, and takes up to half as long again for the same numbers.
    """

    def __init__(self, source: str, size: int, directions: int, is_rare: bool = False) -> None:
        level = 0 if is_rare or source.count("\n") >= _LONGEST_OPTIMISED else 1
        self.address: int = compile_module(source, level).get_function_address("kernel")
        self.size = size
        self._no_direction = np.zeros(directions)

    def __call__(self, x: Array, p: Array, d: Array | None = None) -> Array:
        """Shape (..., size), from x of shape (..., states) and either one p or one for each point."""
        x, p, out = np.asarray(x, float), np.asarray(p, float), np.empty((*np.shape(x)[:-1], self.size))
        d = self._no_direction if d is None else np.asarray(d, float).ravel()
        _evaluate(self.address, x.ravel(), p.ravel(), d, out.ravel(), p.shape[-1], x.size // x.shape[-1])
        return out


class _SwitchedLowering(Lowering):
    """Gives each switch a mode in `p`, while `is_open`."""

    def __init__(self, graph: Graph, inputs: Mapping[str, Node], first_mode: int) -> None:
        super().__init__(graph, inputs)
        self.first_mode, self.is_open = first_mode, True
        self.modes: dict[Node, Node] = {}

    def switch(self, node: Node) -> Node:
        g = self.graph
        if node not in self.modes and self.is_open:
            self.modes[node] = g.input("p", self.first_mode + len(self.modes))
        mode = self.modes.get(node)
        return node if mode is None else g.select(g.node("eq", mode, g.zero), node, mode)


class Kernels:
    """The kernels of one set of equations, for n states and m parameters."""

    def __init__(
        self,
        states: Sequence[str],
        parameters: Sequence[str],
        equations: Mapping[str, sp.Expr],
        definitions: Mapping[str, sp.Expr],
    ) -> None:
        self._graph = g = Graph()
        self._x = [g.input("x", index) for index in range(len(states))]
        self._p = [g.input("p", index) for index in range(len(parameters) + 1)]
        inputs = dict(zip([*states, *parameters, "t"], [*self._x, *self._p], strict=True))
        self._regular = Regulariser(definitions)
        self._lower = _SwitchedLowering(g, inputs, len(self._p))
        rates, named = [self._regular(value) for value in equations.values()], self._regular.definitions
        used = dependencies(named, rates)  # a kink in a definition that is only shown is no switch
        self._lower.define({name: value for name, value in named.items() if name in used})
        self._f = [self._lower(rate) for rate in rates]
        self._lower.is_open = False
        self._lower.define({name: value for name, value in named.items() if name not in used})
        self.switch_count = len(self._lower.modes)
        self._quantities: dict[tuple[sp.Expr, ...], Kernel] = {}
        self._declared: dict[tuple[Any, ...], tuple[Kernel, int, NDArray[np.int64]]] = {}

    def vector(self, parameters: Mapping[str, float], t: float = 0.0) -> Array:
        """The array `p`, with every switch free."""
        return np.array([*parameters.values(), t, *[0.0] * self.switch_count])

    def over(self, kernel: Kernel, x: Array, parameters: Mapping[str, float], t: ArrayLike) -> Array:
        """Evaluate a kernel at states and times that broadcast together."""
        p, times = self.vector(parameters), np.asarray(t, dtype=float)
        if times.ndim:
            shape = np.broadcast_shapes(x.shape[:-1], times.shape)
            x, p = np.broadcast_to(x, (*shape, x.shape[-1])), np.tile(p, (*shape, 1))
        p[..., len(parameters)] = times
        return kernel(x, p)

    def _compile(
        self,
        outputs: list[Node],
        groups: Sequence[int] | None = None,
        directions: int = 0,
        width: int = 0,
        is_rare: bool = False,
    ) -> Kernel:
        source = kernel_module(self._graph, outputs, groups or range(len(outputs)), width or len(self._x))
        return Kernel(source, len(outputs), directions, is_rare)

    def _direction(self, inputs: list[Node], offset: int = 0) -> dict[Node, Node]:
        return {node: self._graph.input("d", offset + index) for index, node in enumerate(inputs)}

    @cached_property
    def _entries(self) -> list[tuple[int, int, Node]]:
        seeds = {node: {column: self._graph.one} for column, node in enumerate(self._x)}
        rows = gradients(self._graph, self._f, seeds)
        return [(row, column, node) for row, entries in enumerate(rows) for column, node in entries.items()]

    @cached_property
    def _linearisation(self) -> tuple[list[Node], list[int]]:
        by_parameter = along(self._graph, self._f, self._direction(self._p[:-1]))
        rows = list(range(len(self._f)))
        nodes = [*self._f, *(node for *_, node in self._entries), *by_parameter]
        return nodes, [*rows, *(row for row, *_ in self._entries), *rows]

    def graphs(self) -> tuple[Graph, list[Node], list[tuple[int, int, Node]]]:
        """For other code generators: the graph, f, and (row, column, node) for each entry of df/dx."""
        return self._graph, self._f, self._entries

    @cached_property
    def pattern(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Rows and columns of the Jacobian's entries that are not always zero, sorted by row."""
        rows, columns = (np.array([entry[k] for entry in self._entries], dtype=np.int64) for k in (0, 1))
        return rows, columns

    @cached_property
    def operations(self) -> set[str]:
        """The names of the graph's operations that f uses."""
        return {self._graph.nodes[node][0] for node in self._graph.needed(self._f)}

    @cached_property
    def rhs(self) -> Kernel:
        """f."""
        return self._compile(self._f)

    @cached_property
    def jacobian(self) -> Kernel:
        """f, the entries of df/dx in the order of `pattern`, and df/dp·q. d is q (m)."""
        return self._compile(*self._linearisation, directions=len(self._p) - 1)

    @cached_property
    def second(self) -> Kernel:
        """The derivative of `jacobian`'s outputs along (u, r). d is q (m), u (n), r (m)."""
        nodes, groups = self._linearisation
        m = len(self._p) - 1
        moved = along(self._graph, nodes, self._direction([*self._x, *self._p[:-1]], m))
        return self._compile(moved, groups, len(self._x) + 2 * m, is_rare=True)

    @cached_property
    def third(self) -> Kernel:
        """The third derivative of f along one direction of the states. d is u (n)."""
        nodes = self._f
        for _ in range(3):
            nodes = along(self._graph, nodes, self._direction(self._x))
        return self._compile(nodes, directions=len(self._x), is_rare=True)

    @cached_property
    def switches(self) -> Kernel:
        """The value whose sign decides each switch."""
        return self._compile(list(self._lower.modes))

    def quantities(self, expressions: tuple[sp.Expr, ...]) -> Kernel:
        """Any expressions in the model's names."""
        if expressions not in self._quantities:
            self._quantities[expressions] = self._compile(
                [self._lower(self._regular(e)) for e in expressions]
            )
        return self._quantities[expressions]

    def declared(
        self, residual: Callable[..., Any], free: tuple[int, ...], unknowns: Shapes, given: Shapes
    ) -> tuple[Kernel, int, NDArray[np.int64]]:
        """A kernel for residuals and their derivatives, the number of residuals, and the derivatives' places.

        `residual(flow, **parts)` gets terms: the unknowns, which lie in x, and the given arrays, in d.
        `flow(states, values)` is f, with `values` for the parameters at `free`. It also takes the time `t`,
        and other expressions to give in place of f, as `of`.
        """
        key, g = (residual, free, unknowns, given), self._graph
        if key in self._declared:
            return self._declared[key]

        def flow(states: Any, values: Any = (), t: Any = (), of: Sequence[sp.Expr] = ()) -> Terms:
            changes = dict(zip(self._x, nodes_of(g, states), strict=True))
            changes |= zip((self._p[index] for index in free), nodes_of(g, values), strict=False)
            changes |= zip(self._p[-1:], nodes_of(g, t), strict=False)
            return terms_of(g, g.substituted([self._lower(self._regular(e)) for e in of] or self._f, changes))

        inputs: dict[str, list[Node]] = {"x": [], "d": []}
        parts = {}
        for (array, nodes), shapes in zip(inputs.items(), (unknowns, given), strict=True):
            for name, shape in shapes:
                new = [g.input(array, len(nodes) + index) for index in range(math.prod(shape))]
                parts[name] = terms_of(g, new).reshape(shape)[()]
                nodes += new
        outputs = nodes_of(g, residual(flow, **parts))
        slopes = gradients(g, outputs, {node: {column: g.one} for column, node in enumerate(inputs["x"])})
        rows, columns, entries = zip(
            *((i, *e) for i, row in enumerate(slopes) for e in row.items()), strict=True
        )
        groups = [*range(len(outputs)), *rows]
        kernel = self._compile([*outputs, *entries], groups, len(inputs["d"]), len(inputs["x"]))
        return self._declared.setdefault(
            key, (kernel, len(outputs), np.array([rows, columns], dtype=np.int64))
        )
