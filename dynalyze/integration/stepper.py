"""Adaptive steps that change scheme with the stiffness, land on given times and stop at crossings."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynalyze.compiled import compiled
from dynalyze.integration import schemes
from dynalyze.integration.schemes import (
    ATOL,
    ERROR,
    FREE,
    NEW,
    NEW_SLOPE,
    NOISE,
    PEAK,
    POINT,
    SLOPE,
    Array,
    Field,
    X,
    evaluate,
    explicit_step,
    stiff_step,
)
from dynalyze.symbolic.kernels import Kernel, Kernels

ARRIVED, PAUSED, CROSSED, FAILED, STIFF = range(5)
# The entries of `clock`. Time is TIME + LAG, so that steps shorter than its rounding error still add up.
TIME, LAG, STEP, STRAIN, TRIES = range(5)
# The rows of `g`, with a column for each watched value. Where CELL is not NaN, the value is watched for
# leaving [CELL, CELL + 1]; otherwise for leaving its SIDE of zero.
SIDE, CELL, START, END, MIDDLE, LOW, HIGH = range(7)
_SMALLEST = 1e-6  # of a state's peak: below this, its error is no longer relative
_STIFF_COST = 6.0  # explicit steps for the price of a stiff one
_STIFF_RUN = 60  # stiff steps between two looks at whether they still pay


@compiled
def _advance(
    field: Field,
    ramps: Array,
    p: Array,
    w: Array,
    clock: Array,
    limits: tuple[float, float, float, float, int],
    watch: int,
    g: Array,
    stiff: int,
    jacobian: Array,
    pattern: NDArray[np.int64],
    lu: Array,
    pivots: NDArray[np.int64],
    stops: Array,
    samples: Array,
    rows: Array,
) -> tuple[int, int]:
    """Step until something needs the caller. Returns the reason, and the number of `rows` (t, x) written.

    `stiff` is the Jacobian's address, or 0 for the explicit scheme. Steps land on each of `stops`, and
    `samples[i]` holds the values of the sampled inputs at `stops[i]`.
    """
    rtol, end, longest, instant, patience = limits
    n, m = w.shape[1], g.shape[1]
    t, lag = clock[TIME], clock[LAG]
    count = stop = cuts = trials = 0
    low = high = h = 0.0
    fresh = True
    while count < len(rows) and clock[TRIES] < 4 * len(rows):
        if t >= end:
            return ARRIVED, count
        clock[TRIES] += 1
        while stops[stop + 1] <= t:
            stop += 1
        target = stops[stop + 1] if stops[stop + 1] < end else end
        gap = (target - t) - lag
        if fresh:
            fresh, cuts, trials = False, 0, 0
            h = clock[STEP] if clock[STEP] < gap else gap
            for k in range(len(ramps)):
                ramps[k, 1], ramps[k, 2] = stops[stop], samples[stop, k]
                ramps[k, 3] = (samples[stop + 1, k] - samples[stop, k]) / (stops[stop + 1] - stops[stop])
            if stiff or count == 0:
                evaluate(stiff if stiff else field[0], field, ramps, p, t + lag, w[X], jacobian)
                for i in range(n):
                    w[SLOPE, i] = jacobian[i] if w[FREE, i] != 0 else 0.0

        strain = 0.0
        if stiff:
            stiff_step(field, ramps, p, w, t, lag, h, jacobian, pattern, lu, pivots)
        else:
            strain = explicit_step(field, ramps, p, w, t, lag, h)
        error = 1e-10
        for i in range(n):
            allowed = w[ATOL, i] + h * w[NOISE, i] + 1e-300
            allowed += rtol * (0.5 * (abs(w[X, i]) + abs(w[NEW, i])) + _SMALLEST * w[PEAK, i])
            ratio = abs(w[ERROR, i]) / allowed
            if not (ratio < 1e300 and abs(w[NEW, i]) < 1e300):
                error = 1e300
            # No relative error can be met as a state leaves zero, or over the instant that holds a jump.
            elif ratio > error and not (h <= instant and (w[PEAK, i] == 0 or h == gap < 1e-3 * clock[STEP])):
                error = ratio
        factor = 0.9 * error ** (-1 / 6 if stiff else -1 / 5)
        if error > 1:
            clock[STEP] = h * (factor if factor > 0.1 else 0.1)
            if clock[STEP] < 1e-280:
                return FAILED, count
            fresh = True
            continue

        crossed = False
        if m:
            for i in range(n):
                w[POINT, i] = 0.5 * (w[X, i] + w[NEW, i])
                # Hermite's cubic, or in a stiff step the parabola that needs no slope at the end.
                bend = 2 * (h * w[SLOPE, i] - w[NEW, i] + w[X, i])
                w[POINT, i] += (bend if stiff else h * (w[SLOPE, i] - w[NEW_SLOPE, i])) / 8
            for k in range(3):
                row, time = (X, 0.0) if k == 0 else (NEW, h) if k == 1 else (POINT, h / 2)
                evaluate(watch, field, ramps, p, t + (lag + time), w[row], g[START + k])
                for j in range(m):
                    value, cell = g[START + k, j], g[CELL, j]
                    g[START + k, j] = (
                        (value - cell) * (cell + 1 - value) if cell == cell else value * g[SIDE, j]
                    )
            turn = 1.0
            for j in range(m):
                first, last = g[START, j], g[END, j]
                crossed |= last < 0
                curve = 2 * (first + last) - 4 * g[MIDDLE, j]
                at = 0.5 - 0.5 * (last - first) / curve
                if curve > 0 and 1e-3 < at < turn and first - curve * at * at < 0.1 * curve:
                    turn = at
            if trials == 0 and cuts < 2 and turn < 0.999:
                # A value may dip through zero and back within the step: end the step at the dip.
                h *= turn
                cuts += 1
                continue
            if crossed or trials:
                if trials == 0:
                    low = 0.0
                low, high = (low, h) if crossed else (h, high)
                guess = 1.0
                for j in range(m):
                    if trials == 0:
                        g[LOW, j] = g[START, j]
                    g[HIGH if crossed else LOW, j] = g[END, j]
                    if g[HIGH, j] < 0 and g[LOW, j] < guess * (g[LOW, j] - g[HIGH, j]):
                        guess = g[LOW, j] / (g[LOW, j] - g[HIGH, j])
                trials += 1
                width = high - low
                if width > 1e-12 * high and trials < 100:
                    # The secant's root, moved a little toward the middle so that both ends close in.
                    guess = 0.5 if trials % 4 == 0 else guess + (0.5 - guess) * 0.02 * width / high
                    margin = 4e-13 * high / width
                    h = low + width * (
                        margin if guess < margin else 1 - margin if guess > 1 - margin else guess
                    )
                    continue
                if not crossed and trials < 102:
                    h = high
                    continue

        if h == clock[STEP] or h * factor > clock[STEP]:
            clock[STEP] = h * (factor if factor < 5 else 5.0)
            if clock[STEP] > longest:
                clock[STEP] = longest
        lag += h
        rows[count, 0] = target if h == gap or t + lag >= target else t + lag
        lag = 0.0 if h == gap else lag - (rows[count, 0] - clock[TIME])
        t = rows[count, 0]
        clock[TIME], clock[LAG] = t, lag
        for i in range(n):
            w[X, i] = rows[count, i + 1] = w[NEW, i]
            w[SLOPE, i] = w[NEW_SLOPE, i]
            if abs(w[X, i]) > w[PEAK, i]:
                w[PEAK, i] = abs(w[X, i])
        count += 1
        fresh = True
        if crossed:
            return CROSSED, count
        clock[STRAIN] = clock[STRAIN] + 1 if strain > 0.5 else clock[STRAIN] - 1
        if clock[STRAIN] < 0:
            clock[STRAIN] = 0
        if clock[STRAIN] > patience:
            return STIFF, count
    return (ARRIVED if t >= end else PAUSED), count


class Stepper:
    """The state of one integration from t = 0. `advance` moves it on, and chooses the scheme.

    Args:
        stops: Increasing times, from 0 to `duration`, on which steps must land.
        sampled: For some indices in `p`, the values at `stops`, between which they are linear.
        callback: The address of a routine with a kernel's signature that writes inputs into `p`.
        watch: A kernel whose values end a step when they change sign. `g` says how each is watched.
    """

    def __init__(
        self,
        kernels: Kernels,
        x0: ArrayLike,
        p: Array,
        duration: float,
        rtol: float,
        atol: ArrayLike = 0.0,
        *,
        longest: float = math.inf,
        stops: Array | None = None,
        sampled: Mapping[int, Array] | None = None,
        callback: int = 0,
        watch: Kernel | None = None,
    ) -> None:
        self.kernels, self.p = kernels, np.array(p, dtype=float)
        n, sampled = np.size(x0), sampled or {}
        self._w = w = np.zeros((schemes.ROWS, n))
        w[X], w[PEAK], w[FREE], w[ATOL] = x0, np.abs(x0), 1, atol
        self.x, self.free, self.peak = w[X], w[FREE], w[PEAK]
        self.g = np.zeros((HIGH + 1, watch.size if watch else 0))
        self._watch = watch.address if watch else 0
        self._field = (kernels.rhs.address, callback, len(p) - kernels.switch_count - 1)
        self._stops = np.array([0.0, duration]) if stops is None else stops
        self._samples = np.zeros((len(self._stops), len(sampled)))
        self._ramps = np.zeros((len(sampled), 4))
        for k, (index, values) in enumerate(sampled.items()):
            self._ramps[k, 0], self._samples[:, k] = index, values
        self._duration, self._rtol, self._longest = float(duration), float(rtol), float(longest)
        self._clock = np.array([0.0, 0.0, min(1e-6 * duration, longest), 0.0, 0.0])
        self._rows = np.empty((max(_STIFF_RUN, min(2000, 200_000 // n)), n + 1))
        self._linear = (np.empty(n), np.empty((0, 2), np.int64), np.empty((0, 0)), np.empty(n, np.int64))
        self._noise = np.zeros(n)
        self._is_stiff, self._patience = False, 25
        self.tries = self._stalled = 0

    @property
    def t(self) -> float:
        """The time reached."""
        return float(self._clock[TIME])

    @property
    def broken(self) -> NDArray[np.bool_]:
        """The states whose slope is not finite a moment ahead."""
        p, moment = self.p.copy(), 1e-12 * self._duration
        with np.errstate(all="ignore"):
            ahead = self.x + moment * np.nan_to_num(self.kernels.rhs(self.x, p))
        p[self._field[2]] = self.t + moment
        return ~np.isfinite(self.kernels.rhs(ahead, p))

    def advance(self, end: float) -> tuple[int, Array]:
        """Step toward `end`. Returns ARRIVED, PAUSED, CROSSED or FAILED, and a row (t, x) for each step."""
        self._clock[TRIES], before = 0, self.t
        first = int(self._stops.searchsorted(self.t, "right")) - 1
        limits = (self._rtol, float(end), self._longest, 1e-12 * self._duration, self._patience)
        stiff = self.kernels.jacobian.address if self._is_stiff else 0
        rows = self._rows[:_STIFF_RUN] if stiff else self._rows
        status, count = _advance(
            *(self._field, self._ramps, self.p, self._w, self._clock, limits, self._watch, self.g, stiff),
            *(*self._linear, self._stops[first:], self._samples[first:], rows),
        )
        self.tries += int(self._clock[TRIES])
        self._stalled = self._stalled + int(self._clock[TRIES]) if self.t == before else 0
        if self._stalled > 50_000:
            return FAILED, rows[:count].copy()
        if status == STIFF:
            self._become_stiff()
        elif stiff and (status == FAILED or (status == PAUSED and not self._stiffness_pays())):
            self._is_stiff, self._patience = False, min(2 * self._patience, 2000)
            if status == FAILED:  # the Jacobian may be infinite where the equations are not
                self._clock[STEP] = 1e-12 * self._duration
        elif status == PAUSED:
            self._measure_noise()
        else:
            return status, rows[:count].copy()
        return PAUSED, rows[:count].copy()

    def _become_stiff(self) -> None:
        n = len(self.x)
        self._clock[STRAIN] = 0
        # A short remainder is not worth compiling the Jacobian for.
        if self._duration - self.t < 200 * self._clock[STEP]:
            return
        if not self._linear[2].size:
            pattern = np.column_stack(self.kernels.pattern)
            self._linear = (np.empty(self.kernels.jacobian.size), pattern, np.empty((n, n)), self._linear[3])
        self._is_stiff = True

    def _stiffness_pays(self) -> bool:
        """Whether the step is so far past the explicit scheme's limit as to be worth its cost."""
        n, (rows, columns) = len(self.x), self.kernels.pattern
        entries = np.abs(self._linear[0][n : n + len(rows)])
        vector, rate = np.ones(n), 0.0
        with np.errstate(all="ignore"):
            for _ in range(4):  # the power method, two at a time because it may alternate
                for _ in range(2):
                    vector = np.bincount(rows, entries * vector[columns], n)
                rate = np.sqrt(vector.max())
                vector = vector / vector.max()
        return bool(self._clock[STEP] * rate > _STIFF_COST + n * n / (len(rows) + n))

    def _measure_noise(self) -> None:
        """Allow for rounding error in the slopes: a state that is nothing else has no relative accuracy."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (4, len(self.x)))
        with np.errstate(all="ignore"):
            change = self.kernels.rhs(self.x * (1 + 1e-14 * signs), self.p) - self.kernels.rhs(self.x, self.p)
        noise = np.nan_to_num(np.abs(change).max(axis=0), posinf=0.0)
        self._w[NOISE], self._noise = np.minimum(noise, self._noise), noise


def integrate(
    kernels: Kernels, x0: Array, p: Array, duration: float, *, rtol: float, atol: ArrayLike, max_steps: int
) -> tuple[Array, Array, bool]:
    """The accepted steps from t = 0, without events: times (N,), states (N, n), and whether they got there.

    After `max_steps` steps or a blow-up, what was computed is returned with False.
    """
    stepper = Stepper(kernels, x0, p, duration, rtol, atol)
    pieces, count, status = [np.append(0.0, x0)[None]], 0, PAUSED
    while status == PAUSED and count < max_steps and stepper.tries < 10 * max_steps + 1000:
        status, rows = stepper.advance(duration)
        pieces.append(rows)
        count += len(rows)
    rows = np.concatenate(pieces)[: max_steps + 1]
    rows = rows[np.append(True, np.diff(rows[:, 0]) > 0)]
    return rows[:, 0].copy(), rows[:, 1:].copy(), bool(rows[-1, 0] >= duration)
