"""Where a simulated trajectory ends up."""

from dataclasses import dataclass

import numpy as np

from dynalyze.bifurcation.orbits.starts import last_cycle
from dynalyze.bifurcation.starting import newton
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
    p, steps, swings, last = system.set([value]).copy(), 0, [], None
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
        swing = (np.ptp(late, axis=0) / scale).max()
        swings.append(swing)
        if swing < 1e-4:
            rest = newton(system, x, [value], 8)
            if rest is not None and (np.abs(rest - x) < 1e-3 * scale).all():
                return Outcome(rest, is_rest=True)
        elif cycle := last_cycle(system, t, path, value, closeness=2e-4):
            return Outcome(*cycle)
        last = t, path
    if last is None or len(swings) < 2 or swings[-1] < 1e-3:
        return None
    is_lasting = 0.9 < swings[-1] / swings[-2] < 1.1
    if cycle := last_cycle(system, *last, value, closeness=0.02):
        return Outcome(*cycle, is_steady=False) if is_lasting else None
    return Outcome(x, is_steady=False) if is_lasting and steps >= _MOST_STEPS else None
