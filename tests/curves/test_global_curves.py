"""Curves of homoclinic orbits, torus points and branch points; cusps of cycles; saddles' manifolds."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import dynalyze as dz

pytestmark = pytest.mark.filterwarnings("error::dynalyze.errors.DynalyzeWarning")
CASES = json.loads((Path(__file__).parents[1] / "reference" / "dynamics.json").read_text())["cases"]
CASES = {case["name"]: case for case in CASES}
LOOPS = ["bogdanov-takens-normal-form", "morris-lecar-homoclinic-curve"]


def first(result, kind):
    return next(point for point in result.points if point.kind == kind)


def model_of(name):
    case = CASES[name]
    return dz.Model(case["equations"], case["parameters"], case["definitions"], case["initial"])


@cache
def from_double_zero(name):
    case, (known,) = CASES[name], CASES[name]["curves"]
    points = dz.equilibria(model_of(name), case["parameter"], case["range"]).points
    fold = min(points, key=lambda point: abs(point.value - known["from"]["value"]))
    return dz.curve(
        first(dz.curve(fold, known["second"], known["range"]), "bogdanov_takens"), kind="homoclinic"
    )


def assert_passes(curve, name, tolerance):
    for place in CASES[name]["curves"][0]["through"]:
        (found,) = curve.at(place["second"])
        assert found.value == pytest.approx(place["value"], abs=tolerance)


@pytest.mark.parametrize(("name", "tolerance"), [(LOOPS[0], 1e-8), (LOOPS[1], 1e-6)])
def test_homoclinic_curves_from_a_bogdanov_takens_point(name, tolerance, tmp_path):
    assert_passes(dz.open(from_double_zero(name).save(tmp_path / "curve.nc")), name, tolerance)


def test_the_loop_leaves_its_bogdanov_takens_point_as_theory_says():
    (loop,) = from_double_zero(LOOPS[0]).at(-1e-3)
    assert loop.value == pytest.approx(-6 / 25 * 1e-6, rel=1e-3)


def test_a_homoclinic_curve_from_a_branch_of_orbits_ends_where_it_should():
    branch = dz.equilibria(model_of(LOOPS[1]), "I", (-30, 60))
    curve = dz.curve(first(dz.cycles(first(branch, "hopf")), "homoclinic"), "phi", (0.05, 2))
    assert [point.kind for point in curve.points] == ["saddle_node_loop", "bogdanov_takens"]
    assert [point.value for point in curve.points] == pytest.approx([39.9631530927, -9.9490393226], abs=1e-8)
    # On one side of the saddle-node loop the orbits end on the fold, and on the other before it.
    for shift, kind in ((-0.004, "snic"), (0.004, "homoclinic")):
        model = model_of(LOOPS[1]).with_parameters(phi=curve.points[0].parameters["phi"] + shift)
        assert dz.cycles(first(dz.equilibria(model, "I", (-30, 120)), "hopf")).points[-1].kind == kind


@pytest.mark.parametrize("follower", [{}, {"z": "7*(x - z)"}, {"z": "x + 5*z"}])
def test_a_loop_in_closed_form(follower):
    """The level H = 0 is a loop where a = b²."""
    energy = "(y**2/2 - x**2/2 + x**3/3)"
    equations = {"x": "y", "y": f"x - x**2 - y*({energy} - a + b**2)", **follower}
    model = dz.Model(equations, {"a": -0.5, "b": 0.2}, initial={"x": 1})
    curve = dz.curve(
        first(dz.cycles(first(dz.equilibria(model, "a", (-1, 1)), "hopf")), "homoclinic"), "b", (-0.5, 0.5)
    )
    assert curve.values[:, 0] == pytest.approx(curve.values[:, 1] ** 2, abs=1e-7)
    assert curve.states[:, :2] == pytest.approx(0, abs=1e-10) and not curve.points


def test_a_neutral_saddle_on_a_homoclinic_curve():
    model = dz.Model(
        {"x": "y", "y": "x - x**2 + y*(a + b*x + x**2/5)"}, {"a": 0.5, "b": -0.4}, initial={"x": 1}
    )
    loop = first(dz.cycles(first(dz.equilibria(model, "a", (-1, 1)), "hopf")), "homoclinic")
    (point,) = dz.curve(loop, "b", (-0.5, 0.2)).points
    # The trace is a. Melnikov's integral puts the loop near a + 6b/7 + 6/35 = 0.
    assert point.kind == "neutral_saddle" and abs(point.value) < 1e-8
    assert point.parameters["b"] == pytest.approx(-0.2, abs=2e-3)


def test_a_curve_of_torus_points_in_closed_form():
    """On the unit circle the second oscillator grows at a - b² and turns at b, for the period 2π."""
    equations = {"x": "(1 - R)*x - y", "y": "(1 - R)*y + x", "u": "G*u - b*v", "v": "G*v + b*u"}
    definitions = {"R": "x**2 + y**2", "G": "(a - b**2)*R + x/3 - u**2 - v**2"}
    model = dz.Model(equations, {"a": -0.5, "b": 0.3}, definitions, {"x": 1})
    curve = dz.curve(first(dz.cycles(dz.simulate(model, 40), "a", (-1, 1)), "torus"), "b", (0.1, 0.45))
    assert curve.values[:, 0] == pytest.approx(curve.values[:, 1] ** 2, abs=1e-7)
    assert tuple(curve.values[[0, -1], 1]) == (0.1, 0.45)
    (point,) = curve.at(0.2)
    assert point.kind == "torus" and abs(point.value - 0.04) <= point.error < 1e-6


def test_a_torus_curve_ends_at_its_strong_resonances():
    equations = {
        "x": "(1 - R)*x - y",
        "y": "(1 - R)*y + x",
        "u": "a*u + (x/9 - b)*v",
        "v": "a*v + (x/9 + b)*u",
    }
    model = dz.Model(equations, {"a": -0.5, "b": 0.25}, {"R": "x**2 + y**2"}, {"x": 1})
    curve = dz.curve(first(dz.cycles(dz.simulate(model, 60), "a", (-1, 1)), "torus"), "b", (-1, 1))
    assert [stop.message[18:33] for stop in curve.stops] == ["a 1:1 resonance", "a 1:2 resonance"]
    for point, end in zip(curve.points, (1, -1), strict=True):
        assert np.sort(np.abs(point.orbit.multipliers[1:] - end))[:2] == pytest.approx(0, abs=0.011)


def test_the_torus_curve_of_an_electronic_oscillator():
    name = "electronic-oscillator-torus"
    model = model_of(name).with_parameters(nu=-0.6).with_initial(x=0.22, y=-0.08, z=0.2)
    torus = first(dz.cycles(dz.simulate(model, 4000), "nu", (-0.61, -0.59)), "torus")
    assert_passes(dz.curve(torus, "beta", (0.46, 0.56), first_span=CASES[name]["range"]), name, 1e-7)


def test_a_cusp_of_cycles():
    rate = "(a + b*(x**2 + y**2 - 1) - (x**2 + y**2 - 1)**3)"
    model = dz.Model({"x": f"{rate}*x - y", "y": f"{rate}*y + x"}, {"a": -1, "b": 0.5})
    fold = first(dz.cycles(first(dz.equilibria(model, "a", (-1, 1)), "hopf")), "cycle_fold")
    (cusp,) = dz.curve(fold, "b", (-1, 0.6)).points
    assert cusp.kind == "cycle_cusp" and (cusp.value, cusp.parameters["b"]) == pytest.approx((0, 0), abs=1e-7)


def test_a_curve_of_pitchforks():
    """Two cells that inhibit each other. Their equal state splits where g·S'(a - g·x) = 1."""
    equations = {me: f"1/(1 + exp(g*{other} - a)) - {me}" for me, other in ("xy", "yx")}
    start = dz.equilibria(dz.Model(equations, {"a": -3, "g": 6}), "a", (-3, 12)).points[0]
    curve = dz.curve(start, "g", (3, 8))
    x, g = curve.states[:, 0], curve.values[:, 1]
    assert curve.kind == "branch" and g * x * (1 - x) == pytest.approx(1) and g.min() == pytest.approx(4)
    assert sorted(point.state["y"] for point in curve.at(6.25)) == pytest.approx([0.2, 0.8])


def test_a_transcritical_curve_and_a_broken_symmetry():
    model = dz.Model(
        {"x": "x*(1 - x - y)", "y": "y*(a*x - b**2) + h"}, {"a": 0.1, "b": 0.7, "h": 0}, initial={"x": 1}
    )
    (start,) = dz.equilibria(model, "a", (0, 2)).points
    curve = dz.curve(start, "b", (0.1, 1))
    assert curve.values[:, 0] == pytest.approx(curve.values[:, 1] ** 2) and curve[3].kind == "branch"
    with pytest.raises(dz.DynalyzeError, match="breaks its symmetry"):
        dz.curve(start, "h", (-1, 1))


def test_the_lyapunov_coefficient():
    """With q = (1, -i)/√2, the normal form's radius is r/√2, so l₁ = 2c/ω."""
    rate = "(a + c*(x**2 + y**2))"
    model = dz.Model({"x": f"{rate}*x - 4*y", "y": f"{rate}*y + 4*x"}, {"a": -1, "c": -3})
    (hopf,) = dz.equilibria(model, "a", (-1, 1)).points
    curve = dz.curve(hopf, "c", (-4, 2))
    assert (hopf.lyapunov, curve.at(0.7)[0].lyapunov, curve[-1].lyapunov) == pytest.approx((-1.5, 0.35, 1))


def test_the_manifolds_of_a_saddle_keep_its_energy():
    plane = dz.phase_plane(dz.Model({"x": "y", "y": "x - x**2"}), limits={"x": (-1, 2), "y": (-1, 1)})
    for name, sign in (("unstable", 1), ("stable", -1)):
        assert len(plane.manifolds[name]) == 2
        for x, y in (piece.T for piece in plane.manifolds[name]):
            assert y**2 / 2 - x**2 / 2 + x**3 / 3 == pytest.approx(0, abs=1e-5)
            assert y[1] / x[1] == pytest.approx(sign) and (
                x.max() == pytest.approx(1.5, abs=0.01) or x.min() < -0.7
            )


@pytest.mark.parametrize(
    "name", ["duffing-resonance", "forced-lif", "forced-stuart-landau", "pendulum-torque"]
)
def test_curves_of_forced_reset_and_turning_orbits(name):
    case = CASES[name]
    options = {key: case[key] for key in ("threshold", "reset") if key in case}
    model = dz.Model(case["equations"], case["parameters"], case["definitions"], case["initial"], **options)
    for known in case["curves"]:
        shift = {"I": 0.8} if name == "pendulum-torque" else {}
        run = dz.simulate(
            model.with_parameters(**shift), 60 if shift else 200, initial={"y": 3} if shift else None
        )
        points = dz.cycles(run, case["parameter"], case["range"]).points
        start = min(points, key=lambda point: abs(point.value - known["from"]["value"]))
        curve = dz.curve(start, known["second"], known["range"])
        assert curve.kind == known["from"]["kind"]
        for place in known["through"]:
            assert (
                min(abs(found.value - place["value"]) for found in curve.at(place["second"]))
                < place["tol"] / 10
            )


def test_a_curve_on_which_orbits_lose_their_symmetry():
    """The value at sigma = 11 is that of the branch of orbits there."""
    model, span = model_of("lorenz-symmetry-breaking"), (250, 400)
    starts = [
        first(dz.cycles(dz.simulate(model.with_parameters(sigma=s, rho=400), 60), "rho", span), "branch")
        for s in (10, 11)
    ]
    (found,) = dz.curve(starts[0], "sigma", (9, 11.5)).at(11)
    assert found.kind == "branch" and found.value == pytest.approx(starts[1].value, abs=1e-3)


def test_a_parameter_that_breaks_the_symmetry_of_orbits():
    model = model_of("lorenz-symmetry-breaking")
    model = model.replace(
        equations={**model.equations, "x": "sigma*(y - x) + h"}, parameters={**model.parameters, "h": 0}
    )
    start = first(dz.cycles(dz.simulate(model, 60), "rho", (300, 350)), "branch")
    with pytest.warns(dz.DynalyzeWarning, match="No symmetry keeps"):
        assert len(dz.curve(start, "h", (-5, 5))) == 1


@pytest.mark.parametrize("omega", [1.3, 2.8])
def test_both_torus_curves_of_a_double_hopf_point(omega):
    """Alone, each oscillator has radius² equal to its growth rate, and damps the other more."""
    equations = {"x": "F*x - y", "y": "F*y + x", "u": f"G*u - {omega}*v", "v": f"G*v + {omega}*u"}
    rates = {"F": "a - x**2 - y**2 - 2*(u**2 + v**2)", "G": "b - u**2 - v**2 - 3*(x**2 + y**2)"}
    hopf = first(dz.equilibria(dz.Model(equations, {"a": -1, "b": -0.5}, rates), "a", (-1, 1)), "hopf")
    (point,) = dz.curve(hopf, "b", (-1, 1)).points
    for start, slope in ((point, 3), (dz.curve(point).points[0], 0.5)):
        a, b = dz.curve(start, kind="torus").values.T
        assert b == pytest.approx(slope * a, abs=1e-7) and max(a.max(), b.max()) == 1
