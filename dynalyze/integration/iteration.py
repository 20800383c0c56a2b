"""Trajectories of a map."""

import numpy as np

from dynalyze.compile.compiled import compiled, run_kernel
from dynalyze.errors import DynalyzeError
from dynalyze.integration.trajectory import Array, Trajectory
from dynalyze.interrupts import stop_if_interrupted, watched
from dynalyze.symbolic.model import Model

MAX_ITERATED_VALUES = 10**8
_BATCH = 10**5  # iterations between two looks at Ctrl-C


@compiled
def _iterate(kernel: int, p: Array, time: int, first: int, x: Array) -> None:
    for row in range(len(x) - 1):
        p[time] = first + row
        run_kernel(kernel, 1, x[row], p, p, x[row + 1])


def _whole(number: float, what: str) -> int:
    if number != int(number):
        raise DynalyzeError(f"{what} of a map is a whole number of iterations, not {number:g}.")
    return int(number)


def iterated(model: Model, duration: float, dt: float | None = None, spike_level: float = 0.0) -> Trajectory:
    """The states from t = 0 to `duration`, or every `dt`th. A spike is a rise through the level."""
    count, stride, kernels = _whole(duration, "The duration"), _whole(dt or 1, "dt"), model.structure.kernels
    if count * len(model.states) > MAX_ITERATED_VALUES:
        raise DynalyzeError(
            f"{count:.3g} iterations give more than the limit of {MAX_ITERATED_VALUES:.0e} values."
        )
    x, p = np.empty((count + 1, len(model.states))), kernels.vector(model.parameters)
    x[0] = list(model.initial.values())
    with watched():
        for first in range(0, count, _BATCH):
            _iterate(
                kernels.rhs.address, p, len(model.parameters), first, batch := x[first : first + _BATCH + 1]
            )
            if not (is_finite := np.isfinite(batch)).all():
                row, column = np.argwhere(~is_finite)[0]
                raise DynalyzeError(
                    f"{model.states[column]} is not finite after {first + row} iterations: it has grown "
                    "without bound, or left where the map is defined."
                )
            stop_if_interrupted()
    t = np.arange(count + 1, dtype=np.float64)
    voltage = Trajectory(model, t, x)[model.voltage]
    spikes = t[1:][(voltage[:-1] <= spike_level) & (voltage[1:] > spike_level)]
    return Trajectory(model, t[::stride], x[::stride], spikes)
