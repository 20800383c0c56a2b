"""`dynalyze fig3` as a user meets it: a new process, on the 3 s of default speech."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import Row


def _run(folder: Path, *options: str) -> tuple[float, float]:
    """Seconds on the clock, and the peak memory in MB."""
    command = [sys.executable, "-m", "dynalyze", "fig3", "--out", str(folder / "out"), *options]
    environment = os.environ | {"DYNALYZE_CACHE": str(folder / "cache")}
    start = time.perf_counter()
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    ) as child:
        assert child.stderr
        messages = child.stderr.read().decode(errors="replace")
        _, status, usage = os.wait4(child.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        raise RuntimeError(f"dynalyze fig3 failed: {messages}")
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def rows() -> list[Row]:
    """From an empty cache, and again with the cache that the first run left."""
    cold, warm = [], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            cold.append(_run(Path(folder)))
            warm.append(_run(Path(folder)))
    return [
        Row("`fig3` on 3 s of speech, empty cache", "under 30 s", [seconds for seconds, _ in cold]),
        Row("`fig3` on 3 s of speech, warm cache", "", [seconds for seconds, _ in warm]),
        Row("`fig3` peak memory, empty cache", "under 1000 MB", [peak for _, peak in cold], unit="MB"),
    ]
