"""Laboratory sounds. Times are in ms; `before` and `after` add silence, which the level leaves out."""

import math

import numpy as np
from numpy.typing import NDArray

from dynalyze.errors import DynalyzeError
from network.auditory.levels import RATE
from network.auditory.sound import Sound

_LONGEST = 3_600_000.0  # ms


def _require(name: str, value: float, low: float, high: float, unit: str) -> None:
    if not low <= value <= high:
        raise DynalyzeError(f"The {name} must lie between {low:g} and {high:g}{unit}, not {value}.")


def _seconds(duration: float) -> NDArray[np.float64]:
    _require("duration", duration, 1, _LONGEST, " ms")
    return np.arange(round(duration * RATE / 1000)) / RATE


def _carrier(frequency: float, duration: float) -> NDArray[np.float64]:
    _require("frequency", frequency, 20, RATE / 2 - 100, " Hz")
    return np.sin(2 * np.pi * frequency * _seconds(duration))


def _stimulus(samples: NDArray, name: str, ramp: float, before: float, after: float) -> Sound:
    duration = 1000 * len(samples) / RATE
    _require("ramp", ramp, 0, duration / 2, " ms")
    _require("silence before", before, 0, _LONGEST, " ms")
    _require("silence after", after, 0, _LONGEST, " ms")
    rise, lead, tail = (round(time * RATE / 1000) for time in (ramp, before, after))
    if rise:
        gate = np.sin(np.pi / 2 * (np.arange(rise) + 0.5) / rise) ** 2
        samples[:rise] *= gate
        samples[-rise:] *= gate[::-1]
    span = (float(before), before + duration)
    return Sound(np.pad(samples, (lead, tail)), RATE, name, synthetic=True, span=span)


def tone(
    frequency: float, duration: float = 1000, *, ramp: float = 5, before: float = 0, after: float = 0
) -> Sound:
    """A pure tone of `frequency` Hz, with raised-cosine ramps."""
    return _stimulus(_carrier(frequency, duration), f"{frequency:g} Hz tone", ramp, before, after)


def white_noise(
    duration: float = 1000, *, seed: int = 0, ramp: float = 5, before: float = 0, after: float = 0
) -> Sound:
    """Gaussian noise up to 8 kHz, independent of the masking noise that has the same seed."""
    _require("seed", seed, 0, math.inf, "")
    samples = np.random.default_rng([seed, 1]).standard_normal(len(_seconds(duration)))
    return _stimulus(samples, "white noise", ramp, before, after)


def click_train(rate: float, duration: float = 1000, *, before: float = 0, after: float = 0) -> Sound:
    """`rate` clicks a second, each of one sample (62.5 µs), the first at the onset."""
    _require("click rate", rate, 0.01, 2000, " Hz")
    samples = np.zeros_like(_seconds(duration))
    clicks = np.round(np.arange(math.ceil(rate * duration / 1000)) * RATE / rate).astype(int)
    samples[clicks[clicks < len(samples)]] = 1
    return _stimulus(samples, f"{rate:g} Hz click train", 0, before, after)


def am_tone(
    rate: float,
    duration: float = 1000,
    *,
    carrier: float = 1000,
    depth: float = 1,
    ramp: float = 5,
    before: float = 0,
    after: float = 0,
) -> Sound:
    """A tone of `carrier` Hz whose amplitude is 1 - depth·cos(2π·rate·t)."""
    samples = _carrier(carrier, duration)
    _require("modulation rate", rate, 0.01, min(carrier, RATE / 2 - carrier), " Hz")
    _require("modulation depth", depth, 0, 1, "")
    samples *= 1 - depth * np.cos(2 * np.pi * rate * _seconds(duration))
    return _stimulus(samples, f"{carrier:g} Hz tone modulated at {rate:g} Hz", ramp, before, after)
