"""Users' paths, and atomic writes: a reader sees the old file or the new one, never a part."""

import functools
import os
import platform
import shutil
import sys
import tempfile
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from dynalyze.errors import DynalyzeError

PathLike = str | os.PathLike[str]


def user_path(path: PathLike) -> Path:
    """The path that a user means: `~` is the home folder."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise DynalyzeError(f"Expected the path of a file, not {path!r:.60}.")
    try:
        return Path(path).expanduser()
    except RuntimeError:  # a name such as ~draft.nc
        return Path(path)


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Report the system's errors in this block as a failure to write `path`."""
    try:
        yield
    except OSError as error:
        raise DynalyzeError(f"Cannot write {path}: {error.strerror or error}.") from None


def _scratch_prefix() -> str:
    # A lock may not be seen from another machine, so each clears away only its own files.
    return f".dynalyze-{zlib.crc32(platform.node().encode()):08x}-"


def _lock(file: BinaryIO) -> None:
    """Windows needs none: it does not delete an open file."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


@functools.cache
def _clear_abandoned(folder: Path) -> None:
    """Delete the scratch files of killed processes. An empty one may be about to get its lock."""
    for scratch in folder.glob(f"{_scratch_prefix()}*.part"):
        with suppress(OSError):
            with scratch.open("r+b") as file:
                _lock(file)
            if scratch.stat().st_size:
                scratch.unlink()


def _open_nameless(folder: Path) -> BinaryIO | None:
    """A file that vanishes with the process, however that ends. Linux has them, on most local disks."""
    try:
        return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "r+b")
    except (AttributeError, OSError):
        return None


def _give_name(file: BinaryIO, name: Path) -> None:
    try:
        # With a descriptor for a folder, which an absolute path ignores, Python's link follows the source.
        os.link(f"/proc/self/fd/{file.fileno()}", name, src_dir_fd=file.fileno())
    except OSError:
        file.seek(0)
        with name.open("xb") as copy:
            shutil.copyfileobj(file, copy)


@contextmanager
def replacement(path: PathLike, is_durable: bool = True) -> Iterator[BinaryIO]:
    """Yield a scratch file, to replace `path` once the block succeeds. The block's errors stay its own."""
    shown = user_path(path)
    with writing(shown):
        target = Path(os.path.realpath(shown))
        if target.exists() and not target.is_file():
            raise DynalyzeError(
                f"Cannot write {shown}: it is {'a folder' if target.is_dir() else 'no file'}."
            )
        if not target.parent.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
        _clear_abandoned(target.parent)
        scratch = target.with_name(f"{_scratch_prefix()}{uuid.uuid4().hex[:12]}.part")
        nameless = _open_nameless(target.parent)
        file = nameless or scratch.open("x+b")
    try:
        with suppress(OSError):  # some network disks have no locks, and there nothing is cleared away
            _lock(file)
        yield file
        with writing(shown):
            file.flush()
            if is_durable:
                os.fsync(file.fileno())  # a network disk may report only now that it is full
            if nameless:
                _give_name(file, scratch)
            if sys.platform == "win32":
                file.close()
            scratch.replace(target)
    finally:
        with suppress(OSError):
            file.close()
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def atomic_file(path: PathLike, is_durable: bool = True) -> Iterator[BinaryIO]:
    """A `replacement` for a block that does nothing but write it. If durable, it waits for the disk."""
    with replacement(path, is_durable) as file, writing(user_path(path)):
        yield file


def write_text(path: PathLike, text: str) -> Path:
    """Write UTF-8 text atomically."""
    with atomic_file(path) as file:
        file.write(text.encode())
    return user_path(path)


def check_writable(folder: PathLike) -> None:
    """Create a folder and write to it, so that a bad one is found before the work and not after."""
    folder = user_path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(bytes(4096))
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise DynalyzeError(f"Cannot use {folder} as the output folder: {cause}.") from error
