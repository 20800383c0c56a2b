"""The overview, the irregularity of intervals, and traces in Neo."""

import numpy as np
import pytest

import dynalyze as dz
import network


@pytest.fixture
def net():
    net = network.Network()
    net.add("_X", network.Poisson("60 + 60*sin(2*pi*40*t/1000)"), 1000)
    net.add("E", dz.cells.lif(), 3, parameters={"I": [0, 3, 4]})
    return net


def test_the_overview_shows_the_spikes_the_rates_the_voltages_and_the_rhythm(net):
    run = net.run(duration=500, dt=0.1, initial=net.run(duration=100, dt=0.1))
    raster, spectrum, rates, key, voltages = run.overview().axes
    assert np.array_equal(raster.lines[0].get_xdata(), run["E"].spike_times)
    assert [label.get_text() for label in raster.get_yticklabels()] == ["E\n3", "_X\n334 of 1000"]
    assert rates.lines[0].get_ydata().mean() == pytest.approx(run["_X"].rates.mean())
    assert np.array_equal(voltages.lines[1].get_ydata(), run["E"].v[:, 1]) and raster.get_xlim() == (100, 600)
    frequencies, power = spectrum.lines[0].get_data()
    assert frequencies[power.argmax()] == 40 and len(key.get_legend().get_texts()) == 2


def test_the_overview_says_what_a_run_has_not_kept(net):
    figure = net.run(duration=5, variables=[], on_spikes=lambda *spikes: None).overview()
    figure.canvas.draw()
    said = {text.get_text() for ax in figure.axes for text in ax.texts}
    assert said == {"Spikes were not kept", "No voltage was recorded"}


@pytest.mark.parametrize("local", [False, True])
def test_irregularity_is_0_for_a_clock_and_1_for_a_poisson_process(local):
    rng = np.random.default_rng(0)
    trains = [np.arange(9), rng.exponential(size=20_000).cumsum(), [1, 2], [0, 1, 4]]
    expected = [0, 1, np.nan, 1 if local else 2**0.5 / 2]
    assert network.irregularity(trains, local=local) == pytest.approx(expected, abs=0.02, nan_ok=True)


def test_neo_gets_copies_of_the_traces(net):
    pytest.importorskip("neo")
    run = net.run(duration=30, bin=0.5, initial=net.run(duration=10), cells=[2, 0])
    segment = run.to_neo()
    signals = {signal.name: signal for signal in segment.analogsignals}
    v, train = signals["E.v"], segment.spiketrains[-1]
    assert np.array_equal(v.rescale("mV").magnitude, run["E"].v) and list(v.array_annotations["cell"]) == [
        2,
        0,
    ]
    assert np.array_equal(v.times.rescale("ms").magnitude, run["E"].v.time) and train.t_start == v.t_start
    assert signals["E.i_drive"].rescale("pA").magnitude[0] == pytest.approx([4000, 0])
    assert not np.shares_memory(v, run["E"].v.values) and not np.shares_memory(
        train, run["E"].spike_trains[2]
    )
    currents = network.auditory_cortex(n_E=2, n_I=1, settle=0).run(1, duration=2).to_neo().analogsignals[1]
    assert currents.dimensionality.string == "uA/cm**2"
