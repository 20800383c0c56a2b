"""Figures of a network's states: solid where stable, dashed where not, with simulations as dots."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dynalyze.plotting.figures import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, literal
from network.analysis.states.checking import Simulation
from network.analysis.states.results import NetworkCurve, State, States, stabilities

_COLOURS = [VERMILION, BLUE, GREEN, ORANGE, PURPLE, SKY]
_WEIGHTS: dict[str, dict[str, Any]] = {"asynchronous": {"lw": 1.6}, "synchronous": {"lw": 4, "alpha": 0.35}}
_DASHES = {True: "-", False: (0, (3, 2)), None: ":"}
_SHADE = "0.92"


def _lines(ax: Axes, states: States, height: Callable[[State], float], colour: str) -> None:
    for line in states.lines:
        first = 0
        for stable, steps in itertools.groupby(stabilities(line)):
            part = line[first : (first := first + len(list(steps))) + 1]
            x, y = [state.value for state in part], [height(state) for state in part]
            ax.plot(x, y, color=colour, ls=_DASHES[stable], **_WEIGHTS[states.kind])


def _dots(ax: Axes, runs: Sequence[Simulation], height: Callable[[Simulation], Any], colour: str) -> None:
    for run in (run for run in runs if height(run) is not None):
        ax.plot(run.value, height(run), "X" if run.disagreement else "o", color=colour, mec="white", ms=7.5)


def _shade(axes: Sequence[Axes], states: States) -> None:
    """Where states were found, and none is stable."""
    ends = np.unique([state.value for line in states.lines for state in line])
    is_lost = [all(state.stable is False for state in states.near(v) or [State(0, {}, None)])
               for v in (ends[1:] + ends[:-1]) / 2]  # fmt: skip
    for first, last in np.flatnonzero(np.diff([0, *is_lost, 0])).reshape(-1, 2):
        for ax in axes:
            ax.axvspan(ends[first], ends[last], color=_SHADE, lw=0, zorder=0)


def _legend(
    figure: Figure, colours: dict[str, str], found: Sequence[States], runs: Sequence[Simulation]
) -> None:
    entries = {literal(name): Line2D([], [], color=colour, lw=6) for name, colour in colours.items()}
    entries |= {states.kind: Line2D([], [], color="k", **_WEIGHTS[states.kind]) for states in found}
    entries["unstable"] = Line2D([], [], color="k", ls=_DASHES[False])
    if found[0].kind == "asynchronous":
        entries["no stable asynchrony"] = Line2D([], [], color=_SHADE, lw=9)
    for label, marker, is_odd in (("simulated", "o", False), ("simulated, against the theory", "X", True)):
        if any(bool(run.disagreement) == is_odd for run in runs):
            entries[label] = Line2D([], [], color="k", marker=marker, ls="")
    figure.legend(
        entries.values(), entries.keys(), loc="outside upper center", ncols=3, frameon=False, fontsize=9
    )


def _diagram(found: Sequence[States], runs: Sequence[Simulation]) -> Figure:
    has_rhythm = any(run.frequency for run in runs) or any(
        any(p.omega for p in s.points) or (s.lines and s.kind == "synchronous") for s in found
    )
    titles = ["Rate (Hz)", *["Rhythm (Hz)"] * has_rhythm, *["Synchrony"] * bool(runs)]
    size, heights = (6.8, 2.6 + 1.4 * len(titles)), [2, 1, 1][: len(titles)]
    figure, grid = pyplot.subplots(
        len(titles), sharex=True, squeeze=False, figsize=size, height_ratios=heights, layout="constrained"
    )
    axes, rates = dict(zip(titles, grid[:, 0], strict=True)), grid[0, 0]
    names = next((line[0].rates for s in found for line in s.lines), runs[0].rates if runs else {})
    colours = dict(zip(names, itertools.cycle(_COLOURS if len(names) > 1 else [BLUE])))
    for name, colour in colours.items():
        for states in found:
            _lines(rates, states, lambda state, name=name: state.rates[name], colour)  # type: ignore[misc]
        for title, field in [("Rate (Hz)", "rates"), ("Synchrony", "synchrony")] if runs else ():
            _dots(axes[title], runs, lambda run, n=name, f=field: getattr(run, f)[n], colour)  # type: ignore[misc]
    for states in found:
        if states.kind == "asynchronous":
            _shade(list(axes.values()), states)
        elif states.lines:
            _lines(axes["Rhythm (Hz)"], states, lambda state: 1e3 / float(state.period or np.inf), "k")
        for point in states.points:
            levels = list(point.rates.values())
            rates.plot([point.value] * len(levels), levels, "D", color="k", mfc="white", ms=5.5, zorder=4)
            place = point.value, max(levels)
            rates.annotate(point.kind.label, place, (4, 6), textcoords="offset points", fontsize=9)
            if point.frequency:
                axes["Rhythm (Hz)"].plot(point.value, point.frequency, "D", color="k", mfc="white", ms=5.5)
    if has_rhythm:
        _dots(axes["Rhythm (Hz)"], runs, lambda run: run.frequency, "k")
    for title, ax in axes.items():
        ax.set(
            ylabel=title,
            xlim=found[0].span,
            ylim=(0, 1.05 if title == "Synchrony" else 1.08 * ax.get_ylim()[1]),
        )
        ax.spines[["top", "right"]].set_visible(False)
    grid[-1, 0].set_xlabel(literal(found[0].parameter))
    _legend(figure, colours, found, runs)
    return figure


def _curve(curve: NetworkCurve) -> Figure:
    figure, ax = pyplot.subplots(figsize=(6.8, 4.4), layout="constrained")
    x, y = curve[curve.parameter], curve[curve.second]
    ax.plot(x, y, color="k", lw=1.2)
    if np.isfinite(curve.frequencies).all():
        figure.colorbar(ax.scatter(x, y, c=curve.frequencies, s=22, zorder=3), label="Rhythm (Hz)")
    ax.set(xlabel=literal(curve.parameter), ylabel=literal(curve.second))
    ax.set_title(f"The network's {curve.kind.label} curve")
    return figure


def draw(result: Any) -> Figure:
    """A curve, the states of one kind, or a whole diagram."""
    if isinstance(result, NetworkCurve):
        return _curve(result)
    return (
        _diagram([result], []) if isinstance(result, States) else _diagram(result.states, result.simulations)
    )
