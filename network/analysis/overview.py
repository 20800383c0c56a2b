"""A run at a glance: the raster, the rates, a few voltages and the spectrum."""

import itertools
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.signal import welch

from dynalyze.plotting.figures import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, literal
from network.signals.population import psth
from network.simulator.runs import PopulationRun, Run

_COLOURS = (VERMILION, BLUE, GREEN, PURPLE, ORANGE, SKY)
_MOST_CELLS, _MOST_DOTS = 500, 10_000  # of one population in the raster: more would only fill it with ink
_MOST_BINS = 1000  # of the rate that is drawn
_VOLTAGES = 2  # of each population
_BIN = 1.0  # ms, of the rate behind the spectrum


def _say(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color="0.4")
    ax.set_yticks([])


def _raster(ax: Axes, populations: dict[PopulationRun, str]) -> None:
    floor, ticks = 0.0, {}
    for cells, colour in reversed(populations.items()):
        room = int(_MOST_DOTS * cells.size / max(len(cells.spike_times), 1))
        stride = -(-cells.size // max(1, min(_MOST_CELLS, room)))
        rows, is_shown = -(-cells.size // stride), cells.spike_cells % stride == 0
        heights = floor + (cells.spike_cells[is_shown] // stride + 0.5) / rows
        mark = dict(
            marker="|", markersize=np.clip(150 / len(populations) / rows, 1.5, 12), markeredgewidth=0.8
        )
        ax.plot(cells.spike_times[is_shown], heights, linestyle="none", color=colour, rasterized=True, **mark)
        ticks[floor + 0.5] = f"{cells.name}\n{f'{rows} of ' * (stride > 1)}{cells.size}"
        floor += 1.04
    ax.set_yticks(list(ticks), list(ticks.values()))
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(0, floor - 0.04)


def _rates(ax: Axes, run: Run, populations: dict[PopulationRun, str]) -> None:
    width = _BIN * max(1, np.ceil(run.duration / _BIN / _MOST_BINS))
    for cells, colour in populations.items():
        rate = psth(run, population=cells.name, bin_width=width)
        label = f"{cells.name}: {cells.rates.mean():.3g} Hz"
        # A small population's rate is the noisier, so it goes behind.
        ax.plot(rate["time"], rate, color=colour, linewidth=0.8, label=label, zorder=2 - 1 / cells.size)
    ax.set_ylabel(f"Rate (Hz),\nin bins of {width:g} ms")
    ax.set_ylim(bottom=0)


def _spectrum(ax: Axes, run: Run, populations: dict[PopulationRun, str]) -> None:
    """Welch's estimate for each population's rate, in windows of up to half a second."""
    bins = int(run.duration / _BIN)
    active = {cells: colour for cells, colour in populations.items() if len(cells.spike_times)}
    if bins < 16 or not active:
        _say(ax, "Too short" if active else "No spikes")
        return
    for cells, colour in active.items():
        rate = psth(run, bins * _BIN, population=cells.name, bin_width=_BIN).values
        frequencies, power = welch(rate, 1000 / _BIN, nperseg=min(bins, 500))
        ax.plot(
            frequencies[1:-1],
            np.where(power > 1e-9 * power.max(), power, np.nan)[1:-1],
            color=colour,
            linewidth=1,
        )
    ax.set(yscale="log", xlim=(0, 250))


def _voltages(ax: Axes, populations: dict[PopulationRun, str]) -> None:
    units = set()
    for cells, colour in populations.items():
        name = next((name for name in ("v", cells.voltage) if name in cells.traces), None)
        if name is not None and "time" in cells[name].coords:
            trace = cells[name].transpose("time", ...)
            columns = trace.values.reshape(trace.sizes["time"], -1).T
            for values, alpha in zip(columns[:_VOLTAGES], (1, 0.45), strict=False):
                ax.plot(trace["time"], values, color=colour, linewidth=0.8, alpha=alpha)
            units.add(trace.attrs.get("units", ""))
    if not units:
        _say(ax, "No voltage was recorded")
    ax.set_ylabel("Voltage" + (f" ({literal(*units)})" if len(units) == 1 and all(units) else ""))


def overview(run: Run) -> Figure:
    """Draw whatever the run has kept."""
    figure = pyplot.figure(figsize=(10, 6.4), layout="constrained")
    panels: Any = [["raster", "spectrum"], ["rates", "key"], ["voltages", "key"]]
    axes = figure.subplot_mosaic(panels, width_ratios=(3, 1), height_ratios=(2, 1, 1))
    colours = dict(zip(run.values(), itertools.cycle(_COLOURS)))
    spiking = {cells: colour for cells, colour in colours.items() if cells.has_spikes}
    if spiking:
        _raster(axes["raster"], spiking)
        _rates(axes["rates"], run, spiking)
        _spectrum(axes["spectrum"], run, spiking)
        lines = axes["rates"].lines
        axes["key"].legend(
            lines,
            [f" {line.get_label()}" for line in lines],
            loc="upper left",
            frameon=False,
            title="Mean rates",
        )
    else:
        for name in ("raster", "rates", "spectrum"):
            _say(axes[name], "Spikes were not kept")
    _voltages(axes["voltages"], colours)
    for name in ("raster", "rates"):
        axes[name].sharex(axes["voltages"])
        axes[name].tick_params(labelbottom=False)
    axes["voltages"].set(xlim=(run.start, run.start + run.duration), xlabel="Time (ms)")
    axes["spectrum"].set(xlabel="Frequency (Hz)", ylabel="Power of the rate (Hz²/Hz)")
    axes["key"].set_axis_off()
    return figure
