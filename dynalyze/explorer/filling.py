"""Solutions between a line's rows, so that there is one near wherever the line is clicked."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dynalyze.bifurcation.contents import Part
from dynalyze.bifurcation.system import Span
from dynalyze.continuation.problem import Array
from dynalyze.errors import DynalyzeError
from dynalyze.plotting.traces import sides_of

MAX_ADDED = 600  # solutions that are computed for one page
_GAP = 0.01  # of the chart's width: the nearest solution is then within about four pixels
_ASPECT = 0.5  # the chart's height over its width
_VERTICAL = 1e-6  # of the width: on a narrower step the parameter does not tell solutions apart


def _with_rows(part: Part, places: Sequence[int], found: Sequence[Any]) -> Part:
    """The line with each solution put before the row of its place."""

    def merged(old: Any, new: Sequence[Any]) -> list[Any]:
        rows = list(old)
        for place, item in reversed(list(zip(places, new, strict=True))):
            rows.insert(place, item)
        return rows

    changes: dict[str, Any] = {
        "varied": {part.parameter: np.array(merged(part.x, [each.value for each in found]))},
        "stable": merged(part.stable, [each.stable for each in found]),
    }
    if part.orbits:
        changes["orbits"] = merged(part.orbits, found)
        changes["periods"] = np.array([orbit.period for orbit in changes["orbits"]])
    else:
        states = [[each.state[name] for name in part.model.states] for each in found]
        changes["states"] = np.array(merged(part.states, states))
        changes["eigenvalues"] = merged(part.eigenvalues, [each.eigenvalues for each in found])
    return replace(part, **changes)


def _gaps(part: Part, y: str, width: float, heights: Span) -> Array:
    """The length of each step on the chart, or 0 where it cannot be split."""
    across = np.abs(np.diff(part.x)) / width
    up = np.abs(np.diff(np.clip(sides_of(part, y), *heights))).max(axis=0) / ((heights[1] - heights[0]) or 1)
    return np.where(across > _VERTICAL, np.hypot(across, _ASPECT * up), 0.0)


def _halved(part: Part, gaps: Array, longest: float, room: int) -> tuple[Part, int]:
    """Split the steps over this length. Also returns the number of solutions that it took."""
    assert part.at
    new: dict[int, Any] = {}
    work = 0
    for step in np.flatnonzero(gaps > longest):
        if step in new or work >= room:
            continue
        value = float(part.x[step : step + 2].mean())
        crossed = np.flatnonzero((part.x[:-1] - value) * (part.x[1:] - value) < 0)
        work += len(crossed)
        try:
            found = part.at(value)
        except DynalyzeError:  # the step's ends can still be chosen
            continue
        if len(found) >= len(crossed) and value not in part.x:
            for other, solution in zip(crossed, found, strict=False):
                fraction = (value - part.x[other]) / (part.x[other + 1] - part.x[other])
                if gaps[other] > longest and abs(fraction - 0.5) < 0.25:
                    new.setdefault(other, solution)
    steps = sorted(new)
    return _with_rows(part, [step + 1 for step in steps], [new[step] for step in steps]), work


def filled(parts: Sequence[Part], y: str, width: float, heights: Span) -> list[Part]:
    """The lines with their long steps split, the longest first, on a chart of `y` with this extent."""
    parts, room = list(parts), MAX_ADDED
    for longest in _GAP * np.array([32, 16, 8, 4, 2, 1, 1]):
        for number, part in enumerate(parts):
            if part.at and len(part) > 1 and room > 0:
                parts[number], work = _halved(part, _gaps(part, y, width, heights), longest, room)
                room -= work
    return parts
