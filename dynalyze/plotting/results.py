"""Bifurcation diagrams and two-parameter curves, in the field's conventions."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dynalyze.bifurcation.contents import Part
from dynalyze.bifurcation.points import Kind, SpecialPoint, rate_unit
from dynalyze.bifurcation.results import Result
from dynalyze.bifurcation.system import Span, checked_span
from dynalyze.continuation.stops import Reason
from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.integration.trajectory import Trajectory
from dynalyze.plotting.figures import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, axes_or_new, literal
from dynalyze.plotting.labels import add_label
from dynalyze.plotting.traces import Mark, Trace, is_period, outline
from dynalyze.plotting.trajectory import axis_label
from dynalyze.symbolic.model import Model

Labels = bool | Mapping[Any, str | None] | Callable[[SpecialPoint], str | None]

DASHES = {"unstable": "--", "subcritical": "--", "unknown": ":", "degenerate": ":"}
_CURVE_COLOURS = {
    "fold": "black",
    "hopf": VERMILION,
    "cycle_fold": BLUE,
    "period_doubling": PURPLE,
    "homoclinic": GREEN,
    "fixed_period": SKY,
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
}


def appearance(trace: Trace) -> tuple[str, str]:
    """A trace's colour, and its words in a legend."""
    part = trace.part
    if part.kind is None:
        colour, what = (BLUE, "orbits") if part.orbits else ("black", "equilibria")
        return colour, f"{what}, stability unknown" if trace.style == "unknown" else f"{trace.style} {what}"
    return _CURVE_COLOURS.get(part.kind, ORANGE), f"{trace.style} {part.kind.label}".strip()


def point_words(point: SpecialPoint) -> str:
    """What a point is called in a figure."""
    is_telling = point.kind is Kind.HOPF and point.criticality
    return f"{point.criticality} Hopf" if is_telling else point.kind.label


def _namer(labels: Labels, marks: Sequence[Mark]) -> Callable[[SpecialPoint], str | None]:
    if callable(labels):
        return labels
    if not isinstance(labels, Mapping):
        return point_words if labels else lambda point: None
    names: dict[object, str | None] = {}
    for key, words in labels.items():
        if isinstance(key, SpecialPoint):
            # The point may come from another computation, such as `locate_hbp`.
            alike = [mark.point for mark in marks if mark.point.kind is key.kind]
            own = min(alike, key=lambda p: (p is not key, abs(p.value - key.value)), default=None)
            if own is None or not math.isclose(
                own.value, key.value, rel_tol=1e-6, abs_tol=1e-9 + 3 * (own.error + key.error)
            ):
                raise DynalyzeError(f"Cannot label {key!r}: it is not among the points drawn.")
            key = own
        elif key not in list(Kind):
            raise DynalyzeError(f"{key!r} is not a kind of point.{suggestion(key, map(str, Kind))}")
        names[key] = words
    return lambda point: names.get(point, names.get(point.kind, point_words(point)))


def _draw_mark(ax: Axes, mark: Mark, words: str | None, has_no_height: bool) -> None:
    if has_no_height:
        ax.axvline(mark.x, color="0.6", linewidth=0.7, zorder=1)
    else:
        face = "white" if mark.point.criticality == "subcritical" else VERMILION
        style: dict = dict(color=VERMILION, markerfacecolor=face, markersize=4.5, linestyle="none", zorder=4)
        ax.plot(
            [mark.x] * len(mark.heights), mark.heights, marker=_MARKERS.get(mark.point.kind, "o"), **style
        )
    if words:
        add_label(ax, mark.x, mark.heights[0], words)


def tame_heights(traces: Sequence[Trace], marks: Sequence[Mark], view: Span | None) -> Span | None:
    """The heights to show between two values of the parameter, less any tail that runs off to infinity.

    None means all of them.
    """
    parts = {id(trace.part): trace.part for trace in traces}.values()
    ends = [(part, row) for part in parts for row in (0, -1) if part.stops[row].reason is Reason.UNBOUNDED]
    if not traces or (view is None and not ends):
        return None
    poles = np.array([part.x[row] for part, row in ends])
    low, high = view or (min(t.x.min() for t in traces), max(t.x.max() for t in traces))
    found = [np.array(mark.heights) for mark in marks if low <= mark.x <= high]
    for x, y in (line for trace in traces for line in trace.lines()):
        found.append(
            y[(x >= low) & (x <= high) & (np.abs(x[:, None] - poles) > 0.03 * (high - low)).all(axis=1)]
        )
        for edge in (edge for edge in (low, high) if (np.abs(edge - poles) > 0.03 * (high - low)).all()):
            i = np.flatnonzero((x[:-1] - edge) * (x[1:] - edge) < 0)
            found.append(y[i] + (y[i + 1] - y[i]) * (edge - x[i]) / (x[i + 1] - x[i]))
    heights = np.concatenate(found)
    heights = heights[np.isfinite(heights)]
    if not (heights.size and np.ptp(heights) > 0):
        return None
    bottom, top, room = float(heights.min()), float(heights.max()), 0.08 * float(np.ptp(heights))
    return max(bottom - room, bottom / 2) if bottom > 0 else bottom - room, top + room


def needs_log_scale(traces: Sequence[Trace]) -> bool:
    """Whether periods differ too much for a linear axis."""
    periods = np.concatenate([side for trace in traces for side in trace.sides])
    return bool(np.nanmax(periods) > 30 * np.nanmin(periods))


def height_label(model: Model, y: str) -> str:
    """The words on the vertical axis."""
    if is_period(model, y) and "t" in model.units:
        return literal(f"period ({model.units['t']})")
    return axis_label(model, y)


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
    color: str | None = None,
    trajectory: Trajectory | None = None,
) -> Axes:
    """Draw a branch, orbits, a curve or a diagram: solid if stable, dashed if not, dotted if unknown.

    Args:
        y: A state, a definition, an expression or "period". Orbits show its minimum and its maximum.
        labels: False for none; a mapping from points or kinds to other words (None for no label); or a
            function of the point.
        xlim, ylim: The view. With `xlim` alone, the height fits what is in view.
        legend: Whether to explain the lines.
        color: One colour for all lines, to tell several results apart.
        trajectory: A simulation to draw with it, such as the full model's on a diagram of `frozen("Ca")`.
    """
    contents = result.contents()
    y = default_height(result.model, contents.parts) if y is None else y
    traces, marks = outline(result, contents, y)
    name, shows_period = _namer(labels, marks), is_period(result.model, y)
    if trajectory is not None and (shows_period or not isinstance(trajectory, Trajectory)):
        raise DynalyzeError(
            "trajectory= takes the result of dz.simulate, and a height other than the period."
        )
    path = None if trajectory is None else (trajectory[result.parameter], trajectory[y])
    view = None if xlim is None else checked_span("xlim", xlim)
    heights = None if ylim is None else checked_span("ylim", ylim)
    ax = axes_or_new(ax)
    explained = set(ax.get_legend_handles_labels()[1])
    for trace in traces:
        colour, words = appearance(trace)
        for line in trace.lines():
            label = None if trace.is_brief or literal(words) in explained else literal(words)
            explained.add(label)
            dashes, width = DASHES.get(trace.style, "-"), 1.1 if trace.style in DASHES else 1.6
            ax.plot(*line, color=color or colour, linestyle=dashes, linewidth=width, label=label)
    for mark in marks:
        is_limit = mark.point.kind in (Kind.SNIC, Kind.HOMOCLINIC)
        _draw_mark(ax, mark, name(mark.point), shows_period and is_limit)
    for trace in traces:
        if labels and trace.part.kind == "fixed_period":
            _label_period(ax, trace)
    if path is not None:
        ax.plot(*path, color=ORANGE, linewidth=0.7, zorder=1.5, label="trajectory")
    if irregular := getattr(result, "irregular", None):
        style: dict = dict(color=PURPLE, label="irregular motion", transform=ax.get_xaxis_transform())
        ax.plot(irregular, np.full(len(irregular), 0.02), "x", markersize=4, **style)
    if shows_period and needs_log_scale(traces):
        ax.set_yscale("log")
    if contents.span:
        ax.update_datalim([(end, 1) for end in contents.span], updatey=False)
    ax.margins(x=0.0 if contents.span else 0.02, y=0.08)
    if view:
        ax.set_xlim(view)
    if heights := heights or (None if path else tame_heights(traces, marks, view)):
        ax.set_ylim(heights)
    ax.set(xlabel=axis_label(result.model, result.parameter), ylabel=height_label(result.model, y))
    ax.spines[["top", "right"]].set_visible(False)
    if legend and explained - {None}:
        ax.legend(frameon=False, fontsize="small", loc="best")
    return ax
