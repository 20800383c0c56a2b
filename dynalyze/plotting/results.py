"""Bifurcation diagrams and two-parameter curves, in the field's conventions."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes

from dynalyze.bifurcation.contents import Contents, Part, is_period
from dynalyze.bifurcation.points import Kind, SpecialPoint, rate_unit
from dynalyze.bifurcation.results import Result
from dynalyze.bifurcation.system import checked_span
from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.integration.trajectory import Trajectory
from dynalyze.plotting.extents import needs_log_scale, tame_heights
from dynalyze.plotting.figures import (
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    axes_or_new,
    line_style,
    literal,
    log_height,
    themed,
)
from dynalyze.plotting.labels import add_label
from dynalyze.plotting.traces import Mark, Spot, Trace, is_at, outline
from dynalyze.plotting.trajectory import axis_label
from dynalyze.symbolic.model import Model

Labels = bool | Literal["all"] | Mapping[Any, str | None] | Callable[[SpecialPoint], str | None]

DASHES = {"unstable": "--", "subcritical": "--", "unknown": ":", "degenerate": ":"}
_CURVE_COLOURS = {
    "fold": "black",
    "hopf": VERMILION,
    "cycle_fold": BLUE,
    "period_doubling": PURPLE,
    "homoclinic": GREEN,
    "snic": "#7B3294",
    "torus": ORANGE,
    "branch": "#8C510A",
    "fixed_period": SKY,
}
SIMULATED = {  # a colour, and words for a legend
    "rest": ("black", "equilibria, simulated"),
    "periodic": (BLUE, "orbits, simulated"),
    "irregular": (PURPLE, "irregular motion"),
}
_MARKERS = {
    Kind.FOLD: "s",
    Kind.CYCLE_FOLD: "s",
    Kind.BRANCH: "D",
    Kind.PERIOD_DOUBLING: "v",
    Kind.TORUS: "p",
    Kind.SNIC: "^",
    Kind.HOMOCLINIC: "^",
    Kind.CORNER: "X",
    Kind.GRAZING: "P",
    Kind.SADDLE_NODE_LOOP: "^",
    Kind.CUSP: "*",
    Kind.CYCLE_CUSP: "*",
    Kind.TRANSVERSE: "D",
}


def appearance(trace: Trace) -> tuple[str, str]:
    """A trace's colour, and its words in a legend."""
    part = trace.part
    if part.kind is None:
        colour, what = (BLUE, "orbits") if part.orbits else ("black", "equilibria")
        return colour, f"{what}, stability unknown" if trace.style == "unknown" else f"{trace.style} {what}"
    return _CURVE_COLOURS.get(part.kind, "#777777"), f"{trace.style} {part.kind.label}".strip()


def point_words(point: SpecialPoint) -> str:
    """What a point is called in a figure."""
    is_telling = point.kind is Kind.HOPF and point.criticality
    return f"{point.criticality} Hopf" if is_telling else point.kind.label


def _namer(labels: Labels, marks: Sequence[Mark]) -> Callable[[SpecialPoint], str | None]:
    if callable(labels):
        return labels
    if isinstance(labels, str) and labels != "all":
        raise DynalyzeError(f'labels takes True, False, "all", a mapping or a function, not {labels!r}.')
    usual = {mark.point: point_words(mark.point) for mark in marks if mark.is_key or labels == "all"}
    if not isinstance(labels, Mapping):
        return usual.get if labels else lambda point: None
    names: dict[object, str | None] = {}
    for key, words in labels.items():
        if isinstance(key, SpecialPoint):
            # The point may come from another computation, such as `locate_hbp`.
            alike = [mark.point for mark in marks if mark.point.kind is key.kind]
            own = min(alike, key=lambda p: (p is not key, abs(p.value - key.value)), default=None)
            if own is None or not is_at(own, key):
                raise DynalyzeError(f"Cannot label {key!r}: it is not among the points drawn.")
            key = own
        elif key not in list(Kind):
            raise DynalyzeError(f"{key!r} is not a kind of point.{suggestion(key, map(str, Kind))}")
        names[key] = words
    return lambda point: names.get(point, names.get(point.kind, usual.get(point)))


def _draw_mark(ax: Axes, mark: Mark, words: str | None, has_no_height: bool) -> None:
    if has_no_height:
        ax.axvline(mark.x, color="0.6", linewidth=0.7, zorder=1)
    else:
        face = themed("white") if mark.point.criticality == "subcritical" else VERMILION
        style: dict = dict(color=VERMILION, markerfacecolor=face, linestyle="none", zorder=4)
        style["markersize"] = 4.5 if mark.is_key or words else 2.5
        ax.plot(
            [mark.x] * len(mark.heights), mark.heights, marker=_MARKERS.get(mark.point.kind, "o"), **style
        )
    if words:
        add_label(ax, mark.x, mark.heights[0], words)


def _draw_spots(ax: Axes, spots: Sequence[Spot], color: str | None) -> None:
    """Rings at the extremes of each. An irregular motion fills the heights between them."""
    for kind, (colour, words) in SIMULATED.items():
        if chosen := [spot for spot in spots if spot.attractor.kind == kind]:
            x, heights = np.array([(spot.x, height) for spot in chosen for height in spot.heights]).T
            style: dict = dict(color=color or themed(colour), zorder=1.8)
            if len(x) > 2 * len(chosen):  # the orbit diagram of a map
                ax.plot(x, heights, ".", markersize=1.2, mew=0, label=words, rasterized=True, **style)
                continue
            ax.plot(x, heights, "o", markersize=3, markerfacecolor="none", mew=0.8, label=words, **style)
            if kind == "irregular":
                ax.vlines(x[::2], heights[::2], heights[1::2], linewidth=0.6, alpha=0.35, **style)


def _draw_regimes(ax: Axes, contents: Contents) -> None:
    """A bar along the foot, where the lines do not show what the model does."""
    for kind, (colour, words) in {
        "irregular": SIMULATED["irregular"],
        "unknown": ("0.6", "regime unknown"),
    }.items():
        if ends := [end for r in contents.regimes if r.kind == kind for end in (r.low, r.high, math.nan)]:
            style: dict = dict(linewidth=3, solid_capstyle="butt", transform=ax.get_xaxis_transform())
            label = None if words in ax.get_legend_handles_labels()[1] else words
            ax.plot(ends, np.full(len(ends), 0.012), color=colour, label=label, **style)


def _add_legend(ax: Axes, is_own_figure: bool) -> None:
    """Below the axes, where it hides nothing, unless the user has laid out the figure."""
    earlier = ax.get_legend()
    if is_own_figure or (earlier and earlier.get_gid() == "below"):
        place: dict = dict(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, borderaxespad=4.3)
        ax.legend(frameon=False, fontsize="small", **place).set_gid("below")
    else:
        ax.legend(edgecolor="none", fontsize="small", loc="best")


def default_height(model: Model, parts: Sequence[Part]) -> str:
    """The second parameter, where two vary, and otherwise the first state."""
    return next((name for part in parts for name in list(part.varied)[1:]), model.states[0])


def _label_period(ax: Axes, trace: Trace) -> None:
    """Name a line of one period by its frequency."""
    period, middle = trace.part.orbits[0].period, len(trace.x) // 2
    factor, unit = rate_unit(trace.part.model)
    words = f"{factor / period:.4g} Hz" if unit == "Hz" else f"period {period:.4g}"
    add_label(ax, trace.x[middle], trace.sides[0][middle], words)


def plot_result(
    result: Result,
    ax: Axes | None = None,
    y: str | None = None,
    *,
    labels: Labels = True,
    xlim: Sequence[float] | None = None,
    ylim: Sequence[float] | None = None,
    legend: bool = True,
    trajectory: Trajectory | None = None,
    **style: Any,
) -> Axes:
    """Draw a branch, orbits, a curve or a diagram: solid if stable, dashed if not, dotted if unknown.

    Args:
        y: A state, a definition, an expression, "period" or "frequency". Orbits show their extremes.
        labels: True for the points that bound regimes; "all"; False for none; a mapping from points or kinds
            to other words (None for no label); or a function of the point.
        xlim, ylim: The view. With `xlim` alone, the height fits what is in view.
        legend: Whether to explain the lines.
        trajectory: A simulation to draw with it, such as the full model's on a diagram of `frozen("Ca")`.
        style: Matplotlib's properties for all lines, such as `color`, `linewidth` or `alpha`.
    """
    contents = result.contents()
    y = default_height(result.model, contents.parts) if y is None else y
    traces, marks, spots = drawn = outline(result, contents, y)
    name, shows_period = _namer(labels, marks), is_period(result.model, y)
    if trajectory is not None and (shows_period or not isinstance(trajectory, Trajectory)):
        raise DynalyzeError(
            "trajectory= takes the result of dz.simulate, and a height other than the period."
        )
    path = None if trajectory is None else (trajectory[result.parameter], trajectory[y])
    view = None if xlim is None else checked_span("xlim", xlim)
    heights = None if ylim is None else checked_span("ylim", ylim)
    color = line_style(style).get("color")
    is_own_figure, ax = ax is None, axes_or_new(ax)
    explained = set(ax.get_legend_handles_labels()[1])
    for trace in traces:
        colour, words = appearance(trace)
        width = 1.1 if trace.style in DASHES else 1.6
        width *= 0.25 if result.model.discrete and trace.part.orbits and trace.style in DASHES else 1
        own = line_style(style, color=colour, linestyle=DASHES.get(trace.style, "-"), linewidth=width)
        words = own.pop("label", literal(words))
        for line in trace.lines():
            label = None if trace.is_brief or words in explained else words
            explained.add(label)
            ax.plot(*line, label=label, **own)
    for mark in marks:
        is_limit = mark.point.kind in (Kind.SNIC, Kind.HOMOCLINIC)
        _draw_mark(ax, mark, name(mark.point), shows_period and y == "period" and is_limit)
    for trace in traces:
        if labels and trace.part.kind == "fixed_period":
            _label_period(ax, trace)
    if path is not None:
        ax.plot(*path, zorder=1.5, label="trajectory", **line_style({}, color=ORANGE, linewidth=0.7))
    _draw_spots(ax, spots, color)
    _draw_regimes(ax, contents)
    if shows_period and y == "period" and needs_log_scale(drawn):
        log_height(ax)
    if contents.span:
        ax.update_datalim([(end, 1) for end in contents.span], updatey=False)
    ax.margins(x=0.0 if contents.span else 0.02, y=0.08)
    if view:
        ax.set_xlim(view)
    if heights := heights or (None if path else tame_heights(drawn, view)):
        ax.set_ylim(heights)
    ax.set(xlabel=axis_label(result.model, result.parameter), ylabel=axis_label(result.model, y))
    ax.spines[["top", "right"]].set_visible(False)
    if legend and ax.get_legend_handles_labels()[1]:
        _add_legend(ax, is_own_figure)
    return ax
