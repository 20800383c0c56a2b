"""The synchronous network: with identical cells, one cell stands for each population."""

from collections.abc import Iterator, Sequence
from functools import partial

import sympy as sp
import xarray as xr

from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.events import Event
from dynalyze.symbolic.expressions import substitute
from dynalyze.symbolic.model import Model
from network.simulator.assembly import Parts
from network.simulator.connections import OneToOne
from network.simulator.junctions import Junctions
from network.simulator.pair_values import Common
from network.simulator.projections import Projection
from network.simulator.systems import DRIVE, System
from network.simulator.wiring import DELAY, WEIGHT


def _unevenness(part: Projection | Junctions) -> dict[str, bool]:
    is_own = isinstance(part.plan.pattern, OneToOne) and part.ends.source is part.ends.target
    return {
        "sparse connections": not (part.plan.pattern.is_all or is_own),
        "weights that differ": WEIGHT in part.plan.varying,
        "a named parameter in the weight, and not in g": isinstance(part.plan.values[WEIGHT], Common),
    }


def _obstacles(parts: Parts) -> Iterator[tuple[str, dict[str, bool]]]:
    for projection in parts.projections:
        through, rules = projection.transmission, projection.learning
        yield (
            f"The projection from {projection.ends.place} has",
            {
                f"plasticity ({rules and rules.name})": rules is not None,
                "event-driven synapses": through.state is not None or bool(through.rule),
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
                    "The reduced model needs all-to-all kinetic synapses or gap junctions, with uniform "
                    f"weights and no delay. {subject} {obstacle}."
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
        events += [event.mapped(partial(substitute, values=names), new) for event in model.events]
    return Model(
        equations, parameters, definitions, initial, events=events, name="synchronous network", units=units
    )
