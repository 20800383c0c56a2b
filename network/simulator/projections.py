"""A projection: the synapses of one kind from one population to another."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dynalyze.errors import DynalyzeError
from network.simulator.connections import Connections
from network.simulator.pair_values import Ends, PairValues
from network.simulator.plasticity import Learning, Plasticity, learning
from network.simulator.synapses import Transmission
from network.simulator.values import Distribution, number
from network.simulator.wiring import DELAY, WEIGHT, Plan, plan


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
    planned = planned.kept()
    require_conductance(through, planned.values[WEIGHT], parameters, ends.place)
    return Projection(ends, through, planned, rate, rules)
