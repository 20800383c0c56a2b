"""Fig. 3: each cell's diagram, the input that the network gave it, its rate, and its synaptic currents."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.system import Span
from dynalyze.neuro.firing import FICurve
from dynalyze.plotting.figures import BLUE, GREEN, ORANGE, literal
from dynalyze.plotting.readings import GAMMA_BAND
from dynalyze.plotting.results import point_words
from network.analysis.tally import LINEAR_WIDTH, UNIT, input_range
from network.simulator.values import Array
from network.study.panels import finish, heard, noise_name, plot_curve

if TYPE_CHECKING:
    from network.study.fig3 import Fig3

COLOURS = {"clean": ORANGE, "noisy": "#7B3294"}
GAMMA: dict[str, Any] = dict(color=GREEN, alpha=0.15, linewidth=0, zorder=0)
_SILENCE = 0.05  # µA/cm²
_MOST_LABELS = 6
_STRIP = 0.35  # of a diagram's height, for the distribution
_ROUND = [step * 10**power for power in range(5) for step in (1, 2, 5)]


def _stretched(view: Span, count: int) -> Array:
    low, high = np.arcsinh(np.divide(view, LINEAR_WIDTH))
    return LINEAR_WIDTH * np.sinh(np.linspace(low, high, count))


def _current_axis(ax: Axes, view: Span) -> None:
    """Linear near 0, where the input lies, and logarithmic towards HBP_R."""
    ax.set_xscale("asinh", linear_width=LINEAR_WIDTH)
    ax.set_xticks([tick for tick in (0, *_ROUND, *np.negative(_ROUND)) if view[0] <= tick <= view[1]])
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}".replace("-", "−")))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xlim(view)


def plot_diagram(result: "Fig3", population: str, ax: Axes, view: Span) -> Axes:
    """The cell's diagram, with HBP_L, HBP_R and the gamma rates, above the input's distribution."""
    diagram, edges = result.diagrams[population], result.edges(population)
    others = [point for point in diagram.key_points if point.kind is not Kind.SNIC]

    def label(point: SpecialPoint) -> str | None:
        for (name, edge), own in zip(edges.items(), result.windows[population], strict=True):
            if diagram.is_same(point, own):
                return rf"$\bf{{HBP_{name[-1]}}}$ = {edge['value']:.4g}" + f"\n{edge['kind']}"
        return point_words(point) if point in others and len(others) <= _MOST_LABELS else None

    diagram.plot(ax, "V", labels=label, xlim=view, legend=False)
    currents = _stretched(view, 3000)
    rates = diagram.fi_curve()(currents)
    is_gamma = (rates >= GAMMA_BAND[0]) & (rates <= GAMMA_BAND[1])
    ax.fill_between(currents, 0, 1, is_gamma.tolist(), transform=ax.get_xaxis_transform(), **GAMMA)
    low, high = ax.get_ylim()
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    ax.set(xlabel="", ylim=(high - 1.1 * (high - low) / (1 - _STRIP), high))
    ax.yaxis.label.set_y((1 + _STRIP) / 2)
    strip = ax.inset_axes((0, 0, 1, _STRIP), sharex=ax, facecolor="none")
    strip.xaxis.set_visible(False)
    strip.spines[["top", "right"]].set_visible(False)
    plot_distribution(result.populations[population], strip, edges["HBP_R"]["value"], view)
    return ax


def plot_distribution(data: xr.Dataset, ax: Axes, right: float, view: Span) -> Axes:
    """The share of cells and time in each class of I_assemble, and in each part of the diagram."""
    edges = np.append(data["level_from"], data["level_to"][-1])
    shares = 100 * data["distribution"]
    # Silence puts much of the time into the classes beside 0, which are cut so as not to flatten the rest.
    is_silent = (edges[:-1] < _SILENCE) & (edges[1:] > -_SILENCE)
    top = 1.05 * float(shares[:, ~is_silent].max()) or 105.0
    for row, (condition, colour) in enumerate(COLOURS.items()):
        share = shares.sel(condition=condition).values
        ax.stairs(np.minimum(share, top), edges, fill=True, color=colour, alpha=0.55, linewidth=0)
        style: dict[str, Any] = dict(color=colour, size="small", weight="bold", va="top")
        if share.max() > top:
            peak = int(share.argmax())
            ax.text(
                edges[peak],
                top * (0.97 - 0.21 * row),
                f"↑{share[share > top].sum():.0f}% ",
                ha="right",
                **style,
            )
        below, inside, above = data["share"].sel(condition=condition).values
        words = f"{condition}: {below:.0%} below, {inside:.0%} inside, {above:.0%} above "
        place = max(right, _stretched(view, 11)[8]), top * (1.4 - 0.21 * row)
        ax.text(*place, words, ha="right", **style)
    ax.set(ylim=(0, 1.4 * top), ylabel="Time (%)")
    ax.locator_params(axis="y", nbins=3)
    return ax


def plot_rates(curve: FICurve, data: xr.Dataset, ax: Axes) -> Axes:
    """The f-I curve, with each network cell's mean rate against its mean input."""
    for values, rates in curve.stretches:
        currents = np.clip(_stretched((values[0], values[-1]), 600), values[0], values[-1])
        alone = FICurve(curve.model, curve.parameter, [(values, rates)], curve.unit, None, None)
        ax.plot(currents, alone(currents), color=BLUE, linewidth=1.6)
    ax.axhspan(*GAMMA_BAND, **GAMMA, label="gamma rates, 30 to 100 Hz")
    for condition, colour in COLOURS.items():
        cells = data.sel(condition=condition)
        ax.scatter(
            cells["mean_i_assemble"], cells["rate"], 9, colour, alpha=0.6, lw=0, zorder=3, clip_on=False
        )
    words = "line: f-I curve of the stable orbits\ndots: each network cell's mean"
    backing = dict(facecolor="white", linewidth=0, pad=1)
    ax.text(
        0.02,
        0.97,
        words,
        transform=ax.transAxes,
        va="top",
        size="small",
        color="0.3",
        bbox=backing,
        zorder=1.5,
    )
    ax.set_yscale("function", functions=(lambda rate: np.sqrt(np.maximum(rate, 0)), np.square))
    ax.set_yticks([0, 10, 30, 100, 200, 400])
    top = 1.1 * max(curve.rates.max(initial=GAMMA_BAND[1]), float(data["rate"].max()))
    ax.set(
        ylim=(0, top), ylabel="Rate (Hz)", xlabel=rf"$I_\mathrm{{assemble}}$ ({UNIT}), compressed away from 0"
    )
    return ax


def plot_current(current: xr.DataArray, ax: Axes, labels: dict[str, str]) -> Axes:
    """A current's mean over the cells, in both conditions."""
    for condition, colour in COLOURS.items():
        plot_curve(current.sel(condition=condition), ax, color=colour, linewidth=0.7, label=labels[condition])
    ax.set_ylabel(f"{str(current.name).upper()}\n({UNIT})")
    return ax


def draw_fig3(result: "Fig3") -> Figure:
    """A column for each population."""
    figure = Figure(figsize=(10.5, 9), layout="constrained")
    grid = figure.subplots(4, 2, height_ratios=[4.2, 2, 1.1, 1.1])
    settings = xr.Dataset(attrs=result.attrs)
    labels = {"clean": "clean", "noisy": literal(f"noisy: {noise_name(settings)}")}
    for (name, data), axes in zip(result.populations.items(), grid.T, strict=True):
        diagram, (left, right) = result.diagrams[name], (point.value for point in result.windows[name])
        low, high = input_range(data)
        view = min(low, left - 2.5), max(high, diagram.span[1])
        plot_diagram(result, name, axes[0], view)
        plot_rates(diagram.fi_curve(), data, axes[1])
        for ax in axes[:2]:
            _current_axis(ax, view)
            for edge in (left, right):
                ax.axvline(edge, color="0.5", linestyle=":", linewidth=0.8, zorder=1)
        plot_current(data["epsc"], axes[2], labels).tick_params(labelbottom=False)
        plot_current(data["ipsc"], axes[3], labels).set_xlabel("Time (s)")
        axes[0].set_title(literal(f"{name}: {diagram.model.name} × {data.sizes['cell']}"))
    figure.align_ylabels()
    return finish(figure, settings, f"The auditory cortex hears {heard(settings)}", [])
