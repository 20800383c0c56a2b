"""A user's expression (text, number or SymPy) in the model's canonical form, and back to text."""

import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TypeAlias

import sympy as sp
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from dynalyze.errors import ModelError
from dynalyze.symbolic import functions
from dynalyze.symbolic.limits import MAX_NESTING
from dynalyze.symbolic.parser import UnknownName, parse

Expression: TypeAlias = str | float | sp.Basic
TIME = sp.Symbol("t")


def as_expression(value: Expression, names: Collection[str], place: str, entry: str | None = None) -> sp.Expr:
    """Read `value`, which may use `names`. `place`, such as "dV/dt", says where it stands in an error."""
    try:
        if isinstance(value, str):
            value = parse(value, names)
        elif isinstance(value, numbers.Real) and not isinstance(value, sp.Basic):
            value = functions.exact(float(value))
        elif not isinstance(value, sp.Basic):
            raise ValueError(f"expected text, a number or a SymPy expression, not {type(value).__name__}")
        return _Canonical(names)(value)
    except UnknownName as error:
        raise ModelError(f"{error} in {place}.{error.hint}", entry) from None
    except (ValueError, TypeError, OverflowError) as error:
        raise ModelError(f"Cannot read {place}: {error}.", entry) from None


class _Canonical:
    """Plain symbols, exact numbers and the functions of `functions.NAMES` only."""

    def __init__(self, names: Collection[str]) -> None:
        self.names = names
        self.done: dict[sp.Basic, sp.Expr] = {}

    def __call__(self, node: sp.Basic, depth: int = 0) -> sp.Expr:
        if depth > 3 * MAX_NESTING:
            raise ValueError(f"nesting is deeper than the limit of {MAX_NESTING}")
        if node not in self.done:
            self.done[node] = self.convert(node, depth + 1)
        return self.done[node]

    def convert(self, node: sp.Basic, depth: int) -> sp.Expr:
        if node.is_Symbol:
            if node.name not in self.names:
                raise UnknownName("name", node.name, self.names)
            return sp.Symbol(node.name)
        if node.is_Float:
            return functions.exact(float(node))
        if node in (sp.true, sp.false):
            return sp.Integer(bool(node))
        if node is sp.I:
            raise ValueError("it holds SymPy's imaginary unit; for a name of your own use Symbol('I')")
        if node.is_Atom:
            return functions.checked(node)
        if isinstance(node, sp.Piecewise):
            if node.args[-1].cond is not sp.true:
                raise ValueError("a Piecewise needs a last case with the condition True")
            value = self(node.args[-1].expr, depth)
            for case in reversed(node.args[:-1]):
                value = functions.where(self(case.cond, depth), self(case.expr, depth), value)
            return value
        arguments = [self(argument, depth) for argument in node.args]
        if node.is_Add or node.is_Mul or node.is_Pow or node.func in functions.NAMES:
            return rebuilt(node, arguments)
        if node.is_Relational:
            return functions.COMPARISONS[node.rel_op](*arguments)
        if node.func in _REWRITES:
            return _REWRITES[node.func](*arguments)
        name = node.func.__name__.lower()
        if name in functions.FUNCTIONS and not isinstance(node, sp.core.function.AppliedUndef):
            return functions.call(name, *arguments)
        raise UnknownName("function", node.func.__name__, functions.FUNCTIONS)


_REWRITES = {
    sp.re: lambda x: x,
    sp.im: lambda x: sp.S.Zero,
    sp.And: lambda *terms: sp.Mul(*terms),
    sp.Or: lambda *terms: 1 - sp.Mul(*(1 - term for term in terms)),
    sp.ITE: functions.where,
}


def substitute(expression: sp.Expr, values: Mapping[str, sp.Expr]) -> sp.Expr:
    """Replace names, all at once. Raises `ValueError` if that leaves a constant such as 1/0."""
    done: dict[sp.Expr, sp.Expr] = {}

    def visit(node: sp.Expr) -> sp.Expr:
        if node.is_Atom:
            return values.get(node.name, node) if node.is_Symbol else node
        if node not in done:
            if isinstance(node, functions.where) and (condition := visit(node.args[0])).is_Number:
                done[node] = visit(node.args[2 if condition.is_zero else 1])
            else:
                done[node] = rebuilt(node, [visit(argument) for argument in node.args])
        return done[node]

    return visit(expression)


def rebuilt(node: sp.Expr, arguments: Sequence[sp.Expr]) -> sp.Expr:
    """The same operation on other arguments, through the guarded constructors."""
    if tuple(arguments) == node.args:
        return node
    if node.func in functions.NAMES:
        return functions.call(functions.NAMES[node.func], *arguments)
    if node.is_Pow:
        return functions.power(*arguments)
    return functions.product(*arguments) if node.is_Mul else node.func(*arguments)


def names_in(expression: sp.Expr) -> set[str]:
    """The names that an expression mentions."""
    return {symbol.name for symbol in expression.free_symbols}


def dependencies(definitions: Mapping[str, sp.Expr], expressions: Iterable[sp.Expr]) -> set[str]:
    """The names that the expressions use, directly or through definitions that are in order of use."""
    found = set().union(*map(names_in, expressions))
    for name in reversed(list(definitions)):
        if name in found:
            found |= names_in(definitions[name])
    return found


class _TextPrinter(StrPrinter):
    def _print(self, expr: sp.Basic, **settings: object) -> str:
        if type(expr) in functions.NAMES:
            return f"{functions.NAMES[type(expr)]}({', '.join(map(self._print, expr.args))})"
        return super()._print(expr, **settings)

    def _print_Exp1(self, expr: sp.Expr) -> str:
        return "exp(1)"

    def _print_Pi(self, expr: sp.Expr) -> str:
        return "acos(-1)"  # "pi" may be the user's own name

    def _print_NumberSymbol(self, expr: sp.Expr) -> str:
        return repr(float(expr))

    _print_EulerGamma = _print_GoldenRatio = _print_Catalan = _print_NumberSymbol

    def _print_Mul(self, expr: sp.Expr) -> str:
        coefficient, rest = expr.as_coeff_Mul()
        # In x/(10*(a + b)), SymPy would read the 10 back into the sum.
        is_quotient = any(factor.is_Pow and factor.exp.is_negative for factor in sp.Mul.make_args(rest))
        is_plain = not coefficient.is_Rational or (abs(coefficient.p) == 1 and coefficient.q <= 1000)
        if coefficient.is_Rational and coefficient.q > 1 and (is_quotient or not is_plain):
            number, text = self._print(coefficient), self.parenthesize(rest, PRECEDENCE["Mul"], strict=True)
            return number + (text[1:] if text.startswith("1/") else f"*{text}")
        return super()._print_Mul(expr)

    def _print_Rational(self, expr: sp.Rational) -> str:
        decimal = float(expr)
        is_short = max(abs(expr.p), expr.q) < 2**53
        if functions.exact(decimal) == expr or not is_short:
            return repr(decimal)
        return super()._print_Rational(expr)


def to_text(expression: sp.Expr) -> str:
    """Text that `as_expression` reads back to the same function."""
    return _TextPrinter().doprint(expression)
