"""Whole diagrams from default settings: three cells, and the tests' hard cases. No peer draws these."""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dynalyze as dz
from benchmarks.measure import Row

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import known


def _row(name: str, limit: float, compute: Callable[[], Any], faults: Callable[[Any], list]) -> Row:
    """Processor time of a second call, for which the cache of compiled code is warm."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dz.DynalyzeWarning)
        compute()
        start = time.process_time()
        diagram = compute()
        seconds, missing = time.process_time() - start, faults(diagram)
    return Row(
        name, f"under {limit} s", [seconds], check=f"FAILED: {missing}" if missing else "known values hold"
    )


def _with_curves(name: str) -> list:
    return known.dynamics_faults(known.DYNAMICS[name], known.dynamics_diagram(name))


def rows() -> list[Row]:
    found = []
    for name in ("interneuron", "pyramidal-adapting", "hodgkin-huxley"):
        case = known.POINTS[name]
        compute = partial(dz.diagram, known.model_of(name), case["parameter"], case["range"])
        found.append(
            _row(
                name,
                3,
                compute,
                partial(known.faults, {"at": [], "points": case["points"] + case["cycle_points"]}),
            )
        )
    for name, case in known.HARD.items():
        found.append(_row(name, 15, partial(known.hard_diagram, name), partial(known.faults, case)))
    return found + [
        _row(name, 30, partial(_with_curves, name), lambda faults: faults) for name in known.DYNAMICS
    ]
