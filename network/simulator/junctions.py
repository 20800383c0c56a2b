"""Gap junctions between two populations, or within one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.expressions import Expression
from network.simulator.connections import Connections, Entries, FixedInDegree, Listed
from network.simulator.pair_values import Ends, PairValues
from network.simulator.synapses import Transmission, checked_strength
from network.simulator.wiring import WEIGHT, Plan, plan


@dataclass(frozen=True)
class Junctions:
    """The checked arguments of `Network.gap_junctions`."""

    ends: Ends
    transmission: Transmission
    plan: Plan


def _undirected(planned: Plan, name: str) -> Plan:
    """Given pairs within a population, each once and with the lower cell first."""
    is_given = isinstance(planned.values[WEIGHT], float) or hasattr(planned.values[WEIGHT], "shape")
    wiring, size = (
        (planned if is_given else replace(planned, values={WEIGHT: 1.0})).build(),
        planned.pattern.sources,
    )
    low, high = np.sort([wiring.rows(), wiring.cells], axis=0).astype(np.int64)
    pairs, first, pair_of = np.unique(low * size + high, return_index=True, return_inverse=True)
    values = planned.values
    if isinstance(weights := wiring.weight, np.ndarray):
        if len(clashes := np.flatnonzero(~np.isclose(weights[first][pair_of], weights, rtol=1e-9, atol=0))):
            raise DynalyzeError(
                f"The gap junction between cells {low[clashes[0]]} and {high[clashes[0]]} of {name} is given "
                "two weights. A matrix must be symmetric or triangular."
            )
        values = {WEIGHT: weights[first][low[first] < high[first]]}
    low, high = np.divmod(pairs[low[first] < high[first]], size)
    return replace(planned, pattern=Listed(size, size, False, low, high), values=values)


def junctions(
    ends: Ends, g: Expression, weight: PairValues, connections: Connections, parameters: Mapping[str, float]
) -> Junctions:
    """Check the arguments of `Network.gap_junctions`."""
    for cells in (ends.source, ends.target):
        cells.require_input("gap junctions")
    strength = checked_strength(g, parameters, f"g of the gap junctions from {ends.place}")
    planned = plan(ends, connections, ends.source is ends.target, {WEIGHT: weight}, by_source=False)
    if ends.source is ends.target:
        if isinstance(planned.pattern, FixedInDegree):
            raise DynalyzeError(
                "Gap junctions within a population go both ways: give a probability, not InDegree."
            )
        if isinstance(planned.pattern, Listed | Entries):
            planned = _undirected(planned, ends.source.name)
        planned = replace(planned, is_mirrored=True)
    found = Junctions(ends, Transmission(None, None, {}, strength, sp.S.One, None), planned.copy())
    require_passive(found, planned.values[WEIGHT], parameters)
    return found


def require_passive(junctions: Junctions, weights: PairValues, shared: Mapping[str, float]) -> None:
    """Refuse a negative conductance, as far as the weights are known."""
    least = np.min(weights, initial=0) if isinstance(weights, float | np.ndarray) else 0
    if min(junctions.transmission.strength(shared), least) < 0:
        raise DynalyzeError(f"A conductance of the gap junctions from {junctions.ends.place} is negative.")
