"""A model as text for another program."""

from pathlib import Path

from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike, write_text
from dynalyze.formats.brian_writing import to_brian2
from dynalyze.formats.ode.writing import to_ode
from dynalyze.formats.text import sealed
from dynalyze.formats.toml_models import to_toml
from dynalyze.symbolic.model import Model

WRITERS = {
    ".toml": lambda model: sealed(to_toml(model)),
    ".ode": lambda model: sealed(to_ode(model)),
    ".eqs": lambda model: sealed(to_brian2(model)),
    ".tex": lambda model: f"\\[\n{model.latex()}\n\\]\n",
}


def save_model(model: Model, path: PathLike) -> Path:
    """Write the model in the format that the suffix names."""
    writer = WRITERS.get(Path(path).suffix.lower())
    if writer is None:
        raise DynalyzeError(f"Cannot tell the format of {path}: a model is saved as {', '.join(WRITERS)}.")
    if Path(path).suffix.lower() not in (".toml", ".ode"):
        model.structure.require_flow(f"a {Path(path).suffix} file")
    return write_text(path, writer(model))
