"""A map of regimes: pale regions under the curves of bifurcations."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb

from dynalyze.bifurcation.maps.result import RegimeMap
from dynalyze.plotting.figures import BLUE, GREEN, ORANGE, PURPLE, VERMILION, axes_or_new
from dynalyze.plotting.results import plot_result
from dynalyze.plotting.trajectory import axis_label

_COLOURS = {
    "rest": "0.8",
    "oscillation": BLUE,
    "irregular": PURPLE,
    "bistable: rest and rest": GREEN,
    "bistable: rest and oscillation": ORANGE,
    "bistable: oscillation and oscillation": "navy",
    "unknown": "black",
}
_TINT = 0.27


def region_colour(regime: str) -> str:
    """Pale, so that the curves stand out."""
    return to_hex(tuple(1 - _TINT * (1 - np.array(to_rgb(_COLOURS.get(regime, VERMILION))))))


def plot_regime_map(found: RegimeMap, ax: Axes | None = None, y: str | None = None, **options: Any) -> Axes:
    """With another height than the second parameter, only the curves are drawn."""
    if y not in (None, found.second):
        return plot_result(found, ax, y, **options)
    is_own_figure, ax, image = ax is None, axes_or_new(ax), np.ones((*found.regimes.shape, 3))
    (first, span), (second, heights) = found.plane.ranges.items()
    for regime in np.unique(found.regimes).tolist():
        colour = to_rgb(region_colour(regime))
        image[found.regimes == regime] = colour
        ax.fill([], [], facecolor=colour, edgecolor="0.6", linewidth=0.4, label=regime)
    extent = (*span, *heights)
    ax.imshow(image.transpose(1, 0, 2), origin="lower", extent=extent, aspect="auto", interpolation="nearest")
    has_legend = options.pop("legend", True)
    if found.curves:
        options = {"xlim": span, "ylim": heights, **options}
        plot_result(found, ax, second, legend=False, **options)
    ax.set(xlabel=axis_label(found.model, first), ylabel=axis_label(found.model, second))
    if has_legend:
        beside: dict = dict(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
        ax.legend(fontsize="small", **(beside if is_own_figure else {}))
    return ax
