"""A run's steps, bins and drive. Steps count from the start of settling, and time from its end."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dynalyze.errors import DynalyzeError, DynalyzeWarning
from network.simulator.limits import MAX_DELAY_BYTES, MAX_STEPS
from network.simulator.populations import Population
from network.simulator.values import Array, Indices, number


class DivergenceError(DynalyzeError):
    """A cell's state left the finite numbers. The message names the cell, the time and the remedy."""


@dataclass(frozen=True)
class Schedule:
    """`settling` steps with no drive, then the recorded ones, up to `steps` in all."""

    dt: float
    settling: int
    steps: int
    per_bin: int
    drive: xr.DataArray | float

    @property
    def bins(self) -> int:
        return (self.steps - self.settling) // self.per_bin

    @property
    def duration(self) -> float:
        return round(self.time(self.steps), 9)

    def time(self, step: float) -> float:
        return (step - self.settling) * self.dt

    def levels(self, first: int, last: int) -> Array:
        """The drive at the start, middle and end of each step, shape (steps, 3)."""
        since = np.arange(first, last)[:, None] - self.settling
        if isinstance(self.drive, float):
            return np.where(since >= 0, np.full(3, self.drive), 0.0)
        levels = np.interp(
            (since + np.array([0, 0.5, 1])) * self.dt, self.drive["time"].values, self.drive.values
        )
        return np.where((since >= 0) & ((since + 0.5) * self.dt < _length(self.drive)), levels, 0.0)

    def delays(self, delay: ArrayLike, bytes_per_step: int) -> Indices:
        """Delays as whole steps."""
        steps = np.asarray(delay, dtype=float) / self.dt
        if np.any(steps < 0):
            raise DynalyzeError(f"A delay is negative: {steps.min() * self.dt:g} ms.")
        if steps.max(initial=0) * bytes_per_step > MAX_DELAY_BYTES:
            raise DynalyzeError(
                f"A delay of {steps.max() * self.dt:g} ms needs a history past the limit of "
                f"{MAX_DELAY_BYTES / 2**30:g} GiB."
            )
        whole = np.rint(steps)
        if steps.size and np.ptp(steps) == 0 and abs(steps - whole).max() > 1e-6:
            warnings.warn(
                f"The delay of {steps.max() * self.dt:g} ms is rounded to whole steps: "
                f"{whole.max() * self.dt:g} ms.",
                DynalyzeWarning,
                stacklevel=2,
            )
        return whole.astype(np.int64)

    def divergence(self, population: Population, cell: int, step: int) -> DivergenceError:
        """The error for a cell that was lost by the end of `step` steps."""
        has_resets = bool(population.model.events)
        return DivergenceError(
            f"Cell {cell} of {population.name} diverged{' or was reset without end' * has_resets} at "
            f"t = {self.time(step):.6g} ms. Try a step smaller than dt = {self.dt:g} ms, or weaker "
            f"conductances and inputs{', and check that the reset is short of the threshold' * has_resets}."
        )


def _length(drive: xr.DataArray) -> float:
    """The last sample is held for one more interval."""
    times = drive["time"].values
    return float(2 * times[-1] - times[-2])


def _checked_drive(drive: xr.DataArray) -> xr.DataArray:
    if drive.dims != ("time",) or "time" not in drive.coords or drive.size < 2:
        raise DynalyzeError("The drive needs two samples or more, over the one coordinate `time` in ms.")
    times = drive["time"].values
    if drive.dtype.kind not in "biuf" or not np.isfinite(drive.values).all():
        raise DynalyzeError("The drive holds values that are not finite numbers.")
    if drive["time"].attrs.get("units", "ms") != "ms":
        raise DynalyzeError(f"The drive's time must be in ms, not in {drive['time'].attrs['units']}.")
    if times.dtype.kind not in "iuf" or times[0] != 0 or not np.all(np.diff(times) > 0):
        raise DynalyzeError("The drive's times must be numbers that rise from 0 ms.")
    return drive.astype(float).assign_attrs(drive.attrs)


def schedule(
    drive: xr.DataArray | float, duration: float | None, dt: float, settle: float, bin: float
) -> Schedule:
    """Check the times of a run."""
    if isinstance(drive, xr.DataArray):
        drive = _checked_drive(drive)
        duration = _length(drive) if duration is None else duration
    elif not isinstance(drive, int | float | np.number):
        raise DynalyzeError(f"The drive is a number or a DataArray over time, not {type(drive).__name__}.")
    elif duration is None:
        raise DynalyzeError("A run with a constant drive needs duration=, in ms.")
    else:
        drive = number(drive, "The drive")
    dt, bin = number(dt, "The step dt", positive=True), number(bin, "The bin", positive=True)
    duration, settle = number(duration, "The duration", positive=True), number(settle, "The settling time", 0)
    if (duration + settle) / dt > MAX_STEPS:
        raise DynalyzeError(
            f"The run has {(duration + settle) / dt:.2g} steps, past the limit of {MAX_STEPS:.0e}."
        )
    if duration < bin * (1 - 1e-9):
        raise DynalyzeError(f"The duration of {duration:g} ms is shorter than the bin of {bin:g} ms.")
    if not math.isclose(round(bin / dt) * dt, bin):
        raise DynalyzeError(f"The bin of {bin:g} ms must be a whole number of steps of {dt:g} ms.")
    settling = round(settle / dt)
    return Schedule(dt, settling, settling + round(duration / dt), round(bin / dt), drive)
