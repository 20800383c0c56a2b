"""Each cell's rate over time, predicted from its recorded input alone, against its spikes."""

from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.model import Model
from network.analysis.plane_region import plane_units, site_of
from network.simulator.runs import PopulationRun
from network.simulator.values import Array, Indices

STEP = 25.0  # ms: the input is averaged over about one interval between spikes before a rate is read off
STEPS_PER_WINDOW = 4
PREDICTORS = ("diagram", "plane", "baseline")


class Inputs:
    """A population's input in means over `step` ms, gathered chunk by chunk.

    Args:
        cell: The population's model.
        synapses: The network's parameters, if they have the only reversal potentials, V_AMPA and V_GABA. J is
            then exact. With None it comes from the voltage, and misses what varies within a bin.
        size: The number of cells.
    """

    variables = ("i_assemble", "i_drive", "g_exc", "g_inh")

    def __init__(
        self, cell: Model, synapses: Mapping[str, float | str] | None, size: int, step: float = STEP
    ) -> None:
        self.site, self.reference = site_of(cell)
        self.reversals = synapses and [float(synapses[name]) for name in ("V_AMPA", "V_GABA")]
        self.step, self.units = step, plane_units(cell)
        self.sums: list[Array] = []  # for each step: (I_assemble, G, J) by cell
        self.bins: list[int] = []
        self.spikes: dict[int, Array] = defaultdict(lambda: np.zeros(size, np.float32))
        self.paths: list[Array] = []

    @classmethod
    def of(cls, cell: Model, cells: PopulationRun) -> xr.Dataset:
        """The `result` for the recorded cells of a finished run."""
        recorded, site = cells.i_assemble["cell"].values, site_of(cell)[0]
        traces = {name: cells[name] for name in ("i_assemble", "g_exc", "g_inh")}
        chunk = xr.Dataset(traces | {site: cells["v" if site == cells.voltage else site]})
        if (np.diff(chunk["time"]) > STEP).any() or chunk.sizes["time"] < 2:
            raise DynalyzeError(f"A prediction needs a run recorded in bins of {STEP:g} ms or less.")
        inputs = cls(cell, None, cells.size)
        inputs.add(chunk.assign_coords(time=chunk["time"] - cells.start))
        inputs.add_spikes(cells.spike_cells, cells.spike_times - cells.start)
        return inputs.result(cells.duration, recorded)

    def add(self, chunk: xr.Dataset) -> None:
        """Take the next bins."""
        current, g_exc, g_inh = (chunk[name].values for name in ("i_assemble", "g_exc", "g_inh"))
        if self.reversals:
            pulls = np.subtract(self.reversals, self.reference)
            effective = chunk["i_drive"].values + g_exc * pulls[0] + g_inh * pulls[1]
        else:
            effective = current + (g_exc + g_inh) * (chunk[self.site].values - self.reference)
        values = np.array([current, g_exc + g_inh, effective])
        self.paths.append(np.array([chunk["time"].values, *values[1:, :, 0]]))
        steps, starts, counts = np.unique(
            chunk["time"].values // self.step, return_index=True, return_counts=True
        )
        for step, start, count in zip(steps.astype(int), starts, counts, strict=True):
            if step == len(self.sums):
                self.sums.append(np.zeros(values[:, 0].shape, np.float32))
                self.bins.append(0)
            self.sums[step] += values[:, start : start + count].sum(axis=1)
            self.bins[step] += count

    def add_spikes(self, cells: Indices, times: Array) -> None:
        """Take the next spikes."""
        steps = (times // self.step).astype(int)
        for step in np.unique(steps):
            np.add.at(self.spikes[step], cells[steps == step], 1)

    def result(self, duration: float, recorded: Indices | slice = slice(None)) -> xr.Dataset:
        """The input and the spikes in each whole step, and the first cell's path at full resolution."""
        whole = int(duration // self.step)
        means = np.array(self.sums)[:whole] / np.array(self.bins, np.float32)[:whole, None, None]
        spikes = np.array([self.spikes[step][recorded] for step in range(whole)])
        time, path_G, path_J = np.hstack(self.paths)
        (current, conductance), dims = ({"units": unit} for unit in self.units), ("step", "cell")
        return xr.Dataset(
            {
                "i_assemble": (dims, means[:, 0], current),
                "G": (dims, means[:, 1], conductance),
                "J": (dims, means[:, 2], current),
                "spikes": (dims, spikes),
                "path_G": ("time", path_G, conductance),
                "path_J": ("time", path_J, current),
            },
            {
                "step": ("step", self.step * np.arange(whole), {"units": "ms"}),
                "time": ("time", time, {"units": "ms"}),
            },
            {"step": self.step},
        )


def require_length(duration: float, window: float = STEP * STEPS_PER_WINDOW) -> None:
    """Refuse a run, of this many ms, that is too short to check a prediction on."""
    if duration < 2 * window:
        raise DynalyzeError(
            f"Checking a prediction needs a run of over {2 * window:g} ms, not {duration:g} ms."
        )


def predict(
    inputs: xr.Dataset,
    diagram: Callable[[Array], Array],
    plane: Callable[[Array, Array], Array],
    steps: int = STEPS_PER_WINDOW,
) -> xr.Dataset:
    """Measured and predicted rates in windows of `steps` steps, and the errors, in Hz. Nothing is fitted.

    The baseline is each cell's own mean measured rate, which is the best constant there is.

    Args:
        inputs: What `Inputs` gathered.
        diagram: The rate at a constant I_assemble.
        plane: The rate at constant G and J.
    """
    require_length(inputs.sizes["step"] * inputs.attrs["step"], steps * inputs.attrs["step"])

    def in_windows(rates: Array) -> xr.DataArray:
        stepwise = inputs["spikes"].copy(data=rates)
        windows = stepwise.coarsen(step=steps, boundary="trim", coord_func="min").mean()  # type: ignore[attr-defined]
        return windows.rename(step="window").drop_attrs(deep=False)

    measured = in_windows(inputs["spikes"].values * (1000 / inputs.attrs["step"]))
    guesses = [
        in_windows(diagram(inputs["i_assemble"].values)),
        in_windows(plane(inputs["G"].values, inputs["J"].values)),
        measured.mean("window").broadcast_like(measured),
    ]
    predicted = xr.concat(guesses, xr.DataArray(list(PREDICTORS), dims="predictor", name="predictor"))
    miss = predicted - measured
    rates = {
        "measured": measured,
        "predicted": predicted,
        "error": (miss**2).mean(["window", "cell"], skipna=False) ** 0.5,
        "bias": miss.mean(["window", "cell"], skipna=False),
    }
    return xr.Dataset(
        {name: rate.assign_attrs(units="Hz") for name, rate in rates.items()},
        attrs={"step": inputs.attrs["step"], "window": steps * inputs.attrs["step"]},
    )
