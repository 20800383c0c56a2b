import math
import pickle

import numpy as np
import pytest
from known import model_of
from scipy.integrate import solve_ivp

import dynalyze as dz
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.follow import legs_through
from dynalyze.bifurcation.orbits.problem import CycleProblem
from dynalyze.bifurcation.orbits.starts import from_state
from dynalyze.bifurcation.system import System
from dynalyze.continuation.stops import Reason, Stop
from dynalyze.linalg.condensed import solve_periodic
from dynalyze.linalg.stages import Field

pytestmark = pytest.mark.filterwarnings("error::dynalyze.errors.DynalyzeWarning")


def radial(growth, speed="1", extra=None, parameters=None, **options):
    """dr/dt = r·growth and dθ/dt = speed, both functions of R = r²."""
    equations = {"x": "G*x - W*y", "y": "W*x + G*y", **(extra or {})}
    definitions = {"R": "x**2 + y**2", "G": growth, "W": speed}
    return dz.Model(equations, parameters or {"p": -0.5}, definitions, **options)


def from_hopf(model, parameter, span, index=-1):
    return dz.cycles([p for p in dz.equilibria(model, parameter, span).points if p.kind == "hopf"][index])


@pytest.fixture(scope="module")
def cells():
    return {
        name: from_hopf(dz.load(name), "I_assemble", span)
        for name, span in (("interneuron", (-10, 40)), ("pyramidal", (-45, 120)))
    }


def test_bautin_normal_form():
    orbits = from_hopf(radial("p + R - R**2", "1 + R"), "p", (-1, 1))
    (fold,) = orbits.points
    assert fold.kind == "cycle_fold" and abs(fold.value + 0.25) <= fold.error < 1e-7
    small, large = orbits.at(-0.16)
    for orbit, R, stable in ((small, 0.2, False), (large, 0.8, True)):
        assert orbit.stable is stable
        assert orbit.period == pytest.approx(2 * math.pi / (1 + R), rel=1e-9)
        assert (orbit.minima["x"], orbit.maxima["y"]) == pytest.approx((-(R**0.5), R**0.5), rel=1e-6)
        assert orbit.multipliers == pytest.approx([1, math.exp(2 * R * (1 - 2 * R) * orbit.period)], rel=1e-7)
    assert orbits.at(-0.3) == []
    assert orbits.at(-1e-9)[0].maxima["x"] == pytest.approx(1e-9**0.5, rel=1e-4)


def test_torus():
    extra = {"u": "(R - 0.5)*u - 0.3*v", "v": "0.3*u + (R - 0.5)*v"}
    (point,) = from_hopf(radial("p - R", extra=extra), "p", (-1, 1)).points
    assert point.kind == "torus" and point.value == pytest.approx(0.5, abs=1e-7)


def test_period_doubling_and_the_doubled_branch():
    # (u, v) turns half as fast as the orbit, so the growth R - 0.5 along it gives the multiplier -1.
    extra = {
        "u": "(R - 1.5 + x/sqrt(R) - u**2 - v**2)*u + (y/sqrt(R) - 0.5)*v",
        "v": "(y/sqrt(R) + 0.5)*u + (R - 1.5 - x/sqrt(R) - u**2 - v**2)*v",
    }
    model = radial("p - R", extra=extra, parameters={"p": 0.2}, initial={"x": 0.4})
    orbits = dz.cycles(dz.simulate(model, 100), "p", (0.1, 1))
    (point,) = orbits.points
    assert point.kind == "period_doubling" and point.value == pytest.approx(0.5, abs=1e-7)
    (doubled,) = dz.cycles(point).at(0.75)
    assert doubled.stable and doubled.period == pytest.approx(4 * math.pi)
    assert doubled.extrema("u**2 + v**2") == pytest.approx((0.25, 0.25), rel=1e-6)


def test_a_symmetry_breaking_is_not_called_a_fold():
    (point,) = from_hopf(radial("p - R", extra={"z": "(R - 0.5)*z - z**3"}), "p", (-1, 1)).points
    assert point.kind == "branch" and point.value == pytest.approx(0.5, abs=1e-6)


def test_an_isolated_branch_closes():
    model = radial("0.25 - (R - 1)**2 - p**2", parameters={"p": 0.1}, initial={"x": 1.1})
    orbits = dz.cycles(dz.simulate(model, 60), "p", (-1, 1))
    assert orbits.stop.reason == "closed"
    assert sorted(point.value for point in orbits.points) == pytest.approx([-0.5, 0.5], abs=1e-7)
    assert sorted(orbit.stable for orbit in orbits.at(0.1)) == [False, True]


def test_snic_closed_form_right_up_to_the_end():
    model = radial("1 - R", "p - y", parameters={"p": 2}, initial={"x": 1})
    orbits = dz.cycles(dz.simulate(model, 60), "p", (0, 3))
    (end,) = orbits.points
    assert end.kind == "snic" and end.value == pytest.approx(1, abs=1e-12)
    for p in (2.5, 1.001, 1 + 1e-7):
        assert orbits.at(p)[0].period == pytest.approx(2 * math.pi / math.sqrt(p * p - 1), rel=1e-5)


def test_homoclinic_closed_form():
    # The level H = p of the energy attracts, and is the saddle's loop at p = 0.
    model = dz.Model(
        {"x": "y", "y": "x - x**2 - y*(y**2/2 - x**2/2 + x**3/3 - p)"}, {"p": -0.3}, initial={"x": 1}
    )
    (end,) = from_hopf(model, "p", (-0.3, 0.1)).points
    assert end.kind == "homoclinic" and abs(end.value) <= end.error < 1e-6
    assert end.state == pytest.approx({"x": 0, "y": 0}, abs=1e-9)


@pytest.mark.parametrize(("eps", "span"), [(0.01, (0, 2)), (0.001, (0, 2)), (0.001, (-0.5, 2))])
def test_stiff_canard_has_one_fold_on_each_side(eps, span):
    orbits = from_hopf(dz.cells.fitzhugh_nagumo().with_parameters(eps=eps), "I", span, 0)
    assert [point.kind for point in orbits.points] == ["cycle_fold", "cycle_fold", "hopf"]
    left, right = orbits.points[:2]
    assert abs(left.value + right.value - 1.75) <= left.error + right.error < 3e-5  # by symmetry
    assert [orbit.stable for orbit in orbits.at(0.8)] == [True]


@pytest.mark.parametrize(
    ("name", "currents"), [("interneuron", [0.2, 0.7, 3, 12, 22]), ("pyramidal", [0.9, 3, 8, 30, 60])]
)
def test_rate_agrees_with_a_long_simulation(cells, name, currents):
    for current in currents:
        (orbit,) = cells[name].at(current)
        middle = (orbit.minima["V"] + orbit.maxima["V"]) / 2
        run = dz.simulate(dz.load(name).with_parameters(I_assemble=current), 2500, spike_level=middle)
        assert orbit.stable and orbit.period == pytest.approx(np.diff(run.spike_times)[-1], rel=1e-6)
    assert cells[name].points[-1].kind == "snic"


def test_order_of_the_collocation():
    # The orbit is the unit circle, run through unevenly, with the period 2π/√(p² - 1).
    system = System(radial("1 - R", "p - y", parameters={"p": 2}), {"p": (1, 3)})
    problem, period, errors = CycleProblem(system, np.ones(2), [2]), 2 * math.pi / math.sqrt(3), []
    for count in (16, 32):
        mesh = meshes.uniform(count)
        angle = 2 * math.pi * meshes.times(mesh)
        u = problem.join(mesh, np.stack([np.cos(angle), np.sin(angle)], axis=-1), [math.log(period), 2])
        for _ in range(3):  # Newton's method moves the mesh, less each time
            u = problem.newton(*problem.remeshed(mesh, u, problem.axis(u, -1)))[0]
        x = meshes.evaluate(problem.mesh(u), problem.split(u).pieces, np.linspace(0, 1, 4001))
        errors.append([abs(math.exp(u[-2]) - period), np.abs(np.hypot(*x.T) - 1).max()])
    # Twice the degree in the period, and one more than the degree between mesh points.
    assert np.log2(np.divide(*errors)) == pytest.approx([8, 5], abs=0.3)


@pytest.mark.parametrize(("name", "current"), [("interneuron", 0.25), ("interneuron", 10), ("pyramidal", 1)])
def test_liouville_on_stiff_orbits(cells, name, current):
    (orbit,) = cells[name].at(current)
    mesh = meshes.subdivided(orbit.mesh, 2)
    x = orbit.sample(meshes.times(mesh, meshes.GAUSS) * orbit.period)
    integral = (
        orbit.period
        * (
            np.trace(orbit.model.jacobian(x), axis1=-2, axis2=-1) * meshes.quadrature(np.diff(mesh))[..., 0]
        ).sum()
    )
    assert orbit.multipliers[0] == pytest.approx(1, abs=1e-5)
    if integral > -700:
        assert np.log(np.abs(orbit.multipliers)).sum() == pytest.approx(integral, rel=1e-6)
    else:  # some multipliers are below the range of a double
        system = System(orbit.model, {"I_assemble": (0, 1)})
        problem = CycleProblem(system, np.ptp(orbit.x, axis=0), [current])
        logs = problem.multipliers(problem.vector(orbit), thorough=True).logs
        assert logs.real.sum() == pytest.approx(integral, rel=1e-6)


def test_multipliers_agree_with_the_variational_equation():
    for orbit in from_hopf(model_of("hodgkin-huxley"), "I", (0, 200)).at(9):

        def variational(t, y, model=orbit.model):
            return np.append(model.rhs(y[:4]), model.jacobian(y[:4]) @ y[4:].reshape(4, 4))

        end = solve_ivp(
            variational, (0, orbit.period), np.append(orbit.x[0], np.eye(4)), "DOP853", rtol=1e-10, atol=1e-12
        )
        expected = np.sort(np.abs(np.linalg.eigvals(end.y[4:, -1].reshape(4, 4))))
        assert np.sort(np.abs(orbit.multipliers)) == pytest.approx(expected, rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("twist", [[1.0, -1, 1], [1.0, -1, 1, -1]])
def test_condensation_solves_the_linear_equations(twist):
    random, h, n = np.random.default_rng(0), np.array([0.2, 0.1, 0.4, 0.3]), 3
    shapes = (4, 5, n), (4, 4, n), (4, 4, n, n + 2), (2, 4, 4, n), (4, 2, 2)
    pieces, f, matrix, rows, corners = (random.normal(size=shape) for shape in shapes)
    scale, twist = np.array([1e-2, 1, 30]), np.array(twist)
    (moves, _), (changes, _) = solve_periodic(
        meshes.SCHEME, h, pieces, Field.of(f, matrix), scale, twist, rows, corners
    )
    x = pieces + moves
    field = (
        f + (matrix[..., :n] @ moves[:, 1:, :, None] + matrix[..., n:] @ changes[:, None, :, None])[..., 0]
    )
    assert meshes.slopes(h, x)[:, 1:] == pytest.approx(field)
    assert meshes.TO_RIGHT_END @ x == pytest.approx(np.vstack([x[1:, 0], twist[:n] * x[0, 0]]))
    first, second = (rows * moves[:, 1:]).sum(axis=(2, 3)) + h * (corners @ changes[..., None])[..., 0].T
    assert second.sum() == pytest.approx(0, abs=1e-9) and np.ptp(changes[:, 1]) == 0
    if len(twist) > n:
        assert np.diff(changes[:, 0], append=-changes[0, 0]) == pytest.approx(first)
    else:
        assert first.sum() == pytest.approx(0, abs=1e-9) and np.ptp(changes[:, 0]) == 0


def test_phase_response_closed_form():
    (orbit,) = from_hopf(radial("p - R", "2"), "p", (-1, 2)).at(1.0)
    prc = dz.phase_response(orbit)
    assert prc["x"] == pytest.approx(-prc.x[:, 1] / 2, abs=1e-6)
    assert prc.x[0] == pytest.approx([1, 0], abs=1e-3)


@pytest.mark.parametrize(("name", "current"), [("interneuron", 1), ("pyramidal", 2)])
def test_phase_response_agrees_with_direct_perturbation(cells, name, current):
    (orbit,) = cells[name].at(current)
    prc = dz.phase_response(orbit)
    for phase in (0.15, 0.5, 0.8):
        row, spikes = np.searchsorted(prc.phase, phase), []
        for kick in (-1e-3, 1e-3):
            state = dict(zip(orbit.model.states, prc.x[row], strict=True))
            start = state | {"V": state["V"] + kick}
            spikes.append(dz.simulate(orbit.model, 25.1 * orbit.period, initial=start).spike_times[24])
        assert (spikes[0] - spikes[1]) / 2e-3 == pytest.approx(
            prc["V"][row], abs=1e-3 * np.abs(prc["V"]).max()
        )


def test_excitability_classes(cells):
    curve = dz.fi_curve(cells["interneuron"])
    assert (curve.excitability, curve.onset.kind, curve.unit) == (1, "snic", "Hz")
    assert curve([0, 0.25, 1, 20]) == pytest.approx(
        [0, 1e3 / 72.27174603, 1e3 / 16.75000154, 1e3 / 2.456601713], rel=3e-3
    )
    assert curve.rates.max() == pytest.approx(1e3 / cells["interneuron"].origin.period)
    squid = dz.fi_curve(from_hopf(dz.cells.hodgkin_huxley(), "I", (0, 200)))
    assert (squid.excitability, squid.onset.kind) == (2, "cycle_fold")


def test_results_can_be_sent_to_another_process(cells):
    before = cells["interneuron"].at(1)[0].period
    assert pickle.loads(pickle.dumps(cells["interneuron"])).at(1)[0].period == before


def test_bad_starts():
    model = dz.cells.interneuron()
    fold = dz.equilibria(model, "I_assemble", (-1, 1)).points[0]
    with pytest.raises(dz.DynalyzeError, match="at a fold"):
        dz.cycles(fold)
    with pytest.raises(dz.DynalyzeError, match="does not repeat"):
        dz.cycles(dz.simulate(model, 500), "I_assemble", (0, 1))
    with pytest.raises(dz.DynalyzeError, match="parameter to vary"):
        dz.cycles(dz.simulate(model, 10))


@pytest.mark.parametrize("index", [0, 1])
def test_the_fold_beside_a_nearly_degenerate_hopf_point(index):
    orbits = from_hopf(model_of("morris-lecar-hopf").with_parameters(phi=0.305), "I", (0, 300), index)
    assert sorted(point.kind for point in orbits.points) == ["cycle_fold", "hopf"]


@pytest.mark.parametrize("g_K", [33, 36, 39, 42])
def test_folds_and_doublings_account_for_the_multipliers(g_K):
    # On the way to a stable orbit, multipliers pass 1 an odd number of times, and -1 an even number.
    orbits = from_hopf(dz.cells.hodgkin_huxley().with_parameters(g_K=g_K), "I", (-5, 300), 0)
    kinds = [point.kind for point in orbits.points]
    assert (kinds.count("cycle_fold") % 2, kinds.count("period_doubling") % 2) == (1, 0)


def test_a_branch_that_was_put_aside_can_be_resumed():
    model = radial("p + R - R**2", parameters={"p": 0.5})
    system, aside = System(model, {"p": (-1, 1)}), Stop(Reason.TOO_MANY_STEPS, "Put aside.")
    start = from_state(system, np.array([1.17, 0]), 6.3, 0.5)
    leg, unbroken = legs_through(*start)[0], legs_through(*start)[0]
    leg.advance(lambda orbit: aside if orbit.stable is False else None)
    assert leg.stop is aside and [orbit.stable for orbit in leg.orbits].count(False) == 1
    leg.advance(None)
    unbroken.advance(None)
    assert [point.kind for point in leg.points] == ["cycle_fold", "hopf"]
    assert [orbit.value for orbit in leg.orbits] == [orbit.value for orbit in unbroken.orbits]
