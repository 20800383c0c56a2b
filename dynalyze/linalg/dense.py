"""Small dense linear algebra for compiled routines. At these sizes a LAPACK call costs more than its work."""

from dynalyze.compile.compiled import inner, subtract_row
from dynalyze.linalg.basics import Array


@inner
def dot(a: Array, b: Array) -> float:
    """Over the length of a."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inner
def equilibrate(row: Array, columns: int) -> float:
    """Divide a row by the largest of its first entries, and return that."""
    largest = 1e-300
    for j in range(columns):
        if abs(row[j]) > largest:
            largest = abs(row[j])
    factor = 1 / largest
    for j in range(len(row)):
        row[j] *= factor
    return largest


@inner
def factor(table: Array, pivots: Array) -> bool:
    """LU with row pivoting, in place, of the square that begins a C-ordered table. False if it is singular.

    The rows' order goes into `pivots`, unless that is empty. Zeros are skipped, so a banded matrix costs n².
    """
    size, width = table.shape
    for k in range(size):
        pivot, largest = k, abs(table[k, k])
        for i in range(k + 1, size):
            if abs(table[i, k]) > largest:
                pivot, largest = i, abs(table[i, k])
        if not largest > 0:
            return False
        inverse = 1 / table[pivot, k]
        for j in range(k, width):
            entry = table[pivot, j] * inverse
            table[pivot, j] = table[k, j]
            table[k, j] = entry
        table[k, k] = inverse
        if len(pivots):
            pivots[k] = pivot
        for i in range(k + 1, size):
            if table[i, k] != 0:
                subtract_row(table, i, table[i, k], k, k + 1)
    return True


@inner
def substitute(lu: Array, pivots: Array, x: Array) -> None:
    """Solve in place for one right-hand side, with what `factor` has left."""
    size = len(x)
    for k in range(size):
        entry = x[int(pivots[k])] * lu[k, k]
        x[int(pivots[k])] = x[k]
        x[k] = entry
        for i in range(k + 1, size):
            x[i] -= lu[i, k] * entry
    for i in range(size - 2, -1, -1):
        for j in range(i + 1, size):
            x[i] -= lu[i, j] * x[j]


@inner
def eliminate(table: Array) -> bool:
    """Solve in place: [A | B] becomes [* | A⁻¹B]. False if A is singular."""
    size = len(table)
    if not factor(table, table[0][:0]):
        return False
    for k in range(size - 1, 0, -1):
        for i in range(k):
            if table[i, k] != 0:
                subtract_row(table, i, table[i, k], k, size)
    return True
