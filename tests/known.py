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


_HARD_FOLDER = Path(__file__).parent / "reference" / "hard"
HARD = {
    Path(case["file"]).stem: case for case in json.loads((_HARD_FOLDER / "cases.json").read_text())["cases"]
}


def hard_diagram(name):
    case = HARD[name]
    model = dz.load(_HARD_FOLDER / case["file"])
    return dz.diagram(model.frozen(**case.get("freeze", {})), case["parameter"], case["range"])


def regime_at(diagram, value):
    return next(regime for regime in diagram.regimes if regime.low <= value <= regime.high)


def faults(case, diagram):
    """What a hard case asks for, and the diagram does not have."""
    found = []
    for known in case["at"]:
        periods = [a.period for a in diagram.attractors(known["value"]) if a.period]
        has_period = "period" not in known or any(
            abs(p / known["period"] - 1) < known["rtol"] for p in periods
        )
        # An orbit must not be counted again at a multiple of its period.
        is_repeated = any(abs(p / q - 2) < 1e-4 for p in periods for q in periods)
        if regime_at(diagram, known["value"]).kind not in known["kinds"] or is_repeated or not has_period:
            found.append(known)
    points = diagram.points
    for known in case.get("points", []):
        alike = [
            p for p in points if p.kind == known["kind"] and abs(p.value - known["value"]) <= known["tol"]
        ]
        if not any(p.criticality == known.get("criticality", p.criticality) for p in alike):
            found.append(known)
    return found + [len(points)] * (len(points) > case.get("most_points", len(points)))


DYNAMICS = _cases("dynamics.json")


def dynamics_diagram(name):
    case = DYNAMICS[name]
    options = {key: case[key] for key in ("threshold", "reset", "refractory") if key in case}
    options |= {"discrete": True} if case["family"] == "map" else {}
    model = dz.Model(
        case["equations"], case["parameters"], case["definitions"], case["initial"], name=name, **options
    )
    return dz.diagram(model, case["parameter"], case["range"], forcing_period=case.get("forcing_period"))


def dynamics_faults(case, diagram):
    """The points, orbits and curves of a case of dynamics.json that do not follow from the diagram."""
    found = faults({"at": [], "points": case["points"] + case["cycle_points"]}, diagram)
    for known in case["orbits"]:
        periods = [
            getattr(each, "period", 0) or 0
            for each in diagram.at(known["value"])
            if each.stable is known["stable"]
        ]
        found += [known] * (not any(abs(period / known["period"] - 1) <= known["rtol"] for period in periods))
    for known in case["curves"] if not found else ():
        alike = (point for point in diagram.points if point.kind == known["from"]["kind"])
        curve = dz.curve(
            min(
                alike, key=lambda p: (round(abs(p.value - known["from"]["value"]), 5), -min(p.state.values()))
            ),
            known["second"],
            known["range"],
        )
        if then := known.get("then"):
            curve = dz.curve(
                next(point for point in curve.points if point.kind == then["at"]), kind=then["kind"]
            )
        for place in known["through"]:
            values = [each.value for each in curve.at(place["second"])]
            found += [place] * (not any(abs(value - place["value"]) <= place["tol"] for value in values))
    return found
