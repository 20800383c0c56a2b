"""Labels that keep clear of each other. They are placed at each drawing, so zooming and resizing are safe."""

from collections import Counter

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import LineCollection
from matplotlib.text import Annotation
from matplotlib.transforms import IdentityTransform

from dynalyze.continuation.problem import Array

# Lengths are in points.
_SAME_PLACE, _PADDING, _LONGEST_WITHOUT_LEADER, _CELL = 16.0, 1.5, 9.0, 2.0
_GAPS = np.array([4, 7, 12, 18, 26, 36, 50, 70, 95, 125, 160, 200])
_ANGLES = np.radians(45 + np.arange(24) * 15)
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


def _overlaps(boxes: Array, others: Array) -> np.ndarray:
    """Boxes are rows of (left, bottom, right, top)."""
    a, b = boxes[:, None], others[None]
    return np.asarray(((a[..., :2] < b[..., 2:]) & (b[..., :2] < a[..., 2:])).all(axis=-1).any(axis=-1))


class _Ink:
    """Where the axes' lines run, as a table of sums from which the ink in any box is read at once."""

    def __init__(self, ax: Axes, cell: float) -> None:
        self.origin, self.cell = ax.bbox.min, cell
        self.shape = np.ceil(np.divide(ax.bbox.size, cell)).astype(int) + 1
        grid = np.zeros(self.shape)
        for line in ax.lines:
            xy = (line.get_transform().transform(line.get_xydata()) - self.origin) / cell
            xy = np.clip(xy[np.isfinite(xy).all(axis=1)], -self.shape, 2 * self.shape)
            if len(xy) > 1 and line.get_linestyle() != "None":
                length = np.append(0, np.cumsum(np.hypot(*np.diff(xy, axis=0).T)))
                even = np.linspace(0, length[-1], min(int(length[-1]) + 2, 100_000))
                xy = np.column_stack([np.interp(even, length, column) for column in xy.T])
            i, j = xy[((xy >= 0) & (xy < self.shape)).all(axis=1)].astype(int).T
            grid[i, j] = np.maximum(grid[i, j], 1.0 if line.get_linewidth() >= 1 else 0.1)
        self.sums = np.pad(grid.cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))

    def within(self, boxes: Array) -> Array:
        cells = (boxes.reshape(-1, 2, 2) - self.origin) / self.cell + [[0], [1]]
        left, bottom, right, top = np.clip(cells, 0, self.shape).astype(int).reshape(-1, 4).T
        sums = self.sums
        return sums[right, top] - sums[left, top] - sums[right, bottom] + sums[left, bottom]


class _Placer(Artist):
    """Drawn before the labels of its axes: it moves them, and draws a leader to each that is far away."""

    def __init__(self) -> None:
        super().__init__()
        self.labels: list[tuple[Annotation, str]] = []
        self.set(zorder=2.9, in_layout=False)

    def _in_view(self, ax: Axes, point: float) -> list[tuple[Annotation, Array]]:
        """Labels with the same words at the same place become one, with a count."""
        shown: list[tuple[Annotation, str, Array]] = []
        counts: Counter[Annotation] = Counter()
        for label, words in self.labels:
            label.set_visible(False)
            anchor = ax.transData.transform(label.xy)
            if label.axes is ax and ax.bbox.padded(1).contains(*anchor):
                twins = (
                    l for l, w, a in shown if w == words and np.hypot(*(a - anchor)) < _SAME_PLACE * point
                )
                first = next(twins, label)
                # One point that ends two curves is not two points.
                counts[first] += first is label or not np.allclose(first.xy, label.xy, rtol=1e-9, atol=0)
                if first is label:
                    shown.append((label, words, anchor))
        for label, words, _ in shown:
            label.set_text(words if counts[label] == 1 else f"{words} ×{counts[label]}")
        return [(label, anchor) for label, _, anchor in shown]

    def draw(self, renderer: RendererBase) -> None:
        ax = self.axes
        assert isinstance(ax, Axes)
        point = float(renderer.points_to_pixels(1.0))  # type: ignore[arg-type]
        shown = self._in_view(ax, point)
        others = [a for a in (*ax.texts, ax.get_legend(), *ax.child_axes) if a and a.get_visible()]
        taken = [np.array(artist.get_window_extent(renderer).extents) for artist in others]
        taken += [np.concatenate([anchor - 3 * point, anchor + 3 * point]) for _, anchor in shown]
        ink, leaders = _Ink(ax, _CELL * point), []
        gaps, directions = np.repeat(_GAPS, len(_ANGLES)), np.tile(_DIRECTIONS, (len(_GAPS), 1))
        for label, anchor in shown:
            label.set_visible(True)
            half = np.array(label.get_window_extent(renderer).size) / 2 + _PADDING * point
            tips = anchor + directions * gaps[:, None] * point
            centres = tips + half * np.clip(2 * directions, -1, 1)
            boxes = np.hstack([centres - half, centres + half])
            is_inside = ((boxes[:, :2] >= ax.bbox.min) & (boxes[:, 2:] <= ax.bbox.max)).all(axis=1)
            is_free = is_inside & ~_overlaps(boxes, np.array(taken))
            if not is_free.any():
                label.set_visible(False)
                continue
            cost = gaps + 5 * ink.within(boxes) + 8 * (gaps > _LONGEST_WITHOUT_LEADER)
            for fraction in (0.4, 0.6, 0.8):  # a leader should not run through another label
                on_leader = np.tile(anchor + fraction * (tips - anchor), 2)
                cost += 10 * (_overlaps(on_leader, np.array(taken)) & (gaps > _LONGEST_WITHOUT_LEADER))
            best = int(np.argmin(np.where(is_free, cost, np.inf)))
            label.xyann = tuple((centres[best] - anchor) / point)
            taken.append(boxes[best])
            if gaps[best] > _LONGEST_WITHOUT_LEADER:
                leaders.append([anchor, tips[best]])
        lines = LineCollection(leaders, colors="0.45", linewidths=0.5, transform=IdentityTransform())
        lines.set_figure(ax.figure)
        lines.draw(renderer)


def add_label(ax: Axes, x: float, y: float, words: str) -> None:
    """Label a place. The label avoids other labels, the legend and, where it can, the lines."""
    placer = next((artist for artist in ax.artists if isinstance(artist, _Placer)), None)
    if placer is None:
        ax.add_artist(placer := _Placer())
    style: dict = dict(ha="center", va="center", fontsize="small", zorder=6, annotation_clip=False)
    label = ax.annotate(words, (x, y), (0, 9), textcoords="offset points", in_layout=False, **style)
    placer.labels.append((label, words))
