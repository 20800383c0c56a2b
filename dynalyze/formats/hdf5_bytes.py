"""The bytes under the HDF5 library, which can crash or hang if a write fails or a file is damaged."""

import io
import os
import zlib
from typing import Any, BinaryIO

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SEAL = b"\ndynalyze crc32 %08x\n"
_SEAL_SIZE = len(_SEAL % 0)


class UnfailingFile(io.RawIOBase):
    """Hides a failed write from the library: from then on, what it writes stays in memory.

    The caller must `raise_failure` after each batch of writes.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._disk = io.FileIO(file.fileno(), "r+", closefd=False)
        self._position = self._size = 0
        self._failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        start, end = self._position, self._position + len(rest)
        try:
            self._disk.seek(start)
            while rest and not self._failure:
                rest = rest[self._disk.write(rest) :]
        except OSError as error:
            self._failure = error.with_traceback(None)  # its frames would hold the library's buffer
        if rest:
            self._unwritten.append((end - len(rest), bytes(rest)))
        self._position, self._size = end, max(end, self._size)
        return end - start

    def readinto(self, buffer: Any) -> int:
        start, view = self._position, memoryview(buffer).cast("B")
        size = max(0, min(len(view), self._size - start))
        self._disk.seek(start)
        view[:size] = self._disk.read(size).ljust(size, b"\0")
        for offset, data in self._unwritten:
            low, high = max(start, offset), min(start + size, offset + len(data))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        self._position += size
        return size

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        try:
            self._disk.truncate(self._size)
        except OSError as error:
            self._failure = self._failure or error
        return self._size


def _checksum(file: BinaryIO, size: int) -> int:
    file.seek(0)
    value = 0
    for start in range(0, size, 2**22):
        value = zlib.crc32(file.read(min(2**22, size - start)), value)
    return value


def seal(file: BinaryIO) -> None:
    """Append a checksum of the whole file. HDF5 ignores what follows its end, and drops it on an edit.

    HDF5's own checksums leave out text, attributes, single numbers and the index of an array's chunks.
    """
    file.write(_SEAL % _checksum(file, file.seek(0, os.SEEK_END)))


def matches_seal(file: BinaryIO) -> bool | None:
    """None for a file with no seal. A seal that was itself overwritten is known by its place."""
    file.seek(0)
    head = file.read(48).ljust(48)
    stated_end = int.from_bytes(head[40:48] if head[8] == 0 else head[28:36], "little")  # in the superblock
    size = file.seek(max(0, file.seek(0, os.SEEK_END) - _SEAL_SIZE))
    tail = file.read()
    is_sealed = tail.startswith(_SEAL[:16]) or (head.startswith(SIGNATURE) and stated_end == size)
    return tail == _SEAL % _checksum(file, size) if is_sealed else None
