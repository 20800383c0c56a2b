"""A projection: the synapses of one kind from one population to another."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynalyze.errors import DynalyzeError, DynalyzeWarning
from network.simulator.connections import Connections
from network.simulator.pair_values import Ends, PairValues
from network.simulator.plasticity import Learning, Plasticity, learning
from network.simulator.populations import Population
from network.simulator.synapses import Transmission
from network.simulator.values import Distribution, number
from network.simulator.wiring import DELAY, WEIGHT, Plan, plan

_PEAK = 40.0  # mV, of an action potential
_BARELY = 0.01  # of the rate at which that opens a synapse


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
    """The checked arguments of `Network.connect`."""

    ends: Ends
    transmission: Transmission
    plan: Plan
    rate: PopulationRate | None
    learning: Learning | None


def require_conductance(
    through: Transmission, weights: PairValues, shared: Mapping[str, float], place: str
) -> None:
    """Refuse a negative conductance, as far as the weights are known."""
    weights = weights.mean if isinstance(weights, Distribution) else weights
    known = weights if isinstance(weights, float | np.ndarray) and np.size(weights) else 1.0
    strength = through.strength(shared)
    if through.is_conductance and min(strength * np.min(known), strength * np.max(known)) < 0:
        raise DynalyzeError(f"The conductance from {place} is negative. Inhibition comes from a low V_rev.")


def _warn_if_shut(source: Population, synapse: Any) -> None:
    """A kinetic synapse needs a spike's upstroke, which a cell may cut off with its reset."""
    model, voltage = source.model, source.voltage
    if not (model.events and voltage in model.events[0].reset):
        return
    means = {
        k: v.mean if isinstance(v, Distribution) else float(np.mean(v)) for k, v in source.parameters.items()
    }
    voltages, event = np.linspace(model.initial[voltage], _PEAK, 1000), model.events[0]
    margins = model.with_parameters(**means).evaluate(
        event.condition * (event.direction or 1), {voltage: voltages}
    )
    if not (margins > 0).any():
        return
    highest = voltages[np.argmax(margins > 0)]
    reached, full = (abs(synapse.with_parameters(V_pre=v).rhs()).max() for v in (highest, _PEAK))
    if reached < _BARELY * full:
        warnings.warn(
            f"The synapse {synapse.name!r} will not open: {source.name} is reset near {highest:.0f}, "
            "below its release voltage. Use an event-driven one, such as exponential_synapse(tau, V_rev).",
            DynalyzeWarning,
            stacklevel=4,
        )


def projection(
    ends: Ends,
    through: Transmission,
    weight: PairValues,
    connections: Connections,
    autapses: bool,
    delay: PairValues,
    plasticity: Plasticity | None,
    parameters: Mapping[str, float],
) -> Projection:
    """Check the arguments of `Network.connect`, and fill in their defaults."""
    rate = weight if isinstance(weight, PopulationRate) else None
    if rate is not None and through.synapse is None:
        raise DynalyzeError("A PopulationRate weight needs a synapse.")
    values, rules = {WEIGHT: weight if rate is None else rate.scale, DELAY: delay}, None
    is_gated = through.synapse is not None and through.state is None
    if plasticity is None:
        ends.target.require_cells("a synapse with no plasticity")
    elif not isinstance(plasticity, Plasticity):
        raise DynalyzeError(
            f"plasticity= takes a Plasticity, such as stdp(), not {type(plasticity).__name__}."
        )
    elif is_gated:
        raise DynalyzeError(
            f"The {plasticity.name} from {ends.place} needs pulses or a linear event-driven synapse, "
            "not one that is kinetic or saturates."
        )
    else:
        rules = learning(plasticity, ends.target)
        values |= {**plasticity.parameters, **dict.fromkeys(plasticity.states, 0.0), **plasticity.initial}
    planned = plan(ends, connections, ends.source is ends.target and not autapses, values, not is_gated)
    if is_gated and DELAY in planned.varying:
        raise DynalyzeError(
            f"The {'saturating' if through.rule else 'kinetic'} synapses from {ends.place} take one delay, "
            "not one for each connection."
        )
    if is_gated and not through.rule:
        _warn_if_shut(ends.source, through.synapse)
    planned = planned.kept()
    require_conductance(through, planned.values[WEIGHT], parameters, ends.place)
    return Projection(ends, through, planned, rate, rules)
