import json

import numpy as np
import pytest

import dynalyze as dz
from dynalyze.bifurcation.phase_plane import phase_plane

SQUARE = {"x": (-2, 2), "y": (-2, 2)}


def test_fitzhugh_nagumo_in_closed_form():
    plane = phase_plane(dz.cells.fitzhugh_nagumo())
    assert plane.x[0] < -2 and plane.x[-1] > 1.5
    v, w = np.concatenate(plane.nullclines["v"]).T
    np.testing.assert_allclose(w, v - v**3 / 3, atol=1e-10)
    (rest,) = plane.equilibria
    assert rest.state["v"] == pytest.approx(np.roots([1 / 3, 0, 0.25, 0.875]).real.min())
    assert rest.label == "stable focus"


@pytest.mark.parametrize(
    ("x", "y", "labels"),
    [
        ("y", "x - x**3 - y", ["stable focus", "saddle", "stable focus"]),
        ("y", "-x", ["centre"]),
        ("x", "2*y", ["unstable node"]),
        ("x**2 - 1e-8", "-y", ["stable node", "saddle"]),
        ("x**2", "-y", ["degenerate"]),
        ("-x**3", "-y", ["degenerate"]),
        ("x**2 + 1e-8", "-y", []),
        ("1/(x - 0.3)", "-y", []),
        ("sqrt(x) - 1", "-y", ["saddle"]),
    ],
)
def test_kinds(x, y, labels):
    assert [e.label for e in phase_plane(dz.Model({"x": x, "y": y}), limits=SQUARE).equilibria] == labels


def test_a_pole_or_a_jump_is_no_nullcline():
    plane = phase_plane(dz.Model({"x": "1/(x - 0.3)", "y": "(y > 0.1) - 0.5"}), limits=SQUARE)
    assert plane.nullclines == {"x": [], "y": []}


def test_a_line_of_equilibria_is_reported():
    with pytest.warns(dz.DynalyzeWarning, match="fill a curve"):
        assert not phase_plane(dz.Model({"x": "y - x", "y": "x - y"}), limits=SQUARE).equilibria


def test_units_do_not_matter():
    model = dz.Model({"x": "1e-6*y", "y": "1e12*(x - 1e18*x**3) - 1e3*y"}, initial={"x": 1.5e-9})
    plane = phase_plane(model, limits={"x": (-2e-9, 2e-9), "y": (-2, 2)})
    assert [e.label for e in plane.equilibria] == ["stable focus", "saddle", "stable focus"]


def test_other_states_are_frozen_and_axes_can_swap():
    model = dz.Model({"x": "z - x", "y": "2*x - y", "z": "-z"}, initial={"z": 0.5})
    plane = phase_plane(model, "y", "x")
    assert plane.equilibria[0].state == pytest.approx({"y": 1, "x": 0.5})
    assert plane.plot().get_xlabel() == "y"


@pytest.mark.parametrize(
    ("model", "axes", "message"),
    [
        (dz.cells.lif(), (), "needs two states"),
        (dz.cells.hodgkin_huxley(), (), "Choose two"),
        (dz.cells.hodgkin_huxley(), ("v", "n"), "Did you mean 'V'"),
        (dz.Model({"x": "y", "y": "sin(t)"}), (), "depends on time"),
    ],
)
def test_refusals(model, axes, message):
    with pytest.raises(dz.DynalyzeError, match=message):
        phase_plane(model, *axes)


def test_the_command(cli, tmp_path):
    arguments = ["--input", "I=10*(t < 50)", "--plane", "v", "u", "--json", "--out", tmp_path]
    status, out, _ = cli("simulate", "izhikevich", *arguments)
    result = json.loads(out)
    assert status == 0 and len(result["spike_times"]) == 2
    assert [e["state"]["v"] for e in result["equilibria"]] == pytest.approx([-70, -50])
    assert {path.name for path in tmp_path.iterdir()} == {"trajectory.png", "trajectory.nc"}


@pytest.mark.parametrize(
    "arguments", ["--input I", "--input J=1", "--show u", "--duration 0", "--plane v u", "--input I=t+"]
)
def test_the_command_refuses_in_one_line(cli, tmp_path, arguments):
    status, _, error = cli("simulate", "lif", *arguments.split(), "--out", tmp_path)
    assert status == 1 and error.startswith("error: ") and error.count("\n") == 1
