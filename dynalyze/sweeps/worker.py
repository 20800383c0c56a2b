"""A worker process: reads a function and then points from its input, and writes back their outcomes."""

import os
import pickle
import queue
import signal
import sys
import threading
from contextvars import ContextVar
from typing import IO

from dynalyze.sweeps.outcomes import Outcome, evaluate, failed
from dynalyze.sweeps.packing import unpack

inside_worker = ContextVar("inside_worker", default=False)


def run_point(packed_point: bytes, packed_function: bytes) -> Outcome:
    """One point, in a local worker or on a Dask worker."""
    inside_worker.set(True)
    try:
        function = unpack(packed_function)
    except Exception as error:
        return Outcome(failure=f"A worker cannot load the function. {failed(error).failure}")
    return evaluate(function, pickle.loads(packed_point))


def _listen(source: IO[bytes], inbox: queue.SimpleQueue[bytes]) -> None:
    try:
        while True:
            inbox.put(pickle.load(source))
    finally:
        # The client has finished or was killed: leave at once, even in the middle of a point.
        os._exit(0)


def serve() -> None:
    """Work until the input closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # The pipes move to private descriptors, so that a function that prints cannot corrupt them.
    source, sink = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(source, inbox), daemon=True).start()
    function = inbox.get()
    while True:
        outcome = run_point(inbox.get(), function)
        sys.stdout.flush()
        pickle.dump(outcome, sink)
        sink.flush()
