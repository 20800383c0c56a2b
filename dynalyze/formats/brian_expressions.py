"""Brian2's expressions and their units. Brian2 supplies the units, and never sees the user's text."""

import re
import warnings
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import sympy as sp

from dynalyze.errors import DynalyzeWarning, ModelError
from dynalyze.formats.brian_syntax import Entry, read_assignments
from dynalyze.formats.dimensions import BASE, SECOND, describe, dimension_of
from dynalyze.formats.text import error_at, located
from dynalyze.symbolic import functions
from dynalyze.symbolic.expressions import names_in, rebuilt, substitute
from dynalyze.symbolic.parser import NAME, UnknownName, parse

_CONSTANTS = {"e": sp.E, "True": sp.S.One, "False": sp.S.Zero}
_DEEPEST = 5  # subexpressions inside one another that are searched for a constant
_INFINITY = sp.Symbol("inf")
# What every group has, with its value in SI units for one cell that has not yet fired.
OWN = {
    "i": (0.0, sp.S.One),
    "N": (1.0, sp.S.One),
    "lastspike": (-1e4, SECOND),
    "not_refractory": (1.0, sp.S.One),
}


def _dimension(brian_dimension: Any) -> sp.Expr:
    exponents = (functions.exact(brian_dimension.get_dimension(base.name)) for base in BASE)
    return sp.Mul(*(base**exponent for base, exponent in zip(BASE, exponents, strict=True)))


def _quantity(value: Any, name: str) -> tuple[float, sp.Expr]:
    """A number with or without units, as its value in SI units and its dimension."""
    array = np.asarray(value) if isinstance(value, int | float | np.ndarray | np.generic) else np.empty(0)
    if array.size != 1 or array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be one number, with or without units, not {type(value).__name__}")
    return float(array.item()), _dimension(value.dim) if hasattr(value, "dim") else sp.S.One


def _without_infinity(node: sp.Expr, units: Collection[str]) -> sp.Expr:
    """Drop the open ends of clip(x, 0*mV, inf*mV)."""
    if not node.has(_INFINITY):
        return node
    if node == _INFINITY:
        raise ValueError("inf may only be an end of the range in clip")
    end = {sp.Min: _INFINITY, sp.Max: -_INFINITY}.get(node.func)
    bare = {name: sp.S.One for name in names_in(node) if name in units}
    kept = [_without_infinity(a, units) for a in node.args if end is None or substitute(a, bare) != end]
    return kept[0] if end is not None and len(kept) == 1 else rebuilt(node, kept)


class Reader:
    """Reads expressions with their units as symbols, so that the dimensions can be checked."""

    def __init__(self, source: str, namespace: Mapping[str, Any], lines: Mapping[str, int]) -> None:
        from brian2.core.namespace import DEFAULT_UNITS

        self.source, self.namespace, self.lines, self.unit_table = source, namespace, lines, DEFAULT_UNITS
        self.line: int | None = None
        self.entries: dict[str, Entry] = {}
        self.dimensions: dict[str, sp.Expr] = {"t": SECOND}
        self.units: dict[str, float] = {}  # in SI units, like `constants`
        self.constants: dict[str, float] = {}
        self.own: set[str] = set()  # those of `OWN` that are used
        self.sources: list[str] = []  # of noise
        self.formulas: dict[str, sp.Expr] = {}

    @contextmanager
    def at(self, place: Entry | str) -> Iterator[None]:
        self.line = place.line if isinstance(place, Entry) else self.lines.get(place)
        try:
            yield
        except (ValueError, OverflowError) as error:
            if self.line is None:
                raise ModelError(f"Cannot read {place}: {error}.{getattr(error, 'hint', '')}") from None
            raise error_at(self.source, self.line, error) from None

    def warn(self, message: str) -> None:
        warnings.warn(located(self.source, self.line, message) if self.line else message, DynalyzeWarning, 5)

    def look_up(self, name: str) -> None:
        if name in self.unit_table:  # as in Brian2, a unit hides a name of the namespace
            self.units[name], self.dimensions[name] = _quantity(self.unit_table[name], name)
            if self.namespace.get(name, self.unit_table[name]) is not self.unit_table[name]:
                self.warn(f"{name} means Brian2's unit, and not the value in the namespace")
        elif name == "xi" or name.startswith("xi_"):
            self.sources.append(name)
            self.dimensions[name] = SECOND ** sp.Rational(-1, 2)
        elif name in self.namespace and name not in (*_CONSTANTS, "pi", "inf"):
            self.constants[name], self.dimensions[name] = _quantity(self.namespace[name], name)
        elif name in OWN:
            self.constants[name], self.dimensions[name] = OWN[name]
            self.own.add(name)

    def read(self, text: str) -> sp.Expr:
        plain = re.sub(r"\brandn\( *\)", "(0)", re.sub(r"\brand\( *\)", "(0.5)", text))
        if plain != text:
            self.warn("the noise of random numbers is left out: randn() is replaced by 0, and rand() by 0.5")
        for name, bracket in re.findall(rf"(?<![\w.])({NAME})\s*(\(?)", plain):
            if name not in self.dimensions and not bracket:
                self.look_up(name)
        value = parse(plain, ChainMap(self.dimensions, _CONSTANTS, {"inf": _INFINITY}))
        constants = {name: c for name, c in _CONSTANTS.items() if name not in self.dimensions}
        return _without_infinity(substitute(value, constants), self.units)

    def value(self, formula: sp.Expr, depth: int = 0) -> sp.Expr:
        """The formula with the constants' values, also those inside subexpressions."""
        known: dict[str, sp.Expr] = {}
        for name in names_in(formula):
            if name in self.units or name in self.constants:
                known[name] = functions.exact(ChainMap(self.units, self.constants)[name])
            elif name in self.formulas and self.entries[name].role == "definition" and depth < _DEEPEST:
                known[name] = self.value(self.formulas[name], depth + 1)
        return substitute(formula, known)

    def check(self, formula: sp.Expr, expected: sp.Expr | None, what: str = "the expression") -> Any:
        """The formula's dimension, which must be the expected one."""
        found = dimension_of(formula, self.dimensions, self.value)
        self._compare(found, expected, what)
        return found

    def _compare(self, found: sp.Expr | None, expected: sp.Expr | None, what: str) -> None:
        if None not in (found, expected) and found != expected:
            raise ValueError(f"{what} has the unit {describe(found)}, but needs {describe(expected)}")

    def declare(self, entry: Entry) -> None:
        if entry.name in self.entries or entry.name in self.unit_table or entry.name == "t":
            raise ValueError(f"{entry.name[:40]!r} is already taken, by an equation, a unit or time")
        self.entries[entry.name] = entry
        if not isinstance(entry.unit, str):
            self.dimensions[entry.name] = _dimension(entry.unit)
            return
        unit = parse("1" if entry.unit in ("integer", "boolean") else entry.unit, self.unit_table)
        known = {name: _quantity(self.unit_table[name], name)[1] for name in names_in(unit)}
        self.dimensions[entry.name] = dimension_of(unit, known) or sp.S.One

    def in_si(self, value: Any, name: str, expected: sp.Expr) -> float:
        """A given value, or a formula of constants."""
        if isinstance(value, str):
            self.check(formula := self.read(value), expected)
            if unknown := sorted(names_in(formula := self.value(formula))):
                raise ValueError(f"the value of {name} must be constant, but it depends on {unknown[0]}")
            return float(formula)
        number, dimension = _quantity(value, name)
        self._compare(dimension if number else None, expected, f"the value of {name}")
        return number

    def statements(self, reset: str) -> tuple[list[tuple[str, sp.Expr]], set[str]]:
        """The reset's assignments, and which of the assigned names are temporaries."""
        statements, temporaries = [], set[str]()
        for name, formula in read_assignments(reset):
            is_variable = name in self.entries and self.entries[name].role != "definition"
            is_taken = any(name in names for names in (self.dimensions, self.unit_table, self.namespace, OWN))
            if is_taken and not (is_variable or name in temporaries):
                raise ValueError(f"{name[:40]!r} is not a variable of the equations, and cannot be assigned")
            value = self.read(formula)
            found = self.check(value, self.dimensions[name] if is_variable else None)
            if not is_variable:
                temporaries.add(name)
                self.dimensions[name] = found
            statements.append((name, value))
        for name in sorted(temporaries.difference(*(names_in(value) for _, value in statements))):
            raise UnknownName("variable", name, self.entries)  # a temporary that nothing reads is a slip
        for name in temporaries:
            del self.dimensions[name]
        return statements, temporaries
