"""The eigenvalues of a small real matrix, for compiled routines, which cannot call LAPACK.

The matrix is balanced and reduced to Hessenberg form, and then takes Francis's double-shift steps (Golub and
Van Loan 2013, section 7.5).
"""

import math

from dynalyze.compile.compiled import compiled, inner
from dynalyze.linalg.basics import Array

MOST_ROWS = 24  # beyond which LAPACK is as quick
FASTEST = 1e130  # LAPACK rescales a matrix not much larger, and the slow eigenvalues are lost
_EPSILON, _TINY = 2.0**-52, 1e-290
_STALLED, _MOST_SWEEPS = 10, 300  # for one eigenvalue. Each time that it has stalled, the shifts are upset


@inner
def _swap(h: Array, size: int, a: int, b: int) -> None:
    for j in range(size):
        h[a, j], h[b, j] = h[b, j], h[a, j]
    for i in range(size):
        h[i, a], h[i, b] = h[i, b], h[i, a]


@inner
def _balance(h: Array, size: int) -> int:
    """Scale rows and columns alike, and move exact eigenvalues to the end. Returns the size of the rest."""
    i = settled = 0
    while settled < size:
        i, settled, row, column = i + 1 if i + 1 < size else 0, settled + 1, 0.0, 0.0
        for j in range(size):
            if j != i:
                row, column = row + abs(h[i, j]), column + abs(h[j, i])
        if row == 0 or column == 0:
            _swap(h, size, i, size - 1)
            size, settled = size - 1, 0
            continue
        factor = 1.0
        while row / factor > 4 * column * factor:
            factor *= 2
        while column * factor > 4 * row / factor:
            factor /= 2
        if factor != 1:
            settled = 0
            for j in range(size):
                if j != i:
                    h[i, j], h[j, i] = h[i, j] / factor, h[j, i] * factor
    # The slow eigenvalues of a very stiff matrix survive only if the fast rows come first.
    for i in range(size):
        fastest = i
        for j in range(i + 1, size):
            if abs(h[j, j]) > abs(h[fastest, fastest]):
                fastest = j
        _swap(h, size, i, fastest)
    return size


@inner
def _reflect(h: Array, first: int, stop: int, low: int, high: int) -> None:
    """Apply, on both sides of h[low:high, low:high], the reflection that clears a vector but for its head.

    The vector lies in the spare last row, from `first` to `stop`. Unless `first` is `low`, it is a copy of
    the column before `first`.
    """
    v, rest = len(h) - 1, 0.0
    for i in range(first + 1, stop):
        rest += abs(h[v, i])
    if rest == 0:
        return
    size, square, head = rest + abs(h[v, first]), 0.0, h[v, first]
    for i in range(first, stop):
        square += (h[v, i] / size) ** 2
    length = size * (math.sqrt(square) if head > 0 else -math.sqrt(square))
    weight, factor, h[v, first] = 1 + head / length, 1 / (head + length), 1.0
    for i in range(first + 1, stop):
        h[v, i] *= factor
    for j in range(first, high):
        total = 0.0
        for i in range(first, stop):
            total += h[v, i] * h[i, j]
        for i in range(first, stop):
            h[i, j] -= weight * total * h[v, i]
    for i in range(low, min(stop + 1, high)):
        total = 0.0
        for j in range(first, stop):
            total += h[i, j] * h[v, j]
        for j in range(first, stop):
            h[i, j] -= weight * total * h[v, j]
    for i in range(first, stop if first > low else first):
        h[i, first - 1] = -length if i == first else 0.0


@inner
def _chase(h: Array, low: int, high: int, depth: int) -> None:
    """Restore the Hessenberg form of a block whose entries reach `depth` rows below the diagonal."""
    for k in range(low, high - 2):
        stop = min(k + 1 + depth, high)
        for i in range(k + 1, stop):
            h[-1, i] = h[i, k]
        _reflect(h, k + 1, stop, low, high)


@inner
def _splits(h: Array, k: int, high: int) -> bool:
    """Whether the entry left of h[k, k] is negligible, even to a small eigenvalue (Ahues, Tisseur 1997)."""
    below, near = abs(h[k, k - 1]), abs(h[k, k]) + abs(h[k - 1, k - 1])
    if near == 0:
        near = (abs(h[k - 1, k - 2]) if k > 1 else 0.0) + (abs(h[k + 1, k]) if k + 1 < high else 0.0)
    if not below <= _EPSILON * near:
        return below <= _TINY
    above, gap = abs(h[k - 1, k]), abs(h[k - 1, k - 1] - h[k, k])
    size = max(below, above) + max(abs(h[k, k]), gap) + _TINY
    return below * (above / size) <= max(_TINY, _EPSILON * abs(h[k, k]) * (gap / size))


@inner
def _pair(h: Array, k: int, out: Array) -> None:
    """Rows k and k + 1 of `out` get the eigenvalues of the 2 by 2 block at k, that of its corner last."""
    half, corner, b, c = (h[k, k] - h[k + 1, k + 1]) / 2, h[k + 1, k + 1], h[k, k + 1], h[k + 1, k]
    size = abs(half) + abs(b) + abs(c) + _TINY
    square = half / size * half + b / size * c
    root = math.sqrt(size) * math.sqrt(abs(square))
    if square < 0:
        out[k, 0], out[k, 1], out[k + 1, 0], out[k + 1, 1] = corner + half, root, corner + half, -root
    else:
        far = half + (root if half > 0 else -root)
        out[k, 0], out[k, 1], out[k + 1, 1] = corner + far, 0.0, 0.0
        out[k + 1, 0] = corner - b / far * c if far != 0 else corner


@compiled
def spectrum(matrix: Array, h: Array, out: Array) -> bool:
    """The real and imaginary parts of the leading square's eigenvalues, rightmost first. False if that fails.

    Args:
        h: Room of shape (n + 1, n), or more.
        out: Shape (n, 2).
    """
    n, total = len(out), 0.0
    for i in range(n):
        for j in range(n):
            h[i, j], total = matrix[i, j], total + abs(matrix[i, j])
    if not total < FASTEST:
        return False
    high, sweeps = _balance(h, n), 0
    for i in range(high, n):
        out[i, 0], out[i, 1] = h[i, i], 0.0
    _chase(h, 0, high, high)
    while high > 0:
        low = high - 1
        while low > 0 and not _splits(h, low, high):
            low -= 1
        if low > 0:
            h[low, low - 1] = 0.0
        if low == high - 1:
            out[low, 0], out[low, 1], high, sweeps = h[low, low], 0.0, low, 0
            continue
        _pair(h, high - 2, out)
        if low == high - 2:
            high, sweeps = low, 0
            continue
        real, imaginary, sweeps = out[high - 1, 0], abs(out[high - 1, 1]), sweeps + 1
        if sweeps % _STALLED == 0:
            imaginary = 0.66 * (abs(h[high - 1, high - 2]) + abs(h[high - 2, high - 3]))
            real = h[high - 1, high - 1] + 1.14 * imaginary
        if sweeps > _MOST_SWEEPS:
            return False
        gap = h[low, low] - real
        size = abs(gap) + imaginary + abs(h[low + 1, low])
        below = h[low + 1, low] / size
        h[-1, low] = below * h[low, low + 1] + gap * (gap / size) + imaginary * (imaginary / size)
        h[-1, low + 1], h[-1, low + 2] = (
            below * (gap + h[low + 1, low + 1] - real),
            below * h[low + 2, low + 1],
        )
        _reflect(h, low, low + 3, low, high)
        _chase(h, low, high, 3)
    sort_rightmost(out)
    return True


@inner
def sort_rightmost(pairs: Array) -> None:
    """Sort complex numbers, held as rows of two, as NumPy does but in reverse."""
    for i in range(1, len(pairs)):
        real, imaginary, j = pairs[i, 0], pairs[i, 1], i
        while j > 0 and (pairs[j - 1, 0] < real or (pairs[j - 1, 0] == real and pairs[j - 1, 1] < imaginary)):
            pairs[j, 0], pairs[j, 1] = pairs[j - 1, 0], pairs[j - 1, 1]
            j -= 1
        pairs[j, 0], pairs[j, 1] = real, imaginary
