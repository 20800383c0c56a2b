"""Compile a network, and run it piece by piece."""

import ctypes
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from dynalyze.compile.jit import compile_module, host
from network.simulator.native.layout import Layout
from network.simulator.native.memory import Memory
from network.simulator.native.resets import LOG_HEAD
from network.simulator.native.stepping import LOST, Program
from network.simulator.recording import Recorder
from network.simulator.schedule import Schedule
from network.simulator.systems import System, noise_sources

_INTEGER = ctypes.c_int64
_START = ctypes.CFUNCTYPE(None, ctypes.c_void_p, _INTEGER)
_ADVANCE = ctypes.CFUNCTYPE(_INTEGER, ctypes.c_void_p, _INTEGER, _INTEGER, _INTEGER)

_CELLS_PER_THREAD = 512  # with fewer, threads would spend their time waiting for one another
_WORK_PER_PIECE = 2e7  # cells times steps: short enough for progress and Ctrl-C
_NUMBERS_PER_PIECE = 2**19  # of noise and recorded bins


def lanes_for(features: str) -> int:
    """Cells in a block: two registers' worth, so that two chains of arithmetic hide each other's latency."""
    return 16 if "+avx512f" in features else 8 if "+avx" in features else 4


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
    cells = sum(layout.system.size for layout in layouts)
    numbers = 3 + sum(
        max(layout.system.size, layout.lanes)
        * (len(layout.system.noise) + len(layout.recorded) / schedule.per_bin)
        for layout in layouts
    )
    return max(1, int(min(_WORK_PER_PIECE / cells, _NUMBERS_PER_PIECE / numbers, schedule.steps)))


def _drain(memory: Memory, recorder: Recorder, step: int) -> None:
    """Hand over the spikes and the bins that are complete."""
    schedule, sums = memory.schedule, []
    for n, layout in enumerate(memory.layouts):
        for log in memory.arrays[n, "logs"]:
            if log[LOST] >= 0:
                raise schedule.divergence(layout.system.population, log[LOST], step)
            spikes = log[LOG_HEAD : LOG_HEAD + 2 * log[0]]
            recorder.add_spikes(n, spikes[::2], spikes[1::2].view(float))
            log[0] = 0
        sums.append(memory.arrays[n, "bins"])
    if complete := max(step - schedule.settling, 0) // schedule.per_bin - recorder.bins:
        recorder.add_bins([bins[:complete] for bins in sums])
        for bins in sums:
            bins[0] = bins[complete]
            bins[1 : complete + 1] = 0


class _Kernel:
    """A network's compiled code, bound to its memory."""

    def __init__(self, memory: Memory) -> None:
        self.memory, program = memory, Program(memory.layouts)
        engine = compile_module(program.source)
        self._keys, self._advance = program.keys, _ADVANCE(engine.get_function_address("advance"))
        memory.numbers |= {("yield",): _yield_address(), ("first",): 0, ("bins done",): 0}
        memory.arrays["levels",] = memory.schedule.levels(0, 1)
        table = memory.table(self._keys)
        for thread in range(memory.threads):
            _START(engine.get_function_address("start"))(table.ctypes.data, thread)
        memory.fill_history()

    def advance(self, step: int, last: int) -> int:
        """Returns the step reached."""
        table = self.memory.table(self._keys)
        return _together(
            lambda thread: self._advance(table.ctypes.data, thread, step, last), self.memory.threads
        )


def simulate(
    systems: Sequence[System], schedule: Schedule, recorder: Recorder, seed: int, threads: int
) -> None:
    """Run to the end of the schedule."""
    lanes = lanes_for(host()[1])
    layouts = [Layout(probe.system, list(probe.variables.values()), lanes) for probe in recorder.probes]
    threads = max(1, min(threads, sum(system.size for system in systems) // _CELLS_PER_THREAD))
    memory = Memory(layouts, schedule, threads, _piece(layouts, schedule))
    kernel, noise = _Kernel(memory), noise_sources(systems, schedule.dt, seed)
    for first in range(0, schedule.steps, memory.piece):
        step, last = first, min(first + memory.piece, schedule.steps)
        memory.arrays["levels",] = schedule.levels(first, last)
        for (n, state), draw in noise.items():
            memory.arrays[n, "noise", state][: last - first, : systems[n].size] = draw(last - first)
        while step < last:
            memory.numbers |= {("first",): first, ("bins done",): recorder.bins}
            step = kernel.advance(step, last)
            _drain(memory, recorder, step)
        recorder.reached(last)
