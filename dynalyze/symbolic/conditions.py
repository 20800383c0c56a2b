"""Conditions that are made of comparisons: their parts, their distance from the edge, and their text."""

from collections.abc import Callable, Iterator, Mapping

import sympy as sp

from dynalyze.symbolic.expressions import rebuilt, to_text
from dynalyze.symbolic.functions import call, is_truth, where

_DEEPEST = 8  # definitions inside one another that are searched for comparisons


def as_logic(condition: sp.Expr, definitions: Mapping[str, sp.Expr]) -> sp.Expr | None:
    """The condition as a value of 0 or 1, with named comparisons written out. None if it is a difference."""

    def written_out(node: sp.Expr, depth: int) -> sp.Expr:
        if node.is_Symbol and node.name in definitions and depth < _DEEPEST:
            inner = written_out(definitions[node.name], depth + 1)
            return inner if is_truth(inner) else node
        if node.is_Add or node.is_Mul or isinstance(node, where):
            first, *rest = (written_out(argument, depth) for argument in node.args)
            if isinstance(node, where) and is_truth(first) and rest in ([1, 0], [0, 1]):
                return first if rest[0] else 1 - first
            return rebuilt(node, [first, *rest])
        return node

    logic = written_out(condition, 0)
    return logic if is_truth(logic) else None


def is_equality(logic: sp.Expr) -> bool:
    """Whether the whole condition is one "a == b"."""
    return isinstance(logic, where) and logic.args[1:] == (0, 1) and not _is_logical(logic.args[0])


def _is_logical(node: sp.Expr) -> bool:
    """Whether the model's names enter only through comparisons."""
    if isinstance(node, sp.Heaviside) or node.is_Atom:
        return not node.is_Symbol
    return all(map(_is_logical, node.args[1:] if isinstance(node, where) else node.args))


def _is_comparison(node: sp.Expr) -> bool:
    return isinstance(node, sp.Heaviside | where) and not _is_logical(node.args[0])


def comparisons(logic: sp.Expr) -> Iterator[tuple[sp.Expr, int]]:
    """Each difference that is compared with zero, and the side to which zero itself belongs: 1 or -1.

    For "==" and "!=", which tell zero from both sides, the side is 0.
    """
    if _is_comparison(logic):
        yield logic.args[0], 0 if isinstance(logic, where) else {0: -1, 1: 1}.get(logic.args[1], 0)
    for argument in logic.args[_is_comparison(logic) :]:
        yield from comparisons(argument)


def with_differences(logic: sp.Expr, values: Mapping[sp.Expr, sp.Expr]) -> sp.Expr:
    """The same logic, with other values for the differences of `comparisons`."""
    first = [values[logic.args[0]]] if _is_comparison(logic) else []
    return rebuilt(logic, [*first, *(with_differences(a, values) for a in logic.args[len(first) :])])


def margin(logic: sp.Expr, is_moving: Callable[[sp.Expr], bool]) -> sp.Expr:
    """An expression that is positive inside the condition, negative outside, and zero on its edge."""
    if isinstance(logic, sp.Heaviside):
        return logic.args[0]
    if logic.is_Mul and (moving := [part for part in logic.args if is_moving(part)]):
        # A part that stands still, such as "k >= 1", may stand on its own edge.
        gate = sp.Mul(*(part for part in logic.args if part not in moving))
        margins = [margin(part, is_moving) for part in moving]
        return where(gate, call("min", *margins) if len(margins) > 1 else margins[0], -1)
    return -margin(1 - logic, is_moving) if logic.is_Add else logic - sp.S.Half


def logic_text(logic: sp.Expr, show: Callable[[sp.Expr], str] = to_text) -> str:
    """Text with comparisons, "and" and "or", which reads back to the same logic."""

    def joined(word: str, parts: list[sp.Expr]) -> str:
        texts = [f"({logic_text(p, show)})" if p.is_Add or p.is_Mul else logic_text(p, show) for p in parts]
        return f" {word} ".join(texts)

    if isinstance(logic, sp.Heaviside):
        return f"{show(logic.args[0])} {'>=' if logic.args[1] else '>'} 0"
    if isinstance(logic, where) and logic.args[1:] in ((0, 1), (1, 0)):
        return f"{show(logic.args[0])} {'!=' if logic.args[1] else '=='} 0"
    if logic.is_Pow:
        return joined("and", [logic.base] * int(logic.exp))
    if logic.is_Mul:
        return joined("and", list(logic.args))
    if logic.is_Add and (opposite := 1 - logic).is_Mul:
        return joined("or", [1 - part for part in opposite.args])
    return f"not ({logic_text(1 - logic, show)})" if logic.is_Add else f"{show(logic)} != 0"
