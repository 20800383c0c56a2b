"""The numbers of a network that can be varied, by name."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

from dynalyze.errors import DynalyzeError, suggestion
from network.simulator.circuits import Network
from network.simulator.parts import Parts
from network.simulator.populations import Population
from network.simulator.values import Distribution, Uniform, number
from network.simulator.wiring import DELAY

GENERIC = 0.381966, 0.618034, 0.854102  # places in a range at which no two numbers are equal by accident


@dataclass(frozen=True)
class _Setting:
    """One number. `names` run from the most general to the most exact, and `put` changes it in place."""

    owner: str
    names: list[str]
    value: float
    put: Callable[[Parts, float], None]


def _with(record: Any, name: str, value: Any) -> Any:
    return replace(record, **{name: value})


def _moved(given: Any, field: str | None, value: float) -> Any:
    """A number or a distribution, with one of its fields changed, or with no field its centre."""
    if not isinstance(given, Distribution):
        return value
    if field is None and isinstance(given, Uniform):
        return Uniform(given.low + value - given.mean, given.high + value - given.mean)
    return _with(given, field or fields(given)[0].name, value)


def _numbers(name: str, given: Any) -> Iterator[tuple[str, str | None, float]]:
    if isinstance(given, float):
        yield name, None, given
    elif isinstance(given, Distribution):
        yield name, None, float(given.mean)
        yield from ((f"{name}_{f.name}", f.name, float(getattr(given, f.name))) for f in fields(given))


def _swap(parts: Parts, new: Population) -> None:
    """Other parts know a population by its identity."""
    parts.populations[new.name] = new
    now = parts.populations
    for inputs in list[Any]([parts.stimuli, parts.poisson]):
        inputs[:] = [replace(given, target=now[given.target.name]) for given in inputs]
    for wired in list[Any]([parts.projections, parts.junctions]):
        for index, part in enumerate(wired):
            ends = replace(part.ends, source=now[part.ends.source.name], target=now[part.ends.target.name])
            wired[index] = replace(part, ends=ends)


def _put_cell(name: str, group: str, key: str, field: str | None, parts: Parts, value: float) -> None:
    cells = parts.populations[name]
    old = getattr(cells, group)
    _swap(parts, _with(cells, group, {**old, key: _moved(old.get(key), field, value)}))


def _put_stimulus(index: int, key: str, field: str | None, parts: Parts, value: float) -> None:
    old = parts.stimuli[index]
    parts.stimuli[index] = _with(old, key, _moved(getattr(old, key), field, value))


def _put_synapse(index: int, key: str, field: str | None, parts: Parts, value: float) -> None:
    old = parts.projections[index]
    through, plan = old.transmission, old.plan
    if key == DELAY:
        delay = _moved(plan.values[DELAY], field, number(value, "A delay", 0))
        plan = replace(plan, values={**plan.values, DELAY: delay}, built=None)
    elif key == "@g":
        through = replace(through, g=value)
    elif through.synapse is not None:
        through = replace(through, synapse=through.synapse.with_parameters(**{key: value}))
    parts.projections[index] = replace(old, transmission=through, plan=plan)


def _settings(parts: Parts) -> Iterator[_Setting]:
    for name, cells in parts.populations.items():
        given = [("parameters", k, k, v) for k, v in {**cells.model.parameters, **cells.parameters}.items()]
        given += [("noise", k, f"noise_{k}", v) for k, v in cells.noise.items()]
        for group, key, title, values in given:
            for label, field, value in _numbers(title, values):
                names = [label, *[f"{label}_bias_{name}"] * (label == cells.input), f"{label}_{name}"]
                yield _Setting("cell", names, value, partial(_put_cell, name, group, key, field))
    for index, stimulus in enumerate(parts.stimuli):
        for key in ("gain", "current"):
            for label, field, value in _numbers(key, getattr(stimulus, key)):
                names = [label, f"{label}_{stimulus.target.name}"]
                yield _Setting("stimulus", names, value, partial(_put_stimulus, index, key, field))
    for index, projection in enumerate(parts.projections):
        through, source, target = projection.transmission, projection.ends.source, projection.ends.target
        held = [("@g", "g", through.g), (DELAY, "delay", projection.plan.values[DELAY])]
        ends = [source.name, f"{source.name}_{target.name}"]
        if (synapse := through.synapse) is not None:
            held += [(key, key, value) for key, value in synapse.parameters.items() if key != "V_pre"]
            ends = [synapse.name, *(f"{synapse.name}_{end}" for end in ends), *ends]
        for key, title, values in held:
            for label, field, value in _numbers(title, values):
                names = [label, *(f"{label}_{end}" for end in ends)]
                yield _Setting("synapse", names, value, partial(_put_synapse, index, key, field))


def _matching(parts: Parts, name: str) -> list[_Setting]:
    """A name sets all that it matches, if those are alike."""
    settings = list(_settings(parts))
    found = [setting for setting in settings if name in setting.names]
    if not found:
        known = dict.fromkeys(["drive", *parts.parameters, *(n for s in settings for n in s.names)])
        raise DynalyzeError(f"The network has no parameter {name!r}.{suggestion(name, known)}")
    if len({(setting.owner, setting.value) for setting in found}) > 1:
        choices = ", ".join(dict.fromkeys(f"{s.names[-1]} ({s.owner}, {s.value:g})" for s in found))
        raise DynalyzeError(f"{name!r} names several parameters that differ: {choices}. Choose one.")
    return found


@dataclass(frozen=True)
class Driven:
    """A network under a constant drive."""

    network: Network
    drive: float

    def __post_init__(self) -> None:
        if not isinstance(self.network, Network):
            raise DynalyzeError(f"Give a Network, not {type(self.network).__name__}.")
        if not self.parts.populations:
            raise DynalyzeError("The network has no cells. Add a population first.")
        number(self.drive, "The drive")

    @property
    def parts(self) -> Parts:
        return self.network._parts

    def value(self, name: str) -> float:
        """A parameter's present value."""
        if name == "drive":
            return float(self.drive)
        if name in self.parts.parameters:
            return self.parts.parameters[name]
        return _matching(self.parts, name)[0].value

    def at(self, values: Mapping[str, float]) -> "Driven":
        """A copy with other values."""
        named = {name: float(value) for name, value in values.items() if name in self.parts.parameters}
        changed = copy.copy(self.network.with_parameters(**named))
        for name in values:
            if name != "drive" and name not in named:
                for setting in _matching(self.parts, name):
                    setting.put(changed._parts, float(values[name]))
        return Driven(changed, float(values.get("drive", self.drive)))
