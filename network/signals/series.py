"""Take a signal from a run, a labelled array or a plain array, and check it once."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dynalyze.errors import DynalyzeError, DynalyzeWarning

_MILLISECONDS = {"ms": 1.0, "milliseconds": 1.0, "s": 1e3, "seconds": 1e3, "us": 1e-3, "µs": 1e-3}


@dataclass(frozen=True)
class Series:
    """Finite `values` (time, channel), every `dt` ms from `start`. `dt` is NaN where it is unknown."""

    values: NDArray
    start: float
    dt: float
    units: str
    labelled: bool


def is_run(source: Any) -> bool:
    """Whether `source` holds populations by name, as a run and its chunks do."""
    plain = np.ndarray | xr.DataArray | list | tuple | str | bytes
    return hasattr(source, "__getitem__") and not isinstance(source, plain) and not hasattr(source, "shape")


def recorded(run: Any, population: str, variable: str) -> Any:
    """One recorded variable of one population."""
    try:
        # A Dataset is one population's traces, as a run hands them to `reduce=`.
        return run[variable] if isinstance(run, xr.Dataset) else getattr(run[population], variable)
    except DynalyzeError:
        raise
    except (KeyError, AttributeError) as error:
        raise DynalyzeError(
            f"There is no {variable!r} of a population {population!r} in this run."
        ) from error


def over_time(values: NDArray, start: float, dt: float, name: str, **attributes: Any) -> xr.DataArray:
    """Label a result with its time axis."""
    time = ("time", start + dt * np.arange(len(values)), {"units": "ms"})
    return xr.DataArray(values, [time], name=name, attrs=attributes)


def require_positive(name: str, value: float) -> None:
    """Refuse zero, negative and non-finite settings."""
    if not 0 < value < math.inf:
        raise DynalyzeError(f"{name} must be a number over 0, not {value}.")


def _time_axis(array: xr.DataArray, dt: float | None) -> tuple[float, float]:
    if "time" not in array.coords or not array.sizes["time"]:
        return 0.0, dt or math.nan
    axis = array["time"]
    units = axis.attrs.get("units", "ms")
    if axis.dtype.kind in "mM":
        origin = axis.values[0] if axis.dtype.kind == "M" else np.timedelta64(0, "ms")
        time = (axis.values - origin) / np.timedelta64(1, "ms")
    elif units in _MILLISECONDS:
        time = axis.values * _MILLISECONDS[units]
    else:
        raise DynalyzeError(f"The time axis must be in ms or s, not {units!r}.")
    if len(time) == 1:
        return float(time[0]), dt or math.nan
    step = float(time[-1] - time[0]) / (len(time) - 1)
    if not (step > 0 and np.abs(np.diff(time) - step).max() < 0.51 * step):
        raise DynalyzeError("The time axis must rise in equal steps.")
    if dt is not None and not math.isclose(dt, step, rel_tol=1e-3):
        raise DynalyzeError(f"The time axis has steps of {step:g} ms, where {dt:g} ms is expected.")
    return float(time[0]), step


def as_series(
    source: Any, dt: float | None = None, population: str = "E", variable: str = "v", *, chunk: bool = False
) -> Series:
    """Read a run's variable, a DataArray with a `time` dimension, or an array whose first axis is time.

    A `chunk` may have any shape and an unknown step.
    """
    if is_run(source):
        source = recorded(source, population, variable)
    if dt is not None:
        require_positive("dt", dt)
    start, step, units = 0.0, dt or math.nan, ""
    labelled = isinstance(source, xr.DataArray)
    if labelled:
        if "time" not in source.dims:
            raise DynalyzeError(f"The signal needs a dimension named 'time'. It has {source.dims}.")
        (start, step), units = _time_axis(source, dt), source.attrs.get("units", "")
        source = source.transpose("time", ...)
    if np.ma.is_masked(source):
        raise DynalyzeError("The signal has masked samples. Fill them, or cut them out.")
    try:
        values = np.asarray(source)
    except ValueError as error:
        raise DynalyzeError("The signal's rows differ in length.") from error
    if values.dtype.kind not in "fiub" or values.ndim not in (1, 2):
        raise DynalyzeError("The signal must be a run, or real numbers of shape (time,) or (time, channels).")
    values = values[:, None] if values.ndim == 1 else values
    if not values.shape[1] or not (chunk or len(values)):
        raise DynalyzeError("The signal is empty.")
    if not np.isfinite(values).all():
        sample, channel = np.argwhere(~np.isfinite(values))[0]
        raise DynalyzeError(f"The signal is not finite at sample {sample} of channel {channel}.")
    if not chunk and math.isnan(step):
        raise DynalyzeError("An array with no time axis needs dt=, its sampling step in ms.")
    if not chunk:
        warn_if_transposed(source)
    return Series(values, start, step, units, labelled and "time" in source.coords)


def warn_if_transposed(source: Any) -> None:
    """Many libraries put channels first, and a plain array does not say which it does."""
    if isinstance(source, np.ndarray) and source.ndim == 2 and source.shape[1] > len(source):
        message = (
            f"Reading shape {source.shape} as (time, channels). Transpose it if time is the second axis."
        )
        warnings.warn(message, DynalyzeWarning, stacklevel=4)
