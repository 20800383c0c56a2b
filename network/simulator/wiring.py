"""Connections stored one by one, in compressed rows: 2 or 4 bytes each, 8 for a weight and 2 for a delay."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynalyze.errors import DynalyzeError
from network.simulator.capacity import require_memory
from network.simulator.connections import BATCH, Connections, Entries, Listed, Pattern, pattern
from network.simulator.formulas import number_of
from network.simulator.limits import MAX_CONNECTIONS
from network.simulator.pair_values import Common, Ends, PairValues, Scope, checked_pairs, is_matrix, reader
from network.simulator.values import Array, Indices, stream

WEIGHT, DELAY = "w", "@delay"


@dataclass(frozen=True, eq=False)
class Wiring:
    """Row r holds the connections from `starts[r]` up to `starts[r + 1]`, and `cells` their other ends.

    Spikes travel along rows of source cells, in which the targets are sorted. Gates are summed over rows of
    target cells. Each of `values` is one number or an array, and an array of delays counts steps.
    """

    starts: Indices
    cells: NDArray[np.integer]
    values: Mapping[str, Any]

    @property
    def weight(self) -> float | Array:
        return self.values[WEIGHT]

    def rows(self) -> NDArray[np.int32]:
        """The row of each connection."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))

    def totals(self) -> Array:
        """The sum of each row's weights."""
        totals = np.diff(self.starts).astype(float)
        if isinstance(self.weight, float):
            return totals * self.weight
        totals[totals > 0] = np.add.reduceat(self.weight, self.starts[:-1][totals > 0])
        return totals

    def transposed(self, size: int) -> "Wiring":
        """Rows for the `size` cells at the other end, which hold the numbers of their connections."""
        starts, numbers = np.zeros(size + 1, np.int64), np.empty(len(self.cells), np.int32)
        np.add.at(starts[1:], self.cells, 1)
        free = np.cumsum(starts, out=starts).copy()
        for first in range(0, len(numbers), BATCH):
            rows = self.cells[first : first + BATCH].astype(np.int64)
            numbers[_places(rows, free)] = np.arange(first, first + len(rows))
        return Wiring(starts, numbers, {})


def own_wiring(size: int) -> Wiring:
    """Each cell to itself."""
    return Wiring(np.arange(size + 1), np.arange(size, dtype=np.int32), {WEIGHT: 1.0})


def _places(rows: Indices, free: Indices) -> Indices:
    """Where the connections of a batch go, in their order, given each row's next free place."""
    numbers, places = np.arange(len(rows)), np.empty(len(rows), np.int64)
    if np.all(rows[1:] >= rows[:-1]):
        ordered, order = rows, numbers
    else:
        keys = np.sort(rows << 32 | numbers)  # several times as fast as a stable argsort
        ordered, order = keys >> 32, keys & 2**32 - 1
    openings = np.flatnonzero(np.diff(ordered, prepend=-1))
    lengths = np.diff(openings, append=len(rows))
    places[order] = np.repeat(free[ordered[openings]] - openings, lengths) + numbers
    free[ordered[openings]] += lengths
    return places


def _sort_rows(wiring: Wiring) -> None:
    starts, total = wiring.starts, len(wiring.cells)
    bounds = np.unique([*starts[np.searchsorted(starts, np.arange(0, total, BATCH))], total])
    for first, last in itertools.pairwise(bounds):
        rows = np.searchsorted(starts, np.arange(first, last), side="right")
        order = np.argsort(rows << 32 | wiring.cells[first:last], kind="stable")
        for column in (wiring.cells, *filter(np.ndim, wiring.values.values())):
            column[first:last] = column[first:last][order]


@dataclass(frozen=True, eq=False)
class Plan:
    """A pattern and its values, before they are drawn. A mirrored plan joins each pair both ways."""

    pattern: Pattern
    values: Mapping[str, PairValues]
    by_source: bool
    is_mirrored: bool = False
    built: Wiring | None = None  # where nothing is left to draw

    @property
    def varying(self) -> list[str]:
        return [name for name, value in self.values.items() if not isinstance(value, float | Common)]

    @property
    def is_pooled(self) -> bool:
        """Whether all cells are joined alike, so that a sum over the source does for the connections."""
        return self.pattern.is_all and not self.varying

    @property
    def _cell_type(self) -> np.dtype:
        others = self.pattern.targets if self.by_source else self.pattern.sources
        return np.dtype(np.uint16 if others <= 2**16 else np.int32)

    @property
    def bytes_each(self) -> int:
        return self._cell_type.itemsize + sum(2 if name == DELAY else 8 for name in self.varying)

    def resolved(self, shared: Mapping[str, float]) -> "Plan":
        """The plan with numbers for the values that follow the network's parameters."""
        values = {
            k: number_of(v.expression, shared) if isinstance(v, Common) else v for k, v in self.values.items()
        }
        return replace(self, values=values, built=self.built and replace(self.built, values=values))

    def build(
        self,
        scope: Scope | None = None,
        seed: int = 0,
        label: str = "projection",
        in_steps: Callable[[Array], Indices] | None = None,
    ) -> Wiring:
        """Draw the pairs twice: once to measure the rows, and once to fill them."""
        if self.built is not None:
            return self.built

        def batches(readers: Mapping[str, Any]) -> Any:
            first = 0
            for pre, post in self.pattern.batches(stream(seed, f"{label} pairs"), scope):
                if self.is_mirrored:
                    pre, post = pre[pre < post], post[pre < post]
                if len(pre):
                    place = slice(first, first := first + len(pre))
                    values = {name: read(pre, post, place) for name, read in readers.items()}
                    yield (pre, post, values) if self.by_source else (post, pre, values)
                    if self.is_mirrored:
                        yield pre, post, values

        starts = np.zeros((self.pattern.sources if self.by_source else self.pattern.targets) + 1, np.int64)
        for rows, _, _ in batches({}):
            np.add.at(starts[1:], rows, 1)
        free = np.cumsum(starts, out=starts).copy()
        require_room(total := int(starts[-1]), self.bytes_each, f"The {label}")
        cells, columns = np.empty(total, self._cell_type), dict(self.values)
        columns |= {name: np.empty(total, np.uint16 if name == DELAY else float) for name in self.varying}
        titles = {
            name: {WEIGHT: "weight", DELAY: "delay"}.get(name, f"{name} value") for name in self.varying
        }
        readers = {name: reader(self.values[name], scope, seed, f"{label} {t}") for name, t in titles.items()}
        for rows, others, values in batches(readers):
            cells[places := _places(rows, free)] = others
            if DELAY in values:
                assert in_steps is not None
                values[DELAY] = in_steps(values[DELAY])
                if values[DELAY].max() > np.iinfo(columns[DELAY].dtype).max:
                    columns[DELAY] = columns[DELAY].astype(np.uint32)
            for name, batch in values.items():
                columns[name][places] = batch
        wiring = Wiring(starts, cells, columns)
        if self.by_source and isinstance(self.pattern, Listed):
            _sort_rows(wiring)
        return wiring

    def copy(self) -> "Plan":
        """The plan, sharing no memory with the caller's arrays."""
        values = {k: v.copy() if hasattr(v, "shape") else v for k, v in self.values.items()}
        if isinstance(self.pattern, Entries) and self.pattern.matrix is self.values[WEIGHT]:
            return replace(self, pattern=replace(self.pattern, matrix=values[WEIGHT]), values=values)
        return replace(self, pattern=self.pattern.copy(), values=values)

    def kept(self) -> "Plan":
        """The plan as a network keeps it: stored at once if it is all given, and otherwise as a copy."""
        is_given = all(name != DELAY and hasattr(self.values[name], "shape") for name in self.varying)
        if not (is_given and type(self.pattern) in (Listed, Entries)):
            return self.copy()
        cells, wiring = self.pattern, self.build()
        return replace(
            self, pattern=Pattern(cells.sources, cells.targets, False), values=wiring.values, built=wiring
        )


def require_room(connections: float, bytes_each: int, what: str) -> None:
    """Refuse more connections than one projection, or the memory, can hold."""
    require_memory(connections * bytes_each, f"{what}, with {connections:.2g} connections,")
    if connections > MAX_CONNECTIONS:
        raise DynalyzeError(
            f"{what} has {connections:.2g} connections, past the limit of {MAX_CONNECTIONS:,}."
        )


def plan(
    ends: Ends, connections: Connections, skips_self: bool, values: Mapping[str, PairValues], by_source: bool
) -> Plan:
    """Check a projection's connections and values. A matrix may stand for both the pairs and the weights."""
    cells = pattern(connections, ends, skips_self)
    listed = len(cells.pre) if isinstance(cells, Listed) else None
    titles = {WEIGHT: "The weight", DELAY: "The delay"}
    found = {
        name: checked_pairs(
            value, ends, listed, f"{titles.get(name, f'The value of {name}')} from {ends.place}"
        )
        for name, value in values.items()
    }
    if cells.is_all and is_matrix(found[WEIGHT]):
        cells = Entries(cells.sources, cells.targets, False, found[WEIGHT])
    elif isinstance(cells, Entries):
        entries = cells.matrix if isinstance(cells.matrix, np.ndarray) else cells.matrix.data
        if np.count_nonzero(entries) != np.count_nonzero(entries == 1):
            if not isinstance(found[WEIGHT], float):
                raise DynalyzeError(
                    f"The weights from {ends.place} are given twice: make the matrix 0s and 1s."
                )
            found[WEIGHT] = cells.matrix if found[WEIGHT] == 1 else cells.matrix * found[WEIGHT]
    if isinstance(delay := found.get(DELAY), np.ndarray) and delay.size and np.ptp(delay) == 0:
        found[DELAY] = float(delay.flat[0])
    return Plan(cells, found, by_source)
