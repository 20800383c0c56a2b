"""Ctrl-C. A user's own call may return what it has so far; whatever is built on such a call stops.

A function that can return a part is marked `keeps_partial`, and gathers that part inside `salvage`. Code that
needs the whole does nothing: for it the `KeyboardInterrupt` is never caught.
"""

import functools
import inspect
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")


class _State(threading.local):
    is_watched = False
    is_held = False
    may_keep = False  # a user's own call of a `keeps_partial` function is under way
    is_pending = False  # Ctrl-C was pressed, and the work has yet to end
    was_salvaged = False


_state = _State()


@contextmanager
def _setting(**values: bool) -> Iterator[None]:
    before = {name: getattr(_state, name) for name in values}
    vars(_state).update(values)
    try:
        yield
    finally:
        vars(_state).update(before)


def _on_signal(number: int, frame: object) -> None:
    _state.is_pending = True
    if not _state.is_held:
        raise KeyboardInterrupt


@contextmanager
def _listening() -> Iterator[None]:
    """Note each Ctrl-C, since Python drops an exception that is raised in a destructor or a C callback."""
    if _state.is_watched:
        yield
        return
    is_main = threading.current_thread() is threading.main_thread()
    is_ours = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    report = sys.unraisablehook

    def report_others(dropped: Any) -> None:
        if not isinstance(dropped.exc_value, KeyboardInterrupt):
            report(dropped)

    with _setting(is_watched=True, is_pending=False, was_salvaged=False):
        try:
            if is_ours:
                signal.signal(signal.SIGINT, _on_signal)
                sys.unraisablehook = report_others
            yield
        finally:
            if is_ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
                sys.unraisablehook = report


def stop_if_interrupted() -> None:
    """Raise a Ctrl-C that was dropped, or salvaged further in. Long loops call this once a turn."""
    if _state.is_pending:
        raise KeyboardInterrupt


@contextmanager
def watched() -> Iterator[None]:
    """A block that ends in `KeyboardInterrupt` if Ctrl-C is pressed, whoever catches it on the way."""
    with _listening(), _setting(may_keep=False, was_salvaged=False):
        try:
            yield
        finally:
            if (_state.is_pending or _state.was_salvaged) and sys.exc_info()[0] is not KeyboardInterrupt:
                raise KeyboardInterrupt from None


@contextmanager
def held() -> Iterator[None]:
    """Put off Ctrl-C until the block ends, for a library that an exception would leave broken."""
    with _listening():
        was_pending = _state.is_pending
        try:
            with _setting(is_held=True):
                yield
        finally:
            if not (was_pending or _state.is_held):
                stop_if_interrupted()


def _is_users_call() -> bool:
    """Whether no computation of ours waits for the result. The toolkit's commands count as the user."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        module = str(frame.f_globals.get("__name__"))
        is_ours = module.startswith(("dynalyze.", "network."))
        if is_ours and module != __name__ and not module.startswith("dynalyze.cli."):
            return False
    return True


def keeps_partial(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Let `salvage` catch Ctrl-C inside this function, when it is the user who calls it."""

    @functools.wraps(function)
    def call(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        if _state.may_keep or not _is_users_call():
            return function(*arguments, **keywords)
        with _listening(), _setting(may_keep=True):
            stop_if_interrupted()
            try:
                result = function(*arguments, **keywords)
            except Exception:
                stop_if_interrupted()  # the error is only a consequence of the missing part
                raise
            if _state.was_salvaged:
                _state.is_pending = False
            stop_if_interrupted()
            return result

    return call


@dataclass
class Cut:
    """True once Ctrl-C has cut short a `salvage` block, or one inside it."""

    happened: bool = False

    def __bool__(self) -> bool:
        return self.happened


@contextmanager
def salvage() -> Iterator[Cut]:
    """Ctrl-C ends only this block, if a part may be returned. It stays pending for the blocks around it."""
    cut = Cut()
    try:
        yield cut
    except KeyboardInterrupt:
        if not _state.may_keep:
            raise
        _state.is_pending = True
    except Exception:
        if not (_state.may_keep and _state.is_pending):
            raise
    if _state.may_keep and _state.is_pending:
        cut.happened = _state.was_salvaged = True
