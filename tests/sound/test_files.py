import struct
import tracemalloc

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

import network
from dynalyze import DynalyzeError, DynalyzeWarning
from network.auditory import resampling

FORMATS = ["wav", "flac", "ogg", "mp3", "aiff", "rf64", "w64"]
RARE_FORMATS = ["nist", "au", "caf", "avr", "svx", "voc", "mat4", "mat5", "mpc2k", "sds", "wve"]


def chord(rate=16000, seconds=1.0):
    time = np.arange(round(rate * seconds)) / rate
    return 0.4 * np.sin(2 * np.pi * 440 * time) + 0.2 * np.sin(2 * np.pi * 1000 * time)


def write(path, samples, rate=16000, subtype=None):
    soundfile.write(path, samples, rate, subtype)
    return path


@pytest.fixture(scope="module")
def speech_files(tmp_path_factory):
    folder, clip = tmp_path_factory.mktemp("speech"), network.load_sound()
    return {suffix: write(folder / f"speech.{suffix}", clip.samples) for suffix in FORMATS}


@pytest.mark.parametrize(
    ("suffix", "subtype", "rate", "channels"),
    [
        ("wav", "PCM_U8", 8000, 1),
        ("wav", "PCM_24", 96000, 6),
        ("wav", "DOUBLE", 11025, 2),
        ("wav", "ULAW", 8000, 1),
        ("flac", "PCM_24", 44100, 2),
        ("ogg", "VORBIS", 22050, 2),
        ("ogg", "OPUS", 48000, 1),
        ("mp3", None, 44100, 2),
    ],
)
def test_every_encoding_gives_the_same_sound(tmp_path, suffix, subtype, rate, channels):
    samples = np.tile(chord(rate)[:, None], channels)
    sound = network.load_sound(write(tmp_path / f"sön g.{suffix}", samples, rate, subtype))
    assert (sound.rate, sound.duration, sound.synthetic) == (rate, 1000, False)
    assert np.std(sound.samples - chord(rate)) < 0.02


def test_the_embedded_clip_is_labelled_synthetic():
    clip = network.load_sound()
    assert clip.synthetic and "synthetic" in clip.name and clip.duration == 3000


@given(st.sampled_from(FORMATS), st.floats(0.001, 0.999))
def test_a_cut_anywhere_is_noticed(speech_files, suffix, share):
    whole = speech_files[suffix].read_bytes()
    cut = speech_files[suffix].with_stem("cut")
    cut.write_bytes(whole[: max(int(share * len(whole)), 200)])
    with pytest.raises(DynalyzeError, match="truncated"):
        network.load_sound(cut)


@pytest.mark.parametrize("suffix", RARE_FORMATS)
def test_every_stated_length_is_checked(tmp_path, suffix):
    path = write(tmp_path / f"a.{suffix}", chord(8000), 8000)
    assert network.load_sound(path).samples == pytest.approx(chord(8000), abs=0.02)
    whole = path.read_bytes()
    for size in (36, len(whole) // 2, len(whole) - 4):
        path.write_bytes(whole[:size])
        with pytest.raises(DynalyzeError, match="truncated"):
            network.load_sound(path)


@given(st.sampled_from(["flac", "ogg"]), st.floats(0, 0.999))
def test_damage_is_noticed_where_the_format_has_checksums(speech_files, suffix, share):
    data = bytearray(speech_files[suffix].read_bytes())
    data[max(200, int(share * len(data)))] ^= 0x10
    (path := speech_files[suffix].with_stem("damaged")).write_bytes(data)
    with pytest.raises(DynalyzeError, match=r"damaged|truncated"):
        network.load_sound(path)


def test_mp3_inside_a_wave_file_is_read_whole_or_refused(tmp_path, speech_files):
    frames = speech_files["mp3"].read_bytes()
    frames = frames[frames.index(frames[:2], 4) :]  # with no count, as in such files
    form = struct.pack("<HHIIHHHHIHHH", 0x55, 1, 16000, 4000, 1, 0, 12, 1, 2, 144, 1, 0)
    body = b"WAVEfmt " + struct.pack("<I", 30) + form + b"data" + struct.pack("<I", len(frames)) + frames
    (path := tmp_path / "a.wav").write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    samples, clip = network.load_sound(path).samples, network.load_sound().samples
    delay = 576  # the encoder's, which only the missing count would state
    assert np.corrcoef(samples[delay:][: len(clip)], clip)[0, 1] > 0.9
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(DynalyzeError, match="truncated"):
        network.load_sound(path)


@pytest.mark.parametrize("placeholder", [b"\0", b"\xff"])
@pytest.mark.parametrize("name", [b"RF64", b"BW64"])
def test_a_piped_rf64_file_is_read_whole(tmp_path, placeholder, name):
    data = (path := write(tmp_path / "a.rf64", chord())).read_bytes()
    path.write_bytes(name + data[4:20] + placeholder * 24 + data[44:])
    assert network.load_sound(path).samples == pytest.approx(chord(), abs=1e-4)


@pytest.mark.parametrize("rate", [767_999, 44_101, 7_999])
def test_an_awkward_rate_is_resampled_rightly_in_little_memory(rate):
    samples = chord(rate, 0.25) + (rate > 20000) * np.sin(
        2 * np.pi * 9000 * np.arange(round(rate / 4)) / rate
    )
    tracemalloc.start()
    result = resampling.resampled(samples.astype(np.float32), rate, 16000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result[100:3900] == pytest.approx(chord()[100:3900], abs=3e-4)
    assert peak < 50e6


@pytest.mark.parametrize(("rate", "up", "down"), [(44100, 160, 441), (11025, 640, 441)])
def test_both_ways_to_resample_agree(rate, up, down):
    noise = np.random.default_rng(0).normal(size=5000).astype(np.float32)
    expected = resampling.resampled(noise, rate, 16000)
    assert resampling._phase_by_phase(noise, up, down) == pytest.approx(expected, abs=1e-5)


def test_an_ogg_cut_between_pages_or_chained_is_refused(tmp_path, speech_files):
    whole, path = speech_files["ogg"].read_bytes(), tmp_path / "a.ogg"
    for content, cause in [(whole[: whole.rindex(b"OggS")], "truncated"), (whole * 2, "2 Ogg streams")]:
        path.write_bytes(content)
        with pytest.raises(DynalyzeError, match=cause):
            network.load_sound(path)


@pytest.mark.parametrize("placeholder", [0, 0xFFFFFFFF, 0x7FFFF000, 0x7FFFFFFF, 0x80000000])
def test_a_streamed_wave_is_read_whole(tmp_path, placeholder):
    path = write(tmp_path / "a.wav", chord())
    data = bytearray(path.read_bytes())
    data[4:8], data[40:44] = (
        struct.pack("<I", min(placeholder + 36, 2**32 - 1)),
        struct.pack("<I", placeholder),
    )
    path.write_bytes(data)
    assert network.load_sound(path).samples == pytest.approx(chord(), abs=1e-4)


def test_a_piped_caf_file_is_read_whole(tmp_path):
    data = (path := write(tmp_path / "a.caf", chord())).read_bytes()
    at = data.index(b"data") + 4
    path.write_bytes(data[:at] + b"\xff" * 8 + data[at + 8 :])
    assert network.load_sound(path).samples == pytest.approx(chord(), abs=1e-4)


def test_a_streamed_flac_is_read_whole(tmp_path):
    path = write(tmp_path / "a.flac", chord())
    data = bytearray(path.read_bytes())
    data[22:42] = bytes(20)  # the sample count and the checksum
    path.write_bytes(data)
    assert network.load_sound(path).samples == pytest.approx(chord(), abs=1e-4)


def test_a_variable_rate_mp3_with_no_frame_count_is_read_whole(tmp_path):
    loud_start = np.r_[np.random.default_rng(0).uniform(-0.5, 0.5, 8000), 0.01 * chord(seconds=3)]
    path = write(tmp_path / "a.mp3", loud_start)
    data = path.read_bytes()
    tag = b"ID3\x03\0\0\0\0\0\x20" + bytes(32)
    for start in (b"", tag, tag + bytes(99), b"\x07\x91" * 20):
        path.write_bytes(start + data[data.index(data[:2], 4) :] + b"TAG" + bytes(125))
        assert 3500 <= network.load_sound(path).duration < 3700


def test_joined_mp3_files_are_read_whole_or_refused(tmp_path, speech_files):
    whole, path = speech_files["mp3"].read_bytes(), tmp_path / "a.mp3"
    path.write_bytes(whole * 2)
    assert network.load_sound(path).duration >= 6000
    path.write_bytes((whole + b"TAG" + bytes(125)) * 2)
    with pytest.raises(DynalyzeError, match="joins several"):
        network.load_sound(path)


@pytest.mark.parametrize("suffix", ["ogg", "mp3"])
def test_dither_is_silence_after_a_lossy_codec_too(tmp_path, suffix):
    dither = np.random.default_rng(0).choice([-1, 0, 0, 0, 0, 0, 0, 1], 16000) / 32768
    with pytest.raises(DynalyzeError, match="silent"):
        network.load_sound(write(tmp_path / f"a.{suffix}", dither))


def test_offset_is_removed(tmp_path):
    sound = network.load_sound(write(tmp_path / "a.wav", 0.3 + 0.1 * chord(), subtype="FLOAT"))
    assert sound.samples == pytest.approx(0.1 * chord(), abs=1e-6)


@pytest.mark.parametrize("gain", [-1, -0.8])
def test_antiphase_channels_are_not_mixed(tmp_path, gain):
    with pytest.warns(DynalyzeWarning, match="cancel"):
        sound = network.load_sound(write(tmp_path / "a.wav", np.outer(chord(), [1, gain])))
    assert np.abs(sound.samples) == pytest.approx(np.abs(chord()), abs=1e-4)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"time,voltage\n0,1\n", "not audio"),
        (b"RIFF\x24\x7d\0\0WAVEfmt ", "truncated"),
        (np.zeros(0), "is empty"),
        (np.zeros(8000), "silent"),
        (np.full((8000, 2), [0.25, -0.1]), "silent"),
        (np.random.default_rng(0).integers(-1, 2, 8000).astype(np.int16), "silent"),
        (np.r_[chord(), np.nan], "not finite"),
        (np.r_[chord(), np.inf], "not finite"),
        (chord()[:50], "too short"),
        (None, "no file"),
    ],
)
def test_bad_files_get_one_line_that_names_the_cause(tmp_path, content, cause):
    path = tmp_path / "a.wav"
    if isinstance(content, bytes):
        path.write_bytes(content)
    elif content is not None:
        write(path, content, subtype="PCM_16" if content.dtype == np.int16 else "FLOAT")
    with pytest.raises(DynalyzeError, match=cause) as caught:
        network.load_sound(path)
    assert "a.wav" in str(caught.value) and "\n" not in str(caught.value)
