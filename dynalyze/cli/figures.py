"""The file format of a subcommand's figures."""

from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class FigureFormat(StrEnum):
    PNG = "png"
    PDF = "pdf"
    SVG = "svg"


PNG = FigureFormat.PNG
Format = Annotated[FigureFormat, typer.Option("--format", help="Of figures. PDF and SVG keep text as text.")]


def figure_file(
    name: str, suffix: FigureFormat, draw: Callable[[], "Figure | Axes"]
) -> dict[str, Callable[[Path], object]]:
    """A figure's entry for `write_outputs`."""
    from dynalyze.plotting.figures import save_figure

    return {f"{name}.{suffix}": lambda path: save_figure(draw().figure, path)}  # type: ignore[arg-type]
