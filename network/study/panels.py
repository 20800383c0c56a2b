"""Panels that the study's figures share."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynalyze.plotting.figures import BLUE, ORANGE, VERMILION, axes_or_new, literal, shared_legend
from network.signals.peaks import THRESHOLD, peaks
from network.study.settings import cortex_attrs

SOURCE_COLOURS = {"cells": BLUE, "lfp": ORANGE}
SOURCE_LABELS = {"cells": "per cell (mostly firing rate)", "lfp": "of the LFP (shared rhythm)"}
G_E, NOISE_LEVEL = "$g_E$ (mS/cm²)", "Noise (dB SPL)"
_COLUMNS = 4000


def plot_curve(curve: xr.DataArray, ax: Axes, **style: Any) -> None:
    """Against time in s. A long curve is drawn by its range in each column, which hides no peak."""
    time, values = curve[curve.dims[0]].values / 1000, curve.values
    if len(time) > 2 * _COLUMNS:
        starts = np.linspace(0, len(time), _COLUMNS, endpoint=False).astype(int)
        ranges = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
        time, values = np.repeat(time[starts], 2), np.ravel(ranges, "F")
    ax.plot(time, values, **{"linewidth": 0.9, **style})
    ax.margins(x=0)


def plot_gbo(gbo: xr.DataArray, ax: Axes | None = None) -> Axes:
    """Both sources of a GBO over (source, time), with the threshold and the per-cell curve's peaks."""
    ax = axes_or_new(ax)
    for source, colour in SOURCE_COLOURS.items():
        plot_curve(gbo.sel(source=source), ax, color=colour, label=f"GBO {SOURCE_LABELS[source]}")
    ax.axhline(THRESHOLD, color="0.6", linestyle=":", linewidth=0.8)
    if gbo.notnull().all():
        found = peaks(gbo.sel(source="cells"))
        label = f"peak over {THRESHOLD:g} mV²"
        ax.plot(found["time"] / 1000, found, ls="", marker=7, ms=4, color=VERMILION, label=label)
    return ax


def plot_gbo_stack(gbo: xr.DataArray, labels: Sequence[str], axes: Sequence[Axes]) -> None:
    """One GBO over (source, time) in each axes, along the first dimension, all on one scale."""
    top = 1.3 * max(float(gbo.max()), THRESHOLD)
    for curve, label, ax in zip(gbo, labels, axes, strict=True):
        plot_gbo(curve, ax).set(ylim=(0, top), xlim=(0, float(gbo["time"][-1]) / 1000))
        ax.text(0.99, 0.95, label, transform=ax.transAxes, ha="right", va="top", fontsize="small")
        ax.tick_params(labelbottom=ax is axes[-1])
    axes[-1].set_xlabel("Time (s)")
    axes[len(axes) // 2].set_ylabel("GBO (mV²)")


def plot_trend(values: xr.DataArray, x: str, ax: Axes, colour: str = "black", **style: Any) -> None:
    """The mean over every other dimension against `x`, with the range as a band."""
    others = [dim for dim in values.dims if dim not in values[x].dims]
    values = values.where(np.isfinite(values))
    ax.fill_between(values[x], values.min(others), values.max(others), color=colour, alpha=0.2, linewidth=0)
    ax.plot(values[x], values.mean(others), color=colour, **{"marker": "o", "markersize": 4, **style})


def plot_sources(values: xr.DataArray, x: str, ax: Axes) -> None:
    """The trend of a measure of the GBO, for both sources."""
    for source, colour in SOURCE_COLOURS.items():
        plot_trend(values.sel(source=source), x, ax, colour)
    from_zero(ax)


def from_zero(ax: Axes) -> None:
    """Include 0, so that a small change looks small."""
    ax.update_datalim([(0, 0)], updatex=False)
    ax.autoscale_view()


def stack_and_grid(count: int, rows: int, columns: int) -> tuple[Figure, list[Axes], list[Axes]]:
    """A figure with `count` stacked axes on the left and a grid on the right."""
    figure = Figure(figsize=(5 + 3.2 * columns, max(6.4, 0.8 * count)), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[5, 3.2 * columns])  # type: ignore[misc]
    stack, grid = left.subplots(count, squeeze=False), right.subplots(rows, columns, squeeze=False)
    return figure, list(stack.flat), list(grid.flat)


def _changes(data: xr.Dataset) -> list[str]:
    used, usual = (json.loads(attrs["cortex"]) for attrs in (data.attrs, cortex_attrs(None)))
    changed = {name: value for name, value in used.items() if usual.get(name) != value}
    return [f"{k} = {v if isinstance(v, str) else format(v, 'g')}" for k, v in changed.items()]


def full_title(data: xr.Dataset, title: str) -> str:
    """The title, above the settings that are not the default."""
    return "\n".join([title, ", ".join(_changes(data))]).strip()


def finish(
    figure: Figure, data: xr.Dataset, title: str, lettered: Sequence[Axes], columns: int = 5
) -> Figure:
    """Add the title, the settings that are not the default, the panels' letters and one legend."""
    figure.suptitle(literal(full_title(data, title)), wrap=True)
    for letter, ax in zip("ABCDEFGHIJKL", lettered, strict=False):
        ax.set_title(letter, loc="left", fontweight="bold")
    shared_legend(figure, columns)
    return figure


def heard(data: xr.Dataset) -> str:
    """The sound and its level in words."""
    return f"{data.attrs['sound']} at {data.attrs['level_db']:g} dB SPL"


def noise_name(data: xr.Dataset) -> str:
    """The noise, and its level if there is one, in words."""
    kind = data.attrs["noise"]
    if kind == "none":
        return "no noise"
    name = f"noise from {kind}" if "." in kind else f"{kind} noise"
    return f"{name} at {data.attrs['noise_db']:g} dB SPL" if "noise_db" in data.attrs else name
