"""Two ways past Numba's stock compiler: our disk cache, and the pipeline of `compiler_passes`.

Both use Numba's private classes, and both only save time. Whenever one does not fit, it steps aside.
"""

import contextlib
import functools
import pickle
import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from dynalyze.compile import cache
from dynalyze.errors import DynalyzeWarning


@functools.cache
def _source_digest(name: str) -> str:
    """Changes with the module's source and constants, and with every module whose routines it imports."""
    module = sys.modules[name]
    called = {item.py_func.__module__ for item in vars(module).values() if is_jitted(item)}
    others = sorted(called - {name})
    # Numba freezes constants into the code, those imported from elsewhere too.
    constants = [
        np.asarray(v).tolist() for v in vars(module).values() if isinstance(v, int | float | np.ndarray)
    ]
    source = Path(str(module.__file__)).read_bytes().hex()
    return cache.digest(source, repr(constants), *map(_source_digest, others))


@functools.cache
def _compiler_digest() -> str:
    files = (Path(__file__).with_name(f"{name}.py") for name in ("compiled", "compiler_passes", "shortcuts"))
    return cache.digest(numba.__version__, sys.version, *(file.read_bytes().hex() for file in files))


class Shortcuts:
    """Answers a stock dispatcher when it looks in its cache. With no answer, it compiles in its own way.

    Numba's own cache fails on a damaged entry or a read-only home, and misses changes in callees.

    Args:
        options: Those of the stock dispatcher.
        pipeline: The name of a class in `compiler_passes`.
        is_inner: Whether only compiled code calls the routine. It is then stored inside its callers.
    """

    # Stock code calls Numba's runtime, and so may all that is linked with it. Starting that takes time.
    _has_stock_code = False

    def __init__(
        self, function: Callable[..., Any], options: Mapping[str, Any], pipeline: str, is_inner: bool
    ) -> None:
        self._function, self._options, self._pipeline, self._is_inner = function, options, pipeline, is_inner
        self._misfit = ""

    def attach(self, dispatcher: Any) -> None:
        """Hooks that a release has renamed are never called."""
        with contextlib.suppress(AttributeError):
            dispatcher._cache.load_overload, dispatcher._cache.save_overload = self._find, self._keep_stock

    def _find(self, signature: Any, *_: Any, **__: Any) -> Any:
        with contextlib.suppress(Exception):
            if not self._is_inner and (stored := cache.load(self._key(signature))):
                return self._restored(stored)
        try:
            self._short.compile(signature)
            result = self._short.overloads[tuple(signature)]._replace(metadata=None)  # as if from a cache
        except Exception as error:  # a fault of the routine's own comes back from the stock compiler
            Shortcuts._has_stock_code, self._misfit = True, type(error).__name__
            return None
        self._keep(signature, result)
        return result

    @functools.cached_property
    def _short(self) -> Any:
        from dynalyze.compile import compiler_passes

        bare: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True, "no_cpython_wrapper": self._is_inner}
        pipeline = getattr(compiler_passes, self._pipeline)
        return numba.njit(**self._options, **bare, pipeline_class=pipeline)(self._function)

    def _key(self, signature: Any) -> str:
        from numba.core.registry import cpu_target

        module, processor = self._function.__module__, cpu_target.target_context.codegen().magic_tuple()
        # An entry imports its module by name when it is loaded, so a moved module needs a new one.
        name = f"{module}.{self._function.__qualname__}"
        return cache.digest(_compiler_digest(), _source_digest(module), name, str(signature), str(processor))

    def _restored(self, stored: bytes) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.registry import cpu_target

        has_stock_code, parts = pickle.loads(stored)
        if has_stock_code:
            Shortcuts._has_stock_code = True
            cpu_target.target_context.refresh()
        return CompileResult._rebuild(cpu_target.target_context, *parts)

    def _keep(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            from numba.core import serialize

            if not (self._is_inner or result.library.has_dynamic_globals):
                cache.store(self._key(signature), serialize.dumps((self._has_stock_code, result._reduce())))

    def _keep_stock(self, signature: Any, result: Any, *_: Any, **__: Any) -> None:
        self._keep(signature, result)
        _warn_once(self._misfit)


@functools.cache
def _warn_once(misfit: str) -> None:
    message = (
        f"The quick way through Numba {numba.__version__} failed ({misfit}), so its stock compiler is used. "
        "That takes longer, and gives the same results."
    )
    warnings.warn(message, DynalyzeWarning, stacklevel=2)
