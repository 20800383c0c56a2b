"""A network of many cells, as one cell for each population and the mean fields that join them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.expressions import dependencies
from dynalyze.symbolic.model import Model
from network.analysis.states.settings import Driven
from network.simulator.building import Builder
from network.simulator.connections import Chance, FixedInDegree, OneToOne
from network.simulator.formulas import number_of
from network.simulator.junctions import Junctions
from network.simulator.pair_values import Common
from network.simulator.parts import Parts
from network.simulator.projections import Projection
from network.simulator.synapses import Transmission
from network.simulator.systems import DRIVE, GAP, SPIKES, System
from network.simulator.values import Checked, Distribution, Normal, Uniform
from network.simulator.wiring import DELAY, WEIGHT

WIDTH = "@width"  # the parameter that holds the width of a population's spread


class Unreached(DynalyzeError):
    """The network, or one state of it, lies outside the theory."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"The theory of the asynchronous state does not reach this network. {cause}")
        self.cause = cause


def width_of(values: Any) -> float:
    """The SD of a Normal, the half width of a Lorentzian or a Uniform, and 0 for a number."""
    if isinstance(values, Uniform):
        return (values.high - values.low) / 2
    return values.sd if isinstance(values, Normal) else getattr(values, "half_width", 0.0)


class _Centre(float):
    """A distribution's centre, which remembers what it stands for."""

    distribution: Distribution


@dataclass(frozen=True)
class Channel:
    """How an output of one population becomes a field of another.

    Attributes:
        output: 0 for the rate, and from 1 the source's gates.
        synapse: The linear synapse that filters a rate, and `state` the one that a spike raises.
        delay: The kind of distribution of the delays, or `float`.
        numbers: "@delay", `WIDTH` for the delays' spread, and the synapse's parameters.
    """

    source: int
    output: int
    numbers: dict[str, float]
    delay: type = float
    synapse: Model | None = None
    state: str | None = None


class MeanCell(Builder):
    """A cell with the gates that it opens, in fields that are parameters of its system."""

    def __init__(self, parts: Parts, index: int) -> None:
        cells = list(parts.populations.values())[index]
        super().__init__(cells, index, parts.parameters, None, parts.setting())
        self.named = {name: parts.parameters[name] for name in parts.setting()}
        self._add_noise()
        self.fields: dict[str, Channel] = {}
        self.spread: str | None = None
        self.shape: type = float
        self.diffusion: sp.Expr | None = None

    def drawn(self, values: Mapping[str, Checked], role: str) -> dict[str, Any]:
        centres = super().drawn(values, role)
        for name, value in values.items() if role != "initial" else ():
            if isinstance(value, np.ndarray) and np.ptp(value):
                raise Unreached(
                    f"The cells of {self.population.name} have values that are given one by one. "
                    "Give a Normal, Uniform or Lorentzian."
                )
            if isinstance(value, Distribution) and width_of(value):
                centres[name] = centre = _Centre(centres[name])
                centre.distribution = value
        return centres

    def field(self, channel: Channel) -> sp.Expr:
        self.fields[name := f"@field {len(self.fields)}"] = channel
        self.system.parameters[name] = 0.0
        return sp.Symbol(name)

    def output(self, gate: sp.Expr) -> int:
        if gate not in self.system.gates:
            self.system.gates.append(gate)
        return 1 + self.system.gates.index(gate)

    def on_own_spike(self, state: str, rise: sp.Expr) -> None:
        self.system.rules.append((SPIKES, {state: sp.Symbol(state) + rise}))

    def complete(self) -> None:
        """Find the noise and the spread, once the system is finished."""
        system, name = self.system, self.population.name
        noise = {key: size for key, size in system.noise.items() if size or isinstance(size, _Centre)}
        sizes = [(x, e) for x, e in system.increments if dependencies({}, [e]) & noise.keys()]
        system.parameters |= noise
        if sizes:
            self.diffusion = sp.Add(*(size**2 for _, size in sizes)) / 2
        moving = [*system.equations.values(), *(e for event in system.events for e in event.expressions())]
        used = dependencies(system.definitions, [*moving, *system.gates, self.diffusion or sp.S.Zero])
        if "t" in used or system.sampled:
            raise Unreached(f"The cells of {name} have an input that changes in time. Make it constant.")
        spreads = {k: v for k, v in system.parameters.items() if isinstance(v, _Centre) and k in used}
        if len(spreads) > 1:
            raise Unreached(f"The cells of {name} differ in {' and in '.join(spreads)}. Keep one spread.")
        system.parameters[WIDTH] = 0.0
        for key, centre in spreads.items():
            self.spread, self.shape = key, type(centre.distribution)
            system.parameters[WIDTH] = width_of(centre.distribution)


@dataclass
class Description:
    """The cells, and what a reader should know of how they stand for the network."""

    cells: list[MeanCell]
    notes: list[str] = field(default_factory=list)

    @property
    def systems(self) -> list[System]:
        return [cell.system for cell in self.cells]

    def numbers(self) -> list[dict[str, Any]]:
        """Each system's parameters, and then each channel's."""
        channels = [channel for cell in self.cells for channel in cell.fields.values()]
        return [*(system.parameters for system in self.systems), *(c.numbers for c in channels)]


def _total_weight(part: Projection | Junctions, shared: Mapping[str, float], notes: list[str]) -> float:
    """The sum of the weights onto one cell."""
    pattern, weight, place = part.plan.pattern, part.plan.values[WEIGHT], part.ends.place
    if isinstance(weight, Common):
        weight = number_of(weight.expression, shared)
    elif isinstance(weight, Distribution):
        notes.append(f"The weights from {place} are taken as their mean.")
        weight = float(weight.mean)
    if not isinstance(weight, float):
        raise Unreached(f"The weights from {place} depend on the cells.")
    if isinstance(pattern, OneToOne) and part.ends.source is part.ends.target:
        return weight
    if not isinstance(pattern, Chance | FixedInDegree):
        raise Unreached(f"The connections from {place} are neither all to all nor uniformly random.")
    degree = pattern.probability * pattern.sources if isinstance(pattern, Chance) else pattern.degree
    if not pattern.is_all:
        notes.append(
            f"The random connections from {place} are taken as their mean, {degree:g} to a cell. The "
            "fluctuations that they cause are left out."
        )
    return degree * weight


def _autapse(cell: MeanCell, through: Transmission, weight: sp.Expr) -> sp.Expr | None:
    if through.synapse is None:
        cell.on_own_spike(str(through.state), cell.strength(through, "self") * weight)
        return None
    if through.state is None:
        return cell.released(through)
    names = cell.embed(through.synapse)
    cell.on_own_spike(names[through.state].name, sp.S.One)
    return names["y"]


def _opening(projection: Projection, source: MeanCell, target: MeanCell) -> sp.Expr:
    """The mean of the gates that reach a cell, or the rate if there is no synapse."""
    through, delay = projection.transmission, projection.plan.values[DELAY]
    delay = number_of(delay.expression, target.values) if isinstance(delay, Common) else delay
    if not isinstance(delay, float | Normal | Uniform):
        raise Unreached(f"The delays from {projection.ends.place} are not a number, a Uniform or a Normal.")
    numbers = {DELAY: delay if isinstance(delay, float) else float(delay.mean), WIDTH: width_of(delay)}
    if through.synapse is None:
        return target.field(Channel(source.index, 0, numbers, type(delay)))
    if through.state is None:
        return target.field(Channel(source.index, source.output(source.released(through)), numbers))
    numbers |= {k: target.named.get(k, v) for k, v in through.synapse.parameters.items()}
    return target.field(Channel(source.index, 0, numbers, type(delay), through.synapse, through.state))


def _project(projection: Projection, source: MeanCell, target: MeanCell, notes: list[str]) -> None:
    through, place, origin = projection.transmission, projection.ends.place, source.population.name
    if projection.learning is not None:
        raise Unreached(f"The synapses from {place} have plasticity ({projection.learning.name}).")
    weight = target.parameter(f"w_{origin}", total := _total_weight(projection, target.values, notes))
    if isinstance(projection.plan.pattern, OneToOne):
        if projection.plan.values[DELAY] != 0:
            raise Unreached(f"The autapses of {origin} have a delay, so one cell is a delay equation.")
        opening = _autapse(target, through, weight)
    else:
        opening = _opening(projection, source, target)
    if opening is None:
        return
    if through.synapse is None:
        target.system.equations[str(through.state)] += target.strength(through, origin) * weight * opening
        return
    if projection.rate is not None:
        numbers = {DELAY: 0.0, WIDTH: 0.0, "tau": projection.rate.tau}
        low_pass = Model({"x": "-x/tau"}, {"tau": projection.rate.tau}, {"y": "x/tau"})
        opening *= target.field(Channel(source.index, 0, numbers, float, low_pass, "x"))
    target.add_current(through, weight * opening, origin, total)


def _join(junctions: Junctions, first: MeanCell, second: MeanCell, notes: list[str]) -> None:
    if isinstance(junctions.plan.pattern, OneToOne):
        raise Unreached(f"The gap junctions from {junctions.ends.place} join cells in pairs.")
    each = _total_weight(junctions, first.values, notes) / first.system.size
    for source, target in [(first, second), (second, first)][: 1 if first is second else 2]:
        output = source.output(sp.Symbol(source.population.site))
        mean = target.field(Channel(source.index, output, {DELAY: 0.0, WIDTH: 0.0}))
        strength = target.strength(junctions.transmission, "gap") * target.parameter(
            "w_gap", each * source.system.size
        )
        target.terms.setdefault(GAP, []).append(strength * (mean - sp.Symbol(target.population.site)))


def describe(driven: Driven) -> Description:
    """The limit of many cells, in which each cell's total of weights stays as it is."""
    parts = driven.parts
    for name, group in parts.populations.items():
        if group.source is not None or any(given.target is group for given in parts.poisson):
            raise Unreached(
                f"{name} {'only emits spikes' if group.source else 'has Poisson input'}. Give the input's "
                "mean as a stimulus, and to a one-variable cell its variance as noise."
            )
    cells = {name: MeanCell(parts, index) for index, name in enumerate(parts.populations)}
    found = Description(list(cells.values()))
    for part in parts.projections:
        _project(part, cells[part.ends.source.name], cells[part.ends.target.name], found.notes)
    for joined in parts.junctions:
        _join(joined, cells[joined.ends.source.name], cells[joined.ends.target.name], found.notes)
    for cell in found.cells:
        cell.finish([s for s in parts.stimuli if s.target is cell.population], driven.drive)
        cell.system.parameters[DRIVE] = float(driven.drive)
        cell.complete()
    return found
