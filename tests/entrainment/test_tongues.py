import math

import numpy as np
import pytest

import dynalyze as dz
from dynalyze.sweeps.locking import locking, locking_map

ADLER = dz.Model(
    {"phase": "2*pi*(1 + k*sin(w*t - phase))"},
    {"k": 0, "w": 1},
    threshold="phase > 2*pi",
    reset={"phase": "0"},
)


def test_adlers_tongue_and_its_slip_rate():
    ratios = np.array([0.8, 0.89, 0.91, 1, 1.09, 1.11, 1.2])
    options = dict(frequency="w", amplitude="k", period="2*pi/w", cycles=256, workers=1)
    row = locking_map(ADLER, 2 * np.pi * ratios, [0.1], **options).sel(k=0.1)
    detuning = 1 - ratios
    np.testing.assert_array_equal(row["locked"], abs(detuning) < 0.1)
    slip = np.sign(detuning) * np.sqrt(np.maximum(detuning**2 - 0.01, 0))
    np.testing.assert_allclose(row["ratio"], 1 + slip / ratios, atol=0.01)


def test_the_leaky_neurons_tongue_in_closed_form():
    frequencies, amplitudes = np.arange(31.0, 44), np.array([0.25, 0.5])
    result = locking_map(dz.cells.lif().with_parameters(I=3), frequencies, amplitudes, workers=1)
    # One spike a cycle needs a phase at which the wave makes up what the mean current leaves short.
    omega, rise = 2 * np.pi * frequencies / 1000, 1000 / frequencies - 5
    reach = np.abs((np.exp(1j * omega * rise) - np.exp(-rise / 20)) / (1 + 20j * omega))
    inside = 10 * amplitudes[:, None] * reach > np.abs(20 - 30 * (1 - np.exp(-rise / 20)))
    assert 2 < inside.sum() < 20
    np.testing.assert_array_equal((result["spikes"] == 1) & (result["cycles"] == 1), inside)
    assert result["frequency"].attrs["units"] == "Hz"


@pytest.mark.parametrize(("rate", "pattern"), [(1.5, (3, 2)), (0.2, (1, 5)), (4, (4, 1)), (math.e, (0, 0))])
def test_patterns(rate, pattern):
    clock = dz.Model({"x": "r"}, {"r": rate}, threshold="x > 1", reset={"x": "0"})
    result = locking(clock, 1)
    assert (result["spikes"], result["cycles"]) == pattern
    assert result["ratio"] == pytest.approx(rate, abs=0.005)


def test_slow_firing_is_not_silence():
    slow = dz.Model({"x": "0.0123"}, threshold="x > 1", reset={"x": "0"})
    assert locking(slow, 1)["ratio"] == pytest.approx(0.0123, abs=0.004)
    assert locking(dz.forced(dz.cells.lif()), 1000)["ratio"] == 0


def test_a_smooth_cell_follows_a_drive_near_its_own_rate():
    cell = dz.cells.interneuron().with_parameters(I_assemble=0.6)
    own = 1000 / np.diff(dz.simulate(cell, 300).spike_times)[-1]
    result = locking_map(cell, [own + 1, 1.37 * own], [0.1], cycles=128, workers=1).isel(amplitude=0)
    assert result["ratio"][0] == 1 and result["ratio"][1] < 0.8


def test_a_wrong_period_or_name_is_refused():
    with pytest.raises(dz.DynalyzeError, match="do not repeat"):
        locking_map(ADLER, [6], [0.1], frequency="w", amplitude="k", workers=1)
    with pytest.raises(dz.DynalyzeError, match="Name its forcing's frequency"):
        locking_map(dz.cells.pl_lif(), [5], [1])
