"""A model as LaTeX."""

import re

import sympy as sp

from dynalyze.symbolic.structure import Structure


def _symbol(name: str) -> str:
    if re.fullmatch(r"[^\W_]+(_[^\W_]+)*", name):
        return sp.latex(sp.Symbol(name))
    return r"\mathrm{" + name.replace("_", r"\_") + "}"


def model_latex(structure: Structure) -> str:
    """An `aligned` block with the equations, then the definitions, then the resets."""
    names = {
        name: _symbol(name) for name in (*structure.states, *structure.parameters, *structure.definitions)
    }
    symbols = {sp.Symbol(name): text for name, text in names.items()}

    def show(expression: sp.Expr) -> str:
        return sp.latex(expression, symbol_names=symbols)

    lines = [
        rf"\frac{{d {names[name]}}}{{dt}} &= {show(value)}" for name, value in structure.equations.items()
    ]
    lines += [f"{names[name]} &= {show(value)}" for name, value in structure.definitions.items()]
    for event in structure.events:
        resets = r",\; ".join(
            rf"{names[name]} \leftarrow {show(value)}" for name, value in event.reset.items()
        )
        lines.append(rf"\text{{when }} {show(event.condition)} &= 0: \; {resets}")
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"
