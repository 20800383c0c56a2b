"""Bins, chunks, files and refusals."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

import dynalyze as dz
from network import auditory_cortex
from network.simulator.circuits import Network
from network.simulator.native import backend as native
from network.simulator.native import logs
from network.simulator.storage import open_run
from network.simulator.synapses import exponential_synapse
from network.simulator.values import Normal

SOUND = xr.DataArray(np.linspace(0.5, 1, 30), coords={"time": np.arange(30.0)}, attrs={"noise_db": 60.0})
CHOICE = dict(variables={"E": ["v", "h/n", "Ca"], "I": ["ipsc"]}, cells={"E": [7, 2]}, bin=2)


@pytest.fixture
def cortex():
    return auditory_cortex(n_E=10, n_I=3, settle=3.3, noise=0.2)


@pytest.fixture
def small_pieces(monkeypatch):
    return lambda: [
        monkeypatch.setattr(native, "_WORK_PER_PIECE", 13 * 37),
        monkeypatch.setattr(logs, "MOST_SPIKES", 1),
    ]


def assert_same(a, b):
    assert list(a) == list(b)
    for field in ("duration", "dt", "bin", "settle", "seed", "backend", "parameters"):
        assert getattr(a, field) == getattr(b, field)
    xr.testing.assert_equal(xr.DataArray(a.drive), xr.DataArray(b.drive))
    for ours, theirs in zip(a.values(), b.values(), strict=True):
        xr.testing.assert_identical(ours.traces, theirs.traces)
        np.testing.assert_equal(ours.spike_trains, theirs.spike_trains)
        np.testing.assert_equal(dict(ours.parameters), dict(theirs.parameters))
        assert (str(ours.model), ours.input) == (str(theirs.model), theirs.input)


@pytest.mark.parametrize("backend", ["native", "brian2"])
def test_a_bin_holds_the_mean_of_its_steps(backend):
    network = Network(settle=0.7)
    network.add("cells", dz.Model({"v": "I"}, {"I": 0}), 3)
    network.stimulate("cells", gain=[1, 2, 3])
    run = network.run(1, duration=6.5, dt=0.1, bin=2, cells=[2, 0], variables=["v", "t**2"], backend=backend)
    times = np.arange(60).reshape(3, 20) / 10
    assert list(run["cells"].v.time) == [0, 2, 4] and list(run["cells"].v.cell) == [2, 0]
    np.testing.assert_allclose(run["cells"].v, np.outer(times.mean(1), [3, 1]), atol=1e-12)
    np.testing.assert_allclose(run["cells"]["t**2"][:, 0], (times**2).mean(1), atol=1e-12)


def test_the_drive_is_interpolated_then_held_for_one_interval_then_zero():
    network = Network()
    network.add("cells", dz.Model({"v": "I"}, {"I": 0}), 1)
    network.stimulate("cells")
    drive = xr.DataArray([0, 2, 1], coords={"time": [0, 1, 2]})
    assert network.run(drive).duration == 3
    run = network.run(drive, duration=4, dt=0.5, bin=0.5)
    assert run["cells"].i_drive.values.ravel() == pytest.approx([0, 1, 2, 1.5, 1, 1, 0, 0])
    assert run["cells"].v[-1] == pytest.approx(3.5)


def test_pieces_leave_no_trace(cortex, small_pieces):
    whole, fractions = cortex.run(SOUND, **CHOICE), []
    small_pieces()
    assert_same(whole, cortex.run(SOUND, **CHOICE, progress=fractions.append))
    assert len(fractions) > 30 and fractions == sorted(fractions) and fractions[-1] == 1


def test_saved_and_streamed_runs_open_whole(cortex, small_pieces, tmp_path):
    run = cortex.run(SOUND, seed=2**70, **CHOICE)
    assert len(run["E"].spike_times) > 10
    assert_same(run, opened := open_run(run.save(tmp_path / "saved.nc")))
    assert opened.drive.attrs == SOUND.attrs and opened.parameters["g_E"] == 0.1
    assert_same(run, open_run(opened.save(tmp_path / "again.nc")))
    small_pieces()
    streamed = cortex.run(SOUND, seed=2**70, **CHOICE, stream=tmp_path / "streamed.nc")
    assert_same(run, open_run(tmp_path / "streamed.nc"))
    with pytest.raises(dz.DynalyzeError, match="only spikes"):
        streamed["E"]["v"]
    silent = cortex.run(0, duration=1, variables=[])
    assert_same(silent, open_run(silent.save(tmp_path / "silent.nc")))


def test_a_failed_stream_keeps_the_earlier_file(cortex, tmp_path):
    (path := tmp_path / "run.nc").write_text("earlier")
    with pytest.raises(dz.DynalyzeError, match="diverged"):
        cortex.run(SOUND, dt=0.5, stream=path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
    with pytest.raises(dz.DynalyzeError, match="not a NetCDF file"):
        open_run(path)


def test_a_reduction_sees_every_chunk(cortex, small_pieces):
    whole = cortex.run(SOUND)
    small_pieces()
    reduced = cortex.run(SOUND, reduce=lambda chunk: chunk.mean("cell"))
    xr.testing.assert_allclose(reduced["I"].traces, whole["I"].traces.mean("cell"))


def test_spikes_that_are_handed_over_are_not_reported_as_silence(cortex, small_pieces, tmp_path):
    whole, found = cortex.run(SOUND), []
    small_pieces()
    run = cortex.run(SOUND, on_spikes=lambda name, _, times: found.extend(times if name == "E" else []))
    assert len(found) > 10 and sorted(found) == list(whole["E"].spike_times)
    for spikeless in (run, open_run(run.save(tmp_path / "run.nc"))):
        assert "not kept" in str(spikeless)
        with pytest.raises(dz.DynalyzeError, match="went to on_spikes"):
            spikeless["E"].rates.mean()


def test_memory_does_not_grow_with_the_length_of_a_reduced_run():
    network, peaks = Network(), []
    network.add("cells", dz.Model({"v": "I - v"}, {"I": -1}, initial={"v": -1}), 64)
    for duration in (1, 3000, 30000):
        tracemalloc.start()
        network.run(duration=duration, dt=1, reduce=lambda chunk: None)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1] < 30000 * 64 * 7 * 8 / 4


def test_spike_trains_export_to_neo(cortex):
    pytest.importorskip("neo")
    run = cortex.run(SOUND)
    trains = run.to_neo().spiketrains
    assert len(trains) == 13 and trains[12].annotations == {"population": "I", "cell": 2}
    assert len(trains[12]) and np.array_equal(trains[12].rescale("ms").magnitude, run["I"].spike_trains[2])
    assert float(trains[0].t_stop.rescale("s")) == pytest.approx(0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(drive=0.5), "needs duration="),
        (dict(drive=np.ones(9)), "number or a DataArray"),
        (dict(drive=SOUND.where(SOUND < 0.9)), "not finite"),
        (dict(drive=SOUND[1:]), "rise from 0"),
        (dict(dt=0.03), "whole number of steps"),
        (dict(dt=0), "dt must be above 0"),
        (dict(bin=100), "shorter than the bin"),
        (dict(seed=-1), "seed must be 0 or more"),
        (dict(backend="brian"), "Did you mean 'brian2'"),
        (dict(variables=["epsp"]), "Did you mean 'epsc'"),
        (dict(variables={"e": ["v"]}), "Did you mean 'E'"),
        (dict(cells=[3]), "cells of I must lie from 0 to 2"),
        (dict(duration=1e7), "past the limit of 4 GiB"),
        (dict(duration=1e12), "steps, past the limit"),
        (dict(reduce=lambda chunk: 1), "must return a Dataset"),
    ],
)
def test_bad_runs_are_refused(cortex, arguments, message):
    with pytest.raises(dz.DynalyzeError, match=message):
        cortex.run(**{"drive": SOUND, **arguments})


LIF, SYNAPSE = dz.cells.lif(), exponential_synapse(2, 0)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda n: n.add("a", LIF, 2), "already a population"),
        (lambda n: n.add("b/c", LIF, 2), "cannot name a population"),
        (lambda n: n.add("b", LIF, 2.5), "whole number"),
        (lambda n: n.add("b", LIF, 10**9), "past the limit"),
        (lambda n: n.add("b", LIF, 2, parameters={"Tau": 1}), "Did you mean 'tau'"),
        (lambda n: n.add("b", LIF, 2, initial={"v": [1, 2, 3]}), "one number or 2"),
        (lambda n: n.add("b", LIF, 2, input="v_th"), "cannot take the input"),
        (lambda n: n.add("b", LIF.replace(units={"t": "s"}), 2), "time is in ms"),
        (lambda n: [n.add("b", dz.Model({"v": "J"}, {"J": 0}), 2), n.stimulate("b")], "with input="),
        (lambda n: n.add("b", dz.Model({"v": "v/2"}, discrete=True), 2), "network"),
        (lambda n: n.add("b", dz.Model({"v": "-delay(v, 1)"}), 2), "network"),
        (lambda n: n.add("b", LIF, 2, spike=-20), "is constant"),
        (lambda n: n.connect("a", "A", g=1), "Did you mean 'a'"),
        (lambda n: n.connect("a", "a", SYNAPSE, g=-1), "conductance .* is negative"),
        (lambda n: n.connect("a", "a", SYNAPSE, g="g_E"), "Unknown name 'g_E'"),
        (lambda n: n.connect("a", "a", g=1, connections=1.5), "at most 1"),
        (lambda n: n.connect("a", "a", g=1, connections=([0], [-1])), "from 0 to 19999"),
        (lambda n: n.connect("a", "a", g=1, weight=[1, 2]), "one number or a distribution"),
        (lambda n: n.connect("a", "a", exponential_synapse(2, -60), g=1), "kind='excitatory'"),
        (lambda n: n.connect("a", "a", dz.Model({"y": "-y**2"}), g=1, delay=Normal(1, 1)), "take one delay"),
        (lambda n: n.connect("a", "a", dz.Model({"y": "-y"}, {"E_syn": 0}), g=1), "name it V_rev"),
        (lambda n: n.connect("a", "a", dz.cells.gaba(), g=1, delay=Normal(1, 1)), "take one delay"),
        (lambda n: n.connect("a", "a", g=1, connections=1e-6, delay=-1), "delay is negative"),
        (lambda n: n.connect("a", "a", g=1, connections=1e-6, delay=1e9), "history past the limit"),
        (lambda n: n.add("b", LIF, 2, parameters={"t_ref": [1, -1]}), "t_ref of b is negative"),
        (lambda n: n.run(SOUND), "No population takes the drive"),
    ],
)
def test_bad_networks_are_refused(mistake, message):
    network = Network()
    network.add("a", LIF, 20_000)
    with pytest.raises(dz.DynalyzeError, match=message):
        mistake(network)
        network.run(duration=1)


def test_names_that_a_file_also_uses_survive_it(tmp_path):
    network = Network()
    cell = dz.Model({"time": "I - time", "cell": 1, "ν": 1}, {"I": 1, "spike": 2, "spike_time": 3})
    network.add("drive", cell, 2, parameters={"I": [1, 2]})
    run = network.run(duration=3, variables=["time", "cell", "ν", "spike"])
    assert_same(run, open_run(run.save(tmp_path / "run.nc")))
