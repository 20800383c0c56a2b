"""A run as a NetCDF file: one group for each population, and in it `parameters` and `traces`."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike, atomic
from dynalyze.formats.netcdf import read_netcdf, stamp, write_netcdf
from dynalyze.formats.toml_models import from_toml, to_toml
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


def _tree(run: Run, with_traces: bool) -> xr.DataTree:
    attributes = {name: getattr(run, name) for name in (*_SETTINGS, "backend")}
    # A seed can be larger than any integer that NetCDF holds.
    attributes |= dict(seed=str(run.seed), parameters=_as_json(run.parameters), populations=" ".join(run))
    groups = {"/": xr.Dataset(attrs=attributes)}
    drive = xr.DataArray(run.drive).copy()
    drive.attrs = {"attributes": _as_json(drive.attrs)}
    groups["/drive"] = drive.to_dataset(name="level")
    for name, cells in run.items():
        group = xr.Dataset(
            attrs=dict(model=to_toml(cells.model), size=cells.size, input=cells.input, voltage=cells.voltage)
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


def _population(name: str, group: Any, duration: float, source: str) -> PopulationRun:
    traces = group["traces"].to_dataset(inherit=False) if "traces" in group.children else xr.Dataset()
    traces = traces.rename({key: values.attrs.pop("expression") for key, values in traces.data_vars.items()})
    values = group["parameters"].to_dataset(inherit=False)
    return PopulationRun(
        name=name,
        model=from_toml(group.attrs["model"], source),
        size=int(group.attrs["size"]),
        input=str(group.attrs["input"]),
        voltage=str(group.attrs["voltage"]),
        duration=duration,
        parameters={key: value.values if value.ndim else float(value) for key, value in values.items()},
        traces=traces,
        spike_cells=np.asarray(group.get("spike_cell", ()), dtype=np.int64),
        spike_times=np.asarray(group.get("spike_time", ()), dtype=float),
        has_spikes="spike_time" in group,
    )


def open_run(path: PathLike) -> Run:
    """Read a run that `Run.save` or `stream=` wrote, whole and into memory."""
    tree = read_netcdf(path, "run")
    try:
        settings = {name: float(tree.attrs[name]) for name in _SETTINGS}
        level: Any = tree["drive/level"]
        level.attrs = json.loads(level.attrs["attributes"])
        return Run(
            populations={
                name: _population(name, tree[f"populations/{name}"], settings["duration"], f"{path}, {name}")
                for name in tree.attrs["populations"].split()
            },
            seed=int(tree.attrs["seed"]),
            backend=str(tree.attrs["backend"]),
            parameters=json.loads(tree.attrs["parameters"]),
            drive=level.rename("drive") if level.ndim else float(level),
            **settings,
        )
    except DynalyzeError:
        raise
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        raise DynalyzeError(f"{path} is not a whole run: {error}.") from error


class Stream:
    """A file that grows by a chunk of traces at a time."""

    def __init__(self, file: h5netcdf.File, reduce: Reduction | None) -> None:
        self._file, self._reduce = file, reduce
        self._groups: dict[str, h5netcdf.Group] = {}
        self.run: Run | None = None

    def _group(self, chunk: xr.Dataset) -> h5netcdf.Group:
        group = self._file.create_group(f"populations/{chunk.attrs['population']}/traces")
        group.dimensions = {"time": None, "cell": chunk.sizes["cell"]}
        group.attrs.update(chunk.attrs)
        group.create_variable("cell", ("cell",), data=chunk["cell"].values)
        for name in ["time", *chunk.data_vars]:
            values = chunk[name]
            piece = (max(1, min(4096, 2**15 // chunk.sizes["cell"])), *values.shape[1:])
            group.create_variable(name, values.dims, float, chunks=piece).attrs.update(values.attrs)
        return group

    def append(self, chunk: xr.Dataset) -> xr.Dataset | None:
        """Write a chunk, and pass it on to the reduction."""
        stored, name = _storable(chunk), chunk.attrs["population"]
        if name not in self._groups:
            self._groups[name] = self._group(stored)
        group = self._groups[name]
        length = group.dimensions["time"].size
        group.resize_dimension("time", length + chunk.sizes["time"])
        for variable in ["time", *stored.data_vars]:
            group[variable][length:] = stored[variable].values
        return self._reduce(chunk) if self._reduce else None


@contextmanager
def streaming(path: PathLike, reduce: Reduction | None) -> Iterator[Stream]:
    """Yield a stream. Set its `run` before the block ends; only then does the file appear."""
    if Path(path).is_dir():
        raise DynalyzeError(f"Cannot write {path}: it is a folder.")
    with atomic(path) as scratch:
        with h5netcdf.File(scratch, "w") as file:
            yield (stream := Stream(file, reduce))
        assert stream.run is not None
        tree = _tree(stream.run, with_traces=False)
        tree.attrs |= stamp("run")
        tree.to_netcdf(scratch, mode="a", engine="h5netcdf")
