"""XPPAUT's tables, and the network sums (`special`) that are weighted by them."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import sympy as sp

from dynalyze.errors import DynalyzeError
from dynalyze.formats.text import read_text
from dynalyze.symbolic import functions

MAX_ENTRIES = 1_000_000
MAX_INTERPOLATED = 1000  # entries of a table whose argument varies: each adds a term to the formula
# The place of each argument: sizes, tables, the first of the sources, that of the targets, and the function.
SUMS = {
    "conv": "edge n m w u",
    "fconv": "edge n m w u v f",
    "sparse": "n m w c u",
    "fsparse": "n m w c u v f",
    "mmult": "m n w u",
    "fmmult": "m n w u v f",
}


@dataclass(frozen=True)
class Table:
    """Values at evenly spaced places from `low` to `high`, joined and extended by straight lines."""

    low: float
    high: float
    size: int
    entry: Callable[[int], sp.Expr]

    @classmethod
    def of(cls, low: float, high: float, values: Sequence[float]) -> "Table":
        return cls(low, high, len(values), lambda index: functions.exact(float(values[index])))

    def __call__(self, x: sp.Expr) -> sp.Expr:
        low, high = functions.exact(self.low), functions.exact(self.high)
        place = (x - low) * (self.size - 1) / (high - low)
        if place.is_number:
            row = min(max(int(np.floor(float(place))), 0), self.size - 2)
            return (row + 1 - place) * self.entry(row) + (place - row) * self.entry(row + 1)
        if self.size > MAX_INTERPOLATED:
            raise ValueError(
                f"a table of {self.size} entries whose argument varies is past the limit of "
                f"{MAX_INTERPOLATED}; a long stimulus can be given to simulate as inputs="
            )
        values = [self.entry(row) for row in range(self.size)]
        bends = (
            (values[row + 1] - 2 * values[row] + values[row - 1])
            * functions.call("max", place - row, sp.S.Zero)
            for row in range(1, self.size - 1)
        )
        return sp.Add(values[0], (values[1] - values[0]) * place, *bends)


def checked_extent(size: str, low: str, high: str) -> tuple[int, float, float]:
    """The three numbers that begin a table."""
    if size[:1].lower() in ("i", "s"):
        raise ValueError("a table that is joined by steps or splines is not supported")
    try:
        extent = int(float(size)), float(low), float(high)
    except (ValueError, OverflowError):
        raise ValueError(
            "a table begins with its number of entries, and its lowest and highest argument"
        ) from None
    if not (2 <= extent[0] <= MAX_ENTRIES and -np.inf < extent[1] < extent[2] < np.inf):
        raise ValueError(f"a table needs from 2 to {MAX_ENTRIES} entries, and a rising range")
    return extent


def read_table(name: str, folder: Path) -> Table:
    """XPPAUT takes the first number of each line."""
    path = folder / name.strip("\"'")
    try:
        if not path.is_file():
            raise DynalyzeError(f"the table's file {name[:80]!r} is not beside the model")
        lines = read_text(path).split("\n")
    except OSError as error:
        raise ValueError(error) from None
    words = [line.split()[0] for line in lines if line.strip()]
    size, low, high = checked_extent(*[*words, "", "", ""][:3])
    if len(words) < 3 + size:
        raise ValueError(f"the table's file {name[:80]!r} has {len(words) - 3} of its {size} entries")
    for number, word in enumerate(words[3 : 3 + size], 1):
        if not re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", word) or np.isinf(
            float(word)
        ):
            raise ValueError(f"entry {number} of the table's file {name[:80]!r} is not a finite number")
    return Table.of(low, high, [float(word) for word in words[3 : 3 + size]])


def links(
    kind: str, edge: str, n: int, m: int, target: int, indices: Table | None
) -> Iterator[tuple[int, int]]:
    """For one element of a sum, the entry of the weights and the source of each term."""
    if kind.endswith("mmult"):
        yield from ((target * m + source, source) for source in range(m))
    elif indices:
        pairs = ((row, int(indices.entry(row))) for row in range(target * m, (target + 1) * m))
        yield from ((row, source) for row, source in pairs if source >= 0)
    else:
        for row, source in enumerate(range(target - m, target + m + 1)):
            if edge == "p":
                source %= n
            elif edge == "e" and abs(source) < 2 * n:  # reflected at both ends
                source = abs(source) if abs(source) < n else abs(2 * n - 2 - abs(source))
            if 0 <= source < n:
                yield row, source
