"""A rough orbit, and its period, from a simulation."""

import itertools
import math

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.course import course_of
from dynalyze.bifurcation.orbits.equations import orbit_scale
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Rejected
from dynalyze.errors import DynalyzeError
from dynalyze.integration.recurrence import brisk_row, hermite, returns, unwound
from dynalyze.integration.simulation import simulate
from dynalyze.integration.stepper import integrate
from dynalyze.integration.trajectory import Trajectory

_STILL = 1e-6  # of a state's size: a trajectory in which none moves more is at rest
_CLOSE, _SAME = 0.1, 1e-3  # of the swing: how near a trajectory must come back, and what needs no nearer
_STEPS_PER_INTERVAL = 3  # of the simulation, for the first mesh
_RTOL = 1e-8
_TURNS = 4  # simulated for a guess with resets, so that a start within a refractory time is forgotten
_STROBES = 64  # periods of the forcing, in which a locked orbit must repeat


class Simultaneous(Rejected):
    """Two resets fire at one time, or one as its refractory time ends, so that no interval lies between."""


def shortest_return(gaps: Array) -> int | None:
    """The first return that is about as close as the closest: later ones are further turns."""
    if not gaps.min(initial=math.inf) < _CLOSE:
        return None
    return int(np.argmax(gaps <= max(5 * gaps.min(), _SAME)))


def _sizes(system: System, x: Array) -> Array | None:
    """Against which a return is judged, so that a slow drift does not spoil it. None at rest."""
    swing, sizes = np.ptp(x[len(x) // 2 :], axis=0), system.state_sizes(np.abs(x).max(axis=0))
    swing, sizes = (np.where(system.turns, np.minimum(each, system.turns), each) for each in (swing, sizes))
    return (
        np.maximum(swing, _CLOSE * (swing / sizes).max() * sizes) if (swing > _STILL * sizes).any() else None
    )


def _firings(system: System, run: Trajectory) -> list[tuple[float, int]]:
    """The time and the action of each reset, in order."""
    numbers = [system.source.events.index(event) for event in system.resets]
    return sorted(
        (time, k + 1) for k, number in enumerate(numbers) for time in run.event_times[number].tolist()
    )


def _run(system: System, x0: Array, value: float, duration: float, dt: float | None = None) -> Trajectory:
    run = simulate(system.at([value]), duration, initial=system.expand(x0), rtol=_RTOL, dt=dt)
    system.work += len(run.t)
    return run


def last_cycle(system: System, run: Trajectory, value: float) -> tuple[Array, float] | None:
    """A state and a period, if the end of a trajectory repeats itself."""
    t, x = run.t, system.restrict(np.column_stack([run[name] for name in system.source.states]))
    if system.history:
        x = system.along_rows(t, system.expand(x), [value])
    if system.forcing_period is not None:
        period = system.period_at([value])
        x0 = np.array([np.interp(t[-1] // period * period, t, column) for column in x.T])
        strobes = system.restrict(_run(system, x0, value, _STROBES * period, period).x)[: _STROBES + 1]
        offsets = unwound(strobes[-2 : _STROBES // 2 : -1] - strobes[-1], system.turns)
        sizes = _sizes(system, x)
        lag = shortest_return(
            np.abs(offsets / (orbit_scale(system, x) if sizes is None else sizes)).max(axis=1)
        )
        return None if lag is None else (strobes[-1], (lag + 1) * period)
    firings = np.array(_firings(system, run)[::-1]).reshape(-1, 2)
    if len(firings) > 2 and t[-1] - firings[0, 0] < np.abs(np.diff(firings[:, 0])).max() * (1 + _CLOSE):
        lengths, actions = -np.diff(firings[:, 0]), firings[:, 1]
        gaps = [
            np.abs(lengths[:lag] - lengths[lag : 2 * lag]).max() / lengths[:lag].max()
            + (actions[0] != actions[lag])
            for lag in range(1, min(len(lengths) // 2, meshes.MOST_INTERVALS // 10) + 1)
        ]
        lag = shortest_return(np.array(gaps))
        return None if lag is None else (x[-1], lengths[: lag + 1].sum())
    if len(t) < 4 or (sizes := _sizes(system, x)) is None:
        return None
    row = brisk_row(t, x, sizes)
    found = returns(t[:row], x[:row], x[row], lambda x: system.rhs(x, [value]), sizes, system.turns)
    lag = shortest_return(found.gaps)
    return None if lag is None else (x[row], float(t[row] - found.times[lag]))


def _sampled(t: Array, x: Array, f: Array, start: float, end: float, fewest: int) -> tuple[Array, Array]:
    """The mesh's times and the pieces, for a stretch of a trajectory that has no jump."""
    times = np.concatenate([[start], t[(t > start) & (t < end)], [end]])
    rows = np.linspace(0, len(times) - 1, max(len(times) // _STEPS_PER_INTERVAL, fewest + 1))
    edges = np.unique(np.interp(rows, np.arange(len(times)), times))
    at = meshes.times(edges)
    step = np.clip(np.searchsorted(t, at) - 1, 0, len(t) - 2)
    h = t[step + 1] - t[step]
    return edges, hermite(
        ((at - t[step]) / h)[..., None], h[..., None], (x[step], x[step + 1]), (f[step], f[step + 1])
    )


def _orbit(
    system: System, value: float, edges: Array, pieces: Array, actions: list[tuple[int, int]]
) -> Orbit:
    period = edges[-1] - edges[0]
    shape = (edges - edges[0]) / period, system.expand(pieces)
    details = {"start_time": edges[0], "actions": actions}
    return Orbit(system.at([value]), system.free[0], period, np.ones(1, complex), None, *shape, **details)


def _smooth(system: System, x0: Array, period: float, value: float) -> Orbit:
    def steps(x0: Array, duration: float) -> tuple[Array, Array]:
        p, atol = system.set([value]).copy(), 1e-11 * system.state_sizes(x0)
        t, x, is_whole = integrate(system.kernels, x0, p, duration, rtol=_RTOL, atol=atol, max_steps=100_000)
        system.work += len(t)
        if not is_whole:
            raise Rejected
        return t, x

    t, x = steps(unwound(x0, system.turns), period)
    # An error in the period leaves the smallest gap where the motion is slowest.
    if slowest := np.argmin(np.abs(system.rhs(x, [value]) / orbit_scale(system, x)).max(axis=1)[:-1]):
        later, more = steps(x[-1], t[slowest])
        t, x = np.append(t[slowest:], later[1:] + period) - t[slowest], np.vstack([x[slowest:], more[1:]])
    return _orbit(
        system, value, *_sampled(t, x, system.rhs(x, [value]), 0, t[-1], 2 * meshes.FEWEST_INTERVALS), []
    )


def rough_orbit(system: System, x0: Array, period: float, value: float) -> Orbit:
    """One turn of the trajectory from x0. A forced one starts at t = 0. Raises `Rejected`."""
    if not system.resets and system.forcing_period is None:
        return _smooth(system, x0, period, value)
    try:
        run = _run(system, unwound(x0, system.turns), value, _TURNS * period)
    except DynalyzeError:
        raise Rejected from None
    course, firings, t = course_of(system), _firings(system, run), run.t
    if firings and firings[-1][0] > t[-1] - (1 + _CLOSE) * period:
        end, last = firings[-1]
        earlier = [time for time, action in firings[:-1] if action == last]
        if (
            abs(
                (start := min(earlier, key=lambda time: abs(end - time - period), default=end)) + period - end
            )
            > period / 2
        ):
            raise Rejected
        for time, action in firings.copy():
            if action - 1 in course.clocks:
                after = run.x[np.searchsorted(t, time, "right") - 1]
                pause = float(run.model.evaluate(course.resets[action - 1].refractory, after, time))
                firings += [(time + pause, -action)] * (pause > 0)
        # A firing comes last among the actions at its time, so that the turn begins just after it.
        marks = sorted(mark for mark in firings if start < mark[0] <= end)
    elif system.forcing_period is None:
        return _smooth(system, system.restrict(run.x[-1]), period, value)
    else:
        start, marks = t[-1] - period, [(t[-1], 0)]
    moving = course.moving(np.array([action for _, action in marks]))[:, : system.size]
    edges, actions = [np.array([start])], []
    pieces: list[Array] = []
    for (begin, end), (_, action), mask in zip(
        itertools.pairwise([start, *(m[0] for m in marks)]), marks, moving, strict=True
    ):
        if not end - begin > _STILL * _SAME * period:
            raise Simultaneous
        rows = slice(np.searchsorted(t, begin, "right") - 1, np.searchsorted(t, end, "left") + 1)
        f = system.restrict(run.model.rhs(run.x[rows], t[rows])) * mask
        fewest = max(2 * meshes.FEWEST_INTERVALS // len(marks), meshes.FEWEST_IN_STRETCH)
        times, part = _sampled(t[rows], system.restrict(run.x[rows]), f, begin, end, fewest)
        edges, pieces = [*edges, times[1:]], [*pieces, part]
        actions += [(sum(map(len, pieces)) - 1, action)] * bool(action)
    return _orbit(system, value, np.concatenate(edges), np.concatenate(pieces), actions)
