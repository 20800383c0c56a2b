"""When, and how closely, a trajectory comes back to one of its own states."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynalyze.integration.schemes import Array

_BRISK = 0.7  # of the greatest speed: there steps are short, and a section is crossed squarely


def unwound(offsets: Array, turns: Array | None) -> Array:
    """Differences of states, with each angle's within half a turn. `turns` is 0 for other states."""
    if turns is None or not turns.any():
        return offsets
    return offsets - turns * np.round(offsets / np.where(turns, turns, np.inf))


def hermite(fraction: Array, h: Array, ends: tuple[Array, Array], slopes: tuple[Array, Array]) -> Array:
    """The cubic through both ends of each step, a row for each."""
    s, h, chord = fraction[..., None], h[..., None], ends[1] - ends[0]
    return (
        ends[0] + s * chord + s * (1 - s) * ((1 - s) * (h * slopes[0] - chord) - s * (h * slopes[1] - chord))
    )


def brisk_row(t: Array, x: Array, sizes: Array) -> int:
    """The last row in the later half at which the trajectory moves quickly."""
    first = len(t) // 2
    moves, times = np.diff(x[first:], axis=0) / sizes, np.diff(t[first - 1 :])
    # A reset takes no time, and no trajectory passes the state just after it.
    is_smooth = (times[1:] > 0) & (times[:-1] > 0)
    speeds = np.einsum("ij,ij->i", moves, moves) * is_smooth / (times[1:] ** 2 + 1e-300)
    return first + int(np.flatnonzero(~(speeds < _BRISK**2 * speeds.max()))[-1])


@dataclass(frozen=True)
class Returns:
    """Passages through the plane at right angles to the flow at one state, the latest first.

    `offsets` are from that state, with each state in units of its size.
    """

    times: Array
    offsets: Array

    @cached_property
    def gaps(self) -> Array:
        """How far each passage is from the state."""
        return np.abs(self.offsets).max(axis=1)


def returns(
    t: Array, x: Array, mark: Array, field: Callable[[Array], Array], sizes: Array, turns: Array | None = None
) -> Returns:
    """The passages of the steps (t, x) by `mark`, in the direction of the flow there."""
    normal = field(mark) / sizes**2
    offsets = unwound(x - mark, turns)
    side = offsets @ normal
    steps = np.flatnonzero((side[:-1] < 0) & (side[1:] >= 0) & (t[:-1] < t[1:]))[::-1]
    if not len(steps):
        return Returns(np.empty(0), offsets[:0])
    h, slopes = t[steps + 1] - t[steps], (field(x[steps]), field(x[steps + 1]))
    ends = offsets[steps], offsets[steps] + (x[steps + 1] - x[steps])
    rise = side[steps + 1] - side[steps]
    fraction = -side[steps] / rise
    for _ in range(3):
        fraction = np.clip(fraction - hermite(fraction, h, ends, slopes) @ normal / rise, 0, 1)
    places = hermite(fraction, h, ends, slopes) / sizes
    heading = normal * sizes / np.linalg.norm(normal * sizes)
    return Returns(t[steps] + fraction * h, places - np.outer(places @ heading, heading))
