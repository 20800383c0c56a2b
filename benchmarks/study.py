"""The auditory study at full size: the 70-point map, and the time and memory of a 10-minute recording.

Each figure is that of the whole command in a fresh process, with its figure and data files.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile

from benchmarks.measure import Row
from network import load_sound

_START = "import sys; from dynalyze.cli.main import main; main(sys.argv[1:])"


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    result: dict[str, Any]


def command(*arguments: object) -> Cost:
    """Run a subcommand in an empty folder. The memory is the peak of its largest process."""
    with tempfile.TemporaryDirectory() as folder:
        printed = Path(folder) / "result.json"
        line = [sys.executable, "-c", _START, *map(str, arguments), "--out", folder, "--json"]
        start = time.perf_counter()
        with printed.open("w") as file:
            process = subprocess.Popen(line, stdout=file, stderr=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, line)
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Cost(time.perf_counter() - start, peak / 1e9, json.loads(printed.read_text()))


def state_map() -> list[Row]:
    """The default `fig7` on the 3 s clip."""
    costs = [command("fig7", "--workers", 2) for _ in range(3)]
    states = [point["state"] for point in costs[0].result["points"]]
    check = f"{len(states)} points, {states.count('failed')} failed"
    seconds = [cost.seconds for cost in costs]
    return [Row("fig7: 70 points on 3 s of speech, two workers", "under 180 s", seconds, check=check)]


def long_recording(minutes: tuple[float, float] = (2, 10)) -> list[Row]:
    """`fig2`, which runs the network twice, on the clip repeated."""
    clip, costs = load_sound(), []
    with tempfile.TemporaryDirectory() as folder:
        for length in minutes:
            file = Path(folder) / "long.wav"
            soundfile.write(file, np.resize(clip.samples, round(60 * length * clip.rate)), clip.rate)
            costs.append(command("fig2", file))
    rates = " and ".join(f"{cost.result['conditions'][0]['rate_E']:.1f}" for cost in costs)
    growth = (costs[1].seconds / minutes[1]) / (costs[0].seconds / minutes[0])
    work, check = f"fig2 on {minutes[1]:g} minutes", f"E cells at {rates} Hz on the clean sounds"
    return [
        Row(f"{work}: peak memory", "under 2 GB", [costs[1].gigabytes], unit="GB", check=check),
        Row(
            f"{work}: time",
            "linear in the length",
            [costs[1].seconds],
            check=f"{growth:.2f} times the time per minute of {minutes[0]:g} minutes",
        ),
    ]


def rows() -> list[Row]:
    """Takes about seven minutes."""
    command("fig2")  # fills the compile cache
    return state_map() + long_recording()
