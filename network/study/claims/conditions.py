"""The runs that the claims about speech share."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from dynalyze.errors import DynalyzeError
from network.auditory.levels import resolve_noise
from network.auditory.sound import Sound
from network.auditory.thalamus import Noise, Source
from network.study.hearing import Hearing, hear
from network.study.responses import Grid, Sweeping, responses
from network.study.settings import Cortex

# The conditions that the paper's claims name: dB SPL, and g_E in mS/cm².
QUIET, KNEE, MASKING, LOUD = 20.0, 40.0, 60.0, 70.0
BASE, MIDWAY, RAISED = 0.1, 0.3, 0.6
LARGER = (0.8, 1.0)

_SUFFIXES = (".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff")


def recordings(
    sounds: Source | Iterable[Source], level_db: float, noise: Noise, envelope: str = "contour"
) -> dict[str, Hearing]:
    """Each sound by its name. A folder stands for the sound files in it, and none for the embedded clip."""
    given = [sounds] if isinstance(sounds, str) or not isinstance(sounds, Iterable) else list(sounds)
    masker = resolve_noise(noise)
    found: dict[str, Hearing] = {}
    for entry in given or [None]:
        members: Sequence[Source] = [entry]
        if entry is not None and not isinstance(entry, Sound) and Path(entry).is_dir():
            files = sorted(file for file in Path(entry).iterdir() if not file.name.startswith("."))
            if not (members := [file for file in files if file.suffix.lower() in _SUFFIXES]):
                raise DynalyzeError(f"The folder {entry} holds no sound file ({', '.join(_SUFFIXES)}).")
        for member in members:
            hearing = hear(member, level_db, masker, envelope)
            name = hearing.sound.name
            for earlier, other in found.items():
                if np.array_equal(other.sound.samples, hearing.sound.samples):
                    raise DynalyzeError(f"{name} is the same sound as {earlier}, and would count twice.")
            found[f"{name} ({len(found) + 1})" if name in found else name] = hearing
    return found


def label(noise_db: float | None, g_E: float = BASE) -> str:
    """The name of a condition."""
    return f"{'clean' if noise_db is None else f'{noise_db:g} dB'}, g_E={g_E:g}"


def speech_conditions(
    sounds: Mapping[str, Hearing],
    weights: Sequence[str],
    seeds: Sequence[int],
    cortex: Cortex,
    sweeping: Sweeping,
    raised: Sequence[float] = (MIDWAY, RAISED, *LARGER),
) -> xr.Dataset:
    """The measures over (condition, sound, weights, seed): rising noise, and then rising g_E in noise."""
    levels = (None, QUIET, KNEE, MASKING, LOUD)
    share = len(levels) / (len(levels) + len(raised))
    conditions = {}
    for noises, conductances, stage in ((levels, (BASE,), (0, share)), ((MASKING,), raised, (share, 1))):
        grid: Grid = {"weights": weights, "noise_db": noises, "g_E": conductances, "seed": seeds}
        result = responses(sounds, grid, cortex, sweeping.part(*stage))
        for row, column in np.ndindex(len(noises), len(conductances)):
            conditions[label(noises[row], conductances[column])] = result.isel(noise_db=row, g_E=column)
    joined = xr.concat(list(conditions.values()), "condition", coords=["noise_db", "g_E"], join="outer")
    return joined.assign_coords(condition=list(conditions))
