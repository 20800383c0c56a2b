"""Run points in fresh local processes.

multiprocessing and Dask's local cluster either fork, which is unsafe beside threads, or import the
user's script again, which reruns one that has no `__main__` guard. These workers do neither.
"""

import contextlib
import json
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from typing import Any

from dynalyze.sweeps.outcomes import Outcome, Point, failed

_ATTEMPTS = 3
_START = (
    "import json, sys; sys.path[:] = json.loads(sys.argv.pop()); "
    "from dynalyze.sweeps.worker import serve; serve()"
)
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class _Worker:
    """One process, started on first use and again after it dies."""

    def __init__(self, function: bytes) -> None:
        self._function, self._lock, self._closed = function, threading.Lock(), False
        self._process: Any = None

    def run(self, point: Point) -> Outcome:
        for _ in range(_ATTEMPTS):
            messages = [pickle.dumps(point)]
            with self._lock:
                if self._closed:
                    break
                if self._process is None:
                    command = [sys.executable, "-P", "-c", _START, json.dumps(list(map(str, sys.path)))]
                    pipe, environment = subprocess.PIPE, {**_ONE_THREAD, **os.environ}
                    self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment)
                    messages.insert(0, self._function)
            try:
                for message in messages:
                    pickle.dump(message, self._process.stdin)
                self._process.stdin.flush()
                return pickle.load(self._process.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                self.release()
        return Outcome(failure=f"Its worker died {_ATTEMPTS} times: a crash, or too little memory.")

    def release(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process is not None:
            process.kill()
            with contextlib.suppress(OSError), process:
                pass

    def close(self) -> None:
        """Interrupt `run`, from another thread."""
        with self._lock:
            self._closed = True
            if self._process is not None:
                self._process.kill()


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(function: bytes, points: Mapping[int, Point], count: int) -> Iterator[tuple[int, Outcome]]:
    """Yield each point's number and outcome as it finishes, from `count` workers."""
    waiting = list(points)[::-1]
    finished: queue.SimpleQueue[tuple[int, Outcome]] = queue.SimpleQueue()

    def feed(worker: _Worker) -> None:
        with contextlib.suppress(IndexError):
            while True:
                number = waiting.pop()
                try:
                    finished.put((number, worker.run(points[number])))
                except Exception as error:
                    finished.put((number, failed(error)))
        worker.release()

    workers = [_Worker(function) for _ in range(count)]
    threads = [threading.Thread(target=feed, args=(worker,), daemon=True) for worker in workers]
    for thread in threads:
        thread.start()
    try:
        for _ in points:
            yield finished.get()
    finally:
        waiting.clear()
        for worker, thread in zip(workers, threads, strict=True):
            worker.close()
            thread.join(5)
