"""How a run is getting on: its progress, how long it will take, and why it cannot go on."""

import time
import warnings
from collections.abc import Callable

import numpy as np

from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.integration.stepper import Stepper
from dynalyze.symbolic.model import Model

MAX_STEPS = 1e9  # a run is given up when its pace foretells more
LONG = 60.0  # seconds of computing, past which a run says how long it will take
_TRIAL = 300_000  # steps over which the pace is judged
_CROSSING = 100  # steps that a crossing counts for


class TooSlow(DynalyzeError):
    """The steps are too short for the run ever to end."""


class Pace:
    """Follows one run. `progress` hears of each thousandth that is done."""

    def __init__(self, model: Model, duration: float, progress: Callable[[float], object] | None) -> None:
        self._model, self._duration, self._progress = model, duration, progress
        self._crossings, self._effort, self._t, self._reported = 0, 0, 0.0, 0.0
        self._clock, self._clocked = time.thread_time(), 0.0
        self._has_told = progress is not None

    def note(self, stepper: Stepper, has_crossed: bool) -> None:
        """Call after each advance. Refuses a run that cannot end, and warns once of a long one."""
        t, left = stepper.t, self._duration - stepper.t
        self._crossings += has_crossed
        if self._progress and (t - self._reported > 1e-3 * self._duration or left <= 0):
            self._progress(t / self._duration)
            self._reported = t
        effort = stepper.tries + _CROSSING * self._crossings
        if effort - self._effort > _TRIAL:
            if (effort - self._effort) * left > MAX_STEPS * (t - self._t):
                raise failure(self._model, stepper, is_slow=True)
            self._effort, self._t = effort, t
        # The span is long enough for compiling to count for little in it.
        if not self._has_told and (spent := time.thread_time() - self._clock) > LONG / 20:
            if self._clocked and spent * left > LONG * (t - self._clocked) > 0:
                minutes = spent * left / (t - self._clocked) / 60
                warnings.warn(
                    f"At its present pace, this run to t = {self._duration:g} needs about {minutes:.0f} more "
                    "minutes. To follow it, pass progress=.",
                    DynalyzeWarning,
                    stacklevel=6,
                )
                self._has_told = True
            self._clock, self._clocked = time.thread_time(), t


def failure(model: Model, stepper: Stepper, is_slow: bool = False) -> DynalyzeError:
    """Say which state is at fault, and how."""
    x, t = stepper.x, stepper.t
    slopes = stepper.kernels.rhs(x, stepper.p)
    with np.errstate(all="ignore"):
        growth = np.abs(x) / np.maximum(np.abs(list(model.initial.values())), 1.0)
        speed = np.nan_to_num(np.abs(slopes) / stepper.peak, nan=0.0)
    if growth.max() > 1e30 or (np.abs(slopes).max() > 1e100 and not np.isnan(slopes).any() and t > 0):
        worst = int(growth.argmax() if growth.max() > 1e30 else np.abs(slopes).argmax())
        return DynalyzeError(
            f"The solution blows up at t = {t:.9g}, where {model.states[worst]} = {x[worst]:.3g}."
        )
    broken = ~np.isfinite(slopes) | stepper.broken
    worst = int(
        np.isnan(slopes).argmax()
        if np.isnan(slopes).any()
        else broken.argmax()
        if broken.any()
        else speed.argmax()
    )
    name, place = model.states[worst], f"t = {t:.9g}, where {model.states[worst]} = {x[worst]:.6g}"
    if broken.any():
        return DynalyzeError(f"d{name}/dt is not a finite number at or just after {place}.")
    reason = f"the run would take over {MAX_STEPS:.0e} steps" if is_slow else "time no longer advances"
    return TooSlow(
        f"The steps became so short that {reason} at {place}. The equations may be singular there or "
        "chatter across a switch, or the duration may be in the wrong unit."
    )
