"""Known values, and models built from them."""

import json
from functools import cache
from pathlib import Path

import dynalyze as dz


def _cases(name):
    cases = json.loads((Path(__file__).parent / "reference" / name).read_text())["cases"]
    return {case["name"]: case for case in cases}


POINTS, TRAPS = _cases("points.json"), _cases("traps.json")


@cache
def model_of(name):
    case = (POINTS | TRAPS)[name]
    return dz.Model(case["equations"], case["parameters"], case["definitions"], case["initial"])


def assert_same_points(found, expected):
    """None missing, none extra, and each of the right kind, value, frequency and criticality."""
    found = sorted(found, key=lambda point: point.value)
    expected = sorted(expected, key=lambda point: point["value"])
    assert [point.kind for point in found] == [point["kind"] for point in expected], found
    for point, known in zip(found, expected, strict=True):
        assert abs(point.value - known["value"]) <= known["tol"], point
        assert point.criticality == known.get("criticality"), point
        if "omega" in known:
            assert abs(point.omega / known["omega"] - 1) < 1e-8, point
