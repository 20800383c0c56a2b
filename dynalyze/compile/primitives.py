"""What compiled routines can call beyond `math`. These definitions are the slow twins of the machine code."""

import ctypes
from typing import Any

LANES = 8
_COUNT, _POINTER = ctypes.c_int64, ctypes.c_void_p
KERNEL = ctypes.CFUNCTYPE(None, _COUNT, _POINTER, _POINTER, _COUNT, _POINTER, _POINTER)


def run_kernel(address: int, count: int, x: Any, p: Any, d: Any, out: Any) -> None:
    """Evaluate a model's kernel at `count` points. The arrays are contiguous, and hold doubles."""
    KERNEL(int(address))(count, x.ctypes.data, p.ctypes.data, 0, d.ctypes.data, out.ctypes.data)


def subtract_row(table: Any, target: int, factor: float, source: int, first: int) -> None:
    """table[target, first:] -= factor·table[source, first:], for a C-ordered table.

    It runs in masked vectors. LLVM's own vectoriser leaves rows as short as these to its scalar remainder.
    """
    for column in range(first, table.shape[1]):
        table[target, column] -= factor * table[source, column]


def multiply_add(out: Any, a: Any, b: Any, c: Any) -> None:
    """out = a·b + c, in one vector of `LANES` doubles. Each is a contiguous row that long, or a number."""
    out[:] = a * b + c


def invert(out: Any, a: Any) -> None:
    """out = 1/a, in the same way."""
    out[:] = 1 / a


def gather(out: Any, values: Any, start: int) -> None:
    """Fill one vector with a row's values from `start` on. The last is repeated where they run out."""
    for lane in range(LANES):
        out[lane] = values[min(start + lane, len(values) - 1)]
