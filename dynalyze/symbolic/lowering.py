"""SymPy expressions to graph nodes."""

import math
from collections.abc import Mapping

import sympy as sp

from dynalyze.compile.graph import Graph, Node
from dynalyze.symbolic.functions import NAMES, exprel, where

# x/(exp(x) - 1) + x/2 in powers of x**2. For |x| < 1, three derivatives are right to rounding error.
_BERNOULLI = [float(sp.bernoulli(2 * k) / sp.factorial(2 * k)) for k in range(13)]


class Lowering:
    """Translates expressions whose names are `inputs`, or have been passed to `define`.

    Run expressions through `singularities.Regulariser` first. Subclasses can replace `exp`,
    `reciprocal_exprel` and `switch`.
    """

    def __init__(self, graph: Graph, inputs: Mapping[str, Node]) -> None:
        self.graph = graph
        self._done: dict[sp.Expr, Node] = {sp.Symbol(name): node for name, node in inputs.items()}

    def define(self, definitions: Mapping[str, sp.Expr]) -> None:
        """Add names, each after those that it uses."""
        for name, value in definitions.items():
            self._done[sp.Symbol(name)] = self(value)

    def __call__(self, expression: sp.Expr) -> Node:
        if expression not in self._done:
            self._done[expression] = self._translate(expression)
        return self._done[expression]

    def exp(self, argument: sp.Expr) -> Node:
        return self.graph.node("exp", self(argument))

    def switch(self, node: Node) -> Node:
        """A node with the sign of `node`. Every kink and jump is decided by one of these."""
        return node

    def reciprocal_exprel(self, argument: sp.Expr) -> Node:
        """x/(exp(x) - 1), in a form whose derivatives neither cancel near 0 nor overflow far from it."""
        g, x = self.graph, self(argument)
        square, series = g.mul(x, x), g.zero
        for coefficient in reversed(_BERNOULLI):
            series = g.add(g.mul(series, square), g.constant(coefficient))
        series = g.sub(series, g.mul(g.constant(0.5), x))
        is_positive = g.node("lt", g.zero, x)
        below = g.select(is_positive, g.neg(x), x)
        decay = g.node("exp", below)
        closed = g.div(g.mul(below, g.select(is_positive, decay, g.one)), g.sub(decay, g.one))
        return g.select(g.node("lt", square, g.one), series, closed)

    def _by_sign(self, node: Node, negative: Node, zero: Node, positive: Node) -> Node:
        g, sign = self.graph, self.switch(node)
        # Where the sign is NaN no comparison holds, and the NaN is passed on.
        upper = g.select(g.node("le" if zero == positive else "lt", g.zero, sign), positive, sign)
        if zero not in (positive, negative):
            upper = g.select(g.node("eq", sign, g.zero), zero, upper)
        return g.select(g.node("le" if zero == negative else "lt", sign, g.zero), negative, upper)

    def _translate(self, expression: sp.Expr) -> Node:
        g = self.graph
        if expression.is_number:
            return g.constant(float(expression))
        if expression.is_Add:
            return g.total([self(term) for term in expression.args])
        if expression.is_Mul or expression.is_Pow:
            return self._product(sp.Mul.make_args(expression))
        if isinstance(expression, sp.exp):
            return self.exp(expression.args[0])
        if isinstance(expression, exprel):
            return g.div(g.one, self.reciprocal_exprel(expression.args[0]))
        first, *rest = map(self, expression.args)
        if isinstance(expression, where):
            return g.select(g.node("eq", first, g.zero), rest[1], rest[0])
        if isinstance(expression, sp.Heaviside):
            return self._by_sign(first, g.zero, rest[0], g.one)
        if isinstance(expression, sp.sign):
            return self._by_sign(first, g.constant(-1), g.zero, g.one)
        if isinstance(expression, sp.Abs):
            return self._by_sign(first, g.neg(first), first, first)
        if isinstance(expression, sp.Max | sp.Min):
            for other in rest:
                low, high = (other, first) if isinstance(expression, sp.Max) else (first, other)
                first = self._by_sign(g.sub(first, other), low, high, high)
            return first
        if isinstance(expression, sp.re | sp.im):
            return first if isinstance(expression, sp.re) else g.zero
        return g.node(NAMES[expression.func], first, *rest)

    def _product(self, factors: tuple[sp.Expr, ...]) -> Node:
        g = self.graph
        numerator = denominator = g.one
        for factor in factors:
            if factor.is_number or not factor.is_Pow:
                numerator = g.mul(numerator, self(factor))
                continue
            base, exponent = factor.args
            if exponent.is_Integer and exponent < 0 and (inverse := self._reciprocal(base)) is not None:
                numerator = g.mul(numerator, g.integer_power(inverse, -int(exponent)))
            elif exponent.is_Integer and exponent < 0:
                denominator = g.mul(denominator, g.integer_power(self(base), -int(exponent)))
            elif exponent.is_Integer:
                numerator = g.mul(numerator, g.integer_power(self(base), int(exponent)))
            elif exponent == sp.S.Half:
                numerator = g.mul(numerator, g.node("sqrt", self(base)))
            else:
                numerator = g.mul(numerator, g.node("pow", self(base), self(exponent)))
        return g.div(numerator, denominator)

    def _reciprocal(self, base: sp.Expr) -> Node | None:
        """1/base, for the bases that overflow while their reciprocal and its derivatives are finite."""
        if isinstance(base, exprel):
            return self.reciprocal_exprel(base.args[0])
        constant, term = base.as_coeff_Add()
        coefficient, exponential = term.as_coeff_Mul()
        if not (isinstance(exponential, sp.exp) and constant * coefficient > 0):
            return None
        g = self.graph
        argument = g.add(self(exponential.args[0]), g.constant(math.log(coefficient / constant)))
        return g.mul(g.constant(float(1 / constant)), g.node("logistic", g.neg(argument)))
