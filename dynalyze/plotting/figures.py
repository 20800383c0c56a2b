"""What all figures share: colours, new axes, literal text and saving."""

from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynalyze.files import PathLike, atomic_file, user_path

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(6.8, 4.4), layout="constrained")[1]


def literal(text: str) -> str:
    """A user's text, kept from being read as Matplotlib's mathematics."""
    return text.replace("$", r"\$")


def save_figure(figure: Figure, path: PathLike) -> Path:
    """Write a figure atomically, in the format of the path's suffix. Its text stays editable text."""
    with atomic_file(path) as file, rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
        figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=200)
    return user_path(path)
