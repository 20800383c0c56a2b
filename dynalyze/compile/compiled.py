"""The fixed numerical routines, which reach a model's kernels by address and so compile once.

A routine is plain Python: `if`, `while` and `for` over a `range`; numbers, arrays that the caller allocates,
their elements, slices and `reshape`, tuples and named tuples; `math`; other routines, and `primitives`.
Constants of its module are frozen into it. Anything else is refused, by name and line.

No index is checked, and a computed one must not be negative: it does not count from the end.
"""

import functools
import linecache
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from dynalyze.compile import cache, jit, objects
from dynalyze.compile.kinds import Refused, Routine, TupleKind, classes_of, kind_of, routine_of
from dynalyze.compile.primitives import LANES, gather, invert, multiply_add, run_kernel, subtract_row
from dynalyze.errors import DynalyzeWarning

__all__ = [
    "LANES",
    "compiled",
    "gather",
    "inner",
    "invert",
    "multiply_add",
    "run_kernel",
    "subtract_row",
    "vectorised",
]

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on the first call with each mix of kinds of arguments, through the disk cache."""
    return _decorated(function, has_long_loops=False)


def vectorised(function: Function) -> Function:
    """Like `compiled`, for loops of a hundred elements or more."""
    return _decorated(function, has_long_loops=True)


def inner(function: Function) -> Function:
    """Like `compiled`, and tells the reader that only other routines call it."""
    return compiled(function)


def _decorated(function: Function, has_long_loops: bool) -> Function:
    file = function.__code__.co_filename
    linecache.checkcache(file)
    routine = Routine(function, "".join(linecache.getlines(file, function.__globals__)), has_long_loops)
    first: Callable[..., Any]

    def specialise(*arguments: Any) -> Any:
        """The end of a chain of entries, each of which hands on the arguments that do not fit it."""
        nonlocal first
        if not (routine.source and objects.addresses()):
            first = _stand_in(routine)
            return first(*arguments)
        entry = _entry(routine, arguments)
        first = entry(first)
        return entry(_misread)(*arguments)

    first = specialise

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return first(*arguments)

    vars(call)["routine"] = routine
    return cast(Function, call)


def _misread(*_: Any) -> None:
    raise Refused("A compiled routine did not recognise the arguments that it was compiled for.")


def _entry(routine: Routine, arguments: tuple[Any, ...]) -> Callable[[Any], Callable[..., Any]]:
    """From the function that takes other arguments, the one that takes those like these."""
    try:
        kinds = TupleKind(tuple(map(kind_of, arguments)))
    except Refused as error:
        raise Refused(f"{routine.function.__qualname__} cannot take {error}.") from None

    def source() -> str:
        from dynalyze.compile.translator.entry import entry_module

        return entry_module(routine, kinds)

    key = cache.digest(_translator_digest(), _digest(routine, ()), repr(kinds))
    engine = jit.load_module(key, source, symbols=objects.addresses())
    method, classes = engine.get_global_value_address("method"), tuple(classes_of(arguments))
    return lambda otherwise: objects.builtin(method, (otherwise, *classes))


@functools.cache
def _translator_digest() -> str:
    here = Path(__file__).parent
    files = [
        *(here / f"{name}.py" for name in ("jit", "kinds", "objects", "primitives")),
        *here.glob("translator/*.py"),
    ]
    texts = (file.read_text("utf-8") for file in sorted(files))
    return cache.digest(np.__version__, repr(objects.OFFSETS), *texts)


def _digest(thing: Any, callers: tuple[Routine, ...]) -> str:
    """Changes with a routine's file, with the constants that it names, and with all that it calls."""
    if isinstance(thing, Routine):
        if thing in callers:
            return ""
        named = thing.outer_names() | thing.members()
        names = (name + _digest(value, (*callers, thing)) for name, value in named.items())
        line = thing.function.__code__.co_firstlineno
        return cache.digest(thing.source, str((line, thing.has_long_loops)), *names)
    if isinstance(thing, np.ndarray):
        return f"{thing.dtype.str}{thing.shape}{thing.tobytes().hex()}"
    if isinstance(thing, tuple):
        return str((getattr(thing, "_fields", ()), [_digest(item, callers) for item in thing]))
    if routine := routine_of(thing):
        return _digest(routine, callers)
    if isinstance(thing, int) and not isinstance(thing, bool):
        return str(int(thing))  # an enum's text could hide its number
    if hasattr(thing, "__name__"):
        return str((getattr(thing, "__module__", ""), thing.__name__, getattr(thing, "_fields", ())))
    return repr(thing.item() if isinstance(thing, np.generic) else thing)


def _stand_in(routine: Routine) -> Callable[..., Any]:
    from dynalyze.compile.stock import twin

    _warn_once(
        "this Python lays out its objects in another way" if routine.source else "the source is missing"
    )
    return twin(routine)


@functools.cache
def _warn_once(reason: str) -> None:
    message = (
        f"Numba compiles the numerical routines, because {reason}. That is slower, with the same results."
    )
    warnings.warn(message, DynalyzeWarning, stacklevel=2)
