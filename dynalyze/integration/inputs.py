"""Parameters that follow samples or a Python function of time."""

import ctypes
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from dynalyze.errors import DynalyzeError, ModelError, suggestion
from dynalyze.symbolic.model import Model

Array = NDArray[np.float64]
Input: TypeAlias = str | float | sp.Expr | Callable[[float], float] | tuple[ArrayLike, ArrayLike] | ArrayLike
_COUNT, _POINTER = ctypes.c_int64, ctypes.c_void_p
_CALLBACK = ctypes.CFUNCTYPE(
    None, _COUNT, _POINTER, ctypes.POINTER(ctypes.c_double), _COUNT, _POINTER, _POINTER
)


def _samples(name: str, given: Any, duration: float) -> tuple[Array, Array]:
    """Times and values, from a pair, an xarray over time, or values spread evenly over the run."""
    if hasattr(given, "coords") and given.ndim == 1 and given.dims[0] in given.coords:
        given = (given[given.dims[0]].values, given.values)
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim == 1:
        array = np.stack([np.linspace(0, duration, len(array)), array])
    if array.ndim != 2 or len(array) != 2 or array.shape[1] < 2:
        raise DynalyzeError(
            f"The input {name} must be an expression, a function of time, two or more values, "
            "or a pair (times, values) of equal lengths."
        )
    if not np.isfinite(array).all():
        raise DynalyzeError(f"The input {name} has a sample that is not a finite number.")
    times, values = array
    gaps = np.diff(times)
    if (gaps < 0).any():
        raise DynalyzeError(f"The times of the input {name} must not decrease.")
    if times[0] > gaps[0] * (1 + 1e-9) or times[-1] < duration - gaps[-1] * (1 + 1e-9):
        raise DynalyzeError(
            f"The input {name} is sampled from t = {times[0]:g} to {times[-1]:g}, "
            f"but the run goes from 0 to {duration:g}."
        )
    times[:-1][gaps == 0] -= 1e-13 * duration  # a repeated time is a jump
    return times, values


class Inputs:
    """Sorts a run's inputs: expressions become part of `model`, and the rest vary its parameters."""

    def __init__(self, model: Model, inputs: Mapping[str, Input] | None, duration: float) -> None:
        if not isinstance(inputs, Mapping | None):
            raise DynalyzeError('Give the inputs as a mapping from parameters, such as {"I": "sin(t)"}.')
        expressions: dict[str, Any] = {}
        self.sampled: dict[str, tuple[Array, Array]] = {}
        self.functions: dict[str, Callable[[float], float]] = {}
        for key, given in (inputs or {}).items():
            name = str(key)
            if name not in model.parameters:
                hint = suggestion(name, model.parameters)
                raise ModelError(f"An input replaces a parameter, and {name!r} is not one.{hint}", name)
            if isinstance(given, str | sp.Expr):
                expressions[name] = given
            elif isinstance(given, int | float | np.number):
                model = model.with_parameters(**{name: float(given)})
            elif callable(given):
                self.functions[name] = given
            else:
                self.sampled[name] = _samples(name, given, duration)
        self.model = model.with_inputs(expressions) if expressions else model
        self.index = {name: index for index, name in enumerate(self.model.parameters)}
        self.time = len(self.index)  # its place in `p`
        self.varying = frozenset([*self.sampled, *self.functions])
        self.failure: BaseException | None = None
        self._callback = _CALLBACK(self._write) if self.functions else None
        self.callback: int = ctypes.cast(self._callback, _POINTER).value or 0 if self._callback else 0

    def _call(self, name: str, t: float) -> float:
        result = self.functions[name](t)
        try:
            value = float(result)
        except (TypeError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            raise DynalyzeError(
                f"The input {name} gave {str(result)[:40]} at t = {t:g}, not a finite number."
            )
        return value

    def _write(self, _count: int, _x: int, p: Any, *_: int) -> None:
        # An exception cannot cross compiled code: NaN ends the steps, and the caller raises it.
        for name in self.functions:
            try:
                p[self.index[name]] = math.nan if self.failure else self._call(name, p[self.time])
            except BaseException as error:
                self.failure, p[self.index[name]] = error, math.nan

    def at(self, t: Array) -> dict[str, Array]:
        """The value of each varying parameter at the times `t`."""
        values = {name: np.interp(t, *samples) for name, samples in self.sampled.items()}
        return values | {name: np.array([self._call(name, s) for s in t.tolist()]) for name in self.functions}
