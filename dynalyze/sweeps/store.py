"""A folder of finished points, one NumPy archive each, tied to the settings that made them."""

import json
import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dynalyze.compile.cache import digest
from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike, atomic, write_text
from dynalyze.formats.netcdf import FORMAT_VERSION, stamp
from dynalyze.sweeps.outcomes import Outcome, Point, Variable


class Store:
    """Opens or creates `folder`, and refuses one that holds points of another function or parameters."""

    def __init__(self, folder: PathLike, fingerprint: str, names: Iterable[str]) -> None:
        self._folder, self._settings = Path(folder), digest(fingerprint, *sorted(names))
        index = self._folder / "sweep.json"
        if not (index.exists() and any(self._folder.glob("point-*.npz"))):
            if index.exists():
                self._read_index(index)
            write_text(index, json.dumps({**stamp("sweep points"), "settings": self._settings}, indent=2))
        elif self._read_index(index) != self._settings:
            raise DynalyzeError(
                f"{folder} holds points made with other settings: the function, a value that it uses, the "
                "names of the parameters or the version differ. Choose another folder, or delete this one."
            )

    @staticmethod
    def _read_index(index: Path) -> str:
        try:
            stored = json.loads(index.read_text(encoding="utf-8"))
            newer, settings = stored["format_version"] > FORMAT_VERSION, stored["settings"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise DynalyzeError(f"{index} is damaged, or not from a sweep. Choose another folder.") from error
        if newer:
            raise DynalyzeError(f"{index} is in a newer format. Upgrade dynalyze.")
        return settings

    def _path(self, point: Point) -> Path:
        # With the settings in the name, not even two sweeps that start at once can share a point.
        return self._folder / f"point-{digest(self._settings, json.dumps(point, sort_keys=True))}.npz"

    def save(self, point: Point, outcome: Outcome) -> None:
        """Write one point atomically."""
        layout = [(name, v.dims, v.attrs, v.coordinate) for name, v in outcome.variables.items()]
        header = {"point": point, "variables": layout, "attrs": outcome.attrs, "warnings": outcome.warnings}
        text = np.array(json.dumps({**stamp("sweep point"), **header}))
        with atomic(self._path(point)) as scratch:
            np.savez(scratch, *(variable.values for variable in outcome.variables.values()), header=text)

    def load(self, point: Point) -> Outcome | None:
        """None if the point is missing or damaged, so that it runs again."""
        try:
            with self._path(point).open("rb") as file, np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].item())
                variables = {
                    name: Variable(tuple(dims), archive[f"arr_{k}"], attrs, coordinate)
                    for k, (name, dims, attrs, coordinate) in enumerate(header["variables"])
                }
        except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
            return None
        return Outcome(variables, header["attrs"], header["warnings"])
