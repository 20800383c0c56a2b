"""Fill in one population's system: its values, its noise and inputs, and the synapses that live in it."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import sympy as sp
import xarray as xr

from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.expressions import dependencies, names_in, substitute
from dynalyze.symbolic.functions import call
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.roles import COUNT_UNIT, INDEX_UNIT
from network.simulator.equivalents import as_current, current_through, is_voltage, synaptic_states
from network.simulator.inputs import CheckedSignal, PoissonInput, Stimulus, require_rate
from network.simulator.populations import Population, names_of
from network.simulator.samples import require_columns
from network.simulator.sources import PULSE_LENGTH, pulse_model
from network.simulator.synapses import Transmission
from network.simulator.systems import DRIVE, GAP, SPIKES, STEP_LENGTH, Kick, System
from network.simulator.values import Array, Checked, drawn
from network.simulator.wiring import DELAY, WEIGHT, own_wiring

Names = dict[str, sp.Expr]
_FREE = "not_refractory"
_PULSE = {"remaining": sp.Rational(PULSE_LENGTH)}


class Builder:
    """Makes the system at `index` among the network's. With no seed, each value is its mean.

    The named parameters in `setting` set those of the cell and its synapses that have the same name.
    """

    def __init__(
        self,
        population: Population,
        index: int,
        shared: Mapping[str, float],
        seed: int | None,
        setting: Collection[str] = (),
    ):
        model, self.population, self.index, self.seed = population.model, population, index, seed
        self.system = system = System(population, dict(model.equations), dict(model.definitions))
        system.parameters = {**model.parameters, **self.drawn(population.parameters, "parameter")}
        marks: dict[str, Checked] = {
            INDEX_UNIT: np.arange(population.size, dtype=float),
            COUNT_UNIT: float(population.size),
        }
        marked = {
            k: marks[unit] for k, unit in model.units.items() if unit in marks and k in model.parameters
        }
        system.parameters |= self.drawn(
            {k: v for k, v in marked.items() if k not in population.parameters}, "mark"
        )
        self._setting, self._kicked = setting, dict[str, bool | None]()
        self.aliases = {k: k for k in model.parameters if k in setting and k not in population.parameters}
        system.parameters |= {name: shared[name] for name in self.aliases}
        self.attributes = system.parameters | population.geometry
        system.parameters |= {f"@{name}": value for name, value in shared.items()}
        for pause in (str(event.refractory) for event in model.events):
            if np.any(np.less(system.parameters.get(pause, 0), 0)):
                raise DynalyzeError(f"The refractory time {pause} of {population.name} is negative.")
        system.initial = {**model.initial, **self.drawn(population.initial, "initial")}
        self.shared, self.values = {name: sp.Symbol(f"@{name}") for name in [*shared, "drive"]}, shared
        self.taken = set(names_of(model))
        self.terms: dict[str, list[sp.Expr]] = {name: [] for name in ("epsc", "ipsc", "g_exc", "g_inh")}
        self._outgoing: list[tuple[Transmission, sp.Expr, Names]] = []
        self._rates: dict[float, sp.Expr] = {}
        if seed is not None:
            self._add_noise()
        if population.source is not None:
            system.rules.append((SPIKES, _PULSE))

    def drawn(self, values: Mapping[str, Checked], role: str) -> dict[str, float | Array]:
        size, name = self.system.size, self.population.name
        return {key: drawn(value, size, self.seed, f"{name} {role} {key}") for key, value in values.items()}

    def fresh(self, name: str) -> str:
        candidates = (name if n == 1 else f"{name}_{n}" for n in range(1, len(self.taken) + 2))
        self.taken.add(free := next(c for c in candidates if c not in self.taken))
        return free

    def parameter(self, name: str, value: float | Array) -> sp.Expr:
        self.system.parameters[name := self.fresh(name)] = value
        return sp.Symbol(name)

    def _settable(self, name: str, label: str, value: float | Array) -> sp.Expr:
        """A parameter that its own model calls `name`."""
        symbol = self.parameter(f"{name}_{label}", self.values[name] if name in self._setting else value)
        if name in self._setting:
            self.aliases[symbol.name] = name
        return symbol

    def _add_noise(self) -> None:
        system, model = self.system, self.population.model
        for state, size in self.population.noise.items():
            is_additive = not isinstance(size, sp.Expr)
            system.noise[name := f"@increments {state}"] = (
                self.drawn({state: size}, "noise")[state] if is_additive else 1.0
            )
            system.increments.append((state, sp.Symbol(name) * (1 if is_additive else size)))
        for state, sizes in model.noise.items():
            system.noise |= {f"@wiener {source}": 1.0 for source in sizes}
            system.increments += [(state, sp.Symbol(f"@wiener {k}") * size) for k, size in sizes.items()]
        for state, drift in model.structure.ito_drift.items():
            system.equations[state] += drift

    def signal(self, value: CheckedSignal, role: str) -> sp.Expr:
        """A current or a rate, in the system's names. `role` tells its random stream from the others."""
        if isinstance(value, xr.DataArray):
            self.system.sampled[name := f"@samples {len(self.system.sampled)}"] = value
            return sp.Symbol(name)
        if not isinstance(value, sp.Expr):
            return self.parameter(role.split()[0], self.drawn({"value": value}, role)["value"])
        wanted = {
            k: v for k, v in self.population.geometry.items() if k in names_in(value) - self.shared.keys()
        }
        geometry = {name: self.parameter(name, v) for name, v in self.drawn(wanted, "geometry").items()}
        return substitute(value, geometry | self.shared)

    def embed(self, synapse: Model, voltage: sp.Expr | None = None) -> Names:
        """Add a synapse's equations, with its name as a suffix to each of theirs."""
        system, label = self.system, re.sub(r"[^A-Za-z0-9]+", "_", synapse.name)[:40]
        names: Names = {"V_pre": voltage} if "V_pre" in synapse.parameters else {}
        for name, value in synapse.parameters.items():
            if name not in ("V_pre", "V_rev"):
                names[name] = self._settable(name, label, value)
        if "V_rev" in synapse.structure.dependencies([*synapse.equations.values(), sp.Symbol("y")]):
            names["V_rev"] = self._settable("V_rev", label, synapse.parameters.get("V_rev", 0.0))
        names |= {
            name: sp.Symbol(self.fresh(f"{name}_{label}")) for name in (*synapse.states, *synapse.definitions)
        }
        system.definitions |= {names[k].name: substitute(v, names) for k, v in synapse.definitions.items()}
        system.equations |= {names[k].name: substitute(v, names) for k, v in synapse.equations.items()}
        system.initial |= {names[name].name: value for name, value in synapse.initial.items()}
        return names

    def _on_each(self, spikes: str, rule: Mapping[str, sp.Expr], names: Names) -> None:
        self.system.rules.append((spikes, {names[k].name: substitute(v, names) for k, v in rule.items()}))

    def _openness(self, state: str) -> sp.Expr:
        """0 while a cell that was read from Brian2 holds a state by a condition, and not for a time."""
        model = self.population.model
        is_held = any(event.refractory == 0 and state in (event.held or ()) for event in model.events[:1])
        return sp.Symbol(_FREE) if is_held and _FREE in (*model.states, *model.definitions) else sp.S.One

    def _excites(self, through: Transmission, sign: float) -> bool:
        return (
            sign * through.strength(self.values) >= 0
            if through.is_excitatory is None
            else through.is_excitatory
        )

    def _add_pulses(self, through: Transmission, amount: sp.Expr, sign: float) -> None:
        """Move one of the cell's own states in each step."""
        system, state = self.system, str(through.state)
        system.increments.append((state, amount * self._openness(state)))
        if is_voltage(self.population, state) and self.seed is not None:
            name = f"@pulses {'epsc' if self._excites(through, sign) else 'ipsc'}"
            system.tallies[name], system.parameters[name] = (
                system.tallies.get(name, 0) + amount,
                np.zeros(system.size),
            )

    def inlet(self, through: Transmission, sign: float) -> str:
        """Where pulses go: to their state, or to an arrival if they must be counted or held back."""
        state = str(through.state)
        self._kicked.setdefault(state, through.is_excitatory)
        is_counted = is_voltage(self.population, state) and self.seed is not None
        if not is_counted and self._openness(state) == 1:
            return state
        name = f"@{'excitation' if self._excites(through, sign) else 'inhibition'} of {state}"
        if name not in self.system.kicked:
            self._add_pulses(through, sp.Symbol(name), sign)
        return name

    def _equivalents(self) -> dict[str, sp.Expr]:
        """The EPSC and the IPSC that do not go through the input."""
        cells, currents = self.population, {"epsc": sp.S.Zero, "ipsc": sp.S.Zero}
        for name in self.system.tallies:
            currents[name.split()[1]] += as_current(cells, sp.Symbol(name) / sp.Symbol(STEP_LENGTH))
        counted: set[str] = set()
        for state, excites in self._kicked.items():
            if states := synaptic_states(cells, state) - counted:
                counted |= states
                current = current_through(cells, states)
                share = call("max", current, sp.S.Zero) if excites is None else current * int(excites)
                currents = {"epsc": currents["epsc"] + share, "ipsc": currents["ipsc"] + current - share}
        return currents

    def own_spikes(self, lag: sp.Expr = sp.S.Zero) -> str:
        """The arrival that counts them."""
        name = SPIKES if lag == 0 else f"{SPIKES} after {lag}"
        if self.population.source is None and name not in self.system.kicked:
            self.system.kicks.append(
                Kick(self.index, name, {WEIGHT: 1.0, DELAY: 0}, own_wiring(self.system.size), lag=lag)
            )
        return name

    def released(self, through: Transmission, lag: sp.Expr = sp.S.Zero) -> sp.Expr:
        """The gate that each cell opens by its voltage, or `lag` after a spike. Like projections share it."""
        assert through.synapse is not None
        fields = ("equations", "definitions", "parameters", "initial", "name")
        for known, late, names in self._outgoing:
            is_same = all(
                getattr(known.synapse, field) == getattr(through.synapse, field) for field in fields
            )
            if is_same and late == lag and list(known.rule.items()) == list(through.rule.items()):
                return names["y"]
        self._outgoing.append(
            (through, lag, names := self.embed(through.synapse, sp.Symbol(self.population.voltage)))
        )
        if through.rule:
            self._on_each(self.own_spikes(lag), through.rule, names)
        return names["y"]

    def rate(self, tau: float) -> sp.Expr:
        """Each cell's share of the population's low-passed rate."""
        if tau not in self._rates:
            name = self.fresh("rate")
            self._rates[tau] = sp.Symbol(name)
            self.system.equations[name] = -sp.Symbol(name) / self.parameter("tau_rate", tau)
            self.system.initial[name] = 0.0
            self.system.parameters[share := f"@share of {name}"] = 1 / (tau * self.system.size)
            self.system.increments.append((name, sp.Symbol(self.own_spikes()) * sp.Symbol(share)))
        return self._rates[tau]

    def strength(self, through: Transmission, origin: str) -> sp.Expr:
        if isinstance(through.g, float):
            return self.parameter(f"g_{origin}", through.g)
        return substitute(through.g, self.shared)

    def add_current(self, through: Transmission, opening: sp.Expr, origin: str, sign: float) -> None:
        """Let a synapse's current in. `sign` is that of its weights."""
        assert through.synapse is not None
        excites = self._excites(through, sign)
        current = self.strength(through, origin) * opening * through.modulation
        if through.is_conductance:
            self.system.definitions[name := self.fresh(f"g_from_{origin}")] = current
            self.terms["g_exc" if excites else "g_inh"].append(sp.Symbol(name))
            reversal = self._settable("V_rev", origin, through.synapse.parameters["V_rev"])
            current = sp.Symbol(name) * (reversal - sp.Symbol(self.population.site))
        self.terms["epsc" if excites else "ipsc"].append(current)

    def add_poisson(self, given: PoissonInput) -> None:
        system, through = self.system, given.transmission
        spikes = SPIKES if through is None else f"@poisson {len(system.draws)}"
        system.draws[spikes] = rate = self.signal(given.rate, f"rate {len(system.draws)}")
        require_rate(system.parameters.get(str(rate), rate), self.population.name)
        if through is None:
            return
        if through.synapse is None:
            self._kicked.setdefault(str(through.state), through.is_excitatory)
            self._add_pulses(through, self.strength(through, "poisson") * sp.Symbol(spikes), 1)
            return
        pulse = self.embed(pulse_model()) if through.state is None and not through.rule else {}
        names = self.embed(through.synapse, pulse.get("v"))
        if through.state is not None:
            system.increments.append((names[through.state].name, sp.Symbol(spikes)))
        else:
            self._on_each(spikes, through.rule or _PULSE, pulse or names)
        self.add_current(through, names["y"], "poisson", 1)

    def finish(self, stimuli: list[Stimulus], drive: xr.DataArray | float) -> System:
        """Make the cell's input parameter the sum of its own value, the stimuli and the synaptic currents."""
        system, input = self.system, self.population.input
        given = self.parameter(f"{input}_bias", system.parameters.pop(input)) if input else sp.S.Zero
        if input in self.aliases:
            self.aliases[given.name] = self.aliases.pop(input)
        for index, stimulus in enumerate(stimuli):
            gains = self.drawn({str(index): stimulus.gain}, "gain")[str(index)]
            given += self.parameter("gain", gains) * self.signal(stimulus.current, f"current {index}")
        if np.ndim(drive) == 2 and DRIVE in dependencies({}, [given, *system.draws.values()]):
            assert isinstance(drive, xr.DataArray)
            require_columns(drive, system.size, f"The drive of {self.population.name}")
            system.sampled[DRIVE] = drive
        sums = {name: sp.Add(*terms) for name, terms in self.terms.items()}
        total = given + sums["epsc"] + sums["ipsc"] + sums.get(GAP, 0)
        more = self._equivalents()
        sums |= {name: sums[name] + current for name, current in more.items()}
        whole = total + more["epsc"] + more["ipsc"]
        system.quantities = dict(
            v=sp.Symbol(self.population.voltage), i_assemble=whole, i_drive=given, **sums
        )
        needed = dependencies(system.definitions, [total])
        first = {name: value for name, value in system.definitions.items() if name in needed}
        system.aliased = {name: system.parameters.pop(name) for name in self.aliases}
        aliases = {name: self.shared[alias] for name, alias in self.aliases.items()}
        system.definitions = {**aliases, **first, **({input: total} if input else {}), **system.definitions}
        return system
