"""A run as a NetCDF file: one group for each population, and in it `parameters` and `traces`."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike
from dynalyze.formats.netcdf import NetcdfWriter, netcdf_writer, read_netcdf, write_netcdf
from dynalyze.formats.toml_models import from_toml, to_toml
from network.simulator.endings import Ending
from network.simulator.recording import Reduction
from network.simulator.runs import PopulationRun, Run

_SETTINGS = ("duration", "dt", "bin", "settle")


def _storable(traces: xr.Dataset) -> xr.Dataset:
    """An expression cannot be a NetCDF name, so it stands in an attribute."""
    stored = traces.drop_vars(traces.data_vars)
    for index, (name, values) in enumerate(traces.data_vars.items()):
        stored[name if str(name).isidentifier() else f"expression-{index}"] = values.assign_attrs(
            expression=str(name)
        )
    return stored


def _as_json(values: Mapping[Any, Any]) -> str:
    return json.dumps(
        dict(values), default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value)
    )


def _ending(ending: Ending) -> xr.Dataset:
    """All the arrays end to end, since a run may have hundreds. Doubles hold its integers exactly."""
    layout = [(label, array.shape, array.dtype.kind == "i") for label, array in ending.arrays.items()]
    values = np.concatenate([array.ravel() for array in ending.arrays.values()], dtype=float)
    return xr.Dataset(
        {"values": ("numbers", values)},
        attrs=dict(layout=json.dumps(layout), streams=_as_json(ending.streams)),
    )


def _read_ending(group: Any) -> Ending:
    arrays, first, values = {}, 0, group["values"].values
    for label, shape, is_whole in json.loads(group.attrs["layout"]):
        array = values[first : (first := first + math.prod(shape))].reshape(shape)
        arrays[label] = array.astype(np.int64) if is_whole else array
    return Ending(arrays, json.loads(group.attrs["streams"]))


def _tree(run: Run, with_traces: bool) -> xr.DataTree:
    attributes = {name: getattr(run, name) for name in (*_SETTINGS, "start", "backend", "method")}
    # A seed can be larger than any integer that NetCDF holds.
    attributes |= dict(seed=str(run.seed), wiring_seed=str(run.wiring_seed))
    attributes |= dict(parameters=_as_json(run.parameters), populations=" ".join(run))
    groups = {"/": xr.Dataset(attrs=attributes)}
    drive = xr.DataArray(run.drive).copy()
    drive.attrs = {"attributes": _as_json(drive.attrs)}
    groups["/drive"] = drive.to_dataset(name="level")
    if run.ending is not None:
        groups["/ending"] = _ending(run.ending)
    groups |= {f"/connections/{index}": kept for index, kept in enumerate(run.kept_connections)}
    for name, cells in run.items():
        group = xr.Dataset(
            attrs=dict(
                model=to_toml(cells.model), size=cells.size, input=cells.input or "", voltage=cells.voltage
            )
        )
        if cells.has_spikes:
            group["spike_cell"] = "all-spikes", cells.spike_cells
            group["spike_time"] = "all-spikes", cells.spike_times, {"units": "ms"}
        groups[f"/populations/{name}"] = group
        groups[f"/populations/{name}/parameters"] = xr.Dataset(
            {key: (("all-cells",) * np.ndim(value), value) for key, value in cells.parameters.items()}
        )
        if with_traces:
            groups[f"/populations/{name}/traces"] = _storable(cells.traces)
    return xr.DataTree.from_dict(groups)


def save_run(run: Run, path: PathLike) -> Path:
    """Write a whole run."""
    return write_netcdf(_tree(run, with_traces=True), path, "run")


def _population(name: str, group: Any, duration: float, start: float, source: str) -> PopulationRun:
    traces = group["traces"].to_dataset(inherit=False) if "traces" in group.children else xr.Dataset()
    traces = traces.rename({key: values.attrs.pop("expression") for key, values in traces.data_vars.items()})
    values = group["parameters"].to_dataset(inherit=False)
    return PopulationRun(
        name=name,
        model=from_toml(group.attrs["model"], source),
        size=int(group.attrs["size"]),
        input=str(group.attrs["input"]) or None,
        voltage=str(group.attrs["voltage"]),
        duration=duration,
        parameters={key: value.values if value.ndim else float(value) for key, value in values.items()},
        traces=traces,
        spike_cells=np.asarray(group.get("spike_cell", ()), dtype=np.int64),
        spike_times=np.asarray(group.get("spike_time", ()), dtype=float),
        has_spikes="spike_time" in group,
        start=start,
    )


def open_run(path: PathLike) -> Run:
    """Read a run that `Run.save` or `stream=` wrote, whole and into memory."""
    tree = read_netcdf(path, "run")
    try:
        settings = {name: float(tree.attrs[name]) for name in _SETTINGS}
        start, kept = (
            float(tree.attrs.get("start", 0)),
            tree.children.get("connections", xr.DataTree()).children,
        )
        level: Any = tree["drive/level"]
        level.attrs = json.loads(level.attrs["attributes"])
        return Run(
            populations={
                name: _population(
                    name, tree[f"populations/{name}"], settings["duration"], start, f"{path}, {name}"
                )
                for name in tree.attrs["populations"].split()
            },
            seed=int(tree.attrs["seed"]),
            backend=str(tree.attrs["backend"]),
            parameters=json.loads(tree.attrs["parameters"]),
            drive=level.rename("drive") if level.ndim else float(level),
            start=start,
            method=str(tree.attrs.get("method", "rk4")),
            wiring_seed=int(tree.attrs.get("wiring_seed", tree.attrs["seed"])),
            ending=_read_ending(tree["ending"]) if "ending" in tree.children else None,
            kept_connections=[kept[str(index)].to_dataset(inherit=False) for index in range(len(kept))],
            **settings,
        )
    except DynalyzeError:
        raise
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        raise DynalyzeError(f"{path} is not a whole run: {error}.") from error


class Stream:
    """A file that grows by a chunk of traces at a time."""

    def __init__(self, file: NetcdfWriter, reduce: Reduction | None) -> None:
        self._file, self._reduce = file, reduce

    def append(self, chunk: xr.Dataset) -> xr.Dataset | None:
        """Write a chunk, and pass it on to the reduction."""
        self._file.append(f"populations/{chunk.attrs['population']}/traces", _storable(chunk), "time")
        return self._reduce(chunk) if self._reduce else None

    def finish(self, run: Run) -> None:
        self._file.finish(_tree(run, with_traces=False))


@contextmanager
def streaming(path: PathLike, reduce: Reduction | None) -> Iterator[Stream]:
    """Yield a stream. The file appears when the block ends, after `finish`."""
    with netcdf_writer(path, "run") as file:
        yield Stream(file, reduce)
