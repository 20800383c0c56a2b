"""When, and how closely, a trajectory comes back to one of its own states."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dynalyze.compile.compiled import compiled, inner
from dynalyze.linalg.basics import Array, Indices

_BRISK = 0.7  # of the greatest speed: there steps are short, and a section is crossed squarely


def unwound(offsets: Array, turns: Array | None) -> Array:
    """Differences of states, with each angle's within half a turn. `turns` is 0 for other states."""
    if turns is None or not turns.any():
        return offsets
    return offsets - turns * np.round(offsets / np.where(turns, turns, np.inf))


def hermite(s: Any, h: Any, ends: tuple[Any, Any], slopes: tuple[Any, Any]) -> Any:
    """The cubic through both ends of a step of length h, at the fraction s."""
    chord = ends[1] - ends[0]
    return (
        ends[0] + s * chord + s * (1 - s) * ((1 - s) * (h * slopes[0] - chord) - s * (h * slopes[1] - chord))
    )


_hermite = inner(hermite)


@inner
def _squared_speed(t: Array, x: Array, sizes: Array, row: int) -> float:
    # A reset takes no time, and no trajectory passes the state just after it.
    total = 0.0
    for r in range(len(sizes) if t[row - 1] < t[row] < t[row + 1] else 0):
        total += ((x[row + 1, r] - x[row, r]) / sizes[r]) ** 2
    return total / ((t[row + 1] - t[row]) ** 2 + 1e-300)


@compiled
def brisk_row(t: Array, x: Array, sizes: Array) -> int:
    """The last row in the later half at which the trajectory moves quickly."""
    greatest, found = 0.0, len(t) // 2
    for row in range(max(len(t) // 2, 1), len(t) - 1):
        speed = _squared_speed(t, x, sizes, row)
        greatest = max(greatest, speed)
        if not speed < _BRISK**2 * greatest:
            found = row
    return found


class Returns(NamedTuple):
    """Passages through the plane at right angles to the flow at one state, the latest first.

    `offsets` are from that state, with each state in units of its size, and `gaps` their largest entries.
    """

    times: Array
    offsets: Array
    gaps: Array


@inner
def _offset(x: float, mark: float, turn: float) -> float:
    return x - mark - turn * round((x - mark) / turn) if turn else x - mark


@compiled
def _crossed(t: Array, x: Array, mark: Array, normal: Array, turns: Array, steps: Indices) -> int:
    count, after = 0, math.nan
    for row in range(len(t) - 1, -1, -1):
        side = 0.0
        for r in range(len(mark)):
            side += _offset(x[row, r], mark[r], turns[r]) * normal[r]
        if side < 0 <= after and t[row] < t[row + 1]:
            steps[count, 0], steps[count, 1], count = row, row + 1, count + 1
        after = side
    return count


@compiled
def _locate(
    t: Array, x: Array, f: Array, mark: Array, normal: Array, sizes: Array, turns: Array, out: Returns
) -> None:
    """The first three have both ends of each step."""
    for k in range(len(t)):
        h, side, rise, first, last, square = t[k, 1] - t[k, 0], 0.0, 0.0, 0.0, 0.0, 0.0
        for r in range(len(mark)):
            side += _offset(x[k, 0, r], mark[r], turns[r]) * normal[r]
            rise, square = rise + (x[k, 1, r] - x[k, 0, r]) * normal[r], square + (normal[r] * sizes[r]) ** 2
            first, last = first + f[k, 0, r] * normal[r], last + f[k, 1, r] * normal[r]
        s = 0.0
        for _ in range(4):
            s = min(max(s - _hermite(s, h, (side, side + rise), (first, last)) / rise, 0.0), 1.0)
        miss = _hermite(s, h, (side, side + rise), (first, last)) / square
        out.times[k], out.gaps[k] = t[k, 0] + s * h, 0.0
        for r in range(len(mark)):
            start = _offset(x[k, 0, r], mark[r], turns[r])
            place = _hermite(s, h, (start, start + x[k, 1, r] - x[k, 0, r]), (f[k, 0, r], f[k, 1, r]))
            out.offsets[k, r] = place / sizes[r] - miss * normal[r] * sizes[r]
            if not abs(out.offsets[k, r]) <= out.gaps[k]:
                out.gaps[k] = abs(out.offsets[k, r])


def returns(
    t: Array, x: Array, mark: Array, field: Callable[[Array], Array], sizes: Array, turns: Array
) -> Returns:
    """The passages of the steps (t, x) by `mark`, in the direction of the flow there."""
    normal, steps = field(mark) / sizes**2, np.empty((len(t), 2), int)
    steps = steps[: _crossed(t, x, mark, normal, turns, steps)]
    found, ends = (
        Returns(np.empty(len(steps)), np.empty((len(steps), len(mark))), np.empty(len(steps))),
        x[steps],
    )
    if len(steps):
        _locate(t[steps], ends, field(ends), mark, normal, sizes, turns, found)
    return found
