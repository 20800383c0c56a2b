"""Simulations of the real network, measured as the theory's states are and compared with them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from network.analysis.states.results import State
from network.analysis.states.settings import Driven
from network.signals.synchrony import synchrony
from network.simulator.running import STEP
from network.simulator.runs import Run
from network.simulator.values import Array, number

_RECORDED, _BIN = 400, 0.5  # the most cells of a population whose voltages are kept, and their bin in ms
_COHERENT, _CHANCE = 0.01, 4  # a rhythm needs a mean correlation of two cells over this, and over so much / N
_RATE_ERROR, _SMALL_RATE = 0.1, 1.0  # a rate disagrees if it is off by more than this fraction, and these Hz
_SHOWN_CELLS, _SHOWN_TIME = 50, 200.0


@dataclass(frozen=True, eq=False)
class Simulation:
    """The second half of one run.

    Attributes:
        rates: In Hz.
        synchrony: From 0 to 1, as `network.synchrony` measures it.
        frequency: That of the shared rhythm in Hz, or None if there is none.
        disagreement: How it contradicts the theory, or None.
        spikes: For each population, the times and the cells of a few cells' last spikes, shape (2, spikes).
    """

    value: float
    rates: Mapping[str, float]
    synchrony: Mapping[str, float]
    frequency: float | None
    disagreement: str | None = None
    spikes: Mapping[str, Array] = field(default_factory=dict, repr=False)


def _peak(v: Array, bin: float) -> float:
    """The strongest frequency of a voltage, in Hz."""
    power = np.abs(np.fft.rfft((v - v.mean()) * np.hanning(len(v)), 16 * len(v)))
    return float(np.fft.rfftfreq(16 * len(v), bin / 1e3)[np.argmax(power)])


def simulated(
    driven: Driven,
    value: float,
    duration: float,
    seed: int,
    dt: float | None = None,
    initial: Run | None = None,
) -> Simulation:
    """Run the network from its own initial values or from an earlier run, and measure it."""
    sizes = {name: cells.size for name, cells in driven.parts.populations.items() if cells.source is None}
    kept = {name: np.linspace(0, size - 1, min(size, _RECORDED)).astype(int) for name, size in sizes.items()}
    variables = {name: ["v"] for name in sizes}
    step = number(STEP if dt is None else dt, "The step", positive=True)
    bin = step * max(round(_BIN / step), 1)
    run = driven.network.run(
        driven.drive,
        duration=duration,
        seed=seed,
        dt=dt,
        variables=variables,
        cells=kept,
        bin=bin,
        initial=initial,
    )
    end = run[next(iter(sizes))].start + duration
    since, rates, levels, spikes, rhythms = end - duration / 2, {}, {}, {}, []
    for name, size in sizes.items():
        times, cells, count = run[name].spike_times, run[name].spike_cells, len(kept[name])
        rates[name] = 1e3 * int(np.count_nonzero(times >= since)) / size / (end - since)
        levels[name] = synchrony(run, name, since=since)
        spikes[name] = np.array([times, cells])[:, (times > end - _SHOWN_TIME) & (cells < _SHOWN_CELLS)]
        correlation = (count * levels[name] ** 2 - 1) / (count - 1) if count > 1 else 0
        if rates[name] and correlation > max(_COHERENT, min(0.5, _CHANCE / count)):
            v = run[name].v
            rhythms.append((size, _peak(v.values[v["time"].values >= since].mean(axis=1), bin)))
    return Simulation(value, rates, levels, max(rhythms)[1] if rhythms else None, spikes=spikes)


def _fits(found: Simulation, state: State) -> bool:
    return all(
        abs(found.rates[k] - rate) <= max(_RATE_ERROR * rate, _SMALL_RATE) for k, rate in state.rates.items()
    )


def disagreement(found: Simulation, apart: list[State], together: list[State]) -> str | None:
    """How a simulation contradicts the asynchronous and the synchronous states at its value, if it does."""
    steady, locked = (
        [state for state in states if state.stable is not False] for states in (apart, together)
    )
    if found.frequency is not None:
        if steady and len(steady) == len(apart):
            return (
                f"has a rhythm of {found.frequency:.3g} Hz, where the asynchronous state of many cells is "
                "stable. The two may coexist, or the network may be too small for the theory"
            )
        if not apart and locked and not any(_fits(found, state) for state in locked):
            return "has a rhythm, but not the rates of the stable synchronous state"
    elif apart and not steady:
        return "shows no clear rhythm, where the asynchronous state of many cells is unstable"
    elif steady and not any(_fits(found, state) for state in steady):
        rates = ", ".join(f"{name} {rate:.3g} Hz" for name, rate in found.rates.items())
        return f"has rates ({rates}) over {_RATE_ERROR:.0%} from those of every stable asynchronous state"
    elif locked and not apart:
        return "stays out of step, though the synchronous state is stable"
    return None
