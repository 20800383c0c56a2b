"""What phones and browsers record: MP4 (m4a, 3gp), WebM, AAC and AMR. FFmpeg decodes them, through PyAV."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dynalyze.errors import DynalyzeError, require_extra
from network.auditory.mpeg_frames import after_tags
from network.auditory.stated_lengths import Bytes, number

_SEGMENT, _CLUSTER = 0x18538067, 0x1F43B675
# The bytes in a frame of each type (RFC 4867), narrow-band and wide-band.
_AMR = {
    b"#!AMR\n": (13, 14, 16, 18, 20, 21, 27, 32, 6, 1, 1, 1, 1, 1, 1, 1),
    b"#!AMR-WB\n": (18, 24, 33, 37, 41, 47, 51, 59, 61, 6, 1, 1, 1, 1, 1, 1),
}


def _mp4_end(data: Bytes) -> int:
    """Boxes follow each other to the end of the file (ISO 14496-12)."""
    at, names = 0, []
    while at < len(data) and (name := data[at + 4 : at + 8]).ljust(4, b"x").replace(b" ", b"x").isalnum():
        size = number(data, at, 4)
        at += max(8, number(data, at + 8, 8) if size == 1 else size or len(data) - at)
        names.append(name)
    if at <= len(data) and (b"moov" not in names or b"mdat" not in names or names[-1] == b"moof"):
        raise EOFError("it lacks its index or its samples")
    if b"moof" in names and at < len(data):
        raise DynalyzeError(f"is damaged at byte {at}")
    return at


def _ebml_number(data: Bytes, at: int) -> tuple[int, int]:
    """The value, with the bit that marks its width, and that width (RFC 8794)."""
    width = 9 - number(data, at, 1).bit_length()
    if width > 8:
        raise DynalyzeError(f"is damaged at byte {at}")
    return number(data, at, width), width


def _matroska_end(data: Bytes) -> int:
    """A browser leaves the sizes of the segment and its clusters open, but not those of their blocks."""
    at, end, promised = 0, None, 0
    while at < min(len(data), end or len(data)):
        name, skip = _ebml_number(data, at)
        size, width = _ebml_number(data, at + skip)
        at, size = at + skip + width, size - (1 << 7 * width)
        if name not in (_SEGMENT, _CLUSTER):
            at += size
        elif 0 < size < (1 << 7 * width) - 1:
            promised = max(promised, at + size)
            end = promised if name == _SEGMENT else end
    return max(at, promised)


def _is_adts(data: Bytes, at: int) -> bool:
    return data[at : at + 2] in (b"\xff\xf0", b"\xff\xf1", b"\xff\xf8", b"\xff\xf9")


def _adts_end(data: Bytes) -> int:
    at = after_tags(data)
    while _is_adts(data, at) and (size := number(data, at + 3, 3) >> 5 & 0x1FFF):
        at += size
    if at < len(data) and data[at : at + 3] not in (b"TAG", b"APE", b"ID3"):
        raise DynalyzeError(f"is truncated or damaged at byte {at}")
    return at


def framing(data: Bytes) -> tuple[str, int] | None:
    """FFmpeg's name for the container, and the byte at which it should end. None for another format."""
    if data[4:8] == b"ftyp":
        return "mov", _mp4_end(data)
    if data[:4] == b"\x1a\x45\xdf\xa3":
        return "matroska", _matroska_end(data)
    if _is_adts(data, after_tags(data)):
        return "aac", _adts_end(data)
    for start, sizes in _AMR.items():
        if data[: (at := len(start))] == start:
            while at < len(data):
                at += sizes[data[at] >> 3 & 15]
            return "amr", at
    return None


def decode(file: Path, container: str) -> Iterator[tuple[NDArray[np.float64], int]]:
    """Blocks of (frames, channels) from the first sound track, each with its rate."""
    av = require_extra("av", "phone", f"Reading {file}")
    try:
        # With the container named, FFmpeg cannot take the file for a playlist and open what that lists.
        with file.open("rb") as raw, av.open(raw, format=container, metadata_errors="ignore") as media:
            if not media.streams.audio:
                raise DynalyzeError(f"{file} has no sound track.")
            track = media.streams.audio[0]
            if track.codec_context is None:
                raise DynalyzeError(f"{file} is damaged, or uses an unsupported codec.")
            track.codec_context.options = {"err_detect": "crccheck+explode"}
            convert, seconds = av.AudioResampler("dbl", frame_size=1 << 16), 0.0
            for frame in itertools.chain(media.decode(track), [None]):
                for block in convert.resample(frame):
                    seconds += block.samples / block.sample_rate
                    yield block.to_ndarray().reshape(block.samples, -1), block.sample_rate
            # Only MP4 states a track's own length. Codecs add or drop a frame or two at the ends.
            stated = float(track.duration * track.time_base) if container == "mov" and track.duration else 0
            if seconds < stated - 0.3:
                raise DynalyzeError(f"{file} is damaged: {seconds:.1f} of its {stated:.1f} s can be decoded.")
    except DynalyzeError:
        raise
    except (av.FFmpegError, ValueError, OSError) as error:
        raise DynalyzeError(f"{file} is truncated or damaged: it cannot be decoded to its end.") from error
