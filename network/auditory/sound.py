"""Mono sounds, and reading them from files."""

import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path

import numpy as np
import soundfile
from numpy.typing import NDArray

from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.files import PathLike
from network.auditory.containers import checked_source

SHORTEST = 16.0  # ms: one window of the cochleagram
# The range that dither alone spans: two steps of an integer format, or 16-bit dither after a lossy codec.
_DITHER = {
    **{f"PCM_{name}": 2.0 ** (2 - bits) for name, bits in {"S8": 8, "U8": 8, 16: 16, 24: 24, 32: 32}.items()},
    **dict.fromkeys(("VORBIS", "OPUS", "MPEG_LAYER_III"), 2.0**-12),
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
    """Read a WAV, FLAC, OGG or MP3 file as mono with no DC offset. None gives a clip of synthetic speech."""
    if path is None:
        with resources.as_file(resources.files(__package__) / "synthetic_speech.flac") as clip:
            return replace(load_sound(clip), name="synthetic speech", synthetic=True)
    file = Path(path)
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
        if start[:4] in (b"fLaC", b"OggS") or (start[:4] == b"RIFF" and b"WAVE".startswith(start[8:])):
            raise DynalyzeError(f"{file} is truncated or damaged, or uses an unsupported codec.") from error
        raise DynalyzeError(f"{file} is not audio in a known format (WAV, FLAC, OGG or MP3).") from error


def _blocks(stream: _Stream, file: Path) -> Iterator[NDArray[np.float64]]:
    """Blocks of (frames, channels), checked against the length that the header gives."""
    if stream.format in ("AIFF", "AU", "W64", "CAF"):
        for promised, present in re.findall(r"(\d+) \(should be (\d+)\)", stream.extra_info):
            if int(promised) > int(present) + 1:
                raise DynalyzeError(f"{file} is truncated: it is shorter than its header says.")
    count = 0
    try:
        while len(block := stream.read(1 << 16, always_2d=True)):
            if not (np.abs(block) < 1e30).all():
                raise DynalyzeError(f"{file} holds samples that are not finite (NaN or infinity).")
            count += len(block)
            yield block
    except soundfile.LibsndfileError as error:
        raise DynalyzeError(f"{file} is truncated or damaged: it cannot be decoded to its end.") from error
    if not count:
        raise DynalyzeError(f"{file} is empty: it holds no samples.")
    if count < stream.frames < _UNKNOWN_FRAMES:
        raise DynalyzeError(f"{file} is truncated or damaged: {count} of {stream.frames} samples are there.")


def _mono(source: Path | io.BytesIO, file: Path) -> tuple[NDArray[np.float32], int]:
    with _open(source, file) as stream:
        channels, rate, dither = stream.channels, stream.samplerate, _DITHER.get(stream.subtype, 0)
        parts, sums, products = [], np.zeros(channels), np.zeros((channels, channels))
        low, high = np.full(channels, np.inf), np.full(channels, -np.inf)
        for block in _blocks(stream, file):
            rows = np.ascontiguousarray(block.T)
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
        with _open(source, file) as stream:
            parts = [block[:, loudest].astype(np.float32) for block in _blocks(stream, file)]
    samples = np.concatenate(parts)
    samples -= samples.mean(dtype=np.float64)
    return samples, rate
