"""The disk cache of compiled code. It only saves time: a missing, damaged or read-only one is no error."""

import contextlib
import hashlib
import os
from pathlib import Path

from dynalyze.errors import DynalyzeError
from dynalyze.files import atomic_file

_HEADER = b"dynalyze cache 1\n"


def cache_folder() -> Path:
    """`DYNALYZE_CACHE`, or the user's cache folder."""
    if chosen := os.environ.get("DYNALYZE_CACHE"):
        return Path(chosen)
    import platformdirs

    return platformdirs.user_cache_path("dynalyze")


def digest(*parts: str) -> str:
    """A key that changes with any of the parts."""
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:40]


def _seal(key: str, payload: bytes) -> bytes:
    return _HEADER + hashlib.sha256(key.encode() + payload).digest()


def load(key: str) -> bytes | None:
    """The stored bytes, if they are there and whole."""
    try:
        stored = (cache_folder() / f"{key}.bin").read_bytes()
    except OSError:
        return None
    payload = stored[len(_seal(key, b"")) :]
    return payload if stored.startswith(_seal(key, payload)) else None


def store(key: str, payload: bytes) -> None:
    """Keep the bytes for later processes, if the folder allows. The seal shows if a crash has cut them."""
    path = cache_folder() / f"{key}.bin"
    with contextlib.suppress(DynalyzeError), atomic_file(path, is_durable=False) as file:
        file.write(_seal(key, payload) + payload)
