"""The peaks of a GBO, and the entropy of their pattern."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.signal import find_peaks

from dynalyze.errors import DynalyzeError
from network.signals.gamma import gbo
from network.signals.series import Series, as_series, is_run, require_positive

THRESHOLD = 20.0  # mV², from Feng and Li (2025)


def _curve(power: Any, dt: float | None) -> Series:
    series = as_series(gbo(power) if is_run(power) else power, dt)
    if series.values.shape[1] != 1:
        raise DynalyzeError("Peaks are those of one curve, such as a GBO, not of several channels.")
    return series


def _peak_indices(curve: Series, threshold: float) -> np.ndarray:
    if not np.isfinite(threshold):
        raise DynalyzeError(f"The threshold must be finite, not {threshold}.")
    values = curve.values[:, 0].astype(float)
    # Rounding puts ripples on a level curve, and those are not peaks.
    indices = find_peaks(values, prominence=1e-9 * np.abs(values).max())[0]
    return indices[values[indices] > threshold]


def peaks(power: Any, dt: float | None = None, *, threshold: float = THRESHOLD) -> xr.DataArray:
    """The local maxima above `threshold`, over `time`. Takes a curve, or a run for its GBO."""
    curve = _curve(power, dt)
    indices = _peak_indices(curve, threshold)
    time = ("time", curve.start + curve.dt * indices, {"units": "ms"})
    attributes = {"threshold": threshold, **({"units": curve.units} if curve.units else {})}
    return xr.DataArray(curve.values[indices, 0], [time], name="peaks", attrs=attributes)


def peak_entropy(
    power: Any,
    dt: float | None = None,
    *,
    threshold: float = THRESHOLD,
    bin_width: float = 50.0,
    class_width: float = 10.0,
) -> float:
    """The Shannon entropy in bits of the symbols of a curve's time bins. Takes a curve, or a run for its GBO.

    A bin of `bin_width` ms has the symbol 0 if it holds no peak above `threshold`, and otherwise the class
    of its highest peak. Classes are `class_width` wide, from the threshold up.
    """
    require_positive("bin_width", bin_width)
    require_positive("class_width", class_width)
    curve = _curve(power, dt)
    if bin_width < curve.dt:
        raise DynalyzeError(f"Bins of {bin_width:g} ms are narrower than the step of {curve.dt:g} ms.")
    indices = _peak_indices(curve, threshold)
    bins = (np.append(indices, len(curve.values) - 1) * curve.dt / bin_width + 1e-9).astype(int)
    symbols = np.zeros(bins[-1] + 1)
    np.maximum.at(symbols, bins[:-1], 1 + (curve.values[indices, 0] - threshold) // class_width)
    shares = np.unique(symbols, return_counts=True)[1] / len(symbols)
    return float(np.sum(shares * np.log2(1 / shares)))
