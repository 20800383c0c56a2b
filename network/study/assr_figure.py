"""Draw the result of `steady_state_series`."""

import math

import xarray as xr
from matplotlib.figure import Figure

from dynalyze.plotting.figures import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, log_height
from network.study import panels
from network.study.assr import CLINICAL_RATE

_COLOURS = {"g_E": (ORANGE, VERMILION, PURPLE), "tau_GABA": (SKY, BLUE, GREEN)}
_LABELS = {"g_E": "$g_E$ = {:g}", "tau_GABA": r"$\tau_\mathrm{{GABA}}$ = {:.3g} ms"}


def _styles(data: xr.Dataset) -> list[dict[str, object]]:
    """The first setting is black, and the others take the colours of what they change."""
    first = data.isel(setting=0)
    base = ", ".join(label.format(float(first[name])) for name, label in _LABELS.items())
    styles: list[dict[str, object]] = [{"color": "black", "label": base, "zorder": 3, "linewidth": 1}]
    used = dict.fromkeys(_COLOURS, 0)
    for index in range(1, data.sizes["setting"]):
        name = "g_E" if data["g_E"][index] != first["g_E"] else "tau_GABA"
        colour, label = _COLOURS[name][used[name] % 3], _LABELS[name].format(float(data[name][index]))
        styles.append({"color": colour, "label": label, "linewidth": 1.5 if name == "g_E" else 2.5})
        used[name] += 1
    return styles


def assr_figure(data: xr.Dataset) -> Figure:
    """For each stimulus: the LFP's power and phase locking against rate, and the thalamic current's power."""
    figure = Figure(figsize=(11.5, 7), layout="constrained")
    axes = figure.subplots(data.sizes["stimulus"], 3, sharex=True, sharey="col")
    rates = data["modulation"]
    for name, (power, locking, thalamic) in zip(data["stimulus"].values, axes, strict=True):
        one = data.sel(stimulus=name)
        for index, style in enumerate(_styles(data)):
            power.plot(rates, one["power"].isel(setting=index), marker="o", markersize=3, **style)
            locking.plot(rates, one["phase_locking"].isel(setting=index), marker="o", markersize=3, **style)
        chance = math.sqrt(math.pi / (4 * data.attrs["trials"]))
        locking.axhline(chance, color="0.5", linestyle=":", label=f"chance for {data.attrs['trials']} trials")
        thalamic.plot(rates, one["thalamic_power"].mean("setting"), "o-", color="0.4", markersize=3)
        power.set(ylabel="LFP power at the rate (mV²)", title=str(name).capitalize())
        if (data["power"] > 0).any():
            log_height(power)
        locking.set(ylabel="Inter-trial phase locking", ylim=(0, 1.05))
        thalamic.set_ylabel("Thalamic power (µA²/cm⁴)")
        panels.from_zero(thalamic)
    for ax in axes.flat if CLINICAL_RATE in rates else ():
        ax.axvline(CLINICAL_RATE, color="0.85", linewidth=1, zorder=0, label=f"{CLINICAL_RATE:g} Hz")
    for ax in axes[-1]:
        ax.set_xlabel("Modulation rate (Hz)")
    title = f"Steady-state response at {data.attrs['level_db']:g} dB SPL, {panels.noise_name(data)}"
    return panels.finish(figure, data, title, list(axes.flat))
