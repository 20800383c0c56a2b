"""How closely a population's cells keep in step."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from dynalyze.errors import DynalyzeError
from network.signals.series import is_run

_ENOUGH_CELLS = 100  # of a larger population, for their voltages to stand for it
_MOST_CELLS = 2000  # whose spikes are smoothed
_BIN, _WIDTH = 0.5, 2.0  # ms: the grid of smoothed spikes, and the SD of the Gaussian that smooths them


def _of_spikes(cells: Any, since: float) -> tuple[NDArray, float, int]:
    edges = np.arange(since, cells.start + cells.duration + _BIN / 2, _BIN)
    trains, total, variance = (
        cells.spike_trains[:: -(-cells.size // _MOST_CELLS)],
        np.zeros(len(edges) - 1),
        0.0,
    )
    for train in filter(len, trains):
        smooth = gaussian_filter1d(np.histogram(train, edges)[0].astype(float), _WIDTH / _BIN)
        total, variance = total + smooth, variance + smooth.var()
    return total, variance, len(trains)


def synchrony(run: Any, population: str = "E", *, since: float | None = None) -> float:
    """The SD of the mean voltage over the root of the cells' mean variance, from the time `since` in ms on.

    It is 1 for cells in step, about 1/√N for independent ones, and 0 if nothing moves. Unless `v` was
    recorded for all the cells or for 100, spike trains smoothed over 2 ms stand for the voltages.
    """
    if not (is_run(run) and hasattr(run, "populations")):
        raise DynalyzeError(f"synchrony takes a run, not {type(run).__name__}.")
    cells = run[population]
    since = cells.start if since is None else max(since, cells.start)
    if not since <= cells.start + cells.duration - 2 * run.bin:
        raise DynalyzeError(
            f"The run ends at {cells.start + cells.duration:g} ms: too soon after {since:g} ms."
        )
    v = cells.traces.get("v")
    if v is not None and v.dims == ("time", "cell") and v.sizes["cell"] >= min(cells.size, _ENOUGH_CELLS):
        values = v.values[v["time"].values >= since]
        values = values - values[0]  # so that a constant voltage has a variance of exactly 0
        total, variance, count = values.sum(axis=1), values.var(axis=0).sum(), values.shape[1]
    else:
        total, variance, count = _of_spikes(cells, since)
    return min(float(np.sqrt(total.var() / (count * variance))), 1.0) if variance else 0.0
