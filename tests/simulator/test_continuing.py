"""A run in parts, and on any number of threads, is the same run. Files of format 1 still open."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dynalyze as dz
import network
from network import InDegree, Network, Normal, Uniform, exponential_synapse, open_run
from network.simulator.native import logs

SOUND = xr.DataArray(np.linspace(0.5, 1, 12), coords={"time": np.arange(12.0)})


def everything(size):
    """Every kind of input, synapse and delay."""
    net, some = Network(settle=2), 5 / size
    net.add("X", network.Poisson("2000*drive + 300"), size // 2)
    net.add("T", network.Spikes([np.arange(k % 7, 12, 1.25) for k in range(size // 3)]))
    lively = dict(parameters={"I": Normal(9, 2), "t_ref": 1.3}, initial={"v": Uniform(-60, -50)})
    net.add("E", dz.cells.lif(), size, **lively, noise={"v": "(v + 80)/30"})
    net.add("I", dz.cells.interneuron(), size // 2, parameters={"I_assemble": Normal(9, 3)}, noise={"V": 0.5})
    net.stimulate("E")
    net.poisson_input("E", rate=9000, g=0.1)
    net.connect(
        "X", "E", g=0.3, connections=InDegree(3), delay=Uniform(0, 3), plasticity=network.stdp(w_max=2)
    )
    net.connect("T", "E", g=0.2, connections=InDegree(2), delay=2.5)
    net.connect("E", "E", g=some / 5, delay=1.5)
    net.connect("E", "E", g=0.1, connections=some, weight=Uniform(0, 1), delay=Uniform(0, 2))
    net.connect(
        "E",
        "I",
        exponential_synapse(2, 0),
        g=0.05,
        connections=some,
        delay=2,
        plasticity=network.facilitation(),
    )
    net.connect("E", "I", network.nmda(), g=some / 100, delay=1)
    net.connect("I", "E", dz.cells.gaba(), g=0.01, connections=some, delay=0.5)
    net.gap_junctions("I", "I", g=0.02, connections=some)
    return net


def assert_joined(whole, *parts):
    for name, cells in whole.items():
        assert len(cells.spike_times) > cells.size / 2
        for spikes in ("spike_times", "spike_cells"):
            joined = np.concatenate([getattr(part[name], spikes) for part in parts])
            assert np.array_equal(joined, getattr(cells, spikes))
        if cells.traces:
            assert xr.concat([part[name].traces for part in parts], "time").identical(cells.traces)
    for ours, theirs in zip(whole.kept_connections, parts[-1].kept_connections, strict=True):
        assert ours.identical(theirs)


@pytest.mark.parametrize("backend", ["native", pytest.param("brian2", marks=pytest.mark.slow)])
def test_two_halves_equal_the_whole_bit_for_bit(backend, tmp_path):
    net, settings = everything(20), dict(seed=7, dt=0.05, backend=backend)
    first = net.run(SOUND, duration=6, **settings)
    second = net.run(SOUND[5:], initial=first.save(tmp_path / "first.nc"))
    assert_joined(net.run(SOUND, **settings), first, second)
    assert (second.start, second.duration, second.seed) == (6, 6, 7)
    rate = network.psth(open_run(second.save(tmp_path / "second.nc")), bin_width=6)
    assert (rate.time.item(), rate.item()) == pytest.approx((9, second["E"].rates.mean()))


def test_threads_and_full_logs_change_nothing_even_between_parts(monkeypatch, tmp_path):
    net = everything(900)
    whole = net.run(SOUND, dt=0.05)
    assert_joined(whole, net.run(SOUND, dt=0.05, threads=2))
    monkeypatch.setattr(logs, "MOST_SPIKES", 300)
    first = net.run(SOUND, dt=0.05, duration=1, threads=3)
    net.run(SOUND, duration=6, initial=first, stream=tmp_path / "second.nc")
    second = open_run(tmp_path / "second.nc")
    assert_joined(whole, first, second, net.run(SOUND, initial=second, threads=2))
    assert_joined(whole, first, net.run(SOUND, initial=first))  # the first part was left as it was


def noisy(size=3, delay=1, **more):
    net = Network({"push": 1})
    net.add("a", dz.Model({"v": "I", **more}, {"I": 0}), size, noise={"v": 1})
    net.connect("a", "a", g=0, delay=delay)
    net.stimulate("a", "push + drive")
    return net


def test_a_run_may_go_on_with_other_parameters_or_other_noise():
    first = noisy().run(duration=2)
    same, pushed, trial = (
        noisy().with_parameters(push=push).run(duration=2, bin=0.025, initial=first, seed=seed)["a"].v
        for push, seed in ((1, 0), (3, 0), (1, 1))
    )
    np.testing.assert_allclose((pushed - same)[:, 0], 2 * (same.time - 2), atol=1e-12)
    assert trial[0].equals(same[0]) and np.all(trial[1] != same[1])


@pytest.mark.parametrize(
    ("net", "options", "message"),
    [
        (noisy(size=4), {}, "sizes or delays differ in the state v of a"),
        (noisy(delay=2), {}, "it lacks the spikes of a in its last 80 steps"),
        (noisy(w=0), {}, "it lacks the state w of a"),
        (noisy(), dict(dt=0.05), "has dt=0.025, and cannot go on with 0.05"),
        (noisy(), dict(wiring_seed=1), "has wiring_seed=0"),
        (noisy(), dict(backend="brian2"), "has backend='native'"),
        (noisy(), dict(settle=5), "does not settle"),
        (noisy(), dict(drive=SOUND[:2]), "Add 2 to the drive's times"),
        (noisy(), dict(initial={"v": 0}), "takes an earlier run"),
    ],
)
def test_a_run_that_does_not_fit_is_refused(net, options, message):
    with pytest.raises(dz.DynalyzeError, match=message):
        net.run(**{"duration": 1, "initial": noisy().run(duration=2), **options})


def test_connections_and_weights_are_saved(tmp_path):
    run = everything(20).run(SOUND, dt=0.05, connections=True, weights_every=4, wiring_seed=2**70)
    opened = open_run(run.save(tmp_path / "run.nc"))
    assert len(run.kept_connections) == 8 and opened.wiring_seed == 2**70
    for ours, theirs in zip(run.kept_connections, opened.kept_connections, strict=True):
        xr.testing.assert_identical(ours, theirs)
    assert opened.connections("E", "E", 0).sizes["connection"] == 380
    with pytest.raises(dz.DynalyzeError, match="give number=, one of 0, 1"):
        opened.connections("E", "E")


def test_a_run_of_format_1_opens_whole_and_its_seed_still_gives_its_spikes():
    """The release that wrote format 1 ran this network and saved it."""
    net = Network({"g_EE": 0.4}, settle=5)
    net.add("E", dz.cells.lif(), 30, parameters={"I": Normal(6, 1)}, initial={"v": Uniform(-70, -52)})
    net.add("I", dz.cells.interneuron(), 8, parameters={"I_assemble": Normal(2, 0.5)}, noise={"V": 0.5})
    net.stimulate("E", gain=Normal(1, 0.1))
    net.connect("E", "E", g="g_EE", connections=0.2, weight=Normal(1, 0.1), delay=Uniform(0, 2))
    net.connect(
        "E",
        "I",
        exponential_synapse(2, 0),
        g=0.02,
        connections=([9, 3, 3, 1], [0, 7, 2, 2]),
        weight=Uniform(0, 1),
    )
    net.connect("I", "E", dz.cells.gaba(), g=0.01, connections=0.3, weight=Uniform(0, 1), delay=0.5)
    run = net.run(SOUND, duration=40, seed=11, variables=["v", "epsc"], cells=[0, 5])
    stored = open_run(Path(__file__).parent / "stored" / "run-1.nc")
    assert (stored.seed, stored.wiring_seed, stored.start, stored.parameters) == (11, 11, 0, {"g_EE": 0.4})
    for name, cells in stored.items():
        assert len(cells.spike_cells) > 20 and np.array_equal(cells.spike_cells, run[name].spike_cells)
        np.testing.assert_allclose(cells.spike_times, run[name].spike_times, atol=1e-7)
        kept = ["v"] if name == "E" else ["v", "epsc"]  # that release left pulses out of the EPSC
        xr.testing.assert_allclose(cells.traces[kept], run[name].traces[kept], atol=1e-6)
        np.testing.assert_equal(dict(cells.parameters), dict(run[name].parameters))
    with pytest.raises(dz.DynalyzeError, match="saved in format 1"):
        net.run(duration=1, initial=stored)
