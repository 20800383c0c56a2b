"""A folder of finished points, one NumPy archive each, tied to the settings that made them."""

import itertools
import json
import math
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dynalyze import __version__
from dynalyze.compile.cache import digest
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.files import PathLike, atomic_file, user_path, write_text, writing
from dynalyze.formats.netcdf import FORMAT_VERSION, check_stamp, stamp
from dynalyze.sweeps.assembly import MOST_POINTS, assemble
from dynalyze.sweeps.outcomes import Outcome, Point, Variable

INDEX = "sweep.json"
_POINTS = "point-*.npz"


def _read_index(folder: Path) -> dict[str, Any]:
    path = folder / INDEX
    try:
        index = json.loads(path.read_text(encoding="utf-8-sig"))
        if not isinstance(index["settings"], str):
            raise TypeError
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise DynalyzeError(f"{path} is damaged, or not from a sweep. Choose another folder.") from error
    check_stamp(index, path)
    return index


def _file_name(settings: str, point: Point) -> str:
    # With the settings in the name, not even two sweeps that start at once can share a point.
    return f"point-{digest(settings, json.dumps(point, sort_keys=True))}.npz"


def _read_point(path: Path) -> tuple[Point, Outcome] | None:
    """None if it is missing or damaged. The archive has a checksum for each array."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if archive.zip.testzip():  # NumPy would not check an array whose damaged shape is too small
                return None
            header = json.loads(archive["header"].item())
            variables = {
                name: Variable(tuple(dims), archive[f"arr_{k}"], attrs, coordinate)
                for k, (name, dims, attrs, coordinate) in enumerate(header["variables"])
            }
        if not all(isinstance(variable.values, np.ndarray) for variable in variables.values()):
            return None  # NumPy returns bytes for an entry whose size was zeroed
        return header["point"], Outcome(variables, header["attrs"], header["warnings"])
    except MemoryError:
        raise
    except Exception:  # damage raises errors of every kind
        return None


def _stored_points(folder: Path, settings: str) -> Iterator[tuple[Path, Point, Outcome]]:
    for path in sorted(folder.glob(_POINTS)):
        if (found := _read_point(path)) and path.name == _file_name(settings, found[0]):
            yield path, *found


class Store:
    """Opens or creates `folder`. Points made with other settings are refused, or with `resume` taken over."""

    def __init__(self, folder: PathLike, fingerprint: str, names: Iterable[str], resume: bool) -> None:
        self.folder, names = user_path(folder), sorted(names)
        self._settings = digest(fingerprint, *names)
        index = _read_index(self.folder) if (self.folder / INDEX).exists() else None
        if index and any(self.folder.glob(_POINTS)):
            if index["settings"] == self._settings:
                return
            if not resume:
                raise self._refusal(index)
            self._take_over(index["settings"], names)
        text = json.dumps({**stamp("sweep points"), "settings": self._settings}, indent=2)
        write_text(self.folder / INDEX, text)

    def _refusal(self, index: dict[str, Any]) -> DynalyzeError:
        is_older = (index["format_version"], index.get("dynalyze_version")) != (FORMAT_VERSION, __version__)
        older = "another version of dynalyze, and perhaps " if is_older else ""
        return DynalyzeError(
            f"{self.folder} holds points made with other settings: {older}another function, value that it "
            "uses, or name of a parameter. dz.open reads them. To keep them and go on, pass resume=True; "
            "otherwise choose another folder."
        )

    def _take_over(self, settings: str, names: list[str]) -> None:
        """The index changes last, so a second call completes one that was cut short."""
        for path, point, _ in _stored_points(self.folder, settings):
            if sorted(point) != names:
                raise DynalyzeError(
                    f"{self.folder} holds a sweep of {', '.join(point)}, which cannot be resumed as one of "
                    f"{', '.join(names)}."
                )
            with writing(self.folder):
                path.replace(self._path(point))

    def _path(self, point: Point) -> Path:
        return self.folder / _file_name(self._settings, point)

    def save(self, point: Point, outcome: Outcome) -> None:
        """Write one point atomically."""
        layout = [(name, v.dims, v.attrs, v.coordinate) for name, v in outcome.variables.items()]
        header = {"point": point, "variables": layout, "attrs": outcome.attrs, "warnings": outcome.warnings}
        text = np.array(json.dumps({**stamp("sweep point"), **header}))
        with atomic_file(self._path(point)) as file:
            np.savez(file, *(variable.values for variable in outcome.variables.values()), header=text)

    def load(self, point: Point) -> Outcome | None:
        """None if the point is missing or damaged, so that it runs again."""
        found = _read_point(self._path(point))
        return found[1] if found else None


def open_store(folder: Path) -> xr.Dataset:
    """The points that a folder holds, as `sweep` returns them, with each parameter's values in order."""
    points = [found[1:] for found in _stored_points(folder, _read_index(folder)["settings"])]
    if not points:
        raise DynalyzeError(f"{folder} holds no finished point that can be read.")
    if left := sum(1 for _ in folder.glob(_POINTS)) - len(points):
        message = f"{folder} holds {left} damaged or stray files of points, which are left out."
        warnings.warn(message, DynalyzeWarning, stacklevel=3)
    axes = {
        name: sorted(
            {point[name] for point, _ in points}, key=lambda v: (v is not None, isinstance(v, str), v)
        )
        for name in points[0][0]
    }
    if math.prod(map(len, axes.values())) > MOST_POINTS:
        raise DynalyzeError(f"The points in {folder} span a grid of more than {MOST_POINTS:,} points.")
    outcomes = {tuple(point[name] for name in axes): outcome for point, outcome in points}
    missing = Outcome(failure="It is not in the store.")
    return assemble(axes, [outcomes.get(place, missing) for place in itertools.product(*axes.values())])
