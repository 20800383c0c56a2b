"""A model as LaTeX."""

import re
import unicodedata

import sympy as sp
from sympy.printing.latex import LatexPrinter, greek_letters_set, tex_greek_dictionary

from dynalyze.symbolic.conditions import logic_text
from dynalyze.symbolic.functions import exact
from dynalyze.symbolic.structure import Structure

_GREEK = {name: rf"\{name}" for name in greek_letters_set} | tex_greek_dictionary


def _word(word: str) -> str:
    if word in _GREEK:
        return _GREEK[word]
    letters = []
    for letter in word:
        spelled = re.fullmatch(r"(?:GREEK (SMALL|CAPITAL) LETTER (\w+))", unicodedata.name(letter, ""))
        name = "" if spelled is None else spelled[2].lower() if spelled[1] == "SMALL" else spelled[2].title()
        letters.append(f"{{{_GREEK[name]}}}" if name in _GREEK else letter.replace("_", r"\_"))
    return letters[0] if len(word) == 1 else rf"\mathrm{{{''.join(letters)}}}"


def _symbol(name: str) -> str:
    # SymPy's own rule reads endings as accents, so that the current "ICaL" would become a script I.
    parts = re.fullmatch(r"([^_]+)_(.+)", name) or re.fullmatch(r"(\D+)([0-9]+)", name)
    return f"{_word(parts[1])}_{{{_word(parts[2])}}}" if parts else _word(name)


class _Printer(LatexPrinter):
    """Writes decimals as decimals, though they are stored as fractions."""

    def _print_Symbol(self, expr: sp.Symbol, style: str = "plain") -> str:
        return _symbol(expr.name)

    def _print_Rational(self, expr: sp.Rational) -> str:
        if expr.q == 1 or (expr.q < 1000 and exact(float(expr)) != expr):
            return super()._print_Rational(expr)
        return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", repr(float(expr)))

    def _print_Mul(self, expr: sp.Expr) -> str:
        coefficient, rest = expr.as_coeff_Mul()
        if coefficient.q == 1 or abs(coefficient.p) == 1 or "frac" in self._print(coefficient):
            return super()._print_Mul(expr)
        text = rf"\left({self._print(rest)}\right)" if rest.is_Add else self._print(rest)
        joint = r" \cdot " if text[0].isdigit() else r" \, "
        return "- " * bool(coefficient < 0) + self._print(abs(coefficient)) + joint + text


def model_latex(structure: Structure) -> str:
    """An `aligned` block with the equations, then the definitions, then the resets."""
    show = _Printer().doprint
    joint = r"\circ" if structure.calculus == "stratonovich" else ""
    lines = [
        rf"\frac{{d {_symbol(name)}}}{{dt}} &= {show(f)}"
        + "".join(
            rf" + \left({show(size)}\right) {joint} {_symbol(source)}(t)"
            for source, size in structure.noise.get(name, {}).items()
        )
        for name, f in structure.equations.items()
    ]
    lines += [f"{_symbol(name)} &= {show(value)}" for name, value in structure.definitions.items()]
    for event in structure.events:
        resets = r",\; ".join(rf"{_symbol(name)} \leftarrow {show(v)}" for name, v in event.reset.items())
        condition = f"{show(event.condition)} &= 0"
        if event.logic and event.direction > 0:
            words = re.sub(
                r"(?<![\\{\w])(and|or|not) ", r"\\;\\text{\1}\\; ", logic_text(event.logic.holds, show)
            )
            condition = words.replace(">=", r"\ge").replace("!=", r"\ne").replace("==", "=") + " &"
        lines.append(rf"\text{{when }} {condition}: \; {resets}")
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"
