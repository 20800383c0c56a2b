"""What all figures share: colours, new axes, literal text and saving."""

from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation

from dynalyze.files import PathLike, atomic_file, user_path

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(6.8, 4.4), layout="constrained")[1]


class _PlainLog(LogFormatterSciNotation):
    def __call__(self, x: float, pos: int | None = None) -> str:
        usual = super().__call__(x, pos)  # empty for a tick that has no room for a label
        return f"{x:g}" if usual and 1e-4 <= x < 1e6 else usual


def log_height(ax: Axes) -> None:
    """A logarithmic vertical axis that reads 6, not 6×10⁰."""
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter(_PlainLog())
    ax.yaxis.set_minor_formatter(_PlainLog())


def literal(text: str) -> str:
    """A user's text, kept from being read as Matplotlib's mathematics."""
    return text.replace("$", r"\$")


def save_figure(figure: Figure, path: PathLike) -> Path:
    """Write a figure atomically, in the format of the path's suffix. Its text stays editable text."""
    with atomic_file(path) as file, rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
        figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=200)
    return user_path(path)
