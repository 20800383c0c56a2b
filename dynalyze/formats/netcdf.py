"""NetCDF files that say what they hold and in which version of the format."""

from pathlib import Path

import xarray as xr

from dynalyze import __version__
from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike, atomic

FORMAT_VERSION = 2


def stamp(content: str) -> dict[str, str | int]:
    """The attributes that every stored file carries."""
    return {"content": content, "format_version": FORMAT_VERSION, "dynalyze_version": __version__}


def write_netcdf(data: xr.Dataset | xr.DataTree, path: PathLike, content: str) -> Path:
    """Write atomically. `content` names the kind of result, such as "run" or "diagram"."""
    stamped = data.copy(deep=False)
    stamped.attrs = {**data.attrs, **stamp(content)}
    with atomic(path) as scratch:
        stamped.to_netcdf(scratch, engine="h5netcdf")
    return Path(path)


def read_netcdf(path: PathLike, *contents: str) -> xr.DataTree:
    """Load a whole file, which must hold one of `contents` if any is given."""
    if not Path(path).is_file():
        raise DynalyzeError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
            tree.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise DynalyzeError(f"{path} is not a NetCDF file, or is damaged.") from error
    if "format_version" not in tree.attrs or "content" not in tree.attrs:
        raise DynalyzeError(f"{path} was not written by dynalyze: it has no format version.")
    if tree.attrs["format_version"] > FORMAT_VERSION:
        raise DynalyzeError(
            f"{path} has format version {tree.attrs['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade dynalyze."
        )
    if contents and tree.attrs["content"] not in contents:
        raise DynalyzeError(
            f"{path} holds {tree.attrs['content']!r}, not {' or '.join(map(repr, contents))}."
        )
    return tree
