"""How long each kind of sound file says that it is. libsndfile reads most cut files without complaint."""

import mmap
import re
import struct
from collections.abc import Callable, Iterator
from typing import Literal

from dynalyze.errors import DynalyzeError

Bytes = bytes | mmap.mmap
Order = Literal["big", "little"]

# What writers that cannot seek put in place of a length (ffmpeg, SoX, GStreamer, arecord).
_UNKNOWN = (2**32 - 1, 2**31 - 1, 0x7FFFF000, 0x7FFF0000, 0x7F000008, 2**31, 2**63 - 1, 2**64 - 1)


def number(data: Bytes, at: int, size: int, order: Order = "big") -> int:
    """An unsigned integer of the header."""
    if at + size > len(data):
        raise EOFError("it ends inside its header")
    return int.from_bytes(data[at : at + size], order)


def is_unknown(size: int) -> bool:
    """Whether a length is only a placeholder. SoX rounds its own down to whole frames."""
    return any(0 <= unknown - size < 256 for unknown in _UNKNOWN)


def chunks(
    data: Bytes, at: int, order: Order, name: int = 4, size: int = 4, align: int = 2, counted: int = 0
) -> Iterator[tuple[bytes, int, int]]:
    """Each chunk's name, start and length, for as long as they are wanted.

    `name` and `size` are the widths of those fields, and `counted` the bytes of them that a length includes.
    """
    while at < len(data):
        length = max(0, number(data, at + name, size, order) - counted)
        yield data[at : at + 4], at + name + size, length
        at += name + size + length + -length % align
    if at > len(data) + 1:
        raise EOFError("it ends inside its header")


def _end_of(wanted: bytes, found: Iterator[tuple[bytes, int, int]]) -> int:
    start, size = next(((start, size) for name, start, size in found if name == wanted), (0, 0))
    return 0 if is_unknown(size) else start + size


def _sphere(data: Bytes) -> int:
    start = int(data[8:16])
    fields = dict(re.findall(rb"^(\w+) -\w+ +([^\s;]+)", data[:start].partition(b"end_head")[0], re.M))
    if re.search(b"shorten|shortpack|wavpack", fields.get(b"sample_coding", b"")):
        raise DynalyzeError("is a compressed SPHERE file. Convert it to WAV, as sph2pipe does")
    frame = int(fields.get(b"channel_count", 1)) * int(fields.get(b"sample_n_bytes", 1))
    return start + frame * int(fields.get(b"sample_count", 0))


def _sun(data: Bytes) -> int:
    order: Order = "big" if data[:4] == b".snd" else "little"
    size = number(data, 8, 4, order)
    return 0 if is_unknown(size) else number(data, 4, 4, order) + size


def _creative(data: Bytes) -> int:
    at = number(data, 20, 2, "little")
    while number(data, at, 1) not in (0, 1, 9):  # the end, and the two kinds of block that hold sound
        at += 4 + number(data, at + 1, 3, "little")
    return at + 4 + number(data, at + 1, 3, "little")


def _matlab_4(data: Bytes) -> int:
    """Two matrices: the rate, and the samples."""
    at, order = 0, "<" if data[4] else ">"
    for _ in range(2):
        kind, rows, columns, _, name = struct.unpack_from(f"{order}5I", data, at)
        at += 20 + name + rows * columns * (8, 4, 4, 2, 2, 1)[kind // 10 % 10]
    return at


def _matlab_5(data: Bytes) -> int:
    """The second matrix has flags, a shape and a name before its samples."""
    order: Order = "little" if data[126:128] == b"IM" else "big"
    at = 136 + number(data, 132, 4, order) + 8
    for _ in range(4):
        is_small = number(data, at, 4, order) >> 16  # up to 4 bytes are packed into the tag
        size = 0 if is_small else number(data, at + 4, 4, order)
        end, at = at + 8 + size, at + 8 + size + -size % 8
    return end


def _midi_dump(data: Bytes) -> int:
    """Packets of 127 bytes, of which 120 hold 7 bits each of the samples."""
    samples = sum(number(data, 10 + k, 1) << 7 * k for k in range(3))
    return 21 + 127 * -(-samples // (120 // -(-data[6] // 7)))


def _tracker(data: Bytes) -> int:
    count = number(data, 296, 2, "little")
    return 298 + sum(40 + number(data, 298 + 40 * k, 4, "little") for k in range(count))


_ENDS: dict[bytes, Callable[[Bytes], int]] = {
    rb"FORM....AIF[FC]": lambda data: _end_of(b"SSND", chunks(data, 12, "big")),
    rb"FORM....(8SVX|16SV)": lambda data: _end_of(b"BODY", chunks(data, 12, "big")),
    rb"riff\x2e\x91": lambda data: _end_of(b"data", chunks(data, 40, "little", 16, 8, align=8, counted=24)),
    rb"caff": lambda data: _end_of(b"data", chunks(data, 8, "big", size=8, align=1)),
    rb"\.snd|dns\.": _sun,
    rb"NIST_1A": _sphere,
    rb"Creative Voice File": _creative,
    rb".{20}samplerate\0": _matlab_4,
    rb"MATLAB 5\.0": _matlab_5,
    rb"2BIT": lambda data: 128 + number(data, 26, 4) * (2 if data[13] else 1) * (data[15] // 8),
    rb"\x01\x04[ -~]{16}": lambda data: 42 + number(data, 30, 4, "little") * (4 if data[21] else 2),
    rb"ALawSoundFile": lambda data: 32 + number(data, 18, 4),
    rb"\xf0\x7e.\x01": _midi_dump,
    rb"Extended Instrument": _tracker,
}


def stated_end(data: Bytes) -> int | None:
    """The byte at which the sound should end: 0 if the file does not say, and None for another format."""
    for start, end in _ENDS.items():
        if re.match(start, data[:32], re.S):
            try:
                return end(data)
            except DynalyzeError:
                raise
            except (ValueError, IndexError, ZeroDivisionError, struct.error):
                raise DynalyzeError("is truncated or damaged: its header cannot be read") from None
    return None
