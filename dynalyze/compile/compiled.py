"""Numba for the fixed numerical routines, which reach a model's kernels by address and so compile once."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic, is_jitted

from dynalyze.compile.shortcuts import Shortcuts
from dynalyze.errors import DynalyzeError

Function = TypeVar("Function", bound=Callable[..., Any])


def _refuse(*_: Any) -> None:
    raise DynalyzeError("NUMBA_DISABLE_JIT is set, but these routines cannot run as plain Python. Unset it.")


def _jit(function: Function, pipeline: str = "ShortLoops", is_inner: bool = False) -> Function:
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}, "nogil": True}
    dispatcher: Any = numba.njit(**options)(function)
    if not is_jitted(dispatcher):
        return cast(Function, _refuse)
    Shortcuts(function, options, pipeline, is_inner).attach(dispatcher)
    return cast(Function, dispatcher)


def compiled(function: Function) -> Function:
    """Compile on first call, through the disk cache.

    Compiling is part of a user's first wait, so write plain loops over arrays that the caller allocates.
    The routine cannot allocate, and a computed index must not be negative: it does not count from the end.
    """
    return _jit(function)


def vectorised(function: Function) -> Function:
    """Like `compiled`, for loops of a hundred elements or more."""
    return _jit(function, "LongLoops")


def inner(function: Function) -> Function:
    """Like `compiled`, for a routine that only other compiled routines call. It compiles faster."""
    return _jit(function, is_inner=True)


@intrinsic
def _run_kernel(_: Any, address: Any, count: Any, x: Any, p: Any, d: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, p, d, out = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[2:], arguments[2:], strict=True)
        )
        values = [arguments[1], x, p, ir.IntType(64)(0), d, out]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), values)
        return context.get_dummy_value()

    return numba.void(numba.int64, numba.int64, x, p, d, out), generate


# run_kernel(address, count, x, p, d, out), in compiled code only, with contiguous arrays of doubles.
run_kernel: Any = _run_kernel
