"""Orbits with resets, forcing and turning angles; their branch points; and those of large models."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import dynalyze as dz
from dynalyze.bifurcation.forcing import forcing_period
from dynalyze.bifurcation.orbits.equations import OrbitProblem, orbit_scale, system_of
from dynalyze.bifurcation.orbits.starts import from_state

pytestmark = pytest.mark.filterwarnings("error::dynalyze.errors.DynalyzeWarning")

KNOWN = json.loads((Path(__file__).parents[1] / "reference" / "dynamics.json").read_text())["cases"]
CASES = {case["name"]: case for case in KNOWN}
# The value and the duration of a simulation that finds an orbit. The others start at a Hopf point.
STARTS = {
    "lif-refractory": (2, 100),
    "adaptive-lif": (2.5, 1000),
    "resonate-and-fire": (13, 5),
    "adex-current": (1000, 2000),
    "adex-reset-voltage": (-50, 2000),
    "duffing-resonance": (1.1, 200),
    "forced-lif": (1.58, 100),
    "forced-stuart-landau": (1.8, 100),
    "theta-neuron": (0.8, 40),
    "pendulum-torque": (0.8, 200),
    "lorenz-symmetry-breaking": (340, 30),
    "electronic-oscillator-torus": None,
    "goodwin-chain": None,
}


def model_of(name, **parameters):
    case = CASES[name]
    reset = {key: case[key] for key in ("threshold", "reset", "refractory") if key in case}
    initial = case["initial"] | ({"y": 3} if name == "pendulum-torque" else {})
    return dz.Model(case["equations"], case["parameters"] | parameters, case["definitions"], initial, **reset)


def branch_of(name):
    parameter, span = CASES[name]["parameter"], CASES[name]["range"]
    if STARTS[name] is None:
        return dz.cycles(
            next(p for p in dz.equilibria(model_of(name), parameter, span).points if p.kind == "hopf")
        )
    value, duration = STARTS[name]
    return dz.cycles(dz.simulate(model_of(name, **{parameter: value}), duration), parameter, span)


def orbit_of(model, parameter, duration, **options):
    value = model.parameters[parameter]
    return dz.cycles(dz.simulate(model, duration), parameter, (value - 1e-4, value + 1e-4), **options).at(
        value
    )[0]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "goodwin-chain")) for name in STARTS]
)
def test_known_points_and_orbits(name):
    branches = [branch_of(name)]
    for kind in ("branch", "period_doubling", "period_doubling"):
        branches += [dz.cycles(point) for point in [p for p in branches[-1].points if p.kind == kind][:1]]
    points = [point for branch in branches for point in branch.points]
    for known in CASES[name]["cycle_points"]:
        assert any(p.kind == known["kind"] and abs(p.value - known["value"]) <= known["tol"] for p in points)
    for known in CASES[name]["orbits"]:
        found = [orbit for branch in branches for orbit in branch.at(known["value"])]
        assert pytest.approx(known["period"], rel=1e-7) in [
            o.period for o in found if o.stable is known["stable"]
        ]


def test_firing_begins_where_the_equilibrium_meets_the_threshold():
    orbits = branch_of("lif-refractory")
    (onset,) = orbits.points
    assert (onset.kind, onset.period) == ("grazing", None) and abs(onset.value - 1) <= onset.error < 1e-12
    assert orbits.at(1 + 1e-5)[0].period == pytest.approx(2 + 10 * math.log(1e5 + 1), rel=1e-6)
    assert orbits.at(2)[0].extrema("v") == pytest.approx((0, 1), abs=1e-8)


@pytest.mark.parametrize(("parameter", "span", "value"), [("t_ref", (0.5, 9), 7), ("v_r", (-1, 0.9), 0.5)])
def test_a_parameter_that_only_the_reset_uses(parameter, span, value):
    (orbit,) = dz.cycles(dz.simulate(model_of("lif-refractory", I=2), 100), parameter, span).at(value)
    known = orbit.model.parameters
    assert orbit.period == pytest.approx(known["t_ref"] + 10 * math.log(2 - known["v_r"]), rel=1e-9)


def test_a_grazing_within_the_orbit():
    # y = A·cos(t)/√2 under the forcing, and nothing fires until that reaches 1.
    model = dz.Model({"y": "-y + A*cos(t)"}, {"A": 1}, threshold="y > 1", reset={"y": 0})
    (point,) = dz.cycles(dz.simulate(model, 50), "A", (0.5, 2)).points
    assert point.kind == "grazing" and abs(point.value - math.sqrt(2)) <= point.error < 1e-5


@pytest.mark.parametrize(
    "model",
    [
        model_of("adaptive-lif", I=1.5),
        model_of("adex-reset-voltage", V_r=-48.5),
        dz.cells.izhikevich().with_parameters(I=10, c=-50, d=2),
    ],
)
def test_saltation_and_phase_response_against_direct_perturbation(model):
    orbit = orbit_of(model, "I", 4000)
    prc, count, slow = dz.phase_response(orbit), len(orbit.spike_times), model.states[1]
    row = np.searchsorted(prc.phase, 0.6)
    for index, name in enumerate(model.states):
        kick = 1e-5 * np.ptp(prc.x[:, index]) * (np.arange(2) == index)
        early, late = (dz.simulate(model, 42 * orbit.period, initial=prc.x[row] + s * kick) for s in (1, -1))
        lead = (late.spike_times[: 40 * count] - early.spike_times[: 40 * count])[::count] / (2 * kick[index])
        assert lead[-1] == pytest.approx(prc[name][row], abs=1e-4 * np.abs(prc[name]).max())
        if name == slow and abs(orbit.multipliers[1]) > 1e-3:
            assert (lead[2] - lead[1]) / (lead[1] - lead[0]) == pytest.approx(orbit.multipliers[1], rel=1e-3)


def test_a_forced_orbit_is_the_simulated_one_from_time_zero():
    model = dz.cells.pl_lif().with_parameters(I=2.05, a=10)
    orbit = orbit_of(model, "I", 4000)
    run = dz.simulate(model, 11 * orbit.period, dt=orbit.period / 50)
    late = run.spike_times[run.spike_times > 10 * orbit.period] - 10 * orbit.period
    assert len(late) > 1 and orbit.spike_times == pytest.approx(late, abs=1e-5)
    assert orbit.sample(run.t[-50:]) == pytest.approx(run.x[-50:], abs=1e-5)
    assert orbit["oscillation"] == pytest.approx(10 * np.sin(2 * math.pi * orbit.t / 200), abs=1e-9)


def test_two_cells_that_take_turns():
    equations = {"a": "I - a - s", "b": "I - b - r", "r": "-4*r", "s": "-4*s"}
    events = [dz.Event(f"{v} > 1", {v: 0, out: f"{out} + 0.4"}, refractory=0.1) for v, out in ("ar", "bs")]
    model = dz.Model(equations, {"I": 1.5}, initial={"a": 0.55}, events=events)
    orbit = orbit_of(model, "I", 200)
    assert orbit.period == pytest.approx(np.diff(dz.simulate(model, 400).spike_times)[-1], rel=1e-7)
    assert orbit.stable and len(orbit.actions) == 4 and len(orbit.multipliers) == 4


@pytest.mark.parametrize("name", ["adaptive-lif", "duffing-resonance", "theta-neuron"])
def test_such_orbits_are_run_through_once(name):
    orbit = branch_of(name)[-2]
    system = system_of(orbit, orbit.ranges)
    problem, start = from_state(system, system.restrict(orbit.state), 3 * orbit.period, orbit.value)
    assert problem.period(start.u) == pytest.approx(orbit.period, rel=1e-6)


def test_the_theta_neurons_phase_response():
    (orbit,) = branch_of("theta-neuron").at(0.25)
    prc = dz.phase_response(orbit)
    assert np.cos(prc.x[0]) == pytest.approx(-1) and np.ptp(orbit["theta"]) == pytest.approx(2 * math.pi)
    assert prc["theta"] == pytest.approx(1 / orbit.model.rhs(prc.x)[:, 0], rel=1e-5)


@pytest.mark.parametrize(
    ("term", "period"), [("sin(w*t) + cos(1.5*w*t + 1)", 2 * math.pi), ("exp(sin(-2*pi*t/w))", 2)]
)
def test_the_period_of_sinusoids_is_found(term, period):
    model = dz.Model({"x": "push - x"}, {"w": 2}, {"push": term})
    assert model.evaluate(forcing_period(model)) == pytest.approx(period)


@pytest.mark.parametrize(
    ("term", "given", "cause"),
    [
        ("sin(t) + sin(sqrt(2)*t)", None, "no period"),
        ("t*sin(t)", None, "not periodic"),
        ("sin(t)", "pi", "not periodic"),
        ("sin(t)", "-p", "positive"),
        ("1", "p", "does not depend on time"),
    ],
)
def test_a_forcing_that_is_not_periodic_is_refused(term, given, cause):
    run = dz.simulate(dz.Model({"x": f"{term} - p*x"}, {"p": 1}), 20)
    with pytest.raises(dz.DynalyzeError, match=cause):
        dz.cycles(run, "p", (0.5, 2), forcing_period=given)


def test_a_cell_that_fires_without_end_is_refused():
    run = dz.simulate(model_of("lif-refractory", I=2, v_r=1.5), 100)
    with pytest.raises(dz.DynalyzeError, match="without end"):
        dz.cycles(run, "I", (1, 3))


def test_orbits_restart_from_a_fold():
    folds = branch_of("duffing-resonance").points
    again = dz.cycles(folds[0]).points
    assert sorted(p.value for p in again) == pytest.approx(sorted(p.value for p in folds))


def test_a_crossing_branch_of_orbits_is_switched_to():
    equations = {"x": "(p - R)*x - y", "y": "x + (p - R)*y", "z": "z*(R - 0.5 - z)"}
    model = dz.Model(equations, {"p": 0.2}, {"R": "x**2 + y**2"}, {"x": 0.4})
    (point,) = dz.cycles(dz.simulate(model, 100), "p", (0.1, 1)).points
    other = dz.cycles(point)
    for value in (0.3, 0.8):
        (orbit,) = other.at(value)
        assert orbit.maxima["z"] == pytest.approx(value - 0.5) and orbit.stable is (value > 0.5)


def test_the_sparse_solver_and_multipliers_agree_with_the_dense():
    chain = {f"w{i}": f"({'v' if i == 1 else f'w{i - 1}'} - w{i})*{0.3 * i}" for i in range(1, 17)}
    model = dz.Model(
        {"v": "I - v - w16", **chain}, {"I": 2}, threshold="v > 1", reset={"v": 0}, refractory=0.2
    )
    orbit = orbit_of(model, "I", 300)
    system, found = system_of(orbit, orbit.ranges), []
    for is_large in (False, True):
        problem = OrbitProblem(system, orbit_scale(system, orbit.pieces), [2])
        problem.is_large, u = is_large, problem.vector(orbit)
        found.append(
            (problem.linearised_at_value(u + 0.01 * problem.axis(u, -1)), problem.multipliers(u).logs[:6])
        )
    assert found[1][0] == pytest.approx(found[0][0], rel=1e-7, abs=1e-12)
    assert found[1][1].real == pytest.approx(found[0][1].real, abs=1e-5)


def test_the_interaction_function_in_closed_form():
    model = dz.Model(
        {"x": "(p - R)*x - 2*y", "y": "2*x + (p - R)*y"}, {"p": 1}, {"R": "x**2 + y**2"}, {"x": 1}
    )
    found = dz.interaction(orbit_of(model, "p", 30), {"x": "0.1*(x_other - x)"})
    assert pytest.approx(0.1 * np.sin(2 * math.pi * found.phase) / 4, abs=1e-8) == found.H
    assert np.array(found.locks) == pytest.approx(np.array([[0, -0.1], [0.5, 0.1]]), abs=1e-6)
    with pytest.raises(dz.DynalyzeError, match="'z' is not one"):
        dz.interaction(found.orbit, {"z": "x_other"})


def test_locked_phases_against_the_full_pairs_multipliers():
    def cell(v, w, other):
        return {v: f"I + {v} - {v}**3/3 - {w} + g*({other} - {v})", w: f"0.08*({v} + 0.7 - 0.8*{w})"}

    single = orbit_of(dz.Model(cell("v", "w", "v"), {"I": 0.5, "g": 0}), "I", 500)
    pair = dz.Model(cell("v", "w", "a") | cell("a", "b", "v"), {"I": 0.5, "g": 1e-5})
    locks = dz.interaction(single, {"v": "1e-5*(v_other - v)"}).locks
    assert len(locks) > 1
    for lock in locks:
        start = single.sample(np.array([0, lock.phase * single.period])).ravel()
        run = dz.simulate(pair, 4 * single.period, initial=start)
        (orbit,) = dz.cycles(run, "I", (0.4999, 0.5001)).at(0.5)
        assert math.log(abs(orbit.multipliers[1])) == pytest.approx(lock.rate * single.period, rel=0.02)
