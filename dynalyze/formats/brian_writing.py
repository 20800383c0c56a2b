"""A `Model` as Brian2 equations that need no namespace."""

import warnings
from collections.abc import Mapping

from dynalyze.errors import DynalyzeWarning
from dynalyze.formats.brian_spiking import implied_rule
from dynalyze.formats.notation import Notation, comment, free_names, portable_names
from dynalyze.symbolic.conditions import logic_text
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.noise import sources_of

# Brian2 accepts these in an equation, but they would hide attributes of the group.
_ATTRIBUTES = {"name", "order", "start", "stop", "clock", "events", "spikes", "state", "when", "active", "id"}
_ATTRIBUTES |= {"lastspike", "not_refractory", "i", "j", "N", "t_in_timesteps"}


class BrianNotation(Notation):
    program, power = "Brian2", "{}**{}"
    templates: Mapping[str, str | None] = {
        "asin": "arcsin({})",
        "acos": "arccos({})",
        "atan": "arctan({})",
        "atan2": "(int(({1}) != 0)*arctan(({0})/(({1}) + int(({1}) == 0))) + int(({1}) == 0)*sign({0})*pi/2"
        " + int(({1}) < 0)*(2*int(({0}) >= 0) - 1)*pi)",
        "asinh": "(sign({0})*log1p(abs({0}) + ({0})**2/(1 + sqrt(({0})**2 + 1))))",
        "acosh": "log({0} + sqrt({0} - 1)*sqrt({0} + 1))",
        "atanh": "((log1p({0}) - log1p(-({0})))/2)",
        "erf": None,
        "erfc": None,
        "max": "clip(1.0*({}), {}, inf)",
        "min": "clip(1.0*({}), -inf, {})",
        ">=": "int({} >= 0)",
        ">": "int({} > 0)",
        "heaviside": "(int({0} > 0) + ({1})*int({0} == 0))",
        "where": "(int({0} != 0)*({1}) + int({0} == 0)*({2}))",
    }


def _is_allowed(name: str) -> bool:
    from brian2 import Equations

    try:
        Equations.check_identifier(name)
    except (SyntaxError, ValueError):
        return False
    return name not in _ATTRIBUTES


def _reset(model: Model, show: Notation) -> list[str]:
    statements = []
    for stage in model.events[0].stages(model.definitions):
        if len(stage) == 1:
            statements += [f"{show.names[name]} = {show(value)}" for name, value in stage.items()]
        else:
            statements += [f"{show.names[f'new_{name}@']} = {show(value)}" for name, value in stage.items()]
            statements += [f"{show.names[name]} = {show.names[f'new_{name}@']}" for name in stage]
    return statements


def _spiking(model: Model, show: Notation, time: str) -> list[str]:
    """The arguments of a `NeuronGroup` that equations cannot hold, as comments."""
    if not model.events:
        return []
    event = model.events[0]
    if len(model.events) > 1 or event.direction == 0:
        warnings.warn(
            "A Brian2 threshold is one event in one direction, so the model's other resets are left out.",
            DynalyzeWarning,
            4,
        )
    threshold = f"{show(event.condition)} {'<' if event.direction < 0 else '>'} 0"
    if event.logic and event.direction:
        threshold = logic_text(model.structure.triggers[0].holds(), show)
    lines, rule = (
        [f"#@ threshold: {threshold}"],
        implied_rule(event.condition, event.reset, event.refractory, model.definitions),
    )
    if event.reset:
        lines.append("#@ reset: " + "; ".join(_reset(model, show)))
    if event.refractory != 0:
        lines.append(f"#@ refractory: ({show(event.refractory)})*{time}")
    elif rule == "crossing":
        lines.append(f"#@ refractory: {threshold}")  # or Brian2 would fire at every step above the threshold
        rule = "onset"
    return lines + [f"#@ rule: {event.rule}"] * (event.rule != rule)


def to_brian2(model: Model) -> str:
    """Equations in dimensionless variables. Initial values, threshold and reset stand in comments."""
    time = "second" if model.units.get("t") == "s" else "ms"
    names = portable_names([*model.states, *model.parameters, *model.definitions], "Brian2", _is_allowed)
    spare = free_names("new", names.values())
    temporaries = {f"new_{name}@": next(spare) for event in model.events[:1] for name in event.changed}
    show = BrianNotation(names | temporaries | {"t": f"(t/{time})"})
    held = [name for event in model.events[:1] if event.refractory != 0 for name in event.held or ()]
    sources = {source: f"xi_{number}" for number, source in enumerate(sources_of(model.structure.noise))}
    drift = model.structure.drift_for("stratonovich")

    def rate(name: str) -> str:
        sizes = model.structure.noise.get(name, {})
        noise = (f" + ({show(size)})*{sources[source]}/sqrt({time})" for source, size in sizes.items())
        return f"({show(model.equations[name] + drift.get(name, 0))})/{time}{''.join(noise)}"

    lines = [
        f"# Model: {comment(model.name)}",
        *(f"# {new} stands for {old}" for old, new in names.items() if old != new),
        *(["# The drift is changed to suit Stratonovich's calculus, which Brian2 uses."] if drift else []),
        *(["#@ units: si"] if time == "second" else []),
        "#@ initial: " + "; ".join(f"{names[name]} = {value!r}" for name, value in model.initial.items()),
        *_spiking(model, show, time),
        *(
            f"d{names[name]}/dt = {rate(name)} : 1" + " (unless refractory)" * (name in held)
            for name in model.states
        ),
        *(f"{names[name]} = {show(value)} : 1" for name, value in model.definitions.items()),
        *(f"{names[name]} = {value!r} : 1" for name, value in model.parameters.items()),
    ]
    return "\n".join(lines) + "\n"
