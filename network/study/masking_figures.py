"""Draw the results of `clean_and_noisy` and `noise_series`."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynalyze.plotting.figures import GREEN, VERMILION, axes_or_new, literal
from network.study import panels

_STAGES = (
    "Pressure\n(Pa)",
    "Frequency\n(kHz)",
    "Thalamic\ndrive x′",
    "LFP\n(mV)",
    "Cell",
    "PSTH\n(Hz)",
    "GBO\n(mV²)",
)
_DECIBELS = (10, 80)


def plot_raster(condition: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The spikes of one condition of `clean_and_noisy`: pyramidal cells, and interneurons above them."""
    ax = axes_or_new(ax)
    times, rows = condition["spike_time"].values / 1000, condition["spike_row"].values
    is_interneuron = rows >= condition["spike_row"].attrs["first_interneuron"]
    for chosen, colour, label in ((~is_interneuron, "black", "E cell"), (is_interneuron, GREEN, "I cell")):
        ax.plot(times[chosen], rows[chosen], "|", color=colour, ms=1.5, mew=0.4, rasterized=True)
        ax.plot([], [], "|", color=colour, label=f"spike of an {label}")
    return ax


def stages_figure(data: xr.Dataset) -> Figure:
    """Fig. 2: each stage from the waveform to the GBO, clean beside noisy."""
    figure = Figure(figsize=(11, 11), layout="constrained")
    heights = [0.8, 1.3, 0.8, 0.9, 1.3, 0.9, 1.1]
    axes = figure.subplots(len(_STAGES), 2, sharex=True, sharey="row", height_ratios=heights)
    titles = {"clean": "Clean", "noisy": f"With {panels.noise_name(data)}"}
    for (name, title), column in zip(titles.items(), axes.T, strict=True):
        one, (wave, picture, drive, lfp, raster, psth, gbo) = data.sel(condition=name), column
        seconds, kilohertz = one["frame"].values / 1000, one["frequency"].values / 1000
        wave.fill_between(seconds, one["pressure_low"], one["pressure_high"], color="0.25", linewidth=0.3)
        wave.set_title(literal(title))
        image = picture.imshow(
            one["cochleagram"].T,
            extent=(0, one.sizes["time"] / 1000, kilohertz[0], kilohertz[-1]),
            origin="lower",
            aspect="auto",
            cmap="magma",
            clim=_DECIBELS,
        )
        panels.plot_curve(one["drive"], drive, color="black")
        panels.plot_curve(one["lfp"], lfp, color="black", linewidth=0.5)
        plot_raster(one, raster)
        panels.plot_curve(one["psth"], psth, color="black", linewidth=0.6, drawstyle="steps-mid")
        panels.plot_gbo(one["gbo"], gbo).set(xlabel="Time (s)", xlim=(0, one.sizes["time"] / 1000))
    figure.colorbar(image, cax=picture.inset_axes((1.02, 0, 0.025, 1)), label="dB SPL")
    for ax, label in zip(axes[:, 0], _STAGES, strict=True):
        ax.set_ylabel(label)
    axes[-1, 0].set_ylim(0, 1.15 * axes[-1, 0].get_ylim()[1])
    figure.align_ylabels()
    return panels.finish(figure, data, f"From sound to gamma power: {panels.heard(data)}", list(axes[:, 0]))


def plot_peak_distribution(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The number of per-cell GBO peaks at each noise level, stacked by height."""
    ax = axes_or_new(ax)
    counts = data["peaks"].sel(source="cells").mean("seed").fillna(0).transpose("height", "noise_db")
    levels, width = data["noise_db"].values, data["height"].attrs["width"]
    colours = colormaps["viridis"](np.linspace(0.1, 0.9, len(counts)))
    bar = 0.7 * np.diff(levels).min() if len(levels) > 1 else 1
    for row, below, colour in zip(counts, counts.cumsum("height") - counts, colours, strict=True):
        low = float(row["height"])
        ax.bar(levels, row, bar, below, color=colour, label=f"{low:g}–{low + width:g}")
    ax.set(xlabel=panels.NOISE_LEVEL, ylabel="Peaks of the per-cell GBO")
    ax.set_ylim(0, 1.45 * max(float(counts.sum("height").max()), 1))
    small = {"fontsize": "x-small", "title_fontsize": "x-small", "handlelength": 1, "columnspacing": 1}
    ax.legend(title="Height (mV²)", frameon=False, ncols=3, loc="upper right", **small)
    return ax


def noise_figure(data: xr.Dataset) -> Figure:
    """Fig. 4: the GBO at each noise level, its maximum, peaks and entropy, and the thalamic current."""
    figure, stack, grid = panels.stack_and_grid(data.sizes["noise_db"], 2, 2)
    maximum, distribution, entropy, thalamic = grid
    panels.plot_gbo_stack(data["gbo"].isel(seed=0), [f"{db:g} dB" for db in data["noise_db"].values], stack)
    panels.plot_sources(data["gbo_maximum"], "noise_db", maximum)
    panels.plot_sources(data["entropy"], "noise_db", entropy)
    plot_peak_distribution(data, distribution)
    panels.plot_trend(data["thalamic_maximum"], "noise_db", thalamic, label="maximum")
    panels.plot_trend(data["thalamic_mean"], "noise_db", thalamic, "0.5", label="mean")
    panels.from_zero(thalamic)
    thalamic.legend(frameon=False, fontsize="small")
    for ax, trend, label in (
        (maximum, "gbo_maximum", "GBO maximum (mV²)"),
        (entropy, "entropy", "Peak entropy (bits)"),
        (thalamic, "thalamic_maximum", "Thalamic current alone (µA/cm²)"),
    ):
        ax.set(xlabel=panels.NOISE_LEVEL, ylabel=label)
        if np.isfinite(level := float(data["knee"].sel(trend=trend))):
            ax.axvline(level, color=VERMILION, linestyle="--", linewidth=0.9)
        outcome = data["knee_test"].sel(trend=trend).item() if "knee_test" in data else "no knee"
        note = (
            f"knee at {level:.0f} dB" if np.isfinite(level) else outcome.replace("points", "points to test")
        )
        ax.set_title(note, loc="right", fontsize="small", color=VERMILION)
    title = f"Masking of {panels.heard(data)} by {panels.noise_name(data)}"
    return panels.finish(figure, data, title, [stack[0], *grid])
