import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

import network
from dynalyze import DynalyzeError, DynalyzeWarning
from network.signals.bandpass import band_pass
from network.signals.gamma import GAMMA, RIPPLE, BandPower, ripple_power
from network.signals.population import ei_ratio


def butterworth_power(frequency, band):
    low, high = band
    return 1 / (1 + ((frequency**2 - low * high) / (frequency * (high - low))) ** 8)


def labelled(values, start=0.5, dt=1.0):
    time = start + dt * np.arange(len(values))
    return xr.DataArray(values, {"time": time}, ("time", "cell"), attrs={"units": "mV"})


@pytest.mark.parametrize(
    ("band", "rate"), [(GAMMA, 256), (GAMMA, 1000), (GAMMA, 40000), (RIPPLE, 500), (RIPPLE, 1000)]
)
def test_measured_response_is_butterworth_up_to_nyquist(band, rate):
    kernel = band_pass(band, rate).zero_phase_kernel()
    frequency = np.linspace(1, min(0.49 * rate, 2000), 200)
    lag = (np.arange(len(kernel)) - len(kernel) // 2) / rate
    measured = np.exp(2j * np.pi * np.outer(frequency, lag)) @ kernel
    assert measured == pytest.approx(butterworth_power(frequency, band), abs=5e-4)


def test_impulse_response_samples_the_analogue_one():
    design = band_pass(GAMMA, 1000)
    steps = np.arange(200)
    analogue = signal.butter(4, 2 * np.pi * np.array(GAMMA) / 1000, "bandpass", analog=True)
    digital = design.poles ** steps[:, None] @ design.residues
    assert digital == pytest.approx(signal.impulse(analogue, T=steps.astype(float))[1], abs=1e-12)


def test_gbo_equals_the_recursive_filter_run_both_ways():
    design = band_pass(GAMMA, 1000)

    def once(x):
        sections = zip(design.residues, design.poles, strict=True)
        return sum(signal.lfilter([r], [1, -p], x, axis=0) for r, p in sections).real

    x = np.random.default_rng(0).normal(size=(12000, 3))
    power = np.mean(once(once(x)[::-1])[::-1] ** 2, axis=1)
    expected = ndimage.gaussian_filter1d(power, 20, truncate=5)
    assert network.gbo(x - 65, 1.0).values[800:-800] == pytest.approx(expected[800:-800], rel=1e-6)


@pytest.mark.parametrize("rate", [256, 1000, 10000])
def test_gaussian_burst_matches_its_closed_form(rate):
    time = np.arange(2 * rate) * 1000 / rate - 1000
    amplitude, width = 6.0, 60.0
    burst = amplitude * np.exp(-0.5 * (time / width) ** 2) * np.sin(2 * np.pi * 55e-3 * time)
    variance = width**2 / 2 + 20**2
    expected = amplitude**2 / 2 * width / np.sqrt(2 * variance) * np.exp(-0.5 * time**2 / variance)
    assert network.gbo(burst - 65, 1000 / rate).values == pytest.approx(expected, abs=2e-3 * expected.max())


def test_only_the_lfp_source_sees_synchrony():
    wave = 4 * np.sin(2 * np.pi * 55e-3 * np.arange(2000))
    run = {"E": SimpleNamespace(v=labelled(np.column_stack([wave, -wave])))}
    assert network.gbo(run)[1000] == pytest.approx(8, rel=1e-3)
    assert network.gbo(run, source="lfp").max() < 1e-20
    assert network.gbo(run).attrs["units"] == "mV²"
    assert network.gbo(run).time[0] == 0.5


def test_ripple_power_separates_the_bands():
    time = np.arange(2000)
    both = 2 * np.sin(2 * np.pi * 141e-3 * time) + 10 * np.sin(2 * np.pi * 40e-3 * time)
    assert ripple_power(both, 1.0)[1000] == pytest.approx(2, rel=1e-3)


@given(st.lists(st.integers(2, 11000), max_size=8), st.sampled_from(["cells", "lfp"]))
def test_chunks_give_the_whole_array_result(cuts, source):
    whole = labelled(np.random.default_rng(1).normal(-60, 10, (11000, 2)))
    edges = [0, *sorted(cuts), None]
    chunks = (whole[edges[k] : edges[k + 1]] for k in range(len(edges) - 1))
    xr.testing.assert_allclose(network.gbo(chunks, source=source), network.gbo(whole, source=source), 1e-10)


def test_a_reduced_run_gives_the_gbo_of_the_recorded_one():
    cortex, power = network.auditory_cortex(), BandPower()
    cortex.run(1.0, duration=700, variables=["v"], cells=[0, 1], reduce=power.add)
    whole = cortex.run(1.0, duration=700, variables=["v"], cells=[0, 1])
    xr.testing.assert_allclose(power.result(), network.gbo(whole))
    assert network.psth(whole).mean() == pytest.approx(whole["E"].rates.mean())
    with pytest.raises(DynalyzeError, match="epsc of E is not in this run"):
        ei_ratio(whole)


def test_chunks_are_not_kept():
    chunk = np.random.default_rng(0).normal(size=(1000, 40))
    tracemalloc.start()
    network.gbo((chunk.copy() for _ in range(150)), 1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150 * chunk.nbytes / 3


def test_a_missing_chunk_is_noticed():
    power = BandPower()
    power.add(labelled(np.zeros((100, 2))))
    with pytest.raises(DynalyzeError, match=r"starts at 200\.5 ms"):
        power.add(labelled(np.zeros((100, 2)), start=200.5))


def test_seconds_and_either_order_of_dimensions():
    values = np.random.default_rng(0).normal(size=(600, 2))
    time = ("time", np.arange(600) / 500, {"units": "s"})
    array = xr.DataArray(values.T, {"time": time}, ("channel", "time"))
    xr.testing.assert_allclose(network.gbo(array), network.gbo(values, 2.0))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.zeros(500),), "needs dt="),
        ((np.zeros(500), 10.0), "sampled at 100 Hz"),
        ((np.zeros(500), -1.0), "dt must be"),
        ((np.zeros(10), 1.0), "less than one cycle"),
        ((np.zeros(0), 1.0), "empty"),
        ((np.r_[np.zeros(99), np.nan], 1.0), "sample 99"),
        (("speech.wav", 1.0), "real numbers"),
        (({"I": None},), "population 'E'"),
        ((labelled(np.zeros((500, 1))), 2.0), "steps of 1 ms"),
        ((labelled(np.zeros((500, 1))).drop_isel(time=250),), "equal steps"),
    ],
)
def test_bad_signals_are_refused(arguments, cause):
    with pytest.raises(DynalyzeError, match=cause):
        network.gbo(*arguments)


def test_channels_first_is_pointed_out():
    with pytest.warns(DynalyzeWarning, match="Transpose"):
        network.gbo(np.zeros((64, 1000)), 1.0)
