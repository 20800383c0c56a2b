"""Draw and summarise the result of `eeg_responses`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynalyze.plotting.figures import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, axes_or_new, literal
from network.signals.eeg import LEAST_RATIO, NEAR_MAINS
from network.signals.gamma import GAMMA

_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, "black", "grey")


def _conditions(result: xr.Dataset) -> Iterator[tuple[str, xr.Dataset, str]]:
    for number, name in enumerate(result["condition"].values):
        yield str(name), result.sel(condition=name), _COLOURS[number % len(_COLOURS)]


def summary(result: xr.Dataset) -> list[dict[str, Any]]:
    """One entry per condition: its trials, its GBO before and after onset, and its spectral peaks."""
    entries = []
    lowest = result["peak_ratio"].min("condition").transpose("channel", "frequency")
    common = (lowest > LEAST_RATIO) & (result["trials"].any("subject").sum() > 1)
    for name, one, _ in _conditions(result):
        after, before = one["gbo"].sel(time=slice(0, None)), one["gbo"].sel(time=slice(None, -60))
        ratio = one["peak_ratio"].transpose("channel", "frequency")
        peaks = [
            {
                "frequency_hz": float(ratio.frequency[j]),
                "channel": ratio.channel[i].item(),
                "ratio": float(ratio[i, j]),
                "in_every_condition": bool(common[i, j]),
            }
            for i, j in np.argwhere(one["is_peak"].transpose(*ratio.dims).values)
        ]
        entries.append(
            {
                "condition": name,
                "events": int(one["events"]),
                "trials": int(one["trials"].sum()),
                "subjects": int((one["trials"] > 0).sum()),
                "gbo_baseline": float(before.values.mean()) if before.size else np.nan,
                "gbo_maximum": float(after.values.max()),
                "gbo_maximum_ms": float(after.idxmax()),
                "peaks": sorted(peaks, key=lambda peak: -peak["ratio"]),
                "stimulus": one["stimulus"].item() or None,
                "model_gbo_maximum": float(one["model_gbo"].sel(source="cells").values.max())
                if "model_gbo" in one
                else np.nan,
            }
        )
    return entries


def plot_gbo(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The EEG's GBO by condition, with the standard error across subjects where there are several."""
    ax = axes_or_new(ax)
    for name, one, colour in _conditions(result):
        ax.plot(
            one["time"],
            one["gbo"],
            color=colour,
            label=literal(f"{name} ({int(one['trials'].sum())} trials)"),
        )
        if (count := int((one["trials"] > 0).sum())) > 1:
            error = one["subject_gbo"].std("subject", ddof=1) / np.sqrt(count)
            ax.fill_between(
                one["time"], one["gbo"] - error, one["gbo"] + error, color=colour, alpha=0.2, lw=0
            )
    count = result.sizes["subject"]
    title = f"EEG, mean ± SEM of {count} subjects" if count > 1 else "EEG, one subject"
    ax.axvline(0, color="grey", lw=0.6)
    ax.set(title=title, xlabel="Time from onset (ms)", ylabel="GBO (µV²)")
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])
    ax.legend(handles=ax.lines[:-1], frameon=False, fontsize="small")
    return ax


def plot_model_gbo(result: xr.Dataset, source: str = "cells", ax: Axes | None = None) -> Axes:
    """The model's GBO, of `source` "cells" or "lfp", for each condition whose stimulus is known."""
    ax = axes_or_new(ax)
    for _, one, colour in _conditions(result):
        if stimulus := one["stimulus"].item():
            ax.plot(one["time"], one["model_gbo"].sel(source=source), color=colour, label=literal(stimulus))
    ax.axvline(0, color="grey", lw=0.6)
    title = "Model, per cell" if source == "cells" else "Model, of the LFP"
    ax.set(title=title, xlabel="Time from onset (ms)", ylabel="GBO (mV²)")
    ax.margins(y=0.1)
    ax.legend(handles=ax.lines[:-1], frameon=False, fontsize="small")
    return ax


def plot_spectrum(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The power spectrum by condition, averaged over channels. Grey marks the mains notch."""
    ax = axes_or_new(ax)
    shown = result.sel(frequency=slice(2, 1.1 * GAMMA[1]))
    power = shown["spectrum"].mean("channel").where(shown["peak_ratio"].notnull().any("channel"))
    for name, _, colour in _conditions(shown):
        ax.semilogy(power["frequency"], power.sel(condition=name), color=colour, lw=1)
    for mains in filter(None, np.atleast_1d(result.attrs["mains_hz"])):
        for line in np.arange(mains, 1.1 * GAMMA[1], mains):
            ax.axvspan(line - NEAR_MAINS, line + NEAR_MAINS, color="0.9", lw=0)
    start, end = result.attrs["spectrum_window_ms"]
    ax.set(title=f"Spectrum, {start:.0f} to {end:.0f} ms", xlabel="Frequency (Hz)", ylabel="Power (µV²/Hz)")
    return ax


def plot_peaks(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Power over that of neighbouring bins, in the channel where it is highest, with the peaks marked."""
    ax = axes_or_new(ax)
    for entry, (_, one, colour) in zip(summary(result), _conditions(result), strict=True):
        ratio = one["peak_ratio"].sel(frequency=slice(*GAMMA)).max("channel")
        ax.plot(ratio["frequency"], ratio, color=colour, lw=1)
        for peak in entry["peaks"][:1]:
            place = (peak["frequency_hz"], peak["ratio"])
            text = literal(f"{place[0]:.4g} Hz, {peak['channel']}")
            ax.plot(*place, "v", color=colour)
            ax.annotate(
                text, place, (0, 6), textcoords="offset points", ha="center", color=colour, fontsize="small"
            )
    ax.margins(y=0.12)
    ax.set(title="Spectral peaks, best channel", xlabel="Frequency (Hz)", ylabel="Power / neighbouring bins")
    return ax


def eeg_figure(result: xr.Dataset) -> Figure:
    """The EEG's GBO beside the model's, above the spectrum and its peaks."""
    modelled = "model_gbo" in result
    figure = Figure(figsize=(11, 6.8), layout="constrained")
    axes = figure.subplot_mosaic("AABBCC;DDDEEE" if modelled else "AA;DE")
    plot_gbo(result, axes["A"])
    if modelled:
        plot_model_gbo(result, "cells", axes["B"])
        plot_model_gbo(result, "lfp", axes["C"])
    plot_spectrum(result, axes["D"])
    plot_peaks(result, axes["E"])
    for letter, ax in zip("ABCDE", axes.values(), strict=False):
        ax.set_title(letter, loc="left", fontweight="bold")
        ax.spines[["top", "right"]].set_visible(False)
    return figure
