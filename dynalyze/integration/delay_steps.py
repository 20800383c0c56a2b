"""Dormand and Prince's pair 5(4) with its interpolant, which is the past that later steps look up.

The past is `edges`, rising times, and `pieces`, the polynomial between each two. A step that is longer than a
delay looks up its own piece, and is repeated until that stands still.
"""

import heapq
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.integrate import RK45

from dynalyze.compile.compiled import compiled, inner
from dynalyze.errors import DynalyzeError
from dynalyze.integration import crossings, schemes
from dynalyze.integration.crossings import IS_CROSSED, step_to_crossing
from dynalyze.integration.inputs import Array
from dynalyze.integration.schemes import ERROR, FREE, NEW, NEW_SLOPE, PEAK, SLOPE, X, evaluate
from dynalyze.integration.stepper import ARRIVED, CROSSED, FAILED, PAUSED
from dynalyze.symbolic.kernels import Kernel, Kernels

MAX_STORED = 100_000_000  # numbers that hold the past: 0.8 GB
ORDER = 5  # a kink that has passed through more delays than this is too smooth for the scheme to feel
_A = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B])
_C, _E, _P = np.append(RK45.C, 1.0), np.array(RK45.E), np.array(RK45.P)
_ROUNDING = 4e-16
_REPEATS = 8  # of a step that overlaps a delay. One that is fewer delays long is cut to a single delay
_CHUNK = 200_000  # numbers of the past that one call of the compiled loop adds, at most
_MOST_ECHOES = 60  # of one reset through the delays. Past this, the control of the error finds them


@inner
def _earlier(edges: Array, pieces: Array, low: int, high: int, t: float, inside: float, state: int) -> float:
    """A state at a time t, from that of the pieces `low` to `high` - 1 which holds a time `inside`."""
    while high - low > 1:
        middle = (low + high) // 2
        if edges[middle] <= inside:
            low = middle
        else:
            high = middle
    fraction, value = (t - edges[low]) / (edges[low + 1] - edges[low]), 0.0
    for power in range(4, -1, -1):
        value = value * fraction + pieces[low, power, state]
    return value


@inner
def _try(field: Any, ramps: Array, p: Array, w: Array, delays: Any, past: Any, h: float, end: float) -> None:
    """Fill the stages and NEW, and write the piece after the last."""
    (lags, states), (edges, pieces, counts) = delays, past
    count, t, margin = counts[1], edges[counts[1]], 4 * _ROUNDING * end
    for stage in range(7):
        for i in range(w.shape[1]):
            w[NEW, i] = w[X, i]
            for j in range(stage):
                w[NEW, i] += h * _A[stage, j] * w[j, i]
        now = t + _C[stage] * h
        inside = min(max(now, t + margin), end - margin)  # on this side of any switch or reset
        for j in range(len(lags)):
            # The history need not join the initial value.
            low, high = (0, counts[0]) if t + h / 2 < lags[j] else (counts[0], count + 1)
            value = _earlier(edges, pieces, low, high, now - lags[j], inside - lags[j], states[j])
            p[field[2] - len(lags) + j] = value if lags[j] else w[NEW, states[j]]
        evaluate(field[0], field, ramps, p, inside, w[NEW], w[stage])
        for i in range(w.shape[1]):
            w[stage, i] = w[stage, i] if w[FREE, i] else 0.0
    for i in range(w.shape[1]):
        w[SLOPE, i], w[NEW_SLOPE, i], w[ERROR, i] = w[0, i], w[6, i], 0.0
        for power in range(4):
            total = 0.0
            for j in range(7):
                total += _P[j, power] * w[j, i]
            w[ERROR, i] += abs(h * total - pieces[count, power + 1, i])
            pieces[count, power + 1, i] = h * total


@inner
def _error(w: Array, longest: float, rtol: float) -> float:
    """The largest ratio of a state's ERROR to its tolerance."""
    error = 0.0
    for i in range(w.shape[1]):
        size = max(abs(w[X, i]), abs(w[NEW, i]), 1e-3 * w[PEAK, i])
        # A state that is leaving zero has no size yet, so its error is judged against its speed.
        size = max(size, 1e-3 * longest * max(abs(w[0, i]), abs(w[6, i])), 1e-300)
        ratio = abs(w[ERROR, i]) / (rtol * size)
        error = max(error, ratio) if ratio < 1e300 and size < 1e300 else np.inf
    return error


@compiled
def _advance(field: Any, delays: Any, inputs: Any, past: Any, work: Any, watch: Any, until: float) -> int:
    """Take steps from the last edge, landing on each stop, until a time, a crossing or the end of the room.

    Args:
        field: As for the other schemes. The delayed values stand just before t in p.
        delays: Their lengths and their states.
        inputs: The `ramps`, the stops, and the sampled inputs' values at those.
        past: `edges`, `pieces`, and the counts of the history's pieces and of all.
        work: p, `w`, and the next step, the longest, the shortest delay and the tolerance.
        watch: The address of the watched values or 0, `g` and `search`.
    """
    (ramps, stops, samples), (edges, pieces, counts), (p, w, steps) = inputs, past, work
    (address, g, search), longest, shortest, rtol = watch, steps[1], steps[2], steps[3]
    stop = 0
    while counts[1] < len(pieces):
        count = counts[1]
        t = edges[count]
        if t >= until:
            return ARRIVED
        while stops[stop + 1] <= t:
            stop += 1
        for j in range(len(ramps)):
            ramps[j, 1], ramps[j, 2] = stops[stop], samples[stop, j]
            ramps[j, 3] = (samples[stop + 1, j] - samples[stop, j]) / (stops[stop + 1] - stops[stop])
        target, least = min(stops[stop + 1], until), 64 * _ROUNDING * max(t, longest)
        h = max(min(steps[0], longest), least)
        h = shortest if least < shortest < h < _REPEATS * shortest else h
        end = target if t + h > target - least else t + h
        for j in range(len(search)):
            search[j] = 0.0
        h = asked = end - t
        while True:
            edges[count + 1], unsettled = end, 0.0
            for i in range(w.shape[1]):
                for power in range(5):
                    pieces[count, power, i] = 0.0 if power else w[X, i]
            for _ in range(_REPEATS):
                _try(field, ramps, p, w, delays, past, h, end)
                unsettled = _error(w, longest, rtol) if h > shortest + least else 0.0
                if unsettled < 0.1:
                    break
            for i in range(w.shape[1]):
                w[ERROR, i] = 0.0
                for j in range(7):
                    w[ERROR, i] += h * _E[j] * w[j, i]
            error = max(_error(w, longest, rtol), unsettled)
            is_rough = error == np.inf or (error > 1 and h > 2 * least)
            if is_rough or not address:
                break
            tried, h = h, step_to_crossing(address, field, ramps, p, w, g, search, t, 0.0, h)
            if h == tried:
                break
            end = t + max(h, _ROUNDING * t)
        if is_rough:
            if h <= 2 * least:
                return FAILED
            steps[0] = h * max(0.1, 0.9 * error**-0.2)
            continue
        for i in range(w.shape[1]):
            w[X, i], w[PEAK, i] = w[NEW, i], max(w[PEAK, i], abs(w[NEW, i]))
        counts[1] = count + 1
        grown = h * min(5.0 if h != shortest else 2.0 * _REPEATS, 0.9 * max(error, 1e-10) ** -0.2)
        steps[0] = max(grown, steps[0]) if end == target or h < asked else grown
        if search[IS_CROSSED]:
            return CROSSED
    return PAUSED


class DelayStepper:
    """One integration from t = 0, which `Resets` can act on as it does on a `Stepper`.

    Args:
        kernels, p: Of the model that has a last parameter in place of each delayed value.
        delays: Their lengths and their states.
        history: The starts of its pieces, and those.
        stops: Increasing times, from 0 to the end, on which steps must land.
        sampled, callback, watch: As for `Stepper`.
    """

    def __init__(
        self,
        kernels: Kernels,
        p: Array,
        x0: Array,
        delays: tuple[Array, Any],
        history: tuple[Array, Array],
        stops: Array,
        rtol: float,
        longest: float,
        sampled: Mapping[int, Array],
        callback: int = 0,
        watch: Kernel | None = None,
    ) -> None:
        (starts, self._pieces), lags, self._delays = history, delays[0], delays
        self._edges, self._counts = np.append(starts, 0.0), np.full(2, len(starts), np.int64)
        w = np.zeros((schemes.ROWS, len(x0)))
        w[X], w[FREE], w[PEAK] = x0, 1, np.maximum(np.abs(x0), np.abs(self._pieces[:, 0]).max(axis=0))
        self.x, self.free, self.peak, self.first = w[X], w[FREE], w[PEAK], len(starts)
        self.g = np.zeros((crossings.ROWS, watch.size if watch else 0))
        shortest = lags[lags > 0].min(initial=np.inf)
        self._work = p, w, np.array([1e-3 * longest, longest, shortest, rtol])
        self._field = kernels.rhs.address, callback, len(p) - kernels.switch_count - 1
        self._watch = watch.address if watch else 0, self.g, np.zeros(crossings.ENTRIES)
        self._stops, self._ramps = stops, np.zeros((len(sampled), 5))
        self._samples = np.array(list(sampled.values())).reshape(-1, len(stops)).T.copy()
        self._ramps[:, 0], self._echoes = list(sampled), list[float]()
        self._spans = kinks(np.zeros(1), lags, stops[-1], _MOST_ECHOES)[1:].tolist()

    @property
    def t(self) -> float:
        return float(self._edges[self._counts[1]])

    @property
    def past(self) -> tuple[Array, Array]:
        """The edges and the pieces, of which the `first` so many are the history's."""
        return self._edges[: self._counts[1] + 1], self._pieces[: self._counts[1]]

    def note_reset(self) -> None:
        """Land on the times to which the delays carry the present one."""
        for span in self._spans:
            heapq.heappush(self._echoes, self.t + span)

    def advance(self, end: float) -> int:
        """Step toward `end`. Returns ARRIVED, PAUSED, CROSSED or FAILED."""
        count, t = int(self._counts[1]), self.t
        if count == len(self._pieces):
            if self._pieces.size > MAX_STORED:
                raise DynalyzeError(
                    f"At t = {t:g} the run has taken {count} steps, which is the limit. A stiff model with "
                    "delays needs short steps: shorten the run, or raise rtol."
                )
            more = count // 2 + 1000
            self._edges = np.append(self._edges, np.zeros(more))
            self._pieces = np.concatenate([self._pieces, np.zeros((more, *self._pieces.shape[1:]))])
        while self._echoes and self._echoes[0] <= t:
            heapq.heappop(self._echoes)
        first, room = int(self._stops.searchsorted(t, "right")) - 1, max(_CHUNK // self._pieces[0].size, 16)
        inputs = self._ramps, self._stops[first:], self._samples[first:]
        past, until = (self._edges, self._pieces[: count + room], self._counts), min([end, *self._echoes[:1]])
        return _advance(self._field, self._delays, inputs, past, self._work, self._watch, float(until))


def kinks(sources: Array, lags: Array, duration: float, most: int) -> Array:
    """These kinks, and the times to which the delays carry them."""
    found = [sources]
    for _ in range(ORDER):
        later = np.unique(np.add.outer(found[-1], np.unique(lags[lags > 0])))
        if len(found) > 1 and len(later) > most:
            break
        found.append(later[(later > 0) & (later < duration)])
    return np.concatenate(found)
