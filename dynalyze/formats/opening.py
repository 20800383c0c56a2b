"""`dz.open`: any file that dynalyze wrote."""

from importlib.metadata import entry_points
from typing import Any

from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike, user_path
from dynalyze.formats.netcdf import is_netcdf, read_netcdf
from dynalyze.formats.results_archive import ARCHIVE, CONTENTS, unpack
from dynalyze.sweeps.store import INDEX, open_store


def open(path: PathLike) -> Any:
    """Open a file that dynalyze wrote.

    A branch, orbits, a curve or a diagram comes back whole, with its model, so that work can go on from any
    of its points. A network run comes back as a run, and other results, or the folder of a sweep's
    `store`, as xarray data.
    """
    path = user_path(path)
    if (path / INDEX).is_file() or (path.name == INDEX and path.is_file()):
        return open_store(path if path.is_dir() else path.parent)
    if not is_netcdf(path):  # an earlier release wrote NetCDF under any suffix
        if path.suffix.lower() == ".csv":
            raise DynalyzeError(f"{path} is a table without its model. Only .nc files can be opened again.")
        if path.suffix.lower() in (".ode", ".toml", ".xml", ".sbml", ".eqs"):
            raise DynalyzeError(f"{path} is a model, not a result. Read it with dz.load.")
    tree = read_netcdf(path)
    content = tree.attrs["content"]
    if content in CONTENTS.values():
        try:
            return unpack(content, tree[ARCHIVE].to_dataset())
        except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
            raise DynalyzeError(
                f"{path} is damaged: its {content} cannot be restored ({error!r})."
            ) from error
    for opener in entry_points(group="dynalyze.openers", name=content):
        return opener.load()(path)
    if content == "run":  # the entry point is missing from a clone that was never installed
        raise DynalyzeError(f"{path} holds a network run. Open it with network.open_run.")
    return tree if tree.children else tree.to_dataset()
