"""One step of an explicit scheme and one of a stiff scheme, compiled once for all models.

Both work in the rows of one array `w`, which are named below. `field` is (address of the right-hand side,
address of a routine that writes inputs into `p` or 0, index of time in `p`). `ramps` has a row (index in p,
time, value, slope, 1 or else 0 if it moves in jumps) for each sampled input, which is linear within a step.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynalyze.compile.compiled import inner, run_kernel
from dynalyze.linalg.dense import factor, substitute

Array = NDArray[np.float64]
Field = tuple[int, int, int]

# Rows 0 to 6 hold stages, or the extrapolation table. FREE is 0 for a held state and 1 otherwise.
X, SLOPE, NEW, NEW_SLOPE, ERROR, POINT, FREE, ATOL, PEAK, ROWS = range(7, 17)
COLUMNS = 6  # of the extrapolation table, and so the stiff scheme's order

# Dormand and Prince (1980). Each row is a stage's weights, then its time; the last is the error estimate.
TABLEAU = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0, 1 / 5],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 3 / 10],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 4 / 5],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 8 / 9],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 1],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 1],
        [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
    ]
)


@inner
def evaluate(address: int, field: Field, ramps: Array, p: Array, t: float, x: Array, out: Array) -> None:
    """Run a kernel with time and the inputs set for `t`."""
    p[field[2]] = t
    for k in range(len(ramps)):
        p[int(ramps[k, 0])] = ramps[k, 2] + (t - ramps[k, 1]) * ramps[k, 3]
    if field[1]:
        run_kernel(field[1], 1, x, p, p, p)
    run_kernel(address, 1, x, p, p, out)  # p serves as the Jacobian's direction, whose outputs go unused


@inner
def explicit_step(field: Field, ramps: Array, p: Array, w: Array, t: float, lag: float, h: float) -> float:
    """Fill NEW, NEW_SLOPE and ERROR at order 5. Returns the square of h times the fastest rate."""
    n = w.shape[1]
    for i in range(n):
        w[0, i] = w[SLOPE, i]
    for stage in range(6):
        for i in range(n):
            total = 0.0
            for k in range(stage + 1):
                total += TABLEAU[stage, k] * w[k, i]
            w[POINT, i] = w[NEW, i]
            w[NEW, i] = w[X, i] + h * total
        evaluate(field[0], field, ramps, p, t + (lag + TABLEAU[stage, 6] * h), w[NEW], w[stage + 1])
        for i in range(n):
            if w[FREE, i] == 0:
                w[stage + 1, i] = 0.0
    # The last two stages share a time, so their difference shows the stiffness (Hairer and Wanner 1996).
    rise, run = 0.0, 1e-300
    for i in range(n):
        total = 0.0
        for k in range(7):
            total += TABLEAU[6, k] * w[k, i]
        w[ERROR, i] = h * total
        w[NEW_SLOPE, i] = w[6, i]
        size = w[PEAK, i] + abs(w[NEW, i]) + 1e-300
        a, b = h * (w[6, i] - w[5, i]) / size, (w[NEW, i] - w[POINT, i]) / size
        rise += a * a
        run += b * b
    return rise / run


@inner
def stiff_step(
    field: Field,
    ramps: Array,
    p: Array,
    w: Array,
    t: float,
    lag: float,
    h: float,
    jacobian: Array,
    pattern: NDArray[np.int64],
    lu: Array,
    pivots: NDArray[Any],
) -> None:
    """Fill NEW, NEW_SLOPE and ERROR by extrapolating the linearly implicit Euler scheme (Deuflhard 1985)."""
    n = w.shape[1]
    for column in range(COLUMNS):
        count = column + 2
        small = h / count
        for i in range(n):
            w[NEW, i] = 0.0  # the change since the start of the step
            for j in range(n):
                lu[i, j] = 0.0
            lu[i, i] = 1.0
        for k in range(len(pattern)):
            if w[FREE, pattern[k, 0]] != 0:
                lu[pattern[k, 0], pattern[k, 1]] -= small * jacobian[n + k]
        if not factor(lu, pivots):
            w[NEW, 0] = np.nan  # which rejects the step
            return
        for substep in range(count):
            for i in range(n):
                w[POINT, i] = w[X, i] + w[NEW, i]
            evaluate(field[0], field, ramps, p, t + (lag + (substep + 1) * small), w[POINT], w[6])
            for i in range(n):
                if w[FREE, i] == 0:
                    w[6, i] = 0.0
            substitute(lu, pivots, w[6])
            for i in range(n):
                w[NEW, i] += small * w[6, i] * w[FREE, i]
        for i in range(n):
            for k in range(column):
                w[ERROR, i] = (w[NEW, i] - w[k, i]) * (count - k - 1) / (k + 1)
                w[k, i] = w[NEW, i]
                w[NEW, i] += w[ERROR, i]
            w[column, i] = w[NEW, i]
    for i in range(n):
        w[NEW_SLOPE, i] = 2 * w[NEW, i] / h - w[SLOPE, i]  # a parabola's: the true one is rough when stiff
        w[NEW, i] += w[X, i]
