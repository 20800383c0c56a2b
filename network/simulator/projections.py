"""A projection: the synapses of one kind from one population to another."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import sympy as sp

from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.expressions import Expression, as_expression, substitute
from dynalyze.symbolic.model import Model
from network.simulator.connections import Connections, Pattern, pattern
from network.simulator.populations import Population, dependencies, member, names_of, require_model
from network.simulator.values import Checked, Normal, Uniform, Values, checked, number

SynapseKind = Literal["excitatory", "inhibitory"]


def exponential_synapse(tau: float, V_rev: float | None = None, name: str = "exponential") -> Model:
    """An event-driven gate that decays in `tau` ms. With no `V_rev` it carries a current of g·y."""
    reversal = {} if V_rev is None else {"V_rev": V_rev}
    return Model({"y": "-y/tau"}, {"tau": number(tau, "tau", positive=True), **reversal}, name=name)


@dataclass(frozen=True)
class PopulationRate:
    """A weight of `scale` times the source's mean rate in spikes per ms, low-passed at `tau` ms."""

    tau: float = 20.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        number(self.tau, "The rate's time constant", positive=True)
        number(self.scale, "The rate's scale", 0)


@dataclass(frozen=True)
class Projection:
    """The checked arguments of `Network.connect`. `on_spike` is None for a kinetic synapse."""

    source: Population
    target: Population
    synapse: Model | None
    g: float | sp.Expr
    weight: Checked
    rate: PopulationRate | None
    pattern: Pattern
    delay: Checked
    on_spike: str | None
    is_excitatory: bool
    modulation: sp.Expr


def _require_linear(synapse: Model) -> None:
    """All the event-driven synapses onto a cell share one set of states, so they must add up."""
    states = [sp.Symbol(name) for name in synapse.states]
    for expression in [*synapse.equations.values(), sp.Symbol("y")]:
        for name in reversed(list(synapse.definitions)):
            expression = substitute(expression, {name: synapse.definitions[name]})
        slopes = [expression.diff(state) for state in states]
        if any(slope.has(*states) for slope in slopes) or expression.subs(dict.fromkeys(states, 0)) != 0:
            raise DynalyzeError(
                f"The event-driven synapse {synapse.name!r} must be linear in its states and rest at 0. "
                "For one that saturates, write a kinetic synapse with the parameter V_pre."
            )


def _spike_state(synapse: Model | None, on_spike: str | None, target: Population) -> str | None:
    if synapse is None:
        return member(on_spike or target.voltage, target.model.states, "state", target.model)
    require_model(synapse, "The synapse")
    member("y", [*synapse.states, *synapse.definitions], "gate", synapse)
    if synapse.events:
        raise DynalyzeError(f"The synapse {synapse.name!r} has a reset, which only cells may have.")
    # A reversal potential under another name would turn a conductance into a current, in silence.
    used = dependencies(synapse.definitions, [*synapse.equations.values(), sp.Symbol("y")])
    unused = [name for name in synapse.parameters if name not in used]
    if unused and "V_rev" not in synapse.parameters:
        raise DynalyzeError(
            f"The synapse {synapse.name!r} does not use its parameter {unused[0]}. "
            "If that is the reversal potential, name it V_rev."
        )
    if "V_pre" not in synapse.parameters:
        _require_linear(synapse)
        return member(on_spike or "y", synapse.states, "state (on_spike=)", synapse)
    if on_spike is not None:
        raise DynalyzeError(f"{synapse.name!r} has V_pre and so is kinetic: it takes no on_spike.")
    if "t" in dependencies(synapse.definitions, [sp.Symbol("y")]):
        raise DynalyzeError(f"The gate of {synapse.name!r} may not depend directly on time.")
    return None


def _is_excitatory(kind: SynapseKind | None, synapse: Model | None, target: Population, sign: float) -> bool:
    if kind is not None:
        if kind not in ("excitatory", "inhibitory"):
            raise DynalyzeError(f"A synapse's kind is 'excitatory' or 'inhibitory', not {kind!r}.")
        return kind == "excitatory"
    if synapse is None or "V_rev" not in synapse.parameters:
        return sign >= 0
    reversal, rest = synapse.parameters["V_rev"], float(target.model.evaluate(target.voltage))
    if rest < reversal < 0 or 0 <= rest < reversal:
        raise DynalyzeError(
            f"{synapse.name!r} reverses at {reversal:g} and {target.name} starts at {rest:g}: "
            "say whether it counts as kind='excitatory' or kind='inhibitory'."
        )
    return reversal > rest


def value_of(g: float | sp.Expr, parameters: Mapping[str, float]) -> float:
    """A projection's strength as a number."""
    value = g if isinstance(g, float) else g.subs({sp.Symbol(k): v for k, v in parameters.items()})
    if not (isinstance(value, float) or value.is_real):
        raise DynalyzeError(f"The strength {g} is not a finite number.")
    return float(value)


def projection(
    source: Population,
    target: Population,
    synapse: Model | None,
    g: Expression,
    weight: Values | PopulationRate,
    connections: Connections,
    autapses: bool,
    delay: Values,
    on_spike: str | None,
    kind: SynapseKind | None,
    modulation: Expression,
    parameters: Mapping[str, float],
) -> Projection:
    """Check the arguments of `Network.connect`, and fill in their defaults."""
    place = f"{source.name} to {target.name}"
    on_spike = _spike_state(synapse, on_spike, target)
    cells = pattern(connections, source.size, target.size, source is target and not autapses)
    listed = None if cells.listed is None else len(cells.listed[0])
    rate: PopulationRate | None = None
    if not isinstance(weight, PopulationRate):
        weights = checked(weight, listed, f"The weight from {place}")
    elif synapse is None:
        raise DynalyzeError("A PopulationRate weight needs a synapse.")
    else:
        rate, weights = weight, float(weight.scale)
    delays = checked(delay, listed, f"The delay from {place}")
    if on_spike is None and not isinstance(delays, float):
        raise DynalyzeError(f"The kinetic synapses from {place} take one delay, not one for each connection.")
    if isinstance(g, str | sp.Basic):
        strength = as_expression(g, parameters, f"g from {place}")
    else:
        strength = number(g, f"g from {place}")
    signed = value_of(strength, parameters) * (
        weights.mean if isinstance(weights, Normal | Uniform) else weights
    )
    if synapse is not None and "V_rev" in synapse.parameters and np.any(signed < 0):
        raise DynalyzeError(f"The conductance from {place} is negative. Inhibition comes from a low V_rev.")
    factor = as_expression(modulation, names_of(target.model), f"the modulation from {place}")
    if synapse is None and factor != 1:
        raise DynalyzeError("A modulation needs a synapse.")
    if target.input in dependencies(target.model.definitions, [factor]):
        raise DynalyzeError(f"The modulation from {place} may not depend on the input {target.input}.")
    excites = _is_excitatory(kind, synapse, target, float(np.sum(signed)))
    return Projection(
        source, target, synapse, strength, weights, rate, cells, delays, on_spike, excites, factor
    )
