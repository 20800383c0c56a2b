"""A cell's expressions as a graph that is cheap to evaluate for many cells at once."""

import functools
import math
from collections.abc import Iterable, Mapping

import sympy as sp

from dynalyze.compile.graph import Graph, Node
from dynalyze.compile.uniform import CellGraph
from dynalyze.symbolic.functions import exprel
from dynalyze.symbolic.lowering import Lowering

# A power multiplies the rounding error of its base: this keeps it under 1e-13.
_LARGEST_POWER = 400
# exp(x + c) is exp(c)*exp(x) only while neither factor can overflow much before their product does.
_LARGEST_OFFSET = 100
_SERIES_REACH = 0.015**0.5


def _affine(argument: sp.Expr) -> tuple[sp.Expr, sp.Rational, float]:
    """(core, slope, offset) with argument = slope*core + offset and slope > 0."""
    offset, rest = argument.as_coeff_Add()
    slope, core = rest.as_content_primitive()
    return core, slope, float(offset)


class SharingLowering(Lowering):
    """Computes exponentials whose arguments are multiples of one another as powers of a single one.

    With `passes_nan` off, a comparison with NaN is merely false, which takes half the instructions.
    """

    passes_nan = True

    def __init__(self, graph: Graph, inputs: Mapping[str, Node], expressions: Iterable[sp.Expr]) -> None:
        super().__init__(graph, inputs)
        slopes: dict[sp.Expr, set[sp.Rational]] = {}
        for expression in expressions:
            for function in expression.atoms(sp.exp, exprel):
                core, slope, offset = _affine(function.args[0])
                if abs(offset) < _LARGEST_OFFSET:
                    slopes.setdefault(core, set()).add(slope)
        # For each core and slope: the base's slope, and the powers of the base that are wanted.
        self._families: dict[tuple[sp.Expr, sp.Rational], tuple[sp.Rational, list[int]]] = {}
        for core, wanted in slopes.items():
            while wanted:
                family = [min(wanted)]
                for slope in sorted(wanted)[1:]:
                    if slope / functools.reduce(sp.gcd, [*family, slope]) <= _LARGEST_POWER:
                        family.append(slope)
                unit = functools.reduce(sp.gcd, family)
                self._families |= {(core, s): (unit, [int(s / unit) for s in family]) for s in family}
                wanted = wanted - set(family)

    def exp(self, argument: sp.Expr) -> Node:
        g, (core, slope, offset) = self.graph, _affine(argument)
        if abs(offset) >= _LARGEST_OFFSET or (core, slope) not in self._families:
            return super().exp(argument)
        unit, exponents = self._families[core, slope]
        powers = {1: g.node("exp", g.mul(g.constant(float(unit)), self(core)))}
        for exponent in exponents:
            self._power(powers, exponent)
        return g.mul(g.constant(math.exp(offset)), powers[int(slope / unit)])

    def _power(self, powers: dict[int, Node], exponent: int) -> Node:
        """A short chain of products, which reuses the powers that are known."""
        if exponent not in powers:
            pairs = [known for known in powers if exponent - known in powers]
            part = min(pairs, key=lambda k: abs(2 * k - exponent)) if pairs else exponent // 2
            if not pairs and exponent % 2:
                part = max(known for known in powers if known % 2 and known < exponent)
            powers[exponent] = self.graph.mul(self._power(powers, part), self._power(powers, exponent - part))
        return powers[exponent]

    def reciprocal_exprel(self, argument: sp.Expr) -> Node:
        """x/(exp(x) - 1), by its series where the difference would cancel."""
        g, slope = self.graph, _affine(argument)[1]
        assert isinstance(g, CellGraph)
        scale, unscaled = g.constant(float(slope)), self(argument / slope)
        x = g.mul(scale, unscaled)
        square, series = g.node("mul", x, x), g.constant(1 / 30240)
        for coefficient in (-1 / 720, 1 / 12, 1):
            series = g.add(g.node("mul", series, square), g.constant(coefficient))
        series = g.add(series, g.mul(g.constant(-0.5), x))
        closed = g.node("div", unscaled, g.sub(self.exp(argument), g.one))
        is_near = g.is_near_zero(unscaled, _SERIES_REACH / float(slope))
        return g.mul(scale, g.select(is_near, g.mul(g.constant(float(1 / slope)), series), closed))

    def _by_sign(self, node: Node, negative: Node, zero: Node, positive: Node) -> Node:
        g = self.graph
        if self.passes_nan or zero not in (negative, positive):
            return super()._by_sign(node, negative, zero, positive)
        return g.select(g.node("le" if zero == positive else "lt", g.zero, node), positive, negative)

    def _reciprocal(self, base: sp.Expr) -> Node | None:
        # With no derivatives to take, 1/(1 + exp(x)) is safe as it stands.
        return self.reciprocal_exprel(base.args[0]) if isinstance(base, exprel) else None
