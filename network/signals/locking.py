"""Measures of one spike train: count, rate, regularity, and locking to a rhythm."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynalyze.errors import DynalyzeError
from dynalyze.integration.simulation import positive


def _train(spike_times: ArrayLike) -> NDArray[np.float64]:
    try:
        times = np.asarray(spike_times, dtype=float)
    except (TypeError, ValueError):
        times = np.array(math.nan)
    if times.ndim != 1 or not np.isfinite(times).all():
        raise DynalyzeError("Give one cell's spike times, as a list of finite numbers in ms.")
    return np.sort(times)


def interval_cv(spike_times: ArrayLike) -> float:
    """The standard deviation of the intervals over their mean. NaN with fewer than two intervals."""
    intervals = np.diff(_train(spike_times))
    return float(intervals.std() / intervals.mean()) if len(intervals) > 1 and intervals.any() else math.nan


def _mean_phasor(spike_times: ArrayLike, frequency: float, origin: float) -> complex:
    cycles = (_train(spike_times) - origin) * positive(frequency, "The frequency") / 1000
    return complex(np.exp(2j * np.pi * cycles).mean()) if len(cycles) else complex(math.nan)


def vector_strength(spike_times: ArrayLike, frequency: float) -> float:
    """From 0 to 1: how alike the spikes' phases are at `frequency` Hz. NaN without spikes.

    For n unrelated spikes its mean square is 1/n, so a few spikes give a high value by chance.
    """
    return abs(_mean_phasor(spike_times, frequency, 0.0))


def preferred_phase(spike_times: ArrayLike, frequency: float, origin: float = 0.0) -> float:
    """The spikes' mean phase, from 0 to 2π, in cycles that start at `origin` ms. NaN if they have none."""
    phasor = _mean_phasor(spike_times, frequency, origin)
    return math.atan2(phasor.imag, phasor.real) % math.tau % math.tau if abs(phasor) > 1e-9 else math.nan


def spike_measures(
    spike_times: ArrayLike, duration: float, frequency: float, origin: float = 0.0
) -> dict[str, float]:
    """`count`, `rate` in Hz over `duration` ms, `cv`, `vector_strength` and `preferred_phase`."""
    times = _train(spike_times)
    return {
        "count": len(times),
        "rate": 1000 * len(times) / positive(duration, "The duration"),
        "cv": interval_cv(times),
        "vector_strength": vector_strength(times, frequency),
        "preferred_phase": preferred_phase(times, frequency, origin),
    }
