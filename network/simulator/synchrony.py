"""The synchronous network: with identical cells, one cell stands for each population."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import sympy as sp
import xarray as xr

from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.events import Event, after
from dynalyze.symbolic.expressions import dependencies, substitute
from dynalyze.symbolic.functions import delay, exact, where
from dynalyze.symbolic.model import Model
from network.simulator.building import Names
from network.simulator.connections import OneToOne
from network.simulator.junctions import Junctions
from network.simulator.pair_values import Common
from network.simulator.parts import Parts
from network.simulator.populations import names_of
from network.simulator.projections import Projection
from network.simulator.systems import DRIVE, Coupling, System
from network.simulator.timers import Timers
from network.simulator.wiring import DELAY, WEIGHT


def _unevenness(part: Projection | Junctions) -> dict[str, bool]:
    is_own = isinstance(part.plan.pattern, OneToOne) and part.ends.source is part.ends.target
    return {
        "sparse connections": not (part.plan.pattern.is_all or is_own),
        "weights that differ": WEIGHT in part.plan.varying,
        "a named parameter in the weight, and not in g": isinstance(part.plan.values[WEIGHT], Common),
    }


def _is_held(projection: Projection) -> bool:
    """Whether a pulse may find its target refractory or not. One from its own spike always finds it so.

    A delayed one can tell from the target's timers.
    """
    through, (source, target) = projection.transmission, (projection.ends.source, projection.ends.target)
    holders = [
        event
        for event in target.model.events
        if through.synapse is None and through.state in (event.held or ())
    ]
    if "not_refractory" in names_of(target.model):
        return bool(holders)
    is_known = source is target or (
        DELAY not in projection.plan.varying and projection.plan.values[DELAY] != 0
    )
    own = target.model.events[:1] if is_known and target.spike is None else ()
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
                "delays that differ between connections": DELAY in projection.plan.varying,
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
    """Refuse a network that one cell's equations cannot stand for."""
    for subject, obstacles in _obstacles(parts):
        for obstacle, is_present in obstacles.items():
            if is_present:
                raise DynalyzeError(
                    "The reduced model needs all-to-all synapses or gap junctions, with uniform "
                    f"weights and delays. {subject} {obstacle}."
                )


def _earlier(gate: sp.Expr, source: System, names: Names, lag: sp.Expr) -> sp.Expr:
    """A gate of the source, some time ago."""
    if lag == 0:
        return substitute(gate, names)
    used, late = dependencies(source.definitions, [gate]), substitute(lag, names)
    marks = {state: sp.Symbol(f"@past {state}") for state in source.equations if state in used}
    past = {mark.name: delay(names[state], late) for state, mark in marks.items()}
    return substitute(after(gate, marks, source.definitions), {**names, **past})


class Synchrony:
    """One model of all the systems, whose values must be single numbers.

    Args:
        longest: For some populations, a delay for which their timers must have room besides the present ones.

    Attributes:
        names: For each system, the model's expression for each of its names.
        arrivals: For the condition of each event at which spikes arrive late, their source and their lag.
    """

    def __init__(self, systems: Sequence[System], longest: Mapping[str, float] | None = None) -> None:
        self.systems, self._taken = systems, set[str]()
        self.names = self._renamings()
        equations, definitions = dict[str, sp.Expr](), dict[str, sp.Expr]()
        initial, units, parameters = dict[str, float](), {"t": "ms"}, {"drive": 0.0}
        for system, names in zip(systems, self.names, strict=True):
            new, model = {old: str(symbol) for old, symbol in names.items()}, system.population.model
            equations |= {new[name]: substitute(value, names) for name, value in system.equations.items()}
            definitions |= {new[name]: substitute(value, names) for name, value in system.definitions.items()}
            parameters |= {new[name]: float(value) for name, value in system.parameters.items()}
            initial |= {new[name]: float(value) for name, value in system.initial.items()}
            units |= {new[name]: unit for name, unit in model.units.items() if name in new}
        self._definitions, self._timers = definitions, dict[int, Timers]()
        for index, system in enumerate(systems):
            name, late = system.population.name, [kick for kick in system.kicks if kick.lag != 0]
            if self._lags(index) or any(system.holders(str(kick.state)) for kick in late):
                most = max(longest_lag(systems, index), (longest or {}).get(name, 0.0))
                self._timers[index] = Timers.of(name, most, self._fresh)
                equations |= self._timers[index].equations
        self.arrivals: dict[sp.Expr, tuple[int, sp.Expr]] = {}
        events = [*self._events(), *self._arrivals()]
        self.model = Model(
            equations,
            parameters,
            definitions,
            initial,
            events=events,
            name="synchronous network",
            units=units,
        )

    @property
    def slots(self) -> list[list[str]]:
        """The names of each population's timers, from the latest spike back."""
        return [[slot.name for slot in timers.slots] for timers in self._timers.values()]

    def _fresh(self, name: str) -> sp.Symbol:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return sp.Symbol(name)

    def _renamings(self) -> list[Names]:
        """Each system's names with its population's as a suffix, and the network's names as they are."""
        systems, found = self.systems, []
        shared = {name: self._fresh(name[1:]) for name in [DRIVE, *systems[0].parameters] if name[0] == "@"}
        for system in systems:
            own = [*system.equations, *system.definitions, *system.parameters]
            found.append(
                shared | {k: self._fresh(f"{k}_{system.population.name}") for k in own if k not in shared}
            )
        for system, names in zip(systems, found, strict=True):
            for coupling in system.couplings:
                source = systems[coupling.source]
                gate = _earlier(source.gates[coupling.gate], source, found[coupling.source], coupling.lag)
                names[coupling.name] = gate * (1 if coupling.wiring else source.size)
        return found

    def summed(self, coupling: Coupling) -> tuple[sp.Expr, sp.Expr]:
        """What a coupling would be with no delay, and its delay, in the model's names."""
        source, names = self.systems[coupling.source], self.names[coupling.source]
        total = source.gates[coupling.gate] * (1 if coupling.wiring else source.size)
        return substitute(total, names), substitute(coupling.lag, names)

    def _lags(self, source: int) -> list[sp.Expr]:
        """After which a population's spikes arrive late, in the model's names."""
        return [substitute(lag, self.names[source]) for lag in _lags(self.systems, source)]

    def _kicks(self, source: int, lag: sp.Expr) -> Iterator[tuple[str, sp.Expr]]:
        """The assignments by which one population's volley reaches every population after a lag, in order."""
        for index, (system, own) in enumerate(zip(self.systems, self.names, strict=True)):
            for kick in (kick for kick in system.kicks if (kick.source, kick.lag) == (source, lag)):
                if (state := str(kick.state)) not in system.equations:
                    for rule in (rule for arrival, rule in system.rules if arrival == state):
                        yield from ((own[name].name, substitute(value, own)) for name, value in rule.items())
                    continue
                count = 1 if kick.wiring else self.systems[source].size - kick.skips_self
                amount = substitute(kick.strength * exact(kick.weight) * count, own)
                for event in system.holders(state):
                    pause = substitute(system.events[event].refractory, own)
                    is_own = lag == 0 or event > 0
                    amount = (
                        where(pause, 0, amount) if is_own else amount * self._timers[index].has_rested(pause)
                    )
                yield own[state].name, own[state] + amount

    def _kicked(self, values: Names, source: int, lag: sp.Expr) -> Names:
        for state, value in self._kicks(source, lag):
            values = values | {state: after(value, values, self._definitions)}
        return values

    def _events(self) -> Iterator[Event]:
        for index, (system, own) in enumerate(zip(self.systems, self.names, strict=True)):
            new = {old: str(symbol) for old, symbol in own.items()}
            spike, *others = (event.mapped(partial(substitute, values=own), new) for event in system.events)
            values = self._kicked(plain := spike.jump(self._definitions), index, sp.S.Zero)
            if index in self._timers:
                values = values | self._timers[index].on_spike(self._lags(index))
            if is_sent := values is not plain:
                spike = replace(spike, reset=values, simultaneous=True, queue=None)
            yield from [spike] * (is_sent or system.population.spike is None) + others

    def _arrivals(self) -> Iterator[Event]:
        for source, timers in self._timers.items():
            for lag, late in zip(_lags(self.systems, source), self._lags(source), strict=True):
                values = self._kicked({}, source, lag)
                for slot in timers.slots:
                    self.arrivals[condition := timers.overdue(slot, late)] = source, lag
                    yield Event(condition, values, simultaneous=True)


def _lags(systems: Sequence[System], source: int) -> list[sp.Expr]:
    kicks = (kick for system in systems for kick in system.kicks)
    return list(dict.fromkeys(kick.lag for kick in kicks if kick.source == source and kick.lag != 0))


def longest_lag(systems: Sequence[System], source: int) -> float:
    """After which one system's spikes arrive."""
    values = {name: sp.Float(value) for name, value in systems[source].parameters.items()}
    return max((float(substitute(lag, values)) for lag in _lags(systems, source)), default=0.0)
