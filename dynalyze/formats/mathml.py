"""libSBML's formula trees to SymPy, with the model's functions written out."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import libsbml
import sympy as sp

from dynalyze.symbolic import functions
from dynalyze.symbolic.expressions import TIME
from dynalyze.symbolic.functions import call, power, product, truth
from dynalyze.symbolic.limits import MAX_NESTING, MAX_REPEATED_TERMS, MAX_TERMS
from dynalyze.symbolic.parser import UnknownName


def _inverse(x: sp.Expr) -> sp.Expr:
    return power(x, sp.S.NegativeOne)


def _relation(sign: str) -> Callable[..., sp.Expr]:
    return lambda *a: sp.Mul(*itertools.starmap(functions.COMPARISONS[sign], itertools.pairwise(a)))


def _quotient(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    return call("int", product(a, _inverse(b)))


def _undefined(anchor: sp.Expr, value: float = math.nan) -> sp.Expr:
    """What evaluates to NaN or ±inf, which no constant of a model may be. `anchor` is any variable part."""
    negative = -1 - anchor**2
    return (
        sp.sqrt(negative)
        if math.isnan(value)
        else int(math.copysign(1, value)) / call("max", negative, sp.S.Zero)
    )


def _false_at_nan(condition: sp.Expr) -> sp.Expr:
    """A comparison with NaN is false in SBML, and NaN in a `Model`."""

    def can_be_nan(node: sp.Expr) -> bool:
        is_partial = any(
            not (p.exp.is_Integer and p.exp > 0) for p in node.atoms(sp.Pow) if not p.base.is_number
        )
        return is_partial or node.has(sp.log, sp.asin, sp.acos, sp.acosh, sp.atanh)

    tests = [test for test in condition.atoms(sp.Heaviside) if can_be_nan(test)]
    return condition.xreplace({test: functions.equal(test, sp.S.One) for test in tests})


def _factorial(n: sp.Expr) -> sp.Expr:
    if n.is_number:
        if not (n.is_Integer and 0 <= n <= 170):
            raise ValueError(f"factorial takes a whole number from 0 to 170, not {float(n):g}")
        return sp.factorial(n)
    if functions.is_larger(n, MAX_REPEATED_TERMS // 10):
        raise ValueError(f"the argument of factorial has over {MAX_REPEATED_TERMS // 10} terms")
    # Stirling's series for log Γ(z), at a z so large that six terms reach rounding error.
    whole = call("floor", call("abs", n))
    z = whole + 10
    series = sp.Add(*(sp.bernoulli(2 * k) / (2 * k * (2 * k - 1)) * z ** (1 - 2 * k) for k in range(1, 7)))
    logarithm = (z - sp.S.Half) * sp.log(z) - z + series - sp.log(sp.Mul(*(whole + k for k in range(1, 10))))
    rounded = call("floor", sp.sqrt(2 * sp.pi) * sp.exp(logarithm, evaluate=False) + sp.S.Half)
    return functions.where(n - whole, _undefined(n), rounded)


def _arccot(x: sp.Expr) -> sp.Expr:
    return sp.pi / 2 if x == 0 else call("atan", _inverse(x))


def _parity(*terms: sp.Expr) -> sp.Expr:
    return (1 - sp.Mul(*(1 - 2 * truth(term) for term in terms))) / 2


# By MathML's element names; the rest of its functions have the same names here.
_OPERATIONS: dict[str, Any] = {
    "plus": lambda *terms: sp.Add(*terms),
    "minus": lambda a, b=None: -a if b is None else a - b,
    "times": product,
    "divide": lambda a, b: product(a, _inverse(b)),
    "power": power,
    "root": lambda *a: power(a[-1], _inverse(a[0]) if len(a) == 2 else sp.S.Half),
    "log": lambda *a: call("log", a[-1], a[0] if len(a) == 2 else sp.Integer(10)),
    "ceiling": lambda x: call("ceil", x),
    "quotient": _quotient,
    "rem": lambda a, b: a - b * _quotient(a, b),
    "factorial": _factorial,
    "arccot": _arccot,
    **{
        name: lambda x, of=of: call(of, _inverse(x))
        for name, of in dict(
            arcsec="acos", arccsc="asin", arcsech="acosh", arccsch="asinh", arccoth="atanh"
        ).items()
    },
    **{name: lambda x, *more, name=name: call(name, x, *more) if more else x for name in ("max", "min")},
    "and": lambda *terms: sp.Mul(*map(truth, terms)),
    "or": lambda *terms: 1 - sp.Mul(*(1 - truth(term) for term in terms)),
    "xor": _parity,
    "implies": lambda a, b: 1 - truth(a) * (1 - truth(b)),
    **{
        name: _relation(sign)
        for name, sign in dict(gt=">", geq=">=", lt="<", leq="<=", eq="==", neq="!=").items()
    },
}
_CONSTANTS = {
    libsbml.AST_CONSTANT_E: sp.E,
    libsbml.AST_CONSTANT_PI: sp.pi,
    libsbml.AST_CONSTANT_TRUE: sp.S.One,
    libsbml.AST_CONSTANT_FALSE: sp.S.Zero,
    libsbml.AST_NAME_TIME: TIME,
    libsbml.AST_NAME_AVOGADRO: functions.exact(6.02214179e23),  # the value that SBML prescribes
}
_REFUSED = {libsbml.AST_FUNCTION_DELAY: "a delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}


def _children(node: Any) -> list[Any]:
    return [node.getChild(index) for index in range(node.getNumChildren())]


def _operands(node: Any) -> list[Any]:
    """The children, with libSBML's long chains of two-term sums and products undone."""
    if node.getType() not in (libsbml.AST_PLUS, libsbml.AST_TIMES):
        return _children(node)
    operands, pending = [], [node]
    while pending:
        child = pending.pop()
        if child.getType() == node.getType():
            pending += reversed(_children(child))
        else:
            operands.append(child)
    return operands


class MathReader:
    """Reads the formulas of one SBML model. Raises `ValueError` with the cause."""

    def __init__(self, model: Any) -> None:
        self.lambdas = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self._sizes: dict[tuple[str, tuple[int, ...]], int] = {}
        self._total = 0

    def __call__(self, node: Any, names: Mapping[str, sp.Expr]) -> sp.Expr:
        if node is None:
            raise ValueError("the formula is missing")
        self._total += self._size(node, {}, 0)
        if self._total > MAX_TERMS:
            raise ValueError(
                f"with its functions written out, the model passes the limit of {MAX_TERMS} terms"
            )
        return self._build(node, names)

    def _lambda(self, node: Any, values: Any) -> tuple[Any, dict[str, Any]]:
        """The body of the function that the node calls, and its arguments' values."""
        function = self.lambdas.get(node.getName())
        if function is None or function.getBody() is None:
            raise UnknownName("function", node.getName() or "", self.lambdas)
        if function.getNumArguments() != len(values):
            raise ValueError(
                f"{node.getName()} takes {function.getNumArguments()} argument(s), not {len(values)}"
            )
        return function.getBody(), {function.getArgument(i).getName(): v for i, v in enumerate(values)}

    def _size(self, node: Any, scope: Mapping[str, int], depth: int) -> int:
        if depth > 2 * MAX_NESTING:
            raise ValueError(f"a function calls itself, or nesting is deeper than the limit of {MAX_NESTING}")
        if node.getType() == libsbml.AST_NAME:
            return scope.get(node.getName(), 1)
        sizes = tuple(self._size(child, scope, depth + 1) for child in _operands(node))
        if node.getType() != libsbml.AST_FUNCTION:
            return min(1 + sum(sizes), MAX_TERMS + 1)
        if (node.getName(), sizes) not in self._sizes:
            self._sizes[node.getName(), sizes] = self._size(*self._lambda(node, sizes), depth + 1)
        return self._sizes[node.getName(), sizes]

    def _piecewise(self, parts: list[Any], names: Mapping[str, sp.Expr]) -> sp.Expr:
        """A case that is NaN or infinite does no harm until its condition holds."""
        cases: list[tuple[sp.Expr, Any]] = []
        last = parts[-1] if len(parts) % 2 else None
        for case, test in zip(parts[::2], parts[1::2], strict=False):
            if not (condition := _false_at_nan(self._build(test, names))).is_number:
                cases.append((condition, case))
            elif condition != 0:
                last = case
                break

        def built(case: Any) -> sp.Expr:
            try:
                return self._build(case, names)
            except functions.NotFinite:
                if not cases:
                    raise
                is_negated = case.getType() == libsbml.AST_MINUS and case.getNumChildren() == 1
                literal = case.getChild(0) if is_negated else case
                number = literal.getValue() if literal.isNumber() else math.nan
                return _undefined(cases[0][0], -number if is_negated else number)

        # With no `otherwise` the value is undefined past the last case. The usual intent is zero.
        value = sp.S.Zero if last is None else built(last)
        for condition, case in reversed(cases):
            value = functions.where(condition, built(case), value)
        return value

    def _build(self, node: Any, names: Mapping[str, sp.Expr]) -> sp.Expr:
        kind = node.getType()
        if kind in _REFUSED:
            raise ValueError(f"{_REFUSED[kind]} is not supported")
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == libsbml.AST_RATIONAL:
            return product(sp.Integer(node.getNumerator()), _inverse(sp.Integer(node.getDenominator())))
        if kind == libsbml.AST_REAL_E:
            return functions.exact(f"{node.getMantissa():.17f}e{node.getExponent()}")
        if node.isNumber():
            return functions.exact(node.getValue())
        if kind == libsbml.AST_NAME:
            if node.getName() not in names:
                raise UnknownName("name", node.getName() or "", names)
            return names[node.getName()]
        if kind == libsbml.AST_FUNCTION_PIECEWISE:
            return self._piecewise(_children(node), names)
        values = [self._build(child, names) for child in _operands(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._build(*self._lambda(node, values))
        name = node.getOperatorName() if node.isOperator() else node.getName() or "?"
        if name in _OPERATIONS:
            try:
                return _OPERATIONS[name](*values)
            except (TypeError, IndexError):
                raise ValueError(f"{name} cannot take {len(values)} argument(s)") from None
        if name.replace("arc", "a") not in functions.FUNCTIONS:
            raise ValueError(f"the function {name[:40]} is not supported")
        return call(name.replace("arc", "a"), *values)
