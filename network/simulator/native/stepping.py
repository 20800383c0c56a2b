"""The loop over steps and stages, which every thread runs on its own share of the tiles.

The code reaches all sizes and arrays through one table, so that it depends on a network's equations alone.
A gate is published at every stage into a ring. A delayed synapse reads the same stage of an earlier step,
which is the Runge-Kutta method applied to the method of steps, and keeps its order.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from dynalyze.compile.routines import INTEGER, POINTER, REAL, Routine, Value, Variable, module_text
from dynalyze.compile.vectors import vector_of
from network.simulator.native.delivery import Delivery
from network.simulator.native.layout import LEVEL, PHASES, POOLED, START, TILE, TIME, Layout
from network.simulator.native.logs import BAD_RATE, COUNT, LOST
from network.simulator.native.loops import FIRST, LAST, MIDDLE
from network.simulator.native.table import Key, Table
from network.simulator.native.threads import barrier_routine, claimed_tiles
from network.simulator.native.tiles import Tiles

_STEPS_PER_SEARCH = 32  # for a linear cell that has diverged


class Program:
    """The IR of `start(table, thread)`, `prime` likewise, and `advance(table, thread, first, last)`."""

    def __init__(self, layouts: Sequence[Layout]) -> None:
        self.layouts, self.keys = layouts, list[Key]()
        module: list[Routine] = []
        self.tiles = [Tiles(module, layout, number) for number, layout in enumerate(layouts)]
        self.deliveries = [
            [
                Delivery(module, self.keys, layout, n, index).routine
                for index in range(len(layout.system.kicks))
            ]
            for n, layout in enumerate(layouts)
        ]
        self.barrier = barrier_routine(module)
        self._begin(Routine(module, "start", [POINTER, INTEGER]))
        self._start()
        self._begin(Routine(module, "prime", [POINTER, INTEGER]))
        self._prime()
        self._begin(Routine(module, "advance", [POINTER, INTEGER, INTEGER, INTEGER], INTEGER))
        self._advance(*self.routine.arguments[2:])
        self.source = module_text(module)

    def _begin(self, routine: Routine) -> None:
        self.routine, self.table = routine, Table(routine, self.keys)
        self.integer, self.array = self.table.integer, self.table.array
        self.signals = [routine.array(PHASES * layout.signals) for layout in self.layouts]

    def _wait(self) -> None:
        with self.routine.when(self.integer("threads") > 1):
            self.routine.call(
                self.barrier, self.array("barrier"), self.integer("threads"), self.array("yield")
            )

    def _tile(self, n: int, first: Value, last: Value) -> list[Value]:
        """The arguments that a tile's routines share."""
        return [self.array(n, "blocks"), first, last, self.array(n, "parameters"), self.signals[n]]

    @contextmanager
    def _tiles(self, n: int, since: Value | None = None) -> Iterator[list[Value]]:
        """Loop over this thread's tiles, or those from one of its cells on."""
        start, end = self.table.share(n)
        with self.routine.loop(since or start, end, span := self.layouts[n].span) as first:
            yield self._tile(n, first, (first + span).minimum(end))

    def _slot(self, n: int, gate: int, tick: Value) -> Value:
        length = self.integer(n, "ring", gate)
        return (tick + length) % length

    def _publish(self, n: int, tile: list[Value], states: str, tick: Value) -> None:
        places = []
        for gate in range(len(self.layouts[n].gates)):
            slot = self._slot(n, gate, tick)
            places.append(self.array(n, "sums", gate) + (slot * self.integer(n, "tiles") + tile[1] / TILE))
            places.append(self.array(n, "each", gate) + slot * self.integer(n, "each length", gate))
        if places:
            self.routine.call(self.tiles[n].publish[states], *tile, *places)

    def _signal(self, n: int, step: Value, stage: Value, phase: Value) -> None:
        """The inputs that all of a population's cells share, at one stage."""
        routine, layout, dt = self.routine, self.layouts[n], self.table.real("dt")
        signals = self.signals[n] + phase * layout.signals
        since = (step - self.integer("settling")).cast("sitofp", REAL)
        signals.store(START, since * dt)
        signals.store(TIME, (since + phase.cast("sitofp", REAL) * 0.5) * dt)
        signals.store(LEVEL, self.array("levels").load((step - self.integer("first")) * PHASES + phase))
        for index, coupling in enumerate(layout.pooled):
            tick = (step - self.integer(n, "delay", coupling.name)) * 4 + stage
            tiles = self.integer(coupling.source, "tiles")
            sums = self.array(coupling.source, "sums", coupling.gate)
            sums += self._slot(coupling.source, coupling.gate, tick) * tiles
            with routine.loop(0, tiles) as tile:
                total = routine.summed(sums.load(tile))
            signals.store(POOLED + index, total)

    def _gather(self, n: int, tile: list[Value], step: Value, stage: Value, phase: Value | None) -> None:
        """Each cell's sum over its listed kinetic connections, for one phase or for all."""
        routine, layout = self.routine, self.layouts[n]
        for index, coupling in enumerate(layout.gathered):
            source, gate = coupling.source, coupling.gate
            slot = self._slot(source, gate, (step - self.integer(n, "delay", coupling.name)) * 4 + stage)
            gates = self.array(source, "each", gate) + slot * self.integer(source, "each length", gate)
            starts, cells = (self.array(n, part, coupling.name) for part in ("starts", "cells"))
            assert coupling.wiring is not None
            is_even = np.ndim(coupling.wiring.weight) == 0
            weights = (self.table.real if is_even else self.array)(n, "weights", coupling.name)
            phases = [phase] if phase else map(routine.constant, range(PHASES))
            rows = [tile[0] + (k * layout.lanes + layout.at("gathered", PHASES * index)) for k in phases]
            with routine.loop(tile[1], tile[2]) as cell:
                with routine.loop(starts.load(cell, INTEGER), starts.load(cell + 1, INTEGER)) as k:
                    total = routine.summed(
                        (weights if is_even else weights.load(k))
                        * gates.load(cells.narrow(k, 8 * coupling.wiring.cells.itemsize))
                    )
                for row in rows:
                    row.store(layout.place(cell), total)

    def _sample(self, n: int, tile: list[Value], step: Value, phase: Value) -> None:
        """Each cell's inputs that lie between two samples."""
        layout, vector = self.layouts[n], vector_of(self.layouts[n].lanes)
        for index, samples in enumerate(layout.system.sampled.values()):
            blend = self.array(n, "blends", index) + ((step - self.integer("first")) * PHASES + phase) * 3
            width = self.integer(n, "padded") if samples.ndim == 2 else self.routine.constant(1)
            earlier = self.array(n, "samples", index) + blend.load(0).cast("fptosi", INTEGER) * width
            shares = [blend.load(side).splat(layout.lanes) for side in (1, 2)]
            row = tile[0] + (
                phase * layout.lanes + layout.at("gathered", PHASES * (len(layout.gathered) + index))
            )
            with self.routine.loop(tile[1], tile[2], layout.lanes) as cell:
                a, b = (
                    sample.load(cell, vector) if samples.ndim == 2 else sample.load(0).splat(layout.lanes)
                    for sample in (earlier, earlier + width)
                )
                row.store(cell * layout.rows, a * shares[0] + b * shares[1])

    def _record(self, n: int, tile: list[Value], step: Value) -> None:
        if not self.layouts[n].recorded:
            return
        since, length = step - self.integer("recording"), self.integer(n, "padded")
        with self.routine.when(since >= 0):
            bin = since / self.integer("per bin") - self.integer("bins done")
            sums = self.array(n, "bins") + bin * length * len(self.layouts[n].recorded)
            self.routine.call(self.tiles[n].record, *tile, sums, length)

    def _finish(self, n: int, tile: list[Value], step: Value) -> None:
        """Apply the jumps that are due, and publish the gates for the next step."""
        layout, padded = self.layouts[n], self.integer(n, "padded")
        more = [self.integer(n, "key", name) for name in layout.system.draws]
        more += [
            self.array(n, "pending", state) + step * padded % self.integer(n, "pending length", state)
            for state in range(len(layout.kicked))
        ]
        more += [self.array(n, "fed", k) + (step - self.integer("first")) * padded for k in layout.system.fed]
        if more:
            log, seconds = self.table.log(n, self.table.thread), self.table.real("dt") * 0.001
            self.routine.call(self.tiles[n].jump, *tile, log, step, seconds, *more)
        self._publish(n, tile, "state", step * 4 + 4)

    def _stage(self, n: int, step: Value, stage: Value, reached: Variable) -> None:
        """Any thread may work out a tile's stage. Only its owner closes the step, so logs stay in order."""
        routine, tiles, dt = self.routine, self.tiles[n], self.table.real("dt")
        phase = (stage + 1) / 2
        self._signal(n, step, stage, phase)
        with claimed_tiles(self.table, n, stage, reached) as (first, last, is_own):
            tile = self._tile(n, first, last)
            self._gather(n, tile, step, stage, phase)
            self._sample(n, tile, step, phase)
            with routine.when(phase.equals(FIRST)):
                self._record(n, tile, step)
                routine.call(tiles.stages[FIRST], *tile, dt * 0.5)
            with routine.when(phase.equals(MIDDLE)):
                routine.call(tiles.stages[MIDDLE], *tile, stage.equals(1).select(dt * 0.5, dt))
            with routine.when(phase < LAST):
                self._publish(n, tile, "stage", step * 4 + stage + 1)
            with routine.when(phase.equals(LAST)):
                routine.call(tiles.stages[LAST], *tile, dt * (1 / 6))
                with routine.when(is_own):
                    self._close(n, tile, step)

    def _close(self, n: int, tile: list[Value], step: Value) -> None:
        log, left = self.table.log(n, self.table.thread), self.routine.arguments[3] - step
        is_due = (left % _STEPS_PER_SEARCH).equals(1)  # as it always is in the last step
        self.routine.call(self.tiles[n].close, *tile, log, self.table.real("dt"), is_due)
        if not self.layouts[n].system.kicked:
            self._finish(n, tile, step)

    def _prepare(self, n: int, step: Value) -> None:
        """The inputs of a whole step. Any couplings keep the values of its start."""
        zero, layout = self.routine.constant(0), self.layouts[n]
        for phase in map(self.routine.constant, range(PHASES)):
            self._signal(n, step, zero, phase)
            if layout.gathered or layout.system.sampled:
                with self._tiles(n) as tile:
                    if phase == zero:
                        self._gather(n, tile, step, zero, None)
                    self._sample(n, tile, step, phase)

    def _end(self, step: Value, reached: Mapping[int, Variable]) -> None:
        """Make the whole steps, close the tiles that other threads took, and mark where the spikes end."""
        for n, layout in enumerate(self.layouts):
            with self._tiles(n, None if layout.is_whole else reached[n].get()) as tile:
                if layout.is_whole:
                    self._record(n, tile, step)
                self._close(n, tile, step)
            count = self.table.log(n, self.table.thread).load(COUNT, INTEGER)
            self.table.mark(n, self.table.thread, step + 1).store(0, count)

    def _advance(self, first: Value, last: Value) -> None:
        """Returns the step reached, which is early if a log reports a fault or may fill."""
        routine, populations = self.routine, range(len(self.layouts))
        with routine.loop(first, last) as step:
            for n in populations:
                with routine.loop(0, self.integer("threads")) as thread:
                    count, lost, bad = (
                        self.table.log(n, thread).load(k, INTEGER) for k in (COUNT, LOST, BAD_RATE)
                    )
                    with routine.when((count > self.integer(n, "log limit")) | (lost >= 0) | (bad >= 0)):
                        routine.leave(step)
            for n in (n for n in populations if self.layouts[n].is_whole):
                self._prepare(n, step)
            # No spike may be logged before all threads have read the logs, so one wait at least comes first.
            reached = {n: routine.variable(step) for n in populations if not self.layouts[n].is_whole}
            with routine.loop(0, 4 if reached else 1) as stage:
                for n in reached:
                    self._stage(n, step, stage, reached[n])
                self._wait()
            self._end(step, reached)
            self._wait()
            for n in populations:
                for delivery in self.deliveries[n]:
                    routine.call(delivery, *routine.arguments[:2], step)
                if self.layouts[n].system.kicked:
                    with self._tiles(n) as tile:
                        self._finish(n, tile, step)
            if any(self.deliveries):
                self._wait()
        routine.leave(last)

    def _start(self) -> None:
        for n in range(len(self.layouts)):
            with self._tiles(n) as tile:
                self._publish(n, tile, "state", self.routine.constant(0))

    def _prime(self) -> None:
        zero = self.routine.constant(0)
        for n, tiles in enumerate(self.tiles):
            self._signal(n, zero, zero, zero)
            with self._tiles(n) as tile:
                self._gather(n, tile, zero, zero, zero)
                self._sample(n, tile, zero, zero)
                self.routine.call(tiles.prime, *tile)
