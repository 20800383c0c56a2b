"""Draw the results of `excitation_series` and `state_map`."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dynalyze.plotting.figures import GREEN, PURPLE, SKY, VERMILION, axes_or_new
from network.study import panels

_STATE_COLOURS = {"masking": "0.85", "perception": SKY, "ripple": PURPLE, "failed": "white"}


def excitation_figure(data: xr.Dataset) -> Figure:
    """Fig. 6: the GBO at each g_E, the synaptic currents and their ratio, and the firing behind them."""
    figure, stack, grid = panels.stack_and_grid(data.sizes["g_E"], 3, 2)
    currents, ratio, maximum, entropy, rate, bursts = grid
    panels.plot_gbo_stack(data["gbo"].isel(seed=0), [f"$g_E$ = {g:g}" for g in data["g_E"].values], stack)
    pyramidal = data.sel(population="E")
    panels.plot_trend(pyramidal["epsc"], "g_E", currents, VERMILION, label="EPSC")
    panels.plot_trend(pyramidal["ipsc"], "g_E", currents, GREEN, label="IPSC")
    panels.plot_trend(data["ei_ratio"], "g_E", ratio)
    panels.plot_sources(data["gbo_maximum"], "g_E", maximum)
    panels.plot_sources(data["entropy"], "g_E", entropy)
    panels.plot_trend(pyramidal["rate"], "g_E", rate, label="E cells")
    panels.plot_trend(data["rate"].sel(population="I"), "g_E", rate, GREEN, label="I cells")
    panels.plot_trend(100 * data["burst_share"], "g_E", bursts, label="under 10 ms")
    panels.plot_trend(100 * data["gamma_share"], "g_E", bursts, PURPLE, label="10 to 33 ms (gamma)")
    labels = ["Mean current (µA/cm²)", "E-I ratio", "GBO maximum (mV²)", "Peak entropy (bits)"]
    for ax, label in zip(grid, [*labels, "Mean rate (Hz)", "E cells' intervals (%)"], strict=True):
        ax.set(xlabel=panels.G_E, ylabel=label)
        panels.from_zero(ax)
    for ax in (currents, rate, bursts):
        ax.legend(frameon=False, fontsize="small")
    title = f"Raising excitation: {panels.heard(data)}, {panels.noise_name(data)}"
    return panels.finish(figure, data, title, [stack[0], *grid])


def _grid(values: xr.DataArray, ax: Axes, **style: object) -> object:
    """One cell for each point, evenly spaced whatever the values."""
    image = ax.imshow(values.transpose("g_E", "noise_db"), origin="lower", aspect="auto", **style)  # type: ignore[arg-type]
    for name, axis in (("noise_db", ax.xaxis), ("g_E", ax.yaxis)):
        places = np.arange(values.sizes[name])[:: -(-values.sizes[name] // 10)]
        axis.set_ticks(places, [f"{value:g}" for value in values[name].values[places]])
    ax.set(xlabel=panels.NOISE_LEVEL, ylabel=panels.G_E)
    return image


def plot_states(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The map of states, with the numbers of the examples."""
    ax = axes_or_new(ax)
    names = list(_STATE_COLOURS)
    numbers = data["state"].copy(data=np.vectorize(names.index)(data["state"].values))
    _grid(numbers, ax, cmap=ListedColormap(list(_STATE_COLOURS.values())), clim=(-0.5, len(names) - 0.5))
    columns = data["noise_db"].values.searchsorted(data["example_noise_db"].values)
    rows = data["g_E"].values.searchsorted(data["example_g_E"].values)
    marks: dict[tuple[int, int], list[str]] = {}
    for number, column, row in zip(data["example"].values, columns, rows, strict=True):
        marks.setdefault((column, row), []).append(str(number))
    circle = {"boxstyle": "circle", "facecolor": "white", "linewidth": 0.8}
    for place, shared in marks.items():
        ax.text(*place, ",".join(shared), ha="center", va="center", bbox=circle)
    shown = [name for name in names if name != "failed" or (data["state"] == name).any()]
    patches = [Patch(facecolor=_STATE_COLOURS[name], edgecolor="0.4", label=name) for name in shown]
    ax.legend(handles=patches, frameon=False, ncols=4, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)
    return ax


def states_figure(data: xr.Dataset) -> Figure:
    """Fig. 7: the map, the two measures that decide it, and the LFP and GBO of each example."""
    figure = Figure(figsize=(12.5, 8), layout="constrained")
    left, right = figure.subfigures(1, 2)  # type: ignore[misc]
    maps = left.subplot_mosaic("SS;ER", height_ratios=[1.7, 1])
    plot_states(data, maps["S"])
    for key, values, label in (
        (
            "E",
            data["entropy"].sel(source="cells"),
            f"Entropy (bits); clean {data.attrs['clean_entropy']:.2f}",
        ),
        ("R", data["driven_rate"], "E rate under drive (Hz)"),
    ):
        left.colorbar(_grid(values.mean("seed"), maps[key], vmin=0), label=label)
        maps[key].tick_params(labelsize="small")
    axes = right.subplots(2 * data.sizes["example"], sharex=True)
    for number, lfp, gbo in zip(data["example"].values, axes[::2], axes[1::2], strict=True):
        one = data.sel(example=number)
        state, named = one["example_state"].item(), one["example_paper_state"].item()
        place = f"{float(one['example_noise_db']):g} dB, $g_E$ = {float(one['example_g_E']):g}"
        differs = f" (the paper: {named})" * (state != named)
        lfp.set_title(f"{number}. {place}: {state}{differs}", fontsize="medium")
        if "example_lfp" in one:
            panels.plot_curve(one["example_lfp"], lfp, color="black", linewidth=0.4)
            panels.plot_gbo(one["example_gbo"], gbo).set_ylim(0, 1.25 * float(data["example_gbo"].max()))
            lfp.set_ylim(float(data["example_lfp"].min()) - 3, float(data["example_lfp"].max()) + 3)
        lfp.set_ylabel("LFP\n(mV)")
        gbo.set_ylabel("GBO\n(mV²)")
    axes[-1].set_xlabel("Time (s)")
    right.align_ylabels()
    title = f"States of the cortex: {panels.heard(data)}, {panels.noise_name(data)}"
    return panels.finish(figure, data, title, [*maps.values(), axes[0]])
