"""`tongue`: a map of locking over a grid, and the edges of one tongue in it."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from dynalyze.continuation.problem import Array
from dynalyze.errors import DynalyzeError
from dynalyze.neuro.forcing import Forcing
from dynalyze.neuro.locking import check_periodic, with_forcing
from dynalyze.neuro.tongue import Tongue, checked_ratio, tongue_of
from dynalyze.sweeps.locking import locking_map
from dynalyze.symbolic.model import Model

MAX_POINTS = 100_000


def _axis(values: Iterable[float], what: str) -> Array:
    try:
        axis = np.unique(np.fromiter(values, float))
    except (TypeError, ValueError):
        axis = np.empty(0)
    if len(axis) < 2 or not np.isfinite(axis).all() or axis[0] < 0:
        raise DynalyzeError(f"A tongue needs two or more different {what}, none of them negative.")
    return axis


def tongue(
    model: Model,
    frequencies: Iterable[float],
    amplitudes: Iterable[float],
    *,
    ratio: tuple[int, int] = (1, 1),
    frequency: str = "frequency",
    amplitude: str = "amplitude",
    period: str | None = None,
    progress: Callable[[float, str], object] | None = None,
    **options: Any,
) -> Tongue:
    """Map the locking over a grid and, for a smooth model, continue the edges of one tongue.

    Args:
        model: One with periodic forcing. Any other gets a sinusoid added to its input current.
        ratio: The tongue: so many spikes in so many cycles.
        frequency, amplitude, period: As in `locking_map`.
        progress: Called with the fraction done and a description.
        options: `cycles`, `spike_level`, `workers`, `scheduler` and `store`, for `locking_map`.
    """
    report = progress or (lambda fraction, text: None)
    ratio = checked_ratio(ratio)
    across, up = _axis(frequencies, "frequencies"), _axis(amplitudes, "amplitudes")
    if across.size * up.size > MAX_POINTS:
        raise DynalyzeError(f"The grid has {across.size * up.size} points, past the limit of {MAX_POINTS}.")
    model, period = with_forcing(model, frequency, amplitude, period)
    forcing, middle = Forcing(model, frequency, amplitude, period), float(np.median(across))
    check_periodic(forcing.at(middle, up[-1]), forcing.period_at(middle))
    if progress:
        options["progress"] = lambda fraction: report(0.7 * fraction, "Simulating the map")
    found = locking_map(model, across, up, frequency=frequency, amplitude=amplitude, period=period, **options)
    return tongue_of(forcing, ratio, found, lambda fraction, text: report(0.7 + 0.3 * fraction, text))
