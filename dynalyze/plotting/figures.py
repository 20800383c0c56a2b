"""What all figures share: colours, the user's style, new axes, literal text and saving."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib import rc_context, rcParams, rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatterSciNotation

from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike, atomic_file, user_path

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"


def is_styled(setting: Any) -> bool:
    """Whether the user's Matplotlib style has chosen this setting, which then comes before ours."""
    return bool(rcParams[setting] != rcParamsDefault[setting])


def themed(colour: Any) -> Any:
    """Black and white stand for the style's ink and paper."""
    paper = rcParams["axes.facecolor"]
    return rcParams["text.color"] if colour == "black" else paper if colour == "white" else colour


def line_style(chosen: Mapping[str, Any], **usual: Any) -> dict[str, Any]:
    """A line's properties: ours, fitted to the Matplotlib style, unless the user has chosen others."""
    if "color" in usual:
        usual["color"] = themed(usual["color"])
    if "linewidth" in usual:
        usual["linewidth"] *= rcParams["lines.linewidth"] / rcParamsDefault["lines.linewidth"]
    try:
        given = {k: v for k, v in normalize_kwargs(dict(chosen), Line2D).items() if v is not None}
        Line2D([], []).set(**given)
    except (AttributeError, TypeError, ValueError) as error:
        raise DynalyzeError(f"Neither an option of plot nor a property of a line: {error}") from None
    return usual | given


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    size = None if is_styled("figure.figsize") else (6.8, 4.4)
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def shared_legend(figure: Figure, columns: int = 5) -> None:
    """Open the frames of all axes, and explain their lines once, below, in as many columns as fit."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
        if ax.get_legend() is None:
            entries |= {label: line for line, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    for count in range(columns if entries else 0, 0, -1):
        legend = figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=count, frameon=False
        )
        if count == 1 or legend.get_window_extent().width < figure.bbox.width:
            break
        legend.remove()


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
