"""Sparse LU for many matrices with one pattern (Gilbert and Peierls 1988).

A step along a branch takes hundreds of solves of a few microseconds each. They run inside compiled loops,
because one call to SciPy's SuperLU costs several times as much. SuperLU still chooses the order.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, eye_array
from scipy.sparse.linalg import splu

from dynalyze.compile.compiled import compiled
from dynalyze.linalg.basics import Array, Indices, Rejected

_DIAGONAL_PREFERENCE = 50.0  # another pivot must be this much larger, since it spoils the order
_DONE, _SINGULAR, _FULL = range(3)


class Factors(NamedTuple):
    """One row of each array for each matrix. Substitution is a list of moves, x[target] -= weight·x[source].

    Those of L lie before `ends[0]`, and those of U from `ends[1]` on.
    """

    moves: Indices
    weights: Array
    ends: Indices
    pivot_rows: Indices
    reciprocals: Array


@compiled
def _factorise(
    starts: Indices, rows: Indices, values: Array, shift: float, lu: Factors, m: int, work: Indices, x: Array
) -> int:
    """Factorise the matrix less shift·I into row m of `lu`. `work`, of shape (6, n + 1), starts as zeros."""
    n, moves, weights, pivot_rows = len(x), lu.moves[m], lu.weights[m], lu.pivot_rows[m]
    # For each row: its column of L as a range of moves, and the last column that reached it.
    first, last, seen, stack, cursor, reach = work[0], work[1], work[2], work[3], work[4], work[5]
    front, back = 1, len(weights)  # move 0 stays empty, so that `first` is 0 until a row is a pivot
    for k in range(n):
        top = n
        for entry in range(starts[k], starts[k + 1]):
            row, depth = rows[entry], 0
            if seen[row] > k:
                continue
            stack[0], cursor[0], seen[row], x[row] = row, first[row], k + 1, 0.0
            while depth >= 0:
                row = stack[depth]
                if cursor[depth] == last[row]:
                    top, depth = top - 1, depth - 1
                    reach[top] = row
                    continue
                row = moves[cursor[depth], 0]
                cursor[depth] += 1
                if seen[row] <= k:
                    depth += 1
                    stack[depth], cursor[depth], seen[row], x[row] = row, first[row], k + 1, 0.0
        if back - front < n - top:
            return _FULL
        for entry in range(starts[k], starts[k + 1]):
            x[rows[entry]] = values[entry]
        x[k] -= shift
        pivot, largest = 0, 0.0
        for place in range(top, n):
            row = reach[place]
            for move in range(first[row], last[row]):
                x[moves[move, 0]] -= weights[move] * x[row]
            size = abs(x[row]) * (_DIAGONAL_PREFERENCE if row == k else 1.0)
            if first[row] == 0 and size > largest:
                pivot, largest = row, size
        if not 0 < largest < np.inf:
            return _SINGULAR
        pivot_rows[k], lu.reciprocals[m, k], first[pivot] = pivot, 1 / x[pivot], front
        for place in range(top, n):
            row = reach[place]
            if row != pivot:
                if first[row] == 0:
                    move, front = front, front + 1
                else:
                    move = back = back - 1
                moves[move, 0], moves[move, 1], weights[move] = row, pivot, x[row] * lu.reciprocals[m, k]
        last[pivot] = front
    lu.ends[m, 0], lu.ends[m, 1] = front, back
    return _DONE


@compiled
def substitute(lu: Factors, m: int, right: Array, out: Array) -> None:
    """Solve with matrix m. `right` is overwritten."""
    moves, weights = lu.moves[m], lu.weights[m]
    for move in range(1, lu.ends[m, 0]):
        right[moves[move, 0]] -= weights[move] * right[moves[move, 1]]
    for move in range(lu.ends[m, 1], len(weights)):
        right[moves[move, 0]] -= weights[move] * right[moves[move, 1]]
    for k in range(len(out)):
        out[k] = right[lu.pivot_rows[m, k]] * lu.reciprocals[m, k]


def ordering(rows: Indices, columns: Indices, size: int) -> tuple[Indices, int]:
    """A new place for each unknown, by minimum degree, and the entries that the factors then have."""
    links = csc_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    lu = splu((links + 2 * size * eye_array(size)).tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True})
    return lu.perm_c.astype(np.int64), lu.nnz


class Pattern:
    """Where the entries of a square matrix are, with row and column i moved to `places[i]`."""

    def __init__(self, rows: Indices, columns: Indices, places: Indices) -> None:
        self.size = n = len(places)
        self.places = places
        keys = np.concatenate([places[columns] * n + places[rows], np.arange(n) * (n + 1)])
        keys, slots = np.unique(keys, return_inverse=True)
        self._slots, self.rows, self.columns = slots[: len(rows)], keys % n, keys // n
        self.starts = np.searchsorted(self.columns, np.arange(n + 1)).astype(np.uint32)
        self._rows, self._room = self.rows.astype(np.uint32), len(keys) + n

    def arranged(self, entries: Array) -> Array:
        """The entries in the order of `self.rows` and `self.columns`, which include the whole diagonal."""
        return np.bincount(self._slots, entries, len(self.rows)).astype(float, copy=False)

    def factors(self, arranged: Array, shifts: list[float]) -> Factors:
        """Those of the matrix less each shift·I, in the new places. Raises `Rejected` if one is singular."""
        count, n = len(shifts), self.size
        lu = Factors(
            np.empty((count, self._room, 2), np.uint32),
            np.empty((count, self._room)),
            np.empty((count, 2), np.uint32),
            np.empty((count, n), np.uint32),
            np.empty((count, n)),
        )
        work, x = np.zeros((count, 6, n + 1), np.uint32), np.empty(n)
        for m, shift in enumerate(shifts):
            outcome = _factorise(self.starts, self._rows, arranged, shift, lu, m, work[m], x)
            if outcome == _SINGULAR:
                raise Rejected
            if outcome == _FULL:
                self._room *= 2
                return self.factors(arranged, shifts)
        return lu

    def solve(self, entries: Array, rights: Array) -> Array:
        """The solution for each row of `rights`, in the original order."""
        lu, moved, out = self.factors(self.arranged(entries), [0.0]), *np.empty((2, *rights.shape))
        moved[:, self.places] = rights
        for right, solution in zip(moved, out, strict=True):
            substitute(lu, 0, right, solution)
        return out[:, self.places]
