"""Maps, against closed forms and plain iteration."""

import math
from functools import cache

import pytest
from known import DYNAMICS, dynamics_diagram, dynamics_faults

import dynalyze as dz

pytestmark = pytest.mark.filterwarnings("error::dynalyze.errors.DynalyzeWarning")
LOGISTIC = dz.Model({"x": "r*x*(1 - x)"}, {"r": 2}, initial={"x": 0.3}, discrete=True)


def first(result, kind):
    return next(point for point in result.points if point.kind == kind)


@cache
def chaos():
    return dz.diagram(LOGISTIC, "r", (2.8, 4))


@pytest.mark.parametrize("name", [name for name, case in DYNAMICS.items() if case["family"] == "map"])
def test_known_maps(name):
    diagram = dynamics_diagram(name)
    assert not dynamics_faults(DYNAMICS[name], diagram)
    assert len(diagram.points) == len(DYNAMICS[name]["points"] + DYNAMICS[name]["cycle_points"])


def test_iteration():
    run = dz.simulate(dz.Model({"a": "b", "b": "a + b + t"}, initial={"b": 1}, discrete=True), 5)
    assert run.t.tolist() == [0, 1, 2, 3, 4, 5] and run["b"].tolist() == [1, 1, 3, 6, 12, 22]
    assert dz.simulate(LOGISTIC, 100, dt=50).x[:, 0] == pytest.approx([0.3, 0.5, 0.5])
    with pytest.raises(dz.DynalyzeError, match="whole number"):
        dz.simulate(LOGISTIC, 2.5)
    with pytest.raises(dz.DynalyzeError, match=r"x is not finite after \d+ iterations"):
        dz.simulate(LOGISTIC.with_parameters(r=5), 100)


def test_fixed_points_have_their_multipliers():
    (found,) = dz.equilibria(LOGISTIC, "r", (1.5, 3.5)).at(3.2)
    assert (found.state["x"], *found.eigenvalues, found.stable) == pytest.approx(
        (1 - 1 / 3.2, 2 - 3.2, False)
    )


def test_the_cascade_has_feigenbaums_ratio():
    points = [first(dz.equilibria(LOGISTIC, "r", (2, 3.6)), "period_doubling")]
    for period in (2, 4, 8, 16, 32, 64):
        points.append(first(cycles := dz.cycles(points[-1]), "period_doubling"))
        assert points[-1].period == period and cycles[2].stable
    a, b, c = (point.value for point in points[-3:])
    assert points[1].value == pytest.approx(1 + 6**0.5, abs=1e-12)
    assert (b - a) / (c - b) == pytest.approx(4.6692, abs=1e-3)


def test_cycles_from_a_trajectory():
    three = dz.cycles(dz.simulate(LOGISTIC.with_parameters(r=3.835), 2000), "r", (3.7, 3.9))
    assert first(three, "cycle_fold").value == pytest.approx(1 + 8**0.5, abs=1e-12)
    assert sorted(cycle.stable for cycle in three.at(3.83)) == [False, True]
    two = dz.cycles(dz.simulate(LOGISTIC.with_parameters(r=3.2), 500), "r", (2.5, 3.4))
    assert [(p.kind, round(p.value, 8)) for p in two.points] == [("period_doubling", 3)]
    (cycle,) = two.at(3.3)
    assert cycle.multipliers == pytest.approx([4 + 2 * 3.3 - 3.3**2]) and cycle.period == 2
    assert cycle.minima["x"] + cycle.maxima["x"] == pytest.approx(1 + 1 / 3.3)
    with pytest.raises(dz.DynalyzeError, match="No cycle was found"):
        dz.cycles(dz.simulate(LOGISTIC.with_parameters(r=3.9), 500), "r", (3, 4))


def test_an_orbit_diagram_with_its_exponents():
    diagram = chaos()
    regimes = {
        r: next(g.kind for g in diagram.regimes if g.low < r < g.high) for r in (2.9, 3.5, 3.7, 3.835, 3.95)
    }
    assert list(regimes.values()) == ["rest", "oscillation", "irregular", "oscillation", "irregular"]
    assert [(each.kind, each.period) for each in diagram.attractors(3.835)] == [("periodic", 3)]
    (full,) = diagram.attractors(4)
    assert full.exponent == pytest.approx(math.log(2), abs=0.01)


def test_a_diagram_is_stored_whole_and_drawn(tmp_path):
    again = dz.open(chaos().save(tmp_path / "logistic.nc"))
    assert again.regimes == chaos().regimes and [c.period for c in again.at(3.5)[2:]] == [2, 4]
    assert again.save(tmp_path / "logistic.csv").stat().st_size
    assert max(len(line.get_xdata()) for line in again.plot().lines) > 10_000


def test_a_curve_of_neimark_sacker_points_ends_at_its_resonances():
    """Hénon's fixed point has determinant -b, so the curve is b = -1, between a = -1 and 3."""
    model = dz.Model(
        {"x": "a - x**2 + b*y", "y": "x"}, {"a": 0.5, "b": -0.5}, initial={"x": 0.3, "y": 0.3}, discrete=True
    )
    torus = first(dz.equilibria(model, "b", (-1.5, 0)), "torus")
    curve = dz.curve(torus, "a", (-2, 4))
    assert curve.values[:, 0] == pytest.approx(-1, abs=1e-10)
    assert [point.parameters["a"] for point in curve.points] == pytest.approx([-1, 3], abs=1e-5)
    (point,) = curve.at(0)
    assert (point.kind, point.omega) == ("torus", pytest.approx(math.pi / 2))


def test_a_curve_of_folds_and_its_cusp():
    model = dz.Model({"x": "x + (a + b*x - x**3)/9"}, {"a": -1, "b": 0.7}, initial={"x": -1}, discrete=True)
    curve = dz.curve(first(dz.equilibria(model, "a", (-1, 1)), "fold"), "b", (-1, 1))
    assert 27 * curve.values[:, 0] ** 2 == pytest.approx(4 * curve.values[:, 1] ** 3, abs=1e-10)
    assert [(p.kind, round(p.value, 9)) for p in curve.points] == [("cusp", 0)]


@pytest.mark.slow
def test_an_invariant_circle_is_irregular_with_no_exponent():
    (circle,) = dynamics_diagram("delayed-logistic-map").attractors(2.1)
    assert (circle.kind, circle.exponent) == ("irregular", 0)


def test_chaos_on_its_way_to_a_cycle_is_no_second_attractor():
    """Ricker's map has one hump and a negative Schwarzian derivative, and so one attractor (Singer 1978)."""
    ricker = dz.Model({"x": "x*exp(r*(1 - x))"}, {"r": 1.5}, initial={"x": 0.5}, discrete=True)
    assert {
        each.equilibria + each.orbits + each.irregular for each in dz.diagram(ricker, "r", (1, 3)).regimes
    } == {1}


def test_what_takes_only_flows_says_so():
    with pytest.raises(dz.DynalyzeError, match="is a map"):
        dz.phase_plane(dz.Model({"x": "y", "y": "x/2"}, discrete=True))
    with pytest.raises(dz.DynalyzeError, match="is a map"):
        chaos().fi_curve()


PREDATOR = dz.Model(
    {"x": "a*x*(1 - x) - x*y", "y": "x*y/0.31"}, {"a": 2}, initial={"x": 0.3, "y": 0.3}, discrete=True
)


def test_a_loop_of_cycles_is_followed_once():
    """It returns to its start in each of its six phases."""
    branch = dz.cycles(dz.simulate(PREDATOR.with_parameters(a=3.25), 5000), "a", (3, 3.4))
    assert branch.stop.reason == "closed" and [point.kind for point in branch.points] == ["cycle_fold"] * 2
    assert sorted((cycle.period, cycle.stable) for cycle in branch.at(3.2)) == [(6, False), (6, True)]


def test_a_branch_is_stable_up_to_a_branch_point_on_a_bound():
    branch = dz.equilibria(PREDATOR, "a", (1.2, 3.4), bounds={"y": (0, None)})
    assert branch.values[0] == pytest.approx(1 / 0.69) and list(branch.stable[:2]) == [None, True]
