"""Where a population's input lies against its firing window, counted chunk by chunk."""

import numpy as np
import xarray as xr

from dynalyze.bifurcation.system import Span
from network.simulator.values import Array, Indices

UNIT = "µA/cm²"
LINEAR_WIDTH = 2.0  # µA/cm²: the classes, like Fig. 3's axis, are even in asinh(I / LINEAR_WIDTH)
_CLASS, _CLASSES_EACH_SIDE = 0.04, 250  # which reaches ±20,000 µA/cm²


class Tally:
    """Counts every cell in every bin against the firing window from `left` to `right`."""

    variables = ("i_assemble", "epsc", "ipsc")

    def __init__(self, left: float, right: float, size: int) -> None:
        self.left, self.right = left, right
        # An edge lies on HBP_L, so that no class mixes rest with firing.
        steps = _CLASS * np.arange(-_CLASSES_EACH_SIDE, _CLASSES_EACH_SIDE + 1)
        self.edges = LINEAR_WIDTH * np.sinh(np.arcsinh(left / LINEAR_WIDTH) + steps)
        self.counts, self.outside = np.zeros(len(self.edges) - 1), np.zeros(2)
        self.sums, self.spikes = np.zeros(size), np.zeros(size)
        self.means: list[Array] = []

    def add(self, chunk: xr.Dataset) -> None:
        """Take the next bins."""
        current = chunk["i_assemble"].values
        self.counts += np.histogram(np.clip(current, self.edges[0], self.edges[-1]), self.edges)[0]
        self.outside += np.count_nonzero(current < self.left), np.count_nonzero(current > self.right)
        self.sums += current.sum(axis=0)
        means = (chunk[name].values.mean(axis=1) for name in self.variables)
        self.means.append(np.array([chunk["time"].values, *means]))

    def add_spikes(self, cells: Indices) -> None:
        """Take the cell of each of the next spikes."""
        np.add.at(self.spikes, cells, 1)

    def result(self, duration: float) -> xr.Dataset:
        """The shares, the distribution, the mean currents over time, and each cell's mean input and rate."""
        time, *means = np.hstack(self.means)
        total, (below, above), unit = self.counts.sum(), self.outside, {"units": UNIT}
        return xr.Dataset(
            {
                "share": ("place", np.array([below, total - below - above, above]) / total),
                "distribution": ("level", self.counts / total),
                **{name: ("time", mean, unit) for name, mean in zip(self.variables, means, strict=True)},
                "mean_i_assemble": ("cell", self.sums / len(time), unit),
                "rate": ("cell", 1000 * self.spikes / duration, {"units": "Hz"}),
            },
            {
                "place": ["below", "inside", "above"],
                "level_from": ("level", self.edges[:-1], unit),
                "level_to": ("level", self.edges[1:], unit),
                "time": ("time", time, {"units": "ms"}),
                "cell": np.arange(len(self.spikes)),
            },
        )


def input_range(data: xr.Dataset, tail: float = 1e-4) -> Span:
    """The range of I_assemble in all conditions, less a share `tail` of each at either end."""
    share = data["distribution"].values
    is_kept = (share.cumsum(axis=1) > tail) & (share[:, ::-1].cumsum(axis=1)[:, ::-1] > tail)
    levels = np.flatnonzero(is_kept.any(axis=0))
    return float(data["level_from"][levels[0]]), float(data["level_to"][levels[-1]])
