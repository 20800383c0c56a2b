"""Synapses with states of their own, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dynalyze as dz
import network
from network import Network, Plasticity, Spikes

both = pytest.mark.parametrize("backend", ["native", "brian2"])
COUNTER = dz.Model({"v": "I"}, {"I": 0, "k": 1})


@both
def test_depression_and_facilitation_follow_their_recurrences(backend):
    times, delays, fractions = np.array([0, 2, 3, 3.5, 9, 9.1]), np.array([1.0, 2.5]), np.array([0.3, 0.6])
    net = Network()
    net.add("X", Spikes([times]))
    listed = dict(g=2, weight=3, connections=([0, 0], [1, 0]), delay=delays[::-1])
    rules = dict(d=network.depression(fractions[::-1], 8), f=network.facilitation(fractions[::-1], 20, 8))
    for name, rule in rules.items():
        net.add(name, COUNTER, 2)
        net.connect("X", name, **listed, plasticity=rule)
    run = net.run(duration=13, dt=0.5, bin=0.5, backend=backend)
    for name in rules:
        x, u, last, expected = np.ones(2), np.zeros(2), 0, np.zeros((26, 2))
        for time in times // 0.5 * 0.5:
            x, u, last = 1 - (1 - x) * np.exp((last - time) / 8), u * np.exp((last - time) / 20), time
            u = fractions if name == "d" else u + fractions * (1 - u)
            expected[(2 * (time + delays)).astype(int) + 1, [0, 1]] += 6 * u * x
            x = x * (1 - u)
        np.testing.assert_allclose(run[name].v, expected.cumsum(axis=0), rtol=1e-12)
        recovered = 1 - (1 - x) * np.exp((last + 0.5 + delays - 13) / 8)
        np.testing.assert_allclose(run.connections("X", name)["x"], recovered, rtol=1e-12)


@both
def test_stdp_sums_its_window_over_all_pairs(backend):
    rng, net = np.random.default_rng(1), Network()
    pre, post = ([np.sort(rng.choice(60, 7, replace=False)) for _ in range(size)] for size in (3, 2))
    net.add("pre", Spikes(pre))
    net.add("post", Spikes(post))
    rule = network.stdp(0.01, 0.012, 15, 25)
    net.connect("pre", "post", g=1, weight=0.5, delay="i + 2*j", plasticity=rule)
    found = net.run(duration=70, dt=1, backend=backend, weights_every=35).connections("pre", "post")
    assert list(found.time) == [0, 35, 70] and found.weights[-1].values == pytest.approx(found.weight.values)
    for k, (i, j) in enumerate(zip(found.pre.values, found.post.values, strict=True)):
        for time, weight in zip((0, 35, 70), found.weights[:, k], strict=True):
            arrivals = pre[i] + i + 2 * j
            lags = np.subtract.outer(post[j][post[j] < time], arrivals[arrivals < time])
            window = np.where(lags >= 0, 0.01 * np.exp(-lags / 15), -0.012 * np.exp(lags / 25))
            assert weight == pytest.approx(0.5 + window.sum(), abs=1e-12)


def test_weights_stop_at_their_bounds():
    net = Network()
    net.add("pre", Spikes([[1], [3]]))
    net.add("post", Spikes([[2]]))
    net.connect("pre", "post", g=1, weight=0.5, plasticity=network.stdp(9, 9, w_min=0.1, w_max=0.8))
    assert list(net.run(duration=5).connections("pre", "post").weight) == [0.8, 0.1]


@both
def test_equations_with_no_closed_form_are_stepped_and_rules_read_the_target(backend):
    rule = Plasticity(
        {"c": "-c**2", "w": "c*k_post + cos(t)"}, on_pre={"c": "c + v_post", "release": 0}, initial={"c": 1}
    )
    net = Network()
    net.add("X", Spikes([[0.98]]))
    net.add("cells", COUNTER, 2, parameters={"k": [1, 2]}, initial={"v": [-0.25, -0.1]})
    net.connect("X", "cells", g=1, weight=0, plasticity=rule)
    found = net.run(duration=3, dt=0.02, backend=backend).connections("X", "cells")
    c = 0.5 + np.array([-0.25, -0.1])
    np.testing.assert_allclose(found["c"], c / (1 + 2 * c), rtol=1e-7)
    np.testing.assert_allclose(found.weight, [1, 2] * np.log(2 * (1 + 2 * c)) + np.sin(3), rtol=1e-7)


@both
def test_nmda_saturates_in_each_synapse_and_is_blocked_by_magnesium(backend):
    net, clock = Network(), dz.Model({"v": "I"}, {"I": 1}, threshold="v > 0.99", reset={"v": -0.01})
    net.add("pre", clock, 2)
    net.add("post", dz.Model({"v": "I/10**12"}, {"I": 0}), 2, initial={"v": [-70, -20]})
    net.connect("pre", "post", network.nmda(), g=0.5, weight=3, delay=0.5, kind="excitatory")
    net.connect("pre", "post", network.exponential_synapse(1e12), g=-1, on_spike={"y": "y + (1 - y)/2"})
    run = net.run(duration=10, dt=0.05, bin=0.05, backend=backend)["post"]
    state = [0, 0]
    for length in [1] * 8 + [0.25]:
        rates = lambda t, s: [-s[0] / 2, 0.5 * s[0] * (1 - s[1]) - s[1] / 100]  # noqa: E731
        state = solve_ivp(rates, (0, length), [state[0] + 1, state[1]], rtol=1e-10, atol=1e-12).y[:, -1]
    block = 1 + np.exp(-0.062 * np.array([-70, -20])) / 3.57
    assert 0.9 < state[1] < 1
    np.testing.assert_allclose(run.g_exc.sel(time=9.75), 2 * 0.5 * 3 * state[1] / block, rtol=1e-6)
    np.testing.assert_allclose(run.ipsc.sel(time=3.5), -2 * (1 - 0.5**3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: dict(plasticity=network.stdp), "takes a Plasticity"),
        (
            lambda: dict(plasticity=network.stdp(), synapse=network.nmda(), kind="excitatory"),
            "STDP .* saturates",
        ),
        (lambda: dict(plasticity=network.depression(U=2)), "at most 1"),
        (lambda: dict(plasticity=network.depression(U="0.5 - i")), "U must be above 0 .* not -0.5"),
        (lambda: dict(plasticity=network.depression(tau_rec=0)), "above 0"),
        (lambda: dict(plasticity=Plasticity(on_pre={"W": 1})), "cannot set 'W'. Did you mean 'w'"),
        (lambda: dict(plasticity=Plasticity(on_pre={"w": "w + dw"})), "Unknown name 'dw'"),
        (lambda: dict(plasticity=Plasticity({"x": 0}, {"x": 1})), "'x' cannot name"),
        (lambda: dict(plasticity=Plasticity(on_post={"release": 1})), "cannot set 'release'"),
        (lambda: dict(), "no projection has plasticity"),
    ],
)
def test_bad_rules_are_refused(options, message):
    net = Network()
    net.add("a", COUNTER, 2)
    with pytest.raises(dz.DynalyzeError, match=message):
        net.connect("a", "a", g=1, **options())
        net.run(duration=1, weights_every=1)
