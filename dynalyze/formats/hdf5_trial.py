"""Try an HDF5 file in a process of its own, since damage can make the library crash or loop for ever.

That process runs this file as a script, so it imports nothing of ours.
"""

import faulthandler
import math
import subprocess
import sys
from pathlib import Path

STALL_SECONDS = 10.0  # for one object, or one block of an array
_NUMBERS_PER_BLOCK = 2**20


def fails_trial(path: Path) -> bool:
    """False also if no process can be started."""
    command = [sys.executable, "-P", __file__, str(path), str(STALL_SECONDS)]
    try:
        trial = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
    except OSError:
        return False
    return trial.returncode != 0 and trial.stdout.endswith(b"started")


def _read_all(path: str, patience: float) -> None:
    import h5py

    def visit(name: str, item: h5py.HLObject) -> None:
        faulthandler.dump_traceback_later(patience, exit=True)
        dict(item.attrs)
        # Plain numbers are only copied. Text and chunks are found through structures that can be damaged.
        if isinstance(item, h5py.Dataset) and item.size and (item.chunks or item.dtype.hasobject):
            rows = math.ceil(_NUMBERS_PER_BLOCK / math.prod(item.shape[1:]))
            for start in range(0, len(item) if item.shape else 1, rows):
                faulthandler.dump_traceback_later(patience, exit=True)
                item[slice(start, start + rows) if item.shape else ()]

    print("started", end="", flush=True)
    faulthandler.dump_traceback_later(patience, exit=True)
    with h5py.File(path, "r", locking=False) as file:
        visit("/", file)
        file.visititems(visit)


if __name__ == "__main__":
    _read_all(sys.argv[1], float(sys.argv[2]))
