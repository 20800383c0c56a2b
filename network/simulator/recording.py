"""What a run records, and where its chunks go: to memory, into a reduction or to a file."""

import bisect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp
import xarray as xr
from numpy.typing import ArrayLike

from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.interrupts import stop_if_interrupted
from dynalyze.symbolic.expressions import Expression, to_text
from network.simulator.limits import MAX_RECORDING_BYTES
from network.simulator.links import Link
from network.simulator.populations import names_of
from network.simulator.runs import PopulationRun
from network.simulator.schedule import Schedule
from network.simulator.systems import GAP, QUANTITIES, System
from network.simulator.values import Array, Indices, indices
from network.simulator.wiring import WEIGHT

Variables = Sequence[Expression] | Mapping[str, Sequence[Expression]]
Cells = ArrayLike | Mapping[str, ArrayLike]
Reduction = Callable[[xr.Dataset], xr.Dataset | None]
SpikeReceiver = Callable[[str, Indices, Array], object]


@dataclass
class Probe:
    """The variables and cells of one population that are recorded, and what has been kept of them."""

    system: System
    variables: dict[str, sp.Expr]
    cells: Indices
    traces: Array | None = None  # (variable, time, cell)
    reduced: list[xr.Dataset] = field(default_factory=list)
    spikes: list[tuple[Indices, Array]] = field(default_factory=list)

    def unit(self, variable: str) -> str:
        population = self.system.population
        units = population.model.units
        if variable in names_of(population.model) or variable not in (*QUANTITIES, GAP):
            return units.get(variable, "")
        voltage, current = units.get(population.voltage, ""), units.get(population.input or "", "")
        if not variable.startswith("g_"):
            return voltage if variable == "v" else current
        conductances = {"µA/cm²": "mS/cm²", "nA": "µS", "pA": "nS"} if voltage == "mV" else {}
        return conductances.get(current, f"({current})/({voltage})" if current and voltage else "")


def _for_each(choice: Any, systems: Sequence[System], default: Any) -> list[Any]:
    """One choice for all leaves out the populations that only emit spikes."""
    names = [system.population.name for system in systems]
    if not isinstance(choice, Mapping):
        return [default if system.population.source else choice for system in systems]
    for name in choice:
        if name not in names:
            raise DynalyzeError(f"Unknown population {name!r}.{suggestion(name, names)}")
    return [choice.get(name, default) for name in names]


def _probe(system: System, variables: Sequence[Expression] | None, cells: ArrayLike | None) -> Probe:
    name = system.population.name
    if variables is None:
        variables = [*QUANTITIES, *[GAP] * (GAP in system.quantities)]
    chosen = np.arange(system.size) if cells is None else indices(cells, system.size, f"The cells of {name}")
    expressions = {}
    for variable in [variables] if isinstance(variables, str) or not np.iterable(variables) else variables:
        label = to_text(variable) if isinstance(variable, sp.Basic) else str(variable)
        # The coordinates have these names.
        expressions[f"({label})" if label in ("time", "cell") else label] = system.expression(variable)
    return Probe(system, expressions if len(chosen) else {}, chosen.astype(np.int64))


class WeightRecord:
    """The weights of the plastic projections, every so many ms from the start of a run, or never."""

    def __init__(self, links: Sequence[Link], schedule: Schedule, every: float | None) -> None:
        self._schedule, self.steps = schedule, range(0)
        self._tables: list[tuple[Link, Array]] = []
        if every is None:
            return
        self.steps = range(
            schedule.recording, schedule.steps + 1, schedule.whole_steps(every, "weights_every")
        )
        if not (plastic := [link for link in links if link.is_plastic]):
            raise DynalyzeError("weights_every= records plastic weights, and no projection has plasticity=.")
        _require_room(
            8 * len(self.steps) * sum(len(link.wiring.cells) for link in plastic), "a longer weights_every"
        )
        self._tables = [(link, np.empty((len(self.steps), len(link.wiring.cells)))) for link in plastic]

    def next_after(self, step: int) -> int:
        """The next step that must be reported, at the latest the run's end."""
        later = self.steps[bisect.bisect_right(self.steps, step) :]
        return later[0] if later else self._schedule.steps

    def note(self, step: int) -> None:
        if step in self.steps:
            for link, table in self._tables:
                table[self.steps.index(step)] = link.values(self._schedule.time(step))[WEIGHT]

    def of(self, link: Link) -> dict[str, xr.DataArray]:
        time = ("time", np.round(self._schedule.time(np.array(self.steps)), 9), {"units": "ms"})
        tables = [table for known, table in self._tables if known is link]
        return {"weights": xr.DataArray(tables[0], {"time": time}, ("time", "connection"))} if tables else {}


def _require_room(needed: int, remedy: str) -> None:
    if needed > MAX_RECORDING_BYTES:
        raise DynalyzeError(
            f"The recording needs {needed / 2**30:.3g} GiB, past the limit of "
            f"{MAX_RECORDING_BYTES / 2**30:g} GiB. Choose {remedy}."
        )


class Recorder:
    """Takes a back end's bins and spikes as they come."""

    def __init__(
        self,
        systems: Sequence[System],
        schedule: Schedule,
        variables: Variables | None,
        cells: Cells | None,
        reduce: Reduction | None,
        on_spikes: SpikeReceiver | None,
        progress: Callable[[float], object] | None,
        weights: WeightRecord,
    ) -> None:
        for name, function in (("reduce", reduce), ("on_spikes", on_spikes), ("progress", progress)):
            if function is not None and not callable(function):
                raise DynalyzeError(f"{name}= takes a function, not {type(function).__name__}.")
        self.probes = list(
            map(_probe, systems, _for_each(variables, systems, ()), _for_each(cells, systems, None))
        )
        self.schedule, self.reduce, self.progress = schedule, reduce, progress
        self.on_spikes, self.weights = on_spikes, weights
        self.bins = 0  # so far

    def allocate(self) -> None:
        """Make room for the whole of every trace, unless chunks go into a reduction."""
        if self.reduce is not None:
            return
        shapes = [(len(probe.variables), self.schedule.bins, len(probe.cells)) for probe in self.probes]
        needed = 8 * sum(variables * bins * cells for variables, bins, cells in shapes)
        _require_room(needed, "fewer variables or cells or a longer bin, or pass stream= or reduce=")
        for probe, shape in zip(self.probes, shapes, strict=True):
            probe.traces = np.empty(shape)

    def dataset(self, probe: Probe, traces: Array, first: int) -> xr.Dataset:
        """Traces of shape (variable, time, cell), from the bin `first` on. A bin's time is its start."""
        width, bins = self.schedule.per_bin * self.schedule.dt, traces.shape[1] if len(traces) else 0
        times = np.round(np.arange(first, first + bins) * width + self.schedule.start, 9)
        return xr.Dataset(
            {
                name: (("time", "cell"), values, {"units": probe.unit(name)})
                for name, values in zip(probe.variables, traces, strict=True)
            },
            coords={"time": ("time", times, {"units": "ms"}), "cell": probe.cells},
            attrs={"population": probe.system.population.name},
        )

    def add_bins(self, sums: Sequence[Array]) -> None:
        """The next bins: for each population the sums over a bin's steps, shape (bins, variables, cells)."""
        for probe, chunk in zip(self.probes, sums, strict=True):
            if not probe.variables:
                continue
            is_all = np.array_equal(probe.cells, np.arange(probe.system.size))
            chosen = chunk[..., : probe.system.size] if is_all else np.take(chunk, probe.cells, axis=2)
            place = None if probe.traces is None else probe.traces[:, self.bins : self.bins + len(chunk)]
            traces = np.divide(chosen.transpose(1, 0, 2), self.schedule.per_bin, out=place)
            if not np.isfinite(traces).all():
                time, variable, cell = np.argwhere(~np.isfinite(traces.transpose(1, 0, 2)))[0]
                since = (self.bins + time) * self.schedule.per_bin * self.schedule.dt
                raise DynalyzeError(
                    f"{list(probe.variables)[variable]} is not finite in cell {probe.cells[cell]} of "
                    f"{probe.system.population.name}, in the bin at {self.schedule.start + since:g} ms."
                )
            if self.reduce and (kept := self.reduce(self.dataset(probe, traces, self.bins))) is not None:
                if not (isinstance(kept, xr.Dataset) and "time" in kept.dims):
                    raise DynalyzeError("reduce= must return a Dataset that still has `time`, or None.")
                probe.reduced.append(kept.copy(deep=True))  # a view would keep the whole chunk alive
        self.bins += len(sums[0])

    def add_spikes(self, population: int, cells: Indices, times: Array) -> None:
        """Spikes, in order of time for each cell. Those of the settling time are dropped."""
        probe, kept = self.probes[population], times >= 0
        if not kept.any():
            return
        if self.on_spikes is None:
            probe.spikes.append((cells[kept], times[kept]))
        else:
            self.on_spikes(probe.system.population.name, cells[kept], times[kept])

    def reached(self, step: int) -> None:
        """Call this now and then, and at each step that `weights` asks for."""
        stop_if_interrupted()
        self.weights.note(step)
        if self.progress is not None:
            self.progress((step - self.schedule.first) / (self.schedule.steps - self.schedule.first))

    def result(self, probe: Probe) -> PopulationRun:
        if probe.reduced:
            traces = xr.concat(probe.reduced, "time", data_vars="minimal")
        else:
            traces = xr.Dataset() if probe.traces is None else self.dataset(probe, probe.traces, 0)
        cells, times = map(
            np.concatenate, zip((np.zeros(0, np.int64), np.zeros(0)), *probe.spikes, strict=True)
        )
        order, population = np.argsort(times), probe.system.population
        if not np.diff(times[order]).all():  # only ties need the far slower sort by two keys
            order = np.lexsort((cells, times))
        values = {
            name: value for name, value in probe.system.parameters.items() if name[0] != "@"
        } | probe.system.aliased
        return PopulationRun(
            name=population.name,
            model=population.model,
            size=population.size,
            input=population.input,
            voltage=population.voltage,
            duration=self.schedule.duration,
            parameters=values,
            traces=traces,
            spike_cells=cells[order],
            spike_times=times[order],
            has_spikes=self.on_spikes is None,
            start=self.schedule.start,
        )
