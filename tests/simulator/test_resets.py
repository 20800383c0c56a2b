"""Integrate-and-fire cells in a network."""

import numpy as np
import pytest
from scipy.optimize import brentq

import dynalyze as dz
from network.simulator.circuits import Network
from network.simulator.native import backend as native
from network.simulator.schedule import DivergenceError
from network.simulator.synapses import exponential_synapse

both = pytest.mark.parametrize("backend", ["native", "brian2"])


def trains(model, duration, size=1, dt=0.025, backend="native", **cells):
    network = Network()
    network.add("cells", model, size, **cells)
    return network.run(duration=duration, dt=dt, backend=backend, variables=[])["cells"].spike_trains


def test_leaky_cells_fire_at_the_closed_form_times():
    currents, pauses = np.array([2.5, 4, 30, 900]), np.array([5, 0, 0.013, 0.004])
    found = trains(dz.cells.lif(), 70, 4, dt=0.1, parameters={"I": currents, "t_ref": pauses})
    for train, current, pause in zip(found, currents, pauses, strict=True):
        rise = 20 * np.log(current / (current - 2))
        np.testing.assert_allclose(train, np.arange(rise, 70, rise + pause), atol=1e-6)


@pytest.mark.parametrize("lanes", [4, 8, 16])
@pytest.mark.parametrize("rate", ["I - v", "I - abs(v)"])
def test_every_cell_of_a_large_population_is_reset_in_its_own_step(rate, lanes, monkeypatch):
    monkeypatch.setattr(native, "lanes_for", lambda features: lanes)
    cell = dz.Model({"v": rate}, {"I": 0}, threshold="v > 1", reset={"v": 0}, refractory=0.123)
    currents = np.random.default_rng(0).uniform(1.5, 3, 1093)
    rises = np.log(currents / (currents - 1))
    found = trains(cell, 3, len(currents), dt=0.02, parameters={"I": currents})
    expected = [np.arange(rise, 3, rise + 0.123) for rise in rises]
    np.testing.assert_allclose(np.concatenate(found), np.concatenate(expected), atol=1e-7)


@pytest.mark.parametrize("duration", [5.8, 50])
def test_a_linear_cell_that_runs_away_from_its_threshold_is_an_error(duration):
    """It passes the limit at 5.76 ms."""
    cell = dz.Model({"v": "I + 20*v"}, {"I": 0}, threshold="v > 1", reset={"v": 0})
    with pytest.raises(DivergenceError, match=r"Cell 1050 of cells diverged .* t = [5-8]\.\d ms"):
        trains(cell, duration, 1100, dt=0.1, initial={"v": -1.0 * (np.arange(1100) == 1050)})


def test_a_sinusoidal_input_gives_the_closed_form_times():
    omega, expected, since = 2 * np.pi * 40 / 1000, [], 0.0

    def excess(t):
        def steady(t):
            return 30 + 10 * (np.sin(omega * t) - 20 * omega * np.cos(omega * t)) / (1 + (20 * omega) ** 2)

        return steady(t) - steady(since) * np.exp(-(t - since) / 20) - 20

    for _ in range(4):
        grid = since + np.arange(0, 60, 0.01)
        after = np.argmax(excess(grid) > 0)
        expected.append(brentq(excess, grid[after - 1], grid[after], xtol=1e-12))
        since = expected[-1] + 5
    (train,) = trains(dz.cells.pl_lif().with_parameters(I=3, f=40), round(since))
    np.testing.assert_allclose(train, expected, atol=1e-6)


@pytest.mark.parametrize(
    "model", [dz.cells.izhikevich().with_parameters(I=10), dz.cells.adex().with_parameters(I=1000)]
)
def test_adapting_cells_fire_as_they_do_alone(model):
    alone = dz.simulate(model, 100).spike_times
    assert len(alone) >= 3
    np.testing.assert_allclose(trains(model, 100)[0], alone, atol=1e-4)


def test_a_cell_that_reaches_infinity_within_a_step_has_fired():
    """dv/dt = exp(v) goes from 0 to infinity in 1 ms."""
    model = dz.Model({"v": "exp(v) + I"}, {"I": 0}, threshold="v > 40", reset={"v": 0})
    (train,) = trains(model, 10.5, dt=0.01)
    assert np.diff(train, prepend=0) == pytest.approx(np.ones(10), abs=0.01)


def test_the_back_ends_agree_as_the_step_shrinks():
    network = Network()
    network.add("E", dz.cells.lif(), 4, parameters={"I": [4, 5, 6.5, 8], "t_ref": 2})
    network.add("I", dz.cells.izhikevich(), 2, parameters={"I": [3, 8]})
    network.connect("E", "E", g=0.7, delay=1)
    network.connect("E", "I", exponential_synapse(3, 0), g=0.05)
    network.connect("I", "E", dz.cells.gaba(), g=0.05)

    def spikes(backend, dt):
        run = network.run(duration=24, dt=dt, backend=backend, variables=[])
        return np.concatenate([train for cells in run.values() for train in cells.spike_trains])

    exact = spikes("native", 0.001)
    coarse, fine = (abs(spikes("brian2", dt) - exact).mean() for dt in (0.04, 0.005))
    assert len(exact) > 8 and fine < 3 * 0.005 and fine < coarse / 4


@both
def test_a_kick_fires_a_cell_unless_it_is_refractory(backend):
    network = Network()
    network.add("clock", dz.Model({"v": "I"}, {"I": 1}, threshold="v > 1.999", reset={"v": -0.001}), 1)
    network.add("cell", dz.cells.lif(), 2, initial={"v": [-70, -40]})
    network.connect("clock", "cell", g=25)
    kicked, started_above = network.run(duration=13, dt=0.1, backend=backend)["cell"].spike_trains
    assert kicked == pytest.approx([2, 8], abs=0.11)
    assert started_above == pytest.approx([0, 6, 12], abs=0.11)


@both
def test_further_events_fire_in_their_own_directions(backend):
    either_way = dz.Event("sin(t) - 0.5", {"count": "count + 1", "last": "count*2"}, direction=0)
    downward = dz.Event("sin(t)", {"falls": "falls + 1"}, direction=-1)
    model = dz.Model({"v": "I", "count": 0, "last": 0, "falls": 0}, {"I": 1}, events=[either_way, downward])
    network = Network()
    network.add("cell", model, 1, spike="v > 4.321")
    cell = network.run(duration=12, dt=0.1, backend=backend, variables=["last", "falls"])["cell"]
    assert (cell["last"][-1], cell["falls"][-1]) == (8, 2)
    assert cell.spike_times == pytest.approx([4.321])


@both
def test_a_reset_beyond_the_threshold_is_an_error(backend):
    with pytest.raises(DivergenceError, match=r"Cell 1 of cells .* reset without end"):
        trains(dz.cells.lif(), 5, 2, backend=backend, parameters={"I": 40, "v_reset": [-70, -40], "t_ref": 0})
