import numpy as np
import pytest
import soundfile
import xarray as xr
from scipy import signal

import network
from dynalyze import DynalyzeError, DynalyzeWarning
from network.auditory import cochlea
from network.auditory.sound import Sound
from network.auditory.stimuli import am_tone, click_train, tone, white_noise
from network.auditory.thalamus import cochleagram, waveform

CLIP = network.load_sound()


def decibels(pressure):
    return 20 * np.log10(np.sqrt(np.mean(np.square(np.asarray(pressure)))) / 20e-6)


def noise_alone(kind, seed=0):
    return (waveform(CLIP, 50, seed, noise=kind) - waveform(CLIP)).values


def test_mean_drive_on_real_speech_matches_an_independent_implementation(shared):
    sound = network.load_sound(shared / "speech" / "arctic_a0007.wav")
    means = [float(network.thalamic_drive(sound, level).mean()) for level in (None, 30, 40, 50, 60, 70, 80)]
    assert means == pytest.approx([0.55, 0.54, 0.47, 0.35, 0.19, 0.08, 0.00], abs=0.015)


def test_every_real_recording_is_masked_by_degrees(shared):
    files = [path for path in (shared / "speech").iterdir() if path.suffix in (".wav", ".flac", ".ogg")]
    assert files
    for path in files:
        clean, middle, loud = (network.thalamic_drive(path, level).mean() for level in (None, 50, 70))
        assert clean > middle > loud


def test_the_drive_has_a_uniform_axis_and_records_its_settings(tmp_path):
    drive = network.thalamic_drive(CLIP, 60, seed=3)
    assert drive.time.values.tolist() == list(range(3000))
    assert (drive.attrs["noise_db"], drive.attrs["noise_seed"], drive.attrs["level_db"]) == (60, 3, 65)
    assert drive.attrs["scale"] == network.thalamic_drive(CLIP).attrs["scale"]
    drive.to_netcdf(tmp_path / "drive.nc", engine="h5netcdf")
    xr.testing.assert_identical(drive, network.thalamic_drive(CLIP, 60, seed=3))
    assert not drive.equals(network.thalamic_drive(CLIP, 60, seed=4))


def test_gain_offset_and_rate_of_the_file_do_not_matter():
    other = Sound(1e-3 * signal.resample(CLIP.samples, 3 * 44100) + 0.01, 44100)
    assert np.abs(network.thalamic_drive(other) - network.thalamic_drive(CLIP)).mean() < 0.005


def test_only_each_stretches_a_masked_envelope():
    vowel = Sound(tone(500, 300, after=200).samples + 0.03 * tone(4000, 300, after=200).samples, 16000)
    shared_scale, each = (network.thalamic_drive(vowel, 60, normalise=how) for how in ("clean", "each"))
    assert shared_scale.max() < 0.55  # the noise hides the upper tone
    assert (each.min(), each.max()) == (0, 1)


@pytest.mark.parametrize("kind", ["white", "pink", "speech-shaped", tone(300, 700)])
def test_levels_are_as_asked(kind):
    assert decibels(waveform(CLIP, level_db=72)) == pytest.approx(72)
    assert decibels(noise_alone(kind)) == pytest.approx(50)


def test_noise_spectra():
    def octaves(samples):
        frequency, power = signal.welch(samples, 16000, nperseg=2048)
        bands = [(frequency >= low) & (frequency < 2 * low) for low in (250, 500, 1000, 2000)]
        return 10 * np.log10([power[band].sum() for band in bands])

    assert np.diff(octaves(noise_alone("white"))) == pytest.approx([3.01] * 3, abs=0.6)
    assert np.diff(octaves(noise_alone("pink"))) == pytest.approx([0] * 3, abs=0.6)
    assert octaves(noise_alone("speech-shaped")) + 15 == pytest.approx(
        octaves(waveform(CLIP).values), abs=1.5
    )


def test_a_noise_file_is_looped(tmp_path):
    soundfile.write(tmp_path / "fan.wav", white_noise(500).samples / 9, 16000)
    noise = noise_alone(str(tmp_path / "fan.wav"))
    assert noise[:8000] == pytest.approx(noise[8000:16000])


def test_a_tone_shows_its_level_whatever_silence_surrounds_it():
    picture = cochleagram(tone(1000, 400, ramp=0, before=300, after=900), level_db=70)
    assert picture.sel(time=500, frequency=1000) == pytest.approx(70, abs=0.01)
    assert picture.sel(time=250).max() < 0


@pytest.mark.parametrize("frequency", [250, 500, 1000, 4000])
def test_a_tone_on_a_bin_has_its_edge_one_bin_above(frequency):
    # A Hann window spreads such a tone over exactly three bins, 62.5 Hz apart.
    expected = np.log1p(0.00437 * (frequency + 62.5)) / np.log1p(0.00437 * 8000)
    assert network.thalamic_drive(tone(frequency)).values[100:900] == pytest.approx(expected)


def test_white_noise_has_no_contour():
    assert network.thalamic_drive(white_noise(before=300)).max() < 0.05
    with pytest.warns(DynalyzeWarning, match="flat"):
        assert network.thalamic_drive(Sound(white_noise().samples, 16000)).max() == 0


@pytest.mark.parametrize("rate", [10, 40, 100, 150])
@pytest.mark.parametrize("stimulus", [click_train, am_tone])
def test_the_level_envelope_follows_modulation(stimulus, rate):
    drive = network.thalamic_drive(stimulus(rate, 700), envelope="level").values[100:600]
    amplitude = 2 * np.abs(np.fft.rfft(drive - drive.mean())) / len(drive)
    assert 2 * amplitude.argmax() == rate
    assert amplitude.max() > 0.05


@pytest.mark.parametrize("envelope", ["contour", "level"])
def test_blocks_leave_no_seams(monkeypatch, envelope):
    whole = network.thalamic_drive(CLIP, 50, envelope=envelope, normalise="each")
    monkeypatch.setattr(cochlea, "_BLOCK", 701)
    xr.testing.assert_allclose(network.thalamic_drive(CLIP, 50, envelope=envelope, normalise="each"), whole)
    xr.testing.assert_allclose(cochleagram(CLIP, 50, max_frames=1000), cochleagram(CLIP, 50)[::3])


def test_a_drive_cut_at_one_says_so():
    with pytest.warns(DynalyzeWarning, match="cut at 1"):
        assert network.thalamic_drive(tone(500, 200), 70, envelope="level").max() == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": "pinc"}, "Did you mean 'pink'"),
        ({"noise": "absent.wav"}, "no file"),
        ({"noise_db": np.nan}, "noise level"),
        ({"level_db": 650}, "between -20 and 140"),
        ({"envelope": "levels"}, "Did you mean 'level'"),
        ({"normalise": "all"}, "normalise takes"),
        ({"normalise": "axis", "envelope": "level"}, "no frequency axis"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(DynalyzeError, match=cause):
        network.thalamic_drive(CLIP, **options)


def test_sounds_beyond_the_band_are_refused():
    with pytest.raises(DynalyzeError, match="frequency must lie"):
        tone(9000)
    with pytest.raises(DynalyzeError, match="silent between"):
        network.thalamic_drive(Sound(np.sin(2 * np.pi * 15000 * np.arange(48000) / 48000), 48000))
