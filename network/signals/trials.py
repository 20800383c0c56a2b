"""The steady-state response at one frequency, over repeated trials."""

from typing import Any

import numpy as np
import xarray as xr

from dynalyze.errors import DynalyzeError
from network.signals.population import lfp
from network.signals.series import Series, as_series, is_run


def _trial_series(trials: Any, dt: float | None) -> Series:
    if isinstance(trials, list | tuple):
        each = [as_series(lfp(trial) if is_run(trial) else trial, dt) for trial in trials]
        axes = {(s.values.shape, round(s.start, 6), round(s.dt, 9)) for s in each}
        if len(axes) != 1 or each[0].values.shape[1] != 1:
            raise DynalyzeError("Trials must be single traces with the same time axis.")
        first = each[0]
        return Series(np.hstack([s.values for s in each]), first.start, first.dt, first.units, first.labelled)
    if is_run(trials):
        raise DynalyzeError("Give a list of runs, one for each trial.")
    return as_series(trials, dt)


def steady_state(
    trials: Any, frequency: float, dt: float | None = None, *, window: tuple[float, float] | None = None
) -> xr.Dataset:
    """Power and inter-trial phase locking at `frequency` Hz, under a Hann window.

    Args:
        trials: A list of runs (their LFP is taken) or of traces, or an array (time, trials).
        frequency: In Hz.
        dt: The sampling step in ms, for arrays with no time axis.
        window: The times in ms between which to measure. Default: all.

    Returns:
        `power`, the mean over trials, which is A²/2 for a sinusoid of amplitude A; `evoked_power`, that of
        the mean trial; and `phase_locking`, the length of the mean unit phasor. For n unrelated trials
        the mean square of the last is 1/n.
    """
    series = _trial_series(trials, dt)
    time = series.start + series.dt * np.arange(len(series.values))
    inside = slice(None) if window is None else (time >= window[0]) & (time < window[1])
    time, values = time[inside], series.values[inside]
    if not 0 < frequency < 500 / series.dt:
        raise DynalyzeError(f"The frequency must lie between 0 and {500 / series.dt:g} Hz, not {frequency}.")
    if len(time) * series.dt * frequency < 2000 * (1 - 1e-9):
        raise DynalyzeError(
            f"The window holds {len(time) * series.dt:g} ms, under two cycles at {frequency:g} Hz."
        )
    taper = np.sin(np.pi * np.arange(len(time)) / len(time)) ** 2
    taper /= taper.sum()
    phasors = np.sqrt(2) * (taper * np.exp(-2e-3j * np.pi * frequency * time)) @ (values - taper @ values)
    # A flat trial has no phase: its phasor is rounding error, and adds nothing.
    size = np.abs(phasors)
    has_phase = size > 1e-12 * np.abs(values).max()
    unit = np.divide(phasors, size, out=np.zeros_like(phasors), where=has_phase)
    units = {"units": f"{series.units}²"} if series.units else {}
    measures = {
        "power": ((), np.mean(size**2), units),
        "evoked_power": ((), np.abs(phasors.mean()) ** 2, units),
        "phase_locking": ((), np.abs(unit.mean()) if len(unit) > 1 else np.nan),
    }
    return xr.Dataset(measures, attrs={"frequency_hz": frequency, "trials": len(unit)})


def phase_locking(
    trials: Any, frequency: float, dt: float | None = None, *, window: tuple[float, float] | None = None
) -> float:
    """Inter-trial phase locking, from 0 to 1. The arguments are those of `steady_state`."""
    response = steady_state(trials, frequency, dt, window=window)
    if response.attrs["trials"] < 2:
        raise DynalyzeError("Phase locking needs two trials or more.")
    return float(response["phase_locking"])
