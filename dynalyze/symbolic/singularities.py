"""Find quotients like x/(exp(x) - 1) in users' equations, and rewrite them with `exprel`."""

import math
from collections.abc import Mapping

import sympy as sp

from dynalyze.symbolic.functions import exact, exprel

# Definitions up to this many nodes are looked into; the parts of a rate function are far smaller.
_LARGEST_INLINED = 120


def _split_exponential(term: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """(c, u) with term = c*exp(u)."""
    others, exponents = [], []
    for factor in sp.Mul.make_args(term):
        base, exponent = factor.as_base_exp()
        if base is sp.E:
            exponents.append(exponent)
        else:
            others.append(factor)
    return sp.Mul(*others), sp.Add(*exponents)


def _as_zero(base: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """(c, u) with base = c*u*exprel(u) and c never zero, if the base has that form."""
    if isinstance(base, sp.sinh):
        return sp.exp(-base.args[0]) / 2, 2 * base.args[0]
    if isinstance(base, sp.tanh):
        return 1 / (sp.exp(2 * base.args[0]) + 1), 2 * base.args[0]
    if not (base.is_Add and len(base.args) == 2):
        return None
    (a, u), (b, v) = sorted(map(_split_exponential, base.args), key=lambda part: part[1] == 0)
    if (u - v).is_number:
        return None
    ratio = -a / b
    if not (ratio.is_Rational and ratio > 0):
        return None
    # SymPy moves the constant out of an exponent with floats in it: this puts it back.
    return -b * sp.exp(v), u - v + exact(math.log(ratio))


def _multiple(a: sp.Expr, b: sp.Expr) -> sp.Expr | None:
    """The number r with a = r*b, up to the rounding of their coefficients."""
    left, right = a.as_coefficients_dict(), b.as_coefficients_dict()
    if left.keys() != right.keys():
        return None
    ratios = [left[term] / right[term] for term in sorted(left, key=lambda t: (t.is_number, str(t)))]
    return ratios[0] if all(abs(r / ratios[0] - 1) < 1e-13 for r in ratios) else None


def _linear_factors(expression: sp.Expr) -> list[sp.Expr]:
    if expression.is_Add and all(term.as_coeff_Mul()[1].is_Atom for term in expression.args):
        return [expression]
    return list(sp.Mul.make_args(sp.factor_terms(expression)))


def _cancel(factors: list[sp.Expr]) -> list[sp.Expr] | None:
    """The same product with one removable zero cancelled, or None if it has none."""
    for index, factor in enumerate(factors):
        base, exponent = factor.as_base_exp()
        zero = _as_zero(base) if exponent.is_Integer else None
        if zero is None:
            continue
        scale, argument = zero
        parts, others, cancelled = _linear_factors(argument), [], False
        for other in factors[:index] + factors[index + 1 :]:
            other_base, other_exponent = other.as_base_exp()
            if not (other_exponent.is_Integer and other_exponent * exponent < 0):
                others.append(other)
                continue
            for piece in _linear_factors(other_base):
                others.append(piece**other_exponent)
                for position, part in enumerate(parts):
                    ratio = None if part.is_number else _multiple(part, piece)
                    if ratio is not None:
                        parts[position : position + 1] = [piece, ratio]
                        cancelled = True
                        break
        if cancelled:
            rewritten = [*parts, scale, exprel(sp.Mul(*parts))]
            return list(sp.Mul.make_args(sp.Mul(*others, *(part**exponent for part in rewritten))))
    return None


class Regulariser:
    """Rewrites expressions that use the given definitions; `definitions` holds those, rewritten."""

    def __init__(self, definitions: Mapping[str, sp.Expr]) -> None:
        self._inlined: dict[sp.Symbol, sp.Expr] = {}
        self._exponential: set[sp.Symbol] = set()
        self.definitions: dict[str, sp.Expr] = {}
        for name, value in definitions.items():
            self.definitions[name] = value = self(value)
            whole = value.xreplace(self._inlined)
            if sum(1 for _ in sp.preorder_traversal(whole)) <= _LARGEST_INLINED:
                self._inlined[sp.Symbol(name)] = whole
                if self._may_vanish(whole):
                    self._exponential.add(sp.Symbol(name))

    def _may_vanish(self, expression: sp.Expr) -> bool:
        return expression.has(sp.exp, sp.sinh, sp.tanh) or not self._exponential.isdisjoint(
            expression.free_symbols
        )

    def __call__(self, expression: sp.Expr) -> sp.Expr:
        if expression.is_Atom:
            return expression
        arguments = tuple(map(self, expression.args))
        if arguments != expression.args:
            expression = expression.func(*arguments)
        if not (expression.is_Mul and self._may_vanish(expression)):
            return expression
        factors = [f for arg in expression.args for f in sp.Mul.make_args(arg.xreplace(self._inlined))]
        while (fewer := _cancel(factors)) is not None:
            factors, expression = fewer, sp.Mul(*fewer)
        return expression
