"""Check a sound file's framing, and choose what to decode."""

import io
import mmap
import zlib
from pathlib import Path
from typing import NamedTuple

from dynalyze.errors import DynalyzeError
from network.auditory.mpeg_frames import check_mp3
from network.auditory.phone_recordings import framing
from network.auditory.stated_lengths import Bytes, Order, chunks, is_unknown, number, stated_end

_MPEG_IN_WAVE = (0x50, 0x55)
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Source(NamedTuple):
    """`content` is the file, or a mended copy in memory. `container` is set if FFmpeg must decode it."""

    content: Path | io.BytesIO
    container: str | None = None


def checked_source(path: Path) -> Source:
    """Refuses a cut file, and fills in a length that the header lacks."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        container, mended = None, None
        try:
            if data[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and data[8:12] == b"WAVE":
                mended = _check_wave(data)
            elif data[:4] == b"OggS":
                _check_ogg(data)
                container = "ogg" if b"\x7fFLAC" in data[:64] else None
            elif (end := stated_end(data)) is not None:
                _check_end(data, end)
                mended = _mended_caf(data) if data[:4] == b"caff" else None
            elif found := framing(data):
                container, end = found
                _check_end(data, end)
            else:
                mended = check_mp3(data, path.suffix.lower() == ".mp3")
        except EOFError as error:
            raise DynalyzeError(f"{path} is truncated: {error}.") from None
        except DynalyzeError as error:
            raise DynalyzeError(f"{path} {error}.") from None
    return Source(path if mended is None else io.BytesIO(mended), container)


def _mended_caf(data: Bytes) -> bytes | None:
    """Written to a pipe, it has a length of -1, which libsndfile refuses."""
    for name, at, size in chunks(data, 8, "big", size=8, align=1):
        if name == b"data" and is_unknown(size):
            return data[: at - 8] + (len(data) - at).to_bytes(8) + data[at:]
        if name == b"data":
            break
    return None


def _check_end(data: Bytes, end: int) -> None:
    if end > len(data):
        raise EOFError(f"it should have {end} bytes, and has {len(data)}")


def _check_wave(data: Bytes) -> bytes | None:
    order: Order = "big" if data[:4] == b"RIFX" else "little"
    starts = {}
    for name, at, _ in chunks(data, 12, order):
        starts[name] = at
        if name == b"data":
            break
    else:
        _check_end(data, number(data, 4, 4, order) + 8)
        return None
    field, width = (starts[b"ds64"] + 8, 8) if b"ds64" in starts else (at - 4, 4)  # RF64 (EBU Tech 3306)
    size, present = number(data, field, width, order), len(data) - at
    is_open = is_unknown(size) if size else data[at : at + 4] not in (b"LIST", b"id3 ")
    if size > present and not is_open:
        raise EOFError(f"its header promises {size} bytes of sound, and {present} are there")
    is_open = is_open and not 0 < size <= present
    if b"fmt " in starts and number(data, starts[b"fmt "], 2, order) in _MPEG_IN_WAVE:
        frames = data[at : len(data) if is_open else at + size]
        return check_mp3(frames, True) or frames
    if not (data[:4] == b"BW64" or (is_open and (width == 8 or not size))):
        return None
    length = min(present if is_open else size, 256**width - 1).to_bytes(width, order)
    return data[:4].replace(b"BW64", b"RF64") + data[4:field] + length + data[field + width :]


def _check_ogg(data: Bytes) -> None:
    at, flags, streams = 0, 0, 0
    while data[at : at + 4] == b"OggS" and at + 27 <= len(data):
        flags, body = data[at + 5], at + 27 + data[at + 26]
        streams += bool(flags & 2)
        page, at = at, body + sum(data[at + 27 : body])
        if at <= len(data) and _ogg_checksum(data[page:at]) != number(data, page + 22, 4, "little"):
            raise DynalyzeError(f"is damaged: the Ogg page at byte {page} does not match its checksum")
    if at > len(data) or not flags & 4:
        raise EOFError("its Ogg stream breaks off before the last page")
    if streams > 1:
        raise DynalyzeError(f"holds {streams} Ogg streams, and only one can be read. Convert it to WAV")


def _ogg_checksum(page: bytes) -> int:
    """RFC 3533's is zlib's with the bits in reverse order, and with no inversion before or after."""
    mirrored = (page[:22] + bytes(4) + page[26:]).translate(_MIRRORED)
    return int(f"{zlib.crc32(mirrored, 0xFFFFFFFF) ^ 0xFFFFFFFF:032b}"[::-1], 2)
