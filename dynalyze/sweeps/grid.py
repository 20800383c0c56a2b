"""Map a function over a grid of parameters and seeds."""

import contextlib
import inspect
import itertools
import math
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence, Set
from numbers import Integral
from typing import Any

import xarray as xr

from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.files import PathLike, check_writable
from dynalyze.interrupts import stop_if_interrupted, watched
from dynalyze.sweeps.assembly import MOST_POINTS, assemble
from dynalyze.sweeps.identity import fingerprint
from dynalyze.sweeps.local import core_count, run_locally
from dynalyze.sweeps.outcomes import FAILURE, Outcome, Point, evaluate
from dynalyze.sweeps.packing import pack
from dynalyze.sweeps.store import Store
from dynalyze.sweeps.worker import inside_worker


def _axis(name: str, values: Iterable[Any]) -> list[Any]:
    if not isinstance(name, str) or name == FAILURE:
        raise DynalyzeError(f"{name!r} cannot name a parameter of a sweep.")
    if isinstance(values, str | Set) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) != 1:
        raise DynalyzeError(f"{name!r} needs a list of values. Bind a fixed one with functools.partial.")
    axis = [v.item() if hasattr(v, "item") else v for v in itertools.islice(values, MOST_POINTS + 1)]
    if not axis:
        raise DynalyzeError(f"{name!r} has no values.")
    for value in axis:
        if not isinstance(value, int | float | str | None) or value != value:
            raise DynalyzeError(f"The values of {name!r} must be numbers, text or None, not {value!r:.60}.")
    value, count = Counter(axis).most_common(1)[0]
    if count > 1:
        raise DynalyzeError(f"{name!r} has the value {value!r} more than once.")
    return axis


def _axes(grid: Mapping[str, Iterable[Any]], seeds: int | Iterable[int] | None) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping):
        raise DynalyzeError("The grid maps each parameter's name to its values, as in {'g': [0.1, 0.2]}.")
    axes = {name: _axis(name, values) for name, values in grid.items()}
    if seeds is not None:
        if "seed" in axes:
            raise DynalyzeError("The seeds are given twice: in the grid and in seeds=.")
        axes["seed"] = _axis("seed", range(seeds) if isinstance(seeds, Integral) else seeds)  # type: ignore[arg-type]
    if not axes:
        raise DynalyzeError("The grid has no parameters.")
    if math.prod(map(len, axes.values())) > MOST_POINTS:
        raise DynalyzeError(f"The grid has more than {MOST_POINTS:,} points.")
    return axes


def _check_call(function: Callable[..., Any], names: Sequence[str]) -> None:
    try:
        inspect.signature(function, follow_wrapped=False).bind(**dict.fromkeys(names))
    except TypeError as error:
        raise DynalyzeError(f"The function cannot be called with {', '.join(names)}: {error}.") from None
    except ValueError:  # a built-in with no signature
        pass


def _run(
    function: Callable[..., Any], points: Mapping[int, Point], workers: int | None, scheduler: Any
) -> Generator[tuple[int, Outcome], None, None]:
    # A sweep inside a worker starts no processes of its own, so none can multiply.
    count = 1 if inside_worker.get() else workers or core_count()
    if scheduler is not None and points:
        from dynalyze.sweeps.cluster import run_on_cluster

        yield from run_on_cluster(pack(function), points, scheduler)
    elif count > 1 and points:
        yield from run_locally(pack(function), points, min(count, len(points)))
    else:
        yield from ((number, evaluate(function, point)) for number, point in points.items())


def _show_progress(fraction: float) -> None:
    if not inside_worker.get() and (sys.stderr.isatty() or "ipykernel" in sys.modules):
        print(f"\rSweep: {fraction:4.0%}", end="\n" if fraction == 1 else "", file=sys.stderr, flush=True)


def _report(result: xr.Dataset, points: Sequence[Point], outcomes: Sequence[Outcome]) -> None:
    def place(number: int) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in points[number].items())

    raised: dict[str, list[int]] = {}
    for number, outcome in enumerate(outcomes):
        for message in outcome.warnings:
            raised.setdefault(message, []).append(number)
    for message, (first, *others) in itertools.islice(raised.items(), 10):
        more = f" and {len(others)} more" if others else ""
        warnings.warn(f"At {place(first)}{more}: {message}", DynalyzeWarning, stacklevel=3)
    if len(raised) > 10:
        warnings.warn(f"The points gave {len(raised) - 10} other warnings.", DynalyzeWarning, stacklevel=3)
    failures = [f"At {place(k)}: {text}" for k, text in enumerate(result[FAILURE].values.flat) if text]
    if len(failures) == len(points):
        raise DynalyzeError(f"Every point failed. {failures[0]}")
    if failures:
        message = f"{len(failures)} of {len(points)} points failed; see {FAILURE!r}. {failures[0]}"
        warnings.warn(message, DynalyzeWarning, stacklevel=3)


def sweep(
    function: Callable[..., Any],
    grid: Mapping[str, Iterable[Any]],
    *,
    seeds: int | Iterable[int] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    store: PathLike | None = None,
    resume: bool = False,
    progress: Callable[[float], object] | None = None,
) -> xr.Dataset:
    """Call `function(**point)` at every combination of the grid's values.

    Args:
        function: Returns a number, text, an array, a DataArray, a dict of these, or a Dataset.
        grid: Each parameter's values: numbers, text or None.
        seeds: A count or a list. Adds the parameter `seed`.
        workers: Local processes. Default: one for each core. With 1, all runs in this process.
        scheduler: A Dask scheduler's address, or a Client, to run there instead.
        store: A folder that keeps each finished point, so that the same call resumes.
        resume: Keep the points in `store` even if another version of dynalyze or of the function made them.
        progress: Called with the fraction done. Default: a counter in a terminal or notebook.

    Returns:
        A Dataset with a dimension for each parameter. An unnamed output is `result`. `failure` is empty
        text, except at a point that failed: there it says why, and the outputs are NaN.
    """
    axes = _axes(grid, seeds)
    _check_call(function, list(axes))
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise DynalyzeError(f"workers must be a whole number, 1 or more, not {workers!r}.")
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    folder = None if store is None else Store(store, fingerprint(function), axes, resume)
    done = {k: outcome for k, point in enumerate(points) if folder and (outcome := folder.load(point))}
    waiting = {k: point for k, point in enumerate(points) if k not in done}
    if folder and waiting:
        check_writable(folder.folder)
    report = progress or _show_progress
    report(len(done) / len(points))
    with watched(), contextlib.closing(_run(function, waiting, workers, scheduler)) as finishing:
        for number, outcome in finishing:
            stop_if_interrupted()  # the function may have caught Ctrl-C, and returned a part
            if folder and not outcome.failure:
                folder.save(points[number], outcome)
            done[number] = outcome
            report(len(done) / len(points))
    outcomes = [done[number] for number in range(len(points))]
    result = assemble(axes, outcomes)
    _report(result, points, outcomes)
    return result
