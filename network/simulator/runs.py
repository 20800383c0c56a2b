"""The result of a network run."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dynalyze.errors import DynalyzeError, require_extra, suggestion
from dynalyze.files import PathLike
from dynalyze.symbolic.model import Model
from dynalyze.tables import Table
from network.simulator.endings import Ending
from network.simulator.links import chosen
from network.simulator.values import Array, Indices


class _Missing(DynalyzeError, KeyError):
    __str__ = DynalyzeError.__str__


def _neo_unit(unit: str) -> str:
    """Neo evaluates a unit's text, so only these pass. Any other stays in the annotation `unit`."""
    is_known = re.fullmatch(r"([mµμunp]?[VASM]|m?s|Hz)(/cm(²|\^2))?", unit)
    return re.sub(r"²|\^2", "**2", re.sub("[µμ]", "u", unit)) if is_known else "dimensionless"


@dataclass(frozen=True, eq=False, repr=False)
class PopulationRun:
    """What one population did. `population["h"]` is any recorded variable, over (time, cell).

    A trace holds the mean over each bin, and its time is the bin's start in ms. Currents are positive
    when they depolarise.

    Attributes:
        model: The cell.
        input: The parameter of the model that took the input current, if any.
        voltage: The state or definition that was recorded as `v`.
        parameters: The values that the run used: one number, or an array over all the cells.
        traces: Every recorded variable.
        spike_cells: The cell of each spike. Spikes are kept for all cells, whichever were recorded.
        spike_times: The time of each spike in ms, rising.
        has_spikes: False if the spikes went to `on_spikes`. Asking for them is then an error.
        start: The time at which the run began.
    """

    name: str
    model: Model
    size: int
    input: str | None
    voltage: str
    duration: float
    parameters: Mapping[str, float | Array]
    traces: xr.Dataset
    spike_cells: Indices
    spike_times: Array
    has_spikes: bool = True
    start: float = 0.0

    def __getattribute__(self, name: str) -> Any:
        # Spikes that were not kept must not pass for silence.
        if name in ("spike_cells", "spike_times") and not self.has_spikes:
            raise DynalyzeError(f"The spikes of {self.name} went to on_spikes=, so this run has none.")
        return super().__getattribute__(name)

    def __getitem__(self, variable: str) -> xr.DataArray:
        if variable not in self.traces.data_vars:
            kept = ", ".join(map(str, self.traces.data_vars)) or "only spikes"
            raise _Missing(f"{variable} of {self.name} is not in this run, which has {kept}. See variables=.")
        return self.traces[variable]

    @property
    def v(self) -> xr.DataArray:
        """The voltage."""
        return self["v"]

    @property
    def epsc(self) -> xr.DataArray:
        """The current through excitatory synapses."""
        return self["epsc"]

    @property
    def ipsc(self) -> xr.DataArray:
        """The current through inhibitory synapses."""
        return self["ipsc"]

    @property
    def i_drive(self) -> xr.DataArray:
        """The input that is not synaptic. In the auditory cortex it is the thalamic current."""
        return self["i_drive"]

    @property
    def i_assemble(self) -> xr.DataArray:
        """The whole input: `epsc + ipsc + i_drive`, and `i_gap` through any gap junctions."""
        return self["i_assemble"]

    @property
    def g_exc(self) -> xr.DataArray:
        """The total excitatory conductance."""
        return self["g_exc"]

    @property
    def g_inh(self) -> xr.DataArray:
        """The total inhibitory conductance."""
        return self["g_inh"]

    @cached_property
    def spike_trains(self) -> list[Array]:
        """One array of spike times in ms for each cell."""
        ends = np.cumsum(np.bincount(self.spike_cells, minlength=self.size))
        return np.split(self.spike_times[np.argsort(self.spike_cells, kind="stable")], ends[:-1])

    @property
    def rates(self) -> Array:
        """Each cell's mean firing rate in Hz."""
        return np.bincount(self.spike_cells, minlength=self.size).astype(float) * (1000 / self.duration)

    def to_neo(self) -> list[Any]:
        """One `neo.SpikeTrain` for each cell, annotated with its population and number."""
        neo = require_extra("neo", "neo")
        # Rounding can put a spike just outside the run.
        start, end = (
            self.spike_times.min(initial=self.start),
            self.spike_times.max(initial=self.start + self.duration),
        )
        return [
            neo.SpikeTrain(
                times.copy(),
                t_start=start,
                t_stop=end,
                units="ms",
                name=f"{self.name}{cell}",
                population=self.name,
                cell=cell,
            )
            for cell, times in enumerate(self.spike_trains)
        ]

    def analog_signals(self) -> list[Any]:
        """A copy of each recorded variable as a `neo.AnalogSignal`, with a channel for each cell."""
        neo, ms = require_extra("neo", "neo"), require_extra("quantities", "neo").ms
        signals = []
        for name, trace in self.traces.data_vars.items():
            if "time" not in trace.coords or not (times := trace["time"].values).size:
                continue
            values = trace.transpose("time", ...).values.reshape(len(times), -1).copy()
            unit, steps = trace.attrs.get("units", ""), np.diff(times)
            labels = dict(
                units=_neo_unit(unit),
                name=f"{self.name}.{name}",
                population=self.name,
                variable=name,
                unit=unit,
            )
            if trace.dims == ("time", "cell"):
                labels["array_annotations"] = {"cell": trace["cell"].values.copy()}
            if len(steps) and not np.allclose(steps, steps[0]):  # after a reduction
                signals.append(neo.IrregularlySampledSignal(times * ms, values, **labels))
            else:
                period = steps[0] if len(steps) else self.duration
                signals.append(
                    neo.AnalogSignal(values, t_start=times[0] * ms, sampling_period=period * ms, **labels)
                )
        return signals

    def __repr__(self) -> str:
        rate = f", {self.rates.mean():.3g} Hz" if self.has_spikes else ""
        return f"<{self.name}: {self.size} {self.model.name} cells{rate}>"


@dataclass(frozen=True, eq=False, repr=False)
class Run(Mapping[str, PopulationRun]):
    """A mapping from each population's name to what it did.

    Attributes:
        duration: In ms, without the settling time.
        parameters: The network's named parameters and the settings that it was built with.
        drive: The drive as it was given.
        start: The time at which it began: 0, or the end of the run that it continues.
        wiring_seed: That of the connections and of the cells' values. `seed` is that of the noise.
        ending: What `Network.run(initial=)` goes on from.
        kept_connections: All that `connections` can give.
    """

    populations: Mapping[str, PopulationRun]
    duration: float
    dt: float
    bin: float
    settle: float
    seed: int
    backend: str
    parameters: Mapping[str, float | str]
    drive: xr.DataArray | float
    start: float = 0.0
    wiring_seed: int = 0
    ending: Ending | None = None
    kept_connections: Sequence[xr.Dataset] = ()
    method: str = "rk4"

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __getitem__(self, name: str) -> PopulationRun:
        if name not in self.populations:
            raise _Missing(f"Unknown population {name!r}.{suggestion(name, self.populations)}")
        return self.populations[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.populations)

    def __len__(self) -> int:
        return len(self.populations)

    def connections(self, source: str, target: str, number: int | None = None) -> xr.Dataset:
        """A projection as the run left it: `pre`, `post`, `weight`, `delay` and any plastic states.

        Plastic projections are always kept, with `weights` over time if those were recorded. Others need
        `run(connections=True)`. `number` chooses among several with the same two ends, from 0.
        """
        ends = [
            (kept.attrs["source"], kept.attrs["target"], kept.attrs["number"])
            for kept in self.kept_connections
        ]
        if (place := chosen(ends, self[source].name, self[target].name, number)) is None:
            raise DynalyzeError(
                f"This run holds no such connections from {source} to {target}. See run(connections=True)."
            )
        return self.kept_connections[place]

    def table(self) -> Table:
        """Each population's size, spikes and recorded variables."""
        rows = [
            [
                *(name, cells.model.name, str(cells.size)),
                str(len(cells.spike_times)) if cells.has_spikes else "not kept",
                f"{cells.rates.mean():.1f} ± {cells.rates.std():.1f}" if cells.has_spikes else "",
                ", ".join(map(str, cells.traces.data_vars)),
            ]
            for name, cells in self.items()
        ]
        length = f"{self.duration:g} ms" + f" from {self.start:g} ms" * bool(self.start)
        title = f"{length} in steps of {self.dt:g} ms, seed {self.seed}, {self.backend} back end"
        return Table(title, ["Population", "Model", "Cells", "Spikes", "Rate ± SD (Hz)", "Recorded"], rows)

    def __repr__(self) -> str:
        return str(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()

    def to_neo(self) -> Any:
        """A `neo.Segment` with copies of every cell's spike train and of the traces."""
        segment = require_extra("neo", "neo").Segment(seed=self.seed, backend=self.backend)
        segment.spiketrains.extend([train for cells in self.values() for train in cells.to_neo()])
        for cells in self.values():
            segment.add(*cells.analog_signals())
        return segment

    def save(self, path: PathLike) -> Path:
        """Write everything to NetCDF. `network.open_run` reads it back."""
        from network.simulator.storage import save_run

        return save_run(self, path)

    def plot(self, population: str | None = None, ax: Any = None, **options: Any) -> Any:
        """Draw a population on its cell's bifurcation diagram, as `network.plot_run` does."""
        from network.analysis.overlay import plot_run

        return plot_run(self, population, ax, **options)

    def overview(self) -> Any:
        """A Matplotlib `Figure` of the raster, the rates, a few voltages and the spectrum of each rate."""
        from network.analysis.overview import overview

        return overview(self)

    def to_html(self, path: PathLike | None = None) -> Any:
        """An interactive page on which the cells move along their diagrams, as from `network.run_to_html`."""
        from network.analysis.explorer import run_to_html

        return run_to_html(self, path)
