import sys

import numpy as np
import pytest

import network
from dynalyze import DynalyzeError

av = pytest.importorskip("av")

# The suffix, and FFmpeg's container, codec and options.
KINDS = {
    "voice memo": (".m4a", "ipod", "aac", {}),
    "index first": (".m4a", "ipod", "aac", {"movflags": "faststart"}),
    "lossless": (".m4a", "ipod", "alac", {}),
    "fragments": (".mp4", "mp4", "aac", {"movflags": "empty_moov", "frag_duration": "300000"}),
    "webm": (".webm", "webm", "libopus", {}),
    "browser": (".webm", "webm", "libopus", {"live": "1"}),
    "aac": (".aac", "adts", "aac", {}),
    "ogg flac": (".oga", "ogg", "flac", {}),
    "mp2": (".mp2", "mp2", "mp2", {}),
}


def record(folder, kind):
    """One second at 48 kHz: 440 Hz on the left, and 1000 Hz at half its size on the right."""
    suffix, container, codec, options = KINDS[kind]
    tones = [[0.4], [0.2]] * np.sin(2 * np.pi * np.outer([440, 1000], np.arange(48000) / 48000))
    frame = av.AudioFrame.from_ndarray(tones.astype(np.float32), format="fltp", layout="stereo")
    frame.sample_rate, frame.pts = 48000, 0
    with av.open(str(path := folder / f"a{suffix}"), "w", format=container, options=options) as media:
        track = media.add_stream(codec, rate=48000)
        media.mux([*track.encode(frame), *track.encode(None)])
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_a_recording_is_read_whole_and_a_cut_one_refused(tmp_path, kind):
    sound = network.load_sound(path := record(tmp_path, kind))
    assert sound.rate == 48000 and 1000 <= sound.duration < 1050
    amplitudes = np.abs(np.fft.rfft(sound.samples[12000:36000])) / 12000
    assert amplitudes[[220, 500]] == pytest.approx([0.2, 0.1], rel=0.03)
    whole = path.read_bytes()
    for share in (0.013, 0.31, 0.77, 0.993):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(DynalyzeError, match=r"truncated|damaged"):
            network.load_sound(path)


def test_amr_has_160_samples_in_each_frame(tmp_path):
    frames = [b"\x3c" + np.random.default_rng(k).bytes(31) for k in range(50)]
    (path := tmp_path / "a.amr").write_bytes(b"#!AMR\n" + b"".join(frames))
    assert network.load_sound(path).duration == 1000
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(DynalyzeError, match="truncated"):
        network.load_sound(path)


@pytest.mark.parametrize("kind", ["voice memo", "browser"])
def test_the_error_names_the_extra(tmp_path, monkeypatch, kind):
    path = record(tmp_path, kind)
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(DynalyzeError, match=r'a\.\w+ needs av.*pip install "\.\[phone\]"'):
        network.load_sound(path)
