"""Where CPython and NumPy keep the fields that a routine's entry reads, and how it becomes a function."""

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

# Offsets in bytes. NumPy's are part of its binary interface.
_HEAD = object.__basicsize__
CLASS, TUPLE_LENGTH, TUPLE_ITEMS = _HEAD - 8, _HEAD, tuple.__basicsize__
DATA, NDIM, SHAPE, STRIDES, _, DTYPE, FLAGS = range(_HEAD, _HEAD + 56, 8)
LETTER, BYTE_ORDER = _HEAD + 9, _HEAD + 10  # of a dtype
CONTIGUOUS, ALIGNED, WRITABLE = 0x1, 0x100, 0x400
OFFSETS = (CLASS, TUPLE_ITEMS)  # all that differ between builds of Python

# All that an entry calls in Python.
CALLS = (
    "PyBool_FromLong",
    "PyComplex_ImagAsDouble",
    "PyComplex_RealAsDouble",
    "PyErr_Occurred",
    "PyEval_RestoreThread",
    "PyEval_SaveThread",
    "PyFloat_AsDouble",
    "PyLong_AsLongLong",
    "PyObject_IsTrue",
    "PyObject_Vectorcall",
    "Py_BuildValue",
)


@functools.cache
def addresses() -> dict[str, int]:
    """Of each of `CALLS`. Empty unless this Python has them, and keeps its objects as described here."""
    if sys.implementation.name != "cpython" or sys.maxsize < 2**32 or sys.byteorder != "little":
        return {}
    names = (*CALLS, "PyCFunction_NewEx")
    if not (_probe_fits() and all(hasattr(ctypes.pythonapi, name) for name in names)):
        return {}
    return {name: ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value or 0 for name in names}


def _probe_fits() -> bool:
    def at(address: int, kind: Any = ctypes.c_size_t) -> Any:
        return kind.from_address(address).value

    array = np.zeros((3, 5), ">i4")
    pair, start, dtype = (None, array), id(array), id(array.dtype)
    return (
        (at(id(pair) + CLASS), at(id(pair) + TUPLE_LENGTH)) == (id(tuple), 2)
        and at(id(pair) + TUPLE_ITEMS + 8) == start
        and (at(start + DATA), at(start + NDIM, ctypes.c_int)) == (array.ctypes.data, 2)
        and (at(start + DTYPE), at(start + FLAGS, ctypes.c_int)) == (dtype, array.flags.num)
        and (at(at(start + SHAPE) + 8), at(at(start + STRIDES))) == (5, 20)
        and at(dtype + LETTER, ctypes.c_char) == array.dtype.char.encode()
        and at(dtype + BYTE_ORDER, ctypes.c_char) == b">"
    )


def builtin(method: int, state: tuple[Any, ...]) -> Callable[..., Any]:
    """The function for the `PyMethodDef` at an address. Each call hands it `state`."""
    signature = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    return signature(addresses()["PyCFunction_NewEx"])(method, state, None)
