"""States in which the equations are periodic."""

import itertools
import math

import numpy as np
import sympy as sp

from dynalyze.integration.schemes import Array
from dynalyze.symbolic.kernels import Kernels
from dynalyze.symbolic.model import Model

_MOST_ANGLES = 100


def has_sines(model: Model) -> bool:
    """Without one, no state is an angle."""
    return any(
        value.has(sp.sin, sp.cos) for value in (*model.equations.values(), *model.definitions.values())
    )


def angle_periods(kernels: Kernels, x: Array, p: Array) -> Array:
    """For each state, the period of the equations in it (2π or 1), or 0. `x` holds a few generic states."""
    n = x.shape[-1]
    f, periods = kernels.rhs(x, p), np.zeros(n)
    for index, period in itertools.product(range(min(n, _MOST_ANGLES)), (2 * math.pi, 1.0)):
        moved = kernels.rhs(
            x + np.multiply.outer(np.array([[1], [-3], [0.37]]), period * (np.arange(n) == index)), p
        )
        if (np.abs(moved - f) <= 1e-9 * np.abs(f)).all(axis=(1, 2)).tolist() == [True, True, False]:
            periods[index] = period
    return periods


def voltage_turn(model: Model) -> tuple[float, float]:
    """The period of the voltage if it is an angle, or 0; and a time in which it turns only a little."""
    if model.voltage not in model.states or not has_sines(model):
        return 0.0, math.inf
    kernels, index = model.structure.kernels, model.states.index(model.voltage)
    x, p, random = (
        np.array(list(model.initial.values())),
        kernels.vector(model.parameters),
        np.random.default_rng(0),
    )
    generic = x + (np.abs(x) + (x == 0)) * random.uniform(0, 1, (4, len(x)))
    with np.errstate(all="ignore"):
        # With other parameters too: at one input the theta neuron turns at an even speed.
        turn = float(angle_periods(kernels, generic, p * random.uniform(0.9, 1, len(p)))[index])
        speed = np.abs(kernels.rhs(generic, p)[:, index]).max()
    return turn, float(turn / speed / 8) if turn and speed > 0 else math.inf
