"""What a spike or a gate does to its target: the kinds of synapse, and some event-driven ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import sympy as sp

from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.expressions import Expression, as_expression, substitute
from dynalyze.symbolic.model import Model
from network.simulator.formulas import number_of
from network.simulator.populations import Population, member, names_of, require_model
from network.simulator.values import number

SynapseKind = Literal["excitatory", "inhibitory"]
OnSpike = str | Mapping[str, Expression]


@dataclass(frozen=True)
class Receptor:
    """A synapse's model, with the `on_spike` and the `modulation` that belong to it."""

    model: Model
    on_spike: OnSpike
    modulation: sp.Expr


def exponential_synapse(tau: float, V_rev: float | None = None, name: str = "exponential") -> Model:
    """An event-driven gate that decays in `tau` ms. With no `V_rev` it carries a current of g·y."""
    reversal = {} if V_rev is None else {"V_rev": V_rev}
    return Model({"y": "-y/tau"}, {"tau": number(tau, "tau", positive=True), **reversal}, name=name)


def nmda(
    tau_rise: float = 2.0, tau_decay: float = 100.0, alpha: float = 0.5, Mg: float = 1.0, V_rev: float = 0.0
) -> Receptor:
    """An event-driven NMDA gate that saturates, with the block by `Mg` mM of magnesium.

    A spike adds 1 to the transmitter x, which decays in `tau_rise` ms, and
    dy/dt = alpha·x·(1 - y) - y/tau_decay. The current is divided by 1 + Mg·exp(-0.062·V)/3.57.
    """
    times = {k: number(v, k, positive=True) for k, v in dict(tau_rise=tau_rise, tau_decay=tau_decay).items()}
    model = Model(
        {"x": "-x/tau_rise", "y": "alpha*x*(1 - y) - y/tau_decay"},
        {**times, "alpha": number(alpha, "alpha", 0), "V_rev": V_rev},
        name="NMDA",
    )
    block = f"1/(1 + {number(Mg, 'Mg', 0)!r}*exp(-0.062*V_post)/3.57)"
    return Receptor(model, "x", as_expression(block, ["V_post"], "the magnesium block"))


@dataclass(frozen=True)
class Transmission:
    """A checked synapse and its strength.

    Attributes:
        state: What a spike raises in the target, by the weight: a state of the cell, or of a linear synapse.
            If None, each source cell has a gate of its own, which the weights multiply.
        rule: What a spike does to that gate's states, in order. It is empty for a kinetic synapse.
        is_excitatory: None where the sign of the strength decides.
    """

    synapse: Model | None
    state: str | None
    rule: Mapping[str, sp.Expr]
    g: float | sp.Expr
    modulation: sp.Expr
    is_excitatory: bool | None

    @property
    def is_conductance(self) -> bool:
        return self.synapse is not None and "V_rev" in self.synapse.parameters

    def strength(self, parameters: Mapping[str, float]) -> float:
        """g as a number."""
        return self.g if isinstance(self.g, float) else number_of(self.g, parameters)


def _is_linear(synapse: Model) -> bool:
    """Whether the synapses onto a cell add up, and so can share one set of states."""
    states = [sp.Symbol(name) for name in synapse.states]
    for expression in [*synapse.equations.values(), sp.Symbol("y")]:
        for name in reversed(list(synapse.definitions)):
            expression = substitute(expression, {name: synapse.definitions[name]})
        slopes = [expression.diff(state) for state in states]
        if any(slope.has(*states) for slope in slopes) or expression.subs(dict.fromkeys(states, 0)) != 0:
            return False
    return True


def _check_gate(synapse: Model, rule: Mapping[str, sp.Expr]) -> None:
    member("y", [*synapse.states, *synapse.definitions], "gate", synapse)
    if synapse.events or synapse.noise:
        raise DynalyzeError(f"The synapse {synapse.name!r} has a reset or noise, which only cells may have.")
    # A reversal potential under another name would turn a conductance into a current, in silence.
    used = synapse.structure.dependencies([*synapse.equations.values(), *rule.values(), sp.Symbol("y")])
    unused = [name for name in synapse.parameters if name not in used]
    if unused and "V_rev" not in synapse.parameters:
        raise DynalyzeError(
            f"The synapse {synapse.name!r} does not use its parameter {unused[0]}. "
            "If that is the reversal potential, name it V_rev."
        )


def _action(synapse: Model | None, on_spike: OnSpike | None, target: Population) -> tuple[str | None, dict]:
    """The `state` and the `rule` of a transmission."""
    if synapse is None:
        if isinstance(on_spike, Mapping):
            raise DynalyzeError("With no synapse, on_spike is the name of one of the target's states.")
        return member(on_spike or target.voltage, target.model.states, "state", target.model), {}
    require_model(synapse, "The synapse")
    names = [name for name in names_of(synapse) if name != "V_rev"]
    rule = {
        member(name, synapse.states, "state", synapse): as_expression(value, names, "on_spike")
        for name, value in (on_spike.items() if isinstance(on_spike, Mapping) else ())
    }
    _check_gate(synapse, rule)
    if "V_pre" in synapse.parameters:
        if on_spike is not None:
            raise DynalyzeError(f"{synapse.name!r} has V_pre and so is kinetic: it takes no on_spike.")
    elif not rule:
        state = member(str(on_spike or "y"), synapse.states, "state (on_spike=)", synapse)
        if _is_linear(synapse):
            return state, {}
        rule = {state: sp.Symbol(state) + 1}
    if "t" in synapse.structure.dependencies([sp.Symbol("y")]):
        raise DynalyzeError(f"The gate of {synapse.name!r} may not depend directly on time.")
    return None, rule


def _is_excitatory(kind: SynapseKind | None, synapse: Model | None, target: Population) -> bool | None:
    if kind is not None:
        if kind not in ("excitatory", "inhibitory"):
            raise DynalyzeError(f"A synapse's kind is 'excitatory' or 'inhibitory', not {kind!r}.")
        return kind == "excitatory"
    if synapse is None or "V_rev" not in synapse.parameters:
        return None
    reversal, rest = synapse.parameters["V_rev"], float(target.model.evaluate(target.voltage))
    if rest < reversal < 0 or 0 <= rest < reversal:
        raise DynalyzeError(
            f"{synapse.name!r} reverses at {reversal:g} and {target.name} starts at {rest:g}: "
            "say whether it counts as kind='excitatory' or kind='inhibitory'."
        )
    return reversal > rest


def checked_strength(g: Expression, parameters: Mapping[str, float], what: str) -> float | sp.Expr:
    """A number, or an expression in the network's parameters."""
    return as_expression(g, parameters, what) if isinstance(g, str | sp.Basic) else number(g, what)


def transmission(
    target: Population,
    synapse: Model | Receptor | None,
    g: Expression,
    on_spike: OnSpike | None,
    kind: SynapseKind | None,
    modulation: Expression,
    parameters: Mapping[str, float],
    place: str,
) -> Transmission:
    """Check the arguments that `Network.connect` and `Network.poisson_input` share."""
    factor = as_expression(modulation, names_of(target.model), f"the modulation from {place}")
    if isinstance(synapse, Receptor):
        factor *= substitute(synapse.modulation, {"V_post": sp.Symbol(target.site)})
        on_spike = on_spike or synapse.on_spike
        synapse = synapse.model
    if synapse is None and factor != 1:
        raise DynalyzeError("A modulation needs a synapse.")
    if target.input in target.model.structure.dependencies([factor]):
        raise DynalyzeError(f"The modulation from {place} may not depend on the input {target.input}.")
    strength = checked_strength(g, parameters, f"g from {place}")
    if target.source is not None:
        return Transmission(None, None, {}, strength, factor, None)
    state, rule = _action(synapse, on_spike, target)
    if synapse is not None:
        target.require_input("a synapse's current")
    return Transmission(synapse, state, rule, strength, factor, _is_excitatory(kind, synapse, target))
