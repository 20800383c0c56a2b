"""Small dense linear algebra for compiled routines. At these sizes a LAPACK call costs more than its work."""

from dynalyze.compiled import inner
from dynalyze.continuation.problem import Array


@inner
def eliminate(table: Array) -> bool:
    """Solve in place by Gauss with row pivoting: [A | B] becomes [* | A⁻¹B]. False if A is singular."""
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
        for i in range(k + 1, size):
            factor = table[i, k]
            if factor != 0:
                for j in range(k + 1, width):
                    table[i, j] -= factor * table[k, j]
    for k in range(size - 1, 0, -1):
        for i in range(k):
            factor = table[i, k]
            for j in range(size, width):
                table[i, j] -= factor * table[k, j]
    return True


@inner
def reflect(table: Array, columns: int) -> None:
    """Make the first `columns` columns upper triangular by Householder reflections of the rows."""
    size, width = table.shape
    for k in range(columns):
        square = 0.0
        for i in range(k, size):
            square += table[i, k] * table[i, k]
        if square == 0:
            continue
        diagonal = -(square**0.5) if table[k, k] > 0 else square**0.5
        weight = 1 / (square - table[k, k] * diagonal)
        table[k, k] -= diagonal
        for j in range(k + 1, width):
            product = 0.0
            for i in range(k, size):
                product += table[i, k] * table[i, j]
            product *= weight
            for i in range(k, size):
                table[i, j] -= product * table[i, k]
        table[k, k] = diagonal
        for i in range(k + 1, size):
            table[i, k] = 0.0
