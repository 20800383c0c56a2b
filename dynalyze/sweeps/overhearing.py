"""Collect the warnings of each point, though several run at once in the threads of one process."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_lock = threading.Lock()
_restore = ExitStack()
_heard: dict[int, list[dict[str, None]]] = {}  # for each thread, the messages of its nested points


def _hear(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
    points = _heard.get(threading.get_ident())
    if points is None and len(running := list(_heard.values())) == 1:
        points = running[0]  # from a thread that the only point has started
    if points and issubclass(category, UserWarning | RuntimeWarning):
        points[-1][str(message)] = None


@contextmanager
def overheard() -> Iterator[dict[str, None]]:
    """Yield the messages that this thread's block gives, in order and once each.

    Python has one set of filters for all threads, so the first block changes it and the last restores it.
    """
    thread = threading.get_ident()
    messages: dict[str, None] = {}
    with _lock:
        if not _heard:
            _restore.enter_context(warnings.catch_warnings())
        _heard.setdefault(thread, []).append(messages)
        warnings.showwarning = _hear
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("always", RuntimeWarning, append=True)
    try:
        yield messages
    finally:
        with _lock:
            _heard[thread].pop()
            if not _heard[thread]:
                del _heard[thread]
            if not _heard:
                _restore.close()
