"""Orbits that are stiff, slow, many-spiked or badly scaled."""

import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest

import dynalyze as dz
from dynalyze.bifurcation.orbits.starts import from_state
from dynalyze.bifurcation.system import System

pytestmark = pytest.mark.filterwarnings("ignore:The branch is incomplete")

HARD = Path(__file__).parents[1] / "reference" / "hard"
CASES = {Path(case["file"]).stem: case for case in json.loads((HARD / "cases.json").read_text())["cases"]}
FITZHUGH_FOLDS = [0.3241785, 1.4258215]


def case(name):
    return dz.load(HARD / CASES[name]["file"]), CASES[name]["parameter"], CASES[name]["range"]


def settled(name, value, duration, **initial):
    model, parameter, span = case(name)
    return (
        dz.simulate(model.with_parameters(**{parameter: value}), duration, initial=initial),
        parameter,
        span,
    )


def from_hopf(model, parameter, span, near):
    points = [point for point in dz.equilibria(model, parameter, span).points if point.kind == "hopf"]
    return dz.cycles(min(points, key=lambda point: abs(point.value - near)))


def values(orbits, kind):
    return sorted(point.value for point in orbits.points if point.kind == kind)


@pytest.mark.parametrize(
    ("name", "value", "duration", "initial", "period"),
    [
        ("unit_circle", 0.7, 60, {}, 2 * math.pi / 0.7),
        ("slow_drift", 1, 100, {}, math.pi),
        ("wang_buzsaki_synchronous", 1, 300, {}, 25.612002),
        ("persistent_activity", 0, 1000, {"y_NMDA_E": 0.5}, 16.693525),
        ("jansen_rit_pair", 1, 5, {"a0": 0.1, "a1": 21.5, "a2": 14.5, "b1": 4.7, "b2": 3.1}, 0.09620399),
        ("fitzhugh_nagumo_chain", 1, 400, {"v0": 1}, 36.698794),
        ("butera", -59, 30_000, {}, 3709.405),
        ("sherman", -41, 80_000, {}, 9242.427),
        ("brusselator_to_zero", 0.0033358, 4e6, {}, 745630.43),
    ],
)
def test_a_simulation_gives_its_orbit(name, value, duration, initial, period):
    run, parameter, _ = settled(name, value, duration, **initial)
    width = 1e-5 * (abs(value) or 1)
    (orbit,) = dz.cycles(run, parameter, (value - width, value + width)).at(value)
    assert orbit.stable and orbit.period == pytest.approx(period, rel=2e-6)


@pytest.mark.parametrize("turns", [2, 6, 11])
@pytest.mark.parametrize(
    ("name", "value", "period"), [("unit_circle", 0.7, 8.975979), ("butera", -57.5, 1564.194)]
)
def test_an_orbit_is_run_through_once(name, value, period, turns):
    run, parameter, span = settled(name, value, 12 * period)
    problem, start = from_state(
        System(run.model, {parameter: span}), run.x[-1], 1.0001 * turns * period, value
    )
    assert problem.orbit(start).period == pytest.approx(period, rel=1e-6)


@pytest.mark.parametrize(("v", "w", "rate", "span"), [(1e-9, 1e7, 1e5, (0, 2)), (1, 1, 1, (-1e7, 1e7))])
def test_units_and_range_change_nothing(v, w, rate, span):
    equations = {"v": "A*k*(I - (v/A)**3/3 + v/A - w/B)", "w": "B*k*0.08*(v/A + 0.7 - 0.8*w/B)"}
    orbits = from_hopf(dz.Model(equations, {"I": 0, "A": v, "B": w, "k": rate}), "I", span, 0)
    assert values(orbits, "cycle_fold") == pytest.approx(FITZHUGH_FOLDS, abs=1e-7)
    assert len(orbits.points) == 3 and max(point.error for point in orbits.points) < 1e-7


@pytest.mark.parametrize("gate", ["(1 + tanh(12*(v - 1)))/2", "1/(1 + exp(-24*(v - 1)))"])
def test_a_gate_that_rests_shut_changes_nothing(gate):
    equations = {"v": "I - v**3/3 + v - w", "w": "0.08*(v + 0.7 - 0.8*w)", "s": f"{gate}*(1 - s) - s/3"}
    orbits = from_hopf(dz.Model(equations, {"I": 0}), "I", (0, 2), 0)
    assert [point.kind for point in orbits.points] == ["cycle_fold", "cycle_fold", "hopf"]
    assert values(orbits, "cycle_fold") == pytest.approx(FITZHUGH_FOLDS, abs=1e-7)


def test_the_turns_of_a_very_unstable_branch_are_folds():
    orbits = from_hopf(*case("closed_ion_cell"), near=-43.5)
    for known in CASES["closed_ion_cell"]["points"]:
        assert pytest.approx(known["value"], abs=1e-4) in values(orbits, "cycle_fold")
    for point in orbits.points:
        if point.kind == "cycle_fold":
            is_critical = np.abs(point.orbit.multipliers[1:] - 1).min() < 0.1
            assert point.to_dict()["is_confirmed"] == is_critical == ("not confirmed" not in repr(point))
    assert not all(point.is_confirmed for point in orbits.points)


def test_rounding_noise_makes_no_string_of_folds():
    orbits = dz.cycles(*settled("two_pool_calcium", 8, 1000, z=1.19, y=-422.17))
    (end,) = orbits.points
    assert 7.597 < end.value < 7.598


def test_no_two_points_of_a_burster_lie_at_one_value():
    equations = {"x": "y - x**3 + 3*x**2 - z + I", "y": "1 - 5*x**2 - y", "z": "0.006*(4*(x + 1.6) - z)"}
    orbits = from_hopf(dz.Model(equations, {"I": 0}, initial={"x": -1.6, "y": -11.8}), "I", (0, 30), 1.36)
    assert all(abs(a.value - b.value) > a.error + b.error for a, b in itertools.pairwise(orbits.points))
    # Each turn of the parameter has its fold, and there are no others.
    rows = orbits.values[np.append(True, np.abs(np.diff(orbits.values)) > 1e-5)]
    turns = rows[1:-1][np.diff(np.sign(np.diff(rows))) != 0]
    assert len(turns) > 4 and values(orbits, "cycle_fold") == pytest.approx(sorted(turns), abs=1e-3)


def test_a_doubling_with_a_slow_state_has_an_honest_error():
    starts = (settled("butera", value, 20_000) for value in (-54, -56))
    a, b = (next(p for p in dz.cycles(*start).points if p.kind == "period_doubling") for start in starts)
    assert abs(a.value - b.value) < a.error + b.error < 1e-4
    model, parameter, _ = case("butera")
    for side, is_steady in ((1, True), (-1, False)):
        changed = model.with_parameters(**{parameter: a.value + side * 0.02}).with_initial(**a.state)
        intervals = np.diff(dz.simulate(changed, 80_000).spike_times)[-4:]
        assert (np.ptp(intervals) < 1e-2) == is_steady


def test_a_burst_takes_few_steps_and_its_canards_are_given_up():
    orbits = dz.cycles(*settled("butera", -59, 30_000))
    assert len(orbits) < 100 and orbits.stop.reason == "unresolved"
    # The window of 17 spikes, as simulations from the start's own orbit show it.
    low, high = (orbits.values[np.array(orbits.stable) == True].take(end) for end in (0, -1))  # noqa: E712
    for value, is_inside in (
        (low + 1e-3, True),
        (low - 1e-3, False),
        (high - 1e-3, True),
        (high + 1e-3, False),
    ):
        spikes = dz.simulate(orbits[0].model.with_parameters(EL=value), 25_000).spike_times
        firsts = np.flatnonzero(np.diff(spikes) > 1000)
        assert (firsts[-1] - firsts[-2] == 17) == is_inside


@pytest.mark.parametrize("rate", [5, 1000])
def test_orbits_stay_stable_up_to_a_homoclinic_end(rate):
    # z follows x. The saddle at the origin contracts, so the orbits beside its loop are stable.
    equations = {
        "x": "y",
        "y": "x - x**2 - y*(y**2/2 - x**2/2 + x**3/3 - p + 0.3 - 0.351*z)",
        "z": "k*(x - z)",
    }
    orbits = from_hopf(
        dz.Model(equations, {"p": -0.3, "k": rate}, initial={"x": 1, "z": 1}), "p", (-1, 1), -0.2
    )
    assert [point.kind for point in orbits.points] == ["homoclinic"] and all(orbits.stable[1:])


def test_at_refines_a_stored_row():
    orbits = dz.cycles(*settled("wang_buzsaki_synchronous", 1, 300))
    row = orbits[len(orbits) // 2]
    (exact,), (beside,) = orbits.at(row.value), orbits.at(row.value * (1 + 1e-12))
    assert len(exact.mesh) > len(row.mesh)
    assert exact.multipliers[:3] == pytest.approx(beside.multipliers[:3], rel=1e-4, abs=0)
