"""A phase plane: flow in grey, a colour for each nullcline, and filled marks for stable equilibria."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dynalyze.bifurcation.phase_plane import PhasePlane
from dynalyze.integration.trajectory import Trajectory
from dynalyze.plotting.figures import BLUE, GREEN, ORANGE, PURPLE, VERMILION, axes_or_new, line_style, themed
from dynalyze.plotting.trajectory import axis_label

_MARKERS = {"node": "s", "focus": "o", "saddle": "X", "centre": "o", "degenerate": "D"}
_FILLS = {True: "black", False: "white", None: "0.6"}


def plot_phase_plane(
    plane: PhasePlane, *trajectories: Trajectory, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the plane and any trajectories, whose resets are dotted. `style` is that of the nullclines."""
    line_style(style)
    ax, (x, y) = axes_or_new(ax), plane.model.states
    # Directions are drawn in the axes' own coordinates, where the states' units do not matter.
    with np.errstate(all="ignore"):
        flow = plane.flow / [np.ptp(plane.x), np.ptp(plane.y)]
        u, v = np.ma.masked_invalid(flow / np.hypot(*flow.T).T[..., None]).transpose(2, 0, 1)
    side = np.linspace(0, 1, len(plane.x))
    ax.streamplot(
        side, side, u, v, color="0.78", linewidth=0.6, arrowsize=0.7, zorder=0, transform=ax.transAxes
    )
    curves = [
        (plane.nullclines[x], f"d{x}/dt = 0", BLUE, "-"),
        (plane.nullclines[y], f"d{y}/dt = 0", VERMILION, "-"),
        (plane.thresholds, "threshold", "0.3", "--"),
    ]
    for pieces, label, colour, dashes in curves:
        for piece in pieces:
            ax.plot(*piece.T, **line_style(style, color=colour, linestyle=dashes, linewidth=1.7, label=label))
    for kind, colour in {"stable": PURPLE, "unstable": ORANGE}.items():
        for piece in plane.manifolds.get(kind, ()):
            ax.plot(*piece.T, label=f"{kind} manifold", **line_style({}, color=colour, linewidth=1.1))
    for run in trajectories:
        path, jumps = np.column_stack([run[x], run[y]]), np.flatnonzero(np.diff(run.t) == 0)
        ax.plot(
            *np.insert(path, jumps + 1, np.nan, axis=0).T,
            label="trajectory",
            **line_style({}, color=GREEN, linewidth=1.1),
        )
        resets = np.stack([path[jumps], path[jumps + 1], np.nan * path[jumps]], axis=1)
        ax.plot(*resets.reshape(-1, 2).T, ":", color=GREEN, linewidth=0.9)
    for point in plane.equilibria:
        marker, fill = _MARKERS[point.kind], themed(_FILLS[point.stable])
        ax.plot(
            *point.state.values(), marker, color=themed("black"), mfc=fill, ms=8, zorder=5, label=point.label
        )
    ax.set(xlim=plane.x[[0, -1]], ylim=plane.y[[0, -1]])
    ax.set(xlabel=axis_label(plane.model, x), ylabel=axis_label(plane.model, y))
    handles, labels = ax.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        ax.legend(entries.values(), entries.keys(), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
