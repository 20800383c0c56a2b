"""The map of the cortex's rhythms."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.tri import Triangulation

from dynalyze.plotting.figures import BLUE, VERMILION
from network.study.claims.conditions import BASE, RAISED
from network.study.rhythm_trial import CLEAN, DRIVES, NOISY, Rhythms
from network.study.rhythms import AXES, Plane

_HERTZ, _SHADE = LogNorm(4, 200), "#f3ddc4"
_LABELS = {"g_E": "g_E (mS/cm²)", "g_I": "g_I (mS/cm²)", "drive": "Drive"}
_MARKS: dict[str, dict] = {
    "a shared rhythm": dict(marker="s", color=_SHADE, ms=11),
    "onset": dict(marker="o", color="0.4", mec="white", ms=7),
    "simulated: rhythm (Hz)": dict(marker="^", color="k", ms=7),
    "simulated: none": dict(marker="^", color="k", mfc="white", ms=7),
    "the cortex's setting": dict(marker="*", color=VERMILION, mec="white", ms=16),
    "beyond the theory": dict(marker="x", color="0.5", ms=6),
}


def _plane(ax: Axes, plane: Plane, found: Mapping[str, xr.Dataset]) -> None:
    """Each axis is even in the steps of its grid."""

    def at(data: xr.Dataset) -> np.ndarray:
        return np.array([_place(name, data[name].values) for name in (plane.x, plane.y)])

    places, sides = at(found["states"]), np.sign(found["states"]["excess"].values)
    ax.plot(*places[:, np.isnan(sides)], ls="", **_MARKS["beyond the theory"])
    if "onsets" in found:
        onsets, frequencies = at(found["onsets"]), found["onsets"]["frequency"].values
        ax.scatter(onsets[0], onsets[1], c=frequencies, norm=_HERTZ, s=50, ec="white", zorder=3)
        places, sides = np.hstack([places, onsets]), np.append(sides, np.zeros(onsets.shape[1]))
    triangles = Triangulation(*places)
    triangles.set_mask(np.isnan(sides)[triangles.triangles].any(axis=1))
    if (sides > 0).any():
        ax.tricontourf(triangles, np.nan_to_num(sides), [1e-9, 2], colors=[_SHADE])
    if "runs" in found:
        for place, frequency in zip(at(found["runs"]).T, found["runs"]["frequency"].values, strict=True):
            mark = _MARKS["simulated: none" if np.isnan(frequency) else "simulated: rhythm (Hz)"]
            ax.plot(*place, zorder=5, **mark)
            if not np.isnan(frequency):
                ax.annotate(f"{frequency:.0f}", place, (5, 4), textcoords="offset points", fontsize=9)
    for name, axis in ((plane.x, ax.xaxis), (plane.y, ax.yaxis)):
        axis.set_ticks(range(len(AXES[name])), [f"{value:g}" for value in AXES[name]])
        axis.set_label_text(_LABELS[name])
    ax.set(title=plane.title, xlim=(-0.3, len(AXES[plane.x]) - 0.5), ylim=(-0.3, len(AXES[plane.y]) - 0.1))
    ax.spines[["top", "right"]].set_visible(False)


def _place(name: str, values: object) -> np.ndarray:
    return np.interp(np.asarray(values, float), AXES[name], np.arange(len(AXES[name])))


def draw_rhythms(result: Rhythms) -> Figure:
    """A panel for each plane."""
    figure, row = pyplot.subplots(1, len(result.planes), figsize=(13, 4.7), layout="constrained")
    axes, g_E = dict(zip(result.planes, row, strict=True)), _place("g_E", result.setting["g_E"])
    for key, ax in axes.items():
        _plane(ax, result.planes[key], result.maps[key])
    for key, words in ((CLEAN, "clean"), (NOISY, "in noise")):
        low, middle, high = _place("drive", result.drives[key])
        axes[DRIVES].plot([-0.15, -0.15], [low, high], color=BLUE, lw=4, solid_capstyle="butt")
        axes[DRIVES].annotate(words, (0, middle), color=BLUE, va="center", fontsize=9)
        for ax, height in ((axes[key], _place("g_I", result.setting["g_I"])), (axes[DRIVES], middle)):
            ax.plot(g_E, height, zorder=4, **_MARKS["the cortex's setting"])
    for g_I in result.trials:
        start, end = ((_place("g_E", g), _place("g_I", g_I) + 0.45) for g in (BASE, RAISED))
        axes[NOISY].annotate("", end, start, arrowprops=dict(arrowstyle="->", color=BLUE, lw=1.5))
        axes[NOISY].annotate("claim 9, tried again", start, (0, 4), textcoords="offset points", color=BLUE)
    ticks = [5, 10, 20, 40, 80, 160]
    bar = figure.colorbar(ScalarMappable(_HERTZ), ax=list(row), label="Frequency at onset (Hz)", pad=0.01)
    bar.set_ticks(ticks, labels=[str(tick) for tick in ticks])
    bar.minorticks_off()
    marks = [Line2D([], [], ls="", **mark) for mark in _MARKS.values()]
    figure.legend(marks, _MARKS, loc="outside upper center", ncols=len(marks), frameon=False)
    return figure
