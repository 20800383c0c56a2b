"""A `Model` as Brian2 equations that need no namespace."""

import warnings
from collections.abc import Mapping

from dynalyze.errors import DynalyzeWarning
from dynalyze.formats.notation import Notation, comment, portable_names
from dynalyze.symbolic.model import Model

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
        "asinh": "log({0} + sqrt(({0})**2 + 1))",
        "acosh": "log({0} + sqrt(({0})**2 - 1))",
        "atanh": "(log((1 + ({0}))/(1 - ({0})))/2)",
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
    lines = [f"#@ threshold: {threshold}"]
    if event.reset:
        lines.append("#@ reset: " + "; ".join(f"{show.names[n]} = {show(v)}" for n, v in event.reset.items()))
    if event.refractory != 0:
        lines.append(f"#@ refractory: ({show(event.refractory)})*{time}")
    elif model.structure.dependencies([event.condition]).isdisjoint(event.reset):
        lines.append(f"#@ refractory: {threshold}")  # or Brian2 would fire at every step above the threshold
    return lines


def to_brian2(model: Model) -> str:
    """Equations in dimensionless variables. Initial values, threshold and reset stand in comments."""
    time = "second" if model.units.get("t") == "s" else "ms"
    names = portable_names([*model.states, *model.parameters, *model.definitions], "Brian2", _is_allowed)
    show = BrianNotation(names | {"t": f"(t/{time})"})
    held = [name for event in model.events[:1] if event.refractory != 0 for name in event.held or ()]
    lines = [
        f"# Model: {comment(model.name)}",
        *(f"# {new} stands for {old}" for old, new in names.items() if old != new),
        *(["#@ units: si"] if time == "second" else []),
        "#@ initial: " + "; ".join(f"{names[name]} = {value!r}" for name, value in model.initial.items()),
        *_spiking(model, show, time),
        *(
            f"d{names[name]}/dt = ({show(value)})/{time} : 1" + " (unless refractory)" * (name in held)
            for name, value in model.equations.items()
        ),
        *(f"{names[name]} = {show(value)} : 1" for name, value in model.definitions.items()),
        *(f"{names[name]} = {value!r} : 1" for name, value in model.parameters.items()),
    ]
    return "\n".join(lines) + "\n"
