"""Sound pressure at the ear: a sound at a stated level, and noise at its own."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.files import PathLike, user_path
from network.auditory.resampling import resampled
from network.auditory.sound import Sound, load_sound

RATE = 16000  # Hz
THRESHOLD = 20e-6  # Pa: 0 dB SPL
NOISES = ("white", "pink", "speech-shaped")
_LOWEST = 20.0  # Hz: what lies below is not heard, and does not count towards a level


def _rms(samples: NDArray) -> float:
    return math.sqrt(np.einsum("i,i", samples, samples, dtype=np.float64) / len(samples))


def _pascals(level_db: float, name: str) -> float:
    if not -20 <= level_db <= 140:
        raise DynalyzeError(f"{name} must lie between -20 and 140 dB SPL, not {level_db}.")
    return THRESHOLD * 10 ** (level_db / 20)


def _audible(sound: Sound) -> NDArray[np.float64]:
    """The sound at RATE. A recording also loses its offset and drift."""
    # The resampler's phases differ a little in gain, and would turn an offset into a tone.
    offset = np.float32(0 if sound.span else sound.samples.mean(dtype=np.float64))
    centred = sound.samples - offset if abs(offset) > 1e-4 * _rms(sound.samples) else sound.samples
    samples = resampled(centred, sound.rate, RATE).astype(np.float64)
    if sound.span is None:
        sections = signal.butter(2, _LOWEST, "highpass", fs=RATE, output="sos")
        samples -= samples[: RATE // 20].mean()
        samples = signal.sosfilt(sections, samples)
    if _rms(samples) < 0.003 * _rms(centred):
        raise DynalyzeError(f"{sound.name} is silent between {_LOWEST:g} and {RATE // 2} Hz.")
    return samples


def pressure(sound: Sound, level_db: float) -> NDArray[np.float64]:
    """The sound in Pa at RATE, with an RMS of `level_db` dB SPL."""
    target = _pascals(level_db, "The sound's level")
    samples = _audible(sound)
    onset, offset = sound.span or (0.0, sound.duration)
    samples *= target / _rms(samples[round(onset * RATE / 1000) : round(offset * RATE / 1000)])
    return samples


def resolve_noise(noise: str | PathLike | Sound) -> str | Sound:
    """One of NOISES, or the recording that the argument names."""
    if isinstance(noise, Sound) or (isinstance(noise, str) and noise in NOISES):
        return noise
    if isinstance(noise, str) and not user_path(noise).suffix and not user_path(noise).exists():
        raise DynalyzeError(f"{noise!r} is neither a kind of noise nor a file.{suggestion(noise, NOISES)}")
    return load_sound(noise)


def masker(noise: str | Sound, level_db: float, length: int, seed: int, sound: Sound) -> NDArray[np.float64]:
    """`length` samples of noise in Pa at RATE, to go with `sound`. A recording loops from a seeded start."""
    target = _pascals(level_db, "The noise level")
    random = np.random.default_rng(seed)
    if isinstance(noise, Sound):
        recording = _audible(noise)
        spare = len(recording) - length
        start = random.integers(spare + 1 if spare >= 0 else len(recording))
        samples = np.resize(np.roll(recording, -start), length)
        if _rms(samples) < 1e-3 * _rms(recording):
            raise DynalyzeError(f"{noise.name} is silent in the stretch that seed {seed} picks.")
    elif noise == "white":
        samples = random.standard_normal(length)
    else:
        taps = np.fft.fftshift(np.fft.irfft(np.sqrt(_spectrum(noise, sound))))
        taps *= signal.get_window("hann", len(taps))
        white = random.standard_normal(length + len(taps) - 1, dtype=np.float32)
        samples = signal.oaconvolve(white, taps.astype(np.float32), "valid").astype(np.float64)
    samples *= target / _rms(samples)
    return samples


def _spectrum(noise: str, sound: Sound) -> NDArray[np.float64]:
    """Power on a uniform grid from 0 to RATE/2."""
    if noise == "pink":
        frequency = np.fft.rfftfreq(8192, 1 / RATE)
        return np.where(frequency >= _LOWEST, 1 / np.maximum(frequency, _LOWEST), 0.0)
    # A tone has no speech spectrum to lend, so stimuli take that of the embedded clip.
    speech = _audible(sound if sound.span is None else load_sound())
    pieces = np.array_split(speech, math.ceil(len(speech) / (20 * RATE)))
    return np.mean([signal.welch(piece, nperseg=256, detrend=False)[1] for piece in pieces], axis=0)
