"""The same values from fewer instructions, whose number is what limits a vector loop over cells.

Each rule changes only rounding. The result is for `VectorEmitter`, and cannot be differentiated:
it has the further operations exp2(y) = 2**y, falling(y) = 1/(1 + 2**y), and quotient, a division that
need not be rounded correctly.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Sequence

from dynalyze.compile.graph import LEAVES, Node
from dynalyze.compile.uniform import CellGraph

EXPONENTIALS = ("exp", "exp2", "falling")


class _Rewriting:
    """`new` has the new form of each node. A node that is used only once may be taken apart."""

    def __init__(self, graph: CellGraph, outputs: Sequence[Node]) -> None:
        self.graph, self._uses = graph, Counter(outputs)
        self._rounded: set[Node] = set()  # what depends on an exponential, and so is never an exact number
        inner = [n for n in graph.needed(outputs) if graph.nodes[n][0] not in LEAVES]
        self._uses.update(argument for node in inner for argument in graph.nodes[node][1:])
        self.new = {node: node for node in graph.needed(outputs)}
        for node in (node for node in inner if not graph.is_uniform[node]):
            name, *arguments = graph.nodes[node]
            if name == "exp" or not self._rounded.isdisjoint(arguments):
                self._rounded.add(node)
            self.new[node] = self._rewritten(name, arguments)

    def _rewritten(self, name: str, old: Sequence[Node]) -> Node:
        g, new = self.graph, [self.new[argument] for argument in old]
        match name:
            case "exp" if g.factors(new[0])[0] != g.one:
                return g.node("exp2", self._in_base_two(new[0]))
            case "div":
                if (sigmoid := self._sigmoid(old[1])) is not None:
                    return g.mul(new[0], sigmoid)
                return self._share(*new) if self._uses[old[1]] == 1 else g.div(*new)
            case "mul":
                return self._product(*old)
            case "add" | "sub" if not self._rounded.isdisjoint(old):
                if (line := self._line(name, *old)) is not None:
                    return line
                if all(self._uses[n] == 1 for n in old):
                    return self._sum(name, *new)
        return g.node(name, *new)

    def _in_base_two(self, exponent: Node) -> Node:
        return self.graph.mul(self.graph.constant(1 / math.log(2)), exponent)

    def _sigmoid(self, denominator: Node) -> Node | None:
        """1/(a + b·exp(x)), for numbers a and b of one sign, if nothing else needs that exponential."""
        g = self.graph
        if g.nodes[denominator][0] != "add":
            return None
        term, constant = sorted(g.nodes[denominator][1:], key=g.is_uniform.__getitem__)
        factor, power = g.factors(term)
        a, b = g.value(constant), g.value(factor)
        if not (a and b and 0 < b / a < math.inf and g.nodes[power][0] == "exp"):
            return None
        if self._uses[term] > 1 or self._uses[power] > 1:
            return None
        exponent = g.add(self._in_base_two(self.new[g.nodes[power][1]]), g.constant(math.log2(b / a)))
        return g.mul(g.constant(1 / a), g.node("falling", exponent))

    def _share(self, a: Node, b: Node) -> Node:
        """The open share of a gate, a/(a + y), is p/(p + y·q) if a is p/q."""
        g = self.graph
        (u, part), (v, whole) = g.factors(a), g.factors(b)
        name, *terms = g.nodes[whole]
        if name != "add" or part not in terms or (fraction := self._fraction(part)) is None:
            return g.div(a, b)
        (p, q), other = fraction, terms[terms[0] == part]
        return g.div(g.mul(u, p), g.mul(v, g.add(p, g.mul(other, q))))

    def _fraction(self, node: Node) -> tuple[Node, Node] | None:
        g = self.graph
        name, *arguments = g.nodes[node]
        if name == "select" and arguments[0] in g.rare and (usual := self._fraction(arguments[2])):
            return g.select(arguments[0], arguments[1], usual[0]), g.select(arguments[0], g.one, usual[1])
        return (arguments[0], arguments[1]) if name == "div" else None

    def _product(self, a: Node, b: Node) -> Node:
        """x·(1/y) is x/y."""
        g = self.graph
        for one, other in ((a, b), (b, a)):
            factor, varying = g.factors(self.new[one])
            if self._uses[one] == 1 and g.nodes[varying][:2] == ("div", g.one):
                return g.div(g.mul(factor, self.new[other]), g.nodes[varying][2])
        return g.mul(self.new[a], self.new[b])

    def _line(self, name: str, a: Node, b: Node) -> Node | None:
        """A sum such as g·(E - v) + h·(F - v) + ..., with one term in v. It is as if v were rounded."""
        g, factors = self.graph, defaultdict[Node, list[Node]](list)
        left = [(b, g.constant(1 if name == "add" else -1)), (a, g.one)]
        while left:
            node, factor = left.pop()
            (own, rest), (kind, *parts) = g.factors(node), g.nodes[node]
            if g.is_uniform[node]:
                factors[g.one].append(g.mul(factor, node))
            elif self._uses[node] == 1 and own != g.one and self._uses[rest] == 1:
                left.append((rest, g.mul(factor, own)))
            elif self._uses[node] == 1 and kind in ("add", "sub"):
                left += [(parts[1], factor if kind == "add" else g.neg(factor)), (parts[0], factor)]
            else:
                factors[node].append(factor)
        if all(len(found) == 1 for term, found in factors.items() if term != g.one):
            return None
        return g.total([g.mul(g.total(found), self.new[term]) for term, found in factors.items()])

    def _sum(self, name: str, a: Node, b: Node) -> Node:
        """c·x + u·y is c·(x + u/c·y) for a number c, which then joins the factors further on."""
        g, parts = self.graph, [self.graph.factors(a), self.graph.factors(b)]
        numbers = [g.value(factor) for factor, _ in parts]
        common = next((number for number in numbers if number and 1e-30 < abs(number) < 1e30), None)
        if common is None or any(g.one in part for part in parts):
            return g.node(name, a, b)
        terms = [
            g.mul(g.div(factor, g.constant(common)) if number is None else g.constant(number / common), x)
            for (factor, x), number in zip(parts, numbers, strict=True)
        ]
        return g.mul(g.constant(common), g.add(*terms) if name == "add" else g.sub(*terms))


def _divisions_shared(graph: CellGraph, outputs: Sequence[Node]) -> list[Node]:
    """Every other division of inexact numbers may go round the divider, so that it is not waited for."""
    new, rounded, turns = dict[Node, Node](), set[Node](), itertools.cycle(("quotient", "div"))
    for node in graph.needed(outputs):
        name, *arguments = graph.nodes[node]
        if name in LEAVES or graph.is_uniform[node]:
            new[node] = node
            continue
        if name in EXPONENTIALS or not rounded.isdisjoint(arguments):
            rounded.add(node)
            name = next(turns) if name == "div" else name
        new[node] = graph.node(name, *(new[argument] for argument in arguments))
        if node in graph.rare:
            graph.rare.add(new[node])
    return [new[output] for output in outputs]


def economised(graph: CellGraph, outputs: Sequence[Node]) -> list[Node]:
    """Nodes with the outputs' values, for a loop that evaluates them all."""
    new = _Rewriting(graph, outputs).new
    return _divisions_shared(graph, [new[output] for output in outputs])
