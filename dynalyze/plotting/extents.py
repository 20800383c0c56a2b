"""How much of a result's heights a figure shows, and on what scale."""

import numpy as np

from dynalyze.bifurcation.system import Span
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Reason
from dynalyze.plotting.traces import Outline

_TAIL = 0.03  # of the range: this near a pole, heights do not count towards the view
_DWARFS = 30  # times: heights this much larger leave the others no room on a linear axis


def _poles(drawn: Outline) -> list[float]:
    """The values of the parameter at which heights run off to infinity."""
    parts = dict.fromkeys(trace.part for trace in drawn.traces)
    poles = [part.x[row] for part in parts for row in (0, -1) if part.stops[row].reason is Reason.UNBOUNDED]
    x, heights = drawn.places()
    for end in (x.min(), x.max()) if x.size else ():
        reach = _TAIL * np.ptp(x)
        rest = heights[(np.abs(x - end) > reach) & np.isfinite(heights)]
        is_eventless = all(abs(mark.x - end) > reach for mark in drawn.marks)
        if is_eventless and rest.size and np.nanmax(heights) - np.nanmin(heights) > _DWARFS * np.ptp(rest):
            poles.append(end)
    return poles


def tame_heights(drawn: Outline, view: Span | None) -> Span | None:
    """The heights to show between two values of the parameter, less any tail that runs off to infinity.

    None means all of them.
    """
    traces, marks, spots = drawn
    poles = np.array(_poles(drawn))
    if view is None and not poles.size:
        return None
    low, high = view or (drawn.places()[0].min(), drawn.places()[0].max())
    found = [np.array(mark.heights) for mark in marks if low <= mark.x <= high]

    def counts(x: Array) -> np.ndarray:
        return (x >= low) & (x <= high) & (np.abs(x[:, None] - poles) > _TAIL * (high - low)).all(axis=1)

    found += [np.array(spot.heights) for spot in spots if counts(np.array([spot.x]))]
    for x, y in (line for trace in traces for line in trace.lines()):
        found.append(y[counts(x)])
        for edge in np.array([low, high])[counts(np.array([low, high]))]:
            i = np.flatnonzero((x[:-1] - edge) * (x[1:] - edge) < 0)
            found.append(y[i] + (y[i + 1] - y[i]) * (edge - x[i]) / (x[i + 1] - x[i]))
    heights = np.concatenate([np.empty(0), *found])
    heights = heights[np.isfinite(heights)]
    if not (heights.size and np.ptp(heights) > 0):
        return None
    bottom, top, room = float(heights.min()), float(heights.max()), 0.08 * float(np.ptp(heights))
    return max(bottom - room, bottom / 2) if bottom > 0 else bottom - room, top + room


def needs_log_scale(drawn: Outline) -> bool:
    """Whether periods differ too much for a linear axis."""
    periods = drawn.places()[1]
    return bool(np.nanmax(periods) > _DWARFS * np.nanmin(periods))
