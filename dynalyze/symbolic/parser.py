"""Text to SymPy by recursive descent. The text is never executed.

expression := conjunction ("or" conjunction)*      product := signed (("*" | "/" | "//" | "%") signed)*
conjunction := comparison ("and" comparison)*      signed  := ("+" | "-") signed | atom [("**" | "^") signed]
comparison := ["not"] sum [("<" | ...) sum]        atom    := number | name | name "(" ... ")" | "(" ... ")"
sum := product (("+" | "-") product)*
"""

import re
import unicodedata
from collections.abc import Callable, Collection

import sympy as sp

from dynalyze.errors import suggestion
from dynalyze.symbolic import functions
from dynalyze.symbolic.limits import MAX_EXPRESSION_LENGTH, MAX_NESTING

NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"\s*(?:({NUMBER}|{NAME}|\*\*|//|[<>=!]=|[-+*/%^(),<>])|(\S))")
# Signs as they arrive when an equation is pasted from a paper.
TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–‐‑", "-") | dict.fromkeys("×·⋅∗", "*") | {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
)
_CONSTANTS = {"pi": sp.pi, "π": sp.pi}
_ALIASES = {"Max": "max", "Min": "min", "Abs": "abs", "Heaviside": "heaviside", "heav": "heaviside"}
_ALIASES |= {"arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}


class UnknownName(ValueError):
    """An expression uses a name that nothing declares."""

    def __init__(self, kind: str, name: str, known: Collection[str]) -> None:
        odd = next((f" with {describe_character(c)}" for c in name if not c.isascii()), "")
        super().__init__(f"Unknown {kind} {name[:60]!r}{odd}")
        self.hint = suggestion(name[:60], known)


def describe_character(character: str) -> str:
    """A character with its code point and Unicode name, since many look alike."""
    return f"{character!r} (U+{ord(character):04X} {unicodedata.name(character, 'unnamed')})"


def _tokens(text: str) -> list[str]:
    tokens = []
    for token, stray in _TOKEN.findall(text.translate(TYPOGRAPHY).strip()):
        # A superscript is a word character to `re`, and would silently become part of a name.
        stray = stray or next((c for c in token if not c.isascii() and not f"a{c}".isidentifier()), "")
        if stray:
            raise ValueError(f"unexpected character {describe_character(stray)}")
        tokens.append(token)
    return tokens


class _Parser:
    def __init__(self, text: str, names: Collection[str]) -> None:
        self.pending = ["", *reversed(_tokens(text))]
        self.names = names
        self.depth = 0

    def take(self, *wanted: str) -> str | None:
        return self.pending.pop() if self.pending[-1] in wanted else None

    def unexpected(self) -> ValueError:
        token = self.pending[-1]
        return ValueError(f"unexpected {token[:40]!r}" if token else "the expression ends too early")

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected() if self.pending[-1] else ValueError("a '(' is not closed")

    def chain(self, word: str, operand: Callable[[], sp.Expr]) -> list[sp.Expr]:
        operands = [operand()]
        while self.take(word):
            operands.append(operand())
        return operands

    def expression(self) -> sp.Expr:
        terms = self.chain("or", self.conjunction)
        return terms[0] if len(terms) == 1 else 1 - sp.Mul(*(1 - functions.truth(term) for term in terms))

    def conjunction(self) -> sp.Expr:
        terms = self.chain("and", self.comparison)
        return terms[0] if len(terms) == 1 else sp.Mul(*map(functions.truth, terms))

    def comparison(self) -> sp.Expr:
        is_negated = "not" not in self.names and self.take("not")
        value = self.sum()
        if sign := self.take(*functions.COMPARISONS):
            value = functions.COMPARISONS[sign](value, self.sum())
        return functions.call("not", value) if is_negated else value

    def sum(self) -> sp.Expr:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return sp.Add(*terms)

    def product(self) -> sp.Expr:
        # A leading minus is a factor, or SymPy would push it into the sum of -(a + b)/c.
        factors, sign = [sp.S.NegativeOne] if self.take("-") else [], "*"
        outer = self.depth
        while sign:
            factor = self.signed()
            if sign == "%":
                factors = [functions.call("mod", functions.product(*factors), factor)]
            else:
                factors.append(factor if sign == "*" else functions.power(factor, sp.S.NegativeOne))
            if sign == "//":
                factors = [functions.call("floor", functions.product(*factors))]
            self.depth += sign in ("%", "//")  # each wraps all that came before it
            sign = self.take("*", "/", "//", "%") or ""
        self.depth = outer
        return functions.product(*factors)

    def signed(self) -> sp.Expr:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ValueError(f"nesting is deeper than the limit of {MAX_NESTING}")
        if sign := self.take("+", "-"):
            value = self.signed() if sign == "+" else -self.signed()
        else:
            value = self.atom()
            if self.take("**", "^"):
                value = functions.power(value, self.signed())
        self.depth -= 1
        return value

    def atom(self) -> sp.Expr:
        if self.take("("):
            value = self.expression()
            self.close()
            return value
        token = self.pending[-1]
        if token[:1] in tuple("0123456789."):
            return functions.exact(self.pending.pop())
        if not re.fullmatch(NAME, token):
            raise self.unexpected()
        self.pending.pop()
        if self.take("("):
            name = _ALIASES.get(token, token)
            if name not in functions.FUNCTIONS:
                if token in self.names:
                    raise ValueError(f"{token!r} is not a function; a product needs '*'")
                raise UnknownName("function", token, functions.FUNCTIONS)
            arguments = self.chain(",", self.expression)
            self.close()
            return functions.call(name, *arguments)
        if token in self.names:
            return sp.Symbol(token)
        if token in _CONSTANTS:
            return _CONSTANTS[token]
        raise UnknownName("name", token, self.names)


def parse(text: str, names: Collection[str]) -> sp.Expr:
    """Read one expression in the given names. Raises `ValueError` with the cause."""
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise ValueError(f"it is longer than the limit of {MAX_EXPRESSION_LENGTH} characters")
    parser = _Parser(text, names)
    value = parser.expression()
    if parser.pending[-1]:
        raise parser.unexpected()
    return value
