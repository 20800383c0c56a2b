"""A fingerprint of what a swept function computes."""

import contextlib
import copyreg
import functools
import hashlib
import inspect
import types
from collections.abc import Callable, Iterator, Mapping, Set
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dynalyze import __version__
from dynalyze.errors import DynalyzeError
from dynalyze.sweeps.modules import imports, is_users, sources


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _function_parts(function: types.FunctionType) -> list[Any]:
    parts: list[Any] = [function.__code__, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            parts.append(cell.cell_contents)
    if is_users(function.__globals__.get("__name__")):
        used = dict.fromkeys(_names(function.__code__))
        parts.append({name: function.__globals__[name] for name in used if name in function.__globals__})
        # Values that are read as `config.gain` may have been set from outside that module's source.
        for module in parts[-1].values():
            if isinstance(module, types.ModuleType) and is_users(module.__name__):
                parts.append({name: vars(module)[name] for name in used if name in vars(module)})
        for name, source in sources(
            imports(function.__code__, function.__globals__.get("__package__"))
        ).items():
            parts.append([name, source.text])
    return parts


def _parts(value: Any) -> list[Any]:
    """The things that make up a compound value, leaving out file names, line numbers and caches."""
    if isinstance(value, np.ndarray):
        data = value.tolist() if value.dtype.hasobject else hashlib.sha256(value.tobytes()).digest()
        return [str(value.dtype), value.shape, data, getattr(value, "mask", None)]
    if isinstance(value, xr.DataArray | xr.Dataset):
        return [value.to_dict(data="array")]
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.ModuleType):
        file = getattr(value, "__file__", None) if is_users(value.__name__) else None
        others = [s.text for name, s in sources([value.__name__]).items() if name != value.__name__]
        return [value.__name__, Path(file).read_bytes() if file else None, *others]
    if isinstance(value, type):
        if not is_users(value.__module__):
            return [value.__module__, value.__qualname__]
        members = vars(value).items()
        own = {k: v for k, v in members if inspect.isfunction(v) or not k.startswith(("__", "_abc"))}
        return [value.__qualname__, value.__bases__, own]
    if isinstance(value, property | functools.cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if inspect.isdatadescriptor(value):
        return []
    for wrapped in ("py_func", "__wrapped__"):  # Numba's and functools' decorators
        if isinstance(inner := getattr(value, wrapped, None), types.FunctionType):
            return [inner]
    if type(value) in (list, tuple):
        return list(value)
    if type(value) in (dict, types.MappingProxyType):
        return list(value.items())
    reducer = copyreg.dispatch_table.get(type(value))
    reduced: Any = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [reduced]
    state = reduced[2] if len(reduced) > 2 else None
    if isinstance(state, Mapping):
        lazy = functools.cached_property
        state = {k: v for k, v in state.items() if not isinstance(getattr(type(value), str(k), None), lazy)}
    return [
        *reduced[:2],
        state,
        *(list(item) if isinstance(item, Iterator) else item for item in reduced[3:]),
    ]


def fingerprint(function: Callable[..., Any]) -> str:
    """Changes with the function's code, defaults, bound arguments, closure and the globals that it reads.

    Unlike a pickle, it is the same in every process.
    """
    seen: dict[int, tuple[Any, str]] = {}

    def visit(value: Any) -> str:
        if value is None or value is ... or type(value) in (bool, int, float, complex, str, bytes):
            return repr(value)
        if id(value) not in seen:
            seen[id(value)] = (value, "cycle")  # holding the value keeps its id from being used again
            parts = sorted(map(visit, value)) if isinstance(value, Set) else list(map(visit, _parts(value)))
            seen[id(value)] = (
                value,
                hashlib.sha256(repr((type(value).__name__, parts)).encode()).hexdigest(),
            )
        return seen[id(value)][1]

    try:
        return visit([__version__, function])
    except Exception as error:
        raise DynalyzeError(
            f"Points cannot be stored: the function's settings cannot be read ({error})."
        ) from error
