"""Compiled work on u = (actions, pieces, logarithms of the mesh's widths, extras), and its changes."""

import math
from typing import NamedTuple

from dynalyze.bifurcation.orbits.mesh import DEGREE, KNOTS, WEIGHTS, interpolate
from dynalyze.compile.compiled import compiled, inner
from dynalyze.continuation.problem import Array

STRETCH_SIZE = 10.0  # a stretch of time by the factor e counts as a tenth of a state's size
_MANY = 16.0  # states, beyond which a length takes their mean and not their sum
_FAINT = 0.01  # of the widest relative swing: a state that moves less is not resolved any finer
# A state that has grown a hundredfold, such as a gate that was shut, gets room to grow faster.
_AWAKENED, _MOST_ROOM = 100, 30


class Layout(NamedTuple):
    """The size of each component and extra, how many components are the orbit, and 1 if u has actions."""

    scale: Array
    extra_scale: Array
    states: int
    actions: int


def parts(layout: Layout, u: Array) -> tuple[Array, Array, Array]:
    """Views of the pieces, the widths' logarithms and the extras."""
    n, end = len(layout.scale), len(u) - len(layout.extra_scale)
    count = end // ((DEGREE + 1) * n + 1 + layout.actions)
    return (
        u[count * layout.actions : end - count].reshape(count, DEGREE + 1, n),
        u[end - count : end],
        u[end:],
    )


split = inner(parts)


@compiled
def fill_widths(layout: Layout, u: Array, h: Array) -> None:
    log_widths, total = split(layout, u)[1], 0.0
    for j in range(len(h)):
        h[j] = math.exp(log_widths[j])
        total += h[j]
    for j in range(len(h)):
        h[j] /= total


@compiled
def largest(layout: Layout, change: Array) -> float:
    """The largest scaled entry; NaN if there is one."""
    (pieces, stretch, extras), most, total = split(layout, change), 0.0, 0.0
    for r in range(len(layout.scale)):
        own = 0.0
        for j in range(len(pieces)):
            for i in range(DEGREE + 1):
                own, total = max(own, abs(pieces[j, i, r])), total + pieces[j, i, r]
        most = max(most, own / layout.scale[r])
    for j in range(len(stretch)):
        most, total = max(most, abs(stretch[j]) / STRETCH_SIZE), total + stretch[j]
    for k in range(len(extras)):
        most, total = max(most, abs(extras[k]) / layout.extra_scale[k]), total + extras[k]
    return math.nan if math.isnan(total) else most


@inner
def _weight(layout: Layout, r: int) -> float:
    return min(1.0, _MANY / layout.states) / layout.scale[r] ** 2


@compiled
def product(layout: Layout, h: Array, first: Array, second: Array) -> float:
    """The scaled inner product of two changes, on a mesh of these widths."""
    (a, a_stretch, a_extras), (b, b_stretch, b_extras), total = (
        split(layout, first),
        split(layout, second),
        0.0,
    )
    for r in range(layout.states):
        own = 0.0
        for j in range(len(h)):
            piece = 0.0
            for i in range(DEGREE):
                piece += WEIGHTS[i] * a[j, i + 1, r] * b[j, i + 1, r]
            own += h[j] * piece
        total += own * _weight(layout, r)
    for j in range(len(h)):
        total += h[j] * a_stretch[j] * b_stretch[j] / STRETCH_SIZE**2
    for k in range(len(a_extras)):
        total += a_extras[k] * b_extras[k] / layout.extra_scale[k] ** 2
    return total


@compiled
def fill_border(layout: Layout, h: Array, along: Array, first: int, row: Array) -> None:
    """The weights of `product` with a function of time, whose components begin at `first`."""
    for r in range(along.shape[2]):
        weight = _weight(layout, first + r)
        for j in range(len(h)):
            for i in range(DEGREE):
                row[j, i, first + r] = weight * h[j] * WEIGHTS[i] * along[j, i + 1, r]


@compiled
def fill_corners(layout: Layout, stretch: Array, extras: Array, corners: Array) -> None:
    """The same with a stretch and extras, per unit of each interval's width."""
    for j in range(len(stretch)):
        for k in range(len(extras)):
            corners[j, k] = extras[k] / layout.extra_scale[k] ** 2 + (k == 0) * stretch[j] / STRETCH_SIZE**2


@compiled
def fill_changes(layout: Layout, h: Array, moves: Array, rates: Array, changes: Array) -> None:
    """Two changes from the solver's: the first extra floats, and its mean is parted from the stretch."""
    for side in range(2):
        pieces, stretch, extras = split(layout, changes[side])
        source, target = moves[side].reshape(pieces.size), pieces.reshape(pieces.size)
        for place in range(len(source)):
            target[place] = source[place]
        for k in range(len(extras)):
            extras[k] = 0.0
            for j in range(len(h)):
                extras[k] += h[j] * rates[side, j, k]
        for j in range(len(h)):
            stretch[j] = rates[side, j, 0] - extras[0]


@compiled
def fill_swing(layout: Layout, u: Array, swing: Array) -> float:
    """How far each state moves, relative to its size. Returns the most."""
    pieces, most = split(layout, u)[0], 0.0
    for r in range(layout.states):
        low = high = pieces[0, 0, r]
        for j in range(len(pieces)):
            for i in range(DEGREE + 1):
                low, high = min(low, pieces[j, i, r]), max(high, pieces[j, i, r])
        swing[r] = (high - low) / layout.scale[r]
        most = max(most, swing[r])
    return most


@compiled
def fill_resolutions(layout: Layout, u: Array, floor: Array, least: Array, most: Array) -> None:
    """The sizes between which each state's error is measured: its own swing, and `floor`."""
    faint = _FAINT * fill_swing(layout, u, most) + 1e-9
    for r in range(layout.states):
        most[r] = max(most[r], faint) * layout.scale[r]
        least[r] = max(floor[r], _FAINT**2 * most[r])


@compiled
def grow(layout: Layout, u: Array, first_scale: Array, box: Array) -> None:
    """Widen the box of visited states, and the states' sizes with it."""
    pieces = split(layout, u)[0]
    for r in range(layout.states):
        for j in range(len(pieces)):
            box[0, r], box[1, r] = min(box[0, r], pieces[j, 0, r]), max(box[1, r], pieces[j, 0, r])
        extent = box[1, r] - box[0, r]
        room = min(max(extent / first_scale[r] / _AWAKENED, 1.0), _MOST_ROOM)
        layout.scale[r] = max(layout.scale[r], extent * room)


@compiled
def transfer(layout: Layout, mesh: Array, old: Array, new_mesh: Array, is_change: bool, new: Array) -> None:
    """Fill all of `new` but its actions with u, or a change of it, on another mesh."""
    (pieces, stretch, extras), (new_pieces, new_stretch, new_extras) = split(layout, old), split(layout, new)
    j = behind = 0
    for k in range(len(new_pieces)):
        left, right, growth = new_mesh[k], new_mesh[k + 1], 0.0
        for i in range(DEGREE + 1):
            time = left + (right - left) * KNOTS[i]
            while j < len(pieces) - 1 and time >= mesh[j + 1]:
                j += 1
            interpolate(pieces[j], (time - mesh[j]) / (mesh[j + 1] - mesh[j]), 0.0, new_pieces[k, i])
        while True:
            growth += stretch[behind] * (min(right, mesh[behind + 1]) - max(left, mesh[behind]))
            if behind == len(pieces) - 1 or mesh[behind + 1] >= right:
                break
            behind += 1
        new_stretch[k] = growth / (right - left) if is_change else math.log(right - left)
    for k in range(len(extras)):
        new_extras[k] = extras[k]
