"""Check a sound file's framing. libsndfile reads most truncated files without complaint."""

import io
import mmap
import re
import struct
from pathlib import Path

from dynalyze.errors import DynalyzeError

# What writers that cannot seek put in place of a WAV's length (ffmpeg, SoX, GStreamer, arecord).
_UNKNOWN_LENGTHS = (0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000, 0x7FFF0000, 0x80000000)
_MPEG1_KBPS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)
_MPEG2_KBPS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)


def checked_source(path: Path) -> Path | io.BytesIO:
    """What to decode: the file, or a copy in memory if its header lacks the length. Refuses a cut file."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        try:
            if data[:4] in (b"RIFF", b"RIFX", b"RF64") and data[8:12] == b"WAVE":
                mended = _check_wave(data)
            elif data[:4] == b"OggS":
                mended = _check_ogg(data)
            else:
                mended = _check_mp3(data, path.suffix.lower() == ".mp3")
        except EOFError as error:
            raise DynalyzeError(f"{path} is truncated: {error}.") from None
        except DynalyzeError as error:
            raise DynalyzeError(f"{path} {error}.") from None
    return path if mended is None else io.BytesIO(mended)


def _check_wave(data: mmap.mmap) -> bytes | None:
    number = struct.Struct(">I" if data[:4] == b"RIFX" else "<I")
    at, long_size = 12, None
    while at + 8 <= len(data):
        name, (size,) = data[at : at + 4], number.unpack_from(data, at + 4)
        at += 8
        if name == b"ds64":
            long_size = int.from_bytes(data[at + 8 : at + 16], "little")
        if name == b"data":
            size, present = size if long_size is None else long_size, len(data) - at
            if size == 0 and present and long_size is None and data[at : at + 4] not in (b"LIST", b"id3 "):
                return data[: at - 4] + number.pack(min(present, 0xFFFFFFFF)) + data[at:]
            # SoX rounds its placeholder down to whole frames.
            if size > present and not any(0 <= unknown - size < 256 for unknown in _UNKNOWN_LENGTHS):
                raise EOFError(f"its header promises {size} bytes of sound, and {present} are there")
            return None
        at += size + size % 2
    if number.unpack_from(data, 4)[0] + 8 > len(data):
        raise EOFError("it ends inside its header")
    return None


def _check_ogg(data: mmap.mmap) -> bytes | None:
    at, flags, streams = 0, 0, 0
    while data[at : at + 4] == b"OggS" and at + 27 <= len(data):
        flags, body = data[at + 5], at + 27 + data[at + 26]
        streams += bool(flags & 2)
        at = body + sum(data[at + 27 : body])
    if at > len(data) or not flags & 4:
        raise EOFError("its Ogg stream breaks off before the last page")
    if streams > 1:
        raise DynalyzeError(f"holds {streams} Ogg streams, and only one can be read. Convert it to WAV")
    return None


def _mp3_frame_length(header: bytes) -> int:
    """In bytes; 0 if this is no Layer III header (ISO 11172-3 and 13818-3)."""
    if len(header) < 4 or header[0] != 0xFF or header[1] & 0xE6 != 0xE2:
        return 0
    version, bitrate, rate = header[1] >> 3 & 3, header[2] >> 4, header[2] >> 2 & 3
    if version == 1 or bitrate in (0, 15) or rate == 3:
        return 0
    hertz = (44100, 48000, 32000)[rate] // {3: 1, 2: 2, 0: 4}[version]
    bits = 144000 * _MPEG1_KBPS[bitrate] if version == 3 else 72000 * _MPEG2_KBPS[bitrate]
    return bits // hertz + (header[2] >> 1 & 1)


def _next_mp3_frames(data: mmap.mmap, start: int) -> int | None:
    """Where four frames of one kind next follow each other, which other data do not do by chance."""
    for match in re.finditer(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]", data[start:]):
        at = start + match.start()
        for _ in range(4):
            if data[at : at + 2] != match[0] or not (length := _mp3_frame_length(data[at : at + 4])):
                break
            at += length
        else:
            return start + match.start()
    return None


def _check_mp3(data: mmap.mmap, named_mp3: bool) -> bytes | None:
    start = 0
    while data[start : start + 3] == b"ID3":
        start += 10 + sum(byte << 7 * (3 - k) for k, byte in enumerate(data[start + 6 : start + 10]))
        if start >= len(data):
            raise EOFError("it ends inside its ID3 tag")
    if (named_mp3 or start) and not data[start : start + 4].isalpha():  # fLaC, FORM and the like
        start = _next_mp3_frames(data, start) or start  # past padding, or a captured stream's broken frame
    at, frames = start, 0
    while length := _mp3_frame_length(data[at : at + 4]):
        at, frames = at + length, frames + 1
    if not frames:
        return None
    if at > len(data):
        raise EOFError("it ends inside an MP3 frame")
    if _next_mp3_frames(data, at) is not None:
        raise DynalyzeError(f"is damaged, or joins several MP3 files, at byte {at}. Convert it to WAV")
    header = data[start : start + 4]
    mpeg1, mono = header[1] >> 3 & 3 == 3, header[3] >> 6 == 3
    side = (17 if mono else 32) if mpeg1 else (9 if mono else 17)
    index = data[start + 4 + side : start + 16 + side]
    if len(index) == 12 and index[:4] in (b"Xing", b"Info") and index[7] & 1:
        promised = int.from_bytes(index[8:], "big")
        if frames < promised:
            raise EOFError(f"its header promises {promised} MP3 frames, and {frames - 1} are there")
        if frames <= promised + 2:
            return None
    elif frames < 3:
        return None
    # With no true frame count, the decoder guesses the length from the first bit rate and stops there.
    header = bytes([0xFF, header[1] | 1, 0xE0 | header[2] & 0x0C, header[3]])
    counted = header + bytes(side) + b"Xing" + struct.pack(">II", 1, frames)
    return counted.ljust(_mp3_frame_length(header), b"\0") + data[start:at]
