"""The rhythms of the synchronous network: found by simulation, then continued."""

import itertools
import warnings

import numpy as np

from dynalyze.bifurcation.orbits.follow import cycles
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.integration.simulation import simulate
from dynalyze.integration.trajectory import Trajectory
from network.simulator.values import Array

POPULATIONS = ("E", "I")
TRANSIENT, MEASURED = 600.0, 1000.0  # ms
MOST_SPIKES = 6  # of both cells in a period: longer rhythms are narrow, and slow to follow
_SOUGHT = ((1, 1), (1, 2), (2, 1), (2, 3))  # spikes of E and of I
_HALVINGS = 5


def _rises(voltage: Array) -> np.ndarray:
    return np.flatnonzero((voltage[:-1] <= 0) & (voltage[1:] > 0))


def spikes_of(orbit: Orbit) -> list[int]:
    """How often E and I spike in one period."""
    return [len(_rises(orbit[f"V_{name}"])) for name in POPULATIONS]


def steady_rate(spikes: Array) -> float:
    """In Hz, after the transient: from the intervals if they fill the time, so that it is not rounded."""
    late = spikes[spikes > TRANSIENT]
    if len(late) > 2 and np.ptp(late) > MEASURED - 2.01 * np.diff(late).max():
        return 1000 * (len(late) - 1) / float(np.ptp(late))
    return 1000 * len(late) / MEASURED


def _pattern(run: Trajectory) -> float | None:
    """The period, if the run ends in a short rhythm: the same few spikes, over and over."""
    spikes = sorted(
        (np.interp(0, voltage[row : row + 2], run.t[row : row + 2]), name)
        for name in POPULATIONS
        for voltage in [run[f"V_{name}"]]
        for row in _rises(voltage)
    )[-3 * MOST_SPIKES :]
    times, names = np.array([time for time, _ in spikes]), [name for _, name in spikes]
    for count in range(1, MOST_SPIKES + 1):
        spans = times[count:] - times[:-count]
        is_lasting = len(spans) > count and run.t[-1] - times[-1] < spans[-1]
        if is_lasting and names[count:] == names[:-count] and np.ptp(spans) < 2e-3 * spans[-1]:
            # A cell that does not spike may still oscillate at a pace of its own.
            ends = np.array([np.interp(times[[-1 - count, -1]], run.t, state) for state in run.x.T])
            is_back = np.ptp(ends, axis=1) <= 0.05 * np.ptp(run.x[run.t > TRANSIENT], axis=0) + 1e-6
            return float(spans[-1]) if is_back.all() else None
    return None


def _rhythm(found: Diagram, run: Trajectory, value: float) -> Orbit | None:
    """The orbit on which the run ends. Its branch is followed, unless the diagram has it."""
    period = _pattern(run)
    if period is None:
        return None

    def known() -> Orbit | None:
        orbits = (orbit for branch in found.cycles for orbit in branch.at(value))
        return next((o for o in orbits if o.stable is not False and abs(o.period / period - 1) < 1e-2), None)

    try:
        if orbit := known():
            return orbit
        last = simulate(run.model.with_initial(**run.final), 4 * period, rtol=1e-9)
        found.cycles.append(cycles(last, found.parameter, found.span))
        return known()
    except DynalyzeError as error:
        message = f"The rhythm at {found.parameter}={value:g} was not followed. {error}"
        warnings.warn(message, DynalyzeWarning, stacklevel=3)
        return None


def settle(found: Diagram, value: float) -> list[list[float]]:
    """Rows for E and I: the rate on the rhythm (NaN if none), the simulated rate, and the extremes of V."""
    run = simulate(found.model.with_parameters(**{found.parameter: value}), TRANSIENT + MEASURED, rtol=1e-8)
    orbit = _rhythm(found, run, value)
    late = [run[f"V_{name}"][run.t > TRANSIENT] for name in POPULATIONS]
    return [
        [1000 * count / orbit.period for count in spikes_of(orbit)] if orbit else [np.nan] * 2,
        [steady_rate(run.t[_rises(run[f"V_{name}"])]) for name in POPULATIONS],
        [float(voltage.min()) for voltage in late],
        [float(voltage.max()) for voltage in late],
    ]


def seek_rhythms(found: Diagram, values: Array, rates: Array) -> None:
    """Where the ratio of the rates passes a simple fraction between two values, close in on that rhythm."""
    for (spikes_E, spikes_I), row in itertools.product(_SOUGHT, range(len(values) - 1)):
        weights, ends = np.array([spikes_I, -spikes_E]), values[row : row + 2].tolist()
        sides = rates[row : row + 2] @ weights
        is_level = (np.abs(sides) < 2e-3 * rates[row : row + 2].sum(axis=1)).any()
        if is_level or sides[0] * sides[1] >= 0 or not rates[row : row + 2].all():
            continue
        for _ in range(_HALVINGS):
            middle = (ends[0] + ends[1]) / 2
            locked, simulated, *_ = settle(found, middle)
            if abs(locked @ weights) < 1e-6:
                break
            ends[int(simulated @ weights * sides[0] < 0)] = middle
