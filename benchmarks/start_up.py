"""Whole processes: commands with a warm cache, a new model, and the first diagram after installing."""

import os
import random
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import dynalyze as dz
from benchmarks.measure import Row, alternate, timed

# The work, its target, Python's arguments, and a word that the output must hold.
COMMANDS = [
    ("import dynalyze", "under 1 s", ["-c", "import dynalyze; print(dynalyze.__name__)"], "dynalyze"),
    ("dynalyze --help", "under 0.3 s", ["-m", "dynalyze", "--help"], "diagram"),
    ("dynalyze hbp", "under 2 s", ["-m", "dynalyze", "hbp"], "25.1294094"),
]
# A second diagram in the same process finds everything imported and compiled: its time is the work's own.
DIAGRAMS = """
import sys, time, dynalyze as dz
model = dz.load(sys.argv[1])
for _ in range(int(sys.argv[2])):
    start = time.perf_counter()
    found = dz.diagram(model, "I_assemble", (-10, 40))
print(time.perf_counter() - start, *(point.value for point in found.points))
"""
HOPF = 25.1294095


def _diagrams(folder: Path, cache: str, count: int) -> tuple[float, float]:
    """Seconds of a whole process, and of its last diagram. No cache has seen its equations."""
    cell = dz.cells.interneuron()
    changed = {"V": cell.equations["V"] * (1 + 1e-9 * random.random())}
    cell.replace(equations={**cell.equations, **changed}).save(folder / "new.toml")
    # Installing writes the bytecode of every module. In a clone, the first run does.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "DYNALYZE_CACHE": str(folder / cache)}
    command = [sys.executable, "-c", DIAGRAMS, str(folder / "new.toml"), str(count)]
    start = time.perf_counter()
    last, *points = map(float, subprocess.check_output(command, env=environment).split())
    whole = time.perf_counter() - start
    if not any(abs(point - HOPF) < 1e-6 for point in points):
        raise RuntimeError(f"The diagram lacks the Hopf point at {HOPF}.")
    return whole, last


def _new_model() -> list[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        run = partial(_diagrams, Path(scratch))
        run("warm", 1)
        rest = [whole - 2 * own for whole, own in (run("warm", 2) for _ in range(9))]
        first = [run(f"empty{repeat}", 1)[0] for repeat in range(3)]
    work = "A new model, file to diagram: the whole process less the diagram's own work"
    check = f"a Hopf point at {HOPF}"
    return [
        Row(work, "under 0.6 s", rest, check=check),
        Row("The first diagram after installing", "under 5 s", first, check=check),
    ]


def rows() -> list[Row]:
    found = []
    for work, target, arguments, word in COMMANDS:
        run = partial(subprocess.check_output, [sys.executable, *arguments], text=True)
        check = f"prints {word}" if word in run() else f"FAILED: does not print {word}"
        found.append(Row(work, target, *alternate(partial(timed, run)), check=check))
    return found + _new_model()
