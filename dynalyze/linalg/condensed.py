"""One Newton step of the collocation equations, in time linear in the mesh.

The Gauss points are eliminated within each interval, then the mesh points one after another by orthogonal
transformations, which stay stable on unstable orbits (Doedel, Keller and Kernévez 1991; Wright 1992).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynalyze.compile.compiled import LANES, compiled, inner, multiply_add
from dynalyze.linalg.basics import Array, Rejected
from dynalyze.linalg.dense import eliminate, subtract_row
from dynalyze.linalg.stages import Field, Stages, gather, room_for, solve_stages

_ZEROS = np.zeros(LANES)


class Jump(NamedTuple):
    """At the end of an interval x becomes `value`, whose derivatives by x and θ are `matrix`.

    One more row of each is a guard, which must be zero. It replaces that link of the floating unknown.
    """

    interval: int
    value: Array
    matrix: Array


def _apply(jump: Jump, links: Array, linked: Array, gap: Array, after: Array, scale: Array) -> None:
    """`gap` is what the interval's link had for its end's distance from `after`, the next one's start."""
    n, link, rows = len(scale), links[jump.interval], len(jump.value)
    link[:n, -1] -= gap / scale
    new = (jump.matrix[:, :n] * scale) @ link[:n]
    new[:, n:-1] += jump.matrix[:, n:]
    new[:, -1] += jump.value - np.append(after, 0.0)[:rows]
    link[:rows] = new / np.append(scale, np.abs(jump.matrix[-1, :n] * scale).max() + 1e-300)[:rows, None]
    linked[jump.interval, n:rows] = 0


@compiled
def _condense(
    room: Stages,
    scheme: tuple[Array, Array],
    h: Array,
    pieces: Array,
    field: Field,
    scale: Array,
    twist: Array,
    borders: tuple[Array, Array],
    inside: Array,
    links: Array,
) -> bool:
    """Eliminate the Gauss points. `links[j]` maps (δx_j, δθ, 1) to δx_j+1, and its share of each border.

    `inside` maps the same to δx at the Gauss points. Each of its vectors of intervals has spare rows.
    """
    (butcher, to_end), (rows, corners), weight = scheme, borders, room.lanes[3]
    n, stages, size, width = len(scale), len(butcher), len(room.table), field.width
    for start in range(0, len(h), LANES):
        if not solve_stages(room, butcher, h, field, pieces, scale, start):
            return False
        maps, sums = inside[start // LANES], inside[start // LANES, size:]
        for r in range(width):
            for c in range(width + 1):
                multiply_add(sums[r, c], 0.0, 0.0, to_end[0] if r == c and r < n else 0.0)
        for r in range(n):
            for i in range(stages):
                solved = room.table[room.first[r] + i, size:]
                for c in range(width + 1):
                    multiply_add(maps[r * stages + i, c], solved[c], scale[r], 0.0)
                    multiply_add(sums[r, c], solved[c], to_end[i + 1], sums[r, c])
                for b in range(width - n):
                    gather(weight, rows[b, :, i, r], start)
                    for c in range(width + 1):
                        multiply_add(sums[n + b, c], maps[r * stages + i, c], weight, sums[n + b, c])
        for j in range(start, min(start + LANES, len(h))):
            for r in range(width):
                for c in range(width + 1):
                    links[j, r, c] = sums[r, c, j - start]
            for r in range(n):
                gap = -pieces[j + 1, 0, r] if j + 1 < len(h) else -twist[r] * pieces[0, 0, r]
                for i in range(stages + 1):
                    gap += to_end[i] * pieces[j, i, r]
                links[j, r, width] += gap / scale[r]
            for b in range(width - n):
                for c in range(width - n):
                    links[j, n + b, n + c] += corners[j, b, c] + (b == c == 0 and len(twist) > n)
    return True


@inner
def _reflect(table: Array, columns: int) -> None:
    """Make the first columns upper triangular by Householder reflections of all rows but the spare last."""
    spare = len(table) - 1
    for k in range(columns):
        square = 0.0
        for i in range(k, spare):
            square += table[i, k] * table[i, k]
        if square == 0:
            continue
        diagonal = -(square**0.5) if table[k, k] > 0 else square**0.5
        weight = 1 / (square - table[k, k] * diagonal)
        table[k, k] -= diagonal
        subtract_row(table, spare, 1.0, spare, k + 1)
        for i in range(k, spare):
            if table[i, k] != 0:
                subtract_row(table, spare, -weight * table[i, k], i, k + 1)
        for i in range(k, spare):
            if table[i, k] != 0:
                subtract_row(table, i, table[i, k], spare, k + 1)
            table[i, k] = diagonal if i == k else 0.0


@compiled
def _reduce(links: Array, linked: Array, twist: Array, stack: Array, last: Array) -> bool:
    """Eliminate the inner mesh points, and solve for the rest in the two last columns of `last`.

    y is δx with the floating unknown, and θ the others. The columns of `stack[j]` belong to y_j, y_j+1, y_0,
    θ and 1. Its rows are the relation so far, the link of interval j, a spare one, and the borders.
    """
    intervals, width, n = links.shape[0], links.shape[1], len(twist)
    for r in range(width):
        for c in range(width + 1):
            stack[1, r if r < n else n + r + 1, 2 * n + c] = links[0, r, c]
        if r < n:
            stack[1, r, r] = -linked[0, r]
    for j in range(1, intervals):
        table = stack[j]
        for r in range(width):
            for c in range(width + 1):
                table[n + r + (r >= n), c if c < n else 2 * n + c] += links[j, r, c]
            if r < n:
                table[n + r, n + r] = -linked[j, r]
        _reflect(table[: 2 * n + 1], n)
        for b in range(2 * n + 1, len(table)):
            for r in range(n):
                subtract_row(table, b, table[b, r] / table[r, r], r, r)
        for r in range(width):
            for c in range(n, table.shape[1]):
                stack[j + 1, r if r < n else n + r + 1, c - n if c < 2 * n else c] = table[
                    n + r + (r >= n), c
                ]
    for r in range(width):
        row = stack[intervals, r if r < n else n + r + 1]
        for c in range(width):
            last[r, c] = row[2 * n + c] + (twist[c] * row[c] if c < n else 0.0)
        last[r, width] = -row[2 * n + width]
    last[width - 1, width + 1] = 1.0
    return eliminate(last)


@compiled
def _expand(
    inside: Array, stack: Array, last: Array, scale: Array, twist: Array, known: Array, out: Array
) -> None:
    """Substitute back. `known[side, j]` gets (δx_j, δθ, 1), with 0 for the 1 on the second side."""
    _, intervals, knots, states = out.shape
    width, n = len(last), len(twist)
    for side in range(2):
        y = known[side]
        for j in range(intervals + 1):
            for c in range(width):
                y[j, c] = last[c, width + side] * (twist[c] if j == intervals and c < n else 1.0)
            y[j, width] = 1.0 - side
        for j in range(intervals - 1, 0, -1):
            for r in range(n - 1, -1, -1):
                total = 0.0
                for c in range(width + 1):
                    total += stack[j, r, 2 * n + c] * y[0, c]
                for c in range(n):
                    total += stack[j, r, n + c] * y[j + 1, c]
                for c in range(r + 1, n):
                    total += stack[j, r, c] * y[j, c]
                y[j, r] = -total / stack[j, r, r]
        for start in range(0, intervals, LANES):
            maps, count = inside[start // LANES], min(LANES, intervals - start)
            ends, total = maps[(knots - 1) * states], maps[(knots - 1) * states + 1, 0]
            for c in range(width + 1):
                gather(ends[c], y[:, c], start)
            for r in range(states):
                for lane in range(count):
                    out[side, start + lane, 0, r] = ends[r, lane] * scale[r]
                for i in range(knots - 1):
                    for c in range(width + 1):
                        multiply_add(total, maps[r * (knots - 1) + i, c], ends[c], total if c else _ZEROS)
                    for lane in range(count):
                        out[side, start + lane, i + 1, r] = total[lane]


def solve_periodic(
    scheme: tuple[Array, Array],
    h: Array,
    pieces: Array,
    field: Field,
    scale: Array,
    twist: Array,
    rows: Array,
    corners: Array | None = None,
    jumps: Sequence[Jump] = (),
) -> tuple[Array, Array]:
    """Linearise x' = f(x, θ), x(1) = twist·x(0) about `pieces`, with k unknowns θ and k borders, and solve.

    If `twist` has an entry for it, the first unknown floats: from each interval to the next it changes by
    that interval's share of the first border.

    Args:
        scheme: The Butcher matrix, and the weights that take an interval's values to its right end.
        h: The width of each interval.
        field: f and [df/dx | df/dθ] at the Gauss points, shape (intervals, 4, ...).
        scale: The size of each of the n components.
        twist: 1 or -1 for each component.
        rows, corners: Border b is the sum over intervals j of rows[b, j]·δx + corners[j, b]·δθ, and is 0.
            `rows[b]` has the shape of f.

    Returns:
        δx, shape (2, *pieces.shape), and δθ, shape (2, intervals, k): Newton's update, then the solution of
        the homogeneous equations for which the last border is 1.
    """
    (intervals, knots, n), width, m = pieces.shape, field.width, len(twist)
    inside = np.empty((-(-intervals // LANES), (knots - 1) * n + width, width + 1, LANES))
    links, linked = np.empty((intervals, width, width + 1)), np.ones((intervals, m))
    stack, last = np.zeros((intervals + 1, m + width + 1, 2 * m + width + 1)), np.zeros((width, width + 2))
    corners = np.zeros((intervals, width - n, width - n)) if corners is None else corners
    room, borders = room_for(field, n, width + 1), (rows, corners)
    if not _condense(room, scheme, h, pieces, field, scale, twist, borders, inside, links):
        raise Rejected(outside_domain=not np.isfinite(field.entries).all())
    for jump in jumps:
        j = jump.interval
        after = pieces[j + 1, 0] if j + 1 < intervals else twist[:n] * pieces[0, 0]
        _apply(jump, links, linked, scheme[1] @ pieces[j] - after, after, scale)
    if not _reduce(links, linked, twist, stack, last):
        raise Rejected(outside_domain=not np.isfinite(field.out).all())
    known, out = np.empty((2, intervals + 1, width + 1)), np.empty((2, *pieces.shape))
    _expand(inside, stack, last, scale, twist, known, out)
    return out, known[:, :-1, n:width]
