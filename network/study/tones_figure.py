"""Draw the result of `tone_series`."""

import xarray as xr
from matplotlib.figure import Figure

from network.study import panels
from network.study.tones import NOISE


def tones_figure(data: xr.Dataset) -> Figure:
    """Fig. 5: the GBO of each sound, and its maximum against frequency beside the thalamic current's."""
    figure, stack, (maximum, thalamic) = panels.stack_and_grid(data.sizes["sound"], 2, 1)
    panels.plot_gbo_stack(data["gbo"].isel(seed=0), list(data["sound"].values), stack)
    for ax in stack:
        ax.axvspan(data.attrs["onset"] / 1000, data.attrs["offset"] / 1000, color="0.94", zorder=0)
    tones, noise = data.drop_sel(sound=NOISE), data.sel(sound=NOISE)
    panels.plot_sources(tones["gbo_maximum"], "frequency", maximum)
    for source, colour in panels.SOURCE_COLOURS.items():
        maximum.axhline(float(noise["gbo_maximum"].sel(source=source).mean()), color=colour, linestyle="--")
    panels.plot_trend(tones["thalamic_maximum"], "frequency", thalamic)
    thalamic.axhline(float(noise["thalamic_maximum"].mean()), color="black", linestyle="--", label="noise")
    panels.from_zero(thalamic)
    maximum.set(xlabel="Frequency of the tone (Hz)", ylabel="GBO maximum (mV²)")
    thalamic.set(xlabel="Frequency of the tone (Hz)", ylabel="Thalamic maximum (µA/cm²)")
    title = f"Tones and {panels.noise_name(data)} at {data.attrs['level_db']:g} dB SPL"
    return panels.finish(figure, data, title, [stack[0], maximum, thalamic], columns=2)
