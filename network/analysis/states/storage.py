"""A network's states, curves and diagrams as NetCDF: a group of rows for each list that they hold."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dynalyze.bifurcation.points import Kind
from dynalyze.continuation.stops import Reason, Stop
from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike
from dynalyze.formats.netcdf import read_netcdf, write_netcdf
from network.analysis.states.checking import Simulation
from network.analysis.states.diagram import NetworkDiagram
from network.analysis.states.results import VERDICTS, NetworkCurve, NetworkPoint, State, States

CONTENT = "network_states"
_COLUMNS = {
    State: ("value", "rates", "stable", "silent", "period", "transverse"),
    NetworkPoint: ("kind", "parameter", "parameters", "rates", "omega", "population"),
    Simulation: ("value", "rates", "synchrony", "frequency", "disagreement"),
}
_WORDS = ("kind", "parameter", "population", "disagreement", "stable")
_UNITS = dict(rates="Hz", frequency="Hz", period="ms", omega="rad/ms")


def _rows(kind: type, items: Sequence[Any]) -> xr.Dataset:
    """A mapping has a second dimension, and None is NaN or no text."""
    data = xr.Dataset()
    for name in _COLUMNS[kind] if items else ():
        values = [getattr(item, name) for item in items]
        if name in _WORDS:
            data[name] = "row", [VERDICTS[v] if name == "stable" else str(v or "") for v in values]
        elif not isinstance(values[0], Mapping):
            data[name] = "row", np.array(values, float)
        elif values[0]:
            data.coords[f"{name}_of"] = list(values[0])
            data[name] = ("row", f"{name}_of"), np.array([list(v.values()) for v in values], float)
        if name in _UNITS:
            data[name].attrs["units"] = _UNITS[name]
    return data


def _items(kind: Any, data: Any) -> list[Any]:
    def cell(column: xr.DataArray, row: int) -> Any:
        value = column.values[row]
        if column.ndim == 2:
            return dict(zip(map(str, column[column.dims[1]].values), value.tolist(), strict=True))
        if column.name == "stable":
            return {word: verdict for verdict, word in VERDICTS.items()}[str(value)]
        if column.name in _WORDS:
            return Kind(value) if column.name == "kind" else str(value) or None
        return None if np.isnan(value) else float(value)

    columns = {name: data[name] for name in _COLUMNS[kind] if name in data}
    return [kind(**{k: cell(v, row) for k, v in columns.items()}) for row in range(data.sizes.get("row", 0))]


def _head(result: Any, *names: str) -> xr.Dataset:
    facts = {name: getattr(result, name) for name in ("parameter", "notes", *names)}
    if "stops" in facts:
        facts["stops"] = [[stop.reason.value, stop.message] for stop in result.stops]
    return xr.Dataset(attrs={"result": type(result).__name__, "facts": json.dumps(facts)})


def _groups(result: Any) -> dict[str, xr.Dataset]:
    if isinstance(result, NetworkCurve):
        return {"": _head(result, "second", "stops"), "/rows": _rows(NetworkPoint, result.rows)}
    if isinstance(result, States):
        lines = {f"/line_{number}": _rows(State, line) for number, line in enumerate(result.lines)}
        return {
            "": _head(result, "kind", "span", "stops"),
            "/points": _rows(NetworkPoint, result.points),
            **lines,
        }
    groups = {"": _head(result, "span"), "/simulations": _rows(Simulation, result.simulations)}
    for states in result.states:
        groups |= {f"/{states.kind}{path}": data for path, data in _groups(states).items()}
    for number, run in enumerate(result.simulations):
        spikes = {name: (("time_and_cell", f"{name} spike"), pairs) for name, pairs in run.spikes.items()}
        groups[f"/spikes_{number}"] = xr.Dataset({k: v for k, v in spikes.items() if v[1].size})
    return groups


def save(result: Any, path: PathLike) -> Path:
    """Write a result. It holds neither the network nor the orbits' shapes."""
    tree = xr.DataTree.from_dict({name or "/": data for name, data in _groups(result).items()})
    return write_netcdf(tree, path, CONTENT)


def _restored(tree: Any) -> Any:
    facts, name = json.loads(tree.attrs["facts"]), tree.attrs["result"]
    if "stops" in facts:
        facts["stops"] = [Stop(Reason(reason), message) for reason, message in facts["stops"]]
    if name == NetworkCurve.__name__:
        return NetworkCurve(rows=_items(NetworkPoint, tree["rows"]), **facts)
    facts["span"] = tuple(facts["span"])
    if name == States.__name__:
        lines = [_items(State, tree[f"line_{number}"]) for number in range(len(tree.children) - 1)]
        return States(lines=lines, points=_items(NetworkPoint, tree["points"]), **facts)
    runs = _items(Simulation, tree["simulations"])
    for number, run in enumerate(runs):
        stored = tree[f"spikes_{number}"]
        run.spikes.update({k: stored[k].values if k in stored else np.zeros((2, 0)) for k in run.rates})
    facts |= {k: _restored(tree[k]) if k in tree.children else None for k in ("asynchronous", "synchronous")}
    return NetworkDiagram(simulations=runs, **facts)


def open_states(path: PathLike) -> Any:
    """What `dz.open` gives for these files."""
    tree = read_netcdf(path, CONTENT)
    try:
        return _restored(tree)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise DynalyzeError(f"{path} is damaged: its states cannot be restored ({error!r}).") from error
