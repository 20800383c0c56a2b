"""The functions that an equation may use, and guarded constructors for them.

Every expression in a model is built from numbers, symbols, sums, products, powers and the SymPy
functions in `NAMES`. The constructors raise `ValueError` where SymPy would hang or leave the real line.
"""

import itertools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import sympy as sp

from dynalyze.symbolic.limits import MAX_EXPONENT, MAX_NUMBER_BITS, MAX_REPEATED_TERMS


class NotFinite(ValueError):
    """A constant is infinite, or not a real number."""


class exprel(sp.Function):
    """(exp(x) - 1)/x, which is 1 at x = 0. Its reciprocal is the 0/0 part of many rate functions."""

    nargs = 1

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return sp.S.One if x.is_zero else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        x = self.args[0]
        series = sum((k + 1) * x**k / sp.factorial(k + 2) for k in range(8))
        return where(greater(x**2, sp.Rational(1, 400)), (sp.exp(x) - self) / x, series)

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        x = self.args[0]
        return ((sp.exp(x) - 1) / x).evalf(math.ceil(prec / 3.3)) if x.is_number else None

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = rf"\operatorname{{exprel}}\left({printer._print(self.args[0])}\right)"
        return text if exp is None else f"{text}^{{{exp}}}"


class where(sp.Function):
    """`where(condition, a, b)` is a if the condition is not zero, and b otherwise."""

    nargs = 3

    @classmethod
    def eval(cls, condition: sp.Expr, a: sp.Expr, b: sp.Expr) -> sp.Expr | None:
        if condition.is_Number:
            return b if condition.is_zero else a
        return a if a == b else None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        condition, a, b = self.args
        return where(condition, a.diff(symbol), b.diff(symbol))


class delay(sp.Function):
    """`delay(x, tau)` is the state x, a time tau earlier."""

    nargs = 2


def linoid(x: sp.Expr, slope: float) -> sp.Expr:
    """x/(1 - exp(-x/slope)), finite at x = 0."""
    return exact(slope) / exprel(-x / exact(slope))


def exact(value: float | str) -> sp.Rational:
    """The decimal as a fraction. With floats, SymPy would split exp(0.1*V + 3.5) and hide its 0/0 point."""
    if not math.isfinite(float(value)):
        raise NotFinite(f"the number {str(value)[:30]} is not finite")
    if isinstance(value, int):
        return sp.Integer(value)
    fraction = Fraction(repr(float(value)))
    return sp.Rational(fraction.numerator, fraction.denominator)


def greater(a: sp.Expr, b: sp.Expr, or_equal: bool = False) -> sp.Expr:
    """1 where a > b (or a >= b), else 0."""
    return call("heaviside", a - b, sp.Integer(or_equal))


def equal(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    """1 where a = b, else 0."""
    return where(a - b, 0, 1)


def is_truth(a: sp.Expr) -> bool:
    """Whether the expression is made of comparisons, and so is always 0 or 1."""
    if isinstance(a, sp.Heaviside | where):
        return all(value in (0, 1) or is_truth(value) for value in a.args[1:])
    if a.is_Pow:  # as SymPy writes "a and a"
        return bool(a.exp.is_Integer and a.exp > 0) and is_truth(a.base)
    if a.is_Add and len(a.args) == 2 and a.args[0] == 1:
        return a.args[1].as_coeff_Mul()[0] == -1 and is_truth(-a.args[1])
    return a.is_Mul and all(map(is_truth, a.args))


def truth(a: sp.Expr) -> sp.Expr:
    """1 where a is not zero, else 0."""
    return a if is_truth(a) else where(a, 1, 0)


COMPARISONS: dict[str, Callable[[sp.Expr, sp.Expr], sp.Expr]] = {
    ">": greater,
    ">=": lambda a, b: greater(a, b, True),
    "<": lambda a, b: greater(b, a),
    "<=": lambda a, b: greater(b, a, True),
    "==": equal,
    "!=": lambda a, b: truth(a - b),
}


def _bits(number: sp.Expr) -> int:
    return max(number.p.bit_length(), number.q.bit_length()) if number.is_Rational else 1


def checked(value: sp.Expr) -> sp.Expr:
    """The value, unless it is a constant that is not a finite real number."""
    coefficient = value.as_coeff_Mul()[0]
    if _bits(coefficient) > MAX_NUMBER_BITS:
        raise ValueError(f"a constant has more than the limit of {MAX_NUMBER_BITS} bits")
    if _bits(coefficient) > 1000 and not math.isfinite(float(coefficient)):
        raise NotFinite("a constant part is not a finite real number")
    if value.is_number:
        try:
            finite = math.isfinite(float(value))
        except (TypeError, OverflowError):
            finite = False
        if not finite:
            raise NotFinite("a constant part is not a finite real number")
        if is_larger(value, 10):  # SymPy evaluates a nested constant afresh, and slowly, at each use
            return exact(float(value))
    elif any(f.is_Pow and f.exp.is_Number and abs(f.exp) > MAX_EXPONENT for f in sp.Mul.make_args(value)):
        raise ValueError(f"an exponent is larger than the limit of {MAX_EXPONENT}")
    return value


def product(*factors: sp.Expr) -> sp.Expr:
    """The product, within the limits."""
    constant, others = sp.S.One, []
    for factor in factors:
        coefficient, rest = factor.as_coeff_Mul()
        constant *= coefficient
        if _bits(constant) > MAX_NUMBER_BITS:
            checked(constant)
        if rest is not sp.S.One:
            others.append(rest)
    return checked(sp.Mul(constant, *others))


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """base**exponent, within the limits."""
    if base.is_Number and base.is_zero and exponent.is_Number and exponent.is_negative:
        raise NotFinite("division by zero")
    if exponent.is_Rational:
        inner = [factor.as_base_exp()[1] for factor in sp.Mul.make_args(base) if factor.is_Pow]
        if abs(exponent) * max([1, *(abs(e) for e in inner if e.is_Rational)]) > MAX_EXPONENT:
            raise ValueError(f"an exponent is larger than the limit of {MAX_EXPONENT}")
        coefficient, rest = base.as_coeff_Mul()
        if _bits(coefficient) * abs(exponent) > MAX_NUMBER_BITS:
            raise ValueError(f"a constant has more than the limit of {MAX_NUMBER_BITS} bits")
        if exponent.q > 2 and abs(coefficient) != 1:
            # SymPy would look for exact roots, which can take for ever.
            scale = exact(float(sp.Float(abs(coefficient), 30) ** sp.Float(exponent, 30)))
            return checked(scale * (sp.sign(coefficient) * rest) ** exponent)
    return checked(base**exponent)


def _exp(x: sp.Expr) -> sp.Expr:
    # SymPy turns exp(c*log(b)) into b**c, so such terms pass the checks on powers.
    factors, others = [], []
    for term in sp.Add.make_args(x):
        coefficient, rest = term.as_coeff_Mul()
        if isinstance(rest, sp.log):
            factors.append(power(rest.args[0], coefficient))
        else:
            others.append(term)
    return sp.Mul(*factors) * sp.exp(sp.Add(*others))


_COSTLY_FACTS = ("real", "finite", "zero", "positive", "negative", "nonnegative", "nonpositive")


def _unevaluated(function: type[sp.Function]) -> Callable[..., sp.Expr]:
    # SymPy's own simplification of these is slow, and assumes complex arguments.
    def construct(*arguments: sp.Expr) -> sp.Expr:
        if arguments[0].is_number and all(argument.is_number for argument in arguments):
            return function(*arguments)
        node = function(*arguments, evaluate=False)
        if function in (sp.sinh, sp.cosh, sp.tanh) and not arguments[0].is_Symbol:
            # Asked whether tanh(tanh(...)) is real, SymPy takes exponential time. Record "unknown" instead.
            node._assumptions = node._assumptions.copy()
            for fact in _COSTLY_FACTS:
                node._assumptions.setdefault(fact, None)
        return node

    return construct


def is_larger(expression: sp.Expr, size: int) -> bool:
    """Whether the expression has more nodes than this. It counts no further."""
    return next(itertools.islice(sp.preorder_traversal(expression), size, None), None) is not None


NAMES: dict[type[sp.Function], str] = {
    **{
        function: function.__name__
        for function in (
            *(sp.exp, sp.log, sp.sin, sp.cos, sp.tan, sp.asin, sp.acos, sp.atan, sp.atan2),
            *(sp.sinh, sp.cosh, sp.tanh, sp.asinh, sp.acosh, sp.atanh, sp.erf, sp.erfc),
            *(sp.sign, sp.floor, exprel, where, delay),
        )
    },
    sp.Abs: "abs",
    sp.Max: "max",
    sp.Min: "min",
    sp.ceiling: "ceil",
    sp.Heaviside: "heaviside",
}

_CONSTRUCTORS: dict[str, Callable[..., sp.Expr]] = {
    **{name: _unevaluated(function) for function, name in NAMES.items()},
    "exp": _exp,
    "exprel": exprel,
    "where": where,
    "heaviside": lambda x, at_zero=sp.S.One: _unevaluated(sp.Heaviside)(x, at_zero),
    "log": lambda x, base=sp.E: sp.log(x) / sp.log(base),
    "ln": sp.log,
    "log10": lambda x: sp.log(x) / sp.log(10),
    "log2": lambda x: sp.log(x) / sp.log(2),
    "log1p": lambda x: sp.log(1 + x),
    "expm1": lambda x: x * exprel(x),
    "sqrt": lambda x: power(x, sp.S.Half),
    "pow": power,
    "mod": lambda a, b: a - b * call("floor", a * power(b, sp.S.NegativeOne)),
    "clip": lambda x, low, high: call("min", call("max", x, low), high),
    "int": lambda x: x if is_truth(x) else where(greater(x, sp.S.Zero), call("floor", x), call("ceil", x)),
    "not": lambda x: 1 - truth(x),
    **{
        name: lambda x, of=of: sp.S.One / call(of, x)
        for name, of in dict(cot="tan", sec="cos", csc="sin", coth="tanh", sech="cosh", csch="sinh").items()
    },
}
_ARITY = {"atan2": (2, 2), "pow": (2, 2), "mod": (2, 2), "where": (3, 3), "heaviside": (1, 2), "log": (1, 2)}
_ARITY |= {"clip": (3, 3), "delay": (2, 2), "max": (2, 1000), "min": (2, 1000)}

FUNCTIONS = tuple(_CONSTRUCTORS)


def call(name: str, *arguments: sp.Expr) -> sp.Expr:
    """Apply one of `FUNCTIONS`."""
    least, most = _ARITY.get(name, (1, 1))
    if not least <= len(arguments) <= most:
        wanted = f"{least}" if least == most else f"{least} or more"
        raise ValueError(f"{name} takes {wanted} argument{'s' * (most > 1)}, not {len(arguments)}")
    # These repeat an argument, so nesting them doubles the size each time.
    if name in ("mod", "int", "expm1") and any(is_larger(a, MAX_REPEATED_TERMS) for a in arguments):
        raise ValueError(f"an argument of {name} is larger than the limit of {MAX_REPEATED_TERMS} terms")
    try:
        return checked(_CONSTRUCTORS[name](*arguments))
    except TypeError as error:
        raise ValueError(f"the arguments of {name} are not real") from error
    except ArithmeticError as error:
        raise ValueError(f"{name} of this constant cannot be computed") from error
