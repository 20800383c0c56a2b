"""The sounds of an EEG experiment's conditions, and the model's GBO in answer to them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import network
from dynalyze.errors import DynalyzeError
from network.auditory import stimuli
from network.auditory.sound import Sound, load_sound
from network.auditory.thalamus import SPEECH_DB, thalamic_drive
from network.signals.gamma import gbo

_BRIEF = 60.0  # ms, for events that give no duration
_MARGIN = 100.0  # ms: keeps the filter's edges out of the epoch


class Stimulus(NamedTuple):
    """A sound with no silence around it, the envelope that suits it, and its level in dB SPL."""

    sound: Sound
    envelope: str
    level_db: float = SPEECH_DB


def parse_stimulus(text: str, duration: float) -> Stimulus:
    """Read tone:HZ, noise, am:RATE[:CARRIER], clicks:RATE or a file's path. `duration` is in ms, or 0."""
    if Path(text).is_file():
        return Stimulus(load_sound(text), "contour")
    kind, *words = text.split(":")
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        kind, numbers = "", []
    duration = duration or _BRIEF
    match kind, numbers:
        case "tone", [frequency]:
            return Stimulus(stimuli.tone(frequency, duration), "contour")
        case "noise", []:
            return Stimulus(stimuli.white_noise(duration), "contour")
        case "clicks", [rate]:
            return Stimulus(stimuli.click_train(rate, duration), "level")
        case "am", [rate]:
            return Stimulus(stimuli.am_tone(rate, duration), "level")
        case "am", [rate, carrier]:
            return Stimulus(stimuli.am_tone(rate, duration, carrier=carrier), "level")
    raise DynalyzeError(
        f"A stimulus is tone:HZ, noise, am:RATE[:CARRIER], clicks:RATE or a file, not {text!r}."
    )


def known_stimuli(description: Mapping[str, Any]) -> dict[str, Stimulus]:
    """By condition, for the public data sets that are recognised from their dataset_description.json."""
    if "ds003061" in str(description.get("DatasetDOI")):
        sounds = {"standard": "tone:500", "oddball": "tone:1000", "noise": "noise"}
        return {name: parse_stimulus(text, 60)._replace(level_db=76) for name, text in sounds.items()}
    if description.get("Name") == "Auditory steady-state responses recorded with a Muse headband":
        return {"am45": parse_stimulus("am:45:900", 3000), "am40": parse_stimulus("am:40.018:770", 3000)}
    return {}


def model_gbo(stimulus: Stimulus, time: np.ndarray, seed: int) -> xr.DataArray:
    """Over (source, time), at these times in ms from the sound's onset."""
    sound = stimulus.sound
    before = math.ceil(max(-time[0], 0) + _MARGIN)
    after = max(time[-1] + _MARGIN - sound.duration, 0)
    padding = (round(before * sound.rate / 1000), math.ceil(after * sound.rate / 1000))
    padded = replace(sound, samples=np.pad(sound.samples, padding), span=(before, before + sound.duration))
    scale = None if sound.span else "clean"
    drive = thalamic_drive(padded, level_db=stimulus.level_db, envelope=stimulus.envelope, normalise=scale)
    run = network.auditory_cortex().run(
        drive.sel(time=slice(before + time[-1] + _MARGIN)), seed=seed, variables=["v"]
    )
    curves = {source: gbo(run, source=source) for source in ("cells", "lfp")}
    values = [np.interp(time + before, curve["time"], curve) for curve in curves.values()]
    return xr.DataArray(values, {"source": list(curves), "time": time})
