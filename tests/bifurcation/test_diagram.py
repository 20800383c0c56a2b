import math
import warnings

import numpy as np
import pytest
from known import POINTS, model_of

import dynalyze as dz


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dz.DynalyzeWarning)
        return dz.diagram(*arguments, **options)


def summary(diagram):
    return [(regime.kind, pytest.approx(regime.high, abs=1e-4)) for regime in diagram.regimes]


@pytest.mark.parametrize("name", POINTS)
def test_known_points_and_orbits(name):
    case = POINTS[name]
    diagram = quietly(model_of(name), case["parameter"], case["range"])
    points = diagram.points
    for known in case["points"] + case["cycle_points"]:
        assert any(
            p.kind == known["kind"] and abs(p.value - known["value"]) <= known["tol"] for p in points
        ), known
    if case["cycle_points_complete"]:
        assert len(points) == len(case["points"]) + len(case["cycle_points"])
        assert len(diagram.cycles) == 1
        assert all("negative Ca" in note for note in diagram.notes)
    for known in case["orbits"]:
        periods = [
            getattr(solution, "period", 0)
            for solution in diagram.at(known["value"])
            if solution.stable is known["stable"]
        ]
        assert pytest.approx(known["period"], rel=known["rtol"]) in periods, known


def test_regimes_of_hodgkin_huxley():
    diagram = dz.diagram(dz.cells.hodgkin_huxley(), "I", (0, 200), doublings=0)
    assert summary(diagram) == [
        ("rest", 6.26422),
        ("bistable", 9.77934),
        ("oscillation", 154.52633),
        ("rest", 200),
    ]
    assert [point.kind for point in diagram.points].count("cycle_fold") == 3
    assert "Stopped 0 period doublings deep" in diagram.notes[0]


def test_branch_switching_and_chaos_in_lorenz():
    diagram = dz.diagram(model_of("lorenz-origin"), "rho", (0, 30))
    assert (len(diagram.branches), len(diagram.cycles)) == (2, 2)
    assert [point.kind for point in diagram.points] == ["branch", "homoclinic", "homoclinic", "hopf", "hopf"]
    # Chaos attracts from 24.06 on, and before that is a transient, which grows longer than any simulation.
    crisis = diagram.regimes[1].high
    assert summary(diagram) == [("rest", 1), ("bistable", crisis), ("bistable", 470 / 19), ("irregular", 30)]
    assert 22.5 < crisis < 24.1 and (diagram.regimes[2].equilibria, diagram.regimes[2].irregular) == (2, 1)
    (chaos,) = diagram.attractors(28)
    assert (chaos.kind, chaos.period) == ("irregular", None) and chaos.exponent == pytest.approx(
        0.906, abs=0.06
    )
    assert sorted(e.state["x"] for e in diagram.at(10)) == pytest.approx([-math.sqrt(24), 0, math.sqrt(24)])


def test_every_branch_of_a_symmetric_point_once():
    diagram = dz.diagram(model_of("symmetric_double_zero"), "g", (0, 2.5))
    assert [point.kind for point in diagram.points] == ["branch"]
    # The origin, and two sets of six: one cell against two, and one against one.
    assert len(diagram.at(2)) == 13 and sum(e.stable for e in diagram.at(2)) == 6
    assert summary(diagram) == [("rest", 1), ("bistable", 2.5)] and diagram.regimes[-1].equilibria == 6


def test_a_small_disconnected_loop_is_found():
    model = dz.Model({"x": "-x*((x - 3)**2 + (p - 2)**2 - 0.01)"}, {"p": 0})
    diagram = dz.diagram(model, "p", (0, 5))
    assert len(diagram.branches) == 2
    assert [point.value for point in diagram.points] == pytest.approx([1.9, 2.1])


def test_orbits_without_a_hopf_point_are_found_by_simulation():
    definitions = {"G": "0.25 - (x**2 + y**2 - 1)**2 - p**2"}
    diagram = dz.diagram(dz.Model({"x": "G*x - y", "y": "x + G*y"}, {"p": 0}, definitions), "p", (-1, 1))
    assert len(diagram.cycles) == 1
    assert summary(diagram) == [("rest", -0.5), ("bistable", 0.5), ("rest", 1)]


def test_rossler_cascade_goes_two_doublings_deep():
    model = dz.Model({"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - c)"}, {"c": 1})
    diagram = dz.diagram(model, "c", (0.5, 4.18))
    doublings = [point for point in diagram.points if point.kind == "period_doubling"]
    assert [point.value for point in doublings] == pytest.approx([2.832, 3.837, 4.124], abs=2e-3)
    assert len(diagram.cycles) >= 3 and any("4.124" in note for note in diagram.notes)


def test_bounds_leave_out_what_is_not_physical():
    diagram = dz.diagram(
        dz.cells.pyramidal(), "I_assemble", (-45, 600), bounds={"Ca": (0, None), "Vd": (None, 50)}
    )
    assert all(
        branch.states[:, 4].min() >= 0 and branch.states[:, 1].max() <= 50 + 1e-9
        for branch in diagram.branches
    )
    assert diagram.branches[0].stop.reason == "bound"


def test_fast_slow_dissection_predicts_the_adapted_rate():
    cell = dz.cells.pyramidal().with_parameters(I_assemble=20)
    run = dz.simulate(cell, 1000, dt=0.01)
    calcium = run["Ca"][run.t > 900].mean()
    fast = dz.diagram(cell.frozen("Ca"), "Ca", (1, 10))
    (orbit,) = [solution for solution in fast.at(calcium) if solution.stable]
    assert orbit.period == pytest.approx(np.diff(run.spike_times)[-1], rel=0.01)


def test_an_interrupt_keeps_the_branches_so_far():
    calls = []

    def impatient(fraction, text):
        calls.append(text)
        if calls.count("Orbits, branch 1") == 9:
            raise KeyboardInterrupt

    with pytest.warns(dz.DynalyzeWarning, match="Interrupted"):
        diagram = dz.diagram(dz.cells.hodgkin_huxley(), "I", (0, 200), progress=impatient)
    assert diagram.interrupted and len(diagram.branches[0].points) == 2
    assert diagram.cycles[0].stop.reason == "interrupted" and len(diagram.cycles[0]) == 10


def test_refusals():
    with pytest.raises(dz.DynalyzeError, match="No equilibrium and no orbit"):
        dz.diagram(model_of("no_equilibrium"), "p", (-1, 1))


def test_copies_of_an_angle_are_listed_once():
    theta = dz.Model({"th": "1 - cos(th) + (1 + cos(th))*I"}, {"I": -0.5}, initial={"th": -1})
    diagram = dz.diagram(theta, "I", (-1, 1))
    assert len(diagram.branches) == 1 and "rotations" in diagram.notes[0]
    assert summary(diagram) == [("rest", 0), ("oscillation", 1)]
    assert diagram.attractors(0.25)[0].period == pytest.approx(math.pi / math.sqrt(0.25), rel=1e-5)


def test_rest_is_found_when_it_exists_only_far_from_the_present_value():
    from dynalyze.bifurcation.curves.survey import _diagram
    from network import auditory_cortex

    found = _diagram(auditory_cortex().reduced().with_parameters(drive=1), "drive", (0, 1), with_orbits=False)
    assert summary(found)[0] == ("rest", 0.160086 / 2)  # the interneuron's fold, over its gain
