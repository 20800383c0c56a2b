"""The synchronous network's branches, and its rates beside those of the full network."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynalyze.bifurcation.search.regimes import stable_runs
from dynalyze.plotting.figures import GREEN, ORANGE, axes_or_new
from dynalyze.plotting.labels import add_label
from network.analysis.rates import spikes_of
from network.study.panels import finish
from network.study.settings import POPULATIONS

if TYPE_CHECKING:
    from network.study.reduced import ReducedComparison

COLOURS = {"E": ORANGE, "I": GREEN}


def plot_rates(result: "ReducedComparison", ax: Axes | None = None) -> Axes:
    """The rates of both populations. A continued rhythm is labelled with its spikes of E and of I."""
    ax, values = axes_or_new(ax), result.rates["value"]
    for name, colour in COLOURS.items():
        rates = result.rates.sel(population=name)
        ax.plot(values, rates.sel(source="reduced"), "+:", color=colour, label=f"{name}, reduced")
        ax.plot(
            values,
            rates.sel(source="full"),
            "o",
            color=colour,
            fillstyle="none",
            label=f"{name}, full",
        )
    for branch in result.diagram.cycles:
        named = set()
        for orbits in (branch.orbits[rows] for rows in stable_runs(branch)):
            places, counts = (
                np.array([orbit.value for orbit in orbits]),
                np.array([spikes_of(orbit, POPULATIONS) for orbit in orbits]),
            )
            rhythm = 1000 * counts / np.array([[orbit.period] for orbit in orbits])
            for name, column in zip(POPULATIONS, rhythm.T, strict=True):
                ax.plot(places, column, color=COLOURS[name], linewidth=2.2, label=f"{name}, continued")
            middle = int(np.abs(places - (places.min() + places.max()) / 2).argmin())
            if (words := ":".join(map(str, counts[middle]))) not in named:
                named.add(words)
                add_label(ax, places[middle], rhythm[middle].max(), words)
    ax.set(xlabel=result.diagram.parameter, ylabel="Rate (Hz)")
    return ax


def draw_reduced(results: "Sequence[ReducedComparison]") -> Figure:
    """A column for each parameter: both cells' voltages on the branches, and the rates."""
    figure = Figure(figsize=(11, 9), layout="constrained")
    grid = figure.subplots(3, len(results), squeeze=False, sharex="col", height_ratios=[1, 1, 1.4])
    for result, axes in zip(results, grid.T, strict=True):
        diagram = result.diagram
        for name, ax in zip(POPULATIONS, axes, strict=False):
            diagram.plot(ax, f"V_{name}", legend=False, labels=name == "I" and len(diagram.key_points) <= 20)
            extremes = result.voltages.sel(population=name)
            ax.plot(extremes["value"], extremes.T, "+", color="0.5", label="simulated extremes")
            ax.set(
                xlabel="", ylim=(min(float(extremes.min()), -70) - 10, max(float(extremes.max()), 20) + 15)
            )
        plot_rates(result, axes[-1])
        held = f", at a drive of {result.attrs['drive']:g}" if "drive" in result.attrs else ""
        axes[0].set_title(f"Against {diagram.parameter}{held}")
    title = "The synchronous network and the full one; rhythms are labelled with their spikes, E:I"
    return finish(figure, xr.Dataset(attrs=results[0].attrs), title, [])
