"""The layout of Brian2's equations and statements. Expressions are still text here."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from dynalyze.formats.text import error_at
from dynalyze.symbolic.parser import NAME, describe_character

_HEAD = re.compile(rf"(?:d({NAME}) */ *dt|({NAME})) *=(?!=)(.*)|({NAME})")
_FLAGS = re.compile(r"(?<=[\w)]) *\(([a-z ,-]+)\)$")
_KNOWN_FLAGS = {"unless refractory", "constant", "shared", "linked", "constant over dt"}
_KNOWN_FLAGS |= {"event-driven", "clock-driven"}


@dataclass(frozen=True)
class Entry:
    """One equation. `unit` is text, or a Brian2 dimension."""

    name: str
    role: str  # state, definition or parameter
    formula: str
    unit: Any
    flags: tuple[str, ...]
    line: int


def _entry(text: str, line: int, source: str) -> Entry:
    left, _, unit = text.partition(":")
    head, flags = _HEAD.fullmatch(left.strip()), _FLAGS.search(unit.strip())
    if head is None:
        odd = [c for c in left.partition("=")[0] if not c.isascii() and not f"a{c}".isidentifier()]
        cause = f"unexpected character {describe_character(odd[0])}" if odd else f"cannot read {text[:40]!r}"
        raise error_at(
            source, line, f"{cause}; expected 'dx/dt = ... : unit', 'x = ... : unit' or 'x : unit'"
        )
    names = tuple(" ".join(flag.split()) for flag in flags[1].split(",")) if flags else ()
    if unknown := sorted(set(names) - _KNOWN_FLAGS):
        raise error_at(source, line, f"the flag {unknown[0][:40]!r} is not supported")
    role = "state" if head[1] else "definition" if head[2] else "parameter"
    return Entry(
        head[1] or head[2] or head[4], role, head[3] or "", _FLAGS.sub("", unit.strip()), names, line
    )


def read_entries(equations: Any, source: str) -> Iterator[Entry]:
    """The equations of a text, where one may span lines up to its ':', or of a `brian2.Equations`."""
    if not isinstance(equations, str):
        roles = {"differential equation": "state", "subexpression": "definition", "parameter": "parameter"}
        for line, one in enumerate(equations.values(), 1):
            formula = "" if one.expr is None else one.expr.code
            yield Entry(one.varname, roles[one.type], formula, one.dim, tuple(one.flags), line)
        return
    pending: list[str] = []
    for number, raw in enumerate(equations.lstrip("\ufeff").split("\n"), 1):
        code = " ".join(raw.partition("#")[0].split()).removesuffix("\\")
        head = _HEAD.fullmatch(code.partition(":")[0].strip())
        if pending and head and (not head[4] or re.search(r"[\w)]$", " ".join(pending).rstrip())):
            break  # a new equation starts
        if code or pending:
            pending.append(code)
        if ":" in code:
            yield _entry(" ".join(pending), number + 1 - len(pending), source)
            pending = []
    else:
        number += 1
    if pending:
        raise error_at(
            source, number - len(pending), "the equation needs a unit after ':', such as ': volt' or ': 1'"
        )


def read_assignments(text: str) -> list[tuple[str, str]]:
    """`v = v_r; w += b` as names and whole formulas. Raises `ValueError`."""
    assignments = []
    for statement in filter(str.strip, re.split(r"[;\n]", re.sub(r"#.*", "", text))):
        found = re.fullmatch(rf"({NAME})\s*(\*\*|//|[-+*/%]?)=(?!=)(.*)", statement.strip().replace("−", "-"))
        if found is None:
            raise ValueError(f"cannot read the assignment {statement.strip()[:40]!r}")
        name, operator, formula = found.groups()
        assignments.append((name, f"{name}{operator}({formula})" if operator else formula))
    return assignments
