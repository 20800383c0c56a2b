"""Where a simulated trajectory ends up."""

from dataclasses import dataclass

import numpy as np

from dynalyze.bifurcation.equilibria.starting import newton
from dynalyze.bifurcation.orbits.starts import last_cycle
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array
from dynalyze.integration.stepper import integrate

_MOST_STEPS = 60_000  # for one trajectory
_MOST_DOUBLINGS = 24


@dataclass(frozen=True)
class Outcome:
    """A state on the attractor. With a period it is on or near an orbit; `is_steady` says it has settled."""

    x: Array
    period: float | None = None
    is_rest: bool = False
    is_steady: bool = True


def settle(system: System, x: Array, value: float, scale: Array, duration: float) -> Outcome | None:
    """Simulate for ever longer until the motion rests or repeats. None if it escapes or is still drifting."""
    system.modes[:] = 0
    p, steps, extents, last = system.set([value]).copy(), 0, [1e-300], None
    for _ in range(_MOST_DOUBLINGS):
        t, path, is_whole = integrate(
            system.kernels, x, p, duration, rtol=1e-6, atol=1e-9 * scale, max_steps=_MOST_STEPS - steps
        )
        x, steps, duration = path[-1], steps + len(t), 2 * duration
        if not (np.abs(x) < 1e3 * scale).all() or (not is_whole and steps < _MOST_STEPS):
            return None
        if not is_whole:
            break
        late = path[t >= t[-1] / 2]
        sizes = np.maximum(scale, np.abs(x))
        swing = (np.ptp(late, axis=0) / sizes).max()
        if swing < 1e-2 and (rest := _rest_near(system, x, value, sizes)) is not None:
            return Outcome(rest, is_rest=True)
        cycle = last_cycle(system, t, path, value, closeness=2e-4) if swing > 1e-4 else None
        if cycle and _repeats(system, p, *cycle, np.ptp(late, axis=0) + 1e-4 * sizes):
            return Outcome(*cycle)
        last = t, path
        extents.append(np.ptp(late / scale, axis=0).max() + 1e-300)
    if last is None or swing < 1e-3 or not 0.8 < extents[-1] / extents[-2] < 1.25:
        return None
    late = last[1][len(last[1]) // 2 :] / scale
    widest = late[:, np.argmax(np.ptp(late, axis=0))]
    if np.abs(np.diff(widest)).sum() < 6 * np.ptp(widest):
        return None  # a slow drift
    cycle = last_cycle(system, *last, value, closeness=0.02)
    return Outcome(*cycle, is_steady=False) if cycle else Outcome(x, is_steady=False)


def _rest_near(system: System, x: Array, value: float, sizes: Array) -> Array | None:
    rest = newton(system, x, [value], 8)
    if rest is None or (np.abs(rest - x) > 1e-2 * sizes).any():
        return None
    is_stable = np.linalg.eigvals(system.linearise(rest, [value])[1][:, :-1]).real.max() < 0
    return rest if is_stable or (np.abs(rest - x) < 1e-9 * sizes).all() else None


def _repeats(system: System, p: Array, x: Array, period: float, swing: Array) -> bool:
    """Whether the return holds for several more turns. Chaos comes close to itself once, by chance."""
    _, path, is_whole = integrate(
        system.kernels, x, p, 4 * period, rtol=1e-7, atol=1e-8 * swing, max_steps=_MOST_STEPS
    )
    speed = system.kernels.rhs(x, p) / swing
    gap = (path[-1] - x) / swing
    across = gap - speed * (gap @ speed) / (speed @ speed)
    return is_whole and np.abs(across).max() < 1e-2 and np.abs(gap).max() < 0.3
