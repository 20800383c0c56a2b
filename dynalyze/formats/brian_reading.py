"""Brian2 equations as a `Model`."""

from collections.abc import Mapping
from typing import Any

import sympy as sp

from dynalyze.errors import ModelError
from dynalyze.formats.brian_expressions import OWN, Reader
from dynalyze.formats.brian_spiking import FREE, LAST, Group, add_spiking
from dynalyze.formats.brian_syntax import read_assignments, read_entries
from dynalyze.formats.dimensions import SECOND, UnitSystem
from dynalyze.formats.text import error_at
from dynalyze.symbolic.conditions import as_logic
from dynalyze.symbolic.expressions import dependencies, names_in, substitute
from dynalyze.symbolic.functions import exact
from dynalyze.symbolic.limits import MAX_STATES
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.noise import Noise, sizes_in
from dynalyze.symbolic.roles import COUNT_UNIT, INDEX_UNIT, usual_input
from dynalyze.symbolic.structure import in_order_of_use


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
    options["rule"] = None
    lines = _fill_from_comments(options, equations, source) if isinstance(equations, str) else {}
    if options["units"] not in (None, "cell", "si"):
        cause = f'units is "cell" or "si", not {str(options["units"])[:20]!r}.'
        raise error_at(source, lines["units"], cause) if "units" in lines else ModelError(cause)
    reader = Reader(source, namespace or {}, lines)
    entries = list(read_entries(equations, source))
    if surplus := [entry for entry in entries if entry.role == "state"][MAX_STATES:]:
        raise error_at(source, surplus[0].line, f"the model has more states than the limit of {MAX_STATES}")
    for entry in entries:
        with reader.at(entry):
            reader.declare(entry)
    for key, entry in reader.entries.items():
        with reader.at(entry):
            if entry.role == "parameter":
                reader.constants[key] = reader.in_si(
                    reader.namespace.get(key, 0), key, reader.dimensions[key]
                )
            elif (
                names_in(formula := reader.read(entry.formula)) <= reader.units.keys()
                and entry.role != "state"
            ):
                reader.constants[key] = reader.in_si(entry.formula, key, reader.dimensions[key])
            else:
                reader.formulas[key] = formula
    start: dict[str, float] = {}
    with reader.at("initial"):
        values = options["initial"] or {}
        for key, value in read_assignments(values) if isinstance(values, str) else values.items():
            if key in OWN and key not in reader.dimensions:
                reader.look_up(key)
            if key not in reader.own and (
                key not in reader.entries or reader.entries[key].role == "definition"
            ):
                raise ValueError(f"{key[:40]!r} is not a variable of the equations")
            target = start if key in reader.formulas else reader.constants
            target[key] = reader.in_si(value, key, reader.dimensions[key])
    for key, formula in reader.formulas.items():  # last, since a power's unit depends on constants
        with reader.at(entry := reader.entries[key]):
            reader.check(formula, reader.dimensions[key] / (SECOND if entry.role == "state" else 1))
    group = _group(reader, options)
    noise = _noise(reader, group)
    try:
        return _assemble(reader, group, noise, reader.constants | start, options["units"] == "si", name)
    except (ValueError, OverflowError) as error:
        key = getattr(error, "entry", None) or ""
        line = reader.entries[key].line if key in reader.entries else lines.get(key, 1)
        raise error_at(source, line, error) from None


def _group(reader: Reader, options: Mapping[str, Any]) -> Group:
    equations = {key: value for key, value in reader.formulas.items() if reader.entries[key].role == "state"}
    try:
        definitions = in_order_of_use({k: v for k, v in reader.formulas.items() if k not in equations})
    except ModelError as error:
        raise error_at(reader.source, reader.entries[error.entry or ""].line, error) from None
    group = Group(
        equations, definitions, tuple(k for k in equations if "unless refractory" in reader.entries[k].flags)
    )
    if options["threshold"] is None:
        if options["reset"] is not None:
            with reader.at("reset"):
                raise ValueError("a reset needs a threshold")
        return group
    with reader.at("threshold"):
        if (threshold := as_logic(reader.read(options["threshold"]), definitions)) is None:
            raise ValueError("it must be a comparison, such as 'v > -50*mV'")
        reader.check(threshold, sp.S.One)
    with reader.at("refractory"):
        if not isinstance(text := options["refractory"], str):
            text = f"{reader.in_si(text or 0, 'refractory', SECOND)!r}*second"
        condition = as_logic(refractory := reader.read(text), definitions)
        reader.check(refractory, SECOND if condition is None else sp.S.One, "it")
    with reader.at("reset"):
        statements = reader.statements(options["reset"] or "")
        add_spiking(group, threshold, *statements, condition or refractory, options["rule"])
        parts = (sp.S(part) for event in group.events for part in event.expressions())
        if not dependencies(group.definitions, parts).isdisjoint(reader.sources):
            raise ValueError("xi can only stand in a differential equation")
    for name in {LAST.name, FREE.name} & group.equations.keys() - reader.dimensions.keys():
        reader.look_up(name)
    return group


def _noise(reader: Reader, group: Group) -> Noise:
    noise = {}
    for key, rate in group.equations.items() if reader.sources else ():
        with reader.at(reader.entries.get(key, key)):
            if (sizes := sizes_in(rate, reader.sources, group.definitions)) is None:
                raise ValueError("xi must enter the equation as a factor of a term")
            noise[key] = sizes
    return noise


def _assemble(
    reader: Reader, group: Group, noise: Noise, values: dict[str, float], is_si: bool, name: str
) -> Model:
    dimensions, states = reader.dimensions, group.equations
    system = UnitSystem(is_si, dimensions.values())
    scales = {key: exact(system.convert(value, dimensions[key])) for key, value in reader.units.items()}
    scales |= dict.fromkeys(reader.sources, sp.S.Zero)
    numbers = {key: system.convert(value, dimensions[key]) for key, value in values.items()}
    parameters = {key: v for key, v in numbers.items() if key not in states and key not in group.definitions}
    units = {k: system.labels[d] for k, d in dimensions.items() if d in system.labels and k not in scales}
    units |= {key: unit for key, unit in (("i", INDEX_UNIT), ("N", COUNT_UNIT)) if key in reader.own}

    def plain(expressions: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
        return {key: substitute(value, scales) for key, value in expressions.items()}

    return Model(
        plain(states),
        parameters,
        plain(group.definitions),
        {key: value for key, value in numbers.items() if key in states},
        events=[event.mapped(lambda value: substitute(sp.S(value), scales)) for event in group.events],
        name=name,
        units=units,
        input=usual_input(key for key in parameters if key != "i") or "" if "i" in reader.own else None,
        noise={key: plain(sizes) for key, sizes in noise.items()},
        calculus="stratonovich" if noise else "ito",
    )
