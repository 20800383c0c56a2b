"""The thalamic drive x' of Feng and Li (2025), Eqs. 1 to 3, and the stages before it for plotting."""

import math
import warnings
from numbers import Integral, Real

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dynalyze.errors import DynalyzeError, DynalyzeWarning, suggestion
from dynalyze.files import PathLike
from network.auditory import cochlea, levels
from network.auditory.sound import Sound, load_sound

SPEECH_DB = 65.0
_ENVELOPES = {"contour": cochlea.contour, "level": cochlea.level}
_SCALES = ("clean", "axis", "each")

Source = Sound | PathLike | None
Noise = str | PathLike | Sound


def _as_sound(sound: Source) -> Sound:
    if isinstance(sound, np.ndarray | list | tuple):
        raise DynalyzeError("Samples need their rate: pass network.auditory.sound.Sound(samples, rate).")
    return sound if isinstance(sound, Sound) else load_sound(sound)


def _pressures(
    sound: Sound, noise_db: float | None, seed: int, level_db: float, noise: Noise
) -> tuple[NDArray, NDArray, dict[str, str | float]]:
    """The clean pressure, the mixture, and the settings as attributes."""
    if not isinstance(seed, Integral) or seed < 0:
        raise DynalyzeError(f"The seed must be a whole number, 0 or more, not {seed!r}.")
    kind = levels.resolve_noise(noise)
    clean = levels.pressure(sound, level_db)
    settings: dict[str, str | float] = {
        "sound": sound.name,
        "synthetic": int(sound.synthetic),
        "level_db": float(level_db),
        "noise": "none",
    }
    if sound.span:
        settings |= {"onset": sound.span[0], "offset": sound.span[1]}
    if noise_db is None:
        return clean, clean, settings
    mixed = levels.masker(kind, noise_db, len(clean), seed, sound)
    mixed += clean
    name = kind if isinstance(kind, str) else kind.name
    return clean, mixed, settings | {"noise": name, "noise_db": float(noise_db), "noise_seed": int(seed)}


def _time(count: int, step: float) -> tuple[str, NDArray, dict[str, str]]:
    return "time", np.arange(count) * step, {"units": "ms"}


def waveform(
    sound: Source,
    noise_db: float | None = None,
    seed: int = 0,
    *,
    level_db: float = SPEECH_DB,
    noise: Noise = "white",
) -> xr.DataArray:
    """The pressure in Pa, at 16 kHz, that `thalamic_drive` analyses when given the same arguments."""
    _, mixed, settings = _pressures(_as_sound(sound), noise_db, seed, level_db, noise)
    time = _time(len(mixed), 1000 / levels.RATE)
    return xr.DataArray(mixed, [time], name="pressure", attrs={"units": "Pa", **settings})


def cochleagram(
    sound: Source,
    noise_db: float | None = None,
    seed: int = 0,
    *,
    level_db: float = SPEECH_DB,
    noise: Noise = "white",
    max_frames: int = 20_000,
) -> xr.DataArray:
    """Power in dB SPL over (time, frequency): a frame per ms, thinned evenly to at most `max_frames`."""
    if max_frames < 1:
        raise DynalyzeError(f"max_frames must be 1 or more, not {max_frames}.")
    _, mixed, settings = _pressures(_as_sound(sound), noise_db, seed, level_db, noise)
    stride = math.ceil(cochlea.frame_count(mixed) / max_frames)
    power = np.concatenate(list(cochlea.power_blocks(mixed, stride)))
    decibels = (10 * np.log10(np.maximum(power, 1e-4))).astype(np.float32)
    axes = [_time(len(power), float(stride)), ("frequency", cochlea.FREQUENCIES, {"units": "Hz"})]
    return xr.DataArray(decibels, axes, name="cochleagram", attrs={"units": "dB SPL", **settings})


def thalamic_drive(
    sound: Source,
    noise_db: float | None = None,
    seed: int = 0,
    *,
    level_db: float = SPEECH_DB,
    noise: Noise = "white",
    envelope: str = "contour",
    normalise: str | float | None = None,
) -> xr.DataArray:
    """The normalised envelope x', from 0 to 1, over `time` in steps of 1 ms.

    Args:
        sound: A Sound or a file.
        noise_db: The noise's level in dB SPL; None for the clean sound.
        seed: Of the noise.
        level_db: The sound's RMS level in dB SPL.
        noise: "white", "pink", "speech-shaped", a file or a Sound.
        envelope: "contour", the upper frequency edge of the high-power regions, or "level", which
            follows clicks and fast modulation.
        normalise: What maps to 1. "clean": the clean sound's maximum. "axis": the top of the frequency
            axis. A number: that value, such as another drive's `attrs["scale"]`. "each": this envelope's
            own range, which is Eq. 3 as printed. Default: "axis" for the contour of a generated stimulus,
            otherwise "clean".
    """
    sound = _as_sound(sound)
    if envelope not in _ENVELOPES:
        raise DynalyzeError(f"Unknown envelope {envelope!r}.{suggestion(envelope, _ENVELOPES)}")
    if normalise is None:
        normalise = "axis" if sound.span and envelope == "contour" else "clean"
    if normalise not in _SCALES and not (isinstance(normalise, Real) and 0 < float(normalise) < math.inf):
        raise DynalyzeError(f"normalise takes 'clean', 'axis', 'each' or a number over 0, not {normalise!r}.")
    if normalise == "axis" and envelope == "level":
        raise DynalyzeError("The level envelope has no frequency axis. Normalise by 'clean' or a number.")

    clean, mixed, settings = _pressures(sound, noise_db, seed, level_db, noise)
    x = _ENVELOPES[envelope](mixed)
    if normalise == "each":
        x = x - x.min()
        scale = x.max()
    elif normalise == "clean":
        scale = (x if mixed is clean else _ENVELOPES[envelope](clean)).max()
    else:
        scale = float(cochlea.erb_number(levels.RATE / 2) if normalise == "axis" else normalise)
    if scale < 1e-9:
        remedy = "Raise level_db, or use envelope='level' for clicks and noise"
        warnings.warn(
            f"The {envelope} of {sound.name} is flat, so the drive is 0. {remedy}.", DynalyzeWarning, 2
        )
        x = np.zeros_like(x)
    else:
        x = x / scale
    if (over := np.mean(x > 1.05)) > 0.01:
        message = f"The envelope passes its scale {over:.0%} of the time and is cut at 1. See normalise=."
        warnings.warn(message, DynalyzeWarning, 2)
    settings |= {"envelope": envelope, "normalise": str(normalise), "scale": float(scale)}
    attributes = {"long_name": "thalamic drive", "units": "1", **settings}
    return xr.DataArray(np.minimum(x, 1.0), [_time(len(x), 1.0)], name="drive", attrs=attributes)
