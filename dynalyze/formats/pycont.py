"""A second opinion on a branch of equilibria, from PyDSTool's PyCont."""

import importlib.util
import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from dynalyze.errors import DynalyzeError, require_extra, suggestion
from dynalyze.formats.notation import Notation
from dynalyze.symbolic.limits import MAX_EXPRESSION_LENGTH
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.singularities import Regulariser

_KINDS = {"LP": "fold", "H": "hopf", "BP": "branch"}
_FUNCTIONS = {"exprel": (["u"], "expm1(u + 1e-300)/(u + 1e-300)")}


@dataclass(frozen=True)
class PyContPoint:
    """A fold, Hopf point or branch point."""

    kind: str
    value: float
    state: Mapping[str, float]


@dataclass(frozen=True)
class PyContResult:
    """`covered` is the range of the parameter that PyCont reached; `seconds` leaves out its start-up."""

    points: list[PyContPoint]
    covered: tuple[float, float]
    seconds: float
    failures: list[str]


class _PyDSTool(Notation):
    program, power = "PyDSTool", "pow({}, {})"
    templates: Mapping[str, str | None] = {
        "max": "max({}, {})",
        "min": "min({}, {})",
        ">=": "if({} >= 0, 1, 0)",
        ">": "if({} > 0, 1, 0)",
        "heaviside": "if({0} == 0, {1}, if({0} > 0, 1, 0))",
        "where": "if({0} == 0, {2}, {1})",
    }

    def shortened(self, text: str) -> str:
        if len(text) > MAX_EXPRESSION_LENGTH:
            raise DynalyzeError(
                f"Written out for PyCont, an equation passes {MAX_EXPRESSION_LENGTH} characters."
            )
        return text


def _equations(model: Model, names: dict[str, str]) -> dict[str, str]:
    """PyDSTool executes its equations, so they hold only numbers and generated names."""
    regular = Regulariser(model.definitions)
    show = _PyDSTool(texts := dict(names))
    for name, value in regular.definitions.items():
        if name in model.structure.used:
            texts[name] = f"({show(value)})"
    return {names[name]: show(regular(value)) for name, value in model.equations.items()}


def run_pycont(
    model: Model,
    parameter: str,
    span: Sequence[float],
    *,
    max_step: float = 0.5,
    max_points: int = 400,
    timeout: float = 300.0,
) -> PyContResult:
    """Follow the equilibrium at the model's initial values, which must be close to it, both ways.

    PyCont measures `max_step` in the model's own units, and takes at most `max_points` steps each way.
    """
    if importlib.util.find_spec("PyDSTool") is None:
        require_extra("PyDSTool", "pycont")
    if parameter not in model.parameters:
        raise DynalyzeError(f"Unknown parameter {parameter!r}.{suggestion(parameter, model.parameters)}")
    if "t" in model.structure.used:
        raise DynalyzeError("The model depends on time. Hold it constant with frozen(t=0) or --freeze t=0.")
    names = {name: f"x{index}" for index, name in enumerate(model.states)}
    names |= {name: f"p{index}" for index, name in enumerate(model.parameters)}
    low, high = sorted(map(float, span))
    job = {
        "equations": _equations(model, names),
        "functions": _FUNCTIONS,
        "parameters": {names[name]: value for name, value in model.parameters.items()},
        "initial": {names[name]: value for name, value in model.initial.items()},
        "parameter": names[parameter],
        "span": [low, high],
        "settings": dict(MaxStepSize=max_step, StepSize=max_step / 5, MinStepSize=max_step * 2e-5)
        | dict(MaxNumPoints=max_points),
    }
    command = [sys.executable, "-P", str(Path(__file__).with_name("pycont_worker.py"))]
    with tempfile.TemporaryDirectory() as folder:
        try:
            run = subprocess.run(
                command, input=json.dumps(job), capture_output=True, text=True, cwd=folder, timeout=timeout
            )
        except subprocess.TimeoutExpired:
            raise DynalyzeError(f"PyCont did not finish within {timeout:g} s.") from None
    if run.returncode:
        raise DynalyzeError(f"PyCont failed: {(run.stderr.strip() or 'no message').splitlines()[-1][:300]}")
    answer = json.loads(run.stdout)
    if not answer["values"]:
        raise DynalyzeError(f"PyCont could not follow the branch ({answer['failures'][0]}).")
    points: list[PyContPoint] = []
    for found in answer["points"]:
        state = {name: found["at"][names[name]] for name in model.states}
        point = PyContPoint(_KINDS[found["label"]], found["at"][names[parameter]], state)
        if low <= point.value <= high and not any(_is_same(point, other, max_step) for other in points):
            points.append(point)
    covered = (min(answer["values"]), max(answer["values"]))
    return PyContResult(sorted(points, key=lambda p: p.value), covered, answer["seconds"], answer["failures"])


def _is_same(a: PyContPoint, b: PyContPoint, step: float) -> bool:
    """On a closed branch PyCont meets each point again."""
    distance = math.dist([a.value, *a.state.values()], [b.value, *b.state.values()])
    return a.kind == b.kind and distance < step / 100
