"""A run of steps in which nothing happens, taken in compiled code.

They are the steps that the driver would take. At the least doubt the run ends, and the driver decides.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dynalyze.bifurcation.equilibria.detection import Stability
from dynalyze.bifurcation.spectrum import NEUTRAL, verdict
from dynalyze.bifurcation.steady import SteadyProblem
from dynalyze.compile.compiled import compiled, inner, run_kernel
from dynalyze.continuation.algebraic import CHORD, RUNAWAY, rescale
from dynalyze.continuation.driver import AIM, GROW
from dynalyze.continuation.problem import SHORT_OF_ZERO, Array, Node
from dynalyze.continuation.solvers import Work, dense_correct
from dynalyze.linalg.eigen import spectrum

_LONGEST_RUN = 100


class _Run(NamedTuple):
    """The first six have a row for each node, from that at which the run begins."""

    u: Array
    tangents: Array
    spectra: Array
    rates: Array
    lengths: Array
    strains: Array
    box: Array  # each unknown's lowest and highest value
    guess: Array
    room: Array
    switches: Array


@inner
def _is_uneventful(run: _Run, row: int, work: Work, switches: int, home: Array) -> bool:
    """Whether the step to this row met no wall, turn or change of stability, and did not pass `home`."""
    u, n, square, ahead = run.u[row], len(home) - 1, 0.0, 0.0
    is_clear = run.tangents[row, n] * run.tangents[row - 1, n] > 0
    for i in range(n + 1):
        is_clear &= run.box[0, i] <= u[i] and u[i] <= run.box[1, i]
        offset = (home[i] - run.u[row - 1, i]) / work.scale[i]
        square, ahead = square + offset**2, ahead + offset * run.tangents[row - 1, i] / work.scale[i]
    for i in range(n):
        real, imaginary = run.spectra[row, i, 0], run.spectra[row, i, 1]
        run.rates[row, i] = real if abs(real) > NEUTRAL * abs(imaginary) else 0.0
        is_clear &= (run.rates[row, i] > 0) == (run.rates[row - 1, i] > 0)
    if len(run.switches):
        run_kernel(switches, 1, u, work.p, work.given, run.switches)
    for i in range(len(run.switches)):
        is_clear &= run.switches[i] * work.p[len(work.p) - len(run.switches) + i] > 0
    return is_clear and not (ahead > 0 and square <= (CHORD * run.lengths[row]) ** 2)


@compiled
def _coast(
    run: _Run, work: Work, sizes: Array, switches: int, home: Array, length: float, longest: float, most: int
) -> int:
    """Returns the number of steps. The last row of `run.rates` holds the slopes of the first."""
    slopes, n = run.rates[len(run.rates) - 1], len(home) - 1
    for last in range(most):
        row, origin, heading = last + 1, run.u[last], run.tangents[last]
        for i in range(n):
            rate = run.rates[last, i]
            if rate * slopes[i] < 0 and SHORT_OF_ZERO * abs(rate) < abs(slopes[i]) * length:
                return last
        if last > 0 and rescale(origin, heading, sizes, n, work.scale) > RUNAWAY:
            return last
        length = min(length, longest)
        for i in range(n + 1):
            run.guess[i] = run.u[row, i] = origin[i] + length * heading[i]
        strain = dense_correct(work, origin, heading, run.guess, run.u[row], run.tangents[row])
        run.lengths[row], run.strains[row] = length, strain
        is_solved = strain <= 1 and spectrum(work.matrix, run.room, run.spectra[row])
        if not (is_solved and _is_uneventful(run, row, work, switches, home)):
            return last
        for i in range(n):
            slopes[i] = (run.rates[row, i] - run.rates[last, i]) / length
        length *= min(GROW, AIM / (strain + 1e-300))
    return most


class Coaster:
    """For a small model whose walls are the range, bounds on its own states, and held switches."""

    def __init__(self, problem: SteadyProblem) -> None:
        system, n, rows = problem.system, problem.system.size, _LONGEST_RUN + 2
        shapes: list[Any] = [
            (rows, n + 1),
            (rows, n + 1),
            (rows, n, 2),
            (rows, n),
            rows,
            rows,
            (2, n + 1),
            n + 1,
        ]
        self._run = run = _Run(*map(np.empty, [*shapes, (n + 1, n), system.kernels.switch_count]))
        run.box[0], run.box[1], run.box[:, n] = -math.inf, math.inf, system.ranges[system.free[0]]
        for index, side, limit in system.limits:
            run.box[int(side < 0), index] = limit
        self._switches = system.kernels.switches.address if len(run.switches) else 0
        self._shared = problem.solver.work, problem.sizes

    def __call__(
        self, a: Node, start: Node, length: float, longest: float, slopes: Sequence[float], most: int
    ) -> list[Node]:
        run, home = self._run, np.ascontiguousarray(start.u)
        run.u[0], run.tangents[0], run.rates[0], run.rates[-1] = a.u, a.tangent, a.signals, slopes
        count = _coast(run, *self._shared, self._switches, home, length, longest, min(most, _LONGEST_RUN))
        if not count:
            return []
        u, tangents, spectra, rates, lengths, strains = (table[1 : count + 1].copy() for table in run[:6])
        numbers = rates.tolist(), strains.tolist(), lengths.tolist()
        return [
            Node(x, tangent, signals, strain, distance, 0.0, Stability(values, verdict(signals[0])))
            for x, tangent, values, signals, strain, distance in zip(
                u, tangents, spectra.view(complex)[..., 0], *numbers, strict=True
            )
        ]
