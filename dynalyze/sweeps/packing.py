"""Send a swept function to workers, with the user's modules that it needs."""

import contextlib
import functools
import io
import os
import pickle
import sys
import threading
import types
import uuid
from collections.abc import Callable
from typing import Any

import cloudpickle

from dynalyze.errors import DynalyzeError
from dynalyze.sweeps import modules

_SESSION = uuid.uuid4().hex
_unpacking = threading.Lock()


class _Pickler(cloudpickle.Pickler):
    """Notes each module that loading or calling the result may import."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.needed: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if isinstance(value, types.ModuleType):
            self.needed.add(value.__name__)
        elif isinstance(value, types.FunctionType) and reduced is not NotImplemented:
            self.needed.update(modules.imports(value.__code__, value.__globals__.get("__package__")))
        elif reduced is NotImplemented and callable(value):  # it may go by name
            self.needed.add(str(getattr(value, "__module__", "")))
        return reduced


def _parcel(function: Callable[..., Any]) -> bytes:
    pickler = _Pickler(file := io.BytesIO())
    pickler.dump(function)
    sources = modules.sources(pickler.needed)
    values = {name: modules.plain_values(name) for name in sources}
    # A new name for each parcel keeps a worker from reusing what an earlier sweep has changed.
    return pickle.dumps(((_SESSION, os.getpid()), uuid.uuid4().hex, sources, values, file.getvalue()))


def pack(function: Callable[..., Any]) -> bytes:
    """The function's own module goes by value, so that no worker imports and reruns it."""
    inner = function
    while isinstance(inner, functools.partial):
        inner = inner.func
    name = getattr(inner, "__module__", None)
    is_registered = name in cloudpickle.list_registry_pickle_by_value()
    if name in sys.modules and modules.is_users(name) and not is_registered:
        cloudpickle.register_pickle_by_value(sys.modules[name])
        try:
            with contextlib.suppress(Exception):
                return _parcel(function)
        finally:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
    try:
        return _parcel(function)
    except Exception as error:
        raise DynalyzeError(f"The function cannot be sent to workers ({error}). Use workers=1.") from error


@functools.lru_cache(maxsize=1)
def _unpack(packed: bytes) -> Callable[..., Any]:
    sender, _, sources, values, function = pickle.loads(packed)
    if sender != (_SESSION, os.getpid()):  # a Dask worker may be a thread of the sender's own process
        modules.receive(sources, values)
    return pickle.loads(function)


def unpack(packed: bytes) -> Callable[..., Any]:
    """The function that `pack` was given."""
    with _unpacking:
        return _unpack(packed)
