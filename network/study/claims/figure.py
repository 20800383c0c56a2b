"""Draw the trends on which the verdicts rest."""

from matplotlib.figure import Figure

from network.study import panels
from network.study.claims.conditions import BASE, MASKING
from network.study.claims.report import Claims


def claims_figure(claims: Claims) -> Figure:
    """Gamma, entropy and input against noise, then against g_E. A band spans the recordings and seeds."""
    figure = Figure(figsize=(11.5, 7), layout="constrained")
    axes = figure.subplots(2, 3)
    speech = claims.data["speech"].to_dataset().drop_dims("bin").sel(population="E")
    series = {
        "noise_db": speech.isel(condition=(speech["g_E"] == BASE) & speech["noise_db"].notnull()),
        "g_E": speech.isel(condition=speech["noise_db"] == MASKING),
    }
    for (x, runs), (maximum, entropy, last) in zip(series.items(), axes, strict=True):
        for reading, line in zip(runs["weights"].values, ("-", "--"), strict=False):
            one = runs.sel(weights=reading)
            for source, colour in panels.SOURCE_COLOURS.items():
                style = {"linestyle": line, "label": f"GBO {panels.SOURCE_LABELS[source]}, {reading} weights"}
                panels.plot_trend(one["gbo_maximum"].sel(source=source), x, maximum, colour, **style)
                panels.plot_trend(one["entropy"].sel(source=source), x, entropy, colour, **style)
            panels.plot_trend(
                one["driven_rate" if x == "g_E" else "thalamic_maximum"], x, last, linestyle=line
            )
        third = "E rate under drive (Hz)" if x == "g_E" else "Thalamic maximum (µA/cm²)"
        for ax, label in ((maximum, "GBO maximum (mV²)"), (entropy, "Peak entropy (bits)"), (last, third)):
            across = f"{panels.G_E}, in {MASKING:g} dB of noise" if x == "g_E" else panels.NOISE_LEVEL
            ax.set(xlabel=across, ylabel=label)
            panels.from_zero(ax)
    data = claims.data.to_dataset()
    sounds = speech["sound"].values
    heard = sounds[0] if len(sounds) == 1 else f"{len(sounds)} recordings"
    title = f"The paper's trends: {heard}, {speech.sizes['seed']} seeds, {panels.noise_name(data)}"
    return panels.finish(figure, data, title, list(axes.flat), columns=2)
