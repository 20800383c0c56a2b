"""The loop over steps and stages, which every thread runs on its own share of the tiles.

The code reaches all sizes and arrays through one table, so that it depends on a network's equations alone.
A gate is published at every stage into a ring. A delayed synapse reads the same stage of an earlier step,
which is the Runge-Kutta method applied to the method of steps, and keeps its order.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from dynalyze.compile.routines import INTEGER, POINTER, REAL, Routine, Value, module_text
from network.simulator.native.layout import LEVEL, PHASES, POOLED, START, TILE, TIME, Layout
from network.simulator.native.resets import LOG_HEAD
from network.simulator.native.tiles import FIRST, LAST, MIDDLE, Tiles

Key = tuple[str | int, ...]
# In a spike log's head: the count up to which spikes are delivered, and a cell that diverged or -1.
DELIVERED, LOST = 1, 2
_SPINS = 2000  # before a waiting thread gives up its core


def _barrier_routine(module: list[Routine]) -> Routine:
    """Takes two shared counters a cache line apart, the number of threads and the system's yield."""
    routine = Routine(module, "barrier", [POINTER, INTEGER, POINTER])
    arrived, threads, give_way = routine.arguments
    passed = arrived + 16
    round_ = routine.value(INTEGER, f"load atomic i64, {passed} acquire, align 8")
    with routine.when(
        (routine.value(INTEGER, f"atomicrmw add {arrived}, i64 1 acq_rel") + 1).equals(threads)
    ):
        routine.do(f"store atomic i64 0, {arrived} monotonic, align 8")
        routine.do(f"store atomic {round_ + 1}, {passed} release, align 8")
        routine.leave()
    with routine.loop(0, 2**62) as spins:
        with routine.when(routine.value(INTEGER, f"load atomic i64, {passed} acquire, align 8") > round_):
            routine.leave()
        with routine.when(spins > _SPINS):
            routine.do(f"call i32 {give_way.name}()")
    return routine


class Program:
    """The IR of `start(table, thread)` and `advance(table, thread, first, last)`, and the table's keys."""

    def __init__(self, layouts: Sequence[Layout]) -> None:
        self.layouts, self.keys = layouts, list[Key]()
        module: list[Routine] = []
        self.tiles = [Tiles(module, layout, number) for number, layout in enumerate(layouts)]
        self.barrier = _barrier_routine(module)
        self._begin(Routine(module, "start", [POINTER, INTEGER]))
        self._start()
        self._begin(Routine(module, "advance", [POINTER, INTEGER, INTEGER, INTEGER], INTEGER))
        self._advance(*self.routine.arguments[2:])
        self.source = module_text(module)

    def _begin(self, routine: Routine) -> None:
        self.routine = routine
        self.table, self.thread = routine.arguments[:2]
        self.signals = [routine.array(PHASES * layout.signals) for layout in self.layouts]

    def _entry(self, type: str, key: Key) -> Value:
        if key not in self.keys:
            self.keys.append(key)
        return self.table.load(self.keys.index(key), type)

    def integer(self, *key: str | int) -> Value:
        return self._entry(INTEGER, key)

    def array(self, *key: str | int) -> Value:
        return self._entry(POINTER, key)

    def _log(self, n: int, thread: Value) -> Value:
        return self.array(n, "logs") + thread * self.integer(n, "log length")

    def _wait(self) -> None:
        with self.routine.when(self.integer("threads") > 1):
            self.routine.call(
                self.barrier, self.array("barrier"), self.integer("threads"), self.array("yield")
            )

    @contextmanager
    def _tiles(self, n: int) -> Iterator[list[Value]]:
        """Loop over this thread's tiles, and yield the arguments that their routines share."""
        bounds = self.array(n, "shares") + self.thread
        end = bounds.load(1, INTEGER)
        with self.routine.loop(bounds.load(0, INTEGER), end, TILE) as first:
            last = (first + TILE).minimum(end)
            yield [self.array(n, "blocks"), first, last, self.array(n, "parameters"), self.signals[n]]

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
        routine, layout, dt = self.routine, self.layouts[n], self._entry(REAL, ("dt",))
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

    def _gather(self, n: int, tile: list[Value], step: Value, stage: Value, phase: Value) -> None:
        """Each cell's sum over its listed kinetic connections."""
        routine, layout = self.routine, self.layouts[n]
        for index, coupling in enumerate(layout.gathered):
            source, gate = coupling.source, coupling.gate
            slot = self._slot(source, gate, (step - self.integer(n, "delay", coupling.name)) * 4 + stage)
            gates = self.array(source, "each", gate) + slot * self.integer(source, "each length", gate)
            starts, cells, weights = (
                self.array(n, part, coupling.name) for part in ("starts", "cells", "weights")
            )
            row = tile[0] + (phase * layout.lanes + layout.at("gathered", PHASES * index))
            with routine.loop(tile[1], tile[2]) as cell:
                with routine.loop(starts.load(cell, INTEGER), starts.load(cell + 1, INTEGER)) as k:
                    total = routine.summed(weights.load(k) * gates.load(cells.load(k, INTEGER)))
                lane = cell % layout.lanes
                row.store((cell - lane) * layout.rows + lane, total)

    def _record(self, n: int, tile: list[Value], step: Value) -> None:
        if not self.layouts[n].recorded:
            return
        since, length = step - self.integer("settling"), self.integer(n, "padded")
        with self.routine.when(since >= 0):
            bin = since / self.integer("per bin") - self.integer("bins done")
            sums = self.array(n, "bins") + bin * length * len(self.layouts[n].recorded)
            self.routine.call(self.tiles[n].record, *tile, sums, length)

    def _deliver(self, n: int, step: Value) -> None:
        """Add this step's spikes to the kicks that await this thread's cells, in the order of their cells."""
        routine, layout, threads = self.routine, self.layouts[n], self.integer("threads")
        for index, kick in enumerate(layout.system.kicks):
            state = layout.kicked.index(kick.state)
            pending, ring = self.array(n, "pending", state), self.integer(n, "pending length", state)
            now = step * self.integer(n, "padded") % ring
            starts, places, weights = (self.array(n, part, index) for part in ("starts", "cells", "weights"))
            with routine.loop(0, threads) as thread:
                log = self._log(kick.source, thread)
                with routine.loop(log.load(DELIVERED, INTEGER), log.load(0, INTEGER)) as spike:
                    row = starts + (log.load(spike * 2 + LOG_HEAD, INTEGER) * threads + self.thread)
                    with routine.loop(row.load(0, INTEGER), row.load(1, INTEGER)) as k:
                        place = places.load(k, INTEGER) + now
                        place = (place < ring).select(place, place - ring)
                        pending.store(place, pending.load(place) + weights.load(k))

    def _finish(self, n: int, tile: list[Value], step: Value) -> None:
        """Apply the kicks and the noise that are due, and publish the gates for the next step."""
        layout, padded = self.layouts[n], self.integer(n, "padded")
        changes = [
            self.array(n, "pending", state) + step * padded % self.integer(n, "pending length", state)
            for state in range(len(layout.kicked))
        ]
        since = step - self.integer("first")
        changes += [self.array(n, "noise", state) + since * padded for state in layout.system.noise]
        if changes:
            self.routine.call(self.tiles[n].nudge, *tile, *changes)
        self._publish(n, tile, "state", step * 4 + 4)

    def _stage(self, n: int, step: Value, stage: Value) -> None:
        routine, tiles, dt = self.routine, self.tiles[n], self._entry(REAL, ("dt",))
        phase, log = (stage + 1) / 2, self._log(n, self.thread)
        self._signal(n, step, stage, phase)
        with routine.when(stage.equals(3)):
            log.store(DELIVERED, log.load(0, INTEGER))
        with self._tiles(n) as tile:
            self._gather(n, tile, step, stage, phase)
            with routine.when(phase.equals(FIRST)):
                self._record(n, tile, step)
                routine.call(tiles.stages[FIRST], *tile, dt * 0.5, dt * (1 / 6))
            with routine.when(phase.equals(MIDDLE)):
                routine.call(tiles.stages[MIDDLE], *tile, stage.equals(1).select(dt * 0.5, dt), dt * (1 / 3))
            with routine.when(phase < LAST):
                self._publish(n, tile, "stage", step * 4 + stage + 1)
            with routine.when(phase.equals(LAST)):
                routine.call(tiles.stages[LAST], *tile, dt, dt * (1 / 6))
                lost = routine.call(tiles.detect, *tile, log)
                with routine.when((lost >= 0) & (log.load(LOST, INTEGER) < 0)):
                    log.store(LOST, lost)
                if not self.layouts[n].kicked:
                    self._finish(n, tile, step)

    def _advance(self, first: Value, last: Value) -> None:
        """Returns the step reached, which is early if a cell diverged or a spike log may fill."""
        routine, populations = self.routine, range(len(self.layouts))
        with routine.loop(first, last) as step:
            for n in populations:
                with routine.loop(0, self.integer("threads")) as thread:
                    log = self._log(n, thread)
                    with routine.when(
                        (log.load(0, INTEGER) > self.integer("most spikes")) | (log.load(LOST, INTEGER) >= 0)
                    ):
                        routine.leave(step)
            with routine.loop(0, 4) as stage:
                for n in populations:
                    self._stage(n, step, stage)
                self._wait()
            for n in (kicked := [n for n in populations if self.layouts[n].kicked]):
                self._deliver(n, step)
                with self._tiles(n) as tile:
                    self._finish(n, tile, step)
            if kicked:
                self._wait()
        routine.leave(last)

    def _start(self) -> None:
        zero = self.routine.constant(0)
        for n in range(len(self.layouts)):
            with self._tiles(n) as tile:
                self._publish(n, tile, "state", zero)
        for n, tiles in enumerate(self.tiles):
            self._signal(n, zero, zero, zero)
            with self._tiles(n) as tile:
                self.routine.call(tiles.prime, *tile)
