"""The arrays and sizes that the compiled step loop reads, by the keys of its table."""

import math
import struct
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from network.simulator.limits import MAX_RESETS_PER_STEP
from network.simulator.native.layout import TILE, Layout
from network.simulator.native.resets import LOG_HEAD
from network.simulator.native.stepping import LOST, Key
from network.simulator.schedule import Schedule
from network.simulator.values import Array, Indices

_MOST_SPIKES = 2**16  # in one log, before the loop returns to have it emptied


def aligned(*shape: int) -> Array:
    """Zeros that start on a cache line."""
    raw = np.zeros(math.prod(shape) + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + math.prod(shape)].reshape(shape)


class Memory:
    """Everything that the compiled code reads and writes, for pieces of up to `piece` steps."""

    def __init__(self, layouts: Sequence[Layout], schedule: Schedule, threads: int, piece: int) -> None:
        self.layouts, self.schedule, self.threads, self.piece = layouts, schedule, threads, piece
        self.arrays: dict[Key, NDArray] = {("barrier",): aligned(32)}
        self.numbers: dict[Key, int] = {
            ("dt",): struct.unpack("q", struct.pack("d", schedule.dt))[0],
            ("settling",): schedule.settling,
            ("per bin",): schedule.per_bin,
            ("threads",): threads,
            ("most spikes",): _MOST_SPIKES,
        }
        for part in (self._cells, self._couplings, self._gates, self._kicks):
            for n, layout in enumerate(layouts):
                part(n, layout)

    def table(self, keys: Sequence[Key]) -> Indices:
        entries = {key: array.ctypes.data for key, array in self.arrays.items()} | self.numbers
        return np.array([entries[key] for key in keys], dtype=np.int64)

    def _cells(self, n: int, layout: Layout) -> None:
        system, lanes = layout.system, layout.lanes
        padded, tiles = -(-system.size // lanes) * lanes, -(-system.size // TILE)
        blocks = aligned(padded // lanes, layout.rows, lanes)

        def fill(kind: str, index: int, values: float | Array) -> None:
            # Lanes past the last cell repeat it, so that their arithmetic stays ordinary.
            row = np.pad(np.broadcast_to(values, system.size), (0, padded - system.size), mode="edge")
            blocks[:, layout.row(kind, index)] = row.reshape(-1, lanes)

        for index, name in enumerate(layout.states):
            fill("state", index, system.initial[name])
        for index, name in enumerate(layout.varying):
            fill("varying", index, system.parameters[name])
        for index in range(len(layout.events) * layout.has_resets):
            fill("until", index, -math.inf)
        blocks[:, layout.row("live")] = (np.arange(padded) < system.size).reshape(-1, lanes)
        shares = np.minimum(np.rint(np.linspace(0, tiles, self.threads + 1)).astype(np.int64) * TILE, padded)
        in_one_step = int(np.diff(shares).max()) * (MAX_RESETS_PER_STEP if layout.has_resets else 1)
        logs = aligned(self.threads, LOG_HEAD + 2 * (_MOST_SPIKES + in_one_step)).view(np.int64)
        logs[:, LOST] = -1
        parameters = np.array([system.parameters[name] for name in layout.uniform], dtype=float)
        bins = aligned(self.piece // self.schedule.per_bin + 2, len(layout.recorded), padded)
        arrays = dict(blocks=blocks, shares=shares, logs=logs, parameters=parameters, bins=bins)
        self.arrays |= {(n, name): array for name, array in arrays.items()}
        self.arrays |= {(n, "noise", state): aligned(self.piece, padded) for state in system.noise}
        self.numbers |= {(n, "padded"): padded, (n, "tiles"): tiles, (n, "log length"): logs.shape[1]}

    def _rows(
        self, n: int, name: str | int, rows: Indices, count: int, cells: Indices, weights: Array
    ) -> None:
        """Connections as compressed sparse rows."""
        order = np.argsort(rows, kind="stable")
        self.arrays[n, "starts", name] = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=count))])
        self.arrays[n, "cells", name], self.arrays[n, "weights", name] = cells[order], weights[order]

    def _couplings(self, n: int, layout: Layout) -> None:
        for coupling in layout.system.couplings:
            width = self.numbers[coupling.source, "tiles" if coupling.wiring is None else "padded"]
            self.numbers[n, "delay", coupling.name] = int(self.schedule.delays(coupling.delay, 32 * width))
            if (wiring := coupling.wiring) is not None:
                self._rows(
                    n, coupling.name, wiring.post, self.numbers[n, "padded"], wiring.pre, wiring.weight
                )

    def _gates(self, n: int, layout: Layout) -> None:
        for gate in range(len(layout.gates)):
            readers = [
                (self.numbers[target, "delay", coupling.name], coupling.wiring is not None)
                for target, other in enumerate(self.layouts)
                for coupling in other.system.couplings
                if (coupling.source, coupling.gate) == (n, gate)
            ]
            ring = self.numbers[n, "ring", gate] = 4 * max(delay for delay, _ in readers) + 2
            self.arrays[n, "sums", gate] = aligned(ring, self.numbers[n, "tiles"])
            if any(is_listed for _, is_listed in readers):
                self.arrays[n, "each", gate] = aligned(ring, self.numbers[n, "padded"])
                self.numbers[n, "each length", gate] = self.numbers[n, "padded"]
            else:
                self.numbers[n, "each", gate] = self.numbers[n, "each length", gate] = 0

    def _kicks(self, n: int, layout: Layout) -> None:
        padded, longest = self.numbers[n, "padded"], dict.fromkeys(layout.kicked, 0)
        for index, kick in enumerate(layout.system.kicks):
            wiring, delays = kick.wiring, self.schedule.delays(kick.delay, 8 * padded)
            longest[kick.state] = max(longest[kick.state], int(delays.max(initial=0)))
            owners = np.searchsorted(self.arrays[n, "shares"], wiring.post, side="right") - 1
            count = self.layouts[kick.source].system.size * self.threads
            places = delays * padded + wiring.post
            self._rows(n, index, wiring.pre * self.threads + owners, count, places, wiring.weight)
        for state, steps in enumerate(longest.values()):
            self.arrays[n, "pending", state] = aligned(steps + 1, padded)
            self.numbers[n, "pending length", state] = (steps + 1) * padded

    def fill_history(self) -> None:
        """Before the start, every gate had its starting value."""
        for key, ring in self.arrays.items():
            if key[1:2] in (("sums",), ("each",)):
                ring[1:] = ring[0]
