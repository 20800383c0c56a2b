"""The synchronous network: with identical cells, one cell stands for each population."""

from collections.abc import Sequence
from dataclasses import replace

import sympy as sp

from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.events import Event
from dynalyze.symbolic.expressions import substitute
from dynalyze.symbolic.model import Model
from network.simulator.projections import Projection
from network.simulator.systems import DRIVE, System


def require_synchronous(projection: Projection) -> None:
    """Refuse a projection that one cell's ordinary differential equations cannot stand for."""
    cells = projection.pattern
    is_own = cells.is_one_to_one and projection.source is projection.target
    obstacles = {
        "event-driven synapses": projection.on_spike is not None,
        "weights that follow the rate": projection.rate is not None,
        "a delay": projection.on_spike is None and projection.delay != 0,
        "sparse connections": not (cells.is_all or is_own),
        "weights that differ": not isinstance(projection.weight, float),
    }
    for obstacle, is_present in obstacles.items():
        if is_present:
            raise DynalyzeError(
                "The reduced model needs all-to-all kinetic synapses with uniform weights and no delay. "
                f"The projection from {projection.source.name} to {projection.target.name} has {obstacle}."
            )


def _renamings(systems: Sequence[System]) -> list[dict[str, sp.Expr]]:
    """Each system's names with its population's as a suffix, and the network's names as they are."""
    shared = {name: sp.Symbol(name[1:]) for name in [DRIVE, *systems[0].parameters] if name[0] == "@"}
    taken, renamings = {symbol.name for symbol in shared.values()}, []
    for system in systems:
        renamings.append(names := dict(shared))
        for name in [*system.equations, *system.definitions, *system.parameters]:
            if name not in shared:
                new = f"{name}_{system.population.name}"
                while new in taken:
                    new += "_"
                taken.add(new)
                names[name] = sp.Symbol(new)
    for system, names in zip(systems, renamings, strict=True):
        for coupling in system.couplings:
            source = systems[coupling.source]
            names[coupling.name] = source.size * substitute(
                source.gates[coupling.gate], renamings[coupling.source]
            )
    return renamings


def synchronous_model(systems: Sequence[System]) -> Model:
    """One model of all the systems, whose values must be single numbers."""
    equations, definitions = dict[str, sp.Expr](), dict[str, sp.Expr]()
    initial, units = dict[str, float](), {"t": "ms"}
    parameters, events = {"drive": 0.0}, list[Event]()
    for system, names in zip(systems, _renamings(systems), strict=True):
        new, model = {old: str(symbol) for old, symbol in names.items()}, system.population.model
        equations |= {new[name]: substitute(value, names) for name, value in system.equations.items()}
        definitions |= {new[name]: substitute(value, names) for name, value in system.definitions.items()}
        parameters |= {new[name]: float(value) for name, value in system.parameters.items()}
        initial |= {new[name]: float(value) for name, value in system.initial.items()}
        units |= {new[name]: unit for name, unit in model.units.items() if name in new}
        events += [
            replace(
                event,
                condition=substitute(event.condition, names),
                reset={new[name]: substitute(value, names) for name, value in event.reset.items()},
                refractory=substitute(event.refractory, names),
                held=tuple(new[name] for name in event.held or ()),
            )
            for event in model.events
        ]
    return Model(
        equations, parameters, definitions, initial, events=events, name="synchronous network", units=units
    )
