"""A Butterworth band-pass filter made digital by impulse invariance (Feng and Li 2025, Eq. 14)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynalyze.errors import DynalyzeError

ORDER = 4
_LONGEST_KERNEL = 20_000_000


@dataclass(frozen=True)
class BandPass:
    """H(z) = Σ residues / (1 - poles/z), at `design_rate` Hz, for a signal sampled at `rate` Hz.

    Impulse invariance gives this parallel form directly, and it stays well conditioned at any rate.
    """

    poles: NDArray[np.complex128]
    residues: NDArray[np.complex128]
    rate: float
    design_rate: float

    def response(self, frequency: ArrayLike) -> NDArray[np.complex128]:
        """The gain of one pass at each frequency in Hz."""
        delay = np.exp(-2j * np.pi * np.asarray(frequency) / self.design_rate)
        return np.sum([r / (1 - p * delay) for r, p in zip(self.residues, self.poles, strict=True)], axis=0)

    def zero_phase_kernel(self) -> NDArray[np.float64]:
        """An impulse filtered forwards and backwards, at `rate`, until it has decayed by 1e-9."""
        decay = -math.log(np.abs(self.poles).max()) * self.design_rate / self.rate
        reach = math.ceil(math.log(1e9) / decay)
        if reach > _LONGEST_KERNEL:
            raise DynalyzeError(f"The band is too narrow for a signal at {self.rate:g} Hz. Is dt in ms?")
        gain = np.abs(self.response(np.fft.rfftfreq(4 * reach, 1 / self.rate))) ** 2
        kernel = np.roll(np.fft.irfft(gain), reach)[: 2 * reach + 1]
        return kernel - kernel.mean()


def band_pass(band: tuple[float, float], rate: float) -> BandPass:
    """Design for `band` in Hz, at a multiple of `rate` that is ten times the upper edge or more.

    Impulse invariance folds the analogue response about half the design rate, so that must lie far out.
    """
    low, high = band
    if not 0 < low < high < math.inf:
        raise DynalyzeError(f"A band is (low, high) in Hz with 0 < low < high, not {band}.")
    if high >= rate / 2:
        raise DynalyzeError(
            f"A signal sampled at {rate:g} Hz holds nothing from {rate / 2:g} Hz up, "
            f"so it cannot show the band {low:g} to {high:g} Hz."
        )
    design_rate = rate * math.ceil(10 * high / rate - 1e-9)
    width, centre_squared = 2 * np.pi * (high - low), (2 * np.pi) ** 2 * low * high
    # The low-pass prototype's poles, each split in two by s -> (s² + centre²) / (width·s).
    half = width / 2 * np.exp(1j * np.pi * (2 * np.arange(ORDER) + ORDER + 1) / (2 * ORDER))
    poles = np.concatenate([half + sign * np.sqrt(half**2 - centre_squared) for sign in (1, -1)])
    gaps = poles[:, None] - poles + np.eye(len(poles))
    residues = (width * poles) ** ORDER / gaps.prod(axis=1)
    return BandPass(np.exp(poles / design_rate), residues / design_rate, rate, design_rate)
