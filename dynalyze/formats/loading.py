"""A model from a library name or a file."""

import os
from numbers import Integral

from dynalyze.cells.library import LIBRARY
from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.files import PathLike, user_path
from dynalyze.formats.text import check_whole, read_text
from dynalyze.symbolic.model import Model

_SUFFIXES = (".ode", ".toml", ".eqs", ".xml", ".sbml")


def load(source: PathLike, *, set: str | None = None, seed: int = 0) -> Model:
    """A model from the library, or from a file.

    Args:
        source: A library name such as "interneuron", or the path of a file: XPPAUT (.ode), TOML (.toml),
            Brian2 equations (.eqs) or SBML (.xml, .sbml).
        set: The name of a `set` of values in an XPPAUT file.
        seed: Of an XPPAUT file's random tables.
    """
    if not isinstance(source, str | os.PathLike):
        raise DynalyzeError(f"Give a library name or a path, not {type(source).__name__}.")
    if not (isinstance(seed, Integral) and int(seed) >= 0):
        raise DynalyzeError(f"The seed must be a whole number, 0 or more, not {seed!r:.40}.")
    path, shown = user_path(source), os.fspath(source)
    suffix, library_name = path.suffix.lower(), shown.lower().replace("_", "-")
    if set is not None and suffix != ".ode":
        raise DynalyzeError(f"Only an .ode file has named sets, and {shown} is not one.")
    if library_name in LIBRARY:
        return LIBRARY[library_name]()
    if suffix not in _SUFFIXES:
        if suffix or os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a name that is too long)
            raise DynalyzeError(
                f"Cannot tell the format of {shown}: a model file ends in {', '.join(_SUFFIXES)}."
            )
        raise DynalyzeError(f"{shown!r} is neither a library model nor a file.{suggestion(shown, LIBRARY)}")
    text = read_text(path)
    check_whole(text, shown, is_ode=suffix == ".ode")
    if suffix == ".ode":
        from dynalyze.formats.ode.reading import from_ode

        return from_ode(text, path, set, seed)
    if suffix == ".eqs":
        from dynalyze.formats.brian_reading import from_brian2

        return from_brian2(text, name=path.stem, source=shown)
    if suffix == ".toml":
        from dynalyze.formats.toml_models import from_toml

        return from_toml(text, shown, path.stem)
    from dynalyze.formats.sbml import from_sbml

    return from_sbml(text, shown, path.stem)
