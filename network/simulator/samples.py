"""Inputs that are given as samples over time, for all cells alike or for each."""

import numpy as np
import xarray as xr

from dynalyze.errors import DynalyzeError


def checked_samples(samples: xr.DataArray, what: str) -> xr.DataArray:
    """A copy over (time,) or (time, cell)."""
    if samples.ndim > 2 or "time" not in samples.dims or "time" not in samples.coords:
        raise DynalyzeError(
            f"{what} must lie over the coordinate `time` in ms and at most one dimension of cells, "
            f"not over {samples.dims}{' with no times' * ('time' in samples.dims and samples.ndim < 3)}."
        )
    times = samples["time"].values
    if len(times) < 2:
        raise DynalyzeError(f"{what} needs two samples or more.")
    if samples.dtype.kind not in "biuf" or not np.isfinite(samples.values).all():
        raise DynalyzeError(f"{what} holds values that are not finite numbers.")
    if samples["time"].attrs.get("units", "ms") != "ms":
        raise DynalyzeError(f"{what} needs its time in ms, not in {samples['time'].attrs['units']}.")
    if times.dtype.kind not in "iuf" or not (times[0] >= 0 and np.all(np.diff(times) > 0)):
        raise DynalyzeError(f"{what} needs times that are numbers and rise from 0 ms or later.")
    return samples.transpose("time", ...).astype(float).assign_attrs(samples.attrs)


def require_columns(samples: xr.DataArray, size: int, what: str) -> None:
    """Refuse samples that are neither for all cells alike nor for each of `size`."""
    if samples.ndim == 2 and samples.shape[1] != size:
        raise DynalyzeError(f"{what} has {samples.shape[1]} columns ({samples.dims[1]}) for {size} cells.")


def end_of(samples: xr.DataArray) -> float:
    """The last sample is held for one more interval."""
    times = samples["time"].values
    return float(2 * times[-1] - times[-2])
