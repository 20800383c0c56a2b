import math

import mpmath
import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from known import POINTS, TRAPS, assert_same_points, model_of

import dynalyze as dz
from dynalyze.bifurcation.equilibria.follow import branch_from, regular_start
from dynalyze.bifurcation.equilibria.problem import EquilibriumProblem
from dynalyze.bifurcation.system import System
from dynalyze.continuation.solvers import SparseSolver

pytestmark = pytest.mark.filterwarnings("error::dynalyze.errors.DynalyzeWarning")
SOLVABLE = {name: case for name, case in (POINTS | TRAPS).items() if "points" in case}


def branch_of(name):
    case = SOLVABLE[name]
    return dz.equilibria(model_of(name), case["parameter"], case["range"])


def kinds(branch):
    return [point.kind for point in branch.points]


@pytest.mark.parametrize("name", SOLVABLE)
def test_known_points(name):
    branch = branch_of(name)
    assert_same_points(branch.points, SOLVABLE[name]["points"])
    assert np.isfinite(branch.states).all()


@pytest.mark.parametrize("name", POINTS)
def test_error_estimates_hold_and_states_match(name):
    for point in branch_of(name).points:
        known = min(POINTS[name]["points"], key=lambda known: abs(known["value"] - point.value))
        assert abs(point.value - known["value"]) <= point.error + 1e-14 * abs(point.value) < known["tol"]
        assert point.state == pytest.approx(known["state"], rel=1e-8, abs=1e-10)


@pytest.mark.parametrize("name", [name for name in TRAPS if "error" in TRAPS[name]])
def test_refusals(name):
    case = TRAPS[name]
    with pytest.raises(dz.DynalyzeError, match="|".join(case["error"])):
        dz.equilibria(model_of(name), case["parameter"], case["range"])


@pytest.mark.parametrize("factor", [1e6, 1e-6])
@pytest.mark.parametrize(
    "name", [*sorted(TRAPS.keys() & SOLVABLE.keys()), "interneuron", "lorenz-84-extended"]
)
def test_rescaling_a_state_moves_no_point(name, factor):
    case, model = SOLVABLE[name], model_of(name)
    for state in model.states[:2]:
        change = {sp.Symbol(state): sp.Symbol(state) / sp.Rational(str(factor))}
        equations = {key: value.xreplace(change) for key, value in model.equations.items()}
        scaled = model.replace(
            equations=equations | {state: equations[state] * sp.Rational(str(factor))},
            definitions={key: value.xreplace(change) for key, value in model.definitions.items()},
            initial={**model.initial, state: model.initial[state] * factor},
        )
        assert_same_points(dz.equilibria(scaled, case["parameter"], case["range"]).points, case["points"])


@given(st.floats(0.01, 0.5), st.floats(0.1, 0.95), st.floats(-50, 50), st.floats(-50, 50))
def test_fitzhugh_nagumo_closed_form_from_any_guess(eps, b, v, w):
    model = dz.cells.fitzhugh_nagumo().with_parameters(eps=eps, b=b).with_initial(v=v, w=w)
    root = math.sqrt(1 - eps * b)
    expected = [(x + 0.7) / b - x + x**3 / 3 for x in (-root, root)]
    points = dz.equilibria(model, "I", (-20, 20)).points
    assert [point.value for point in points] == pytest.approx(expected, abs=1e-11)
    assert points[0].omega == pytest.approx(math.sqrt(eps - (eps * b) ** 2), rel=1e-10)


@pytest.mark.parametrize("gap", [1e-1, 1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("start", [-3.0, 0.123, 5.0])
def test_close_pairs_are_not_stepped_over(gap, start):
    hopf = dz.Model(
        {"u": "(g**2 - (p - 1)**2)*u - v - u**3", "v": "u + (g**2 - (p - 1)**2)*v", "slow": "-1e-3*slow"},
        {"p": start, "g": gap},
    )
    assert [p.value for p in dz.equilibria(hopf, "p", (-3, 5)).points] == pytest.approx(
        [1 - gap, 1 + gap], abs=1e-9
    )
    folds = dz.Model({"x": "p + 3*g**2*(x - 1) - (x - 1)**3"}, {"p": start, "g": gap})
    assert sorted(p.state["x"] for p in dz.equilibria(folds, "p", (-3, 5)).points) == pytest.approx(
        [1 - gap, 1 + gap]
    )


def test_one_pair_leaves_as_another_enters():
    model = dz.Model(
        {
            "a": "(p - 1)*a - b - a**3",
            "b": "a + (p - 1)*b",
            "c": "(1.001 - p)*c - 3*d",
            "d": "3*c + (1.001 - p)*d + d**3",
        },
        {"p": 0},
    )
    points = dz.equilibria(model, "p", (0, 3)).points
    assert [(p.criticality, round(p.value, 9), round(p.omega, 9)) for p in points] == [
        ("supercritical", 1, 1),
        ("subcritical", 1.001, 3),
    ]


def test_symmetric_crossing_from_a_side_branch():
    # The normal form with threefold symmetry: on y = 0 the eigenvalues are -p and 3p.
    model = dz.Model({"x": "p*x + x**2 - y**2", "y": "p*y - 2*x*y"}, {"p": -1}, initial={"x": 1})
    (point,) = dz.equilibria(model, "p", (-1, 1.3)).points
    assert point.kind == "branch" and abs(point.value) < 1e-8


@pytest.mark.parametrize(
    ("equations", "kind"),
    [
        ({"x": "p*x - x**3"}, "branch"),
        ({"x": "p*x - x**2"}, "branch"),
        ({"x": "p*x - y - x**3", "y": "x + p*y"}, "hopf"),
    ],
)
def test_start_on_a_special_point(equations, kind):
    (point,) = dz.equilibria(dz.Model(equations, {"p": 0}), "p", (-1, 1)).points
    assert point.kind == kind and abs(point.value) < 1e-10


def test_start_where_there_is_no_equilibrium_or_outside_the_range():
    model = dz.Model({"x": "p - x**2"}, {"p": -0.5}, initial={"x": 1})
    assert kinds(dz.equilibria(model, "p", (-1, 1))) == ["fold"]
    assert dz.equilibria(model, "p", (4, 9)).at(9)[0].state["x"] == pytest.approx(3)


def test_guess_outside_the_domain():
    branch = dz.equilibria(dz.Model({"x": "p - log(x)"}, {"p": 1}), "p", (0, 2))
    assert branch.at(2)[0].state["x"] == pytest.approx(math.e**2)


def test_at_gives_every_solution_with_its_stability():
    branch = dz.equilibria(dz.Model({"x": "p + x - x**3"}, {"p": -1}), "p", (-1, 1))
    found = branch.at(0.1)
    assert [e.state["x"] for e in found] == pytest.approx(sorted(np.roots([-1, 0, 1, 0.1])), abs=1e-12)
    assert [e.stable for e in found] == [True, False, True]
    assert [e.stable for e in branch.at(branch.points[0].value)] == [None, True]
    with pytest.raises(dz.DynalyzeError, match="outside the range"):
        branch.at(2)


def test_ends_say_why():
    assert branch_of("isola").stop.reason == "closed"
    assert len(branch_of("isola").at(2.0)) == 2
    edge = branch_of("domain_edge")
    assert edge.stop.reason == "domain" and abs(edge.values.min()) < 1e-4
    assert dz.equilibria(dz.Model({"x": "1 - p*x"}, {"p": 1}), "p", (-1, 2)).stop.reason == "unbounded"
    bounded = dz.equilibria(dz.Model({"x": "p - x"}, {"p": 1}), "p", (-1, 2), bounds={"x": (0.25, None)})
    assert bounded.stop.reason == "bound" and bounded.values.min() == pytest.approx(0.25)


def test_a_branch_closes_after_one_turn_of_an_angle():
    branch = dz.equilibria(dz.Model({"x": "y", "y": "p - sin(x) - y"}, {"p": 0.2}), "p", (-2, 2))
    assert [point.value for point in branch.points] == pytest.approx([1, -1])
    assert branch.stop.reason == "closed" and np.ptp(branch.states[:, 0]) == pytest.approx(2 * math.pi)
    assert sorted(found.stable for found in branch.at(0.2)) == [False, True]


def test_conserved_total_keeps_its_value_and_does_not_count_against_stability():
    branch = branch_of("conserved_total")
    assert branch.states.sum(axis=1) == pytest.approx(2)
    assert [e.stable for e in branch.at(0.9)] == [True, False, True]


def test_weighted_totals():
    binding = dz.Model(
        {"A": "2*(off*C - on*A**2*B)", "B": "off*C - on*A**2*B", "C": "on*A**2*B - off*C"},
        {"on": 1, "off": 1},
        initial={"A": 3, "B": 1e-3},
    )
    (found,) = dz.equilibria(binding, "on", (0.1, 5)).at(2)
    A, B, C = found.state.values()
    assert found.stable and pytest.approx((3, 1e-3, C)) == (A + 2 * C, B + C, 2 * A * A * B)


def test_nonlinear_conserved_quantity_is_refused():
    model = dz.Model({"x": "y*(p - x)", "y": "-x*(p - x)"}, {"p": 0.5}, initial={"x": 0.5, "y": 1})
    with pytest.raises(dz.DynalyzeError, match="conserves"):
        dz.equilibria(model, "p", (0.1, 0.9))


@pytest.mark.parametrize(
    "equations",
    [
        {"x": "p - abs(x)"},  # turns back, as at a fold
        {"v": "p - v + 2*max(v, 0) - w", "w": "0.1*(3*v - w)"},  # a pair jumps across the axis
        {"v": "p + where(v > 0, v, -v) - w", "w": "0.1*(3*v - w)"},
    ],
)
@pytest.mark.parametrize("start", [0.0, 0.7])
def test_a_change_of_stability_at_a_switch_is_a_corner(equations, start):
    branch = dz.equilibria(dz.Model(equations, {"p": start}), "p", (-1, 1))
    assert kinds(branch) == ["corner"] and abs(branch.points[0].value) < 1e-12
    assert [stop.reason for stop in branch.stops] == ["range", "range"]


@pytest.mark.parametrize("kink", ["0", "max(x, 0)**2"])
def test_a_switch_that_is_only_shown_or_never_left_is_no_corner(kink):
    equations = {"x": f"y - x*y + x + {kink}", "y": "p*z - y - x*y", "z": "x - z"}
    system = System(dz.Model(equations, {"p": 1}, {"shown": "log(abs(y))"}), {"p": (0.3, 3)})
    branch = branch_from(system, *regular_start(system, np.array([5e-25, -2e-25, 5e-25]), 0.4))
    assert branch.values[[0, -1]].tolist() == [0.3, 3] and len(branch) < 50 and not branch.points


def test_a_jump_ends_the_branch():
    branch = dz.equilibria(
        dz.Model({"x": "p - x + heaviside(x)"}, {"p": -0.5}, initial={"x": -1}), "p", (-1, 1)
    )
    assert branch.stop.reason == "discontinuity" and kinds(branch) == ["corner"]


def test_a_centre_has_unknown_stability_and_no_points():
    model = dz.Model({"x": "x*(a - y)", "y": "y*(0.3*x - 1)"}, {"a": 1}, initial={"x": 3, "y": 1})
    branch = dz.equilibria(model, "a", (0.5, 2))
    assert not branch.points and set(branch.stable) == {None}


def test_a_reset_is_refused_only_where_it_matters():
    leaky = dz.Model({"v": "I - v"}, {"I": 0}, threshold="v > 1", reset={"v": 0})
    assert dz.equilibria(leaky, "I", (-1, 0.9)).at(0.5)[0].stable
    with pytest.raises(dz.DynalyzeError, match=r"threshold at I=1\b.*reset"):
        dz.equilibria(leaky, "I", (-1, 2))
    quadratic = leaky.replace(equations={"v": "I + v**2"}, initial={"v": -1}).with_parameters(I=-1)
    assert kinds(dz.equilibria(quadratic, "I", (-4, 1))) == ["fold"]


def test_slow_eigenvalues_survive_extreme_stiffness():
    found = branch_of("pyramidal-adapting").at(-60)[0]
    with mpmath.workdps(80):
        exact = mpmath.eig(mpmath.matrix(found.model.jacobian(found.state)), right=False)
    assert np.sort(found.eigenvalues.real) == pytest.approx(sorted(float(z.real) for z in exact), rel=1e-9)
    assert found.eigenvalues[-1].real < -1e12


def test_the_compiled_solver_agrees_with_numpy_and_with_the_sparse_one():
    branch = branch_of("hodgkin-huxley")
    u = np.append(branch.states[30], branch.values[30])
    problem = EquilibriumProblem(branch._system, np.abs(branch.states[30]), u)
    origin = problem.first_node(u)
    guess, border = u + 0.05 * origin.tangent, origin.tangent / problem.scale**2
    slow, dense = guess.copy(), problem.correct(origin, guess)
    for _ in range(6):
        f, matrix = branch._system.linearise(slow[:-1], slow[-1:])
        slow -= np.linalg.solve([*matrix, border], [*f, 0])
    tangent = np.linalg.solve([*matrix, border], [0, 0, 0, 0, 1])
    assert dense.u == pytest.approx(slow, rel=1e-12)
    assert dense.tangent == pytest.approx(tangent / problem.norm(tangent), rel=1e-7)
    sparse = SparseSolver(branch._system.equations(), problem.scale, np.arange(4))
    found = guess.copy()
    strain = sparse.correct(u, origin.tangent, guess, found, tangent)
    assert (*found, *tangent, strain) == pytest.approx((*dense.u, *dense.tangent, dense.strain), rel=1e-9)


@pytest.mark.parametrize(
    ("parameter", "span", "message"),
    [
        ("i", (0, 1), "Did you mean 'I'"),
        ("v", (0, 1), "frozen"),
        ("I", (1, 1), "different"),
        ("I", 3, "two numbers"),
    ],
)
def test_bad_arguments(parameter, span, message):
    with pytest.raises(dz.DynalyzeError, match=message):
        dz.equilibria(dz.cells.fitzhugh_nagumo(), parameter, span)


@pytest.mark.parametrize(
    ("equations", "kind"),
    [
        ({"x": "y", "y": "p - 0.3 - x**2"}, "fold"),
        ({"x": "y", "y": "(p - 0.3)*x - x**3"}, "branch"),
        ({"x": "y", "y": "-x + (p - 0.3)*y", "u": "v", "v": "-5*u"}, "hopf"),
    ],
)
@pytest.mark.parametrize("start", [-0.7, 0.3, 0.9])
def test_points_beside_eigenvalues_that_stay_on_the_axis(equations, kind, start):
    model = dz.Model(equations, {"p": start}, initial={"x": float(kind == "fold")})
    (point,) = dz.equilibria(model, "p", (-1, 1)).points
    assert point.kind == kind and abs(point.value - 0.3) <= point.error < 1e-8
