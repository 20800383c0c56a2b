"""Find quotients like x/(exp(x) - 1) in users' equations, and rewrite them with `exprel`."""

import math
from collections.abc import Mapping

import sympy as sp

from dynalyze.symbolic.expressions import rebuilt, substitute
from dynalyze.symbolic.functions import exact, exprel, is_larger

# Definitions up to this many nodes are looked into; the parts of a rate function are far smaller.
_LARGEST_INLINED = 120


class _Expm1(sp.Function):
    """Stands for u*exprel(u), which is how expm1(u) is stored, while its zero is being cancelled."""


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
    if isinstance(base, _Expm1):
        return sp.S.One, base.args[0]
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
    """The factors, with those that all terms of a sum share taken out: V/k - U/k gives 1/k and V - U."""
    if expression.is_Mul:
        return [part for factor in expression.args for part in _linear_factors(factor)]
    terms = [sp.Mul.make_args(term) for term in sp.Add.make_args(expression)]
    shared = [factor for factor in terms[0] if not factor.is_Number and all(factor in term for term in terms)]
    if not (shared and expression.is_Add):
        return [expression]
    rest = sp.Add(*(sp.Mul(*(factor for factor in term if factor not in shared)) for term in terms))
    return [part for factor in (*shared, rest) for part in _linear_factors(factor)]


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


def _cancel_all(factors: list[sp.Expr]) -> sp.Expr | None:
    """The product with every removable zero cancelled, or None if it has none."""
    product, result = sp.Mul(*factors), None
    for factor in factors:
        base, exponent = factor.as_base_exp()
        if isinstance(base, exprel) and exponent.is_Integer and exponent < 0:
            zero = base.args[0] ** exponent
            if any(part in factors for part in sp.Mul.make_args(zero) if not part.is_Number):
                product = product / factor / zero * _Expm1(base.args[0]) ** exponent
    factors = list(sp.Mul.make_args(product)) if product.has(_Expm1) else factors
    while (fewer := _cancel(factors)) is not None:
        factors, result = fewer, sp.Mul(*fewer)
    return None if result is None else result.replace(_Expm1, lambda u: u * exprel(u))


def _cancel_in_sum(factors: list[sp.Expr]) -> sp.Expr | None:
    """The same for x*(a + b/(exp(x) - 1)), where the pole lies in a term of a sum."""
    for index, factor in enumerate(factors):
        if factor.is_Add and not is_larger(factor, _LARGEST_INLINED):
            others = factors[:index] + factors[index + 1 :]
            terms = {
                term: _cancel_all([*others, *sp.Mul.make_args(term)])
                for term in factor.args
                if _has_pole(term)
            }
            if cancelled := {term: value for term, value in terms.items() if value is not None}:
                rest = sp.Add(*(term for term in factor.args if term not in cancelled))
                return sp.Add(*cancelled.values(), sp.Mul(rest, *others))
    return None


def _has_pole(term: sp.Expr) -> bool:
    return any(f.is_Pow and f.exp.is_negative and _as_zero(f.base) for f in sp.Mul.make_args(term))


class Regulariser:
    """Rewrites expressions that use the given definitions; `definitions` holds those, rewritten."""

    def __init__(self, definitions: Mapping[str, sp.Expr]) -> None:
        self._inlined: dict[str, sp.Expr] = {}
        self._exponential: set[sp.Symbol] = set()
        self.definitions: dict[str, sp.Expr] = {}
        for name, value in definitions.items():
            self.definitions[name] = value = self(value)
            whole = self._inline(value)
            if not is_larger(whole, _LARGEST_INLINED):
                self._inlined[name] = whole
                if self._may_vanish(whole):
                    self._exponential.add(sp.Symbol(name))

    def _inline(self, expression: sp.Expr) -> sp.Expr:
        try:
            return substitute(expression, self._inlined)
        except ValueError:  # such as 1/q with q = 0, which is left to floating-point arithmetic
            return expression

    def _may_vanish(self, expression: sp.Expr) -> bool:
        return expression.has(sp.exp, sp.sinh, sp.tanh, exprel) or not self._exponential.isdisjoint(
            expression.free_symbols
        )

    def __call__(self, expression: sp.Expr) -> sp.Expr:
        if expression.is_Atom:
            return expression
        arguments = tuple(map(self, expression.args))
        if arguments != expression.args:
            expression = rebuilt(expression, arguments)
        if not (expression.is_Mul and self._may_vanish(expression)):
            return expression
        factors = [f for arg in expression.args for f in sp.Mul.make_args(self._inline(arg))]
        cancelled = _cancel_all(factors)
        if cancelled is None:
            cancelled = _cancel_in_sum(factors)
        return expression if cancelled is None else cancelled
