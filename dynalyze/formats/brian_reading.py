"""Brian2 equations as a `Model`. Brian2 supplies its table of units; it never sees the user's text."""

import re
import warnings
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import sympy as sp

from dynalyze.errors import DynalyzeWarning, ModelError
from dynalyze.formats.brian_syntax import Entry, read_assignments, read_entries
from dynalyze.formats.dimensions import BASE, SECOND, UnitSystem, describe, dimension_of
from dynalyze.formats.text import error_at, located
from dynalyze.symbolic import functions
from dynalyze.symbolic.events import Event
from dynalyze.symbolic.expressions import names_in, rebuilt, substitute
from dynalyze.symbolic.limits import MAX_STATES
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.parser import NAME, parse

_CONSTANTS = {"e": sp.E, "True": sp.S.One, "False": sp.S.Zero}
_INFINITY = sp.Symbol("inf")


def _dimension(brian_dimension: Any) -> sp.Expr:
    exponents = (functions.exact(brian_dimension.get_dimension(base.name)) for base in BASE)
    return sp.Mul(*(base**exponent for base, exponent in zip(BASE, exponents, strict=True)))


def _quantity(value: Any, name: str) -> tuple[float, sp.Expr]:
    """A number with or without units, as its value in SI units and its dimension."""
    array = np.asarray(value) if isinstance(value, int | float | np.ndarray | np.generic) else np.empty(0)
    if array.size != 1 or array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be one number, with or without units, not {type(value).__name__}")
    return float(array.item()), _dimension(value.dim) if hasattr(value, "dim") else sp.S.One


def _without_infinity(node: sp.Expr) -> sp.Expr:
    """Drop the open ends of clip(x, 0, inf)."""
    if not node.has(_INFINITY):
        return node
    if node == _INFINITY:
        raise ValueError("inf may only be an end of the range in clip")
    end = {sp.Min: _INFINITY, sp.Max: -_INFINITY}.get(node.func)
    kept = [_without_infinity(argument) for argument in node.args if argument != end]
    return kept[0] if end is not None and len(kept) == 1 else rebuilt(node, kept)


class _Reader:
    """Reads expressions with their units as symbols, so that the dimensions can be checked."""

    def __init__(self, source: str, namespace: Mapping[str, Any], lines: Mapping[str, int]) -> None:
        from brian2.core.namespace import DEFAULT_UNITS

        self.source, self.namespace, self.lines, self.unit_table = source, namespace, lines, DEFAULT_UNITS
        self.line: int | None = None
        self.entries: dict[str, Entry] = {}
        self.dimensions: dict[str, sp.Expr] = {"t": SECOND}
        self.units: dict[str, float] = {}  # in SI units, like `constants`
        self.constants: dict[str, float] = {}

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
        elif name in self.namespace and name not in (*_CONSTANTS, "pi", "inf"):
            self.constants[name], self.dimensions[name] = _quantity(self.namespace[name], name)

    def read(self, text: str, expected: sp.Expr | None = None) -> sp.Expr:
        plain = re.sub(r"\b(xi(_\w+)?\b|randn\( *\))", "(0)", re.sub(r"\brand\( *\)", "(0.5)", text))
        if plain != text:
            self.warn("the noise is left out: xi and randn() are replaced by 0, and rand() by 0.5")
        for name, bracket in re.findall(rf"(?<![\w.])({NAME})\s*(\(?)", plain):
            if name not in self.dimensions and not bracket:
                self.look_up(name)
        value = parse(plain, ChainMap(self.dimensions, _CONSTANTS, {"inf": _INFINITY}))
        constants = {name: c for name, c in _CONSTANTS.items() if name not in self.dimensions}
        value = _without_infinity(substitute(value, constants))
        self.check(dimension_of(value, self.dimensions), expected, "the expression")
        return value

    def check(self, found: sp.Expr | None, expected: sp.Expr | None, what: str) -> None:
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
            formula = self.read(value, expected)
            known = ChainMap(self.units, self.constants)
            if unknown := sorted(key for key in names_in(formula) if key not in known):
                raise ValueError(f"the value of {name} must be constant, but it depends on {unknown[0]}")
            return float(substitute(formula, {key: functions.exact(known[key]) for key in names_in(formula)}))
        number, dimension = _quantity(value, name)
        self.check(dimension if number else None, expected, f"the value of {name}")
        return number

    def event(self, threshold: str, reset: str | None, refractory: Any) -> Event:
        with self.at("threshold"):
            condition = self.read(threshold, sp.S.One)
            if not functions.is_truth(condition):
                raise ValueError("it must be a comparison, such as 'v > -50*mV'")
        values: dict[str, sp.Expr] = {}
        with self.at("reset"):
            for name, formula in read_assignments(reset or ""):
                if name not in self.entries or self.entries[name].role == "definition" or name in values:
                    raise ValueError(f"{name[:40]!r} must be a variable of the equations, assigned once")
                values[name] = self.read(formula, self.dimensions[name])
        with self.at("refractory"):
            if not isinstance(refractory, str):
                refractory = f"{self.in_si(refractory or 0, 'refractory', SECOND)!r}*second"
            time = self.read(refractory)
            if isinstance(time, sp.Heaviside) and time.args[0] == condition.args[0]:
                time = sp.S.Zero  # Brian2's way to fire once per crossing, as an `Event` always does
            elif functions.is_truth(time):
                raise ValueError("a refractory condition other than the threshold is not supported")
            self.check(dimension_of(time, self.dimensions), SECOND, "it")
        held = tuple(name for name, entry in self.entries.items() if "unless refractory" in entry.flags)
        return Event(condition, values, 1, time, held if time != 0 else None)


def _fill_from_comments(options: dict[str, Any], text: str, source: str) -> dict[str, int]:
    """Set the options that are None from `#@ name: value` lines, and return those lines' numbers."""
    lines = {}
    for number, line in enumerate(text.lstrip("\ufeff").split("\n"), 1):
        if line.lstrip().startswith("#@"):
            key, _, value = (part.strip() for part in line.lstrip()[2:].partition(":"))
            if key not in options or key in lines:
                raise error_at(
                    source, number, f"'#@' takes each of {', '.join(options)} once, not {key[:20]!r}"
                )
            if options[key] is None:
                options[key], lines[key] = value, number
    return lines


def from_brian2(
    equations: Any,
    namespace: Mapping[str, Any] | None = None,
    *,
    initial: Mapping[str, Any] | str | None = None,
    threshold: str | None = None,
    reset: str | None = None,
    refractory: Any = None,
    units: str | None = None,
    name: str = "model",
    source: str = "The equations",
) -> Model:
    """See `Model.from_brian2`. An option that is not given may stand in a comment, as `#@ reset: v = 0`."""
    if not isinstance(equations, str) and type(equations).__name__ != "Equations":
        raise ModelError(
            f"Give the equations as text or brian2.Equations, not as {type(equations).__name__}."
        )
    options = dict(initial=initial, threshold=threshold, reset=reset, refractory=refractory, units=units)
    lines = _fill_from_comments(options, equations, source) if isinstance(equations, str) else {}
    if options["units"] not in (None, "cell", "si"):
        cause = f'units is "cell" or "si", not {str(options["units"])[:20]!r}.'
        raise error_at(source, lines["units"], cause) if "units" in lines else ModelError(cause)
    reader = _Reader(source, namespace or {}, lines)
    entries = list(read_entries(equations, source))
    if surplus := [entry for entry in entries if entry.role == "state"][MAX_STATES:]:
        raise error_at(source, surplus[0].line, f"the model has more states than the limit of {MAX_STATES}")
    for entry in entries:
        with reader.at(entry):
            reader.declare(entry)
    formulas = {}
    for key, entry in reader.entries.items():
        with reader.at(entry):
            dimension = reader.dimensions[key]
            if entry.role == "parameter":
                reader.constants[key] = reader.in_si(reader.namespace.get(key, 0), key, dimension)
                continue
            formulas[key] = reader.read(
                entry.formula, dimension / SECOND if entry.role == "state" else dimension
            )
            if entry.role == "definition" and names_in(formulas[key]) <= reader.units.keys():
                reader.constants[key] = reader.in_si(entry.formula, key, dimension)
                del formulas[key]
    events = []
    if options["threshold"] is not None:
        events.append(reader.event(options["threshold"], options["reset"], options["refractory"]))
    elif options["reset"] is not None:
        with reader.at("reset"):
            raise ValueError("a reset needs a threshold")
    start = {}
    with reader.at("initial"):
        values = options["initial"] or {}
        for key, value in read_assignments(values) if isinstance(values, str) else values.items():
            if key not in reader.entries or reader.entries[key].role == "definition":
                raise ValueError(f"{key[:40]!r} is not a variable of the equations")
            start[key] = reader.in_si(value, key, reader.dimensions[key])
    return _assemble(reader, formulas, reader.constants | start, events, options["units"] == "si", name)


def _assemble(
    reader: _Reader,
    formulas: dict[str, sp.Expr],
    values: dict[str, float],
    events: list[Event],
    is_si: bool,
    name: str,
) -> Model:
    dimensions = reader.dimensions
    system = UnitSystem(is_si, dimensions.values())
    try:
        scales = {key: functions.exact(system.convert(v, dimensions[key])) for key, v in reader.units.items()}
        numbers = {key: system.convert(value, dimensions[key]) for key, value in values.items()}

        def plain(expressions: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
            return {key: substitute(value, scales) for key, value in expressions.items()}

        states = {key: value for key, value in formulas.items() if reader.entries[key].role == "state"}
        states |= {key: sp.S.Zero for event in events for key in event.reset if key not in states}
        return Model(
            plain(states),
            {key: value for key, value in numbers.items() if key not in states},
            plain({key: value for key, value in formulas.items() if key not in states}),
            {key: value for key, value in numbers.items() if key in states},
            events=[
                Event(
                    substitute(e.condition, scales),
                    plain(e.reset),
                    1,
                    substitute(e.refractory, scales),
                    e.held,
                )
                for e in events
            ],
            name=name,
            units={
                k: system.labels[d] for k, d in dimensions.items() if d in system.labels and k not in scales
            },
        )
    except (ValueError, OverflowError) as error:
        entry = reader.entries.get(getattr(error, "entry", None) or "")
        raise error_at(reader.source, entry.line if entry else 1, error) from None
