"""Many trajectories of one model, each at its own value of a parameter, in the lanes of a vector."""

import ctypes
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynalyze.compile.compiled import compiled
from dynalyze.compile.jit import compile_module, host
from dynalyze.compile.vectors import lanes_for
from dynalyze.integration.rosenbrock import Rodas
from dynalyze.integration.schemes import Array
from dynalyze.linalg.basics import aligned
from dynalyze.symbolic.kernels import Kernels

RTOL = 1e-6
_NEGLIGIBLE = 1e-7  # of a state's size: the absolute part of its tolerance, before RTOL
_LONGEST_OPTIMISED = 30_000  # lines of IR
_POINTER, _COUNT = ctypes.c_void_p, ctypes.c_int64
_SIGNATURE = ctypes.CFUNCTYPE(None, _POINTER, _POINTER, _POINTER, _COUNT, _COUNT, ctypes.c_double, _POINTER)
_SEPARATION = 1e-7  # of twins, relative to the motion: above rounding error, and linear through a spike
_STEPS_BETWEEN_RESCALINGS = 50


@dataclass(eq=False)
class Runner:
    """Where one trajectory has got to. `sizes` are the states' rough sizes, and `step` its next step."""

    value: float
    x: Array
    sizes: Array
    step: float = 1e-12
    longest: float = 1e200  # at rest, steps grow without end


@compiled
def _extremes(x: Array, box: Array) -> None:
    for r in range(x.shape[1]):
        low = high = x[0, r]
        for row in range(1, len(x)):
            low, high = low if low < x[row, r] else x[row, r], high if high > x[row, r] else x[row, r]
        box[0, r], box[1, r] = low, high


def box_of(x: Array) -> Array:
    """The least and the greatest value of each state, shape (2, states)."""
    _extremes(x, box := np.empty((2, x.shape[1])))
    return box


@compiled
def _accepted(out: Array, lane: int, start: Array, t: Array, x: Array) -> int:
    """Copy out the steps that one lane took, after its start. Returns the number of rows."""
    count, t[0] = 1, 0.0
    for r in range(len(start)):
        x[0, r] = start[r]
    for row in range(len(out)):
        if out[row, 0, lane] > 0:
            for r in range(len(start)):
                x[count, r] = out[row, r + 1, lane]
            t[count], count = t[count - 1] + out[row, 0, lane], count + 1
    return count


@dataclass(frozen=True)
class Stretch:
    """The steps that a trajectory took: times from 0, shape (rows,), and states, shape (rows, states)."""

    t: Array
    x: Array

    def late(self, fraction: float = 0.5) -> "Stretch":
        """The last rows."""
        first = int(len(self.t) * (1 - fraction))
        return Stretch(self.t[first:] - self.t[first], self.x[first:])

    @cached_property
    def box(self) -> Array:
        return box_of(self.x)

    @property
    def swing(self) -> Array:
        """How far each state moves."""
        return self.box[1] - self.box[0]


class Ensemble:
    """Steps are counted, not timed, so that slow and fast motion cost alike. No event is watched.

    Args:
        p: The kernels' array, whose entry `free` each trajectory replaces with its own value.
    """

    def __init__(self, kernels: Kernels, p: Array, free: int) -> None:
        self.lanes, self._p = lanes_for(host()[1]), p.copy()
        self._code = code = Rodas(*kernels.graphs(), free, self.lanes)
        lines = code.source.count("\n")
        module = compile_module(code.source, level=1 if lines < _LONGEST_OPTIMISED else 0)
        self._advance = _SIGNATURE(module.get_function_address("advance"))
        # The arithmetic in one step of one trajectory, in operations.
        calls = code.source.count("= call double") // self.lanes  # of the C library, lane by lane
        self.step_cost = lines + 900 * calls + 8 * len(code.operations) + 150 * code.size

    def _block(self, runners: Sequence[Runner]) -> Array:
        code, n = self._code, self._code.size
        filled = [runners[min(lane, len(runners) - 1)] for lane in range(self.lanes)]
        block = aligned((code.rows, self.lanes))
        block[:n] = np.transpose([runner.x for runner in filled])
        block[code.atol : code.atol + n] = RTOL * _NEGLIGIBLE * np.transpose([r.sizes for r in filled])
        block[[code.step, code.longest, code.value]] = np.transpose(
            [(r.step, r.longest, r.value) for r in filled]
        )
        return block

    def _run(self, block: Array, out: Array, is_paired: bool = False) -> None:
        addresses = (array.ctypes.data for array in (block, self._p, self._code.operations))
        self._advance(*addresses, len(out), is_paired, RTOL, out.ctypes.data)

    def _stretch(self, runner: Runner, block: Array, out: Array, lane: int) -> Stretch:
        """Move the runner on to where its lane is."""
        t, x = np.empty(len(out) + 1), np.empty((len(out) + 1, self._code.size))
        count = _accepted(out, lane, runner.x, t, x)
        stretch = Stretch(t[:count], x[:count])
        runner.x, runner.step = stretch.x[-1].copy(), float(block[self._code.step, lane])
        return stretch

    def advance(self, runners: Sequence[Runner], steps: int) -> Iterator[Stretch]:
        """Attempt so many steps of each runner, and yield what each did."""
        out = np.empty((steps, self._code.size + 1, self.lanes))
        for first in range(0, len(runners), self.lanes):
            some = runners[first : first + self.lanes]
            self._run(block := self._block(some), out)
            yield from [self._stretch(runner, block, out, lane) for lane, runner in enumerate(some)]

    def separate(self, runners: Sequence[Runner], steps: int) -> Iterator[tuple[Stretch, Stretch, Array]]:
        """Like `advance`, with a twin beside each runner (Benettin et al. 1980).

        Yields each stretch, some of its rows, and the logarithm of the growth of the twin's distance there.
        """
        n, pairs, every = self._code.size, self.lanes // 2, _STEPS_BETWEEN_RESCALINGS
        out = np.empty((steps // every, every, n + 1, self.lanes))
        for first in range(0, len(runners), pairs):
            some = runners[first : first + pairs]
            block = self._block([runner for runner in some for _ in range(2)])
            x, twins = block[:n, ::2], block[:n, 1::2]
            scale = _SEPARATION / (RTOL * _NEGLIGIBLE) * block[self._code.atol : self._code.atol + n, ::2]
            twins += scale * np.cos(np.arange(1.0, n + 1) ** 2)[:, None]
            growth = np.empty((len(out), pairs))
            for rows, grown in zip(out, growth, strict=True):
                self._run(block, rows, True)
                gap = twins - x
                grown[:] = np.sqrt(((gap / scale) ** 2).sum(axis=0)) + 1e-300
                twins[:] = x + gap / grown
            times, logs = out[:, :, 0].sum(axis=1).cumsum(axis=0), np.log(growth).cumsum(axis=0)
            for pair, runner in enumerate(some):
                whole = self._stretch(runner, block, out.reshape(-1, n + 1, self.lanes), 2 * pair)
                yield whole, Stretch(times[:, 2 * pair], out[:, -1, 1:, 2 * pair].copy()), logs[:, pair]
