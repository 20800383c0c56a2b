"""Exact derivatives of a graph, in forward mode (Griewank and Walther 2008)."""

import math
from collections.abc import Callable, Mapping, Sequence

from dynalyze.compile.graph import LEAVES, Graph, Node

Gradient = dict[int, Node]


def _inverse_root(g: Graph, a: Node) -> Node:
    return g.div(g.one, g.node("sqrt", a))


def _gaussian(g: Graph, x: Node) -> Node:
    return g.mul(g.constant(2 / math.sqrt(math.pi)), g.node("exp", g.neg(g.mul(x, x))))


# The slope of y = f(x), from x and y.
_SLOPES: dict[str, Callable[[Graph, Node, Node], Node]] = {
    "exp": lambda g, x, y: y,
    "logistic": lambda g, x, y: g.mul(y, g.sub(g.one, y)),
    "log": lambda g, x, y: g.div(g.one, x),
    "sqrt": lambda g, x, y: g.div(g.constant(0.5), y),
    "sin": lambda g, x, y: g.node("cos", x),
    "cos": lambda g, x, y: g.neg(g.node("sin", x)),
    "tan": lambda g, x, y: g.add(g.one, g.mul(y, y)),
    "asin": lambda g, x, y: _inverse_root(g, g.sub(g.one, g.mul(x, x))),
    "acos": lambda g, x, y: g.neg(_inverse_root(g, g.sub(g.one, g.mul(x, x)))),
    "atan": lambda g, x, y: g.div(g.one, g.add(g.one, g.mul(x, x))),
    "sinh": lambda g, x, y: g.node("cosh", x),
    "cosh": lambda g, x, y: g.node("sinh", x),
    "tanh": lambda g, x, y: g.sub(g.one, g.mul(y, y)),
    "asinh": lambda g, x, y: _inverse_root(g, g.add(g.mul(x, x), g.one)),
    "acosh": lambda g, x, y: _inverse_root(g, g.sub(g.mul(x, x), g.one)),
    "atanh": lambda g, x, y: g.div(g.one, g.sub(g.one, g.mul(x, x))),
    "erf": lambda g, x, y: _gaussian(g, x),
    "erfc": lambda g, x, y: g.neg(_gaussian(g, x)),
}
# Where these have an infinite slope, a direction that does not move the argument must still give 0.
_SINGULAR = {"log", "sqrt", "asin", "acos", "acosh", "atanh"}
_FLAT = {*LEAVES, "lt", "le", "eq", "floor", "ceil", "fabs"}  # fabs is only ever compared


def _tangent(g: Graph, node: Node, d: list[Node]) -> Node:
    """The node's derivative, from those of its arguments."""
    name, *x = g.nodes[node]
    if name in _SLOPES:
        return (g.scale if name in _SINGULAR else g.mul)(d[0], _SLOPES[name](g, x[0], node))
    match name:
        case "add":
            return g.add(*d)
        case "sub":
            return g.sub(*d)
        case "neg":
            return g.neg(*d)
        case "mul":
            return g.add(g.mul(d[0], x[1]), g.mul(x[0], d[1]))
        case "scale":
            return g.add(g.scale(d[0], x[1]), g.scale(x[0], d[1]))
        case "div":
            return g.mul(g.sub(d[0], g.mul(node, d[1])), g.div(g.one, x[1]))
        case "select":
            return g.select(x[0], d[1], d[2])
        case "pow":
            # By the relative change of the base: the slope alone overflows for a power of a tiny gate.
            at_zero = g.scale(d[0], g.scale(x[1], g.node("pow", x[0], g.sub(x[1], g.one))))
            elsewhere = g.mul(g.mul(x[1], node), g.div(d[0], x[0]))
            by_base = g.select(g.node("eq", x[0], g.zero), at_zero, elsewhere)
            return g.add(by_base, g.scale(d[1], g.scale(node, g.node("log", x[0]))))
        case "atan2":
            cross = g.sub(g.mul(d[0], x[1]), g.mul(x[0], d[1]))
            return g.div(cross, g.add(g.mul(x[0], x[0]), g.mul(x[1], x[1])))
    raise NotImplementedError(name)


def gradients(g: Graph, outputs: Sequence[Node], seeds: Mapping[Node, Gradient]) -> list[Gradient]:
    """Each output's non-zero derivatives along numbered directions. `seeds` gives those of the inputs."""
    known = dict(seeds)
    for node in g.needed(outputs):
        name, *arguments = g.nodes[node]
        if name in _FLAT:
            continue
        parts = [known.get(argument, {}) for argument in arguments]
        tangents = {
            key: _tangent(g, node, [part.get(key, g.zero) for part in parts])
            for key in sorted(set().union(*parts))
        }
        known[node] = {key: value for key, value in tangents.items() if value != g.zero}
    return [known.get(output, {}) for output in outputs]


def along(g: Graph, outputs: Sequence[Node], direction: Mapping[Node, Node]) -> list[Node]:
    """The outputs' derivatives in one direction, given for each input that moves."""
    seeds = {node: {0: tangent} for node, tangent in direction.items()}
    return [gradient.get(0, g.zero) for gradient in gradients(g, outputs, seeds)]
