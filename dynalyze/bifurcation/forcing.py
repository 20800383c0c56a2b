"""The period of a model's dependence on time."""

import math

import numpy as np
import sympy as sp

from dynalyze.bifurcation.idle_events import counters, true_resets
from dynalyze.errors import ModelError
from dynalyze.symbolic.expressions import Expression, as_expression, substitute
from dynalyze.symbolic.model import Model

_TIME = sp.Symbol("t")
_MOST_HARMONICS = 64  # cycles of the fastest wave in one common period
_REPEATS = 1e-6  # relative difference between a value and that a period later


def timed_parts(model: Model) -> list[sp.Expr]:
    """The right-hand sides and the parts of resets that depend on time."""
    if "t" not in model.structure.used and not model.events:
        return []
    idle = counters(model)
    parts = [value for name, value in model.equations.items() if name not in idle]
    parts += [part for event in true_resets(model) for part in event.expressions()]
    return [part for part in parts if "t" in model.structure.dependencies([part])]


def _own_period(model: Model, parts: list[sp.Expr]) -> sp.Expr | None:
    """The common period of the sines and cosines of time, if their frequencies have fixed ratios."""
    written: dict[str, sp.Expr] = {}
    for name in model.definitions:
        if name in model.structure.dependencies(parts):
            written[name] = substitute(model.definitions[name], written)
    waves = set().union(*(substitute(part, written).atoms(sp.sin, sp.cos) for part in parts))
    rates = sorted({wave.args[0].diff(_TIME) for wave in waves} - {sp.S.Zero}, key=sp.default_sort_key)
    if not rates or any(
        symbol.name not in model.parameters for rate in rates for symbol in rate.free_symbols
    ):
        return None
    ratios = [sp.simplify(rate / rates[0]) for rate in rates]
    if not all(ratio.is_Rational for ratio in ratios):
        return None
    unit = sp.gcd_list([abs(ratio) for ratio in ratios])
    if max(map(abs, ratios)) / unit > _MOST_HARMONICS:
        return None
    period = 2 * sp.pi / (unit * rates[0])
    return -period if model.evaluate(period) < 0 else period


def forcing_period(model: Model, given: Expression | None = None) -> sp.Expr | None:
    """The forcing's period in the model's parameters, or None if nothing depends on time."""
    if not (parts := timed_parts(model)):
        if given is not None:
            raise ModelError("forcing_period= was given, but the model does not depend on time.")
        return None
    if given is not None:
        period = as_expression(given, set(model.parameters), "the forcing period")
    elif (period := _own_period(model, parts)) is None:
        raise ModelError(
            "The model depends on time, so it is not autonomous, and no period of that was found. Give "
            "forcing_period=, or hold time constant with model.frozen(t=0) or --freeze t=0."
        )
    if not 0 < (length := float(model.evaluate(period))) < math.inf:
        raise ModelError(f"The forcing period, {period}, must be positive and finite, not {length:g}.")
    t = length * np.random.default_rng(0).uniform(0, 3, 200)
    # Away from the initial state too, where a forced term may happen to vanish.
    x = np.array(list(model.initial.values())) * [[[1.0]], [[0.9]]] + [[[0.0]], [[0.01]]]
    for part in parts:
        now, later = (model.evaluate(part, x, t + shift) for shift in (0, length))
        if (np.abs(later - now) > _REPEATS * np.abs(now).max(axis=-1, keepdims=True)).any():
            raise ModelError(f"The forcing is not periodic: the model does not repeat after {length:g}.")
    return period
