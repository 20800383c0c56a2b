"""Connections, delays and noise, against closed forms."""

import numpy as np
import pytest

import dynalyze as dz
from network.auditory.interneurons import wang_buzsaki_network
from network.simulator.circuits import Network
from network.simulator.synapses import exponential_synapse
from network.simulator.values import Normal, Uniform

both = pytest.mark.parametrize("backend", ["native", "brian2"])
RAMP = dz.Model({"v": "I"}, {"I": 0}, initial={"v": -1})
FOLLOWER = dz.Model({"y": "V_pre"}, {"V_pre": 0}, name="follower")
PRE, POST, WEIGHTS = [0, 2, 2, 1], [1, 1, 0, 0], np.array([1.0, 2.0, 3.0, 4.0])


@both
def test_events_arrive_with_their_own_weights_and_delays(backend):
    network, delays, spikes = Network(), np.array([0, 0.5, 2.0, 1.0]), np.array([1.005, 2.005, 3.005])
    network.add("pre", RAMP, 3, parameters={"I": 1 / spikes})
    network.add("post", dz.Model({"v": "0*I + I/10**9"}, {"I": 0}, initial={"v": -60}), 3)
    listed = dict(weight=WEIGHTS, connections=(PRE, POST), delay=delays)
    network.connect("pre", "post", exponential_synapse(2, V_rev=-80), g=0.5, **listed)
    alpha = dz.Model({"x": "-x", "y": "x - y"}, name="alpha")
    network.connect("pre", "post", alpha, g=2, delay=1, on_spike="x", modulation="v/(-30)")
    run = network.run(duration=8, dt=0.01, bin=0.01, backend=backend)

    assert np.concatenate(run["pre"].spike_trains) == pytest.approx(spikes, abs=1e-9)
    times, expected = run["post"].v.time.values, np.zeros((800, 3))
    for pre, post, weight, delay in zip(PRE, POST, WEIGHTS, delays, strict=True):
        since = times - (spikes[pre] + 0.005 + delay)  # from the end of the spike's step
        expected[:, post] += 0.5 * weight * np.exp(-since / 2) * (since > -1e-9)
    np.testing.assert_allclose(run["post"].g_inh, expected, atol=1e-8)
    np.testing.assert_allclose(run["post"].ipsc, -20 * expected, atol=1e-4)
    since = np.maximum(times[:, None] - (spikes + 1.005), 0)
    np.testing.assert_allclose(run["post"].epsc[:, 2], 2 * 2 * (since * np.exp(-since)).sum(1), atol=1e-6)


@both
def test_kinetic_synapses_sum_delayed_gates_over_their_connections(backend):
    """With v = -1 + I·t the gate is y = -t + I·t²/2, which Runge-Kutta steps follow exactly."""
    network, slopes = Network(), np.array([1.0, 2.0, 3.0])
    network.add("pre", RAMP, 3, parameters={"I": slopes})
    network.add("post", RAMP, 2)
    network.connect("pre", "post", FOLLOWER, g=1, weight=WEIGHTS, connections=(PRE, POST))
    network.connect("pre", "post", FOLLOWER, g=2, weight=WEIGHTS, connections=(PRE, POST), delay=0.3)
    network.connect("pre", "post", FOLLOWER, g=-1, weight=0.5, delay=0.7)
    run = network.run(duration=2, dt=0.1, bin=0.1, backend=backend)
    matrix = np.zeros((3, 2))
    matrix[PRE, POST] = WEIGHTS

    def gates(delay):
        t = np.maximum(run["post"].v.time.values[:, None] - delay, 0)
        return -t + slopes * t**2 / 2

    np.testing.assert_allclose(run["post"].epsc, (gates(0) + 2 * gates(0.3)) @ matrix, atol=1e-12)
    np.testing.assert_allclose(run["post"].ipsc[:, 1], -0.5 * gates(0.7).sum(1), atol=1e-12)


def delayed_ring(dt, connections="all"):
    network = Network()
    network.add("cells", dz.cells.fitzhugh_nagumo(), 3, parameters={"I": [0.4, 0.6, 0.9]})
    gate = dz.Model({"y": "(1 - y)/(1 + exp(-3*V_pre)) - y"}, {"V_pre": 0, "V_rev": -2})
    network.connect("cells", "cells", gate, g=0.3, delay=2, connections=connections)
    return network.run(duration=20, dt=dt, bin=dt, variables=["v"])["cells"].v.values[:: round(1 / dt)]


def test_a_delay_keeps_fourth_order():
    coarse, middle, fine = map(delayed_ring, (0.1, 0.05, 0.025))
    assert np.log2(abs(coarse - middle).max() / abs(middle - fine).max()) == pytest.approx(4, abs=0.2)


def test_pooled_sums_equal_the_listed_connections():
    listed = np.nonzero(1 - np.eye(3))
    np.testing.assert_allclose(delayed_ring(0.1), delayed_ring(0.1, listed), atol=1e-12)


def test_a_delay_between_steps_is_rounded_with_a_warning():
    with pytest.warns(dz.DynalyzeWarning, match="rounded to whole steps: 1.8 ms"):
        network = Network()
        network.add("cells", RAMP, 2)
        network.connect("cells", "cells", g=1, delay=2)
        network.run(duration=3, dt=0.6, bin=0.6)


def test_noise_has_the_variance_of_an_ornstein_uhlenbeck_process_on_both_back_ends():
    network = Network()
    network.add("cells", dz.Model({"v": "I - v/2"}, {"I": 0}), 1000, noise={"v": 3})
    runs = [
        network.run(duration=10, settle=10, bin=0.025, variables="v", backend=b) for b in ("native", "brian2")
    ]
    assert float(runs[0]["cells"].v.var()) == pytest.approx(3**2 * 2 / 2, rel=0.05)
    np.testing.assert_allclose(runs[0]["cells"].v, runs[1]["cells"].v, atol=1e-8)  # exact, and Runge-Kutta


def test_threads_change_nothing():
    network = Network()
    network.add("E", dz.cells.lif(), 1100, parameters={"I": Normal(4, 1)}, initial={"v": Uniform(-70, -50)})
    network.add("I", dz.cells.interneuron(), 700, parameters={"I_assemble": Normal(2, 0.5)}, noise={"V": 0.5})
    network.connect("E", "E", g=0.1, connections=0.02, delay=Uniform(0, 2))
    network.connect("E", "I", exponential_synapse(2, 0), g=0.01, weight=Uniform(0, 1), connections=0.02)
    network.connect("I", "I", dz.cells.gaba(), g=0.01, connections=0.01, delay=0.5)
    network.connect("I", "E", dz.cells.gaba(), g=1e-4)
    one, *more = (network.run(duration=15, threads=threads) for threads in (1, 2, 3))
    for other in more:
        for name in one:
            assert len(one[name].spike_times) > 300
            assert np.array_equal(one[name].spike_times, other[name].spike_times)
            assert one[name].traces.identical(other[name].traces)


def synchrony(spread, backend):
    """The variance of the mean voltage over the mean variance, which is 1 in synchrony, and the rate."""
    network = wang_buzsaki_network(spread=spread)
    cells = network.run(duration=75, settle=175, dt=0.0625, bin=0.5, variables="v", backend=backend)["I"]
    intervals = np.concatenate([np.diff(train) for train in cells.spike_trains])
    return float(cells.v.mean("cell").var() / cells.v.var("time").mean()), 1000 / intervals.mean()


@both
def test_interneurons_synchronise_in_gamma_until_they_differ(backend):
    (together, frequency), (apart, _) = synchrony(0, backend), synchrony(0.1, backend)
    assert together > 0.9 and 35 < frequency < 45
    assert apart < 0.2
