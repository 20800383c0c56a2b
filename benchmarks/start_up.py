"""Whole processes with a warm cache."""

import subprocess
import sys
from functools import partial

from benchmarks.measure import Row, alternate, timed

# The work, its target, Python's arguments, and a word that the output must hold.
COMMANDS = [
    ("import dynalyze", "under 1 s", ["-c", "import dynalyze; print(dynalyze.__name__)"], "dynalyze"),
    ("dynalyze --help", "under 0.3 s", ["-m", "dynalyze", "--help"], "diagram"),
    ("dynalyze hbp", "under 2 s", ["-m", "dynalyze", "hbp"], "25.1294094"),
]


def rows() -> list[Row]:
    found = []
    for work, target, arguments, word in COMMANDS:
        run = partial(subprocess.check_output, [sys.executable, *arguments], text=True)
        check = f"prints {word}" if word in run() else f"FAILED: does not print {word}"
        found.append(Row(work, target, *alternate(partial(timed, run)), check=check))
    return found
