"""A graph that knows which of its nodes are the same in every lane of a vector."""

import functools
from typing import Any

from dynalyze.compile.graph import LEAVES, Graph, Node

UNIFORM_INPUTS = ("parameter", "signal")  # the same for all the cells of a population


class CellGraph(Graph):
    """Knows which nodes are the same for all cells, and gathers such factors so they leave the loop."""

    def __init__(self) -> None:
        self.is_uniform: list[bool] = []
        self.rare: set[Node] = set()  # truths that seldom hold in any lane
        super().__init__()

    def node(self, *operation: Any) -> Node:
        node = super().node(*self._compared(*operation) if operation[0] in ("lt", "le") else operation)
        if node == len(self.is_uniform):
            name, *arguments = self.nodes[node]
            if name in LEAVES:
                self.is_uniform.append(name == "constant" or arguments[0] in UNIFORM_INPUTS)
            else:
                self.is_uniform.append(all(self.is_uniform[argument] for argument in arguments))
        return node

    def _compared(self, name: str, a: Node, b: Node) -> tuple[str, Node, Node]:
        """0 < x + u as -u < x, which is the same unless a product would have been fused with the sum."""
        kind, *terms = self.nodes[b]
        if a != self.zero or kind not in ("add", "sub") or any(self.nodes[n][0] == "mul" for n in terms):
            return name, a, b
        if kind == "sub":
            return name, terms[1], terms[0]
        varying, other = sorted(terms, key=self.is_uniform.__getitem__)
        return (name, self.neg(other), varying) if self.is_uniform[other] else (name, a, b)

    def factors(self, node: Node) -> tuple[Node, Node]:
        """(uniform, varying), whose product is the node."""
        if self.is_uniform[node]:
            return node, self.one
        name, *arguments = self.nodes[node]
        if name == "neg":
            uniform, varying = self.factors(arguments[0])
            return self.neg(uniform), varying
        if name == "mul":
            for uniform, varying in (arguments, arguments[::-1]):
                if self.is_uniform[uniform]:
                    return uniform, varying
        return self.one, node

    def mul(self, a: Node, b: Node) -> Node:
        (u, x), (v, y) = self.factors(a), self.factors(b)
        return super().mul(super().mul(u, v), super().mul(x, y))

    def div(self, a: Node, b: Node) -> Node:
        (u, x), (v, y) = self.factors(a), self.factors(b)
        return self.mul(super().div(u, v), super().div(x, y))

    def is_near_zero(self, node: Node, reach: float) -> Node:
        """A truth that is taken to be rare: what is selected by it is computed only when it holds."""
        self.rare.add(truth := self.node("lt", self.node("fabs", node), self.constant(reach)))
        return truth

    def is_one(self, node: Node) -> Node:
        """The truth that a 0 or 1 stands for. It may be an "and", which only vector code takes."""
        name, *arguments = self.nodes[node]
        if name == "select" and arguments[1:] == [self.one, self.zero]:
            return arguments[0]
        if name == "mul" and all(self.nodes[factor][2:] == (self.one, self.zero) for factor in arguments):
            return self.node("and", *map(self.is_one, arguments))
        return self.node("lt", self.constant(0.5), node)

    def total(self, terms: list[Node]) -> Node:
        # A chain lets each product fuse with its addition.
        ordered = sorted(terms, key=lambda term: (not self.is_uniform[term], self.nodes[term][0] == "mul"))
        return functools.reduce(self.add, ordered, self.zero)
