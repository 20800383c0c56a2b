"""Run a circuit, and do in Python what Brian2 has no object for."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import brian2
import numpy as np
from brian2.stateupdaters.base import UnsupportedEquationsException
from numpy.typing import NDArray

from dynalyze.errors import DynalyzeError
from network.simulator.arrivals import Arrivals
from network.simulator.brian.cells import Cells
from network.simulator.brian.circuit import Circuit
from network.simulator.brian.delivery import DelayLine, Traffic
from network.simulator.brian.jumps import Jumps
from network.simulator.endings import Handover
from network.simulator.limits import LARGEST_STATE, MAX_RESETS_PER_STEP
from network.simulator.recording import Recorder
from network.simulator.systems import SPIKES, System
from network.simulator.values import Array, Indices

_NUMBERS_PER_CHUNK = 2**17
_STEPS_PER_REPORT = 200


class _Attendant:
    """What happens around each step: inputs, delays, jumps, the check for divergence, and recording."""

    def __init__(self, circuit: Circuit, recorder: Recorder, arrivals: Arrivals) -> None:
        self.cells, self.recorder, self.schedule = circuit.cells, recorder, circuit.schedule
        self.arrivals, self.traffic = arrivals, Traffic(circuit)
        self.jumps = [Jumps(cells, n, self.schedule, arrivals) for n, cells in enumerate(self.cells)]
        self.lines = [
            DelayLine(circuit, cells, c) for cells in self.cells for c in cells.system.couplings if c.delay
        ]
        self.sums = [
            [cells.array(f"sum{index}") for index in range(len(probe.variables))]
            for cells, probe in zip(self.cells, recorder.probes, strict=True)
        ]
        self.bins: list[list[Array]] = []
        self.bins_per_chunk = _NUMBERS_PER_CHUNK // (32 + sum(map(np.size, self.sums)))
        self.step = self.schedule.first

    def carried(self) -> Iterator[tuple[str, NDArray]]:
        for cells in self.cells:
            yield from ((label, cells.array(variable)) for label, variable in cells.carried().items())
        yield from ((line.label, line.history) for line in self.lines)

    def before(self) -> None:
        if self.step == self.schedule.first:
            self.traffic.resume()
        for line in self.lines:
            line.feed(self.step)
        for jumps in self.jumps:
            jumps.prepare(self.step)

    def _fired(self, n: int) -> Indices:
        cells = self.cells[n]
        if cells.system.population.source is None:
            return np.flatnonzero(cells.array("fired0"))
        fired = np.repeat(np.arange(cells.system.size), self.jumps[n].arrived[SPIKES].astype(int))
        if len(fired):
            self.recorder.add_spikes(n, *self.arrivals.timed(n, np.full(len(fired), self.step), fired))
        return fired

    def between(self) -> None:
        self.traffic.deliver(list(map(self._fired, range(len(self.cells)))), self.step)

    def after(self) -> None:
        self.step += 1
        for cells, jumps in zip(self.cells, self.jumps, strict=True):
            self._check(cells)
            jumps.apply()
        self._record()

    def _check(self, cells: Cells) -> None:
        is_sound = np.all(
            np.abs([cells.values[name] for name in cells.system.equations]) < LARGEST_STATE, axis=0
        )
        for n in range(len(cells.events)):
            is_sound &= cells.array(f"streak{n}") < MAX_RESETS_PER_STEP
        if not is_sound.all():
            raise self.schedule.divergence(cells.system.population, int(is_sound.argmin()), self.step)

    def _record(self) -> None:
        since, is_last = self.step - self.schedule.recording, self.step == self.schedule.steps
        if since >= 0 and since % self.schedule.per_bin == 0:
            if since:
                self.bins.append([np.array(sums) for sums in self.sums])
            for row in (row for sums in self.sums for row in sums):
                row[:] = 0
        if self.bins and (is_last or len(self.bins) >= self.bins_per_chunk):
            self.recorder.add_bins([np.stack(chunk) for chunk in zip(*self.bins, strict=True)])
            self.bins = []
        if is_last or self.step % _STEPS_PER_REPORT == 0 or self.step in self.recorder.weights.steps:
            self.recorder.reached(self.step)


@contextmanager
def _on_numpy() -> Iterator[None]:
    if brian2.get_device() is not brian2.all_devices["runtime"]:
        raise DynalyzeError("The Brian2 back end needs Brian2's runtime device, and another one is set.")
    chosen: Any = brian2.prefs.codegen.target
    brian2.prefs.codegen.target = "numpy"
    try:
        # An overflow in a rate function can be harmless. One that is not is caught as a divergence.
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="brian2|pyparsing")
            yield
    finally:
        brian2.prefs.codegen.target = chosen


def simulate(
    systems: Sequence[System], recorder: Recorder, arrivals: Arrivals, handover: Handover | None, threads: int
) -> dict[str, NDArray]:
    """Run to the end of the schedule on one thread, and return the arrays of its ending."""
    schedule = recorder.schedule
    with _on_numpy():
        circuit = Circuit(systems, [list(probe.variables.values()) for probe in recorder.probes], schedule)
        attendant = _Attendant(circuit, recorder, arrivals)
        if handover is not None:
            handover.fill(attendant.carried())
            attendant.traffic.take_over(handover)
            handover.finish()
        last = max(len(system.events) for system in systems) + 1  # after the resets
        duties = [
            (attendant.before, "before_groups", 0),
            (attendant.between, "before_synapses", last),
            (attendant.after, "end", 0),
        ]
        operations = [
            brian2.NetworkOperation(work, dt=circuit.dt, when=when, order=k) for work, when, k in duties
        ]
        network = brian2.Network(*circuit.objects, *operations)
        network.t_ = float(schedule.first * circuit.dt)
        try:
            network.run((schedule.steps - schedule.first) * circuit.dt, namespace={})
        except brian2.BrianObjectException as error:
            if isinstance(error.__cause__, UnsupportedEquationsException):
                raise DynalyzeError(
                    "Brian2's exponential Euler needs each equation to be linear in its own state."
                ) from None
            raise
        if attendant.step != schedule.steps:  # Brian2 takes Ctrl-C as a request to return early
            raise KeyboardInterrupt
        for n, cells in enumerate(circuit.cells):
            if cells.events:
                numbers, times = cells.spikes()
                recorder.add_spikes(n, numbers, times + schedule.time(0))
    return dict(attendant.carried()) | attendant.traffic.ending()
