"""`dz.open`: any file that dynalyze wrote."""

from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike
from dynalyze.formats.netcdf import read_netcdf
from dynalyze.formats.results_archive import ARCHIVE, CONTENTS, unpack


def open(path: PathLike) -> Any:
    """Open a file that dynalyze wrote.

    A branch, orbits, a curve or a diagram comes back whole, with its model, so that work can go on from any
    of its points. A network run comes back as a run, and other results as xarray data.
    """
    if Path(path).suffix.lower() == ".csv":
        raise DynalyzeError(f"{path} is a table without its model. Only .nc files can be opened again.")
    if Path(path).suffix.lower() in (".ode", ".toml", ".xml", ".sbml", ".eqs"):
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
