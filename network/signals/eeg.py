"""Measures of continuous EEG: mains hum, epochs, and peaks of the power spectrum."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import signal, special

from network.signals.eeg_sidecars import Event
from network.signals.gamma import GAMMA

NOTCH = 1.0  # Hz to each side of a harmonic
NEAR_MAINS = 2.5  # Hz: where the notch takes more than 5% of the power
_FALSE_ALARMS = 0.01
LEAST_RATIO = 2.0


def hum_frequency(data: NDArray, rate: float) -> float:
    """50 or 60, whichever stands more than three times above its neighbours in most channels; else 0."""
    excerpt = data[: round(120 * rate)]
    frequency, power = signal.welch(excerpt, rate, nperseg=min(round(2 * rate), len(excerpt)), axis=0)

    def ratio(mains: float) -> float:
        away = np.abs(frequency - mains)
        around = np.median(power[(away > 1.5) & (away < 6)], axis=0)
        return float(np.median(power[away.argmin()] / np.maximum(around, 1e-300)))

    best = max((50.0, 60.0), key=ratio)
    return best if ratio(best) > 3 else 0.0


def remove_mains(data: NDArray, rate: float, mains: float) -> NDArray[np.float64]:
    """Notch `mains` Hz and its harmonics, up to the fourth, out of (time, channel) data, with zero phase."""
    lines = [k * mains for k in range(1, 5) if 0 < k * mains < rate / 2 - NOTCH]
    if not lines:
        return data
    notches = [signal.butter(2, (f - NOTCH, f + NOTCH), "bandstop", fs=rate, output="sos") for f in lines]
    reach = min(round(2 * rate), len(data) - 1)
    phase = 2 * np.pi * np.outer(np.arange(-reach, reach + 1) / rate, lines)
    waves = np.hstack([np.cos(phase), np.sin(phase)])
    fitted = reach // 2 + 1
    fit = np.linalg.pinv(np.column_stack([waves[reach:][:fitted], np.ones(fitted), np.arange(fitted)]))[:-2]

    def lead_in(trace: NDArray) -> NDArray:
        # A plain mirror would break the hum's phase, and the notch would ring into the first trial.
        hum = waves @ (fit @ trace[:fitted])
        return (trace[: reach + 1] - hum[reach:])[:0:-1] + hum[:reach]

    cleaned = np.empty(data.shape, order="F")
    for channel, trace in enumerate(data.T):
        padded = np.concatenate([lead_in(trace), trace, lead_in(trace[::-1])[::-1]])
        cleaned[:, channel] = signal.sosfiltfilt(np.vstack(notches), padded, padlen=0)[reach:-reach]
    return cleaned


def epoch_onsets(
    onsets: Sequence[float], offsets: NDArray, rate: float, segments: Sequence[slice], breaks: Sequence[Event]
) -> NDArray[np.int64]:
    """The onsets (s) as samples, less those whose `offsets` (samples) leave a segment or touch a break."""
    samples = np.unique(np.round(np.clip(np.asarray(onsets) * rate, -1e15, 1e15)).astype(np.int64))
    first, last = samples + offsets[0], samples + offsets[-1]
    whole = np.zeros(len(samples), bool)
    for segment in segments:
        whole |= (first >= segment.start) & (last < segment.stop)
    for onset, duration, _ in breaks:
        whole &= (last < onset * rate) | (first > (onset + duration) * rate)
    return samples[whole]


def peak_ratio(spectrum: xr.DataArray, mains: Sequence[float]) -> tuple[xr.DataArray, NDArray]:
    """Power over the mean of the bins 1 to 3 Hz away (at least 2 to 6 bins), and how many those are.

    Bins near a harmonic of `mains` are NaN, and are no one's neighbours.
    """
    frequency = spectrum["frequency"].values
    step = frequency[1] - frequency[0]
    usable = np.ones(len(frequency), bool)
    for line in filter(None, mains):
        usable &= np.abs(frequency - line * np.maximum(np.round(frequency / line), 1)) >= NEAR_MAINS
    away = np.abs(np.arange(-(reach := max(6, round(3 / step))), reach + 1))
    ring = (away >= max(2, round(1 / step))).astype(float)
    count = np.convolve(usable, ring, "same")
    power = spectrum.transpose(..., "frequency")
    around = np.apply_along_axis(np.convolve, -1, power.values * usable, ring, "same")
    with np.errstate(divide="ignore", invalid="ignore"):
        return power.copy(data=np.where(usable, power.values * count / around, np.nan)), count


def spectral_peaks(ratio: xr.DataArray, neighbours: NDArray, trials: xr.DataArray) -> xr.DataArray:
    """Where a `peak_ratio` has a local maximum in the gamma band that chance does not explain.

    An F test on the effective number of `trials`, with Bonferroni's correction over channels and bins.
    """
    frequency = ratio["frequency"]
    searched = (frequency >= GAMMA[0]) & (frequency <= GAMMA[1])
    tests = int(searched.sum()) * ratio.sizes["channel"]
    # Under a Hann window neighbouring bins are correlated, and 35/18 of them count as one.
    independent = xr.DataArray(neighbours * 18 / 35, {"frequency": frequency})
    chance = xr.apply_ufunc(special.fdtrc, 2 * trials, 2 * trials * independent, ratio)
    filled = ratio.fillna(-math.inf)
    highest = (filled >= filled.shift(frequency=1)) & (filled > filled.shift(frequency=-1))
    return highest & searched & (ratio > LEAST_RATIO) & (chance < _FALSE_ALARMS / tests)
