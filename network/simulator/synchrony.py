"""The synchronous network: with identical cells, one cell stands for each population."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import sympy as sp
import xarray as xr

from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.events import Event, after
from dynalyze.symbolic.expressions import substitute
from dynalyze.symbolic.functions import exact, where
from dynalyze.symbolic.model import Model
from network.simulator.building import Names
from network.simulator.connections import OneToOne
from network.simulator.junctions import Junctions
from network.simulator.pair_values import Common
from network.simulator.parts import Parts
from network.simulator.populations import names_of
from network.simulator.projections import Projection
from network.simulator.systems import DRIVE, SPIKES, System
from network.simulator.wiring import DELAY, WEIGHT


def _unevenness(part: Projection | Junctions) -> dict[str, bool]:
    is_own = isinstance(part.plan.pattern, OneToOne) and part.ends.source is part.ends.target
    return {
        "sparse connections": not (part.plan.pattern.is_all or is_own),
        "weights that differ": WEIGHT in part.plan.varying,
        "a named parameter in the weight, and not in g": isinstance(part.plan.values[WEIGHT], Common),
    }


def _is_held(projection: Projection) -> bool:
    """Whether a pulse may find its target refractory or not. One from its own spike always finds it so."""
    through, (source, target) = projection.transmission, (projection.ends.source, projection.ends.target)
    holders = [
        event
        for event in target.model.events
        if through.synapse is None and through.state in (event.held or ())
    ]
    if "not_refractory" in names_of(target.model):
        return bool(holders)
    own = target.model.events[:1] if source is target and target.spike is None else ()
    return any(event.refractory != 0 and event not in own for event in holders)


def _obstacles(parts: Parts) -> Iterator[tuple[str, dict[str, bool]]]:
    for projection in parts.projections:
        rules = projection.learning
        yield (
            f"The projection from {projection.ends.place} has",
            {
                f"plasticity ({rules and rules.name})": rules is not None,
                "pulses to a state that is held while refractory": _is_held(projection),
                "weights that follow the rate": projection.rate is not None,
                "a delay": DELAY in projection.plan.varying or projection.plan.values[DELAY] != 0,
                **_unevenness(projection),
            },
        )
    for junctions in parts.junctions:
        yield f"The gap junctions from {junctions.ends.place} have", _unevenness(junctions)
    for name, cells in parts.populations.items():
        currents = [stimulus.current for stimulus in parts.stimuli if stimulus.target is cells]
        yield (
            f"The population {name}",
            {
                "only emits spikes": cells.source is not None,
                "has Poisson input": any(given.target is cells for given in parts.poisson),
                "has a stimulus that is given as samples": any(isinstance(c, xr.DataArray) for c in currents),
            },
        )


def require_synchronous(parts: Parts) -> None:
    """Refuse a network that one cell's ordinary differential equations cannot stand for."""
    for subject, obstacles in _obstacles(parts):
        for obstacle, is_present in obstacles.items():
            if is_present:
                raise DynalyzeError(
                    "The reduced model needs all-to-all synapses or gap junctions, with uniform "
                    f"weights and no delay. {subject} {obstacle}."
                )


def renamings(systems: Sequence[System]) -> list[dict[str, sp.Expr]]:
    """Each system's names with its population's as a suffix, and the network's names as they are."""
    shared = {name: sp.Symbol(name[1:]) for name in [DRIVE, *systems[0].parameters] if name[0] == "@"}
    taken, found = {symbol.name for symbol in shared.values()}, []
    for system in systems:
        found.append(names := dict(shared))
        for name in [*system.equations, *system.definitions, *system.parameters]:
            if name not in shared:
                new = f"{name}_{system.population.name}"
                while new in taken:
                    new += "_"
                taken.add(new)
                names[name] = sp.Symbol(new)
    for system, names in zip(systems, found, strict=True):
        for coupling in system.couplings:
            source = systems[coupling.source]
            names[coupling.name] = source.size * substitute(
                source.gates[coupling.gate], found[coupling.source]
            )
    return found


def _on_spike(
    systems: Sequence[System], names: Sequence[Names], source: int
) -> Iterator[tuple[str, sp.Expr]]:
    """The assignments by which one population's volley reaches every population, in order."""
    for system, own in zip(systems, names, strict=True):
        for kick in (kick for kick in system.kicks if kick.source == source):
            if kick.state == SPIKES:
                for _, rule in system.rules:
                    yield from ((own[state].name, substitute(value, own)) for state, value in rule.items())
                continue
            state, count = str(kick.state), 1 if kick.wiring else systems[source].size - kick.skips_self
            amount = kick.strength * exact(kick.weight) * count
            for event in system.holders(state):
                amount = where(system.events[event].refractory, 0, amount)
            yield own[state].name, substitute(sp.Symbol(state) + amount, own)


def _events(systems: Sequence[System], names: Sequence[Names], definitions: Names) -> Iterator[Event]:
    for index, (system, own) in enumerate(zip(systems, names, strict=True)):
        new = {old: str(symbol) for old, symbol in own.items()}
        spike, *others = (event.mapped(partial(substitute, values=own), new) for event in system.events)
        if kicks := list(_on_spike(systems, names, index)):
            values = spike.jump(definitions)
            for state, value in kicks:
                values[state] = after(value, values, definitions)
            spike = replace(spike, reset=values, simultaneous=True, queue=None)
        yield from [spike] * (bool(kicks) or system.population.spike is None) + others


def synchronous_model(systems: Sequence[System]) -> Model:
    """One model of all the systems, whose values must be single numbers."""
    equations, definitions = dict[str, sp.Expr](), dict[str, sp.Expr]()
    initial, units = dict[str, float](), {"t": "ms"}
    parameters, renamed = {"drive": 0.0}, renamings(systems)
    for system, names in zip(systems, renamed, strict=True):
        new, model = {old: str(symbol) for old, symbol in names.items()}, system.population.model
        equations |= {new[name]: substitute(value, names) for name, value in system.equations.items()}
        definitions |= {new[name]: substitute(value, names) for name, value in system.definitions.items()}
        parameters |= {new[name]: float(value) for name, value in system.parameters.items()}
        initial |= {new[name]: float(value) for name, value in system.initial.items()}
        units |= {new[name]: unit for name, unit in model.units.items() if name in new}
    events = list(_events(systems, renamed, definitions))
    return Model(
        equations, parameters, definitions, initial, events=events, name="synchronous network", units=units
    )
