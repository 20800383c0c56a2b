"""What a compiled routine is, and the kinds of value for which it is compiled."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

BOOL, INT, FLOAT, COMPLEX = NUMBERS = ("bool", "int", "float", "complex")  # each holds those before it
_NUMBER_CLASSES = (bool | np.bool_, int | np.integer, float | np.float32, complex)
_ELEMENTS = {"b1", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "f8", "c16"}


class Refused(TypeError):
    """A routine uses, or is given, something that cannot be compiled."""


class Routine(NamedTuple):
    """`source` is the text of the function's whole file, as it was on import."""

    function: Any
    source: str
    has_long_loops: bool

    def outer_names(self) -> dict[str, Any]:
        """What the function names in its module and its closure."""
        code, scope = self.function.__code__, self.function.__globals__
        cells = (cell.cell_contents for cell in self.function.__closure__ or ())
        named = {name: scope[name] for name in code.co_names if name in scope}
        return named | dict(zip(code.co_freevars, cells, strict=True))

    def members(self) -> dict[str, Any]:
        """What it may name in the modules that it names."""
        modules = {name: vars(m) for name, m in self.outer_names().items() if isinstance(m, ModuleType)}
        names = self.function.__code__.co_names
        return {f"{owner}.{name}": m[name] for owner, m in modules.items() for name in names if name in m}


def routine_of(function: Any) -> Routine | None:
    """The routine behind a decorated function."""
    return getattr(function, "routine", None)


class ArrayKind(NamedTuple):
    element: str  # as NumPy spells it: "f8"
    ndim: int
    is_contiguous: bool = True
    is_writable: bool = True


class TupleKind(NamedTuple):
    items: tuple["Kind", ...]
    names: tuple[str, ...] = ()


class Known(NamedTuple):
    """An object that is fixed while compiling: None, a module, a function or a class."""

    thing: Any


Kind = str | ArrayKind | TupleKind | Known
NONE = Known(None)


def kind_of(value: Any) -> Kind:
    """The kind of an argument or a constant."""
    if isinstance(value, np.ndarray):
        element, flags = value.dtype.str[1:], value.flags
        if element not in _ELEMENTS or not (value.dtype.isnative and value.ndim):
            raise Refused(f"a {value.ndim}-d array of {value.dtype}")
        if not flags.aligned or hasattr(value, "mask"):
            raise Refused("an array that is masked, or not aligned")
        return ArrayKind(element, value.ndim, flags.c_contiguous, flags.writeable)
    if isinstance(value, tuple):
        return TupleKind(tuple(map(kind_of, value)), getattr(value, "_fields", ()))
    if value is None:
        return NONE
    for kind, classes in zip(NUMBERS, _NUMBER_CLASSES, strict=True):
        if isinstance(value, classes):
            return kind
    raise Refused(f"a {type(value).__name__}")


def classes_of(values: tuple[Any, ...]) -> Iterator[type]:
    """The class of each value, and after a tuple's those of its items."""
    for value in values:
        yield type(value)
        if isinstance(value, tuple):
            yield from classes_of(value)
