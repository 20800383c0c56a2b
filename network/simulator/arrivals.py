"""What arrives at the cells in each step from outside: noise, Poisson counts and given spikes.

A Poisson count is a hash of its stream, step and cell. It needs no state, so threads may take cells in any
order, and the compiled code in `native/poisson.py` gives the same counts as `poisson_counts` does here.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from network.simulator.schedule import Schedule
from network.simulator.sources import Spikes
from network.simulator.systems import SPIKES, System
from network.simulator.values import Array, Indices, stream

# The increment and the finaliser of the SplitMix64 generator: a shift and a factor for each round.
GOLDEN = 0x9E3779B97F4A7C15
ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
CELL_BITS = 24  # above these, a counter tells a cell's several numbers in one step apart
PART = 256.0  # a larger mean is drawn in parts, so that exp(-mean) stays far from underflow
SHORT_OF_ONE = 1 - 1e-12  # the terms of the distribution, rounded, sum to more than this
ROUNDING = 1e-12  # of a mean that an expression gives as 0
_TIMING = 2**20  # the first of the numbers that place spikes within their step


def _hashed(key: ArrayLike, counter: ArrayLike) -> NDArray[np.uint64]:
    bits = np.atleast_1d(counter).astype(np.uint64) * np.uint64(GOLDEN) + np.asarray(key, np.uint64)
    for shift, factor in ROUNDS:
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return bits


def uniform(key: int, step: ArrayLike, cells: Indices, index: ArrayLike) -> Array:
    """Each cell's `index`th number of a step, from 0 up to 1."""
    return (_hashed(_hashed(key, step), cells + (np.asarray(index) << CELL_BITS)) >> np.uint64(12)) * 2.0**-52


def poisson_counts(key: int, step: int, means: Array) -> Array:
    """One count for each cell, by inverting the distribution."""
    counts, cells = np.zeros(len(means)), np.arange(len(means))
    for index in range(int(np.ceil(means.max() / PART))):
        mean = np.clip(means - index * PART, 0, PART)
        term, number = np.exp(-mean), 0
        left = uniform(key, step, cells, index) * SHORT_OF_ONE - term
        while np.any(left > 0):
            counts, number = counts + (left > 0), number + 1
            term = term * mean / number
            left = left - term
    return counts


class _Trains:
    """Given spikes in order of step and cell. One on the edge between two steps belongs to the later."""

    def __init__(self, spikes: Spikes, schedule: Schedule) -> None:
        times = np.concatenate(spikes.trains)
        cells = np.repeat(np.arange(len(spikes.trains)), list(map(len, spikes.trains)))
        steps = np.floor(times / schedule.dt * (1 + 1e-14) + 1e-9) + schedule.settling
        order = np.argsort(steps, kind="stable")
        self.times, self.cells, self.steps = times[order], cells[order], steps[order]

    def between(self, first: int, last: int) -> slice:
        return slice(*np.searchsorted(self.steps, [first, last]))


class Arrivals:
    """The streams of one run. `streams` holds the states in which an earlier run left them."""

    def __init__(
        self,
        systems: Sequence[System],
        schedule: Schedule,
        seed: int,
        streams: Mapping[str, Any] | None = None,
    ) -> None:
        self._systems, self._schedule, self._seed = systems, schedule, seed
        labels = [self._label(n, name) for n, system in enumerate(systems) for name in system.noise]
        self._generators = {label: stream(seed, label) for label in labels}
        for label in self._generators.keys() & (streams or {}).keys():
            self._generators[label].bit_generator.state = (streams or {})[label]
        self.keys = {
            (n, name): int(stream(seed, self._label(n, name)).integers(2**63))
            for n, system in enumerate(systems)
            for name in system.draws
        }
        sources = [system.population.source for system in systems]
        self._trains = {n: _Trains(s, schedule) for n, s in enumerate(sources) if isinstance(s, Spikes)}

    def _label(self, n: int, name: str) -> str:
        return f"{self._systems[n].population.name} {name[1:]}"

    @property
    def streams(self) -> dict[str, Any]:
        return {label: generator.bit_generator.state for label, generator in self._generators.items()}

    def feed(self, n: int, name: str, first: int, into: Array) -> None:
        """Put one of `System.fed` into zeros of shape (steps, cells), for the next steps from `first` on."""
        if name == SPIKES:
            trains, part = self._trains[n], self._trains[n].between(first, first + len(into))
            np.add.at(into, (trains.steps[part].astype(np.int64) - first, trains.cells[part]), 1)
        else:
            normal = self._generators[self._label(n, name)].standard_normal(into.shape)
            np.multiply(normal, self._systems[n].noise[name] * self._schedule.dt**0.5, out=into)

    def most_given(self, n: int) -> int:
        """The most spikes that a population is given in one step."""
        return int(np.unique_counts(self._trains[n].steps).counts.max(initial=0)) if n in self._trains else 0

    def timed(self, n: int, steps: Indices, cells: Indices) -> tuple[Indices, Array]:
        """The cells and times, in order of time, of all that a source emitted in a range of steps."""
        if n in self._trains:
            part = self._trains[n].between(steps.min(), steps.max() + 1)
            cells, times = self._trains[n].cells[part], self._trains[n].times[part]
        else:
            steps, cells = np.divmod(both := np.sort(steps << CELL_BITS | cells), 2**CELL_BITS)
            earlier = np.arange(len(both)) - np.searchsorted(both, both)
            times = self._schedule.time(
                steps + uniform(self.keys[n, SPIKES], steps, cells, _TIMING + earlier)
            )
        order = np.argsort(times, kind="stable")
        return cells[order], times[order]
