"""Run one point, and reduce what it returns to plain arrays that can be sent and stored."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dynalyze.errors import DynalyzeError
from dynalyze.sweeps.overhearing import overheard

Point = dict[str, Any]
FAILURE = "failure"


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]
    coordinate: bool = False


@dataclass
class Outcome:
    """What one point gave. `failure` is empty unless it failed."""

    variables: dict[str, Variable] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failure: str = ""


def _plain_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """As both JSON and NetCDF can hold them."""

    def plain(value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        if isinstance(value, list | tuple) and value and all(type(item) in (int, float) for item in value):
            return list(value)
        return int(value) if isinstance(value, int) else value if isinstance(value, float) else str(value)

    return {str(name): plain(value) for name, value in attrs.items()}


def _array(name: str, value: Any) -> np.ndarray:
    values = np.array(np.nan if value is None else value)
    if values.dtype == object and all(isinstance(item, str) for item in values.flat):
        values = values.astype(str)
    if values.dtype.kind not in "biufcU":
        raise DynalyzeError(f"The output {name!r} is a {type(value).__name__}, not numbers or text.")
    return values


def _describe(result: Any, point: Point) -> Outcome:
    # Importing xarray would double a worker's start-up, and a function that returns its objects has done so.
    xr = sys.modules.get("xarray")
    outcome = Outcome()

    def add(name: str, variable: Variable) -> None:
        known = outcome.variables.setdefault(name, variable)
        if known is not variable and not (variable.coordinate and same(known, variable)):
            raise DynalyzeError(f"The outputs disagree about {name!r}. Give each axis its own name.")

    if xr and isinstance(result, xr.Dataset):
        outcome.attrs, result = _plain_attributes(result.attrs), result.data_vars
    elif isinstance(result, tuple) and hasattr(result, "_asdict"):
        result = result._asdict()
    elif result is None:
        raise DynalyzeError("The function returned nothing.")
    elif not isinstance(result, Mapping):
        named = xr and isinstance(result, xr.DataArray) and result.name not in (None, *result.coords)
        result = {result.name if named else "result": result}
    for key, value in result.items():
        name = str(key)
        if xr and isinstance(value, xr.DataArray):
            for label, part in [(name, value), *value.coords.items()]:
                dims, attrs = tuple(map(str, part.dims)), _plain_attributes(part.attrs)
                add(str(label), Variable(dims, _array(name, part.values), attrs, part is not value))
        else:
            values = _array(name, value)
            add(name, Variable(tuple(f"{name}_{k}" for k in range(values.ndim)), values, {}))
    for name, variable in list(outcome.variables.items()):
        if name in point and not variable.dims and variable.values.item() == point[name]:
            del outcome.variables[name]
        elif taken := {name, *variable.dims} & {*point, FAILURE}:
            raise DynalyzeError(f"The sweep itself uses the name {taken.pop()!r}. Rename that output.")
    return outcome


def same(one: Variable, other: Variable) -> bool:
    """Equal dimensions and values."""
    is_text = {variable.values.dtype.kind == "U" for variable in (one, other)}
    is_alike = one.dims == other.dims and len(is_text) == 1
    return is_alike and np.array_equal(one.values, other.values, equal_nan=True not in is_text)


def failed(error: BaseException) -> Outcome:
    """The outcome that records an exception, in one line."""
    text = str(error) if isinstance(error, DynalyzeError) else f"{type(error).__name__}: {error}"
    return Outcome(failure=" ".join(text.split())[:500] or type(error).__name__)


def evaluate(function: Callable[..., Any], point: Point) -> Outcome:
    """Call `function(**point)`. Its exception or its warnings become part of the outcome."""
    with overheard() as messages:
        try:
            outcome = _describe(function(**point), point)
        except (Exception, SystemExit) as error:
            outcome = failed(error)
    outcome.warnings = list(messages)[:20]
    return outcome
