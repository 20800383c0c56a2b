"""What a population does as a whole: LFP, raster, PSTH and the balance of its currents."""

import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dynalyze.errors import DynalyzeError
from network.signals.series import as_series, is_run, over_time, recorded, require_positive


def lfp(signal: Any, dt: float | None = None, *, population: str = "E") -> xr.DataArray:
    """The mean somatic voltage of a run's population, or the mean over an array's (time, cells) columns."""
    series = as_series(signal, dt, population)
    units = {"units": series.units} if series.units else {}
    return over_time(series.values.mean(axis=1, dtype=float), series.start, series.dt, "lfp", **units)


def _trains(spikes: Any, population: str) -> list[NDArray[np.float64]]:
    if is_run(spikes):
        spikes = recorded(spikes, population, "spike_trains")
    try:
        trains = [np.asarray(train, dtype=float) for train in spikes]
    except (TypeError, ValueError):
        trains = []
    if not trains or any(train.ndim != 1 for train in trains):
        raise DynalyzeError("Spikes must be a run, or a list with one array of times in ms for each cell.")
    if not all(np.isfinite(train).all() for train in trains):
        raise DynalyzeError("A spike time is not finite.")
    return trains


def raster(spikes: Any, *, population: str = "E") -> xr.Dataset:
    """The `time` in ms and the `cell` of every spike, in order of time. Takes a run or spike trains."""
    trains = _trains(spikes, population)
    times = np.concatenate(trains)
    cells = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    order = np.argsort(times, kind="stable")
    columns = {"time": ("spike", times[order], {"units": "ms"}), "cell": ("spike", cells[order])}
    return xr.Dataset(columns, attrs={"cells": len(trains)})


def psth(
    spikes: Any,
    duration: float | None = None,
    *,
    population: str = "E",
    bin_width: float = 10.0,
    start: float | None = None,
) -> xr.DataArray:
    """The firing rate per cell in Hz, at the centres of bins of `bin_width` ms.

    Takes a run, or one spike train per cell or trial with the `duration` in ms that follows `start`,
    which by default is the start of the run, or 0.
    A last, partial bin is divided by its own width.
    """
    trains, begun = _trains(spikes, population), getattr(spikes, "start", 0.0)
    start = begun if start is None else start
    if duration is None:
        if not is_run(spikes):
            raise DynalyzeError("Spike trains need duration=, the length of the recording in ms.")
        duration = begun + spikes.duration - start
    require_positive("duration", duration)
    require_positive("bin_width", bin_width)
    count = max(math.ceil(duration / bin_width - 1e-9), 1)
    edges = start + np.minimum(bin_width * np.arange(count + 1), duration)
    rate = 1000 * np.histogram(np.concatenate(trains), edges)[0] / (len(trains) * np.diff(edges))
    return over_time(rate, start + bin_width / 2, bin_width, "psth", units="Hz", bin_width_ms=bin_width)


def irregularity(spikes: Any, *, population: str = "E", local: bool = False) -> NDArray[np.float64]:
    """Each cell's coefficient of variation of its intervals: 0 for a clock, and 1 for a Poisson process.

    Takes a run or spike trains. With `local` it is CV2, the mean of 2·|a - b|/(a + b) over neighbouring
    intervals, which slow changes of rate do not raise. A cell with fewer than three spikes has NaN.
    """
    values = np.full(len(trains := _trains(spikes, population)), np.nan)
    for cell, train in enumerate(trains):
        if len(intervals := np.diff(np.sort(train))) > 1:
            with np.errstate(invalid="ignore"):  # spikes at one instant
                changes = 2 * abs(np.diff(intervals)) / (intervals[1:] + intervals[:-1])
                values[cell] = changes.mean() if local else intervals.std(ddof=1) / intervals.mean()
    return values


def ei_ratio(signal: Any, ipsc: Any = None, *, population: str = "E") -> float:
    """The mean EPSC over the magnitude of the mean IPSC, of a run or of two arrays (EPSC, IPSC).

    Depolarising current is positive. Infinite with no inhibition, and NaN with no current at all.
    """
    if ipsc is None and not is_run(signal):
        raise DynalyzeError("ei_ratio takes a run, or two arrays: the EPSC and the IPSC.")
    currents = [
        as_series(source, None, population, name, chunk=True).values
        for source, name in ((signal, "epsc"), (signal if ipsc is None else ipsc, "ipsc"))
    ]
    if not all(current.size for current in currents):
        raise DynalyzeError("The signal is empty.")
    excitation, inhibition = (current.mean(dtype=float) for current in currents)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(excitation / abs(inhibition))
