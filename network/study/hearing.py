"""A sound as an experiment presents it: at one level, in one kind of noise, on one scale."""

import warnings
from dataclasses import dataclass

import xarray as xr

from dynalyze.errors import DynalyzeError, DynalyzeWarning
from network.auditory.cochlea import erb_number
from network.auditory.levels import resolve_noise
from network.auditory.sound import Sound, load_sound
from network.auditory.thalamus import SPEECH_DB, Noise, Source, thalamic_drive

SHORTEST = 250.0  # ms: the GBO's first and last 100 ms depend on how its ends are padded
_LOWEST_TOP = 1000.0  # Hz


@dataclass(frozen=True, eq=False)
class Hearing:
    """`scale` is the envelope's value at a drive of 1, the same at every noise level."""

    sound: Sound
    level_db: float
    noise: str | Sound
    envelope: str
    scale: float

    def drive(self, noise_db: float | None, seed: int) -> xr.DataArray:
        """The thalamic drive in this much noise."""
        return thalamic_drive(
            self.sound,
            noise_db,
            seed,
            level_db=self.level_db,
            noise=self.noise,
            envelope=self.envelope,
            normalise=self.scale,
        )

    @property
    def attrs(self) -> dict[str, str | float]:
        """The settings, to be stored with a result."""
        return {
            "sound": self.sound.name,
            "synthetic": int(self.sound.synthetic),
            "level_db": float(self.level_db),
            "noise": self.noise if isinstance(self.noise, str) else self.noise.name,
            "envelope": self.envelope,
        }


def hear(
    sound: Source = None, level_db: float = SPEECH_DB, noise: Noise = "white", envelope: str = "contour"
) -> Hearing:
    """Read the sound and the noise once, and refuse a sound that no experiment can measure."""
    if not isinstance(sound, Sound):
        if not (sound is None or isinstance(sound, str) or hasattr(sound, "__fspath__")):
            raise DynalyzeError(f"A sound is a file or a Sound(samples, rate), not {type(sound).__name__}.")
        sound = load_sound(sound)
    if sound.duration < SHORTEST:
        raise DynalyzeError(
            f"{sound.name} lasts {sound.duration:.0f} ms, and gamma power needs {SHORTEST:g} ms or more."
        )
    masker = resolve_noise(noise)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DynalyzeWarning)  # a flat envelope is an error here
        clean = thalamic_drive(sound, level_db=level_db, envelope=envelope)
    if clean.attrs["scale"] < 1e-9:
        other = ", or use the level envelope, which follows clicks and noise" if envelope == "contour" else ""
        raise DynalyzeError(
            f"At {level_db:g} dB SPL the {envelope} of {sound.name} is flat, so the cortex would get no "
            f"input. Raise the level{other}."
        )
    if envelope == "contour" and not sound.span and clean.attrs["scale"] < erb_number(_LOWEST_TOP):
        message = (
            f"The contour of {sound.name} stays under {_LOWEST_TOP:g} Hz, unlike that of speech, and its top "
            "still counts as a full drive. For clicks or noise, use the level envelope."
        )
        warnings.warn(message, DynalyzeWarning, stacklevel=3)
    return Hearing(sound, level_db, masker, envelope, clean.attrs["scale"])
