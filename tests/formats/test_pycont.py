import importlib.util
import json
import sys

import pytest

import dynalyze as dz
from dynalyze.formats.pycont import run_pycont

needs_pycont = pytest.mark.skipif(
    importlib.util.find_spec("PyDSTool") is None, reason="PyDSTool is not installed"
)


@needs_pycont
def test_fold_with_names_that_python_would_refuse():
    model = dz.Model(
        {"lambda": "exec - lambda**2 + os/(1 - exp(-os)) - 1", "os": "-os"},
        {"exec": 1},
        initial={"lambda": 1},
    )
    result = run_pycont(model, "exec", (-1, 2), max_step=0.2)
    assert [(point.kind, point.value) for point in result.points] == [("fold", pytest.approx(0, abs=1e-6))]
    assert result.seconds > 0
    assert "PyDSTool" not in sys.modules


@needs_pycont
def test_crosscheck_pairs_the_hopf_points(cli):
    status, out, _ = cli("crosscheck", "fitzhugh-nagumo", "--range", 0, 2, "--json")
    points = json.loads(out)["points"]
    assert (status, [point["kind"] for point in points]) == (0, ["hopf", "hopf"])
    assert sorted(point["pycont"] for point in points) == pytest.approx(
        [0.3312813375, 1.4187186625], abs=1e-5
    )


def test_without_the_extra_the_remedy_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "PyDSTool", None)
    status, _, error = cli("crosscheck", "fitzhugh-nagumo", "--range", 0, 2)
    assert status == 1
    assert ".[pycont]" in error
