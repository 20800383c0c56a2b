"""Change a sound's sample rate, at a cost that does not depend on the factors of the rates."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import signal

_REACH = 40  # zero crossings of the filter to each side
_MOST_PHASES = 2048  # between two of them: linear interpolation is then good to single precision


def _low_pass(phases: int) -> NDArray[np.float64]:
    # SciPy's default filter fades from 7 kHz at 16 kHz, which would lower the contour of every fricative.
    return signal.firwin(2 * _REACH * phases + 1, 1 / phases, window=("kaiser", 7.0))


def _phase_by_phase(samples: NDArray[np.float32], up: int, down: int) -> NDArray[np.float32]:
    """As `resample_poly`, but each phase's taps are read off one short table when they are needed."""
    spacing = max(1, down / up)  # of the zero crossings, in samples
    table = _low_pass(_MOST_PHASES) * _MOST_PHASES / spacing
    places = np.linspace(-_REACH, _REACH, len(table)) * spacing
    reach = math.ceil(_REACH * spacing)
    lags = np.arange(-reach, reach + 1)
    windows = sliding_window_view(np.pad(samples, reach, "edge"), len(lags))
    result = np.empty(-(-len(samples) * up // down), np.float32)
    for phase in range(min(up, len(result))):
        first, rest = divmod(phase * down, up)
        taps = np.interp(lags - rest / up, places, table, left=0, right=0)
        result[phase::up] = windows[first::down] @ taps.astype(np.float32)
    return result


def resampled(samples: NDArray[np.float32], rate: int, new_rate: int) -> NDArray[np.float32]:
    """With the first and the last value held beyond the ends."""
    if rate == new_rate:
        return samples
    up, down = (each // math.gcd(rate, new_rate) for each in (new_rate, rate))
    if max(up, down) > _MOST_PHASES:
        return _phase_by_phase(samples, up, down)
    taps = _low_pass(max(up, down)).astype(np.float32)
    return signal.resample_poly(samples, up, down, window=taps, padtype="edge")
