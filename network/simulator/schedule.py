"""A run's steps, bins and drive. Steps count from the start of settling, and time from its end."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from dynalyze.errors import DynalyzeError, DynalyzeWarning
from network.simulator.limits import MAX_DELAY_BYTES, MAX_STEPS
from network.simulator.populations import Population
from network.simulator.samples import checked_samples, end_of
from network.simulator.values import Array, Indices, number


class DivergenceError(DynalyzeError):
    """A cell's state left the finite numbers. The message names the cell, the time and the remedy."""


@dataclass(frozen=True)
class Schedule:
    """The steps from `first` up to `steps`. Time 0 comes after `settling` steps, which have no drive.

    `first` is 0 unless the run continues another.
    """

    dt: float
    settling: int
    first: int
    steps: int
    per_bin: int
    drive: xr.DataArray | float
    method: str = "rk4"

    @property
    def recording(self) -> int:
        """The first step that is recorded."""
        return max(self.first, self.settling)

    @property
    def bins(self) -> int:
        return (self.steps - self.recording) // self.per_bin

    @property
    def start(self) -> float:
        return round(self.time(self.recording), 9)

    @property
    def duration(self) -> float:
        return round((self.steps - self.recording) * self.dt, 9)

    def time(self, step: Any) -> Any:
        return (step - self.settling) * self.dt

    def _phases(self, samples: xr.DataArray, first: int, last: int) -> tuple[Array, NDArray[np.bool_]]:
        """The start, middle and end of each step, and whether the samples cover the step."""
        times = (np.arange(first, last)[:, None] - self.settling + np.array([0, 0.5, 1])) * self.dt
        return times, (times[:, 1:2] >= samples["time"].values[0]) & (times[:, 1:2] < end_of(samples))

    def levels(self, first: int, last: int) -> Array:
        """The drive that all cells share, at the start, middle and end of each step, shape (steps, 3)."""
        if isinstance(self.drive, float):
            return np.where(np.arange(first, last)[:, None] >= self.settling, np.full(3, self.drive), 0.0)
        if self.drive.ndim == 2:
            return np.zeros((last - first, 3))
        times, is_covered = self._phases(self.drive, first, last)
        return np.where(is_covered, np.interp(times, self.drive["time"].values, self.drive.values), 0.0)

    def blends(self, samples: xr.DataArray, first: int, last: int) -> Array:
        """For those three times of each step: a sample's number, its weight and the next's. (steps, 3, 3)."""
        (times, is_covered), known = self._phases(samples, first, last), samples["time"].values
        row = np.clip(np.searchsorted(known, times, side="right") - 1, 0, len(known) - 2)
        ahead = np.clip((times - known[row]) / (known[row + 1] - known[row]), 0, 1)
        return np.stack([row, (1 - ahead) * is_covered, ahead * is_covered], axis=-1)

    def whole_steps(self, time: float, what: str) -> int:
        """A length of time that steps must divide."""
        steps = round(number(time, what, positive=True) / self.dt)
        if not math.isclose(steps * self.dt, time):
            raise DynalyzeError(f"{what} of {time:g} ms must be a whole number of steps of {self.dt:g} ms.")
        return steps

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
        if steps.ndim == 0 and abs(steps - whole) > 1e-6:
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

    def bad_rate(self, population: Population, cell: int, step: int) -> DynalyzeError:
        """The error for a Poisson rate that was out of range in the last of `step` steps."""
        return DynalyzeError(
            f"The Poisson rate of cell {cell} of {population.name} is negative, not a number or past the "
            f"limit of {1000 * population.most_poisson_spikes / self.dt:g} Hz "
            f"at t = {self.time(step):.6g} ms."
        )


def _checked_drive(drive: xr.DataArray, start: float) -> xr.DataArray:
    drive = checked_samples(drive, "The drive")
    if drive["time"].values[0] > start + 1e-9:
        raise DynalyzeError(f"The drive's times must rise from {start:g} ms, where the run starts.")
    if start and end_of(drive) <= start + 1e-9:
        raise DynalyzeError(
            f"The drive ends at {end_of(drive):g} ms, and the run goes on from {start:g} ms. "
            f"Add {start:g} to the drive's times, or give no drive."
        )
    return drive


def schedule(
    drive: xr.DataArray | float,
    duration: float | None,
    dt: float,
    settle: float,
    bin: float,
    since: float | None = None,
) -> Schedule:
    """Check the times of a run. One that continues another begins at the time `since`."""
    if isinstance(drive, xr.DataArray):
        drive = _checked_drive(drive, since or 0.0)
        duration = end_of(drive) - (since or 0.0) if duration is None else duration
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
    settling = round(settle / dt)
    first = 0 if since is None else settling + round(since / dt)
    steps = Schedule(dt, settling, first, max(first, settling) + round(duration / dt), 1, drive)
    return replace(steps, per_bin=steps.whole_steps(bin, "The bin"))
