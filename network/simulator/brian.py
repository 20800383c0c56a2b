"""The Brian2 back end, a second opinion. It runs on NumPy, and so needs no compiler."""

import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import brian2
import numpy as np

from dynalyze.errors import DynalyzeError
from network.simulator.brian_circuit import BEYOND, Cells, Circuit
from network.simulator.limits import LARGEST_STATE
from network.simulator.recording import Recorder
from network.simulator.schedule import Schedule
from network.simulator.systems import Coupling, System, noise_sources
from network.simulator.values import Array

_NUMBERS_PER_CHUNK = 2**17


def _values(cells: Cells, name: str) -> Any:
    """Brian2's own array, to read and to change."""
    return cells.group.variables[name].get_value()


class _DelayLine:
    """Brian2 delays only events, so this feeds a kinetic synapse from a history of its gate."""

    def __init__(self, circuit: Circuit, target: Cells, coupling: Coupling) -> None:
        self.source, self.coupling = circuit.cells[coupling.source], coupling
        self.input = _values(target, target.names[coupling.name])
        self.history: deque[Array] = deque(
            maxlen=int(circuit.schedule.delays(coupling.delay, 8 * self.source.system.size)) + 1
        )

    def feed(self) -> None:
        self.history.append(_values(self.source, f"sent{self.coupling.gate}").copy())
        gates, wiring = self.history[0], self.coupling.wiring
        if wiring is None:
            self.input[:] = gates.sum()
        else:
            self.input[:] = np.bincount(wiring.post, wiring.weight * gates[wiring.pre], len(self.input))


class _Attendant:
    """What happens in Python around each step: delays, noise, the check for divergence, and recording."""

    def __init__(self, circuit: Circuit, recorder: Recorder, seed: int) -> None:
        self.cells, self.recorder, self.schedule = circuit.cells, recorder, circuit.schedule
        self.noise = noise_sources([cells.system for cells in self.cells], self.schedule.dt, seed)
        self.lines = [
            _DelayLine(circuit, cells, coupling)
            for cells in self.cells
            for coupling in cells.system.couplings
            if coupling.delay
        ]
        self.sums = [
            [_values(cells, f"sum{index}") for index in range(len(probe.variables))]
            for cells, probe in zip(self.cells, recorder.probes, strict=True)
        ]
        self.states = [[_values(c, c.names[name]) for name in c.system.equations] for c in self.cells]
        self.bins: list[list[Array]] = []
        self.bins_per_chunk = _NUMBERS_PER_CHUNK // (32 + sum(map(np.size, self.sums)))
        self.step = 0

    def before(self) -> None:
        for line in self.lines:
            line.feed()

    def after(self) -> None:
        self.step += 1
        for cells, states in zip(self.cells, self.states, strict=True):
            self._check(cells, states)
        for (n, state), draw in self.noise.items():
            cells, change = self.cells[n], draw(1)[0]
            for event in cells.system.holders(state):
                change *= _values(cells, f"free{event}")
            _values(cells, cells.names[state])[:] += change
        self._record()

    def _check(self, cells: Cells, states: list[Array]) -> None:
        is_sound = np.all(np.abs(states) < LARGEST_STATE, axis=0)
        for n, event in enumerate(cells.events):
            space = _values(cells, f"_event{n}space")
            if event.reset and len(fired := space[: space[-1]]):
                is_free = event.refractory == 0 or _values(cells, f"free{n}")[fired] > 0
                is_sound[fired] &= ~(is_free & (_values(cells, f"before{n}")[fired] == BEYOND))
        if not is_sound.all():
            raise self.schedule.divergence(cells.system.population, int(is_sound.argmin()), self.step)

    def _record(self) -> None:
        since, is_last = self.step - self.schedule.settling, self.step == self.schedule.steps
        if since >= 0 and since % self.schedule.per_bin == 0:
            if since:
                self.bins.append([np.array(sums) for sums in self.sums])
            for row in (row for sums in self.sums for row in sums):
                row[:] = 0
        if self.bins and (is_last or len(self.bins) >= self.bins_per_chunk):
            self.recorder.add_bins([np.stack(chunk) for chunk in zip(*self.bins, strict=True)])
            self.bins = []
        if is_last or self.step % 200 == 0:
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
    systems: Sequence[System], schedule: Schedule, recorder: Recorder, seed: int, threads: int
) -> None:
    """Run to the end of the schedule, on one thread."""
    with _on_numpy():
        circuit = Circuit(systems, [list(probe.variables.values()) for probe in recorder.probes], schedule)
        attendant = _Attendant(circuit, recorder, seed)
        operations = [
            brian2.NetworkOperation(work, dt=circuit.dt, when=when)
            for work, when in ((attendant.before, "before_groups"), (attendant.after, "end"))
        ]
        brian2.Network(*circuit.objects, *operations).run(schedule.steps * circuit.dt, namespace={})
        for n, cells in enumerate(circuit.cells):
            numbers, times = cells.spikes()
            recorder.add_spikes(n, numbers, times + schedule.time(0))
