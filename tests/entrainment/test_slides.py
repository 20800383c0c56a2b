"""The expected values are Brian2 2.9.0's, for the slides' listing."""

import json
import math

import numpy as np
import pytest
import soundfile

import dynalyze as dz
from dynalyze.formats.netcdf import read_netcdf
from network.auditory.entrainment import in_and_out_of_phase, respond, slides_euler
from network.auditory.entrainment_stimuli import pulse_train, sinusoidal_burst, sound_envelope
from network.signals.locking import spike_measures


def test_spike_times_and_lowest_voltages():
    runs = slides_euler([{"b": 2 * np.pi}, {"b": np.pi}, {"a": 0}, {"b": 3.14}])
    np.testing.assert_allclose(runs[0].spike_times, [51.7, 59.1, 66.2, 79.2, 92.4, 99.8, 119.9])
    np.testing.assert_allclose(runs[1].spike_times, [79.6, 99.3, 112.5, 119.8, 132.8, 145.7])
    np.testing.assert_allclose(runs[2].spike_times, [52.6, 66.0, 79.4, 92.8, 106.2, 119.6, 133.1])
    assert runs[0]["v"].min() == pytest.approx(-77.1035531542, abs=1e-9)
    assert runs[3]["v"].min() == pytest.approx(-78.4937768123, abs=1e-9)


def test_counts_at_ten_frequencies():
    counts = in_and_out_of_phase(10)["count"].values.T
    assert counts.tolist() == [[10, 10, 9, 7, 6, 6, 7, 7, 7, 7], [2, 3, 5, 6, 8, 7, 6, 6, 7, 7]]


def test_the_scheme_follows_the_models_equations():
    doubled = dz.cells.pl_lif().replace(equations={"v": "(v_rest - v + 2*R*I + oscillation)/tau"})
    (changed,), (same,), (plain,) = slides_euler([{}], doubled), slides_euler([{"R": 20}]), slides_euler([{}])
    assert changed.spike_times.tolist() == same.spike_times.tolist() != plain.spike_times.tolist()


def test_the_command_prints_the_slides_means(cli, tmp_path):
    status, out, _ = cli("entrain", "--slides", "--out", tmp_path)
    assert status == 0 and out.splitlines()[-1].split() == ["mean", "7.55", "5.75"]
    assert read_netcdf(tmp_path / "entrainment.nc")["by_frequency"]["count"].shape == (20, 2)


def test_the_command_with_a_jittered_rhythm(cli, tmp_path):
    arguments = ["--jitter", "5", "--duration", "1000", "--frequencies", "2", "--json"]
    result = json.loads(cli("entrain", *arguments, "--out", tmp_path)[1])
    assert result["traces"]["in phase"]["count"] > result["traces"]["out of phase"]["count"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--slides --amplitude 3", "--amplitude cannot be used with --slides"),
        ("--slides --decode", "cannot be used"),
        ("--set b=1", "--set b cannot"),
        ("--frequency -1", "positive"),
        ("--jitter -1", "0 or more"),
        ("--decode --trials 0", "whole number"),
        ("--sound missing.wav", "missing.wav"),
    ],
)
def test_the_command_refuses(cli, tmp_path, arguments, message):
    status, _, error = cli("entrain", *arguments.split(), "--out", tmp_path)
    assert status == 1 and message in error


def charge(stimulus):
    counter = dz.Model({"q": "I"}, {"I": 0})
    return dz.simulate(counter, stimulus.duration, inputs={"I": stimulus.current}).final["q"]


def test_the_stimuli_carry_the_right_charge():
    assert charge(sinusoidal_burst()) == pytest.approx(200)  # 15 whole cycles on 2 nA
    assert charge(pulse_train(7, 2, 1000, width=0.01)) == pytest.approx(0.14)
    assert charge(pulse_train(7, 2, 1000, width=1000 / 7)) == pytest.approx(2000)
    assert charge(pulse_train(10, 1, 1000, width=150)) == pytest.approx(1450)  # overlaps add


def test_jitter_lowers_vector_strength_as_a_gaussian_does():
    rhythm = pulse_train(5, 1000, 100_000, width=0.1, jitter=20, seed=1)
    measures = spike_measures(respond(rhythm, a=0).spike_times, rhythm.duration, 5)
    assert measures["vector_strength"] == pytest.approx(math.exp(-0.5 * (math.tau * 0.1) ** 2), abs=0.03)
    assert measures["cv"] == pytest.approx(math.sqrt(2) * 0.1, abs=0.015)


def test_a_sounds_rhythm_is_found(tmp_path):
    t = np.arange(48_000) / 16_000
    samples = 0.3 * (1 + np.sin(2 * np.pi * 4 * (t - 0.05))) * np.sin(2 * np.pi * 1000 * t)
    soundfile.write(tmp_path / "modulated.wav", samples, 16_000)
    stimulus = sound_envelope(tmp_path / "modulated.wav")
    assert stimulus.frequency == pytest.approx(4, abs=0.06)
    assert stimulus.origin == pytest.approx(50, abs=15)


def test_measures_in_closed_form():
    regular = spike_measures(25 + 100 * np.arange(10), 1000, 10)
    assert list(regular.values()) == pytest.approx([10, 10, 0, 1, np.pi / 2])
    assert spike_measures([0, 25], 100, 10)["vector_strength"] == pytest.approx(math.sqrt(0.5))
    assert spike_measures([0, 10, 40], 100, 10)["cv"] == pytest.approx(0.5)
    assert math.isnan(spike_measures([0, 50], 100, 10)["preferred_phase"])
    assert np.isnan(list(spike_measures([], 100, 10).values())[2:]).all()
