"""The linearised stage equations of an implicit Runge-Kutta method, on many intervals at once.

The intervals share the pattern of their Jacobian, so each takes one lane of a vector, and only entries that
are not always zero are touched. Lanes cannot choose their own pivots: where that would lose accuracy, each
interval is solved again by itself.
"""

import functools
import threading
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynalyze.compile.compiled import LANES, compiled, gather, inner, invert, multiply_add
from dynalyze.linalg.basics import Array, Indices, aligned
from dynalyze.linalg.dense import eliminate

_LARGEST_FACTOR = 1e3  # by which a pivot's row may be multiplied, as in the usual threshold pivoting


class Field(NamedTuple):
    """A function f at many points, with its derivatives, of `width` columns.

    The last axis of `out` holds f, and then the derivatives at the rows and columns in `pattern`.
    """

    out: Array
    pattern: Indices
    width: int

    @classmethod
    def of(cls, f: Array, matrix: Array) -> "Field":
        """From dense derivatives."""
        pattern = np.array(np.nonzero(matrix.reshape(-1, *matrix.shape[-2:]).any(axis=0)))
        out = np.concatenate([f, matrix[..., pattern[0], pattern[1]]], axis=-1)
        return cls(np.ascontiguousarray(out), pattern, matrix.shape[-1])

    @property
    def f(self) -> Array:
        return self.out[..., : self.out.shape[-1] - self.pattern.shape[1]]

    @property
    def entries(self) -> Array:
        return self.out[..., self.out.shape[-1] - self.pattern.shape[1] :]

    @property
    def matrix(self) -> Array:
        """The derivatives, dense."""
        matrix = np.zeros((*self.f.shape, self.width))
        matrix[..., self.pattern[0], self.pattern[1]] = self.entries
        return matrix

    def scaled(self, scale: Array) -> Array:
        """The entries, with each row and each of the first columns in units of `scale`."""
        rows, columns = self.pattern
        return self.entries * (np.append(scale, 1.0)[np.minimum(columns, len(scale))] / scale[rows])


class Stages(NamedTuple):
    """Room for the equations of one vector of intervals, and for their solution."""

    first: Indices  # the row of each component's first stage
    table: Array  # shape (rows, columns, LANES)
    is_used: NDArray[np.bool_]  # which of its entries may differ from zero
    columns: Indices
    lanes: Array  # the intervals' widths, and three spare vectors
    single: Array  # one lane's table


@functools.lru_cache(8)
def _room(stages: int, n: int, width: int, pattern: bytes, thread: int) -> Stages:
    # Components with the fewest links come first, so that eliminating a cell's gates fills in nothing.
    links = np.frombuffer(pattern, np.int64).reshape(2, -1)
    counts = np.bincount(links[:, links[1] < n].ravel(), minlength=n)
    first, shape = stages * counts.argsort(kind="stable").argsort(), (stages * n, stages * n + width)
    table, lanes = aligned((*shape, LANES)), aligned((4, LANES))
    return Stages(first, table, np.empty(shape, bool), np.empty(shape[1], int), lanes, np.empty(shape))


def room_for(field: Field, n: int, width: int) -> Stages:
    """For n components and `width` right-hand sides, the columns of `solve_stages`."""
    return _room(field.out.shape[1], n, width, field.pattern.tobytes(), threading.get_ident())


@inner
def _fill(room: Stages, butcher: Array, field: Field, pieces: Array, scale: Array, start: int) -> None:
    """[I - hA⊗J | -1⊗I | -hA⊗P | -defect], in units of `scale`."""
    table, is_used, first, n, stages = room.table, room.is_used, room.first, len(scale), len(butcher)
    size, last, h, value = len(table), table.shape[1] - 1, room.lanes[0], room.lanes[1]
    for row in range(size):
        for column in range(last + 1):
            is_used[row, column] = column == row
            multiply_add(table[row, column], 0.0, 0.0, 1.0 if column == row else 0.0)
    for k in range(field.pattern.shape[1]):
        r, c = field.pattern[0, k], field.pattern[1, k]
        for stage in range(stages if c < n or len(pieces) else 0):
            gather(value, field.out[:, stage, n + k], start)
            multiply_add(value, value, h, 0.0)
            column, factor = first[c] + stage if c < n else size + c, (scale[c] if c < n else 1) / scale[r]
            for i in range(stages):
                entry, is_used[first[r] + i, column] = table[first[r] + i, column], True
                multiply_add(entry, value, -butcher[i, stage] * factor, entry)
    for r in range(n):
        for i in range(stages):
            is_used[first[r] + i, size + r] = True
            multiply_add(table[first[r] + i, size + r], 0.0, 0.0, -1.0)
        for stage in range(stages if len(pieces) else 0):
            defect, is_used[first[r] + stage, last] = table[first[r] + stage, last], True
            gather(value, pieces[:, 0, r], start)
            gather(room.lanes[2], pieces[:, stage + 1, r], start)
            multiply_add(value, value, -1.0, room.lanes[2])
            multiply_add(defect, value, 1 / scale[r], defect)
            gather(value, field.out[:, stage, r], start)
            multiply_add(value, value, h, 0.0)
            for i in range(stages):
                defect = table[first[r] + i, last]
                multiply_add(defect, value, -butcher[i, stage] / scale[r], defect)


@inner
def _used(room: Stages, row: int, first: int) -> int:
    """List in `room.columns` those in use in a row, from `first` on. Returns how many."""
    count = 0
    for j in range(first, len(room.columns)):
        room.columns[count], count = j, count + room.is_used[row, j]
    return count


@inner
def _add_row(room: Stages, i: int, k: int, count: int) -> None:
    """Add entry (i, k) times row k to row i, in the columns that are listed."""
    target, source = room.table[i], room.table[k]
    for place in range(count):
        j = room.columns[place]
        room.is_used[i, j] = True
        multiply_add(target[j], target[k], source[j], target[j])


@inner
def _eliminate_lanes(room: Stages) -> bool:
    """[A | B] becomes [* | -A⁻¹B], with the pivots on the diagonal. False if some pivot is too small."""
    table, is_used, columns, size = room.table, room.is_used, room.columns, len(room.table)
    inverse, factor, squares = room.lanes[1], room.lanes[2], room.lanes[3]
    multiply_add(squares, 0.0, 0.0, 0.0)
    for k in range(size):
        invert(inverse, table[k, k])
        multiply_add(inverse, inverse, -1.0, 0.0)
        count = _used(room, k, k + 1)
        for place in range(count):
            multiply_add(table[k, columns[place]], table[k, columns[place]], inverse, 0.0)
        multiply_add(squares, inverse, 0.0, squares)  # NaN, if the pivot is zero
        for i in range(k + 1, size):
            if is_used[i, k]:
                multiply_add(factor, table[i, k], inverse, 0.0)
                multiply_add(squares, factor, factor, squares)
                _add_row(room, i, k, count)
    for k in range(size - 1, 0, -1):
        count = _used(room, k, size)
        for i in range(k):
            if is_used[i, k]:
                _add_row(room, i, k, count)
    is_sound = True
    for lane in range(LANES):
        is_sound &= squares[lane] < size * _LARGEST_FACTOR**2
    return is_sound


@inner
def solve_stages(
    room: Stages, butcher: Array, h: Array, field: Field, pieces: Array, scale: Array, start: int
) -> bool:
    """Solve for the intervals from `start` on. False if one is singular.

    The last columns of `room.table` then take the scaled change at an interval's left end to that at each
    stage. With `pieces` there are more: for each further unknown of the field, and for the pieces' defect.
    """
    table, single, size = room.table, room.single, len(room.table)
    gather(room.lanes[0], h, start)
    _fill(room, butcher, field, pieces, scale, start)
    if _eliminate_lanes(room):
        return True
    _fill(room, butcher, field, pieces, scale, start)
    for lane in range(LANES):
        for i in range(size):
            for j in range(table.shape[1]):
                single[i, j] = table[i, j, lane]
        if not eliminate(single):
            return False
        for i in range(size):
            for j in range(size, table.shape[1]):
                table[i, j, lane] = -single[i, j]
    return True


@compiled
def _transfers(
    room: Stages, butcher: Array, h: Array, field: Field, scale: Array, no_pieces: Array, out: Array
) -> bool:
    for start in range(0, len(h), LANES):
        if not solve_stages(room, butcher, h, field, no_pieces, scale, start):
            return False
        for r in range(len(scale)):
            ends = room.table[room.first[r] + len(butcher) - 1, len(room.table) :]
            for c in range(len(scale)):
                for lane in range(min(LANES, len(h) - start)):
                    out[start + lane, r, c] = ends[c, lane]
    return True


def transfers(butcher: Array, h: Array, field: Field, scale: Array) -> Array | None:
    """The matrix that carries a scaled perturbation across each step of a stiffly accurate method."""
    n, out = len(scale), np.empty((len(h), len(scale), len(scale)))
    return out if _transfers(room_for(field, n, n), butcher, h, field, scale, out[:0], out) else None
