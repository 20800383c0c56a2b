"""Currents for the PL-LIF neuron, in nA over ms."""

import math
from dataclasses import dataclass

import numpy as np

from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike
from dynalyze.integration.inputs import Array, Input
from dynalyze.integration.simulation import positive

MAX_PULSES = 100_000


@dataclass(frozen=True, eq=False)
class Stimulus:
    """A `current` for `dz.simulate`, and the rhythm that spikes are measured against.

    The rhythm has `frequency` Hz, and one of its cycles starts at `origin` ms.
    """

    name: str
    current: Input
    duration: float
    frequency: float
    origin: float = 0.0


def _finite(value: float, what: str, least: float = -math.inf) -> float:
    if not (math.isfinite(value) and value >= least):
        bound = f", {least:g} or more" if least > -math.inf else ""
        raise DynalyzeError(f"The {what} must be a finite number{bound}, not {value}.")
    return float(value)


def sinusoidal_burst(
    frequency: float = 150,
    amplitude: float = 20,
    duration: float = 300,
    *,
    offset: float = 2,
    onset: float = 50,
    length: float = 100,
) -> Stimulus:
    """offset + amplitude·sin, for `length` ms from `onset`, and 0 elsewhere. The defaults are the slides'."""
    frequency, duration = positive(frequency, "The frequency"), positive(duration, "The duration")
    onset, length = _finite(onset, "onset", 0), positive(length, "The burst's length")
    if onset >= duration:
        raise DynalyzeError(f"The burst starts at {onset:g} ms, and the run is over by {duration:g} ms.")
    wave = f"{_finite(amplitude, 'amplitude')}*sin(2*pi*{frequency}*(t - {onset})/1000)"
    current = f"(t >= {onset})*(t < {onset + length})*({_finite(offset, 'offset')} + {wave})"
    return Stimulus(f"{frequency:g} Hz burst", current, duration, frequency, onset)


def _pulses(onsets: Array, width: float, amplitude: float, duration: float) -> tuple[Array, Array]:
    """Samples with a jump at each edge. Pulses that overlap add up."""
    edges = np.unique(np.concatenate([[0.0, duration], onsets, onsets + width]).clip(0, duration))
    middles = (edges[:-1] + edges[1:]) / 2
    active = np.sort(onsets).searchsorted(middles) - np.sort(onsets + width).searchsorted(middles)
    is_long = np.diff(edges) > 1e-11 * duration  # pulses that abut may miss each other by rounding
    edges = np.append(edges[:-1][is_long], duration)
    return np.repeat(edges, 2)[1:-1], np.repeat(amplitude * active[is_long], 2)


def pulse_train(
    frequency: float = 5,
    amplitude: float = 3,
    duration: float = 2000,
    *,
    width: float | None = None,
    jitter: float = 0,
    seed: int = 0,
) -> Stimulus:
    """Square pulses from t = 0, each `width` ms long: by default half a cycle.

    With `jitter`, each pulse is moved from its beat by its own Gaussian amount, of that SD in ms.
    """
    period, duration = 1000 / positive(frequency, "The frequency"), positive(duration, "The duration")
    if duration / period > MAX_PULSES:
        raise DynalyzeError(f"The train has more than the limit of {MAX_PULSES:,} pulses.")
    width = period / 2 if width is None else positive(width, "The pulses' width")
    onsets = np.arange(0, duration, period, dtype=np.float64)
    onsets += np.random.default_rng(seed).normal(0, _finite(jitter, "jitter", 0), len(onsets))
    name = f"{frequency:g} Hz pulses" + (f", {jitter:g} ms jitter" if jitter else "")
    return Stimulus(
        name, _pulses(onsets, width, _finite(amplitude, "amplitude"), duration), duration, frequency
    )


def sound_envelope(
    path: PathLike | None = None, amplitude: float = 5, frequency: float | None = None
) -> Stimulus:
    """The level envelope of a sound file, with a peak of `amplitude`. None gives a clip of synthetic speech.

    Unless `frequency` is given, the rhythm is the envelope's strongest component from 2 to 12 Hz. Its cycles
    start where that component rises through zero.
    """
    from network.auditory.thalamus import thalamic_drive

    drive = thalamic_drive(path, envelope="level")
    times, level = drive["time"].values, drive.values
    if frequency is None:
        count = max(4 * len(level), 20_000)
        axis = np.fft.rfftfreq(count, (times[1] - times[0]) / 1000)
        power = np.abs(np.fft.rfft(level - level.mean(), count))
        frequency = float(axis[np.where((axis >= 2) & (axis <= 12), power, -1).argmax()])
    omega = 2 * np.pi * positive(frequency, "The frequency") / 1000
    crest = np.angle((level - level.mean()) @ np.exp(1j * omega * times))
    origin = float((crest - np.pi / 2) % (2 * np.pi) / omega)
    current = (times, _finite(amplitude, "amplitude") * level)
    return Stimulus(f"envelope of {drive.attrs['sound']}", current, float(times[-1]), frequency, origin)
