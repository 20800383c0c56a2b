"""The conductance planes with a cell's path on them, and the predicted rates beside the measured ones."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from dynalyze.bifurcation.system import Span
from dynalyze.plotting.figures import BLUE, GREEN, ORANGE, SKY, VERMILION, literal, shared_legend
from network.analysis.plane_region import ISO_RATES, Region

if TYPE_CHECKING:
    from network.analysis.planes import Planes

_PATHS = (ORANGE, "#7B3294", "#8C510A", "0.4")  # one for each run
_PREDICTIONS = {"diagram": (VERMILION, "diagram"), "plane": (BLUE, "plane")}
_LONGEST = 10_000.0  # ms: more of a path would only blot it out


def plot_region(region: Region, ax: Axes, J: Span, G: Span, labels: bool = True) -> Axes:
    """The firing region with its edges and iso-rate lines, which are faint where the orbit is unstable."""
    ax.fill_betweenx(*region.window.T, color=SKY, alpha=0.15, linewidth=0, label="no stable rest")
    for number, edge in enumerate(region.edges):
        met = [point.value for earlier in region.edges[:number] for point in earlier.points]
        repeated = {point: None for point in edge.points if np.isclose(point.value, met).any()}
        edge.plot(ax, labels=labels and (repeated or True), legend=False)
    for rate, line in region.iso_rates:
        dashes = "-" if rate == ISO_RATES[0] else "-."
        is_stable = np.array([orbit.stable is not False for orbit in line.orbits])
        ax.plot(*line.values.T, dashes, color=GREEN, linewidth=0.6, alpha=0.6)
        stable = np.where(is_stable[:, None], line.values, np.nan)
        ax.plot(*stable.T, dashes, color=GREEN, linewidth=1.6, label=f"{rate:g} Hz")
    ax.set(xlim=J, ylim=G)
    return ax


def plot_prediction(data: xr.Dataset, ax: Axes) -> Axes:
    """The mean over the cells of one condition, with the errors of the single cells."""
    shown = data.sel(window=slice(None, _LONGEST))
    edges = np.append(shown["window"], shown["window"][-1] + data.attrs["window"]) / 1000
    ax.stairs(shown["measured"].mean("cell"), edges, fill=True, color="0.82", label="measured rate")
    for method, (colour, words) in _PREDICTIONS.items():
        rates = shown["predicted"].sel(predictor=method).mean("cell")
        ax.stairs(rates, edges, baseline=None, color=colour, linewidth=1.1, label=f"from the {words}")
    errors = ", ".join(f"{method} {error:.1f}" for method, error in data["error"].to_series().items())
    ax.set_title(literal(f"{data['condition'].item()}: RMS error (Hz) of {errors}"), fontsize="small")
    ax.set(xlim=(0, edges[-1]), ylabel="Rate (Hz)")
    return ax


def _draw_population(name: str, region: Region, data: xr.Dataset, axes: list[Axes]) -> None:
    whole, near, *courses = axes
    path = data.sel(time=slice(None, _LONGEST))
    restless = region.window[np.isfinite(region.window[:, 1])]
    low, high = min(float(path["path_J"].min()), 0), float(path["path_J"].max())
    high = max([high, *(restless[:1, 1] + 1), low + 1])
    J = low - 0.05 * (high - low), high + 0.15 * (high - low)
    G = 0, max(1.1 * float(path["path_G"].max()), 0.01)
    left, right = restless[:, 1].min(initial=J[0]), 1.05 * restless[:, 2].max(initial=J[1])
    top = min(1.4 * restless[:, 0].max(initial=G[1]), region.window[-1, 0])
    plot_region(region, whole, (left - 0.08 * (right - left), right), (0, top))
    whole.add_patch(Rectangle((J[0], 0), J[1] - J[0], G[1], fill=False, edgecolor=_PATHS[1], zorder=5))
    whole.set_title(literal(f"{name}: {region.name}; the box is drawn below"))
    plot_region(region, near, J, G, labels=False)
    for condition, colour, ax in zip(data["condition"].values, _PATHS, courses, strict=False):
        own = path.sel(condition=condition)
        style: dict = dict(linewidth=0.5, alpha=0.6, zorder=1.5)
        near.plot(
            own["path_J"], own["path_G"], color=colour, label=literal(f"first cell, {condition}"), **style
        )
        plot_prediction(data.sel(condition=condition), ax)
    courses[-1].set_xlabel("Time (s)")


def draw_planes(planes: "Planes") -> Figure:
    """A column for each population: the whole region, the part that the run visits, and the predictions."""
    runs, columns = next(iter(planes.predictions.values())).sizes["condition"], len(planes.regions)
    figure = Figure(figsize=(max(5.25 * columns, 7), 7.7 + 1.4 * runs), layout="constrained")
    grid = figure.subplots(2 + runs, columns, height_ratios=[2.6, 3, *[1.1] * runs], squeeze=False)
    for (name, region), axes in zip(planes.regions.items(), grid.T, strict=True):
        _draw_population(name, region, planes.predictions[name], list(axes))
    figure.suptitle(literal(planes.title), wrap=True)
    shared_legend(figure)
    return figure
