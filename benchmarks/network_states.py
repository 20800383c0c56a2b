"""Every network of tests/reference/networks.json, from default settings: its CPU time and its errors."""

import json
import math
import time
from collections.abc import Iterator
from pathlib import Path

import network
from benchmarks.measure import Row
from network.analysis.network_files import network_from
from network.analysis.states.results import States

REFERENCE = Path(__file__).parents[1] / "tests" / "reference" / "networks.json"
CASES = {case["name"]: case for case in json.loads(REFERENCE.read_text(encoding="utf-8"))["cases"]}


def solved(case: dict) -> States:
    """Its states over its range."""
    return getattr(network, case["state"])(network_from(case), case["parameter"], case["range"])


def errors(case: dict, found: States) -> Iterator[tuple[str, float]]:
    """Each known value, with the error as a fraction of its tolerance. A wrong verdict is infinite."""
    known = sorted(case["points"], key=lambda point: point["value"])
    yield "the points", 0 if [p.kind for p in found.points] == [p["kind"] for p in known] else math.inf
    for point, true in zip(found.points, known, strict=False):
        yield f"{point.kind} at {true['value']:g}", abs(point.value - true["value"]) / true["tol"]
        if "omega" in true and point.omega:
            tolerance = 1e-3 if case["source"].startswith("Exact") else 0.02
            yield f"ω at {true['value']:g}", abs(point.omega / true["omega"] - 1) / tolerance
    for value in dict.fromkeys(entry["value"] for entry in case["at"]):
        entries = [entry for entry in case["at"] if entry["value"] == value]
        states = sorted(found.at(value), key=lambda state: sum(state.rates.values()))
        is_alike = [state.stable for state in states] == [entry["stable"] for entry in entries]
        yield f"stability at {value:g}", 0 if is_alike else math.inf
        for state, entry in zip(states, entries, strict=False):
            for field in ("rates", "transverse"):
                for name, true in entry.get(field, {}).items():
                    error = abs(getattr(state, field)[name] / true - 1)
                    yield f"{field} of {name} at {value:g}", error / entry["rtol"]
            if "period" in entry:
                yield f"period at {value:g}", abs(state.period / entry["period"] - 1) / entry["rtol"]


def row(name: str) -> Row:
    """The time includes building the network, and any compiling that is not in the cache."""
    began = time.process_time()
    found = solved(CASES[name])
    seconds = time.process_time() - began
    what, worst = max(errors(CASES[name], found), key=lambda pair: pair[1])
    check = f"{'' if worst <= 1 else 'FAILED: '}worst error {worst:.2g} of its tolerance ({what})"
    return Row(name, f"under {10 if 'buzsaki' in name else 60} s of CPU", [seconds], check=check)


def rows() -> list[Row]:
    return [row(name) for name in CASES]
