"""Adaptive steps that change scheme with the stiffness, land on given times and stop at crossings."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynalyze.compile.compiled import compiled, inner
from dynalyze.integration import crossings, schemes
from dynalyze.integration.crossings import IS_CROSSED, step_to_crossing
from dynalyze.integration.schemes import (
    ATOL,
    ERROR,
    FREE,
    NEW,
    NEW_SLOPE,
    PEAK,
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
# STRAIN counts the recent explicit steps that stability held back.
TIME, LAG, STEP, STRAIN, TRIES, COUNT, LARGEST, END_TIME, RTOL, LONGEST, INSTANT, PATIENCE = range(12)
MAX_STIFF_STATES = 2000  # the stiff scheme's matrices are dense
_SMALLEST = 1e-6  # of a state's peak: below this, its error is no longer relative
_NEGLIGIBLE = 1e-24  # of the largest state: the same, for the far end of a cable that starts at zero
_STIFF_COST = 6.0  # explicit steps for the price of a stiff one
_STIFF_RUN = 60  # stiff steps between two looks at whether they still pay


@inner
def _error(w: Array, clock: Array, h: float, gap: float) -> float:
    """The largest ratio of a state's error to its tolerance."""
    error = 1e-10
    # No relative error can be met as a state leaves zero, or over the instant that holds a known jump.
    is_brief, is_jump = h <= clock[INSTANT], (h == gap) & (h < 1e-3 * clock[STEP])
    for i in range(w.shape[1]):
        size = 0.5 * (abs(w[X, i]) + abs(w[NEW, i])) + _SMALLEST * w[PEAK, i] + _NEGLIGIBLE * clock[LARGEST]
        ratio = abs(w[ERROR, i]) / (w[ATOL, i] + clock[RTOL] * size + 1e-300)
        if not (ratio < 1e300) & (size < 1e300):
            return 1e300
        is_excused = is_brief & (is_jump | (w[PEAK, i] == 0))
        if ratio > error and not is_excused:
            error = ratio
    return error


@inner
def _accept(w: Array, clock: Array, row: Array, h: float, gap: float, target: float, factor: float) -> None:
    """Move to the end of the step, write it into `row`, and choose the next step's length."""
    if (h == clock[STEP]) | (h * factor > clock[STEP]):
        clock[STEP] = h * (factor if factor < 5 else 5.0)
    if clock[STEP] > clock[LONGEST]:
        clock[STEP] = clock[LONGEST]
    row[0] = clock[TIME] + (clock[LAG] + h)
    clock[LAG] += h - (row[0] - clock[TIME])
    if (h == gap) | (row[0] >= target):
        row[0], clock[LAG] = target, 0.0
    clock[TIME] = row[0]
    for i in range(w.shape[1]):
        w[X, i] = row[i + 1] = w[NEW, i]
        w[SLOPE, i] = w[NEW_SLOPE, i]
        if abs(w[X, i]) > w[PEAK, i]:
            w[PEAK, i] = abs(w[X, i])
        if w[PEAK, i] > clock[LARGEST]:
            clock[LARGEST] = w[PEAK, i]


@compiled
def _advance(
    field: Field,
    ramps: Array,
    p: Array,
    w: Array,
    clock: Array,
    watch: int | None,
    g: Array,
    search: Array,
    stiff: int,
    jacobian: Array,
    pattern: NDArray[np.int64],
    lu: Array,
    pivots: NDArray[np.int64],
    stops: Array,
    samples: Array,
    rows: Array,
) -> int:
    """Step until something needs the caller, and say what. Each step is a row (t, x) of `rows`.

    `stiff` is the Jacobian's address, or 0 for the explicit scheme. Steps land on each of `stops`, and
    `samples[i]` holds the values of the sampled inputs at `stops[i]`.
    """
    count = stop = 0
    while (count < len(rows)) & (clock[TRIES] < 4 * len(rows)) & (clock[TIME] < clock[END_TIME]):
        t, lag = clock[TIME], clock[LAG]
        is_on_stop = stops[stop + 1] <= t
        stop += is_on_stop
        target = stops[stop + 1] if stops[stop + 1] < clock[END_TIME] else clock[END_TIME]
        gap = (target - t) - lag
        h = clock[STEP] if clock[STEP] < gap else gap
        has_jumped = count == 0
        for k in range(len(ramps)):
            has_jumped |= is_on_stop & (ramps[k, 4] == 0)
            ramps[k, 1], ramps[k, 2] = stops[stop], samples[stop, k]
            ramps[k, 3] = (
                ramps[k, 4] * (samples[stop + 1, k] - samples[stop, k]) / (stops[stop + 1] - stops[stop])
            )
        if (stiff != 0) | has_jumped:
            evaluate(stiff if stiff else field[0], field, ramps, p, t + lag, w[X], jacobian)
            for i in range(w.shape[1]):
                w[SLOPE, i] = jacobian[i] if w[FREE, i] != 0 else 0.0
        for k in range(len(search)):
            search[k] = 0.0

        while True:
            clock[TRIES] += 1
            strain = 0.0
            if stiff:
                stiff_step(field, ramps, p, w, t, lag, h, jacobian, pattern, lu, pivots)
            else:
                strain = explicit_step(field, ramps, p, w, t, lag, h)
            error = _error(w, clock, h, gap)
            if watch is None:  # a branch by itself, so that the rest is left out when nothing is watched
                break
            if error > 1:
                break
            tried, h = h, step_to_crossing(watch, field, ramps, p, w, g, search, t, lag, h)
            if h == tried:
                break

        factor = 0.9 * error ** (-1 / 6 if stiff else -1 / 5)
        if error > 1:
            clock[STEP] = h * (factor if factor > 0.1 else 0.1)
            if clock[STEP] < 1e-280:
                return FAILED
            continue
        _accept(w, clock, rows[count], h, gap, target, factor)
        count += 1
        clock[COUNT] = count
        clock[STRAIN] += 1 if strain > 0.5 else -1 * (clock[STRAIN] > 0)
        if search[IS_CROSSED]:
            return CROSSED
        if clock[STRAIN] > clock[PATIENCE]:
            return STIFF
    return PAUSED


class Stepper:
    """The state of one integration from t = 0. `advance` moves it on, and chooses the scheme.

    Args:
        stops: Increasing times, from 0 to `duration`, on which steps must land.
        sampled: For some indices in `p`, the values at `stops`, between which they are linear.
        stepped: The same, for values that stand from each stop until the next.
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
        stepped: Mapping[int, Array] | None = None,
        callback: int = 0,
        watch: Kernel | None = None,
    ) -> None:
        self.kernels, self.p = kernels, np.array(p, dtype=float)
        n, sampled = np.size(x0), {**(sampled or {}), **(stepped or {})}
        self._w = w = np.zeros((schemes.ROWS, n))
        w[X], w[PEAK], w[FREE], w[ATOL] = x0, np.abs(x0), 1, atol
        self.x, self.free, self.peak = w[X], w[FREE], w[PEAK]
        self.g = np.zeros((crossings.ROWS, watch.size if watch else 0))
        self._watch = watch.address if watch else None
        self._search = np.zeros(crossings.ENTRIES)
        self._field = (kernels.rhs.address, callback, len(p) - kernels.switch_count - 1)
        self._stops = np.array([0.0, duration]) if stops is None else stops
        self._samples = np.zeros((len(self._stops), len(sampled)))
        self._ramps = np.zeros((len(sampled), 5))
        for k, (index, values) in enumerate(sampled.items()):
            self._ramps[k, 0], self._samples[:, k] = index, values
            self._ramps[k, 4] = index not in (stepped or {})
        self._duration, self._atol = float(duration), w[ATOL].copy()
        self._clock = clock = np.zeros(PATIENCE + 1)
        clock[STEP], clock[LONGEST], clock[INSTANT] = 1e-6 * duration, longest, 1e-12 * duration
        clock[RTOL], clock[PATIENCE] = rtol, 25
        self._rows = np.empty((max(_STIFF_RUN, min(2000, 200_000 // n)), n + 1))
        self._linear = (np.empty(n), np.empty((0, 2), np.int64), np.empty((0, 0)), np.empty(n, np.int64))
        self._is_stiff = False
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
        clock, before = self._clock, self.t
        clock[TRIES], clock[COUNT], clock[END_TIME] = 0, 0, end
        first = int(self._stops.searchsorted(before, "right")) - 1
        stiff = self.kernels.jacobian.address if self._is_stiff else 0
        rows = self._rows[:_STIFF_RUN] if stiff else self._rows
        status = _advance(
            *(self._field, self._ramps, self.p, self._w, clock, self._watch, self.g, self._search, stiff),
            *(*self._linear, self._stops[first:], self._samples[first:], rows),
        )
        rows = rows[: int(clock[COUNT])].copy()
        self.tries += int(clock[TRIES])
        self._stalled = self._stalled + int(clock[TRIES]) if self.t == before else 0
        if self._stalled > 100_000 or (status == FAILED and not stiff):
            return FAILED, rows
        if status == CROSSED or self.t >= end:
            return CROSSED if status == CROSSED else ARRIVED, rows
        if status == STIFF:
            self._become_stiff()
        elif not stiff:
            self._measure_noise()
        elif status == FAILED or not self._stiffness_pays():
            self._is_stiff, clock[PATIENCE] = False, min(2 * clock[PATIENCE], 2000)
            if status == FAILED:  # the Jacobian may be infinite where the equations are not
                clock[STEP] = clock[INSTANT]
        return PAUSED, rows

    def _become_stiff(self) -> None:
        n = len(self.x)
        self._clock[STRAIN] = 0
        # A short remainder is not worth compiling the Jacobian for.
        if self._duration - self.t < 200 * self._clock[STEP] or n > MAX_STIFF_STATES:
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
                    vector = np.bincount(rows, entries * vector[columns], n).astype(float)
                rate = np.sqrt(vector.max())
                vector = vector / vector.max()
        return bool(self._clock[STEP] * rate > _STIFF_COST + n * n / (len(rows) + n))

    def _measure_noise(self) -> None:
        """Allow for rounding error in the slopes: a state that is nothing else has no relative accuracy."""
        shifts = np.random.default_rng(0).uniform(-3, 3, (8, len(self.x)))
        with np.errstate(all="ignore"):
            change = self.kernels.rhs(self.x * (1 + 1e-14 * shifts), self.p) - self.kernels.rhs(
                self.x, self.p
            )
        noise = np.nan_to_num(np.abs(change).max(axis=0), posinf=0.0)
        # The allowance must not shrink with the step, or a step that noise has cut would never grow again.
        quickest = np.min(
            1e-14 * self.peak / (noise + 1e-200), where=1e-6 * self.peak.max() < self.peak, initial=1e300
        )
        span = max(self._clock[STEP], min(0.01 * quickest, 1e-4 * self._duration))
        self._w[ATOL] = self._atol + np.minimum(span * noise, 1e-12 * self.peak.max())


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
