"""Poisson input, sources of spikes, drives for each cell and noise, against closed forms."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dynalyze as dz
import network
from network import Network, Poisson, Spikes, exponential_synapse
from network.simulator.native import backend as native

both = pytest.mark.parametrize("backend", ["native", "brian2"])
COUNTER = dz.Model({"v": "I"}, {"I": 0})


def samples(values, step=1.0):
    values = np.array(values, dtype=float)
    return xr.DataArray(values, {"time": step * np.arange(len(values))}, ("time", "cell")[: values.ndim])


def test_poisson_input_meets_campbells_theorem_at_20_khz():
    """Mean rate·∫h and variance rate·∫h², for h = g·(exp(-t/5) - exp(-t)), with two spikes in a step."""
    net = Network()
    net.add("cells", dz.Model({"v": "(I - v)/5"}, {"I": 0}), 2000)
    net.poisson_input("cells", exponential_synapse(1), rate=20_000, g=4 * 0.1)
    v = net.run(duration=200, settle=50, dt=0.1, bin=0.1, variables="v")["cells"].v.values
    assert v.mean() == pytest.approx(20 * 0.1 * (5 - 1), rel=2e-3)
    assert v[0].mean() == pytest.approx(8, rel=0.01)  # so it ran while settling
    assert v.var() == pytest.approx(20 * 0.1**2 * (5 / 2 + 1 / 2 - 2 * 5 / 6), rel=0.02)
    assert v.mean(axis=1).var() < 2 * v.var() / 2000  # so the cells are independent


@pytest.mark.parametrize("mean", [0.01, 2, 40, 700])
def test_the_counts_in_a_step_are_poisson_and_independent(mean):
    net = Network()
    net.add("cells", COUNTER, 501)
    net.poisson_input("cells", rate=1000 * mean, g=1)
    counts = np.diff(net.run(duration=201, dt=1, variables="v")["cells"].v, axis=0)
    levels = np.arange(counts.max() + 1)
    found = np.searchsorted(np.sort(counts.ravel()), levels, side="right") / counts.size
    assert abs(found - stats.poisson.cdf(levels, mean)).max() < 1.63 / counts.size**0.5
    for a, b in ((counts[1:], counts[:-1]), (counts[:, 1:], counts[:, :-1])):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4 / counts.size**0.5


def test_the_vector_width_changes_no_count(monkeypatch):
    net, totals = Network(), []
    net.add("cells", COUNTER, 21)
    net.poisson_input("cells", rate=np.geomspace(10, 1e6, 21), g=1)
    for lanes in (4, 8, 16):
        monkeypatch.setattr(native, "lanes_for", lambda features, lanes=lanes: lanes)
        totals.append(net.run(duration=50, dt=1, variables="v")["cells"].v.values)
    assert totals[0].max() > 40_000 and np.array_equal(totals[1:], totals[:1] * 2)


def test_the_back_ends_draw_the_same_spikes_through_every_kind_of_synapse():
    net = Network(settle=1)
    net.add("X", Poisson("r*(2 + sin(t))"), 19, parameters={"r": network.Uniform(0, 9000)})
    net.add("cells", dz.Model({"v": "(I - v)/5", "n": 0}, {"I": 0}, initial={"v": -60}), 21)
    net.connect("X", "cells", g=0.01, connections=0.5, delay=network.Uniform(0, 1))
    net.poisson_input("cells", rate=np.linspace(0, 6e6, 21), g=1, on_spike="n")
    net.poisson_input("cells", exponential_synapse(2, 0), rate=samples([0, 9000, 100], 3), g=0.001)
    net.poisson_input("cells", network.nmda(), rate=4000, g=0.1)
    net.poisson_input("cells", dz.cells.gaba(), rate=500, g=0.1)
    variables = ["v", "n", "g_exc", "g_inh"]
    ours, theirs = (net.run(duration=8, dt=0.1, variables=variables, backend=b) for b in ("native", "brian2"))
    np.testing.assert_equal(ours["X"].spike_trains, theirs["X"].spike_trains)
    xr.testing.assert_allclose(ours["cells"].traces, theirs["cells"].traces, rtol=1e-9)
    assert all(ours["cells"][name].max() > 0.01 for name in variables[1:])


def test_a_poisson_population_has_exponential_intervals_even_within_a_step():
    net = Network(settle=5)
    net.add("X", Poisson([0, 200, 3000]), 3)
    net.add("sum", COUNTER, 1)
    net.connect("X", "sum", g=1)
    run = net.run(duration=5000, dt=1)
    assert run["X"].rates == pytest.approx([0, 200, 3000], rel=0.08) and not run["X"].traces
    assert stats.kstest(np.diff(run["X"].spike_trains[2]), "expon", (0, 1 / 3)).pvalue > 0.01
    assert run["sum"].v[-1] - run["sum"].v[0] == np.sum(run["X"].spike_times < 4999)


@pytest.mark.parametrize("form", ["expression", "samples", "drive"])
def test_a_rate_varies_by_cell_and_in_time(form):
    ramp = samples(np.outer([0, 100], np.arange(1000) >= 500) * 2, 100)
    net = Network()
    net.add("X", Poisson({"expression": "2*t*(i >= N/2)", "samples": ramp, "drive": "drive"}[form]), 1000)
    cells = net.run(ramp if form == "drive" else 0, duration=100, dt=0.1)["X"]
    assert cells.spike_cells.min() >= 500 and len(cells.spike_times) == pytest.approx(5000, rel=0.05)
    assert stats.kstest(cells.spike_times, lambda t: (t / 100) ** 2).pvalue > 0.01


@both
def test_given_spikes_are_kept_exactly_and_arrive_at_the_end_of_their_step(backend):
    trains, net = [[0, 0.3, 0.31, 0.32, 99], [], [0.7, 1.25]], Network(settle=0.5)
    net.add("X", Spikes(trains))
    net.add("cells", COUNTER, 2)
    net.connect("X", "cells", g=1, weight=np.array([[1, 0], [0, 0], [10, 100]]), delay=0.2)
    run = net.run(duration=2, dt=0.1, bin=0.1, backend=backend)
    np.testing.assert_equal(run["X"].spike_trains, [trains[0][:-1], *trains[1:]])
    steps = np.diff(run["cells"].v[:, 0], prepend=0)
    assert {k: step for k, step in enumerate(steps) if step} == {3: 1, 6: 3, 10: 10, 15: 10}


def test_a_bare_spike_opens_a_kinetic_synapse_for_one_millisecond():
    net = Network()
    net.add("X", Spikes([[1]]))
    net.add("cell", dz.Model({"v": "I/10**9"}, {"I": 0}, initial={"v": -60}), 1)
    net.connect("X", "cell", dz.cells.ampa(), g=1)
    peak = net.run(duration=4, dt=0.005, bin=0.005)["cell"].g_exc.max()
    assert peak == pytest.approx(1.1 / 1.29 * (1 - np.exp(-1.29)), rel=2e-3)


@both
def test_each_cell_takes_its_own_drive(backend):
    values, cell = np.outer([0, 2, 1], np.arange(20)), dz.Model({"v": "I"}, {"I": 0, "cf": 0})
    net = Network({"A": 3})
    for name in ("by_run", "by_stimulus", "by_expression", "shared"):
        net.add(name, cell, 20, parameters={"cf": np.arange(20)}, position=np.arange(20) / 2)
    net.stimulate("by_run")
    net.stimulate("by_stimulus", samples(values).rename(cell="frequency").T)
    net.stimulate("by_expression", "A*cf + x + i/N")
    net.stimulate("shared", samples([0, 2, 1]), gain=np.arange(20))
    run = net.run(samples(values), duration=4, dt=0.5, bin=0.5, backend=backend)
    for name in ("by_run", "by_stimulus", "shared"):
        np.testing.assert_allclose(run[name].i_drive, np.outer([0, 1, 2, 1.5, 1, 1, 0, 0], np.arange(20)))
        np.testing.assert_allclose(run[name].v[-1], 3.5 * np.arange(20))
    np.testing.assert_allclose(run["by_expression"].v[2], 3.55 * np.arange(20))


@pytest.mark.parametrize("form", ["add", "model", "brian2"])
def test_noise_whose_size_depends_on_the_state(form):
    """For dx = x·dW/2 the mean of log x falls at 1/8 in Itô's sense, and stays in Stratonovich's."""
    cell = dz.Model({"x": 0}, {"s": 0.5}, initial={"x": 1}, noise={"x": "s*x"} if form == "model" else None)
    if form == "brian2":
        cell = dz.Model.from_brian2("dx/dt = 0.5*x*xi/sqrt(ms) : 1", initial={"x": 1})
    net = Network()
    net.add("cells", cell, 4000, noise={"x": "s*x"} if form == "add" else None)
    run = net.run(duration=4.01, dt=0.01, bin=0.01, variables=["log(x)"])["cells"]["log(x)"]
    assert float(run[-1].mean()) == pytest.approx(0 if form == "brian2" else -0.5, abs=0.05)
    assert float(run[-1].var()) == pytest.approx(1, rel=0.08)
    twin = net.run(duration=0.1, dt=0.01, bin=0.01, variables=["log(x)"], backend="brian2")
    np.testing.assert_allclose(twin["cells"]["log(x)"], run[:10], atol=1e-12)


def test_one_source_of_noise_may_feed_two_states():
    net = Network()
    net.add("cells", dz.Model({"x": 0, "y": 0}, noise={"x": {"a": 1}, "y": {"a": 2, "b": 1}}), 5000)
    cells = net.run(duration=2, dt=1, variables=["x", "y"])["cells"]
    assert np.cov(cells["x"][1], cells["y"][1]) == pytest.approx(np.array([[1, 2], [2, 5]]), rel=0.07)


def test_a_lorentzian_gives_its_quantiles():
    net = Network()
    net.add("cells", COUNTER, 1000, initial={"v": network.Lorentzian(3, 2)})
    v = net.run(duration=1, variables="v")["cells"].v.values[0]
    assert stats.cauchy.cdf(np.sort(v), 3, 2) == pytest.approx((np.arange(1000) + 0.5) / 1000)
    assert abs(stats.spearmanr(v, np.arange(1000)).statistic) < 0.1


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda n: n.poisson_input("a", rate=-1, g=1), "rate of a must be 0 Hz or more, not -1"),
        (lambda n: n.poisson_input("a", rate=[1, 2], g=1), "one number or 3"),
        (lambda n: n.poisson_input("a", rate=samples([1, -2]), g=1), "0 Hz or more, not -2"),
        (lambda n: n.add("X", Poisson(network.Normal(5, 9)), 99), "0 Hz or more"),
        (lambda n: n.poisson_input("a", rate="1 - i*t", g=1), r"cell 2 of a is negative.* t = 0\.525"),
        (lambda n: n.poisson_input("a", rate=1e13, g=1), r"limit of 4e\+09 Hz"),
        (lambda n: n.poisson_input("a", rate="v", g=1), "Unknown name 'v'"),
        (
            lambda n: n.poisson_input("a", exponential_synapse(1, 0), rate=1, g=-1, kind="excitatory"),
            "negative",
        ),
        (lambda n: Poisson(-5), "0 or more"),
        (lambda n: n.add("X", Poisson(5)), "Give the size"),
        (lambda n: n.add("X", Poisson(1e6), 2), "limit of 320000 Hz"),
        (lambda n: n.add("X", Poisson(5), 2, noise={"v": 1}), "only emits spikes"),
        (lambda n: [n.add("X", Poisson(5), 2), n.connect("a", "X", g=1)], "only emits spikes"),
        (lambda n: [n.add("X", Poisson(5), 2), n.stimulate("X")], "only emits spikes"),
        (lambda n: Spikes([[1, 3, 2]]), "cell 0 are not sorted: 2 ms follows 3 ms"),
        (lambda n: Spikes([[1], [-1]]), "cell 1 has -1"),
        (lambda n: Spikes([[np.nan]]), "cell 0 has nan"),
        (lambda n: Spikes([1, 2]), "one sequence of times for each cell"),
        (lambda n: n.add("X", Spikes([[1], [2]]), 3), "3 cells and 2 spike trains"),
        (lambda n: n.stimulate("a", samples(np.ones((4, 2)))), "2 columns .* for 3 cells"),
        (lambda n: n.stimulate("a", np.ones((4, 3))), "make it a DataArray"),
        (lambda n: n.stimulate("a", xr.DataArray(np.ones((4, 3)))), "over the coordinate `time`"),
        (lambda n: [n.stimulate("a"), n.run(samples(np.ones((4, 2))))], "drive of a has 2 columns"),
        (lambda n: n.add("b", COUNTER, 2, position=[1, 2, 3]), "position of b"),
    ],
)
def test_bad_inputs_are_refused_in_one_line(mistake, message):
    net = Network()
    net.add("a", COUNTER, 3)
    with pytest.raises(dz.DynalyzeError, match=message) as caught:
        mistake(net)
        net.run(duration=1)
    assert "\n" not in str(caught.value)


def test_the_brian2_back_end_refuses_a_negative_rate_too():
    net = Network()
    net.add("X", Poisson("1 - i*t"), 3)
    with pytest.raises(dz.DynalyzeError, match=r"cell 2 of X is negative.* t = 0\.525"):
        net.run(duration=1, backend="brian2")
