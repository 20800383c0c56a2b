"""What simulation adds to a diagram, and what the diagram says of its own limits."""

import math

import numpy as np
import pytest
from known import hard_diagram, regime_at

import dynalyze as dz
from dynalyze.bifurcation.search.physical import concentrations
from dynalyze.bifurcation.system import System
from dynalyze.integration.ensemble import Ensemble, Runner


def kinds(diagram):
    return [regime.kind for regime in diagram.regimes]


@pytest.mark.parametrize("stiffness", [1, 1e6])
def test_lanes_follow_their_own_closed_forms(stiffness):
    equations = {"x": "x*(1 - x**2 - y**2) - w*y", "y": "y*(1 - x**2 - y**2) + w*x", "z": "k*(cosh(x) - z)"}
    model = dz.Model(equations, {"w": 1, "k": stiffness})
    kernels, speeds = model.structure.kernels, np.linspace(0.5, 9, 19)
    runners = [Runner(w, np.array([1.0, 0, 0]), np.ones(3)) for w in speeds]
    for w, stretch in zip(
        speeds, Ensemble(kernels, kernels.vector(model.parameters), 0).advance(runners, 600), strict=True
    ):
        assert stretch.t[-1] * w > 2 * math.pi
        assert np.abs(stretch.x[:, 0] + 1j * stretch.x[:, 1] - np.exp(1j * w * stretch.t)).max() < 1e-4


def test_rest_beside_a_torus():
    diagram = hard_diagram("rest_beside_torus")
    assert [(r.kind, r.equilibria, r.orbits, r.irregular) for r in diagram.regimes] == [("bistable", 1, 0, 1)]
    rest, torus = diagram.attractors(3.21)
    assert (rest.kind, rest.is_continued, torus.kind, torus.exponent) == ("rest", True, "irregular", 0)
    assert torus.state["x"] ** 2 + torus.state["y"] ** 2 == pytest.approx(
        (3.21 + math.sqrt(3.21**2 - 4)) / 2, rel=1e-4
    )
    assert np.isnan(diagram.fi_curve()(3.5)) and diagram.fi_curve().excitability is None


def test_a_dying_spiral_is_no_orbit():
    model = dz.Model({"x": "-1e-4*x - w*y", "y": "-1e-4*y + w*x"}, {"w": 1})
    diagram = dz.diagram(model, "w", (1, 2))
    assert kinds(diagram) == ["rest"] and not diagram.simulated


def test_a_start_finds_a_basin_that_the_census_cannot():
    # A ring far from everything else, of which the equations give no sign nearer in.
    definitions = {"r": "sqrt(x**2 + y**2 + 1e-12)", "G": "-0.01 + 0.02*exp(-((r - 500)/2)**2)"}
    model = dz.Model({"x": "G*x - w*y", "y": "G*y + w*x"}, {"w": 1}, definitions)
    assert kinds(dz.diagram(model, "w", (1, 2))) == ["rest"]
    for start in ({"x": 501}, dz.simulate(model.with_initial(x=501), 30)):
        diagram = dz.diagram(model, "w", (1, 2), starts=[start])
        assert kinds(diagram) == ["bistable"]
        assert diagram.attractors(1.5)[1].period == pytest.approx(2 * math.pi / 1.5, rel=1e-7)


@pytest.mark.parametrize(
    ("equations", "cause"),
    [
        ({"x": "(p + x**2 + y**2)*x - y", "y": "(p + x**2 + y**2)*y + x"}, "without bound"),
        ({"x": "y", "y": "-p*x - x**3"}, "does not attract"),
    ],
)
def test_unknown_says_why_and_has_no_rate(equations, cause):
    diagram = dz.diagram(dz.Model(equations, {"p": 0.7}), "p", (0.5, 1))
    assert kinds(diagram) == ["unknown"] and any(cause in note for note in diagram.notes)
    assert diagram.attractors(0.6) == []
    curve = dz.fi_curve(diagram)
    assert np.isnan(curve(0.6)) and curve.excitability is None


def test_the_rate_goes_to_zero_at_a_homoclinic_orbit():
    diagram = hard_diagram("wilson_cowan_at_origin")
    curve = diagram.fi_curve()
    assert (curve.onset.kind, curve.excitability, curve(curve.onset.value), curve(1.0)) == (
        "homoclinic",
        1,
        0,
        0,
    )
    assert curve(1.5) == pytest.approx(1 / diagram.attractors(1.5)[0].period, rel=1e-2)


def test_work_is_counted_and_effort_buys_more():
    cell = dz.cells.hodgkin_huxley()
    little, again, more = (dz.diagram(cell, "I", (0, 200), effort=effort) for effort in (0.03, 0.03, 1))
    assert str(little) == str(again)
    assert sum("bound on work" in note for note in little.notes) == 1
    assert regime_at(little, 50).kind == "oscillation" and len(little.points) < len(more.points)
    assert [point.kind for point in more.key_points] == ["cycle_fold", "hopf", "hopf"]
    assert str(more).splitlines()[1].startswith("regime") and len(str(more).splitlines()) < 20


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ({"x": "p*x - x**3"}, []),
        ({"x": "p + x - x**3"}, []),
        ({"x": "p + x - x**3", "y": "x - y"}, []),
        ({"x": "2*p*x/(1 + x**2) - x"}, []),
        ({"x": "10*(y - x)", "y": "x*(28*p - z) - y", "z": "x*y - 8*z/3"}, []),
        ({"x": "p - x/(0.1 + x)"}, ["x"]),
        ({"x": "p + x**2*y - 4*x", "y": "3*x - x**2*y"}, ["x", "y"]),
        ({"r": "1/pi + 2*r*v", "v": "v**2 + p - (pi*r)**2"}, ["r"]),
    ],
)
def test_which_states_are_concentrations(equations, expected):
    with np.errstate(all="ignore"):
        assert concentrations(System(dz.Model(equations, {"p": 0.5}), {"p": (0.1, 1)})) == expected


def test_negative_concentrations_are_left_out_unless_asked_for():
    diagram = hard_diagram("negative_branches")
    assert sum("negative x" in note for note in diagram.notes) == 1
    assert [rest.state["x"] for rest in diagram.at(0.25)] == pytest.approx([3.2066], abs=1e-4)
    whole = dz.diagram(diagram.model, "s", (0, 0.3), bounds={"x": (None, None)})
    assert min(rest.state["x"] for rest in whole.at(0.25)) < 0


def test_a_state_that_only_adds_up_does_not_hide_rest():
    model = dz.Model({"x": "p - x", "total": "x"}, {"p": 1})
    diagram = dz.diagram(model, "p", (1, 2))
    assert kinds(diagram) == ["rest"] and "total" in diagram.notes[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"effort": 0}, "effort"),
        ({"effort": math.nan}, "effort"),
        ({"starts": [{"u": 1}]}, "Unknown state 'u'"),
        ({"starts": [[1, 2]]}, "starts takes"),
        ({"starts": [{"v": math.inf}]}, "finite"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(dz.DynalyzeError, match=words):
        dz.diagram(dz.cells.fitzhugh_nagumo(), "I", (0, 2), **options)


def test_the_command_prints_a_page_and_all_on_request(cli, tmp_path):
    arguments = ["diagram", "hodgkin-huxley", "--start", "V=-20,n=0.3", "--out", tmp_path]
    (status, short, errors), (_, whole, _) = cli(*arguments), cli(*arguments, "--all", "--effort", 0.5)
    assert status == 0 and "warning" not in errors and len(short.splitlines()) <= 40
    assert "7.921" not in short.split("Other points")[0] and "7.9216" in whole and "class 2" in short


def test_an_orbit_on_two_overlapping_branches_is_one_attractor():
    model = dz.Model({"x": "a*x - y - x*(x**2 + y**2)", "y": "x + a*y - y*(x**2 + y**2)"}, {"a": -1})
    found = dz.diagram(model, "a", (-1, 1))
    found.cycles = [*found.cycles, found.cycles[0].reversed()]
    assert [attractor.period for attractor in found.attractors(0.5)] == pytest.approx([2 * np.pi])


def test_a_branch_along_a_given_bound_is_followed_whole():
    equations = {"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "y*(x/(1 + x) - 0.4)"}
    model = dz.Model(equations, {"K": 1.5}, initial={"x": 0.7, "y": 0.9})
    diagram = dz.diagram(model, "K", (0.3, 5), bounds={"x": (0, None), "y": (0, None)})
    assert [regime.kind for regime in diagram.regimes] == ["rest", "oscillation"]
    assert [point.value for point in diagram.points] == pytest.approx([2 / 3, 7 / 3])
    assert len(diagram.branches) == 3
