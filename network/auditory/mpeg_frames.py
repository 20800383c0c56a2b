"""The frames of MPEG audio, layers II and III (ISO 11172-3 and 13818-3)."""

import re
import struct

from dynalyze.errors import DynalyzeError
from network.auditory.stated_lengths import Bytes

_MPEG1_KBPS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)
_MPEG2_KBPS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
_MPEG1_LAYER2_KBPS = (0, 32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384)


def _frame_length(header: bytes) -> int:
    """In bytes; 0 if this is no header of a frame."""
    if len(header) < 4 or header[0] != 0xFF or header[1] & 0xE6 not in (0xE2, 0xE4):
        return 0
    version, bitrate, rate = header[1] >> 3 & 3, header[2] >> 4, header[2] >> 2 & 3
    if version == 1 or bitrate in (0, 15) or rate == 3:
        return 0
    hertz = (44100, 48000, 32000)[rate] // {3: 1, 2: 2, 0: 4}[version]
    if header[1] & 4:
        bits = 144000 * (_MPEG1_LAYER2_KBPS if version == 3 else _MPEG2_KBPS)[bitrate]
    else:
        bits = 144000 * _MPEG1_KBPS[bitrate] if version == 3 else 72000 * _MPEG2_KBPS[bitrate]
    return bits // hertz + (header[2] >> 1 & 1)


def _next_frames(data: Bytes, start: int) -> int | None:
    """Where four frames of one kind next follow each other, which other data do not do by chance."""
    for match in re.finditer(rb"\xff[\xe2\xe3\xf2-\xf5\xfa-\xfd]", data[start:]):
        at = start + match.start()
        for _ in range(4):
            if data[at : at + 2] != match[0] or not (length := _frame_length(data[at : at + 4])):
                break
            at += length
        else:
            return start + match.start()
    return None


def after_tags(data: Bytes) -> int:
    """Where the sound starts, after any ID3 tags."""
    start = 0
    while data[start : start + 3] == b"ID3":
        start += 10 + sum(byte << 7 * (3 - k) for k, byte in enumerate(data[start + 6 : start + 10]))
        if start >= len(data):
            raise EOFError("it ends inside its ID3 tag")
    return start


def check_mp3(data: Bytes, named_mp3: bool) -> bytes | None:
    """Raises EOFError for a cut file. Returns a copy that states its length, if the file does not."""
    start = after_tags(data)
    if (named_mp3 or start) and not data[start : start + 4].isalpha():  # fLaC, FORM and the like
        start = _next_frames(data, start) or start  # past padding, or a captured stream's broken frame
    at, frames = start, 0
    while length := _frame_length(data[at : at + 4]):
        at, frames = at + length, frames + 1
    if not frames:
        return None
    if at > len(data):
        raise EOFError("it ends inside an MP3 frame")
    if _next_frames(data, at) is not None:
        raise DynalyzeError(f"is damaged, or joins several MP3 files, at byte {at}. Convert it to WAV")
    header = data[start : start + 4]
    if header[1] & 4:  # layer II has no count of its frames
        return data[start:at]
    if data[start + 36 : start + 40] == b"VBRI":
        promised = int.from_bytes(data[start + 50 : start + 54])
        if frames < promised:
            raise EOFError(f"its header promises {promised} MP3 frames, and {frames - 1} are there")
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
    return counted.ljust(_frame_length(header), b"\0") + data[start:at]
