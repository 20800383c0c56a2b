"""Run points on a Dask scheduler."""

import contextlib
import logging
import pickle
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError
from typing import Any

from distributed import Client, as_completed
from distributed.scheduler import KilledWorker

from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.sweeps.outcomes import Outcome, Point, failed
from dynalyze.sweeps.worker import run_point

CONNECT_SECONDS = 10.0


@contextlib.contextmanager
def _connect(scheduler: Any) -> Iterator[Client]:
    if isinstance(scheduler, Client):
        yield scheduler
        return
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise DynalyzeError(
            f"No Dask scheduler answers at {scheduler}. `dask scheduler` starts one and prints its address."
        ) from error
    try:
        yield client
    finally:
        # Closing a client that has lost its scheduler logs a traceback, which adds nothing to our error.
        log = logging.getLogger("distributed.client")
        disabled, log.disabled = log.disabled, True
        try:
            client.close()
        finally:
            log.disabled = disabled


def _attempt(
    client: Client, function: bytes, points: Mapping[int, Point]
) -> Iterator[tuple[int, Outcome | None]]:
    """The outcome is None where Dask gave up, because too many workers died while they held the point."""
    # As a task the function is sent once and outlives any worker; scattered data would not.
    shared = client.submit(bytes, function, pure=False)
    packed = [pickle.dumps(point) for point in points.values()]
    futures = client.map(run_point, packed, packed_function=shared, pure=False)
    numbers = dict(zip(futures, points, strict=True))
    try:
        for future in as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except KilledWorker:
                outcome = None
            except (CancelledError, OSError) as error:
                raise DynalyzeError("The connection to the Dask scheduler was lost.") from error
            except Exception as error:
                outcome = failed(error)
            yield numbers.pop(future), outcome
            future.release()
    finally:
        for future in numbers:
            future.release()


def run_on_cluster(
    function: bytes, points: Mapping[int, Point], scheduler: Any
) -> Iterator[tuple[int, Outcome]]:
    """Yield each point's number and outcome as it finishes. Dask reruns the points of a lost worker."""
    with _connect(scheduler) as client:
        if not client.nthreads():
            message = (
                f"The scheduler has no workers yet. Waiting for `dask worker {client.scheduler.address}`."
            )
            warnings.warn(message, DynalyzeWarning, stacklevel=3)
        suspects = []
        for number, outcome in _attempt(client, function, points):
            if outcome is None:
                suspects.append(number)
            else:
                yield number, outcome
        # Dask blames every task that a dying worker held, even in its queue. Alone, only the guilty fail.
        for number in suspects:
            ((_, outcome),) = _attempt(client, function, {number: points[number]})
            yield number, outcome or Outcome(failure="Its workers kept dying: a crash, or too little memory.")
