"""Shortening a step until it ends just past the first zero of any watched value.

Each trial is a real step of the scheme, so a crossing is as accurate as the trajectory.
"""

from dynalyze.compile.compiled import inner
from dynalyze.integration.schemes import NEW, NEW_SLOPE, POINT, SLOPE, Array, Field, X, evaluate

# The rows of `g`, with a column for each watched value. Where CELL is not NaN, the value is watched for
# leaving [CELL, CELL + 1]; otherwise for leaving its SIDE of zero. VALUE is as at the end of the last step,
# and the other rows are negative once it has left.
SIDE, CELL, VALUE, START, END, MIDDLE, LOW, HIGH, ROWS = range(9)
# The entries of `search`, which are 0 at the start of a step.
CUTS, TRIALS, BELOW, ABOVE, IS_CROSSED, ENTRIES = range(6)


@inner
def _dip(g: Array) -> float:
    """The first fraction of the step at which a value's parabola turns near zero or beyond it, or else 1."""
    turn = 1.0
    for j in range(g.shape[1]):
        curve = 2 * (g[START, j] + g[END, j]) - 4 * g[MIDDLE, j]
        at = 0.5 - 0.5 * (g[END, j] - g[START, j]) / curve
        least = g[START, j] - curve * at * at
        if (curve > 0) & (at > 1e-9) & (at < turn) & (least < 0.1 * curve * (at > 1e-3)):
            turn = at
    return turn


@inner
def _narrow(g: Array, search: Array, h: float, crossed: bool) -> float:
    """Take a trial into the bracket, and give the next length to try; `h` itself when it is found."""
    search[BELOW + crossed] = h
    guess = 1.0
    for j in range(g.shape[1]):
        if search[TRIALS] == 0:
            g[LOW, j] = g[START, j]
        g[LOW + crossed, j] = g[END, j]
        if (g[HIGH, j] < 0) & (g[LOW, j] < guess * (g[LOW, j] - g[HIGH, j])):
            guess = g[LOW, j] / (g[LOW, j] - g[HIGH, j])
    search[TRIALS] += 1
    width = 1 - search[BELOW] / search[ABOVE]
    is_at_start = (guess < 1e-200) & (search[BELOW] == 0) & (search[TRIALS] > 8)
    if (width <= 1e-12) | is_at_start | (search[TRIALS] > 200):
        return search[ABOVE]
    # The secant's root, moved a little toward the middle so that both ends close in.
    guess = 0.5 if search[TRIALS] % 4 == 0 else guess + (0.5 - guess) * (0.02 * width + 8e-13 / width)
    return search[BELOW] + guess * width * search[ABOVE]


@inner
def step_to_crossing(
    watch: int,
    field: Field,
    ramps: Array,
    p: Array,
    w: Array,
    g: Array,
    search: Array,
    t: float,
    lag: float,
    h: float,
) -> float:
    """After an accurate step of length `h`: `h` if that step can stand, or the length to try in its place."""
    for i in range(w.shape[1]):
        w[POINT, i] = 0.5 * (w[X, i] + w[NEW, i]) + h * (w[SLOPE, i] - w[NEW_SLOPE, i]) / 8  # Hermite's cubic
    for k in range(3):
        row, time = (X, 0.0) if k == 0 else (NEW, h) if k == 1 else (POINT, h / 2)
        evaluate(watch, field, ramps, p, t + (lag + time), w[row], g[START + k])
        for j in range(g.shape[1]):
            value, cell = g[START + k, j], g[CELL, j]
            if k == 1:
                g[VALUE, j] = value
            g[START + k, j] = (value - cell) * (cell + 1 - value) if cell == cell else value * g[SIDE, j]
    crossed = False
    for j in range(g.shape[1]):
        crossed |= g[END, j] < 0
    search[IS_CROSSED] = crossed
    turn = _dip(g)
    if (search[TRIALS] == 0) & (search[CUTS] < 2) & (turn < 0.999):
        search[CUTS] += 1
        return h * turn  # the value may pass zero and come back within the step
    return _narrow(g, search, h, crossed) if crossed | (search[TRIALS] > 0) else h
