import math
from functools import cache

import numpy as np
import pytest
from known import POINTS, model_of

import dynalyze as dz

pytestmark = pytest.mark.filterwarnings("error::dynalyze.errors.DynalyzeWarning")

# r' = r(a + b r² - r⁴), at the angular frequency 1 + r²/2 + b/4.
BAUTIN = dz.Model(
    {"x": "growth*x - omega*y", "y": "omega*x + growth*y"},
    {"a": -0.9, "b": 0.6},
    {"square": "x**2 + y**2", "growth": "a + b*square - square**2", "omega": "1 + square/2 + b/4"},
)


def first(result, kind):
    return next(point for point in result.points if point.kind == kind)


@cache
def hopf_of(name):
    return first(dz.equilibria(model_of(name), POINTS[name]["parameter"], POINTS[name]["range"]), "hopf")


def test_folds_of_cycles_to_and_from_a_generalised_hopf_point():
    hopf = dz.equilibria(BAUTIN, "a", (-1, 1)).points[0]
    towards = dz.curve(first(dz.cycles(hopf), "cycle_fold"), "b", (-1, 1))
    away = dz.curve(dz.curve(hopf, "b", (-1, 1)).points[0])
    for curve in (towards, away):
        (a, b), (end,) = curve.values.T, curve.points
        assert curve.kind == "cycle_fold" and end.kind == "generalized_hopf"
        assert (b.min(), b.max()) == pytest.approx((0, 1), abs=1e-10)
        assert a == pytest.approx(-(b**2) / 4, abs=1e-8)
        assert curve.periods == pytest.approx(2 * math.pi / (1 + b / 2), rel=1e-6)
        for value in (1e-3, 0.37):
            (fold,) = curve.at(value)
            assert abs(fold.value + value**2 / 4) <= fold.error < 1e-7
            assert fold.orbit.maxima["x"] == pytest.approx(math.sqrt(value / 2), rel=1e-4)
        assert curve[int(b.argmin())] is end and curve[3].kind == "cycle_fold"


def test_a_fixed_period_ends_on_the_hopf_curve():
    hopf = dz.equilibria(BAUTIN, "a", (-1, 1)).points[0]
    (orbit,) = dz.cycles(hopf).at(0.1)
    for curve, omega in (
        (dz.curve(orbit, "b", (-1, 3), first_span=(-2, 2)), 2 * math.pi / orbit.period),
        (dz.curve(orbit, "b", (-1, 3), first_span=(-2, 2), period=2 * math.pi / 1.2), 1.2),
        (dz.curve(hopf, "b", (-1, 3), first_span=(-2, 2), period=2 * math.pi / 1.2), 1.2),
    ):
        (a, b), (end,) = curve.values.T, curve.points
        square = 2 * (omega - 1 - b / 4)
        assert a == pytest.approx(square**2 - b * square, abs=1e-7)
        assert curve.periods == pytest.approx(2 * math.pi / omega, rel=1e-8)
        assert end.kind == "hopf" and end.parameters["b"] == pytest.approx(4 * (omega - 1))
        for row, each in enumerate(curve.orbits):
            if square[row] > 0.01 and abs(b[row] - 2 * square[row]) > 0.01:
                assert each.stable == (b[row] < 2 * square[row])


def test_a_closed_curve_of_orbits():
    model = BAUTIN.replace(
        definitions={"square": "x**2 + y**2", "growth": "1 - a**2 - b**2 - square", "omega": "1 + square"}
    )
    hopf = dz.equilibria(model, "a", (-2, 2)).points[0]
    curve = dz.curve(hopf, "b", (-2, 2), period=2 * math.pi / 1.36)
    assert curve.stop.reason == "closed" and np.hypot(*curve.values.T) == pytest.approx(0.8)
    assert len(curve.at(0.6)) == len(curve.at(0.7999)) == 2


def test_period_doubling_on_a_moebius_band():
    # Across the unit circle, directions that turn half as fast as the orbit grow at the rates a - b² and -1.
    model = dz.Model(
        {
            "x": "(0.5 + a/4 - square)*x - y",
            "y": "x + (0.5 + a/4 - square)*y",
            "u": "(mean + half*x/radius)*u + (half*y/radius - 0.5)*v - u**3",
            "v": "(half*y/radius + 0.5)*u + (mean - half*x/radius)*v - v**3",
        },
        {"a": -0.5, "b": 0.3},
        {
            "square": "x**2 + y**2",
            "radius": "sqrt(square)",
            "mean": "(a - b**2 - 1)/2",
            "half": "(a - b**2 + 1)/2",
        },
        {"x": 0.6, "u": 0.1},
    )
    doubling = first(dz.cycles(dz.simulate(model, 100), "a", (-1, 1)), "period_doubling")
    curve = dz.curve(doubling, "b", (-0.9, 0.9))
    assert curve.values[:, 0] == pytest.approx(curve.values[:, 1] ** 2, abs=1e-7)
    assert tuple(curve.values[[0, -1], 1]) == (-0.9, 0.9)
    (point,) = curve.at(0.5)
    assert point.kind == "period_doubling" and abs(point.value - 0.25) <= point.error < 1e-6


def test_a_homoclinic_curve_and_its_closed_form():
    # H = y²/2 - x²/2 + x³/3 is drawn to the level a - b², and the level 0 is a homoclinic loop.
    model = dz.Model(
        {"x": "y", "y": "x - x**2 - y*(y**2/2 - x**2/2 + x**3/3 - a + b**2)"},
        {"a": -0.5, "b": 0.2},
        initial={"x": 1},
    )
    end = first(dz.cycles(first(dz.equilibria(model, "a", (-1, 1)), "hopf")), "homoclinic")
    for curve in (dz.curve(end, "b", (-0.5, 0.5)), dz.curve(end, "b", (-0.5, 0.5), period=40)):
        assert curve.kind == "homoclinic" and tuple(curve.values[[0, -1], 1]) == (-0.5, 0.5)
        assert curve.values[:, 0] == pytest.approx(curve.values[:, 1] ** 2, abs=1e-6)
    assert curve.periods == pytest.approx(40)


def test_a_homoclinic_curve_of_fixed_period_does_not_go_on_as_a_snic():
    end = first(dz.cycles(hopf_of("morris-lecar-homoclinic")), "homoclinic")
    with pytest.warns(dz.DynalyzeWarning, match="no longer passes close to a saddle"):
        curve = dz.curve(end, "phi", (0.05, 2), period=end.orbit.period)
    assert curve.values[:, 0].max() < 39.96316  # the fold, beyond which there is no saddle


@pytest.mark.parametrize(
    ("name", "kind", "second", "span", "value"),
    [
        ("hodgkin-huxley", "cycle_fold", "g_Na", (110, 125), 113.0),
        ("hodgkin-huxley", "period_doubling", "g_Na", (110, 125), 113.0),
        ("fitzhugh-nagumo", "cycle_fold", "b", (0.2, 1.0), 0.9),  # in a canard explosion
    ],
)
def test_samples_agree_with_one_parameter_continuation(name, kind, second, span, value):
    hopf = hopf_of(name)
    (sample,) = dz.curve(first(dz.cycles(hopf), kind), second, span).at(value)
    twin = first(dz.cycles(dz.curve(hopf, second, span).at(value)[0]), kind)
    assert abs(sample.value - twin.value) <= sample.error + twin.error < 1e-4
    assert sample.period == pytest.approx(twin.period, rel=1e-3)


def test_folds_of_cycles_from_both_generalised_hopf_points_of_a_cell():
    known = sorted(point["value"] for point in POINTS["morris-lecar-hopf"]["cycle_points"])
    starts = dz.curve(hopf_of("morris-lecar-hopf"), "phi", (0.03, 0.6)).points
    assert sorted(dz.curve(start).at(0.04)[0].value for start in starts) == pytest.approx(known, abs=1e-5)


def test_a_snic_gives_its_fold_and_the_iso_rate_lines():
    snic = first(dz.cycles(hopf_of("interneuron")), "snic")
    assert dz.curve(snic, "g_L", (0.05, 0.3)).kind == "fold"
    (orbit,) = dz.curve(snic, "g_L", (0.05, 0.3), period=25).at(0.2)
    run = dz.simulate(orbit.model.with_initial(**orbit.state), 25)
    assert run.final == pytest.approx(orbit.state, rel=1e-3)
    with pytest.raises(dz.DynalyzeError, match="No orbit of period"):
        dz.curve(snic, "g_L", (0.05, 0.3), period=0.1)
