"""Mono sounds, and reading them from files."""

import io
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from numpy.typing import NDArray

from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.files import PathLike, user_path
from network.auditory.containers import Source, checked_source
from network.auditory.phone_recordings import decode

SHORTEST = 16.0  # ms: one window of the cochleagram
# The range that dither alone spans: 16-bit dither after a lossy codec, or two steps of an integer format.
_LOSSY_DITHER = 2.0**-12
_DITHER = {
    **{f"PCM_{name}": 2.0 ** (2 - bits) for name, bits in {"S8": 8, "U8": 8, 16: 16, 24: 24, 32: 32}.items()},
    **dict.fromkeys(("VORBIS", "OPUS", "MPEG_LAYER_II", "MPEG_LAYER_III"), _LOSSY_DITHER),
}
_UNKNOWN_FRAMES = 2**62


@dataclass(frozen=True, eq=False, repr=False)
class Sound:
    """Mono `samples` in any unit, at `rate` Hz.

    `span` is set on generated stimuli: the onset and offset in ms, between which the level is measured.
    """

    samples: NDArray[np.float32]
    rate: int
    name: str = "sound"
    synthetic: bool = False
    span: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        samples = np.asarray(self.samples, dtype=np.float32)
        if samples.ndim != 1:
            raise DynalyzeError(f"A Sound holds one channel, not an array of shape {samples.shape}.")
        if not (1000 <= self.rate <= 768_000 and self.rate == int(self.rate)):
            raise DynalyzeError(
                f"{self.name} needs a whole sample rate of 1000 to 768000 Hz, not {self.rate}."
            )
        object.__setattr__(self, "samples", samples)
        object.__setattr__(self, "rate", int(self.rate))
        if not samples.size:
            raise DynalyzeError(f"{self.name} is empty: it holds no samples.")
        if not np.isfinite(samples).all():
            raise DynalyzeError(f"{self.name} holds samples that are not finite (NaN or infinity).")
        if samples.min() == samples.max():
            raise DynalyzeError(f"{self.name} is silent.")
        if self.duration < SHORTEST:
            raise DynalyzeError(f"{self.name} is too short: {self.duration:.3g} ms, under {SHORTEST:g} ms.")

    @property
    def duration(self) -> float:
        """In ms."""
        return 1000 * len(self.samples) / self.rate

    def __repr__(self) -> str:
        return f"<Sound {self.name}: {self.duration / 1000:.2f} s at {self.rate} Hz>"


def load_sound(path: PathLike | None = None) -> Sound:
    """Read a sound file as mono with no DC offset. None gives a clip of synthetic speech."""
    if path is None:
        with resources.as_file(resources.files(__package__) / "synthetic_speech.flac") as clip:
            return replace(load_sound(clip), name="synthetic speech", synthetic=True)
    file = user_path(path)
    if not file.is_file():
        raise DynalyzeError(
            f"{file} is a folder, not a sound." if file.is_dir() else f"There is no file {file}."
        )
    try:
        if not file.stat().st_size:
            raise DynalyzeError(f"{file} is empty.")
        samples, rate = _mono(checked_source(file), file)
    except OSError as error:
        raise DynalyzeError(f"Cannot read {file}: {error.strerror}.") from error
    return replace(Sound(samples, rate, str(file)), name=file.name)


class _Stream(soundfile.SoundFile):
    """Read from start to end. soundfile otherwise seeks after each block, which fails in streamed FLAC."""

    def seekable(self) -> bool:
        return False


def _open(source: Path | io.BytesIO, file: Path) -> _Stream:
    if isinstance(source, io.BytesIO):
        source.seek(0)
    try:
        return _Stream(source)
    except (soundfile.LibsndfileError, TypeError) as error:  # TypeError: a headerless .raw file
        with file.open("rb") as raw:
            start = raw.read(12)
        if start[:4] in (b"fLaC", b"OggS", b"caff", b"FORM", b"NIST") or (
            start[:4] == b"RIFF" and b"WAVE".startswith(start[8:])
        ):
            raise DynalyzeError(f"{file} is truncated or damaged, or uses an unsupported codec.") from error
        raise DynalyzeError(
            f"{file} is not audio in a known format (WAV, FLAC, OGG, MP3, M4A, WebM...)."
        ) from error


class _Block(NamedTuple):
    samples: NDArray[np.float64]  # (frames, channels)
    rate: int
    dither: float


def _read(source: Path | io.BytesIO, file: Path) -> Iterator[_Block]:
    """With libsndfile, checked against the length that the header gives."""
    with _open(source, file) as stream:
        count = 0
        try:
            while len(block := stream.read(1 << 16, always_2d=True)):
                count += len(block)
                yield _Block(block, stream.samplerate, _DITHER.get(stream.subtype, 0))
        except soundfile.LibsndfileError as error:
            raise DynalyzeError(
                f"{file} is truncated or damaged: it cannot be decoded to its end."
            ) from error
        # For layer II the length is only the decoder's guess.
        if count < stream.frames < _UNKNOWN_FRAMES and stream.subtype != "MPEG_LAYER_II":
            raise DynalyzeError(
                f"{file} is truncated or damaged: {count} of {stream.frames} samples are there."
            )


def _blocks(source: Source, file: Path) -> Iterator[_Block]:
    if source.container:
        return (_Block(*block, _LOSSY_DITHER) for block in decode(file, source.container))
    return _read(source.content, file)


def _mono(source: Source, file: Path) -> tuple[NDArray[np.float32], int]:
    blocks = _blocks(source, file)
    if (first := next(blocks, None)) is None:
        raise DynalyzeError(f"{file} is empty: it holds no samples.")
    channels, rate, dither = first.samples.shape[1], first.rate, first.dither
    parts, sums, products = [], np.zeros(channels), np.zeros((channels, channels))
    low, high = np.full(channels, np.inf), np.full(channels, -np.inf)
    for block in itertools.chain([first], blocks):
        rows = np.ascontiguousarray(block.samples.T)
        if not (np.abs(rows) < 1e30).all():
            raise DynalyzeError(f"{file} holds samples that are not finite (NaN or infinity).")
        parts.append(rows.mean(axis=0).astype(np.float32))
        sums += rows.sum(axis=1)
        products += rows @ rows.T
        low, high = np.minimum(low, rows.min(axis=1)), np.maximum(high, rows.max(axis=1))
    if (high - low).max() <= dither:
        raise DynalyzeError(f"{file} is silent.")
    count = sum(map(len, parts))
    covariance = products / count - np.outer(sums, sums) / count**2
    # Unrelated channels make the two sums equal; only cancellation makes the first much smaller.
    if channels > 1 and covariance.sum() < 0.5 * covariance.trace():
        loudest = int(covariance.diagonal().argmax())
        message = f"The channels of {file} cancel when mixed, so channel {loudest + 1} is used alone."
        warnings.warn(message, DynalyzeWarning, stacklevel=3)
        parts.clear()
        parts = [block.samples[:, loudest].astype(np.float32) for block in _blocks(source, file)]
    samples = np.concatenate(parts)
    samples -= samples.mean(dtype=np.float64)
    return samples, rate
