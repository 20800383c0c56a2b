"""Compile a network, and run it piece by piece."""

import ctypes
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from dynalyze.compile import jit
from dynalyze.compile.vectors import lanes_for
from network.simulator.arrivals import Arrivals
from network.simulator.endings import Handover
from network.simulator.native.layout import Layout
from network.simulator.native.logs import BAD_RATE, LOST
from network.simulator.native.memory import Memory
from network.simulator.native.stepping import Program
from network.simulator.recording import Recorder
from network.simulator.schedule import Schedule
from network.simulator.systems import System

_INTEGER = ctypes.c_int64
_START = ctypes.CFUNCTYPE(None, ctypes.c_void_p, _INTEGER)
_SLOPES = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
_ADVANCE = ctypes.CFUNCTYPE(_INTEGER, ctypes.c_void_p, _INTEGER, _INTEGER, _INTEGER)

_CELLS_PER_THREAD = 512  # with fewer, threads would spend their time waiting for one another
_WORK_PER_PIECE = 2e7  # cells times steps: short enough for progress and Ctrl-C
_NUMBERS_PER_PIECE = 2**19  # of noise and recorded bins


def _yield_address() -> int:
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _together(work: Callable[[int], int], threads: int) -> int:
    """Call `work` with each thread's number, in all or in none: inside it they wait for each other."""
    if threads == 1:
        return work(0)
    ready = threading.Barrier(threads)

    def join(thread: int) -> int:
        ready.wait()
        return work(thread)

    with ThreadPoolExecutor(threads) as pool:
        try:
            results = pool.map(join, range(threads))
        except BaseException:
            ready.abort()
            raise
        return max(results)


def _piece(layouts: Sequence[Layout], schedule: Schedule) -> int:
    work = numbers = 0.0
    for layout in layouts:
        system = layout.system
        stepped = [kick.wiring for kick in system.kicks if kick.learning and kick.learning.step.values]
        work += system.size + sum(len(wiring.cells) for wiring in stepped if wiring)
        numbers += max(system.size, layout.lanes) * (
            len(system.fed) + len(layout.recorded) / schedule.per_bin
        )
        numbers += 9 * len(system.sampled)
    return max(
        1,
        int(min(_WORK_PER_PIECE / work, _NUMBERS_PER_PIECE / (numbers + 3), schedule.steps - schedule.first)),
    )


def _drain(memory: Memory, recorder: Recorder, step: int) -> None:
    """Hand over the spikes and the bins that are complete."""
    schedule, sums = memory.schedule, []
    for n, (layout, logs) in enumerate(zip(memory.layouts, memory.logs, strict=True)):
        population = layout.system.population
        for place, error in ((LOST, schedule.divergence), (BAD_RATE, schedule.bad_rate)):
            for cell in logs.entries[:, place]:
                if cell >= 0:
                    raise error(population, cell, step)
        cells, times = logs.new()
        if len(cells):
            recorder.add_spikes(
                n,
                *memory.arrivals.timed(n, times, cells) if population.source else (cells, times.view(float)),
            )
        logs.restart(step, logs.recent(step))
        sums.append(memory.entries[n, "bins"])
    if complete := max(step - schedule.recording, 0) // schedule.per_bin - recorder.bins:
        recorder.add_bins([bins[:complete] for bins in sums])
        for bins in sums:
            bins[0] = bins[complete]
            bins[1 : complete + 1] = 0


class _Kernel:
    """A network's compiled code, bound to its memory."""

    def __init__(self, memory: Memory) -> None:
        self.memory, program = memory, Program(memory.layouts)
        self._keys, self._engine = program.keys, jit.compile_module(program.source)
        self._advance = _ADVANCE(self._engine.get_function_address("advance"))
        memory.entries |= {("yield",): _yield_address(), ("bins done",): 0}
        for n, layout in enumerate(memory.layouts):
            parameters, more = memory.entries[n, "parameters"], [memory.schedule.dt]
            if layout.linear is not None:
                slopes, name = np.zeros(len(layout.linear.slopes)), program.tiles[n].slopes.name
                _SLOPES(self._engine.get_function_address(name))(parameters.ctypes.data, slopes.ctypes.data)
                more = layout.linear.parameters(slopes, memory.schedule.dt)
            memory.entries[n, "parameters"] = np.append(parameters, more)

    def start(self) -> None:
        """Set up the gates' history and the events' memory, once the first piece is loaded."""
        table = self.memory.table(self._keys)
        for name in ("start", "prime"):
            for thread in range(self.memory.threads):
                _START(self._engine.get_function_address(name))(table.ctypes.data, thread)
            self.memory.fill_history()

    def advance(self, step: int, last: int) -> int:
        """Returns the step reached."""
        table = self.memory.table(self._keys)
        return _together(
            lambda thread: self._advance(table.ctypes.data, thread, step, last), self.memory.threads
        )


def simulate(
    systems: Sequence[System], recorder: Recorder, arrivals: Arrivals, handover: Handover | None, threads: int
) -> dict[str, NDArray]:
    """Run to the end of the schedule, and return the arrays of its ending."""
    lanes, schedule = lanes_for(jit.host()[1]), recorder.schedule
    layouts = [
        Layout(probe.system, list(probe.variables.values()), lanes, schedule.method)
        for probe in recorder.probes
    ]
    threads = max(1, min(threads, sum(system.size for system in systems) // _CELLS_PER_THREAD))
    memory = Memory(layouts, schedule, arrivals, threads, _piece(layouts, schedule))
    if handover is not None:
        memory.take_over(handover)
    kernel, step = _Kernel(memory), schedule.first
    while step < schedule.steps:
        last = min(step + memory.piece, recorder.weights.next_after(step))
        memory.load_piece(step, last)
        if step == 0:
            kernel.start()
        while step < last:
            memory.entries["bins done",] = recorder.bins
            step = kernel.advance(step, last)
            _drain(memory, recorder, step)
        recorder.reached(last)
    return memory.ending()
