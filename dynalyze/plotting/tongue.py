"""An Arnold tongue: the simulated map, the continued edges, and the prediction for weak forcing."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from dynalyze.plotting.figures import GREEN, ORANGE, PURPLE, SKY, VERMILION, axes_or_new, line_style, literal
from dynalyze.plotting.trajectory import axis_label

if TYPE_CHECKING:
    from dynalyze.neuro.tongue import Tongue

_OTHER_TONGUES = (ORANGE, GREEN, PURPLE)


def _draw_map(tongue: "Tongue", ax: Axes) -> list[Patch]:
    """Colour the chosen tongue and the largest others, and return their keys."""
    found = tongue.map
    spikes, cycles = (np.nan_to_num(found[name].values).astype(int) for name in ("spikes", "cycles"))
    counts = Counter(zip(spikes[cycles > 0].tolist(), cycles[cycles > 0].tolist(), strict=True))
    others = [ratio for ratio, _ in counts.most_common() if ratio != tongue.ratio]
    classes: list[tuple[str, Any, Any]] = [
        ("not locked", "white", cycles == 0),
        ("no spikes", "0.55", found["ratio"].values == 0),
        ("other ratios", "0.85", cycles > 0),
        *(
            (f"{p}:{q} locked", to_rgba(colour, 0.55), (spikes == p) & (cycles == q))
            for (p, q), colour in zip([tongue.ratio, *others], [SKY, *_OTHER_TONGUES], strict=False)
        ),
        ("failed", "black", found["failure"].values != ""),
    ]
    chosen = np.zeros(spikes.shape, int)
    for number, (_, _, where) in enumerate(classes):
        chosen[where] = number
    image = np.array([to_rgba(colour) for _, colour, _ in classes])[chosen]
    ax.pcolormesh(found[tongue.forcing.frequency].values, found[tongue.forcing.amplitude].values, image)
    return [
        Patch(facecolor=classes[number][1], edgecolor="0.6", linewidth=0.5, label=classes[number][0])
        for number in np.unique(chosen)
    ]


def plot_tongue(tongue: "Tongue", ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a tongue over the frequency and amplitude of the forcing."""
    ax, forcing = axes_or_new(ax), tongue.forcing
    keys = _draw_map(tongue, ax)
    across, (bottom, top) = ax.get_xlim(), ax.get_ylim()
    for edge in tongue.edges:
        colour = "0" if edge.kind == "cycle_fold" else PURPLE
        ax.plot(
            *edge.values.T,
            label=f"continued {edge.kind.label}",
            **line_style(style, color=colour, linewidth=1.6),
        )
    if tongue.tip is not None and tongue.slopes is not None:
        left, right = tongue.tip + tongue.slopes * top
        words = "from the phase response"
        ax.plot([left, tongue.tip, right], [top, 0, top], "--", color=VERMILION, linewidth=1.1, label=words)
    lines = {label: line for line, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    ax.legend(
        handles=[*keys, *lines.values()],
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
    )
    ax.set(xlim=across, ylim=(0 if bottom < 0.15 * top else bottom, top))
    ax.set(
        xlabel=axis_label(forcing.model, forcing.frequency),
        ylabel=axis_label(forcing.model, forcing.amplitude),
    )
    ax.set_title(literal(tongue.title))
    return ax
