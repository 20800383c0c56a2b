"""Steady firing rates, of spike trains and of orbits."""

from collections.abc import Sequence

import numpy as np

from dynalyze.bifurcation.orbits.orbit import Orbit
from network.simulator.values import Array, Indices


def rises(voltage: Array) -> Indices:
    """The samples after which a voltage rises through 0 mV, as a network's cell does when it spikes."""
    return np.flatnonzero((voltage[:-1] <= 0) & (voltage[1:] > 0))


def spikes_of(orbit: Orbit, populations: Sequence[str]) -> list[int]:
    """How often each population's cell spikes in one period of a synchronous network."""
    return [len(rises(orbit[f"V_{name}"])) for name in populations]


def steady_rate(spikes: Array, start: float, end: float) -> float:
    """In Hz, between two times in ms: from the intervals if they fill the time, so that it is not rounded."""
    late = spikes[spikes > start]
    if len(late) > 2 and np.ptp(late) > end - start - 2.01 * np.diff(late).max():
        return 1000 * (len(late) - 1) / float(np.ptp(late))
    return 1000 * len(late) / (end - start)
