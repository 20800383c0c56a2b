import math

import numpy as np
import pytest
from known import DYNAMICS, dynamics_diagram, dynamics_faults
from scipy.special import lambertw

import dynalyze as dz
from dynalyze.bifurcation.system import System

pytestmark = pytest.mark.filterwarnings("error::dynalyze.errors.DynalyzeWarning")


def test_mackey_and_glass():
    case = DYNAMICS["mackey-glass"]
    model = dz.Model(case["equations"], case["parameters"], {"past": "delay(x, tau)"}, case["initial"])
    (hopf,), (known,) = dz.equilibria(model, "tau", (2, 15)).points, case["points"]
    assert abs(hopf.value - known["value"]) <= hopf.error < 1e-6 and hopf.criticality == known["criticality"]
    assert list(hopf.state) == ["x"] and hopf.model.structure.delays
    orbits = dz.cycles(hopf)
    (doubling,), (known,) = orbits.points, case["cycle_points"]
    assert doubling.kind == known["kind"] and doubling.value == pytest.approx(
        known["value"], abs=known["tol"]
    )
    doubled = dz.cycles(doubling)
    for known in case["orbits"]:
        found = [orbit for branch in (orbits, doubled) for orbit in branch.at(known["value"])]
        (orbit,) = (orbit for orbit in found if orbit.stable is known["stable"])
        assert orbit.period == pytest.approx(known["period"], rel=1e-6)
    assert orbit["past"] == pytest.approx(orbit.sample(orbit.t - orbit.value)[:, 0])


def test_a_delay_may_start_at_zero_and_its_hopf_curve_is_exact():
    model = dz.Model({"x": "r*x*(1 - delay(x, tau))"}, {"r": 1, "tau": 0}, initial={"x": 1})
    branch = dz.equilibria(model, "tau", (0, 2))
    assert branch.stable[0] and branch.values[0] == 0
    tau, r = dz.curve(branch.points[0], "r", (0.9, 3)).values.T
    assert r * tau == pytest.approx(np.full(len(r), math.pi / 2), rel=1e-7)


def test_what_cannot_be_followed_is_said():
    model = dz.Model({"x": "-k*delay(x, tau) - x"}, {"k": 2, "tau": 1})
    with pytest.raises(dz.DynalyzeError, match="delay of x is negative at tau=-1"):
        dz.equilibria(model, "tau", (-1, 1))
    with pytest.warns(dz.DynalyzeWarning, match="could be missed"):
        dz.equilibria(model.replace(equations={"x": "-k*delay(x, tau) - 500*x"}), "k", (1, 2))


def test_characteristic_roots_are_those_of_lamberts_function():
    model = dz.Model({"x": "-a*delay(x, 1)"}, {"a": 1})
    (rest,) = dz.equilibria(model, "a", (0.5, 6)).at(5)
    exact = np.sort([lambertw(-5, k) for k in range(-8, 8)])[::-1]
    assert len(rest.eigenvalues) >= 4 and rest.stable is False
    assert all(np.abs(exact - root).min() < 1e-12 for root in rest.eigenvalues)
    assert rest.eigenvalues.real == pytest.approx(exact.real[: len(rest.eigenvalues)], abs=1e-12)


def test_orbits_start_from_a_delayed_trajectory():
    model = dz.Model({"x": "r*x*(1 - delay(x, 1))"}, {"r": 2}, initial={"x": 0.5})
    run = dz.simulate(model, 100, spike_level=1)
    (orbit,) = dz.cycles(run, "r", (1.9, 2.1)).at(2)
    assert orbit.period == pytest.approx(np.diff(run.spike_times)[-1], rel=1e-6)


@pytest.mark.parametrize("name", ["hutchinson", "delayed-wilson-cowan"])
def test_a_whole_diagram(name):
    assert not dynamics_faults(DYNAMICS[name], dynamics_diagram(name))


def test_orbits_round_the_origin_have_no_fold_at_their_birth():
    equations = {"x": "-x + a*tanh(delay(y, 1))", "y": "-y - a*tanh(delay(x, 0.2))"}
    (hopf,) = dz.equilibria(dz.Model(equations, {"a": 1}), "a", (0.5, 3)).points
    assert 2 * math.atan(hopf.omega) + 1.2 * hopf.omega == pytest.approx(math.pi)
    orbits = dz.cycles(hopf)
    assert not orbits.points and all(orbits.stable[1:])


def test_the_lines_own_chaos_is_no_attractor():
    """From a negative past Nicholson's equation runs away, faster than any line can follow."""
    model = dz.Model({"N": "20*delay(N, tau)*exp(-delay(N, tau)) - N"}, {"tau": 0.5}, initial={"N": 2})
    with pytest.warns(dz.DynalyzeWarning, match="too sharp"):  # the unstable orbits round zero
        rest, rhythm = dz.diagram(model, "tau", (0.2, 3)).regimes
    slope = 1 - math.log(20)
    assert (rest.kind, rhythm.kind) == ("rest", "oscillation")
    assert rest.high == pytest.approx(math.acos(1 / slope) / math.sqrt(slope**2 - 1))


def test_delayed_concentrations_stay_positive():
    """Monk's model of Hes1 has a pole at p = -100, with an equilibrium beyond it."""
    equations = {"m": "1/(1 + (delay(p, tau)/100)**5) - 0.03*m", "p": "m - 0.03*p"}
    diagram = dz.diagram(dz.Model(equations, {"tau": 10}, initial={"m": 3, "p": 100}), "tau", (5, 30))
    assert [regime.kind for regime in diagram.regimes] == ["rest", "oscillation"] and len(
        diagram.branches
    ) == 1


def test_the_true_equation_goes_on_from_lines_of_unequal_delays():
    model = dz.Model({"x": "-a*delay(y, 2)", "y": "delay(x, 0.5)"}, {"a": 1})
    system = System(model, {"a": (0, 1)})
    x = system.along(lambda t: np.stack([1 + t, 2 - t], axis=-1), np.zeros(1), [1])[0]
    run = dz.simulate(model, 0.5, history=system.history.past(x, {"a": 1}))
    assert run.final == pytest.approx({"x": 1 - 1.875, "y": 2 + 0.375})
