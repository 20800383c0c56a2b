"""Graph nodes with arithmetic, so that equations can be written as formulas on NumPy arrays of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynalyze.compile.derivatives import along
from dynalyze.compile.graph import Graph, Node

Terms = NDArray[Any]


def _operator(method: Callable[[Graph, Node, Node], Node], is_reflected: bool = False) -> Any:
    def apply(term: "Term", other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        pair = nodes_of(term.graph, [other, term] if is_reflected else [term, other])
        return Term(term.graph, method(term.graph, *pair))

    return apply


def _function(name: str) -> Any:
    return lambda term: Term(term.graph, term.graph.node(name, term.node))


@dataclass(frozen=True, slots=True)
class Term:
    """A number that is yet to be computed. `np.exp`, `np.log`, `np.sqrt`, `np.sin` and `np.cos` take it."""

    graph: Graph
    node: Node

    __add__ = __radd__ = _operator(Graph.add)
    __mul__ = __rmul__ = _operator(Graph.mul)
    __sub__, __rsub__ = _operator(Graph.sub), _operator(Graph.sub, True)
    __truediv__, __rtruediv__ = _operator(Graph.div), _operator(Graph.div, True)
    exp, log, sqrt, sin, cos = map(_function, ("exp", "log", "sqrt", "sin", "cos"))

    def __neg__(self) -> "Term":
        return Term(self.graph, self.graph.neg(self.node))


def terms_of(graph: Graph, nodes: list[Node]) -> Terms:
    """The nodes as an array of terms."""
    return np.array([Term(graph, node) for node in nodes], dtype=object)


def nodes_of(graph: Graph, terms: Any) -> list[Node]:
    """The nodes of terms and numbers, in any nest of lists and arrays."""
    if isinstance(terms, list | tuple | np.ndarray):
        return [node for each in terms for node in nodes_of(graph, each)]
    return [terms.node if isinstance(terms, Term) else graph.constant(terms)]


def derivative(outputs: Terms, unknowns: Terms, direction: Any) -> Terms:
    """The change in the outputs as some of a curve's unknowns move along a direction."""
    graph = unknowns[0].graph
    moves = dict(zip(nodes_of(graph, unknowns), nodes_of(graph, direction), strict=True))
    return terms_of(graph, along(graph, nodes_of(graph, outputs), moves))
