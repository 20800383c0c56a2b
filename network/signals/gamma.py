"""Power in a frequency band over time: the gamma band oscillation (GBO) and ripple power."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from dynalyze.errors import DynalyzeError
from network.signals.bandpass import band_pass
from network.signals.series import as_series, over_time, require_positive, warn_if_transposed

GAMMA = (30.0, 100.0)  # Hz
RIPPLE = (100.0, 200.0)
SMOOTHING = 20.0  # ms, the Gaussian's SD


def _convolve(values: NDArray, kernel: NDArray) -> NDArray[np.float64]:
    """Along the first axis, keeping the samples that the whole kernel covers."""
    size = fft.next_fast_len(len(values), real=True)
    spectrum = fft.rfft(values.T, size) * fft.rfft(kernel, size)
    return fft.irfft(spectrum, size)[..., len(kernel) - 1 : len(values)].T


class BandPower:
    """The GBO of a signal that arrives in chunks: `add` each in turn, then take `result()`.

    It holds a few seconds of the signal at a time, and the result does not depend on where the chunks
    are cut. The arguments are those of `gbo`.
    """

    def __init__(
        self,
        dt: float | None = None,
        *,
        source: str = "cells",
        population: str = "E",
        band: tuple[float, float] = GAMMA,
        smoothing: float = SMOOTHING,
    ) -> None:
        if source not in ("cells", "lfp"):
            raise DynalyzeError(f"source takes 'cells' or 'lfp', not {source!r}.")
        require_positive("smoothing", smoothing)
        self._dt, self._source, self._population = dt, source, population
        self._band, self._smoothing = band, smoothing
        self._kernel: NDArray | None = None
        self._pending: list[NDArray] = []
        self._power: list[NDArray] = []
        self._count, self._waiting, self._channels, self._start, self._units = 0, 0, 0, 0.0, ""

    def add(self, chunk: Any) -> None:
        """Take the next stretch: a DataArray, an array (time, channels), or what a run gives `reduce=`."""
        if (
            isinstance(chunk, xr.Dataset)
            and chunk.attrs.get("population", self._population) != self._population
        ):
            return
        series = as_series(chunk, self._dt, self._population, chunk=True)
        if not len(series.values):
            return
        if not self._count:
            self._start, self._units, self._channels = series.start, series.units, series.values.shape[1]
        if series.values.shape[1] != self._channels:
            raise DynalyzeError(f"A chunk has {series.values.shape[1]} channels after {self._channels}.")
        if self._dt is None and not math.isnan(series.dt):
            self._dt = series.dt
        if self._dt is None:
            raise DynalyzeError("An array with no time axis needs dt=, its sampling step in ms.")
        due = self._start + self._count * self._dt
        if series.labelled and abs(series.start - due) > self._dt / 2:
            raise DynalyzeError(f"A chunk starts at {series.start:g} ms, where {due:g} ms is next.")
        if self._kernel is None:
            self._kernel = band_pass(self._band, 1000 / self._dt).zero_phase_kernel()
        stride = 4 * len(self._kernel)
        for first in range(0, len(series.values), stride):
            piece = series.values[first : first + stride].astype(np.float64)
            self._pending.append(piece.mean(axis=1, keepdims=True) if self._source == "lfp" else piece)
            self._count += len(piece)
            self._waiting += len(piece)
            if self._waiting >= stride:
                power, overlap = self._filter(self._kernel, last=False)
                self._power.append(power)
                self._pending, self._waiting = [overlap], len(overlap)

    def _filter(self, kernel: NDArray, last: bool) -> tuple[NDArray, NDArray]:
        """The power of what is pending, and the samples that the next block needs again."""
        reach = len(kernel) // 2
        # An even mirror adds no step where the signal ends on a spike; an odd one would.
        ends = (0 if self._power else reach, reach if last else 0)
        values = np.pad(np.concatenate(self._pending), (ends, (0, 0)), mode="reflect")
        return np.mean(_convolve(values, kernel) ** 2, axis=1), values[-2 * reach :].copy()

    def result(self) -> xr.DataArray:
        """The smoothed power of all that has been added."""
        if self._kernel is None or self._dt is None:
            raise DynalyzeError("The signal is empty.")
        low, high = self._band
        if (duration := self._count * self._dt) < 1000 / low:
            raise DynalyzeError(f"The signal lasts {duration:g} ms, less than one cycle at {low:g} Hz.")
        power = np.concatenate([*self._power, self._filter(self._kernel, last=True)[0]])
        reach = math.ceil(5 * self._smoothing / self._dt)
        gaussian = np.exp(-0.5 * (np.arange(-reach, reach + 1) * self._dt / self._smoothing) ** 2)
        smooth = _convolve(np.pad(power, reach, mode="reflect"), gaussian / gaussian.sum())
        settings = {"source": self._source, "low_hz": low, "high_hz": high, "smoothing_ms": self._smoothing}
        units = {"units": f"{self._units}²"} if self._units else {}
        return over_time(np.maximum(smooth, 0), self._start, self._dt, "gbo", **settings, **units)


def gbo(
    signal: Any,
    dt: float | None = None,
    *,
    source: str = "cells",
    population: str = "E",
    band: tuple[float, float] = GAMMA,
    smoothing: float = SMOOTHING,
) -> xr.DataArray:
    """The gamma band oscillation: filtered with zero phase, squared and smoothed. In mV² for a run.

    Args:
        signal: A run, a DataArray over `time`, an array (time,) or (time, channels), or an iterator
            over consecutive chunks of any of these.
        dt: The sampling step in ms, for arrays with no time axis.
        source: "cells" averages each cell's own power, and mostly measures how fast cells fire.
            "lfp" takes the power of their mean, and measures a shared rhythm.
        population: Whose voltage to take from a run.
        band: The filter's edges in Hz.
        smoothing: The SD of the Gaussian, in ms.
    """
    power = BandPower(dt, source=source, population=population, band=band, smoothing=smoothing)
    if isinstance(signal, Iterator):
        for chunk in signal:
            power.add(chunk)
    else:
        warn_if_transposed(signal)
        power.add(signal)
    return power.result()


def ripple_power(
    signal: Any,
    dt: float | None = None,
    *,
    source: str = "cells",
    population: str = "E",
    smoothing: float = SMOOTHING,
) -> xr.DataArray:
    """As `gbo`, from 100 to 200 Hz."""
    power = gbo(signal, dt, source=source, population=population, band=RIPPLE, smoothing=smoothing)
    return power.rename("ripple_power")
