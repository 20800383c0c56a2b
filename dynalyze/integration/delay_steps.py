"""Dormand and Prince's pair 5(4) with its interpolant, which is the past that later steps look up.

The past is `edges`, rising times, and `pieces`, the polynomial between each two. No step is longer than the
shortest delay, so every delayed value lies in a piece that is finished.
"""

from typing import Any

import numpy as np
from scipy.integrate import RK45

from dynalyze.compile.compiled import compiled, inner, run_kernel
from dynalyze.integration.inputs import Array

_A = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B])
_C, _E, _P = np.append(RK45.C, 1.0), np.array(RK45.E), np.array(RK45.P)
_ROUNDING = 4e-16
ARRIVED, FULL, FAILED = 0, 1, 2


@inner
def _earlier(edges: Array, pieces: Array, low: int, high: int, t: float, state: int) -> float:
    """A state at a time, from the pieces `low` to `high` - 1."""
    while high - low > 1:
        middle = (low + high) // 2
        if edges[middle] <= t:
            low = middle
        else:
            high = middle
    fraction, value = (t - edges[low]) / (edges[low + 1] - edges[low]), 0.0
    for power in range(4, -1, -1):
        value = value * fraction + pieces[low, power, state]
    return value


@compiled
def advance(field: Any, delays: Any, inputs: Any, past: Any, work: Any, stops: Array, rtol: float) -> int:
    """Take steps from the last edge to the last of `stops`, landing on each, or until the past is full.

    Args:
        field: The addresses of the right-hand side and of the inputs' callback, and the place of t in p.
        delays: Their lengths and their states. Their values stand just before t in p.
        inputs: The places in p of sampled inputs, and their values at `stops`.
        past: `edges`, `pieces`, and the counts of the history's pieces and of all.
        work: x, p, the stages, a trial state, each state's largest size, and the next and the longest step.
    """
    (address, callback, time), (lags, states), (places, samples) = field, delays, inputs
    (edges, pieces, counts), (x, p, k, y, peak, steps) = past, work
    stop = 0
    while counts[1] < len(pieces):
        count = counts[1]
        t = edges[count]
        while stop < len(stops) and stops[stop] <= t:
            stop += 1
        if stop == len(stops):
            return ARRIVED
        least = 64 * _ROUNDING * max(t, steps[1])
        h = max(min(steps[0], steps[1]), least)
        end = stops[stop] if t + h > stops[stop] - least else t + h
        h = end - t
        for stage in range(7):
            for i in range(len(x)):
                y[i] = x[i]
                for j in range(stage):
                    y[i] += h * _A[stage, j] * k[j, i]
            now = t + _C[stage] * h
            p[time] = min(max(now, t + _ROUNDING * end), end - _ROUNDING * end)  # on this side of any switch
            for j in range(len(lags)):
                if lags[j] == 0:
                    value = y[states[j]]
                elif t + h / 2 < lags[j]:  # the history need not join the initial value
                    value = _earlier(edges, pieces, 0, counts[0], now - lags[j], states[j])
                else:
                    value = _earlier(edges, pieces, counts[0], count, now - lags[j], states[j])
                p[time - len(lags) + j] = value
            share = (now - stops[stop - 1]) / (stops[stop] - stops[stop - 1])
            for j in range(len(places)):
                p[places[j]] = (1 - share) * samples[j, stop - 1] + share * samples[j, stop]
            if callback:
                run_kernel(callback, 1, y, p, p, p)
            run_kernel(address, 1, y, p, p, k[stage])
        error = 0.0
        for i in range(len(x)):
            miss = 0.0
            for j in range(7):
                miss += _E[j] * k[j, i]
            size = max(abs(x[i]), abs(y[i]), 1e-3 * peak[i])
            # A state that is leaving zero has no size yet, so its error is judged against its speed.
            size = max(size, 1e-3 * steps[1] * max(abs(k[0, i]), abs(k[6, i])), 1e-300)
            ratio = h * abs(miss) / (rtol * size)
            error = max(error, ratio) if ratio < 1e300 and size < 1e300 else np.inf
        if error > 1 and h > 2 * least:
            steps[0] = h * max(0.1, 0.9 * error**-0.2)
            continue
        if error == np.inf:
            return FAILED
        for i in range(len(x)):
            pieces[count, 0, i] = x[i]
            for power in range(4):
                total = 0.0
                for j in range(7):
                    total += _P[j, power] * k[j, i]
                pieces[count, power + 1, i] = h * total
            x[i], peak[i] = y[i], max(peak[i], abs(y[i]))
        edges[count + 1], counts[1] = end, count + 1
        grown = h * min(5.0, 0.9 * max(error, 1e-10) ** -0.2)
        steps[0] = max(grown, steps[0]) if end == stops[stop] else grown
    return FULL
