"""An XPPAUT formula as a tree, with XPPAUT's precedence. Every level associates to the left:

expression := term (("+" | "-" | "|") term)*        signed := ("+" | "-" | "not") signed | tight
term := signed (("*" | "/" | "&") signed)*          tight := atom (("^" | "<" | ">=" | ...) atom)*
"""

import re
from collections.abc import Callable
from typing import NamedTuple

from dynalyze.formats.ode.lines import Line, folded
from dynalyze.symbolic.functions import COMPARISONS
from dynalyze.symbolic.limits import MAX_EXPRESSION_LENGTH, MAX_NESTING
from dynalyze.symbolic.parser import NAME, NUMBER, describe_character

_TOKEN = re.compile(rf"({NUMBER}|i'|{NAME}|[<>=!]=|[-+*/^(),<>&|])|(.)")
_ARITHMETIC, _LOGIC = {"+", "-", "*", "/"}, {"&", "|", *COMPARISONS}


class Node(NamedTuple):
    """A number, a name, a call, or a chain whose `text` lists the operators between its parts."""

    kind: str
    text: str
    parts: tuple["Node", ...] = ()


class _Parser:
    def __init__(self, text: str, line: Line) -> None:
        tokens = _TOKEN.findall(folded(text.replace(" ", "").replace("**", "^")))
        for _, stray in tokens:
            if stray:
                raise ValueError(f"unexpected character {describe_character(stray)}")
        self.pending = ["", *(token for token, _ in reversed(tokens))]
        self.line, self.depth = line, 0
        self.operators: set[str] = set()  # those met inside the current parentheses

    def take(self, *wanted: str) -> str:
        return self.pending.pop() if self.pending[-1] in wanted else ""

    def unexpected(self) -> ValueError:
        token = self.pending[-1]
        return ValueError(f"unexpected {token[:40]!r}" if token else "the formula ends too early")

    def expect(self, *tokens: str) -> None:
        for token in tokens:
            if not self.take(token):
                raise ValueError(
                    f"expected {token!r}, but {self.unexpected()}".replace("unexpected", "found")
                )

    def deeper(self, read: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ValueError(f"nesting is deeper than the limit of {MAX_NESTING}")
        node = read()
        self.depth -= 1
        return node

    def chain(self, operand: Callable[[], Node], *operators: str) -> Node:
        parts, signs = [operand()], []
        while sign := self.take(*operators):
            if self.pending[-1] == "not" and sign in "*/&":
                self.line.warn(f"not(...) after {sign!r} is read as written; XPPAUT needs (not(...)) there")
            signs.append(sign)
            parts.append(operand())
        self.operators.update(signs)
        if "^" in signs[1:]:
            self.line.warn("XPPAUT applies '^' from left to right, so a^b^c is (a^b)^c and a>b^c is (a>b)^c")
        return Node("chain", " ".join(signs), tuple(parts)) if signs else parts[0]

    def expression(self) -> Node:
        outer, self.operators = self.operators, set()
        node = self.chain(self.term, "+", "-", "|")
        if self.operators & _ARITHMETIC and self.operators & _LOGIC:
            self.line.warn(
                "XPPAUT binds comparisons tighter than arithmetic, '&' like '*' and '|' like '+', "
                "so a-b>0 is a-(b>0); add parentheses if that is not meant"
            )
        self.operators = outer
        return node

    def term(self) -> Node:
        return self.chain(self.signed, "*", "/", "&")

    def signed(self) -> Node:
        if sign := self.take("+", "-", "not"):
            self.operators.add(sign)
            node = self.deeper(self.signed)
            return node if sign == "+" else Node("call", sign, (node,))
        return self.chain(self.atom, "^", *COMPARISONS)

    def arguments(self) -> list[Node]:
        self.expect("(")
        parts = [self.deeper(self.expression)]
        while self.take(","):
            parts.append(self.deeper(self.expression))
        self.expect(")")
        return parts

    def atom(self) -> Node:
        if sign := self.take("+", "-"):  # as in 2^-1 or a>-1, which XPPAUT rejects
            node = self.deeper(self.atom)
            return node if sign == "+" else Node("call", sign, (node,))
        if self.take("("):
            node = self.deeper(self.expression)
            self.expect(")")
            return node
        if not re.match(r"[\w.]", self.pending[-1]):
            raise self.unexpected()
        token = self.pending.pop()
        if token[0] in "0123456789.":
            return Node("number", token)
        if self.pending[-1] != "(":
            return Node("name", token)
        parts = self.arguments()
        for word in {"if": ("then", "else"), "sum": ("of",)}.get(token, ()):
            self.expect(word)
            parts += self.arguments()
        return Node("call", token, tuple(parts))


def parse_formula(text: str, line: Line) -> Node:
    """The tree of a formula. A trailing comment or semicolon is dropped. Raises `ValueError`."""
    text = re.split(r"#| %(?= *[A-Za-z]+ +[A-Za-z])", text)[0].rstrip("; ")
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise ValueError(f"the formula is longer than the limit of {MAX_EXPRESSION_LENGTH} characters")
    if found := re.search(r"\w +\w", text):
        line.warn(f"XPPAUT deletes spaces, which joins {found[0]!r}")
    parser = _Parser(text, line)
    node = parser.expression()
    if parser.pending[-1]:
        raise parser.unexpected()
    return node
