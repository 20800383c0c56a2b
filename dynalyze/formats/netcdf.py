"""NetCDF files that say what they hold and in which version of the format, and show any damage."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Integral
from pathlib import Path
from typing import Any

import h5netcdf
import xarray as xr

from dynalyze import __version__
from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike, replacement, user_path, writing
from dynalyze.formats.hdf5_bytes import SIGNATURE, UnfailingFile, matches_seal, seal
from dynalyze.formats.hdf5_trial import fails_trial
from dynalyze.interrupts import held, stop_if_interrupted, watched

FORMAT_VERSION = 2
_NUMBERS_PER_CHUNK = 2**15


def stamp(content: str) -> dict[str, str | int]:
    """The attributes that every stored file carries."""
    return {"content": content, "format_version": FORMAT_VERSION, "dynalyze_version": __version__}


def check_stamp(attributes: Mapping[Any, Any], path: PathLike) -> None:
    """Refuse another program's file, and one from a later release."""
    version = attributes.get("format_version")
    if not (isinstance(version, Integral) and isinstance(attributes.get("content"), str)):
        raise DynalyzeError(f"{path} was not written by dynalyze: it has no format version of ours.")
    if int(version) > FORMAT_VERSION:
        raise DynalyzeError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade dynalyze."
        )


def _with_checksums(data: xr.Dataset) -> xr.Dataset:
    """HDF5's own checksums, which other programs check too. They apply to arrays of numbers."""
    data = data.copy(deep=False)
    for variable in data.variables.values():
        is_numbers = variable.ndim and variable.size and variable.dtype.kind in "biufc"
        variable.encoding = {"fletcher32": True} if is_numbers else {}
    return data


class NetcdfWriter:
    """A file that is being written: any number of calls of `append`, and then one of `finish`."""

    def __init__(self, file: UnfailingFile, path: Path, content: str) -> None:
        self._file, self._path, self._content = file, path, content
        self._growing: h5netcdf.File | None = None
        self._groups: dict[str, h5netcdf.Group] = {}

    @contextmanager
    def _library(self) -> Iterator[None]:
        with writing(self._path), held():
            yield
            self._file.raise_failure()

    def _new_group(self, name: str, chunk: xr.Dataset, along: str) -> h5netcdf.Group:
        if self._growing is None:
            self._growing = h5netcdf.File(self._file, "w")
        group = self._growing.create_group(name)
        group.dimensions = {dim: None if dim == along else size for dim, size in chunk.sizes.items()}
        group.attrs.update(chunk.attrs)
        for key, values in chunk.variables.items():
            if along in values.dims:
                across = [max(1, size) for size in values.shape[1:]]
                rows = max(1, min(4096, _NUMBERS_PER_CHUNK // math.prod(across)))
                layout = dict(dtype=values.dtype, chunks=(rows, *across), fletcher32=True)
            else:
                layout = dict(data=values.values, fletcher32=bool(values.ndim and values.size))
            group.create_variable(key, values.dims, **layout).attrs.update(values.attrs)
        return group

    def append(self, name: str, chunk: xr.Dataset, along: str) -> None:
        """Lengthen the group `name` by a chunk of numbers, whose first dimension is `along`."""
        stop_if_interrupted()
        with self._library():
            if name not in self._groups:
                self._groups[name] = self._new_group(name, chunk, along)
            group = self._groups[name]
            length = group.dimensions[along].size
            group.resize_dimension(along, length + chunk.sizes[along])
            for key, values in chunk.variables.items():
                if along in values.dims:
                    group[key][length:] = values.values

    def finish(self, data: xr.Dataset | xr.DataTree) -> None:
        """Write all that was not appended."""
        tree = data if isinstance(data, xr.DataTree) else xr.DataTree(data)
        groups = {node.path: _with_checksums(node.to_dataset(inherit=False)) for node in tree.subtree}
        groups[tree.path].attrs = {**data.attrs, **stamp(self._content)}
        with self._library():
            self.close()
            mode: Any = "a" if self._groups else "w"
            xr.DataTree.from_dict(groups).to_netcdf(self._file, mode=mode, engine="h5netcdf")

    def close(self) -> None:
        with held():
            if self._growing is not None:
                self._growing.close()
            self._growing = None


@contextmanager
def netcdf_writer(path: PathLike, content: str) -> Iterator[NetcdfWriter]:
    """The file appears when the block succeeds. `content` names the kind of result, such as "run"."""
    path = user_path(path)
    if path.suffix.lower() == ".csv":
        raise DynalyzeError(f"Cannot write {path}: this result ({content}) is not one table. End it in .nc.")
    with replacement(path) as file:
        writer = NetcdfWriter(UnfailingFile(file), path, content)
        with watched():
            try:
                yield writer
            finally:
                writer.close()
        with writing(path):
            seal(file)


def write_netcdf(data: xr.Dataset | xr.DataTree, path: PathLike, content: str) -> Path:
    """Write a whole file atomically."""
    with netcdf_writer(path, content) as writer:
        writer.finish(data)
    return user_path(path)


def is_netcdf(path: Path) -> bool:
    """Whether a file begins as ours do."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(len(SIGNATURE)) == SIGNATURE
    return False


def _check_bytes(path: Path) -> None:
    if not path.is_file():
        raise DynalyzeError(
            f"{path} is a folder, not a file." if path.is_dir() else f"There is no file {path}."
        )
    try:
        with path.open("rb") as file:
            start, is_whole = file.read(len(SIGNATURE)), matches_seal(file)
    except OSError as error:
        raise DynalyzeError(f"Cannot read {path}: {error.strerror}.") from error
    if is_whole is False:
        raise DynalyzeError(f"{path} is damaged: it does not match its checksum.")
    if start[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        raise DynalyzeError(
            f"{path} was not written by dynalyze: it is a NetCDF-3 file. xarray.open_dataset reads those."
        )
    if start != SIGNATURE:
        raise DynalyzeError(f"{path} is not a NetCDF file, or is damaged." if start else f"{path} is empty.")
    if is_whole is None and fails_trial(path):
        raise DynalyzeError(f"{path} is cut short or damaged.")


def read_netcdf(path: PathLike, *contents: str) -> xr.DataTree:
    """Load a whole file, which must hold one of `contents` if any is given."""
    path = user_path(path)
    _check_bytes(path)
    options: dict[str, Any] = dict(decode_times=False, decode_timedelta=False, phony_dims="access")
    try:
        with watched(), xr.open_datatree(path, engine="h5netcdf", **options) as tree:
            check_stamp(tree.attrs, path)
            tree.load()
    except (DynalyzeError, MemoryError):
        raise
    except Exception as error:  # on a damaged file, the three libraries raise errors of every kind
        raise DynalyzeError(f"{path} is cut short or damaged, or is HDF5 but not a NetCDF file.") from error
    if contents and tree.attrs["content"] not in contents:
        raise DynalyzeError(
            f"{path} holds {tree.attrs['content']!r}, not {' or '.join(map(repr, contents))}."
        )
    return tree
