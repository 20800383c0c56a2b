"""From sound pressure to an envelope, one value per ms (Feng and Li 2025, Eqs. 1 and 2).

Everything here sees the mixture alone, and works in blocks so that memory stays small.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, ndimage, signal

from network.auditory.levels import RATE, THRESHOLD

HOP = RATE // 1000
_WINDOW = signal.get_window("hann", 16 * HOP)
_SMOOTHING = 15  # frames
_BLOCK = 4000  # frames
_FLOOR_FRAMES = 60_000  # a longer sound gives its noise floor from evenly spaced frames
_BINS = np.fft.rfftfreq(len(_WINDOW), 1 / RATE)
_HEARD = _BINS >= 80
FREQUENCIES = _BINS[_HEARD]

_AUDIBLE_DB, _MARGIN_DB = 25.0, 12.0
_CHANNELS, _COMPRESSION, _FASTEST = 32, 0.3, 250.0


def erb_number(frequency: ArrayLike) -> NDArray[np.float64]:
    """Place on the cochlea, in auditory bandwidths from its apex (Glasberg and Moore 1990)."""
    return 21.4 * np.log10(1 + 0.00437 * np.asarray(frequency, dtype=float))


def frame_count(pressure: NDArray) -> int:
    """One frame for each ms that the sound begins."""
    return math.ceil(len(pressure) / HOP)


def power_blocks(pressure: NDArray, stride: int = 1) -> Iterator[NDArray[np.float64]]:
    """Smoothed power (frame, frequency) relative to 0 dB SPL. A tone shows its own level in its bin."""
    count, reach = frame_count(pressure), _SMOOTHING // 2
    # A window that hung over an end would see a step and splatter it, so the end frames are repeated.
    frames = np.lib.stride_tricks.sliding_window_view(pressure, len(_WINDOW))
    window = _WINDOW * math.sqrt(2) / (_WINDOW.sum() * THRESHOLD)
    for start in range(0, count, _BLOCK):
        centres = np.arange(start - reach, min(start + _BLOCK, count) + reach) * HOP
        spectrum = fft.rfft(frames[np.clip(centres - len(window) // 2, 0, len(frames) - 1)] * window)
        power = (spectrum.real**2 + spectrum.imag**2)[:, _HEARD]
        smooth = ndimage.uniform_filter1d(power, _SMOOTHING, axis=0)[reach:-reach]
        yield np.maximum(smooth[-start % stride :: stride], 0)


def contour(pressure: NDArray) -> NDArray[np.float64]:
    """The upper edge of the high-power regions, as an ERB number; 0 where there is none."""
    stride = math.ceil(frame_count(pressure) / _FLOOR_FRAMES)
    floor = np.percentile(np.concatenate(list(power_blocks(pressure, stride))), 10, axis=0)
    # The median across bands lets a steady tone stand above its own floor.
    floor = ndimage.median_filter(floor, 15, mode="reflect")
    margin = 10 ** (_MARGIN_DB / 10)
    needed = np.maximum(margin * floor, 10 ** (_AUDIBLE_DB / 10))
    places = erb_number(FREQUENCIES)
    edges = []
    for power in power_blocks(pressure):
        high = (power > needed) & (power > margin * np.median(power, axis=1, keepdims=True))
        edges.append((high * places).max(axis=1))
    return ndimage.gaussian_filter1d(np.concatenate(edges), 5.0, mode="nearest")


def level(pressure: NDArray) -> NDArray[np.float64]:
    """The sum over a gammatone bank of each channel's compressed magnitude; 0 in silence."""
    thinning = 4
    total = np.zeros(math.ceil(len(pressure) / thinning))
    for place in np.linspace(erb_number(80), erb_number(7000), _CHANNELS):
        centre = (10 ** (place / 21.4) - 1) / 0.00437
        bandwidth = 1.019 * 24.7 * (1 + 0.00437 * centre)
        # Four equal complex poles: the magnitude of the output is rectified, with no carrier left in it.
        pole = np.exp(2 * np.pi * (1j * centre - bandwidth) / RATE)
        sections = np.array([[(1 - abs(pole)) ** 2, 0, 0, 1, -2 * pole, pole**2]] * 2)
        state = np.zeros((2, 2), complex)
        for start in range(0, len(pressure), _BLOCK * HOP):
            # The tiny offset keeps the decay in silence out of the slow subnormal numbers.
            block = pressure[start : start + _BLOCK * HOP] / THRESHOLD + 1e-30
            output, state = signal.sosfilt(sections, block, zi=state)
            power = 2 * np.abs(output[::thinning]) ** 2
            total[start // thinning :][: len(power)] += (1 + power) ** (_COMPRESSION / 2) - 1
    low_pass = signal.butter(4, _FASTEST, fs=RATE / thinning, output="sos")
    return np.maximum(signal.sosfiltfilt(low_pass, total)[:: HOP // thinning], 0)
