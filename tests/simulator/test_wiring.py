"""Who is connected to whom, gap junctions, and the memory that they take."""

import tracemalloc

import numpy as np
import pytest
from brian2 import ms
from scipy import sparse
from scipy.linalg import expm

import dynalyze as dz
import network
from network import InDegree, Network, Normal, Spikes, Uniform
from network.simulator import capacity

both = pytest.mark.parametrize("backend", ["native", "brian2"])
COUNTER = dz.Model({"v": "I"}, {"I": 0, "k": 1})
MATRIX = np.array([[0, 2.0, 0, -1], [3, 0, 0, 0], [0, 4, 0, 5]])


def wired(sources, targets=None, **options):
    net = Network({"width": 2} if "width" in str(options) else {})
    net.add("a", COUNTER, sources, position=np.arange(sources), parameters={"k": np.arange(sources) + 1})
    if targets:
        net.add("b", COUNTER, targets, position=2 * np.arange(targets))
    net.connect("a", "b" if targets else "a", g=1, **options)
    return net


def matrix(found, shape, name="weight"):
    return sparse.coo_array((found[name], (found.pre, found.post)), shape).toarray()


def test_random_connections_are_independent_and_even():
    found = wired(400, connections=0.1).connections("a", "a")
    assert not np.any(found.pre == found.post) and matrix(found, (400, 400)).max() == 1
    for degrees in (np.bincount(found.pre), np.bincount(found.post)):
        assert degrees.mean() == pytest.approx(39.9, rel=0.03)
        assert degrees.var() == pytest.approx(39.9 * 0.9, rel=0.25)
    sizes = [wired(30, 20, connections=p).connections("a", "b").sizes["connection"] for p in (0, 1, "all")]
    assert sizes == [0, 600, 600]


@pytest.mark.parametrize("degree", [0, 60, 200, 399])
def test_a_fixed_in_degree_takes_different_sources_evenly(degree):
    found = matrix(wired(400, connections=InDegree(degree)).connections("a", "a"), (400, 400))
    assert np.all(found.sum(axis=0) == degree) and found.max() <= 1 and not found.trace()
    assert found.sum(axis=1).var() == pytest.approx(degree * (1 - degree / 399), rel=0.25)


@pytest.mark.parametrize("argument", ["connections", "weight"])
@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.coo_matrix, sparse.csc_array])
def test_a_matrix_gives_the_pairs_and_the_weights(form, argument):
    given, net = form(MATRIX), Network()
    net.add("X", Spikes([[0], [1], [2]]))
    net.add("cells", COUNTER, 4)
    net.connect("X", "cells", g=2, **{argument: given})
    net.connect("X", "cells", g=1, **{argument: given}, delay=np.full((3, 4), 3.0) + np.eye(3, 4))
    given *= 0  # the network has its own copy
    run = net.run(duration=7, dt=1, variables="v")
    np.testing.assert_equal(np.diff(run["cells"].v, axis=0), np.vstack([2 * MATRIX, MATRIX]))
    np.testing.assert_equal(matrix(net.connections("X", "cells", 0), (3, 4)), MATRIX)


def test_values_may_depend_on_distance_index_and_the_cells():
    i, j = np.indices((30, 20))
    options = dict(weight="k_pre*exp(-distance/width) + x_post", delay=lambda i, j: (i + j) / 10)
    found = wired(30, 20, connections="abs(i - j) < N_post/10", **options).connections("a", "b")
    expected = (i + 1) * np.exp(-abs(i - 2 * j) / 2) + 2 * j
    np.testing.assert_allclose(matrix(found, (30, 20)), expected * (abs(i - j) < 2))
    np.testing.assert_allclose(found.delay, (found.pre + found.post) / 10)
    found = wired(2000, connections="exp(-distance/width)").connections("a", "a")
    chance = np.bincount(abs(found.pre - found.post))[:5] / 4000
    assert chance == pytest.approx([0, *np.exp(-np.arange(1, 5) / 2)], abs=0.025)


def test_a_value_may_follow_a_named_parameter():
    for options in (dict(synapse=dz.cells.gaba(), kind="inhibitory"), dict(connections=([1, 0], [0, 1]))):
        net = wired(2, weight="width/4", delay="width", **options).with_parameters(width=3)
        found = net.connections("a", "a")
        assert list(found.weight) == [0.75] * 2 and list(found.delay) == [3] * 2
    assert wired(9, connections="width - 2").connections("a", "a").sizes["connection"] == 0


def test_cells_past_16_bits_are_reached():
    net = Network()
    net.add("X", Spikes([[0]]))
    net.add("cells", COUNTER, 70_000)
    net.connect("X", "cells", g=1, connections=([0, 0], [69_999, 65_535]))
    assert list(np.flatnonzero(net.run(duration=2, dt=1, variables="v", threads=2)["cells"].v[1])) == [
        65_535,
        69_999,
    ]


def test_trials_with_one_wiring_seed_differ_only_in_their_noise():
    net = Network()
    net.add("a", COUNTER, 30, parameters={"k": Normal(0, 1)}, noise={"v": 1})
    net.connect("a", "a", g=1, connections=0.3, weight=Uniform(0, 1))
    first, again, trial, other = (
        net.run(duration=1, connections=True, **seeds)
        for seeds in (dict(seed=4), dict(seed=4, wiring_seed=4), dict(seed=5, wiring_seed=4), dict(seed=5))
    )
    assert first["a"].v.equals(again["a"].v) and not first["a"].v.equals(trial["a"].v)
    assert trial.connections("a", "a").identical(net.connections("a", "a", wiring_seed=4))
    assert trial.connections("a", "a").identical(first.connections("a", "a"))
    assert not other.connections("a", "a").equals(first.connections("a", "a"))
    assert np.array_equal(trial["a"].parameters["k"], first["a"].parameters["k"])


@both
@pytest.mark.parametrize("autapses", [False, True])
def test_pooled_pulses_equal_listed_ones(backend, autapses):
    trains = []
    for connections in ("all", np.ones((9, 9)) - np.eye(9) * (not autapses)):
        net = Network()
        net.add("a", dz.cells.lif(), 9, parameters={"I": np.linspace(6, 12, 9), "t_ref": 0.2})
        net.connect("a", "a", g=0.37, connections=connections, autapses=autapses, delay=0.5)
        trains.append(net.run(duration=20, dt=0.1, backend=backend, variables=[])["a"].spike_times)
    assert len(trains[0]) > 30 and trains[0] == pytest.approx(trains[1], abs=1e-8)


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def test_all_to_all_pulses_take_no_memory_for_connections():
    net = wired(10_000, delay=1)
    net.run(duration=1, variables=[])
    assert peak_bytes(lambda: net.run(duration=1, variables=[])) < 10e6


@pytest.mark.parametrize("form", ["probability", "in-degree", "kinetic", "lists", "matrix"])
def test_a_connection_takes_at_most_16_bytes_while_it_is_built(form):
    rng, count = np.random.default_rng(0), 2_000_000
    drawn = dict(weight=Uniform(0, 1), delay=Uniform(0, 0.5))
    options = {
        "probability": lambda: dict(connections=0.5, **drawn),
        "in-degree": lambda: dict(connections=InDegree(1000), **drawn),
        "kinetic": lambda: dict(
            connections=0.5, weight=Uniform(0, 1), synapse=dz.cells.gaba(), kind="inhibitory"
        ),
        "lists": lambda: dict(
            connections=tuple(rng.integers(2000, size=(2, count))), weight=rng.random(count)
        ),
        "matrix": lambda: dict(weight=rng.random((2000, 2000)) * (np.arange(2000) % 2)),
    }[form]()
    wired(2, connections="one-to-one").run(duration=0.1, bin=0.1, variables=[])  # imports
    assert peak_bytes(lambda: wired(2000, **options).run(duration=0.1, bin=0.1, variables=[])) < 16 * count


def test_a_network_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(capacity, "free_memory", lambda: 2**30)
    net = wired(20_000, connections=0.25, weight=Uniform(0, 1))
    net.connect("a", "a", g=1, connections=InDegree(5000))
    with pytest.raises(
        dz.DynalyzeError, match=r"network would need about 1\.12 GiB of memory, and 1 GiB is free"
    ):
        net.run(duration=1)
    monkeypatch.undo()
    with pytest.raises(dz.DynalyzeError, match=r"1e\+12 connections, would need about 1\.12e\+04 GiB"):
        wired(10**6, weight=Uniform(0, 1)).run(duration=1)


def laplacian(weights):
    return weights - np.diag(weights.sum(axis=1))


RING = np.roll(np.diag([1.0, 2, 3, 4, 5]), 1, axis=1)
GAPS = {
    "all": (dict(weight=2), 2 * np.ones((5, 5))),
    "listed twice": (dict(connections=([0, 1, 3, 2], [1, 0, 2, 2])), np.eye(5)[[1, 0, 3, 2, 4]]),
    "symmetric": (dict(weight=RING + RING.T), RING + RING.T),
    "one way": (dict(connections=sparse.csr_array(RING)), RING + RING.T),
    "expression": (dict(weight="i + j"), np.add.outer(np.arange(5.0), np.arange(5))),
}


@pytest.mark.parametrize(
    ("case", "backend"), [*((case, "native") for case in GAPS), ("all", "brian2"), ("symmetric", "brian2")]
)
def test_gap_junctions_join_each_pair_once(case, backend):
    (options, weights), start, net = GAPS[case], np.array([-1.0, -2, -4, -8, -16]), Network()
    net.add("a", COUNTER, 5, initial={"v": start})
    net.gap_junctions("a", "a", g=0.05, **options)
    cells = net.run(duration=2, dt=0.01, bin=0.01, backend=backend)["a"]
    expected = expm(0.05 * laplacian(weights)) @ start
    np.testing.assert_allclose(cells.v[100], expected, atol=1e-8 if backend == "native" else 0.02)
    np.testing.assert_allclose(cells["i_gap"][0], 0.05 * laplacian(weights) @ start, atol=1e-12)
    np.testing.assert_allclose(cells.v.sum("cell"), start.sum())
    assert cells.i_assemble.equals(cells["i_gap"])


@pytest.mark.parametrize("target", ["a", "b"])
def test_random_gap_junctions_conduct_as_they_read_back(target):
    net, start = Network(), -np.arange(100.0)
    net.add("a", COUNTER, 60, initial={"v": start[:60]})
    net.add("b", COUNTER, 40, initial={"v": start[60:]})
    net.gap_junctions("a", target, g=0.1, connections=0.3, weight=Uniform(0, 1))
    run = net.run(duration=1.05, dt=0.05, bin=0.05, connections=True)
    found = run.connections("a", target)
    assert found.sizes["connection"] == pytest.approx(0.3 * (1770 if target == "a" else 2400), rel=0.12)
    weights = matrix(found.assign(post=found.post + 60 * (target == "b")), (100, 100))
    expected = expm(0.1 * laplacian(weights + weights.T)) @ start
    np.testing.assert_allclose(np.hstack([run["a"].v[-1], run["b"].v[-1]]), expected, atol=1e-4)


def test_the_reduced_model_takes_gap_junctions_between_all():
    net = Network({"g_gap": 0.5})
    net.add("a", COUNTER, 3, initial={"v": 1})
    net.add("b", COUNTER, 5, initial={"v": -1})
    net.gap_junctions("a", "a", g=7)
    net.gap_junctions("a", "b", g="g_gap")
    assert net.reduced().rhs() == pytest.approx([-0.5 * 5 * 2, 0.5 * 3 * 2])
    assert net.with_parameters(g_gap=1).reduced().rhs() == pytest.approx([-10, 6])
    assert net.parameters["g_gap"] == 0.5


@pytest.mark.parametrize(
    ("addition", "name"),
    [
        (lambda n: n.gap_junctions("a", "a", g=1, connections=0.5), "gap junctions from a to a have sparse"),
        (lambda n: n.connect("a", "a", g=1, plasticity=network.depression()), "short-term depression"),
        (lambda n: n.connect("a", "a", g=1, delay=network.Uniform(1, 2)), "delays that differ"),
        (lambda n: [n.add("b", dz.cells.lif(), 1), n.connect("a", "b", g=1)], "held while refractory"),
        (lambda n: n.poisson_input("a", rate=1, g=1), "a has Poisson input"),
        (lambda n: n.add("X", Spikes([[1]])), "X only emits spikes"),
    ],
)
def test_the_reduced_model_refuses_by_name(addition, name):
    net = Network()
    net.add("a", COUNTER, 3)
    addition(net)
    with pytest.raises(dz.DynalyzeError, match=name):
        net.reduced()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: wired(4, 3, weight=MATRIX), r"shape \(4, 3\), \(source, target\), not \(3, 4\)"),
        (lambda: wired(4, connections=sparse.eye(5)), r"shape \(4, 4\)"),
        (lambda: wired(3, 4, weight=MATRIX * np.nan), "finite"),
        (lambda: wired(3, 4, connections=MATRIX, weight=Uniform(0, 1)), "given twice"),
        (lambda: wired(4, connections=InDegree(4)), "has 3 other cells"),
        (lambda: wired(4, delay=1.5 * ms), "has Brian2's units"),
        (lambda: Spikes([[1, 2] * ms]), "has Brian2's units"),
        (lambda: InDegree(1.5), "whole number"),
        (lambda: wired(4, connections="one_to_one"), "Did you mean 'one-to-one'"),
        (lambda: wired(4, connections="i + j"), "from 0 to 1, and one is 2"),
        (lambda: wired(4, weight="1/i"), "not finite from cell 0 to 1"),
        (lambda: wired(4, weight=lambda i, j: [1, 2]), "gave shape"),
        (lambda: wired(10**6, connections="i < j"), "List the connections"),
        (lambda: wired(4, weight=network.Lorentzian(0, 1)), "for a population's cells"),
        (lambda: wired(4).gap_junctions("a", "a", g=-1), "negative"),
        (lambda: wired(5).gap_junctions("a", "a", g=1, weight=RING + 2 * RING.T), "symmetric or triangular"),
        (lambda: wired(4).gap_junctions("a", "a", g=1, connections=InDegree(1)), "not InDegree"),
        (lambda: wired(4, weight="width").with_parameters(Width=1), "Did you mean 'width'"),
        (lambda: wired(4).run(duration=1).connections("a", "a"), r"run\(connections=True\)"),
    ],
)
def test_bad_wiring_is_refused_in_one_line(mistake, message):
    with pytest.raises(dz.DynalyzeError, match=message) as caught:
        mistake().run(duration=1)
    assert "\n" not in str(caught.value)
