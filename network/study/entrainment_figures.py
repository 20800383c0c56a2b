"""The figures of the entrainment experiments."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dynalyze.plotting.figures import BLUE, GREEN, VERMILION, literal
from network.study.entrainment import Entrainment

_COLOURS = {"in phase": BLUE, "out of phase": VERMILION}
_KINDS = {"none": "0.35", "attended": GREEN, "greedy": BLUE}


def entrainment_figure(result: Entrainment) -> Figure:
    """The traces, the counts in and out of phase over frequency, and the count against phase."""
    figure = Figure(figsize=(10, 8.5), layout="constrained")
    rows = [["I", "I"], *([name] * 2 for name in _COLOURS), ["frequency", "phase"]]
    axes = figure.subplot_mosaic(rows, height_ratios=[0.7, 1, 1, 1.7])  # type: ignore[arg-type]
    silent = result.traces["no oscillation"]
    silent.plot("I", ax=axes["I"]).set_xlabel("")
    axes["I"].lines[0].set_color("0.35")
    parameters = result.traces["in phase"].model.parameters
    for (name, colour), counts in zip(_COLOURS.items(), result.by_frequency["count"].T, strict=True):
        run, ax = result.traces[name], axes[name]
        run.plot("v", ax=ax).lines[0].set_color(colour)
        ax.plot(run.t, run["v_rest + oscillation"], color="0.6", linewidth=0.9, zorder=0)
        ax.axhline(parameters["v_th"], color="0.3", linestyle="--", linewidth=0.7)
        ax.set_title(f"{name.capitalize()}: {len(run.spike_times)} spikes", loc="left", fontsize="medium")
        label = f"{name}, mean {float(counts.mean()):.2f}"
        axes["frequency"].plot(counts["frequency"], counts, "o-", color=colour, markersize=4, label=label)
    axes["in phase"].set_xlabel("")
    axes["in phase"].set_title("grey: rest + oscillation", loc="right", fontsize="small", color="0.4")
    by_phase = result.by_phase["count"][0]
    axes["phase"].plot(by_phase["phase"], by_phase, color="black", drawstyle="steps-mid")
    axes["phase"].set_xticks(np.pi * np.arange(5) / 2, ["0", "π/2", "π", "3π/2", "2π"])
    axes["phase"].set_xlabel(f"Phase b of the {parameters['f']:g} Hz oscillation")
    axes["frequency"].set_xlabel("Frequency of the oscillation (Hz)")
    axes["phase"].sharey(axes["frequency"])
    for ax in (axes["frequency"], axes["phase"]):
        ax.axhline(len(silent.spike_times), color="0.5", linestyle=":", label="no oscillation")
        ax.set_ylabel("Spikes")
    axes["frequency"].legend(frameon=False)
    scheme = ", by the slides' Euler scheme" if result.by_phase.attrs["scheme"] == "slides" else ""
    figure.suptitle(literal(f"PL-LIF neuron: {result.stimulus.name}{scheme}"))
    return figure


def decoding_figure(decoding: xr.Dataset) -> Figure:
    """The first trial's spike counts, and the accuracies beside the published ones."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    trial, scores = figure.subplots(1, 2, width_ratios=[1.6, 1])
    for number, (kind, colour) in enumerate(_KINDS.items()):
        counts = decoding["counts"].sel(kind=kind) + 0.05 * (number - 1)  # so that equal counts all show
        trial.plot(counts["preferred"], counts, color=colour, drawstyle="steps-mid", label=kind)
    attended, *others = decoding["pitches"].values
    place = {"transform": trial.get_xaxis_transform(), "clip_on": False, "color": "black"}
    trial.plot(attended, 1.03, "v", label="attended pitch", **place)
    trial.plot(others, [1.03] * len(others), "v", mfc="white", label="distractor", **place)
    trial.set(xlabel="Preferred frequency (kHz)", ylabel="Spikes in the first trial")
    accuracy, low, high, published = (
        100 * decoding[n].values for n in ("accuracy", "low", "high", "published")
    )
    errors = np.abs([accuracy - low, high - accuracy])
    scores.bar(list(_KINDS), accuracy, 0.6, yerr=errors, color=list(_KINDS.values()), alpha=0.6, capsize=4)
    scores.plot(list(_KINDS), published, "D", color=VERMILION, label="published")
    scores.axhline(100 * decoding.attrs["chance"], color="0.3", linestyle=":", label="chance")
    scores.set(ylabel="Attended pitch decoded (%, 95% interval)", xlabel="Entrainment", ylim=(0, 100))
    figure.legend(loc="outside lower center", ncols=7, frameon=False)
    return figure
