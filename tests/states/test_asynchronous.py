"""The asynchronous state against closed forms, finite differences and simulation."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import erfcx

import dynalyze as dz
import network
from benchmarks.network_states import CASES, errors, solved
from dynalyze.errors import DynalyzeError
from network import Lorentzian, Normal, Uniform, exponential_synapse
from network.analysis.network_files import network_from
from network.analysis.states import resonance
from network.analysis.states.asynchronous import relaxed
from network.analysis.states.settings import Driven
from network.analysis.states.theory import Theory

THETA = dz.Model(**CASES["theta-inhibitory"]["populations"][0]["model"])


def theta_network(eta=4.0, delta=0.3, tau=5.0, **connection):
    net = network.Network({"J": 5.0})
    net.add("I", THETA, 1000, parameters={"I": Lorentzian(eta, delta)}, voltage="theta")
    net.connect("I", "I", exponential_synapse(tau), g=f"-J*10/{tau}/1000", **connection)
    return net


def firing_rate_equations(J, eta=4.0, delta=0.3, tau=5.0):
    """The rate and the Jacobian of Montbrió, Pazó and Roxin's equations, with a synapse."""
    r = brentq(lambda r: (delta / (20 * np.pi * r)) ** 2 + eta - (10 * np.pi * r) ** 2 - 10 * J * r, 1e-6, 1)
    v = -delta / (20 * np.pi * r)
    return r, np.array([[v / 5, r / 5, 0], [-20 * np.pi**2 * r, v / 5, -J], [1 / tau, 0, -1 / tau]])


def leading(*arguments, **named):
    return max(np.linalg.eigvals(firing_rate_equations(*arguments, **named)[1]), key=lambda e: e.real)


def balanced(net, name, value):
    theory = Theory(Driven(net, 0), {name: (value - 0.1 * abs(value), value + 0.1 * abs(value))})
    return theory, *relaxed(theory, theory.least, [value])


def one_population(model=None, synapse=None, g=-1.0, size=1000, connection=None, **cells):
    net = network.Network({"g": g})
    net.add("I", model or dz.cells.lif(), size, **({"parameters": {"I": Normal(4, 0.3)}} | cells))
    net.connect("I", "I", synapse, g=f"g/{size}", **(connection or {}))
    return net


@pytest.mark.parametrize(
    "name",
    [
        "theta-inhibitory",
        "theta-excitatory-bistable",
        "lif-noise-delayed-inhibition",
        "wang-buzsaki-asynchronous",
    ],
)
def test_known_networks(name):
    assert {what: error for what, error in errors(CASES[name], solved(CASES[name])) if not error <= 1} == {}


def test_theta_neurons_follow_the_firing_rate_equations_in_a_spread_and_a_synapse():
    branch = network.asynchronous(theta_network(eta=2, tau=8), "I_half_width", (0.05, 0.6))
    true = brentq(lambda delta: leading(5, 2, delta, 8).real, 0.05, 0.6)
    (point,) = branch.points
    assert point.value == pytest.approx(true, rel=1e-3)
    assert point.omega == pytest.approx(abs(leading(5, 2, true, 8).imag), rel=1e-3)
    (state,) = branch.at(0.5)
    r = firing_rate_equations(5, 2, 0.5, 8)[0]
    assert state.stable and state.rates["I"] == pytest.approx(1e3 * r, rel=2e-5)
    assert state.silent["I"] == pytest.approx(0.5 - np.arctan((2 - 50 * r) / 0.5) / np.pi, rel=1e-3)

    curve = dz.curve(point, "tau", (7, 8.5), first_span=(0.1, 0.4))
    assert curve["tau"].min() == 7 and curve["tau"].max() == 8.5
    for delta, tau in zip(curve["I_half_width"], curve["tau"], strict=True):
        true = brentq(lambda d, tau: leading(5 * tau / 8, 2, d, tau).real, 0.05, 0.6, args=(tau,))
        assert delta == pytest.approx(true, rel=3e-3)


@pytest.mark.slow
def test_a_curve_of_folds_goes_round_the_cusp():
    case = CASES["theta-excitatory-bistable"]
    (fold,) = network.asynchronous(network_from(case), "eta", (-4, -1)).points
    curve = dz.curve(fold, "J", (5, 15))
    r = np.array([row.rates["E"] for row in curve.rows]) / 50
    assert r.min() < 0.2 and r.max() > 0.5
    assert curve["J"] == pytest.approx(2 * np.pi**2 * r + 1 / (2 * np.pi**2 * r**3), rel=2e-3)


@pytest.mark.parametrize("delay", [2.0, Uniform(1, 3), Normal(3, 0.5)])
def test_the_loop_gain_of_theta_neurons_at_every_frequency(delay):
    *_, found = balanced(theta_network(delay=delay), "J", 5.0)
    grid, (_, jacobian) = resonance.frequencies(1e-3), firing_rate_equations(5.0)
    cells = np.linalg.solve(1j * grid[:, None, None] * np.eye(2) - jacobian[:2, :2], jacobian[None, :2, 2:])
    rows = np.flatnonzero(grid < 2)[::97]
    delays = np.array([delay]) if delay == 2.0 else delay.draw(np.random.default_rng(0), 50_000)
    lag = np.exp(-1j * np.outer(grid[rows], delays)).mean(axis=1)
    true = cells[rows, 0, 0] / (1 + 5j * grid[rows]) * lag
    assert found.loop(grid)[rows, 0, 0] == pytest.approx(true, abs=4e-3 * np.abs(true).max())


def gated(model, spread):
    return one_population(model, dz.cells.gaba(), 0.1, parameters={"I_assemble": spread})


SLOPED = {
    "some are silent": lambda: gated(dz.cells.interneuron(), Normal(0.4, 0.15)),
    "a uniform spread with an edge": lambda: gated(dz.cells.interneuron(), Uniform(0, 1)),
    "adapting": lambda: gated(dz.cells.pyramidal(), Normal(3, 0.2)),
    "two variables and a reset": lambda: one_population(
        dz.cells.izhikevich(), exponential_synapse(5, -80), 0.2, parameters={"I": Normal(12, 1)}
    ),
    "a spread in the refractory time": lambda: one_population(
        g=-5.0, parameters={"I": 4, "t_ref": Uniform(2, 6)}
    ),
    "a saturating gate": lambda: one_population(
        synapse=network.nmda(tau_decay=10), g=0.2, connection={"kind": "excitatory"}
    ),
    "noise": lambda: one_population(g=-5.0, noise={"v": 1.0}),
}


@pytest.mark.parametrize("name", SLOPED)
def test_the_response_at_zero_frequency_is_the_slope_of_the_outputs(name):
    net = SLOPED[name]()
    theory, outputs, found = balanced(net, "g", g := net.parameters["g"])
    more, less = (
        theory.balance(outputs * factor, [g]).residual + outputs * factor for factor in (1.01, 0.99)
    )
    slope = (more - less)[0] / (0.02 * outputs[0])
    assert abs(slope) > 0.01 and found.matrix[0, 0] + 1 == pytest.approx(slope, rel=3e-3)
    # The sum of the cells' own responses, with no help from that derivative.
    (activity,), grid = found.activities, resonance.frequencies(2e-3)
    own = sum(sample.response(grid, theory.outputs_of(0)[1], 1)[0][0] for sample in activity.samples)
    assert (own @ theory.transfer(0, found.values, grid[:1])[0]).real.item() == pytest.approx(slope, rel=1e-2)


def test_a_noisy_cell_with_a_refractory_time_fires_at_siegerts_rate():
    net = one_population(g=-10.0, parameters={"I": 1.9}, noise={"v": 0.8})
    rate = balanced(net, "g", -10.0)[2].rates["I"] / 1e3
    mean, sigma = -70 + 19 - 10 * 20 * rate, 0.8 * np.sqrt(20)
    integral = quad(lambda x: erfcx(-x), (-70 - mean) / sigma, (-50 - mean) / sigma)[0]
    assert 1 / rate == pytest.approx(5 + 20 * np.sqrt(np.pi) * integral, rel=3e-4)


@pytest.mark.parametrize(
    ("model", "current", "noise"),
    [
        (dz.cells.lif(), 2.5, {"v": 1.5}),
        (dz.cells.adex(), Uniform(800, 1400), None),
    ],
    ids=["noisy", "adapting"],
)
def test_the_response_of_cells_with_a_reset_is_that_of_a_forced_population(model, current, noise):
    size, omega, push = 2500, 2 * np.pi / 20, (0.1 if noise else 0.01) * getattr(current, "mean", current)
    # A spread's own quantiles leave no sampling error, and pushing both ways cancels the start's transient.
    values, measured = current if noise else np.linspace(current.low, current.high, size), 0
    for sign in (1, -1):
        forced = network.Network()
        forced.add("I", model, size, parameters={"I": values}, noise=noise, initial={"v": Uniform(-70, -52)})
        forced.stimulate("I", f"{sign * push}*cos({omega}*t)")
        times = forced.run(duration=600, settle=400, dt=0.1, variables=[])["I"].spike_times
        window = 1 - np.cos(2 * np.pi * times / 600)
        measured += sign * (window * np.exp(-1j * omega * times)).sum() / (size * 600 * push)

    net = one_population(model, exponential_synapse(1), 1e-3, parameters={"I": current}, noise=noise)
    grid = resonance.frequencies(2e-3)
    response = balanced(net, "g", 1e-3)[2].activities[0].response(grid, [0])[:, 0, 0] / 1e-3
    assert np.interp(omega, grid, response) == pytest.approx(measured, rel=0.08 if noise else 0.02)


def test_the_response_of_leaky_cells_with_a_refractory_time_is_the_closed_form():
    net = one_population(synapse=exponential_synapse(1), g=1e-6, parameters={"I": Uniform(3, 5)})
    grid = resonance.frequencies(1e-3)
    response = balanced(net, "g", 1e-6)[2].activities[0].response(grid, [0])[:, 0, 0] / 1e-6
    # The path over the currents bends into the complex plane, away from the cells' poles.
    x, weights = np.polynomial.legendre.leggauss(400)
    current, weights = 4 + x + 0.1j * (1 - x**2), weights / 2 * (1 - 0.2j * x)
    free, rows = (
        20 * np.log(current / (current - 2)),
        np.searchsorted(grid, [0.01, 0.1, 0.31, 0.36, 0.65, 1.3]),
    )
    rates = 1j * grid[rows, None]
    advance = (1 - np.exp(-(rates + 0.05) * free)) / (rates + 0.05) / (current - 2)
    true = (rates * advance / (free + 5) / (1 - np.exp(-rates * (free + 5)))) @ weights
    assert response[rows] == pytest.approx(true, rel=5e-3)


def test_autapses_and_sparse_connections_give_the_simulated_rate():
    net = one_population(
        dz.cells.izhikevich(), parameters={"I": Uniform(10, 16)}, connection={"connections": 0.5}
    )
    net.connect("I", "I", exponential_synapse(20, V_rev=-80), g=0.3, connections="one-to-one")
    branch = network.asynchronous(net, "g", (-1.5, -0.5))
    times = net.run(duration=500, settle=200, dt=0.1, variables=[])["I"].spike_times
    assert branch.at(-1)[0].rates["I"] == pytest.approx(len(times) / 500, rel=0.02)
    assert "taken as their mean, 500 to a cell" in str(branch)


@pytest.mark.parametrize(("current", "is_bistable"), [(8, True), (3, False)])
def test_cells_that_could_also_fire_draw_a_note(current, is_bistable):
    cell = dz.cells.hodgkin_huxley()
    net = one_population(cell, dz.cells.gaba(), 0.05, parameters={cell.input: Normal(current, 0.3)})
    branch = network.asynchronous(net, "g", (0.04, 0.05))
    assert branch.at(0.05)[0].silent["I"] == pytest.approx(1)
    assert ("either rest or fire" in str(branch)) == is_bistable


def test_two_rivals_part_at_a_branch_point():
    net = network.Network({"J": 5.0})
    for name in "AB":
        net.add(name, dz.cells.lif(), 100, parameters={"I": 2.5}, noise={"v": 2.0})
    for source, target in ("AB", "BA"):
        net.connect(source, target, exponential_synapse(5), g="-J/100")
    branch = network.asynchronous(net, "J", (1, 30))
    point = next(point for point in branch.points if point.kind == "branch")
    assert point.rates["A"] == pytest.approx(point.rates["B"])
    (before,), (after,) = (
        [s for s in branch.at(point.value * factor) if np.isclose(s.rates["A"], s.rates["B"], rtol=1e-3)]
        for factor in (0.9, 1.1)
    )
    assert before.stable is True and after.stable is False


def changed(net, method, *arguments, **named):
    getattr(net, method)(*arguments, **named)
    return net


STEP_GATE = dz.Model({"y": "5*(1 - y)*(V_pre > 0) - 0.2*y"}, {"V_pre": -65, "V_rev": -75})
BURSTER = dz.cells.izhikevich().with_parameters(c=-50, d=2)
REFUSED = {
    "all fire at one rate": lambda: one_population(parameters={"I": 4}),
    "differ in": lambda: one_population(parameters={"I": Normal(4, 0.1), "tau": Normal(20, 1)}),
    "one by one": lambda: one_population(parameters={"I": np.linspace(3, 4, 1000)}),
    "changes in time": lambda: changed(one_population(), "stimulate", "I", "sin(t)"),
    "Poisson input": lambda: changed(one_population(), "poisson_input", "I", rate=100, g=0.1),
    "plasticity": lambda: one_population(connection={"plasticity": network.depression()}),
    "neither all to all": lambda: one_population(connection={"connections": ([0, 1], [1, 2])}),
    "depend on the cells": lambda: one_population(connection={"weight": "i/1000"}),
    "delay equation": lambda: one_population(connection={"connections": "one-to-one", "delay": 1}),
    "one variable": lambda: one_population(dz.cells.izhikevich(), noise={"v": 1}),
    "in bursts": lambda: one_population(BURSTER, parameters={"I": Normal(10, 0.1)}),
    "has no mean": lambda: one_population(parameters={"I": Lorentzian(4, 0.1), "t_ref": 0}),
    "jump at a switch": lambda: one_population(
        dz.cells.interneuron(), STEP_GATE, 0.1, parameters={"I_assemble": Normal(1, 0.1)}
    ),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_the_theory_does_not_reach_is_refused_by_cause(cause):
    net = REFUSED[cause]()
    with pytest.raises(DynalyzeError, match=cause):
        network.asynchronous(net, "g", (net.parameters["g"], 1.1 * net.parameters["g"]))


def test_parameters_are_found_by_name():
    cortex = Driven(network.auditory_cortex(), 0.7)
    assert [cortex.value(n) for n in ("drive", "g_I", "g_K_I", "beta_GABA", "gain_sd_E")] == [
        0.7,
        0.004,
        9,
        0.18,
        0.05,
    ]
    slower = cortex.at({"beta_GABA": 0.1, "g_K_I": 8})
    assert slower.network.reduced().parameters["beta_GABA_I"] == 0.1
    assert slower.value("g_K_I") == 8 and cortex.value("g_K_I") == 9 and slower.value("g_K_E") == 18
    with pytest.raises(DynalyzeError, match=r"several parameters that differ: g_K_E .*g_K_I"):
        cortex.value("g_K")
    with pytest.raises(DynalyzeError, match=r"no parameter 'g_autaps'.*g_autapse"):
        network.asynchronous(cortex.network, "g_autaps", (0, 1))
