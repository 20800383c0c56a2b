"""Compiled routines for one cell: its passage from spike to spike with the tangent maps, and its rest.

A map has a row for each state, one for each gate's integral, and one for the time of the spike. Its first
column holds the new states, the integrals and the duration. The others are their derivatives by the old
states and the free parameters.
"""

from typing import Any

from dynalyze.compile.compiled import compiled, inner, run_kernel, vectorised
from dynalyze.linalg.dense import eliminate
from network.simulator.values import Array

SPIKED, NO_SPIKE, DIVERGED = range(3)
_TOLERANCE, _SMALL = 2e-7, 1e-3  # of a step, and the size below which a state's error is absolute
# The states alone would allow steps at the edge of stability, on which a fast perturbation never decays.
_DAMPING = 0.02  # the error of a step's tangent map
_LONGEST = 2e4  # ms: a cell that takes longer to fire is silent
_FIRST_STEP = 1e-5

# Each kernel is (address, count of values, pattern, output). `job` is (flow, events, p, point, states).
Job = Any


@inner
def _run(kernel: Any, job: Job) -> None:
    run_kernel(kernel[0], 1, job[3], job[2], job[2], kernel[3])


@inner
def _slope(job: Job, at: Array, slope: Array) -> None:
    (_, count, pattern, out), point, n = job[0], job[3], job[4]
    rows, columns = slope.shape
    for i in range(n):
        point[i] = at[i, 0]
    _run(job[0], job)
    for i in range(rows):
        slope[i, 0] = out[i]
        for j in range(1, columns):
            slope[i, j] = 0.0
    for entry in range(pattern.shape[1]):
        i, k, value = pattern[0, entry], pattern[1, entry], out[count + entry]
        if i < rows and k >= n:
            slope[i, 1 + k] += value
        elif i < rows:
            for j in range(1, columns):
                slope[i, j] += value * at[k, j]


@inner
def _step(job: Job, tableau: Array, x: Array, h: float, stages: Array, new: Array, peaks: Array) -> float:
    """One step's map into `new`. Leaves the point and the flow at its end, and returns its error."""
    n, (_, rows, columns) = job[4], stages.shape
    for stage in range(7):
        for i in range(rows + 1):
            for j in range(columns):
                new[i, j] = 0.0
        for i in range(n):
            new[i, 0], new[i, 1 + i] = x[i], 1.0
        for earlier in range(stage):
            weight = h * tableau[stage - 1, earlier]
            for i in range(rows if stage == 6 else n):
                for j in range(columns):
                    new[i, j] += weight * stages[earlier, i, j]
        _slope(job, new, stages[stage])
    new[rows, 0], worst = h, 0.0
    for i in range(n):
        error = fast = 0.0
        for stage in range(7):
            error += tableau[6, stage] * stages[stage, i, 0]
            fast += tableau[6, stage] * stages[stage, i, 1 + i]
        error = abs(h * error) / (_TOLERANCE * peaks[i]) + abs(h * fast) / _DAMPING
        worst = error if not error <= worst and worst == worst else worst
    return worst


@inner
def _risen(job: Job, before: Array) -> int:
    """The event whose condition has risen through 0 soonest on the way to the point, or -1."""
    _run(job[1], job)
    first, soonest, now = -1, 2.0, job[1][3]
    for event in range(len(before)):
        if before[event] < 0 <= now[event] and before[event] / (before[event] - now[event]) < soonest:
            first, soonest = event, before[event] / (before[event] - now[event])
    return first


@inner
def _fire(job: Job, event: int, holds: Array, new: Array, old: Array) -> None:
    """The saltation matrix of an event at the point, which then moves to where the event leaves it."""
    (_, count, pattern, out), p, point, n = job[1], job[2], job[3], job[4]
    rows, columns, flow = len(new) - 1, new.shape[1], job[0][3]
    _run(job[0], job)
    _run(job[1], job)
    for i in range(rows + 1):
        for j in range(columns):
            new[i, j] = 0.0
    for i in range(rows):
        old[i] = flow[i] if i >= n else 0.0
    speed, first = 0.0, len(holds) + event * n
    for entry in range(pattern.shape[1]):
        i, k, value = pattern[0, entry], pattern[1, entry], out[count + entry]
        moved = value * flow[k] if k < n else 0.0
        if i == event:
            new[rows, 1 + k], speed = -value, speed + moved
        elif first <= i < first + n:
            new[i - first, 1 + k] = value
            old[i - first] += moved
    for i in range(n):
        point[i] = new[i, 0] = out[first + i]
    if holds[event] >= 0:
        p[0] = holds[event]
    _run(job[0], job)
    for j in range(1, columns):
        lag = new[rows, j] / speed
        for i in range(rows):
            new[i, j] += (old[i] - flow[i]) * lag
        new[rows, j] = lag if event == 0 else 0.0


@inner
def _compose(new: Array, total: Array, n: int, scratch: Array) -> None:
    rows, columns = total.shape
    for i in range(rows):
        for j in range(columns):
            scratch[i, j] = (new[i, j] if j == 0 or j > n else 0.0) + (total[i, j] if i >= n else 0.0)
        for k in range(n):
            for j in range(1, columns):
                scratch[i, j] += new[i, 1 + k] * total[k, j]
    for i in range(rows):
        for j in range(columns):
            total[i, j] = scratch[i, j]


@compiled
def to_spike(
    job: Job,
    tableau: Array,
    holds: Array,
    before: Array,
    longest: float,
    work: Any,
    maps: Array,
    flows: Array,
) -> tuple[int, int]:
    """Go from the point to just after the next spike. Returns the outcome and the number of maps.

    `before` holds the signs of the events' conditions. `work` is (total map, scratch map, stages, three
    vectors), and the total must start as the identity. `flows` gets the flow at the end of each map.
    """
    total, scratch, stages, vectors = work
    point, n, now, rows = job[3], job[4], job[1][3], stages.shape[1]
    x, peaks, h, event = vectors[0], vectors[1], _FIRST_STEP, _risen(job, before)
    for i in range(n):
        peaks[i] = _SMALL
    for count in range(len(maps)):
        new, fired = maps[count], event
        for i in range(n):
            x[i] = point[i]
            peaks[i] = abs(x[i]) if abs(x[i]) > peaks[i] else peaks[i]
        if fired >= 0:
            _fire(job, fired, holds, new, vectors[2])
            _run(job[1], job)
            event = -1
        else:
            error = _step(job, tableau, x, h, stages, new, peaks)
            while not error <= 1:
                h *= 0.8 * error**-0.2 if error < 1e3 else 0.2
                if h < 1e-14:
                    return DIVERGED, count
                error = _step(job, tableau, x, h, stages, new, peaks)
            event = _risen(job, before)
            if event >= 0:  # the Illinois method, which ends just past the crossing
                low, high, below, above, side = 0.0, h, before[event], now[event], 0
                for trial in range(60):
                    is_last = trial == 59 or high - low < 1e-9 * high or above < -1e-10 * before[event]
                    s = high if is_last else (low * above - high * below) / (above - below)
                    _step(job, tableau, x, s, stages, new, peaks)
                    _run(job[1], job)
                    if is_last:
                        break
                    if now[event] >= 0:
                        high, above, below, side = s, now[event], below / 2 if side > 0 else below, 1
                    else:
                        low, below, above, side = s, now[event], above / 2 if side < 0 else above, -1
            h *= 0.85 * error**-0.2 if error > 1e-4 else 5.0
            h = h if h < longest else longest
        for i in range(len(before)):
            before[i] = now[i]
        for i in range(rows):
            flows[count, i] = job[0][3][i]
        _compose(new, total, n, scratch)
        if fired == 0:
            return SPIKED, count + 1
        if total[rows, 0] > _LONGEST:
            return NO_SPIKE, count + 1
    return NO_SPIKE, len(maps)


@compiled
def relax(job: Job, table: Array) -> bool:
    """Move the point to an equilibrium, by implicit Euler steps that grow into Newton's method."""
    (_, count, pattern, out), point, n, rate = job[0], job[3], job[4], 1.0
    for _ in range(60):
        _run(job[0], job)
        for i in range(n):
            for j in range(n):
                table[i, j] = rate if i == j else 0.0
            table[i, n] = out[i]
        for entry in range(pattern.shape[1]):
            if pattern[0, entry] < n and pattern[1, entry] < n:
                table[pattern[0, entry], pattern[1, entry]] -= out[count + entry]
        if not eliminate(table):
            return False
        is_still = rate < 1e-9
        for i in range(n):
            point[i] += table[i, n]
            is_still = is_still and abs(table[i, n]) <= 1e-10 * (abs(point[i]) + _SMALL)
        if is_still:
            _run(job[0], job)
            _run(job[1], job)
            return True
        rate /= 3
    return False


@vectorised
def carry(maps: Array, kicks: Array, turns: Array, q: Array, new: Array, sums: Array) -> None:
    """Take transverse perturbations through one period, for many frequencies at once.

    Args:
        kicks: What each field adds to the states over each map, shape (maps, states, fields).
        turns: The cosine and sine of frequency times time, shape (maps, 2, frequencies).
        q: The perturbations, shape (states, fields, 2, frequencies). `new` is scratch of that shape.
        sums: Gains the Fourier sums of the maps' other rows, shape (rows, fields, 2, frequencies).
    """
    n, fields, _, count = q.shape
    for step in range(len(maps)):
        cos, sin = turns[step, 0], turns[step, 1]
        for j in range(fields):
            for i in range(maps.shape[1]):
                for k in range(n):
                    value, re, im = maps[step, i, 1 + k], q[k, j, 0], q[k, j, 1]
                    if i < n and k == 0:
                        for f in range(count):
                            new[i, j, 0, f] = kicks[step, i, j] * cos[f] + value * re[f]
                            new[i, j, 1, f] = kicks[step, i, j] * sin[f] + value * im[f]
                    elif value != 0 and i < n:
                        for f in range(count):
                            new[i, j, 0, f] += value * re[f]
                            new[i, j, 1, f] += value * im[f]
                    elif value != 0:
                        for f in range(count):
                            sums[i - n, j, 0, f] += value * (re[f] * cos[f] + im[f] * sin[f])
                            sums[i - n, j, 1, f] += value * (im[f] * cos[f] - re[f] * sin[f])
            for i in range(n):
                for f in range(count):
                    q[i, j, 0, f], q[i, j, 1, f] = new[i, j, 0, f], new[i, j, 1, f]


@compiled
def adjoint(maps: Array, z: Array) -> None:
    """Carry the last row of `z` back through the maps. Row i is the phase response at the end of map i."""
    n = z.shape[1]
    for step in range(len(maps) - 1, 0, -1):
        for k in range(n):
            z[step - 1, k] = 0.0
            for i in range(n):
                z[step - 1, k] += z[step, i] * maps[step, i, 1 + k]
