"""One Newton step of the collocation equations, in time linear in the mesh.

The Gauss points are eliminated within each interval, then the mesh points one after another by orthogonal
transformations, which stay stable on unstable orbits (Doedel, Keller and Kernévez 1991; Wright 1992).
"""

import numpy as np

from dynalyze.compile.compiled import compiled, inner
from dynalyze.linalg.basics import Array, Rejected
from dynalyze.linalg.dense import eliminate, reflect, subtract_row


@inner
def stage_table(table: Array, butcher: Array, h: float, matrix: Array, scale: Array) -> None:
    """Fill [I - hA⊗J | 1⊗I | hA⊗P | 0], where `matrix` holds [J | P] at each stage, in units of `scale`."""
    stages, n, width = matrix.shape
    inner_size = stages * n
    for row in range(inner_size):
        for column in range(table.shape[1]):
            table[row, column] = 0.0
    for i in range(stages):
        for r in range(n):
            row, ratio = i * n + r, h / scale[r]
            for stage in range(stages):
                weight = ratio * butcher[i, stage]
                for c in range(n):
                    table[row, stage * n + c] = -weight * matrix[stage, r, c] * scale[c]
                for c in range(n, width):
                    table[row, inner_size + c] += weight * matrix[stage, r, c]
            table[row, row] += 1.0
            table[row, inner_size + r] = 1.0


@compiled
def _condense(
    butcher: Array,
    to_end: Array,
    h: Array,
    pieces: Array,
    f: Array,
    matrix: Array,
    scale: Array,
    twist: Array,
    rows: Array,
    tables: Array,
    links: Array,
    sums: Array,
) -> bool:
    """Eliminate the Gauss points. `links[j]` maps (δx_j, δθ, 1) to δx_j+1, and `sums[j]` to the borders."""
    intervals, stages, n, width = matrix.shape
    inner_size = stages * n
    for j in range(intervals):
        table = tables[j]
        stage_table(table, butcher, h[j], matrix[j], scale)
        for i in range(stages):
            for r in range(n):
                defect = pieces[j, 0, r] - pieces[j, i + 1, r]
                for stage in range(stages):
                    defect += h[j] * butcher[i, stage] * f[j, stage, r]
                table[i * n + r, inner_size + width] = defect / scale[r]
        if not eliminate(table):
            return False
        for r in range(n):
            gap = -pieces[j + 1, 0, r] if j + 1 < intervals else -twist[r] * pieces[0, 0, r]
            for i in range(stages + 1):
                gap += to_end[i] * pieces[j, i, r]
            links[j, r, r], links[j, r, width] = to_end[0], gap / scale[r]
            for i in range(stages):
                row = i * n + r
                for c in range(width + 1):
                    links[j, r, c] += to_end[i + 1] * table[row, inner_size + c]
                for b in range(width - n):
                    weight = rows[b, j, i, r] * scale[r]
                    for c in range(width + 1):
                        sums[j, b, c] += weight * table[row, inner_size + c]
    return True


@compiled
def _reduce(links: Array, sums: Array, corner: Array, twist: Array, stack: Array, last: Array) -> bool:
    """Eliminate the inner mesh points, and solve for (δx_0, δθ) in the two last columns of `last`.

    The columns of `stack[j]` belong to δx_j, δx_j+1, δx_0, δθ and 1. Its rows are the relation so far,
    the link of interval j, and the borders.
    """
    intervals, n, k = links.shape[0], links.shape[1], sums.shape[1]
    for r in range(n):
        stack[1, r, r] = -1.0
        for c in range(n + k + 1):
            stack[1, r, 2 * n + c] = links[0, r, c]
    for b in range(k):
        for c in range(n + k + 1):
            stack[1, 2 * n + b, 2 * n + c] = sums[0, b, c] + (corner[b, c - n] if c >= n else 0.0)
    for j in range(1, intervals):
        table = stack[j]
        for r in range(n + k):
            for c in range(n + k + 1):
                table[n + r, c if c < n else 2 * n + c] += links[j, r, c] if r < n else sums[j, r - n, c]
            if r < n:
                table[n + r, n + r] = -1.0
        reflect(table[: 2 * n], n)
        for b in range(2 * n, 2 * n + k):
            for r in range(n):
                subtract_row(table, b, table[b, r] / table[r, r], r, r)
        for r in range(n + k):
            for c in range(n, 3 * n + k + 1):
                stack[j + 1, r if r < n else n + r, c - n if c < 2 * n else c] = table[n + r, c]
    for r in range(n + k):
        row = stack[intervals, r if r < n else n + r]
        for c in range(n + k):
            last[r, c] = row[2 * n + c] + (twist[c] * row[c] if c < n else 0.0)
        last[r, n + k] = -row[3 * n + k]
    last[n + k - 1, n + k + 1] = 1.0
    return eliminate(last)


@compiled
def _expand(tables: Array, stack: Array, last: Array, scale: Array, twist: Array, out: Array) -> None:
    """Substitute back. `out[0]` is the Newton update and `out[1]` the response to the last border."""
    _, intervals, knots, n = out.shape
    k, inner_size = len(last) - n, (knots - 1) * n
    for side in range(2):
        x, given = out[side], 1.0 - side
        for r in range(n):
            x[0, 0, r] = last[r, n + k + side]
        for j in range(intervals - 1, 0, -1):
            for r in range(n - 1, -1, -1):
                row = stack[j, r]
                total = given * row[3 * n + k]
                for c in range(n + k):
                    total += row[2 * n + c] * last[c, n + k + side]
                for c in range(n):
                    total += row[n + c] * (x[j + 1, 0, c] if j + 1 < intervals else twist[c] * x[0, 0, c])
                for c in range(r + 1, n):
                    total += row[c] * x[j, 0, c]
                x[j, 0, r] = -total / row[r]
        for j in range(intervals):
            for i in range(knots - 1):
                for r in range(n):
                    row = tables[j, i * n + r]
                    total = given * row[inner_size + n + k]
                    for c in range(n + k):
                        total += row[inner_size + c] * (x[j, 0, c] if c < n else last[c, n + k + side])
                    x[j, i + 1, r] = total * scale[r]
            for r in range(n):
                x[j, 0, r] *= scale[r]


def solve_periodic(
    scheme: tuple[Array, Array],
    h: Array,
    pieces: Array,
    f: Array,
    matrix: Array,
    scale: Array,
    twist: Array,
    rows: Array,
    corner: Array,
) -> tuple[Array, Array]:
    """Linearise x' = f(x, θ), x(1) = twist·x(0) about `pieces`, with k unknowns θ and k borders, and solve.

    Args:
        scheme: The Butcher matrix, and the weights that take an interval's values to its right end.
        h: The width of each interval.
        f: The field at the Gauss points, shape (intervals, 4, n).
        matrix: [df/dx | df/dθ] there, shape (intervals, 4, n, n + k).
        scale: The size of each of the n components.
        twist: 1 or -1 for each component.
        rows, corner: Border b reads Σ rows[b]·δx + corner[b, :k]·δθ + corner[b, k] = 0, where `rows[b]`
            has the shape of f.

    Returns:
        δx, shape (2, *pieces.shape), and δθ, shape (2, k): Newton's update, then the solution of the
        homogeneous equations for which the last border is 1.
    """
    intervals, stages, n, width = matrix.shape
    k, inner_size = width - n, stages * n
    tables = np.empty((intervals, inner_size, inner_size + width + 1))
    links, sums = np.zeros((intervals, n, width + 1)), np.zeros((intervals, k, width + 1))
    stack, last = np.zeros((intervals + 1, 2 * n + k, 3 * n + k + 1)), np.zeros((width, width + 2))
    pieces, f, matrix, rows = map(np.ascontiguousarray, (pieces, f, matrix, rows))
    if not _condense(*scheme, h, pieces, f, matrix, scale, twist, rows, tables, links, sums):
        raise Rejected(outside_domain=not np.isfinite(matrix).all())
    if not _reduce(links, sums, corner, twist, stack, last):
        raise Rejected(outside_domain=not np.isfinite(f).all())
    out = np.empty((2, *pieces.shape))
    _expand(tables, stack, last, scale, twist, out)
    return out, last[n:, width:].T
