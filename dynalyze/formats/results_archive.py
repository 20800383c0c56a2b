"""All of a result as one flat array and a JSON record, and back. docs/results.md describes the layout."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dynalyze.bifurcation.curves.curve import Curve
from dynalyze.bifurcation.equilibria.branch import Branch
from dynalyze.bifurcation.iterated.diagram import class_for_maps
from dynalyze.bifurcation.maps.result import RegimeMap
from dynalyze.bifurcation.orbits.branch import OrbitBranch
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.results import Result
from dynalyze.bifurcation.search.attractors import Attractor, Tally
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.continuation.stops import Reason, Stop
from dynalyze.formats.toml_models import from_toml, to_toml
from dynalyze.symbolic.model import Model

ARCHIVE = "whole-result"  # the group; no name in a model has a hyphen
CONTENTS = {
    Branch: "branch",
    OrbitBranch: "orbits",
    Curve: "curve",
    Diagram: "diagram",
    Orbit: "orbit",
    RegimeMap: "map",
}
_TYPES: dict[type, str] = {**CONTENTS, SpecialPoint: "point", Attractor: "attractor"}  # type: ignore[dict-item]

# The stored format. It is spelt out, so that a change to a class cannot change the format unnoticed.
# A field that an earlier format lacks takes its class's default.
_FIELDS = {
    "branch": "model parameter span values states eigenvalues stable points stops",
    "orbits": "model parameter span orbits points stops origin",
    "curve": "model parameter second ranges kind values states periods criticality points stops orbits",
    "diagram": "model parameter span branches cycles irregular notes interrupted "
    "simulated census bounds forcing_period",
    "orbit": "model parameter period multipliers stable mesh pieces ranges "
    "start_time winding actions forcing_period",
    "map": "model parameter second ranges curves slices notes",
    "point": "kind model parameter state error omega period criticality orbit second ranges "
    "is_confirmed lyapunov",
    "attractor": "kind value state period exponent samples is_continued orbit",
}
_TALLY = ("value", "starts", "escaped", "failed", "neutral", "unsettled")
_ARRAYS = ("values", "states", "eigenvalues", "periods", "multipliers", "mesh", "pieces", "samples")
_LINKS = ("points", "orbits", "branches", "cycles", "origin", "orbit", "simulated", "curves", "slices")


def stored_name(item: object) -> str:
    """The word for an object in a file. A map's results have those of their base classes."""
    return next(_TYPES[cls] for cls in type(item).__mro__ if cls in _TYPES)


def _changes(values: Mapping[str, float], base: Mapping[str, float]) -> dict[str, float]:
    return {name: value for name, value in values.items() if value != base[name]}


class _Packer:
    """An object is listed once, after all those that it refers to."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.records: list[dict[str, Any]] = []
        self.arrays: list[np.ndarray] = [np.empty(0)]
        self._size = 0
        self._numbers: dict[int, int] = {}

    def link(self, item: Any) -> Any:
        if item is None or isinstance(item, list):
            return None if item is None else [self.link(each) for each in item]
        if id(item) not in self._numbers:
            kind = stored_name(item)
            fields = {name: self._field(name, getattr(item, name)) for name in _FIELDS[kind].split()}
            self._numbers[id(item)] = len(self.records)
            self.records.append({"type": kind, **fields})
        return self._numbers[id(item)]

    def _field(self, name: str, value: Any) -> Any:
        if name in _LINKS:
            return self.link(value)
        if name in _ARRAYS:
            is_complex = np.iscomplexobj(value)
            self.arrays.append(
                np.ascontiguousarray(value, complex if is_complex else float).view(float).ravel()
            )
            start, self._size = self._size, self._size + self.arrays[-1].size
            return {"start": start, "shape": np.shape(value), "complex": is_complex}
        if name == "model":
            return {
                key: _changes(getattr(value, key), getattr(self.model, key))
                for key in ("parameters", "initial")
            }
        if name == "stops":
            return [{"reason": stop.reason, "message": stop.message} for stop in value]
        if name == "census":
            return [{key: getattr(tally, key) for key in _TALLY} for tally in value]
        return dict(value) if isinstance(value, Mapping) else value


def pack(result: Result | Orbit) -> xr.Dataset:
    """The group of a file from which `unpack` restores the result."""
    packer = _Packer(result.model)
    packer.link(result)
    record = json.dumps(packer.records, separators=(",", ":"), default=lambda number: number.item())
    archive = xr.Dataset(
        {
            "numbers": ("number-index", np.concatenate(packer.arrays)),
            "record": ("byte-index", np.frombuffer(record.encode(), np.uint8)),
        },
        attrs={"model": to_toml(result.model)},
    )
    for variable in archive.data_vars.values():
        # The checksum turns a damaged number into an error.
        variable.encoding = {"zlib": True, "complevel": 1, "fletcher32": True} if variable.size else {}
    return archive


def _restored(name: str, value: Any, model: Model, numbers: np.ndarray, earlier: list[Any]) -> Any:
    if value is None:
        return None
    if name in _LINKS:
        return [earlier[number] for number in value] if isinstance(value, list) else earlier[value]
    if name in _ARRAYS:
        size = math.prod(map(int, value["shape"])) * (2 if value["complex"] else 1)
        flat = numbers[value["start"] : value["start"] + size].copy()
        return flat.view(complex if value["complex"] else float).reshape(value["shape"])
    if name == "model":
        return model.with_parameters(**value["parameters"]).with_initial(**value["initial"])
    if name == "stops":
        return tuple(Stop(Reason(stop["reason"]), stop["message"]) for stop in value)
    if name == "census":
        return [Tally(**tally) for tally in value]
    if name in ("ranges", "bounds"):
        return {key: tuple(span) for key, span in value.items()}
    if name == "actions":
        return tuple(map(tuple, value))
    return tuple(value) if name in ("span", "winding") else value


def unpack(content: str, archive: xr.Dataset) -> Result | Orbit:
    """The inverse of `pack`. Only the classes above are ever built, and no text is executed."""
    model = from_toml(archive.attrs["model"], "The stored model")
    numbers, classes = archive["numbers"].values, {name: cls for cls, name in _TYPES.items()}
    objects: list[Any] = []
    for record in json.loads(archive["record"].values.tobytes()):
        kind = record["type"]
        fields = {
            name: _restored(name, record[name], model, numbers, objects)
            for name in _FIELDS[kind].split()
            if name in record
        }
        if kind == "point":
            fields["kind"] = Kind(fields["kind"])
        objects.append((class_for_maps(classes[kind]) if model.discrete else classes[kind])(**fields))
    if stored_name(objects[-1]) != content:
        raise ValueError(f"the record does not end with the {content}")
    return objects[-1]
