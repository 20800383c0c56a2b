"""No result depends on the guess, on spelling, on too wide a range, or on events that only watch."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from known import POINTS, TRAPS, assert_same_points, model_of

import dynalyze as dz
from dynalyze.bifurcation.equilibria.follow import branch_from, first_start
from dynalyze.bifurcation.system import System
from dynalyze.continuation.stops import Reason, Stop

pytestmark = pytest.mark.filterwarnings("error::dynalyze.errors.DynalyzeWarning")
HARD = Path(__file__).parents[1] / "reference" / "hard"
FITZHUGH = POINTS["fitzhugh-nagumo"]["points"]


def values(branch):
    return [point.value for point in branch.points]


@pytest.mark.parametrize("guess", [0, 1e-300, 1e-17, -1e-9, 0.01])
def test_a_model_that_rests_at_the_origin(guess):
    model = dz.load(HARD / "wilson_cowan_at_origin.toml").with_initial(E=guess, I=guess)
    branch = dz.equilibria(model, "P", (0, 2))
    assert values(branch) == pytest.approx([1.08301594, 0.90319742, 1.90925272], abs=1e-8)
    assert len(branch) < 200


@pytest.mark.parametrize("name", ["interneuron", "hodgkin-huxley", "morris-lecar-snic", "brusselator"])
@pytest.mark.parametrize("guess", [0, 1e-14])
def test_known_points_from_a_guess_of_zero(name, guess):
    case, model = POINTS[name], model_of(name)
    model = model.with_initial(**dict.fromkeys(model.states, guess))
    assert_same_points(dz.equilibria(model, case["parameter"], case["range"]).points, case["points"])


@pytest.mark.parametrize("gate", ["(1 + tanh(V/{0}/2))/2", "1/(1 + exp(-V/{0}))"])
@pytest.mark.parametrize("slope", [2, 1, 0.1])
def test_a_gate_that_rests_at_almost_nothing(gate, slope):
    """The folds of V + 65 - 40m are where 40m(1 - m) is the slope."""
    equations = {"V": "I - (V + 65) + 40*m", "m": f"5*({gate.format(slope)} - m)"}
    branch = dz.equilibria(dz.Model(equations, {"I": 0}, initial={"V": -65}), "I", (-10, 100))
    gates = 0.5 + np.array([-1, 1]) * math.sqrt(0.25 - slope / 40)
    assert values(branch) == pytest.approx(slope * np.log(gates / (1 - gates)) + 65 - 40 * gates, abs=1e-9)
    assert len(branch) < 300


@pytest.mark.parametrize("start", [0, 5e6, -1e7])
def test_a_range_that_is_far_too_wide(start):
    branch = dz.equilibria(model_of("fitzhugh-nagumo").with_parameters(I=start), "I", (-1e7, 1e7))
    assert_same_points(branch.points, FITZHUGH)
    assert max(point.error for point in branch.points) < 1e-11
    assert [found.stable for value in (0.33, 0.332) for found in branch.at(value)] == [True, False]
    curve = dz.curve(branch.points[0], "b", (0.2, 1.2))
    known = POINTS["fitzhugh-nagumo"]["curves"][0]["points"][0]["parameters"]
    assert values(curve) == pytest.approx([known["I"]], abs=1e-9)


@pytest.mark.parametrize(
    "name", ["close_hopf_pair", "narrow_hysteresis", "si_units", "reserved_names", "isola"]
)
def test_traps_in_a_range_a_million_times_wider(name):
    case = TRAPS[name]
    width = 1e6 * np.ptp(case["range"])
    assert_same_points(
        dz.equilibria(model_of(name), case["parameter"], (-width, width)).points, case["points"]
    )


@pytest.mark.parametrize("start", [0, -9e6])
def test_a_brief_instability_of_a_state_that_never_moves(start):
    growth = "(1e-4 - (p - 1)**2)/(1 + p**2)"
    model = dz.Model({"x": f"{growth}*x - y - x**3", "y": f"x + {growth}*y"}, {"p": start})
    assert values(dz.equilibria(model, "p", (-1e7, 1e7))) == pytest.approx([0.99, 1.01], abs=1e-10)


def test_a_steep_gate_leaves_a_hopf_point_its_criticality():
    (point,) = dz.equilibria(dz.load(HARD / "steep_gate_hopf.ode"), "mu", (-0.2, 0.2)).points
    assert point.criticality == "subcritical" and abs(point.value) < 1e-12


@pytest.mark.parametrize("frozen", [{}, {"t": 0}])
def test_a_parameter_that_an_event_steps_can_be_varied(frozen):
    model = dz.load(HARD / "timed_step.ode").frozen(**frozen)
    assert_same_points(dz.equilibria(model, "drive", (0, 2)).points, FITZHUGH)


@pytest.mark.parametrize(("rate", "reset"), [("0", "k + 1"), ("1", "0"), ("-k", "k + 1"), ("0", "t")])
def test_a_spike_counter_blocks_nothing(rate, reset):
    cell = model_of("fitzhugh-nagumo")
    model = cell.replace(equations={**cell.equations, "k": rate}, events=[dz.Event("v > 0", {"k": reset})])
    branch = dz.equilibria(model, "I", (0, 2))
    assert_same_points(branch.points, FITZHUGH)
    assert branch.at(2)[0].stable and not System(model, {"I": (0, 2)}).resets


def test_a_counter_that_acts_on_the_cell_is_a_reset():
    model = dz.Model({"v": "I - v - k", "k": "-k"}, {"I": 0}, events=[dz.Event("v > 1", {"k": "k + 1"})])
    assert System(model, {"I": (0, 2)}).resets
    # The reset leaves v alone, so a cell that starts beyond the threshold can rest there.
    (rest,) = dz.equilibria(model, "I", (0, 2)).at(1.5)
    run = dz.simulate(model.with_parameters(I=1.5).with_initial(v=1.2), 40)
    assert rest.stable and rest.state == pytest.approx({"v": run["v"][-1], "k": run["k"][-1]}, abs=1e-6)


def test_a_watch_can_end_a_branch():
    system, enough = System(model_of("fitzhugh-nagumo"), {"I": (0, 2)}), Stop(Reason.INTERRUPTED, "Enough.")
    branch = branch_from(system, *first_start(system), lambda node: enough if node.special else None)
    assert branch.stop is enough and branch.values[-1] == pytest.approx(FITZHUGH[0]["value"])


@pytest.mark.parametrize("power", [5, 7])
def test_rounding_noise_makes_no_points(power):
    """Multiplied out, (x - 1)**5 is noise near x = 1, where the branch is vertical but never turns."""
    model = dz.Model({"x": sp.Symbol("p") - sp.expand((sp.Symbol("x") - 1) ** power)}, {"p": 0.5})
    for guess, value in np.random.default_rng(0).uniform(-1, 1, (20, 2)):
        with warnings.catch_warnings(action="ignore"):  # some branches end in the noise, and say so
            assert not dz.equilibria(
                model.with_initial(x=guess).with_parameters(p=value), "p", (-1, 1)
            ).points


@pytest.mark.parametrize("span", [(0.1, 4), (-1e6, 1e6)])
def test_a_hopf_point_with_a_third_eigenvalue_on_the_axis_has_no_criticality(span):
    rossler = dz.Model({"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - a)"}, {"a": 4})
    assert [(p.criticality, round(p.value, 9)) for p in dz.equilibria(rossler, "a", span).points] == [
        ("degenerate", 0.4)
    ]


def test_eigenvalues_that_are_lost_in_rounding_make_no_branch_points():
    with warnings.catch_warnings(action="ignore"):
        branch = dz.equilibria(dz.load(HARD / "motoneuron.ode"), "drive", (-5e7, 5e7))
    assert {point.kind for point in branch.points} == {"fold", "hopf"}


@pytest.mark.parametrize("guess", [0, 1e-9, 300])
def test_sizes_of_oscillators_that_bend_only_off_the_axes(guess):
    """Van der Pol's orbit has amplitude 2, however weak the coupling."""
    equations = {"x": "y", "y": "(1 - x**2)*y - x + k*(u - x)", "u": "w", "w": "(1 - u**2)*w - u + k*(x - u)"}
    model = dz.Model(equations, {"k": 0.1}, initial={"x": guess})
    sizes = System(model, {"k": (0.01, 0.5)}).state_sizes(np.zeros(4))
    assert (sizes > 0.1).all() and (sizes < 5).all()


def test_sizes_of_an_exponential_neuron_are_not_those_of_its_upstroke():
    equations = {"V": "-(V + 70) + 2*exp((V + 50)/2) - w + I - s*V", "w": "((V + 70)/9 - w)/100", "s": "-s/5"}
    system = System(dz.Model(equations, {"I": 0}, initial={"V": -70}), {"I": (-1e6, 1e6)})
    assert system.state_sizes(np.zeros(3)).max() < 1e4  # at V = 0 the upstroke's term is 1e11
