"""Straight-line arithmetic in which equal sub-expressions are one node.

Differentiating this graph takes milliseconds where SymPy takes seconds, and needs no search for common
sub-expressions afterwards. A node is an index into `Graph.nodes`, and comes after its arguments.
"""

from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

Node = int

# ("constant", value) and ("input", array, index) are the leaves. Every other operation takes nodes:
#   add sub mul div neg pow atan2, and functions of one argument by their C names (exp, tanh, floor, ...)
#   logistic(u) = 1/(1 + exp(-u));  scale(t, a) = t*a, but 0 where t is 0 even if a is not finite
#   lt le eq give truth values, which only select(truth, a, b) takes
LEAVES = ("constant", "input")


class Graph:
    """A growing list of operations."""

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self._known: dict[tuple[Any, ...], Node] = {}
        self.zero, self.one = self.constant(0), self.constant(1)

    def node(self, *operation: Any) -> Node:
        """The node for (name, *arguments), added if it is new."""
        node = self._known.setdefault(operation, len(self.nodes))
        if node == len(self.nodes):
            self.nodes.append(operation)
        return node

    def constant(self, value: float) -> Node:
        return self.node("constant", float(value))

    def input(self, array: str, index: int) -> Node:
        return self.node("input", array, index)

    def value(self, node: Node) -> float | None:
        """A constant node's number."""
        operation = self.nodes[node]
        return operation[1] if operation[0] == "constant" else None

    def add(self, a: Node, b: Node) -> Node:
        if self.zero in (a, b):
            return a if b == self.zero else b
        if self.nodes[b][0] == "neg":
            return self.sub(a, self.nodes[b][1])
        if self.nodes[a][0] == "neg":
            return self.sub(b, self.nodes[a][1])
        return self.node("add", min(a, b), max(a, b))

    def sub(self, a: Node, b: Node) -> Node:
        if self.zero in (a, b):
            return a if b == self.zero else self.neg(b)
        return self.node("sub", a, b)

    def neg(self, a: Node) -> Node:
        if (value := self.value(a)) is not None:
            return self.constant(-value)
        return self.nodes[a][1] if self.nodes[a][0] == "neg" else self.node("neg", a)

    def mul(self, a: Node, b: Node) -> Node:
        if self.value(b) is not None:
            a, b = b, a
        left, right = self.value(a), self.value(b)
        if left is not None and right is not None:
            return self.constant(left * right)
        if left in (0, 1, -1):
            return self.zero if left == 0 else b if left == 1 else self.neg(b)
        return self.node("mul", min(a, b), max(a, b))

    def scale(self, tangent: Node, factor: Node) -> Node:
        if self.value(tangent) is not None or self.value(factor) is not None:
            return self.mul(tangent, factor)
        return self.node("scale", tangent, factor)

    def div(self, a: Node, b: Node) -> Node:
        return a if a == self.zero or b == self.one else self.node("div", a, b)

    def select(self, truth: Node, a: Node, b: Node) -> Node:
        return a if a == b else self.node("select", truth, a, b)

    def integer_power(self, base: Node, exponent: int) -> Node:
        """By repeated squaring, for an exponent of 1 or more."""
        if exponent == 1:
            return base
        half = self.integer_power(base, exponent // 2)
        square = self.mul(half, half)
        return self.mul(square, base) if exponent % 2 else square

    def total(self, terms: list[Node]) -> Node:
        """A sum, in pairs, so that the chain of additions stays short."""
        if len(terms) <= 1:
            return terms[0] if terms else self.zero
        return self.add(self.total(terms[: len(terms) // 2]), self.total(terms[len(terms) // 2 :]))

    def substituted(self, outputs: Sequence[Node], changes: Mapping[Node, Node]) -> list[Node]:
        """The outputs, with other nodes in the place of some inputs."""
        new = dict(changes)
        for node in self.needed(outputs):
            name, *arguments = self.nodes[node]
            if name not in LEAVES:
                new[node] = self.node(name, *(new.get(argument, argument) for argument in arguments))
        return [new.get(output, output) for output in outputs]

    def needed(self, outputs: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
        """The nodes on which the outputs depend, each after its arguments and close to its first use.

        What lies behind a `known` node is left out.
        """
        order: list[Node] = []
        seen: set[Node] = set()
        stack = list(outputs)[::-1]
        while stack:
            if (node := stack.pop()) < 0:  # its arguments are done
                order.append(~node)
            elif node not in seen:
                seen.add(node)
                stack.append(~node)
                if self.nodes[node][0] not in LEAVES and node not in known:
                    stack += self.nodes[node][1:]
        return order
