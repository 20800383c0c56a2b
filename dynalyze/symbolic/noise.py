"""Noise: dx = f dt + g dW, summed over independent sources W, whose sizes g may depend on the states."""

from collections.abc import Collection, Mapping
from typing import Any

import sympy as sp

from dynalyze.errors import ModelError, suggestion
from dynalyze.symbolic.events import after
from dynalyze.symbolic.expressions import as_expression, dependencies, names_in, rebuilt
from dynalyze.symbolic.functions import call, greater, where

Noise = dict[str, dict[str, sp.Expr]]  # for each noisy state, the size of each source
Definitions = Mapping[str, sp.Expr]
CALCULI = ("ito", "stratonovich")


def checked_noise(noise: Mapping[str, Any], states: Collection[str], names: Collection[str]) -> Noise:
    """Parse `Model`'s argument. A size that stands alone has a source of its own, `xi_` and the state."""
    checked: Noise = {}
    for state, given in noise.items():
        if state not in states:
            cause = f"Noise acts on states, and {state[:40]!r} is not one."
            raise ModelError(cause + suggestion(state, states), state)
        for source, text in (given if isinstance(given, Mapping) else {f"xi_{state}": given}).items():
            if not str(source).isidentifier():
                raise ModelError(f"{str(source)[:40]!r} cannot be the name of a source of noise.", state)
            if (size := as_expression(text, names, f"the noise of {state}", state)) != 0:
                checked.setdefault(state, {})[str(source)] = size
    return checked


def sources_of(noise: Noise) -> list[str]:
    """The sources' names, in order of first use."""
    return list(dict.fromkeys(source for sizes in noise.values() for source in sizes))


def sizes_in(rate: sp.Expr, sources: Collection[str], definitions: Definitions) -> dict[str, sp.Expr] | None:
    """The factor of each source in a derivative that names them, or None if it is not linear in them."""
    marks = {
        source: sp.Symbol(f"@{source}") for source in dependencies(definitions, [rate]) if source in sources
    }
    marked = {mark.name for mark in marks.values()}

    def factor(node: sp.Expr, mark: sp.Symbol) -> sp.Expr | None:
        if node.is_Atom or not node.has(mark):
            return sp.Integer(node == mark)
        noisy = [k for k, argument in enumerate(node.args) if names_in(argument) & marked]
        if node.is_Add:
            free = list(range(len(node.args)))
        elif node.is_Mul and len(noisy) == 1:
            free = noisy
        elif isinstance(node, where) and 0 not in noisy:
            free = [1, 2]
        else:
            return None
        parts = [factor(argument, mark) if k in free else argument for k, argument in enumerate(node.args)]
        return None if None in parts else rebuilt(node, parts)

    whole = after(rate, marks, {name: value for name, value in definitions.items() if name not in marks})
    sizes = {source: factor(whole, marks[source]) for source in sorted(marks)}
    return None if None in sizes.values() else sizes


def slope(expression: sp.Expr, state: str, definitions: Definitions) -> sp.Expr:
    """The derivative by a state, away from any jump."""
    done: dict[sp.Expr, sp.Expr] = {}

    def visit(node: sp.Expr) -> sp.Expr:
        if node.is_Symbol and node.name in definitions:
            return visit(definitions[node.name])
        if node.is_Atom or isinstance(node, sp.Heaviside | sp.sign | sp.floor | sp.ceiling):
            return sp.Integer(node == sp.Symbol(state))
        if node not in done:
            done[node] = by_chain_rule(node, [visit(argument) for argument in node.args])
        return done[node]

    def by_chain_rule(node: sp.Expr, inner: list[sp.Expr]) -> sp.Expr:
        first, *rest = node.args
        if isinstance(node, where):
            return where(first, *inner[1:])
        if isinstance(node, sp.Abs):
            return call("sign", first) * inner[0]
        if isinstance(node, sp.Max | sp.Min):
            other = rest[0] if len(rest) == 1 else rebuilt(node, rest)
            is_first = greater(first, other) if isinstance(node, sp.Max) else greater(other, first)
            return where(is_first, inner[0], visit(other))
        blanks = [a if d == 0 else sp.Dummy() for a, d in zip(node.args, inner, strict=True)]
        outer, back = node.func(*blanks), dict(zip(blanks, node.args, strict=True))
        return sp.Add(
            *(outer.diff(b).xreplace(back) * d for b, d in zip(blanks, inner, strict=True) if d != 0)
        )

    return visit(expression)


def induced_drift(noise: Noise, definitions: Definitions) -> dict[str, sp.Expr]:
    """Itô's drift less Stratonovich's, for the same process: half of g·∇g, summed over the sources."""
    drift = {}
    for state, sizes in noise.items():
        total = sp.Add(
            *(
                noise[other].get(source, 0) * slope(size, other, definitions) / 2
                for source, size in sizes.items()
                for other in sorted(dependencies(definitions, [size]) & noise.keys())
            )
        )
        if total != 0:
            drift[state] = total
    return drift
