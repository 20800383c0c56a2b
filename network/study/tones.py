"""Pure tones against noise: Fig. 5 of Feng and Li (2025)."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from scipy.signal.windows import tukey

from network.auditory.levels import RATE, masker, resolve_noise
from network.auditory.sound import Sound
from network.auditory.stimuli import tone
from network.auditory.thalamus import SPEECH_DB, Noise
from network.study.hearing import hear
from network.study.responses import Sweeping, responses, rising, seed_list
from network.study.settings import Cortex, cortex_attrs

FREQUENCIES = (200, 400, 600, 800, 1000)
NOISE = "noise"
_SILENCE, _RAMP = 150.0, 5.0  # ms


def _noise_burst(noise: str | Sound, like: Sound, duration: float, seed: int) -> Sound:
    length = round(duration * RATE / 1000)
    samples = masker(noise, SPEECH_DB, length, seed, like) * tukey(length, 2 * _RAMP / duration)
    return Sound(np.pad(samples, round(_SILENCE * RATE / 1000)), RATE, NOISE, True, like.span)


def tone_series(
    frequencies: Iterable[float] = FREQUENCIES,
    *,
    duration: float = 500.0,
    noise: Noise = "white",
    level_db: float = SPEECH_DB,
    cortex: Cortex | None = None,
    seed: int = 0,
    seeds: int = 3,
    sweeping: Sweeping | None = None,
) -> xr.Dataset:
    """Fig. 5: the measures over (sound, seed), for each tone and then one burst of noise at the same level.

    Each lasts `duration` ms, with silence around it. The coordinate `frequency` is NaN for the noise.
    """
    settings, kind, axis = cortex_attrs(cortex), resolve_noise(noise), rising(frequencies, "frequencies")
    grid = {"seed": seed_list(seed, seeds)}
    sounds = {f"{f:.12g} Hz": tone(f, duration, ramp=_RAMP, before=_SILENCE, after=_SILENCE) for f in axis}
    sounds[NOISE] = _noise_burst(kind, next(iter(sounds.values())), duration, seed)
    heard = {name: hear(sound, level_db) for name, sound in sounds.items()}
    data = responses(heard, grid, cortex, sweeping, curves=True).drop_vars("lfp")
    return data.assign_coords(frequency=("sound", [*axis, np.nan], {"units": "Hz"})).assign_attrs(
        level_db=float(level_db),
        noise=kind if isinstance(kind, str) else kind.name,
        onset=_SILENCE,
        offset=_SILENCE + duration,
        **settings,
    )
