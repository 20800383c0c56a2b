"""A run's spikes, counted as they come so that a long run need not keep them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from network.signals.gamma import GAMMA

DRIVE_ON = 0.1  # of x': under the 0.16 at which the default pyramidal cell starts to fire
RATE_BIN = 50  # ms
_INTERVAL_EDGES = (0, 1000 / GAMMA[1], 1000 / GAMMA[0], np.inf)


class Firing:
    """Give `add` to a run's `on_spikes`. `shown` is how many cells of each population the raster keeps."""

    def __init__(
        self, sizes: Mapping[str, int], duration: int, shown: Mapping[str, int] | None = None
    ) -> None:
        self._sizes = sizes
        self._shown = {name: min(most, sizes[name]) for name, most in (shown or {}).items()}
        self._totals = dict.fromkeys(sizes, 0)
        self._counts = np.zeros(duration)  # of E spikes in each ms
        self._latest = np.full(sizes["E"], -np.inf)
        self._intervals = np.zeros(len(_INTERVAL_EDGES) - 1)
        self._raster = [np.zeros((2, 0))]

    def add(self, population: str, cells: np.ndarray, times: np.ndarray) -> None:
        """A batch in which each cell's spikes are in order of time."""
        self._totals[population] += len(times)
        if population in self._shown:
            kept, first_row = cells < self._shown[population], self._shown["E"] * (population == "I")
            self._raster.append(np.array([times[kept], cells[kept] + first_row]))
        if population != "E":
            return
        np.add.at(self._counts, np.minimum(times.astype(int), len(self._counts) - 1), 1)
        order = np.argsort(cells, kind="stable")
        cells, times = cells[order], times[order]
        previous = np.where(np.diff(cells, prepend=-1) != 0, self._latest[cells], np.roll(times, 1))
        self._intervals += np.histogram((times - previous)[np.isfinite(previous)], _INTERVAL_EDGES)[0]
        np.maximum.at(self._latest, cells, times)

    @property
    def _rate(self) -> np.ndarray:
        return self._counts * (1000 / self._sizes["E"])

    def measures(self, drive: np.ndarray) -> dict[str, Any]:
        """The rates and the shares of intervals, as variables of a Dataset."""
        rate, is_on, whole = self._rate, drive > DRIVE_ON, len(drive) // RATE_BIN * RATE_BIN
        rates, drives = (values[:whole].reshape(-1, RATE_BIN).mean(axis=1) for values in (rate, drive))
        means = [1000 * self._totals[name] / (self._sizes[name] * len(rate)) for name in "EI"]
        shares = self._intervals / (self._intervals.sum() or np.nan)
        return {
            "rate": ("population", means, {"units": "Hz"}),
            "driven_rate": ((), rate[is_on].mean() if is_on.any() else rate.mean(), {"units": "Hz"}),
            "burst_share": shares[0],
            "gamma_share": shares[1],
            "bin": ("bin", RATE_BIN * (np.arange(len(rates)) + 0.5), {"units": "ms"}),
            "binned_rate": ("bin", rates, {"units": "Hz"}),
            "binned_drive": ("bin", drives),
        }

    def pictures(self, bin_width: int = 10) -> xr.Dataset:
        """The E cells' PSTH, and the raster with the I cells in the rows above the E cells."""
        starts = np.arange(0, len(self._counts), bin_width)
        psth = np.add.reduceat(self._rate, starts) / np.diff(starts, append=len(self._counts))
        times, rows = np.hstack(self._raster)
        variables = {
            "psth": ("psth_time", psth, {"units": "Hz"}),
            "spike_time": ("spike", times, {"units": "ms"}),
            "spike_row": ("spike", rows.astype(np.float32), {"first_interneuron": self._shown["E"]}),
        }
        centres = ("psth_time", starts + bin_width / 2, {"units": "ms"})
        return xr.Dataset(variables, {"psth_time": centres, "spike": np.arange(len(times))})
