import dataclasses
import math
import pickle
from functools import cache

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from known import POINTS, model_of

import dynalyze as dz
from dynalyze.bifurcation.curves import critical_problem
from dynalyze.bifurcation.curves.equilibrium_curves import problem_at
from dynalyze.bifurcation.curves.follow import Curve
from dynalyze.bifurcation.equilibria.normal_forms import hopf_form
from dynalyze.bifurcation.system import System

pytestmark = pytest.mark.filterwarnings("error::dynalyze.errors.DynalyzeWarning")
KNOWN = {
    f"{name}/{c['from']['kind']}": (name, c) for name, case in POINTS.items() for c in case.get("curves", [])
}


def known_curve(key, model=None):
    name, known = KNOWN[key]
    branch = dz.equilibria(model or model_of(name), POINTS[name]["parameter"], POINTS[name]["range"])
    start = min(branch.points, key=lambda point: abs(point.value - known["from"]["value"]))
    return dz.curve(start, known["second"], known["range"])


def assert_known_points(curve, key):
    expected = KNOWN[key][1]["points"]
    assert sorted(point.kind for point in curve.points) == sorted(point["kind"] for point in expected)
    for known in expected:
        gaps = {
            point: max(abs(point.parameters[name] - value) for name, value in known["parameters"].items())
            for point in curve.points
            if point.kind == known["kind"]
        }
        point = min(gaps, key=gaps.get)
        assert gaps[point] <= known["tol"]
        yield point, known


def follow(equations, parameters, initial, kind, span=(-1, 1), second_span=(-1, 1), **options):
    """The curve in a and b through the first point of this kind."""
    branch = dz.equilibria(dz.Model(equations, parameters, initial=initial), "a", span)
    return dz.curve(next(p for p in branch.points if p.kind == kind), "b", second_span, **options)


def places(curve):
    return sorted((p.kind.value, round(p.value, 8), round(p.parameters["b"], 8)) for p in curve.points)


def oscillator(growth, cubic="-1", omega="1", x="x", y="y"):
    rate = f"({growth} + ({cubic})*({x}**2 + {y}**2))"
    return {x: f"{rate}*{x} - ({omega})*{y}", y: f"({omega})*{x} + {rate}*{y}"}


@pytest.mark.parametrize("key", KNOWN)
def test_known_points_and_their_errors(key):
    for point, known in assert_known_points(known_curve(key), key):
        assert abs(point.value - known["parameters"][point.parameter]) <= point.error < 1e-3 * known["tol"]


@pytest.mark.parametrize("key", ["hodgkin-huxley/hopf", "interneuron/fold", "lorenz-84-extended/hopf"])
def test_a_compiled_step_agrees_with_numpy(key):
    curve = known_curve(key)
    system, u = System(curve.model, curve.ranges), np.append(curve.states[9], curve.values[9])
    omega = 2 * math.pi / curve.periods[9] if curve.kind == "hopf" else None
    problem = problem_at(system, u, np.abs(u[:-2]), omega)
    start = problem.first_node(u)
    node = problem.correct(start, u + 0.01 * start.tangent)
    (x, values), (V, W), found = problem.place(node.u), node.detail.frame, node.detail
    A = system.linearise(x, values)[1][:, :-2]
    critical = [1j * found.kappa**0.5, -1j * found.kappa**0.5] if omega else [0]
    assert np.poly([*critical, *found.others]) == pytest.approx(np.poly(A), rel=1e-8, abs=1e-12)
    if omega:
        form = hopf_form(system, x, values, found.kappa**0.5, problem.scale[:-2])
    expected = form.c.real if omega else W[0] @ system.curvature(x, values, V[0])[:, :-2] @ V[0]
    assert found.coefficient == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("key", KNOWN)
def test_samples_agree_with_one_parameter_continuation(key):
    curve = known_curve(key)
    rebuilt = Curve(
        **pickle.loads(pickle.dumps({f.name: getattr(curve, f.name) for f in dataclasses.fields(curve)}))
    )
    for value in np.quantile(curve.values[:, 1], [0.131, 0.513, 0.877]):
        samples = rebuilt.at(value)
        assert samples
        for sample in samples:
            assert sample.parameters[curve.second] == value
            model = sample.model.with_initial(**sample.state)
            found = dz.equilibria(model, curve.parameter, curve.ranges[curve.parameter]).points
            twin = min(found, key=lambda point: abs(point.value - sample.value))
            assert (twin.kind, twin.criticality) == (sample.kind, sample.criticality)
            assert abs(twin.value - sample.value) <= twin.error + sample.error < 1e-7
            assert (twin.omega or 0) == pytest.approx(sample.omega or 0, rel=1e-8)


@pytest.mark.parametrize("factor", [1e7, 1e-7])
@pytest.mark.parametrize(
    "key", ["lorenz-84-extended/fold", "lorenz-84-extended/hopf", "morris-lecar-homoclinic/hopf"]
)
def test_units_of_states_and_time_move_no_point(key, factor):
    model, ratio = model_of(KNOWN[key][0]), sp.Rational(str(factor))
    state = model.states[1]
    change = {sp.Symbol(state): sp.Symbol(state) / ratio}
    scaled = model.replace(
        equations={
            k: v.xreplace(change) / ratio * (ratio if k == state else 1) for k, v in model.equations.items()
        },
        definitions={k: v.xreplace(change) for k, v in model.definitions.items()},
        initial={**model.initial, state: model.initial[state] * factor},
    )
    assert list(assert_known_points(known_curve(key, scaled), key))


def test_cusp():
    curve = follow({"x": "a + b*x - x**3"}, {"a": -1, "b": 0.7}, {"x": -1}, "fold")
    assert places(curve) == [("cusp", 0, 0)]
    assert 27 * curve.values[:, 0] ** 2 == pytest.approx(4 * curve.values[:, 1] ** 3, abs=1e-10)
    assert sorted(p.value for p in curve.at(1e-4)) == pytest.approx(
        [-2e-6 / 27**0.5, 2e-6 / 27**0.5], abs=1e-12
    )
    assert places(dz.curve(curve.points[0])) == [("cusp", 0, 0)]


def test_bogdanov_takens_both_ways():
    equations = {"x": "y", "y": "a + b*x + x**2 - x*y"}
    folds = follow(equations, {"a": -0.5, "b": -0.6}, {"x": -1}, "fold")
    assert folds.values[:, 0] == pytest.approx(folds.values[:, 1] ** 2 / 4, abs=1e-12)
    for hopf in (dz.curve(folds.points[0]), follow(equations, {"a": -0.5, "b": -0.6}, {"x": -1}, "hopf")):
        assert hopf.kind == "hopf" and places(hopf) == places(folds) == [("bogdanov_takens", 0, 0)]
        assert hopf.values[:, 1].max() < 1e-12 and hopf.values[:, 1].min() == -1  # no neutral saddles
        assert (2 * math.pi / hopf.periods) ** 2 == pytest.approx(-hopf.values[:, 1], abs=1e-11)
        assert hopf.criticality.count("supercritical") == len(hopf) - 1
        assert hopf.stop.reason == "bifurcation"
        back = dz.curve(hopf.points[0])
        assert back.kind == "fold" and places(back) == places(folds)
        assert dz.curve(hopf.points[0], kind="hopf").kind == "hopf"
        assert hopf.at(-1e-5)[0].omega == pytest.approx(1e-5**0.5)
        assert hopf[int(hopf.values[:, 1].argmax())].kind == "bogdanov_takens"


@pytest.mark.parametrize("noise", [0, 1e-15, -3e-13])
@pytest.mark.parametrize("kind", ["fold", "hopf"])
def test_a_start_at_which_every_state_is_zero(noise, kind):
    model = dz.Model({"x": "y", "y": "a + b*x + x**2 - x*y"}, {"a": noise**2, "b": -2 * noise})
    point = dz.SpecialPoint(dz.Kind.BOGDANOV_TAKENS, model, "a", {"x": noise, "y": 0.0}, 1e-12)
    curve = dz.curve(point, "b", (-1, 1), first_span=(-1, 1), kind=kind)
    assert places(curve) == [("bogdanov_takens", 0, 0)] and len(curve) < 150


@cache
def two_zeros():
    return dz.Model(oscillator("a - b**2/2", "(b - c)*(b - c - gap)"), {"a": -0.9, "b": 0, "c": 0, "gap": 0})


@given(st.floats(-0.9, 0.9), st.floats(-0.7, 0.7), st.floats(-4, -1))
def test_close_generalised_hopf_points(b, c, exponent):
    start = dz.equilibria(two_zeros().with_parameters(b=b, c=c, gap=10**exponent), "a", (-1, 1)).points[0]
    curve = dz.curve(start, "b", (-1, 1))
    assert [point.kind for point in curve.points] == ["generalized_hopf"] * 2
    assert [point.parameters["b"] for point in curve.points] == pytest.approx(
        [c, c + 10**exponent], abs=1e-10
    )
    for value, criticality in zip(curve.values[:, 1], curve.criticality, strict=True):
        if min(abs(value - c), abs(value - c - 10**exponent)) > 1e-9:
            assert criticality == ("supercritical" if c < value < c + 10**exponent else "subcritical")


@pytest.mark.parametrize("coupling", [1, 1e-2, 1e-5])
def test_zero_hopf_is_a_pole_of_the_coefficient_and_not_a_zero(coupling):
    # On the Hopf curve z = -b, and the cubic coefficient is coupling/(2b) - 1.
    equations = oscillator("b + z") | {"z": f"a + z**2 + {coupling}*(x**2 + y**2)"}
    hopf = follow(equations, {"a": -0.9, "b": 0.8}, {"z": -1}, "hopf", (-2, 1))
    zero = ("generalized_hopf", round(-(coupling**2) / 4, 8), coupling / 2)
    assert places(hopf) == [zero, ("zero_hopf", 0, 0)]
    fold = dz.curve(next(point for point in hopf.points if point.kind == "zero_hopf"))
    assert fold.kind == "fold" and places(fold) == [("zero_hopf", 0, 0)]
    assert fold.points[0].omega == pytest.approx(1)
    assert places(dz.curve(fold.points[0])) == places(hopf)


def test_double_hopf_and_the_other_pair():
    equations = oscillator("a - 0.1") | oscillator("b - 0.2 + a/2", omega="1.7", x="u", y="v")
    first = follow(equations, {"a": -1, "b": -0.9}, {}, "hopf")
    second = dz.curve(first.points[0])
    assert places(first) == places(second) == [("double_hopf", 0.1, 0.15)]
    assert (first.points[0].omega, second.points[0].omega) == pytest.approx((1, 1.7))
    assert second.values[:, 1] == pytest.approx(0.2 - second.values[:, 0] / 2)


def test_a_neutral_saddle_is_no_special_point():
    saddle = {"u": "(1 + b/2)*u + v", "v": "-v"}
    assert not follow(oscillator("a") | saddle, {"a": -1, "b": 0.5}, {}, "hopf").points
    assert not follow({"x": "a - x**2"} | saddle, {"a": 1, "b": 0.5}, {"x": 1}, "fold").points


@pytest.mark.parametrize("b", [0.0, 0.1, 0.3])
def test_closed_curves(b):
    hopf = follow(oscillator("0.25 - a**2 - b**2", "b - 0.3"), {"a": -1, "b": b}, {}, "hopf")
    fold = follow({"x": "0.25 - a**2 - b**2 - x**2"}, {"a": 0, "b": b}, {"x": 1}, "fold")
    assert (
        places(hopf) == [("generalized_hopf", -0.4, 0.3), ("generalized_hopf", 0.4, 0.3)] and not fold.points
    )
    for curve in (hopf, fold):
        assert curve.stop.reason == "closed"
        for value in (b, 0.49999):
            root = math.sqrt(0.25 - value**2)
            assert sorted(point.value for point in curve.at(value)) == pytest.approx([-root, root])


@pytest.mark.parametrize("b", [0.013, 0.3, 0.77])
def test_symmetry_pitchfork_hopf(b):
    equations = oscillator("a - z**2") | {"z": "(b - z**2 + x**2 + y**2)*z"}
    on_axis = follow(equations, {"a": -1, "b": -b}, {}, "hopf")
    assert places(on_axis) == [("zero_hopf", 0, 0)]
    mirrored = follow(equations, {"a": -1, "b": b}, {"z": 1}, "hopf")
    assert places(mirrored) == [("zero_hopf", 0, 0)]
    assert mirrored.states[[0, -1], 2].prod() == pytest.approx(-1)


@pytest.mark.parametrize("b", [0.1, 0.77])
def test_symmetry_makes_branch_points_and_no_false_cusp(b):
    arms = follow({"x": "a*x + b*x**3 - x**5"}, {"a": 0.5, "b": b}, {"x": 1}, "fold")
    assert places(arms) == [("branch", 0, 0)]
    crossed = follow({"x": "a - x**2", "y": "(b - y**2)*y"}, {"a": 1, "b": -b}, {"x": 1}, "fold")
    assert places(crossed) == [("branch", 0, 0)]


@pytest.mark.parametrize("b", [0.013, 0.3, 0.77])
@pytest.mark.parametrize("end", [0, 1])
def test_symmetry_bogdanov_takens(b, end):
    equations = {"x": "y", "y": "-b*x + a*y - x**3 - x**2*y"}
    on_axis = follow(equations, {"a": -1, "b": b}, {}, "hopf", second_span=(-end, 1))
    assert places(on_axis) == [("bogdanov_takens", 0, 0)] and on_axis.values[:, 1].min() > -1e-12
    mirrored = follow(equations, {"a": -1, "b": -b}, {"x": 1}, "hopf", (-1, 2), (-1, end))
    assert places(mirrored) == [("bogdanov_takens", 0, 0)]
    assert mirrored.values[:, 0] == pytest.approx(-mirrored.values[:, 1], abs=1e-9)


def test_no_start_loses_a_symmetric_end():
    # Two populations that inhibit each other and adapt. The unequal states' Hopf curve has two such ends.
    equations = {}
    for me, other in ("12", "21"):
        equations[f"u{me}"] = f"-u{me} + 1/(1 + exp(-10*(a - 1.1*u{other} - b*w{me})))"
        equations[f"w{me}"] = f"(u{me} - w{me})/5"
    initial = {"u1": 0.9, "w1": 0.9, "u2": 0.01, "w2": 0.01}
    curve = follow(equations, {"a": 0.65, "b": 0.4}, initial, "hopf", (-1, 3), (0, 2))
    for row in range(1, len(curve) - 1, 3):
        again = dz.curve(curve[row])
        assert [point.kind for point in again.points] == ["bogdanov_takens"] * 2
        assert [point.parameters["b"] for point in again.points] == pytest.approx([1.1 / 6] * 2)


def test_a_ring_of_three_cells():
    equations = {}
    for i in range(3):
        equations[f"v{i}"] = f"v{i} - v{i}**3/3 - w{i} + a + b*(v0 + v1 + v2 - 3*v{i})"
        equations[f"w{i}"] = f"0.3*(v{i} + 0.7 - 0.8*w{i})"
    model = dz.Model(equations, {"a": 0, "b": 0.03}, initial=dict.fromkeys(equations, -1))
    start = next(p for p in dz.equilibria(model, "a", (0, 0.8)).points if p.criticality == "degenerate")
    curve = dz.curve(start, "b", (-0.1, 0.2))
    assert curve.states[:, 0] ** 2 == pytest.approx(0.76 - 3 * curve.values[:, 1])
    assert [(p.kind, round(p.parameters["b"], 7)) for p in curve.points] == [("double_hopf", 0)]


def test_a_repeated_pair():
    equations = oscillator("a - b**2") | oscillator("a - b**2", x="u", y="v")
    curve = follow(equations, {"a": -1, "b": 0.3}, {}, "hopf", (-1, 2))
    assert curve.values[:, 0] == pytest.approx(curve.values[:, 1] ** 2, abs=1e-10)
    assert not curve.points and set(curve.criticality) == {"degenerate"}


def test_a_centre_has_no_generalised_hopf_points():
    curve = follow({"x": "y", "y": "(a - b/3)*y - sin(x + b)"}, {"a": -1, "b": 0.3}, {}, "hopf")
    assert not curve.points and set(curve.criticality) == {"degenerate"}


@pytest.mark.parametrize("rate", ["1e6", "1e12"])
def test_a_stiff_model(rate):
    equations = {"v": "v - s**3/3 - w + a", "s": f"{rate}*(v - s)", "w": "0.08*(s + 0.7 - b*w)"}
    curve = follow(equations, {"a": 0, "b": 0.8}, {"v": -1, "s": -1}, "hopf", (-0.5, 2), (0.2, 1.2))
    (point,) = curve.points
    expected = KNOWN["fitzhugh-nagumo/hopf"][1]["points"][0]["parameters"]
    assert point.parameters["b"] == pytest.approx(expected["b"], abs=10 / float(rate))


def test_a_conserved_total():
    equations = {"x": "a + b*(x - 1) - (x - 1)**2*(2 - y)", "y": "-(a + b*(x - 1) - (x - 1)**2*(2 - y))"}
    curve = follow(equations, {"a": -1, "b": 0.7}, {"x": 0, "y": 3}, "fold")
    assert places(curve) == [("cusp", 0, 0)]
    assert curve.states.sum(axis=1) == pytest.approx(3)
    assert sum(curve.at(0.3)[0].state.values()) == pytest.approx(3)


def test_switches():
    bent = follow(oscillator("a - abs(b)/2"), {"a": -1, "b": 0.3}, {}, "hopf")
    assert bent.values[:, 0] == pytest.approx(abs(bent.values[:, 1]) / 2, abs=1e-12)
    assert (bent.values[0, 1], bent.values[-1, 1], bent.points) == (-1, 1, [])
    assert [bent.at(b)[0].value for b in (-1e-4, 1e-4)] == pytest.approx([5e-5, 5e-5])
    cut = follow(
        {"x": "y", "y": "b - x + (a - 0.5)*y + max(0, x + y) - y**3"}, {"a": -1, "b": -0.3}, {}, "hopf"
    )
    assert places(cut) == [("corner", 0.5, 0)] and cut.stop.reason == "discontinuity"


def test_ranges_and_bounds():
    start = dz.equilibria(model_of("fitzhugh-nagumo"), "I", (-0.5, 2)).points[0]
    for span in [(0.8, 1.2), (0.3, 0.8)]:
        assert tuple(dz.curve(start, "b", span).values[[0, -1], 1]) == span
    assert sorted(dz.curve(start, "b", (0, 2), first_span=(0.2, 0.4)).values[[0, -1], 0]) == [0.2, 0.4]
    bounded = dz.curve(start, "b", (0.2, 1.2), bounds={"v": (-0.98, None)})
    assert bounded.stop.reason == "bound" and bounded.states[:, 0].min() == pytest.approx(-0.98)


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (("b", (1, 2)), {}, "b=0.8, outside the range"),
        (("b", (0, 2)), {"first_span": (1, 2)}, "I=0.33.*outside the range"),
        (("I", (0, 2)), {}, "other than I"),
        ((), {}, "second parameter"),
        (("b",), {}, "range of b"),
        (("B", (0, 2)), {}, "Did you mean 'b'"),
        (("b", (0, 2)), {"kind": "fold"}, "kind can be"),
        (("b", (0, 2)), {"period": -1}, "positive"),
        (("b", (0, 2)), {"kind": "fixed_period"}, "Give period="),
        (("b", (0, 2)), {"bounds": {"v": (0, 1)}}, "outside the bounds"),
    ],
)
def test_refusals(arguments, options, words):
    start = dz.equilibria(model_of("fitzhugh-nagumo"), "I", (-0.5, 2)).points[0]
    with pytest.raises(dz.DynalyzeError, match=words):
        dz.curve(start, *arguments, **options)


def test_points_that_start_no_curve():
    branch = dz.equilibria(dz.Model({"x": "p - sigma*abs(x)"}, {"p": 0.5, "sigma": 1}), "p", (-1, 1))
    with pytest.raises(dz.DynalyzeError, match="No curve follows"):
        dz.curve(branch.points[0], "sigma", (1, 20))
    with pytest.raises(dz.DynalyzeError, match="not from a Branch"):
        dz.curve(branch, "sigma", (1, 20))


def test_interruption_keeps_the_rows(monkeypatch):
    accept, calls = critical_problem.CriticalProblem.accept, iter(range(10, -1, -1))

    def interrupted(self, node):
        if not next(calls):
            raise KeyboardInterrupt
        return accept(self, node)

    monkeypatch.setattr(critical_problem.CriticalProblem, "accept", interrupted)
    with pytest.warns(dz.DynalyzeWarning, match="Interrupted"):
        assert len(known_curve("hodgkin-huxley/hopf")) >= 12
