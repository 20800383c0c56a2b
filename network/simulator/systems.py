"""Each population as one system of equations: its cell, its synapses, and the inputs that join them.

Both back ends and the synchronous reduction are generated from these. A kinetic synapse's states live in
the presynaptic cell, and an event-driven one's in the postsynaptic cell. A name that starts with "@" is
the network's, and so cannot be a user's.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.events import Event
from dynalyze.symbolic.expressions import Expression, as_expression, substitute
from dynalyze.symbolic.model import Model
from network.simulator.connections import Wiring
from network.simulator.populations import Population, dependencies, names_of
from network.simulator.projections import Projection, value_of
from network.simulator.values import Array, Checked, drawn, stream

DRIVE = "@drive"
QUANTITIES = ("v", "epsc", "ipsc", "i_assemble", "i_drive", "g_exc", "g_inh")


@dataclass(frozen=True)
class Coupling:
    """The input `name`: a gate of another system, `delay` ms ago, summed over the wiring or over all."""

    name: str
    source: int
    gate: int
    delay: float
    wiring: Wiring | None = None


@dataclass(frozen=True)
class Kick:
    """Each spike of the source adds a connection's weight to `state`, after the connection's delay."""

    source: int
    state: str
    wiring: Wiring
    delay: Array


@dataclass
class System:
    """One population, ready to run. A parameter is one number or an array over the cells."""

    population: Population
    equations: dict[str, sp.Expr] = field(default_factory=dict)
    definitions: dict[str, sp.Expr] = field(default_factory=dict)  # in order of use
    parameters: dict[str, float | Array] = field(default_factory=dict)
    initial: dict[str, float | Array] = field(default_factory=dict)
    noise: dict[str, float | Array] = field(default_factory=dict)
    gates: list[sp.Expr] = field(default_factory=list)
    couplings: list[Coupling] = field(default_factory=list)
    kicks: list[Kick] = field(default_factory=list)
    quantities: dict[str, sp.Expr] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return self.population.size

    @property
    def events(self) -> list[Event]:
        """The first is the spike. It has no reset if the cell's own dynamics end the spike."""
        spike = [] if self.population.spike is None else [Event(self.population.spike, held=())]
        return [*spike, *self.population.model.events]

    def holders(self, state: str) -> list[int]:
        """The events that hold a state still during their refractory time."""
        return [
            n for n, event in enumerate(self.events) if event.refractory != 0 and state in (event.held or ())
        ]

    def is_barrier(self, event: Event) -> bool:
        """Whether the event's reset acts on its own condition, as in an integrate-and-fire cell.

        Such an event fires whenever a cell is past it, even with no crossing, or the cell would run away.
        """
        watched = dependencies(self.definitions, [event.condition])
        return event.direction != 0 and not watched.isdisjoint(event.reset)

    def expression(self, variable: Expression) -> sp.Expr:
        """A variable to record. The model's own names come before those of `QUANTITIES`."""
        own = {"t", *self.equations, *self.definitions, *self.parameters}
        free = {name: value for name, value in self.quantities.items() if name not in own}
        known = [*free, *sorted(name for name in own if not name.startswith("@"))]
        return substitute(as_expression(variable, known, f"a variable of {self.population.name}"), free)


class _Builder:
    """Fills in one system."""

    def __init__(self, population: Population, shared: Mapping[str, float], seed: int | None) -> None:
        model, self.seed = population.model, seed
        self.system = System(population, dict(model.equations), dict(model.definitions))
        self.system.parameters = {**model.parameters, **self.drawn(population.parameters, "parameter")}
        self.system.parameters |= {f"@{name}": value for name, value in shared.items()}
        for pause in (str(event.refractory) for event in model.events):
            if np.any(np.less(self.system.parameters.get(pause, 0), 0)):
                raise DynalyzeError(f"The refractory time {pause} of {population.name} is negative.")
        self.system.initial = {**model.initial, **self.drawn(population.initial, "initial")}
        self.system.noise = self.drawn(population.noise, "noise")
        self.shared = {name: sp.Symbol(f"@{name}") for name in [*shared, "drive"]}
        self.taken = set(names_of(model))
        self.terms: dict[str, list[sp.Expr]] = {name: [] for name in ("epsc", "ipsc", "g_exc", "g_inh")}
        self.outgoing: list[tuple[Model, dict[str, sp.Expr]]] = []
        self.rates: dict[float, sp.Expr] = {}

    def drawn(self, values: Mapping[str, Checked], role: str) -> dict[str, float | Array]:
        size, name = self.system.size, self.system.population.name
        return {key: drawn(value, size, self.seed, f"{name} {role} {key}") for key, value in values.items()}

    def fresh(self, name: str) -> str:
        candidates = (name if n == 1 else f"{name}_{n}" for n in range(1, len(self.taken) + 2))
        self.taken.add(free := next(c for c in candidates if c not in self.taken))
        return free

    def parameter(self, name: str, value: float | Array) -> sp.Expr:
        self.system.parameters[name := self.fresh(name)] = value
        return sp.Symbol(name)

    def embed(self, synapse: Model) -> dict[str, sp.Expr]:
        """Add a synapse's equations, with its name as a suffix to each of theirs."""
        system, label = self.system, re.sub(r"[^A-Za-z0-9]+", "_", synapse.name)[:40]
        names = {"V_pre": sp.Symbol(system.population.voltage)} if "V_pre" in synapse.parameters else {}
        for name, value in synapse.parameters.items():
            if name not in ("V_pre", "V_rev"):
                names[name] = self.parameter(f"{name}_{label}", value)
        if "V_rev" in dependencies(synapse.definitions, [*synapse.equations.values(), sp.Symbol("y")]):
            names["V_rev"] = self.parameter(f"V_rev_{label}", synapse.parameters.get("V_rev", 0.0))
        names |= {
            name: sp.Symbol(self.fresh(f"{name}_{label}")) for name in (*synapse.states, *synapse.definitions)
        }
        system.definitions |= {names[k].name: substitute(v, names) for k, v in synapse.definitions.items()}
        system.equations |= {names[k].name: substitute(v, names) for k, v in synapse.equations.items()}
        system.initial |= {names[name].name: value for name, value in synapse.initial.items()}
        return names

    def released(self, synapse: Model) -> sp.Expr:
        """The gate of a kinetic synapse. All the projections that use one model share it."""
        for known, names in self.outgoing:
            fields = ("equations", "definitions", "parameters", "initial", "name")
            if all(getattr(known, field) == getattr(synapse, field) for field in fields):
                return names["y"]
        self.outgoing.append((synapse, self.embed(synapse)))
        return self.outgoing[-1][1]["y"]

    def rate(self, tau: float, index: int) -> sp.Expr:
        """Each cell's share of the population's low-passed rate."""
        if tau not in self.rates:
            name, size = self.fresh("rate"), self.system.size
            self.rates[tau] = sp.Symbol(name)
            self.system.equations[name] = -sp.Symbol(name) / self.parameter("tau_rate", tau)
            self.system.initial[name] = 0.0
            own = Wiring(np.arange(size), np.arange(size), np.full(size, 1 / (tau * size)))
            self.system.kicks.append(Kick(index, name, own, np.zeros(size)))
        return self.rates[tau]

    def finish(self) -> System:
        """Make the cell's input parameter the sum of its own value, the stimuli and the synaptic currents."""
        system, population = self.system, self.system.population
        drive = self.parameter(f"{population.input}_bias", system.parameters.pop(population.input))
        for index, (current, gain) in enumerate(population.stimuli):
            gains = self.drawn({str(index): gain}, "gain")[str(index)]
            drive += self.parameter("gain", gains) * substitute(current, self.shared)
        sums = {name: sp.Add(*terms) for name, terms in self.terms.items()}
        total = drive + sums["epsc"] + sums["ipsc"]
        system.quantities = dict(v=sp.Symbol(population.voltage), i_assemble=total, i_drive=drive, **sums)
        needed = dependencies(system.definitions, [total])
        first = {name: value for name, value in system.definitions.items() if name in needed}
        system.definitions = {**first, population.input: total, **system.definitions}
        return system


class _Joiner:
    """Adds projections to the systems at both their ends."""

    def __init__(self, populations: Sequence[Population], shared: Mapping[str, float], seed: int | None):
        self.builders = [_Builder(population, shared, seed) for population in populations]
        self.index = {population.name: index for index, population in enumerate(populations)}
        self.shared, self.seed = shared, seed

    def coupled(
        self, source: int, target: int, gate: sp.Expr, delay: float, wiring: Wiring | None
    ) -> sp.Expr:
        gates, couplings = self.builders[source].system.gates, self.builders[target].system.couplings
        if gate not in gates:
            gates.append(gate)
        couplings.append(Coupling(f"@{len(couplings)}", source, gates.index(gate), delay, wiring))
        return sp.Symbol(couplings[-1].name)

    def wiring(self, projection: Projection, label: str, scale: float = 1.0) -> Wiring:
        pre, post = projection.pattern.pairs(stream(self.seed or 0, f"{label} pairs"))
        weight = drawn(projection.weight, len(pre), self.seed, f"{label} weight")
        synapse = projection.synapse
        if synapse is not None and "V_rev" in synapse.parameters and np.any(np.less(weight, 0)):
            raise DynalyzeError(
                f"A conductance of {label} came out negative. Draw its weights from a Uniform."
            )
        return Wiring(pre, post, np.full(len(pre), scale) * weight)

    def kinetic(self, projection: Projection, source: int, target: int, label: str) -> sp.Expr:
        """The weighted sum of the gates that reach a cell."""
        assert projection.synapse is not None and isinstance(projection.delay, float)
        gate, delay, cells = (
            self.builders[source].released(projection.synapse),
            projection.delay,
            projection.pattern,
        )
        is_own = cells.is_one_to_one and source == target
        if not (isinstance(projection.weight, float) and (cells.is_all or is_own)):
            return self.coupled(source, target, gate, delay, self.wiring(projection, label))
        own = gate
        if delay and (is_own or cells.skips_self):
            each = np.arange(cells.sources)
            own = self.coupled(source, target, gate, delay, Wiring(each, each, np.ones(len(each))))
        total = (
            own if is_own else self.coupled(source, target, gate, delay, None) - own * int(cells.skips_self)
        )
        return self.builders[target].parameter(f"w_{projection.source.name}", projection.weight) * total

    def kick(self, projection: Projection, source: int, target: int, state: str, label: str) -> None:
        scale = value_of(projection.g, self.shared) if projection.synapse is None else 1.0
        wiring = self.wiring(projection, label, scale)
        delay = np.zeros(len(wiring.pre)) + drawn(
            projection.delay, len(wiring.pre), self.seed, f"{label} delay"
        )
        self.builders[target].system.kicks.append(Kick(source, state, wiring, delay))

    def join(self, projection: Projection, label: str) -> None:
        source, target = self.index[projection.source.name], self.index[projection.target.name]
        builder, synapse = self.builders[target], projection.synapse
        if synapse is None:
            self.kick(projection, source, target, str(projection.on_spike), label)
            return
        if projection.on_spike is None:
            opening = self.kinetic(projection, source, target, label)
        else:
            names = builder.embed(synapse)
            self.kick(projection, source, target, names[projection.on_spike].name, label)
            opening = names["y"]
        if projection.rate is not None:
            rate = self.builders[source].rate(projection.rate.tau, source)
            opening *= self.coupled(source, target, rate, 0.0, None)
        if isinstance(projection.g, float):
            strength = builder.parameter(f"g_{projection.source.name}", projection.g)
        else:
            strength = substitute(projection.g, builder.shared)
        current = strength * opening * projection.modulation
        if "V_rev" in synapse.parameters:
            builder.system.definitions[name := builder.fresh(f"g_from_{projection.source.name}")] = current
            builder.terms["g_exc" if projection.is_excitatory else "g_inh"].append(sp.Symbol(name))
            reversal = builder.parameter(f"V_rev_{projection.source.name}", synapse.parameters["V_rev"])
            current = sp.Symbol(name) * (reversal - sp.Symbol(projection.target.site))
        builder.terms["epsc" if projection.is_excitatory else "ipsc"].append(current)


def assemble(
    populations: Sequence[Population],
    projections: Sequence[Projection],
    parameters: Mapping[str, float],
    seed: int | None,
) -> list[System]:
    """Draw every random value and join the equations. With no seed, each value is its mean."""
    if not populations:
        raise DynalyzeError("The network has no cells. Add a population first.")
    joiner, labels = _Joiner(populations, parameters, seed), list[str]()
    for projection in projections:
        labels.append(place := f"{projection.source.name} to {projection.target.name}")
        joiner.join(projection, f"projection {labels.count(place)} from {place}")
    return [builder.finish() for builder in joiner.builders]


def noise_sources(
    systems: Sequence[System], dt: float, seed: int
) -> dict[tuple[int, str], Callable[[int], Array]]:
    """For each system's noisy states, a function that gives the next increments, shape (steps, cells)."""

    def source(system: System, state: str) -> Callable[[int], Array]:
        rng = stream(seed, f"{system.population.name} increments {state}")
        return lambda steps: rng.standard_normal((steps, system.size)) * (system.noise[state] * dt**0.5)

    return {(n, state): source(system, state) for n, system in enumerate(systems) for state in system.noise}
