"""One Newton step of the collocation equations, in time linear in the mesh.

The Gauss points are eliminated within each interval, then the mesh points one after another by orthogonal
transformations, which stay stable on unstable orbits (Doedel, Keller and Kernévez 1991; Wright 1992).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynalyze.compile.compiled import LANES, compiled, gather, inner, multiply_add
from dynalyze.linalg.basics import Array, Rejected
from dynalyze.linalg.dense import dot, eliminate
from dynalyze.linalg.stages import Field, Stages, room_for, solve_stages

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


class Scratch(NamedTuple):
    """Room for `solve_periodic`. y is δx with the floating unknown, and θ the other unknowns."""

    stages: Stages
    inside: (
        Array  # for each vector of intervals: from (δx_j, δθ, 1) to δx at the Gauss points, and spare rows
    )
    links: Array  # from the same to δx_j+1, and to the interval's share of each border
    linked: Array  # 0 where a guard replaces a link
    stack: Array  # for each mesh point, triangular equations. Then the rows that are being reduced
    last: Array
    known: Array  # (δx_j, δθ, 1) on each of the two sides, with 0 for the 1 on the second
    moves: Array


def scratch_for(pieces: Array, field: Field, twist: Array) -> Scratch:
    (intervals, knots, n), width, m = pieces.shape, field.width, len(twist)
    return Scratch(
        room_for(field, n, width + 1),
        np.empty((-(-intervals // LANES), (knots - 1) * n + width, width + 1, LANES)),
        np.empty((intervals, width, width + 1)),
        np.empty((intervals, m)),
        np.empty((intervals * m + m + width + 1, 3, width // LANES + 1, LANES)),
        np.empty((width, width + 2)),
        np.empty((2, intervals + 1, width + 1)),
        np.empty((2, intervals, knots, n)),
    )


@compiled
def condense(
    scratch: Scratch,
    scheme: tuple[Array, Array],
    h: Array,
    pieces: Array,
    field: Field,
    scale: Array,
    twist: Array,
    borders: tuple[Array, Array],
) -> bool:
    """Eliminate the Gauss points, which fills `inside` and `links`."""
    (butcher, to_end), (rows, corners), room, links = scheme, borders, scratch.stages, scratch.links
    n, stages, size, width, weight = len(scale), len(butcher), len(room.table), field.width, room.lanes[3]
    for start in range(0, len(h), LANES):
        if not solve_stages(room, butcher, h, field, pieces, scale, start):
            return False
        maps, sums = scratch.inside[start // LANES], scratch.inside[start // LANES, size:]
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
                    links[j, n + b, n + c] += h[j] * corners[j, b, c] + (b == c == 0 and len(twist) > n)
            for r in range(len(twist)):
                scratch.linked[j, r] = 1.0
    return True


@inner
def _combine(out: Array, row: Array, factor: float, other: Array, first: int) -> None:
    """out = factor·row + other, in the vectors from that which holds column `first`."""
    for v in range(first // LANES, len(out)):
        multiply_add(out[v], row[v], factor, other[v])


@inner
def _copy(out: Array, row: Array, factor: float) -> None:
    for v in range(len(out)):
        multiply_add(out[v], row[v] if factor else _ZEROS, factor, 0.0)


@inner
def _reflect(rows: Array, m: int) -> None:
    """Clear the first m columns below the diagonal: in 2m rows by Householder reflections, then in the rest.

    The last row is spare. What is cleared is left as rounding error.
    """
    table, total = rows.reshape(len(rows), rows[0].size), rows[-1]
    for k in range(m):
        _copy(total, total, 0.0)
        for i in range(k, 2 * m):
            if table[i, k] != 0:
                _combine(total, rows[i], table[i, k], total, k)
        square, head = table[-1, k], table[k, k]
        diagonal = -math.copysign(math.sqrt(square), head)
        weight = -1 / (square - head * diagonal)
        _combine(total, rows[k], -diagonal, total, k)
        _combine(rows[k], total, weight * (head - diagonal), rows[k], k)
        for i in range(k + 1, len(rows) - 1):
            if table[i, k] != 0 and i < 2 * m:
                _combine(rows[i], total, weight * table[i, k], rows[i], k)
            elif table[i, k] != 0:
                _combine(rows[i], rows[k], -table[i, k] / diagonal, rows[i], k)


@inner
def _reduce(scratch: Scratch, twist: Array) -> bool:
    """Eliminate the inner mesh points, and solve for the rest in the two last columns of `last`.

    A row has three blocks: for y_j, for y_j+1, and for y_0, θ and 1. The rows that are being reduced are the
    relation so far, the link of interval j, and the borders.
    """
    links, stack, last, m, width = scratch.links, scratch.stack, scratch.last, len(twist), len(scratch.last)
    blocks, vectors = stack[len(links) * m :], stack.shape[2]
    rows, table = (
        blocks.reshape(len(blocks), 3 * vectors, LANES),
        blocks.reshape(len(blocks), 3, vectors * LANES),
    )
    for i in range(len(rows)):
        _copy(rows[i], rows[i], 0.0)
    for j in range(len(links)):
        for r in range(width):
            for c in range(width + 1):
                table[m + r, 0 if j and c < m else 2, c] += links[j, r, c]
            if r < m:
                table[m + r, 1, r] = -scratch.linked[j, r]
        if j:
            _reflect(rows, m)
        for r in range(width):
            row, after = blocks[m + r], blocks[r if r < m else m + r]
            for block in range(3 if r < m else 0):
                _copy(stack[j * m + r, block], after[block], 1.0)
            _copy(after[0], row[1], 1.0)
            _copy(after[2], row[2], 1.0)
            _copy(after[1], row[1], 0.0)
            if r < m:
                _copy(rows[m + r], rows[m + r], 0.0)
    for r in range(width):
        ends = table[r if r < m else m + r]
        for c in range(width):
            last[r, c] = ends[2, c] + (twist[c] * ends[0, c] if c < m else 0.0)
        last[r, width], last[r, width + 1] = -ends[2, width], r == width - 1
    return eliminate(last)


@compiled
def finish(scratch: Scratch, scale: Array, twist: Array) -> bool:
    """Solve the links, and substitute back, which fills `known` and `moves`."""
    if not _reduce(scratch, twist):
        return False
    (_, intervals, knots, n), width, m = scratch.moves.shape, len(scratch.last), len(twist)
    stack = scratch.stack.reshape(len(scratch.stack), 3, scratch.stack[0, 0].size)
    for side in range(2):
        y, out = scratch.known[side], scratch.moves[side]
        for j in range(intervals + 1):
            for c in range(width):
                y[j, c] = scratch.last[c, width + side] * (twist[c] if j == intervals and c < m else 1.0)
            y[j, width] = 1.0 - side
        for j in range(intervals - 1, 0, -1):
            for r in range(m - 1, -1, -1):
                row = stack[j * m + r]
                total = dot(y[0], row[2]) + dot(y[j + 1, :m], row[1]) + dot(y[j, r + 1 : m], row[0, r + 1 :])
                y[j, r] = total * (-1 / row[0, r])
        for start in range(0, intervals, LANES):
            maps, count = scratch.inside[start // LANES], min(LANES, intervals - start)
            ends, sums = maps[(knots - 1) * n], maps[(knots - 1) * n + 1, 0]
            for c in range(width + 1):
                gather(ends[c], y[:, c], start)
            for r in range(n):
                for lane in range(count):
                    out[start + lane, 0, r] = ends[r, lane] * scale[r]
                for i in range(knots - 1):
                    for c in range(width + 1):
                        multiply_add(sums, maps[r * (knots - 1) + i, c], ends[c], sums if c else _ZEROS)
                    for lane in range(count):
                        out[start + lane, i + 1, r] = sums[lane]
    return True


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
        rows, corners: Border b is the sum over intervals j of rows[b, j]·δx + h[j]·corners[j, b]·δθ, and
            is 0. `rows[b]` has the shape of f.

    Returns:
        δx, shape (2, *pieces.shape), and δθ, shape (2, intervals, k): Newton's update, then the solution of
        the homogeneous equations for which the last border is 1.
    """
    (intervals, _, n), scratch = pieces.shape, scratch_for(pieces, field, twist)
    corners = np.zeros((intervals, len(rows), len(rows))) if corners is None else corners
    if not condense(scratch, scheme, h, pieces, field, scale, twist, (rows, corners)):
        raise Rejected(outside_domain=not np.isfinite(field.entries).all())
    for jump in jumps:
        j = jump.interval
        after = pieces[j + 1, 0] if j + 1 < intervals else twist[:n] * pieces[0, 0]
        _apply(jump, scratch.links, scratch.linked, scheme[1] @ pieces[j] - after, after, scale)
    if not finish(scratch, scale, twist):
        raise Rejected(outside_domain=not np.isfinite(field.out).all())
    return scratch.moves, scratch.known[:, :-1, n : field.width]
