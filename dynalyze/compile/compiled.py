"""Numba for the fixed numerical routines, which reach a model's kernels by address and so compile once."""

import contextlib
import functools
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.extending import intrinsic

from dynalyze.compile import cache, compiler_passes

Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def _source_digest(name: str) -> str:
    """Changes with the module's source and constants, and with every module whose routines it imports."""
    module = sys.modules[name]
    called = {item.py_func.__module__ for item in vars(module).values() if isinstance(item, Dispatcher)}
    others = sorted(called - {name})
    # Numba freezes constants into the code, those imported from elsewhere too.
    constants = [
        np.asarray(v).tolist() for v in vars(module).values() if isinstance(v, int | float | np.ndarray)
    ]
    source = Path(str(module.__file__)).read_bytes().hex()
    return cache.digest(source, repr(constants), *map(_source_digest, others))


class _SealedCache(NullCache):
    """Numba's own cache fails on a damaged entry or a read-only home, and misses changes in callees."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _key(self, signature: Any, context: Any) -> str:
        versions = (numba.__version__, sys.version, str(context.codegen().magic_tuple()))
        sources = map(_source_digest, (self._function.__module__, __name__, compiler_passes.__name__))
        # An entry imports its module by name when it is loaded, so a moved module needs a new one.
        name = f"{self._function.__module__}.{self._function.__qualname__}"
        return cache.digest(*sources, name, str(signature), *versions)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        stored = cache.load(self._key(sig, target_context))
        return None if stored is None else CompileResult._rebuild(target_context, *pickle.loads(stored))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not cres.library.has_dynamic_globals:
            with contextlib.suppress(pickle.PicklingError):
                cache.store(self._key(sig, cres.target_context), serialize.dumps(cres._reduce()))


def _jit(function: Function, pipeline: type = compiler_passes.ShortLoops, is_inner: bool = False) -> Function:
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}, "nogil": True}
    options |= {"_nrt": False, "no_cfunc_wrapper": True, "no_cpython_wrapper": is_inner}
    dispatcher: Any = numba.njit(**options, pipeline_class=pipeline)(function)
    if not is_inner:
        dispatcher._cache = _SealedCache(function)
    return dispatcher


def compiled(function: Function) -> Function:
    """Compile on first call, through the disk cache.

    Compiling is part of a user's first wait, so write plain loops over arrays that the caller allocates.
    The routine cannot allocate, and a computed index must not be negative: it does not count from the end.
    """
    return _jit(function)


def vectorised(function: Function) -> Function:
    """Like `compiled`, for loops of a hundred elements or more."""
    return _jit(function, compiler_passes.LongLoops)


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
