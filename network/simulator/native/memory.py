"""The arrays and sizes that the compiled step loop reads, by the keys of its table."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from network.simulator.arrivals import Arrivals
from network.simulator.endings import Handover, recent_label
from network.simulator.limits import MAX_EMITTED_PER_STEP, MAX_RESETS_PER_STEP
from network.simulator.native.layout import TILE, Layout
from network.simulator.native.logs import Logs
from network.simulator.native.table import Key
from network.simulator.native.threads import LINE
from network.simulator.schedule import Schedule
from network.simulator.values import Array, Indices

# Beyond twice the largest mean for each cell: a step's Poisson spikes cannot come near this.
_SPARE_SPIKES = 1024


def aligned(*shape: int) -> Array:
    """Zeros that start on a cache line."""
    raw = np.zeros(math.prod(shape) + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + math.prod(shape)].reshape(shape)


def _word(entry: Any) -> int:
    if isinstance(entry, np.ndarray):
        return entry.ctypes.data
    return int(np.float64(entry).view(np.int64)) if isinstance(entry, float) else entry


class Memory:
    """Everything that the compiled code reads and writes, for pieces of up to `piece` steps.

    An entry is an array, which the table gives by its address, an integer or a float.
    """

    def __init__(
        self, layouts: Sequence[Layout], schedule: Schedule, arrivals: Arrivals, threads: int, piece: int
    ):
        self.layouts, self.schedule, self.arrivals = layouts, schedule, arrivals
        self.threads, self.piece, self.logs = threads, piece, list[Logs]()
        self.entries: dict[Key, Any] = {
            ("barrier",): aligned(2, LINE),
            ("dt",): schedule.dt,
            ("settling",): schedule.settling,
            ("recording",): schedule.recording,
            ("per bin",): schedule.per_bin,
            ("threads",): threads,
        }
        self.entries |= {(n, "key", name): key for (n, name), key in arrivals.keys.items()}
        for part in (self._cells, self._log, self._couplings, self._gates, self._kicks):
            for n, layout in enumerate(layouts):
                part(n, layout)

    def table(self, keys: Sequence[Key]) -> Indices:
        for n, logs in enumerate(self.logs):
            self.entries |= {
                (n, "logs"): logs.entries,
                (n, "log length"): logs.entries.shape[1],
                (n, "log limit"): logs.limit,
            }
        return np.array([_word(self.entries[key]) for key in keys], dtype=np.int64)

    def _fill(self, n: int, kind: str, index: int, values: float | Array) -> None:
        # Lanes past the last cell repeat it, so that their arithmetic stays ordinary.
        layout, padded = self.layouts[n], self.entries[n, "padded"]
        row = np.pad(np.broadcast_to(values, size := layout.system.size), (0, padded - size), mode="edge")
        self.entries[n, "blocks"][:, layout.row(kind, index)] = row.reshape(-1, layout.lanes)

    def _cells(self, n: int, layout: Layout) -> None:
        system, lanes = layout.system, layout.lanes
        padded, tiles = -(-system.size // lanes) * lanes, -(-system.size // TILE)
        blocks = aligned(padded // lanes, layout.rows, lanes)
        firsts = np.rint(np.linspace(0, tiles, self.threads + 1)).astype(np.int64) * TILE
        parameters = np.array([system.parameters[name] for name in layout.uniform], dtype=float)
        bins = aligned(self.piece // self.schedule.per_bin + 2, len(layout.recorded), padded)
        entries = dict(
            blocks=blocks,
            shares=np.minimum(firsts, system.size),
            claims=aligned(self.threads, LINE),
            parameters=parameters,
            bins=bins,
            padded=padded,
            tiles=tiles,
            size=system.size,
        )
        self.entries |= {(n, name): entry for name, entry in entries.items()}
        self.entries |= {(n, "fed", name): aligned(self.piece, padded) for name in system.fed}
        for index, samples in enumerate(system.sampled.values()):
            margins = [(0, 0), (0, padded - system.size)][: samples.ndim]
            self.entries[n, "samples", index] = np.ascontiguousarray(
                np.pad(samples.values, margins, mode="edge")
            )
        for index, name in enumerate(layout.states):
            self._fill(n, "state", index, system.initial[name])
        for index, name in enumerate(layout.varying):
            self._fill(n, "varying", index, system.parameters[name])
        for index in range(len(layout.events) * layout.has_resets):
            self._fill(n, "until", index, -math.inf)

    def _log(self, n: int, layout: Layout) -> None:
        shares, each = self.entries[n, "shares"], MAX_RESETS_PER_STEP if layout.has_resets else 1
        if layout.system.population.source is not None:
            each = 2 * MAX_EMITTED_PER_STEP
        in_one_step = int(np.diff(shares).max()) * each + _SPARE_SPIKES + self.arrivals.most_given(n)
        kicks = [kick for other in self.layouts for kick in other.system.kicks if kick.source == n]
        self.logs.append(
            logs := Logs(
                shares, in_one_step, max((k.longest for k in kicks if not k.is_sent_ahead), default=0)
            )
        )
        self.entries |= {(n, "marks"): logs.marks, (n, "marks length"): logs.marks.shape[1]}

    def _couplings(self, n: int, layout: Layout) -> None:
        for coupling in layout.system.couplings:
            self.entries[n, "delay", coupling.name] = coupling.delay
            if (wiring := coupling.wiring) is not None:
                parts = dict(starts=wiring.starts, cells=wiring.cells, weights=wiring.weight)
                self.entries |= {(n, part, coupling.name): entry for part, entry in parts.items()}

    def _gates(self, n: int, layout: Layout) -> None:
        for gate in range(len(layout.gates)):
            readers = [
                c for other in self.layouts for c in other.system.couplings if (c.source, c.gate) == (n, gate)
            ]
            ring = self.entries[n, "ring", gate] = 4 * max(coupling.delay for coupling in readers) + 2
            self.entries[n, "sums", gate] = aligned(ring, self.entries[n, "tiles"])
            length = self.entries[n, "padded"] * any(coupling.wiring is not None for coupling in readers)
            self.entries |= {
                (n, "each", gate): aligned(ring, length) if length else 0,
                (n, "each length", gate): length,
            }

    def _kicks(self, n: int, layout: Layout) -> None:
        kicks, padded = layout.system.kicks, self.entries[n, "padded"]
        for index, kick in enumerate(kicks):
            self.entries |= {(n, "value", index, name): value for name, value in kick.values.items()}
            parts: dict[str, Any] = dict(scale=kick.scale)
            if kick.wiring is not None:
                parts |= dict(starts=kick.wiring.starts, cells=kick.wiring.cells)
            if kick.wiring is not None and kick.learning is not None:
                parts |= dict(longest=kick.longest, shortest=int(np.min(kick.delay, initial=kick.longest)))
                if kick.learning.post.values:
                    inward = kick.wiring.transposed(layout.system.size)
                    parts |= {"starts by target": inward.starts, "by target": inward.cells}
            self.entries |= {(n, part, index): entry for part, entry in parts.items()}
        for state, name in enumerate(layout.kicked):
            steps = max(kick.longest * kick.is_sent_ahead for kick in kicks if kick.state == name)
            self.entries[n, "pending", state] = aligned(steps + 1, padded)
            self.entries[n, "pending length", state] = (steps + 1) * padded

    def load_piece(self, first: int, last: int) -> None:
        """Work out the inputs of these steps."""
        self.entries |= {("first",): first, ("levels",): self.schedule.levels(first, last)}
        for n, system in enumerate(layout.system for layout in self.layouts):
            for index, samples in enumerate(system.sampled.values()):
                self.entries[n, "blends", index] = self.schedule.blends(samples, first, last)
            for name in system.fed:
                self.arrivals.feed(
                    n, name, first, self.entries[n, "fed", name][: last - first, : system.size]
                )

    def fill_history(self) -> None:
        """Before the start, every gate had its starting value."""
        for key, ring in self.entries.items():
            if key[1:2] in (("sums",), ("each",)) and np.ndim(ring):
                ring[1:] = ring[0]

    def _rows(self) -> Iterator[tuple[str, int, str, int]]:
        """The rows that carry over from one step to the next, each with its label."""
        for n, layout in enumerate(self.layouts):
            rows = [(f"the state {name}", "state", index) for index, name in enumerate(layout.states)]
            rows += [(f"the events' memory {index}", "memory", index) for index in range(layout.memory)]
            rows += [(f"the last {k[1:]}", "varying", layout.varying.index(k)) for k in layout.system.tallies]
            kind = "until" if layout.has_resets else "margin"
            rows += [(f"the {kind} of event {index}", kind, index) for index in range(len(layout.events))]
            for label, kind, index in rows:
                yield f"{label} of {layout.system.population.name}", n, kind, index

    def _rings(self) -> Iterator[tuple[str, NDArray]]:
        """The rings behind delays. A step's place in them follows from its number."""
        for n, layout in enumerate(self.layouts):
            name, size = layout.system.population.name, layout.system.size
            for index, state in enumerate(layout.kicked):
                yield (
                    f"the awaited {state.strip('@')} of {name}",
                    self.entries[n, "pending", index][:, :size],
                )
            for index, gate in enumerate(layout.system.gates):
                yield f"the sums of {gate} of {name}", self.entries[n, "sums", index]
                if self.entries[n, "each length", index]:
                    yield f"the history of {gate} of {name}", self.entries[n, "each", index][:, :size]

    def ending(self) -> dict[str, NDArray]:
        """All that a later run needs, after the last step."""
        arrays = dict(self._rings())
        for label, n, kind, index in self._rows():
            layout = self.layouts[n]
            arrays[label] = self.entries[n, "blocks"][:, layout.row(kind, index)].flatten()[
                : layout.system.size
            ]
        for layout, logs in zip(self.layouts, self.logs, strict=True):
            arrays[recent_label(layout.system, logs.delay)] = logs.recent(self.schedule.steps)
        return arrays

    def take_over(self, handover: Handover) -> None:
        for label, n, kind, index in self._rows():
            self._fill(n, kind, index, handover.take(label, (self.layouts[n].system.size,)))
        handover.fill(self._rings())
        for layout, logs in zip(self.layouts, self.logs, strict=True):
            logs.restart(self.schedule.first, handover.take(recent_label(layout.system, logs.delay)))
        handover.finish()
