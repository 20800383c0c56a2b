"""A model's names and expressions in another program's language."""

import itertools
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping

import sympy as sp

from dynalyze.errors import DynalyzeWarning, ModelError
from dynalyze.symbolic.functions import NAMES, exact


def _in_ascii(name: str) -> str:
    """Greek letters are spelled out, and accents dropped."""
    letters = [
        c if c.isascii() else "".join(re.findall(r"GREEK.* (\w+)$", unicodedata.name(c, ""))).lower()
        for c in unicodedata.normalize("NFKD", name)
    ]
    return "".join(letters).lstrip("_0123456789") or "x"


def portable_names(
    names: Iterable[str],
    program: str,
    is_allowed: Callable[[str], bool],
    longest: int = 200,
    key: Callable[[str], str] = str,
) -> dict[str, str]:
    """Each name, or a free one like it where the program cannot take it. `key` says which names clash."""
    chosen: dict[str, str] = {}
    taken: set[str] = set()

    def claim(name: str, candidate: str) -> bool:
        is_free = len(candidate) <= longest and key(candidate) not in taken and is_allowed(candidate)
        if is_free:
            chosen[name] = candidate
            taken.add(key(candidate))
        return is_free

    for name in [name for name in names if name != _in_ascii(name) or not claim(name, name)]:
        stem = _in_ascii(name)
        suffixes = ("", *(f"_{number}" for number in range(1, 10)))
        if not any(claim(name, stem[: longest - len(suffix)] + suffix) for suffix in suffixes):
            number = len(taken)
            while not claim(name, f"x{number}"):
                number += 1
    if changed := [f"{old} as {new}" for old, new in chosen.items() if old != new]:
        shown = ", ".join(changed[:8]) + (", ..." if len(changed) > 8 else "")
        warnings.warn(f"{program} cannot take some names, which are written {shown}.", DynalyzeWarning, 3)
    return chosen


def free_names(stem: str, taken: Iterable[str]) -> Iterator[str]:
    """The stem with one number after another, apart from the names that are taken, in any case."""
    folded = {name.lower() for name in taken}
    return (name for number in itertools.count() if (name := f"{stem}{number}") not in folded)


def comment(text: str) -> str:
    """Text that stays inside a one-line comment of any of the formats."""
    return re.sub(r"[^\w .,()+-]+", " ", text).strip()[:200]


class Notation:
    """Prints with parentheses wherever two languages might disagree on precedence.

    `templates` maps function names to format strings, and `None` marks those the language lacks. Functions
    that it omits keep their name. Comparisons go through "heaviside" and "where".
    """

    program: str
    power: str  # a format string for the base and the exponent
    templates: Mapping[str, str | None]

    def __init__(self, names: Mapping[str, str]) -> None:
        self.names = names

    def shortened(self, text: str) -> str:
        """A hook for languages that limit the length of a line."""
        return text

    def __call__(self, node: sp.Expr) -> str:
        if node.is_Symbol:
            return self.names[node.name]
        if node.is_Atom:
            return self._number(node)
        if node.is_Add:
            return self._sum(node)
        if node.is_Mul or node.is_Pow:
            return self.shortened(self._product(node))
        name = NAMES[node.func]
        first, *rest = map(self, node.args)
        if name == "heaviside" and node.args[1] in (0, 1):
            name = ">=" if node.args[1] else ">"
        template = self.templates.get(name, f"{name}({', '.join(['{}'] * len(node.args))})")
        if template is None:
            raise ModelError(
                f"{self.program} has no function {name}, so this model cannot be written for it."
            )
        if name in ("max", "min"):
            for other in rest:
                first = self.shortened(template.format(first, other))
            return first
        return self.shortened(template.format(first, *rest))

    def _number(self, number: sp.Expr) -> str:
        if number is sp.pi:
            return "pi"
        if number.is_Rational and exact(float(number)) != number and max(abs(number.p), number.q) < 10**6:
            return f"{number.p}/{number.q}"
        return repr(float(number)).removesuffix(".0")

    def _operand(self, node: sp.Expr) -> str:
        text = self(node)
        is_closed = node.is_Function or re.fullmatch(r"[\w.]+", text)
        return text if is_closed else f"({text})"

    def _sum(self, node: sp.Expr) -> str:
        terms = sorted(node.args, key=lambda term: (term.as_coeff_Mul()[0].is_negative, term.is_Number))
        text = self(terms[0])
        for term in map(self, terms[1:]):
            text = self.shortened(f"{text} - {term[1:]}" if term[0] == "-" else f"{text} + {term}")
        return text

    def _product(self, node: sp.Expr) -> str:
        coefficient, rest = node.as_coeff_Mul()
        size, above, below = abs(coefficient), [], []
        if "/" in self._number(size) or (size.p == 1 and 1 < size.q < 10**6):
            size, below = sp.Integer(size.p), [str(size.q)]
        if size != 1:
            above.append(self._number(size))
        for factor in sp.Mul.make_args(rest):
            base, exponent = factor.args if factor.is_Pow else (factor, sp.S.One)
            side, exponent = (below, -exponent) if exponent.is_Number and exponent < 0 else (above, exponent)
            if exponent == sp.S.Half:
                side.append(f"sqrt({self(base)})")
            elif exponent == 1:
                side.append(self._operand(base))
            else:
                side.append(self.power.format(self._operand(base), self._operand(exponent)))
        return "-" * bool(coefficient < 0) + "/".join(["*".join(above) or "1", *below])
