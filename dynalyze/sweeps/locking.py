"""Arnold tongues by simulation: the locking ratio over the frequency and amplitude of a forcing."""

import functools
from collections.abc import Iterable
from typing import Any

import xarray as xr

from dynalyze.integration.simulation import positive
from dynalyze.neuro.locking import locking, with_forcing
from dynalyze.sweeps.grid import sweep
from dynalyze.symbolic.model import Model


def _point(
    model: Model, period: str, cycles: int, spike_level: float, /, **values: float
) -> dict[str, float]:
    model = model.with_parameters(**values)
    return locking(model, float(model.evaluate(period)), cycles=cycles, spike_level=spike_level)


def locking_map(
    model: Model,
    frequencies: Iterable[float],
    amplitudes: Iterable[float],
    *,
    frequency: str = "frequency",
    amplitude: str = "amplitude",
    period: str | None = None,
    cycles: int = 512,
    spike_level: float = 0.0,
    **options: Any,
) -> xr.Dataset:
    """The outputs of `locking` over a grid, with the dimensions `amplitude` and `frequency`.

    Args:
        model: One with periodic forcing. Any other gets that of `forced`, on its input current.
        frequency: The name of the model's parameter for the frequency, and so of that dimension.
        amplitude: The same, for the amplitude.
        period: The forcing's period in the model's names, such as "2*pi/omega". By default 1000/frequency
            if time is in ms, and otherwise 1/frequency.
        cycles: The most that are simulated at one point.
        spike_level: As in `simulate`.
        options: `workers`, `scheduler`, `store` and `progress`, for `sweep`.
    """
    model, period = with_forcing(model, frequency, amplitude, period)
    grid = {amplitude: list(amplitudes), frequency: [positive(f, "A frequency") for f in frequencies]}
    result = sweep(functools.partial(_point, model, period, cycles, spike_level), grid, **options)
    for name in grid.keys() & model.units.keys():
        result[name].attrs["units"] = model.units[name]
    return result.assign_attrs(model=model.name, period=period)
